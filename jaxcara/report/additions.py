"""What a report adds to a study: a comparator and a null for each design that lacks them."""

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from jaxcara.inference.hypotheses import is_on_edge, null_scenario
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.procedures import Complete, Procedure
from jaxcara.report.analysis_words import listed
from jaxcara.report.cases import Case
from jaxcara.study.study import Study


class Lineup(NamedTuple):
    """Everything that a report simulates. Each dictionary is by the design's name.

    Attributes:
        comparators: The name of equal randomization with the same analysis and monitor.
        scenarios: Those of the study, and any null that was added for the design's test.
        precision: That of the trials.
    """

    designs: dict[str, Procedure]
    analyses: dict[str, Method]
    comparators: dict[str, str]
    scenarios: dict[str, dict[str, Scenario]]
    precision: str = "float64"

    def cases(self) -> Iterator[Case]:
        for name, design in self.designs.items():
            for key, scenario in self.scenarios[name].items():
                yield Case(name, key, design, scenario, self.analyses[name])


def _unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "*"
    return name


def _comparator_analysis(study: Study, design: str) -> Method:
    """A critical value that was calibrated for one design does not suit another."""
    analysis = study.analysis_of(design)
    is_own = analysis.critical_value != study.analysis.critical_value
    return analysis.replace(critical_value=None) if is_own else analysis


def _with_nulls(
    analyses: Mapping[str, Method], scenarios: Mapping[str, Scenario]
) -> dict[str, dict[str, Scenario]]:
    """Add a null of the first scenario for each test that has none on the edge of its null."""
    name, first = next(iter(scenarios.items()))
    lacking: dict[float | None, list[str]] = {}
    for design, analysis in analyses.items():
        if not any(is_on_edge(analysis, scenario.truth) for scenario in scenarios.values()):
            lacking.setdefault(analysis.margin, []).append(design)
    found = {design: dict(scenarios) for design in analyses}
    for margin, designs in lacking.items():
        analysis, title = analyses[designs[0]], f"null of {name}"
        if margin is not None and len(lacking) > 1:
            title += f" at a margin of {margin:.12g}"
        null = null_scenario(analysis, first)
        if is_on_edge(analysis, null.truth):
            for design in designs:
                found[design][_unused(title, scenarios)] = null
    return found


def lineup(
    study: Study, designs: Mapping[str, Procedure], scenarios: Mapping[str, Scenario]
) -> Lineup:
    """Designs with the same analysis and monitor share a comparator, which may be one of them."""
    groups: dict[str, list[str]] = {}
    for name, design in designs.items():
        # Parts are equal only if they are one object, so they are told apart by their settings.
        key = repr((_comparator_analysis(study, name), design.monitoring))
        groups.setdefault(key, []).append(name)
    every, analyses = dict(designs), {name: study.analysis_of(name) for name in designs}
    comparators: dict[str, str] = {}
    for names in groups.values():
        comparator = next((name for name in names if designs[name]._is_equal_randomization), None)
        if comparator is None:
            owners = f" for {listed(names)}" if len(groups) > 1 else ""
            comparator = _unused(f"equal randomization{owners}", every)
            every[comparator] = Complete(monitoring=designs[names[0]].monitoring)
            analyses[comparator] = _comparator_analysis(study, names[0])
        comparators |= dict.fromkeys([*names, comparator], comparator)
    return Lineup(every, analyses, comparators, _with_nulls(analyses, scenarios))
