"""Weighted least squares on the covariates' main effects.

The covariate with the most levels is absorbed, by centring within its levels, so that a list of
centres costs no more than one column.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.inference.cells import Cells, Groups, divided
from jaxcara.model.basis import MAX_REGRESSORS
from jaxcara.model.linear import inverse


def absorbed(levels: tuple[int, ...]) -> tuple[int, ...]:
    """Return the position of the covariate with the most levels, or nothing if there is none."""
    return (int(np.argmax(levels)),) if levels else ()


def regressor_count(levels: tuple[int, ...]) -> int:
    """Count the columns of the covariates that are not absorbed."""
    return sum(count - 1 for count in sorted(levels)[:-1])


def check_regressors(levels: tuple[int, ...]) -> None:
    if (count := regressor_count(levels)) > MAX_REGRESSORS:
        raise InputError(
            f"beside the largest covariate, main effects take {count:,} regressors; the limit is "
            f"{MAX_REGRESSORS}. Name fewer covariates in adjust."
        )


class Projection(NamedTuple):
    """A fit in three orthogonal parts: the absorbed levels, the other covariates, and the arms.

    The covariates' `columns`, `[regressors, rows]`, are the same on every arm, which spares most of
    the work. `arms`, `[arms - 1, rows, arms]`, are what the others leave of the arms' indicators.
    Each has its precision, and an arm that the covariates explain has a pivot of zero.
    """

    groups: Groups
    inverse_weight: Array
    columns: Array
    precision: Array
    arms: Array
    arm_precision: Array
    pivots: Array

    def on_columns(self, by_row: Array) -> Array:
        return by_row @ self.columns.T @ self.precision @ self.columns

    def fitted(self, weighted: Array) -> Array:
        """Fit values, `[rows, arms]`, that are already multiplied by their cells' weights."""
        by_row = weighted.sum(1)
        level = self.groups.spread(self.groups.total(by_row) * self.inverse_weight)
        slopes = self.arm_precision @ jnp.tensordot(self.arms, weighted, 2)
        return (level + self.on_columns(by_row))[:, None] + _combined(slopes, self.arms)

    @property
    def leverage(self) -> Array:
        """The leverage of a unit of weight in each cell."""
        shared = (self.precision @ self.columns * self.columns).sum(0)
        own = (_combined(self.arm_precision, self.arms) * self.arms).sum(0)
        return (self.groups.spread(self.inverse_weight) + shared)[:, None] + own

    def squared_hat(self, weights: Array) -> Array:
        """The sum over pairs of cells of their weights times the square of their hat value."""
        by_row, weighted_arms = weights.sum(1), weights * self.arms
        columns, arms = by_row * self.columns, weighted_arms.sum(2)
        total = ((self.groups.total(by_row) * self.inverse_weight) ** 2).sum()
        for weighted, precision, products in (
            (columns, self.precision, columns @ self.columns.T),
            (arms, self.arm_precision, _products(weighted_arms, self.arms)),
        ):
            moments, across = self.groups.total(weighted), precision @ products
            total += 2 * (precision @ moments * moments).sum(0) @ self.inverse_weight
            total += (across * across.T).sum()
        mixed = arms @ self.columns.T
        return total + 2 * (self.arm_precision @ mixed @ self.precision * mixed).sum()


def _combined(factors: Array, tables: Array) -> Array:
    return (factors[..., None, None] * tables).sum(-3)


def _products(left: Array, right: Array) -> Array:
    return jnp.tensordot(left, right, ((1, 2), (1, 2)))


def _without_rounding(centred: Array) -> Array:
    """A column that is constant in every level must come out as zero."""
    return jnp.where(abs(centred) > 8 * jnp.finfo(centred.dtype).eps, centred, 0)


def project(cells: Cells, weights: Array, with_arms: bool) -> Projection:
    """Build the projection. The arms come last, so an arm is what collinearity drops."""
    by_row, groups = weights.sum(1), Groups(0 * cells.stratum, 1)
    parts = [jnp.zeros((0, len(by_row)), weights.dtype)]
    for j, count in enumerate(cells.levels):
        if j in absorbed(cells.levels):
            groups = Groups(cells.level(j), count)
        else:
            parts.append(cells.level(j) == np.arange(1, count)[:, None])
    totals = groups.total(by_row)

    def level_means(weighted: Array) -> Array:
        return groups.spread(divided(groups.total(weighted), totals))

    columns = jnp.concatenate(parts)
    columns = _without_rounding(columns - level_means(by_row * columns))
    precision, none = inverse(by_row * columns @ columns.T)
    arms = jnp.zeros((0, *weights.shape), weights.dtype)
    found = Projection(
        groups, divided(1, totals), columns, precision, arms, precision[:0, :0], none[:0]
    )
    if not with_arms:
        return found
    arms = jnp.eye(cells.arms)[:-1, None] - level_means(weights[:, :-1].T)[..., None]
    arms = _without_rounding(arms)
    sizes = (weights * arms**2).sum((1, 2))
    arms -= found.on_columns((weights * arms).sum(2))[..., None]
    arm_precision, pivots = inverse(_products(weights * arms, arms), sizes)
    return found._replace(arms=arms, arm_precision=arm_precision, pivots=pivots)
