"""The parts of a report that need simulations of their own, such as priors and power curves."""

from collections.abc import Mapping
from typing import NamedTuple

from jaxcara.model.prior import Prior
from jaxcara.procedures.learned import Learned
from jaxcara.report import example_trials, further_nulls, learned, many_truths
from jaxcara.report.additions import Lineup
from jaxcara.report.figures import largest_strata
from jaxcara.report.html import image
from jaxcara.report.simulations import Results, first_of, has_effect, in_scenario, main_scenario
from jaxcara.report.terminal import Grid
from jaxcara.simulation.grid import grid_points
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.over_prior import over_prior
from jaxcara.simulation.stress import stress_tests
from jaxcara.study.study import Study

_CURVES = (
    "The power, or in a null the type I error, and the benefit, with two Monte Carlo standard "
    f"errors either way. {many_truths.BENEFIT}"
)


class Supplement(NamedTuple):
    """A section of the page. Each of its plots is an image with a caption."""

    heading: str
    table: Grid | None
    caption: str
    plots: list[tuple[str, str]]
    notes: list[str]


def _rules(lineup: Lineup, results: Results, options: RunOptions) -> list[Supplement]:
    found, main = [], main_scenario(results)
    for name, result in in_scenario(results, main).items():
        if not isinstance(design := lineup.designs[name], Learned):
            continue
        arguments = result.scenario, result.patients, result.analysis, result.alpha, options
        tests, notes = stress_tests(design, *arguments)
        caption = (
            f"A learned rule can exploit its training, so it is tried in variants of {main!r}."
        )
        plot = image(learned.learned_rule(design, result.scenario)), learned.CAPTION
        table, caption = many_truths.stress_table(tests), f"{caption} {many_truths.BENEFIT}"
        found.append(Supplement(f"Learned rule: {name}", table, caption, [plot], notes))
    return found


def _curves(
    study: Study, lineup: Lineup, results: Results, options: RunOptions
) -> list[Supplement]:
    shown = {
        name: study.scenarios[name]
        for _, name in results
        if name in study.scenarios and has_effect(in_scenario(results, name))
    }
    if not (study.grid and shown):
        return []
    sizes = study.grid.get("patients", [next(iter(results.values())).patients])
    multiples, points, notes = study.grid.get("multiples", [1.0]), {}, list[str]()
    for name, design in lineup.designs.items():
        test = lineup.analyses[name]
        points[name], own = grid_points(design, shown, multiples, sizes, test, study.alpha, options)
        notes += [f"{name}: {note}" for note in own]
    plots = [
        (image(many_truths.power_curves(points, name)), f"Scenario {name}. {_CURVES}")
        for name in shown
    ]
    return [Supplement("Power curves", None, "", plots, notes)]


def _examples(lineup: Lineup, results: Results) -> Supplement:
    main = main_scenario(results)
    found = example_trials.examples(lineup, in_scenario(results, main))
    first, plots = first_of(found), []
    if first.track:
        (stratum,) = largest_strata(first_of(in_scenario(results, main))["patients"].mean, 1)
        where = f" in the stratum {first.scenario.strata[stratum]}" * (
            len(first.scenario.strata) > 1
        )
        caption = f"The share of the patients so far{where}. A mark shows where each trial ends."
        plots.append((image(example_trials.shares(found, stratum)), caption))
    caption = (
        f"These are the first simulated trials of the scenario {main!r}, and were not picked. "
        "Trials with one number have the same patients. The estimate of a ratio is its logarithm."
    )
    return Supplement("Example trials", example_trials.table(found), caption, plots, [])


def supplements(
    study: Study,
    lineup: Lineup,
    results: Results,
    priors: Mapping[str, Prior],
    nulls: dict[str, further_nulls.FurtherNulls],
) -> list[Supplement]:
    """They are run with the trials, the seed and the size of the `results`."""
    first = next(iter(results.values()))
    options = RunOptions(first.trials, first.seed, metrics=study.metrics)
    found = [_examples(lineup, results)]
    if levels := further_nulls.table(nulls):
        found.insert(0, Supplement("Further nulls", levels, further_nulls.CAPTION, [], []))
    found += _rules(lineup, results, RunOptions(first.trials, first.seed))
    for name, prior in priors.items():
        own = {
            key: over_prior(
                design, prior, first.patients, lineup.analyses[key], study.alpha, options
            )
            for key, design in lineup.designs.items()
        }
        notes = [f"{key}: {note}" for key, each in own.items() for note in each.warnings]
        table, caption = many_truths.prior_table(own), many_truths.PRIOR_CAPTION
        found.append(Supplement(f"Prior: {name}", table, caption, [], notes))
    return found + _curves(study, lineup, results, options)
