"""What a design gains for its patients, by one definition for every table.

The comparison is with a trial that randomizes all of the patients equally and never stops early.
Both are counted over that same horizon, so a design gains nothing by merely being smaller.
"""

import math

import numpy as np

from jaxcara.simulation.moments import Measure
from jaxcara.simulation.over_prior import PriorSimulation
from jaxcara.simulation.results import Simulation


def response_over_horizon(result: Simulation | PriorSimulation) -> Measure:
    """The mean response of the patients, with any whom a stop spares."""
    return result.measures.get("horizon_response", result["mean_response"])


def mean_response_change(result: Simulation) -> float:
    """The patients' true mean, less what equal randomization would give the same patients."""
    truth, patients = result.scenario.truth, result["patients"].mean
    at_equal = truth.average_mean.mean(axis=1)
    if "gain_over_equal" in result.measures:
        # The arms' means differ within a stratum, so each patient's own gain was added up.
        counted = result.patients if result.monitoring else result.enrolled_mean
        return float(result["gain_over_equal"].mean / counted)
    if result.monitoring is None:
        return float(
            (patients * (truth.average_mean - at_equal[:, None])).sum() / result.enrolled_mean
        )
    spared = result.patients - result.enrolled_mean
    total_at_equal = (patients.sum(axis=1) + spared * truth.params.prevalence) @ at_equal
    return float(result["horizon_response"].mean - total_at_equal / result.patients)


def failures_avoided(result: Simulation) -> float | None:
    """Among the maximum number of patients, if the response is binary."""
    layout = result.scenario.params.layout
    if not layout.family.has_two_outcomes:
        return None
    return layout.direction * result.patients * mean_response_change(result)


def benefit_title(result: Simulation) -> str:
    layout = result.scenario.params.layout
    if layout.family.has_two_outcomes:
        return "failures avoided"
    return f"change in mean {layout.response_model.words.response}"


def shown_benefit(result: Simulation) -> str:
    if (avoided := failures_avoided(result)) is not None:
        return _signed(avoided, 1)
    # A mean gets two digits of the largest effect, and one more.
    effect = np.ptp(result.scenario.truth.average_mean, axis=1).max() or 1
    return _signed(mean_response_change(result), max(2 - math.floor(math.log10(effect)), 0))


def _signed(value: float, decimals: int) -> str:
    sign = "+" if round(value, decimals) > 0 else ""
    return f"{sign}{value:z.{decimals}f}"
