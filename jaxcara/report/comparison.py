"""Simulations of several designs in several scenarios, as one table."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcara.report.terminal import MISSING, with_error
from jaxcara.simulation.results import Calibrated, Simulation

# By design, then scenario.
Results = Mapping[tuple[str, str], Simulation]

_ROWS = {
    "rejection": "rejection rate, Wald test",
    "score_rejection": "rejection rate, score test",
    "interaction_rejection": "rejection rate, interaction",
    "mean_response": "mean response",
    "failures": "failures",
    "better_arm_share": "share on the better arm",
    "skewed_to_worse": "chance of a skew to the worse arm",
    "total_cost": "total cost",
    "bias": "bias",
    "squared_error": "mean squared error",
    "coverage": "interval coverage",
    "efficiency": "efficiency",
    "covariate_imbalance": "covariate imbalance",
    "predictability": "predictability",
}
TESTS = {"": "Wald", "score_": "score", "interaction_": "interaction"}


class Comparison(NamedTuple):
    headers: list[str]
    rows: list[list[str]]


def in_scenario(results: Results, scenario: str) -> dict[str, Simulation]:
    return {design: result for (design, name), result in results.items() if name == scenario}


def nulls_of(results: Results, design: str) -> list[Simulation]:
    return [
        result
        for (name, _), result in results.items()
        if name == design and result.scenario.is_null
    ]


def calibration(results: Results, design: str, scenario: str) -> Calibrated | None:
    nulls = nulls_of(results, design)
    return results[design, scenario].calibrated(*nulls) if nulls else None


def undefined(result: Simulation, test: str) -> np.ndarray:
    return result.trials - result[f"{test}statistic"].trials


def compare(results: Results, scenario: str) -> Comparison:
    """A row for each measure that is defined, and a column for each design."""
    own = in_scenario(results, scenario)
    first, rows = next(iter(own.values())), []
    for name, label in _ROWS.items():
        if name not in first.measures or (
            name == "covariate_imbalance" and not first.scenario.covariates
        ):
            continue
        for index in np.ndindex(np.shape(first[name].mean)):
            arm = (
                f", {first.scenario.arms[index[0]]}"
                if index and len(first.scenario.arms) > 2
                else ""
            )
            cells = [with_error(r[name].mean[index], r[name].error[index]) for r in own.values()]
            if set(cells) != {MISSING}:
                rows.append([label + arm, *cells])
    if any(null.is_inflated for design in own for null in nulls_of(results, design)):
        found = [calibration(results, design, scenario) for design in own]
        rates = [with_error(c.rejection_rate, c.error) if c else MISSING for c in found]
        values = [f"{c.critical_value:.3f}" if c else MISSING for c in found]
        calibrated = [["calibrated critical value (chi-square)", *values]]
        rows[1:1] = calibrated + [["rejection rate at that value", *rates]] * (
            not first.scenario.is_null
        )
    counts = {
        f"trials with no {label} statistic": [undefined(r, test) for r in own.values()]
        for test, label in TESTS.items()
        if f"{test}statistic" in first.measures
    }
    rows += [[label, *(f"{n:,}" for n in each)] for label, each in counts.items() if any(each)]
    rows.append(["failed solves", *(f"{result.unconverged:,}" for result in own.values())])
    return Comparison(["", *own], rows)
