"""The commands that read a table of patients: init --from, next and analyze."""

import contextlib
import csv
import re
from collections.abc import Callable
from pathlib import Path

from jaxcara.cli.job import Job, progress_bar, reported, tell
from jaxcara.conduct.analysis import analyze as analyze_trial
from jaxcara.conduct.next_patient import NextPatient, next_patient
from jaxcara.conduct.patients import Patients
from jaxcara.errors import InputError, warn_of
from jaxcara.files import check_writable, write_whole
from jaxcara.inference.method import Method
from jaxcara.procedures import Procedure
from jaxcara.report import trial_tables
from jaxcara.report.cases import CaseResult, Value
from jaxcara.report.trial_page import trial_page
from jaxcara.report.trial_results import AnalyzedTrial
from jaxcara.spec.sizes import sized
from jaxcara.study.earlier import EarlierTrial, read_earlier_trial
from jaxcara.tables.text import read_text

_MOST_KEY_BYTES = 2**20


def _dose(given: str) -> tuple[str, float]:
    arm, _, dose = given.rpartition("=")
    with contextlib.suppress(ValueError):
        if arm.strip():
            return arm.strip(), float(dose)
    raise InputError(f"--doses must be names, or be written like placebo=0,low=10, not {given!r}.")


def estimated_study(
    table: Path, covariates: list[str], cuts: list[str], continuous: list[str], **options: object
) -> str:
    if not {"arm", "response"} <= options.keys():
        raise InputError("--from needs --arm and --response, the names of those columns.")
    names, slopes = (
        [name.strip() for listed in given for name in listed.split(",") if name.strip()]
        for given in (covariates, continuous)
    )
    points = {}
    for cut in cuts:
        name, _, listed = cut.rpartition("=")
        try:
            points[name.strip()] = [float(point) for point in listed.split(",")]
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"--cut must be written like age=40,60, not {cut!r}.")
    if isinstance(categories := options.get("categories"), str):
        # As in a CSV file, quotes keep a comma inside a name.
        options["categories"] = [
            x.strip() for x in next(csv.reader([categories], skipinitialspace=True))
        ]
    if isinstance(doses := options.get("doses"), str) and doses != "names":
        options["doses"] = dict(map(_dose, doses.split(",")))
    read: Callable[..., EarlierTrial] = read_earlier_trial
    with reported():
        found = read(table, covariates=names, cuts=points, continuous=slopes, **options)
    for guess in found.guesses:
        tell(f"assumed: {guess}")
    return found.study_text


def _each_design(
    job: Job,
    table: Path,
    columns: dict[str, object],
    compute: Callable[[Procedure, Method, Patients], Value],
) -> list[CaseResult[Value]]:
    trial, results = job.study.trial, []
    with reported() as notes:
        patients = job.study.read_patients(table, **columns)
    for name, design in job.designs.items():
        analysis = job.study.analysis_of(name)
        with job.reported(name) as own:
            value = compute(sized(design, trial.truth, job.study.patients), analysis, patients)
        results.append(CaseResult(name, None, design, trial, analysis, value, notes + own))
    return results


def _covariates(given: list[str]) -> dict[str, str]:
    # A comma starts a new covariate only before a name and an equals sign: levels can hold commas.
    parts = [part for text in given for part in re.split(r",(?=[^,=<>]+=)", text) if part.strip()]
    covariates = {}
    for part in parts:
        name, equals, level = part.partition("=")
        if not equals or name.strip() in covariates:
            raise InputError(
                f"--patient must give each covariate once, as in sex=female, not {part!r}."
            )
        covariates[name.strip()] = level
    return covariates


def next_(
    job: Job,
    table: Path,
    columns: dict[str, object],
    patient: list[str],
    key: str | None,
    key_file: Path | None,
) -> None:
    covariates = _covariates(patient)
    if key_file is not None:
        with reported(f"{key_file}: "):
            key = read_text(key_file, _MOST_KEY_BYTES).strip()
    if key is not None and len(job.designs) > 1:
        raise InputError(
            f"a draw needs one design: pass --design with one of {', '.join(job.designs)}."
        )

    def compute(design: Procedure, analysis: Method, patients: Patients) -> NextPatient:
        planned = job.study.patients
        if planned is not None and len(patients) >= planned:
            warn_of([f"The study plans {planned:,} patients, and the table has {len(patients):,}."])
        return next_patient(
            design,
            patients,
            covariates,
            key=key,
            alpha=job.study.alpha,
            analysis=analysis,
        )

    results = _each_design(job, table, columns, compute)
    response = job.study.trial.params.layout.family.name
    job.output(
        (result.record({"response": response, **vars(result.value)}) for result in results),
        trial_tables.next_tables(results),
    )


def analyze(
    job: Job,
    table: Path,
    columns: dict[str, object],
    trials: int,
    seed: int,
    report: Path | None,
    final: bool,
    adjusted: bool,
) -> None:
    alpha = job.study.alpha
    if report:
        check_writable(report, [table, *job.study.files])

    def compute(design: Procedure, analysis: Method, patients: Patients) -> AnalyzedTrial:
        with progress_bar(trials) as advance:
            found = analyze_trial(
                design,
                patients,
                analysis=analysis,
                trials=trials,
                seed=seed,
                alpha=alpha,
                progress=advance,
                final=final,
                adjusted=adjusted,
                max_patients=job.study.patients,
            )
        return AnalyzedTrial(found, job.study.trial, alpha, seed)

    results = _each_design(job, table, columns, compute)
    job.output(
        (result.record(result.value.record()) for result in results),
        trial_tables.analysis_tables(results),
    )
    if report:
        write_whole(report, trial_page(job.study, table.name, results))
        tell(f"Wrote {report}.")
