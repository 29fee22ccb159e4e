"""The textbook tests' power in simulated trials, in NumPy and apart from jaxcara's analyses."""

import numpy as np
from scipy import stats

_TRIALS_FOR_EXACT_POWER = 300


def analysis_of_covariance(counts: np.ndarray, mean: np.ndarray, levels: list[int]) -> float:
    """The F test with main effects, at an SD of 1. Given the counts, its power is exact."""
    strata, arms = mean.shape
    indices = np.indices(levels).reshape(len(levels), strata)
    dummies = [np.eye(count)[index] for count, index in zip(levels, indices, strict=True)]
    reduced = np.repeat(np.hstack([np.ones((strata, 1)), *dummies]), arms, axis=0)
    full = np.hstack([reduced, np.tile(np.eye(arms), (strata, 1))])
    powers = []
    for table in counts[:_TRIALS_FOR_EXACT_POWER]:
        root = np.sqrt(table).reshape(-1, 1)
        target = root[:, 0] * mean.ravel()
        misfit = target - root * reduced @ np.linalg.lstsq(root * reduced, target)[0]
        freedom = table.sum() - np.linalg.matrix_rank(root * full)
        critical = stats.f.isf(0.05, arms - 1, freedom)
        powers.append(stats.ncf.sf(critical, arms - 1, freedom, misfit @ misfit))
    return float(np.mean(powers))


def stratified_score(counts: np.ndarray, means: np.ndarray, family: str) -> float:
    """Each arm's total against its share of its stratum's: for rates, Mantel-Haenszel."""
    totals, sizes = counts * np.nan_to_num(means), counts.sum(-1, keepdims=True)
    pooled, shares = totals.sum(-1, keepdims=True) / sizes.clip(1), counts / sizes.clip(1)
    variance = {
        "binary": pooled * (1 - pooled) * sizes / (sizes - 1).clip(1),
        "poisson": pooled,
        "exponential": pooled**2 * sizes / (sizes + 1),
    }[family]
    excess = (totals - counts * pooled).sum(1)[:, :-1]
    own = (variance * counts).sum(1)[..., None] * np.eye(counts.shape[-1])
    covariance = (own - np.einsum("tsi,tsj->tij", variance * counts, shares))[:, :-1, :-1]
    statistic = np.einsum("ti,tij,tj->t", excess, np.linalg.pinv(covariance), excess)
    return float((statistic > stats.chi2.isf(0.05, excess.shape[1])).mean())
