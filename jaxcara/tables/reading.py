"""A table as numbered rows of cells, and the kinds of cell that are more than their text."""

import dataclasses
import datetime
import itertools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeGuard

from jaxcara.errors import InputError
from jaxcara.tables.storage import Converter, single_precision

if TYPE_CHECKING:
    import pandas

Rows = Iterator[tuple[int, Sequence[object]]]
MOST_ROWS = 1_000_000
# A declared code, or a visit with no row. It stays missing whatever an empty cell is said to mean.
GAP = "._"
_SINGLE_PRECISION = ("float32", "float[pyarrow]")


@dataclasses.dataclass(frozen=True)
class Reading:
    """One way to read a source: a worksheet, or a text with one separator. `rows` starts afresh."""

    rows: Callable[[], Rows]
    separator: str | None = None
    sheet: str | None = None
    notes: Sequence[str] = ()


class OtherLayout(InputError):
    """The table lacks a column or a sheet that was named."""


class Uncomputed(str):
    """A formula whose value the workbook does not hold."""


class Typed(str):
    """A number that the file held as one, so its decimal mark is in no doubt."""


class Labelled(str):
    """A value's label, and the code that the file held."""

    code: str


def is_frame(source: object) -> TypeGuard["pandas.DataFrame"]:
    """Whether it is a data frame. A test of the class would import pandas, which is slow."""
    return hasattr(source, "itertuples")


def text_of(cell: object) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace")
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return "" if math.isnan(cell) else Typed(str(cell).removesuffix(".0"))
    # That is how pandas prints its own missing value.
    return "" if cell is None or str(cell) == "<NA>" else str(cell)


def code_of(cell: str) -> str:
    return cell.code if isinstance(cell, Labelled) else cell


def _labelled(code: object, label: str) -> Labelled:
    cell = Labelled(label)
    cell.code = text_of(code)
    return cell


def check_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise InputError(f"has more rows than the limit of {MOST_ROWS:,}.")


def _interpreter(
    labels: Mapping[float, str], convert: Converter | None
) -> Callable[[object], object]:
    """A function that turns a column's stored value into its label, date or decimal."""
    known: dict[object, Labelled] = {code: _labelled(code, label) for code, label in labels.items()}

    def interpret(cell: object) -> object:
        if known and cell in known:
            return known[cell]
        if convert is None or not isinstance(cell, numbers.Real) or not math.isfinite(cell):
            return cell
        try:
            return convert(float(cell))
        except (OverflowError, ValueError):
            # An impossible date stays a number, and is refused only if its column is read.
            return cell

    return interpret


def of_frame(
    frame: "pandas.DataFrame",
    labels: Mapping[str, Mapping[float, str]] | None = None,
    converters: Mapping[str, Converter | None] | None = None,
) -> Reading:
    """The header counts as row 1, as it would in a file. `labels` are by column and code."""
    interpreters = {}
    for place, (name, dtype) in enumerate(frame.dtypes.items()):
        is_single = str(dtype).lower() in _SINGLE_PRECISION
        convert = (converters or {}).get(name) or (single_precision if is_single else None)
        if (own := (labels or {}).get(name, {})) or convert:
            interpreters[place] = _interpreter(own, convert)

    def interpreted(row: Sequence[object]) -> list[object]:
        cells = list(row)
        for place, interpret in interpreters.items():
            cells[place] = interpret(cells[place])
        return cells

    def rows() -> Rows:
        body = frame.itertuples(index=False, name=None)
        return enumerate(itertools.chain([list(frame.columns)], map(interpreted, body)), 1)

    return Reading(rows)


def refuse_sheet(sheet: str | None) -> None:
    if sheet is not None:
        raise OtherLayout("is not a workbook, so it has no sheets.")
