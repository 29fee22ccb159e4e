"""Hold a trial's looks as its responses come in.

A trial runs on past its end, and is then set back to it. So a batch of trials keeps in step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.engine.news import News
from jaxcara.engine.trial import Plan, TrialState, with_arms
from jaxcara.monitoring.stopping_rule import MonitorState, StoppingRule
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.pytrees import select


class Watched(NamedTuple):
    """The place of the coming look, and the trial as it was at the last one that counted."""

    number: Array
    monitor_state: MonitorState
    ending: TrialState
    held: Any


class Looks:
    def __init__(
        self, stopping_rule: StoppingRule, procedure: Procedure, plan: Plan, news: News
    ) -> None:
        self._watch, self._procedure, self._plan, self._news = stopping_rule, procedure, plan, news
        self._count = len(stopping_rule.counts)
        self._responses = jnp.append(stopping_rule.counts, np.int32(2**31 - 1))

    def start(self, trial: TrialState) -> Watched:
        monitor_state = self._watch.start(trial.data.layout.arms)
        held = self._watch.at_every_look(monitor_state) if self._plan.keeps_log else None
        return Watched(jnp.zeros((), jnp.int32), monitor_state, trial._replace(log=None), held)

    def responses(self, watched: Watched) -> Array:
        """Those that the coming look needs."""
        return self._responses[watched.number]

    def _without_leavers(self, trial: TrialState, monitor_state: MonitorState) -> TrialState:
        if trial.data.active is None:
            return trial
        active = jnp.where(monitor_state.goes_on, monitor_state.active, trial.data.active)
        return with_arms(self._procedure, trial, active)

    def hold_due(
        self, trial: TrialState, watched: Watched, enrolled: Array
    ) -> tuple[TrialState, Watched]:
        """Hear what is due once so many have enrolled, and pause at each look on the way."""
        # If responses fall short, the final analysis takes those that there are.
        closes = (enrolled == self._plan.patients) & (not self._plan.goes_on)

        def heard(now: TrialState, watched: Watched) -> tuple[TrialState, Watched]:
            now = self._news.hear_due(
                now._replace(log=trial.log), enrolled, self.responses(watched)
            )
            return now._replace(log=None), watched

        def is_due(carry: tuple[TrialState, Watched]) -> Array:
            now, watched = carry
            return (now.known >= self.responses(watched)) | (
                closes & (watched.number < self._count)
            )

        def hold(carry: tuple[TrialState, Watched]) -> tuple[TrialState, Watched]:
            now, (number, monitor_state, ending, held) = carry
            is_held = (now.known >= self._responses[number]) | (number == self._count - 1)
            ending = select(monitor_state.goes_on, now, ending)
            monitor_state = self._watch.after(monitor_state, now.data, number, is_held)
            if held is not None:
                held = jax.tree.map(lambda rows, row: rows.at[number].set(row), held, monitor_state)
            return heard(
                self._without_leavers(now, monitor_state),
                Watched(number + 1, monitor_state, ending, held),
            )

        now, watched = lax.while_loop(is_due, hold, heard(trial, watched))
        return now._replace(log=trial.log), watched

    def end(self, trial: TrialState, watched: Watched) -> TrialState:
        if not self._plan.overruns:
            ending = watched.ending._replace(log=trial.log)
            trial = self._news.after_end(ending, watched.monitor_state.enrolled)
        return trial._replace(monitor_state=watched.monitor_state, held=watched.held)
