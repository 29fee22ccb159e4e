"""A trial's counts and moments, in the strata that an analysis adjusts for."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.hints import Values
from jaxcara.model.data import TABLES, TrialData
from jaxcara.model.families import Family
from jaxcara.tracing.pytrees import Module, static

# Up to so many groups, a product with their indicators is faster than a scatter.
_MAX_MASKED_GROUPS = 8


def divided(top: float | Values, bottom: float | Values, otherwise: float | Values = 0) -> Array:
    """Return top / bottom where bottom is positive, with no NaN in the gradient elsewhere."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


class Groups(NamedTuple):
    """A partition of rows into groups. Its methods take rows and groups on the last axis."""

    of_row: Array
    size: int

    def total(self, values: Array) -> Array:
        if self.size <= _MAX_MASKED_GROUPS:
            return values @ jax.nn.one_hot(self.of_row, self.size, dtype=values.dtype)
        return jax.ops.segment_sum(values.T, self.of_row, self.size, mode="promise_in_bounds").T

    def spread(self, by_group: Array) -> Array:
        return by_group.at[..., self.of_row].get(mode="promise_in_bounds")


class Cells(Module):
    """`TrialData`'s arrays, `[rows, arms]`. Row i is `stratum[i]` in the cross of `levels`."""

    assigned: Array
    observed: Array
    average: Array
    squares: Array
    stratum: Array
    levels: tuple[int, ...] = static()
    family: Family = static()

    @property
    def arms(self) -> int:
        return self.observed.shape[1]

    @property
    def sizes(self) -> Array:
        return self.observed.sum(1, keepdims=True)

    @property
    def totals(self) -> Array:
        """Each cell's sum of responses."""
        return self.observed * self.average

    @property
    def has_response(self) -> Array:
        """Whether each arm has any response."""
        return (self.observed > 0).any(0)

    @property
    def pooled(self) -> Array:
        """Each row's mean response over all arms."""
        return divided(self.totals.sum(1, keepdims=True), self.sizes)

    @property
    def uncompared(self) -> Array:
        """The number of responses in rows that have only one arm."""
        return jnp.where((self.observed > 0).sum(1, keepdims=True) < 2, self.sizes, 0).sum()

    def squares_about(self, mean: Array) -> Array:
        """Return each cell's sum of squares about `mean`, in place of its own average."""
        return self.squares + self.observed * (self.average - mean) ** 2

    def exceeds_rounding(self, variance: Array) -> Array:
        """Whether the variance of one response is more than equal responses could leave."""
        return variance > (100 * jnp.finfo(variance.dtype).eps * abs(self.average).max()) ** 2

    @property
    def varies(self) -> Array:
        """Whether any two responses in one row differ."""
        squares = self.squares_about(self.pooled).sum()
        return self.exceeds_rounding(divided(squares, self.observed.sum()))

    def level(self, covariate: int) -> Array:
        """Return each row's level of one covariate."""
        return self.stratum // math.prod(self.levels[covariate + 1 :]) % self.levels[covariate]

    def _changed(self, change: Callable[[Array], Array], **others: object) -> "Cells":
        return self.replace(**{name: change(getattr(self, name)) for name in TABLES}, **others)

    def beside_reference(self, arm: Array) -> "Cells":
        """Keep one arm and the reference."""
        return self._changed(lambda table: jnp.stack([table[:, arm], table[:, -1]], axis=1))

    def alone(self, row: Array) -> "Cells":
        """Keep one row, as a trial with no covariates."""
        return self._changed(lambda table: table[row][None], stratum=self.stratum[:1], levels=())

    def merged(self, kept: tuple[int, ...]) -> "Cells":
        """Pool the rows that differ only in covariates that are not kept."""
        if len(kept) == len(self.levels):
            return self
        levels, group = tuple(self.levels[j] for j in kept), 0 * self.stratum
        for j in kept:
            group = group * self.levels[j] + self.level(j)

        groups = Groups(group, math.prod(levels))
        sums = jnp.concatenate([self.assigned, self.observed, self.totals], 1)
        assigned, observed, total = jnp.split(groups.total(sums.T).T, 3, axis=1)
        average, rows = divided(total, observed), jnp.arange(groups.size)
        squares = groups.total(self.squares_about(average[group]).T).T
        return Cells(assigned, observed, average, squares, rows, levels, self.family)

    def occupied(self, most: int | None) -> "Cells":
        """Shrink to `most` rows, given that no more have patients. Empty rows pad the rest."""
        if most is None or most >= len(self.stratum):
            return self
        is_occupied = self.assigned.sum(1) > 0
        rows = jnp.searchsorted(jnp.cumsum(is_occupied), np.arange(1, most + 1))
        return self._changed(
            lambda table: table.at[rows].get(mode="fill", fill_value=0),
            stratum=self.stratum.at[rows].get(mode="clip"),
        )


def all_cells(data: TrialData) -> Cells:
    """Return the cells of every stratum that the data hold."""
    layout, tables = data.layout, (data.assigned, data.observed, data.average, data.squares)
    assigned, observed, average, squares = (jnp.asarray(table, float) for table in tables)
    if layout.family.is_count:
        # The exact total makes equal data tie, whatever their order.
        average += lax.stop_gradient(divided((observed * average).round(), observed) - average)
    rows = jnp.arange(layout.strata) if data.rows is None else data.rows
    return Cells(assigned, observed, average, squares, rows, layout.levels, layout.family)
