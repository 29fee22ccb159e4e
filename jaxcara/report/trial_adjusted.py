"""A real trial's adjusted estimates, and its outlook at an interim look, as tables."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcara.adjusted import methods
from jaxcara.adjusted.methods import AdjustedEffect
from jaxcara.errors import with_article
from jaxcara.hints import Floats
from jaxcara.monitoring.claims import picks_best
from jaxcara.report.terminal import Grid, digits, number, span
from jaxcara.report.trial_results import AnalyzedTrial, TestGroup

_TITLES = {
    methods.STAGEWISE: "Adjusted for the looks, by the stage-wise ordering",
    methods.SIMULATION: "Adjusted for the design, by simulating it under each hypothesis",
    methods.REPEATED: "Repeated intervals, which hold at all looks together",
}


class Section(NamedTuple):
    title: str
    table: Grid | None
    notes: list[str]


def _as_shown(trial: AnalyzedTrial, found: AdjustedEffect) -> tuple[Floats, Floats]:
    """The estimates and their ends, and the errors of those. A hazard ratio is shown as such."""
    ends = np.array(found[:3])
    errors = 0 * ends if found.errors is None else found.errors[:3]
    return (np.exp(ends), errors * np.exp(ends)) if trial.report.is_ratio else (ends, errors)


def _effect_section(trial: AnalyzedTrial, found: AdjustedEffect, owner: str) -> Section:
    with np.errstate(invalid="ignore"):
        ends, errors = _as_shown(trial, found)
    rows, notes = [], []
    for k, arm in enumerate(trial.scenario.arms[:-1]):
        rows.append([arm, *span(*ends[:, k]), digits(found.p_value[k])])
        if found.errors is not None:
            own = *errors[:, k], found.errors[3, k]
            rows.append(
                ["Monte Carlo error", *(f"{each:.2g}" if each >= 0 else "-" for each in own)]
            )
    if found.method == methods.REPEATED:
        notes.append(f"The level is {trial.confidence}. The estimate is the usual one.")
    else:
        notes.append(
            f"The estimate is median-unbiased, and the interval's level is {trial.confidence}."
        )
        if len(trial.scenario.arms) > 2:
            notes.append("The intervals and p-values make no allowance for the number of arms.")
    if found.trials:
        notes.append(f"It took {found.trials:,} simulated trials; seed {trial.seed}.")
    table = Grid(["arm", "estimate", "lower", "upper", "p-value"], rows)
    return Section(_TITLES[found.method] + owner, table, notes)


def adjusted_sections(trial: AnalyzedTrial, design: str | None) -> Iterator[Section]:
    """`design` is its name, if several designs share the trial's test."""
    found, owner = trial.found, f": {design}" if design else ""
    if reason := found.withheld.get("adjusted"):
        yield Section(f"Adjusted estimates{owner}", None, [f"There are none: {reason}."])
    elif found.adjusted and found.adjusted.method != methods.USUAL:
        yield _effect_section(trial, found.adjusted, owner)


def _effect_words(trial: AnalyzedTrial, effect: float) -> str:
    scale, direction = trial.found.analysis._effect_scale, trial.scenario.params.layout.direction
    shown = scale.shown(np.full(3, effect), direction)[0]
    return digits(np.exp(shown) if trial.report.is_ratio else shown)


def outlook_sections(trial: AnalyzedTrial) -> Iterator[Section]:
    found, arms = trial.found, trial.scenario.arms
    if found.probability_worst is not None:
        rows = [[arm, number(x, 4)] for arm, x in zip(arms, found.probability_worst, strict=True)]
        yield Section(
            "Posterior probability of being the worst", Grid(["arm", "probability"], rows), []
        )
    if found.conditional_power is None or found.predictive_probability is None:
        return
    rows, effect_name = [], with_article(trial.effect_words[0])
    for k in np.flatnonzero(np.isfinite(found.conditional_power)).tolist():
        own = [["predictive probability", number(found.predictive_probability[k], 4)]]
        own.append(
            ["conditional power at the observed effect", number(found.conditional_power[k], 4)]
        )
        own += [
            [
                f"conditional power at {effect_name} of {_effect_words(trial, effect[k])}",
                number(by_look[k, -1], 4),
            ]
            for effect, by_look in found.conditional_power_at[1:]
        ]
        # Scenarios can differ only in another arm's effect.
        distinct = dict.fromkeys(map(tuple, own))
        rows += [["" if place else arms[k], *row] for place, row in enumerate(distinct)]
    note = "Each is the chance to win at some later look. The predictive one takes a flat prior."
    if not found.conditional_power_at:
        note = "Each is the chance of success at the last look, by a normal approximation."
    if picks_best(found.monitoring):
        note += " The trial's own chance is taken as the sum over the arms."
    if rows:
        yield Section(
            "Chance of success", Grid(["arm", "measure", "chance"], rows, labels=2), [note]
        )


def further_sections(group: TestGroup) -> Iterator[Section]:
    """All of these, for designs that share a test and its looks."""
    for result in group:
        yield from adjusted_sections(result.value, result.design_name if group[1:] else None)
    yield from outlook_sections(group[0].value)
