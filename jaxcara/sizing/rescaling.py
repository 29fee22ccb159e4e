"""The search for a size that the group-sequential formula and simulation share."""

import abc
import math

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.inference.hypotheses import null_scenario
from jaxcara.inference.method import Method
from jaxcara.inference.standard_tests import standard_tests
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.procedures.procedure import Procedure
from jaxcara.sizing.applicability import has_power_formula
from jaxcara.sizing.bracketing import from_rough_guess
from jaxcara.sizing.fixed_sample import FixedSampleFormula
from jaxcara.sizing.power_model import (
    ExpectedSizes,
    PowerEstimate,
    PowerModel,
    SampleSize,
    SizedTrial,
    check_can_win,
)


class RescalingModel(PowerModel):
    """It starts from a fixed-sample trial's size, and rescales any looks to each size it tries."""

    def __init__(
        self,
        design: Procedure,
        scenario: Scenario | Parameters,
        analysis: Method | None,
        alpha: float,
    ) -> None:
        super().__init__(design, scenario, analysis, alpha)
        self._fixed = FixedSampleFormula(self._stand_in(), scenario, self._stand_in_test(), alpha)
        self.design_notes = self._fixed.design_notes
        missing, monitor = self._truth.missing, design.monitoring
        shares = self._truth.params.prevalence[:, None] * self._fixed.allocation
        # The share of the patients who give a response.
        self._responding = 1.0 if missing is None else 1 - float((shares * missing).sum())
        if monitor is not None and not monitor.is_sized and self._responding < 1:
            self.design_notes += (
                "The sample size assumes that the last look comes at the expected number of "
                "responses, which is below the number of patients. So give the looks as numbers "
                "of responses.",
            )

    @abc.abstractmethod
    def _stand_in(self) -> Procedure:
        """The design with a target and no looks whose size is the first guess."""

    def _stand_in_test(self) -> Method:
        """The test for that guess. No formula has the patients' rows, so it may be plainer."""
        test, layout = self._analysis, self._truth.params.layout
        return (
            test if has_power_formula(test, layout) else standard_tests(layout).with_formula(test)
        )

    def _first_guess(self, goal: float) -> int:
        patients, truth = self._fixed.size(goal).patients, self._truth
        largest = self.rescaled(checks.MAX_PATIENTS)
        if not self._spec(largest, checks.MAX_PATIENTS).analysis.continuous_covariates:
            return patients
        unexplained = np.mean(truth.residual_sd**2) / np.mean(truth.params.variance)
        return math.ceil(patients * unexplained) + truth.params.layout.continuous

    @abc.abstractmethod
    def estimate(
        self, design: Procedure, patients: int, null: Scenario | None = None
    ) -> PowerEstimate:
        """For a design whose looks fit this size: in the model's scenario, or in its `null`."""

    def notes_at(self, patients: int) -> list[str]:
        return self._fixed.notes_at(patients)

    def analysis(self, patients: int) -> Method:
        return self._spec(self._design.for_size(patients), patients).analysis

    def power(self, patients: int) -> PowerEstimate:
        return self.estimate(self._design.for_size(patients), patients)

    def size(self, goal: float) -> SampleSize:
        def is_enough(patients: int) -> bool:
            try:
                design = self.rescaled(patients)
            except InputError:
                return False
            return self.estimate(design, patients).power >= goal

        guess, highest = self._first_guess(goal), checks.MAX_PATIENTS
        largest = self.rescaled(highest)
        check_can_win(self._spec(largest, highest).analysis, self._truth, largest.monitoring)
        patients = from_rough_guess(is_enough, guess, highest, not self.has_formula, "patients")
        return SampleSize(patients, self.notes_at(patients))

    def plan(self, goal: float) -> SizedTrial:
        patients, scenario = self.size(goal).patients, checked_scenario(self._scenario)
        design = self.rescaled(patients)
        analysis, expected = self._spec(design, patients).analysis, None
        if design.monitoring is not None:
            expected = ExpectedSizes(
                self.estimate(design, patients).expected_size,
                self.estimate(design, patients, null_scenario(analysis, scenario)).expected_size,
            )
        effects = self._fixed.effects()
        return SizedTrial(
            patients, design, scenario, analysis, effects, not self.has_formula, expected
        )

    def rescaled(self, patients: int) -> Procedure:
        """The design at this size. Its looks keep their spacing, up to the responses expected."""
        design, monitor = self._design, self._design.monitoring
        if monitor is not None:
            design = design.replace(monitoring=monitor.resized(round(patients * self._responding)))
        return design.for_size(patients)
