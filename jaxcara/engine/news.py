"""How responses reach a trial: its data when they arrive, and its procedure by cohorts."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.engine.sources import Draws, Source
from jaxcara.engine.trial import ARM, RESPONSE, STRATUM, Plan, TrialState, kept_form
from jaxcara.model.data import TrialData
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.pytrees import select


def cohort_of(procedure: Procedure) -> Any:
    return getattr(procedure, "cohort", None)


def _is_told_later(procedure: Procedure) -> bool:
    """Whether it must be given each response of a cohort in turn, and not just the new tables."""
    return procedure.records_responses and cohort_of(procedure) is not None


def waits(procedure: Procedure, source: Source) -> bool:
    """Whether responses must wait in a log."""
    return source.is_late or _is_told_later(procedure)


def _tables(data: TrialData) -> dict[str, Array]:
    return {name: getattr(data, name) for name in ("observed", "average", "squares", "exposure")}


class News:
    """`until` is a number of known responses, at which a look comes first."""

    def __init__(self, procedure: Procedure, source: Source, plan: Plan, draws: Draws) -> None:
        self._procedure, self._source, self._plan = procedure, source, plan
        self.cohort = cohort_of(procedure)
        self._schedule(draws)

    @property
    def waits(self) -> bool:
        """Whether responses go into the log, and not straight into the data."""
        return waits(self._procedure, self._source)

    def _schedule(self, draws: Draws) -> None:
        plan = self._plan
        if not self.waits:
            return
        assert plan.capacity
        patients = jnp.arange(plan.capacity, dtype=jnp.int32)
        times = jnp.where(patients < plan.patients, self._source.arrivals(draws, patients), jnp.inf)
        times, self._order = lax.sort((times, patients), num_keys=1)
        due = jnp.ceil(times)
        # After the last patient, the trial waits for all that will come.
        self._due = due if plan.goes_on else jnp.minimum(due, plan.patients)

    def start(self, trial: TrialState) -> TrialState:
        none = jnp.zeros((), jnp.int32)
        return trial._replace(
            heard=none if self.waits else None,
            known=None if self._plan.stopping_rule is None else none,
            shown=None if self.cohort is None else _tables(trial.data),
            told=none if _is_told_later(self._procedure) else None,
        )

    def _entry(self, log: Array, place: Array) -> tuple[Array, Array, Array]:
        row = log[self._order[place]]
        return row[STRATUM].astype(jnp.int32), row[ARM].astype(jnp.int32), row[RESPONSE]

    def _taken(
        self, data: TrialData, state: Any, entry: Any, tells: bool, counts: Any
    ) -> tuple[TrialData, Any, Any]:
        stratum, arm, response = entry
        is_known = counts & ~jnp.isnan(response) if self._source.is_lossy else counts
        response = jnp.where(is_known, response, data.layout.family.first_guess)
        data = data.with_response(stratum, arm, response, is_known)
        new = (
            self._procedure.record_response(state, data, stratum, arm, response) if tells else state
        )
        if kept_form("record_response", state, new) is not state and is_known is not True:
            new = select(is_known, new, state)
        return data, new, is_known

    def hear(self, trial: TrialState, entry: Any, counts: Any = True) -> TrialState:
        """Take in a stratum, an arm and a response."""
        tells = self.cohort is None
        data, state, is_known = self._taken(trial.data, trial.state, entry, tells, counts)
        known = None if trial.known is None else trial.known + is_known
        return trial._replace(data=data, state=state, known=known)

    def take(self, trial: TrialState, patient: Array, entry: Any) -> TrialState:
        """A response has been drawn. If it waits, the log has it."""
        return trial if self.waits else self.hear(trial, entry)

    def hear_due(self, trial: TrialState, enrolled: Array, until: Any = None) -> TrialState:
        def is_due(now: TrialState) -> Array:
            has_come = (now.heard < enrolled) & (self._due[now.heard] <= enrolled)
            return has_come if until is None else has_come & (now.known < until)

        return self._hear_while(is_due, trial, None) if self.waits else trial

    def _hear_while(self, test: Any, trial: TrialState, enrolled: Array | None) -> TrialState:
        def hear_next(now: TrialState) -> TrialState:
            counts = True if enrolled is None else self._order[now.heard] < enrolled
            now = self.hear(now, self._entry(trial.log, now.heard), counts)
            return now._replace(heard=now.heard + 1)

        return lax.while_loop(test, hear_next, trial._replace(log=None))._replace(log=trial.log)

    def _tell(self, trial: TrialState, stop: Array, enrolled: Array | None) -> TrialState:
        def tell_next(now: TrialState) -> TrialState:
            counts = True if enrolled is None else self._order[now.told] < enrolled
            entry = self._entry(trial.log, now.told)
            seen, state, _ = self._taken(now.seen, now.state, entry, True, counts)
            return now._replace(shown=_tables(seen), state=state, told=now.told + 1)

        bare = trial._replace(log=None)
        return lax.while_loop(lambda now: now.told < stop, tell_next, bare)._replace(log=trial.log)

    def before_patient(self, trial: TrialState, enrolled: Array) -> TrialState:
        """If a cohort begins here, the procedure takes in what is known."""
        if self.cohort is None:
            return trial
        begins = enrolled % self.cohort == 0
        if trial.told is None:
            trial = trial._replace(shown=select(begins, _tables(trial.data), trial.shown))
        else:
            trial = self._tell(trial, jnp.where(begins, trial.heard, 0), None)
        state = self._procedure.record_cohort(trial.state, trial.seen)
        if kept_form("record_cohort", trial.state, state) is trial.state:
            return trial
        return trial._replace(state=select(begins, state, trial.state))

    def after_end(self, trial: TrialState, enrolled: Array | None) -> TrialState:
        """A trial that was stopped with so many `enrolled` still waits for their responses."""
        if enrolled is not None and self.waits:
            trial = self._hear_while(lambda now: now.heard < self._plan.patients, trial, enrolled)
        return trial if trial.told is None else self._tell(trial, trial.heard, enrolled)
