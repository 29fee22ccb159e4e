"""Hold a trial's looks as its responses come in.

A trial that the monitor stops runs on to its maximum size, and is then set back to where it
stopped. That keeps a batch of trials in step.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.engine.delivery.base import Delivery
from jaxcara.engine.patient_rows import with_rows
from jaxcara.engine.plan import Plan
from jaxcara.engine.result import Records
from jaxcara.engine.trial import TrialState, with_arms
from jaxcara.monitoring.stopping_rule import MonitorState, StoppingRule
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.pytrees import select


class LookState(NamedTuple):
    """How far a trial's monitoring has come.

    Attributes:
        next_look: The index of the next look, from 0.
        monitor_state: The monitor's decisions so far.
        at_stop: The trial as it was at the look that stopped it, or else at the latest look.
        records: Those of the recorders that each look triggers.
    """

    next_look: Array
    monitor_state: MonitorState
    at_stop: TrialState
    records: Records


_Monitored = tuple[TrialState, LookState]


class Looks:
    def __init__(
        self, rule: StoppingRule, procedure: Procedure, plan: Plan, delivery: Delivery
    ) -> None:
        self._rule, self._procedure, self._plan, self._delivery = rule, procedure, plan, delivery
        self._count = len(rule.counts)
        # After the last look comes one that is never reached.
        self._responses = jnp.append(rule.counts, np.int32(2**31 - 1))

    def _snapshot(self, trial: TrialState) -> TrialState:
        """All of the trial that is set back after a stop."""
        recorders, records = self._plan.recorder_named, trial.records.items()
        kept = {name: record for name, record in records if not recorders[name].has_patient_rows}
        return trial._replace(records=kept)

    def start(self, trial: TrialState) -> LookState:
        layout = trial.data.layout
        state, records = self._rule.start(layout.arms), self._plan.init_records("look", layout)
        return LookState(jnp.zeros((), jnp.int32), state, self._snapshot(trial), records)

    def responses(self, looks: LookState) -> Array:
        """The number of responses at which the next look is held."""
        return self._responses[looks.next_look]

    def hold_due(self, trial: TrialState, looks: LookState, n_enrolled: Array) -> _Monitored:
        """Deliver the responses that are due by now, and pause for each look on the way."""
        # If responses fall short, the final analysis takes those that there are.
        closes = (n_enrolled == self._plan.patients) & (not self._plan.goes_on)

        def delivered(now: TrialState, looks: LookState) -> _Monitored:
            return self._delivery.deliver_due(now, n_enrolled, self.responses(looks)), looks

        def is_due(carry: _Monitored) -> Array:
            now, looks = carry
            is_reached: Array = now.n_observed >= self.responses(looks)
            return is_reached | (closes & (looks.next_look < self._count))

        def hold(carry: _Monitored) -> _Monitored:
            now, (index, state, at_stop, records) = carry
            is_held = (now.n_observed >= self._responses[index]) | (index == self._count - 1)
            at_stop = select(state.goes_on, self._snapshot(now), at_stop)
            data = with_rows(now.data, self._plan, now.records, self._delivery.has_arrived(now))
            state = self._rule.after(state, data, index, is_held)
            records = self._plan.update_records(records, (index, state))
            if now.data.active is not None:
                active = jnp.where(state.goes_on, state.active, now.data.active)
                now = with_arms(self._procedure, now, active)
            return delivered(now, LookState(index + 1, state, at_stop, records))

        return lax.while_loop(is_due, hold, delivered(trial, looks))

    def enrol_waiting(
        self,
        assigned: Callable[[Array, TrialState, Array], TrialState],
        trial: TrialState,
        looks: LookState,
        start: Array | np.int32,
        end: Array,
    ) -> _Monitored:
        """Enrol a stretch of patients, and hold its looks outside the innermost loop.

        A trial that reaches a look lets the rest of the stretch pass by. After the look the stretch
        runs again, and the trial joins it where it left. So all trials of a batch stay at the same
        patient's number, which keeps their arrays quick to index.
        """

        def run_and_hold(
            carry: tuple[TrialState, LookState, Array],
        ) -> tuple[TrialState, LookState, Array]:
            trial, looks, n_enrolled = carry
            needed = self.responses(looks)

            def step(number: Array, now: tuple[TrialState, Array]) -> tuple[TrialState, Array]:
                old, n_enrolled = now
                enrols = (number == n_enrolled) & (old.n_observed < needed)
                new = self._only_if(enrols, assigned(number, old, enrols), old)
                n_enrolled = n_enrolled + enrols
                return self._delivery.deliver_due(new, n_enrolled, needed), n_enrolled

            trial, n_enrolled = lax.fori_loop(start, end, step, (trial, n_enrolled))
            return *self.hold_due(trial, looks, n_enrolled), n_enrolled

        first = trial, looks, jnp.asarray(start, jnp.int32)
        return lax.while_loop(lambda carry: carry[2] < end, run_and_hold, first)[:2]

    def _only_if(self, enrols: Array, new: TrialState, old: TrialState) -> TrialState:
        """Take back the state and the small records, if the last patient did not enrol."""
        small = [(each.state, self._snapshot(each).records) for each in (new, old)]
        state, records = select(enrols, *small)
        return new._replace(state=state, records={**new.records, **records})

    def finish(self, trial: TrialState, looks: LookState) -> TrialState:
        """Set the trial back to its stop, and let the responses of those who had enrolled come."""
        if self._plan.overruns:
            return trial
        at_stop = looks.at_stop._replace(records={**trial.records, **looks.at_stop.records})
        return self._delivery.finish(at_stop, looks.monitor_state.enrolled)
