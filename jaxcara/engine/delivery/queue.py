"""Late responses, sorted by their time of arrival and delivered one by one."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.engine.delivery.base import Delivery, Outcome, response_tables
from jaxcara.engine.plan import capacity_for
from jaxcara.engine.recorders import PatientLog, ResponseLog, log_columns
from jaxcara.engine.trial import TrialState
from jaxcara.model.patient import Patient
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.sorting import order_of


def records_by_cohort(procedure: Procedure) -> bool:
    """Whether it must be given each response of a cohort in turn, and not just the new tables."""
    return procedure.records_responses and procedure._cohort_size is not None


class _Position(NamedTuple):
    """Two places in the queue.

    Attributes:
        n_arrived: The responses that were due so far, including missing ones.
        n_recorded: How many of those the procedure has recorded, if it does that by cohorts.
    """

    n_arrived: Array
    n_recorded: Array | None


class Queue(Delivery):
    """It also holds the responses of a procedure that `records_by_cohort`, though none is late."""

    recorders = (ResponseLog(),)
    is_immediate = False
    capacity = staticmethod(capacity_for)

    def start(self) -> _Position:
        plan = self._plan
        patients = jnp.arange(plan.rows, dtype=jnp.int32)
        is_planned = patients < plan.patients
        times = jnp.where(is_planned, self._source.arrivals(self._draws, patients), jnp.inf)
        self._order = order_of(times)
        due = jnp.ceil(times.at[self._order].get(mode="promise_in_bounds"))
        # After the last patient, the trial waits for every response that will come.
        self._due = due if plan.goes_on else jnp.minimum(due, plan.patients)
        zero = jnp.zeros((), jnp.int32)
        return _Position(zero, zero if records_by_cohort(self._procedure) else None)

    def _at(
        self, trial: TrialState, place: Array, n_enrolled: Array | None
    ) -> tuple[Outcome, Array | bool]:
        """The outcome at a place in the queue, and whether its patient enrolled before the stop."""
        number = self._order[place]
        is_enrolled = True if n_enrolled is None else number < n_enrolled
        stratum, arm, response = log_columns(trial.records[PatientLog.name][number])
        patient = self._source.with_covariates(self._draws, Patient(stratum, number))
        return (patient, arm, response), is_enrolled

    def has_arrived(self, trial: TrialState) -> Array:
        is_early = jnp.arange(len(self._order)) < trial.pending.n_arrived
        return jnp.zeros_like(is_early).at[self._order].set(is_early, unique_indices=True)

    def _deliver_while(
        self, test: Callable[[TrialState], Array], trial: TrialState, n_enrolled: Array | None
    ) -> TrialState:
        def deliver_next(now: TrialState) -> TrialState:
            n_arrived, n_recorded = now.pending
            now = self._deliver(now, *self._at(now, n_arrived, n_enrolled))
            return now._replace(pending=_Position(n_arrived + 1, n_recorded))

        return lax.while_loop(test, deliver_next, trial)

    def _record_until(self, trial: TrialState, stop: Array, n_enrolled: Array | None) -> TrialState:
        def record_next(now: TrialState) -> TrialState:
            n_arrived, n_recorded = now.pending
            data, state, _ = self._added(
                now.visible_data, now.state, *self._at(now, n_recorded, n_enrolled), records=True
            )
            position = _Position(n_arrived, n_recorded + 1)
            return now._replace(cohort_tables=response_tables(data), state=state, pending=position)

        return lax.while_loop(lambda now: now.pending.n_recorded < stop, record_next, trial)

    def deliver_due(
        self, trial: TrialState, n_enrolled: Array, next_look: Array | None = None
    ) -> TrialState:
        def is_due(now: TrialState) -> Array:
            place: Array = now.pending.n_arrived
            has_come = (place < n_enrolled) & (self._due[place] <= n_enrolled)
            return has_come if next_look is None else has_come & (now.n_observed < next_look)

        return self._deliver_while(is_due, trial, None)

    def _reveal(self, trial: TrialState, begins: Array) -> TrialState:
        if records_by_cohort(self._procedure):
            return self._record_until(trial, jnp.where(begins, trial.pending.n_arrived, 0), None)
        return super()._reveal(trial, begins)

    def finish(self, trial: TrialState, n_enrolled: Array | None = None) -> TrialState:
        """A trial that was stopped early still waits for the responses of those who enrolled."""
        if n_enrolled is not None:
            trial = self._deliver_while(
                lambda now: now.pending.n_arrived < self._plan.patients, trial, n_enrolled
            )
        if records_by_cohort(self._procedure):
            return self._record_until(trial, trial.pending.n_arrived, n_enrolled)
        return trial
