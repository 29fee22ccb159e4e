"""The robust coin and the functional urn, as their papers write them, in plain NumPy."""

import numpy as np
from scipy import optimize, stats


def theorem_3(variances):
    p, top = len(variances), np.argmax(variances)
    tau = np.delete(variances[top] / variances, top)
    alpha = optimize.brentq(
        lambda a: a - 1 - ((tau - 1) / (p - 1 + tau / a)).sum(), 0.5, 1e9, xtol=1e-14
    )
    others = 1 / (p - 1 + tau / alpha)
    return np.insert(others, top, 1 - others.sum())


def robust(z, strata, arms, y, new, p, bias=True, medians=True):
    """Wiens (2005), (12) to (14), for a patient in the stratum `new`."""
    v = np.c_[np.eye(p)[arms], z[strata]]
    e = y - v @ np.linalg.lstsq(v, y)[0]
    if medians:
        sd = np.array([stats.median_abs_deviation(e[arms == i], scale="normal") for i in range(p)])
    else:
        sd = np.array([np.std(e[arms == i], ddof=1) for i in range(p)])

    def f(i, level):
        own = e[(arms == i) & (strata == level)]
        typical = np.median(own) if medians else own.mean()
        return np.sign(typical.round(10)) * np.sqrt(typical**2 + sd[i] ** 2 / len(own))

    def u(v, arms):
        b = np.linalg.inv(v.T @ v)
        return np.linalg.inv((b @ (v.T * sd[arms] ** 2 @ v) @ b)[:p, :p])

    scores = theorem_3(sd**2)
    for k in range(p):
        v_k, arms_k = np.vstack([v, np.r_[np.eye(p)[k], z[new]]]), np.r_[arms, k]
        before, after = u(v, arms), u(v_k, arms_k)
        d = np.linalg.det(after) / np.linalg.det(before) * before.sum() / after.sum() - 1
        f_k = np.array([f(*cell) for cell in zip(arms_k, np.r_[strata, new], strict=True)])
        shift = np.linalg.solve(v_k.T @ v_k, v_k.T @ f_k)[:p]
        scores[k] *= max(d, 0) * (shift @ (np.eye(p) - 1 / p) @ shift) ** (-2 * bias)
    return scores / scores.sum()


def weights(z, s, k):
    """(2.3): how the drawn arm's interval in urn s falls on the intervals of every urn."""
    edges = np.c_[np.zeros(len(z)), z.cumsum(1)]
    low, high = edges[s, k : k + 2]
    return np.maximum(np.minimum(edges[:, 1:], high) - np.maximum(edges[:, :-1], low), 0) / (
        high - low
    )


def urn(shape, history, matrix):
    """(2.9). `matrix(cells, s, k, y, t, j)` is column j of D(t). Yields each patient's chances."""
    balls = np.ones(shape)
    cells = [[[] for _ in range(shape[1])] for _ in range(shape[0])]
    for s, k, y in zip(*history[:3], strict=True):
        z = balls / balls.sum(1, keepdims=True)
        yield z[s]
        x = weights(z, s, k)
        for t, j in zip(*np.nonzero(x), strict=True):
            balls[t] += x[t, j] * matrix(cells, s, k, y, t, j)
        cells[s][k].append(y)


def cell_estimates(cells, estimate, first_guess):
    """An empty cell takes the mean of its stratum's others, or else of all."""
    own = np.ma.masked_invalid([[estimate(c) if c else np.nan for c in row] for row in cells])
    overall = own.mean() if own.count() else first_guess
    return np.where(own.mask, own.mean(1).filled(overall)[:, None], own.data)


def split(own, j, d):
    return np.where(np.arange(d) == j, own, (1 - own) / (d - 1))


def bernoulli(cells, s, k, y, t, j):
    """Section 5.1."""
    p = cell_estimates(cells, lambda c: (sum(c) + 0.5) / (len(c) + 1), 0.5)
    there, here = p[t, j], p[s, k]
    own = min(there, here) / here if y else (max(there, here) - here) / (1 - here)
    return split(own, j, len(cells[0]))


def gaussian(cells, s, k, y, t, j):
    """Section 4.1 with the rule of section 4.2, at g = 0 and sigma = 1."""
    mean = cell_estimates(cells, np.mean, 0)
    squares = np.array([[np.var(c) * len(c) if c else 0 for c in row] for row in cells]).sum(0)
    freedom = np.array([[max(len(c) - 1, 0) for c in row] for row in cells]).sum(0)
    pooled = squares.sum() / freedom.sum() if freedom.any() else 1
    sd = np.sqrt(np.where(freedom > 0, squares / np.maximum(freedom, 1), pooled))
    return split(stats.norm.cdf(mean[t, j] + sd[j] / sd[k] * (y - mean[s, k])), j, len(sd))


def on_a_grid(quantile, low, high, j, d):
    """(2.8) by brute force."""
    levels = low + (high - low) * (np.arange(20_160) + 0.5) / 20_160
    return split(stats.norm.cdf(quantile(levels)).mean(), j, d)


def poisson(cells, s, k, y, t, j):
    mean = cell_estimates(cells, lambda c: (sum(c) + 0.5) / len(c), 1)
    steps = stats.poisson.cdf(np.arange(100), mean[t, j])
    interval = stats.poisson.cdf([y - 1, y], mean[s, k])
    return on_a_grid(lambda v: np.searchsorted(steps, v), *interval, j, len(cells[0]))


def empirical(cells, s, k, y, t, j):
    here = np.array([*cells[s][k], y])
    there = np.sort(here if (t, j) == (s, k) else cells[t][j] or [y])
    interval = (here < y).mean(), (here <= y).mean()
    return on_a_grid(lambda v: there[(v * len(there)).astype(int)], *interval, j, len(cells[0]))


def drop_the_loser(rates, patients, trials, rng):
    """Draw balls one at a time, the immigration ball among them. Returns each arm's patients."""
    balls, counts = np.ones((trials, len(rates) + 1)), np.zeros((trials, len(rates)))
    while (rows := np.flatnonzero(counts.sum(1) < patients)).size:
        edges = balls[rows].cumsum(1)
        drawn = (rng.random((len(rows), 1)) * edges[:, -1:] > edges).sum(1)
        balls[rows[drawn == len(rates)], :-1] += 1
        cell = rows[drawn < len(rates)], drawn[drawn < len(rates)]
        counts[cell] += 1
        balls[cell] -= rng.random(len(cell[0])) > rates[cell[1]]
    return counts
