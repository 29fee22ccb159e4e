"""Small symmetric systems, by an LDL factorization whose pivots are made positive."""

import jax.numpy as jnp
from jax import Array

# The length of a step along negative curvature, which is what leaves a saddle or a maximum.
ESCAPE = 0.1


def eliminate(matrix: Array, pulls: Array, sizes: Array) -> tuple[Array, Array]:
    """Solve for each column of `pulls`. Also return a step along any negative curvature.

    `pulls` are the right-hand sides, of which the first is the negative gradient. `sizes` gives the
    scale of each row, by which a pivot is judged to be mere rounding. The solutions are exact if
    the matrix is positive definite and no step is longer than one.
    """
    precision = jnp.finfo(matrix.dtype)
    eliminated = []
    for size in sizes:
        pivot, column, pull = matrix[0, 0], matrix[1:, 0], pulls[0, 0]
        # A pivot that is all rounding error must not magnify the rounding error of a slope.
        noise = 256 * precision.eps * size
        positive = jnp.where(jnp.abs(pivot) > noise, jnp.abs(pivot), precision.eps**0.25 * size)
        # No coordinate can move by more than one, however flat the function.
        positive = jnp.maximum(positive, jnp.abs(pull))
        inverse = jnp.where(positive > precision.tiny, 1 / positive, 0)
        escape = jnp.where(pivot < -noise, jnp.where(pull < 0, -ESCAPE, ESCAPE), 0)
        multipliers = column * inverse
        eliminated.append((jnp.append(pulls[0] * inverse, escape.astype(pull.dtype)), multipliers))
        matrix = matrix[1:, 1:] - multipliers[:, None] * column
        pulls = pulls[1:] - multipliers[:, None] * pulls[0]
    steps = eliminated.pop()[0][None]
    for own, multipliers in reversed(eliminated):
        steps = jnp.concatenate([(own - (multipliers[:, None] * steps).sum(0))[None], steps])
    return steps[:, :-1], steps[:, -1]
