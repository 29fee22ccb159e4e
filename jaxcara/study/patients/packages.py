"""The files of statistical packages, with their value labels. Their missing codes become gaps."""

import re
import tempfile
from pathlib import Path
from typing import Any

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.study.patients.reading import Reading, of_frame, refuse_sheet

# Each kind's name, its first bytes, and pyreadstat's word for it.
_KINDS = {
    "Stata": (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", "dta"),
    "SPSS": (rb"\$FL[23]", "sav"),
    "SPSS portable": (rb"(?s).{40}ASCII SPSS PORT FILE", "por"),
    "SAS": (rb"\x00{12}\xc2\xea\x81\x60", "sas7bdat"),
}
_CARD = 80
_MOST_CELLS = 2**27


def packaged(
    path: Path, start: bytes, sheet: str | None, encoding: str | None
) -> list[Reading] | None:
    """None if the file is of no such kind."""
    if start.startswith(b"HEADER RECORD*******LIB"):
        return _transport(path, sheet, encoding)
    if start.startswith(b"PAR1") and not start[4:5].isalnum() and start[4:5] not in b",;\t |_":
        refuse_sheet(sheet)
        return [_parquet(path)]
    for kind, (mark, reader) in _KINDS.items():
        if re.match(mark, start):
            refuse_sheet(sheet)
            frame, about = _read(kind, reader, path, encoding)
            labels = _catalogued(path, about, encoding) if kind == "SAS" else None
            return [of_frame(frame, labels or about.variable_value_labels)]
    return None


def _read(kind: str, reader: str, path: Path, given: str | None) -> tuple[Any, Any]:
    import pyreadstat

    for encoding in [given] if given else [None, "utf-8", "windows-1252"]:
        try:
            options = {"encoding": encoding} if encoding and reader != "por" else {}
            return getattr(pyreadstat, f"read_{reader}")(str(path), **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError) as error:
            problem = error
    raise InputError(f"is not a readable {kind} file: {problem}")


def _catalogued(path: Path, about: Any, encoding: str | None) -> dict[str, Any]:
    """SAS keeps its labels in a catalogue beside the data."""
    for catalogue in path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"):
        if catalogue.is_file():
            known = _read("SAS catalogue", "sas7bcat", catalogue, encoding)[1].value_labels
            formats = {
                name: re.sub(r"\d*\.?$", "", f) for name, f in about.variable_to_label.items()
            }
            return {name: known[each] for name, each in formats.items() if each in known}
    return {}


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
            frame, about = _read("SAS transport", "xport", alone, encoding)
            found.append(of_frame(frame, sheet=about.table_name or f"dataset {len(found) + 1}"))
    if sheet is None:
        return found
    name = checks.one_of("dataset", sheet.upper(), [str(each.sheet).upper() for each in found])
    return [each for each in found if str(each.sheet).upper() == name]


def _parquet(path: Path) -> Reading:
    import pyarrow
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            if file.metadata.num_rows * file.metadata.num_columns > _MOST_CELLS:
                raise InputError(f"has more cells than the limit of {_MOST_CELLS:,}.")
            return of_frame(file.read().to_pandas(ignore_metadata=True))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"is not a readable Parquet file: {error}") from None
