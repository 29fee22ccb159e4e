"""The command that simulates."""

import contextlib
import dataclasses
import hashlib
import itertools
import re
import shlex
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

from jaxcara.adjusted.methods import check_adjustable
from jaxcara.cli.job import Job, progress_bar, reported, tell
from jaxcara.cli.many_truths import over_priors
from jaxcara.errors import InputError, SolveError, warn_of
from jaxcara.files import check_writable, write_whole
from jaxcara.inference.hypotheses import is_null
from jaxcara.model.labels import label_key, yes_or_no
from jaxcara.report import additions, page, records
from jaxcara.report.cases import Case
from jaxcara.report.many_truths import prior_record, prior_tables
from jaxcara.report.simulation_tables import simulation_tables
from jaxcara.report.spreadsheets import MOST_LISTED, simulate_patients, write_csv
from jaxcara.simulation.monte_carlo import compile_side_by_side
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.simulate import evaluate
from jaxcara.spec.trial_spec import TrialSpec


class Outputs(NamedTuple):
    """The files that the command writes, and the folder of its saved runs."""

    report: Path | None
    csv: Path | None
    export: Path | None
    save: Path | None


def _file_name(case: Case) -> str:
    """Saved runs are found by this name, so it must never change."""
    names = f"{case.design_name}\0{case.scenario_name}"
    readable = re.sub(r"[^A-Za-z0-9]+", "-", names).strip("-")[:60]
    return f"{readable}_{hashlib.sha256(names.encode()).hexdigest()[:8]}.npz"


def _check_outputs(job: Job, outputs: Outputs, size: int, options: RunOptions) -> list[Path]:
    """Refuse what could not be written, before any trial is run. Return the files' paths."""
    if options.exact and (outputs.report or outputs.export or outputs.save):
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
    if outputs.export and options.precision != "float64":
        raise InputError("--export lists a trial in float64, so it takes no other --precision.")
    if outputs.save:
        try:
            outputs.save.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"--save needs a folder, and {outputs.save}: {error.strerror}."
            ) from None
        check_writable(outputs.save / _file_name(job.cases[0]))
    return paths


def _export(job: Job, size: int, seed: int, path: Path) -> None:
    """Write the patients of the first trial."""
    case, coding = job.cases[0], job.study.table
    table = simulate_patients(
        case.design,
        case.scenario,
        patients=size,
        seed=seed,
        alpha=job.study.alpha,
        analysis=case.analysis,
    )
    # The table must read back as it was, under the study's own coding.
    if coding.success:
        other = "1" if yes_or_no(label_key(coding.success[0])) is False else "0"
        other = next(iter(coding.failure), other)
        table["response"] = table["response"].map({1: coding.success[0], 0: other})
    write_csv(table, path)


def _command(job: Job, size: int, options: RunOptions) -> str:
    """The command that writes the same report again."""
    words = ["jaxcara", "simulate", job.path.name, "--report", "report.html"]
    words += [f"--patients={size}", f"--trials={options.trials}", f"--seed={options.seed}"]
    if job.designs.keys() != job.study.designs.keys():
        words += [f"--design={name}" for name in job.designs]
    if (picked := [*job.scenarios, *job.priors]) != [*job.study.scenarios, *job.study.priors]:
        words += [f"--scenario={name}" for name in picked]
    if options.precision != "float64":
        words.append(f"--precision={options.precision}")
    if options.adjusted:
        words.append("--adjusted")
    return shlex.join(words)


def _compile_designs(job: Job, cases: list[Case], size: int, options: RunOptions) -> None:
    """Compile each design for its first scenario. The other scenarios mostly share that program."""
    firsts = [next(group) for _, group in itertools.groupby(cases, lambda case: case.design_name)]
    if len(firsts) < 2:
        return
    # Each case makes its spec again, and gives those warnings and errors under its own name.
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(sys.stderr):
            specs = [_spec(job, case, size).worked_out() for case in firsts]
        for spec in specs if options.adjusted else ():
            check_adjustable(spec)
    except (InputError, SolveError):
        return
    with reported():
        compile_side_by_side(specs, options)


def _spec(job: Job, case: Case, size: int) -> TrialSpec:
    return TrialSpec.of(case.design, case.scenario.truth, size, case.analysis, job.study.alpha)


def simulate(
    job: Job,
    outputs: Outputs,
    patients: int | None,
    *,
    trials: int,
    seed: int,
    threads: int | None,
    precision: str,
    exact: bool,
    adjusted: bool,
    details: bool,
) -> None:
    size, lineup = job.patients(patients), None
    if exact and job.priors:
        raise InputError("results over a prior are simulated. With --exact, pick a --scenario.")
    only_priors = job.priors and not job.scenarios
    if only_priors and (outputs.report or outputs.export or outputs.save):
        raise InputError("--report, --export and --save need a --scenario that is not a prior.")
    cases = [] if only_priors else job.cases
    options = RunOptions(
        trials,
        seed,
        precision=precision,
        threads=threads,
        exact=exact,
        recursions={},
        metrics=job.study.metrics,
        adjusted=adjusted,
    )
    if job.priors and adjusted:
        with reported():
            warn_of(["Adjusted estimates are measured in the scenarios, and not over a prior."])
    if job.priors and (outputs.save or precision != "float64"):
        with reported():
            warn_of(["Trials over a prior are run in float64, and are not saved."])
    paths = _check_outputs(job, outputs, size, options)
    if outputs.report:
        # A report adds comparators and nulls to the cases that were asked for.
        lineup = additions.lineup(job.study, job.designs, job.scenarios)._replace(
            precision=precision
        )
        cases = list(lineup.cases())
        track = page.track_for(size, job.study.trial)
        options = dataclasses.replace(options, keep_trials=page.KEPT, track=track)
    elif any(is_null(case.analysis, case.scenario.truth) for case in cases):
        options = dataclasses.replace(options, keep_trials=page.STATISTICS)
    results: dict[tuple[str, str], Simulation] = {}

    def compute(case: Case) -> Simulation:
        before = trials * len(results)
        own = dataclasses.replace(
            options,
            save=outputs.save and outputs.save / _file_name(case),
            progress=lambda done: advance(before + done),
        )
        results[case[:2]] = result = evaluate(_spec(job, case, size), case.scenario, own)
        advance(before + trials)
        warn_of(result.warnings)
        return result

    with progress_bar(trials * len(cases)) as advance:
        if not exact:
            _compile_designs(job, cases, size, options)
        found = {case[:2]: job.result(case, compute) for case in cases}
    asked = {key: results[key] for key in itertools.product(job.designs, job.scenarios)}
    averaged = over_priors(job, size, RunOptions(trials, seed, metrics=job.study.metrics))
    if resumed := sum(result.resumed for result in results.values()):
        tell(
            f"Resumed: {resumed:,} of the {trials * len(cases):,} trials came from {outputs.save}."
        )

    if outputs.report and lineup:
        with reported():
            command = _command(job, size, options)
            write_whole(outputs.report, page.page(job.study, lineup, results, job.priors, command))
    if outputs.csv:
        import pandas

        summaries = {key: result.summary() for key, result in asked.items()}
        summaries |= {(c.design_name, name): c.value.summary() for name, c in averaged}
        write_csv(pandas.concat(summaries, names=["design", "scenario"]), outputs.csv)
    if outputs.export:
        _export(job, size, seed, outputs.export)
    as_records = (
        found[key].record(
            records.simulation_record(result) | records.design_record(found[key].design, result)
        )
        | records.calibration_record(asked, *key)
        for key, result in asked.items()
    )
    of_priors = (case.record(prior_record(name, case.value)) for name, case in averaged)
    by_prior = {
        name: {c.design_name: c.value for n, c in averaged if n == name} for name in job.priors
    }
    tables = simulation_tables(asked, job.designs, details) if asked else ()
    job.output(
        itertools.chain(as_records, of_priors), itertools.chain(tables, prior_tables(by_prior))
    )
    for path in paths:
        tell(f"Wrote {path}.")
