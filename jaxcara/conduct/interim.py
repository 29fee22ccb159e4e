"""What a monitor makes of a real trial."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxcara.conduct.schedule import as_planned, has_later_follow_up, until_now
from jaxcara.engine.replay import History, Log, replay
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.monitor import Monitor
from jaxcara.monitoring.stopping_rule import Schedule, StoppingRule
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.compiling import run_once


class HeldLook(NamedTuple):
    """One look at a real trial. Arrays have an entry for each arm.

    Attributes:
        responses: Those that it read, or the events.
        fraction: That number, over the last look's.
        enrolled: The patients by then.
        boundary: The bound on Z, if the monitor spends alpha.
        statistics: What it decided on: each arm's Z or probability, or NaN if it has none.
        wins: The arms that have won by then.
        dropped: Those that have been dropped.
        stops: Whether the trial ends there.
        to_win: The bound on the statistics above which an arm wins there, or NaN.
        to_drop: That below which one is dropped.
    """

    responses: int
    fraction: float
    enrolled: int
    boundary: float | None
    statistics: Any
    wins: Any
    dropped: Any
    stops: bool
    to_win: float
    to_drop: float


class Held(NamedTuple):
    """A real trial, replayed with its looks. `plan` has those that `next` would hold."""

    log: Log
    stopping_rule: StoppingRule
    looks: list[HeldLook]
    plan: Schedule

    @property
    def decisions(self) -> list[tuple[list[bool], list[bool], bool]]:
        """At each look, the arms that have won or been dropped, and whether the trial stops."""
        return [(look.wins.tolist(), look.dropped.tolist(), look.stops) for look in self.looks]

    def changes_trial_at(self, number: int) -> bool:
        """Whether the trial had ended by this look, or an arm left at it."""
        held = self.log.trial.held
        before = held.active[number - 1] if number else True
        return not held.goes_on[number] or bool((held.active[number] != before).any())


def _limits(stopping_rule: StoppingRule, number: Array) -> tuple[Array, Array]:
    boundary = None if stopping_rule.boundaries is None else stopping_rule.boundaries[number]
    return stopping_rule.monitor.limits(
        number, stopping_rule.is_planned[number], number == stopping_rule.final, boundary
    )


@dataclasses.dataclass(frozen=True)
class Interim:
    """A real trial with so many responses or events `known`, which is to be analysed now."""

    design: Procedure
    trial: Scenario
    history: History
    known: int
    expected_counts: ExpectedCounts
    alpha: float
    is_final: bool

    def hold(self, monitor: Monitor, analysis: Method | None) -> Held:
        """Hold the looks so far. What a planned look decides, as `next` holds it, always stands."""
        monitor, plan = as_planned(monitor, self.history, self.trial.params.layout)

        def replayed(schedule: Schedule) -> Held:
            stopping_rule = StoppingRule.of(
                monitor, analysis, self.expected_counts, self.alpha, schedule
            )
            log = replay(self.design, self.trial.params, self.history, stopping_rule=stopping_rule)
            return Held(log, stopping_rule, self._looks(log, stopping_rule), plan)

        if self.known > plan.counts[-1] and not self.is_final:
            return replayed(plan._replace(reads_all=False))
        if self.is_final and self._has_run_its_course(plan):
            return replayed(plan)
        schedule = until_now(plan, self.known, self.is_final, moves_a_look=False)
        held = replayed(schedule)
        moved = until_now(plan, self.known, self.is_final, moves_a_look=True)
        is_just_past = len(moved.counts) < len(schedule.counts)
        if is_just_past and not held.changes_trial_at(len(moved.counts) - 1):
            schedule, held = moved, replayed(moved)
        if not self.is_final and has_later_follow_up(self.history, self.trial.params.layout):
            # Every later replay holds this look at the date of its last event.
            at_its_date = replayed(schedule._replace(reads_all=False))
            if at_its_date.decisions != held.decisions:
                return at_its_date
        return held

    def _has_run_its_course(self, plan: Schedule) -> bool:
        """Whether it falls short of its last look in a way that `simulate` allows for."""
        if self.known >= plan.counts[-1]:
            return False
        course = self.trial.truth.course
        if course is not None:
            return course.duration is not None
        return len(self.history.arms) >= plan.counts[-1]

    def _looks(self, log: Log, stopping_rule: StoppingRule) -> list[HeldLook]:
        held, counts = log.trial.held, np.minimum(stopping_rule.counts, self.known)
        # A look that the responses never reach is skipped, and keeps the number of the one before.
        numbers = [j for j in range(len(counts)) if held.look[j] == j]
        return [
            HeldLook(
                int(counts[j]),
                float(counts[j] / stopping_rule.monitor.looks[-1]),
                int(held.enrolled[j]),
                None if stopping_rule.boundaries is None else float(stopping_rule.boundaries[j]),
                held.statistics[j],
                held.wins[j],
                held.dropped[j],
                not held.goes_on[j],
                *map(float, run_once(_limits, stopping_rule, np.int32(j))),
            )
            for j in numbers
        ]
