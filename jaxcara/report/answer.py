"""What simulations come to: one table, and the sentences that a reader must not miss.

Each sentence follows from the numbers by a rule that `RULES` states. None recommends a design.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcara.report.analysis_words import listed
from jaxcara.report.comparison import Results, calibration, in_scenario, nulls_first, nulls_of
from jaxcara.report.terminal import MISSING, Grid
from jaxcara.simulation.results import Simulation

_NOTABLE = 0.05
_OFTEN = 0.1
_USUAL_POWER = 0.8
_CERTAIN_POWER = 0.99
_SELDOM = 0.01
RULES = (
    "A design is named if its type I error is above the level, beyond Monte Carlo error; if it "
    "puts 5 points more of the patients on a worse arm than equal randomization does; if in a "
    "tenth of the trials the worst arm leads the best by a tenth of the patients; if its "
    "power is 5 points below that of the best design that holds its level; or if a solve fails, or "
    "a test has no statistic or events fall short in 1% of the trials. "
    "Power is remarked on if no design has 80%, "
    "or all have 99%."
)


class Answer(NamedTuple):
    table: Grid
    caption: str
    sentences: list[str]


def percent(share: float, decimals: int = 1) -> str:
    return f"{100 * share:z.{decimals}f}%" if math.isfinite(share) else MISSING


def _gain(result: Simulation) -> float:
    """The patients' true means, less what equal randomization would give the same patients."""
    means = result.scenario.truth.average_mean
    return float((result["patients"].mean * (means - means.mean(axis=1, keepdims=True))).sum())


def _benefit(result: Simulation) -> str:
    params = result.scenario.params
    if params.layout.family.name == "binary":
        return _signed(params.layout.direction * _gain(result), 1)
    # Two digits of the largest effect, and one more.
    effect = np.ptp(result.scenario.truth.average_mean, axis=1).max() or 1
    return _signed(_gain(result) / result.enrolled_mean, max(2 - math.floor(math.log10(effect)), 0))


def _signed(value: float, decimals: int) -> str:
    return "+" * (round(value, decimals) > 0) + f"{value:z.{decimals}f}"


def _worst_null(results: Results, design: str) -> Simulation | None:
    return max(nulls_of(results, design), key=lambda null: null.rejection_rate, default=None)


def _inflated(results: Results) -> dict[str, Simulation]:
    nulls = {design: _worst_null(results, design) for design, _ in results}
    return {design: null for design, null in nulls.items() if null and null.is_inflated}


def _table(results: Results, scenario: str) -> Grid:
    own, inflated = in_scenario(results, scenario), _inflated(results)
    layout = next(iter(own.values())).scenario.params.layout
    is_binary, rows = layout.family.name == "binary", []
    has_looks = any(r.monitoring or r.enrolled_mean < r.patients - 0.5 for r in own.values())
    can_mend = any(null.monitoring is None for null in inflated.values())
    timed = {"events": 0, "duration": 1} if layout.family.is_censored else {}
    for design, result in own.items():
        null, has_effect = _worst_null(results, design), not result.is_null
        found = calibration(results, design, scenario) if can_mend else None
        held = found.rejection_rate if found else math.nan
        rows.append(
            [
                design,
                percent(null.rejection_rate) + " !" * (design in inflated) if null else MISSING,
                percent(result.rejection_rate) if has_effect else MISSING,
                *[percent(held) if has_effect else MISSING] * can_mend,
                _benefit(result) if has_effect else MISSING,
                *[f"{result.enrolled_mean:,.0f}"] * has_looks,
                f"{result.patients:,}",
                *(f"{result[name].mean:,.{places}f}" for name, places in timed.items()),
            ]
        )
    benefit = (
        "patients helped" if is_binary else f"change in mean {'time' if timed else 'response'}"
    )
    headers = ["design", "type I error", "power", *["power at the right level"] * can_mend]
    sizes = ["expected patients", "at most"] if has_looks else ["patients"]
    return Grid([*headers, benefit, *sizes, *timed], rows)


def _each(values: dict[str, str]) -> str:
    return listed([f"{design} ({value})" for design, value in values.items()])


def _on_levels(results: Results) -> Iterator[str]:
    designs, alpha = dict.fromkeys(d for d, _ in results), next(iter(results.values())).alpha
    unchecked = [design for design in designs if not nulls_of(results, design)]
    if inflated := _inflated(results):
        rates = _each({design: percent(null.rejection_rate) for design, null in inflated.items()})
        yield (
            f"The type I error is above the level of {100 * alpha:g}% for {rates}. Such a design "
            "finds effects that are not there too often, and its power is overstated."
        )
    elif len(unchecked) < len(designs):
        noise = ", beyond Monte Carlo error" * (not next(iter(results.values())).exact)
        yield f"In the nulls that were run, no type I error is above {100 * alpha:g}%{noise}."
    if unchecked:
        whose = f" of {listed(unchecked)}" * (len(unchecked) < len(designs))
        yield f"The type I error{whose} is not checked: no scenario is a null."


def _worse_share_at_equal(result: Simulation) -> float:
    benefit = result.scenario.truth.average_mean * result.scenario.params.layout.direction
    is_worse = benefit < benefit.max(axis=1, keepdims=True)
    sizes = result["patients"].mean.sum(axis=1) * is_worse.any(axis=1)
    return float(sizes @ is_worse.mean(axis=1) / sizes.sum()) if sizes.any() else math.nan


def _on_patients(own: dict[str, Simulation], where: str) -> Iterator[str]:
    equal = _worse_share_at_equal(next(iter(own.values())))
    shares = {design: 1 - result["better_arm_share"].mean for design, result in own.items()}
    worse = {design: percent(x, 0) for design, x in shares.items() if x >= equal + _NOTABLE}
    arm = "the worse arm" if len(next(iter(own.values())).scenario.arms) == 2 else "a worse arm"
    if worse:
        yield (
            f"More patients get {arm} under {_each(worse)} than under equal randomization "
            f"({percent(equal, 0)}){where}."
        )
    chances = {design: result["skewed_to_worse"].mean for design, result in own.items()}
    skewed = {d: percent(x, 0) for d, x in chances.items() if x >= _OFTEN and d not in worse}
    if skewed:
        yield f"The worst arm ends well ahead of the best in many trials of {_each(skewed)}{where}."


def _on_power(own: dict[str, Simulation], inflated: set[str], where: str) -> Iterator[str]:
    powers = {design: result.rejection_rate for design, result in own.items()}
    if round(max(powers.values()), 2) < _USUAL_POWER:
        yield f"No design has a power of {percent(_USUAL_POWER, 0)} at this size{where}."
    elif min(powers.values()) >= _CERTAIN_POWER and len(powers) > 1:
        yield f"Every design has a power of 99% or more{where}, so power cannot tell them apart."
    best = max(
        (design for design in powers if design not in inflated),
        key=powers.__getitem__,
        default=None,
    )
    weak = {d: percent(p, 0) for d, p in powers.items() if best and p <= powers[best] - _NOTABLE}
    if best and weak:
        top = _each({best: percent(powers[best], 0)})
        yield f"Power is lower for {_each(weak)} than for {top}{where}."


def _on_failures(results: Results) -> Iterator[str]:
    failed = list(
        dict.fromkeys(d for (d, _), result in results.items() if result.unconverged > 1e-8)
    )
    if failed:
        yield f"Some solves failed for {listed(failed)}, and equal shares stood in."
    shares: dict[str, float] = {}
    for (design, _), result in results.items():
        shares[design] = max(shares.get(design, 0), result.undefined / result.trials)
    counted = {
        key: r["short_of_events"].mean for key, r in results.items() if r.scenario.truth.course
    }
    if short := dict.fromkeys(design for (design, _), x in counted.items() if x >= _SELDOM):
        yield f"Some trials of {listed(list(short))} never reach their events."
    if often := {design: percent(x) for design, x in shares.items() if x >= _SELDOM}:
        yield f"The test has no statistic, so cannot reject, in some trials of {_each(often)}."


def answer(results: Results) -> Answer:
    """The table is for the first scenario with an effect. The sentences are for all."""
    names = nulls_first(results)
    effects = [n for n in names if not all(r.is_null for r in in_scenario(results, n).values())]
    sentences, first = list(_on_levels(results)), next(iter(results.values()))
    for name in effects:
        own = {design: r for design, r in in_scenario(results, name).items() if not r.is_null}
        where = f", in the scenario {name!r}" * (len(effects) > 1)
        sentences += [*_on_patients(own, where), *_on_power(own, set(_inflated(results)), where)]
    layout, caption = first.scenario.params.layout, []
    if effects and layout.family.name == "binary":
        caption.append("Patients helped are the failures avoided, against equal randomization.")
    elif effects:
        caption.append(f"The change is from equal randomization, and {layout.better} is better.")
    caption += [f"That and the power are for the scenario {name!r}." for name in effects[:1]]
    nulls = [name for name in names if any(r.is_null for r in in_scenario(results, name).values())]
    if nulls:
        which = "the highest of" if nulls[1:] else "that of the scenario"
        caption.append(f"The type I error is {which} {listed(list(map(repr, nulls)))}.")
    if not first.exact:
        caption.append(
            f"Rates have a Monte Carlo error of up to {50 / first.trials**0.5:.2g} points."
        )
    table = _table(results, (effects or names)[0])
    return Answer(table, " ".join(caption), [*sentences, *_on_failures(results)])
