"""Operating characteristics averaged over a prior: assurance and Bayes-average results."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxcara.engine.randomness import truth_levels
from jaxcara.errors import warn_of
from jaxcara.hints import Ints
from jaxcara.inference.intervals import rate_error
from jaxcara.inference.method import Method
from jaxcara.model.prior import Prior, checked_prior
from jaxcara.procedures.procedure import Procedure
from jaxcara.simulation.batch import Batch, Measured, measured
from jaxcara.simulation.batch_results import ROUND, batch_notes, labelled
from jaxcara.simulation.moments import Measure, Moments
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.own_metrics import OwnMetrics
from jaxcara.simulation.results import Simulation
from jaxcara.spec.trial_spec import TrialSpec

if TYPE_CHECKING:
    import pandas


@dataclasses.dataclass(frozen=True, repr=False)
class PriorSimulation:
    """Simulated trials of one design, each in a truth from a prior. `result[name]` is a `Measure`.

    It has the measures of a `Simulation`, each against the trial's own truth, and four more:

    | name | in each trial |
    |---|---|
    | `assurance` | 1 if it declares an arm better, rightly or not, or if an omnibus test rejects |
    | `power` | 1 if it reaches a right conclusion; undefined if its truth allows none |
    | `type_one_error` | 1 if it rejects a true hypothesis; undefined if its truth has none |
    | `benefit` | the gain in true mean response over equal randomization; higher is better |

    Assurance is from O'Hagan, Stevens and Campbell (2005).

    Example:
        >>> prior = jc.Prior([jc.Scenario([[0, 0]]), jc.Scenario([[2, 0]])], weights=[3, 1])
        >>> result = jc.simulate_prior(jc.procedures.Complete(), prior, patients=100)
        >>> result.power, round(result.assurance, 1)
        (1.0, 0.3)
    """

    prior: Prior
    patients: int
    trials: int
    seed: int
    analysis: Method
    warnings: tuple[str, ...]
    # The same measures, with one of the scenarios to label their strata and arms.
    _labelled: Simulation

    @property
    def measures(self) -> Mapping[str, Measure]:
        """Every measure, by name."""
        return self._labelled.measures

    def __getitem__(self, name: str) -> Measure:
        return self._labelled[name]

    @property
    def assurance(self) -> float:
        """The prior probability that the trial ends with an arm declared better."""
        return float(self["assurance"].mean)

    @property
    def power(self) -> float | None:
        """The expected power over the truths that have one, or None if no trial drew one."""
        return float(self["power"].mean) if self["power"].trials else None

    @property
    def mean_response(self) -> float:
        """The mean response of a trial's patients."""
        return self._labelled.mean_response

    @property
    def unconverged(self) -> float:
        """The number of failed solves in all trials together."""
        return self._labelled.unconverged

    def falls_short_of(self, power: float) -> bool:
        """Whether its expected power is below `power` by over two Monte Carlo errors."""
        return (self.power or 0) < power - 2 * rate_error(power, max(self["power"].trials, 1))

    def summary(self) -> "pandas.DataFrame":
        """A table with a row for each measure, stratum and arm, and `Measure`'s fields."""
        return self._labelled.summary()

    def __repr__(self) -> str:
        names = ["assurance", "power", "mean_response", *self._labelled.metrics]
        table = self.summary().loc[names, ["mean", "error"]].to_string(na_rep="-")
        heading = f"{self.trials:,} simulated trials of {self.patients:,} patients over a prior."
        return "\n".join([heading, *(f"Warning: {note}" for note in self.warnings), table])


def simulate_prior(
    design: Procedure,
    prior: Prior,
    *,
    patients: int,
    trials: int = 10_000,
    seed: int = 0,
    alpha: float = 0.05,
    analysis: Method | None = None,
    metrics: OwnMetrics | None = None,
    progress: Callable[[int], None] | None = None,
) -> PriorSimulation:
    """Simulate trials that each draw their own truth from a prior, in one batch.

    The mean of a measure f estimates the sum of w E[f] over the prior's scenarios, with weights w.
    Designs that are run with one seed meet the same truths and the same patients. One test serves
    all the scenarios. The other arguments are those of `jc.simulate`.

    Example:
        >>> prior = jc.Prior(jc.Scenario({"new": 0.4, "control": 0}), sd={"new": 0.2, "control": 0})
        >>> result = jc.simulate_prior(jc.procedures.PermutedBlock(2), prior, patients=200)
        >>> round(result.assurance, 1)  # Phi((0.4 - 1.96 * 0.141) / sqrt(0.141^2 + 0.2^2))
        0.7
    """
    options = RunOptions(trials, seed, metrics=metrics, progress=progress).checked(patients)
    result = over_prior(design, checked_prior(prior), patients, analysis, alpha, options)
    warn_of(result.warnings)
    return result


def _trials_over(
    batch: Batch, prior: Prior, trials: int, seed: int
) -> Iterator[tuple[Ints, Measured]]:
    """Blocks of measured trials, from a batch whose truths are the prior's."""
    for first in range(0, trials, ROUND):
        numbers = np.arange(first, min(first + ROUND, trials))
        yield from batch.run(measured, prior._picked(truth_levels(seed, numbers)), numbers, seed)


def over_prior(
    design: Procedure,
    prior: Prior,
    patients: int,
    analysis: Method | None,
    alpha: float,
    options: RunOptions,
) -> PriorSimulation:
    """`simulate_prior`, but its warnings are in the result, and are not raised."""
    truths = [each.truth for each in prior.scenarios]
    spec = TrialSpec.of(design, truths[0], patients, analysis, alpha, truths[1:])
    batch = Batch(design, truths, spec.patients, spec.analysis, spec.alpha, options.metrics)
    moments: dict[str, Moments] = {}
    finished = 0
    for rows, block in _trials_over(batch, prior, options.trials, options.seed):
        for name, values in block.items():
            own = Moments.of(values)
            moments[name] = moments[name].merge(own) if name in moments else own
        finished += len(rows)
        if options.progress:
            options.progress(finished)
    measures = {name: each.measure(None) for name, each in moments.items()}
    result = labelled(prior.scenarios[0], batch.specs[0], options, measures)
    notes = dict.fromkeys(batch_notes(result, batch.specs[0]))
    return PriorSimulation(
        prior, spec.patients, options.trials, options.seed, spec.analysis, tuple(notes), result
    )
