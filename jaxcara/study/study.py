"""The study file."""

import dataclasses
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from jaxcara import checks
from jaxcara.conduct.patients import Patients
from jaxcara.errors import InputError, warn_of
from jaxcara.hints import PatientTable
from jaxcara.inference.automatic import Automatic
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.model.survival.follow_up import checked_ending
from jaxcara.monitoring.monitor import Monitor
from jaxcara.procedures import Procedure
from jaxcara.study.designs import DesignReader
from jaxcara.study.letter_case import in_our_case
from jaxcara.study.tables import at, table, with_keys
from jaxcara.study.user_code import UserCode
from jaxcara.tables.events import refuse_censoring
from jaxcara.tables.options import KEYS, OF_ONE_FILE, Options, texts
from jaxcara.tables.people import read_people
from jaxcara.tables.reading import OtherLayout
from jaxcara.tables.running import patients_of
from jaxcara.tables.sample import sample_of
from jaxcara.tables.sheet import named
from jaxcara.tables.text import read_text

_MOST_BYTES = 16 * 2**20
_CONDUCT = (
    *("accrual", "accrual_distribution", "delay", "delay_distribution"),
    *("missing", "drift", "recruitment"),
)
_LIFETIMES = ("median", "hazard", "hazard_ratio", "shape", "periods", "dropout")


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

    def read_patients(self, table: PatientTable, **options: Any) -> Patients:
        """`jc.read_patients` with the study's `[table]`, which any other arguments change.

        A table that lacks the columns named there is read by the usual names.
        """
        given = Options(**with_keys(options, (), KEYS))
        options = {key: getattr(given, key) for key in options}
        own: Any = vars(self.table) | dict.fromkeys(
            ("event", "censored") * bool(given.event or given.censored)
        )
        errors = []
        for dropped in (), ("sheet", "id"), OF_ONE_FILE:
            kept = {key: value for key, value in own.items() if key not in dropped}
            try:
                patients = patients_of(table, self.trial, Options(**kept | options))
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


def _parse(text: str) -> dict[str, Any]:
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
        ("covariates", "scenarios", "analysis", "monitoring", "table"),
    )
    code = UserCode(file.parent)
    with at("trial"):
        optional = (
            "response",
            "better",
            "patients",
            "costs",
            "alpha",
            "success",
            "title",
            "endpoint",
            "events",
            "duration",
        )
        given = with_keys(document["trial"], ("arms",), optional)
        common: dict[str, Any] = {
            key: given[key] for key in ("arms", "response", "better", "costs") if key in given
        }
        if isinstance(common.get("response"), dict):
            with at("response"):
                reader = DesignReader(code, {}, Scenario([[0, 0]]))
                common["response"] = reader.argument("response", common["response"])
        course = Scenario(0.5, covariates={}, **common).truth.course
        ending: Any = {key: given[key] for key in ("events", "duration") if key in given}
        for key in ending if course is None else ():
            raise InputError(f'{key} ends a trial of survival times: set response = "survival".')
        ending = checked_ending(**ending)
        alpha = checks.within("alpha", given.get("alpha", 0.05), 0, 1, "()")
        patients, success = given.get("patients"), given.get("success")
        if patients is not None:
            patients = checks.whole("patients", patients, 1, checks.MAX_PATIENTS)
        if success is not None and given.get("response") != "binary":
            raise InputError("success applies only to a binary response.")
        successes = texts("success", success)
        success = successes if len(successes) > 1 else next(iter(successes), None)
        words = {key: given[key] for key in ("title", "endpoint") if key in given}
        for key in words:
            if not isinstance(words[key], str):
                raise InputError(f"{key} must be text.")
    with at("table"):
        keys = [key for key in KEYS if key != "success"]
        options = Options(**with_keys(document.get("table", {}), (), keys), success=successes)
    with at("covariates"):
        common["covariates"] = table(document.get("covariates", {}))
        trial = Scenario(0.5, **common)
        if trial.truth.course is not None:
            trial.truth = trial.truth.replace(follow_up=trial.truth.course.replace(**ending))
            del common["response"]

    scenarios: dict[str, Scenario] = {}
    tables = []
    reader = DesignReader(code, scenarios, trial)
    for name, settings in _named(document, "scenarios").items() if "scenarios" in document else ():
        with at("scenarios", name):
            is_resampled = "resample" in settings
            own = dict(with_keys(settings, *_scenario_keys(settings, course is not None))) | ending
            if "recruitment" in own:
                with at("recruitment"):
                    own["recruitment"] = reader.argument("recruitment", own["recruitment"])
            if is_resampled:
                scenarios[name], path = _resampled(own, trial, options, file.parent)
                tables.append(path)
            else:
                scenarios[name] = (Scenario.survival if course else Scenario)(**own, **common)
            if patients is not None:
                scenarios[name] = scenarios[name].for_size(patients)
        if trial.params.layout.family.has_sd and "sd" not in settings and not is_resampled:
            warn_of([f"{file}: scenarios.{name} gives no sd, so it is taken as 1."])

    designs, analyses, shared = {}, {}, document.get("analysis", {})
    with at("analysis"):
        analysis = reader.analysis(shared, {})
    looks = document.get("monitoring")
    with at("monitoring"):
        monitor = None if looks is None else reader.monitor(looks, {})
    for name, settings in _named(document, "designs").items():
        with at("designs", name):
            designs[name] = reader.design(settings, looks)
            if "analysis" in settings:
                with at("analysis"):
                    analyses[name] = reader.analysis(settings["analysis"], shared)
        written = shared | settings.get("analysis", {})
        warn_of(
            f"{file}: designs.{name}: {note}" for note in reader.overridden(designs[name], written)
        )
    files = file, *code.paths, *tables
    return Study(
        scenarios,
        designs,
        patients,
        alpha,
        trial,
        success,
        text,
        files,
        analysis,
        analyses,
        options,
        **words,
        monitoring=monitor,
    )


def _scenario_keys(settings: dict[str, Any], is_survival: bool) -> tuple[Any, Any]:
    """Those that it needs, and the others that it may have."""
    if "resample" in settings:
        return ("resample",), _CONDUCT
    shared = "prevalence", "shift", "resample", *_CONDUCT
    if is_survival:
        return (), (*_LIFETIMES, *shared)
    for key in sorted(settings.keys() & _LIFETIMES):
        raise InputError(f'{key} is for survival times: set response = "survival" under [trial].')
    return ("mean",), ("sd", *shared)


def _resampled(
    settings: dict[str, Any], trial: Scenario, options: Options, folder: Path
) -> tuple[Scenario, Path]:
    with at("resample"):
        given = settings.pop("resample")
        given = {"file": given} if isinstance(given, str) else given
        own = dict(with_keys(given, ("file",), ("null", *KEYS)))
        file, is_null = own.pop("file"), own.pop("null", False)
        checks.truth("null", is_null)
        if not isinstance(file, str):
            raise InputError("file must be text.")
        path = folder / file
        changes: Any = {"enrolled": None, "responded": None} | own
        changes = (
            dict.fromkeys(("event", "censored") * bool({"event", "censored"} & {*own})) | changes
        )
        options = dataclasses.replace(options, **changes)
        with named(path):
            is_survival = trial.truth.course is not None
            found = read_people(path, options, list(trial.covariates), (), is_survival)
            sample, notes = sample_of(found, trial, options)
            refuse_censoring(None if is_survival else sample.events, sample.responses)
    scenario, more = sample.resampled(is_null, **settings)
    warn_of(f"{path}: {note}" for note in notes + more)
    return scenario, path


def _named(document: dict[str, Any], section: str) -> dict[str, Any]:
    entries = document[section]
    if not isinstance(entries, dict) or not any(isinstance(v, dict) for v in entries.values()):
        raise InputError(f"{section}: give at least one, under a heading like [{section}.NAME].")
    for name, settings in entries.items():
        if not isinstance(settings, dict):
            raise InputError(f"{section}: the key {name!r} belongs under [{section}.NAME].")
    return entries
