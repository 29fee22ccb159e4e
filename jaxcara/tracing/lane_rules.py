"""What array primitives do when every operand has its lanes on a new last axis.

`vmap` would move the lanes to the front for most of these. Kept last, they stay contiguous, and a
CPU's vector unit runs along them whatever the array's own shape.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike

from jaxcara.tracing.jaxprs import avals
from jaxcara.tracing.kernels import Step

# The most slices that one step of a reduction combines.
_WAYS = 16
REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}


def reduced(
    combine: Callable[[Array, Array], Array],
    x: Step | Array,
    shape: tuple[int, ...],
    axes: Sequence[int],
) -> Step | Array:
    """Combine slices. XLA's own reduction would walk across the lanes, one number at a time."""

    def fold(parts: list[Step], shape: tuple[int, ...]) -> Step:
        return functools.reduce(lambda *pair: Step(combine, pair, shape), parts)

    def rows(x: Step | Array, first: int, stop: int, axis: int) -> list[Step]:
        take = functools.partial(lax.index_in_dim, axis=axis, keepdims=False)
        return [Step(take, [x, index]) for index in range(first, stop)]

    for axis in sorted(axes, reverse=True):
        size, left_over = shape[axis], []
        while size > _WAYS:
            ways = min(_WAYS, math.isqrt(size))
            width = size // ways
            left_over += rows(x, ways * width, size, axis)
            cut = functools.partial(lax.slice_in_dim, axis=axis)
            parts = [Step(cut, [x, i * width, (i + 1) * width]) for i in range(ways)]
            x, size = fold(parts, (*shape[:axis], width, *shape[axis + 1 :])), width
        shape = (*shape[:axis], *shape[axis + 1 :])
        x = fold(rows(x, 0, size, axis) + left_over, shape)
    return x


def _broadcast(
    x: Array, *, shape: Sequence[int], broadcast_dimensions: Sequence[int], **_: object
) -> Array:
    return lax.broadcast_in_dim(x, (*shape, x.shape[-1]), (*broadcast_dimensions, len(shape)))


def _reshape(
    x: Array, *, new_sizes: Sequence[int], dimensions: Sequence[int], **_: object
) -> Array:
    return lax.reshape(x, (*new_sizes, x.shape[-1]), dimensions and (*dimensions, x.ndim - 1))


def _slice(
    x: Array, *, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Sequence[int]
) -> Array:
    return lax.slice(
        x, (*start_indices, 0), (*limit_indices, x.shape[-1]), strides and (*strides, 1)
    )


def window(x: Array, starts: Sequence[Array], sizes: Sequence[int]) -> Array:
    """`dynamic_slice`, whose starts may have lanes. It reads no more than the window."""
    if not any(jnp.ndim(start) for start in starts):
        first = [*starts, jnp.zeros_like(starts[0])]
        return lax.dynamic_slice(x, first, (*sizes, x.shape[-1]), allow_negative_indices=False)
    return x.ravel().at[_places(x, starts, sizes)[0]].get(mode="promise_in_bounds")


def _places(x: Array, starts: Sequence[ArrayLike], sizes: Sequence[int]) -> tuple[Array, Any]:
    """Where each lane's window lies in the flat array, once moved inside, and whether it was."""
    place: Any = 0
    is_inside: Any = True
    kind = np.int32 if x.size < 2**31 else np.int64
    for start, size, length, offsets in zip(
        starts, sizes, x.shape, np.indices(sizes, kind), strict=False
    ):
        start = jnp.asarray(start, np.promote_types(jnp.result_type(start), kind))
        moved = jnp.clip(start, 0, length - size)
        place = place * length + moved.astype(kind) + offsets[..., None]
        is_inside &= moved == start
    return place * x.shape[-1] + np.arange(x.shape[-1], dtype=kind), is_inside


def reaches_one_window(equation: JaxprEqn) -> bool:
    """Whether a gather or scatter has one list of indices, and is no batch of its own."""
    operand, indices = avals(equation.invars)[:2]
    is_plain = isinstance(operand.dtype, np.dtype) and operand.ndim and operand.size
    is_plain = is_plain and indices.dtype.kind == "i" and indices.ndim == 1 and indices.size
    return bool(is_plain) and not equation.params["dimension_numbers"].operand_batching_dims


def _starts(x: Array, indices: Array, axes: Sequence[int]) -> list[ArrayLike]:
    return [
        indices[axes.index(axis)] if axis in axes else np.int32(0) for axis in range(x.ndim - 1)
    ]


def _gather(
    x: Array, indices: Array, *, dimension_numbers: lax.GatherDimensionNumbers, **params: Any
) -> Array:
    starts = _starts(x, indices, dimension_numbers.start_index_map)
    places, is_inside = _places(x, starts, params["slice_sizes"])
    found = x.ravel().at[places].get(mode="promise_in_bounds")
    if params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        found = jnp.where(is_inside, found, jnp.asarray(params["fill_value"], x.dtype))
    return lax.squeeze(found, dimension_numbers.collapsed_slice_dims)


def _scatter(
    how: str,
    x: Array,
    indices: Array,
    new: Array,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    **_: object,
) -> Array:
    """`vmap` would turn the whole array round and back, to write a few entries."""
    new = lax.expand_dims(new, dimension_numbers.inserted_window_dims)
    starts = _starts(x, indices, dimension_numbers.scatter_dims_to_operand_dims)
    places, is_inside = _places(x, starts, new.shape[:-1])
    if mode != lax.GatherScatterMode.CLIP:
        places = jnp.where(is_inside, places, x.size)
    at = x.ravel().at[places.ravel()]
    return getattr(at, how)(new.ravel(), mode="drop", wrap_negative_indices=False).reshape(x.shape)


# These index the flattened array. They apply where `reaches_one_window` holds.
BY_PLACE: dict[str, Callable[..., Array]] = {
    "gather": _gather,
    "scatter": functools.partial(_scatter, "set"),
    "scatter-add": functools.partial(_scatter, "add"),
}


RULES: dict[str, Callable[..., Array | Sequence[Array]]] = {
    "add_any": lax.add,
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *parts, dimension: lax.concatenate(parts, dimension),
    "reshape": _reshape,
    "slice": _slice,
    "split": lambda x, sizes, axis: lax.split(x, sizes, axis),
    "squeeze": lambda x, dimensions: lax.squeeze(x, dimensions),
    "stack": lambda *parts, axis: jnp.stack(parts, axis),
    "transpose": lambda x, permutation: lax.transpose(x, (*permutation, x.ndim - 1)),
}
