"""The loosest bounds, or the least critical value, with which a design holds its level."""

import functools
from collections.abc import Callable, Iterable, Sequence

from jaxcara.errors import InputError
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.monitor import short
from jaxcara.procedures.procedure import Procedure
from jaxcara.search.levels import error_rate, safe_count
from jaxcara.search.simulator import Simulator
from jaxcara.simulation.results import Simulation

_TIGHTEST, _LOOSEST = 1e-7, 1e4
# The factor is found to within this ratio.
_RESOLUTION = 1.01
# Whether a design holds its level in one null.
LevelCheck = Callable[[Procedure], bool]


def loosened(design: Procedure, factor: float, alpha: float) -> Procedure:
    """The design with its monitor's bounds moved by a factor. Above 1, it rejects more often."""
    assert design.monitoring
    return design.replace(monitoring=design.monitoring.loosened(factor, alpha))


def unbound(design: Procedure) -> Procedure:
    """The design without its non-binding futility stops. The level must hold without them."""
    monitor = design.monitoring
    return design if monitor is None else design.replace(monitoring=monitor.unbound())


def _holds_level(result: Simulation) -> bool:
    return round(error_rate(result) * result.trials) <= safe_count(result.trials, result.alpha)


def simulated_checks(run: Simulator, nulls: Sequence[Scenario]) -> list[LevelCheck]:
    """A check for each null. The seed is fixed, so a looser monitor meets the same trials."""

    def holds(null: Scenario, design: Procedure) -> bool:
        return _holds_level(run(design, null))

    return [functools.partial(holds, null) for null in nulls]


def raised_for(
    run: Simulator, design: Procedure, value: float, partial_nulls: Iterable[Scenario]
) -> float:
    """The least critical value, from this one up, that holds the family-wise error in each."""

    def holds(null: Scenario, tried: float) -> bool:
        return _holds_level(run.at_critical_value(tried)(design, null))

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
    checks: list[LevelCheck],
    start: float = 1.0,
    highest: float = _LOOSEST,
) -> float:
    """The largest factor for `loosened` that passes every check. Each can only lower it.

    The check that binds is moved to the front of the list, which shortens the next search.
    """
    # This raises an error if the monitor's bounds cannot be moved.
    loosened(design, 1, alpha)

    def passes(check: LevelCheck, factor: float) -> bool:
        try:
            return check(unbound(loosened(design, factor, alpha)))
        except InputError:
            # Bounds that are loosened too far cross the bounds for futility.
            if factor <= 1:
                raise
            return False

    highest = min(highest, _LOOSEST)
    for check in list(checks):
        low = high = min(start, highest)
        step = 1.1
        if passes(check, low):
            while low < highest and passes(check, high := min(low * step, highest)):
                low, step = high, step**2
        else:
            while not passes(check, low := high / step):
                high, step = low, step**2
                if low < _TIGHTEST:
                    raise InputError(
                        "no bounds of this monitor control the type I error. Make its first look "
                        "later."
                    )
        while high / low > _RESOLUTION:
            middle = (low * high) ** 0.5
            low, high = (middle, high) if passes(check, middle) else (low, middle)
        if low < highest:
            checks.insert(0, checks.pop(checks.index(check)))
        start = highest = low
    return highest
