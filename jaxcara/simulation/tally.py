"""Summaries that grow block by block, so that no rounding depends on chunks, threads or stops."""

import dataclasses
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jaxcara.engine.trial import Trial
from jaxcara.model.censoring import FollowUp
from jaxcara.model.parameters import Floats
from jaxcara.simulation.moments import Measure, Moments


def in_blocks(chunks: Iterable[Trial], size: int) -> Iterator[Trial]:
    """Regroup trials into blocks of one size, but for the last, in float64."""
    waiting: list[Trial] = []
    count = 0

    def cut(trials: Trial, start: int, stop: int) -> Trial:
        # With the trials innermost, NumPy sums over strata and arms several times faster.
        def part(leaf: Any) -> Any:
            if isinstance(leaf, FollowUp):
                return FollowUp(*(each[start:stop] for each in leaf))
            return np.asfortranarray(leaf[start:stop], float)

        return jax.tree.map(part, trials, is_leaf=lambda leaf: isinstance(leaf, FollowUp))

    def joined() -> Trial:
        return jax.tree.map(lambda *parts: np.concatenate(parts), *waiting)

    for chunk in chunks:
        waiting.append(chunk)
        count += len(chunk.invalid)
        if count >= size:
            trials, whole = joined(), count - count % size
            yield from (cut(trials, start, start + size) for start in range(0, whole, size))
            waiting, count = [cut(trials, whole, count)], count - whole
    if count:
        yield cut(joined(), 0, count)


@dataclasses.dataclass
class Tally:
    """The first `count` trials: every measure's moments, and the values of those that are kept."""

    block: int
    count: int = 0
    moments: dict[str, Moments] = dataclasses.field(default_factory=dict)
    kept: dict[str, Floats] = dataclasses.field(default_factory=dict)

    def add(self, measured: dict[str, Floats], trials: int, keep: bool | Collection[str]) -> None:
        """Add a block, of `trials` in all."""
        for name, values in measured.items():
            part = Moments.of(values)
            self.moments[name] = self.moments[name].merge(part) if self.count else part
            if not self.count and is_kept(name, keep):
                self.kept[name] = values[:0]
            if name in self.kept:
                if len(self.kept[name]) < trials:
                    self.kept[name] = np.resize(self.kept[name], (trials, *values.shape[1:]))
                self.kept[name][self.count : self.count + len(values)] = values
        self.count += len(values)

    def measures(self) -> dict[str, Measure]:
        return {name: part.measure(self.kept.get(name)) for name, part in self.moments.items()}


def is_kept(name: str, keep: bool | Collection[str]) -> bool:
    return name in keep if isinstance(keep, Collection) else bool(keep)
