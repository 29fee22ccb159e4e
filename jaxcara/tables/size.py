"""The size that a new study starts with. A formula proposes it, and simulated trials decide."""

import math
from collections.abc import Callable

import numpy as np

from jaxcara.model.scenario import Scenario
from jaxcara.procedures.complete import Complete
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.simulate import evaluate
from jaxcara.spec.trial_spec import TrialSpec

_POWER = 0.8
# A step aims a little higher, so that Monte Carlo error seldom calls for another.
_AIM = 0.805
_ALPHA = 0.05
_FEWEST_ON_AN_ARM = 10
_MOST_SUGGESTED = 5000
_MOST_TRIALS, _FEWEST_TRIALS = 10_000, 1000
_MOST_PATIENTS_IN_ALL = 2 * 10**7


def _noncentrality(power: float, arms: int) -> float:
    """The noncentrality at which the chi-square test of the arms has this power."""
    from scipy import optimize, stats

    critical = stats.chi2.isf(_ALPHA, arms - 1)
    return optimize.brentq(lambda x: stats.ncx2.sf(critical, arms - 1, x) - power, 1e-3, 100)


def _noncentrality_per_patient(scenario: Scenario) -> float:
    """The noncentrality that one patient adds, at equal shares and with known variances."""
    params = scenario.params
    means = params.prevalence @ params.mean
    variance = scenario.truth.residual_sd**2 if params.layout.continuous else params.variance
    weights = 1 / (params.prevalence @ variance + 1e-300)
    return float(weights @ (means - np.average(means, weights=weights)) ** 2 / len(means))


def simulated_power(scenario: Scenario, patients: int, trials: int) -> float:
    """As `simulate` gives it for the study's design `equal`, with its default test."""
    spec = TrialSpec.of(Complete(), scenario.truth, patients, alpha=_ALPHA)
    return evaluate(spec, scenario, RunOptions(trials, seed=0)).power or 0.0


def suggested_size(
    model: Scenario, own: int, trial_of: Callable[[int], tuple[Scenario, int]], what: str
) -> tuple[int, str]:
    """The size at which designs can be told apart by their power, and a sentence on it.

    The formula reads `model`, in which one unit of the size counts as a patient. `trial_of` gives
    the scenario and the patients that a size stands for. `own` is the earlier trial's size.
    """
    arms, most = len(model.arms), max(own, _MOST_SUGGESTED)
    wanted = _noncentrality(_POWER, arms) / max(_noncentrality_per_patient(model), 1e-300)
    while wanted <= most:
        size = arms * max(math.ceil(wanted / arms), _FEWEST_ON_AN_ARM)
        scenario, patients = trial_of(size)
        trials = min(_MOST_TRIALS, _MOST_PATIENTS_IN_ALL // patients)
        if trials < _FEWEST_TRIALS:
            return size, (
                f"The {what} is {size:,}, from a formula for a power of {_POWER}. The trial is too "
                "large for a quick check, so run jaxcara simulate."
            )
        if (power := simulated_power(scenario, patients, trials)) >= _POWER:
            return size, (
                f"The {what} is {size:,}: at the estimates, the design 'equal' had a power of "
                f"{math.floor(100 * power + 1e-9) / 100:.2f} in {trials:,} simulated trials."
            )
        growth = _noncentrality(_AIM, arms) / _noncentrality(max(power, 2 * _ALPHA), arms)
        wanted = max(arms * round(size * min(growth, 2) / arms), size + arms)
    return own, f"The {what} is the table's own: a power of {_POWER} would need over {most:,}."
