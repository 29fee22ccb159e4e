"""A real trial's records, laid out as tables."""

import math
from typing import Any

import numpy as np
from rich.console import RenderableType

from jaxcara.model.scenario import Scenario
from jaxcara.report.analysis_words import TITLES, listed, recorded_analysis, unit_of
from jaxcara.report.margins import Rows
from jaxcara.report.records import Record
from jaxcara.report.terminal import MISSING, Grid, line, number, table, title, with_error
from jaxcara.report.trial_looks import decision_in_words, interim_table


def digits(value: float) -> str:
    """Four significant digits, but every digit before the point."""
    if not math.isfinite(value):
        return MISSING
    return f"{value:.0f}" if 1000 <= abs(value) < 1e15 else f"{value:z.4g}"


def span(estimate: float, low: float, high: float) -> list[str]:
    """An estimate and its interval, with the further digits that it takes to tell them apart."""
    values, width = (estimate, low, high), high - low
    size = max(abs(low), abs(high))
    if not 0 < width < size / 10:
        return [digits(value) for value in values]
    places = min(max(2 - math.floor(math.log10(width)), 0), 12)
    return [f"{value:z.{places}f}" if math.isfinite(value) else MISSING for value in values]


def median_in_words(record: Record, arm: int) -> str:
    ends = (record["medians"][end][arm] for end in ("estimate", "low", "high"))
    median, low, high = (digits(end) if math.isfinite(end) else "not reached" for end in ends)
    return median if low == "not reached" else f"{median} ({low} to {high})"


def freedom_in_words(freedom: Record | None) -> str:
    if freedom is None:
        return ""
    if not math.isfinite(freedom["denominator"]):
        return str(freedom["numerator"])
    return f"{freedom['numerator']} and {round(freedom['denominator'], 1):g}"


def cell_table(rows: Rows, record: Record, target: np.ndarray | None) -> Grid:
    assigned, observed = (rows.total(record[name]) for name in ("assigned", "observed"))
    estimates = rows.mean(record["estimates"], record["observed"])
    is_timed = record["exposure"] is not None
    if is_timed:
        estimates = rows.total(record["exposure"])
    sizes = record["assigned"].sum(axis=1, keepdims=True)
    extra = {} if target is None else {"target": rows.mean(target, sizes)}
    counts = {"patients": assigned, unit_of(record): observed}
    if record.get("successes") is not None:
        counts["successes"] = rows.total(record["successes"])
    cells = [
        [
            "" if arm else rows.labels[row],
            record["arms"][arm],
            *(f"{values[row, arm]:,.0f}" for values in counts.values()),
            digits(float(estimates[row, arm])),
            *(number(values[row, arm], 4) for values in extra.values()),
        ]
        for row, arm in np.ndindex(assigned.shape)
    ]
    shown = "time at risk" if is_timed else "estimate"
    headers = [rows.heading, "arm", *counts, shown, *extra]
    return table(headers, cells, labels=2)


def next_tables(trial: Scenario, results: list[Record]) -> list[RenderableType]:
    parts: list[RenderableType] = []
    rows = Rows(trial)
    for record in results:
        chances = [
            [arm, number(p, 4)]
            for arm, p in zip(record["arms"], record["probabilities"], strict=True)
        ]
        parts += [
            title(f"Design {record['design']}: the trial so far"),
            *map(line, rows.notes),
            cell_table(rows, record, record["target"]),
            title(f"Patient {record['position']:,}: {record['stratum']}"),
            table(["arm", "probability"], chances),
        ]
        if left := [
            arm for arm, is_in in zip(record["arms"], record["active"], strict=True) if not is_in
        ]:
            parts.append(line(f"By the monitor's looks, no more patients get {listed(left)}."))
        if record["arm"] is not None:
            parts.append(title(f"Drawn: {record['arm']}"))
    return parts


def by_test(results: list[Record]) -> list[list[Record]]:
    """Designs that share their test differ only in the re-randomization."""
    groups: dict[str, list[Record]] = {}
    for record in results:
        groups.setdefault(
            repr((record["analysis"], record["p_values"], record["monitoring"], record["looks"])),
            [],
        ).append(record)
    return list(groups.values())


def analysis_tables(trial: Scenario, results: list[Record]) -> list[RenderableType]:
    rows, groups = Rows(trial), by_test(results)
    parts: list[RenderableType] = [
        title("Responses"),
        *map(line, rows.notes),
        cell_table(rows, results[0], None),
    ]
    if results[0]["curves"]:
        medians = "; ".join(
            f"{arm} {median_in_words(results[0], k)}" for k, arm in enumerate(trial.arms)
        )
        level = confidence(results[0])
        parts.append(line(f"Kaplan-Meier medians, with {level} intervals: {medians}."))
    for group in groups:
        first, names = group[0], ", ".join(record["design"] for record in group)
        whose = f" of {names}" if len(groups) > 1 else ""
        parts += [title(f"Analysis{whose}: {recorded_analysis(first)}"), *_effects(rows, first)]
        if first["looks"]:
            parts += [title("Looks"), interim_table(first), line(decision_in_words(first))]
        tests, notes = test_table(group)
        parts += [title("Tests"), tests, *map(line, notes)]
    return parts


def confidence(record: Record) -> str:
    """A one-sided test goes with the two-sided interval at twice its level."""
    return f"{100 - 100 * record['alpha'] * 2 / record['analysis']['sides']:g}%"


def interval_in_words(record: Record) -> str:
    settings, arms = record["analysis"], record["arms"]
    level = (
        "the critical value's"
        if settings["critical_value"] and record["arm_rejects"] is not None
        else f"a {confidence(record)}"
    )
    kind = " simultaneous" if len(arms) > 2 and settings["comparisons"] != "omnibus" else ""
    return f"{level}{kind} interval"


def effect_cells(record: Record, effect: Record, *index: int) -> list[str]:
    """An estimate and its interval. A hazard ratio is shown as such, and not as its logarithm."""
    scale: Any = np.positive if record["hazard_ratio"] is None else np.exp
    return span(*(scale(effect[key][index]) for key in ("estimate", "low", "high")))


def _effects(rows: Rows, record: Record) -> list[RenderableType]:
    arms, alpha = record["arms"], record["alpha"]

    def cells(effect: Record, *index: int) -> list[str]:
        return effect_cells(record, effect, *index)

    overall = [
        [arm, *cells(record["overall"], k), digits(record["arm_p_values"][k])]
        for k, arm in enumerate(arms[:-1])
    ]
    verdict = "rejects" if record["rejects"] else "does not reject"
    used = int(record["observed"].sum()) - record["left_out"]
    whole = f"{record['assigned'].sum():,.0f} patients"
    kind = "Difference from"
    if record["hazard_ratio"] is not None:
        whole, kind = f"{record['observed'].sum():,.0f} events", "Hazard ratio to"
    parts: list[RenderableType] = [
        line(f"{kind} {arms[-1]}, with {interval_in_words(record)}"),
        table(["arm", "estimate", "from", "to", "p-value"], overall),
        line(
            ("The test" if record["looks"] else f"The test {verdict}. It")
            + f" uses {used:,} of the {whole}."
        ),
    ]
    if len(rows.labels) == 1 or rows.are_margins:
        return parts
    by_stratum = [
        [name, arm, *cells(record["by_stratum"], stratum, k)]
        for stratum, name in enumerate(rows.labels)
        for k, arm in enumerate(arms[:-1])
    ]
    return [
        *parts,
        title(f"In each stratum, with a {100 - 100 * alpha:g}% interval"),
        table(["stratum", "arm", "estimate", "from", "to"], by_stratum, labels=2),
    ]


def test_table(group: list[Record]) -> tuple[Grid, list[str]]:
    first = group[0]
    titles = TITLES | {"quasi-poisson": "quasi-Poisson"}
    is_shown = dict.fromkeys([first["test"], *first["statistics"]], True)
    is_shown |= {"interaction": len(first["strata"]) > 1} | dict.fromkeys(first["withheld"], False)
    rows = [
        [
            titles.get(name, name),
            digits(first["statistics"][name]),
            freedom_in_words(first["degrees_of_freedom"].get(name)),
            digits(first["p_values"][name]),
        ]
        for name in is_shown
        if is_shown[name]
    ]
    runs = {r["design"]: r["rerandomization"] for r in group if r["rerandomization"]["trials"]}
    rows += [
        [f"re-randomization by {design}", "", "", with_error(run["p_value"], run["error"])]
        for design, run in runs.items()
    ]
    notes = [
        f"The {titles.get(name, name)} test is withheld: {why}."
        for name, why in first["withheld"].items()
    ]
    notes += [
        f"The {titles[name]} test leaves out {count:,} {unit_of(first)}."
        for name, count in first["left_out_by_test"].items()
        if count and name != first["test"]
    ]
    if first["dispersion"] is not None:
        notes.append(
            f"The counts' variance within cells is {first['dispersion']:.3g} times a Poisson's."
        )
    if any(" and " in row[2] for row in rows):
        notes.append(
            "Where df has two numbers, the p-value is from a t or an F distribution. The F is the "
            "chi-square over the first number, less any allowance for small samples."
        )
    if runs:
        notes.append(
            f"{first['rerandomization']['trials']:,} re-randomized trials; seed {first['seed']}; "
            f"{sum(run['undefined'] for run in runs.values()):,} had no statistic. Monte Carlo "
            "errors are in brackets."
        )
    scale = "chi-square" if first["analysis"]["sides"] == 2 else "statistic"
    return table(["test", scale, "df", "p-value"], rows), notes
