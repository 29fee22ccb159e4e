"""Each arm's patients by the levels of some covariates, for a procedure to carry as its state."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.model.parameters import Layout


def scope_covariates(layout: Layout, by: object) -> tuple[int, ...]:
    """The covariates that define a "stratum", or none for the whole "trial"."""
    return tuple(range(len(layout.levels))) if by == "stratum" else ()


def margin_row(layout: Layout, covariates: tuple[int, ...], stratum: Array) -> Array:
    """A stratum's row in a table that is `pooled_over` these covariates."""
    if len(covariates) == len(layout.levels):
        return stratum
    row = jnp.zeros_like(stratum)
    for j in covariates:
        stride, count = (jnp.full_like(row, math.prod(layout.levels[j + 1 :])), layout.levels[j])
        row = row * count + lax.rem(lax.div(stratum, stride), jnp.full_like(row, count))
    return row
