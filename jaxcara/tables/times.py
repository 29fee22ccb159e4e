"""Put a running trial's patients in order, by its dates of enrolment and of response."""

import time
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcara import checks
from jaxcara.hints import Floats
from jaxcara.tables import dates
from jaxcara.tables.options import Options
from jaxcara.tables.sheet import Column, some_rows

_DAY = 86_400
_DAYS_TO_1970 = 25_569
# No trial counts so many of its own units before the first patient.
_LATEST_START = 10_000
_UNITS = {"hours": _DAY / 24, "days": _DAY, "weeks": 7 * _DAY, "months": 30.4375 * _DAY}
_UNITS["years"] = 12 * _UNITS["months"]


class Timeline(NamedTuple):
    """The rows in order of enrolment and, in that order, their times as `History` has them.

    `times` is None if the dates give no more than the order.
    """

    order: NDArray[np.intp]
    times: Floats | None
    notes: list[str]


def _read_dates(columns: list[Column], options: Options) -> list[Floats]:
    """The first column has the dates of enrolment, which every patient needs."""
    found = dates.moments(columns, options.dates, options.decimal)
    for index in np.flatnonzero(np.isnan(found[0])):
        raise columns[0].at(index, "the date of enrolment is missing.")
    return found


def response_timeline(columns: list[Column], responses: Floats, options: Options) -> Timeline:
    """For complete responses, a time is the response's place among the enrolments."""
    enrolled, *rest = _read_dates(columns, options)
    order = np.argsort(enrolled, kind="stable")
    if not rest:
        return Timeline(order, None, [])
    is_known = ~np.isnan(responses)
    for index in np.flatnonzero(is_known & ~(rest[0] >= enrolled)):
        problem = "has no date" if np.isnan(rest[0][index]) else "is dated before the enrolment"
        raise columns[1].at(index, f"the response {problem}.")
    arrived = np.where(is_known, rest[0], enrolled)[order]
    # A response with the date of an enrolment may have come after it, and is taken to have.
    first_to_know = np.searchsorted(enrolled[order], arrived, side="right")
    rank = np.argsort(np.argsort(arrived, kind="stable"))
    return Timeline(order, first_to_know - 0.5 + rank / (2 * len(arrived) + 1), [])


def _unit_of(spans: Floats, times: Floats, options: Options) -> float | None:
    """In seconds: the unit that is named, or else the one that the dates of the exits bear out."""
    if options.unit is not None:
        name = options.unit.lower().removesuffix("s") + "s"
        return _UNITS[checks.one_of("unit", name, _UNITS)]
    is_known = (spans > 0) & (times > 0)
    ratio = np.median(spans[is_known] / times[is_known]) if is_known.any() else np.nan
    return next((unit for unit in _UNITS.values() if abs(ratio / unit - 1) < 0.15), None)


def follow_up_timeline(columns: list[Column], responses: Floats, options: Options) -> Timeline:
    """For survival times, a time is the patient's enrolment, in the unit of the responses."""
    entered = columns[0]
    enrolled, *rest = _read_dates(columns, options)
    spans = rest[0] - enrolled if rest else np.nan * enrolled
    for index in np.flatnonzero(spans < 0):
        raise columns[-1].at(index, "the event or last contact is dated before the enrolment.")
    has_dates, notes = dates.are_dates(columns), []
    has_numbers = len(enrolled) and not has_dates
    if has_numbers and _DAYS_TO_1970 < enrolled.min() <= enrolled.max() < 60_000:
        # A spreadsheet shows a date as its days since 1900 once the format is lost.
        enrolled, spans, has_dates = (enrolled - _DAYS_TO_1970) * _DAY, spans * _DAY, True
        notes.append(f"The numbers in {entered.name!r} are read as a spreadsheet's dates, in days.")
    elif has_numbers and enrolled.min() > _LATEST_START:
        notes.append(
            f"The numbers in {entered.name!r} are read in the unit of the times. If they are dates "
            "that have lost their format, as SAS's and Stata's days can, write them as 2024-01-31."
        )
    unit = _unit_of(spans, responses, options) if has_dates else 1.0
    if unit is None:
        note = "The dates only put the patients in order: pass --unit with the unit of the times."
        return Timeline(np.argsort(enrolled, kind="stable"), None, [*notes, note])
    # Times are often rounded, or count the first day too.
    leeway = (max(1, 1.5 * _DAY / unit) if has_dates else 1) + 0.03 * responses
    if rows := entered.rows_where(abs(spans / unit - responses) > leeway):
        notes.append(f"In {some_rows(rows)} the time does not match the dates. The time is used.")
    if has_dates and (late := entered.rows_where(enrolled + unit * responses > time.time() + _DAY)):
        notes.append(f"In {some_rows(late)} the time runs past today. Is its unit right?")
    entries = (enrolled - enrolled.min(initial=np.inf)) / unit
    order = np.argsort(entries, kind="stable")
    return Timeline(order, entries[order], notes)
