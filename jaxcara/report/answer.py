"""The first screen of a simulation: one table, what it means, and how the trials are run."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.claims import picks_best
from jaxcara.procedures import Procedure
from jaxcara.report.analysis_words import describe_rule, listed
from jaxcara.report.benefit import benefit_title, shown_benefit
from jaxcara.report.findings import findings, grouped
from jaxcara.report.priors import allocation_prior, prior_in_words
from jaxcara.report.simulations import (
    Results,
    calibrated_powers,
    first_of,
    has_effect,
    has_looks,
    in_scenario,
    main_scenario,
    of_design,
    worst_null,
)
from jaxcara.report.terminal import MISSING, Grid, percent
from jaxcara.simulation.results import Simulation, claims_of

_DECIMALS = {"events": 0}


class Answer(NamedTuple):
    """`methods` state the stopping rules and the priors."""

    table: Grid
    caption: str
    sentences: list[str]
    methods: list[str]


def _type_one_error(results: Results, design: str) -> str:
    if (name := worst_null(of_design(results, design))) is None:
        return MISSING
    null = results[design, name]
    return percent(null.type_one_error) + (" !" if null.is_inflated else "")


def _table(results: Results, scenario: str) -> Grid:
    own = in_scenario(results, scenario)
    first, runs = first_of(own), own.values()
    columns = {
        "design": list(own),
        "type I error": [_type_one_error(results, design) for design in own],
        "power": [percent(result.power) for result in runs],
    }
    if found := calibrated_powers(results, scenario):
        columns["calibrated power"] = [percent(c.rejection_rate if c else None) for c in found]
    columns[benefit_title(first)] = [MISSING if r.is_null else shown_benefit(r) for r in runs]
    size = "sample size"
    if any(r.monitoring or r.enrolled_mean < r.patients - 0.5 for r in runs):
        size = "maximum sample size"
        columns["expected sample size"] = [f"{r.enrolled_mean:,.0f}" for r in runs]
    columns[size] = [f"{result.patients:,}" for result in runs]
    for name in first.scenario.params.layout.response_model.reported_measures:
        columns[name] = [f"{result[name].mean:,.{_DECIMALS.get(name, 1)}f}" for result in runs]
    return Grid.of_columns(columns)


def _goal(result: Simulation) -> str | None:
    """The conclusion that counts toward the power."""
    arms, favoured = result.scenario.arms, claims_of(result).favoured
    if not favoured.any():
        return None
    if result.analysis.is_omnibus(len(arms)):
        return "the arms differ"
    names = listed(itertools.compress(arms, favoured), "or")
    if (claims := claims_of(result)).names_worst:
        ends = (claims.right_wins, "best"), (claims.right_harms, "worst")
        return listed(
            (f"{arms[own.argmax()]} is the {end}" for own, end in ends if own.any()), "or"
        )
    if len(arms) > 2 and picks_best(result.monitoring):
        return f"{names} is the best"
    if len(arms) > 2 and favoured[-1]:
        return f"an arm {'is worse than' if favoured.sum() == 1 else 'differs from'} {arms[-1]}"
    return f"{names} is {'better' if result.analysis.margin is None else 'not inferior'}"


def _on_benefit(own: dict[str, Simulation]) -> Iterator[str]:
    first = first_of(own)
    layout = first.scenario.params.layout
    rival = "equal randomization"
    if has_looks(own):
        rival += f" of all {first.patients:,} patients with no early stop"
    if layout.family.has_two_outcomes:
        yield f"Failures avoided are against {rival}."
    else:
        yield f"The change is from {rival}, and {layout.better} is better."
    if has_looks(own):
        yield "After an early stop, the remaining patients count as getting the chosen arm."


def _on_nulls(results: Results) -> Iterator[str]:
    checked = [(name, r) for (_, name), r in results.items() if r.type_one_error is not None]
    if nulls := dict.fromkeys(repr(name) for name, _ in checked):
        which = "the highest of" if len(nulls) > 1 else "that of the scenario"
        yield f"The type I error is {which} {listed(nulls)}."
    if partial := dict.fromkeys(repr(name) for name, r in checked if not r.is_null):
        yield f"In {listed(partial)} it is the family-wise error: that of any false claim."


def _caption(results: Results, scenario: str) -> Iterator[str]:
    own = in_scenario(results, scenario)
    first = first_of(own)
    yield f"The table is for the scenario {scenario!r}."
    for owner, goal in grouped({design: _goal(result) for design, result in own.items()}):
        yield f"The power{owner} is the chance to show that {goal}."
    if has_effect(own):
        yield from _on_benefit(own)
    yield from _on_nulls(results)
    if not first.exact:
        errors = [0.5 / math.sqrt(first.trials)]
        errors += [found.error for found in calibrated_powers(results, scenario) if found]
        yield f"The Monte Carlo standard error of a rate is at most {100 * max(errors):.2g} points."


def rule_in_words(result: Simulation) -> str | None:
    monitor = result.monitoring
    return describe_rule(monitor, result.analysis, result.scenario) if monitor else None


def allocation_prior_in_words(design: Procedure, scenario: Scenario) -> str | None:
    layout = scenario.params.layout
    prior = allocation_prior(design, layout)
    return prior_in_words(prior, layout.family.name, scenario.arms) if prior else None


def _methods(own: dict[str, Simulation], designs: Mapping[str, Procedure]) -> Iterator[str]:
    for owner, text in grouped({name: rule_in_words(result) for name, result in own.items()}):
        yield f"Stopping rule{owner}: {text}."
    priors = {name: allocation_prior_in_words(designs[name], r.scenario) for name, r in own.items()}
    for owner, text in grouped(priors):
        yield f"Prior for the allocation{owner}: {text}."


def answer(results: Results, designs: Mapping[str, Procedure]) -> Answer:
    """The table is for one scenario. Its type I errors and the sentences are for all."""
    scenario = main_scenario(results)
    return Answer(
        _table(results, scenario),
        " ".join(_caption(results, scenario)),
        list(findings(results, designs)),
        list(_methods(in_scenario(results, scenario), designs)),
    )
