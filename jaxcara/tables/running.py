"""A running trial's table, matched to its study."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxcara.conduct.patients import Patients
from jaxcara.engine.replay import History
from jaxcara.errors import InputError, warn_of
from jaxcara.hints import Floats, PatientTable
from jaxcara.model.labels import Levels, label_key
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.tables import suspects, values
from jaxcara.tables.continuous import continuous_values, covariate_notes, with_bands
from jaxcara.tables.events import events_of
from jaxcara.tables.options import ArmCode, Options
from jaxcara.tables.people import read_people
from jaxcara.tables.reading import code_of
from jaxcara.tables.responses import reader_for
from jaxcara.tables.sheet import Column, Sheet, name_of, named


def named_arms(table: Sheet, options: Options) -> Column:
    """The column of arms, with each code in `arm_names` replaced by its name."""
    names = {label_key(code): name for code, name in options.arm_names.items()}
    column = table.columns[options.arm]
    return column.with_cells(
        column.map(
            lambda text: names.get(label_key(text), names.get(label_key(code_of(text)), text))
        )
    )


def doubts(table: Sheet, trial: Scenario, options: Options, responses: Floats) -> list[str]:
    """Notes on responses and numeric covariates that may not mean what they were read as."""
    notes = list(reader_for(trial.params.layout.family).doubts(table, options, responses))
    for name in dict.fromkeys([*trial.cuts, *trial.continuous]):
        notes += suspects.coded_gaps(table.columns[name], options)
    return notes


def coded_patients(
    table: Sheet, trial: Scenario, options: Options, may_miss: bool = False
) -> tuple[NDArray[np.int_], NDArray[np.int_], Floats]:
    """Each row's stratum, arm and response. With `may_miss`, a missing stratum or arm is -1.

    The bands of a continuous covariate are left at the first, for `with_bands` to fill in.
    """
    strata = np.zeros(len(table.rows), int)
    for name, names in trial.covariates.items():
        if name in trial.continuous:
            strata = np.where(strata < 0, -1, strata * len(names))
            continue
        column = table.columns[name]
        has_bands = not set(map(label_key, names)).isdisjoint(map(label_key, column.cells[:100]))
        if name in trial.cuts and not has_bands:
            # A number's decimal mark is judged over its whole column.
            column = column.with_cells(
                [repr(value) for value in values.numbers(column, options.decimal).tolist()]
            )
        own = values.level_indices(column, trial.levels(name), may_miss)
        strata = np.where((own < 0) | (strata < 0), -1, strata * len(names) + own)
    arms = values.level_indices(named_arms(table, options), Levels("arm", trial.arms), may_miss)
    reader = reader_for(trial.params.layout.family)
    responses = reader.responses(table.columns[options.response], options)
    return strata, arms, reader.completed(table, options, responses)


def read_patients(
    table: PatientTable,
    trial: Scenario,
    *,
    arm: str = "arm",
    response: str = "response",
    enrolled: str | None = None,
    responded: str | None = None,
    success: str | Sequence[str] | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    id: str | None = None,
    where: Mapping[str, object] | None = None,
    missing: Sequence[object] = (),
    failure: str | Sequence[str] | None = None,
    arm_names: Mapping[ArmCode, str] | None = None,
    event: str | None = None,
    censored: str | None = None,
    unit: str | None = None,
    exposure: str | None = None,
) -> Patients:
    """Read a trial's patients: a row for each, with every covariate, the arm and the response.

    An empty response is pending. Without dates, rows are in order of enrolment and each response
    is known to the next patient. With them, it is known to those enrolled strictly after it. A
    patient who lacks a continuous covariate is kept: an analysis takes the mean of the known
    values, and a design the mean of those before that patient.

    Args:
        table: A pandas DataFrame, or the path of a text, xlsx, Parquet, Stata, SPSS or SAS file.
        trial: Any scenario with the trial's arms, covariates and response, such as `study.trial`.
        arm: The column of arms.
        response: The column of responses.
        enrolled: The column of dates, or times as numbers, of enrolment. The default is
            "enrolled", if there is one.
        responded: The same for when the response became known; the default is "responded".
        success: The value of a binary response that counts as 1, if it is not yes, TRUE or 1. Or
            several such values.
        decimal: "point" or "comma", where the table leaves it in doubt.
        dates: "day-first" or "month-first", likewise.
        sheet: The worksheet or dataset, likewise.
        encoding: The code page of a text that is not Unicode. The default is Windows-1252.
        id: The column that tells patients apart, or several with commas, or "none". The default is
            one that is named like an id. A patient with several rows is refused.
        where: The rows to take, by a value or a list of values for some columns.
        missing: Codes that stand for a missing value, such as 999, or "age=999" for one column.
        failure: The values of a binary response that count as 0. Any other is then refused. An
            empty text makes empty cells count as 0, as in CDISC's flags.
        arm_names: The arm that each code stands for.
        event: The column in which 1, yes or R's 2 marks an event, or "none". Or with the values
            that do, as in "status=dead". For survival times the default is "event". Any other
            response must be complete. A file's own labels of yes and no come before its codes.
        censored: In its place, the column in which 1 marks a censored time. The default is CNSR.
        unit: That of survival times, if `enrolled` has dates: "hours", "days", "weeks", "months"
            or "years". Numbers there are in the times' own unit.
        exposure: For negative binomial counts, the column of times at risk, or "none". The default
            is "exposure", if there is one.

    Example:
        >>> import pandas
        >>> table = pandas.DataFrame({"Arm": ["NEW", "control "], "Response": ["yes", None]})
        >>> trial = jc.Scenario({"new": 0.5, "control": 0.5}, response="binary")
        >>> jc.read_patients(table, trial).probabilities(jc.procedures.PlayTheWinner()).round(2)
        array([[0.5 , 0.5 ],
               [0.67, 0.33]])
    """
    given = {name: value for name, value in locals().items() if name not in ("table", "trial")}
    return patients_of(table, checked_scenario(trial), Options().changed(given))


def patients_of(table: PatientTable, trial: Scenario, options: Options) -> Patients:
    """`read_patients`, with its options already checked."""
    used = [
        *trial.covariate_names,
        options.arm,
        options.response,
        options.enrolled,
        options.responded,
    ]
    # A column of one of the usual names may be in use as something else.
    enrolled, responded = (
        given or ("" if usual in map(label_key, filter(None, used)) else usual)
        for given, usual in [(options.enrolled, "enrolled"), (options.responded, "responded")]
    )
    reader = reader_for(trial.params.layout.family)
    with named(table):
        dated = list(filter(None, [enrolled, responded]))
        found = read_people(table, reader, options, trial.covariate_names, dated)
        columns = found.columns
        strata, arms, responses = coded_patients(found, trial, options)
        events = events_of(found, options, responses)
        notes = found.notes + doubts(found, trial, options, responses)
        notes += reader.pending_notes(columns[options.response], responses, options)
        covariates = continuous_values(found, trial, options)
        notes += covariate_notes(found, trial, covariates)
        encoded = reader.encoded(responses, events)
        order, times = np.arange(len(arms)), None
        if enrolled in columns:
            dates = [columns[name] for name in dated if name in columns]
            order, times, more = reader.timeline(dates, responses, options)
            notes += more
        elif responded in columns:
            raise InputError(
                f"column {responded!r} needs dates of enrolment too: name them with --enrolled."
            )
    if (np.diff(order) < 0).any():
        notes.append("The rows are not in order of enrolment, so they were sorted by date.")
    warn_of(f"{name_of(table)}: {note}" for note in notes)
    undated = (np.arange(len(arms)) + 1.0) * reader.spacing(responses)
    history = History(
        with_bands(strata[order], covariates[order], trial),
        arms[order],
        encoded[order],
        undated if times is None else times,
        covariates[order] if trial.continuous else None,
    )
    return Patients(trial, history, np.array(found.rows, int)[order], times is not None)
