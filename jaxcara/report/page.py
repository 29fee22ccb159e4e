"""The report of a study's simulations."""

import hashlib
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError, SolveError
from jaxcara.files import check_writable, write_whole
from jaxcara.hints import Floats
from jaxcara.model.prior import Prior
from jaxcara.model.scenario import Scenario
from jaxcara.procedures import Procedure
from jaxcara.report import additions, continuous, figures, further_nulls
from jaxcara.report.additions import Lineup
from jaxcara.report.analysis_words import listed
from jaxcara.report.answer import allocation_prior_in_words, answer, rule_in_words
from jaxcara.report.benefit import benefit_title, response_over_horizon
from jaxcara.report.comparison import analyses_in_words, compare, remarks, test_in_words
from jaxcara.report.findings import RULES
from jaxcara.report.html import image, rendered
from jaxcara.report.looks import stopping, stopping_table
from jaxcara.report.margins import MOST_LEVELS_ON_A_PAGE, Rows
from jaxcara.report.models import assumed_categories
from jaxcara.report.responses import report_for
from jaxcara.report.simulations import (
    Results,
    first_of,
    has_effect,
    has_looks,
    in_scenario,
    main_scenario,
    nulls_first,
)
from jaxcara.report.supplements import supplements
from jaxcara.report.terminal import MISSING, Grid, measured, percent, with_error
from jaxcara.report.words import conduct_in_words, design_in_words
from jaxcara.simulation.results import Simulation, power_of
from jaxcara.simulation.simulate import simulate
from jaxcara.sizing.frontier import frontier
from jaxcara.study.study import Study
from jaxcara.targets.information import name_of, usual_information
from jaxcara.theory.merits import merits
from jaxcara.tracing.compiling import run_once

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTTED_ROWS = 6
_MOST_PATHS = 4
_TRACKED = 20


def track_for(patients: int, trial: Scenario) -> list[int]:
    """The numbers of patients at which the page plots the shares."""
    if trial.params.layout.strata > checks.MAX_JOINT_STRATA:
        return []
    return sorted({max(1, patients * step // _TRACKED) for step in range(1, _TRACKED + 1)})


def _assumptions(scenario: Scenario, rows: Rows) -> Grid:
    shares = rows.total(rows.prevalence).flat
    lines = zip(rows.labels, shares, report_for(scenario).assumptions(scenario, rows), strict=True)
    cells = [[name, percent(share, int(0 < share < 0.01)), *own] for name, share, own in lines]
    return Grid([rows.heading, "patients", *scenario.arms], cells)


def _paired_measures(result: Simulation, with_size: bool) -> dict[str, Floats | None]:
    """Each trial's values of what designs are compared on, by label."""
    params, power = result.scenario.params, power_of(result)
    benefit = response_over_horizon(result).values
    if params.layout.family.has_two_outcomes:
        benefit = params.layout.direction * result.patients * benefit
    found = {"power": power and power.values, benefit_title(result): benefit}
    found |= {name: result[name].values for name in params.layout.response_model.reported_measures}
    if with_size:
        found["sample size"] = result["enrolled"].values if "enrolled" in result.measures else None
    if np.ptp(params.cost):
        found["total cost"] = result["total_cost"].values
    return found


def _paired_change(values: Floats | None, base: Floats | None) -> str:
    """The designs saw the same patients, so the differences are paired."""
    if values is None or base is None:
        return MISSING
    gaps = (values - base)[~np.isnan(values - base)]
    if len(gaps) < 2:
        return MISSING
    sign = "+" if gaps.mean() > 0 else ""
    return sign + with_error(gaps.mean(), gaps.std(ddof=1) / len(gaps) ** 0.5)


def paired_changes(own: dict[str, Simulation], comparators: dict[str, str]) -> Grid | None:
    """Each design less its comparator, in one scenario."""
    values = {design: _paired_measures(result, has_looks(own)) for design, result in own.items()}
    labels, rows = next(iter(values.values())), []
    for design, result in own.items():
        base = comparators[design]
        if base != design and not result.is_null:
            changes = (_paired_change(values[design][key], values[base][key]) for key in labels)
            rows.append([design, base, *changes])
    return Grid(["design", "comparator", *labels], rows, labels=2) if rows else None


def _by_stratum(own: dict[str, Simulation]) -> Grid:
    rows = [
        [name, *(measured(result["stratum_rejection"], s) for result in own.values())]
        for s, name in enumerate(first_of(own).scenario.strata)
    ]
    return Grid(["stratum", *own], rows)


def _frontier(
    own: dict[str, Simulation], designs: Iterable[Procedure]
) -> tuple[figures.FrontierPlot, str]:
    params = first_of(own).scenario.params
    criteria = (aim.information_criterion() for design in designs if (aim := design.aim()))
    information = next(filter(None, criteria), usual_information(params))
    points = {}
    for name, result in own.items():
        shares = np.nan_to_num(result.allocation_mean, nan=1 / params.layout.arms)
        found = run_once(merits, shares, params, information)
        points[name] = float(found["efficiency"]), float(found["mean_response"])
    curve = frontier(params, information, efficiencies=1 - np.linspace(0.005, 0.97, 40) ** 2)
    caption = (
        " On the right, no allocation does better for patients than the curve, at its efficiency "
        f"by criterion {name_of(information)}. Each design is shown at its mean shares."
    )
    return (curve, points), caption


def _plots(
    own: dict[str, Simulation], designs: Iterable[Procedure], is_main: bool, notes: list[str]
) -> list[tuple["Figure", str]]:
    """Only the first scenario with an effect gets its frontier and its paths."""
    first, curve, words = first_of(own), None, ""
    rows, arms = Rows(first.scenario, MOST_LEVELS_ON_A_PAGE), first.scenario.arms
    try:
        if is_main and not (rows.are_margins or first.scenario.continuous):
            curve, words = _frontier(own, designs)
    except (InputError, SolveError) as error:
        notes.append(f"The frontier could not be drawn: {error}")
    caption = "Power against benefit, with two Monte Carlo standard errors either way."
    plots = [(figures.trade_offs(own, curve), caption + words)]
    if rows.are_margins:
        shown, names = rows.shown[:_MOST_PLOTTED_ROWS].tolist(), rows.labels[:_MOST_PLOTTED_ROWS]
    else:
        shown = figures.largest_strata(first["patients"].mean, _MOST_PLOTTED_ROWS)
        names = [rows.labels[row] for row in shown]
    caption = "The final share: its mean, and two SDs either way."
    if len(shown) < len(rows.labels):
        caption += f" {len(shown)} of {len(rows.labels)} rows are shown."
    if len(arms) > figures.MOST_ARMS:
        caption += f" So are the first {figures.MOST_ARMS} arms."
    plots.append((figures.shares(own, shown, names), caption))
    if first.scenario.continuous:
        caption = (
            "The mean share in each fifth of a covariate, with a band of one SD between trials."
        )
        plots.append((continuous.allocation_by_covariate(own), caption))
        caption = "Balance: the gap between the arms' means of each covariate, in its SDs."
        plots.append((continuous.balance(own), caption))
    if is_main and len(arms) == 2 and not rows.are_margins:
        strata = figures.largest_strata(first["patients"].mean, _MOST_PATHS)
        caption = "The mean share as the trial goes on, with a band of one SD between trials."
        if len(strata) < len(rows.labels):
            caption += " The commonest strata are shown."
        plots.append((figures.paths(own, 0, strata, _MOST_PATHS), caption))
    return plots


def _notes(own: dict[str, Simulation]) -> list[str]:
    designs: dict[str, list[str]] = {}
    for design, result in own.items():
        for note in result.warnings:
            designs.setdefault(note, []).append(design)
    return [f"{listed(names)}: {note}" for note, names in designs.items()]


def _design_lines(design: Procedure, result: Simulation) -> dict[str, str]:
    """How a design randomizes, analyses and stops, by the label of each line."""
    lines = {
        "Randomization": design_in_words(design, result.scenario).removesuffix("."),
        "Prior": allocation_prior_in_words(design, result.scenario),
        "Analysis": test_in_words(result),
        "Stopping rule": rule_in_words(result) or "none, so there is one analysis at the end",
    }
    return {label: f"{text[0].upper()}{text[1:]}." for label, text in lines.items() if text}


def _duration(result: Simulation) -> float:
    """The time at which the last patient is expected to enrol, and then one mean delay."""
    truth = result.scenario.truth
    assert truth.accrual is not None
    sizes = result["enrolled"].values if "enrolled" in result.measures else result.patients
    if truth.schedule is None:
        times = (np.asarray(sizes) - 1) / truth.accrual
    else:
        times = truth.schedule.time_of(np.asarray(sizes, float), result.patients)
    return float(np.mean(times) + (truth.lag or 0) / truth.accrual)


def _with_duration(table: Grid, own: dict[str, Simulation]) -> Grid:
    """A survival trial has its own measure of that, and one with no accrual has no times."""
    first = first_of(own)
    if "duration" in first.measures or first.scenario.truth.accrual is None:
        return table
    row = [
        "duration: enrolment, and one mean delay",
        *(f"{_duration(r):,.1f}" for r in own.values()),
    ]
    return Grid(table.headers, [*table.rows[:-1], row, table.rows[-1]])


def _limits(results: Results) -> Iterator[str]:
    """What a protocol may need that this page does not have."""
    runs = results.values()
    if any(r.scenario.truth.accrual is None and "duration" not in r.measures for r in runs):
        yield "A scenario with no accrual has no duration."
    if not any("adjusted_bias" in result.measures for result in runs):
        yield (
            "Bias and coverage are those of the usual estimates. To add those of the estimates "
            "that allow for the design, run simulate with --adjusted."
        )


def _section(
    results: Results, name: str, lineup: Lineup, described: Mapping[str, Simulation]
) -> dict[str, object]:
    """`described` holds the results whose tests the page states under Designs."""
    own, is_main = in_scenario(results, name), name == main_scenario(results)
    # Missing responses can change the default test, and then the scenario states its own.
    has_own_tests = any(test_in_words(r) != test_in_words(described[d]) for d, r in own.items())
    scenario, notes = first_of(own).scenario, _notes(own)
    is_null = not has_effect(own)
    plots = [] if is_null else _plots(own, lineup.designs.values(), is_main, notes)
    if looks := stopping_table(own):
        caption = "The efficacy bounds (solid), any futility bounds (dotted), and the sample size."
        plots.insert(0, (stopping(own), caption))
    rows = Rows(scenario, MOST_LEVELS_ON_A_PAGE)
    curves = report_for(scenario).assumed_curves(scenario)
    is_made = any("stratum" not in result.withheld for result in own.values())
    has_stratum_tests = len(scenario.strata) > 1 and is_made and not rows.are_margins
    return {
        "name": name,
        "conduct": " ".join([conduct_in_words(scenario, is_null), *rows.notes]),
        "assumptions": _assumptions(scenario, rows),
        "categories": assumed_categories(scenario),
        "covariates": continuous.assumed_covariates(scenario),
        "curves": curves and image(curves),
        "comparison": _with_duration(compare(results, name), own),
        "looks": looks,
        "against": paired_changes(own, lineup.comparators),
        "by_stratum": _by_stratum(own) if has_stratum_tests else None,
        "remarks": [*(analyses_in_words(own) if has_own_tests else ()), *remarks(own)],
        "notes": notes,
        "plots": [(image(figure), caption) for figure, caption in plots],
    }


# The measures whose values in each trial are needed: to calibrate a test, and for the whole page.
STATISTICS = ("statistic", "correct_statistic")
KEPT = (
    *STATISTICS,
    "rejection",
    "correct_rejection",
    "winner",
    "horizon_response",
    "mean_response",
    "failures",
    "total_cost",
    "enrolled",
    "events",
    "duration",
)


def page(
    study: Study, lineup: Lineup, results: Results, priors: Mapping[str, Prior], command: str
) -> str:
    """`results` must hold the lineup's cases, run with `track_for` and keeping `KEPT`.

    `command` is the shell command, or the Python call, that writes this page.
    """
    nulls = further_nulls.further_nulls(lineup, results)
    costs = study.trial.params.cost
    described = in_scenario(results, main_scenario(results))
    # The main scenario may be a null that was added for only some of the designs.
    for (design, _), result in results.items():
        described.setdefault(design, result)
    sections = [_section(results, name, lineup, described) for name in nulls_first(results)]
    for later, earlier in itertools.pairwise(sections[::-1]):
        if later["remarks"] == earlier["remarks"]:
            later["remarks"] = []
    return rendered(
        "simulation.html",
        study,
        answer=answer(results, lineup.designs),
        on_further_nulls=list(further_nulls.sentences(nulls)),
        rules=RULES,
        limits=list(_limits(results)),
        command=command,
        files={
            path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in study.files[1:]
        },
        response=report_for(study.trial),
        costs=", ".join(f"{cost:g}" for cost in costs) if (costs != 1).any() else None,
        run=first_of(results),
        designs={
            name: _design_lines(each, described[name]) for name, each in lineup.designs.items()
        },
        sections=sections,
        supplements=supplements(study, lineup, results, priors, nulls),
    )


def write_report(
    study: Study,
    path: str | os.PathLike[str],
    *,
    patients: int | None = None,
    trials: int = 10_000,
    seed: int = 0,
    adjusted: bool = False,
) -> dict[tuple[str, str], Simulation]:
    """Simulate every design in every scenario, beside equal randomization, and write one page.

    Return the simulations, by design and scenario. `adjusted` is as in `jc.simulate`.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     study = jc.read_study("examples/compound.toml")
        ...     list(jc.write_report(study, f"{folder}/report.html", trials=200))
        [('reinforced', 'expected'), ('equal randomization', 'expected')]
    """
    check_writable(Path(path), study.files)
    size = patients or study.patients
    if size is None or not study.scenarios:
        raise InputError("a report needs a number of patients, and at least one scenario.")
    lineup = additions.lineup(study, study.designs, study.scenarios)
    results = {
        (name, key): simulate(
            design,
            scenario,
            patients=size,
            track=track_for(size, study.trial),
            analysis=analysis,
            trials=trials,
            seed=seed,
            alpha=study.alpha,
            keep_trials=KEPT,
            metrics=study.metrics,
            adjusted=adjusted,
        )
        for name, key, design, scenario, analysis in lineup.cases()
    }
    options = f"patients={size}, {trials=}, {seed=}, {adjusted=}"
    source = study.files[0].name if study.files else "study.toml"
    call = f"jc.write_report(jc.read_study({source!r}), 'report.html', {options})"
    write_whole(Path(path), page(study, lineup, results, study.priors, call))
    return {key: result for key, result in results.items() if key[1] in study.scenarios}
