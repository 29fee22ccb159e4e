"""Change a real trial's plan of looks: move or remove some, or add one at the present data."""

from collections.abc import Sequence

import numpy as np

from jaxcara.hints import Floats
from jaxcara.monitoring.monitor import Monitor
from jaxcara.monitoring.stopping_rule import Schedule


def bounds_by_look(monitor: Monitor) -> dict[str, Floats]:
    """Each of the monitor's settings that is a bound, with an entry for every look."""
    found = {}
    for key, value in monitor.settings().items():
        if key in monitor._per_look_settings:
            found[key] = np.full(len(monitor.looks), monitor._per_look_settings[key].no_bound)
            given = np.asarray(value)
            found[key][: len(given) if given.ndim else None] = given
    return found


def with_looks(
    monitor: Monitor, looks: Sequence[float] | Floats, bounds: dict[str, Floats]
) -> Monitor:
    """The monitor with other looks, and these bounds at them."""
    changes = {}
    for key, values in bounds.items():
        listed = values if monitor._per_look_settings[key].has_last_look else values[:-1]
        changes[key] = listed[0] if len(set(listed)) == 1 else listed
    return monitor.replace(looks=np.asarray(looks, float), **changes)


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
