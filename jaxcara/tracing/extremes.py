"""Derivatives of max and min that are still right after compilation.

To differentiate a maximum, JAX finds the operand that equals the result. XLA may compute that
operand twice, with different rounding. Then no operand is equal, and the derivative is silently
zero (jax-ml/jax#40564). `sound_extremes` traces a function and replaces each max and min by one
whose rule compares the operands with each other. The values do not change.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jaxcara.hints import Result
from jaxcara.tracing.jaxprs import bind, call_rewritten, interpret, is_real

Arguments = ParamSpec("Arguments")

# The primitives that take a maximum, with 1, or a minimum, with -1.
SIGNS = {"max": 1, "min": -1, "reduce_max": 1, "reduce_min": -1}


def on_last_axis(x: Array, axes: Sequence[int]) -> Array:
    """Move these axes to the end, and merge them into one."""
    moved = jnp.moveaxis(x, axes, range(-len(axes), 0))
    return moved.reshape(*moved.shape[: x.ndim - len(axes)], -1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pairwise(is_max: bool, x: Array, y: Array) -> Array:
    return lax.max(x, y) if is_max else lax.min(x, y)


@_pairwise.defjvp
def _pairwise_slope(
    is_max: bool, primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    slope = jnp.where(x == y, (dx + dy) / 2, jnp.where(x > y if is_max else x < y, dx, dy))
    return _pairwise(is_max, x, y), slope


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _reduced(is_max: bool, axes: tuple[int, ...], x: Array) -> Array:
    return x.max(axes) if is_max else x.min(axes)


@_reduced.defjvp
def _reduced_slope(
    is_max: bool, axes: tuple[int, ...], primals: Sequence[Array], tangents: Sequence[Array]
) -> tuple[Array, Array]:
    result = _reduced(is_max, axes, *primals)
    x, dx = (on_last_axis(each, axes) for each in (*primals, *tangents))
    winner = (jnp.argmax if is_max else jnp.argmin)(x, axis=-1, keepdims=True)
    # The winner is counted even if rounding makes it differ from the result. Ties share the slope.
    wins = (jnp.arange(x.shape[-1]) == winner) | (x == result[..., None])
    return result, jnp.where(wins, dx, 0).sum(-1) / wins.sum(-1, dtype=x.dtype)


def _is_affected(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "jit":
        return any(map(_is_affected, equation.params["jaxpr"].eqns))
    return equation.primitive.name in SIGNS and is_real(equation.outvars[0].aval)


def soundly(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Evaluate one equation. If it is a max or a min, use the rules above."""
    name = equation.primitive.name
    if not _is_affected(equation):
        return bind(equation, operands)
    if name == "jit":
        return _run(equation.params["jaxpr"], operands)
    if name in ("max", "min"):
        return [_pairwise(name == "max", *operands)]
    return [_reduced(name == "reduce_max", equation.params["axes"], *operands)]


def _run(closed: ClosedJaxpr, arguments: Sequence[Array] = ()) -> list[Array]:
    return list(map(jnp.asarray, interpret(closed, arguments, soundly)))


def sound_extremes(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Give every max and min in a JAX function, outside its loops, a sound derivative."""

    @functools.wraps(function)
    def rewritten(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return call_rewritten(lambda: function(*args, **kwargs), _run)

    return rewritten
