"""The type I error in nulls that a study may lack: other nuisance values, and a drift."""

from collections.abc import Iterator
from typing import NamedTuple

from jaxcara.inference.hypotheses import is_on_edge
from jaxcara.model.scenario import Scenario
from jaxcara.report.additions import Lineup
from jaxcara.report.analysis_words import listed
from jaxcara.report.simulations import Results, of_design
from jaxcara.report.terminal import Grid, measured, percent
from jaxcara.search.nulls import around, with_drift
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.simulate import evaluate
from jaxcara.spec.trial_spec import TrialSpec

CAPTION = (
    "A design's first row is a null from above. A design that follows the responses also gets a "
    "drift, in which all the means move by half an SD from the first patient to the last. To "
    "search a whole range of nulls, run calibrate."
)


class FurtherNulls(NamedTuple):
    """One design's results.

    Attributes:
        usual: In the first of the study's nulls that has no drift, or failing that in one that has.
        drifting: In that null with a drift, if it can have one and the design follows responses.
        others: In nulls at the least, the average and the greatest of the first scenario's means.
        follows_responses: Whether a drift can bias it.
    """

    usual: Simulation
    drifting: Simulation | None
    others: list[Simulation]
    follows_responses: bool


def _reference_mean(scenario: Scenario) -> float:
    return float(scenario.params.prevalence @ scenario.params.mean[:, -1])


def _of_design(lineup: Lineup, name: str, results: Results) -> FurtherNulls | None:
    own, design = list(of_design(results, name).values()), lineup.designs[name]
    nulls = [result for result in own if is_on_edge(result.analysis, result.scenario.truth)]
    if not nulls:
        return None
    usual = min(nulls, key=lambda result: result.scenario.truth.drift is not None)

    def run(null: Scenario) -> Simulation:
        spec = TrialSpec.of(design, null.truth, usual.patients, lineup.analyses[name], usual.alpha)
        # With the same track, these trials need no program of their own.
        options = RunOptions(usual.trials, usual.seed, usual.track, precision=lineup.precision)
        return evaluate(spec, null, options)

    follows = not design.ignores_responses
    drifting = next(map(run, with_drift([usual.scenario])), None) if follows else None
    known = {f"{_reference_mean(result.scenario):.3g}" for result in nulls}
    nearby = around(usual.analysis, [own[0].scenario])
    others = [run(null) for null in nearby if f"{_reference_mean(null):.3g}" not in known]
    return FurtherNulls(usual, drifting, others, follows)


def further_nulls(lineup: Lineup, results: Results) -> dict[str, FurtherNulls]:
    found = {name: _of_design(lineup, name, results) for name in lineup.designs}
    return {name: own for name, own in found.items() if own is not None}


def table(found: dict[str, FurtherNulls]) -> Grid | None:
    rows = []
    for name, own in found.items():
        further = [*own.others, *filter(None, [own.drifting])]
        for result in [own.usual, *further] if further else []:
            coverage = [measured(result["coverage"], 0), measured(result["bias"], 0)]
            rows.append(
                [
                    name if result is own.usual else "",
                    "no" if result.scenario.truth.drift is None else "yes",
                    f"{_reference_mean(result.scenario):.3g}",
                    measured(result["rejection"]) + (" !" if result.is_inflated else ""),
                    *coverage,
                ]
            )
    headers = ["design", "drift", "reference's mean", "type I error"]
    return Grid([*headers, "coverage, first arm", "bias, first arm"], rows, 2) if rows else None


def sentences(found: dict[str, FurtherNulls]) -> Iterator[str]:
    """What the first screen says of these nulls."""
    drifting = {name: own.drifting for name, own in found.items() if own.drifting}
    if drifting:
        changes = listed(
            f"from {percent(found[name].usual.rejection_rate)} to "
            f"{percent(result.rejection_rate)} for {name}"
            for name, result in drifting.items()
        )
        advice = ""
        if high := [result for result in drifting.values() if result.is_inflated]:
            remedy = "Give the analysis periods, or run"
            if all(result.analysis._adjusts_for_time for result in high):
                remedy = "Run"
            advice = f" {remedy} calibrate with --drift."
        yield f"If outcomes drift by half an SD, the type I error goes {changes}.{advice}"
    if unchecked := [n for n, own in found.items() if own.follows_responses and not own.drifting]:
        yield (
            f"A drift in outcomes can raise the type I error of {listed(unchecked)}. That is not "
            "checked, as this null cannot be given a drift."
        )
    worse = {
        name: max(high, key=lambda result: result.rejection_rate)
        for name, own in found.items()
        if not own.usual.is_inflated and (high := [r for r in own.others if r.is_inflated])
    }
    for name, result in worse.items():
        yield (
            f"At a reference mean of {_reference_mean(result.scenario):.3g}, the type I error of "
            f"{name} is {percent(result.rejection_rate)}, which is above the level."
        )
