"""A table as numbered rows of cells, and the kinds of cell that are more than their text."""

import dataclasses
import datetime
import itertools
import numbers
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from jaxcara.errors import InputError

Rows = Iterator[tuple[int, Sequence[Any]]]


@dataclasses.dataclass(frozen=True)
class Reading:
    """One way to read a source: a worksheet, or a text with one separator. `rows` starts afresh."""

    rows: Callable[[], Rows]
    separator: str | None = None
    sheet: str | None = None


class OtherLayout(InputError):
    """The table lacks a column or a sheet that was named."""


class Uncomputed(str):
    """A formula whose value the workbook does not hold."""


class Typed(str):
    """A number that the file held as one, so its decimal mark is in no doubt."""


class Labelled(str):
    """A value's label, and the code that the file held."""

    code: str


def text_of(cell: Any) -> str:
    if isinstance(cell, str):
        return cell
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace")
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return Typed(str(cell).removesuffix(".0"))
    return "" if cell is None else str(cell)


def code_of(cell: str) -> str:
    return cell.code if isinstance(cell, Labelled) else cell


def _labelled(code: Any, label: str) -> Labelled:
    cell = Labelled(label)
    cell.code = text_of(code)
    return cell


def of_frame(
    frame: Any, labels: Mapping[str, Mapping[Any, str]] | None = None, sheet: str | None = None
) -> Reading:
    """The header counts as row 1, as it would in a file. `labels` are by column and code."""
    known = [
        {code: _labelled(code, label) for code, label in (labels or {}).get(name, {}).items()}
        for name in frame.columns
    ]

    def with_labels(row: Sequence[Any]) -> list[Any]:
        return [own.get(cell, cell) if own else cell for own, cell in zip(known, row, strict=True)]

    def rows() -> Rows:
        body = frame.itertuples(index=False, name=None)
        return enumerate(itertools.chain([list(frame.columns)], map(with_labels, body)), 1)

    return Reading(rows, sheet=sheet)


def refuse_sheet(sheet: str | None) -> None:
    if sheet is not None:
        raise OtherLayout("is not a workbook, so it has no sheets.")
