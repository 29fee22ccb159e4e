"""The report of a real trial's analysis."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcara.report import figures
from jaxcara.report.analysis_words import listed, recorded_analysis, unit_of
from jaxcara.report.html import image, rendered
from jaxcara.report.margins import MOST_LEVELS_ON_A_PAGE, Rows
from jaxcara.report.records import Record
from jaxcara.report.survival import curves_figure
from jaxcara.report.terminal import MISSING, Grid
from jaxcara.report.trial_looks import decision_in_words, interim_table
from jaxcara.report.trial_tables import (
    by_test,
    cell_table,
    confidence,
    digits,
    effect_cells,
    interval_in_words,
    median_in_words,
    test_table,
)
from jaxcara.report.words import design_in_words
from jaxcara.study.study import Study

_ENDS = ("estimate", "low", "high")
_MOST_LINES = 30
_UNADJUSTED = " Each arm's own p-value and interval make no allowance for their number."


def _p(value: float) -> str:
    return (
        MISSING if not math.isfinite(value) else "under 0.0001" if value < 1e-4 else f"{value:.2g}"
    )


def _arms(record: Record) -> Grid:
    observed, rows = record["observed"], []
    totals = np.where(observed > 0, observed * record["estimates"], 0).sum(axis=0)
    for k, arm in enumerate(record["arms"]):
        known = observed[:, k].sum()
        row = [arm, f"{record['assigned'][:, k].sum():,.0f}", f"{known:,.0f}"]
        if record["successes"] is not None:
            row.append(f"{record['successes'][:, k].sum():,.0f}")
        mean = digits(totals[k] / known) if known else MISSING
        row.append(median_in_words(record, k) if record["curves"] else mean)
        if k == len(record["arms"]) - 1:
            rows.append([*row, "", "", ""])
            continue
        estimate, low, high = effect_cells(record, record["overall"], k)
        rows.append([*row, estimate, f"{low} to {high}", _p(record["arm_p_values"][k])])
    own = ["median", "hazard ratio"] if record["curves"] else ["mean", "difference"]
    if record["successes"] is not None:
        own = ["successes", "rate", "difference"]
    return Grid(["arm", "patients", unit_of(record), *own, "interval", "p-value"], rows)


def _by_arm(record: Record) -> Iterator[str]:
    """An arm is said to differ from the reference only where the trial's decision says so."""
    *arms, reference = record["arms"]
    settings = record["analysis"]
    if record["arm_rejects"] is None:
        yield (
            "This test does not say which arms differ. For that, compare each arm with "
            f'{reference} by comparisons = "dunnett".'
        )
        return
    rejects, judge = record["arm_rejects"], "monitor's rule" if record["looks"] else "test"
    if record["looks"]:
        # Later responses can turn an estimate round, and they do not change the decision.
        is_better = record["looks"][-1]["wins"][:-1]
    else:
        is_better = rejects & ((record["arm_statistics"] > 0) | (settings["sides"] == 1))
    if settings["margin"] is None:
        better, undecided = "did better than", "shown to differ from"
        undecided = "shown to be better than" if settings["sides"] == 1 else undecided
    else:
        better, undecided = "did no worse, within the margin, than", "shown to be non-inferior to"
    for which, words in (is_better, better), (rejects & ~is_better, "did worse than"):
        if which.any():
            yield f"By the {judge}, {listed(list(np.array(arms)[which]))} {words} {reference}."
    if rejects.any() and not rejects.all():
        named = list(np.array(arms)[~rejects])
        yield f"{listed(named)} {'were' if len(named) > 1 else 'was'} not {undecided} {reference}."


def _sentences(group: list[Record]) -> Iterator[str]:
    first = group[0]
    margin, alpha = first["analysis"]["margin"], first["alpha"]
    if not math.isfinite(first["p_value"]):
        yield "The test has no statistic, so it concludes nothing."
        return
    null = "no difference" if margin is None else f"an arm worse by the margin of {margin:g}"
    null = "no arm being better" if margin is None and first["analysis"]["sides"] == 1 else null
    verdict = "rejects" if first["rejects"] else "does not reject"
    caveat = "" if first["rejects"] else " That does not show the hypothesis to be true."
    said = f"The test {verdict} the hypothesis of {null} (p-value {_p(first['p_value'])}).{caveat}"
    yield decision_in_words(first) if first["looks"] else said
    yield from _by_arm(first)
    for record in group:
        run = record["rerandomization"]
        # Before the end, a look has only a part of the level.
        if (
            run["trials"]
            and not first["looks"]
            and (run["p_value"] < alpha) != bool(first["rejects"])
        ):
            yield (
                f"Re-randomization by {record['design']} falls on the other side of the level, "
                f"with a p-value of {_p(run['p_value'])}."
            )
    if first["p_values"].get("interaction", math.nan) < alpha:
        yield f"The effect differs between strata (p-value {_p(first['p_values']['interaction'])})."


def _forest(record: Record, study: Study) -> tuple[str, str]:
    arms, strata, layout = record["arms"], record["strata"], study.trial.params.layout
    most = max(_MOST_LINES // (len(arms) - 1) - 1, 0) * (len(strata) > 1)
    shown = sorted(np.argsort(-record["assigned"].sum(axis=1), kind="stable")[:most])
    labels, lines, counted = [], [], "assigned" if record["curves"] else "observed"
    for k, arm in enumerate(arms[:-1]):
        labels += [
            f"{arm}, overall".strip(),
            *(f" {strata[s]} (n = {record[counted][s, [k, -1]].sum():,.0f})" for s in shown),
        ]
        lines += [[record["overall"][end][k] for end in _ENDS]]
        lines += [[record["by_stratum"][end][s, k] for end in _ENDS] for s in shown]
    margin, is_ratio = record["analysis"]["margin"], layout.family.is_censored
    null = math.log(margin or 1) if is_ratio else -layout.direction * (margin or 0)
    better = "higher" if layout.effect_direction > 0 else "lower"
    axis = f"{'hazard ratio to' if is_ratio else 'difference from'} {arms[-1]} ({better} is better)"
    caption = f"Overall, {interval_in_words(record)}."
    if shown:
        which = "each stratum" if len(shown) == len(strata) else f"the {len(shown)} largest strata"
        caption += (
            f" In {which}, a {100 - 100 * record['alpha']:g}% interval with no allowance for their "
            "number, where there is one."
        )
    if null:
        caption += " The dashed line is the margin."
    return image(figures.forest(labels, np.transpose(lines), null, axis, is_ratio)), caption


def _section(group: list[Record], study: Study) -> dict[str, Any]:
    first, (tests, remarks) = group[0], test_table(group)
    return {
        "designs": [record["design"] for record in group],
        "arms": _arms(first),
        "caption": (
            f"Each {'hazard ratio is to' if first['curves'] else 'difference is from'} "
            f"{first['arms'][-1]}, as the test estimates it, with "
            f"{interval_in_words(first)}. Analysis: {recorded_analysis(first)}."
            + (_UNADJUSTED if first["arm_rejects"] is None else "")
            + (f" The medians have {confidence(first)} intervals." if first["curves"] else "")
        ),
        "sentences": list(_sentences(group)),
        "notes": list(dict.fromkeys(note for record in group for note in record["warnings"])),
        "forest": _forest(first, study),
        "looks": interim_table(first) if first["looks"] else None,
        "tests": tests,
        "remarks": remarks,
    }


def trial_page(study: Study, source: str, results: list[Record]) -> str:
    rows = Rows(study.trial, MOST_LEVELS_ON_A_PAGE)
    return rendered(
        "trial.html",
        study,
        source=source,
        seed=results[0]["seed"],
        sections=[_section(group, study) for group in by_test(results)],
        cells=cell_table(rows, results[0], None),
        curves=(curves := results[0]["curves"]) and image(curves_figure(curves, study.trial.arms)),
        cell_notes=rows.notes,
        designs={r["design"]: design_in_words(study.designs[r["design"]]) for r in results},
    )
