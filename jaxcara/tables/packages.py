"""The files of statistical packages, with their value labels. Their missing codes become gaps."""

import codecs
import contextlib
import dataclasses
import functools
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.tables import reading, storage
from jaxcara.tables.reading import Reading, check_rows, of_frame, refuse_sheet
from jaxcara.tables.storage import Converter

if TYPE_CHECKING:
    import pandas
    import pyreadstat


class _Package(NamedTuple):
    """A kind of file. `reader` is pyreadstat's word for it."""

    name: str
    reader: str
    dates: Callable[[str], Converter | None]


_SAS = _Package("SAS", "sas7bdat", storage.sas_dates)
_TRANSPORT = _Package("SAS transport", "xport", storage.sas_dates)
_CATALOGUE = _Package("SAS catalogue", "sas7bcat", storage.sas_dates)
_PORTABLE = _Package("SPSS portable", "por", storage.spss_dates)
_BY_FIRST_BYTES = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": _Package("Stata", "dta", storage.stata_dates),
    rb"\$FL[23]": _Package("SPSS", "sav", storage.spss_dates),
    rb"(?s).{40}ASCII SPSS PORT FILE": _PORTABLE,
    rb"\x00{12}\xc2\xea\x81\x60": _SAS,
}
_CARD = 80
_DOUBLE_BYTES = 8
_MOST_CELLS = 2**27
_FALLBACK = "windows-1252"
_FALLBACK_NOTE = (
    "Its text is not UTF-8, so it was read as Windows-1252. If a name looks wrong, name the code "
    "page with --encoding."
)


def packaged(
    path: Path, start: bytes, sheet: str | None, encoding: str | None
) -> list[Reading] | None:
    """None if the file is of no such kind."""
    if start.startswith(b"HEADER RECORD*******LIB"):
        return _transport(path, sheet, encoding)
    if start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in b",;\t |_":
        refuse_sheet(sheet)
        return [_parquet(path)]
    for mark, package in _BY_FIRST_BYTES.items():
        if re.match(mark, start):
            refuse_sheet(sheet)
            return [_dataset(package, path, encoding, _catalogues(path) if package is _SAS else [])]
    return None


def _check_size(rows: int, columns: int) -> None:
    check_rows(rows)
    if rows * columns > _MOST_CELLS:
        raise InputError(f"has more cells than the limit of {_MOST_CELLS:,}.")


def _read(
    package: _Package, path: Path, given: str | None, **options: object
) -> tuple["pandas.DataFrame", "pyreadstat.metadata_container", list[str]]:
    """pyreadstat's data frame and metadata, and a note if the encoding had to be guessed."""
    import pyreadstat

    encodings: list[str | None] = [None, "utf-8", _FALLBACK]
    if package is _TRANSPORT:
        # It declares no encoding, and reading it as "utf-8" drops a last letter such as an é.
        encodings.remove("utf-8")
    if package is _PORTABLE:
        # A portable file carries its own table of characters.
        encodings = [None]
    elif given:
        encodings = [given]
        # pyreadstat takes the names of iconv, which lacks aliases such as latin-1.
        with contextlib.suppress(LookupError):
            encodings.append(codecs.lookup(given).name)
    read = getattr(pyreadstat, f"read_{package.reader}")
    for encoding in encodings:
        try:
            frame, about = read(str(path), **options, **{"encoding": encoding} if encoding else {})
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
            problem = error
        else:
            return frame, about, [_FALLBACK_NOTE] if encoding == _FALLBACK and not given else []
    raise InputError(f"is not a readable {package.name} file: {problem}")


def _dataset(
    package: _Package, path: Path, encoding: str | None, catalogues: list[Path]
) -> Reading:
    about = _read(package, path, encoding, metadataonly=True)[1]
    width = about.number_columns or 0
    _check_size(about.number_rows or 0, width)
    # Some formats do not record their number of rows, so the reading itself must stop in time.
    most = min(reading.MOST_ROWS, _MOST_CELLS // max(width, 1))
    frame, about, notes = _read(
        package, path, encoding, disable_datetime_conversion=True, row_limit=most + 1
    )
    _check_size(*frame.shape)
    labels = dict(about.variable_value_labels)
    for catalogue in catalogues:
        labels |= _catalogued(catalogue, about.original_variable_types, encoding)
    converters = {name: _converter(package, about, name) for name in frame.columns}
    sheet = about.table_name if package is _TRANSPORT else None
    return dataclasses.replace(of_frame(frame, labels, converters), sheet=sheet, notes=notes)


def _converter(
    package: _Package, about: "pyreadstat.metadata_container", name: str
) -> Converter | None:
    if dates := package.dates(about.original_variable_types.get(name) or ""):
        return dates
    if about.readstat_variable_types[name] == "float":
        return storage.single_precision
    width = about.variable_storage_width.get(name, 0)
    if package in (_SAS, _TRANSPORT) and 0 < width < _DOUBLE_BYTES:
        return functools.partial(storage.truncated, width)
    return None


def _catalogues(path: Path) -> list[Path]:
    """SAS keeps its labels in a catalogue beside the data. That of the same name counts last."""
    beside = {each.name.lower(): each for each in path.parent.glob("*.[sS][aA][sS]7[bB][cC]*")}
    names = "formats.sas7bcat", f"{path.stem.lower()}.sas7bcat"
    return [beside[name] for name in names if name in beside]


def _catalogued(
    catalogue: Path, formats: dict[str, str | None], encoding: str | None
) -> dict[str, dict[float, str]]:
    """The labels of each column whose format is in the catalogue."""
    try:
        found = _read(_CATALOGUE, catalogue, encoding)[1].value_labels
    except InputError as error:
        raise InputError(
            f"its labels are in {catalogue.name}, which {str(error).rstrip('.')}. To read the "
            "codes alone, move that file to another folder."
        ) from None
    known = {storage.format_name(name): labels for name, labels in found.items()}
    names = {column: storage.format_name(name or "") for column, name in formats.items()}
    return {column: known[name] for column, name in names.items() if name in known}


def _transport(path: Path, sheet: str | None, encoding: str | None) -> list[Reading]:
    """pyreadstat would read a second dataset as rows of the first, so each goes to it alone."""
    content = path.read_bytes()
    marks = re.finditer(rb"HEADER RECORD\*{7}MEMB", content)
    starts = [mark.start() for mark in marks if mark.start() % _CARD == 0] or [len(content)]
    found: list[Reading] = []
    with tempfile.TemporaryDirectory() as folder:
        for start, end in zip(starts, [*starts[1:], len(content)], strict=True):
            alone = Path(folder, "dataset.xpt")
            alone.write_bytes(content[: starts[0]] + content[start:end])
            dataset = _dataset(_TRANSPORT, alone, encoding, _catalogues(path))
            name = dataset.sheet or f"dataset {len(found) + 1}"
            found.append(dataclasses.replace(dataset, sheet=name))
    if sheet is None:
        return found
    name = checks.one_of("dataset", sheet.upper(), [str(each.sheet).upper() for each in found])
    return [each for each in found if str(each.sheet).upper() == name]


def _parquet(path: Path) -> Reading:
    import pyarrow
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            _check_size(file.metadata.num_rows, file.metadata.num_columns)
            # Beside a null, integers would become floats, in which long ids collide.
            return of_frame(file.read().to_pandas(ignore_metadata=True, integer_object_nulls=True))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"is not a readable Parquet file: {error}") from None
