"""Simulations of several designs in several scenarios, as one table."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcara.inference.hypotheses import is_on_edge, null_arms, true_effects
from jaxcara.inference.protocol import UNWATCHED, settings_of
from jaxcara.report.analysis_words import analysis_in_words, by_design
from jaxcara.report.looks import PENDING, UNADJUSTED
from jaxcara.report.terminal import MISSING, Grid, number, with_error
from jaxcara.simulation.balance import has_many_strata
from jaxcara.simulation.results import Calibrated, Simulation, has_own_score_test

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


def nulls_of(results: Results, design: str) -> list[Simulation]:
    return [result for (name, _), result in results.items() if name == design and result.is_null]


def calibration(results: Results, design: str, scenario: str) -> Calibrated | None:
    result = results[design, scenario]
    # Only the same test's statistic is on the same scale.
    nulls = [null for null in nulls_of(results, design) if null.test == result.test]
    has_edge = any(is_on_edge(null.analysis, null.scenario.truth) for null in nulls)
    return result.calibrated(*nulls) if has_edge and result.monitoring is None else None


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
            r.scenario.params.layout.family.unit,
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
        "familywise_error": bool(null_arms(result.analysis, result.scenario.truth).any()),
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


def compare(results: Results, scenario: str) -> Grid:
    """A row for each measure that is defined, and a column for each design."""
    own = in_scenario(results, scenario)
    first, rows = next(iter(own.values())), []
    titles = {result.analysis.title for result in own.values()}
    for name, label in (_ROWS | (_FOR_SURVIVAL if "events" in first.measures else {})).items():
        telling = [result[name] for result in own.values() if _is_telling(result, name)]
        if name == "rejection" and len(titles) == 1 and not any(r.monitoring for r in own.values()):
            label += f", {first.analysis.title} test"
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
    if any(n.is_inflated and not n.monitoring for design in own for n in nulls_of(results, design)):
        found = [calibration(results, design, scenario) for design in own]
        rates = [with_error(c.rejection_rate, c.error) if c else MISSING for c in found]
        values = [_critical(c, first.exact) if c else MISSING for c in found]
        scales = {"z" if r.analysis.sides == 1 else "chi-square" for r in own.values()}
        calibrated = [[f"calibrated critical value ({' or '.join(sorted(scales))})", *values]]
        rows[1:1] = calibrated + [["rejection rate at that value", *rates]] * (
            not all(result.is_null for result in own.values())
        )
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
