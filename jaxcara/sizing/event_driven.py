"""A survival trial's power, and the events, patients and duration that give one."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.inference.hypotheses import null_scenario
from jaxcara.inference.method import Method
from jaxcara.model.accrual import Accrual
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.model.survival.follow_up import NEEDS_ACCRUAL
from jaxcara.model.survival.truth import SurvivalTruth, survival_truth
from jaxcara.model.truth import Truth
from jaxcara.procedures.procedure import Procedure, known_aim
from jaxcara.sizing.bracketing import from_rough_guess
from jaxcara.sizing.group_sequential import StoppingChances, stopping_chances
from jaxcara.sizing.noncentrality import Noncentrality
from jaxcara.sizing.power_model import (
    ExpectedSizes,
    NoSize,
    PowerEstimate,
    PowerModel,
    SampleSize,
    SizedTrial,
    SurvivalSize,
    check_can_win,
    check_detectable,
)
from jaxcara.sizing.rejection import large_sample_power
from jaxcara.sizing.schoenfeld import log_rank_noncentrality
from jaxcara.sizing.simulated import simulated, simulated_power
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.theory.limits import limit

# With this many patients in a stratum, balance within it gains about a point of power.
_FULL_STRATUM = 35
# With fewer, the effect is so large that the formula overstates the power by over two points.
_FEWEST_EVENTS = 50


class _Cutoff(NamedTuple):
    """A trial of so many patients, analysed at the time `end`: what it can expect by then."""

    patients: float
    end: float
    events: float
    noncentrality: Noncentrality


def _accrual_of(truth: Truth) -> Accrual:
    if truth.schedule is None:
        raise InputError(NEEDS_ACCRUAL)
    return truth.schedule


class EventDrivenPower(PowerModel):
    """Schoenfeld's formula for the log-rank test at fixed shares, and otherwise simulation.

    If the scenario has a duration, a size is a number of patients. Otherwise the patients are
    given, and a size is a number of events and the time that those take.
    """

    _scenario: Scenario
    _truth: SurvivalTruth

    def __init__(
        self,
        design: Procedure,
        scenario: Scenario | Parameters,
        analysis: Method | None,
        alpha: float,
    ) -> None:
        truth, monitor = survival_truth(checked_scenario(scenario).truth), design.monitoring
        self._follow_up, self._accrual = truth.follow_up, _accrual_of(truth)
        super().__init__(design, scenario, analysis, alpha)
        self._layout = truth.params.layout
        largest = self._design.replace(monitoring=monitor and monitor.resized(checks.MAX_PATIENTS))
        spec = self._spec(largest, checks.MAX_PATIENTS)
        self._analysis = spec.analysis
        # Z is a Brownian motion in the events only if the hazard ratio does not change with time.
        self._is_brownian = (
            monitor is not None
            and monitor.has_crossing_formula
            and self._layout.arms == 2
            and np.ptp(self._follow_up.lifetimes.log_ratios(), axis=0).max() < 1e-9
        )
        self.has_formula = (
            (monitor is None or self._is_brownian)
            # Shares that follow the estimates rise and fall with the statistic itself.
            and spec.expected_counts.shares is not None
            and truth.pool is None
            and truth.covariates is None
            and self._analysis.has_events_formula
        )

    @staticmethod
    def scenario_at(scenario: Scenario | Parameters, patients: int) -> Scenario:
        return checked_scenario(scenario).for_size(patients)

    @staticmethod
    def powers_at_shares(
        analysis: Method, allocations: Floats, truth: Truth, patients: int, alpha: float
    ) -> Floats:
        truth, accrual, powers = survival_truth(truth), _accrual_of(truth), []
        for shares in allocations:
            end = truth.follow_up.end(accrual, truth.params.prevalence[:, None] * shares)
            found = log_rank_noncentrality(analysis, shares, truth, end)
            powers.append(large_sample_power(analysis, found, 1, alpha))
        return np.array(powers)

    def analysis(self, patients: int) -> Method:
        return self._analysis

    def power(self, patients: int) -> PowerEstimate:
        return self._estimate(self._design, self._scenario, patients)

    def size(self, goal: float) -> SampleSize:
        if self._follow_up.duration is None:
            raise InputError(
                "with no duration, a survival trial's patients are yours to choose: "
                "jc.survival_size gives the events and the duration for them."
            )
        found, given = self.survival_size(goal)[0], self._follow_up.events
        if given in (None, found.events):
            return SampleSize(found.patients, [])
        note = f"That size is for {found.events:,} events, and not the scenario's {given:,}."
        return SampleSize(found.patients, [note])

    def plan(self, goal: float) -> SizedTrial:
        size, is_simulated = self.survival_size(goal)
        design, scenario = self._trial_of(size)
        expected = None
        if design.monitoring is not None:
            both = scenario, null_scenario(self._analysis, scenario)
            expected = ExpectedSizes(
                *(self._estimate(design, each, size.patients).expected_size for each in both)
            )
        effects = self._cutoff(size.patients, size.duration).noncentrality.effects
        return SizedTrial(
            size.patients,
            design,
            scenario,
            self._analysis,
            effects,
            is_simulated,
            expected,
            ending=size,
        )

    def survival_size(self, goal: float) -> tuple[SurvivalSize, bool]:
        """The smallest trial that has this power, and whether simulation found it."""
        cutoff = self._search_by_formula(goal)
        check_can_win(self._analysis, self._truth, self._design.monitoring)
        if self._follow_up.duration is not None:
            size_at, unit = self._size_with_patients, "patients"
            guess, highest = cutoff.patients, int(self._search_range()[1])
        else:
            size_at, unit = self._size_with_events, "events"
            guess = math.ceil(cutoff.events - 1e-9)
            highest = int(self._cutoff(cutoff.patients, math.inf).events - 1e-6)
        if not self._needs_simulation(cutoff):
            return size_at(guess), False

        def is_enough(count: int) -> bool:
            try:
                size = size_at(count)
                trial = self._trial_of(size)
            except InputError:
                return False
            return simulated_power(*trial, size.patients, self._analysis, self._alpha).power >= goal

        first = min(math.ceil(guess), highest)
        size = size_at(from_rough_guess(is_enough, first, highest, True, unit))
        return (size if self._truth.covariates is None else self._with_simulated_end(size)), True

    def _with_simulated_end(self, size: SurvivalSize) -> SurvivalSize:
        """The formulas for events and duration are those of a patient at the covariates' means."""
        _, scenario = self._trial_of(size)
        # As in the formulas, the duration is that of a trial that does not stop early.
        design = self._design.replace(monitoring=None)
        result = simulated(design, scenario, size.patients, self._analysis, self._alpha)
        if scenario.truth.planned_events is None:
            return size._replace(events=round(float(result["events"].mean)))
        return size._replace(duration=float(result["duration"].mean))

    def _needs_simulation(self, cutoff: _Cutoff) -> bool:
        """The formula knows what small strata cost only under complete randomization."""
        strata = self._layout.over(self._analysis.covariates).strata
        is_sparse = strata > 1 and cutoff.patients < _FULL_STRATUM * strata
        return (
            not self.has_formula
            or (is_sparse and not self._design._is_complete_randomization)
            or cutoff.events < _FEWEST_EVENTS
        )

    def _shares(self, truth: Truth) -> Floats:
        """The allocation that the design tends to. With no target it is taken as equal."""
        aim, layout = known_aim(self._design), self._layout
        fixed = np.array(1 / layout.arms) if aim is None else aim.fixed_shares(layout)
        if fixed is not None:
            return np.broadcast_to(fixed, layout.shape)
        return limit(self._design, truth.at_last_patient())[0]

    def _expected_end(self, truth: SurvivalTruth, events: float | None = None) -> float:
        """The time at which the trial ends, or would if it ended at these events."""
        follow_up = truth.follow_up if events is None else truth.follow_up.replace(events=events)
        return follow_up.end(self._accrual, truth.params.prevalence[:, None] * self._shares(truth))

    def _cutoff(self, patients: float, end: float, truth: SurvivalTruth | None = None) -> _Cutoff:
        """By default the truth is the model's own, with these patients and this duration."""
        if truth is None:
            changed = self._follow_up.replace(events=None, duration=end, patients=float(patients))
            truth = self._truth.replace(follow_up=changed)
        shares = self._shares(truth)
        cells = truth.params.prevalence[:, None] * shares
        found = log_rank_noncentrality(self._analysis, shares, truth, end)
        return _Cutoff(patients, end, truth.follow_up.events_by(self._accrual, end, cells), found)

    def _with_looks(
        self, design: Procedure, cutoff: _Cutoff, fraction: float = 1
    ) -> StoppingChances:
        """For a trial that reaches this fraction of the last look's events."""
        assert design.monitoring is not None
        found = cutoff.noncentrality
        level, mean = self._alpha / (self._analysis.sides or 2), float(found.effects[0])
        # The drift is the mean at which a Z with an SD of 1 would have the same fixed-sample power.
        bound, sd = math.copysign(NormalDist().inv_cdf(1 - level), mean), found.actual.item() ** 0.5
        drift = mean if abs(mean) < abs(bound) else bound + (mean - bound) / sd
        events = design.monitoring.looks[-1] * fraction
        return stopping_chances(self._spec(design, 0), self._analysis, events, drift)

    def _formula_power(self, cutoff: _Cutoff) -> float:
        if self._is_brownian:
            return self._with_looks(self._design, cutoff).power
        return large_sample_power(self._analysis, cutoff.noncentrality, 1, self._alpha)

    def _estimate(self, design: Procedure, scenario: Scenario, patients: int) -> PowerEstimate:
        spec = TrialSpec.of(design, scenario.truth, patients, self._analysis, self._alpha)
        design, truth = spec.design, survival_truth(spec.truth)
        cutoff = self._cutoff(patients, self._expected_end(truth), truth)
        if self._needs_simulation(cutoff):
            return simulated_power(design, scenario, patients, self._analysis, self._alpha)
        if design.monitoring is None:
            enrolled = truth.follow_up.enrolled(self._accrual, cutoff.end)
            return PowerEstimate(self._formula_power(cutoff), float(enrolled))
        found = self._with_looks(
            design, cutoff, min(cutoff.events / design.monitoring.looks[-1], 1)
        )
        ends = [*(self._expected_end(truth, look) for look in found.looks[:-1]), cutoff.end]
        enrolled = truth.follow_up.enrolled(self._accrual, np.array(ends))
        return PowerEstimate(found.power, float(enrolled @ found.chances))

    def _trial_of(self, size: SurvivalSize) -> tuple[Procedure, Scenario]:
        """A trial that counts events ends at those, so its duration is only an expectation."""
        monitor, follow_up = self._design.monitoring, self._follow_up
        counts_events = (
            monitor is not None or follow_up.events is not None or follow_up.duration is None
        )
        ending = {"events": size.events, "duration": None} if counts_events else {}
        truth = self._truth.with_follow_up(patients=float(size.patients), **ending)
        design = self._design.replace(monitoring=monitor and monitor.resized(size.events))
        return TrialSpec.of(design, truth, size.patients).design, self._scenario.with_truth(truth)

    def _search_range(self) -> tuple[float, float]:
        """The unknown's range: the patients if the duration is given, and otherwise the time."""
        follow_up, accrual = self._follow_up, self._accrual
        if follow_up.duration is not None:
            enrolled = accrual.enrolled_by(np.array(follow_up.duration), checks.MAX_PATIENTS)
            highest = float(enrolled if accrual.period is None else checks.MAX_PATIENTS)
            return min(1.0, highest / 2), highest
        if math.isinf(follow_up.patients):
            raise InputError(
                "a survival trial's size needs its duration, to find the patients, or else its "
                "patients, to find the duration."
            )
        first = float(accrual.time_of(np.array(1.0), follow_up.patients))
        return first, follow_up.last_entry(accrual) + follow_up.lifetimes.time_at(20).max()

    def _cutoff_at(self, unknown: float) -> _Cutoff:
        if self._follow_up.duration is None:
            return self._cutoff(self._follow_up.patients, unknown)
        return self._cutoff(unknown, self._follow_up.duration)

    def _search_by_formula(self, goal: float) -> _Cutoff:
        """The fewest patients, or the shortest time. Power can fall with time, so search upward.

        If the formula never reaches the goal but simulation will decide, return its best trial.
        """
        from scipy.optimize import brentq

        def power_at(unknown: float) -> float:
            return self._formula_power(self._cutoff_at(unknown))

        low, high = self._search_range()
        grid, powers = np.geomspace(low, high, 2 + int(2 * math.log2(high / low))), []
        for before, unknown in zip([low / 1e3, *grid], grid, strict=False):
            powers.append(power_at(unknown))
            if powers[-1] >= goal:
                return self._cutoff_at(brentq(lambda x: power_at(x) - goal, before, unknown))
        best = self._cutoff_at(grid[np.argmax(powers)])
        if self._needs_simulation(best) and max(powers) > 2 * self._alpha:
            return best
        check_detectable(self._analysis, self._cutoff_at(high).noncentrality.effects, "hazards")
        if self._follow_up.duration is None:
            raise NoSize(
                f"the events for that power can never be reached: {best.patients:,.0f} patients "
                f"give a power of at most {max(powers):.3f}. Enrol more, or give a duration, for "
                "which the patients are found."
            )
        raise NoSize(
            f"the {high:,.0f} patients who can enrol within the duration give a power of "
            f"{max(powers):.3f}. Raise the accrual or the duration."
        )

    def _size_with_patients(self, count: float) -> SurvivalSize:
        cutoff = self._cutoff_at(count)
        return SurvivalSize(math.ceil(cutoff.events - 1e-9), math.ceil(count - 1e-9), cutoff.end)

    def _size_with_events(self, count: float) -> SurvivalSize:
        events, patients = int(count), self._follow_up.patients
        if math.isinf(end := self._expected_end(self._truth.with_follow_up(events=events))):
            raise NoSize(
                f"{events:,} events can never be reached with {patients:,.0f} patients. Enrol "
                "more, or give a duration, for which the patients are found."
            )
        return SurvivalSize(events, int(patients), end)
