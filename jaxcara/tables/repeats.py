"""Refuse patients with several rows, and find the `--where` that leaves one row for each.

The advice is tried on the table before it is given.
"""

import collections
import dataclasses
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcara.errors import InputError
from jaxcara.model.labels import is_missing, label_key, tidy
from jaxcara.tables.advice import flags
from jaxcara.tables.options import Options
from jaxcara.tables.rows import (
    REDCAP_EVENT,
    REDCAP_REPEAT,
    PatientRows,
    Where,
    is_redcap,
    keys_of,
    narrowed,
    picks_rows,
)
from jaxcara.tables.sheet import Column, Header, Sheet, heading, some_rows

_VISIT = r"(a?visit|event|week|month|day|time|time.?point|atpt)s?[_ .]?(n|no|num|number|name|id)?"
# The columns that say what a row is, the plainest first.
_STRUCTURE = (
    "paramcd|[a-z]{2}testcd",
    REDCAP_EVENT.pattern,
    "avisit",
    r"anl\d+fl",
    REDCAP_REPEAT.pattern,
    _VISIT,
    "(?!.*complete).*(param|visit|week|month|day|time|period|dtype).*",
)
_BASELINE = re.compile(r"base|screen|enrol|^(pre|bl)\b|^([a-z]+\W*)?0$")
_MOST_SHOWN = 8


class _Condition(NamedTuple):
    """Conditions sort from the best. `lost` counts the patients who are left with no response."""

    loses_most: bool
    is_unknown: bool
    is_baseline: bool
    lost: int
    rank: int
    repeats_left: int
    lateness: int
    name: str
    values: tuple[str, ...]


def _rank(name: str) -> int:
    fits = (bool(re.fullmatch(pattern, heading(name))) for pattern in _STRUCTURE)
    return [*fits, True].index(True)


def _repeats(patients: Sequence[PatientRows]) -> int:
    return sum(max(len(patient.picked) - 1, 0) for patient in patients)


def _baseline_rows(columns: dict[str, Column]) -> set[int]:
    rows: set[int] = set()
    for name, column in columns.items():
        if heading(name) == "ablfl":
            rows.update(np.flatnonzero(column.matches(["Y"])))
        elif re.fullmatch(_VISIT, heading(name)) or REDCAP_EVENT.fullmatch(heading(name)):
            found = column.map(lambda text: bool(_BASELINE.search(label_key(text))))
            rows.update(np.flatnonzero(found))
    return rows


@dataclasses.dataclass(frozen=True)
class _Search:
    """`columns` are those that pick rows, and `is_answered` says which rows have a response."""

    columns: dict[str, Column]
    is_answered: list[bool]
    baseline: set[int]

    def answered(self, patients: Sequence[PatientRows]) -> int:
        return sum(any(self.is_answered[i] for i in patient.picked) for patient in patients)

    def _conditions(self, name: str, patients: list[PatientRows]) -> Iterator[_Condition]:
        column = self.columns[name]
        keys, rank = column.keys, _rank(name)
        rows: dict[str, dict[int, list[int]]] = collections.defaultdict(dict)
        for place, patient in enumerate(patients):
            for i in patient.picked:
                rows[keys[i]].setdefault(place, []).append(i)
        spellings = dict(zip(keys, column.map(tidy), strict=True))
        order = {key: place for place, key in enumerate(rows)}
        answered, repeats = self.answered(patients), _repeats(patients)
        # In ADaM, a row that was observed, and not derived, has an empty DTYPE.
        choices = [[key] for key in rows if is_missing(key) == (heading(name) == "dtype")]
        if REDCAP_EVENT.fullmatch(heading(name)):
            choices = [_with_other_arms(key, rows) for (key,) in choices]
        for choice in choices:
            kept = [own for key in choice for own in rows[key].values()]
            left = sum(len(own) - 1 for own in kept)
            lost = answered - sum(any(self.is_answered[i] for i in own) for own in kept)
            is_unknown = rank == len(_STRUCTURE)
            # A column of unknown meaning may be a result, and must not select the patients.
            if left < repeats and lost < answered and not (is_unknown and lost):
                is_baseline = 2 * sum(self.baseline.issuperset(own) for own in kept) > len(kept)
                lateness = -sum(order[key] for key in choice)
                values = tuple(spellings[key] for key in sorted(choice, key=order.__getitem__))
                faults = 2 * lost > answered, is_unknown, is_baseline
                yield _Condition(*faults, lost, rank, left, lateness, name, values)

    def _following(self, where: Where, patients: list[PatientRows]) -> list[PatientRows]:
        for name, values in where.items():
            patients = narrowed(patients, self.columns[name].matches(values))
        return patients

    def solution(self, patients: list[PatientRows]) -> tuple[Where, int]:
        """Conditions that leave no repeats, if there are any, and the responses that they lose."""
        where: dict[str, Sequence[str]] = {}
        while _repeats(left := self._following(where, patients)):
            found = (each for name in self.columns for each in self._conditions(name, left))
            if (best := min(found, default=None)) is None:
                return {}, 0
            where[best.name] = best.values
        # A later condition can make an earlier one needless, which could then only lose patients.
        for name in list(where):
            others = {key: values for key, values in where.items() if key != name}
            if not _repeats(self._following(others, patients)):
                where = others
        return where, self.answered(patients) - self.answered(self._following(where, patients))


def _with_other_arms(event: str, rows: dict[str, dict[int, list[int]]]) -> list[str]:
    """Each of REDCap's arms has events of its own. A namesake is taken, or else the last."""

    def stem(name: str) -> str:
        return re.sub(r"_arm_\d+[a-z]?$| \(arm \d+.*\)$", "", name)

    chosen, covered = [event], set(rows[event])
    arms = {event.removeprefix(stem(event))}
    namesakes = [name for name in rows if stem(name) == stem(event)]
    for other in [*namesakes, *reversed(rows)]:
        arm = other.removeprefix(stem(other))
        if arm not in arms and covered.isdisjoint(rows[other]):
            chosen.append(other)
            arms.add(arm)
            covered.update(rows[other])
    return chosen


def where_flags(given: Where, added: Where) -> str:
    """All conditions, since one flag replaces all of a study's own."""
    names = {heading(name) for name in added}
    kept = {name: values for name, values in given.items() if heading(name) not in names}
    pairs = (f"{name}={value}" for name, values in {**kept, **added}.items() for value in values)
    return flags("where", pairs) + (" in place of any other" if given else "")


def _advice(
    header: Header,
    table: Sheet,
    patients: list[PatientRows],
    first: list[int],
    options: Options,
    in_use: Sequence[str],
) -> str:
    taken = set(map(heading, in_use))
    columns = {
        name: column
        for name, column in table.columns.items()
        if heading(name) not in taken
        and "=" not in name
        and picks_rows(column, patients, is_redcap(header))
    }
    response = table.columns[header.spelt(options.response)]
    search = _Search(columns, list(map(bool, keys_of(response))), _baseline_rows(columns))
    where, lost = search.solution(patients)
    if not where:
        return "Keep one row for each patient."

    def shown(name: str) -> str:
        cells = dict.fromkeys(tidy(columns[name].cells[i]) or "empty" for i in first)
        return ", ".join(list(cells)[:_MOST_SHOWN])

    reasons = ". ".join(f"The column {name!r} tells them apart ({shown(name)})" for name in where)
    advice = f"{reasons}. Pick the rows to use, as {where_flags(options.where, where)} does."
    if lost:
        advice += f" That leaves {lost:,} of the patients without a response."
    return advice


def refusal(
    header: Header,
    ids: list[str],
    patients: list[PatientRows],
    options: Options,
    in_use: Sequence[str],
) -> InputError:
    """`in_use` are the columns that hold the data, by which no rows may be picked."""
    names = [tidy(n) for n in header.names if header.keys.count(heading(n)) == 1 and heading(n)]
    table = header.take(names)
    first, *others = (patient.picked for patient in patients if len(patient.picked) > 1)
    who = f"{ids[0]} {tidy(table.columns[header.spelt(ids[0])].cells[first[0]])!r}"
    problem = f"a row is not a patient: {who} is in {some_rows([table.rows[i] for i in first])}"
    if others:
        problem += f", and {len(others):,} more are repeated too"
    if all(len({column.cells[i] for i in first}) == 1 for column in table.columns.values()):
        return InputError(f"{problem}. Those rows are copies: remove them.")
    return InputError(
        f"{problem}. {_advice(header, table, patients, first, options, [*in_use, *ids])} If they "
        "are different patients, pass --id none or name their column with --id."
    )
