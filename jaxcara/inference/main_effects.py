"""Weighted least squares on the covariates' main effects.

The covariate with the most levels is absorbed, by centring within its levels, so that a list of
centres costs no more than one column.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.inference.cells import Cells, divided
from jaxcara.model.basis import MAX_REGRESSORS, cross_products
from jaxcara.model.linear import inverse


def absorbed(levels: tuple[int, ...]) -> tuple[int, ...]:
    """The position of that covariate, if there is any."""
    return (int(np.argmax(levels)),) if levels else ()


def regressor_count(levels: tuple[int, ...]) -> int:
    """The columns of the covariates that are not absorbed."""
    return sum(count - 1 for count in sorted(levels)[:-1])


def check_regressors(levels: tuple[int, ...]) -> None:
    if (count := regressor_count(levels)) > MAX_REGRESSORS:
        raise InputError(
            f"beside the largest covariate, main effects take {count:,} regressors; the limit is "
            f"{MAX_REGRESSORS}. Name fewer covariates in adjust."
        )


class Groups(NamedTuple):
    """Each row's level of the absorbed covariate."""

    of_row: Array
    size: int

    def total(self, values: Array) -> Array:
        """Sum `[rows, arms, ...]` in each level."""
        return jax.ops.segment_sum(values.sum(1), self.of_row, self.size)

    def spread(self, by_level: Array) -> Array:
        return by_level[self.of_row, None]


class Projection(NamedTuple):
    """`columns`, `[rows, arms, regressors]`, are centred. An aliased one has a pivot of zero."""

    groups: Groups
    inverse_weight: Array
    columns: Array
    precision: Array
    pivots: Array

    def fitted(self, weighted: Array) -> Array:
        """Fit values, `[rows, arms]`, that are already multiplied by their cells' weights."""
        slopes = self.precision @ jnp.tensordot(weighted, self.columns, 2)
        level = self.groups.total(weighted) * self.inverse_weight
        return self.groups.spread(level) + self.columns @ slopes

    @property
    def leverage(self) -> Array:
        """That of a unit of weight in each cell."""
        own = ((self.columns @ self.precision) * self.columns).sum(-1)
        return self.groups.spread(self.inverse_weight) + own

    def squared_hat(self, weights: Array) -> Array:
        """The sum over pairs of cells of their weights times the square of their hat value."""
        moments = self.groups.total(weights[..., None] * self.columns)
        across = self.precision @ cross_products(self.columns, weights)
        mixed = ((moments @ self.precision) * moments).sum(-1) @ self.inverse_weight
        within = ((self.groups.total(weights) * self.inverse_weight) ** 2).sum()
        return within + 2 * mixed + (across * across.T).sum()


def project(cells: Cells, weights: Array, with_arms: bool) -> Projection:
    """The arms come last, so that one which the covariates explain is what gets dropped."""
    shape, groups = cells.observed.shape, Groups(0 * cells.stratum, 1)
    parts = [jnp.zeros((*shape, 0))]
    for j, count in enumerate(cells.levels):
        if j in absorbed(cells.levels):
            groups = Groups(cells.level(j), count)
        else:
            parts.append(cells.level(j)[:, None, None] == np.arange(1, count))
    parts += [jnp.eye(cells.arms)[:, :-1]] * with_arms
    columns = jnp.concatenate([jnp.broadcast_to(x, (*shape, x.shape[-1])) for x in parts], -1)
    totals = groups.total(weights)
    means = divided(groups.total(weights[..., None] * columns), totals[:, None])
    columns = columns - groups.spread(means)
    # A column that is constant in every level must come out as zero, and not as rounding error.
    columns = jnp.where(abs(columns) > 8 * jnp.finfo(columns.dtype).eps, columns, 0)
    found = inverse(cross_products(columns, weights)) if columns.shape[-1] else None
    return Projection(
        groups, divided(1, totals), columns, *(found or (jnp.zeros((0, 0)), jnp.zeros(0)))
    )
