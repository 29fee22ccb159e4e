"""The sentences about simulations that a reader must not miss.

Each follows from the numbers by a rule that `RULES` states. None recommends a design.
"""

import math
from collections.abc import Collection, Iterator, Mapping

from jaxcara.monitoring.claims import picks_best
from jaxcara.procedures import Procedure
from jaxcara.report.analysis_words import listed
from jaxcara.report.simulations import Results, first_of, in_scenario, of_design, worst_null
from jaxcara.report.terminal import percent
from jaxcara.simulation.burn_in import LONG_BURN_IN, burn_in_share
from jaxcara.simulation.results import Simulation, claims_of, has_null_on_edge

_NOTABLE = 0.05
_OFTEN = 0.1
_USUAL_POWER = 0.8
_CERTAIN_POWER = 0.99
_SELDOM = 0.01
RULES = (
    "A design is named if its type I error is above the level, beyond Monte Carlo error, in a null "
    "or a partial null; if it puts 5 points more of the patients on a worse arm than equal "
    "randomization does; if in a tenth of the trials the worst arm leads the best by a tenth of "
    "the patients; if its power is 5 points below that of the best design whose type I error is "
    "not too high; if 5% of its trials reject without a conclusion that counts as power; if its "
    "burn-in takes over two thirds of the patients; or if a solve fails, or a test has no "
    "statistic or events fall short in 1% of the trials. Power is remarked on if no design has "
    "80%, or all have 99%."
)


def whose(some: list[str], designs: Collection[str]) -> str:
    """Words that name some designs, or none if those are all."""
    return f" of {listed(some)}" if len(some) < len(designs) else ""


def grouped(texts: Mapping[str, str | None]) -> Iterator[tuple[str, str]]:
    """Each different text, with words such as " of a and b" unless it is every design's."""
    for text in filter(None, dict.fromkeys(texts.values())):
        yield whose([design for design in texts if texts[design] == text], texts), text


def _each(values: Mapping[str, str]) -> str:
    return listed(f"{design} ({value})" for design, value in values.items())


def _reaching(shares: Mapping[str, float], least: float, decimals: int = 0) -> dict[str, str]:
    """The designs whose share is at least so large, with it as a percentage."""
    return {design: percent(x, decimals) for design, x in shares.items() if x >= least}


def _missing_nulls(own: dict[str, Simulation]) -> Iterator[str]:
    """The kinds of scenario that one design was not run in, though its error may peak there."""
    first, runs = first_of(own), own.values()
    arms = len(first.scenario.arms)
    if not has_null_on_edge(runs):
        yield (
            "the arms equal" if first.analysis.margin is None else "the arms just the margin apart"
        )
    partial = [run for run in runs if claims_of(run).is_partial_null]
    if arms > 2 and picks_best(first.monitoring):
        if all(claims_of(run).right_wins.any() for run in partial):
            yield "a tie for the best above a worse arm"
    elif arms > 2 and not first.analysis.is_omnibus(arms) and not partial:
        yield "an effect on only some of the arms"


def _on_levels(
    designs: Mapping[str, dict[str, Simulation]], inflated: Mapping[str, str], first: Simulation
) -> Iterator[str]:
    unchecked = [design for design, own in designs.items() if worst_null(own) is None]
    level = f"{100 * first.alpha:g}%"
    if inflated:
        yield (
            f"The type I error is above the level of {level} for {_each(inflated)}. Such a design "
            "finds effects that are not there too often, and its power is overstated."
        )
    elif len(unchecked) < len(designs):
        noise = "" if first.exact else ", beyond Monte Carlo error"
        yield f"In the nulls that were run, no type I error is above {level}{noise}."
    if unchecked:
        yield f"The type I error{whose(unchecked, designs)} is not checked: no scenario is a null."
    lacking: dict[str, list[str]] = {}
    for design, own in designs.items():
        if design not in unchecked:
            for kind in _missing_nulls(own):
                lacking.setdefault(kind, []).append(design)
    for kind, some in lacking.items():
        yield f"The type I error{whose(some, designs)} may be higher: no scenario has {kind}."


def _worse_share_at_equal(result: Simulation) -> float:
    benefit = result.scenario.truth.average_mean * result.scenario.params.layout.direction
    is_worse = benefit < benefit.max(axis=1, keepdims=True)
    sizes = result["patients"].mean.sum(axis=1) * is_worse.any(axis=1)
    return float(sizes @ is_worse.mean(axis=1) / sizes.sum()) if sizes.any() else math.nan


def _on_patients(own: dict[str, Simulation], where: str) -> Iterator[str]:
    equal = _worse_share_at_equal(first_of(own))
    shares = {design: 1 - result["better_arm_share"].mean for design, result in own.items()}
    worse = _reaching(shares, equal + _NOTABLE)
    arm = "the worse arm" if len(first_of(own).scenario.arms) == 2 else "a worse arm"
    if worse:
        yield (
            f"More patients get {arm} under {_each(worse)} than under equal randomization "
            f"({percent(equal, 0)}){where}."
        )
    chances = {d: result["skewed_to_worse"].mean for d, result in own.items() if d not in worse}
    if skewed := _reaching(chances, _OFTEN):
        yield f"The worst arm ends well ahead of the best in many trials of {_each(skewed)}{where}."


def _can_only_show_harm(result: Simulation) -> bool:
    """A trial that picks the best of several arms is no less right if that is the last one."""
    favoured = claims_of(result).favoured
    is_selection = len(favoured) > 2 and picks_best(result.monitoring)
    return bool(favoured[-1]) and not favoured[:-1].any() and not is_selection


def _on_conclusions(
    own: dict[str, Simulation], designs: Collection[str], where: str
) -> Iterator[str]:
    """What keeps a rejection rate from being the power to show a benefit."""
    if none := [design for design, result in own.items() if result.power is None]:
        yield f"No win{whose(none, designs)} would be right{where}, so there is no power."
    if harm := [design for design, result in own.items() if _can_only_show_harm(result)]:
        reference = first_of(own).scenario.arms[-1]
        yield f"No arm beats {reference}{where}: the power{whose(harm, designs)} is to show harm."
    others = {d: r.rejection_rate - r.power for d, r in own.items() if r.power is not None}
    if often := _reaching(others, _NOTABLE):
        yield (
            f"Some trials of {_each(often)} reject without favouring a truly better arm{where}. "
            "They do not count as power."
        )


def _on_power(
    own: dict[str, Simulation], designs: Collection[str], inflated: Collection[str], where: str
) -> Iterator[str]:
    powers = {design: power for design, r in own.items() if (power := r.power) is not None}
    if not powers:
        return
    if round(max(powers.values()), 2) < _USUAL_POWER:
        yield f"No design has a power of {percent(_USUAL_POWER, 0)} at this size{where}."
    elif min(powers.values()) >= _CERTAIN_POWER and len(powers) == len(designs) > 1:
        yield f"Every design has a power of 99% or more{where}, so power cannot tell them apart."
    if not (valid := [design for design in powers if design not in inflated]):
        return
    best = max(valid, key=powers.__getitem__)
    if weak := {d: percent(p, 0) for d, p in powers.items() if p <= powers[best] - _NOTABLE}:
        top = f"{best} ({percent(powers[best], 0)})"
        yield f"Power is lower for {_each(weak)} than for {top}{where}."


def _on_failures(
    results: Mapping[str, dict[str, Simulation]], designs: Mapping[str, Procedure]
) -> Iterator[str]:
    runs = {design: own.values() for design, own in results.items()}
    burn_ins = {
        name: max(burn_in_share(designs[name], r.scenario.params, r.patients) for r in own)
        for name, own in runs.items()
    }
    if long := {design: percent(x, 0) for design, x in burn_ins.items() if x > LONG_BURN_IN}:
        yield f"The burn-in takes most of the patients of {_each(long)}, leaving little to adapt."
    if failed := [name for name, own in runs.items() if any(r.unconverged > 1e-8 for r in own)]:
        yield f"Some solves failed for {listed(failed)}, and equal shares stood in."
    if short := [name for name, own in runs.items() if any(map(_lacks_events, own))]:
        yield f"Some trials of {listed(short)} never reach their events."
    shares = {name: max(r.undefined / r.trials for r in own) for name, own in runs.items()}
    if often := _reaching(shares, _SELDOM, 1):
        yield f"The test has no statistic in some trials of {_each(often)}."


def _lacks_events(result: Simulation) -> bool:
    short = result.measures.get("short_of_events")
    return short is not None and round(short.mean * result.trials) >= _SELDOM * result.trials


def findings(results: Results, designs: Mapping[str, Procedure]) -> Iterator[str]:
    runs = {design: of_design(results, design) for design, _ in results}
    # Each design whose type I error is too high, with where it is highest.
    inflated = {
        design: f"{percent(own[name].type_one_error)} in {name!r}"
        for design, own in runs.items()
        if (name := worst_null(own)) is not None and own[name].is_inflated
    }
    yield from _on_levels(runs, inflated, first_of(results))
    effects = dict.fromkeys(name for (_, name), result in results.items() if not result.is_null)
    for name in effects:
        own = {design: r for design, r in in_scenario(results, name).items() if not r.is_null}
        where = f" in the scenario {name!r}" if len(effects) > 1 else ""
        yield from _on_conclusions(own, runs, where)
        yield from _on_patients(own, where)
        yield from _on_power(own, runs, inflated, where)
    yield from _on_failures(runs, designs)
