"""The command that finds a sample size."""

import functools

from jaxcara import checks
from jaxcara.cli.job import Job
from jaxcara.errors import warn_of
from jaxcara.inference.hypotheses import null_scenario, null_strata
from jaxcara.report.cases import Case
from jaxcara.report.planning_records import Confirmation, PlannedTest, SizeResult, size_record
from jaxcara.report.planning_tables import size_tables
from jaxcara.search import partial_nulls, thresholds
from jaxcara.search.levels import error_rate
from jaxcara.search.simulator import Simulator
from jaxcara.sizing.applicability import is_undefined_at
from jaxcara.sizing.power import power_model
from jaxcara.sizing.power_model import NoSize, SizedTrial
from jaxcara.sizing.simulated import power_in


def size(job: Job, power: float, trials: int, seed: int) -> None:
    alpha = job.study.alpha
    checks.within("--power", power, alpha, 1, "()")

    def compute(case: Case) -> SizeResult | None:
        if seed and not trials:
            warn_of(["--seed is not used: it is that of the trials of --confirm."])
        try:
            trial = _sized_trial(case, power, alpha)
        except NoSize as error:
            if len(job.cases) == 1:
                raise
            warn_of([f"No size: {error}"])
            return None
        test = PlannedTest(trial.analysis, alpha, trial.scenario, trial.design.monitoring)
        run = Simulator(trial.patients, alpha, case.analysis, trials, seed)
        return SizeResult(trial, test, _confirm(trial, power, run) if trials else None)

    results = job.results(compute)
    job.output((size_record(power, alpha, case) for case in results), size_tables(power, results))


def _sized_trial(case: Case, power: float, alpha: float) -> SizedTrial:
    scenario = case.scenario
    if null_strata(scenario.truth).all() and is_undefined_at(case.design, scenario.params):
        raise NoSize("the arms are equal, and the design's target is undefined where they are.")
    model = power_model(case.design, scenario, case.analysis, alpha)
    warn_of(model.notes)
    trial = model.plan(power)
    if not (trial.effects > 0).any():
        warn_of(
            [
                f"No arm is better than {scenario.arms[-1]!r} here, as "
                f"{scenario.params.layout.better} is better. This is the size to detect harm."
            ]
        )
    warn_of(model.notes_at(trial.patients))
    return trial


def _confirm(trial: SizedTrial, power: float, run: Simulator) -> Confirmation:
    """Simulate the trial in its scenario, for the power, and in its null, for the level."""
    scenario = trial.scenario
    result = run(trial.design, scenario)
    # The level must hold even if a stop for futility that does not bind is overruled.
    unbound = thresholds.unbound(trial.design)
    in_null = functools.partial(run, unbound)
    null = in_null(null_scenario(run.analysis, scenario))
    warn_of([*result.warnings, *null.warnings])
    if result.falls_short_of(power):
        warn_of([f"The simulated power, {power_in(result):.4f}, falls short of {power:g}."])
    familywise_error, errs_in_part = None, False
    if result.type_one_error is not None:
        partial = result if unbound is trial.design else in_null(scenario)
        familywise_error, errs_in_part = error_rate(partial), partial.is_inflated
    warn_of(partial_nulls.not_held(in_null, [scenario], result.analysis, unbound.monitoring))
    if not null.is_null:
        warn_of(["The level is not checked: in some stratum no arm can be worse by the margin."])
        return Confirmation(result, None, familywise_error, is_confirmed=False)
    family = scenario.params.layout.family
    if scenario.truth.pool and not null.scenario.truth.pool and not family.has_two_outcomes:
        warn_of(
            [f"The level is checked on {family.name} responses: the table's cannot be shifted."]
        )
    is_confirmed = not (result.falls_short_of(power) or null.is_inflated or errs_in_part)
    return Confirmation(result, null, familywise_error, is_confirmed)
