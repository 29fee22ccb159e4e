"""What a monitor makes of a real trial."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcara.engine.trial import Trial
from jaxcara.inference.monitoring.watch import Standing, Watch


class HeldLook(NamedTuple):
    """One look at a real trial. Arrays have an entry for each arm.

    Attributes:
        responses: Those that it read.
        fraction: That number, over the last look's.
        enrolled: The patients by then.
        boundary: The bound on Z, if the monitor spends alpha.
        statistics: What it decided on: each arm's Z or probability, or NaN if it has none.
        wins: The arms that have won by then.
        dropped: Those that have been dropped.
        stops: Whether the trial ends there.
        is_planned: Whether it is near enough to its plan for a bound on futility to apply.
    """

    responses: int
    fraction: float
    enrolled: int
    boundary: float | None
    statistics: Any
    wins: Any
    dropped: Any
    stops: bool
    is_planned: bool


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
            bool(watch.is_planned(j)),
        )
        for j in range(int(trial.standing.look) + 1)
    ]


def ending(standing: Standing, watch: Watch) -> str:
    look = int(standing.look)
    return f"the monitor ends the trial at look {look + 1}, with {watch.counts[look]:,} responses"


def interim_notes(trial: Trial, watch: Watch) -> Iterator[str]:
    standing, look = trial.standing, int(trial.standing.look)
    known, planned = watch.counts[-1], watch.monitor.looks[look]
    if look < len(watch.counts) - 1:
        yield (
            f"By its plan {ending(standing, watch)}. The {known - watch.counts[look]:,} later ones "
            "are in the estimates, and not in that decision. If a bound that does not bind was "
            "overruled, take it out of the study."
        )
    elif known != planned:
        later = f" If the trial goes on, list {known} in looks." * bool(standing.goes_on)
        yield (
            f"This is look {look + 1}, at {known:,} responses where {planned:,.0f} were planned. "
            f"Any earlier looks are taken to have been held as planned.{later}"
        )
    if not np.isfinite(standing.statistics).any():
        yield "At that look no arm has a statistic."
    yield (
        "The estimates, intervals and the test's own p-value make no allowance for the looks. The "
        "monitor's decision and the re-randomization test do."
    )
