"""What a monitor makes of a real trial."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcara.engine.replay import History, Log, replay
from jaxcara.engine.trial import Trial
from jaxcara.inference.monitoring.watch import Standing, Watch
from jaxcara.model.parameters import Parameters
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.compiling import run_once


class HeldLook(NamedTuple):
    """One look at a real trial. Arrays have an entry for each arm.

    Attributes:
        responses: Those that it read, or the events.
        fraction: That number, over the last look's.
        enrolled: The patients by then.
        boundary: The bound on Z, if the monitor spends alpha.
        statistics: What it decided on: each arm's Z or probability, or NaN if it has none.
        wins: The arms that have won by then.
        dropped: Those that have been dropped.
        stops: Whether the trial ends there.
        to_win: The bound on the statistics above which an arm wins there, or NaN.
        to_drop: That below which one is dropped.
    """

    responses: int
    fraction: float
    enrolled: int
    boundary: float | None
    statistics: Any
    wins: Any
    dropped: Any
    stops: bool
    to_win: float
    to_drop: float


def _limits(watch: Watch, number: Any) -> tuple[Any, Any]:
    boundary = None if watch.boundaries is None else watch.boundaries[number]
    return watch.monitor.limits(number, watch.is_planned(number), number == watch.final, boundary)


def replayed(
    design: Procedure, params: Parameters, history: History, watch_with: Callable[..., Watch | None]
) -> tuple[Log, Watch | None]:
    """A look just past its plan is that look, unless the planned one had decided something."""
    watch, moved = watch_with(moves=False), watch_with(moves=True)
    log = replay(design, params, history, watch=watch)
    if watch is None or moved is None or len(moved.counts) == len(watch.counts):
        return log, watch
    held, look = log.trial.held, len(moved.counts) - 1
    before = held.active[look - 1] if look else True
    if not held.goes_on[look] or (held.active[look] != before).any():
        return log, watch
    return replay(design, params, history, watch=moved), moved


def held_looks(trial: Trial, watch: Watch) -> list[HeldLook]:
    held, last = trial.held, watch.monitor.looks[-1]
    return [
        HeldLook(
            int(watch.counts[j]),
            float(watch.counts[j] / last),
            int(held.enrolled[j]),
            None if watch.boundaries is None else float(watch.boundaries[j]),
            held.statistics[j],
            held.wins[j],
            held.dropped[j],
            not held.goes_on[j],
            *map(float, run_once(_limits, watch, np.int32(j))),
        )
        for j in range(int(trial.standing.look) + 1)
    ]


def ending(standing: Standing, watch: Watch) -> str:
    look = int(standing.look)
    return (
        f"the monitor ends the trial at look {look + 1}, with {watch.counts[look]:,} {watch.unit}"
    )


def overruling(standing: Standing, watch: Watch) -> str:
    is_futile = not standing.rejects and standing.look < len(watch.monitor.looks) - 1
    return " If a bound that does not bind was overruled, take it out of the study." * bool(
        is_futile
    )


def interim_notes(trial: Trial, watch: Watch) -> Iterator[str]:
    standing, look = trial.standing, int(trial.standing.look)
    known, planned = watch.counts[-1], watch.monitor.looks[look]
    if look < len(watch.counts) - 1:
        yield (
            f"By its plan {ending(standing, watch)}. The {known - watch.counts[look]:,} later ones "
            "are in the estimates, and not in that decision. If that look was held at another "
            f"number, write that in looks.{overruling(standing, watch)}"
        )
    elif known != planned:
        how = f"in place of {planned:.0f}" if watch.is_planned(look) else "as one more"
        later = f" If the trial goes on, list {known} in looks, {how}." * bool(standing.goes_on)
        yield (
            f"This is look {look + 1}, at {known:,} {watch.unit} where {planned:,.0f} were "
            f"planned. Any earlier looks are taken to have been held as planned.{later}"
        )
    if not np.isfinite(standing.statistics).any():
        yield "At that look no arm has a statistic."
    yield (
        "The estimates, intervals and the test's own p-value make no allowance for the looks. The "
        "monitor's decision and the re-randomization test do."
    )
