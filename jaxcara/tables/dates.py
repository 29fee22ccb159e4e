"""Read columns of dates as seconds since 1970. What could be read two ways is refused."""

import contextlib
import datetime
import functools
import math
import re

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Bools, Floats
from jaxcara.model.labels import is_missing, label_key, tidy
from jaxcara.tables import values
from jaxcara.tables.sheet import Column

_SLASHED = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})\b(.*)")
_WRITTEN = (
    "%Y/%m/%d",
    "%Y.%m.%d",
    "%Y-%m-%d",
    "%d%b%Y",
    "%d-%b-%Y",
    "%d-%b-%y",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
)
_TIMES = ("", " %H:%M", " %H:%M:%S", ":%H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_ORDERS = {"day-first": "%d/%m", "month-first": "%m/%d"}
# Dates as integers: 20240131, with or without a time, and 31012024 or 1312024.
_YEAR_FIRST = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)(\d{4}|\d{6})?")
_YEAR_LAST = re.compile(r"([0-3]?\d)([0-3]\d)((?:19|20)\d\d)")
_INTEGERS = _YEAR_FIRST, _YEAR_LAST


def _standard(text: str) -> str:
    plain = re.sub(r" (UTC|GMT)$", "Z", tidy(text))
    if found := _YEAR_FIRST.fullmatch(plain):
        return "T".join(filter(None, found.groups()))
    return "/".join(found.groups()) if (found := _YEAR_LAST.fullmatch(plain)) else plain


def _moment(order: str, text: str) -> float:
    plain = _standard(text)
    if is_missing(plain.casefold()):
        return math.nan
    formats: tuple[str, ...] = _WRITTEN
    if slashed := _SLASHED.fullmatch(plain):
        plain = f"{slashed[1]}/{slashed[2]}/{slashed[3]}{slashed[4]}"
        formats = (f"{order}/{'%Y' if len(slashed[3]) == 4 else '%y'}",)
    try:
        moment = datetime.datetime.fromisoformat(plain)
    except ValueError:
        for form in (date + time for time in _TIMES for date in formats):
            with contextlib.suppress(ValueError):
                moment = datetime.datetime.strptime(plain, form)
                break
        else:
            raise InputError(
                f"{text!r} is not a date like the others. Write it as 2024-01-31."
            ) from None
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _EPOCH).total_seconds()


def _has_zone(text: str) -> bool:
    try:
        return datetime.datetime.fromisoformat(_standard(text)).tzinfo is not None
    except ValueError:
        return False


def _refuse_mixed_zones(column: Column, is_known: Bools) -> None:
    has_zone = np.array(column.map(_has_zone), bool)
    zoned = np.flatnonzero(has_zone)
    for index in np.flatnonzero(~has_zone & is_known) if len(zoned) else ():
        raise column.at(
            index,
            f"{column.cells[index]!r} has no time zone, but {column.cells[zoned[0]]!r} in row "
            f"{column.rows[zoned[0]]} has one. Give a zone to every date, or to none.",
        )


def are_dates(columns: list[Column]) -> bool:
    """Most of the values decide, so one typo is refused and does not change how others read."""
    distinct = {cell for column in columns for cell in column.cells}
    votes = [
        not values.is_number(cell) or any(form.fullmatch(tidy(cell)) for form in _INTEGERS)
        for cell in distinct
        if not is_missing(label_key(cell))
    ]
    return 2 * sum(votes) >= len(votes) > 0


def moments(columns: list[Column], dates: str | None, decimal: str | None) -> list[Floats]:
    """Read columns of dates, or of times as numbers, on one scale."""
    cells = [cell for column in columns for cell in column.cells]
    joint = Column(
        " or ".join(c.name for c in columns),
        cells,
        columns[0].rows * len(columns),
        columns[0].separator,
    )
    if not are_dates(columns):
        return np.split(values.numbers(joint, decimal), len(columns))
    names = _ORDERS if dates is None else [checks.one_of("order of dates", dates, _ORDERS)]
    readers = {name: functools.partial(_moment, _ORDERS[name]) for name in names}
    seconds = values.each_way(joint, readers, "--dates")
    _refuse_mixed_zones(joint, np.isfinite(seconds))
    return np.split(seconds, len(columns))
