"""Survival times, delivered as the events and the time at risk up to each enrolment.

A patient exits at an event or at dropout, and is filed under the first enrolment after that. The
patients under one enrolment form a linked list. So each patient is handled twice, whatever the
trial's size, and nothing is sorted.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.engine.delivery.base import Delivery
from jaxcara.engine.recorders import PatientLog, log_columns
from jaxcara.engine.trial import TrialState
from jaxcara.model.survival.censoring import unsigned

# The next patient in a list, and the tables of those at risk, of events and of time at risk.
_Walk = tuple[Array, Array, Array, Array]


class _Exits(NamedTuple):
    """Who is still at risk.

    Attributes:
        at_risk: Their number in each cell.
        links: The first patient in each enrolment's list, and after those the next patient after
            each patient. A list ends in -1. If these were two arrays, XLA would copy one of them
            at every step.
    """

    at_risk: Array
    links: Array


class AtRisk(Delivery):
    """`timeline.py` holds the looks, and builds the final data from the log."""

    recorders = (PatientLog(),)
    is_immediate = False
    reads_log_at_end = True

    def start(self) -> _Exits | None:
        plan, source = self._plan, self._source
        self._entries = source.entries(self._draws, plan.rows, plan.patients)
        # The final data come from the log, so the tables are kept only if someone reads them.
        if plan.goes_on or source.reads_data or not self._procedure.ignores_responses:
            links = jnp.full(2 * plan.rows + 1, -1, jnp.int32)
            return _Exits(jnp.zeros(source.params.layout.shape), links)
        return None

    def _exit(self, trial: TrialState, patient: Array) -> tuple[Array, Array, Array, Array]:
        """A patient's stratum, arm and date of exit, and whether that is an event."""
        stratum, arm, response = log_columns(trial.records[PatientLog.name][patient])
        time, is_event = unsigned(response)
        return stratum, arm, self._entries[patient] + time, is_event

    def deliver_due(
        self, trial: TrialState, n_enrolled: Array, next_look: Array | None = None
    ) -> TrialState:
        """File the patient who has just enrolled, and move on to the date of the next enrolment."""
        if trial.pending is None:
            return trial
        data, (at_risk, links), patient = trial.data, trial.pending, n_enrolled - 1
        stratum, arm, time, _ = self._exit(trial, patient)
        # An exit at the very time of an enrolment is taken to come after it.
        slack = 1 + 8 * jnp.finfo(time.dtype).eps
        due = jnp.searchsorted(self._entries, time * slack, "right", method="scan_unrolled")
        after = len(self._entries) + 1
        links = links.at[after + patient].set(links[due]).at[due].set(patient)
        at_risk, now = data.added(at_risk, stratum, arm, 1), self._entries[n_enrolled]

        def take_out(carry: _Walk) -> _Walk:
            patient, at_risk, events, exposure = carry
            stratum, arm, time, is_event = self._exit(trial, patient)
            return (
                links[after + patient],
                data.added(at_risk, stratum, arm, -1),
                data.added(events, stratum, arm, jnp.where(is_event, 1.0, 0)),
                data.added(exposure, stratum, arm, time - now),
            )

        assert data.exposure is not None
        exposure = data.exposure + at_risk * (now - self._entries[patient])
        _, at_risk, events, exposure = lax.while_loop(
            lambda carry: carry[0] >= 0,
            take_out,
            (links[n_enrolled], at_risk, data.observed, exposure),
        )
        data = data.with_exposure(events, exposure.clip(0))
        return trial._replace(data=data, pending=_Exits(at_risk, links))
