"""How to get a trial's results, as opposed to what the trial is."""

import dataclasses
import os
from collections.abc import Callable, Collection, Iterable

from jaxcara import checks
from jaxcara.engine.recursion import Outcomes
from jaxcara.errors import InputError
from jaxcara.procedures.procedure import Procedure
from jaxcara.simulation.own_metrics import OwnMetrics, checked_metrics


@dataclasses.dataclass(frozen=True)
class RunOptions:
    """The arguments of `simulate` that are not part of a `TrialSpec`. It documents them.

    Attributes:
        recursions: Give the same empty dictionary to several exact runs, and it keeps the last
            design's recursion for that design's other scenarios in the same study.
        repeats_run_of: The trials of an earlier run, if these are its first few again. They then
            use its program.
    """

    trials: int
    seed: int
    track: Iterable[int] = ()
    keep_trials: bool | Collection[str] = False
    save: str | os.PathLike[str] | None = None
    precision: str = "float64"
    chunk_size: int | None = None
    threads: int | None = None
    progress: Callable[[int], None] | None = None
    exact: bool = False
    recursions: dict[Procedure | None, Outcomes] | None = None
    metrics: OwnMetrics | None = None
    adjusted: bool = False
    repeats_run_of: int | None = None

    def checked(self, patients: int) -> "RunOptions":
        """With `track` in order, and a single name in `keep_trials` as a list."""
        trials = checks.whole("trials", self.trials, 1, checks.MAX_TRIALS)
        seed = checks.whole("seed", self.seed, 0, checks.MAX_SEED)
        if not isinstance(self.track, Iterable):
            raise InputError(f"track must be a list of numbers of patients, not {self.track!r}.")
        track = sorted({checks.whole("each of track", step, 1, patients) for step in self.track})
        keep = [self.keep_trials] if isinstance(self.keep_trials, str) else self.keep_trials
        checks.truth("adjusted", self.adjusted)
        if self.adjusted and self.exact:
            raise InputError("adjusted estimates are checked on simulated trials: leave out exact.")
        metrics = checked_metrics(self.metrics)
        return dataclasses.replace(
            self, trials=trials, seed=seed, track=track, keep_trials=keep, metrics=metrics
        )
