"""The commands that search the finite trial: calibrate, gradient and tune."""

from typing import Any

from jaxcara import checks
from jaxcara.cli.job import Case, Job, Record, progress_bar
from jaxcara.errors import InputError
from jaxcara.planning.calibration import calibrate as calibrate_design
from jaxcara.planning.gradient import gradient as differentiate
from jaxcara.planning.settings import has_setting
from jaxcara.planning.tuning import tune as tune_design
from jaxcara.procedures import Procedure
from jaxcara.report import records, search_records, search_tables


def _having(job: Job, names: list[Any]) -> dict[str, Procedure]:
    """The designs with all these settings. If none has them, the first one's error tells why."""
    fitting = {key: d for key, d in job.designs.items() if all(has_setting(d, n) for n in names)}
    return fitting or job.designs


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
        results.append(job.labelled(case, record, notes))
    job.show(results, search_tables.calibration_tables)


def gradient(job: Job, patients: int | None, **options: Any) -> None:
    options |= {"patients": job.patients(patients), "alpha": job.study.alpha}
    names = options["setting"] or [""]

    def compute(case: Case) -> Record:
        found = differentiate(case.design, case.scenario, analysis=case.analysis, **options)
        return search_records.gradient_record(found)

    results = [job.record(case, compute) for case in job.cases_of(_having(job, names))]
    job.show(results, search_tables.gradient_tables)


def _ranges(settings: list[str], shared: Any) -> tuple[list[Any], Any]:
    """Read NAME or NAME=LOW:HIGH. `shared` bounds are for those that have none."""
    bounds: dict[str, Any] = {}
    for setting in settings:
        name, equals, span = setting.partition("=")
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
        for case in cases:
            if case.design_name == name and case.scenario_name in tuned.power:
                record = search_records.tuning_record(tuned, case.scenario_name)
                record |= {"goal": options["power"]} | {
                    k: options[k] for k in ("patients", "alpha")
                }
                record |= records.analysis_record(
                    tuned.analysis or case.analysis, case.scenario, tuned.design.monitoring
                )
                results.append(job.labelled(case, record, notes))
    job.show(results, search_tables.tuning_tables)
