"""The biased coin of Baldi Antognini and Zagoraiou (2012) in plain NumPy, for four strata."""

import numpy as np
from scipy import stats

# (7.4), then (7.6) and (7.2) at 2/3.
FORMULAS = {
    "plain": lambda x, y, z: y,
    "step": lambda x, y, z: 1 / (1 + (1 - y) / y * 5.0 ** (np.sign(x - y) / (4 * z))),
    "erade": lambda x, y, z: np.select([x < y, x > y], [1 - 2 / 3 * (1 - y), 2 / 3 * y], y),
}


def compound_target(effect, prevalence, halvings=50):
    """Solve (5.4). Given one multiplier each stratum is a quadratic, so bisect on that."""
    pull = effect * prevalence
    risk = np.abs(pull).sum(1, keepdims=True)
    odds = stats.chi2.cdf(risk, 1) / stats.chi2.sf(risk, 1)
    log_multiplier, step = np.zeros_like(risk), 10
    for _ in range(halvings):
        slope = np.exp(log_multiplier) * pull
        skew = slope / (2 + np.sqrt(4 + slope**2))
        gain = (risk + (pull * skew).sum(1, keepdims=True)) / 2
        efficiency = np.prod(1 - skew**2, 1, keepdims=True)
        log_multiplier += np.where(
            np.exp(log_multiplier) * gain**2 < odds * risk * efficiency, step, -step
        )
        step /= 2
    return (1 + skew) / 2


def trials(params, formula, uniforms, halvings=50):
    """`uniforms` is [patient, (stratum, arm, response), trial]. Gives counts, sums and squares."""
    every = np.arange(uniforms.shape[-1])
    count, total, squares = np.zeros((3, len(every), 4, 2))
    for n, (for_stratum, for_arm, level) in enumerate(uniforms):
        s = np.searchsorted(np.cumsum(params.prevalence), for_stratum)
        mean, prevalence = total / np.maximum(count, 1), count.sum(2) / max(n, 1)
        effect = np.where(count.all(2), mean[..., 0] - mean[..., 1], 0)
        y = compound_target(effect, prevalence, halvings)[every, s]
        a, b = count[every, s].T
        with np.errstate(all="ignore"):
            # The rules document that a share within 1e-6 of its target is on it.
            x = np.where(abs(a / (a + b) - y) <= 1e-6, y, a / (a + b))
            leaning = formula(x, y, prevalence[every, s])
        first = np.where(a * b > 0, leaning, (1 + b - a) / 2)
        cell = every, s, (for_arm >= first).astype(int)
        response = params.mean[cell[1:]] + stats.norm.ppf(level)
        count[cell] += 1
        total[cell] += response
        squares[cell] += response**2
    return count, total, squares
