"""The commands that plan by formula: target, size, frontier and tune."""

from typing import Any

import typer

from jaxcara import checks
from jaxcara.cli.job import Case, Job, Record
from jaxcara.errors import InputError, warn_of
from jaxcara.optimize.solution import Status
from jaxcara.planning import power as powers
from jaxcara.planning.frontier import MAX_POINTS, even_efficiencies
from jaxcara.planning.frontier import frontier as solve_frontier
from jaxcara.planning.settings import has_setting
from jaxcara.planning.tuning import Tuning
from jaxcara.planning.tuning import tune as tune_design
from jaxcara.report import planning_tables, records
from jaxcara.simulation.simulate import simulate
from jaxcara.targets.information import checked_information, name_of
from jaxcara.targets.planning import raise_failure, solve
from jaxcara.theory.asymptotics import asymptotics
from jaxcara.theory.limits import limit
from jaxcara.theory.merits import merits, target_merits
from jaxcara.theory.sensitivity import sensitivity
from jaxcara.tracing.compiling import run_once


def target(job: Job, with_sensitivity: bool) -> None:
    def compute(case: Case) -> Record:
        aim, params = case.design.aim(), case.scenario.params
        if aim is None:
            return records.target_record(case.scenario, None)
        solution = solve(aim, params, check=False)
        record = records.target_record(case.scenario, solution)
        if solution.status in (Status.MAX_STEPS, Status.STALLED):
            warn_of([f"No target: {Status(int(solution.status)).advice}"])
            return record
        raise_failure(solution, aim, params)
        record |= target_merits(aim, solution.allocation, params)
        record |= records.theory_record(asymptotics(case.design, case.scenario))
        if job.study.patients:
            size, alpha = job.study.patients, job.study.alpha
            power = powers.power(case.design, params, patients=size, alpha=alpha)
            record |= {"patients": size, "power": power}
        if with_sensitivity:
            record |= records.sensitivity_record(sensitivity(aim, case.scenario))
        return record

    results = job.each(compute)
    job.show(results, planning_tables.target_tables)
    if any(result["converged"] is False for result in results):
        raise typer.Exit(1)


def size(job: Job, power: float, trials: int, seed: int) -> None:
    alpha = job.study.alpha
    checks.within("--power", power, alpha, 1, "()")

    def compute(case: Case) -> Record:
        record: Record = {"patients": None, "power": power, "alpha": alpha}
        try:
            patients = powers.sample_size(case.design, case.scenario, power=power, alpha=alpha)
        except powers.NoSize as error:
            if len(job.cases) == 1:
                raise
            warn_of([f"No size: {error}"])
            return record
        record["patients"] = patients
        if trials:
            options: dict[str, Any] = {"trials": trials, "seed": seed, "alpha": alpha}
            result = simulate(
                case.design, case.scenario, patients=patients, keep_trials=False, **options
            )
            record |= records.check_record(result)
            if result.falls_short_of(power):
                warn_of(
                    [f"The simulated power, {result.rejection_rate:.4f}, falls short of {power:g}."]
                )
        return record

    job.show(job.each(compute), planning_tables.size_tables)


def frontier(job: Job, information: str | None, points: int) -> None:
    levels = even_efficiencies(checks.whole("--points", points, 1, MAX_POINTS))
    chosen = None if information is None else checked_information(information)

    def compute(case: Case) -> Record:
        aim, params = case.design.aim(), case.scenario.params
        criterion = chosen or (aim and aim.information_criterion()) or checked_information("D")
        found = solve_frontier(
            params,
            criterion,
            efficiencies=levels,
            patients=job.study.patients,
            alpha=job.study.alpha,
        )
        own = aim and run_once(merits, limit(case.design, params)[0], params, criterion)
        return {"information": name_of(criterion), **vars(found), "design_point": own}

    job.show(job.each(compute), planning_tables.frontier_tables)


def tune(job: Job, patients: int | None, **options: Any) -> None:
    size, alpha = job.patients(patients), job.study.alpha
    checks.within("--power", options["power"], alpha, 1, "()")
    # A null has no power to keep, and most studies list one.
    scenarios = {name: s for name, s in job.scenarios.items() if powers.has_effect(s.params)}
    if not scenarios:
        raise InputError(f"{job.path}: no scenario has an overall effect, so none has any power.")
    designs = {name: d for name, d in job.designs.items() if has_setting(d, options["setting"])}
    results = []
    for name, design in (designs or job.designs).items():
        notes: list[str] = []
        with job.reported(f"designs.{name}", notes):
            for left_out in sorted(job.scenarios.keys() - scenarios.keys()):
                warn_of([f"The scenario {left_out!r} has no overall effect, so it is left out."])
            tuned: Tuning = tune_design(design, scenarios, patients=size, alpha=alpha, **options)
        for key, scenario in scenarios.items():
            record = records.tuning_record(tuned, key) | {
                "patients": size,
                "goal": options["power"],
            }
            results.append(job.labelled(Case(name, key, design, scenario), record, notes))
    job.show(results, planning_tables.tuning_tables)
