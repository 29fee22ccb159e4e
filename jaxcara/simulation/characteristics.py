"""The operating characteristics of each finished trial."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxcara.engine.loop import Trial
from jaxcara.inference import statistics
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Floats
from jaxcara.model.truth import Truth

# The worst arm's lead over the best, as a share of the patients, at which a trial counts as skewed.
_SKEW = 0.1


def critical_value(arms: int, alpha: float) -> float:
    """The chi-square, on arms - 1 degrees of freedom, that is exceeded with probability `alpha`."""
    if arms == 2:
        # The usual case does without SciPy, whose import takes as long as 5,000 trials.
        return NormalDist().inv_cdf(alpha / 2) ** 2
    from scipy.special import chdtri

    return float(chdtri(arms - 1, alpha))


def _tests(data: TrialData, alpha: float) -> dict[str, Any]:
    critical = critical_value(data.layout.arms, alpha)
    found = {
        "": statistics.wald(data),
        "score_": statistics.score(data),
        "stratum_": statistics.wald_by_stratum(data),
    }
    measures: dict[str, Any] = {}
    for name, statistic in found.items():
        measures |= {f"{name}statistic": statistic, f"{name}rejection": statistic > critical}
    if data.layout.strata > 1:
        from scipy.special import chdtri

        statistic, freedom = statistics.interaction(data)
        values, places = np.unique(freedom, return_inverse=True)
        is_rejected = statistic > chdtri(values.clip(1), alpha)[places]
        measures |= {"interaction_statistic": statistic, "interaction_rejection": is_rejected}
    return measures


def _estimation(data: TrialData, truth: Truth, alpha: float) -> dict[str, Any]:
    error = statistics.effect_error(data, truth)
    low, high = statistics.interval(*statistics.arm_estimates(data), alpha)
    # The interval, like the test, takes the trial's mix of strata as given.
    covered = statistics.true_effect(truth, statistics.stratum_weights(data))
    sd, sizes = np.sqrt(truth.params.variance), data.assigned.sum(-1, keepdims=True)
    variance = np.where(sizes * sd > 0, (sizes * sd) ** 2 / data.assigned, 0).sum((1, 2))
    return {
        "estimate": statistics.cell_means(data),
        "effect": statistics.overall_effect(data),
        "bias": error,
        "squared_error": error**2,
        "coverage": (low <= covered) & (covered <= high),
        "efficiency": sizes[..., 0] @ sd.sum(axis=1) ** 2 / variance,
    }


def _patients(data: TrialData, truth: Truth) -> dict[str, Any]:
    layout, assigned = data.layout, np.asarray(data.assigned)
    benefit = truth.average_mean * (1 if layout.better == "higher" else -1)
    matters = np.ptp(benefit, axis=1, keepdims=True) > 0
    best, worst = (
        matters & (benefit == end(benefit, 1, keepdims=True)) for end in (np.max, np.min)
    )
    # Tied arms are averaged, so that equal shares are never skewed.
    lead = best / best.sum(1, keepdims=True).clip(1) - worst / worst.sum(1, keepdims=True).clip(1)
    affected, on_best, ahead = ((assigned * w).sum((1, 2)) for w in (matters, best, lead))
    response = (data.observed * data.average).sum((1, 2)) / data.observed.sum((1, 2))
    measures = {
        "mean_response": response,
        "better_arm_share": on_best / affected,
        "skewed_to_worse": np.where(affected > 0, -ahead > _SKEW * affected + 1e-9, np.nan),
        "total_cost": (assigned.sum(1) * data.cost).sum(-1),
    }
    if layout.family.name == "binary":
        ones = (data.observed * data.average).round()
        measures["failures"] = (ones if layout.better == "lower" else data.observed - ones).sum(
            (1, 2)
        )
    return measures


@np.errstate(invalid="ignore", divide="ignore")
def characteristics(trials: Trial, truth: Truth, alpha: float) -> dict[str, Floats]:
    """Measure trials that run along the first axis. `Simulation` documents the names."""
    data = trials.data
    assigned = np.asarray(data.assigned)
    measures = {
        "allocation": assigned / assigned.sum(-1, keepdims=True),
        "patients": assigned,
        **_estimation(data, truth, alpha),
        **_tests(data, alpha),
        **_patients(data, truth),
        "imbalance": statistics.imbalance(assigned),
        "covariate_imbalance": statistics.covariate_imbalance(assigned, data.layout.levels),
        "predictability": trials.guessed / assigned.sum((1, 2)),
        "unconverged": trials.unconverged,
        **trials.state,
    }
    return {name: np.asarray(values, float) for name, values in measures.items()}
