"""Which of a table's rows belong to each patient, and which of them `where` picks."""

import collections
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxcara.errors import InputError, unknown
from jaxcara.model.labels import is_missing, label_key, tidy
from jaxcara.tables.sheet import Column, Header, Sheet, heading

Where = Mapping[str, Sequence[str]]

# REDCap's own columns, in a raw export and in one with labels.
REDCAP_EVENT = re.compile("redcap[_ ]event[_ ]name|event name")
REDCAP_REPEAT = re.compile("(redcap[_ ])?repeat[_ ](instrument|instance)")


class PatientRows(NamedTuple):
    """Indices of all of one patient's rows, and of those that were picked."""

    every: list[int]
    picked: list[int]


def is_redcap(header: Header) -> bool:
    """Whether a patient's values are spread over rows, by events or by repeating instruments."""
    return any(REDCAP_EVENT.fullmatch(key) or REDCAP_REPEAT.fullmatch(key) for key in header.keys)


def keys_of(column: Column) -> list[str]:
    return column.map(lambda text: "" if is_missing(key := label_key(text)) else key)


def grouped(sheet: Sheet, ids: list[str]) -> list[PatientRows]:
    """A row with no id stands alone."""
    groups: dict[tuple[str, ...] | int, list[int]] = collections.defaultdict(list)
    columns = [sheet.columns[name].coded.map(tidy) for name in ids]
    # A site that is written on only one of a patient's rows must not make two patients.
    columns[1:] = [column for column in columns[1:] if all(column)]
    for index in range(len(sheet.rows)):
        own = tuple(column[index] for column in columns)
        groups[own if own and not is_missing(label_key(own[0])) else index].append(index)
    return [PatientRows(group, group) for group in groups.values()]


def picks_rows(column: Column, patients: list[PatientRows], is_spread: bool) -> bool:
    """Whether the column varies within a patient. In REDCap a value is on only one of its rows."""
    keys = keys_of(column)
    ignored = {""} if is_spread and not REDCAP_REPEAT.fullmatch(heading(column.name)) else set()
    return any(len({keys[i] for i in every} - ignored) > 1 for every, _ in patients)


def narrowed(patients: list[PatientRows], matches: Sequence[bool]) -> list[PatientRows]:
    return [PatientRows(every, [i for i in own if matches[i]]) for every, own in patients]


def _matching(column: Column, values: Sequence[str]) -> list[bool]:
    there = {*column.keys, *column.coded.keys}
    for value in values:
        if column.cells and label_key(value) not in there:
            known = dict.fromkeys(filter(None, map(tidy, column.cells)))
            if not known:
                raise InputError(f"--where names the column {column.name!r}, which is empty.")
            raise InputError(f"--where has an {unknown(f'value of {column.name}', value, known)}")
    return column.matches(values)


def picked(
    sheet: Sheet, everyone: list[PatientRows], where: Where, is_spread: bool
) -> list[PatientRows]:
    """The patients who stay. A column that picks rows leaves no patient out."""
    kept = everyone
    for name, values in where.items():
        matches = _matching(sheet.columns[name], values)
        if picks_rows(sheet.columns[name], everyone, is_spread):
            kept = narrowed(kept, matches)
        else:
            kept = [patient for patient in kept if any(matches[i] for i in patient.every)]
    if where and everyone and not any(patient.picked for patient in kept):
        raise InputError("no row meets every --where.")
    return kept
