"""The command that finds a sample size."""

import functools
from typing import Any

from jaxcara import checks
from jaxcara.cli.job import Case, Job, Record
from jaxcara.errors import warn_of
from jaxcara.inference.hypotheses import null_scenario, null_strata
from jaxcara.inference.method import Method
from jaxcara.report import planning_tables, records
from jaxcara.search import partial_nulls, thresholds
from jaxcara.simulation.simulate import simulate, unwarned
from jaxcara.sizing.events import EventForecast
from jaxcara.sizing.forecast import Forecast, NoSize
from jaxcara.sizing.formulas import is_undefined_at
from jaxcara.sizing.levels import error_rate, power_in
from jaxcara.sizing.power import forecast_of
from jaxcara.sizing.staged import Staged


def size(job: Job, power: float, trials: int, seed: int) -> None:
    alpha = job.study.alpha
    checks.within("--power", power, alpha, 1, "()")

    def compute(case: Case) -> Record:
        record: Record = {"patients": None, "power": power, "alpha": alpha}
        if seed and not trials:
            warn_of(["--seed is not used: it is that of the trials of --confirm."])
        if case.scenario.truth.course is not None:
            record |= {"events": None, "duration": None}
        try:
            forecast = _forecast(case, alpha)
            if isinstance(forecast, EventForecast):
                planned = forecast.plan(power)
                patients, gaps = planned.patients, forecast.gaps(planned)
            else:
                patients, gaps = forecast.size(power), forecast.gaps()
        except NoSize as error:
            if len(job.cases) == 1:
                raise
            warn_of([f"No size: {error}"])
            return record | {"test": None, "analysis": None}
        if not (gaps > 0).any():
            better = case.scenario.params.layout.better
            warn_of(
                [
                    f"No arm is better than {case.scenario.arms[-1]!r} here, as {better} is "
                    "better. This is the size to detect harm."
                ]
            )
        warn_of(forecast.notes_at(patients))
        record |= {"patients": patients, "simulated": forecast.is_simulated}
        if isinstance(forecast, EventForecast):
            design, scenario = forecast.resized(planned)
            case = case._replace(design=design, scenario=scenario)
            record |= planned._asdict() | _by_events(case, forecast, patients)
        elif isinstance(forecast, Staged):
            case = case._replace(design=forecast.resized(patients))
            record |= _with_looks(case, forecast, patients)
        else:
            record |= records.analysis_record(forecast.analysis(patients), case.scenario)
        if len(case.scenario.arms) > 2 and isinstance(forecast, Forecast):
            record |= _each_arm(case, forecast, patients, power, alpha)
        return record | (
            _confirmation(case, patients, power, trials, seed, alpha) if trials else {}
        )

    job.show(job.each(compute), planning_tables.size_tables)


def _forecast(case: Case, alpha: float) -> Forecast | Staged | EventForecast:
    truth = case.scenario.truth
    if null_strata(truth).all() and is_undefined_at(case.design, truth.params):
        raise NoSize("the arms are equal, and the design's target is undefined where they are.")
    forecast = forecast_of(case.design, case.scenario, case.analysis, alpha)
    warn_of(forecast.notes)
    return forecast


def _with_looks(case: Case, forecast: Staged, patients: int) -> Record:
    test, monitor = forecast.analysis(patients, case.design), case.design.monitoring
    record = records.analysis_record(test, case.scenario, monitor)
    if monitor is not None:
        record["enrolled_mean"] = forecast.prospect(case.design, patients).enrolled
        null = null_scenario(test, case.scenario)
        record["null_enrolled_mean"] = forecast.enrolled_in_null(patients, null)
    return record


def _by_events(case: Case, forecast: EventForecast, patients: int) -> Record:
    test, monitor = forecast.analysis(patients), case.design.monitoring
    record = records.analysis_record(test, case.scenario, monitor)
    if monitor is not None:
        for name, scenario in ("", case.scenario), ("null_", null_scenario(test, case.scenario)):
            found = forecast.prospect(case.design, scenario, patients)
            record[f"{name}enrolled_mean"] = found.enrolled
    return record


def _each_arm(case: Case, forecast: Forecast, patients: int, power: float, alpha: float) -> Record:
    """An omnibus test says nothing of one arm, so Dunnett's comparisons stand in for it."""
    analysis: Method = case.analysis
    if analysis.comparisons == "omnibus":
        analysis = analysis.replace(comparisons="dunnett", critical_value=None)
        forecast = Forecast(case.design, case.scenario.truth, analysis, alpha)

    def size_for(arm: int) -> int | None:
        try:
            return forecast.size(power, arm)
        except NoSize:
            return None

    return {
        "arm_comparisons": analysis.comparisons,
        "arm_power": forecast.arm_powers(patients),
        "arm_patients": list(map(size_for, range(len(case.scenario.arms) - 1))),
    }


def _confirmation(
    case: Case, patients: int, power: float, trials: int, seed: int, alpha: float
) -> Record:
    options: dict[str, Any] = {"patients": patients, "trials": trials, "seed": seed, "alpha": alpha}
    options |= {"analysis": case.analysis, "keep_trials": False}
    # The level must hold even if a stop for futility that does not bind is overruled.
    unbound = thresholds.unbound(case.design)
    result = simulate(case.design, case.scenario, **options)
    null = simulate(unbound, null_scenario(case.analysis, case.scenario), **options)
    if result.falls_short_of(power):
        warn_of([f"The simulated power, {power_in(result):.4f}, falls short of {power:g}."])
    record = records.check_record(result)
    run: thresholds.Run = functools.partial(unwarned, unbound, **options)
    errs_in_part = False
    if result.type_one_error is not None:
        partial = result if unbound is case.design else run(case.scenario)
        record["familywise_error"], errs_in_part = error_rate(partial), partial.is_inflated
    warn_of(partial_nulls.not_held(run, [case.scenario], result.analysis, unbound.monitoring))
    for name in ("events", "duration") if case.scenario.truth.course else ():
        record[f"simulated_{name}"] = result[name].mean
    if not null.is_null:
        warn_of(["The level is not checked: in some stratum no arm can be worse by the margin."])
        return record | {"type_one_error": None, "type_one_error_error": None, "confirmed": False}
    family = case.scenario.params.layout.family.name
    if case.scenario.truth.pool and not null.scenario.truth.pool and family != "binary":
        warn_of([f"The level is checked on {family} responses: the table's cannot be shifted."])
    return record | {
        "type_one_error": null.rejection_rate,
        "type_one_error_error": null["rejection"].error,
        "confirmed": not (result.falls_short_of(power) or null.is_inflated or errs_in_part),
    }
