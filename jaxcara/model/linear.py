"""Small symmetric matrices, in plain arithmetic: a LAPACK call for each trial would cost more."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LARGEST_UNROLLED = 12
# XLA repeats a longer elimination inside each product that reads it, which a loop prevents.
_LARGEST_UNROLLED_WHITENING = 6


def precision() -> jnp.finfo:
    """That of the floats in use. `jnp.finfo(float)` would give float64's even in float32."""
    return jnp.finfo(jnp.result_type(float))


def inverse(matrix: Array, sizes: Array | None = None) -> tuple[Array, Array]:
    """Invert a positive semidefinite matrix by the sweep operator, and return its pivots too.

    A column that depends on earlier ones gets a zero pivot, row and column. That is the
    generalized inverse with which least squares drops an aliased regressor. Rounding is
    judged beside `sizes`, or else beside the diagonal.
    """
    size = len(matrix)
    noise = jnp.finfo(matrix.dtype).eps ** (2 / 3)
    is_upper = np.tri(size, dtype=bool).T

    def sweep(k: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, pivots = state
        is_k = jnp.arange(size) == k
        is_kept = swept[k, k] > noise * (matrix[k, k] if sizes is None else sizes[k])
        reciprocal = jnp.where(is_kept, 1 / jnp.where(is_kept, swept[k, k], 1), 0)
        column = jnp.where(is_k, -1, swept[k])
        rest = jnp.where(is_k[:, None] | is_k, 0, swept) - (reciprocal * column)[:, None] * column
        # Mirror one triangle, so that the other need never be computed.
        return jnp.where(is_upper, rest, rest.T), jnp.where(is_k, swept[k, k] * is_kept, pivots)

    state = matrix, jnp.zeros(size, matrix.dtype)
    if size > _LARGEST_UNROLLED:
        state = lax.fori_loop(0, size, sweep, state)
    else:
        for k in range(size):
            state = sweep(k, state)
    return -state[0], state[1]


@jax.custom_jvp
def whitening(matrix: Array) -> tuple[Array, Array]:
    """A triangular W for which W matrix W' is the identity, and the pivots of that elimination.

    So W' W is the inverse. A column that depends on earlier ones gets a zero pivot, and a row of
    zeros in W. A negative pivot counts by its size, which makes W' W positive for any matrix.
    """
    size = len(matrix)
    noise = jnp.finfo(matrix.dtype).eps ** (2 / 3)

    def eliminate(k: Array | int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, rows, pivots = state
        is_kept = abs(rest[k, k]) > noise * abs(matrix[k, k]) + jnp.finfo(matrix.dtype).tiny ** 0.5
        reciprocal = jnp.where(is_kept, 1 / jnp.where(is_kept, rest[k, k], 1), 0)
        factors = jnp.where(np.arange(size) > k, rest[k] * reciprocal, 0)[:, None]
        pivots = jnp.where((np.arange(size) == k) & is_kept, rest[k, k], pivots)
        return rest - factors * rest[k], rows - factors * rows[k], pivots

    state = matrix, jnp.asarray(np.eye(size), matrix.dtype), jnp.zeros(size, matrix.dtype)
    if size > _LARGEST_UNROLLED_WHITENING:
        state = lax.fori_loop(0, size, eliminate, state)
    else:
        for k in range(size):
            state = eliminate(k, state)
    _, rows, pivots = state
    scale = jnp.where(pivots != 0, lax.rsqrt(jnp.where(pivots != 0, abs(pivots), 1)), 0)
    return scale[:, None] * rows, pivots


@whitening.defjvp
def _whitening_change(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """That of a Cholesky factor, for a positive matrix. It is shorter than the elimination's."""
    root, pivots = whitening(*primals)
    change = product(product(root, tangents[0]), root.T)
    lower = change * (np.tri(len(root)) - np.eye(len(root)) / 2).astype(change.dtype)
    return (root, pivots), (-product(lower, root), pivots * diagonal(change))


def product(left: Array, right: Array) -> Array:
    """A product of matrices, along any leading axes. That of small ones fuses in a patient loop."""
    if right.shape[-1] > _LARGEST_UNROLLED:
        return left @ right
    return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)


def diagonal(matrices: Array) -> Array:
    """That of the last two axes. `jnp.diagonal` is a look-up, which is slow in a patient loop."""
    return jnp.where(np.eye(matrices.shape[-1], dtype=bool), matrices, 0).sum(-1)


def rank_of(matrix: Array) -> Array:
    """The number of pivots that `inverse` keeps."""
    return (inverse(matrix)[1] > 0).sum()
