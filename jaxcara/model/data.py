"""What is known so far in a trial, cell by cell."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.model.parameters import Floats, Layout, Parameters
from jaxcara.tracing.pytrees import Module, static

_MOST_MASKED_ROWS = 8
# The fields of `TrialData` that every trial has, with a number in each cell.
TABLES = ("assigned", "observed", "average", "squares")


class TrialData(Module):
    """Running counts and moments. The first four arrays are `[strata, arms]`.

    Attributes:
        assigned: The patients randomized.
        observed: The responses known.
        average: Their mean, or zero if there is none.
        squares: Their sum of squares about that mean.
        cost: The cost of one patient on each arm.
        grid: As in `Parameters`.
        layout: The trial's structure.
        capacity: At least the trial's patients, for a procedure that `keeps_responses`.
        scatters: Whether updates touch one cell, as suits many strata, and not all under a mask.
        active: Whether each arm is still in the trial, or None if no arm can leave it.
        exposure: For survival times, the time at risk. `observed` then counts the events,
            `average` is the time at risk for each, and `squares` is zero.
        follow_up: For an analysis of survival times, arrays of each patient's `stratum`, `arm`,
            `time` and `event`. A place with no patient has the arm -1.
        planned: In the data of `jc.run_trial`, what its plan expects of the cells' sizes. With
            that, an analysis that is called on them is the test that `simulate` would make.
    """

    assigned: Array
    observed: Array
    average: Array
    squares: Array
    cost: Array
    grid: Array
    layout: Layout = static()
    capacity: int | None = static(default=None)
    scatters: bool = static(default=False)
    active: Any = None
    exposure: Any = None
    follow_up: Any = None
    # In finished trials with far more strata than patients: the stratum of each row of the tables.
    rows: Any = None
    # Where several analyses of these data keep the costly steps that they have in common.
    _worked_out: Any = None
    planned: Any = None

    @staticmethod
    def empty(
        params: Parameters, capacity: int | None = None, scatters: bool = False
    ) -> "TrialData":
        """The data before the first patient. It takes nothing from `params` that is unknown."""
        zeros = jnp.zeros(params.layout.shape)
        data = TrialData(
            zeros, zeros, zeros, zeros, params.cost, params.grid, params.layout, capacity, scatters
        )
        return params.layout.response_model.empty_data(data)

    def with_exposure(self, events: Array, exposure: Array) -> "TrialData":
        """With these totals of survival times."""
        average = jnp.where(events > 0, exposure / jnp.maximum(events, 1), 0)
        return self.replace(observed=events, exposure=exposure, average=average)

    def for_analyses(self) -> "TrialData":
        """For use within one traced function, on data that no longer change."""
        return self.replace(_worked_out={})

    def once(self, key: Any, work: Callable[[], Any]) -> Any:
        kept = {} if self._worked_out is None else self._worked_out
        if key not in kept:
            kept[key] = work()
        return kept[key]

    def in_rows(self, table: Any) -> Any:
        """A table that has a row for each stratum, with the rows that these data have."""
        return table if self.rows is None else table.T.take(self.rows.T, axis=-1).T

    def of_active(self, table: Any) -> Array:
        """The table, with 0 for the arms that have left."""
        return table if self.active is None else jnp.where(self.active, table, 0)

    def among_active(self, shares: Array) -> Array:
        """The same shares over the arms that remain, or equal ones if those had none."""
        if self.active is None:
            return shares
        kept = self.of_active(shares)
        kept = jnp.where(kept.sum(-1, keepdims=True) == 0, self.active, kept)
        return kept / kept.sum(-1, keepdims=True)

    @property
    def remaining(self) -> Any:
        """The number of arms that are still in the trial."""
        return self.layout.arms if self.active is None else self.active.sum()

    def cell(self, stratum: Array, arm: Array) -> Array:
        """A mask that is true in one cell."""
        return _mask(self.layout.shape, stratum, arm)

    def added(self, table: Array, row: Array, arm: Array, value: Any) -> Array:
        """Add to one entry of a table that has a column for each arm."""
        if self.scatters and len(table) > _MOST_MASKED_ROWS:
            return table.at[row, arm].add(value)
        return table + jnp.where(_mask(table.shape, row, arm), value, 0)

    def with_assignment(self, stratum: Array, arm: Array) -> "TrialData":
        """Count one more patient."""
        return self.replace(assigned=self.added(self.assigned, stratum, arm, 1))

    def with_response(
        self, stratum: Array, arm: Array, response: Array, is_known: Array | bool = True
    ) -> "TrialData":
        """Add a response by Welford's update, which stays accurate when the mean is far from 0."""
        count = self.observed[stratum, arm] + 1
        deviation = jnp.where(is_known, response - self.average[stratum, arm], 0)
        shift = deviation / count
        # XLA writes into a table without copying it only if the write needs what was read there.
        one = jnp.where(is_known, jnp.minimum(count, 1) if self.scatters else 1.0, 0)
        return self.replace(
            observed=self.added(self.observed, stratum, arm, one),
            average=self.added(self.average, stratum, arm, shift),
            squares=self.added(self.squares, stratum, arm, deviation * (deviation - shift)),
        )


def _mask(shape: tuple[int, ...], row: Array, arm: Array) -> Array:
    return (jnp.arange(shape[0]) == row)[:, None] & (jnp.arange(shape[1]) == arm)


def cell_means(data: TrialData) -> Floats:
    """Each cell's mean response, or NaN if it has none."""
    return np.where(data.observed > 0, data.average, np.nan)
