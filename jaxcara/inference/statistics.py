"""Test statistics of finished trials, in NumPy, with the trials along the first axis."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jaxcara.model.data import TrialData
from jaxcara.model.estimators import pool
from jaxcara.model.parameters import Floats
from jaxcara.model.truth import Truth


def stratum_weights(data: TrialData) -> Floats:
    """Each stratum's share of the patients, among strata that have a response on every arm.

    It is NaN in a trial that has no such stratum.
    """
    sizes = np.where((data.observed > 0).all(-1), data.assigned.sum(-1), 0)
    with np.errstate(invalid="ignore"):
        return (sizes / sizes.sum(-1, keepdims=True))[..., None]


def overall_effect(data: TrialData) -> Floats:
    """The weighted mean difference between each arm and the last."""
    return (stratum_weights(data) * (data.average[..., :-1] - data.average[..., -1:])).sum(-2)


def cell_means(data: TrialData) -> Floats:
    """Each cell's mean response, or NaN if it has none."""
    return np.where(data.observed > 0, data.average, np.nan)


def cell_estimates(data: TrialData) -> tuple[Any, Any]:
    """Each cell's mean as the Wald tests take it, and that estimate's variance.

    Binary rates are adjusted to (S + 0.5) / (N + 1), as in Feng and Hu, (9).
    """
    family, count = data.layout.family, np.maximum(data.observed, 1)
    mean = family.estimate(count, data.average, family.test_smoothing)
    variance = pool(data.squares, count - 1, "cell") if family.has_sd else family.variance(mean)
    return mean, variance / count


def arm_estimates(data: TrialData) -> tuple[Floats, Floats]:
    """Each arm's weighted mean less the last's, and the variance of the weighted mean itself."""
    (mean, variance), weights = cell_estimates(data), stratum_weights(data)
    return (weights * (mean - mean[..., -1:])).sum(-2), (weights**2 * variance).sum(-2)


def interval(mean: Floats, variance: Floats, alpha: float) -> tuple[Floats, Floats]:
    """Wald's interval for each arm against the last, from independent estimates."""
    error = np.sqrt(variance[..., :-1] + variance[..., -1:])
    reach = -NormalDist().inv_cdf(alpha / 2) * np.where(error > 0, error, np.nan)
    centre = mean[..., :-1] - mean[..., -1:]
    return centre - reach, centre + reach


def wald(data: TrialData) -> Floats:
    """The chi-square, on arms - 1 degrees of freedom, that the arms' weighted means are equal.

    It is NaN where no stratum has seen every arm, or where no variance can be estimated.
    """
    return equality_chi_square(*arm_estimates(data))


def wald_by_stratum(data: TrialData) -> Floats:
    is_complete = (data.observed > 0).all(-1)
    return np.where(is_complete, equality_chi_square(*cell_estimates(data)), np.nan)


def _arm_effects_chi_square(weights: Floats, values: Floats, scale: Any) -> Floats:
    """U' V^-1 U, where U sums weights * (values - their stratum's mean), with covariance V."""
    totals = weights.sum(-1, keepdims=True)
    shares = weights / np.where(totals > 0, totals, 1)
    values = values - values[..., -1:]
    u = (weights * (values - (shares * values).sum(-1, keepdims=True))).sum(-2)[..., :-1]
    scaled, shares = (scale * weights)[..., :-1], shares[..., :-1]
    diagonal = scaled.sum(-2)
    v = diagonal[..., None] * np.eye(u.shape[-1]) - np.einsum("...si,...sj->...ij", scaled, shares)
    statistic = np.zeros(u.shape[:-1])
    # Elimination, so that one singular trial is NaN and does not stop the others.
    for k in range(u.shape[-1]):
        pivot = np.where(v[..., k, k] > 1e-10 * diagonal[..., k], v[..., k, k], np.nan)
        column = v[..., k] / pivot[..., None]
        statistic = statistic + u[..., k] ** 2 / pivot
        u, v = u - column * u[..., k, None], v - column[..., None] * v[..., None, k, :]
    return statistic


def interaction(data: TrialData) -> tuple[Floats, Floats]:
    """Wald's chi-square that the effects are the same in all complete strata, and its freedom."""
    mean, variance = cell_estimates(data)
    is_complete: Any = ((data.observed > 0) & (variance > 0)).all(-1, keepdims=True)
    weights = is_complete / np.where(is_complete, variance, 1)
    within = np.where(is_complete[..., 0], equality_chi_square(mean, variance), 0).sum(-1)
    freedom = (is_complete.sum((-2, -1)) - 1) * (data.layout.arms - 1)
    statistic = (within - _arm_effects_chi_square(weights, mean, 1)).clip(0)
    return np.where(freedom > 0, statistic, np.nan), freedom


def score(data: TrialData) -> Floats:
    """The score chi-square for a common effect, with each stratum's variance taken under the null.

    For a binary response it is Cochran's test, and in one stratum Pearson's.
    """
    family, counts = data.layout.family, np.asarray(data.observed)
    sizes = counts.sum(-1, keepdims=True)
    pooled = (counts * data.average).sum(-1, keepdims=True) / sizes.clip(1)
    if family.has_sd:
        squares = data.squares + counts * (data.average - pooled) ** 2
        variance = squares.sum(-1, keepdims=True) / (sizes - 1).clip(1)
    else:
        variance = family.variance(family.estimate(sizes.clip(1), pooled, 0))
    return _arm_effects_chi_square(counts, np.asarray(data.average), variance)


def equality_chi_square(mean: Any, variance: Any) -> Any:
    """Wald's statistic that independent estimates, along the last axis, have one value."""
    xp = mean.__array_namespace__()
    largest = variance.max(-1, keepdims=True)
    largest = xp.where(largest > 0, largest, xp.nan)
    # Measured from the most precise estimate, the sum stays exact even if its variance is zero.
    origin = xp.take_along_axis(mean, variance.argmin(-1)[..., None], axis=-1)
    gap = (mean - origin) / xp.sqrt(largest)
    precision = 1 / xp.maximum(variance / largest, 1e-30)
    return (precision * gap**2).sum(-1) - (precision * gap).sum(-1) ** 2 / precision.sum(-1)


def imbalance(assigned: Floats) -> Floats:
    """The variance over patients of their stratum's shares, summed over arms: Wiens (2005), S^2."""
    sizes = assigned.sum(-1, keepdims=True)
    total = sizes.sum(-2, keepdims=True)
    gaps = assigned / sizes.clip(1) - assigned.sum(-2, keepdims=True) / total
    return (sizes / total * gaps**2).sum((-2, -1))


def covariate_imbalance(assigned: Floats, levels: tuple[int, ...]) -> Floats:
    """The largest gap between two arms in the share of their patients at one covariate's level."""
    mix = (assigned / assigned.sum(-2, keepdims=True)).reshape(len(assigned), *levels, -1)
    axes = set(range(1, len(levels) + 1))
    gaps = [np.ptp(mix.sum(tuple(axes - {axis})), axis=-1).max(-1) for axis in axes]
    return np.max(gaps, axis=0) if gaps else np.zeros(len(assigned))


def true_effect(truth: Truth, weights: Floats) -> Floats:
    """The weighted mean difference between each arm and the last, as in `overall_effect`."""
    return (weights * (truth.average_mean[:, :-1] - truth.average_mean[:, -1:])).sum(-2)


def effect_error(data: TrialData, truth: Truth) -> Floats:
    """Against the population's effect or, if recruitment follows the data, the trial's own."""
    is_fixed = truth.recruitment is None
    weights = np.asarray(truth.params.prevalence)[:, None] if is_fixed else stratum_weights(data)
    return overall_effect(data) - true_effect(truth, weights)
