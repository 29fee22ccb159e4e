"""The report of a real trial's analysis."""

import math
from collections.abc import Iterator

import numpy as np

from jaxcara.hints import Values
from jaxcara.report import figures
from jaxcara.report.analysis_words import listed
from jaxcara.report.cases import CaseResult
from jaxcara.report.html import image, rendered
from jaxcara.report.margins import MOST_LEVELS_ON_A_PAGE, Rows
from jaxcara.report.models import model_sections
from jaxcara.report.terminal import MISSING, Grid, whole_numbers
from jaxcara.report.trial_adjusted import further_sections
from jaxcara.report.trial_looks import decision_in_words, interim_table
from jaxcara.report.trial_results import AnalyzedTrial, TestGroup, by_test
from jaxcara.report.trial_tables import cell_table, effect_cells, test_table
from jaxcara.report.words import design_in_words
from jaxcara.spec.trial_spec import IGNORES_CONTINUOUS
from jaxcara.study.study import Study

_MOST_LINES = 30
_UNADJUSTED = " Each arm's own p-value and interval make no allowance for their number."


def _p(value: float | Values) -> str:
    if not math.isfinite(value):
        return MISSING
    return "under 0.0001" if value < 1e-4 else f"{value:.2g}"


def _arms(trial: AnalyzedTrial) -> Grid:
    found, report, rows = trial.found, trial.report, []
    columns = {
        "patients": whole_numbers(found.assigned.sum(axis=0)),
        trial.unit: whole_numbers(found.observed.sum(axis=0)),
        **report.arm_columns(found),
    }
    *others, reference = zip(trial.scenario.arms, *columns.values(), strict=True)
    for k, row in enumerate(others):
        estimate, low, high = effect_cells(trial, found.overall, k)
        rows.append([*row, estimate, f"{low} to {high}", _p(trial.conclusion.arm_p_values[k])])
    rows.append([*reference, "", "", ""])
    return Grid(["arm", *columns, trial.effect_words[0], "interval", "p-value"], rows)


def _by_arm(trial: AnalyzedTrial) -> Iterator[str]:
    """An arm is said to differ from the reference only where the trial's decision says so."""
    found, rejects, (*arms, reference) = trial.found, trial.arm_rejects, trial.scenario.arms
    if rejects is None:
        yield (
            "This test does not say which arms differ. For that, compare each arm with "
            f'{reference} by comparisons = "dunnett".'
        )
        return
    is_one_sided, judge = found.analysis.sides == 1, "monitor's rule" if found.looks else "test"
    if found.looks:
        # Later responses can turn an estimate round, and they do not change the decision.
        is_better: Values = found.looks[-1].wins[:-1]
    else:
        assert found.arm_statistics is not None
        is_better = rejects & ((found.arm_statistics > 0) | is_one_sided)
    if found.analysis.margin is None:
        better = "did better than"
        undecided = "shown to be better than" if is_one_sided else "shown to differ from"
    else:
        better, undecided = "did no worse, within the margin, than", "shown to be non-inferior to"
    for which, words in (is_better, better), (rejects & ~is_better, "did worse than"):
        if which.any():
            yield f"By the {judge}, {listed(np.array(arms)[which])} {words} {reference}."
    if rejects.any() and not rejects.all():
        named = np.array(arms)[~rejects]
        yield f"{listed(named)} {'were' if len(named) > 1 else 'was'} not {undecided} {reference}."


def _sentences(group: TestGroup) -> Iterator[str]:
    trial = group[0].value
    found, rejects = trial.found, bool(trial.conclusion.rejects)
    if not math.isfinite(p_value := float(trial.conclusion.p_value)):
        yield "The test has no statistic, so it concludes nothing."
        return
    null = "no arm being better" if found.analysis.sides == 1 else "no difference"
    if found.analysis.margin is not None:
        null = f"an arm worse by the margin of {found.analysis.margin:g}"
    hypothesis = f"the hypothesis of {null} (p-value {_p(p_value)})"
    if found.looks:
        yield decision_in_words(trial.scenario.arms, found)
    elif rejects:
        yield f"The test rejects {hypothesis}."
    else:
        yield (
            f"The test does not reject {hypothesis}. That does not show the hypothesis to be true."
        )
    yield from _by_arm(trial)
    for result in group:
        run = result.value.found.rerandomization
        # Before the end, a look has only a part of the level.
        if run.trials and not found.looks and (run.p_value < trial.alpha) != rejects:
            yield (
                f"Re-randomization by {result.design_name} falls on the other side of the level, "
                f"with a p-value of {_p(run.p_value)}."
            )
    if (interaction := found.p_values.get("interaction", math.nan)) < trial.alpha:
        yield f"The effect differs between strata (p-value {_p(interaction)})."


def _forest(trial: AnalyzedTrial) -> tuple[str, str]:
    """A forest plot of the effects, overall and in the largest strata, and its caption."""
    found, report, (*arms, reference) = trial.found, trial.report, trial.scenario.arms
    strata, layout = trial.scenario.strata, trial.scenario.params.layout
    most = max(_MOST_LINES // len(arms) - 1, 0) if len(strata) > 1 else 0
    overall, is_ratio = np.array(found.overall), report.is_ratio
    if found.analysis._effect_scale.is_ratio:
        # The strata's effects are differences, so they cannot share its axis.
        overall, is_ratio, most = np.log(overall), True, 0
    effect, versus = trial.effect_words
    better = "higher" if layout.effect_direction > 0 else "lower"
    if found.analysis._effect_scale.is_win_probability:
        overall, most, effect, better = overall - 0.5, 0, f"{effect} less a half,", "higher"
    if found.withheld.get("interaction") == IGNORES_CONTINUOUS:
        most = 0
    shown = figures.largest_strata(found.assigned, most)
    labels, lines, sizes = [], [], report.sizes(found)[1]
    for k, arm in enumerate(arms):
        labels += [
            f"{arm}, overall".strip(),
            *(f" {strata[s]} (n = {sizes[s, [k, -1]].sum():,.0f})" for s in shown),
        ]
        lines += [overall[:, k], *np.array(found.by_stratum)[:, shown, k].T]
    null = float(layout.response_model.null_effect(found.analysis.margin))
    axis = f"{effect} {versus} {reference} ({better} is better)"
    caption = f"Overall, {trial.interval_in_words}."
    if shown:
        which = "each stratum" if len(shown) == len(strata) else f"the {len(shown)} largest strata"
        caption += (
            f" In {which}, a {100 - 100 * trial.alpha:g}% interval with no allowance for their "
            "number, where there is one."
        )
        if found.analysis.continuous_covariates:
            caption += " Those are not adjusted for the continuous covariates."
    if null:
        caption += " The dashed line is the margin."
    return image(figures.forest(labels, lines, null, axis, is_ratio)), caption


def _section(group: TestGroup) -> dict[str, object]:
    trial, (tests, remarks) = group[0].value, test_table(group)
    report, (effect, versus) = trial.report, trial.effect_words
    caption = (
        f"Each {effect} is {versus} {trial.scenario.arms[-1]}, as the test estimates "
        f"it, with {trial.interval_in_words}. Analysis: {trial.test.words()}."
    )
    if trial.arm_rejects is None:
        caption += _UNADJUSTED
    if report.medians(trial.found):
        caption += f" The medians have {trial.confidence} intervals."
    return {
        "designs": [result.design_name for result in group],
        "arms": _arms(trial),
        "caption": caption,
        "sentences": list(_sentences(group)),
        "notes": list(dict.fromkeys(note for result in group for note in result.warnings)),
        "forest": _forest(trial),
        "looks": interim_table(trial) if trial.found.looks else None,
        "further": list(further_sections(group)),
        "tests": tests,
        "remarks": remarks,
        "models": list(model_sections(trial.scenario, trial.found)),
    }


def trial_page(study: Study, source: str, results: list[CaseResult[AnalyzedTrial]]) -> str:
    rows, first = Rows(study.trial, MOST_LEVELS_ON_A_PAGE), results[0].value
    curves = first.report.observed_curves(first.found, study.trial.arms)
    return rendered(
        "trial.html",
        study,
        source=source,
        seed=first.seed,
        sections=list(map(_section, by_test(results))),
        cells=cell_table(study.trial, rows, first.found, first.report.successes(first.found)),
        curves=curves and image(curves),
        cell_notes=rows.notes,
        designs={
            r.design_name: design_in_words(study.designs[r.design_name], study.trial)
            for r in results
        },
    )
