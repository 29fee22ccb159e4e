"""Two loops that solve equations inside compiled programs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.hints import Tree


def iterate(
    advance: Callable[[Tree, Array], tuple[Tree, Array]],
    start: Tree,
    tolerance: float | Array,
    max_rounds: int,
) -> tuple[Tree, Array]:
    """Repeat `point, change = advance(point, round_number)` until the change is within tolerance.

    Return the last point and change. The change shows whether it converged in time.
    """

    def next_round(state: tuple[Tree, Array, Array]) -> tuple[Tree, Array, Array]:
        point, _, number = state
        return *advance(point, number), number + 1

    def goes_on(state: tuple[Tree, Array, Array]) -> Array:
        _, change, number = state
        return (change > tolerance) & (number < max_rounds)

    first = start, jnp.ones((), jax.tree.leaves(start)[0].dtype), jnp.zeros((), jnp.int32)
    return lax.while_loop(goes_on, next_round, first)[:2]


def bisect(
    is_below: Callable[[Array], Array], low: Array, high: Array, halvings: int
) -> tuple[Array, Array]:
    """Narrow each interval from `low` to `high` around the point at which `is_below` ends."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low + high) / 2
        is_low = is_below(middle)
        return jnp.where(is_low, middle, low), jnp.where(is_low, high, middle)

    return lax.fori_loop(0, halvings, halve, (low, high))
