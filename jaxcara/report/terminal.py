"""Text and tables for a terminal. Users' labels are never read as markup or control codes."""

import dataclasses
import math
import os
import shutil
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, SupportsIndex

from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, RenderableType
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from jaxcara.hints import Floats, Values
    from jaxcara.model.scenario import Scenario
    from jaxcara.simulation.moments import Measure

MISSING = "-"
_GAP = 2


def plain(text: str) -> str:
    """Spell out control characters."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Zl", "Zp") else char
        for char in text
    )


def _line(text: str, style: str = "") -> Text:
    return Text(plain(text), style)


def title(text: str) -> Text:
    return Text("\n") + _line(text, "bold")


def heading(scenario: "Scenario") -> str:
    layout = scenario.params.layout
    return f"{layout.family.name.capitalize()} response; {layout.better} is better."


def number(value: "float | Values | None", decimals: int = 3) -> str:
    return f"{value:z.{decimals}f}" if value is not None and math.isfinite(value) else MISSING


def numbers(values: "Values", decimals: int = 3) -> list[str]:
    return [number(value, decimals) for value in values.ravel()]


def decimals_for(scale: float, digits: int) -> int:
    """The decimal places that show so many significant digits of a number of this size."""
    return min(max(digits - 1 - math.floor(math.log10(scale or 1)), 0), 12)


def digits(value: "float | Values") -> str:
    """Four significant digits, but every digit before the point."""
    if not math.isfinite(value):
        return MISSING
    return f"{value:.0f}" if 1000 <= abs(float(value)) < 1e15 else f"{value:z.4g}"


def whole_numbers(counts: "Floats") -> list[str]:
    return [f"{count:,.0f}" for count in counts.flat]


def percent(share: float | None, decimals: int = 1) -> str:
    if share is None or not math.isfinite(share):
        return MISSING
    return f"{100 * share:z.{decimals}f}%"


def with_error(value: float, error: float) -> str:
    """A value with its error in brackets, to the error's first digit, or second after a 1."""
    if not math.isfinite(value):
        return MISSING
    if not 1e-12 * abs(value) < error < 1e15 or error < 1e-12:
        return f"{value:.8g}" + (f" ({error:.2g})" if error > 1e-12 * abs(value) else "")
    decimals = max(0, -math.floor(math.log10(error / 2)))
    return f"{value:z.{decimals}f} ({error:.{decimals}f})"


def measured(measure: "Measure | None", *index: SupportsIndex) -> str:
    """A simulated mean, or one entry of a table of them, with its Monte Carlo error."""
    if measure is None:
        return MISSING
    mean, error = measure.mean, measure.error
    return with_error(mean[index], error[index]) if index else with_error(mean, error)


@dataclasses.dataclass(frozen=True)
class Grid:
    """A table whose first `labels` columns are text and whose others are numbers."""

    headers: list[str]
    rows: list[list[str]]
    labels: int = 1

    @classmethod
    def of_columns(cls, columns: Mapping[str, Iterable[str]], labels: int = 1) -> "Grid":
        return cls(list(columns), list(map(list, zip(*columns.values(), strict=True))), labels)

    def without(self, header: str) -> "Grid":
        kept = [i for i, each in enumerate(self.headers) if each != header]
        rows = [[row[i] for i in kept] for row in self.rows]
        return Grid([self.headers[i] for i in kept], rows, self.labels)

    def _widths(self, wraps: bool) -> list[int]:
        """If it `wraps`, a heading takes no more room than its longest word or its column."""
        heads = (plain(head).split() if wraps else [plain(head)] for head in self.headers)
        cells = [[plain(row[i]) for row in self.rows] for i in range(len(self.headers))]
        pairs = zip(heads, cells, strict=True)
        return [max(map(cell_len, [*head, *own, ""])) for head, own in pairs]

    def __rich_console__(
        self, console: Console, options: ConsoleOptions
    ) -> Iterator[RenderableType]:
        """A table that is too wide is shown in parts. No number is cut."""
        room, widths = options.max_width, self._widths(wraps=False)
        if sum(widths) + _GAP * (len(widths) - 1) > room:
            widths = self._widths(wraps=True)
            # Labels wrap too, until they leave the numbers half of the room.
            left = room - max(widths[self.labels :], default=0) - _GAP * self.labels
            while sum(widths[: self.labels]) > max(min(room // 2, left), 4 * self.labels):
                widths[widths.index(max(widths[: self.labels]))] -= 1
        parts = [list(range(self.labels))]
        for i in range(self.labels, len(widths)):
            is_full = sum(widths[j] + _GAP for j in parts[-1]) + widths[i] > room
            if is_full and len(parts[-1]) > self.labels:
                parts.append(list(range(self.labels)))
            parts[-1].append(i)
        for part in parts:
            if part is not parts[0]:
                yield Text()
            yield self._table(part, widths)

    def _table(self, columns: list[int], widths: list[int]) -> Table:
        grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for i in columns:
            grid.add_column(
                _line(self.headers[i]),
                justify="left" if i < self.labels else "right",
                max_width=widths[i] or 1,
                overflow="fold",
            )
        for row in self.rows:
            grid.add_row(*(_line(row[i]) for i in columns))
        return grid


# What a command prints. A plain string is a line of text.
Part = str | Text | Grid


def show(parts: Iterable[Part]) -> None:
    """Fit a terminal, or the width in COLUMNS. A file or a pipe has none."""
    has_width = sys.stdout.isatty() or os.environ.get("COLUMNS", "").isdigit()
    console = Console(width=max(shutil.get_terminal_size().columns, 20) if has_width else 1_000_000)
    for part in parts:
        console.print(_line(part) if isinstance(part, str) else part)


def span(estimate: float, low: float, high: float) -> list[str]:
    """An estimate and its interval, with the further digits that it takes to tell them apart."""
    values, width = (estimate, low, high), high - low
    if not 0 < width < max(abs(low), abs(high)) / 10:
        return list(map(digits, values))
    return [number(value, decimals_for(width, 3)) for value in values]
