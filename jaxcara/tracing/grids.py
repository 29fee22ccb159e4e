"""Turn arrays into grids and back.

A grid is a NumPy object array of scalars. One axis of the array may be too long to unroll. It has
length one in the grid, and an entry is then a whole column, or a scalar that stands for one.
"""

import math
from typing import Any, NamedTuple, TypeAlias, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray

from jaxcara.tracing.array_rules import Grid, grid_of
from jaxcara.tracing.rows import long_axis
from jaxcara.tracing.scalars import Scalar, is_known

# A grid or, when large, an ordinary array.
Value: TypeAlias = np.ndarray | jax.Array

_LARGEST_GRID = 512
# A longer axis is a list of patients or the like, and not of arms, strata or coefficients.
LONGEST_AXIS = 16


def is_grid(value: Value) -> TypeGuard[Grid]:
    return isinstance(value, np.ndarray) and value.dtype == object


def _known_column(column: np.ndarray) -> Scalar:
    return column[0] if (column == column[0]).all() else column


class Unrolling(NamedTuple):
    """Which arrays become grids: those with at most `largest` entries beside an axis of `rows`.

    One that has another long axis, or one of the `whole` shapes, does not.
    """

    largest: int = _LARGEST_GRID
    rows: int | None = None
    whole: frozenset[tuple[int, ...]] = frozenset()

    def axis(self, aval: ShapedArray) -> int | None:
        return long_axis(aval.shape, self.rows)

    def form(self, aval: ShapedArray) -> jax.ShapeDtypeStruct | None:
        """The shape and type of the grid that holds an array, if one does."""
        axis = self.axis(aval)
        shape = tuple(1 if i == axis else size for i, size in enumerate(aval.shape))
        fits = isinstance(aval.dtype, np.dtype) and 0 < math.prod(shape) <= self.largest
        fits = fits and max(shape, default=0) <= 2 * LONGEST_AXIS and aval.shape not in self.whole
        return jax.ShapeDtypeStruct(shape, aval.dtype) if fits else None

    def column(self, entry: Scalar) -> Any:
        assert self.rows
        return entry if np.ndim(entry) else lax.broadcast(entry, (self.rows,))

    def split(self, value: Value, aval: ShapedArray) -> Value:
        if is_grid(value) or (form := self.form(aval)) is None:
            return value
        axis, is_traced = self.axis(aval), isinstance(value, jax.core.Tracer)
        if is_traced and len(aval.shape) == (axis is not None):
            return grid_of([value], form.shape)
        value = value if is_traced else np.asarray(value, aval.dtype)
        if axis is None:
            flat = value.reshape(-1)
        else:
            flat = (jnp if is_traced else np).moveaxis(value, axis, -1).reshape(-1, self.rows)
        if is_traced:
            entries: list[Scalar] = [
                lax.index_in_dim(flat, i, keepdims=False) for i in range(len(flat))
            ]
        else:
            entries = list(flat if axis is None else map(_known_column, flat))
        return grid_of(entries, form.shape)

    def join(self, value: Value, aval: ShapedArray) -> Any:
        if not is_grid(value):
            return value
        entries, axis = list(value.flat), self.axis(aval)
        if all(map(is_known, entries)):
            return np.broadcast_to(np.array(entries).reshape(value.shape), aval.shape)
        if axis is None:
            return jnp.stack(entries).reshape(value.shape) if value.shape else entries[0]
        if value.ndim == 1:
            return self.column(entries[0])
        columns = jnp.stack(list(map(self.column, entries)))
        return jnp.moveaxis(columns.reshape(*value.squeeze(axis).shape, self.rows), -1, axis)
