"""The command that finds a sample size."""

import functools
from typing import Any

from jaxcara import checks
from jaxcara.cli.job import Case, Job, Record
from jaxcara.errors import warn_of
from jaxcara.inference.hypotheses import null_scenario, null_strata
from jaxcara.report import planning_tables, records
from jaxcara.search import partial_nulls, thresholds
from jaxcara.search.levels import error_rate
from jaxcara.simulation.simulate import simulate, unwarned
from jaxcara.sizing.applicability import is_undefined_at
from jaxcara.sizing.power import power_model
from jaxcara.sizing.power_model import NoSize, PowerModel
from jaxcara.sizing.simulated import power_in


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
            model = _power_model(case, alpha)
            trial = model.plan(power)
        except NoSize as error:
            if len(job.cases) == 1:
                raise
            warn_of([f"No size: {error}"])
            return record | {"test": None, "analysis": None}
        if not (trial.effects > 0).any():
            better = case.scenario.params.layout.better
            warn_of(
                [
                    f"No arm is better than {case.scenario.arms[-1]!r} here, as {better} is "
                    "better. This is the size to detect harm."
                ]
            )
        patients = trial.patients
        warn_of(model.notes_at(patients))
        case = case._replace(design=trial.design, scenario=trial.scenario)
        record |= {"patients": patients, "simulated": trial.is_simulated}
        record |= trial.ending._asdict() if trial.ending else {}
        record |= records.analysis_record(trial.analysis, trial.scenario, trial.design.monitoring)
        if trial.expected_sizes:
            record["enrolled_mean"], record["null_enrolled_mean"] = trial.expected_sizes
        if trial.arm_powers:
            record["arm_comparisons"], record["arm_power"], record["arm_patients"] = (
                trial.arm_powers
            )
        return record | (
            _confirmation(case, patients, power, trials, seed, alpha) if trials else {}
        )

    job.show(job.each(compute), planning_tables.size_tables)


def _power_model(case: Case, alpha: float) -> PowerModel:
    truth = case.scenario.truth
    if null_strata(truth).all() and is_undefined_at(case.design, truth.params):
        raise NoSize("the arms are equal, and the design's target is undefined where they are.")
    model = power_model(case.design, case.scenario, case.analysis, alpha)
    warn_of(model.notes)
    return model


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
