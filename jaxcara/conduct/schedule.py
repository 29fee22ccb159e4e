"""When a real trial holds its looks: as they were planned, and with the present one added."""

from collections.abc import Sequence

import numpy as np

from jaxcara.engine.replay import History
from jaxcara.model.parameters import Floats, Layout
from jaxcara.model.survival.censoring import unsigned
from jaxcara.monitoring.monitor import Monitor
from jaxcara.monitoring.stopping_rule import Schedule

# A date is a sum of two times, so equal ones can differ by rounding.
_SAME_DATE = 1 + 1e-12

# The settings that can have a bound for each look, with the value that means no bound.
BOUNDS_BY_LOOK = {"futility": -np.inf, "inferiority": 0.0, "superiority": 1.0}


def _exit_dates(history: History) -> tuple[Floats, Floats]:
    """The dates at which the patients were last seen, and in order those of the events."""
    time, is_event = unsigned(history.responses)
    dates = history.times + time
    return dates, np.sort(dates[is_event])


def has_later_follow_up(history: History, layout: Layout) -> bool:
    """Whether a survival time runs on past the date of the last event."""
    if not layout.family.is_censored:
        return False
    dates, events = _exit_dates(history)
    return bool(dates.max() > events[-1] * _SAME_DATE)


def bounds_by_look(monitor: Monitor) -> dict[str, Floats]:
    """Each such setting that the monitor has, with an entry for every look."""
    found = {}
    for key, value in monitor.settings().items():
        if key in BOUNDS_BY_LOOK:
            found[key] = np.full(len(monitor.looks), BOUNDS_BY_LOOK[key])
            found[key][: len(value) if np.ndim(value) else None] = value
    return found


def with_looks(
    monitor: Monitor, looks: Sequence[float] | Floats, bounds: dict[str, Floats]
) -> Monitor:
    """The monitor with other looks, and these bounds at them."""
    changes = {}
    for key, values in bounds.items():
        # The last look has no bound for futility.
        listed = values[:-1] if key == "futility" else values
        changes[key] = listed[0] if len(set(listed)) == 1 else listed
    return monitor.replace(looks=np.asarray(looks, float), **changes)


def as_planned(monitor: Monitor, history: History, layout: Layout) -> tuple[Monitor, Schedule]:
    """A look takes all events of its date. Of two looks on one date, only the later is held."""
    counts = np.array(monitor.looks)
    if not layout.family.is_censored or not monitor.is_sized:
        return monitor, Schedule.at(counts)
    events = _exit_dates(history)[1]
    is_reached = counts <= len(events)
    dates = events[counts[is_reached].astype(int) - 1]
    counts[is_reached] = np.searchsorted(events, dates * _SAME_DATE, side="right")
    is_held = np.append(np.diff(counts) > 0, True)
    if not is_held.all():
        bounds = {key: values[is_held] for key, values in bounds_by_look(monitor).items()}
        monitor = with_looks(monitor, monitor.looks[is_held], bounds)
    return monitor, Schedule.at(counts[is_held])


def _leeway(counts: Floats) -> Floats:
    """How far a real look may be from its plan: a quarter of the way to a neighbour."""
    gaps = np.diff(counts, prepend=0)
    return np.minimum(gaps, np.append(gaps[1:], gaps[-1])) / 4


def until_now(plan: Schedule, known: int, is_final: bool, moves_a_look: bool) -> Schedule:
    """The planned looks before `known` responses, and then a look at that number.

    A look near a planned one takes its place. If it is just past that one, it does so only when
    it `moves_a_look`. Nothing but the final analysis takes the place of the last look.
    """
    leeway, last = _leeway(plan.counts), len(plan.counts) - 1
    passed_at = plan.counts + leeway if moves_a_look else plan.counts
    number = int((passed_at[:last] < known).sum())
    ends = is_final or known >= plan.counts[last]
    is_near = abs(known - plan.counts[number]) <= leeway[number]
    return Schedule(
        np.append(plan.counts[:number], known),
        np.append(plan.is_planned[:number], is_near and (number < last or ends)),
        bool(ends),
    )
