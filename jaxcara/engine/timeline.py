"""A survival trial in calendar time: its looks, its end, and its data as they stood then.

All patients enrol first, and the trial is then set back. That keeps a batch of trials in step, and
costs a sort for each look. Where a look can drop an arm, the patients enrol anew for each look: the
draws are the same, so nothing before the drop changes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.engine.sources import Draws, Source
from jaxcara.engine.trial import ARM, CONVERGED, PROBABILITIES, RESPONSE, STRATUM, Plan, TrialState
from jaxcara.model.data import TrialData
from jaxcara.model.survival.censoring import FollowUp, unsigned
from jaxcara.monitoring.stopping_rule import MonitorState, StoppingRule
from jaxcara.tracing.sorting import in_order

_NEVER = 2**31 - 1


class _Timeline(NamedTuple):
    """Those who never enrol have an infinite `entry`. `events` has their dates, in order."""

    patients: FollowUp
    entry: Array
    events: Array

    @staticmethod
    def of(log: Array, entries: Array, patients: Array) -> "_Timeline":
        entry = jnp.where(jnp.arange(len(log)) < patients, entries[: len(log)], jnp.inf)
        time, is_event = unsigned(log[:, RESPONSE])
        strata, arms = (log[:, column].astype(jnp.int32) for column in (STRATUM, ARM))
        events = in_order(jnp.where(is_event, entry + time, jnp.inf))
        return _Timeline(FollowUp(strata, arms, time, is_event), entry, events)

    def date_of(self, event: Any) -> Array:
        """Infinite if there are never so many."""
        return self.events.at[event - 1].get(mode="fill", fill_value=jnp.inf)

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


class _Looked(NamedTuple):
    """`date` is that of the last look held, and `leaving` the first patient whom each arm lacks."""

    monitor_state: MonitorState
    held: Any
    date: Array
    leaving: Array


class Timelines:
    """`each` maps a function of one trial over those that are run together."""

    def __init__(self, source: Source, plan: Plan, key: Array, each: Callable[..., Any]) -> None:
        self._source, self._plan, self._key, self._each = source, plan, key, each
        self._events, self._duration = source.ending(
            plan.stopping_rule and plan.stopping_rule.counts[-1]
        )

    def _timeline(self, trial: TrialState, number: Array) -> _Timeline:
        plan = self._plan
        assert plan.capacity
        entries = self._source.entries(Draws(self._key, number), plan.capacity, plan.patients)
        return _Timeline.of(trial.log[: plan.places], entries, plan.patients)

    def _end(self, line: _Timeline) -> Array:
        end = jnp.full((), jnp.inf, float) if self._events is None else line.date_of(self._events)
        return end if self._duration is None else jnp.minimum(end, self._duration)

    def _unlooked(self, stopping_rule: StoppingRule) -> _Looked:
        arms = self._source.params.layout.arms
        monitor_state = stopping_rule.start(arms)
        held = stopping_rule.at_every_look(monitor_state) if self._plan.keeps_log else None
        return _Looked(monitor_state, held, jnp.zeros((), float), jnp.full(arms, _NEVER, jnp.int32))

    def _look(self, look: Array, before: _Looked, trial: TrialState, line: _Timeline) -> _Looked:
        stopping_rule, (monitor_state, held, date, leaving) = self._plan.stopping_rule, before
        assert stopping_rule is not None
        own, end = line.date_of(stopping_rule.counts[look]), self._end(line)
        # If events fall short, the final analysis takes those that there are.
        closes = (look == len(stopping_rule.counts) - 1) & (not self._plan.goes_on)
        is_held = closes | (jnp.isfinite(own) & (own <= end))
        now = jnp.where(closes & stopping_rule.reads_all, end, own)
        active = None if trial.data.active is None else monitor_state.active
        data = line.data_at(now, trial.data.replace(active=active, grid=self._source.params.grid))
        date = jnp.where(monitor_state.goes_on & is_held, now, date)
        monitor_state = stopping_rule.after(monitor_state, data, look, is_held)
        if held is not None:
            held = jax.tree.map(lambda rows, row: rows.at[look].set(row), held, monitor_state)
        leaves = monitor_state.goes_on & ~monitor_state.active & (leaving == _NEVER)
        return _Looked(
            monitor_state, held, date, jnp.where(leaves, monitor_state.enrolled, leaving)
        )

    def _ended(self, trial: TrialState, line: _Timeline, looked: _Looked | None) -> TrialState:
        plan = self._plan
        if looked is not None:
            trial = trial._replace(monitor_state=looked.monitor_state, held=looked.held)
        if plan.goes_on:
            return trial
        end = self._end(line)
        date = end if looked is None or plan.overruns else looked.date
        log, is_in = trial.log[: plan.places], line.has_enrolled(date)
        last_exit = jnp.where(is_in, line.entry + line.patients.time, 0).max()
        data = line.data_at(date, trial.data)
        is_short = self._events is not None and data.observed.sum() < self._events
        return trial._replace(
            data=data,
            unconverged=(is_in & (log[:, CONVERGED] == 0)).sum(dtype=jnp.int32),
            guessed=jnp.where(is_in, log[:, PROBABILITIES:].max(1), 0).sum(),
            duration=jnp.where(jnp.isfinite(date), date, last_exit),
            is_short=is_short & (date == end),
        )

    def run(self, enrol: Callable[[Any], TrialState], numbers: Array) -> TrialState:
        """`enrol(leaving)` takes all patients through the loop."""
        stopping_rule, each = self._plan.stopping_rule, self._each

        def enrolled(leaving: Any) -> tuple[TrialState, _Timeline]:
            trial = enrol(leaving)
            return trial, each(self._timeline)(trial, numbers)

        if stopping_rule is None:
            return each(self._ended)(*enrolled(None), None)

        def held(look: Array, looked: _Looked, trial: TrialState, line: _Timeline) -> _Looked:
            return each(lambda *own: self._look(look, *own))(looked, trial, line)

        looked, count = (
            each(lambda _: self._unlooked(stopping_rule))(numbers),
            len(stopping_rule.counts),
        )
        # Of two arms, none can leave a trial that goes on.
        if self._source.params.layout.arms == 2:
            last = enrolled(None)
            looked = lax.fori_loop(0, count, lambda j, looked: held(j, looked, *last), looked)
        else:

            def anew(look: Array, carry: tuple[_Looked, Any]) -> tuple[_Looked, Any]:
                last = enrolled(carry[0].leaving)
                return held(look, carry[0], *last), last

            shapes = jax.eval_shape(enrolled, looked.leaving)
            blank = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
            looked, last = lax.fori_loop(0, count, anew, (looked, blank))
        return each(self._ended)(*last, looked)
