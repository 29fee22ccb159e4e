"""The loosest bounds, or the least critical value, with which a design holds its level."""

import functools
from collections.abc import Callable, Iterable, Sequence

from jaxcara.errors import InputError
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.monitor import short
from jaxcara.procedures.procedure import Procedure
from jaxcara.search.levels import error_rate, safe_rejections
from jaxcara.simulation.results import Simulation

_TIGHTEST, _LOOSEST = 1e-7, 1e4
# The factor is found to within this ratio.
_RESOLUTION = 1.01
Check = Callable[[Procedure], bool]
Run = Callable[..., Simulation]


def loosened(design: Procedure, factor: float, alpha: float) -> Procedure:
    assert design.monitoring
    return design.replace(monitoring=design.monitoring.loosened(factor, alpha))


def unbound(design: Procedure) -> Procedure:
    """The design whose level must hold: with no stop that may be overruled."""
    monitor = design.monitoring
    return design if monitor is None else design.replace(monitoring=monitor.unbound())


def _holds_level(result: Simulation) -> bool:
    return round(error_rate(result) * result.trials) <= safe_rejections(result)


def in_simulation(run: Run, nulls: Sequence[Scenario]) -> list[Check]:
    """`run(design, null)` must keep its seed, so that a looser monitor meets the same trials."""

    def holds(null: Scenario, design: Procedure) -> bool:
        return _holds_level(run(design, null))

    return [functools.partial(holds, null) for null in nulls]


def raised_for(
    run: Run, design: Procedure, test: Method, value: float, partial_nulls: Iterable[Scenario]
) -> float:
    """The least critical value, from this one up, that holds the family-wise error in each."""

    def holds(null: Scenario, tried: float) -> bool:
        return _holds_level(run(design, null, analysis=test.replace(critical_value=tried)))

    for null in partial_nulls:
        low = high = value
        while not holds(null, high):
            low, high = high, float(short(2 * high))
        # Three digits are as fine as the Monte Carlo error, and can be stated in a protocol.
        while low < (middle := float(short((low + high) / 2))) < high:
            low, high = (low, middle) if holds(null, middle) else (middle, high)
        value = high
    return value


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
                    raise InputError(
                        "no bounds of this monitor hold the level. Make its first look later."
                    )
        while high / low > _RESOLUTION:
            middle = (low * high) ** 0.5
            low, high = (middle, high) if passes(check, middle) else (low, middle)
        if low < most:
            checks.insert(0, checks.pop(checks.index(check)))
        start = most = low
    return most
