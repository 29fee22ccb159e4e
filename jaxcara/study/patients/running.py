"""A running trial's table, matched to its study."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcara.conduct.real_trial import Patients
from jaxcara.engine.replay import History
from jaxcara.errors import InputError, warn_of
from jaxcara.model.labels import Levels, is_missing, label_key
from jaxcara.model.parameters import Floats
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.study.patients import values
from jaxcara.study.patients.sheet import Column, Sheet, name_of, named, read_sheet


def level_indices(column: Column, levels: Levels, may_miss: bool = False) -> NDArray[np.int_]:
    """With `may_miss`, a missing value is -1."""

    def index(text: str) -> int:
        try:
            return levels.index(text)
        except InputError:
            if may_miss and is_missing(label_key(text)):
                return -1
            raise

    return np.array(column.map(index), int)


def strata_of(
    table: Sheet, trial: Scenario, decimal: str | None, may_miss: bool = False
) -> NDArray[np.int_]:
    strata = np.zeros(len(table.rows), int)
    for name, names in trial.covariates.items():
        column = table.columns[name]
        has_bands = not set(map(label_key, names)).isdisjoint(map(label_key, column.cells[:100]))
        if name in trial.cuts and not has_bands:
            # A number's decimal mark is judged over its whole column.
            column = column.with_cells(
                [repr(value) for value in values.numbers(column, decimal).tolist()]
            )
        own = level_indices(column, trial.levels(name), may_miss)
        strata = np.where((own < 0) | (strata < 0), -1, strata * len(names) + own)
    return strata


def _order_of_events(
    entered: Column,
    answered: Column | None,
    responses: Floats,
    dates: str | None,
    decimal: str | None,
) -> tuple[NDArray[np.intp], Floats | None]:
    """The order of enrolment and, in that order, each response's time as `History` has it."""
    enrolled, *rest = values.moments([entered, *filter(None, [answered])], dates, decimal)
    for index in np.flatnonzero(np.isnan(enrolled)):
        raise entered.at(index, "the date of enrolment is missing.")
    order = np.argsort(enrolled, kind="stable")
    if answered is None:
        return order, None
    is_known = ~np.isnan(responses)
    for index in np.flatnonzero(is_known & ~(rest[0] >= enrolled)):
        problem = "has no date" if np.isnan(rest[0][index]) else "is dated before the enrolment"
        raise answered.at(index, f"the response {problem}.")
    heard = np.where(is_known, rest[0], enrolled)[order]
    # A response with the date of an enrolment may have come after it, and is taken to have.
    first_to_know = np.searchsorted(enrolled[order], heard, side="right")
    rank = np.argsort(np.argsort(heard, kind="stable"))
    return order, first_to_know - 0.5 + rank / (2 * len(heard) + 1)


def read_patients(
    table: Any,
    trial: Scenario,
    *,
    arm: str = "arm",
    response: str = "response",
    enrolled: str | None = None,
    responded: str | None = None,
    success: str | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> Patients:
    """Read a trial's patients: a row for each, with every covariate, the arm and the response.

    An empty response is pending. Without dates, rows are in order of enrolment and each response
    is known to the next patient. With them, it is known to those enrolled strictly after it.

    Args:
        table: A pandas DataFrame, or the path of a CSV, TSV, space-separated, xlsx or xpt file.
        trial: Any scenario with the trial's arms, covariates and response, such as `study.trial`.
        arm: The column of arms.
        response: The column of responses.
        enrolled: The column of dates, or times as numbers, of enrolment. The default is
            "enrolled", if there is one.
        responded: The same for when the response became known; the default is "responded".
        success: The value of a binary response that counts as 1, if it is not yes, TRUE or 1.
        decimal: "point" or "comma", where the table leaves it in doubt.
        dates: "day-first" or "month-first", likewise.
        sheet: The worksheet, likewise.
        encoding: The code page of a text that is not Unicode. The default is Windows-1252.

    Example:
        >>> import pandas
        >>> table = pandas.DataFrame({"Arm": ["NEW", "control "], "Response": ["yes", None]})
        >>> trial = jc.Scenario({"new": 0.5, "control": 0.5}, response="binary")
        >>> jc.read_patients(table, trial).probabilities(jc.procedures.PlayTheWinner()).round(2)
        array([[0.5 , 0.5 ],
               [0.67, 0.33]])
    """
    trial = checked_scenario(trial)
    required = [*trial.covariates, arm, response, *filter(None, [enrolled, responded])]
    # A column of one of the usual names may be in use as something else.
    enrolled, responded = (
        given or ("" if usual in map(label_key, required) else usual)
        for given, usual in [(enrolled, "enrolled"), (responded, "responded")]
    )
    optional = [name for name in (enrolled, responded) if name and name not in required]
    with named(table):
        found = read_sheet(table, required, optional, sheet, encoding)
        columns, notes = found.columns, found.notes
        strata = strata_of(found, trial, decimal)
        arms = level_indices(columns[arm], Levels("arm", trial.arms))
        outcomes = values.responses(columns[response], trial.params.layout.family, success, decimal)
        order, times = np.arange(len(arms)), None
        if enrolled in columns:
            order, times = _order_of_events(
                columns[enrolled], columns.get(responded), outcomes, dates, decimal
            )
        elif responded in columns:
            raise InputError(
                f"column {responded!r} needs dates of enrolment too: name them with --enrolled."
            )
    if (np.diff(order) < 0).any():
        notes.append("The rows are not in order of enrolment, so they were sorted by date.")
    warn_of(f"{name_of(table)}: {note}" for note in notes)
    at_once = np.arange(len(arms)) + 1.0
    history = History(
        strata[order], arms[order], outcomes[order], at_once if times is None else times
    )
    return Patients(trial, history, np.array(found.rows, int)[order], times is not None)
