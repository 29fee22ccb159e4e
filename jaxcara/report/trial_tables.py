"""A real trial's results, laid out as tables."""

import math
from collections.abc import Iterator

import numpy as np

from jaxcara.conduct.analysis import Analysis
from jaxcara.conduct.effects import Effect
from jaxcara.conduct.next_patient import NextPatient
from jaxcara.hints import Floats
from jaxcara.inference.results import DegreesOfFreedom
from jaxcara.model.scenario import Scenario
from jaxcara.report.analysis_words import listed
from jaxcara.report.cases import CaseResult
from jaxcara.report.margins import Rows
from jaxcara.report.models import model_sections
from jaxcara.report.responses import report_for
from jaxcara.report.terminal import (
    Grid,
    Part,
    digits,
    numbers,
    span,
    title,
    whole_numbers,
    with_error,
)
from jaxcara.report.trial_adjusted import further_sections
from jaxcara.report.trial_looks import decision_in_words, interim_table
from jaxcara.report.trial_results import AnalyzedTrial, TestGroup, by_test
from jaxcara.spec.trial_spec import IGNORES_CONTINUOUS

# The tests that stand beside the trial's own, where a title is not just the name.
_TITLES = {
    "wald": "Wald",
    "quasi-poisson": "quasi-Poisson",
    "wilcoxon": "Wilcoxon",
    "likelihood-ratio": "likelihood ratio",
}


def freedom_in_words(freedom: DegreesOfFreedom | None) -> str:
    if freedom is None:
        return ""
    if not math.isfinite(freedom.denominator):
        return str(freedom.numerator)
    return f"{freedom.numerator} and {round(freedom.denominator, 1):g}"


def cell_table(
    scenario: Scenario,
    rows: Rows,
    found: Analysis | NextPatient,
    successes: Floats | None = None,
    target: Floats | None = None,
) -> Grid:
    """The patients and their responses, in a line for each row and arm."""
    counts = {"patients": found.assigned, scenario.params.layout.family.unit: found.observed}
    if successes is not None:
        counts["successes"] = successes
    heading, values = report_for(scenario).cell_column(found, rows)
    columns = {name: whole_numbers(rows.total(cells)) for name, cells in counts.items()}
    columns[heading] = list(map(digits, values.flat))
    if target is not None:
        columns["target"] = numbers(rows.mean(target, found.assigned.sum(axis=1, keepdims=True)), 4)
    return rows.by_arm(columns)


def next_tables(results: list[CaseResult[NextPatient]]) -> Iterator[Part]:
    for result in results:
        found, rows, arms = result.value, Rows(result.scenario), result.scenario.arms
        yield title(f"Design {result.design_name}: the trial so far")
        yield from rows.notes
        yield cell_table(result.scenario, rows, found, target=found.target)
        yield title(f"Patient {found.position:,}: {found.stratum}")
        yield Grid.of_columns({"arm": arms, "probability": numbers(found.probabilities, 4)})
        if left := [arms[k] for k in np.flatnonzero(~np.asarray(found.active, bool))]:
            yield f"By the monitor's looks, no more patients get {listed(left)}."
        if found.arm is not None:
            yield title(f"Drawn: {found.arm}")


def analysis_tables(results: list[CaseResult[AnalyzedTrial]]) -> Iterator[Part]:
    first, groups = results[0].value, by_test(results)
    rows, arms = Rows(first.scenario), first.scenario.arms
    yield title("Responses")
    yield from rows.notes
    yield cell_table(first.scenario, rows, first.found, first.report.successes(first.found))
    if medians := first.report.medians(first.found):
        each = "; ".join(map(" ".join, zip(arms, medians, strict=True)))
        yield f"Kaplan-Meier medians, with {first.confidence} intervals: {each}."
    for group in groups:
        trial, names = group[0].value, ", ".join(result.design_name for result in group)
        whose = f" of {names}" if len(groups) > 1 else ""
        yield title(f"Analysis{whose}: {trial.test.words()}")
        yield from _effects(rows, trial)
        if trial.found.looks:
            yield title("Looks")
            yield interim_table(trial)
            yield decision_in_words(arms, trial.found)
        for part in further_sections(group):
            yield title(part.title)
            yield from [part.table] if part.table else []
            yield from part.notes
        tests, notes = test_table(group)
        yield title("Tests")
        yield tests
        yield from notes
        for section in model_sections(trial.scenario, trial.found):
            yield title(section.title)
            yield section.table
            yield from section.notes


def effect_cells(trial: AnalyzedTrial, effect: Effect, *index: int) -> list[str]:
    """An estimate and its interval. A ratio is shown as such, and not as its logarithm."""
    return span(*(np.exp(end[index]) if trial.report.is_ratio else end[index] for end in effect))


def _effects(rows: Rows, trial: AnalyzedTrial) -> Iterator[Part]:
    found, report, (*arms, reference) = trial.found, trial.report, trial.scenario.arms
    overall = [
        [arm, *effect_cells(trial, found.overall, k), digits(trial.conclusion.arm_p_values[k])]
        for k, arm in enumerate(arms)
    ]
    verdict = "rejects" if trial.conclusion.rejects else "does not reject"
    subject = "The test" if found.looks else f"The test {verdict}. It"
    used, whole = int(found.observed.sum()) - found.left_out[found.test], report.sizes(found)[0]
    effect, versus = trial.effect_words
    yield f"{effect.capitalize()} {versus} {reference}, with {trial.interval_in_words}"
    yield Grid(["arm", "estimate", "lower", "upper", "p-value"], overall)
    yield f"{subject} uses {used:,} of the {whole.sum():,.0f} {report.counted}."
    is_withheld = found.withheld.get("interaction") == IGNORES_CONTINUOUS
    if len(rows.labels) == 1 or rows.are_margins or is_withheld:
        return
    by_stratum = [
        [name, arm, *effect_cells(trial, found.by_stratum, stratum, k)]
        for stratum, name in enumerate(rows.labels)
        for k, arm in enumerate(arms)
    ]
    unadjusted = "unadjusted " if found.analysis.continuous_covariates else ""
    level = f"{100 - 100 * trial.alpha:g}%"
    yield title(
        f"In each stratum: the {unadjusted}{report.stratum_effect}, with a {level} interval"
    )
    yield Grid(["stratum", "arm", "estimate", "lower", "upper"], by_stratum, labels=2)


def test_table(group: TestGroup) -> tuple[Grid, list[str]]:
    """Every test's statistic and p-value, and the notes that go under them."""
    trial = group[0].value
    found, titles = trial.found, _TITLES | {trial.found.test: trial.found.analysis.title}
    hidden = {*found.withheld, "interaction"} if len(trial.scenario.strata) == 1 else found.withheld
    rows = [
        [
            titles.get(name, name),
            digits(found.statistics[name]),
            freedom_in_words(found.degrees_of_freedom.get(name)),
            digits(found.p_values[name]),
        ]
        for name in dict.fromkeys([found.test, *found.statistics])
        if name not in hidden
    ]
    runs = {r.design_name: run for r in group if (run := r.value.found.rerandomization).trials}
    rows += [
        [f"re-randomization by {design}", "", "", with_error(run.p_value, run.error)]
        for design, run in runs.items()
    ]
    reasons = {titles.get(name, name): why for name, why in found.withheld.items()}
    reasons.pop("adjusted", None)
    confounded = [name for name, why in reasons.items() if why == IGNORES_CONTINUOUS]
    notes = [
        f"The {name} test is withheld: {why}."
        for name, why in reasons.items()
        if name not in confounded
    ]
    if confounded:
        notes.append(
            "Secondary tests are withheld, as the design's shares depend on a continuous covariate."
        )
    notes += [
        f"The {titles.get(name, name)} test leaves out {count:,} {trial.unit}."
        for name, count in found.left_out.items()
        if count and name != found.test
    ]
    secondary = set(found.statistics) - {found.test, "likelihood-ratio", *hidden}
    if found.analysis.continuous_covariates and secondary:
        notes.append(report_for(trial.scenario).unadjusted_tests)
    if found.analysis._adjusts_for_time and secondary:
        notes.append("The secondary tests do not adjust for the periods.")
    if found.dispersion is not None:
        notes.append(
            f"The counts' variance within cells is {found.dispersion:.3g} times a Poisson's."
        )
    if any(" and " in row[2] for row in rows):
        notes.append(
            "Where df has two numbers, the p-value is from a t or an F distribution. The F is the "
            "chi-square over the first number, less any allowance for small samples."
        )
    if runs:
        notes.append(
            f"{found.rerandomization.trials:,} re-randomized trials; seed {trial.seed}; "
            f"{sum(run.undefined for run in runs.values()):,} had no statistic. The Monte Carlo "
            "standard error is in brackets."
        )
    scale = "chi-square" if found.analysis.sides == 2 else "statistic"
    return Grid(["test", scale, "df", "p-value"], rows), notes
