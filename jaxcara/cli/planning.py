"""The commands that plan by formula: target and frontier."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import typer

from jaxcara import checks
from jaxcara.cli.job import Job
from jaxcara.errors import warn_of
from jaxcara.inference.hypotheses import null_strata
from jaxcara.model.continuous.reference import reference_patients
from jaxcara.model.parameters import Parameters
from jaxcara.optimize.solution import Status
from jaxcara.procedures.on_patients import for_patients
from jaxcara.procedures.procedure import Procedure, known_aim
from jaxcara.report.cases import Case
from jaxcara.report.planning_records import (
    FrontierResult,
    PlannedTest,
    PowerAtSize,
    TargetResult,
    frontier_record,
    target_record,
)
from jaxcara.report.planning_tables import frontier_tables, target_tables
from jaxcara.sizing.applicability import is_undefined_at
from jaxcara.sizing.frontier import MAX_POINTS, even_efficiencies, large_sample
from jaxcara.sizing.frontier import frontier as solve_frontier
from jaxcara.sizing.power import power_model
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.targets.information import checked_information, name_of
from jaxcara.targets.planning import failure_in_words, raise_failure, solve
from jaxcara.targets.target import settings_of
from jaxcara.theory.asymptotics import Asymptotics, asymptotics
from jaxcara.theory.limits import left_out, limit
from jaxcara.theory.merits import merits, target_merits
from jaxcara.theory.sensitivity import sensitivity
from jaxcara.tracing.compiling import run_once

_UNFINISHED = Status.MAX_STEPS, Status.STALLED


def target(job: Job, with_sensitivity: bool) -> None:
    def compute(case: Case) -> TargetResult:
        params = case.scenario.params
        design = case.design.for_trial(params)
        if design._patient_target is not None:
            return _target_of_patients(job, case, design, with_sensitivity)
        if (aim := known_aim(design)) is None:
            return TargetResult(None)
        solution = solve(aim, params, check=False)
        if solution.status in _UNFINISHED:
            warn_of([f"No target: {failure_in_words(solution, aim, params)}"])
            return TargetResult(solution)
        if not solution.converged and is_undefined_at(design, params):
            warn_of(["No target: it is undefined at these parameters, though not near them."])
            return TargetResult(solution)
        raise_failure(solution, aim, params)
        if params.layout.arms > checks.MAX_ARMS:
            # No trial can have so many doses, so there is no variance or power to give.
            shares = np.asarray(solution.allocation)
            unknown = shares + np.nan
            theory = Asymptotics(shares, unknown, unknown, unknown, params.layout.levels, None, ())
            return TargetResult(solution, target_merits(aim, solution.allocation, params), theory)
        return TargetResult(
            solution,
            target_merits(aim, solution.allocation, params),
            asymptotics(case.design, case.scenario),
            _power(case, job.study.patients, job.study.alpha) if job.study.patients else None,
            sensitivity(aim, case.scenario) if with_sensitivity else None,
        )

    results = [
        dataclasses.replace(case, scenario=case.value.patients or case.scenario)
        for case in job.results(compute)
    ]
    job.output(map(target_record, results), target_tables(results))
    if any(case.value.solution and case.value.solution.status in _UNFINISHED for case in results):
        raise typer.Exit(1)


def _target_of_patients(
    job: Job, case: Case, design: Procedure, with_sensitivity: bool
) -> TargetResult:
    """A design on continuous covariates has a target for each patient, and no formula for more."""
    assert design._patient_target is not None
    aim, count = design._patient_target
    patients = case.scenario.reference_patients(count)
    rows = np.arange(case.scenario.params.layout.strata)[
        design._own_view(case.scenario.params).rows
    ]
    aim = for_patients(aim, rows[reference_patients(case.scenario.truth, count).strata])
    solution = solve(aim, patients.params)
    shares = np.asarray(solution.allocation)
    warn_of(
        [
            f"The target is for {count} reference patients, at their true means. A floor of the "
            "design, or an estimator that does not fit, moves the shares from it: simulate."
        ]
    )
    unknown = shares + np.nan
    return TargetResult(
        solution,
        target_merits(aim, solution.allocation, patients.params),
        Asymptotics(shares, unknown, unknown, unknown, (count,), None, ()),
        _power(case, job.study.patients, job.study.alpha) if job.study.patients else None,
        sensitivity(aim, patients) if with_sensitivity else None,
        patients,
    )


def _power(case: Case, patients: int, alpha: float) -> PowerAtSize:
    model = power_model(case.design, case.scenario, case.analysis, alpha)
    estimate = model.power(patients)
    warn_of(model.notes_at(patients))
    if not estimate.is_simulated:
        warn_of(left_out(case.scenario, "missing responses", "drift", "recruitment"))
    monitor = TrialSpec.of(case.design, case.scenario.truth, patients).monitor
    test = PlannedTest(model.analysis(patients), alpha, case.scenario, monitor)
    return PowerAtSize(patients, estimate, test)


def _off_the_frontier(design: Procedure, params: Parameters, has_power: bool) -> Iterator[str]:
    """Name the design's settings that the frontier does not follow."""
    aim = design.aim()
    if aim and aim.limits(params):
        yield "The frontier leaves out the design's constraints: its points may break them."
    floors = settings_of(aim).floor if aim else None, design._adaptive_settings.floor
    if any(floor is not None and np.any(floor) for floor in floors):
        yield "The frontier leaves out the design's floor: its points may be under it."
    if design.monitoring is not None and has_power:
        yield "The frontier leaves out the design's monitoring: its power is of one test."


def frontier(job: Job, information: str | None, points: int) -> None:
    levels = even_efficiencies(checks.whole("--points", points, 1, MAX_POINTS))
    chosen = None if information is None else checked_information(information)

    def compute(case: Case) -> FrontierResult:
        params = case.scenario.params
        design = case.design.for_trial(params)
        aim = known_aim(design)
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
        if aim is not None and not is_undefined_at(design, params):
            own = run_once(merits, limit(case.design, params)[0], params, criterion)
        return FrontierResult(
            name_of(criterion),
            found,
            own,
            PlannedTest(large_sample(case.analysis, params), job.study.alpha, case.scenario),
            is_null=bool(null_strata(case.scenario.truth).all()),
            has_frontier=bool(np.ptp(params.mean, axis=1).any()),
        )

    results = job.results(compute)
    job.output(map(frontier_record, results), frontier_tables(results))
