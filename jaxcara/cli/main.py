"""The commands and their options. JAX loads only once a command needs it."""

import atexit
import gc
import io
import os
import sys
from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from jaxcara import __version__
from jaxcara.cli.options import (
    ArmColumn,
    ArmName,
    AsJson,
    Censored,
    Dates,
    Decimal,
    Design,
    Encoding,
    Enrolled,
    Event,
    Exact,
    Exposure,
    Failure,
    FoundStudy,
    Id,
    Missing,
    Patients,
    Power,
    Responded,
    ResponseColumn,
    ScenarioName,
    Seed,
    Sheet,
    Span,
    StudyFile,
    Success,
    Table,
    Unit,
    Where,
    text,
)
from jaxcara.errors import InputError, SolveError
from jaxcara.files import check_writable, write_whole
from jaxcara.tables.options import KEYS

app = typer.Typer(
    help="Plan and simulate covariate-adjusted response-adaptive trials.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _check_counts(trials: int, seed: int, fewest_trials: int = 1) -> None:
    from jaxcara import checks

    checks.whole("--trials", trials, fewest_trials, checks.MAX_TRIALS)
    checks.whole("--seed", seed, 0, checks.MAX_SEED)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxcara {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def init(
    context: typer.Context,
    file: Annotated[Path | None, typer.Argument(help="A new file to write it to.")] = None,
    source: Annotated[
        Path | None, typer.Option("--from", metavar="FILE", help="An earlier trial's patients.")
    ] = None,
    arm: Annotated[str | None, text("COLUMN", "Its column of arms.")] = None,
    response: Annotated[str | None, text("COLUMN", "Its column of responses.")] = None,
    covariates: Annotated[list[str] | None, text("A,B", "Its columns of covariates.")] = None,
    cut: Annotated[list[str] | None, text("A=40,60", "Cut a numeric covariate into bands.")] = None,
    continuous: Annotated[
        list[str] | None, text("A,B", "Covariates that get a slope, however few their values.")
    ] = None,
    success: Success = None,
    better: Annotated[str | None, text("SIDE", "higher, the default, or lower.")] = None,
    reference: Annotated[str | None, text("ARM", "The control arm.")] = None,
    family: Annotated[
        str | None,
        text(
            "NAME", "normal, binary, exponential, poisson, survival, ordinal or negative-binomial."
        ),
    ] = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    id_: Id = None,
    where: Where = None,
    missing: Missing = None,
    failure: Failure = None,
    arm_name: ArmName = None,
    event: Event = None,
    censored: Censored = None,
    exposure: Exposure = None,
    keep: Annotated[
        list[str] | None, text("WORD", "A level, such as NA, that is not missing.")
    ] = None,
    categories: Annotated[str | None, text("A,B,C", "Ordered categories, from the lowest.")] = None,
    doses: Annotated[
        str | None, text("ARM=DOSE,...", "Each arm's dose, or names for the numbers in those.")
    ] = None,
) -> None:
    """Print a starter study, or one estimated from an earlier trial."""
    options = _table_options(context)
    if file is not None:
        check_writable(file, overwrite=False)
    if source is not None:
        from jaxcara.cli.real_data import estimated_study

        options |= {"better": better, "reference": reference, "family": family}
        options |= {"categories": categories, "doses": doses}
        study = estimated_study(
            source,
            covariates or [],
            cut or [],
            continuous or [],
            folder=file and file.parent,
            **options,
        )
    elif options or any(
        (covariates, cut, continuous, better, reference, family, categories, doses)
    ):
        raise InputError("these options describe a table of patients: name it with --from.")
    else:
        study = resources.files(__package__).joinpath("starter.toml").read_text("utf-8")
    if file is None:
        # A study that is redirected into a file must be UTF-8, whatever the console's code page.
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")
        print(study, end="")
        return
    write_whole(file, study, overwrite=False)
    print(f"Wrote {file}. Next: jaxcara simulate {file}", file=sys.stderr)


@app.command()
def target(
    study: StudyFile,
    sensitivity: Annotated[
        bool, typer.Option("--sensitivity", help="Show how each assumption moves the target.")
    ] = False,
    design: Design = None,
    scenario: ScenarioName = None,
    as_json: AsJson = False,
) -> None:
    """Solve each design's target, with its large-sample variance."""
    from jaxcara.cli import planning

    with planning.Job(study, design, scenario, as_json) as job:
        planning.target(job, sensitivity)


@app.command()
def simulate(
    study: StudyFile,
    trials: Annotated[
        int, typer.Option(help="Simulated trials for each design and scenario.")
    ] = 10_000,
    seed: Seed = 0,
    patients: Patients = None,
    design: Design = None,
    scenario: ScenarioName = None,
    threads: Annotated[
        int | None, typer.Option(help="CPU threads. The default is one per core.")
    ] = None,
    report: Annotated[Path | None, text("FILE", "Write an HTML report.")] = None,
    csv: Annotated[Path | None, text("FILE", "Write every summary as CSV.")] = None,
    export: Annotated[Path | None, text("FILE", "Write the first trial's patients as CSV.")] = None,
    save: Annotated[Path | None, text("FOLDER", "Save progress here, and resume from it.")] = None,
    precision: Annotated[str, text("TYPE", "The arithmetic: float64, or float32.")] = "float64",
    exact: Annotated[
        bool,
        typer.Option("--exact", help="Exact results: two arms, binary response, no covariates."),
    ] = False,
    adjusted: Annotated[
        bool,
        typer.Option("--adjusted", help="Also measure the estimates that allow for the design."),
    ] = False,
    details: Annotated[
        bool, typer.Option("--details", help="Print every measure, in every scenario.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Simulate trials of each design in each scenario."""
    from jaxcara.cli import simulating

    _check_counts(trials, seed)
    with simulating.Job(study, design, scenario, as_json, takes_priors=True) as job:
        outputs = simulating.Outputs(report, csv, export, save)
        simulating.simulate(
            job,
            outputs,
            patients,
            trials=trials,
            seed=seed,
            threads=threads,
            precision=precision,
            exact=exact,
            adjusted=adjusted,
            details=details,
        )


@app.command()
def grid(
    study: StudyFile,
    patients: Annotated[str | None, text("N,N", "The sample sizes.")] = None,
    multiples: Annotated[
        str | None, text("X,X", "What to multiply the scenarios' effects by, as in 0,0.5,1.")
    ] = None,
    trials: Annotated[int, typer.Option(help="Simulated trials in each row.")] = 10_000,
    seed: Seed = 0,
    design: Design = None,
    scenario: ScenarioName = None,
    csv: Annotated[Path | None, text("FILE", "Write every measure as CSV.")] = None,
    as_json: AsJson = False,
) -> None:
    """Simulate power curves, over sample sizes and sizes of effect."""
    from jaxcara.cli import many_truths

    _check_counts(trials, seed)
    with many_truths.Job(study, design, scenario, as_json) as job:
        many_truths.grid(job, patients, multiples, trials, seed, csv)


@app.command()
def size(
    study: StudyFile,
    power: Power = 0.9,
    confirm: Annotated[
        bool, typer.Option("--confirm", help="Check its power and type I error by simulation.")
    ] = False,
    trials: Annotated[
        int | None, typer.Option(help="Confirm with this many trials. The default is 10,000.")
    ] = None,
    seed: Seed = 0,
    design: Design = None,
    scenario: ScenarioName = None,
    as_json: AsJson = False,
) -> None:
    """Find the sample size, or the events, for a given power."""
    from jaxcara.cli import sizing

    if confirm and trials == 0:
        raise InputError("--confirm needs trials: leave out --trials 0.")
    if trials is None:
        trials = 10_000 if confirm else 0
    _check_counts(trials, seed, fewest_trials=0)
    with sizing.Job(study, design, scenario, as_json) as job:
        sizing.size(job, power, trials, seed)


@app.command()
def frontier(
    study: StudyFile,
    information: Annotated[
        str | None, typer.Option(help="D, Ds, A, As, G or E; by default the design's, or D.")
    ] = None,
    points: Annotated[int, typer.Option(help="The number of evenly spaced efficiencies.")] = 19,
    design: Design = None,
    scenario: ScenarioName = None,
    as_json: AsJson = False,
) -> None:
    """List the greatest benefit to patients at each efficiency."""
    from jaxcara.cli import planning

    with planning.Job(study, design, scenario, as_json) as job:
        planning.frontier(job, information, points)


@app.command()
def calibrate(
    study: StudyFile,
    means: Annotated[Span, text("LOW HIGH", "The reference arm's means to search.")] = None,
    sds: Annotated[Span, text("LOW HIGH", "A normal response's SDs to search.")] = None,
    drift: Annotated[
        bool, typer.Option("--drift", help="Hold the level when outcomes drift by half an SD too.")
    ] = False,
    exact: Exact = None,
    patients: Patients = None,
    trials: Annotated[int, typer.Option(help="Trials of each simulated null.")] = 10_000,
    seed: Seed = 0,
    design: Design = None,
    scenario: ScenarioName = None,
    output: FoundStudy = None,
    as_json: AsJson = False,
) -> None:
    """Find the critical value that controls the type I error."""
    from jaxcara.cli import searching

    _check_counts(trials, seed)
    with searching.Job(study, design, scenario, as_json) as job:
        searching.calibrate(
            job,
            patients,
            means=means,
            sds=sds,
            drift=drift,
            exact=exact,
            trials=trials,
            seed=seed,
            output=output,
        )


@app.command()
def gradient(
    study: StudyFile,
    setting: Annotated[
        list[str] | None, text("NAME[=LOW:HIGH]", "Use only this setting. It can be repeated.")
    ] = None,
    exact: Exact = None,
    step: Annotated[
        float, typer.Option(help="The finite-difference step, as a fraction of the value.")
    ] = 0.1,
    differences: Annotated[
        bool, typer.Option("--differences", help="Take every simulated derivative as a difference.")
    ] = False,
    patients: Patients = None,
    trials: Annotated[int, typer.Option(help="The number of trials.")] = 10_000,
    seed: Seed = 0,
    design: Design = None,
    scenario: ScenarioName = None,
    as_json: AsJson = False,
) -> None:
    """Show how the results change with a design's settings."""
    from jaxcara.cli import searching

    _check_counts(trials, seed)
    with searching.Job(study, design, scenario, as_json) as job:
        searching.gradient(
            job,
            patients,
            settings=setting or [],
            exact=exact,
            step=step,
            differences=differences,
            trials=trials,
            seed=seed,
        )


@app.command()
def tune(
    context: typer.Context,
    study: StudyFile,
    power: Power = 0.9,
    setting: Annotated[
        list[str] | None,
        text(
            "NAME[=LOW:HIGH]",
            "What to tune, if not the ethical weight or a learned rule. Repeatable.",
        ),
    ] = None,
    bounds: Annotated[Span, text("LOW HIGH", "The range to search.")] = None,
    patients: Patients = None,
    trials: Annotated[int, typer.Option(help="Trials of each step; 0 uses the formula.")] = 10_000,
    seed: Seed = 0,
    design: Design = None,
    scenario: ScenarioName = None,
    exact: Exact = None,
    minimize: Annotated[str | None, text("MEASURE", "The objective, if less is better.")] = None,
    maximize: Annotated[str | None, text("MEASURE", "The objective, if more is better.")] = None,
    constraint: Annotated[
        list[str] | None, text("MEASURE<=X", "A limit, with <= or >=. It can be repeated.")
    ] = None,
    worst_case: Annotated[
        bool, typer.Option("--worst-case", help="Take the objective in its worst scenario.")
    ] = False,
    any_power: Annotated[bool, typer.Option("--any-power", help="Require no power.")] = False,
    means: Annotated[Span, text("LOW HIGH", "The reference arm's means in the nulls.")] = None,
    sds: Annotated[Span, text("LOW HIGH", "A normal response's SDs in the nulls.")] = None,
    steps: Annotated[
        int | None, typer.Option(help="Steps of training: 900, or 400 if exact.")
    ] = None,
    output: FoundStudy = None,
    as_json: AsJson = False,
) -> None:
    """Find the best settings at a given power, or train a learned design."""
    from jaxcara.cli import searching

    _check_counts(trials, seed, fewest_trials=0)
    source = context.get_parameter_source("power")
    if any_power and source and source.name != "DEFAULT":
        raise InputError("give --power or --any-power, not both.")
    with searching.Job(study, design, scenario, as_json, takes_priors=True) as job:
        searching.tune(
            job,
            patients,
            setting or [],
            bounds,
            searching.Aims(minimize, maximize, constraint or [], worst_case),
            power=None if any_power else power,
            means=means,
            sds=sds,
            steps=steps,
            exact=exact,
            trials=trials,
            seed=seed,
            output=output,
        )


def _pairs(flag: str, given: list[str], example: str) -> list[tuple[str, str]]:
    pairs = [each.partition("=") for each in given]
    for name, equals, value in pairs:
        if not (name.strip() and equals):
            raise InputError(
                f"{flag} must be written like {example}, not {name + equals + value!r}."
            )
    return [(name.strip(), value.strip()) for name, _, value in pairs]


def _table_options(context: typer.Context) -> dict[str, object]:
    """The options for reading a table that were typed. A study's `[table]` gives the others."""
    found = {
        name.rstrip("_"): context.params[name]
        for name in ("id_", "arm_name", *KEYS)
        if (source := context.get_parameter_source(name)) and source.name != "DEFAULT"
    }
    if "where" in found:
        pairs = _pairs("--where", found["where"], "PARAMCD=SYSBP")
        found["where"] = {key: [value for name, value in pairs if name == key] for key, _ in pairs}
    if "arm_name" in found:
        found["arm_names"] = dict(_pairs("--arm-name", found.pop("arm_name"), "1=Drug"))
    return found


@app.command("next")
def next_(
    context: typer.Context,
    study: StudyFile,
    table: Table,
    patient: Annotated[list[str] | None, text("A=X,B=Y", "The new patient's covariates.")] = None,
    key: Annotated[
        str | None, typer.Option(envvar="JAXCARA_KEY", help="A secret, with which to draw the arm.")
    ] = None,
    key_file: Annotated[Path | None, text("FILE", "A file that holds the secret.")] = None,
    arm: ArmColumn = "arm",
    response: ResponseColumn = "response",
    enrolled: Enrolled = None,
    responded: Responded = None,
    success: Success = None,
    decimal: Decimal = None,
    dates: Dates = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    id_: Id = None,
    where: Where = None,
    missing: Missing = None,
    failure: Failure = None,
    arm_name: ArmName = None,
    event: Event = None,
    censored: Censored = None,
    exposure: Exposure = None,
    unit: Unit = None,
    design: Design = None,
    as_json: AsJson = False,
) -> None:
    """Give the next patient's probabilities. This is not a validated system."""
    from jaxcara.cli import real_data
    from jaxcara.tracing.compiling import keep_to_cpu

    keep_to_cpu()
    with real_data.Job(study, design, None, as_json) as job:
        real_data.next_(job, table, _table_options(context), patient or [], key, key_file)


@app.command()
def analyze(
    context: typer.Context,
    study: StudyFile,
    table: Table,
    report: Annotated[Path | None, text("FILE", "Write an HTML report.")] = None,
    trials: Annotated[
        int,
        typer.Option(help="Runs of the re-randomization test. Adjusted estimates take twice that."),
    ] = 10_000,
    final: Annotated[
        bool,
        typer.Option("--final", help="With interim looks, make this the final analysis."),
    ] = False,
    adjusted: Annotated[
        bool, typer.Option(help="Whether to give estimates that allow for the design too.")
    ] = True,
    seed: Seed = 0,
    arm: ArmColumn = "arm",
    response: ResponseColumn = "response",
    enrolled: Enrolled = None,
    responded: Responded = None,
    success: Success = None,
    decimal: Decimal = None,
    dates: Dates = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    id_: Id = None,
    where: Where = None,
    missing: Missing = None,
    failure: Failure = None,
    arm_name: ArmName = None,
    event: Event = None,
    censored: Censored = None,
    exposure: Exposure = None,
    unit: Unit = None,
    design: Design = None,
    as_json: AsJson = False,
) -> None:
    """Estimate and test the effects in a real trial."""
    from jaxcara.cli import real_data
    from jaxcara.tracing.compiling import keep_to_cpu

    _check_counts(trials, seed)
    keep_to_cpu()
    with real_data.Job(study, design, None, as_json) as job:
        real_data.analyze(
            job, table, _table_options(context), trials, seed, report, final, adjusted
        )


def main() -> None:
    """Run the command. Bad input exits 2, a failed solve 1, and an interrupt 130."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    # Importing and tracing make many long-lived objects. Sweeping them costs a second of each run.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    try:
        try:
            # On Windows, Click would expand $, % and ~ in every argument, even in a secret key.
            app(prog_name="jaxcara", windows_expand_args=False)
        finally:
            sys.stdout.flush()
    except (InputError, SolveError) as error:
        from jaxcara.report.terminal import plain

        print(f"error: {plain(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        print(f"error: the output cannot be written: {error.strerror}.", file=sys.stderr)
        # Python would try the same write again as it ends.
        sys.stdout = io.StringIO()
        sys.exit(2)
    except (KeyboardInterrupt, SystemExit) as stop:
        if isinstance(stop, SystemExit) and stop.code != 130:
            raise
        print("Interrupted.", file=sys.stderr, flush=True)
        # An orderly exit would wait for the trials that other threads are running.
        os._exit(130)
