"""The command that simulates a grid, and the part of `simulate` that is over priors."""

import dataclasses
from pathlib import Path

from jaxcara.cli.job import Job, progress_bar, tell
from jaxcara.errors import InputError, warn_of
from jaxcara.files import check_writable
from jaxcara.report.cases import CaseResult
from jaxcara.report.many_truths import BENEFIT, grid_table, point_record
from jaxcara.report.spreadsheets import write_csv
from jaxcara.simulation.grid import as_frame, checked_multiples, checked_sizes, grid_points
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.over_prior import PriorSimulation, over_prior


def over_priors(
    job: Job, patients: int, options: RunOptions
) -> list[tuple[str, CaseResult[PriorSimulation]]]:
    """Each design over each prior, after the prior's name."""
    found, trial, alpha = [], job.study.trial, job.study.alpha
    for name, prior in job.priors.items():
        for key, design in job.designs.items():
            test = job.study.analysis_of(key)
            with job.reported(key, name) as notes, progress_bar(options.trials) as advance:
                own = dataclasses.replace(options, progress=advance)
                result = over_prior(design, prior, patients, test, alpha, own)
                warn_of(result.warnings)
            found.append((name, CaseResult(key, None, design, trial, test, result, notes)))
    return found


def _numbers(flag: str, text: str, example: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} must be written like {example}, not {text!r}.") from None


def grid(
    job: Job, patients: str | None, multiples: str | None, trials: int, seed: int, csv: Path | None
) -> None:
    keys, scenarios = job.study.grid, {case.scenario_name: case.scenario for case in job.cases}
    if patients is not None:
        sizes = checked_sizes(_numbers("--patients", patients, "100,200,300"))
    else:
        sizes = keys.get("patients") or [job.patients(None)]
    factors = keys.get("multiples", [1.0])
    if multiples is not None:
        factors = checked_multiples(_numbers("--multiples", multiples, "0,0.5,1"))
    if csv:
        check_writable(csv, job.study.files)
    results, records = {}, []
    total = trials * len(scenarios) * len(sizes) * len(factors)
    for name, design in job.designs.items():
        test = job.study.analysis_of(name)
        with job.reported(name) as notes, progress_bar(total) as advance:
            options = RunOptions(trials, seed, metrics=job.study.metrics, progress=advance)
            results[name], own = grid_points(
                design, scenarios, factors, sizes, test, job.study.alpha, options
            )
            warn_of(own)
        for point in results[name]:
            case = CaseResult(
                name, point.scenario, design, point.result.scenario, test, point, notes
            )
            records.append(case.record(point_record(point)))
    if csv:
        import pandas

        frames = {name: as_frame(points) for name, points in results.items()}
        write_csv(pandas.concat(frames, names=["design"]), csv)
    heading = f"{trials:,} simulated trials in each row; seed {seed}."
    job.output(records, [heading, "", grid_table(results), "", BENEFIT])
    if csv:
        tell(f"Wrote {csv}.")
