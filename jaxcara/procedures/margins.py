"""Each arm's patients by the levels of some covariates, for a procedure to carry as its state."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout


def scope_covariates(layout: Layout, by: str) -> tuple[int, ...]:
    """The covariates that define a "stratum", or none for the whole "trial"."""
    return tuple(range(len(layout.levels))) if by == "stratum" else ()


def margin_counts(data: TrialData, covariates: tuple[int, ...]) -> Array:
    """The patients so far, `[rows, arms]`, with a row for each combination of their levels."""
    levels, arms = data.layout.levels, data.layout.arms
    others = tuple(j for j in range(len(levels)) if j not in covariates)
    return data.assigned.reshape(*levels, arms).sum(others).reshape(-1, arms)


def margin_row(layout: Layout, covariates: tuple[int, ...], stratum: Array) -> Array:
    """The row of `margin_counts` that a stratum belongs to."""
    if len(covariates) == len(layout.levels):
        return stratum
    row = jnp.zeros_like(stratum)
    for j in covariates:
        stride, count = (jnp.full_like(row, math.prod(layout.levels[j + 1 :])), layout.levels[j])
        row = row * count + lax.rem(lax.div(stratum, stride), jnp.full_like(row, count))
    return row
