"""Turn a table's rows into one row for each patient. A long table has a row for each visit."""

import re
from collections.abc import Iterable, Sequence

from jaxcara.errors import InputError
from jaxcara.hints import PatientTable
from jaxcara.model.labels import label_key, tidy
from jaxcara.tables import repeats
from jaxcara.tables.events import censoring_column, overlooked
from jaxcara.tables.options import Options
from jaxcara.tables.reading import GAP
from jaxcara.tables.responses import FURTHER, ResponseReader
from jaxcara.tables.rows import PatientRows, grouped, is_redcap, keys_of, narrowed, picked
from jaxcara.tables.sheet import Column, Header, Sheet, find_header, heading

# The likeliest first.
_IDS = (
    "usubjid",
    "record[_ .]?id",
    r"(subj(ect)?|pat(ient)?|participant|pt|person|p)[_ .]?(id|no|nr|num(ber)?)",
    "id",
    "subject|patient|participant",
)
_SITE = re.compile("site|cent(re|er)|hospital|clinic")


def _id_columns(header: Header, options: Options, used: Sequence[str]) -> list[str]:
    if options.id is not None:
        listed = [options.id] if header.has(options.id) else options.id.split(",")
        return [] if label_key(options.id) == "none" and not header.has("none") else listed
    found = (key for pattern in _IDS for key in header.unused(used) if re.fullmatch(pattern, key))
    # REDCap's first column is the record's, whatever its name.
    name = next(found, header.keys[0] if is_redcap(header) else None)
    if name is None:
        return []
    # Sites often number their own patients.
    is_unique = name == "usubjid" or is_redcap(header)
    sites = [key for key in header.keys if _SITE.fullmatch(re.sub("[_ .]?(id|no)$", "", key))]
    return list(map(header.spelt, [name, *sites[: not is_unique]]))


def _without_codes(column: Column, codes: Sequence[str]) -> Column:
    pairs = (code.rpartition("=") for code in codes)
    own = [code for name, _, code in pairs if heading(name) in ("", heading(column.name))]
    cells = zip(column.cells, column.matches(own), strict=True)
    return column.with_cells([GAP if is_code else cell for cell, is_code in cells])


def read_people(
    source: PatientTable,
    reader: ResponseReader,
    options: Options,
    covariates: Iterable[str],
    dated: Sequence[str] = (),
) -> Sheet:
    """One row for each patient. `dated` columns are taken if they are there."""
    required = [*covariates, options.arm, options.response]
    required += filter(None, [options.enrolled, options.responded])
    header = find_header(source, required, options.sheet, options.encoding)
    used = required + [name for name in dated if header.has(name) and name not in required]
    censoring = censoring_column(header, options, used, reader.needs_event_column)
    further = reader.further_columns(header, options, used)
    ids, is_long = _id_columns(header, options, used), is_redcap(header)
    scoped = [name for code in options.missing if (name := code.rpartition("=")[0])]
    kinds = [header.spelt("paramcd")] if header.has("paramcd") else []
    sheet = header.take(
        [*used, *further, *censoring.values(), *ids, *options.where, *scoped, *kinds]
    )
    patients = picked(sheet, grouped(sheet, ids), options.where, is_long)
    columns = {name: _without_codes(sheet.columns[name], options.missing) for name in used}
    columns |= {f"={meaning}": sheet.columns[name] for meaning, name in censoring.items()}
    for name in further:
        columns[FURTHER] = _without_codes(sheet.columns[name], options.missing)

    answers = keys_of(columns[options.response])
    counted = narrowed(patients, list(map(bool, answers))) if is_long else patients
    if any(len(patient.picked) > 1 for patient in counted):
        raise repeats.refusal(header, ids, counted, options, [*used, *censoring.values()])
    for name in kinds:
        found = dict.fromkeys(
            tidy(sheet.columns[name].cells[i]) for _, own in patients for i in own
        )
        if len(found) > 1:
            example = repeats.where_flags(options.where, {name: [next(iter(found))]})
            raise InputError(
                f"column {name!r} holds several parameters ({', '.join(list(found)[:8])}): pick "
                f"one, as {example} does."
            )
    of_the_visit = (
        options.response,
        options.responded or "responded",
        "=event",
        "=censored",
        FURTHER,
    )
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
    notes = [*sheet.notes, *reader.overlooked(header, options, used + further)]
    if is_long and len(rows) < len(sheet.rows):
        notes.append(
            f"{len(sheet.rows):,} rows were joined by {ids[0]} into {len(rows):,} patients."
        )
    doubts = overlooked(header, options, used + further, Sheet(joined, rows, []))
    return Sheet(joined, rows, notes + doubts, may_be_censored=bool(doubts))


def _joined(column: Column, patients: list[PatientRows], is_per_visit: bool) -> list[str]:
    """Each patient's one value, from the picked rows. A baseline value may be in any row."""
    keys, cells = keys_of(column), []
    for group, own in patients:
        filled = [i for i in own if keys[i]] or [i for i in group if keys[i] and not is_per_visit]
        for other in filled:
            if keys[other] != keys[filled[0]]:
                raise column.at(
                    other,
                    f"the patient has {column.cells[other]!r}, but {column.cells[filled[0]]!r} "
                    f"in row {column.rows[filled[0]]}.",
                )
        shown = filled or own or ([] if is_per_visit else group)
        cells.append(column.cells[shown[0]] if shown else GAP)
    return cells
