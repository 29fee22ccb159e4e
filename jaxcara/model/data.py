"""What is known so far in a trial, for each cell: a stratum and an arm."""

from collections.abc import Callable, Hashable
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import ArrayT, Floats, Number, Result
from jaxcara.model.parameters import Layout, Parameters
from jaxcara.model.patient import PatientRows
from jaxcara.model.survival.censoring import FollowUp
from jaxcara.tracing.pytrees import Module, static

# A table with no more rows is updated under a mask, even in data that `scatters`.
_MAX_MASKED_ROWS = 8
# The fields of `TrialData` that every trial has, with a number in each cell.
TABLES = ("assigned", "observed", "average", "squares")


class PlannedCells(Protocol):
    """What a trial's plan expects of its cells' sizes."""

    def is_well_filled(self, layout: Layout, covariates: tuple[int, ...]) -> Array:
        """Whether the cells of these covariates are large enough for a large-sample test."""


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
        rows: In finished trials with far more strata than patients, the stratum of each row of
            the tables. Otherwise None, and every stratum has a row.
        planned: In the data of `jc.run_trial`, what its plan expects of the cells' sizes. With
            that, an analysis that is called on them is the test that `simulate` would make.
        patients: For an analysis, arrays of each patient's `stratum`, `covariates`, `arm`,
            `probabilities`, `response` and `is_known`, in order of enrolment. A place with no
            patient has the arm -1. It is None unless the trial has continuous covariates or its
            analysis asks for the rows, and a procedure never sees it.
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
    active: Array | None = None
    exposure: Array | None = None
    follow_up: FollowUp | None = None
    rows: Array | None = None
    # The results that `once` has kept.
    _worked_out: dict[Hashable, Any] | None = None
    planned: PlannedCells | None = None
    patients: PatientRows | None = None

    @staticmethod
    def empty(
        params: Parameters, capacity: int | None = None, scatters: bool = False
    ) -> "TrialData":
        """The data before the first patient. Of `params`, it reads only what a design may know."""
        zeros = jnp.zeros(params.layout.shape)
        data = TrialData(
            zeros, zeros, zeros, zeros, params.cost, params.grid, params.layout, capacity, scatters
        )
        return params.layout.response_model.empty_data(data)

    def with_exposure(self, events: Array, exposure: Array) -> "TrialData":
        """The data with these events and times at risk in their cells."""
        average = jnp.where(events > 0, exposure / jnp.maximum(events, 1), 0)
        return self.replace(observed=events, exposure=exposure, average=average)

    def for_analyses(self) -> "TrialData":
        """A copy in which `once` keeps its results. Use it within one trace, on final data."""
        return self.replace(_worked_out={})

    def once(self, key: Hashable, work: Callable[[], Result]) -> Result:
        """Do a costly step that several analyses of these data have in common only once."""
        kept: dict[Hashable, Result] = {} if self._worked_out is None else self._worked_out
        if key not in kept:
            kept[key] = work()
        return kept[key]

    def in_rows(self, table: ArrayT) -> ArrayT:
        """From a table with a row for each stratum, take the rows that these data have."""
        return table if self.rows is None else table.T.take(self.rows.T, axis=-1).T

    def of_active(self, table: Array) -> Array:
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
    def remaining(self) -> Array | int:
        """The number of arms that are still in the trial."""
        return self.layout.arms if self.active is None else self.active.sum()

    def cell(self, stratum: Array, arm: Array) -> Array:
        """A mask that is true in one cell."""
        return _mask(self.layout.shape, stratum, arm)

    def added(self, table: Array, row: Array, arm: Array, value: Number) -> Array:
        """Add to one entry of a table that has a column for each arm."""
        if self.scatters and len(table) > _MAX_MASKED_ROWS:
            return table.at[row, arm].add(value)
        return table + jnp.where(_mask(table.shape, row, arm), value, 0)

    def with_assignment(
        self, stratum: Array, arm: Array, enrols: Array | bool = True
    ) -> "TrialData":
        """Count one more patient, if there is one who `enrols`."""
        return self.replace(assigned=self.added(self.assigned, stratum, arm, 1 * enrols))

    def with_response(
        self, stratum: Array, arm: Array, response: Array, is_known: Array | bool = True
    ) -> "TrialData":
        """Add a response by Welford's update, which stays accurate when the mean is far from 0."""
        count = self.observed[stratum, arm] + 1
        deviation = jnp.where(is_known, response - self.average[stratum, arm], 0)
        shift = deviation / count
        # XLA updates a table in place only if the write depends on the read, so with scatters
        # the 1 is made to depend on the count.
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
