"""The functional urn's drift and noise.

The urns' proportions, and each cell's count, sum and sum of squares over n, follow a stochastic
approximation: they move by (drift + noise) / n. With A minus the drift's Jacobian and G the noise's
covariance, n Cov tends to the S that solves (A - I/2) S + S (A - I/2)' = G. Every quantity of
Theorems 3.2 and 3.3 is a smooth function of these, so the delta method gives them all at once.
"""

from collections.abc import Callable
from typing import TypedDict

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxcara.model.arms import as_shares
from jaxcara.model.data import TrialData
from jaxcara.model.iteration import iterate
from jaxcara.model.truth import Truth
from jaxcara.procedures.coupling import Observation
from jaxcara.procedures.urn import Urn
from jaxcara.theory.endless import ENDLESS
from jaxcara.theory.smoothness import is_smooth
from jaxcara.tracing.extremes import sound_extremes

_MAX_ROUNDS = 2000


def _scale(truth: Truth) -> Array:
    return jnp.sqrt(jnp.where(truth.params.variance > 0, truth.params.variance, 1))


def _data(truth: Truth, point: Array) -> TrialData:
    """`point` stacks the urns, and each cell's count and standardized moments over n."""
    params, (_, count, first, second) = truth.params, point
    mean, counts = params.mean + _scale(truth) * first / count, ENDLESS * count
    squares = counts * _scale(truth) ** 2 * (second / count - (first / count) ** 2)
    return TrialData(counts, counts, mean, squares, params.cost, params.grid, params.layout)


def _cell_chances(urn: Urn, truth: Truth, point: Array) -> Array:
    shares = urn.floored(as_shares(point[0]), truth.params.layout)
    return truth.chances(_data(truth, point))[:, None] * shares


def _over_patients(
    urn: Urn, truth: Truth, point: Array, summarize: Callable[[Array, Array], Array]
) -> Array:
    """Sum `summarize(steps, weights)` over cells, where `steps` is what a response adds."""
    params = truth.params
    seen_as = (
        urn.distribution if urn.is_informed else urn.estimates(_data(truth, point), smoothed=False)
    )
    values, weights = params.layout.family.nodes(params)
    chances = _cell_chances(urn, truth, point)
    target = urn.replacement(seen_as) if urn.has_target else None

    def in_cell(total: Array, cell: Array) -> tuple[Array, None]:
        stratum, arm = cell // params.layout.arms, cell % params.layout.arms
        is_here = (jnp.arange(chances.size) == cell).reshape(chances.shape)

        def step(response: Array) -> Array:
            seen = Observation(stratum, arm, response)
            balls = urn.added(point[0], seen_as, seen) if target is None else target
            score = (response - params.mean[stratum, arm]) / _scale(truth)[stratum, arm]
            moments = (is_here * score**power for power in range(3))
            return jnp.stack([as_shares(balls), *moments]).ravel()

        steps = jax.vmap(step)(values[:, stratum, arm])
        return total + summarize(steps, chances[stratum, arm] * weights[:, stratum, arm]), None

    zero = summarize(jnp.zeros((1, point.size)), jnp.zeros(1))
    return lax.scan(in_cell, zero, jnp.arange(chances.size, dtype=jnp.int32))[0]


@sound_extremes
def _expected_step(urn: Urn, truth: Truth, point: Array) -> Array:
    params = truth.params
    if not urn.is_informed and not urn.has_target:
        return _over_patients(urn, truth, point, lambda steps, w: w @ steps).reshape(point.shape)
    chances = _cell_chances(urn, truth, point)
    if urn.has_target:
        data = _data(truth, point)
        balls = urn.replacement(params if urn.is_informed else urn.estimates(data, smoothed=False))
    else:
        balls = urn.added_balls(as_shares(chances), params)
    return jnp.stack([balls, chances, 0 * chances, chances * (params.variance > 0)])


def settle(urn: Urn, truth: Truth, point: Array) -> tuple[Array, Array]:
    """Follow the drift from `point` to its limit. Return that, and the drift that remains."""

    def advance(at: Array, round_number: Array) -> tuple[Array, Array]:
        drift = _expected_step(urn, truth, at) - at
        return at + drift / (2 + round_number // 100), abs(drift).max()

    return iterate(advance, point, 1e-11, _MAX_ROUNDS)


class Linearized(TypedDict):
    """The dynamics at their limit: A is `pull`, G is `noise`, and `slopes` are those of `parts`."""

    pull: Array
    noise: Array
    is_smooth: Array
    parts: list[Array]
    slopes: Array


def linearized(urn: Urn, truth: Truth, point: Array) -> Linearized:
    def parts(at: Array) -> list[Array]:
        data, shares = _data(truth, at), as_shares(at[1])
        return [at[0], shares, data.average, at[1].sum(axis=0), urn.estimator.coefficients(data)]

    def step(at: Array) -> Array:
        return _expected_step(urn, truth, at).reshape(1, -1)

    value, linear = jax.linearize(step, point)
    square = _over_patients(urn, truth, point, lambda steps, w: (steps.T * w) @ steps)
    return {
        "pull": jnp.eye(point.size) - jax.jacfwd(linear)(point).reshape(point.size, -1),
        "noise": square - jnp.outer(point, point),
        "is_smooth": is_smooth(step, point, value, linear, jnp.stack([point[0], *[point[1]] * 3])),
        "parts": parts(point),
        "slopes": jax.jacrev(lambda at: ravel_pytree(parts(at))[0])(point).reshape(-1, point.size),
    }
