"""Slow fits in NumPy and SciPy, which share no code with jaxcara's."""

import numpy as np
from scipy import optimize, special, stats


def maximum(log_likelihood, start):
    """The estimate, and its covariance from a Hessian by central differences."""
    found = optimize.minimize(lambda b: -log_likelihood(b), start, method="BFGS", tol=1e-9).x
    steps = 1e-4 * np.eye(len(found))
    hessian = [
        [
            sum(s * t * log_likelihood(found + s * a + t * b) for s in (1, -1) for t in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    return found, np.linalg.inv(-np.array(hessian) / 4e-8)


def proportional_odds(y, columns, penalty_sd=np.inf):
    """The coefficients come first. A category that nobody has is left out, as polr does."""
    y, count = np.unique(y, return_inverse=True)[1], columns.shape[1]

    def log_likelihood(b):
        cuts = np.r_[-np.inf, np.cumsum(np.r_[b[count], np.exp(b[count + 1 :])]), np.inf]
        line = columns @ b[:count]
        chances = special.expit(cuts[y + 1] - line) - special.expit(cuts[y] - line)
        return np.log(chances).sum() - (b[0] / penalty_sd) ** 2 / 2

    return maximum(log_likelihood, np.zeros(count + y.max()))


def negative_binomial(y, columns, exposure):
    """The coefficients and then the intercept, their covariance at a known k, and k."""
    columns = np.c_[columns, np.ones(len(y))]

    def log_likelihood(b):
        mean, size = exposure * np.exp(columns @ b[:-1]), np.exp(-b[-1])
        return stats.nbinom.logpmf(y, size, size / (size + mean)).sum()

    b = maximum(log_likelihood, np.zeros(columns.shape[1] + 1))[0]
    mean, k = exposure * np.exp(columns @ b[:-1]), np.exp(b[-1])
    return b[:-1], np.linalg.inv((columns.T * (mean / (1 + k * mean))) @ columns), k


def emax_fit(doses, y):
    def curve(dose, e0, emax, ed50):
        return e0 + emax * dose / (ed50 + dose)

    return optimize.curve_fit(curve, doses, y, [0, 1, 25], xtol=1e-14, ftol=1e-14)[0]


def d_optimal(gradients, floor=0.0):
    """From the mean's gradient at each dose, scaled by the root of its weight."""
    count = len(gradients)
    return optimize.minimize(
        lambda w: -np.linalg.slogdet((gradients.T * w) @ gradients)[1],
        np.full(count, 1 / count),
        method="SLSQP",
        bounds=[(floor, 1)] * count,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        tol=1e-14,
    ).x


def emax_gradients(doses, emax, ed50):
    doses = np.asarray(doses, float)
    return np.c_[np.ones(len(doses)), doses / (ed50 + doses), -emax * doses / (ed50 + doses) ** 2]
