"""Simulations, laid out as tables."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxcara.procedures import Procedure
from jaxcara.report.answer import answer
from jaxcara.report.comparison import compare, remarks
from jaxcara.report.looks import stopping_table
from jaxcara.report.margins import Rows
from jaxcara.report.simulations import Results, first_of, in_scenario, nulls_first
from jaxcara.report.terminal import (
    MISSING,
    Grid,
    Part,
    measured,
    number,
    numbers,
    title,
)
from jaxcara.simulation.results import Simulation


def simulation_tables(results: Results, designs: Mapping[str, Procedure]) -> Iterator[Part]:
    """What the command prints: the answer first, and then each scenario's tables."""
    first, found = first_of(results), answer(results, designs)
    if first.exact:
        yield f"Exact results for {first.patients:,} patients. Counts of trials are for one trial."
    else:
        yield (
            f"{first.trials:,} simulated trials of {first.patients:,} patients; seed {first.seed}. "
            "In the scenarios' tables, Monte Carlo errors are in brackets."
        )
    yield from ("", found.table, found.caption, "")
    for sentence in found.sentences:
        yield f"- {sentence}"
    if found.methods:
        yield from ["", *found.methods]
    last_notes: list[str] = []
    for scenario in nulls_first(results):
        own = in_scenario(results, scenario)
        yield title(f"Scenario {scenario}")
        yield compare(results, scenario)
        if looks := stopping_table(own):
            yield from ("", looks)
        # Missing responses can change the default test, so say it again whenever it differs.
        if (notes := list(remarks(own))) != last_notes:
            yield from notes
            last_notes = notes
        for design, result in own.items():
            rows = Rows(result.scenario)
            yield title(f"Design {design}, scenario {scenario}")
            yield from rows.notes
            yield (_margin_table if rows.are_margins else _allocation_table)(result, rows)


def _margin_table(result: Simulation, rows: Rows) -> Grid:
    share, patients = result["margin_allocation"], rows.total(result["patients"].mean)
    headers, cells = ["patients on"], [[label] for label in rows.labels]
    for arm, name in enumerate(result.scenario.arms):
        headers += name, "mean share", "SD"
        for own, row, count in zip(cells, rows.shown, patients[:, arm], strict=True):
            own += number(count, 1), measured(share, row, arm), number(share.sd[row, arm])
    return Grid(headers, cells)


def _allocation_table(result: Simulation, rows: Rows) -> Grid:
    share, cells = result["allocation"], list(np.ndindex(result.allocation_mean.shape))
    columns = {
        "target": [MISSING for _ in cells] if result.target is None else numbers(result.target),
        "mean share": [measured(share, *cell) for cell in cells],
        "SD": numbers(share.sd),
        "patients": numbers(result["patients"].mean, 1),
        "mean estimate": [measured(result["estimate"], *cell) for cell in cells],
    }
    if len(rows.labels) > 1 and "stratum" not in result.withheld:
        tests = (measured(result["stratum_rejection"], stratum) for stratum in rows.shown)
        columns["rejects"] = rows.on_first_arm(tests)
    return rows.by_arm(columns)
