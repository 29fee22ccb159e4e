"""Quantile coupling: from one response, what every other cell would have given at its quantile.

Each function returns E[balls(Q(V)) | V gives the observed response] for every cell, as
`[strata, arms, colours]`. Source: Aletti, Ghiglietti and Rosenberger (2018), (2.8).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc, xlogy

from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.procedures.responses import Responses

# From a response, an arm and a stratum to the balls of each colour.
Balls = Callable[[Array, Array, Array], Array]

_BISECTIONS = 44
_LEVELS_IN_AN_ATOM = 32


class Observation(NamedTuple):
    """One response, with the cell that it came from."""

    stratum: Array
    arm: Array
    response: Array


def in_every_cell(balls: Balls, responses: Array) -> Array:
    """The balls that each cell's entry in a table of responses would add."""
    strata, arms = (jnp.arange(count, dtype=jnp.int32) for count in responses.shape)
    return jax.vmap(jax.vmap(balls, (0, 0, None)), (0, None, 0))(responses, arms, strata)


def overlap(start: Array, end: Array, low: Array, high: Array) -> Array:
    """The part of the interval from `low` to `high` that lies from `start` to `end`."""
    return (jnp.clip(end, low, high) - jnp.clip(start, low, high)) / (high - low)


def widened(low: Array, high: Array) -> tuple[Array, Array]:
    """Give some width, inside the unit interval, to an event that was thought impossible."""
    least = 1e4 * jnp.finfo(low.dtype).eps
    low = jnp.minimum(low, 1 - least)
    return low, jnp.maximum(high, low + least)


def by_model(balls: Balls, params: Parameters, seen: Observation) -> Array:
    """Use the family's quantiles at `params`, in closed form where it has one."""
    family, mean, own = params.layout.family, params.mean, (seen.stratum, seen.arm)
    if family.is_built_in and family.table is None:
        if family.has_sd:
            sd = jnp.sqrt(params.variance)
            score = (seen.response - mean[own]) / jnp.where(sd[own] > 0, sd[own], jnp.inf)
            return in_every_cell(balls, mean + sd * score)
        if family.has_constant_hazard:
            return in_every_cell(balls, mean * (seen.response / mean[own]))
        if family.has_poisson_variance:
            return _by_counts(balls, mean, seen)
        if family.has_two_outcomes:
            return _by_outcomes(balls, mean, seen)
    return by_quantiles(balls, lambda level: family.quantiles(level, params), seen)


def _by_outcomes(balls: Balls, mean: Array, seen: Observation) -> Array:
    """Weigh a 1 and a 0 by how far their quantiles overlap those of the observed outcome."""
    own = seen.stratum, seen.arm
    is_one = seen.response > 0.5
    low, high = widened(jnp.where(is_one, 1 - mean[own], 0), jnp.where(is_one, 1, 1 - mean[own]))
    chance = ((high - jnp.clip(1 - mean, low, high)) / (high - low))[..., None]
    zeros = jnp.zeros(mean.shape)
    return chance * in_every_cell(balls, zeros + 1) + (1 - chance) * in_every_cell(balls, zeros)


def _by_counts(balls: Balls, mean: Array, seen: Observation) -> Array:
    """Sum over the Poisson counts whose quantiles overlap those of the observed count."""
    y, own = seen.response, mean[seen.stratum, seen.arm]
    low, high = widened(jnp.where(y > 0, gammaincc(y.clip(1), own), 0), gammaincc(y + 1, own))
    reach = 9 * jnp.sqrt(mean)

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, below, total = state
        through = below + jnp.exp(xlogy(count, mean) - mean - lax.lgamma(count + 1))
        # Rounding can leave the sum short of one, so the last count takes the rest.
        through = jnp.where(count > mean + reach + 30, 1, through)
        part = overlap(below, through, low, high)[..., None] * in_every_cell(balls, count)
        return count + 1, through, total + part

    first = jnp.floor(mean - reach).clip(0)
    start = first, jnp.zeros_like(mean), jnp.zeros((*mean.shape, mean.shape[1]))
    return lax.while_loop(lambda state: (state[1] < jnp.minimum(high, 1)).any(), add, start)[2]


def by_quantiles(balls: Balls, quantiles: Callable[[Array], Array], seen: Observation) -> Array:
    """Invert a quantile function by bisection. An atom's interval is averaged over a grid."""

    def halve(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, step = state
        values = jax.vmap(quantiles)(ends)[:, seen.stratum, seen.arm]
        is_below = jnp.stack([values[0] < seen.response, values[1] <= seen.response])
        return ends + jnp.where(is_below, step, -step), step / 2

    steps = min(_BISECTIONS, jnp.finfo(seen.response.dtype).nmant - 1)
    start = jnp.full(2, 0.5), jnp.asarray(0.25, float)
    (low, high), _ = lax.fori_loop(0, steps, halve, start)
    levels = low + (high - low) * (np.arange(_LEVELS_IN_AN_ATOM) + 0.5) / _LEVELS_IN_AN_ATOM
    return jax.vmap(lambda level: in_every_cell(balls, quantiles(level)))(levels).mean(axis=0)


def by_ranks(balls: Balls, past: Responses, data: TrialData, seen: Observation) -> Array:
    """Use empirical quantiles, the new response among them. An empty cell takes that response."""
    is_peer = past.in_cell(seen.stratum, seen.arm)
    sides = past.value < seen.response, past.value <= seen.response
    low, high = ((is_peer & side).sum() / data.observed[seen.stratum, seen.arm] for side in sides)
    size = data.observed[past.stratum, past.arm].clip(1)
    weights = overlap(past.rank / size, (past.rank + 1) / size, low, high)
    each = weights[:, None] * jax.vmap(balls)(past.value, past.arm, past.stratum)
    alike = in_every_cell(balls, jnp.full(data.layout.shape, seen.response))
    return jnp.where(data.observed[..., None] > 0, past.cell_sums(data, each), alike)
