"""From a table's rows to its patients: a row is not always one."""

import collections
import re
from collections.abc import Sequence
from typing import Any

from jaxcara.errors import InputError, unknown
from jaxcara.model.labels import is_missing, label_key, tidy
from jaxcara.study.patients.options import Options
from jaxcara.study.patients.reading import code_of
from jaxcara.study.patients.sheet import Column, Header, Sheet, find_header, heading, some_rows
from jaxcara.study.patients.times import censoring_column, overlooked

# The likeliest first.
_IDS = (
    "usubjid",
    "record[_ .]?id",
    r"(subj(ect)?|pat(ient)?|participant|pt|person|p)[_ .]?(id|no|nr|num(ber)?)",
    "id",
    "subject|patient|participant",
)
_SITE = re.compile("site|cent(re|er)|hospital|clinic")
_EVENT = re.compile("redcap[_ ]event[_ ]name|event name")
_TELLING = re.compile("paramcd|visit|event|week|month|day|time|period|site|cent(re|er)")


def _is_long(header: Header) -> bool:
    return any(map(_EVENT.fullmatch, header.keys))


def _id_columns(header: Header, options: Options, used: Sequence[str]) -> list[str]:
    if options.id is not None:
        listed = [options.id] if header.has(options.id) else options.id.split(",")
        return [] if label_key(options.id) == "none" and not header.has("none") else listed
    free = [key for key in header.keys if key not in map(heading, used)]
    found = (key for pattern in _IDS for key in free if re.fullmatch(pattern, key))
    # REDCap's first column is the record's, whatever its name.
    name = next(found, header.keys[0] if _is_long(header) else None)
    if name is None:
        return []
    # Sites often number their own patients.
    is_unique = name == "usubjid" or _is_long(header)
    sites = [key for key in header.keys if _SITE.fullmatch(re.sub("[_ .]?(id|no)$", "", key))]
    return list(map(header.spelt, [name, *sites[: not is_unique]]))


def _keys(column: Column) -> list[str]:
    return column.map(lambda text: "" if is_missing(key := label_key(text)) else key)


def _matching(column: Column, values: Sequence[str]) -> list[bool]:
    wanted = set(map(label_key, values))
    found = column.map(lambda text: not wanted.isdisjoint(map(label_key, (text, code_of(text)))))
    there = {label_key(each) for text in set(column.cells) for each in (text, code_of(text))}
    for value in values:
        if column.cells and label_key(value) not in there:
            known = dict.fromkeys(filter(None, map(tidy, column.cells)))
            raise InputError(f"--where has an {unknown(f'value of {column.name}', value, known)}")
    return found


def _refuse_repeats(
    header: Header, sheet: Sheet, ids: list[str], repeated: list[list[int]]
) -> InputError:
    first, count = repeated[0], len(repeated)
    who = f"{ids[0]} {tidy(sheet.columns[ids[0]].cells[first[0]])!r}"
    others = f", and {count - 1:,} more are repeated too" * (count > 1)
    problem = (
        f"a row is not a patient: {who} is in {some_rows([sheet.rows[i] for i in first])}{others}."
    )
    names = [tidy(n) for n in header.names if header.keys.count(heading(n)) == 1 and heading(n)]
    everything, telling = header.take(names), {}
    for name, column in everything.columns.items():
        keys = _keys(column)
        splits = sum(len({keys[i] for i in group}) - 1 for group in repeated)
        if splits and len(set(keys)) < len(keys):
            telling[name] = not _TELLING.search(heading(name)), len(set(keys)), -splits
    if not telling and all(
        len({c.cells[i] for i in first}) == 1 for c in everything.columns.values()
    ):
        return InputError(f"{problem} Those rows are copies: remove them.")
    way_out = "If they are different patients, name their column with --id, or pass --id none."
    if not telling:
        return InputError(f"{problem} {way_out}")
    name = min(telling, key=telling.__getitem__)
    values = list(dict.fromkeys(tidy(everything.columns[name].cells[i]) for i in first))
    return InputError(
        f"{problem} The column {name!r} tells them apart ({', '.join(values[:8])}): pick one, as "
        f"in --where {name}={values[-1]}. {way_out}"
    )


def _groups(sheet: Sheet, ids: list[str]) -> list[list[int]]:
    """Each patient's rows. One with no id stands alone."""
    groups: dict[Any, list[int]] = collections.defaultdict(list)
    columns = [sheet.columns[name].coded.map(tidy) for name in ids]
    # A site that is written on only one of a patient's rows must not make two patients.
    columns[1:] = [column for column in columns[1:] if all(column)]
    for index in range(len(sheet.rows)):
        own = tuple(column[index] for column in columns)
        groups[own if own and not is_missing(label_key(own[0])) else index].append(index)
    return list(groups.values())


def _picked(
    sheet: Sheet, groups: list[list[int]], where: Any, is_long: bool
) -> list[tuple[list[int], list[int]]]:
    """The patients who stay, each with all their rows and those that were picked.

    A column that varies within a patient picks rows, and leaves no patient out.
    """
    kept = [(group, group) for group in groups]
    for name, values in where.items():
        keys, matches = _keys(sheet.columns[name]), _matching(sheet.columns[name], values)
        ignored = {""} if is_long else set()
        if any(len({keys[i] for i in group} - ignored) > 1 for group in groups):
            kept = [(group, [i for i in own if matches[i]]) for group, own in kept]
        else:
            kept = [(group, own) for group, own in kept if any(matches[i] for i in group)]
    if where and groups and not any(own for _, own in kept):
        raise InputError("no row meets every --where.")
    return kept


def _without_codes(column: Column, codes: Sequence[str]) -> Column:
    pairs = (code.rpartition("=") for code in codes)
    own = {
        label_key(code) for name, _, code in pairs if heading(name) in ("", heading(column.name))
    }
    return column.with_cells(
        column.map(
            lambda text: text if own.isdisjoint(map(label_key, (text, code_of(text)))) else ""
        )
    )


def read_people(
    source: Any,
    options: Options,
    covariates: Sequence[str],
    dated: Sequence[str] = (),
    is_survival: bool = False,
) -> Sheet:
    """One row for each patient. `dated` columns are taken if they are there."""
    required = [*covariates, options.arm, options.response]
    required += filter(None, [options.enrolled, options.responded])
    header = find_header(source, required, options.sheet, options.encoding)
    used = required + [name for name in dated if header.has(name) and name not in required]
    censoring, is_long = censoring_column(header, options, used, is_survival), _is_long(header)
    ids = _id_columns(header, options, used)
    scoped = [name for code in options.missing if (name := code.rpartition("=")[0])]
    kinds = [header.spelt("paramcd")] if header.has("paramcd") else []
    sheet = header.take([*used, *censoring.values(), *ids, *options.where, *scoped, *kinds])
    patients = _picked(sheet, _groups(sheet, ids), options.where, is_long)
    columns = {name: _without_codes(sheet.columns[name], options.missing) for name in used}
    columns |= {f"={meaning}": sheet.columns[name] for meaning, name in censoring.items()}

    answers = _keys(columns[options.response])
    counted = ([i for i in own if answers[i] or not is_long] for _, own in patients)
    if repeated := [own for own in counted if len(own) > 1]:
        raise _refuse_repeats(header, sheet, ids, repeated)
    for name in kinds:
        found = dict.fromkeys(
            tidy(sheet.columns[name].cells[i]) for _, own in patients for i in own
        )
        if len(found) > 1:
            raise InputError(
                f"column {name!r} holds several parameters ({', '.join(list(found)[:8])}): pick "
                f"one, as in --where {name}={next(iter(found))}."
            )
    of_the_visit = (options.response, options.responded or "responded", "=event", "=censored")
    rows = [
        sheet.rows[next((i for i in own if answers[i]), (own or group)[0])]
        for group, own in patients
    ]
    joined = {
        name: Column(
            column.name, _joined(column, patients, name in of_the_visit), rows, column.separator
        )
        for name, column in columns.items()
    }
    notes = list(sheet.notes)
    if is_long and len(rows) < len(sheet.rows):
        notes.append(
            f"{len(sheet.rows):,} rows were joined by {ids[0]} into {len(rows):,} patients."
        )
    return Sheet(joined, rows, notes + overlooked(header, options, used, Sheet(joined, rows, [])))


def _joined(column: Column, patients: list[tuple[list[int], list[int]]], is_own: bool) -> list[str]:
    """Each patient's one value: from the picked rows or, unless it is a visit's own, from any."""
    keys, cells = _keys(column), []
    for group, own in patients:
        filled = [i for i in own if keys[i]] or [i for i in group if keys[i] and not is_own]
        for other in filled:
            if keys[other] != keys[filled[0]]:
                raise column.at(
                    other,
                    f"the patient has {column.cells[other]!r}, but {column.cells[filled[0]]!r} "
                    f"in row {column.rows[filled[0]]}.",
                )
        shown = filled or own or group * (not is_own)
        cells.append(column.cells[shown[0]] if shown else "")
    return cells
