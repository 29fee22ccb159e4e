"""The command that simulates."""

import hashlib
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

from jaxcara.cli.job import Case, Job, Record, progress_bar, reported
from jaxcara.errors import InputError, warn_of
from jaxcara.files import check_writable, write_whole
from jaxcara.inference.hypotheses import null_arms
from jaxcara.model.labels import label_key, yes_or_no
from jaxcara.report import additions, page, records
from jaxcara.report.simulation_tables import simulation_tables
from jaxcara.report.spreadsheets import MOST_LISTED, simulate_patients, write_csv
from jaxcara.report.terminal import plain
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.simulate import unwarned


class Outputs(NamedTuple):
    report: Path | None
    csv: Path | None
    export: Path | None
    save: Path | None


def _file_name(case: Case) -> str:
    """Saved runs are found by this name, so it must never change."""
    names = f"{case.design_name}\0{case.scenario_name}"
    readable = re.sub(r"[^A-Za-z0-9]+", "-", names).strip("-")[:60]
    return f"{readable}_{hashlib.sha256(names.encode()).hexdigest()[:8]}.npz"


def simulate(job: Job, outputs: Outputs, patients: int | None, **options: Any) -> None:
    size, trials = job.patients(patients), options["trials"]
    if options["exact"] and (outputs.report or outputs.export or outputs.save):
        raise InputError("--exact simulates no trial, so it takes no --report, --export or --save.")
    paths = [path for path in outputs[:3] if path]
    for path in paths:
        check_writable(path, job.study.files)
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("--report, --csv and --export must name different files.")
    if outputs.export and (len(job.cases) > 1 or size > MOST_LISTED):
        raise InputError(
            f"--export lists one trial, of up to {MOST_LISTED:,} patients: pick one --design and "
            "one --scenario."
        )
    if outputs.export and options["precision"] != "float64":
        raise InputError("--export lists a trial in float64, so it takes no other --precision.")
    if outputs.save:
        try:
            outputs.save.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"--save needs a folder, and {outputs.save}: {error.strerror}."
            ) from None
        check_writable(outputs.save / _file_name(job.cases[0]))
    cases, lineup = job.cases, None
    if outputs.report:
        lineup = additions.lineup(job.study, job.designs, job.scenarios)
        cases = [Case(*case) for case in lineup.cases()]
    has_null = any(null_arms(case.analysis, case.scenario.truth).all() for case in cases)
    statistics = page.STATISTICS if has_null else ()
    options |= {"keep_trials": page.KEPT if outputs.report else statistics}
    options |= {
        "track": page.track_for(size, job.study.trial) if outputs.report else (),
        "alpha": job.study.alpha,
        "recursions": {},
    }
    results: dict[tuple[str, str], Simulation] = {}

    def compute(case: Case) -> Record:
        before = trials * len(results)
        results[case[:2]] = result = unwarned(
            case.design,
            case.scenario,
            patients=size,
            analysis=case.analysis,
            save=outputs.save and outputs.save / _file_name(case),
            progress=lambda done: advance(before + done),
            **options,
        )
        advance(before + trials)
        warn_of(result.warnings)
        return records.simulation_record(result) | records.design_record(case.design, result)

    with progress_bar(trials * len(cases)) as advance:
        every = {case[:2]: job.record(case, compute) for case in cases}
    asked = {case[:2]: results[case[:2]] for case in job.cases}
    found = [every[key] for key in asked]
    if resumed := sum(result.resumed for result in results.values()):
        words = f"{resumed:,} of the {trials * len(cases):,} trials came from {outputs.save}"
        print(plain(f"Resumed: {words}."), file=sys.stderr)
    for record in found:
        record |= records.calibration_record(asked, record["design"], record["scenario"])

    if outputs.report and lineup:
        with reported("", []):
            write_whole(outputs.report, page.page(job.study, lineup, results))
    if outputs.csv:
        import pandas

        summaries = {key: result.summary() for key, result in asked.items()}
        write_csv(pandas.concat(summaries, names=["design", "scenario"]), outputs.csv)
    if outputs.export:
        case, given = job.cases[0], {key: options[key] for key in ("seed", "alpha")}
        table = simulate_patients(
            case.design, case.scenario, patients=size, analysis=case.analysis, **given
        )
        # The table must read back as it was, under the study's own coding.
        if successes := job.study.table.success:
            other = "1" if yes_or_no(label_key(successes[0])) is False else "0"
            other = next(iter(job.study.table.failure), other)
            table["response"] = table["response"].map({1: successes[0], 0: other})
        write_csv(table, outputs.export)
    job.show(found, lambda _: simulation_tables(asked, job.designs))
    for path in paths:
        print(plain(f"Wrote {path}."), file=sys.stderr)
