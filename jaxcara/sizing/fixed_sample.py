"""The power of one final test, by formula, at the shares that the design tends to."""

import math

import jax
import numpy as np

from jaxcara import checks
from jaxcara.hints import Floats
from jaxcara.inference.hypotheses import has_effect
from jaxcara.inference.method import Method
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.procedures.procedure import Procedure
from jaxcara.sizing.bracketing import IsEnough, from_close_guess
from jaxcara.sizing.noncentrality import Noncentrality, Population, noncentrality
from jaxcara.sizing.pilot import needs_pilot, pilot
from jaxcara.sizing.power_model import (
    ArmPowers,
    NoSize,
    PowerEstimate,
    PowerModel,
    SampleSize,
    SizedTrial,
    check_detectable,
)
from jaxcara.sizing.rejection import CriticalRegion, critical_region, power_of_test
from jaxcara.theory.limits import limit
from jaxcara.tracing.compiling import run_once

# A start at equal shares for this fraction of the trial moves the power by a point or more.
_LONG_START = 0.25


class FixedSampleFormula(PowerModel):
    """The test's noncentral distribution, with the small-sample corrections that the test makes.

    Attributes:
        allocation: The design's long-run shares. `design_notes` says why they are not its target.
    """

    is_differentiable = True

    def __init__(
        self,
        design: Procedure,
        scenario: Scenario | Parameters,
        analysis: Method | None,
        alpha: float,
    ) -> None:
        super().__init__(design, scenario, analysis, alpha)
        self.population = Population.of(self._truth)
        self._counts = self._spec(self._design, 0).expected_counts
        self._arms = self._counts.layout.arms
        self._noncentralities: dict[object, Noncentrality] = {}
        self._regions: dict[int, CriticalRegion | None] = {}
        self.allocation, notes = limit(design, self._truth.params)
        self.design_notes = tuple(notes)

    def notes_at(self, patients: int) -> list[str]:
        opening = self._design.opening(self._counts.layout)
        cohort = self._design._adaptive_settings.cohort or 1
        name, first = ("burn_in", opening) if opening >= cohort else ("cohort", cohort)
        if self._design.ignores_responses and not opening:
            return []
        if first <= _LONG_START * patients or np.ptp(self.allocation, axis=1).max() < 0.02:
            return []
        return [
            f"The formula assumes the limiting allocation, but the design's {name} keeps "
            f"{min(first, patients):,} of {patients:,} patients from following it. Check the "
            "result by simulation."
        ]

    def analysis(self, patients: int) -> Method:
        return self._analysis.for_trial(self._counts._replace(patients=patients))

    def power(self, patients: int) -> PowerEstimate:
        return PowerEstimate(self._power(patients), patients)

    def size(self, goal: float) -> SampleSize:
        patients = self._least_patients(goal)
        return SampleSize(patients, self.notes_at(patients))

    def plan(self, goal: float) -> SizedTrial:
        patients = self._least_patients(goal)
        return SizedTrial(
            patients,
            self._design,
            checked_scenario(self._scenario),
            self.analysis(patients),
            self.effects(),
            is_simulated=False,
            arm_powers=self._arm_powers(patients, goal) if self._arms > 2 else None,
        )

    def effects(self) -> Floats:
        """How far each arm is from the edge of the null, in a long trial."""
        return np.nan_to_num(self._noncentrality(self.analysis(checks.MAX_PATIENTS)).effects)

    def region(self, patients: int) -> CriticalRegion | None:
        """Where the test rejects, or None if the trial is too small for it to have a statistic."""
        if patients not in self._regions:
            analysis = self.analysis(patients)
            found = self._noncentrality(analysis)
            effective_size, freedom = float(patients), math.inf
            if found.freedom:
                responding = (self.population.responding * self.allocation).mean() * self._arms
                freedom = float(found.freedom * (patients - self._arms / responding))
            counts = self._counts._replace(patients=patients).over(analysis.covariates)
            if not analysis.is_large_sample and needs_pilot(counts):
                variances, freedom = pilot(self._design, analysis, self._truth, patients)
                effective_size = (np.diagonal(found.assumed) / variances).mean()
            is_defined = freedom >= 0.5 and np.isfinite(found.assumed + found.actual).all()
            self._regions[patients] = (
                critical_region(analysis, found, effective_size, freedom, self._alpha)
                if is_defined
                else None
            )
        return self._regions[patients]

    def has_fixed_region(self, patients: int) -> bool:
        """Whether the critical region would be the same at any other shares."""
        region = self.region(patients)
        is_joint = self.analysis(patients).comparisons == "dunnett" and self._arms > 2
        return (
            bool(region and region.effective_size == patients and len(region.sd_scales) == 1)
            and not is_joint
        )

    def _noncentrality(self, analysis: Method) -> Noncentrality:
        key = jax.tree.structure(analysis)
        if key not in self._noncentralities:
            found = run_once(noncentrality, analysis, self.allocation, self.population)
            self._noncentralities[key] = found
        return self._noncentralities[key]

    def _power(self, patients: int, arm: int | None = None) -> float:
        analysis, region = self.analysis(patients), self.region(patients)
        if region is None:
            return 0.0
        return power_of_test(analysis, self._noncentrality(analysis), region, arm)

    def _arm_powers(self, patients: int, goal: float) -> ArmPowers:
        """An omnibus test says nothing of one arm, so Dunnett's comparisons stand in for it."""
        if self._analysis.comparisons == "omnibus":
            dunnett = self._analysis.replace(comparisons="dunnett", critical_value=None)
            model = FixedSampleFormula(self._design, self._scenario, dunnett, self._alpha)
            return model._arm_powers(patients, goal)

        def size_for(arm: int) -> int | None:
            try:
                return self._least_patients(goal, arm)
            except NoSize:
                return None

        arms = range(self._arms - 1)
        powers = np.array([self._power(patients, arm) for arm in arms])
        return ArmPowers(self._analysis.comparisons, powers, list(map(size_for, arms)))

    def _least_patients(self, goal: float, arm: int | None = None) -> int:
        """The patients for this power of the test as a whole, or of one arm's comparison."""
        effects = self.effects() if arm is None else self.effects()[[arm]]
        if not effects.any() and arm is None and has_effect(self._analysis, self._truth):
            raise NoSize("the arms differ only by drift, which the formulas leave out: simulate.")
        check_detectable(self._analysis, effects, "weighted means")
        size = self._search(lambda n: self._power(n, arm) >= goal, self._first_guess(goal, arm))
        region, shares = self.region(size), self._counts.shares
        is_t_test = region is not None and len(region.sd_scales) > 1
        if is_t_test and shares is not None and self._counts.has_one_ratio:
            # In a trial small enough for t, a fraction of a patient matters: round up each arm.
            return int(np.ceil(size * shares[0] - 1e-9).sum())
        return size

    def _first_guess(self, goal: float, arm: int | None) -> int:
        """The size in large-sample theory, which needs no pilot."""
        analysis = self.analysis(checks.MAX_PATIENTS)
        found = self._noncentrality(analysis)
        region = critical_region(analysis, found, 1.0, math.inf, self._alpha)

        def is_enough(patients: int) -> bool:
            at_size = region._replace(effective_size=float(patients))
            return power_of_test(analysis, found, at_size, arm) >= goal

        return self._search(is_enough, self._arms)

    def _search(self, is_enough: IsEnough, guess: int) -> int:
        size = from_close_guess(is_enough, guess, self._arms, checks.MAX_PATIENTS)
        if size is None:
            is_starved = (self.allocation[self._truth.params.prevalence > 0] == 0).any()
            why = (
                "an arm gets no patients in a stratum" if is_starved else "the effect is too small"
            )
            raise NoSize(f"that power needs over {checks.MAX_PATIENTS:,} patients: {why}.")
        return size
