"""A table's survival times: which are censored, and when each began."""

import itertools
import re
import time
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError, unknown
from jaxcara.model.labels import is_missing, label_key, number_of, yes_or_no
from jaxcara.model.parameters import Floats
from jaxcara.study.patients import dates, values
from jaxcara.study.patients.options import Options
from jaxcara.study.patients.reading import code_of
from jaxcara.study.patients.sheet import Column, Header, Sheet, heading, some_rows

_CENSORING = ("censored", "censor", "cens", "event", "status")
_LIKE_CENSORING = re.compile(r"cnsr|cens|event|evt|status|fustat|^(delta|death|died|dead)$")
_TIME = re.compile(r"time|days|weeks|months|years|surv|^(os|pfs|dfs|tte)\b")
# These are too common to refuse a table by.
_LIKE_TIME = re.compile(r"duration|lenfol|follow|^(t|fu|aval)$")
_LIKE_FATE = re.compile(
    r"alive|vital|death|died|dead|dth|relaps|recur|progress|observed|fstat|fail"
)
_MOST_MARKS = 6
_MEANINGS = ("=event", "=censored")
_DAY = 86_400
_DAYS_TO_1970 = 25_569
_UNITS = {"hours": _DAY / 24, "days": _DAY, "weeks": 7 * _DAY, "months": 30.4375 * _DAY}
_UNITS["years"] = 12 * _UNITS["months"]


def _ways(name: str) -> str:
    return (
        f"Pass --event {name} if 1 marks an event, or --censored {name} if it marks censoring. If "
        "all times are complete, pass --event none."
    )


def censoring_column(
    header: Header, options: Options, used: Sequence[str], is_survival: bool
) -> dict[str, str]:
    """The column that says which times are censored, by its meaning."""
    if named := options.event or options.censored:
        if label_key(named) == "none" and not header.has(named):
            return {}
        name = named if header.has(named) else named.partition("=")[0]
        return {"event" if options.event else "censored": name}
    free = [key for key in header.keys if key not in map(heading, used)]
    is_time = is_survival or _TIME.search(heading(options.response))
    if "cnsr" in free and (is_time or heading(options.response) == "aval"):
        return {"censored": header.spelt("cnsr")}
    if is_survival and "event" in free:
        return {"event": header.spelt("event")}
    for key in free if is_time else ():
        if key in _CENSORING or (is_survival and _LIKE_CENSORING.search(key)):
            name = header.spelt(key)
            raise InputError(
                f"{options.response!r} looks like a time, and {name!r} may say which are censored. "
                + _ways(name)
            )
    if is_survival:
        raise InputError(f"no column says which times are censored. {_ways('COLUMN')}")
    return {}


def overlooked(header: Header, options: Options, used: Sequence[str], sheet: Sheet) -> list[str]:
    """A note on a column that may mark censoring, where the names alone were not plain enough."""
    if options.event or options.censored or not sheet.columns.keys().isdisjoint(_MEANINGS):
        return []
    keys = values.distinct(sheet.columns[options.response].coded)
    if len(keys) < 5 or not all((number_of(key) or 0) >= 0 for key in keys):
        return []
    response = heading(options.response)
    is_time = _TIME.search(response) or _LIKE_TIME.search(response)
    for key in header.keys:
        is_named = _LIKE_CENSORING.search(key)
        # TCGA has the event of OS.time in OS.
        is_near = is_time and (
            _LIKE_FATE.search(key) or re.match(rf"{re.escape(key)}[._ ]", response)
        )
        if (is_named or is_near) and key not in map(heading, used) and header.keys.count(key) == 1:
            name = header.spelt(key)
            marks = values.distinct(header.take([name]).columns[name].coded)
            is_coded = all(yes_or_no(mark) is not None or mark.isdigit() for mark in marks)
            if 2 <= len(marks) <= _MOST_MARKS and (is_time or is_coded):
                return [
                    f"If {options.response!r} is a time, {name!r} may say which are censored. "
                    f"All are read as complete. {_ways(name)}"
                ]
    return []


def _by_value(column: Column, options: Options) -> Floats | None:
    """After COLUMN=VALUES, which commas part: 1 where the column has one of them."""
    named = options.event or options.censored or ""
    if "=" not in named or heading(named) == heading(column.name):
        return None
    wanted = named.partition("=")[2]
    keys, known = set(map(label_key, wanted.split(","))), values.distinct(column)
    there = known.keys() | values.distinct(column.coded).keys()
    # A young trial may have had no event yet.
    for key in keys - there if len(known) > 1 else ():
        raise InputError(f"column {column.name!r}: {unknown('value', key, known.values())}")

    def mark(text: str) -> float:
        own = set(map(label_key, (text, code_of(text))))
        return np.nan if is_missing(label_key(text)) else float(not own.isdisjoint(keys))

    return np.array(column.map(mark), float)


def _marks(column: Column, is_censoring: bool, options: Options) -> Floats:
    """1 for an event. Any censoring code above 0 is one, as in CDISC, and R has 2 for an event."""
    keys = values.distinct(column.coded).keys()
    flag = "--censored" if is_censoring else "--event"
    hint = f"Name the values that count, as in {flag} {column.name}=VALUE."
    if (is_named := _by_value(column, options)) is not None:
        found = is_named
    elif all(number_of(key) is None for key in keys):
        for place, key in enumerate(column.map(label_key)):
            if yes_or_no(key) is None and not is_missing(key):
                raise column.at(place, f"{column.cells[place]!r} is not yes or no. {hint}")
        found = values.outcomes(column, None)
    else:
        is_from_r = "2" in keys and keys <= {"1", "2"} and not is_censoring
        found = values.numbers(column, options.decimal) - is_from_r
    for index in np.flatnonzero((found < 0) | (found % 1 > 0) | (found > 1) & (not is_censoring)):
        raise column.at(index, f"{column.cells[index]!r} is not 0 or 1. {hint}")
    return np.where(np.isnan(found), np.nan, (found > 0) != is_censoring)


def events_of(table: Sheet, options: Options, times: Floats) -> Floats | None:
    """Whether each time ends in an event, if a column says."""
    column = table.columns.get("=event", table.columns.get("=censored"))
    if column is None:
        return None
    found = _marks(column, "=censored" in table.columns, options)
    for index in np.flatnonzero(np.isnan(found) & ~np.isnan(times)):
        raise column.at(index, "it is not said whether this time is censored.")
    for index in np.flatnonzero((found == 1) & np.isnan(times)):
        raise column.at(index, "this event has no time.")
    return np.nan_to_num(found)


def doubts(table: Sheet, options: Options) -> Iterator[str]:
    marked = table.columns.get("=event", table.columns.get("=censored"))
    if marked and (is_named := _by_value(marked, options)) is not None:
        others = values.distinct(
            marked.with_cells([*itertools.compress(marked.cells, is_named == 0)])
        )
        if len(others) > 1 or (others and not np.nansum(is_named)):
            kind = "censored" if options.event else "events"
            yield f"In column {marked.name!r}, these count as {kind}: {', '.join(others.values())}."
    column = table.columns.get("=event")
    if (
        column
        and "=" not in (options.event or "")
        and values.distinct(column.coded).keys() == {"1"}
    ):
        yield (
            f"Every {column.name!r} is 1, so every time is read as an event. If that is R's 1 for "
            f"a censored time, pass --event {column.name}=2."
        )


def untimed(table: Sheet, times: Floats) -> list[str]:
    rows = np.array(table.rows)[np.isnan(times)].tolist()
    note = "For a patient who is still followed, give the time so far, as censored."
    return [f"No time is given in {some_rows(rows)}, so none counts. {note}"] if rows else []


def refuse_censoring(events: Floats | None, times: Floats) -> None:
    if events is not None and (count := int(((events == 0) & ~np.isnan(times)).sum())):
        raise InputError(
            f"{count:,} of its times are censored, by the column of events or CNSR. For those, the "
            'study needs response = "survival".'
        )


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
    has_dates = dates.are_dates(columns)
    if (
        not has_dates
        and len(enrolled)
        and _DAYS_TO_1970 < enrolled.min() <= enrolled.max() < 60_000
    ):
        # A spreadsheet shows a date as its days since 1900 once the format is lost.
        enrolled, spans, has_dates = (enrolled - _DAYS_TO_1970) * _DAY, spans * _DAY, True
    unit = _unit_of(spans, times, options) if has_dates else 1.0
    if unit is None:
        note = "The dates only put the patients in order: pass --unit with the unit of the times."
        return enrolled, False, [note]
    # Times are often rounded, or count the first day too.
    leeway = max(1, 1.5 * _DAY / unit * has_dates) + 0.03 * times
    rows = np.array(entered.rows)[abs(spans / unit - times) > leeway].tolist()
    notes = (
        [f"In {some_rows(rows)} the time, which counts, does not match the dates."] if rows else []
    )
    if (
        has_dates
        and (late := np.array(entered.rows)[enrolled + unit * times > time.time() + _DAY]).size
    ):
        notes.append(f"In {some_rows(late.tolist())} the time runs past today. Is its unit right?")
    return (enrolled - enrolled.min(initial=np.inf)) / unit, True, notes
