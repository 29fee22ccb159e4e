"""A table's survival times: when each began, and in what unit."""

import time

import numpy as np

from jaxcara import checks
from jaxcara.model.parameters import Floats
from jaxcara.tables import dates
from jaxcara.tables.options import Options
from jaxcara.tables.sheet import Column, Sheet, some_rows

_DAY = 86_400
_DAYS_TO_1970 = 25_569
# No trial counts so many of its own units before the first patient.
_LATEST_START = 10_000
_UNITS = {"hours": _DAY / 24, "days": _DAY, "weeks": 7 * _DAY, "months": 30.4375 * _DAY}
_UNITS["years"] = 12 * _UNITS["months"]


def untimed(table: Sheet, times: Floats) -> list[str]:
    rows = np.array(table.rows)[np.isnan(times)].tolist()
    note = "For a patient who is still followed, give the time so far, as censored."
    return [f"No time is given in {some_rows(rows)}, so none counts. {note}"] if rows else []


def _unit_of(spans: Floats, times: Floats, options: Options) -> float | None:
    """In seconds: the unit that is named, or else the one that the dates of the exits bear out."""
    if options.unit is not None:
        name = options.unit.lower().removesuffix("s") + "s"
        return _UNITS[checks.one_of("unit", name, _UNITS)]
    is_known = (spans > 0) & (times > 0)
    ratio = np.median(spans[is_known] / times[is_known]) if is_known.any() else np.nan
    return next((unit for unit in _UNITS.values() if abs(ratio / unit - 1) < 0.15), None)


def entries_of(
    entered: Column, left: Column | None, times: Floats, options: Options
) -> tuple[Floats, bool, list[str]]:
    """When each patient enrolled, whether that is in the times' own unit, and any notes."""
    columns = [entered, *filter(None, [left])]
    enrolled, *rest = dates.moments(columns, options.dates, options.decimal)
    for index in np.flatnonzero(np.isnan(enrolled)):
        raise entered.at(index, "the date of enrolment is missing.")
    spans = rest[0] - enrolled if rest else np.nan * enrolled
    for index in np.flatnonzero(spans < 0):
        raise columns[-1].at(index, "the event or last contact is dated before the enrolment.")
    has_dates, notes = dates.are_dates(columns), []
    if (
        not has_dates
        and len(enrolled)
        and _DAYS_TO_1970 < enrolled.min() <= enrolled.max() < 60_000
    ):
        # A spreadsheet shows a date as its days since 1900 once the format is lost.
        enrolled, spans, has_dates = (enrolled - _DAYS_TO_1970) * _DAY, spans * _DAY, True
        notes.append(f"The numbers in {entered.name!r} are read as a spreadsheet's dates, in days.")
    elif not has_dates and len(enrolled) and enrolled.min() > _LATEST_START:
        notes.append(
            f"The numbers in {entered.name!r} are read in the unit of the times. If they are dates "
            "that have lost their format, as SAS's and Stata's days can, write them as 2024-01-31."
        )
    unit = _unit_of(spans, times, options) if has_dates else 1.0
    if unit is None:
        note = "The dates only put the patients in order: pass --unit with the unit of the times."
        return enrolled, False, [*notes, note]
    # Times are often rounded, or count the first day too.
    leeway = max(1, 1.5 * _DAY / unit * has_dates) + 0.03 * times
    rows = np.array(entered.rows)[abs(spans / unit - times) > leeway].tolist()
    if rows:
        notes.append(f"In {some_rows(rows)} the time, which counts, does not match the dates.")
    if (
        has_dates
        and (late := np.array(entered.rows)[enrolled + unit * times > time.time() + _DAY]).size
    ):
        notes.append(f"In {some_rows(late.tolist())} the time runs past today. Is its unit right?")
    return (enrolled - enrolled.min(initial=np.inf)) / unit, True, notes
