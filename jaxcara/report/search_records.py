"""The results of calibrate, gradient and tune as records of the JSON contract."""

import numpy as np

from jaxcara.report.benefit import response_over_horizon
from jaxcara.report.records import Record, analysis_record, check_record, run_record
from jaxcara.search.calibration import Calibration
from jaxcara.search.gradient import Gradient
from jaxcara.search.tuning import Tuning


def tuning_record(tuned: Tuning, scenario: str) -> Record:
    record: Record = {
        "setting": tuned.setting,
        "value": tuned.value,
        "power": tuned.power[scenario],
        "mean_response": tuned.mean_response[scenario],
        "confirmed": tuned.confirmed,
        "values": tuned.values,
        "critical_value": tuned.critical_value,
        "type_one_error": tuned.type_one_error,
        "partial_nulls": tuned.partial_nulls,
        "exact": tuned.exact_power is not None,
        "exact_power": tuned.exact_power and tuned.exact_power[scenario],
    }
    result = tuned.simulations.get(scenario)
    trials = None if record["exact"] or not result else result.trials
    record["type_one_error_error"] = _rate_error(tuned.type_one_error, trials)
    record["simulated_mean_response"] = result and response_over_horizon(result).mean
    return record | (check_record(result) if result else {})


def _rate_error(rate: float | None, trials: int | None) -> float | None:
    return None if rate is None else (rate * (1 - rate) / trials) ** 0.5 if trials else 0.0


def level_record(found: Calibration, seed: int) -> Record:
    record = {
        name: value
        for name, value in vars(found).items()
        if name not in ("worst_scenario", "analysis", "warnings")
    }
    for name in "worst_type_one_error", "type_one_error":
        record[f"{name}_error"] = _rate_error(record[name], found.trials)
    params = found.worst_scenario.params
    record |= {"worst_null_mean": params.mean, "worst_null_sd": np.sqrt(params.variance)}
    record |= {"exact": found.exact, "seed": None if found.exact else seed}
    return record | analysis_record(found.analysis, found.worst_scenario, found.monitoring)


def gradient_record(found: Gradient) -> Record:
    result = found.result
    record = run_record(result) | {"values": found.values, "steps": found.steps}
    record["measures"] = {name: measure.mean for name, measure in result.measures.items()}
    for field, part in ("gradient", 0), ("gradient_error", 1):
        record[field] = {
            name: {setting: slope[part] for setting, slope in slopes.items()}
            for name, slopes in found.slopes.items()
        }
    return record
