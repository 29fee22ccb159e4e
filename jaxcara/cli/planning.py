"""The commands that plan by formula: target and frontier."""

import functools

import numpy as np
import typer

from jaxcara import checks
from jaxcara.cli.job import Case, Job, Record
from jaxcara.errors import warn_of
from jaxcara.inference.hypotheses import null_strata
from jaxcara.model.parameters import Parameters
from jaxcara.optimize.solution import Status
from jaxcara.procedures.adaptive import Adaptive
from jaxcara.procedures.procedure import Procedure, known_aim, sized
from jaxcara.report import planning_tables, records
from jaxcara.sizing.applicability import is_undefined_at
from jaxcara.sizing.frontier import MAX_POINTS, even_efficiencies, large_sample
from jaxcara.sizing.frontier import frontier as solve_frontier
from jaxcara.sizing.power import power_model
from jaxcara.targets.information import checked_information, name_of
from jaxcara.targets.planning import failure_in_words, raise_failure, solve
from jaxcara.theory.asymptotics import asymptotics
from jaxcara.theory.limits import left_out, limit
from jaxcara.theory.merits import merits, target_merits
from jaxcara.theory.sensitivity import sensitivity
from jaxcara.tracing.compiling import run_once


def target(job: Job, with_sensitivity: bool) -> None:
    def compute(case: Case) -> Record:
        aim, params = known_aim(case.design), case.scenario.params
        if aim is None:
            return records.target_record(case.scenario, None)
        solution = solve(aim, params, check=False)
        record = records.target_record(case.scenario, solution)
        if solution.status in (Status.MAX_STEPS, Status.STALLED):
            warn_of([f"No target: {failure_in_words(solution, aim, params)}"])
            return record
        if not solution.converged and is_undefined_at(case.design, params):
            warn_of(["No target: it is undefined at these parameters, though not near them."])
            return record
        raise_failure(solution, aim, params)
        record |= target_merits(aim, solution.allocation, params)
        record |= records.theory_record(asymptotics(case.design, case.scenario))
        if job.study.patients:
            size, alpha = job.study.patients, job.study.alpha
            model = power_model(case.design, case.scenario, case.analysis, alpha)
            estimate = model.power(size)
            record |= {"patients": size, "alpha": alpha, "power": estimate.power}
            record["simulated"] = estimate.is_simulated
            warn_of(model.notes_at(size))
            if not estimate.is_simulated:
                warn_of(left_out(case.scenario, "missing responses", "drift", "recruitment"))
            record |= records.analysis_record(
                model.analysis(size),
                case.scenario,
                sized(case.design, case.scenario.truth, size).monitoring,
            )
        if with_sensitivity:
            record |= records.sensitivity_record(sensitivity(aim, case.scenario))
        return record

    results = job.each(compute)
    job.show(results, functools.partial(planning_tables.target_tables, job.study.trial))
    if any(result["status"] in ("max_steps", "stalled") for result in results):
        raise typer.Exit(1)


def _off_the_frontier(design: Procedure, params: Parameters, has_power: bool) -> list[str]:
    """Name the design's settings that the frontier does not follow."""
    aim, notes = design.aim(), []
    if aim and aim.limits(params):
        notes.append("The frontier leaves out the design's constraints: its points may break them.")
    floors = getattr(aim, "floor", None), design.floor if isinstance(design, Adaptive) else None
    if any(floor is not None and np.any(floor) for floor in floors):
        notes.append("The frontier leaves out the design's floor: its points may be under it.")
    if design.monitoring is not None and has_power:
        notes.append("The frontier leaves out the design's monitoring: its power is of one test.")
    return notes


def frontier(job: Job, information: str | None, points: int) -> None:
    levels = even_efficiencies(checks.whole("--points", points, 1, MAX_POINTS))
    chosen = None if information is None else checked_information(information)

    def compute(case: Case) -> Record:
        aim, params = known_aim(case.design), case.scenario.params
        criterion = chosen or (aim and aim.information_criterion()) or checked_information("D")
        found = solve_frontier(
            case.scenario,
            criterion,
            efficiencies=levels,
            patients=job.study.patients,
            alpha=job.study.alpha,
            analysis=case.analysis,
        )
        warn_of(_off_the_frontier(case.design, params, has_power=found.power is not None))
        own = None
        if aim is not None and not is_undefined_at(case.design, params):
            own = run_once(merits, limit(case.design, params)[0], params, criterion)
        record = {"information": name_of(criterion), **vars(found), "design_point": own}
        test = records.analysis_record(large_sample(case.analysis, params), case.scenario)
        record["is_null"] = bool(null_strata(case.scenario.truth).all())
        record["has_frontier"] = bool(np.ptp(params.mean, axis=1).any())
        return record | test | {"alpha": job.study.alpha}

    job.show(job.each(compute), planning_tables.frontier_tables)
