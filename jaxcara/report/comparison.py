"""Simulations of several designs in several scenarios, as one table."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxcara.inference.hypotheses import is_on_edge, true_effects
from jaxcara.inference.method import settings_of
from jaxcara.report.analysis_words import analysis_in_words, by_design
from jaxcara.report.benefit import benefit_title, shown_benefit
from jaxcara.report.looks import PENDING, UNADJUSTED
from jaxcara.report.terminal import MISSING, Grid, number, with_error
from jaxcara.simulation.balance import has_many_strata
from jaxcara.simulation.results import (
    Calibrated,
    Simulation,
    calibrated_power,
    has_own_score_test,
    power_of,
)
from jaxcara.spec.protocol import UNWATCHED

# By design, then scenario.
Results = Mapping[tuple[str, str], Simulation]

_ROWS = {
    "rejection": "rejection rate",
    "arm_rejection": "rejection rate",
    "familywise_error": "family-wise error",
    "enrolled": "expected size",
    "events": "events",
    "arm_events": "events",
    "duration": "duration",
    "short_of_events": "chance to fall short of the events",
    "winner": "chance to win",
    "dropped": "chance to be dropped",
    "score_rejection": "rejection rate, score test",
    "interaction_rejection": "rejection rate, interaction",
    "left_out": "responses left out of the test",
    "score_left_out": "responses left out of the score test",
    "mean_response": "mean response",
    "horizon_response": "mean response, with those spared",
    "failures": "failures",
    "better_arm_share": "share on the better arm",
    "skewed_to_worse": "chance of a skew to the worse arm",
    "total_cost": "total cost",
    "bias": "bias",
    "squared_error": "mean squared error",
    "coverage": "interval coverage",
    "efficiency": "precision, as a part of Neyman's",
    "covariate_imbalance": "covariate imbalance",
    "predictability": "predictability",
}
_FOR_SURVIVAL = {
    "score_rejection": "rejection rate, log-rank test",
    "left_out": "events left out of the test",
    "mean_response": "patients' true mean time",
    "horizon_response": "that, with those spared",
    "bias": "bias of the log hazard ratio",
}
TESTS = {"": "test", "score_": "score", "interaction_": "interaction"}


def in_scenario(results: Results, scenario: str) -> dict[str, Simulation]:
    return {design: result for (design, name), result in results.items() if name == scenario}


def nulls_first(results: Results) -> list[str]:
    """The scenarios, in the order in which their details are shown."""
    names = dict.fromkeys(name for _, name in results)
    return sorted(names, key=lambda n: not any(r.is_null for r in in_scenario(results, n).values()))


def of_design(results: Results, design: str) -> dict[str, Simulation]:
    return {scenario: result for (name, scenario), result in results.items() if name == design}


def main_scenario(results: Results) -> str:
    """The first in which every design has a power, or else some design, or else an effect."""

    def interest(name: str) -> tuple[bool, bool, bool]:
        own = in_scenario(results, name).values()
        has_power = [result.power is not None for result in own]
        return all(has_power), any(has_power), not all(result.is_null for result in own)

    return max(dict.fromkeys(name for _, name in results), key=interest)


def worst_null(results: Results, design: str) -> str | None:
    """The null or partial null in which the design's type I error is the highest."""
    rates = {name: result.type_one_error for name, result in of_design(results, design).items()}
    known = {name: rate for name, rate in rates.items() if rate is not None}
    return max(known, key=known.__getitem__, default=None)


def can_be_calibrated(results: Results) -> bool:
    """Whether some design rejects too often in a null, where a critical value could mend that."""
    return any(r.is_null and r.is_inflated and not r.monitoring for r in results.values())


def _calibrating_nulls(results: Results, design: str, scenario: str) -> list[Simulation]:
    result = results[design, scenario]
    # Only the same test's statistic is on the same scale.
    nulls = [r for r in of_design(results, design).values() if r.is_null and r.test == result.test]
    has_edge = any(is_on_edge(null.analysis, null.scenario.truth) for null in nulls)
    return nulls if has_edge and result.monitoring is None else []


def calibration(results: Results, design: str, scenario: str) -> Calibrated | None:
    nulls = _calibrating_nulls(results, design, scenario)
    return results[design, scenario].calibrated(*nulls) if nulls else None


def power_at_calibration(results: Results, design: str, scenario: str) -> Calibrated | None:
    nulls = _calibrating_nulls(results, design, scenario)
    return calibrated_power(results[design, scenario], nulls) if nulls else None


def undefined(result: Simulation, test: str) -> np.ndarray:
    return result.trials - result[f"{test}statistic"].trials


def missing_responses(result: Simulation) -> float:
    """Those expected in a trial."""
    missing = result.scenario.truth.missing
    return 0.0 if missing is None else float((missing * result["patients"].mean).sum())


def remarks(own: dict[str, Simulation]) -> list[str]:
    """Each design's test, and the reason for any that is withheld."""
    words = {
        design: analysis_in_words(
            settings_of(r.analysis, r.scenario.params.layout),
            r.alpha,
            r.scenario.arms,
            r.monitoring and r.monitoring.settings(),
            r.scenario.params.layout.family.name,
        )
        for design, r in own.items()
    }
    reasons = {name: why for result in own.values() for name, why in result.withheld.items()}
    withheld = [
        f"The {name} test is withheld: {why}." for name, why in reasons.items() if why != UNWATCHED
    ]
    truth = next(iter(own.values())).scenario.truth
    withheld += [UNADJUSTED if truth.course else PENDING] * any(r.monitoring for r in own.values())
    if np.isnan(true_effects(truth)).any():
        withheld.append(
            "Where the true hazard ratio is not one number, it has no bias or coverage."
        )
    withheld += ["Tests that make no allowance for the looks are withheld."] * (
        UNWATCHED in reasons.values()
    )
    kind = "log hazard ratios" if truth.course else "differences of means"
    scale = f"Bias and coverage take a custom test's estimates to be {kind}."
    return [*by_design(words), *withheld, *[scale] * any(r.test == "custom" for r in own.values())]


def _is_telling(result: Simulation, name: str) -> bool:
    layout, is_watched = result.scenario.params.layout, result.monitoring is not None
    if name not in result.measures:
        return False
    return {
        "score_rejection": has_own_score_test(result) and not is_watched,
        "familywise_error": result.type_one_error is not None,
        "left_out": bool(result["left_out"].mean),
        "score_left_out": result["score_left_out"].mean not in (0, result["left_out"].mean)
        and not is_watched,
        "total_cost": bool((result.scenario.params.cost != 1).any()),
        "short_of_events": "events" in result.measures and bool(result[name].mean.any()),
        "covariate_imbalance": bool(layout.levels),
        # It is 0 as soon as one stratum lacks an arm.
        "efficiency": not has_many_strata(layout),
    }.get(name, True)


def _critical(found: Calibrated, is_exact: bool) -> str:
    return str(found.critical_value) if is_exact else f"{found.critical_value:.3f}"


def _count(number: Any) -> str:
    return f"{number:.2g}" if isinstance(number, float) else f"{number:,}"


def _headline_rows(results: Results, scenario: str) -> Iterator[list[str]]:
    """The rows that the first screen draws on, where they apply."""
    own = in_scenario(results, scenario)
    first, powers = next(iter(own.values())), list(map(power_of, own.values()))
    if any(powers):
        yield ["power", *(with_error(m.mean, m.error) if m else MISSING for m in powers)]
    if can_be_calibrated(results):
        found = [calibration(results, design, scenario) for design in own]
        scales = {"z" if r.analysis.sides == 1 else "chi-square" for r in own.values()}
        values = (_critical(c, first.exact) if c else MISSING for c in found)
        if any(found):
            yield [f"calibrated critical value ({' or '.join(sorted(scales))})", *values]
        found = [power_at_calibration(results, design, scenario) for design in own]
        rates = (with_error(c.rejection_rate, c.error) if c else MISSING for c in found)
        if any(found):
            yield ["calibrated power", *rates]
    if not all(result.is_null for result in own.values()):
        yield [benefit_title(first), *map(shown_benefit, own.values())]


def _labels(own: dict[str, Simulation]) -> dict[str, str]:
    """The rows' labels by measure. Each says whom it counts, if that is not every patient."""
    first, labels = next(iter(own.values())), dict(_ROWS)
    if any(result.monitoring for result in own.values()):
        labels["failures"] += " of those enrolled"
        labels["mean_response"] += " of those enrolled"
    elif len({result.analysis.title for result in own.values()}) == 1:
        labels["rejection"] += f", {first.analysis.title} test"
    if first.scenario.truth.missing is not None:
        labels["failures"] = f"known {labels['failures']}"
    return labels | (_FOR_SURVIVAL if "events" in first.measures else {})


def compare(results: Results, scenario: str) -> Grid:
    """A row for each measure that is defined, and a column for each design."""
    own = in_scenario(results, scenario)
    first, rows = next(iter(own.values())), []
    for name, label in _labels(own).items():
        telling = [result[name] for result in own.values() if _is_telling(result, name)]
        for index in np.ndindex(np.shape(telling[0].mean)) if telling else ():
            arm = (
                f", {first.scenario.arms[index[0]]}"
                if index and np.size(telling[0].mean) > 1
                else ""
            )
            measures = [result.measures.get(name) for result in own.values()]
            cells = [with_error(m.mean[index], m.error[index]) if m else MISSING for m in measures]
            if set(cells) != {MISSING}:
                rows.append([label + arm, *cells])
            if name in ("enrolled", "events", "duration"):
                places = 1 + (name == "duration")
                rows.append(["its SD", *(number(m.sd if m else None, places) for m in measures)])
    rows[1:1] = _headline_rows(results, scenario)
    counts = {
        f"trials with no {label} statistic": [
            undefined(r, test) * (label not in r.withheld) for r in own.values()
        ]
        for test, label in TESTS.items()
        if f"{test}statistic" in first.measures and (label, first.test) != ("score", "log-rank")
    }
    rows += [[label, *map(_count, each)] for label, each in counts.items() if any(each)]
    if first.scenario.truth.missing is not None:
        rows.append(["missing responses", *(f"{missing_responses(r):,.1f}" for r in own.values())])
    rows.append(["failed solves", *(_count(result.unconverged) for result in own.values())])
    return Grid(["", *own], rows)
