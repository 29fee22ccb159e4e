"""The Hessian of a function of a few sums over rows: a block for each row, plus a low rank.

For f(x) = g(u(x)), it is B + J' C J, where J is the Jacobian of the sums u, C the Hessian of g, and
B that of u weighted by the gradient of g. Woodbury's identity then solves in time linear in the
rows. Every part comes from autodiff.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.optimize.elimination import eliminate
from jaxcara.optimize.simplex import Chart
from jaxcara.optimize.sums import Sums


class Separable(NamedTuple):
    """`blocks` is B, `[rows, n, n]`. `slopes` is J, `[rows, n, sums]`. `coupling` is C."""

    blocks: Array
    slopes: Array
    coupling: Array

    @property
    def diagonal(self) -> Array:
        own = jnp.stack([self.blocks[:, i, i] for i in range(self.blocks.shape[1])], axis=1)
        return jnp.abs(own + _form(self.coupling, self.slopes))

    def descend(self, slope: Array, free: Array) -> Array:
        """A downhill step in the free coordinates: Newton's, if B and the Hessian are positive."""
        blocks = jnp.where(free[:, :, None] & free[:, None], self.blocks, 0)
        columns = jnp.concatenate([-slope[..., None], self.slopes], axis=-1)
        columns = jnp.where(free[..., None], columns, 0)
        sizes = jnp.abs(blocks).sum(-1) + jnp.where(free, self.diagonal, 0)
        solved, suspect = jax.vmap(eliminate)(blocks, columns, sizes)
        alone, responses = solved[..., 0], solved[..., 1:]

        # In these coordinates the blocks are the identity along the few directions that C bends.
        products = (self.slopes[..., None] * solved[:, :, None]).sum((0, 1))
        root, inverse = _cholesky(products[:, 1:])
        bends = _times(root.T, _times(self.coupling, root))
        reach = jnp.sqrt((sizes + jnp.abs(columns[..., 0])).sum())
        pull = _times(inverse, products[:, :1]) / jnp.where(reach > 0, reach, 1)
        identity = np.eye(len(root), dtype=root.dtype)
        step, escape = eliminate(identity + bends, pull, 1 + jnp.abs(bends).sum(1))
        weights = reach * _times(inverse.T, step + escape[:, None] - pull)[:, 0]

        # A row that is concave by itself may be convex as part of the whole.
        own = _form(blocks, suspect).sum()
        whole = own + _form(self.coupling, (self.slopes * suspect[..., None]).sum((0, 1)))
        is_concave = whole < 256 * jnp.finfo(own.dtype).eps * own
        return alone + (responses * weights).sum(-1) + jnp.where(is_concave, suspect, 0)


# Products written out: they are too small for a library call, and XLA fuses them.
def _times(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right).sum(1)


def _form(matrix: Array, vector: Array) -> Array:
    """The quadratic form v' M v."""
    return ((matrix * vector[..., None, :]).sum(-1) * vector).sum(-1)


def _cholesky(matrix: Array) -> tuple[Array, Array]:
    """The factor of a semidefinite matrix, from its lower triangle, and the factor's inverse."""
    size = len(matrix)
    noise = 256 * jnp.finfo(matrix.dtype).eps
    rest, unit, columns, rows = matrix, jnp.asarray(np.eye(size, dtype=matrix.dtype)), [], []
    for i in range(size):
        # At an optimum the sums' slopes are dependent, so a pivot can be all rounding.
        pivot = jnp.maximum(rest[i, i], noise * matrix[i, i])
        scale = jnp.where(pivot > 0, 1 / jnp.sqrt(pivot), 0)
        below = jnp.where(np.arange(size) > i, rest[:, i], 0)
        columns.append(scale * jnp.where(np.arange(size) == i, pivot, below))
        rows.append(scale * unit[i])
        rest = rest - columns[-1][:, None] * columns[-1]
        unit = unit - columns[-1][:, None] * rows[-1]
    return jnp.stack(columns, axis=1), jnp.stack(rows)


def separated(sums: Sums, here: Chart) -> tuple[Array, Array, Separable]:
    """The value, the slope and the Hessian at a chart's point."""
    x = here.point
    totals, pull_back = jax.vjp(sums.inner, x)
    (value, weights), bend = jax.linearize(jax.value_and_grad(sums.outer), totals)
    each_sum = jnp.asarray(np.eye(sums.size, dtype=x.dtype))
    slopes = jax.vmap(lambda unit: here.reduce(*pull_back(unit)), out_axes=-1)(each_sum)
    _, linear = jax.linearize(jax.grad(lambda y: (weights * sums.inner(y)).sum()), x)

    def column(unit: Array) -> Array:
        return here.reduce(linear(here.displace(jnp.broadcast_to(unit, (len(x), len(unit))))))

    blocks = jax.vmap(column, out_axes=-1)(jnp.asarray(np.eye(x.shape[1] - 1, dtype=x.dtype)))
    return value, (slopes * weights).sum(-1), Separable(blocks, slopes, jax.vmap(bend)(each_sum)[1])
