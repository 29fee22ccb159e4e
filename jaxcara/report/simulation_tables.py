"""Simulations, laid out as tables."""

from collections.abc import Mapping

import numpy as np
from rich.console import RenderableType

from jaxcara.procedures import Procedure
from jaxcara.report.answer import answer
from jaxcara.report.comparison import Results, compare, in_scenario, nulls_first, remarks
from jaxcara.report.looks import stopping_table
from jaxcara.report.margins import Rows
from jaxcara.report.terminal import line, number, table, title, with_error
from jaxcara.simulation.results import Simulation


def simulation_tables(results: Results, designs: Mapping[str, Procedure]) -> list[RenderableType]:
    """What the command prints: the answer first, and then each scenario's tables."""
    first = next(iter(results.values()))
    simulated = (
        f"{first.trials:,} simulated trials of {first.patients:,} patients; seed {first.seed}. "
        "In the scenarios' tables, Monte Carlo errors are in brackets."
    )
    exact = f"Exact results for {first.patients:,} patients. Counts of trials are for one trial."
    found = answer(results, designs)
    parts: list[RenderableType] = [
        line(exact if first.exact else simulated),
        line(""),
        found.table,
        line(found.caption),
        line(""),
        *(line(f"- {sentence}") for sentence in found.sentences),
    ]
    if found.methods:
        parts += map(line, ["", *found.methods])
    last_notes: list[str] = []
    for scenario in nulls_first(results):
        own = in_scenario(results, scenario)
        parts += [title(f"Scenario {scenario}"), compare(results, scenario)]
        if looks := stopping_table(own):
            parts += [line(""), looks]
        # Missing responses can change the default test, so say it again whenever it differs.
        if (notes := remarks(own)) != last_notes:
            parts += map(line, notes)
            last_notes = notes
        for design, result in own.items():
            rows = Rows(result.scenario)
            shares = _margin_table(result, rows) if rows.are_margins else _allocation_table(result)
            heading = title(f"Design {design}, scenario {scenario}")
            parts += [heading, *map(line, rows.notes), shares]
    return parts


def _margin_table(result: Simulation, rows: Rows) -> RenderableType:
    share, patients = result["margin_allocation"], rows.total(result["patients"].mean)
    headers = [text for arm in result.scenario.arms for text in (arm, "mean share", "SD")]
    cells = [
        [label]
        + [
            text
            for arm, count in enumerate(counts)
            for text in (
                number(count, 1),
                with_error(share.mean[row, arm], share.error[row, arm]),
                number(share.sd[row, arm]),
            )
        ]
        for label, row, counts in zip(rows.labels, rows.shown, patients, strict=True)
    ]
    return table(["patients on", *headers], cells)


def _allocation_table(result: Simulation) -> RenderableType:
    share, estimate, test = result["allocation"], result["estimate"], result["stratum_rejection"]
    strata, rows = result.scenario.strata, []
    for cell in np.ndindex(share.mean.shape):
        stratum, arm = cell
        rows.append(
            [
                "" if arm else strata[stratum],
                result.scenario.arms[arm],
                number(None if result.target is None else result.target[cell]),
                with_error(share.mean[cell], share.error[cell]),
                number(share.sd[cell]),
                number(result["patients"].mean[cell], 1),
                with_error(estimate.mean[cell], estimate.error[cell]),
                "" if arm else with_error(test.mean[stratum], test.error[stratum]),
            ]
        )
    headers = [
        "stratum",
        "arm",
        "target",
        "mean share",
        "SD",
        "patients",
        "mean estimate",
        "rejects",
    ]
    has_stratum_tests = len(strata) > 1 and "stratum" not in result.withheld
    width = None if has_stratum_tests else -1
    return table(headers[:width], [row[:width] for row in rows], labels=2)
