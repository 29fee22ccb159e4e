"""A survival trial in calendar time: its looks, its end, and its data as they stood then.

All the patients enrol first. The looks are then held at the dates of their events, and the trial is
set back to the date at which it ended. That keeps a batch of trials in step, and costs a sort for
each look. Where a look can drop an arm, the patients enrol again before each look. Their draws are
the same, so nothing before the drop changes.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.engine.patient_rows import with_rows
from jaxcara.engine.plan import Plan
from jaxcara.engine.randomness import Draws
from jaxcara.engine.recorders import CONVERGED, PROBABILITIES, PatientLog, log_columns
from jaxcara.engine.result import FinishedTrial, Records
from jaxcara.engine.sources import Source
from jaxcara.hints import FunctionT
from jaxcara.model.data import TrialData
from jaxcara.model.survival.censoring import FollowUp, unsigned
from jaxcara.monitoring.stopping_rule import MonitorState, StoppingRule
from jaxcara.tracing.sorting import in_order

_NEVER = 2**31 - 1

# Runs the patient loops. If arms can leave, it is given the first patient that each arm lacks.
Enrol = Callable[[Array | None], FinishedTrial]


class Vectorize(Protocol):
    """Turns a function of one trial into one of all the trials that are run together."""

    def __call__(self, function: FunctionT, /) -> FunctionT: ...


class _Dates(NamedTuple):
    """What would happen in a trial that never ended.

    Attributes:
        patients: Each patient's complete follow-up.
        entry: Their dates of enrolment. It is infinite in the rows past the last patient.
        events: The dates of the events in order, and then infinities.
    """

    patients: FollowUp
    entry: Array
    events: Array

    def of_event(self, count: Array | int) -> Array:
        """The date at which there are so many events, which is infinite if there never are."""
        return self.events.at[count - 1].get(mode="fill", fill_value=jnp.inf)

    def has_enrolled(self, date: Array) -> Array:
        return (self.entry <= date) & jnp.isfinite(self.entry)

    def data_at(self, date: Array, blank: TrialData) -> TrialData:
        strata, arms, time, is_event = self.patients
        # The event that sets the date must not miss it by rounding.
        date = date * (1 + 8 * jnp.finfo(time.dtype).eps)
        is_in, has_left = self.has_enrolled(date), self.entry + time <= date
        time = jnp.where(is_in, jnp.where(has_left, time, date - self.entry), 0)
        known = FollowUp(strata, jnp.where(is_in, arms, -1), time, is_in & has_left & is_event)
        assigned, events, exposure = (
            jnp.zeros(blank.layout.shape).at[strata, arms].add(values.astype(float))
            for values in (is_in, known.event, time)
        )
        return blank.replace(assigned=assigned, follow_up=known).with_exposure(events, exposure)


class _Looks(NamedTuple):
    """The looks so far.

    Attributes:
        monitor_state: The monitor's decisions.
        records: Those of the recorders that each look triggers.
        date: That of the last look that was held.
        leaving: For each arm, the first patient who enrols after it has left.
    """

    monitor_state: MonitorState
    records: Records
    date: Array
    leaving: Array


_Enrolled = tuple[FinishedTrial, _Dates]


class Timeline:
    def __init__(self, source: Source, plan: Plan, draws: Draws) -> None:
        self._source, self._plan, self._draws = source, plan, draws
        rule = plan.stopping_rule
        self._events, self._duration = source.ending(None if rule is None else rule.counts[-1])

    def _log(self, trial: FinishedTrial) -> Array:
        return PatientLog.of(trial)[: self._plan.execution.final_rows]

    def _dates(self, trial: FinishedTrial, number: Array) -> _Dates:
        plan = self._plan
        entries = self._source.entries(
            self._draws._replace(number=number), plan.rows, plan.patients
        )
        strata, arms, responses = log_columns(self._log(trial))
        entry = jnp.where(jnp.arange(len(arms)) < plan.patients, entries[: len(arms)], jnp.inf)
        time, is_event = unsigned(responses)
        events = in_order(jnp.where(is_event, entry + time, jnp.inf))
        return _Dates(FollowUp(strata, arms, time, is_event), entry, events)

    def _planned_end(self, dates: _Dates) -> Array:
        end = jnp.full((), jnp.inf, float) if self._events is None else dates.of_event(self._events)
        return end if self._duration is None else jnp.minimum(end, self._duration)

    def _before_looks(self, rule: StoppingRule) -> _Looks:
        layout = self._source.params.layout
        state, records = rule.start(layout.arms), self._plan.init_records("look", layout)
        return _Looks(
            state, records, jnp.zeros((), float), jnp.full(layout.arms, _NEVER, jnp.int32)
        )

    def _look(self, index: Array, before: _Looks, trial: FinishedTrial, dates: _Dates) -> _Looks:
        rule, (state, records, date, leaving) = self._plan.stopping_rule, before
        assert rule is not None
        own, end = dates.of_event(rule.counts[index]), self._planned_end(dates)
        # If events fall short, the final analysis takes those that there are.
        closes = (index == len(rule.counts) - 1) & (not self._plan.goes_on)
        is_held = closes | (jnp.isfinite(own) & (own <= end))
        now = jnp.where(closes & rule.reads_all, end, own)
        active = None if trial.data.active is None else state.active
        data = dates.data_at(now, trial.data.replace(active=active, grid=self._source.params.grid))
        date = jnp.where(state.goes_on & is_held, now, date)
        state = rule.after(state, with_rows(data, self._plan, trial.records), index, is_held)
        records = self._plan.update_records(records, (index, state))
        leaves = state.goes_on & ~state.active & (leaving == _NEVER)
        return _Looks(state, records, date, jnp.where(leaves, state.enrolled, leaving))

    def _at_end(self, trial: FinishedTrial, dates: _Dates, looks: _Looks | None) -> FinishedTrial:
        """Set the trial back to the date at which it ended."""
        if looks is not None:
            records = {**trial.records, **looks.records}
            trial = trial._replace(monitor_state=looks.monitor_state, records=records)
        if self._plan.goes_on:
            return trial
        end = self._planned_end(dates)
        date = end if looks is None or self._plan.overruns else looks.date
        log, is_in = self._log(trial), dates.has_enrolled(date)
        last_exit = jnp.where(is_in, dates.entry + dates.patients.time, 0).max()
        data = dates.data_at(date, trial.data)
        is_short = self._events is not None and data.observed.sum() < self._events
        return trial._replace(
            data=data,
            unconverged=(is_in & (log[:, CONVERGED] == 0)).sum(dtype=jnp.int32),
            guessed=jnp.where(is_in, log[:, PROBABILITIES:].max(1), 0).sum(),
            duration=jnp.where(jnp.isfinite(date), date, last_exit),
            is_short=is_short & (date == end),
        )

    def run(self, enrol: Enrol, each: Vectorize) -> FinishedTrial:
        rule, numbers = self._plan.stopping_rule, self._draws.number

        def enrolled(leaving: Array | None) -> _Enrolled:
            trial = enrol(leaving)
            return trial, each(self._dates)(trial, numbers)

        if rule is None:
            return each(self._at_end)(*enrolled(None), None)

        def hold(index: Array, looks: _Looks, last: _Enrolled) -> _Looks:
            return each(lambda *own: self._look(index, *own))(looks, *last)

        def enrol_and_hold(
            index: Array, carry: tuple[_Looks, _Enrolled]
        ) -> tuple[_Looks, _Enrolled]:
            last = enrolled(carry[0].leaving)
            return hold(index, carry[0], last), last

        looks, count = each(lambda _: self._before_looks(rule))(numbers), len(rule.counts)
        # With two arms, the trial ends when one leaves, so its patients need enrol only once.
        if self._source.params.layout.arms == 2:
            last = enrolled(None)
            looks = lax.fori_loop(0, count, lambda index, looks: hold(index, looks, last), looks)
        else:
            shapes = jax.eval_shape(enrolled, looks.leaving)
            blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
            looks, last = lax.fori_loop(0, count, enrol_and_hold, (looks, blank))
        return each(self._at_end)(*last, looks)
