"""Summaries that grow block by block, so that no rounding depends on chunks, threads or stops."""

import dataclasses
import operator
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxcara.engine.result import FinishedTrial
from jaxcara.hints import Floats
from jaxcara.simulation.listed import Listed, dense, moments_of
from jaxcara.simulation.moments import Measure, Moments


def block_size(numbers: int) -> int:
    """The trials in a block, if each holds so many numbers.

    A block should fit the processor's cache. If that leaves fewer than 64 trials, it need only fit
    a larger limit on memory.
    """
    most = max(2**19 // numbers, min(2**22 // numbers, 64), 1)
    return min(2048, 1 << most.bit_length() - 1)


def in_blocks(chunks: Iterable[FinishedTrial], size: int) -> Iterator[list[FinishedTrial]]:
    """Regroup trials into blocks of one size. The last may be short. Each comes in parts."""
    parts: list[FinishedTrial] = []
    room = size
    for chunk in chunks:
        first, count = 0, len(chunk.invalid)
        while first < count:
            taken = slice(first, min(first + room, count))
            parts.append(jax.tree.map(operator.itemgetter(taken), chunk))
            room, first = room - (taken.stop - first), taken.stop
            if not room:
                yield parts
                parts, room = [], size
    if parts:
        yield parts


def joined(parts: list[FinishedTrial]) -> FinishedTrial:
    """Join the parts of a block. All is made float64, except patients' records and rows' strata."""

    def join(*leaves: np.ndarray, kind: type = float) -> np.ndarray:
        # With the trials innermost, NumPy sums over a few strata and arms several times faster.
        shape = sum(map(len, leaves)), *leaves[0].shape[1:]
        return np.concatenate(leaves, out=np.empty(shape, kind, order="F"))

    # Only compiled programs read the patients' records, and they need each trial's together.
    records = ((part.data.follow_up, part.data.patients) for part in parts)
    follow_up, patients = jax.tree.map(lambda *x: np.concatenate(x), *records)
    rows = jax.tree.map(lambda *x: join(*x, kind=np.intp), *(part.data.rows for part in parts))
    blank = {"follow_up": None, "patients": None, "rows": None}
    trials = jax.tree.map(join, *(part._replace(data=part.data.replace(**blank)) for part in parts))
    data = trials.data.replace(follow_up=follow_up, patients=patients, rows=rows)
    return trials._replace(data=data)


class Block(NamedTuple):
    """Some trials' moments of every measure, and their values of those that are kept."""

    size: int
    moments: dict[str, Moments]
    kept: dict[str, Floats]

    @staticmethod
    def of(measured: dict[str, Floats | Listed], keep: bool | Collection[str]) -> "Block":
        return Block(
            len(dense(measured["rejection"])),
            {name: moments_of(values) for name, values in measured.items()},
            {name: dense(values) for name, values in measured.items() if is_kept(name, keep)},
        )


@dataclasses.dataclass
class Tally:
    """The first `count` trials: every measure's moments, and the values of those that are kept."""

    block: int
    count: int = 0
    moments: dict[str, Moments] = dataclasses.field(default_factory=dict)
    kept: dict[str, Floats] = dataclasses.field(default_factory=dict)

    def add(self, block: Block, trials: int) -> None:
        """Add a block. `trials` is the length of the whole run, for which kept values get room."""
        for name, part in block.moments.items():
            self.moments[name] = self.moments[name].merge(part) if self.count else part
        for name, values in block.kept.items():
            if len(earlier := self.kept.get(name, values[:0])) < trials:
                self.kept[name] = np.empty((trials, *values.shape[1:]))
                self.kept[name][: self.count] = earlier[: self.count]
            self.kept[name][self.count : self.count + block.size] = values
        self.count += block.size

    def measures(self) -> dict[str, Measure]:
        return {name: part.measure(self.kept.get(name)) for name, part in self.moments.items()}


def is_kept(name: str, keep: bool | Collection[str]) -> bool:
    return name in keep if isinstance(keep, Collection) else bool(keep)
