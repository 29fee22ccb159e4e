"""Tail probabilities, in JAX inside a trial and in NumPy for finished ones. Leading axes are kept.

Degrees of freedom are infinite for a large-sample test.
"""

from types import ModuleType

import numpy as np
from jax import Array

from jaxcara.hints import ArrayT, Values
from jaxcara.model.arms import as_shares

# Past this, a t is a normal to six digits, and JAX's incomplete beta function loses them.
_INFINITE_FREEDOM = 1e7
_SCORES = np.linspace(-7.5, 7.5, 61)
_SCORE_WEIGHTS = as_shares(np.exp(-(_SCORES**2) / 2))
_SCALE_GRID = np.linspace(0, 1, 40)


def _special(x: Values) -> ModuleType:
    """Return the module of special functions for this kind of array."""
    if x.__array_namespace__() is np:
        import scipy.special

        return scipy.special
    import jax.scipy.special

    return jax.scipy.special


def chi_square_tail(statistic: Values, count: int | Values, freedom: float | Values) -> Values:
    """P(count F > statistic), for an F on `count` and `freedom` degrees of freedom."""
    xp, special = statistic.__array_namespace__(), _special(statistic)
    half, is_finite = xp.maximum(statistic, 0) / 2, freedom < _INFINITE_FREEDOM
    if isinstance(count, int) and count == 1:
        large = special.erfc(xp.sqrt(half))
    else:
        large = special.gammaincc(count / 2, half)
    if xp is np and not np.any(is_finite):
        return large
    shape = xp.where(is_finite, freedom, 1) / 2
    # Where the result is not used, a point of 0 lets `betainc` return at once.
    point = xp.where(is_finite, shape / (shape + half), 0)
    return xp.where(is_finite, special.betainc(shape, count / 2, point), large)


def t_tail(z: Values, freedom: float | Values, sides: int) -> Values:
    """P(t > z), or with two sides P(|t| > |z|)."""
    both = chi_square_tail(z**2, 1, freedom)
    return both if sides == 2 else z.__array_namespace__().where(z > 0, both / 2, 1 - both / 2)


def scale_nodes(freedom: Values) -> tuple[Values, Values]:
    """Return quadrature nodes and weights, on a new last axis, for an SD over its true value."""
    xp = freedom.__array_namespace__()
    if xp is np and not (freedom < _INFINITE_FREEDOM).any():
        return xp.ones((*freedom.shape, 1)), xp.ones((*freedom.shape, 1))
    is_finite, nu = freedom[..., None] < _INFINITE_FREEDOM, freedom[..., None].clip(0.5, 1e7)
    # The trapezoid rule in the logarithm, out to where the density is negligible.
    low, high = -4 / xp.sqrt(nu) - 12 / nu, xp.log1p(9 / xp.sqrt(nu) + 30 / nu) / 2
    logs = low + (high - low) * _SCALE_GRID
    weights = xp.exp(nu * (logs - xp.expm1(2 * logs) / 2))
    return xp.where(is_finite, xp.exp(logs), 1), as_shares(weights)


def loadings(covariance: Values) -> Values:
    """Each difference's correlation with what all of them share: the reference arm's error.

    It is exact when the arms' estimates are independent, and otherwise a one-factor fit.
    """
    xp, count = covariance.__array_namespace__(), covariance.shape[-1]
    sd = xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1))
    shared = xp.nan_to_num(covariance / sd[..., None] / sd[..., None, :]).clip(0, 1)
    shared = shared * (1 - np.eye(count))
    square = own = shared.sum(-1)
    if count > 2:
        others = own.sum(-1, keepdims=True) - 2 * own
        square = (own**2 - (shared**2).sum(-1)) / others.clip(1e-12)
    return xp.sqrt(square.clip(1e-12, 0.98))


def some_beyond(low: Values | None, high: Values, loading: Values) -> Values:
    """The chance that some standard normal, along the last axis, is outside its bounds."""
    xp, ndtr = high.__array_namespace__(), _special(high).ndtr
    common, own = loading[..., None] * _SCORES, xp.sqrt(1 - loading**2)[..., None]
    beyond = ndtr((common - high[..., None]) / own)
    if low is not None:
        beyond = beyond + ndtr((low[..., None] - common) / own)
    return -xp.expm1(xp.log1p(-beyond.clip(0, 1 - 1e-7)).sum(-2)) @ _SCORE_WEIGHTS


def dunnett_tail(z: Values, freedom: Values, loading: Values, sides: int) -> Values:
    """The chance under the null that the largest of the arms' statistics exceeds z.

    Source: Dunnett (1955). `loading` has the arms on an extra last axis.
    """
    xp = z.__array_namespace__()
    scales, weights = scale_nodes(freedom)
    size = xp.abs(z) if sides == 2 else z
    bound = (size[..., None] * scales)[..., None]
    tail = some_beyond(-bound if sides == 2 else None, bound, loading[..., None, :])
    # Far in the tail the quadrature runs out of nodes. There one arm's tail and Bonferroni's bound,
    # which always enclose the answer, are close together.
    alone = t_tail(z, freedom, sides)
    return xp.clip((weights * tail).sum(-1), alone, loading.shape[-1] * alone)


def holm(p: ArrayT) -> ArrayT:
    """Holm's adjusted p-values, along the last axis."""
    xp, is_below = p.__array_namespace__(), p[..., None] <= p[..., None, :]
    return xp.where(is_below, (is_below.sum(-1) * p)[..., None], 0).max(-2)


def welch_reference(noise: Array, count: Array) -> tuple[Array, Array]:
    """The freedom of the F, and the factor by which a Wald statistic exceeds count F.

    `noise` sums (1 - an estimate's share of the precision)^2 / its freedom. Source: Welch (1951).
    """
    return count * (count + 2) / (3 * noise), 1 + 2 * noise * (count - 1) / (count * (count + 2))


def normal_score(t: ArrayT, freedom: float | Values) -> ArrayT:
    """The normal value with the same tail as a t, by Hill (1970): to 1e-4 from 5 degrees."""
    xp, is_finite = t.__array_namespace__(), freedom < _INFINITE_FREEDOM
    nu = xp.maximum(xp.where(is_finite, freedom, 1), 1)
    y, b = (nu - 0.5) * xp.log1p(t**2 / nu), 48 * (nu - 0.5) ** 2
    stretch = 1 + (y + 3 - (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y**2 + 100 + b)) / b
    return xp.where(is_finite, xp.sign(t) * stretch * xp.sqrt(y), t)
