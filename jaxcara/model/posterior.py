"""Conjugate posteriors of the arms' means, and each arm's probability of being the best.

That probability is the integral of the arm's density times the other arms' distribution functions.
Every arm cuts the real line at its own scale, so a narrow posterior beside a wide one is resolved.
Gauss-Legendre quadrature on each piece gives both the distribution functions and the integral, so
no random draw is needed.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Number, Rows, Values
from jaxcara.model.linear import product
from jaxcara.model.links import link_of
from jaxcara.model.parameters import Layout, positive_variance

_NODES, _WEIGHTS = legendre.leggauss(7)
# From a function's values at the nodes to its integrals from -1 up to each.
_PARTIAL = legendre.legvander(_NODES, 7) @ legendre.legint(
    np.linalg.inv(legendre.legvander(_NODES, 6)), lbnd=-1
)
# Where each arm cuts the line: in SDs from its mode, or for Student's t in normal scores.
_IN_SDS = np.array([-13, -6, -3, -1.3, 0, 1.3, 3, 6, 13])
_IN_SCORES = np.array([-5.5, -4, -3, -2, -1, 1, 2, 3, 4, 5.5])
# Below these, the tails reach too far past the outermost cuts.
_LEAST_SHAPE = 0.3
_LEAST_FREEDOM = 2

# For each family: what its prior's numbers are, and their defaults.
PRIORS = {
    "binary": (("ones", "zeros"), (1.0, 1.0)),
    "poisson": (("events", "patients"), (0.5, 0.0)),
    "exponential": (("events", "time"), (0.0, 0.0)),
    "survival": (("events", "time"), (0.0, 0.0)),
    "normal": (("mean", "sd", "patients"), (0.0, 0.0, 0.0)),
}

# The pieces done, the last cut, and for each arm its mass and its integral up to that cut.
_Sums = tuple[Array, Array, Array, Array]


class Posterior(NamedTuple):
    """Every arm's posterior, on a scale that rises with the mean. Arms are on the last axis.

    Attributes:
        cuts: The ends of the pieces for quadrature, `[cuts, arms]`.
        log_density: The log density, up to a constant for each arm.
        is_proper: Whether each arm's data and prior make a proper posterior.
        variance: The posterior variance of each mean. For a hazard it is about that of its
            logarithm, and for Student's t it is the square of the scale.
    """

    cuts: Array
    log_density: Callable[[Array], Array]
    is_proper: Array
    variance: Array


def kind_of(layout: Layout) -> str:
    """The key of the family's conjugate prior in `PRIORS`."""
    kind = "normal" if layout.family.has_sd else layout.family.name
    if kind not in PRIORS:
        raise InputError(f"a {kind} response has no conjugate prior here.")
    return kind


def check_prior(prior: Rows | None, layout: Layout) -> None:
    kind = kind_of(layout)
    names = PRIORS[kind][0]
    if prior is None:
        return
    if np.shape(prior) not in ((len(names),), (layout.arms, len(names))):
        raise InputError(
            f"a {kind} response's prior is [{', '.join(names)}], or such a row for each arm."
        )
    for name, values in zip(names, np.transpose(prior), strict=True):
        checks.within(f"the prior's {name}", values, -np.inf if name == "mean" else 0, max_ndim=1)
        if name in ("ones", "zeros", "events") and np.any((values > 0) & (values < _LEAST_SHAPE)):
            raise InputError(f"the prior's {name} must be 0, or at least {_LEAST_SHAPE}.")


def _proper(*shapes: Array) -> tuple[Array, list[Array]]:
    is_proper = (jnp.stack(shapes) > 0).all(0)
    return is_proper, [jnp.where(is_proper, each, 1) for each in shapes]


def _spread(shape: Array) -> Array:
    """An approximation to the variance of a gamma variable's logarithm."""
    return 1 / shape + 0.6 / shape**2


def beta(ones: Array, zeros: Array) -> Posterior:
    """A beta posterior, on the log odds. Centring on the mode keeps large counts accurate."""
    is_proper, (ones, zeros) = _proper(ones, zeros)
    mode, rate = jnp.log(ones / zeros), ones / (ones + zeros)
    peak = ones * jnp.log(rate) + zeros * jnp.log(zeros / (ones + zeros))

    def log_density(x: Array) -> Array:
        if x.dtype == np.float64:
            # Float64 is precise enough for this form, whose logarithm all arms share.
            softplus = x.clip(0) + jnp.log(1 + jnp.exp(-abs(x)))
            return ones * x - (ones + zeros) * softplus - peak
        gap = x - mode
        slope = jnp.where(gap > 0, 1 - rate, rate)
        return -(ones + zeros) * (slope * abs(gap) + jnp.log1p(slope * jnp.expm1(-abs(gap))))

    sd = jnp.sqrt(_spread(ones) + _spread(zeros))
    variance = rate * (1 - rate) / (ones + zeros + 1)
    return Posterior(mode + sd * _IN_SDS[:, None], log_density, is_proper, variance)


def gamma(shape: Array, rate: Array, sign: int) -> Posterior:
    """A gamma posterior, on the log scale. `sign` is -1 for a hazard, which falls as means rise."""
    is_proper, (shape, rate) = _proper(shape, rate)
    mode = sign * jnp.log(shape / rate)

    def log_density(x: Array) -> Array:
        gap = jnp.minimum(sign * (x - mode), 30)
        return shape * (gap - jnp.expm1(gap))

    cuts = mode + jnp.sqrt(_spread(shape)) * _IN_SDS[:, None]
    return Posterior(cuts, log_density, is_proper, shape / rate**2 if sign > 0 else 1 / shape)


def student(centre: Array, variance: Array, freedom: Array) -> Posterior:
    """Student's t, in which `variance` is the square of the scale."""
    is_proper = freedom > _LEAST_FREEDOM - 1e-9
    freedom, scale = jnp.maximum(freedom, _LEAST_FREEDOM), jnp.sqrt(positive_variance(variance))
    centre = centre - centre[0]
    reach = jnp.sqrt(freedom * jnp.expm1(_IN_SCORES[:, None] ** 2 / freedom))

    def log_density(x: Array) -> Array:
        return -(freedom + 1) / 2 * jnp.log1p(((x - centre) / scale) ** 2 / freedom)

    cuts = centre + scale * reach * np.sign(_IN_SCORES)[:, None]
    return Posterior(cuts, log_density, is_proper, scale**2)


def posterior(
    kind: str,
    count: Array,
    average: Array,
    squares: Array,
    prior: Rows | None,
    exposure: Array | None = None,
) -> Posterior:
    """The posterior from each arm's responses. `prior` has its numbers along the last axis.

    Survival times have their `exposure`, which counts even before an arm's first event.
    """
    numbers = jnp.moveaxis(jnp.asarray(PRIORS[kind][1] if prior is None else prior), -1, 0)
    if kind == "normal":
        mean, sd, weight = numbers
        size = jnp.maximum(count + weight, 1e-9)
        freedom = count + jnp.where(weight > 0, weight, -1)
        total = squares + weight * sd**2 + weight * count / size * (average - mean) ** 2
        centre = average + weight / size * (mean - average)
        return student(centre, total / freedom.clip(1) / size, freedom)
    total = count * average if exposure is None else exposure
    if kind in ("exponential", "survival"):
        return gamma(numbers[0] + count, numbers[1] + total, -1)
    if kind == "poisson":
        return gamma(numbers[0] + total, numbers[1] + count, 1)
    return beta(numbers[0] + total, numbers[1] + count - total)


def _integrals(
    found: Posterior, direction: int, integrands: Callable[[Array, Array], Array]
) -> Array:
    """Integrate `integrands(density, below)`, which has the nodes first and the arms last.

    `below` is each arm's chance of being worse than a node. It and the density lack one constant
    factor for each arm.
    """
    cuts = lax.stop_gradient(direction * found.cuts)
    scale = jnp.ptp(cuts, axis=0)

    def add_piece(sums: _Sums) -> _Sums:
        count, low, before, totals = sums
        high = jnp.where(cuts > low, cuts, cuts.max()).min()
        half = (high - low) / 2
        x = low + half * (_NODES + 1)[:, None]
        density = half / scale * jnp.exp(found.log_density(direction * x))
        # Each arm's total mass is near 0.1. The factor keeps their product from underflowing.
        below = 10 * (before + product(jnp.asarray(_PARTIAL, x.dtype), density)).clip(0)
        mass, added = (_weighted(each) for each in (density, integrands(density, below)))
        return count + 1, high, before + mass, totals + added

    like = jax.eval_shape(integrands, cuts, cuts)
    start = jnp.ones((), jnp.int32), cuts.min(), 0 * scale, jnp.zeros(like.shape[1:], like.dtype)
    return lax.while_loop(lambda sums: sums[0] < cuts.size, add_piece, start)[-1]


def _weighted(values: Array) -> Array:
    """Sum over the nodes. Unlike a product of matrices, this fuses with what leads to it."""
    return (np.expand_dims(_WEIGHTS, tuple(range(1, values.ndim))) * values).sum(0)


def probability_best(found: Posterior, direction: int, among: Values | None = None) -> Array:
    """Each arm's probability of being the best of all, or of those that the mask `among` selects.

    They are equal until those arms' posteriors are proper. The constants that the densities lack
    are common to every arm's integral, so they cancel.
    """
    is_rival = ~np.eye(found.cuts.shape[1], dtype=bool)
    among = np.ones(len(is_rival), bool) if among is None else among

    def is_best(density: Array, below: Array) -> Array:
        return density * jnp.where(is_rival, jnp.where(among, below, 1)[:, None], 1).prod(-1)

    chances = _integrals(found, direction, is_best)
    chances = jnp.where(among, jnp.where((found.is_proper | ~among).all(), chances, 1), 0)
    return chances / chances.sum()


def probability_better(found: Posterior, direction: int) -> Array:
    """Each other arm's probability of beating the last, or NaN until both are proper."""

    def wins_and_loses(density: Array, below: Array) -> Array:
        return jnp.stack([density[:, :-1] * below[:, -1:], density[:, -1:] * below[:, :-1]], 1)

    wins, loses = _integrals(found, direction, wins_and_loses)
    return jnp.where(
        found.is_proper[:-1] & found.is_proper[-1], 1 - loses / (wins + loses), jnp.nan
    )


def _moved(x: Array, layout: Layout, effect: Number) -> Array:
    """A point on the posterior's scale, after an effect. It stays within the means' range."""
    kind = kind_of(layout)
    if kind in ("normal", "survival"):
        # A survival time's scale is minus the log hazard.
        return x + (effect if kind == "normal" else -effect)
    link, limits = link_of(layout.family), jnp.finfo(x.dtype)
    return link.line((link.mean(x) + effect).clip(limits.tiny, layout.family.highest - limits.eps))


def _pieces(low: Array, high: Array) -> tuple[Array, Array]:
    """The nodes and the weights of each piece, along a new first axis."""
    half, shape = (high - low) / 2, (-1, *[1] * low.ndim)
    return low + half * (_NODES + 1).reshape(shape), half * _WEIGHTS.reshape(shape)


def _distribution(found: Posterior, x: Array) -> Array:
    """Each arm's distribution function, at points that have the arms on their last axis."""

    def mass(low: Array, high: Array) -> Array:
        nodes, weights = _pieces(low, high)
        return (weights * jnp.exp(found.log_density(nodes))).sum(0)

    cuts, x = found.cuts, x.clip(found.cuts[0], found.cuts[-1])
    whole, is_passed = mass(cuts[:-1], cuts[1:]), cuts[1:] <= x[..., None, :]
    last_cut = jnp.where(is_passed, cuts[1:], cuts[0]).max(-2)
    return ((is_passed * whole).sum(-2) + mass(last_cut, x)) / whole.sum(0)


def probability_beyond(found: Posterior, layout: Layout, effect: Number) -> Array:
    """Each other arm's probability that its effect over the last is better than `effect`.

    The integral is over the reference's posterior. It is also cut where the arm's own distribution
    function rises, so that a narrow posterior beside a wide one is resolved.
    """
    own = found.cuts[:, -1:]
    others = _moved(found.cuts, layout, -effect).clip(own[0], own[-1])
    ends = jnp.sort(jnp.concatenate([jnp.broadcast_to(own, others.shape), others]), axis=0)
    nodes, weights = _pieces(ends[:-1], ends[1:])
    weights = weights * jnp.exp(found.log_density(nodes[..., None])[..., -1])
    below = (weights * _distribution(found, _moved(nodes, layout, effect))).sum((0, 1))
    below = (below / weights.sum((0, 1))).clip(0, 1)[:-1]
    chances = 1 - below if layout.direction > 0 else below
    return jnp.where(found.is_proper[:-1] & found.is_proper[-1], chances, jnp.nan)


def tempered(chances: Array, power: Number) -> Array:
    """Shares in proportion to `chances ** power`, with a floor at the quadrature's accuracy."""
    return jax.nn.softmax(power * jnp.log(jnp.maximum(chances, 1e-12)), axis=-1)
