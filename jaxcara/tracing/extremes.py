"""Derivatives of max and min that survive compilation.

JAX finds the winner by testing which operand equals the result. XLA may compute that operand twice
with different rounding, and then nothing is equal and the derivative is silently zero
(jax-ml/jax#40564). The rules here compare the operands with each other.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from jaxcara.tracing.jaxprs import bind, interpret

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _pairwise(is_max: bool, x: Array, y: Array) -> Array:
    return lax.max(x, y) if is_max else lax.min(x, y)


@_pairwise.defjvp
def _pairwise_slope(is_max: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    slope = jnp.where(x == y, (dx + dy) / 2, jnp.where(x > y if is_max else x < y, dx, dy))
    return _pairwise(is_max, x, y), slope


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _reduced(is_max: bool, axes: tuple[int, ...], x: Array) -> Array:
    return x.max(axes) if is_max else x.min(axes)


@_reduced.defjvp
def _reduced_slope(is_max: bool, axes: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
    result = _reduced(is_max, axes, *primals)
    last = range(-len(axes), 0)
    x, dx = (jnp.moveaxis(a, axes, last).reshape(*result.shape, -1) for a in (*primals, *tangents))
    winner = (jnp.argmax if is_max else jnp.argmin)(x, axis=-1, keepdims=True)
    wins = (jnp.arange(x.shape[-1]) == winner) | (x == result[..., None])
    return result, jnp.where(wins, dx, 0).sum(-1) / wins.sum(-1, dtype=x.dtype)


def _is_affected(equation: JaxprEqn) -> bool:
    if equation.primitive.name == "jit":
        return any(map(_is_affected, equation.params["jaxpr"].eqns))
    if equation.primitive.name not in ("max", "min", "reduce_max", "reduce_min"):
        return False
    result: Any = equation.outvars[0].aval
    return jnp.issubdtype(result.dtype, jnp.floating)


def soundly(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    name = equation.primitive.name
    if not _is_affected(equation):
        return bind(equation, operands)
    if name == "jit":
        return _run(equation.params["jaxpr"], operands)
    if name in ("max", "min"):
        return [_pairwise(name == "max", *operands)]
    return [_reduced(name == "reduce_max", equation.params["axes"], *operands)]


def _run(closed: Any, arguments: Sequence[Any]) -> list[Any]:
    return list(map(jnp.asarray, interpret(closed, arguments, soundly)))


def sound_extremes(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Give every max and min in a JAX function, outside its loops, a sound derivative."""

    @functools.wraps(function)
    def rewritten(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        traced, shapes = jax.make_jaxpr(lambda: function(*args, **kwargs), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), _run(traced, []))

    return rewritten
