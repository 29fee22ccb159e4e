"""Which of a table's times end in an event, and which are censored."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcara.errors import InputError, unknown
from jaxcara.hints import Floats
from jaxcara.model.labels import is_missing, label_key, number_of, tidy, yes_or_no
from jaxcara.tables import values
from jaxcara.tables.advice import flag
from jaxcara.tables.options import Options
from jaxcara.tables.reading import Labelled, code_of
from jaxcara.tables.sheet import Column, Header, Sheet, heading

_CENSORING = ("censored", "censor", "cens", "event", "status")
_LIKE_CENSORING = re.compile(r"cnsr|cens|event|evt|status|fustat|^(delta|death|died|dead)$")
_TIME = re.compile(r"time|days|weeks|months|years|surv|^(os|pfs|dfs|tte)\b")
# These names may be times too, but they are so common that they only lead to a note.
_LIKE_TIME = re.compile(r"duration|lenfol|follow|^(t|fu|aval)$")
_LIKE_FATE = re.compile(
    r"alive|vital|death|died|dead|dth|relaps|recur|progress|observed|fstat|fail"
)
_MOST_MARKS = 6
# If the response is not named like a time, only a whole name counts: HIV.status does not.
_PLAINLY_CENSORING = re.compile(
    r"cnsr|censor|^(cens|event|evt|status|fustat|delta|death|died|dead)$"
)
_LABEL_OF_CENSORING = re.compile(r"alive|living|cens|surviv|lost|free\b|^(no|not|none|without)\b")
_LABEL_OF_EVENT = re.compile(r"dead|died|death|deceased|event|fail|relaps|recur|progress")


def _ways(name: str) -> str:
    return (
        f"Pass {flag('event', name)} if 1 marks an event, or {flag('censored', name)} if it marks "
        "censoring. Pass --event none if all times are complete."
    )


def censoring_column(
    header: Header, options: Options, used: Sequence[str], is_required: bool
) -> dict[str, str]:
    """The column that says which times are censored, under "event" or "censored".

    If one `is_required`, the response is known to be a time, and more names are considered.
    """
    if named := options.event or options.censored:
        if label_key(named) == "none" and not header.has(named):
            return {}
        name = named if header.has(named) else named.partition("=")[0]
        return {"event" if options.event else "censored": name}
    free = header.unused(used)
    is_time = is_required or _TIME.search(heading(options.response))
    if "cnsr" in free and (is_time or heading(options.response) == "aval"):
        return {"censored": header.spelt("cnsr")}
    if is_required and "event" in free:
        return {"event": header.spelt("event")}
    for key in free if is_time else ():
        if key in _CENSORING or (is_required and _LIKE_CENSORING.search(key)):
            name = header.spelt(key)
            raise InputError(
                f"{options.response!r} looks like a time, and {name!r} may say which are censored. "
                + _ways(name)
            )
    if is_required:
        raise InputError(f"no column says which times are censored. {_ways('COLUMN')}")
    return {}


def overlooked(header: Header, options: Options, used: Sequence[str], sheet: Sheet) -> list[str]:
    """A note on a column that may mark censoring, where the names alone were not plain enough."""
    if options.event or options.censored or marks_of(sheet)[0]:
        return []
    keys = values.distinct(sheet.columns[options.response].coded)
    if len(keys) < 5 or not all((number_of(key) or 0) >= 0 for key in keys):
        return []
    response = heading(options.response)
    is_time = _TIME.search(response) or _LIKE_TIME.search(response)
    for key in header.unused(used):
        is_named = (_LIKE_CENSORING if is_time else _PLAINLY_CENSORING).search(key)
        # TCGA has the event of OS.time in OS.
        is_near = is_time and (
            _LIKE_FATE.search(key) or re.match(rf"{re.escape(key)}[._ ]", response)
        )
        if (is_named or is_near) and header.keys.count(key) == 1:
            name = header.spelt(key)
            marks = values.distinct(header.take([name]).columns[name].coded)
            is_coded = all(yes_or_no(mark) is not None or mark.isdigit() for mark in marks)
            if 2 <= len(marks) <= _MOST_MARKS and (is_time or is_coded):
                return [
                    f"If {options.response!r} is a time, {name!r} may say which are censored. "
                    f"All are read as complete. {_ways(name)}"
                ]
    return []


def _named_values(column: Column, options: Options) -> list[str] | None:
    """The values after COLUMN=. Commas separate them, unless the whole is one of the column's."""
    named = options.event or options.censored or ""
    if "=" not in named or heading(named) == heading(column.name):
        return None
    wanted = named.partition("=")[2]
    return [wanted] if label_key(wanted) in values.distinct(column) else wanted.split(",")


def _by_value(column: Column, wanted: list[str]) -> Floats:
    """1 where the column has one of these values, which may be the empty one."""
    known = values.distinct(column)
    there = known.keys() | values.distinct(column.coded).keys() | {""}
    # A young trial may have had no event yet.
    for key in set(map(label_key, wanted)) - there if len(known) > 1 else ():
        raise InputError(f"column {column.name!r}: {unknown('value', key, known.values())}")
    is_gap = list(map(is_missing, column.keys))
    return np.where(column.matches(wanted), 1.0, np.where(is_gap, np.nan, 0.0))


def _labels(column: Column) -> dict[str, str]:
    """By code, if the file gives any label. A code that has none stands for itself."""
    if not any(isinstance(cell, Labelled) for cell in column.cells):
        return {}
    pairs = {(label_key(code_of(cell)), tidy(cell)) for cell in column.cells}
    return {code: label for code, label in sorted(pairs) if not is_missing(label_key(label))}


def _are_yes_or_no(labels: dict[str, str]) -> bool:
    truths = [yes_or_no(label_key(label)) for label in labels.values()]
    return None not in truths and len(set(truths)) == len(truths) > 0


def _means_event(label: str) -> bool | None:
    """What a label plainly says. It is trusted only to confirm or to refuse a convention."""
    if _LABEL_OF_CENSORING.search(key := label_key(label)):
        return False
    return True if _LABEL_OF_EVENT.search(key) else None


def _agreement(labels: dict[str, str], is_censoring: bool) -> set[bool | None]:
    """For each label, whether it agrees with its code, or None if its meaning is not known."""
    meanings = {code: _means_event(label) for code, label in labels.items()}
    return {
        None if is_event is None else is_event == ((code != "0") != is_censoring)
        for code, is_event in meanings.items()
    }


def _listed(labels: dict[str, str]) -> str:
    return ", ".join(f"{code} = {label}" for code, label in labels.items())


def _choices(column: Column, is_censoring: bool) -> str:
    """Ask for the values that count. An example is given only if its meaning is plain."""
    name, what = ("censored", "censoring") if is_censoring else ("event", "an event")
    plain = [
        text
        for text in values.distinct(column).values()
        if _means_event(text) == (not is_censoring)
    ]
    example = flag(name, f"{column.name}={','.join(plain) or 'VALUE'}")
    return f"Pass {example} to name the values that mark {what}."


def _is_from_r(column: Column, is_censoring: bool) -> bool:
    keys = values.distinct(column).keys()
    return "2" in keys and keys <= {"1", "2"} and not is_censoring and not _labels(column)


def _by_convention(column: Column, is_censoring: bool, options: Options) -> Floats:
    """Labels come first. Then any censoring code above 0 counts, as in CDISC, or else R's 2."""
    labels, hint = _labels(column), _choices(column, is_censoring)
    if _are_yes_or_no(labels):
        return values.outcomes(column, None)
    # With no 0 among the codes, 1 can mean anything.
    is_unusual = "2" in labels and not (is_censoring and "0" in labels)
    if is_unusual or False in _agreement(labels, is_censoring):
        raise InputError(f"column {column.name!r} has the labels {_listed(labels)}. {hint}")
    if all(number_of(key) is None for key in values.distinct(column.coded)):
        for place, key in enumerate(column.coded.keys):
            if yes_or_no(key) is None and not is_missing(key):
                raise column.at(place, f"{column.cells[place]!r} is not yes or no. {hint}")
        return values.outcomes(column.coded, None)
    found = values.numbers(column, options.decimal) - _is_from_r(column, is_censoring)
    for index in np.flatnonzero((found < 0) | (found % 1 > 0) | (found > 1) & (not is_censoring)):
        raise column.at(index, f"{column.cells[index]!r} is not 0 or 1. {hint}")
    return found


def marks_of(table: Sheet) -> tuple[Column | None, bool]:
    """The column of events or of censoring, and whether it is the latter."""
    return table.columns.get("=event", table.columns.get("=censored")), "=censored" in table.columns


def events_of(table: Sheet, options: Options, times: Floats) -> Floats | None:
    """Whether each time ends in an event, if a column says."""
    column, is_censoring = marks_of(table)
    if column is None:
        return None
    wanted = _named_values(column, options)
    marks = _by_value(column, wanted) if wanted else _by_convention(column, is_censoring, options)
    found = np.where(np.isnan(marks), np.nan, (marks > 0) != is_censoring)
    for index in np.flatnonzero(np.isnan(found) & ~np.isnan(times)):
        problem = "it is not said whether this time is censored."
        if (marks[~np.isnan(marks)] > 0).all() and not tidy(column.cells[index]):
            other, what = ("event", "an event") if is_censoring else ("censored", "censoring")
            problem += (
                f" Pass {flag(other, f'{column.name}=')} instead if an empty cell marks {what}."
            )
        raise column.at(index, problem)
    for index in np.flatnonzero((found == 1) & np.isnan(times)):
        raise column.at(index, "this event has no time.")
    return np.nan_to_num(found)


def event_doubts(table: Sheet, options: Options) -> Iterator[str]:
    """Each convention that was followed, where the table could have meant something else."""
    column, is_censoring = marks_of(table)
    if column is None:
        return
    name, keys, labels = column.name, values.distinct(column).keys(), _labels(column)
    if (wanted := _named_values(column, options)) is not None:
        marks = _by_value(column, wanted)
        others = values.distinct(column.with_cells([*itertools.compress(column.cells, marks == 0)]))
        if len(others) > 1 or (others and not np.nansum(marks)):
            kind = "events" if is_censoring else "censored"
            yield f"In column {name!r}, these count as {kind}: {', '.join(others.values())}."
    elif labels:
        if not _are_yes_or_no(labels) and True not in _agreement(labels, is_censoring):
            zero = "an event" if is_censoring else "censoring"
            yield (
                f"Column {name!r} has the labels {_listed(labels)}, and only 0 is read as {zero}. "
                + _choices(column, is_censoring)
            )
    elif _is_from_r(column, is_censoring):
        yield (
            f"Column {name!r} is read as in R: 2 is an event, and 1 is censored. Pass "
            f"{flag('event', f'{name}=2')} to confirm that, or {flag('event', f'{name}=1')} if 1 "
            "is the event."
        )
    elif keys == {"1"} and not is_censoring:
        yield (
            f"Every {name!r} is 1, so every time is read as an event. Pass "
            f"{flag('event', f'{name}=2')} if that is R's 1 for a censored time."
        )
    elif keys == {"1", "2"}:
        yield (
            f"Column {name!r} has no 0, so every time is read as censored. Pass "
            f"{flag('censored', f'{name}=1')} or {flag('censored', f'{name}=2')} instead if only "
            "one code marks censoring."
        )
