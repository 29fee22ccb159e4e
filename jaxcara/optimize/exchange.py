"""Minimize over hundreds of columns, of which the optimum uses only a few.

An optimal design on a fine grid of doses has a handful of them. Neighbouring doses are nearly
alike, so Newton's equations over all of them are nearly singular. Instead we solve over a small
working set, and exchange an unused column of it for the one outside whose slope is steepest. When
no slope is steeper than those in use, the point is the optimum, by the equivalence theorem.

Source: Yang, Biedermann and Tang (2013).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.optimize.solution import Objective, Solution, Status

# Its Hessian is small enough to be factored.
_WORKING_SET = 13
_MAX_EXCHANGES = 400


class _Round(NamedTuple):
    """Each row's working `columns`, its shares of them, and how much steeper another column is."""

    columns: Array
    shares: Array
    gap: Array
    status: Array
    steps: Array
    rounds: Array


def by_exchange(
    search: Callable[[Objective, Array, Array], Solution],
    objective: Objective,
    floor: Array,
    tolerance: Array,
) -> Solution:
    """`search(objective, start, floor)` solves each small problem."""
    (rows, width), room = floor.shape, 1 - floor.sum(1, keepdims=True)

    def spread(columns: Array, shares: Array) -> Array:
        return floor.at[np.arange(rows)[:, None], columns].add(room * shares)

    def exchange(now: _Round) -> _Round:
        zeros = jnp.zeros_like(now.shares)
        found = search(lambda shares: objective(spread(now.columns, shares)), now.shares, zeros)
        shares = found.allocation
        slopes = jax.grad(objective)(spread(now.columns, shares))
        own = jnp.take_along_axis(slopes, now.columns, axis=1)
        level = (own * shares).sum(1, keepdims=True)
        is_outside = spread(now.columns, zeros + 1) <= floor
        gains = jnp.where(is_outside, level - slopes, -jnp.inf)
        scale = abs(level).sum() + abs(slopes.mean(1, keepdims=True) - level).sum()
        gap = gains.max().clip(0) / jnp.where(scale > 0, scale, 1)
        # Of the columns that are not in use, the one with the worst slope leaves.
        leaves = jnp.where(shares > 0, -jnp.inf, own).argmax(1)[:, None] == np.arange(_WORKING_SET)
        swaps = leaves & (shares <= 0) & (gains.max(1, keepdims=True) > 0)
        columns = jnp.where(swaps, gains.argmax(1)[:, None], now.columns).astype(jnp.int32)
        is_stuck = (found.status == Status.NOT_FINITE) | ~swaps.any()
        rounds = jnp.where(is_stuck, _MAX_EXCHANGES, now.rounds + 1)
        return _Round(columns, shares, gap, found.status, now.steps + found.steps, rounds)

    def goes_on(now: _Round) -> Array:
        return ~(now.gap <= tolerance) & (now.rounds < _MAX_EXCHANGES)

    first = np.tile(np.linspace(0, width - 1, _WORKING_SET).round().astype(np.int32), (rows, 1))
    even, zero = jnp.full(first.shape, 1 / _WORKING_SET, floor.dtype), jnp.zeros((), jnp.int32)
    start = _Round(jnp.asarray(first), even, jnp.array(jnp.inf, floor.dtype), zero, zero, zero)
    end = lax.while_loop(goes_on, exchange, start)
    status = jnp.where(end.gap <= tolerance, end.status, Status.MAX_STEPS).astype(jnp.int32)
    return Solution(spread(end.columns, end.shares), end.gap, status, end.steps)
