"""Find a table's header, and take the columns that are asked for."""

import contextlib
import dataclasses
import difflib
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import SupportsIndex, TypeVar

from jaxcara.errors import InputError, unknown
from jaxcara.hints import PatientTable
from jaxcara.model.labels import is_missing, label_key, number_of, tidy
from jaxcara.tables.formats import readings
from jaxcara.tables.reading import (
    Labelled,
    OtherLayout,
    Reading,
    Uncomputed,
    check_rows,
    code_of,
    is_frame,
    text_of,
)

_MOST_TITLE_ROWS = 100
_ROWS_LOOKED_AT = 1000

Value = TypeVar("Value")


@dataclasses.dataclass(frozen=True)
class Column:
    name: str
    cells: list[str]
    rows: list[int]
    separator: str | None

    def at(self, index: SupportsIndex, problem: object) -> InputError:
        return InputError(f"row {self.rows[index]}, column {self.name!r}: {problem}")

    def rows_where(self, is_marked: Iterable[object]) -> list[int]:
        return list(itertools.compress(self.rows, is_marked))

    def with_cells(self, cells: list[str]) -> "Column":
        return dataclasses.replace(self, cells=cells)

    @functools.cached_property
    def keys(self) -> list[str]:
        """Each cell's text in the form in which labels are compared."""
        return self.map(label_key)

    @property
    def coded(self) -> "Column":
        """With each labelled value's code in the label's place."""
        return self.with_cells(list(map(code_of, self.cells)))

    @property
    def numeric(self) -> "Column":
        """The codes, unless the labels are themselves numbers, as those of an R factor can be."""

        def is_numeric_label(cell: str) -> bool:
            key = label_key(cell)
            return is_missing(key) or (isinstance(cell, Labelled) and number_of(key) is not None)

        return self if all(map(is_numeric_label, self.cells)) else self.coded

    def matches(self, values: Iterable[str]) -> list[bool]:
        """Which cells have one of these values. One that is no cell's label may be a code."""
        labels = set(map(label_key, values))
        codes = labels - set(self.keys) if labels else labels
        return self.map(lambda text: label_key(text) in labels or label_key(code_of(text)) in codes)

    def map(self, convert: Callable[[str], Value]) -> list[Value]:
        """Convert each distinct cell once. A complaint gets the cell's place."""
        known: dict[tuple[type, str, str], Value] = {}
        keys = [(type(cell), cell, code_of(cell)) for cell in self.cells]
        for index, key in enumerate(keys):
            if key not in known:
                try:
                    known[key] = convert(key[1])
                except InputError as error:
                    raise self.at(index, error) from None
        return [known[key] for key in keys]


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Columns by the names that they were asked for by, and what was done to get them."""

    columns: dict[str, Column]
    rows: list[int]
    notes: list[str]
    # Whether a note says that a column which was not read may mark censoring.
    may_be_censored: bool = False


@contextlib.contextmanager
def named(source: PatientTable) -> Iterator[None]:
    """Put the table's name in front of any complaint."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{name_of(source)}: {error}") from None


def name_of(source: PatientTable) -> str:
    return "the table" if is_frame(source) else str(source)


def some_rows(rows: Sequence[int]) -> str:
    more = f" and {len(rows) - 8:,} more" if len(rows) > 8 else ""
    return f"{'rows' if len(rows) > 1 else 'row'} {', '.join(map(str, rows[:8]))}{more}"


def heading(name: str) -> str:
    """The key of a column's name. Some programs write the header as a comment, after a #."""
    return label_key(name.lstrip("# "))


@dataclasses.dataclass(frozen=True)
class Header:
    """Where a table's header is, and its names."""

    reading: Reading
    row: int
    names: list[str]

    @functools.cached_property
    def keys(self) -> list[str]:
        return list(map(heading, self.names))

    def has(self, name: str) -> bool:
        return heading(name) in self.keys

    def unused(self, used: Sequence[str]) -> list[str]:
        """The keys of the columns other than these."""
        return [key for key in self.keys if key not in map(heading, used)]

    def spelt(self, name: str) -> str:
        return tidy(self.names[self.keys.index(heading(name))])

    def take(self, names: Sequence[str]) -> Sheet:
        for name in names:
            if (count := self.keys.count(heading(name))) > 1:
                raise InputError(f"row {self.row} has {count} columns named {name!r}.")
            if not count:
                raise OtherLayout(unknown("column", name, filter(None, map(tidy, self.names))))
        return _take(self, {name: self.keys.index(heading(name)) for name in names})


def _likeliest_header(reading: Reading, wanted: Sequence[str]) -> tuple[float, Header]:
    """How like a header the likeliest row is, and that row."""
    most, best = -1.0, Header(reading, 0, [])
    # With the wrong separator, a quote can seem unclosed.
    with contextlib.suppress(InputError) if reading.separator else contextlib.nullcontext():
        for row, cells in itertools.islice(reading.rows(), _MOST_TITLE_ROWS):
            header = Header(reading, row, list(map(text_of, cells)))
            exact = sum(key in header.keys for key in wanted)
            if exact == len(wanted):
                return exact, header
            near = sum(bool(difflib.get_close_matches(key, header.keys[:200], 1)) for key in wanted)
            filled = sum(map(bool, header.keys))
            likeness = exact + (near + filled / (filled + 1)) / (len(wanted) + 2)
            if filled and likeness >= most + 0.2 / (len(wanted) + 2):
                most, best = likeness, header
    return most, best


def find_header(
    source: PatientTable, required: Sequence[str], sheet: str | None, encoding: str | None
) -> Header:
    wanted = list(map(heading, required))
    if len(set(wanted)) < len(wanted):
        raise InputError(f"one column cannot serve twice, as in: {', '.join(required)}.")
    found = [_likeliest_header(reading, wanted) for reading in readings(source, sheet, encoding)]
    sheets = [header.reading.sheet for likeness, header in found if likeness == len(wanted)]
    if len(sheets) > 1 and sheets[0]:
        raise InputError(
            f"several sheets or datasets have these columns: {', '.join(map(str, sheets))}. Name "
            "one with --sheet."
        )
    _, header = max(found, key=lambda each: each[0])
    if not any(header.keys):
        raise InputError(f"is empty. It needs a header with the columns: {', '.join(required)}.")
    return header


def _has_row_names(reading: Reading, header_row: int, width: int) -> bool:
    """R writes row names with no heading above them."""
    body = (cells for row, cells in reading.rows() if row > header_row and any(cells))
    looked_at = itertools.islice(body, _ROWS_LOOKED_AT if reading.separator else 0)
    first = [list(map(text_of, cells)) for cells in looked_at]
    if {len(cells) for cells in first} != {width + 1} or not any(c[-1].strip() for c in first):
        return False
    # A decimal comma with no quotes round it makes one cell more too.
    is_whole = [all(re.fullmatch(r"-?\d+", cells[i]) for cells in first) for i in range(width + 1)]
    may_be_split = any(map(all, itertools.pairwise(is_whole[1:]))) and reading.separator == ","
    may_be_split &= not any(re.search(r"\d\.\d", cell) for cells in first for cell in cells)
    return len({cells[0] for cells in first}) == len(first) and not may_be_split


def _take(header: Header, places: dict[str, int]) -> Sheet:
    kept: dict[str, list[str]] = {name: [] for name in places}
    rows: list[int] = []
    repeats: list[int] = []
    reading, width, keys = header.reading, len(header.keys), list(map(heading, places))
    shift = int(_has_row_names(reading, header.row, width))
    for row, cells in reading.rows():
        if row <= header.row or not any(text_of(cell).strip() for cell in cells):
            continue
        cells = cells[shift:]
        if reading.separator:
            _check_width(reading.separator, row, cells, width, width - 1 in places.values())
        values = [text_of(cells[place]) if place < len(cells) else "" for place in places.values()]
        if values[0].strip().casefold() == keys[0] and list(map(heading, values)) == keys:
            repeats.append(row)
            continue
        rows.append(row)
        check_rows(len(rows))
        for name, value in zip(places, values, strict=True):
            if isinstance(value, Uncomputed):
                raise InputError(
                    f"row {row}, column {name!r}: a formula has no saved value. Open the workbook "
                    "in a spreadsheet, and save it."
                )
            kept[name].append(value)
    notes = list(reading.notes)
    if repeats:
        notes.append(f"The header is repeated in {some_rows(repeats)}, which was skipped.")
    if shift:
        notes.append("Each row has one cell more than the header. The first was taken as its name.")
    columns = {name: Column(name, cells, rows, reading.separator) for name, cells in kept.items()}
    return Sheet(columns, rows, notes)


def _check_width(
    separator: str, row: int, cells: Sequence[object], width: int, last_is_ours: bool
) -> None:
    # Between spaces an empty cell leaves no trace, so only the last cell of a row may be empty.
    least = width - last_is_ours if separator == " " else width - 2
    if any(text_of(cell).strip() for cell in cells[width:]) or len(cells) < least:
        hint = " Put quotes round a value that holds the separator." if len(cells) > width else ""
        raise InputError(f"row {row} has {len(cells)} cells, but the header has {width}.{hint}")
