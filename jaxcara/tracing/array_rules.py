"""What each array primitive does to a grid: a NumPy object array that holds scalars.

A rule takes the arithmetic, the result's shape and dtype, and the primitive's operands and
parameters. It returns None for a case that it leaves to XLA.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax import ShapeDtypeStruct, lax
from jax.extend.core import Primitive

from jaxcara.tracing.scalars import Arithmetic, Scalar

# Its dtype is `object`, and each entry is a `Scalar`.
Grid: TypeAlias = np.ndarray

ELEMENTWISE = frozenset(
    """abs add and atan atan2 atanh cbrt ceil clamp convert_element_type cos cosh digamma div eq erf
    erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac integer_pow is_finite le lgamma log log1p
    logistic lt max min mul ne neg not or pow rem round rsqrt select_n shift_left
    shift_right_logical sign sin sinh sqrt square sub tan tanh xor""".split()  # noqa: SIM905
)


def grid_of(entries: Sequence[Scalar], shape: Sequence[int]) -> Grid:
    return np.fromiter(entries, dtype=object, count=len(entries)).reshape(shape)


def each(function: Callable[..., Scalar], *grids: Grid) -> Grid:
    """Apply a function of scalars entry by entry, with broadcasting."""
    broadcast = np.broadcast(*grids)
    return grid_of([function(*entries) for entries in broadcast], broadcast.shape)


def _along(function: Callable[[list[Scalar]], Scalar], grid: Grid, axes: Sequence[int]) -> Grid:
    kept = [axis for axis in range(grid.ndim) if axis not in axes]
    moved = grid.transpose(*kept, *axes)
    shape = moved.shape[: len(kept)]
    return grid_of([function(list(moved[(*i, ...)].flat)) for i in np.ndindex(shape)], shape)


def _reduce(
    primitive: Primitive,
    math: Arithmetic,
    out: ShapeDtypeStruct,
    grid: Grid,
    *,
    axes: Sequence[int],
    **_: object,
) -> Grid:
    combine = functools.partial(math.apply, primitive, out.dtype)
    return _along(lambda scalars: functools.reduce(combine, scalars), grid, axes)


def _choose(math: Arithmetic, condition: Scalar, if_true: Scalar, if_false: Scalar) -> Scalar:
    return math.apply(lax.select_n_p, if_true.dtype, condition, if_false, if_true)


def _arg_extreme(
    at_least: Primitive,
    math: Arithmetic,
    out: ShapeDtypeStruct,
    grid: Grid,
    *,
    axes: Sequence[int],
    **_: object,
) -> Grid:
    def position(scalars: list[Scalar]) -> Scalar:
        best, index, truth = scalars[0], out.dtype.type(0), np.dtype(bool)
        for i, scalar in enumerate(scalars[1:], 1):
            # The first NaN wins, as in NumPy.
            holds = math.apply(at_least, truth, best, scalar)
            holds = math.apply(lax.or_p, truth, holds, math.apply(lax.ne_p, truth, best, best))
            wins = math.apply(lax.not_p, truth, holds)
            best = _choose(math, wins, scalar, best)
            index = _choose(math, wins, out.dtype.type(i), index)
        return index

    return _along(position, grid, axes)


def _cumsum(
    math: Arithmetic, out: ShapeDtypeStruct, grid: Grid, *, axis: int, reverse: bool
) -> Grid:
    sums = np.moveaxis(grid, axis, 0)[:: -1 if reverse else 1].copy()
    add = functools.partial(math.apply, lax.add_p, out.dtype)
    for i in range(1, len(sums)):
        sums[i : i + 1] = each(add, sums[i - 1 : i], sums[i : i + 1])
    return np.moveaxis(sums[:: -1 if reverse else 1], 0, axis)


def _dot(
    math: Arithmetic,
    out: ShapeDtypeStruct,
    left: Grid,
    right: Grid,
    *,
    dimension_numbers: lax.DotDimensionNumbers,
    **_: object,
) -> Grid | None:
    if not left.flat[0].dtype == right.flat[0].dtype == out.dtype:
        return None
    summed, batch = dimension_numbers

    def arrange(grid: Grid, side: int) -> Grid:
        free = [a for a in range(grid.ndim) if a not in (*batch[side], *summed[side])]
        sizes = [np.prod([grid.shape[a] for a in axes], dtype=int) for axes in (batch[side], free)]
        return grid.transpose(*batch[side], *free, *summed[side]).reshape(*sizes, -1)

    times, plus = (lax.and_p, lax.or_p) if out.dtype == bool else (lax.mul_p, lax.add_p)
    multiply = functools.partial(math.apply, times, out.dtype)
    products = each(multiply, arrange(left, 0)[:, :, None], arrange(right, 1)[:, None])
    return _reduce(plus, math, out, products, axes=(3,)).reshape(out.shape)


def _dynamic_slice(
    math: Arithmetic, out: ShapeDtypeStruct, grid: Grid, *starts: Grid, **_: object
) -> Grid:
    for axis, (start, size) in enumerate(zip(starts, out.shape, strict=True)):
        index = start.item()
        window = grid.take(range(size), axis)
        # Comparing with >= clamps an index out of range, as XLA does.
        for offset in range(1, grid.shape[axis] - size + 1):
            reached = math.apply(lax.ge_p, np.dtype(bool), index, index.dtype.type(offset))
            later = grid.take(range(offset, offset + size), axis)
            window = each(functools.partial(_choose, math, reached), later, window)
        grid = window
    return grid


def _pad(
    math: Arithmetic,
    out: ShapeDtypeStruct,
    grid: Grid,
    fill: Grid,
    *,
    padding_config: Sequence[tuple[int, int, int]],
) -> Grid | None:
    if min(min(widths) for widths in padding_config) < 0:
        return None
    padded = np.broadcast_to(fill, out.shape).copy()
    spans = zip(padding_config, out.shape, strict=True)
    padded[tuple(slice(low, size - high, gap + 1) for (low, high, gap), size in spans)] = grid
    return padded


def _broadcast(
    math: Arithmetic, out: ShapeDtypeStruct, grid: Grid, **params: Sequence[int]
) -> Grid:
    shape = np.ones(len(out.shape), int)
    shape[list(params["broadcast_dimensions"])] = grid.shape
    return np.broadcast_to(grid.reshape(shape), out.shape)


def _slice(math: Arithmetic, out: ShapeDtypeStruct, grid: Grid, **params: Sequence[int]) -> Grid:
    strides = params["strides"] or (1,) * grid.ndim
    spans: Any = (*map(slice, params["start_indices"], params["limit_indices"], strides), ...)
    return grid[spans]


def _iota(math: Arithmetic, out: ShapeDtypeStruct, *, dimension: int, **_: object) -> Grid:
    return each(out.dtype.type, np.indices(out.shape)[dimension].astype(object))


def _reshape(
    math: Arithmetic,
    out: ShapeDtypeStruct,
    grid: Grid,
    *,
    dimensions: Sequence[int] | None,
    **_: object,
) -> Grid:
    return grid.transpose(dimensions or range(grid.ndim)).reshape(out.shape)


RULES: dict[str, Callable[..., Any]] = {
    "add_any": lambda math, out, *grids: each(
        functools.partial(math.apply, lax.add_p, out.dtype), *grids
    ),
    "argmax": functools.partial(_arg_extreme, lax.ge_p),
    "argmin": functools.partial(_arg_extreme, lax.le_p),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda math, out, *grids, dimension: np.concatenate(grids, dimension),
    "copy": lambda math, out, grid: grid,
    "cumsum": _cumsum,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "iota": _iota,
    "pad": _pad,
    "reduce_and": functools.partial(_reduce, lax.and_p),
    "reduce_max": functools.partial(_reduce, lax.max_p),
    "reduce_min": functools.partial(_reduce, lax.min_p),
    "reduce_or": functools.partial(_reduce, lax.or_p),
    "reduce_prod": functools.partial(_reduce, lax.mul_p),
    "reduce_sum": functools.partial(_reduce, lax.add_p),
    "reshape": _reshape,
    "rev": lambda math, out, grid, dimensions: np.flip(grid, dimensions),
    "slice": _slice,
    "split": lambda math, out, grid, sizes, axis: np.split(grid, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda math, out, grid, **_: grid.reshape(out.shape),
    "stack": lambda math, out, *grids, axis: np.stack(grids, axis),
    "stop_gradient": lambda math, out, grid: grid,
    "tile": lambda math, out, grid, reps: np.tile(grid, reps),
    "transpose": lambda math, out, grid, permutation: grid.transpose(permutation),
    "unstack": lambda math, out, grid, axis: [
        grid.take([i], axis).reshape(out.shape) for i in range(grid.shape[axis])
    ],
}
