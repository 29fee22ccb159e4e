"""The loosest bounds with which a monitor holds its level."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from jaxcara.errors import InputError
from jaxcara.model.scenario import Scenario
from jaxcara.planning.levels import safe_rejections
from jaxcara.procedures.procedure import Procedure

_TIGHTEST, _LOOSEST = 1e-7, 1e4
# The factor is found to within this ratio.
_RESOLUTION = 1.01
Check = Callable[[Procedure], bool]


def loosened(design: Procedure, factor: float, alpha: float) -> Procedure:
    assert design.monitoring
    return design.replace(monitoring=design.monitoring.loosened(factor, alpha))


def unbound(design: Procedure) -> Procedure:
    """The design whose level must hold: with no stop that may be overruled."""
    monitor = design.monitoring
    return design if monitor is None else design.replace(monitoring=monitor.unbound())


def in_simulation(run: Any, nulls: Sequence[Scenario]) -> list[Check]:
    """`run(design, null)` must keep its seed, so that a looser monitor meets the same trials."""

    def holds(null: Scenario, design: Procedure) -> bool:
        result = run(design, null)
        return round(result.rejection_rate * result.trials) <= safe_rejections(result)

    return [functools.partial(holds, null) for null in nulls]


def loosest(
    design: Procedure,
    alpha: float,
    checks: list[Check],
    start: float = 1.0,
    most: float = _LOOSEST,
) -> float:
    """The largest factor for `loosened` that passes every check. Each can only lower it.

    The one that binds is moved to the front of the list, which spares the next search.
    """
    # A monitor that cannot be moved says so here.
    loosened(design, 1, alpha)

    def passes(check: Check, factor: float) -> bool:
        try:
            return check(unbound(loosened(design, factor, alpha)))
        except InputError:
            # Loose enough, its bounds cross.
            if factor <= 1:
                raise
            return False

    most = min(most, _LOOSEST)
    for check in list(checks):
        low = high = min(start, most)
        step = 1.1
        if passes(check, low):
            while low < most and passes(check, high := min(low * step, most)):
                low, step = high, step**2
        else:
            while not passes(check, low := high / step):
                high, step = low, step**2
                if low < _TIGHTEST:
                    raise InputError("no bounds of this monitor hold the level. Look later.")
        while high / low > _RESOLUTION:
            middle = (low * high) ** 0.5
            low, high = (middle, high) if passes(check, middle) else (low, middle)
        if low < most:
            checks.insert(0, checks.pop(checks.index(check)))
        start = most = low
    return most
