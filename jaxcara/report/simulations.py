"""Questions that tables, plots and records ask of several designs' simulations."""

from collections.abc import Mapping

import numpy as np

from jaxcara.errors import InputError
from jaxcara.simulation.results import Calibrated, Simulation, calibrated_power, has_null_on_edge

# By design, then scenario.
Results = Mapping[tuple[str, str], Simulation]


def first_of(results: Results | Mapping[str, Simulation]) -> Simulation:
    """Any one simulation, for what all of them share."""
    if not isinstance(results, Mapping) or not results:
        raise InputError("results must map each design's name to its simulation.")
    return next(iter(results.values()))


def has_looks(own: Mapping[str, Simulation]) -> bool:
    return any(result.monitoring for result in own.values())


def has_effect(own: Mapping[str, Simulation]) -> bool:
    """Whether the scenario is outside the null of some design's test."""
    return not all(result.is_null for result in own.values())


def in_scenario(results: Results, scenario: str) -> dict[str, Simulation]:
    return {design: result for (design, name), result in results.items() if name == scenario}


def nulls_first(results: Results) -> list[str]:
    """The scenarios, in the order in which their details are shown."""
    names = dict.fromkeys(name for _, name in results)
    return sorted(names, key=lambda n: not any(r.is_null for r in in_scenario(results, n).values()))


def of_design(results: Results, design: str) -> dict[str, Simulation]:
    return {scenario: result for (name, scenario), result in results.items() if name == design}


def main_scenario(results: Results) -> str:
    """The scenario that the answer is about.

    It is the first in which every design has a power. Failing that, it is the first in which some
    design has one, and then the first that is not a null.
    """

    def interest(name: str) -> tuple[bool, bool, bool]:
        own = in_scenario(results, name)
        has_power = [result.power is not None for result in own.values()]
        return all(has_power), any(has_power), has_effect(own)

    return max(dict.fromkeys(name for _, name in results), key=interest)


def worst_null(own: Mapping[str, Simulation]) -> str | None:
    """The null or partial null in which one design's type I error is the highest."""
    rates = {name: r.type_one_error for name, r in own.items() if r.type_one_error is not None}
    return max(rates, key=rates.__getitem__, default=None)


def can_be_calibrated(results: Results) -> bool:
    """Whether some design rejects too often in a null, which a critical value could correct."""
    return any(r.is_null and r.is_inflated and not r.monitoring for r in results.values())


def _calibrating_nulls(results: Results, design: str, scenario: str) -> list[Simulation]:
    result = results[design, scenario]
    # Only the same test's statistic is on the same scale.
    nulls = [r for r in of_design(results, design).values() if r.is_null and r.test == result.test]
    return nulls if has_null_on_edge(nulls) and result.monitoring is None else []


def calibration(results: Results, design: str, scenario: str) -> Calibrated | None:
    nulls = _calibrating_nulls(results, design, scenario)
    return results[design, scenario].calibrated(*nulls) if nulls else None


def power_at_calibration(results: Results, design: str, scenario: str) -> Calibrated | None:
    nulls = _calibrating_nulls(results, design, scenario)
    return calibrated_power(results[design, scenario], nulls) if nulls else None


def calibrated_powers(results: Results, scenario: str) -> list[Calibrated | None]:
    """Each design's in this scenario, or an empty list if no design needs calibrating."""
    designs = in_scenario(results, scenario) if can_be_calibrated(results) else {}
    return [power_at_calibration(results, design, scenario) for design in designs]


def undefined(result: Simulation, test: str) -> np.ndarray:
    """The number of trials with no statistic. `test` is the prefix of its measures' names."""
    return result.trials - result[f"{test}statistic"].trials


def missing_responses(result: Simulation) -> float:
    """The number of missing responses that a trial can expect."""
    missing = result.scenario.truth.missing
    return 0.0 if missing is None else float((missing * result["patients"].mean).sum())
