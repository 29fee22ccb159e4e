"""A real trial's analysis, as its tables, its page and its JSON record read it."""

import dataclasses

from jaxcara.conduct.analysis import Analysis
from jaxcara.hints import Values
from jaxcara.inference.results import Conclusion
from jaxcara.model.scenario import Scenario
from jaxcara.plain_data import Record
from jaxcara.report.cases import CaseResult
from jaxcara.report.planning_records import PlannedTest
from jaxcara.report.responses import ResponseReport, report_for


@dataclasses.dataclass(frozen=True)
class AnalyzedTrial:
    """What `jc.analyze` found, with the scenario that names the trial's arms and strata."""

    found: Analysis
    scenario: Scenario
    alpha: float
    seed: int

    @property
    def report(self) -> ResponseReport:
        return report_for(self.scenario)

    @property
    def effect_words(self) -> tuple[str, str]:
        """The name of the overall effect, and the word before the reference arm."""
        scale = self.found.analysis._effect_scale
        if scale.is_difference:
            return self.report.effect, self.report.versus
        return scale.title, "to" if scale.is_ratio else "against"

    @property
    def unit(self) -> str:
        """What `found.observed` and the looks count."""
        return self.scenario.params.layout.family.unit

    @property
    def conclusion(self) -> Conclusion:
        assert self.found.conclusion is not None
        return self.found.conclusion

    @property
    def arm_rejects(self) -> Values | None:
        """None if the test is an omnibus one, which does not say which arms differ."""
        is_omnibus = self.found.analysis.is_omnibus(len(self.scenario.arms))
        return None if is_omnibus else self.conclusion.arm_rejects

    @property
    def test(self) -> PlannedTest:
        return PlannedTest(self.found.analysis, self.alpha, self.scenario, self.found.monitoring)

    @property
    def confidence(self) -> str:
        """The intervals' level. A one-sided test goes with the interval at twice its alpha."""
        return f"{100 - 100 * self.alpha * 2 / (self.found.analysis.sides or 2):g}%"

    @property
    def interval_in_words(self) -> str:
        analysis, level = self.found.analysis, f"a {self.confidence}"
        if analysis.critical_value and self.arm_rejects is not None:
            level = "the critical value's"
        is_simultaneous = len(self.scenario.arms) > 2 and analysis.comparisons != "omnibus"
        return f"{level} simultaneous interval" if is_simultaneous else f"{level} interval"

    def record(self) -> Record:
        """Its fields in the JSON contract."""
        found, conclusion = self.found, self.conclusion
        record = vars(found) | {
            "statistic": conclusion.statistic,
            "p_value": conclusion.p_value,
            "rejects": conclusion.rejects,
            "arm_p_values": conclusion.arm_p_values,
            "left_out_by_test": found.left_out,
            "left_out": found.left_out[found.test],
            "arm_rejects": self.arm_rejects,
            "successes": self.report.successes(found),
            **self.test.record(),
            "alpha": self.alpha,
            "seed": self.seed,
        }
        del record["conclusion"]
        return record


# Designs that share their test, and so differ only in the re-randomization.
TestGroup = list[CaseResult[AnalyzedTrial]]


def by_test(results: list[CaseResult[AnalyzedTrial]]) -> list[TestGroup]:
    groups: dict[str, TestGroup] = {}
    for result in results:
        trial = result.value
        key = repr((trial.test.record(), trial.found.p_values, trial.found.looks))
        groups.setdefault(key, []).append(result)
    return list(groups.values())
