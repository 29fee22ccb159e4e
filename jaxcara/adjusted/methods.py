"""Which method adjusts a design's estimates.

Every method inverts a test. The effect d is in the interval if the trial's statistic against d is
not extreme among trials whose true effect is d. The estimate is the d at which it is the median.
The methods differ in how they find that distribution.

- `USUAL`: a design with no looks that reads no response needs only the test's own distribution.
- `STAGEWISE`: with two arms and alpha spending, such a design has that of a Brownian motion. See
  `stagewise.py`.
- `SIMULATION`: any other design is simulated. `inversion.py` does so for one real trial, and
  `many_trials.py` for all the trials of a simulation.

A trial that spends alpha also has `REPEATED` intervals, which hold at every look.

Example:
    >>> from jaxcara.adjusted.methods import method_for
    >>> from jaxcara.spec.trial_spec import TrialSpec
    >>> method_for(TrialSpec.of(jc.procedures.Thompson(), jc.Scenario([[1, 0]]).truth, 100))
    'simulation'
"""

from typing import NamedTuple

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.tracing.live import is_ours

USUAL, STAGEWISE, SIMULATION, REPEATED = "unadjusted", "stage-wise", "simulation", "repeated"


class AdjustedEffect(NamedTuple):
    """Each arm's effect over the reference, on the scale of the usual estimate.

    Attributes:
        estimate: It is as likely to be too high as too low. Beside a repeated interval it is the
            usual estimate.
        low: The interval's lower end.
        high: Its upper end.
        p_value: That of the trial's null, with the sides of its test.
        method: "stage-wise", "repeated", "simulation", or "unadjusted" if the design needs none.
        errors: By simulation, the Monte Carlo errors of the first four fields, in that order.
        trials: The trials that were simulated in all.
    """

    estimate: Floats
    low: Floats
    high: Floats
    p_value: Floats
    method: str
    errors: Floats | None = None
    trials: int = 0


def method_for(spec: TrialSpec) -> str:
    monitor = spec.monitor
    if not spec.design.ignores_responses:
        return SIMULATION
    if monitor is None:
        return USUAL
    return STAGEWISE if monitor.has_crossing_formula and spec.layout.arms == 2 else SIMULATION


def why_not_simulated(spec: TrialSpec) -> str | None:
    """The reason why no trials can be simulated under a hypothesis, or None if they can."""
    layout, test = spec.layout, spec.analysis
    if layout.continuous:
        return "inversion by simulation has no model for continuous covariates"
    if not layout.response_model.tables_hold_responses or layout.family.table is not None:
        return f"inversion by simulation has no model for {layout.family.name} responses like these"
    if not is_ours(type(test)) or test._adjustment_words is None:
        return "inversion by simulation cannot tell which effect a test of your own estimates"
    return None


def check_adjustable(spec: TrialSpec) -> None:
    if method_for(spec) == SIMULATION and (reason := why_not_simulated(spec)):
        raise InputError(f"there are no adjusted estimates here: {reason}.")
