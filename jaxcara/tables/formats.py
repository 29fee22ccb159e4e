"""Open a table, whatever its format, as numbered rows of cells."""

import csv
import functools
import io
import re
from collections.abc import Iterable
from pathlib import Path

from jaxcara.errors import InputError
from jaxcara.hints import PatientTable
from jaxcara.tables.packages import packaged
from jaxcara.tables.reading import Reading, Rows, check_rows, is_frame, of_frame, refuse_sheet
from jaxcara.tables.text import read_text
from jaxcara.tables.workbooks import worksheets

MOST_BYTES = 256 * 2**20
_FROM_R = "In R, write it with write.csv(data, row.names = FALSE)."
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel file. Save it as xlsx or CSV.",
    **dict.fromkeys([b"\x1f\x8b", b"BZh9", b"\xfd7zXZ"], "is compressed. Unpack it first."),
    **dict.fromkeys([b"RDX", b"RDA2\n", b"RDA3\n", b"X\n\0\0"], f"is an R data file. {_FROM_R}"),
    b"**COMPRESSED**": "is a SAS CPORT file. Write it with the XPORT engine, or as CSV.",
    b"ARROW1": "is a Feather file. Save it as Parquet or CSV.",
    b"\x89HDF": "is an HDF5 file. Save its table as Parquet or CSV.",
    b"SQLite format 3": "is an SQLite database. Export its table as CSV.",
    b"\0\x01\0\0Standard ": "is an Access database. Export its table as xlsx or CSV.",
    b"%PDF-": "is a PDF. Ask for the table as xlsx or CSV.",
    **dict.fromkeys([b"[{", b"[\n", b'{"', b"{\n"], "is JSON. Save its table as CSV."),
    **dict.fromkeys([b"<?xml", b"<html", b"<!DOCTYPE"], "is XML or HTML. Save its table as CSV."),
}


def readings(source: PatientTable, sheet: str | None, encoding: str | None) -> list[Reading]:
    if is_frame(source):
        check_rows(len(source))
        return [of_frame(source)]
    try:
        path = Path(source)
        with path.open("rb") as file:
            start = file.read(64)
        is_large = path.stat().st_size > MOST_BYTES
    except TypeError:
        raise InputError(
            f"must be a path or a pandas DataFrame, not a {type(source).__name__}."
        ) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}.") from None
    if is_large:
        raise InputError(f"is larger than the limit of {MOST_BYTES // 2**20} MiB.")
    if path.suffix.lower() in (".rds", ".rda", ".rdata"):
        raise InputError(f"is an R data file. {_FROM_R}")
    if (found := packaged(path, start, sheet, encoding)) is not None:
        return found
    for mark, problem in _UNREAD.items():
        if start.startswith(mark):
            raise InputError(problem)
    if start.startswith(b"PK\x03\x04"):
        return worksheets(path, sheet)
    refuse_sheet(sheet)
    text = read_text(path, MOST_BYTES, encoding)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    return [
        Reading(functools.partial(_text_rows, text, separator), separator)
        for separator in (declared[1] if declared else ",;\t| ")
    ]


def _text_rows(text: str, separator: str) -> Rows:
    lines: Iterable[str] = io.StringIO(text)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    row = 1
    try:
        for cells in reader:
            # A stray quote would swallow the rows that follow it into one cell.
            spans = reader.line_num > row
            if spans and not _is_well_quoted(text, separator, cells):
                raise InputError(f"row {row} opens a quote that is not closed on that row.")
            yield row, cells
            row = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"row {row} cannot be read ({error}). Look for an unclosed quote."
        ) from None


def _is_well_quoted(text: str, separator: str, cells: list[str]) -> bool:
    """Whether cells that hold line breaks look like notes, and not like other rows."""
    inner = [line for cell in cells for line in cell.split("\n")[1:]]
    return not any(line.count(separator) >= max(len(cells) - 1, 1) for line in inner) and (
        not cells[-1].endswith("\n") or text.rstrip().endswith('"')
    )
