"""What every command on a study does: pick designs and scenarios, warn, and print."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Self, TypeVar

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from jaxcara import checks
from jaxcara.cli.cache import UNREADABLE, removed_damaged_entry, use_compilation_cache
from jaxcara.cli.merged_warnings import Place, merged
from jaxcara.errors import InputError, JaxcaraWarning, SolveError
from jaxcara.plain_data import Record
from jaxcara.procedures import Procedure
from jaxcara.report import records, terminal
from jaxcara.report.cases import Case, CaseResult, Value
from jaxcara.study.study import read_study

Entry = TypeVar("Entry")


class Job:
    """A study, with the designs and scenarios that the command's options picked.

    Use it in a `with` block. It holds its designs' warnings back, to print them merged and after
    the results. If the command fails or is interrupted first, leaving the block prints them.
    """

    def __init__(
        self,
        path: Path,
        design: list[str] | None,
        scenario: list[str] | None,
        as_json: bool,
        takes_priors: bool = False,
    ) -> None:
        use_compilation_cache()
        self.path, self._as_json = path, as_json
        self._warnings: list[tuple[Place, str]] = []
        with reported():
            self.study = read_study(path)
        with reported(f"{path}: "):
            self.designs = _picked("design", design, self.study.designs)
            priors = self.study.priors if takes_priors else {}
            for name in set(scenario or ()).intersection(self.study.priors).difference(priors):
                raise InputError(f"{name!r} is a prior, which only simulate and tune take.")
            picked = _picked("scenario", scenario, dict.fromkeys([*self.study.scenarios, *priors]))
            self.scenarios = {n: self.study.scenarios[n] for n in picked if n not in priors}
            self.priors = {name: priors[name] for name in picked if name in priors}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._print_warnings()

    def _print_warnings(self) -> None:
        for line in merged(str(self.path), self._warnings):
            tell(line)
        self._warnings.clear()

    def cases_of(self, designs: dict[str, Procedure]) -> list[Case]:
        if not self.scenarios:
            raise InputError(
                f"{self.path}: give a scenario, under a heading like [scenarios.NAME]."
            )
        return [
            Case(design, name, designs[design], scenario, self.study.analysis_of(design))
            for design in designs
            for name, scenario in self.scenarios.items()
        ]

    @property
    def cases(self) -> list[Case]:
        return self.cases_of(self.designs)

    def patients(self, option: int | None) -> int:
        if option is not None:
            return checks.whole("--patients", option, 1, checks.MAX_PATIENTS)
        if self.study.patients is None:
            raise InputError(f"{self.path}: trial: give the key 'patients', or pass --patients.")
        return self.study.patients

    def results(self, compute: Callable[[Case], Value]) -> list[CaseResult[Value]]:
        """Compute a result for every case."""
        return [self.result(case, compute) for case in self.cases]

    def result(self, case: Case, compute: Callable[[Case], Value]) -> CaseResult[Value]:
        """Compute one case's result. Its errors and warnings name the design and the scenario."""
        with self.reported(case.design_name, case.scenario_name) as notes:
            return CaseResult(*case, compute(case), notes)

    def output(self, found: Iterable[Record], tables: Iterable[terminal.Part]) -> None:
        """Print the records as JSON if that was asked for, and otherwise the tables."""
        if self._as_json:
            print(records.to_json(list(found)))
        else:
            terminal.show([terminal.heading(self.study.trial), *tables])
        sys.stdout.flush()
        self._print_warnings()

    @contextlib.contextmanager
    def reported(self, design: str, scenario: str | None = None) -> Iterator[list[str]]:
        """Like the function `reported`, for the work on one design."""
        place = Place(design, scenario)
        with _collected(f"{self.path}: {place}: ") as notes:
            yield notes
        self._warnings += [(place, note) for note in notes]


@contextlib.contextmanager
def progress_bar(total: int, label: str = "Trials") -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the number finished. Only a terminal shows a bar."""
    console = Console(stderr=True)
    columns = TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("", total=total)
        yield lambda finished: bar.update(task, completed=finished)


def _picked(kind: str, names: list[str] | None, entries: dict[str, Entry]) -> dict[str, Entry]:
    return {name: entries[checks.one_of(kind, name, entries)] for name in names or entries}


@contextlib.contextmanager
def _collected(place: str) -> Iterator[list[str]]:
    """Name the place in errors, and keep what users' code prints off stdout.

    The list that it yields gets the warnings once the block has ended.
    """
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("always", JaxcaraWarning)
        warnings.filterwarnings("always", UNREADABLE)
        try:
            yield notes
        except (InputError, SolveError) as error:
            raise type(error)(f"{place}{error}") from None
    messages = dict.fromkeys(str(warning.message) for warning in caught)
    notes.extend(note for note in messages if not removed_damaged_entry(note))


@contextlib.contextmanager
def reported(place: str = "") -> Iterator[list[str]]:
    """Name the place in errors and warnings. The list that it yields gets the warnings."""
    with _collected(place) as notes:
        yield notes
    for note in notes:
        tell(f"warning: {place}{note}")


def tell(text: str) -> None:
    """Print a line that is no part of the result."""
    print(terminal.plain(text), file=sys.stderr)
