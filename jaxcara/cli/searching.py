"""The commands that search the finite trial: calibrate, gradient and tune."""

import functools
from typing import Any

from jaxcara import checks
from jaxcara.cli.job import Case, Job, Record, progress_bar, reported
from jaxcara.errors import InputError, warn_of
from jaxcara.inference.method import Method, settings_of
from jaxcara.procedures import Procedure
from jaxcara.report import records, search_records, search_tables
from jaxcara.search.calibration import calibrate as calibrate_design
from jaxcara.search.gradient import gradient as differentiate
from jaxcara.search.settings import has_setting
from jaxcara.search.tuning import tune as tune_design
from jaxcara.sizing.nulls import one_analysis


def _having(job: Job, names: list[Any]) -> dict[str, Procedure]:
    """The designs with all these settings. If none has them, the first one's error tells why."""
    lacking = {
        key: [name for name in names if not has_setting(design, name)]
        for key, design in job.designs.items()
    }
    if all(lacking.values()):
        return job.designs
    for key, absent in lacking.items():
        with job.reported(f"designs.{key}", []):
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
    chosen = [settings_of(one_analysis(given, design, [s.truth], patients), layout) for s in trials]
    keys = {key for own in chosen for key in wanted if own.get(key) != wanted[key]}
    if keys - {"comparisons", "critical_value"}:
        keys.add("test")
    keys.add("critical_value")
    return {key: value for key, value in wanted.items() if key in keys and value is not None}


def calibrate(job: Job, patients: int | None, **options: Any) -> None:
    options |= {"patients": job.patients(patients), "alpha": job.study.alpha}
    trial, results = job.study.trial, []
    for name, design in job.designs.items():
        case, notes = Case(name, "", design, trial, job.study.analysis_of(name)), list[str]()
        with job.reported(f"designs.{name}", notes), progress_bar(100, "Search") as advance:
            found = calibrate_design(
                design,
                job.scenarios or {"null": trial},
                analysis=case.analysis,
                progress=lambda part: advance(round(100 * part)),
                **options,
            )
        record = search_records.level_record(found, options["seed"])
        record |= {key: options[key] for key in ("patients", "alpha")} | {"scenario": None}
        record["analysis_keys"] = _keys_to_state(
            job, name, design, found.analysis, options["patients"]
        )
        results.append(job.labelled(case, record, notes))
    job.show(results, functools.partial(search_tables.calibration_tables, job.study.patients))


def gradient(job: Job, patients: int | None, **options: Any) -> None:
    options |= {"patients": job.patients(patients), "alpha": job.study.alpha}
    if options["setting"]:
        options["setting"], options["bounds"] = _ranges(options["setting"], None)
    names = options["setting"] or [""]

    def compute(case: Case) -> Record:
        found = differentiate(case.design, case.scenario, analysis=case.analysis, **options)
        return search_records.gradient_record(found)

    results = [job.record(case, compute) for case in job.cases_of(_having(job, names))]
    job.show(results, search_tables.gradient_tables)


def _ranges(settings: list[str], shared: Any) -> tuple[list[Any], Any]:
    """Read NAME or NAME=LOW:HIGH. `shared` bounds are for those that have none."""
    bounds: dict[str, Any] = {}
    for place, setting in enumerate(settings):
        name, equals, span = setting.partition("=")
        if name.strip() in bounds and setting not in settings[:place]:
            raise InputError(f"--setting gives {name.strip()!r} two ranges. Give it once.")
        try:
            bounds[name.strip()] = [float(end) for end in span.split(":")] if equals else shared
        except ValueError:
            raise InputError(
                f"--setting must be a name, or be written like burn_in=2:20, not {setting!r}."
            ) from None
    return (list(bounds), bounds) if bounds else ([None], shared)


def tune(job: Job, patients: int | None, settings: list[str], bounds: Any, **options: Any) -> None:
    options |= {"patients": job.patients(patients), "alpha": job.study.alpha}
    checks.within("--power", options["power"], job.study.alpha, 1, "()")
    if bounds is not None and settings and all("=" in setting for setting in settings):
        with reported("", []):
            warn_of(["--bounds is not used, as each --setting has its own."])
    (names, bounds), results = _ranges(settings, bounds), []
    designs = _having(job, names)
    cases = job.cases_of(designs)
    for name, design in designs.items():
        notes: list[str] = []
        with job.reported(f"designs.{name}", notes), progress_bar(100, "Search") as advance:
            tuned = tune_design(
                design,
                job.scenarios,
                setting=names,
                bounds=bounds,
                analysis=job.study.analysis_of(name),
                progress=lambda part: advance(round(100 * part)),
                **options,
            )
        test = tuned.analysis or job.study.analysis_of(name)
        keys = _keys_to_state(job, name, tuned.design, test, options["patients"])
        for case in cases:
            if case.design_name == name and case.scenario_name in tuned.power:
                record = search_records.tuning_record(tuned, case.scenario_name)
                record |= {"goal": options["power"], "analysis_keys": keys} | {
                    k: options[k] for k in ("patients", "alpha")
                }
                record |= records.analysis_record(test, case.scenario, tuned.design.monitoring)
                results.append(job.labelled(case, record, notes))
    job.show(results, functools.partial(search_tables.tuning_tables, job.study.patients))
