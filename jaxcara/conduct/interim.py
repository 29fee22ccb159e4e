"""Hold a monitor's looks at a real trial: the planned ones so far, and one at the present data."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.conduct.real_spec import RealTrialSpec
from jaxcara.conduct.schedule import bounds_by_look, until_now, with_looks
from jaxcara.engine.recorders import LookHistory
from jaxcara.engine.replay import Log
from jaxcara.hints import Bools, Number, Values
from jaxcara.inference.method import Method
from jaxcara.monitoring.monitor import Monitor
from jaxcara.monitoring.stopping_rule import Schedule, StoppingRule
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
        worse: Those of the dropped arms that were shown to be worse, or to be the worst.
    """

    responses: int
    fraction: float
    enrolled: int
    boundary: float | None
    statistics: Values
    wins: Values
    dropped: Values
    stops: bool
    to_win: float
    to_drop: float
    worse: Values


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

    @property
    def entered_last_look(self) -> Bools:
        """Whether each arm was still in the trial when the last of these looks was held."""
        if len(self.looks) == 1:
            return np.ones(len(self.looks[0].wins), bool)
        return ~np.asarray(self.looks[-2].wins | self.looks[-2].dropped)

    def changes_trial_at(self, number: int) -> bool:
        """Whether the trial had ended by this look, or an arm left at it."""
        held = LookHistory.of(self.log.trial)
        before = held.active[number - 1] if number else True
        return not held.goes_on[number] or bool((held.active[number] != before).any())

    def with_present_look(self) -> Monitor:
        """The monitor whose plan lists the present look, with the bounds that it had."""
        monitor, look, number = self.stopping_rule.monitor, self.looks[-1], len(self.looks) - 1
        if self.stopping_rule.is_planned[number]:
            looks = np.array(monitor.looks)
            looks[number] = look.responses
            return monitor.replace(looks=looks)
        bounds = bounds_by_look(monitor)
        for key, values in bounds.items():
            setting = monitor._per_look_settings[key]
            limit = look.to_win if setting.is_for_winning else look.to_drop
            bounds[key] = np.insert(values, number, limit if setting.is_limit else setting.no_bound)
        return with_looks(monitor, np.insert(monitor.looks, number, look.responses), bounds)


def _limits(stopping_rule: StoppingRule, number: Array) -> tuple[Number, Number]:
    """The bounds to win and to be dropped at one look."""
    boundary = None if stopping_rule.boundaries is None else stopping_rule.boundaries[number]
    is_planned, is_last = stopping_rule.is_planned[number], number == stopping_rule.final
    high, low = stopping_rule.monitor.limits(number, is_planned, is_last, boundary)
    if (further := stopping_rule.futility_boundaries) is not None:
        low = jnp.where(is_planned & ~is_last, jnp.maximum(low, further[number]), low)
    return high, low


def _limits_at(stopping_rule: StoppingRule, number: int) -> tuple[float, float]:
    high, low = run_once(_limits, stopping_rule, np.int32(number))
    return float(high), float(low)


@dataclasses.dataclass(frozen=True)
class Interim:
    """A monitored real trial that is to be analysed now, with the design's own `monitor`."""

    spec: RealTrialSpec
    monitor: Monitor
    is_final: bool

    def hold(self, monitor: Monitor, analysis: Method | None) -> Held:
        """Hold the looks so far. A decision that `next` made at a planned look is never undone."""
        spec, known = self.spec, self.spec.known
        monitor, plan = spec.responses.as_planned(monitor, spec.history)

        def replayed(schedule: Schedule) -> Held:
            stopping_rule = StoppingRule.of(
                monitor, analysis, spec.expected_counts, spec.alpha, schedule
            )
            log = spec.replayed(stopping_rule)
            return Held(log, stopping_rule, self._looks(log, stopping_rule), plan)

        if known > plan.counts[-1] and not self.is_final:
            return replayed(plan._replace(reads_all=False))
        if self.is_final and known < plan.counts[-1] and self.early_end(plan):
            return replayed(plan)
        schedule = until_now(plan, known, self.is_final, moves_a_look=False)
        held = replayed(schedule)
        # A look just past a planned one replaces it, unless the planned one changed the trial.
        moved = until_now(plan, known, self.is_final, moves_a_look=True)
        is_just_past = len(moved.counts) < len(schedule.counts)
        if is_just_past and not held.changes_trial_at(len(moved.counts) - 1):
            schedule, held = moved, replayed(moved)
        if not self.is_final and spec.responses.has_later_follow_up(spec.history):
            # Every later replay holds this look at the date of its last event.
            at_its_date = replayed(schedule._replace(reads_all=False))
            if at_its_date.decisions != held.decisions:
                return at_its_date
        return held

    def early_end(self, plan: Schedule) -> str | None:
        """The condition under which it ends short of its last look, as a simulated trial can."""
        return self.spec.responses.early_end(self.spec.truth, self.spec.patients, plan.counts[-1])

    def _looks(self, log: Log, stopping_rule: StoppingRule) -> list[HeldLook]:
        held, counts = LookHistory.of(log.trial), np.minimum(stopping_rule.counts, self.spec.known)
        # A look that the responses never reach is skipped, and keeps the number of the one before.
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
                *_limits_at(stopping_rule, j),
                held.worse[j],
            )
            for j in range(len(counts))
            if held.look[j] == j
        ]
