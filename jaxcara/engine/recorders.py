"""The usual recorders. `recorder.py` explains what a recorder is."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.engine.plan import Plan
from jaxcara.engine.recorder import Assignment, Recorder
from jaxcara.engine.result import FinishedTrial
from jaxcara.hints import ArrayT
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout
from jaxcara.monitoring.stopping_rule import MonitorState

# The columns of the log. A column for each arm's probability starts at the last of these.
STRATUM, ARM, RESPONSE, CONVERGED, PROBABILITIES = range(5)

_Counts = tuple[Array, Array, Array]


class Diagnostics(Recorder[Assignment, _Counts]):
    """The counts `unconverged`, `invalid` and `guessed` that every `FinishedTrial` has."""

    name = "diagnostics"

    def init(self, plan: Plan, layout: Layout) -> _Counts:
        zero = jnp.zeros((), jnp.int32)
        return zero, zero, jnp.zeros(())

    def update(self, record: _Counts, event: Assignment) -> _Counts:
        unconverged, invalid, guessed = record
        return (
            unconverged + jnp.logical_not(event.converged),
            invalid + ~event.is_valid,
            guessed + event.probabilities.max(),
        )


class PatientLog(Recorder[Assignment, Array]):
    """A row for each patient, in order of enrolment, with the columns that are named above."""

    name = "log"
    has_patient_rows = True
    has_probabilities: ClassVar[bool] = True

    def init(self, plan: Plan, layout: Layout) -> Array:
        width = PROBABILITIES + layout.arms if self.has_probabilities else CONVERGED
        return jnp.zeros((plan.rows, width))

    def update(self, record: Array, event: Assignment) -> Array:
        patient, arm, response, probabilities, converged, *_ = event
        row = jnp.array([patient.stratum, arm, response, converged, *probabilities], float)
        return event.with_own_row(record, row[: record.shape[1]])


class ResponseLog(PatientLog):
    """The log with only the strata, the arms and the responses."""

    has_probabilities = False


def log_columns(rows: ArrayT) -> tuple[ArrayT, ArrayT, ArrayT]:
    """The stratum, the arm and the response in one row of the log, or in each of many."""
    strata, arms = (rows[..., column].astype(jnp.int32) for column in (STRATUM, ARM))
    return strata, arms, rows[..., RESPONSE]


class Checkpoints(Recorder[tuple[Array, TrialData], Array]):
    """The tables `assigned`, `observed` and `average` at each checkpoint of the plan.

    The record is `[checkpoints, 3, strata, arms]`.
    """

    name = "checkpoints"
    trigger = "checkpoint"

    def init(self, plan: Plan, layout: Layout) -> Array:
        # The extra row takes the writes that come after the last checkpoint.
        return jnp.zeros((plan.checkpoint_count + 1, 3, *layout.shape))

    def update(self, record: Array, event: tuple[Array, TrialData]) -> Array:
        index, data = event
        tables = jnp.stack([data.assigned, data.observed, data.average])
        return lax.dynamic_update_index_in_dim(record, tables, index, 0)

    def finish(self, trial: FinishedTrial, plan: Plan) -> FinishedTrial:
        return trial._replace(records={**trial.records, self.name: self.of(trial)[:-1]})


class LookHistory(Recorder[tuple[Array, MonitorState], MonitorState]):
    """The monitor's state after each look, along the first axis of every array."""

    name = "looks"
    trigger = "look"

    def init(self, plan: Plan, layout: Layout) -> MonitorState:
        assert plan.stopping_rule is not None
        return plan.stopping_rule.at_every_look(plan.stopping_rule.start(layout.arms))

    def update(self, record: MonitorState, event: tuple[Array, MonitorState]) -> MonitorState:
        index, state = event
        return jax.tree.map(lambda rows, row: rows.at[index].set(row), record, state)
