"""The root of an increasing function of one number."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.hints import Tree

_MOST_STEPS = 100
_LONGEST_STEP = 8.0


class _Bracket(NamedTuple, Generic[Tree]):
    """The `last` point and its `value`, the point to try next, and bounds on the root."""

    last: Array
    value: Array
    ahead: Array
    low: Array
    high: Array
    memory: Tree
    steps: Array


def increasing_root(
    function: Callable[[Array, Tree], tuple[Array, Tree]],
    start: Array,
    memory: Tree,
    limit: float,
    tolerance: Array | float,
) -> tuple[Array, tuple[Array, Tree]]:
    """Find where `function(x, memory)[0]` is zero, by secants inside a bracket.

    The function should have a slope of about one. Its second result, all floats, is handed to its
    next call. Return the root, or the end of [-limit, limit] that is nearest to one, and the
    function's results there, which the caller must check. A root has implicit derivatives.
    """

    def unfinished(bracket: _Bracket[Tree]) -> Array:
        is_open = (jnp.abs(bracket.value) > tolerance) & (bracket.ahead != bracket.last)
        return is_open & (bracket.steps < _MOST_STEPS)

    def advance(old: _Bracket[Tree]) -> _Bracket[Tree]:
        x = old.ahead
        value, memory = function(x, old.memory)
        low, high = jnp.where(value < 0, x, old.low), jnp.where(value < 0, old.high, x)
        slope = jnp.where(old.steps > 0, (value - old.value) / (x - old.last), 1)
        step = jnp.clip(-value / jnp.maximum(slope, 1e-6), -_LONGEST_STEP, _LONGEST_STEP)
        # Secants can creep along one side of the bracket, so halve it when they gain little.
        is_gaining = jnp.abs(value) < jnp.abs(old.value) / 2
        is_sound = (x + step > low) & (x + step < high) & is_gaining
        ahead = jnp.where(is_sound | jnp.isinf(high - low), x + step, (low + high) / 2)
        return _Bracket(x, value, jnp.clip(ahead, -limit, limit), low, high, memory, old.steps + 1)

    def search(_: object, first: Array) -> tuple[Array, tuple[Array, Tree]]:
        far = jnp.full_like(first, jnp.inf)
        begun = _Bracket(far, far, first, -far, far, memory, jnp.zeros((), jnp.int32))
        found = lax.while_loop(unfinished, advance, begun)
        return found.last, (found.value, found.memory)

    def divide(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change * jnp.where(slope != 0, 1 / jnp.where(slope != 0, slope, 1), 0)

    root, results = lax.custom_root(
        lambda x: function(x, memory)[0],
        jnp.clip(lax.stop_gradient(start), -limit, limit),
        search,
        divide,
        has_aux=True,
    )
    return jnp.where(jnp.abs(root) < limit, root, lax.stop_gradient(root)), results
