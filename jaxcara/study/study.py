"""The study file."""

import dataclasses
import functools
import os
import re
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxcara import checks
from jaxcara.conduct.patients import Patients
from jaxcara.errors import InputError, warn_of
from jaxcara.hints import PatientTable
from jaxcara.inference.automatic import Automatic
from jaxcara.inference.method import Method
from jaxcara.model.inputs import arms_of_doses
from jaxcara.model.prior import Prior
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.monitor import Monitor
from jaxcara.plain_data import TomlTable
from jaxcara.procedures import Procedure
from jaxcara.simulation.own_metrics import OwnMetrics, checked_metrics
from jaxcara.study.designs import DesignReader
from jaxcara.study.letter_case import in_our_case
from jaxcara.study.many_truths import GridKeys, grid_of, prior_of
from jaxcara.study.responses import StudyFormat, format_for, named_response
from jaxcara.study.tables import at, only, table, with_keys, without
from jaxcara.study.user_code import UserCode
from jaxcara.tables.options import KEYS, OF_ONE_FILE, Options, texts
from jaxcara.tables.people import read_people
from jaxcara.tables.reading import OtherLayout
from jaxcara.tables.responses import reader_for
from jaxcara.tables.running import patients_of
from jaxcara.tables.sample import sample_of
from jaxcara.tables.scenarios import resampled, resampled_covariates
from jaxcara.tables.sheet import named
from jaxcara.tables.text import read_text

_MOST_BYTES = 16 * 2**20
# Naming either of these columns replaces the study's choice of both.
_NO_EVENT_COLUMN: TomlTable = {"event": None, "censored": None}
_CONDUCT = (
    *("accrual", "accrual_distribution", "delay", "delay_distribution"),
    *("missing", "drift", "recruitment"),
)
_TRIAL_KEYS = (
    *("response", "better", "patients", "costs", "alpha", "success"),
    *("title", "endpoint", "events", "duration", "categories", "utilities", "doses"),
)


@dataclasses.dataclass(frozen=True)
class Study:
    """The checked contents of a study file.

    Attributes:
        scenarios: Each scenario by name.
        designs: Each design by name.
        patients: The size of the trial, if the file gives one.
        alpha: The level of the test.
        trial: A scenario that only names the arms, covariates, response and costs.
        success: The value in a patient table that counts as a binary response of 1, or several.
        text: The file's text.
        files: The file, then those that it names.
        analysis: The file's `[analysis]`.
        analyses: Those of the designs that have their own, by name.
        title: The trial's name, if the file gives one.
        endpoint: The same for its response.
        monitoring: The file's `[monitoring]`, which is in place in the designs that take it.
        metrics: The functions that its `[metrics]` names, for `jc.simulate`.
        priors: Each prior by name.
        grid: The `patients` and `multiples` of its `[grid]`, for `jc.simulate_grid`.
    """

    scenarios: dict[str, Scenario]
    designs: dict[str, Procedure]
    patients: int | None
    alpha: float
    trial: Scenario = dataclasses.field(repr=False)
    success: str | tuple[str, ...] | None = None
    text: str = dataclasses.field(default="", repr=False)
    files: tuple[Path, ...] = ()
    analysis: Method = dataclasses.field(default_factory=Automatic)
    analyses: dict[str, Method] = dataclasses.field(default_factory=dict)
    table: Options = dataclasses.field(default_factory=Options, repr=False)
    title: str | None = None
    endpoint: str | None = None
    monitoring: Monitor | None = None
    metrics: OwnMetrics = dataclasses.field(default_factory=dict)
    priors: dict[str, Prior] = dataclasses.field(default_factory=dict)
    grid: GridKeys = dataclasses.field(default_factory=GridKeys)

    def read_patients(self, table: PatientTable, **options: object) -> Patients:
        """`jc.read_patients` with the study's `[table]`, which any other arguments change.

        A table that lacks the columns named there is read by the usual names.
        """
        given = Options().changed(with_keys(options, (), KEYS))
        own = vars(self.table)
        if given.event or given.censored:
            own = own | _NO_EVENT_COLUMN
        errors = []
        # Counts that lost their exposures would still be read, so that column is given up last.
        all_but_exposure = tuple(key for key in OF_ONE_FILE if key != "exposure")
        for dropped in (), ("sheet", "id"), all_but_exposure, OF_ONE_FILE:
            kept = without(own, *dropped)
            try:
                patients = patients_of(table, self.trial, Options().changed(kept | options))
                return dataclasses.replace(patients, plans=tuple(self.scenarios.values()))
            except OtherLayout as error:
                errors.append(error)
        raise errors[1]

    def analysis_of(self, design: str) -> Method:
        """The analysis of the design with this name."""
        return self.analyses.get(design, self.analysis)


def read_study(path: str | os.PathLike[str]) -> Study:
    """Read and check a study file. Python files that it names under `custom` are run.

    Raises:
        InputError: With the file, the key, and what would be right.

    Example:
        >>> study = jc.read_study("examples/compound.toml")
        >>> study.patients, list(study.scenarios)
        (500, ['expected'])
    """
    file = Path(path)
    try:
        return _study(read_text(file, _MOST_BYTES), file)
    except InputError as error:
        raise InputError(f"{file}: {error}") from error.__cause__


def _parse(text: str) -> TomlTable:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("is not valid TOML: its brackets nest too deeply.") from None
    except ValueError as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1].strip() if number else ""
        raise InputError(f"is not valid TOML: {error}.{_syntax_hint(line)}") from None


def _syntax_hint(line: str) -> str:
    hints = {
        "[\u201c\u201d\u2018\u2019]": " Use straight quotes.",
        "[\u00a0\u202f\u200b]": " Replace its no-break or zero-width space with a plain one.",
        "[\u2212\u2013]": " Use a plain hyphen for minus.",
        r"=\s*-?\d+,\d": " Use a decimal point, and no thousands separator.",
        r"[^\w]\.\d": " Write 0.5, not .5.",
        r"=\s*\d+\s*/\s*\d": " Write a fraction as a decimal.",
        r"=\s*[A-Za-z]": " Put text in quotes.",
    }
    hint = next((hint for pattern, hint in hints.items() if re.search(pattern, line)), "")
    return f" The line is {line[:100]!r}.{hint}" if line else ""


def _study(text: str, file: Path) -> Study:
    document = with_keys(
        in_our_case(_parse(text)),
        ("trial", "designs"),
        ("covariates", "scenarios", "analysis", "monitoring", "table", "metrics", "priors", "grid"),
    )
    code = UserCode(file.parent)
    # A scenario's constructor checks its own arguments.
    any_scenario: Callable[..., Scenario] = functools.partial(Scenario, 0.5)
    with at("trial"):
        given = table(document["trial"])
        if "doses" in given and "arms" not in given:
            given = {"arms": arms_of_doses(given["doses"]), **given}
        with_keys(given, ("arms",), _TRIAL_KEYS)
        common = only(given, "arms", "response", "better", "costs", "doses")
        if isinstance(common.get("response"), dict):
            with at("response"):
                reader = DesignReader(code, {}, Scenario([[0, 0]]))
                common["response"] = reader.argument("response", common["response"])
        own = only(given, "categories", "utilities")
        family = named_response(common.get("response", "normal"), own, given.get("better"))
        common["response"] = family
        any_scenario(covariates={}, **common)
        form = format_for(family)
        ending = form.ending(only(given, "events", "duration"))
        alpha = checks.within("alpha", given.get("alpha", 0.05), 0, 1, "()")
        patients = None
        if "patients" in given:
            patients = checks.whole("patients", given["patients"], 1, checks.MAX_PATIENTS)
        if "success" in given and given.get("response") != "binary":
            raise InputError("success applies only to a binary response.")
        successes = texts("success", given.get("success"))
        title, endpoint = _text(given, "title"), _text(given, "endpoint")
    with at("table"):
        keys = [key for key in KEYS if key != "success"]
        options = Options(success=successes).changed(with_keys(document.get("table", {}), (), keys))
    with at("covariates"):
        common["covariates"] = table(document.get("covariates", {}))
        trial = form.with_ending(any_scenario(**common), ending)

    scenarios: dict[str, Scenario] = {}
    tables = []
    reader = DesignReader(code, scenarios, trial)
    for name, settings in _named(document, "scenarios").items() if "scenarios" in document else ():
        with at("scenarios", name):
            own = {**_with_scenario_keys(settings, form, trial), **ending}
            if "recruitment" in own:
                with at("recruitment"):
                    own["recruitment"] = reader.argument("recruitment", own["recruitment"])
            if "resample" in settings:
                scenario, path = _resampled(own, common, trial, options, file.parent)
                tables.append(path)
            else:
                scenario = form.scenario(own | common)
            scenarios[name] = scenario if patients is None else scenario.for_size(patients)
        if form.takes_sd(family) and only(settings, "mean", "curve") and "sd" not in settings:
            warn_of([f"{file}: scenarios.{name} gives no sd, so it is taken as 1."])
        if "resample" not in settings:
            warn_of(f"{file}: scenarios.{name} {gap}" for gap in _unstated(settings, trial))

    with at("analysis"):
        shared = table(document.get("analysis", {}))
        analysis = reader.analysis(shared, {})
    with at("monitoring"):
        looks = table(document["monitoring"]) if "monitoring" in document else None
        monitor = None if looks is None else reader.monitor(looks, {})
    designs, analyses = {}, {}
    for name, settings in _named(document, "designs").items():
        with at("designs", name):
            designs[name] = reader.design(settings, looks)
            with at("analysis"):
                own = table(settings.get("analysis", {}))
                if "analysis" in settings:
                    analyses[name] = reader.analysis(own, shared)
        if (own_monitor := designs[name].monitoring) is not None:
            unused = own_monitor.unused_analysis_keys(shared | own, len(trial.arms))
            warn_of(f"{file}: designs.{name}: {note}" for note in unused)
    with at("metrics"):
        functions = {}
        for name, reference in table(document.get("metrics", {})).items():
            with at(name):
                functions[name] = code.function(reference)
        metrics = checked_metrics(functions)
    priors = {}
    for name, settings in _named(document, "priors").items() if "priors" in document else ():
        with at("priors", name):
            priors[name] = prior_of(name, settings, scenarios)
    with at("grid"):
        grid = grid_of(document.get("grid", {}))
    return Study(
        scenarios,
        designs,
        patients,
        alpha,
        trial,
        successes if len(successes) > 1 else next(iter(successes), None),
        text,
        (file, *code.paths, *tables),
        analysis,
        analyses,
        options,
        title,
        endpoint,
        monitor,
        metrics,
        priors,
        grid,
    )


def _text(settings: TomlTable, key: str) -> str | None:
    value = settings.get(key)
    if not isinstance(value, str | None):
        raise InputError(f"{key} must be text.")
    return value


def _unstated(settings: TomlTable, trial: Scenario) -> Iterator[str]:
    """What a scenario leaves to a default, which is unlikely to suit a real covariate."""
    for name in trial.continuous:
        if name not in table(settings.get("distribution", {})):
            yield f"gives no distribution of {name!r}, so it is taken as standard normal."


def _with_scenario_keys(settings: TomlTable, form: StudyFormat, trial: Scenario) -> TomlTable:
    """With continuous covariates, a scenario that resamples them can still state its responses."""
    if "resample" in settings and not (trial.continuous and _states_responses(settings)):
        return with_keys(settings, ("resample",), _CONDUCT)
    required, optional = form.scenario_keys(settings)
    of_patients = () if "resample" in settings else ("prevalence", "distribution", "correlation")
    keys = *optional, *of_patients, "shift", "slope", "resample", *_CONDUCT
    return with_keys(settings, required, keys)


def _states_responses(settings: TomlTable) -> bool:
    return bool(only(settings, "mean", "median", "hazard", "curve", "probabilities", "parameters"))


def _resampled(
    settings: TomlTable, common: TomlTable, trial: Scenario, options: Options, folder: Path
) -> tuple[Scenario, Path]:
    """A scenario that draws its patients from a table, and that table's path."""
    with at("resample"):
        given = settings.pop("resample")
        given = {"file": given} if isinstance(given, str) else given
        own = with_keys(given, ("file",), ("null", *KEYS))
        is_null = own.get("null", False)
        checks.truth("null", is_null)
        path = folder / str(_text(own, "file"))
        changes: TomlTable = {"enrolled": None, "responded": None}
        if only(own, *_NO_EVENT_COLUMN):
            changes |= _NO_EVENT_COLUMN
        options = options.changed(changes | only(own, *KEYS))
        with named(path):
            reader = reader_for(trial.params.layout.family)
            found = read_people(path, reader, options, trial.covariate_names)
            sample, notes = sample_of(found, trial, options)
            # Any refusal of censored times should name the table.
            reader.encoded(sample.responses, sample.events)
    more: list[str] = []
    if not _states_responses(settings):
        scenario, more = resampled(sample, bool(is_null), **settings)
    elif is_null:
        raise InputError("null = true keeps the table's own responses, so give no others.")
    else:
        form = format_for(trial.params.layout.family)
        scenario = form.scenario(settings | common | resampled_covariates(sample))
    warn_of(f"{path}: {note}" for note in notes + more)
    return scenario, path


def _named(document: TomlTable, section: str) -> dict[str, TomlTable]:
    """The tables under headings such as [designs.NAME], by name."""
    entries = document[section]
    if not isinstance(entries, dict) or not any(isinstance(v, dict) for v in entries.values()):
        raise InputError(f"{section}: give at least one, under a heading like [{section}.NAME].")
    for name, settings in entries.items():
        if not isinstance(settings, dict):
            raise InputError(f"{section}: the key {name!r} belongs under [{section}.NAME].")
    return entries
