"""The worksheets of an xlsx workbook."""

import functools
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.tables.reading import Reading, Rows, Uncomputed

if TYPE_CHECKING:
    import openpyxl

_MOST_UNZIPPED_BYTES = 2**30
_ZIPPED = {
    "mimetype": "an OpenDocument file",
    "word/document.xml": "a Word document",
    "xl/workbook.bin": "a binary Excel workbook",
}
_STRICT = re.compile(rb"""((?:xmlns[:\w]*|Type)=["'])http://purl\.oclc\.org/ooxml/(\w+)/""")


def _check_archive(archive: zipfile.ZipFile) -> None:
    if sum(member.file_size for member in archive.infolist()) > _MOST_UNZIPPED_BYTES:
        raise InputError("unpacks to over the limit of 1 GiB. Save it as CSV.")
    if "xl/workbook.xml" not in (members := archive.namelist()):
        for name in filter(_ZIPPED.__contains__, members):
            raise InputError(f"is {_ZIPPED[name]}. Save its table as xlsx or CSV.")
        raise InputError("is a zip archive. Unpack it first.")


def _transitional(archive: zipfile.ZipFile) -> bytes:
    """A Strict Open XML workbook, with the usual namespaces, which are all that openpyxl knows."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in archive.namelist():
            usual = rb"\1http://schemas.openxmlformats.org/\2/2006/"
            copy.writestr(name, _STRICT.sub(usual, archive.read(name)))
    return content.getvalue()


def worksheets(path: Path, sheet: str | None) -> list[Reading]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            _check_archive(archive)
            index = archive.read("xl/workbook.xml")
            content = _transitional(archive) if _STRICT.search(index) else path.read_bytes()
        # A program that computes nothing stores zeros, and asks the spreadsheet to do it.
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', index)
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=flag)
                for flag in (True, False)
            )
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise.
        raise InputError(f"is not a readable xlsx workbook ({error}).") from None

    def rows(name: str) -> Rows:
        # Some writers record a wrong size, which would cut rows off.
        for book in (values, formulas):
            book[name].reset_dimensions()
        try:
            both = zip(values[name].iter_rows(), formulas[name].values, strict=True)
            for row, (cells, written) in enumerate(both, 1):
                yield (
                    row,
                    [_value(*pair, bool(is_stale)) for pair in zip(cells, written, strict=False)],
                )
        except Exception as error:
            raise InputError(f"is a damaged workbook ({error}).") from None

    names = [each.title for each in values.worksheets]
    if not names:
        raise InputError("has no worksheet that can be read. Save its table as xlsx or CSV.")
    chosen = names if sheet is None else [checks.one_of("sheet", sheet, names)]
    return [Reading(functools.partial(rows, name), sheet=name) for name in chosen]


def _value(cell: "openpyxl.cell.Cell", written: object, is_stale: bool) -> object:
    # A formula that gave an empty text has no value either, but is marked as text.
    is_uncomputed = cell.value is None and written is not None and cell.data_type == "n"
    is_uncomputed |= is_stale and cell.value == 0 and written != 0
    return Uncomputed(written) if is_uncomputed else cell.value
