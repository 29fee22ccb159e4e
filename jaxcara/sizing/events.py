"""A survival trial's power, and the events, patients and duration that give one."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.inference.log_rank import LogRank
from jaxcara.inference.method import Method
from jaxcara.model.parameters import Floats
from jaxcara.model.scenario import Scenario
from jaxcara.model.survival.follow_up import NEEDS_ACCRUAL
from jaxcara.model.truth import Truth
from jaxcara.procedures.complete import Complete
from jaxcara.procedures.procedure import (
    Procedure,
    allocates_as_ours,
    known_aim,
    outline_of,
    sized,
    with_events,
)
from jaxcara.simulation.stopping import with_looks
from jaxcara.sizing.forecast import NoSize
from jaxcara.sizing.formulas import spends_alpha
from jaxcara.sizing.nulls import one_analysis
from jaxcara.sizing.rejection import chance_to_miss, demand_of
from jaxcara.sizing.schoenfeld import event_signal
from jaxcara.sizing.signal import Signal
from jaxcara.sizing.staged import Prospect, check_can_win, least_enough, simulated, with_spending
from jaxcara.theory.limits import limit
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import overrides

# With so many patients in a stratum, balance within it gains about a point of power.
_FULL_STRATUM = 35
# With fewer, the effect is so large that the formula overstates the power by over two points.
_FEWEST_EVENTS = 50


class SurvivalSize(NamedTuple):
    """The events that give a power, the patients who give those, and the expected time it takes."""

    events: int
    patients: int
    duration: float


def power_at(analysis: Method, found: Signal, alpha: float) -> float:
    demand = demand_of(analysis, found, 1.0, math.inf, alpha)
    return 1 - float(run_once(chance_to_miss, analysis, found, demand))


class EventForecast:
    """The formula serves the log-rank test at fixed shares. All else is simulated, on one seed."""

    def __init__(self, design: Procedure, scenario: Scenario, analysis: Any, alpha: float) -> None:
        truth, layout, monitor = scenario.truth, scenario.params.layout, design.monitoring
        if truth.course is None or truth.schedule is None:
            raise InputError(NEEDS_ACCRUAL)
        self._design, self._scenario = design.for_trial(truth.params), scenario
        self._course, self._accrual, self._alpha = truth.course, truth.schedule, alpha
        endless = monitor and monitor.resized(checks.MAX_PATIENTS)
        self._test = one_analysis(
            analysis, design.replace(monitoring=endless), [truth], checks.MAX_PATIENTS
        )
        # Z is a Brownian motion in the events only if the ratio does not change with time.
        is_steady = np.ptp(truth.course.lifetimes.log_ratios(), axis=0).max() < 1e-9
        self._spends = spends_alpha(monitor) and layout.arms == 2 and is_steady
        self._has_formula = (
            (monitor is None or self._spends)
            # Shares that follow the estimates rise and fall with the statistic itself.
            and outline_of(design, layout, 0).shares is not None
            and truth.pool is None
            and isinstance(self._test, LogRank)
            and not overrides(self._test, but=("name", "title"))
        )
        self.notes: list[str] = []
        self.is_simulated = not self._has_formula

    def _choose_method(self, patients: float, events: float) -> None:
        """What small strata cost is known only for complete randomization."""
        strata = self._scenario.params.layout.over(self._test.covariates).strata
        is_sparse = strata > 1 and patients < _FULL_STRATUM * strata
        is_complete = isinstance(self._design, Complete) and allocates_as_ours(self._design)
        is_sparse = is_sparse and not is_complete
        self.is_simulated = not self._has_formula or is_sparse or events < _FEWEST_EVENTS

    def notes_at(self, patients: int) -> list[str]:
        """There are none, as a design that adapts is simulated."""
        return []

    def analysis(self, patients: int) -> Method:
        return self._test

    def _shares(self, truth: Truth) -> Floats:
        aim, layout = known_aim(self._design), truth.params.layout
        fixed = np.array(1 / layout.arms) if aim is None else aim.fixed_shares(layout)
        if fixed is not None:
            return np.broadcast_to(fixed, layout.shape)
        return limit(self._design, truth.at_last_patient())[0]

    def _cut(self, patients: float, end: float) -> tuple[Signal, float]:
        """The signal and the events of a trial that is analysed at a time."""
        course = self._course.replace(events=None, duration=end, patients=float(patients))
        truth = self._scenario.truth.replace(course=course)
        shares = self._shares(truth)
        events = course.events_by(self._accrual, end, truth.params.prevalence[:, None] * shares)
        return event_signal(self._test, shares, truth, end), events

    def _end(self, truth: Truth, **changes: Any) -> float:
        assert truth.course is not None
        cells = truth.params.prevalence[:, None] * self._shares(truth)
        return truth.course.replace(**changes).end(self._accrual, cells)

    def _stops(self, design: Procedure, found: Signal, part: float = 1) -> tuple[float, Any, Any]:
        """The power, the looks held and the chance to end at each, given a part of the events."""
        monitor: Any = design.monitoring
        expected_counts = outline_of(design, self._scenario.params.layout, 0)
        known, gap = monitor.looks[-1] * part, float(found.gap[0])
        # The mean at which a Z with an SD of 1 would have this power in a fixed trial.
        bound = math.copysign(NormalDist().inv_cdf(1 - self._alpha / (self._test.sides or 2)), gap)
        drift = gap if abs(gap) < abs(bound) else bound + (gap - bound) / found.actual.item() ** 0.5
        return with_spending(monitor, self._test, expected_counts, self._alpha, known, drift)

    def _formula(self, patients: float, end: float) -> float:
        found = self._cut(patients, end)[0]
        if self._spends:
            return self._stops(self._design, found)[0]
        return power_at(self._test, found, self._alpha)

    def prospect(self, design: Procedure, scenario: Scenario, patients: int) -> Prospect:
        truth = with_looks(scenario, design).truth.for_size(patients)
        design, course = sized(design, truth, patients), truth.course
        assert course is not None
        end = self._end(truth)
        shares = self._shares(truth)
        events = course.events_by(self._accrual, end, truth.params.prevalence[:, None] * shares)
        self._choose_method(patients, events)
        if self.is_simulated:
            return simulated(design, scenario, patients, self._test, self._alpha)
        found = event_signal(self._test, shares, truth, end)
        if design.monitoring is None:
            return Prospect(
                power_at(self._test, found, self._alpha), float(course.enrolled(self._accrual, end))
            )
        power, looks, stops = self._stops(design, found, min(events / course.events, 1))
        ends = [*(self._end(truth, events=look) for look in looks[:-1]), end]
        return Prospect(power, float(course.enrolled(self._accrual, np.array(ends)) @ stops))

    def power(self, patients: int) -> float:
        return self.prospect(self._design, self._scenario, patients).power

    def gaps(self, size: SurvivalSize) -> Floats:
        """Each arm's lead over the edge of the null."""
        return np.asarray(self._cut(size.patients, size.duration)[0].gap)

    def resized(self, size: SurvivalSize) -> tuple[Procedure, Scenario]:
        """A trial that counts events ends at those, so that its duration is only expected."""
        design, monitor, course = self._design, self._design.monitoring, self._course
        counts = monitor is not None or course.events is not None or course.duration is None
        ending = {"events": size.events, "duration": None} if counts else {}
        truth = self._scenario.truth.with_course(patients=float(size.patients), **ending)
        design = with_events(
            design.replace(monitoring=monitor and monitor.resized(size.events)), None, size.patients
        )
        return design.for_size(size.patients), self._scenario.with_truth(truth)

    def _span(self) -> tuple[float, float]:
        """Of the patients if the duration is given, and otherwise of the time."""
        course, accrual = self._course, self._accrual
        if course.duration is not None:
            most = accrual.enrolled_by(np.array(course.duration), checks.MAX_PATIENTS)
            most = most if accrual.period is None else checks.MAX_PATIENTS
            return min(1.0, most / 2), float(most)
        if math.isinf(course.patients):
            raise InputError(
                "a survival trial's size needs its duration, to find the patients, or else its "
                "patients, to find the duration."
            )
        first = float(accrual.time_of(np.array(1.0), course.patients))
        return first, course.last_entry(accrual) + course.lifetimes.time_at(20).max()

    def _trial_at(self, place: float) -> tuple[float, float]:
        course = self._course
        return (course.patients, place) if course.duration is None else (place, course.duration)

    def _refusal(self, most: float) -> NoSize:
        gaps = self._cut(*self._trial_at(self._span()[1]))[0].gap
        if not gaps.any():
            why = "equal" if self._test.margin is None else "just the margin apart"
            return NoSize(f"the arms' hazards are {why}, so no trial has that power.")
        if self._test.sides == 1 and not (gaps > 0).any():
            return NoSize("the test is one-sided, and the effect is on its other side.")
        if self._course.duration is None:
            return NoSize(
                f"the events for that power can never be reached: {self._course.patients:,.0f} "
                f"patients give a power of at most {most:.3f}. Enrol more, or give a duration, "
                "for which the patients are found."
            )
        return NoSize(
            f"the {self._span()[1]:,.0f} patients who can enrol within the duration give a power "
            f"of {most:.3f}. Raise the accrual or the duration."
        )

    def _by_formula(self, goal: float) -> tuple[float, float]:
        """The least patients or time. Power can fall again with time, so it searches upward.

        If none will do, but simulated trials are to decide, it is the best.
        """
        from scipy.optimize import brentq

        low, high = self._span()
        places, powers = np.geomspace(low, high, 2 + int(2 * math.log2(high / low))), []
        for before, place in zip([low / 1e3, *places], places, strict=False):
            powers.append(self._formula(*self._trial_at(place)))
            if powers[-1] >= goal:
                return self._trial_at(
                    brentq(lambda x: self._formula(*self._trial_at(x)) - goal, before, place)
                )
        patients, end = self._trial_at(places[np.argmax(powers)])
        self._choose_method(patients, self._cut(patients, end)[1])
        if self.is_simulated and max(powers) > 2 * self._alpha:
            return patients, end
        raise self._refusal(max(powers))

    def _with_patients(self, patients: float) -> SurvivalSize:
        events = math.ceil(self._cut(patients, self._course.duration)[1] - 1e-9)
        return SurvivalSize(events, math.ceil(patients - 1e-9), self._course.duration)

    def _with_events(self, events: int) -> SurvivalSize:
        truth = self._scenario.truth.with_course(events=events)
        if math.isinf(end := self._end(truth)):
            raise NoSize(
                f"{events:,} events can never be reached with {self._course.patients:,.0f} "
                "patients. Enrol more, or give a duration, for which the patients are found."
            )
        return SurvivalSize(events, int(self._course.patients), end)

    def plan(self, goal: float) -> SurvivalSize:
        patients, end = self._by_formula(goal)
        check_can_win(self._test, self._scenario.truth, self._design.monitoring)
        if self._course.duration is not None:
            size_at, guess, most = self._with_patients, patients, int(self._span()[1])
        else:
            size_at, most = self._with_events, int(self._cut(patients, math.inf)[1] - 1e-6)  # type: ignore[assignment]
            guess = math.ceil(self._cut(patients, end)[1] - 1e-9)
        self._choose_method(patients, self._cut(patients, end)[1])
        if not self.is_simulated:
            return size_at(guess)

        def is_enough(count: int) -> bool:
            try:
                size = size_at(count)
                trial = self.resized(size)
            except InputError:
                return False
            return simulated(*trial, size.patients, self._test, self._alpha).power >= goal

        unit = "patients" if self._course.duration is not None else "events"
        return size_at(least_enough(is_enough, min(math.ceil(guess), most), most, True, unit))

    def size(self, goal: float) -> int:
        if self._course.duration is None:
            raise InputError(
                "with no duration, a survival trial's patients are yours to choose: "
                "jc.survival_size gives the events and the duration for them."
            )
        found = self.plan(goal)
        if self._course.events not in (None, found.events):
            self.notes.append(
                f"That size is for {found.events:,} events, and not the scenario's "
                f"{self._course.events:,}."
            )
        return found.patients
