"""Results as records, whose fields are the JSON contract: add to them, and rename nothing."""

import json
import math

import numpy as np

from jaxcara.inference.hypotheses import is_on_edge
from jaxcara.inference.method import Method, settings_of
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.monitor import Monitor
from jaxcara.plain_data import Record
from jaxcara.procedures import Procedure
from jaxcara.report.benefit import failures_avoided, mean_response_change
from jaxcara.report.priors import allocation_prior, monitor_prior
from jaxcara.report.simulations import (
    Results,
    calibration,
    missing_responses,
    power_at_calibration,
    undefined,
)
from jaxcara.simulation.balance import margin_labels
from jaxcara.simulation.burn_in import burn_in_share
from jaxcara.simulation.characteristics import metrics_by_name
from jaxcara.simulation.metric import Detail
from jaxcara.simulation.moments import Measure
from jaxcara.simulation.over_prior import PriorSimulation
from jaxcara.simulation.results import Simulation, claims_of, power_of, type_one_error_of

FORMAT = 1

_OTHER_TESTS = ("score", "interaction", "stratum")
# For each ending of a key, the attribute of a `Measure` that the key holds.
_ENDINGS: dict[Detail, dict[str, str]] = {
    "mean": {"": "mean", "_error": "error"},
    "sd": {"_mean": "mean", "_mean_error": "error", "_sd": "sd"},
}
_ENDINGS["full"] = _ENDINGS["sd"] | {"_sd_error": "sd_error", "_trials": "trials"}


def analysis_record(analysis: Method, scenario: Scenario, monitor: Monitor | None = None) -> Record:
    return {
        "response": scenario.params.layout.family.name,
        "test": analysis.name,
        "analysis": settings_of(analysis, scenario.params.layout),
        "monitoring": monitor.settings() if monitor else None,
    }


def measure_fields(stem: str, measure: Measure | None, detail: Detail = "mean") -> Record:
    parts = _ENDINGS[detail].items()
    return {stem + ending: getattr(measure, part) if measure else None for ending, part in parts}


def simulated_power(result: Simulation | PriorSimulation) -> Measure | None:
    return power_of(result) if isinstance(result, Simulation) else result["power"]


def check_record(result: Simulation | PriorSimulation) -> Record:
    """A simulation that confirms a planned power."""
    return {
        "trials": result.trials,
        "seed": result.seed,
        **measure_fields("simulated_power", simulated_power(result)),
    }


def run_record(result: Simulation) -> Record:
    """What was run, with none of its results."""
    return {
        "patients": result.patients,
        "exact": result.exact,
        "trials": None if result.exact else result.trials,
        "seed": None if result.exact else result.seed,
        "alpha": result.alpha,
        "target": result.target,
        **analysis_record(result.analysis, result.scenario, result.monitoring),
    }


def metric_fields(result: Simulation, detail: Detail) -> Record:
    """The keys of every metric that the JSON has in this detail."""
    record: Record = {}
    for metric in sorted(metrics_by_name().values(), key=lambda metric: metric.json_rank):
        measure = result.measures.get(metric.name)
        if metric.field and metric.detail == detail and (measure or detail == "mean"):
            record |= measure_fields(metric.field, measure, detail)
    return record


def simulation_record(result: Simulation) -> Record:
    record = run_record(result)
    if "margin_allocation" in result.measures:
        record["margins"] = margin_labels(result.scenario)
    record |= metric_fields(result, "full") | metric_fields(result, "mean")
    for test in _OTHER_TESTS:
        is_made = f"{test}_statistic" in result.measures
        record[f"{test}_undefined"] = undefined(result, f"{test}_") if is_made else None
    if len(result.scenario.arms) == 2:
        # The trial's test is the only arm's test.
        record["arm_rejection_rate"] = [record["rejection_rate"]]
        record["arm_rejection_rate_error"] = [record["rejection_rate_error"]]
    size = result.measures.get("enrolled")
    record |= {
        "missing": missing_responses(result),
        "withheld": result.withheld,
        "boundaries": result.boundaries,
        "enrolled_mean": result.enrolled_mean,
        "enrolled_mean_error": size.error if size else 0,
        "enrolled_sd": size.sd if size else 0,
    }
    if short := result.measures.get("short_of_events"):
        record["short_of_events"] = round(short.mean * result.trials)
    return record | own_metric_fields(result) | metric_fields(result, "sd") | _truth_record(result)


def own_metric_fields(result: Simulation) -> Record:
    parts = "mean", "error", "sd", "trials"
    own = {name: {part: getattr(result[name], part) for part in parts} for name in result.metrics}
    return {"metrics": own} if own else {}


def _truth_record(result: Simulation) -> Record:
    """What the scenario makes true, and how often the trials are right, wrong or fail."""
    truth, claims = result.scenario.truth, claims_of(result)
    return {
        "better": truth.params.layout.better,
        "prevalence": truth.params.prevalence,
        "true_mean": truth.average_mean,
        "is_null": result.is_null,
        "is_partial_null": claims.is_partial_null,
        "is_on_edge": is_on_edge(result.analysis, truth),
        "favoured": claims.favoured,
        **measure_fields("power", power_of(result)),
        **measure_fields("type_one_error", type_one_error_of(result)),
        "mean_response_change": mean_response_change(result),
        "failures_avoided": failures_avoided(result),
        "inflated": result.is_inflated,
        "unconverged": result.unconverged,
        "undefined": result.undefined,
    }


def design_record(design: Procedure, result: Simulation) -> Record:
    params, monitor = result.scenario.params, result.monitoring
    return {
        "burn_in_share": burn_in_share(design, params, result.patients),
        "allocation_prior": allocation_prior(design, params.layout),
        "monitoring_prior": monitor_prior(monitor, result.analysis, params.layout),
    }


def calibration_record(results: Results, design: str, scenario: str) -> Record:
    found = calibration(results, design, scenario)
    power = power_at_calibration(results, design, scenario)
    return {
        "calibrated_critical_value": found and found.critical_value,
        "calibrated_rejection_rate": found and found.rejection_rate,
        "calibrated_rejection_rate_error": found and found.error,
        "calibrated_power": power and power.rejection_rate,
        "calibrated_power_error": power and power.error,
    }


def to_json(results: list[Record]) -> str:
    return json.dumps({"format": FORMAT, "results": _strict(results)}, allow_nan=False)


def _strict(value: object) -> object:
    """Plain Python values, with null for whatever is not finite. A named tuple is an object."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
