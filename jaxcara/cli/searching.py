"""The commands that search the finite trial: calibrate, gradient and tune."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxcara import checks
from jaxcara.cli.found_study import check_output, write_study
from jaxcara.cli.job import Job, progress_bar, reported
from jaxcara.errors import InputError, warn_of
from jaxcara.inference.method import Method, settings_of
from jaxcara.plain_data import Record
from jaxcara.procedures import Procedure
from jaxcara.report.cases import Case, CaseResult
from jaxcara.report.planning_records import PlannedTest
from jaxcara.report.search_records import (
    CalibrationResult,
    TuningResult,
    calibration_record,
    gradient_record,
    tuning_record,
)
from jaxcara.report.search_tables import calibration_tables, gradient_tables, tuning_tables
from jaxcara.search.calibration import calibrate as calibrate_design
from jaxcara.search.gradient import Gradient
from jaxcara.search.gradient import gradient as differentiate
from jaxcara.search.settings import Pair, has_setting
from jaxcara.search.tuning import tune as tune_design
from jaxcara.spec.trial_spec import TrialSpec


def _having(job: Job, names: Sequence[str | None]) -> dict[str, Procedure]:
    """The designs with all these settings. If none has them, the first one's error tells why."""
    lacking = {
        key: [name for name in names if not has_setting(design, name)]
        for key, design in job.designs.items()
    }
    if all(lacking.values()):
        return job.designs
    for key, absent in lacking.items():
        with job.reported(key):
            warn_of(f"The design is left out: {_lack_of(name)}." for name in absent[:1])
    return {key: design for key, design in job.designs.items() if not lacking[key]}


def _lack_of(name: str | None) -> str:
    if name is None:
        return "it has no weight or tempering, so name one of its numbers with --setting"
    return f"it has no setting {name!r}" if name else "it has no number in it"


def _keys_to_state(job: Job, name: str, design: Procedure, test: Method, patients: int) -> Record:
    """What the study's analysis of this design must add, to be the test that was calibrated."""
    if design.monitoring is not None or test.critical_value is None:
        return {}
    trials, given = job.scenarios.values() or [job.study.trial], job.study.analysis_of(name)
    layout = job.study.trial.params.layout
    wanted = settings_of(test, layout)
    # An automatic test can change with the scenario, and with the ratio that was tuned.
    chosen = [
        settings_of(TrialSpec(design, s.truth, patients, given).analysis, layout) for s in trials
    ]
    keys = {key for own in chosen for key in wanted if own.get(key) != wanted[key]}
    if keys - {"comparisons", "critical_value"}:
        keys.add("test")
    keys.add("critical_value")
    return {key: value for key, value in wanted.items() if key in keys and value is not None}


@contextlib.contextmanager
def _search_bar() -> Iterator[Callable[[float], None]]:
    """Yield a function that shows the fraction of a search that is done."""
    with progress_bar(100, "Search") as advance:
        yield lambda fraction: advance(round(100 * fraction))


def calibrate(
    job: Job,
    patients: int | None,
    *,
    means: Pair | None,
    sds: Pair | None,
    drift: bool,
    exact: bool | None,
    trials: int,
    seed: int,
    output: Path | None,
) -> None:
    check_output(job, output)
    patients, alpha, trial, results = job.patients(patients), job.study.alpha, job.study.trial, []
    for name, design in job.designs.items():
        analysis = job.study.analysis_of(name)
        with job.reported(name) as notes, _search_bar() as progress:
            found = calibrate_design(
                design,
                job.scenarios or {"null": trial},
                patients=patients,
                alpha=alpha,
                analysis=analysis,
                means=means,
                sds=sds,
                drift=drift,
                exact=exact,
                trials=trials,
                seed=seed,
                progress=progress,
            )
        test = PlannedTest(found.analysis, alpha, found.worst_scenario, found.monitoring)
        keys = _keys_to_state(job, name, design, found.analysis, patients)
        value = CalibrationResult(found, test, patients, keys)
        results.append(CaseResult(name, None, design, trial, analysis, value, notes))
    job.output(
        (calibration_record(seed, case) for case in results),
        calibration_tables(job.study.patients, results),
    )
    write_study(job, output, results)


def gradient(
    job: Job,
    patients: int | None,
    *,
    settings: list[str],
    exact: bool | None,
    step: float,
    differences: bool,
    trials: int,
    seed: int,
) -> None:
    size, bounds = job.patients(patients), _ranges(settings, None)

    def compute(case: Case) -> Gradient:
        return differentiate(
            case.design,
            case.scenario,
            patients=size,
            setting=list(bounds) or None,
            alpha=job.study.alpha,
            analysis=case.analysis,
            exact=exact,
            trials=trials,
            seed=seed,
            step=step,
            differences=differences,
            metrics=job.study.metrics,
            bounds=bounds or None,
        )

    cases = job.cases_of(_having(job, list(bounds) or [""]))
    results = [job.result(case, compute) for case in cases]
    job.output(map(gradient_record, results), gradient_tables(results))


def _ranges(settings: list[str], shared: Pair | None) -> dict[str, Pair | None]:
    """Read NAME or NAME=LOW:HIGH. `shared` bounds are for those that have none."""
    bounds: dict[str, Pair | None] = {}
    for index, setting in enumerate(settings):
        name, equals, span = setting.partition("=")
        if name.strip() in bounds and setting not in settings[:index]:
            raise InputError(f"--setting gives {name.strip()!r} two ranges. Give it once.")
        try:
            bounds[name.strip()] = [float(end) for end in span.split(":")] if equals else shared
        except ValueError:
            raise InputError(
                f"--setting must be a name, or be written like burn_in=2:20, not {setting!r}."
            ) from None
    return bounds


class Aims(NamedTuple):
    """The arguments of `jc.tune` that say what it aims for."""

    minimize: str | None
    maximize: str | None
    constraints: list[str]
    worst_case: bool

    @property
    def objective(self) -> str:
        name = self.minimize or self.maximize or "the benefit over equal randomization"
        return f"{name} in its worst scenario" if self.worst_case else name


def tune(
    job: Job,
    patients: int | None,
    settings: list[str],
    bounds: Pair | None,
    aims: Aims,
    *,
    power: float | None,
    means: Pair | None,
    sds: Pair | None,
    steps: int | None,
    exact: bool | None,
    trials: int,
    seed: int,
    output: Path | None,
) -> None:
    check_output(job, output)
    patients, alpha = job.patients(patients), job.study.alpha
    if power is not None:
        checks.within("--power", power, alpha, 1, "()")
    if bounds is not None and settings and all("=" in setting for setting in settings):
        with reported():
            warn_of(["--bounds is not used, as each --setting has its own."])
    ranges, results = _ranges(settings, bounds), []
    designs = _having(job, list(ranges) or [None])
    cases = job.cases_of(designs) if job.scenarios or not job.priors else []
    cases += [
        Case(name, key, design, prior.scenarios[0], job.study.analysis_of(name))
        for name, design in designs.items()
        for key, prior in job.priors.items()
    ]
    for name, design in designs.items():
        analysis = job.study.analysis_of(name)
        with job.reported(name) as notes, _search_bar() as progress:
            tuned = tune_design(
                design,
                {**job.scenarios, **job.priors},
                patients=patients,
                power=power,
                setting=list(ranges) or None,
                bounds=ranges or bounds,
                alpha=alpha,
                analysis=analysis,
                trials=trials,
                seed=seed,
                exact=exact,
                progress=progress,
                metrics=job.study.metrics,
                means=means,
                sds=sds,
                steps=steps,
                **aims._asdict(),
            )
        analysis = tuned.analysis or analysis
        keys = _keys_to_state(job, name, tuned.design, analysis, patients)
        for case in cases:
            if case.design_name == name and case.scenario_name in tuned.power:
                test = PlannedTest(analysis, alpha, case.scenario, tuned.design.monitoring)
                run = tuned.simulations.get(case.scenario_name)
                value = TuningResult(tuned, case.scenario_name, run, test, patients, keys)
                results.append(CaseResult(*case, value, notes))
    job.output(
        (tuning_record(power, case) for case in results),
        tuning_tables(power, aims.objective, job.study.patients, results),
    )
    write_study(job, output, results)
