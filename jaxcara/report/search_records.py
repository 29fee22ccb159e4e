"""The results of calibrate, gradient and tune, and their records in the JSON contract."""

from typing import NamedTuple

from jaxcara.inference.intervals import rate_error
from jaxcara.monitoring.monitor import Monitor
from jaxcara.plain_data import Record
from jaxcara.report.benefit import response_over_horizon
from jaxcara.report.cases import CaseResult
from jaxcara.report.many_truths import stress_records
from jaxcara.report.planning_records import PlannedTest
from jaxcara.report.records import check_record, run_record
from jaxcara.search.calibration import Calibration
from jaxcara.search.gradient import Gradient
from jaxcara.search.tuning_task import Tuning
from jaxcara.simulation.over_prior import PriorSimulation
from jaxcara.simulation.results import Simulation


class CalibrationResult(NamedTuple):
    """`analysis_keys` are what the study's `[analysis]` must add to run the calibrated test."""

    calibration: Calibration
    test: PlannedTest
    patients: int
    analysis_keys: Record


class TuningResult(NamedTuple):
    """A tuned design in one scenario, with any fresh trials of it. See `CalibrationResult`."""

    tuning: Tuning
    scenario_name: str
    simulation: Simulation | PriorSimulation | None
    test: PlannedTest
    patients: int
    analysis_keys: Record

    @property
    def is_exact(self) -> bool:
        return self.tuning.exact_power is not None

    @property
    def level_trials(self) -> int | None:
        """The trials that the type I error was estimated from."""
        return self.simulation.trials if self.simulation and not self.is_exact else None

    @property
    def simulated_mean_response(self) -> float | None:
        return response_over_horizon(self.simulation).mean if self.simulation else None


def monitoring_keys(found: Monitor | None, before: Monitor | None = None) -> Record:
    """What a design's `monitoring` must state: its bounds, and all else that has changed."""
    if found is None:
        return {}
    settings, bounds = found.settings(), ("alpha", *found._per_look_settings)
    earlier = settings if before is None else before.settings()
    changed = (key for key in settings if key != "looks" and settings[key] != earlier.get(key))
    return {key: settings[key] for key in (*bounds, *changed) if key in settings}


def tuning_record(goal: float | None, case: CaseResult[TuningResult]) -> Record:
    found = case.value
    tuned, scenario, level = found.tuning, found.scenario_name, found.tuning.type_one_error
    return case.record(
        {
            "setting": tuned.setting,
            "value": tuned.value,
            "power": tuned.power[scenario],
            "mean_response": tuned.mean_response[scenario],
            "best_possible": tuned.best_possible,
            "objective": tuned.objective,
            "constraints": tuned.constraints,
            "stress_tests": stress_records(tuned.stress_tests),
            "confirmed": tuned.confirmed,
            "values": tuned.values,
            "critical_value": tuned.critical_value,
            "type_one_error": level,
            "partial_nulls": tuned.partial_nulls,
            "exact": found.is_exact,
            "exact_power": tuned.exact_power and tuned.exact_power[scenario],
            "type_one_error_error": level and rate_error(level, found.level_trials),
            "simulated_mean_response": found.simulated_mean_response,
            **(check_record(found.simulation) if found.simulation else {}),
            "goal": goal,
            "analysis_keys": found.analysis_keys,
            "patients": found.patients,
            "alpha": found.test.alpha,
            **found.test.record(),
        }
    )


def calibration_record(seed: int, case: CaseResult[CalibrationResult]) -> Record:
    found, test, patients, analysis_keys = case.value
    record = dict(vars(found))
    del record["worst_scenario"], record["analysis"], record["warnings"]
    for name in "worst_type_one_error", "type_one_error":
        record[f"{name}_error"] = rate_error(record[name], found.trials)
    params = found.worst_scenario.params
    record |= {
        "worst_null_mean": params.mean,
        "worst_null_sd": found.worst_scenario.truth.residual_sd,
    }
    record |= {"exact": found.exact, "seed": None if found.exact else seed, **test.record()}
    record |= {"patients": patients, "alpha": test.alpha, "analysis_keys": analysis_keys}
    return case.record(record)


def gradient_record(case: CaseResult[Gradient]) -> Record:
    found, result = case.value, case.value.result
    record: Record = {**run_record(result), "values": found.values, "steps": found.steps}
    record["methods"] = found.methods
    record["measures"] = {name: measure.mean for name, measure in result.measures.items()}
    for field, part in ("gradient", 0), ("gradient_error", 1):
        record[field] = {
            name: {setting: slope[part] for setting, slope in slopes.items()}
            for name, slopes in found.slopes.items()
        }
    return case.record(record)
