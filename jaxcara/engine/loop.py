"""The patient loop of one trial, simulated or real.

For each patient:

1. The source makes a `Patient`.
2. The procedure gives the arms' probabilities, from its state and the data that it may see.
3. The source draws the arm and the response, and the procedure records the assignment.
4. The plan's recorders keep what they need of it.
5. The delivery adds the responses that have arrived by now to the data, and any look that they
   complete is held.

Patients enrol in stretches. A stretch ends with a cohort, at a checkpoint, or at a look whose
patient is known beforehand. That keeps the work that is done there out of the innermost loop.
"""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara import checks
from jaxcara.engine.delivery.base import response_tables
from jaxcara.engine.looks import Looks, LookState
from jaxcara.engine.plan import Plan
from jaxcara.engine.randomness import Draws, Stream
from jaxcara.engine.recorder import Assignment
from jaxcara.engine.recorders import Diagnostics
from jaxcara.engine.result import FinishedTrial, Records
from jaxcara.engine.sources import Source
from jaxcara.engine.timeline import Vectorize
from jaxcara.engine.timing import timing_of
from jaxcara.engine.trial import (
    FLOAT32_ROUNDING,
    TrialState,
    checked_choice,
    is_distribution,
    with_arms,
)
from jaxcara.errors import InputError
from jaxcara.hints import Values
from jaxcara.model.data import TrialData
from jaxcara.model.patient import Patient
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.stacks import NOTHING_VARIED, Varied

# Trials wait at a look until their stretch ends. A longer stretch has more of them hold the look
# together, but more of its patients are then run twice.
_WAITING_STRETCH = 32

_Carry = tuple[TrialState, LookState | None]
# A trial's number, the `leaving` of its `_Loop`, and any numbers of its source that are its own.
LoopInputs = tuple[Array, Array | None, Varied]
Loop = Callable[[LoopInputs], FinishedTrial]


class _Progress(NamedTuple):
    """What is carried from one stretch to the next. Checkpoints trigger its `records`."""

    trial: TrialState
    n_enrolled: Array | np.int32
    n_checkpoints: Array
    records: Records
    looks: LookState | None


def empty_data(procedure: Procedure, source: Source, plan: Plan) -> TrialData:
    capacity = plan.execution.capacity if procedure.keeps_responses else None
    return TrialData.empty(source.params, capacity, plan.execution.scatters)


class _Loop:
    """Where looks are held after the loop, `leaving` has the first patient that each arm lacks."""

    def __init__(
        self, procedure: Procedure, source: Source, plan: Plan, draws: Draws, leaving: Array | None
    ) -> None:
        self._procedure, self._source, self._plan, self._draws = procedure, source, plan, draws
        self._leaving, self._looks = leaving, None
        self._delivery = plan.execution.delivery(procedure, source, plan, draws)
        self._recruit = source.recruiter(plan.execution.scatters)
        # If the data are built from the log at the end, the looks are held then too.
        if plan.stopping_rule is not None and not self._delivery.reads_log_at_end:
            self._looks = Looks(plan.stopping_rule, procedure, plan, self._delivery)

    def _start(self) -> _Progress:
        plan, layout = self._plan, self._source.params.layout
        pending, zero = self._delivery.start(), jnp.zeros((), jnp.int32)
        data = empty_data(self._procedure, self._source, plan)
        # With two arms, the trial ends when one leaves.
        if plan.stopping_rule is not None and layout.arms > 2:
            data = data.replace(active=jnp.ones(layout.arms, bool))
        trial = TrialState(
            data,
            self._procedure._start_for(data, lambda: self._every_patient(data)),
            plan.init_records("patient", layout),
            pending,
            n_observed=self._looks and zero,
            cohort_tables=None if self._delivery.cohort is None else response_tables(data),
        )
        records = {} if plan.checkpoints is None else plan.init_records("checkpoint", layout)
        looks = None if self._looks is None else self._looks.start(trial)
        # With constant ends, a single stretch is a scan, which `jax.grad` can run backwards.
        return _Progress(trial, np.int32(0), zero, records, looks)

    def _every_patient(self, data: TrialData) -> Patient:
        """All who will enrol, which can be known beforehand unless the data decide it."""
        if self._source.reads_data:
            raise InputError(
                "on continuous covariates, the kernel estimator and the urn draw all the patients "
                "first, so they cannot be used with recruitment."
            )

        def patient(number: Array) -> Patient:
            level, _ = self._draws.uniform_pair(number, Stream.STRATUM_AND_ARM)
            return self._source.with_covariates(self._draws, self._recruit(level, number, data)[0])

        return jax.vmap(patient)(jnp.arange(self._plan.rows, dtype=jnp.int32))

    def _assigned(
        self, number: Array, trial: TrialState, enrols: Array | bool = True
    ) -> TrialState:
        """The trial with one more patient, whose response has gone to the delivery.

        Unless the patient `enrols`, the data and the logs stay as they are. The caller must then
        discard the procedure's state and the other records.
        """
        procedure, source, plan, draws = self._procedure, self._source, self._plan, self._draws
        for_stratum, for_arm = draws.uniform_pair(number, Stream.STRATUM_AND_ARM)
        data = trial.visible_data
        patient, is_recruited = self._recruit(for_stratum, number, data)
        patient = source.with_covariates(draws, patient)
        probabilities, state, converged = checked_choice(procedure, trial.state, data, patient)
        arm = source.arm(for_arm, patient, probabilities)
        if plan.execution.counts_cells:
            trial = trial._replace(data=trial.data.with_assignment(patient.stratum, arm, enrols))
        progress = number / jnp.maximum(plan.patients - 1.0, 1)
        response = source.response(draws, patient, arm, progress.astype(float))
        recorded = procedure.record_patient_assignment(state, trial.visible_data, patient, arm)
        is_valid = is_distribution(probabilities, FLOAT32_ROUNDING) & is_recruited
        before = trial.state

        def under(other: Procedure) -> Array:
            return checked_choice(other, before, data, patient).probabilities

        event = Assignment(
            patient, arm, response, probabilities, converged, is_valid, procedure, under, enrols
        )
        trial = trial._replace(
            state=checks.same_form("record_assignment", state, recorded),
            records=plan.update_records(trial.records, event),
        )
        return self._delivery.submit(trial, (patient, arm, response), enrols)

    def _enrol(self, number: Array, carry: _Carry) -> _Carry:
        trial, looks = self._assigned(number, carry[0]), carry[1]
        if self._looks and looks:
            return self._looks.hold_due(trial, looks, number + 1)
        trial = self._delivery.deliver_due(trial, number + 1)
        if self._leaving is not None:
            trial = with_arms(self._procedure, trial, number + 1 < self._leaving)
        return trial, None

    def _enrol_all(self, start: Array | np.int32, end: Values | int, carry: _Carry) -> _Carry:
        """Enrol the patients from `start` up to `end`."""
        if run := self._plan.execution.patients_in_a_run:
            first, runs = start, (end - start) // run

            def enrol_run(index: Array, carry: _Carry) -> _Carry:
                numbers = (first + index * run + jnp.arange(run)).astype(jnp.int32)
                return lax.scan(
                    lambda now, number: (self._enrol(number, now), None), carry, numbers
                )[0]

            carry, start = lax.fori_loop(0, runs, enrol_run, carry), jnp.int32(first + runs * run)
        return lax.fori_loop(start, end, self._enrol, carry)

    def _stretch(self, now: _Progress) -> _Progress:
        plan, delivery, end = self._plan, self._delivery, self._plan.patients
        trial, start, index, records, looks = now
        trial = delivery.begin_cohort(trial, start)
        if delivery.cohort is not None:
            end = jnp.minimum(end, (start // delivery.cohort + 1) * delivery.cohort)
            end = end.astype(jnp.int32)
        if plan.checkpoints is not None:
            end = jnp.minimum(end, plan.checkpoints[index + 1])
        if self._looks and looks and delivery.is_immediate and not self._source.can_be_missing:
            # The look comes at a known patient, so the innermost loop need not test for it.
            end = jnp.minimum(end, self._looks.responses(looks))
            trial, _ = self._enrol_all(start, end, (trial, None))
            trial, looks = self._looks.hold_due(trial, looks, end)
        elif self._looks and looks and plan.execution.waits_at_looks:
            end = jnp.minimum(end, start + _WAITING_STRETCH)
            trial, looks = self._looks.enrol_waiting(self._assigned, trial, looks, start, end)
        else:
            trial, looks = self._enrol_all(start, end, (trial, looks))
        if plan.checkpoints is not None:
            # A stretch that ends before its checkpoint is overwritten by the next.
            records = plan.update_records(records, (index, trial.data))
            index += end == plan.checkpoints[index + 1]
        return _Progress(trial, jnp.asarray(end, jnp.int32), index, records, looks)

    def run(self) -> FinishedTrial:
        plan, delivery, now = self._plan, self._delivery, self._start()
        if delivery.cohort is None and plan.checkpoints is None and self._looks is None:
            now = self._stretch(now)
        else:
            now = lax.while_loop(lambda now: now.n_enrolled < plan.patients, self._stretch, now)
        trial, n_enrolled, _, records, looks = now
        if self._looks and looks:
            trial, records = self._looks.finish(trial, looks), {**records, **looks.records}
        trial = delivery.begin_cohort(trial, n_enrolled) if plan.goes_on else delivery.finish(trial)
        records = {**records, **trial.records}
        unconverged, invalid, guessed = records.pop(Diagnostics.name)
        return FinishedTrial(
            trial.visible_data if plan.goes_on else trial.data,
            {},
            unconverged,
            invalid,
            guessed,
            records,
            None if looks is None else looks.monitor_state,
            state=trial.state,
        )


def run(
    procedure: Procedure,
    source: Source,
    plan: Plan,
    key: Array,
    number: Array,
    map_loop: Callable[[Loop, LoopInputs], FinishedTrial] = operator.call,
    vectorize: Vectorize = lambda function: function,
    varied: Varied = NOTHING_VARIED,
) -> FinishedTrial:
    """Run the trial that has this number.

    To run many at once, give a vector of numbers. `map_loop` must then call the patient loop for
    each of its inputs, and `vectorize` does the same for all the work that follows the loop.
    Their responses can come from different truths, if `varied` has each one's part of the source.
    """

    def one(inputs: LoopInputs) -> FinishedTrial:
        own_number, leaving, own = inputs
        return _Loop(procedure, own.put_into(source), plan, Draws(key, own_number), leaving).run()

    def enrol(leaving: Array | None) -> FinishedTrial:
        return map_loop(one, (number, leaving, varied))

    trial = timing_of(source.params.layout).run(enrol, source, plan, Draws(key, number), vectorize)
    return vectorize(plan.finish_records)(trial)
