"""Simulations, laid out as tables."""

from collections.abc import Iterator, Mapping

import numpy as np

from jaxcara.procedures import Procedure
from jaxcara.report.answer import answer
from jaxcara.report.comparison import ADJUSTED, analyses_in_words, compare, own_metric_rows, remarks
from jaxcara.report.looks import stopping_table
from jaxcara.report.margins import Rows
from jaxcara.report.simulations import Results, first_of, in_scenario, main_scenario, nulls_first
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

_MOST_SUMMARY_ROWS = 16


def simulation_tables(
    results: Results, designs: Mapping[str, Procedure], details: bool
) -> Iterator[Part]:
    """What the command prints: the comparison of the designs, and then a summary or all details."""
    first, found = first_of(results), answer(results, designs)
    size = f"{first.patients:,} patients"
    if first.exact:
        yield f"Exact results for {size}."
    else:
        yield f"{first.trials:,} simulated trials of {size}; seed {first.seed}."
    yield from ("", found.table, "", found.caption, "")
    for sentence in found.sentences:
        yield f"- {sentence}"
    if found.methods:
        yield from ["", *found.methods]
    yield from _details(results) if details else _summary(results)


def _summary(results: Results) -> Iterator[Part]:
    """Who got which arm and when the trials stopped, in the scenario of the first table."""
    scenario = main_scenario(results)
    own = in_scenario(results, scenario)
    yield title(f"Scenario {scenario}: the mean share of patients on each arm")
    yield _shares_table(own)
    if first_of(own).scenario.continuous:
        yield from ("", _quintile_table(own))
    if rows := list(own_metric_rows(own)):
        yield from ("", Grid(["your metric", *own], rows))
    if "adjusted_bias" in first_of(own).measures:
        yield from ("", estimates_table(results), ADJUSTED)
    if looks := stopping_table(own, with_errors=False):
        yield from ("", looks)
    yield ""
    yield from analyses_in_words(own)
    yield "For bias, coverage and every other measure in each scenario, add --details."


def _shares_table(own: Mapping[str, Simulation]) -> Grid:
    """A column for each design. With two arms, the reference's share goes without saying."""
    scenario = first_of(own).scenario
    arms = scenario.arms[:1] if len(scenario.arms) == 2 else scenario.arms
    if len(scenario.strata) * len(arms) <= _MOST_SUMMARY_ROWS:
        labels, shares = scenario.strata, [result.allocation_mean for result in own.values()]
    else:
        totals = [result["patients"].mean.sum(axis=0, keepdims=True) for result in own.values()]
        labels, shares = ("all",), [total / total.sum() for total in totals]
    rows = [
        ["" if k else label, arm, *(number(table[row, k]) for table in shares)]
        for row, label in enumerate(labels)
        for k, arm in enumerate(arms)
    ]
    return Grid(["stratum", "arm", *own], rows, labels=2)


def estimates_table(results: Results) -> Grid:
    """The usual estimates beside the adjusted ones, in every scenario."""
    names = "bias", "adjusted_bias", "coverage", "adjusted_coverage"
    rows = [
        [scenario, design, arm, *(number(result[name].mean[k]) for name in names)]
        for scenario in nulls_first(results)
        for design, result in in_scenario(results, scenario).items()
        for k, arm in enumerate(result.scenario.arms[:-1])
    ]
    headers = "bias", "adjusted bias", "coverage", "adjusted coverage"
    return Grid(["scenario", "design", "arm", *headers], rows, labels=3)


def _quintile_table(own: Mapping[str, Simulation]) -> Grid:
    """The first arm's share at each end of each continuous covariate."""
    scenario = first_of(own).scenario
    shares = [result["quintile_allocation"].mean for result in own.values()]
    rows = [
        [
            f"{end} fifth of {name}",
            scenario.arms[0],
            *(number(table[j, group, 0]) for table in shares),
        ]
        for j, name in enumerate(scenario.continuous)
        for group, end in ((0, "lowest"), (-1, "highest"))
    ]
    return Grid(["patients", "arm", *own], rows, labels=2)


def _details(results: Results) -> Iterator[Part]:
    last_notes: list[str] = []
    for scenario in nulls_first(results):
        own = in_scenario(results, scenario)
        yield title(f"Scenario {scenario}")
        yield compare(results, scenario)
        if looks := stopping_table(own):
            yield from ("", looks)
        # Missing responses can change the default test, so say it again whenever it differs.
        notes = [_precision_note(first_of(own)), *analyses_in_words(own), *remarks(own)]
        if notes != last_notes:
            yield from notes
            last_notes = notes
        for design, result in own.items():
            rows = Rows(result.scenario)
            yield title(f"Design {design}, scenario {scenario}")
            yield from rows.notes
            yield (_margin_table if rows.are_margins else _allocation_table)(result, rows)
    yield from (
        "",
        "The manual's Methods page, and the Terms of a --report, define these measures.",
    )


def _precision_note(result: Simulation) -> str:
    if result.exact:
        return "In exact results, a count of trials or solves is the mean for one trial."
    return "Monte Carlo standard errors are in brackets."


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
        columns["rejection rate"] = rows.on_first_arm(tests)
    return rows.by_arm(columns)
