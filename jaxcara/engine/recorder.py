"""Recorders: the things that a trial keeps, beside its tables of counts and moments.

The patient loop does not know what its callers want from a trial. Its plan lists recorders, and
each of them keeps one record, which is a pytree of arrays:

- `init` makes the record before the first patient.
- `update` returns the record after an event. The recorder's `trigger` says which events it gets.
- `finish` runs once the trial has ended. It can tidy the record, or build results from it.

A recorder is never traced, and so costs nothing, unless the plan lists it and has its kind of
event. To keep something new, write a subclass and pass it to `plan_for`. `recorders.py` has the
usual ones.

A monitored trial runs on past its stop, so that a batch of trials stays in step. A record is then
set back to what it was at the stop, unless it `has_patient_rows`. A survival trial's end is found
only after all its patients have enrolled, so none of its records is set back. In both cases
`finish` can tell who took part: they are the first `trial.data.assigned.sum()` patients.

Example:
    >>> from jaxcara.engine.chunks import Chunks
    >>> from jaxcara.engine.planner import plan_for
    >>> from jaxcara.engine.recorder import Recorder
    >>> from jaxcara.engine.sources import Simulated
    >>> class Forced(Recorder):
    ...     name = "forced"
    ...     def init(self, plan, layout):
    ...         return jnp.zeros((), jnp.int32)
    ...     def update(self, record, event):
    ...         return record + (event.probabilities.max() == 1)
    >>> design, source = jc.procedures.PermutedBlock(2), Simulated(jc.Scenario([[1, 0]]).truth)
    >>> plan = plan_for(design, source, 10, recorders=[Forced()])
    >>> Forced.of(next(Chunks(design, source, plan, trials=3, seed=0).run(0, 3)))
    array([5, 5, 5], dtype=int32)
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Generic, Literal, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.engine.result import FinishedTrial
from jaxcara.model.parameters import Layout
from jaxcara.model.patient import Patient
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.pytrees import Module

if TYPE_CHECKING:
    from jaxcara.engine.plan import Plan

Event = TypeVar("Event")
Record = TypeVar("Record")
Trigger = Literal["patient", "checkpoint", "look"]


class Assignment(NamedTuple):
    """The event of one patient's enrolment.

    Attributes:
        patient: The patient.
        arm: The arm that was drawn.
        response: The patient's response, though it may reach the trial only later.
        probabilities: Those from which the arm was drawn.
        converged: False if they are a fallback, because a solve failed.
        is_valid: Whether they, and the chances of the strata, were distributions.
        procedure: The design.
        probabilities_under: Gives those that a copy of it with other numbers would have used.
        enrols: False in a trial that waits at a look, and only goes through the motions. The loop
            then discards the update of any record that has no patient rows.
    """

    patient: Patient
    arm: Array
    response: Array
    probabilities: Array
    converged: Array | bool
    is_valid: Array
    procedure: Procedure
    probabilities_under: Callable[[Procedure], Array]
    enrols: Array | bool = True

    def with_own_row(self, record: Array, row: Array) -> Array:
        """Write the patient's row of a record in place, if the patient `enrols`."""
        if self.enrols is not True:
            row = jnp.where(self.enrols, row, record[self.patient.number])
        return lax.dynamic_update_index_in_dim(record, row, self.patient.number, 0)


class Recorder(Module, abc.ABC, Generic[Event, Record]):
    """One thing that a trial keeps.

    Attributes:
        name: The record's key. A plan has at most one recorder of each name.
        trigger: When `update` runs. After a "patient" the event is an `Assignment`. At a
            "checkpoint" it is the checkpoint's index and the `TrialData`, and after a "look" it is
            the look's index and the `MonitorState`.
        has_patient_rows: Whether each update is one call of `Assignment.with_own_row`. Such a
            record is large, and need not be copied in order to be set back.
    """

    name: ClassVar[str]
    trigger: ClassVar[Trigger] = "patient"
    has_patient_rows: ClassVar[bool] = False

    @abc.abstractmethod
    def init(self, plan: "Plan", layout: Layout) -> Record:
        """Return the record before the first patient."""

    @abc.abstractmethod
    def update(self, record: Record, event: Event) -> Record:
        """Return the record after an event, with the same shapes and types."""

    def finish(self, trial: FinishedTrial, plan: "Plan") -> FinishedTrial:
        """Return one trial, which holds this record, with any work done that waited for its end."""
        return trial

    @classmethod
    def of(cls, trial: FinishedTrial) -> Record:
        """Return this recorder's record in a trial whose plan had it."""
        record: Record = trial.records[cls.name]
        return record
