"""A monitor at work in one trial: its looks, its test, and what it has decided so far."""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcara.errors import InputError
from jaxcara.inference.automatic import checked_analysis
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Floats
from jaxcara.monitoring.look import Decision, Look
from jaxcara.monitoring.monitor import Monitor
from jaxcara.tracing.pytrees import Module, select, static


class MonitorState(NamedTuple):
    """Where a monitored trial stands. The arrays have an entry for each arm.

    Attributes:
        goes_on: Whether it still takes patients.
        look: The last look that it held, from 0, or -1.
        enrolled: The patients by then.
        active: The arms that have neither won nor been dropped.
        wins: Those that have won.
        dropped: Those that were dropped.
        worse: Of those, the ones that a two-sided test showed to be worse.
        statistics: What that look was decided on. NaN for an arm that had left.
        first_rejection: The look at which the null was first rejected, or else the number of looks.
        strength: The largest statistic at that look, or else at the last that was held.
    """

    goes_on: Any
    look: Any
    enrolled: Any
    active: Any
    wins: Any
    dropped: Any
    worse: Any
    statistics: Any
    first_rejection: Any
    strength: Any

    @property
    def rejects(self) -> Any:
        return (self.wins + self.worse).any(-1)


class Schedule(NamedTuple):
    """The looks that a trial holds. In a real trial they can differ from the monitor's plan.

    Attributes:
        counts: The known responses, or events, at each look.
        is_planned: Whether each stands for one of the monitor's looks, and is not an extra one.
        ends: Whether the last of them is the final analysis.
        reads_all: For survival times, whether the last look reads all of the follow-up, and not
            only that up to the date of its event.
    """

    counts: Floats
    is_planned: NDArray[np.bool_]
    ends: bool = True
    reads_all: bool = True

    @staticmethod
    def at(counts: Floats) -> "Schedule":
        """Planned looks, of which the last is the final analysis."""
        return Schedule(counts, np.ones(len(counts), bool))


def _by_arm(name: str, value: Any, arms: int, filler: Any) -> Array:
    """One value is for every arm but the reference."""
    value = jnp.asarray(value)
    if value.shape not in ((), (arms - 1,), (arms,)):
        raise InputError(f"a Decision's {name} needs {arms} entries, or {arms - 1}.")
    if isinstance(filler, bool) and value.dtype != bool:
        raise InputError(f"a Decision's {name} must be true or false, as from a comparison.")
    return (
        value if value.shape == (arms,) else jnp.append(jnp.broadcast_to(value, arms - 1), filler)
    )


class StoppingRule(Module):
    """`final` is the place of the final analysis. `Schedule` explains the other numbers."""

    monitor: Monitor
    analysis: Method
    counts: Any
    boundaries: Any
    final: Any
    is_planned: Any
    reads_all: Any
    unit: str = static(default="responses")

    @staticmethod
    def of(
        monitor: Monitor,
        analysis: Any,
        expected_counts: ExpectedCounts,
        alpha: float,
        schedule: Schedule | None = None,
    ) -> "StoppingRule":
        """Without a `schedule`, the looks are held just as the monitor plans them."""
        test = monitor.analysis_for(checked_analysis(analysis), expected_counts)
        counts, is_planned, ends, reads_all = schedule or Schedule.at(monitor.looks)
        return StoppingRule(
            monitor,
            test,
            counts.astype(np.int32),
            monitor.boundaries(test, expected_counts, alpha, counts, ends),
            np.int32(len(counts) - ends),
            is_planned,
            np.bool_(reads_all),
            expected_counts.layout.family.unit,
        )

    def start(self, arms: int) -> MonitorState:
        none, zero = jnp.zeros(arms, bool), jnp.zeros((), jnp.int32)
        undefined, count = jnp.full(arms, jnp.nan, float), zero + len(self.counts)
        lowest = jnp.full((), -jnp.inf, float)
        goes_on = jnp.ones((), bool)
        return MonitorState(
            goes_on, zero - 1, zero, ~none, none, none, none, undefined, count, lowest
        )

    def at_every_look(self, monitor_state: MonitorState) -> MonitorState:
        return jax.tree.map(
            lambda x: jnp.broadcast_to(x, (len(self.counts), *x.shape)), monitor_state
        )

    def _decision(self, look: Look) -> Decision:
        try:
            found = self.monitor.decide(look)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "the monitor cannot be traced by JAX: use jax.numpy in place of numpy or math, and "
                f"jnp.where in place of `if`. ({str(error).splitlines()[0]})"
            ) from error
        if not isinstance(found, Decision) or np.ndim(cast(Any, found.stops)):
            raise InputError(
                "a monitor must return a jc.monitors.Decision, whose stops is one value."
            )
        return found._replace(statistics=look.z) if found.statistics is None else found

    def after(
        self, monitor_state: MonitorState, data: TrialData, number: Array, is_due: Any = True
    ) -> MonitorState:
        """Hold a look that is due, unless the trial has ended."""
        arms, active, looks = (
            data.layout.arms,
            monitor_state.active,
            jnp.asarray(self.monitor.looks),
        )
        is_last = number == self.final
        boundary = None if self.boundaries is None else jnp.asarray(self.boundaries)[number]
        is_planned = jnp.asarray(self.is_planned)[number]
        fraction = data.observed.sum() / looks[-1]
        look = Look(data, active, number, fraction, is_last, is_planned, boundary, self.analysis)
        found = self._decision(look)
        wins, drops, worse = (
            active & _by_arm(name, getattr(found, name), arms, False)
            for name in ("wins", "drops", "worse")
        )
        statistics = _by_arm("statistics", found.statistics, arms, jnp.nan).astype(float)
        statistics = jnp.where(active, statistics, jnp.nan)
        sizes = abs(statistics) if self.analysis.sides == 2 else statistics
        is_reference = np.arange(arms) == arms - 1
        wins |= is_reference & active & (monitor_state.worse | worse)[:-1].all()
        drops, is_first = (drops | worse) & ~wins, ~monitor_state.rejects
        left = active & ~wins & ~drops
        stops = wins.any() if found.stops is None else jnp.asarray(found.stops, bool)
        new = MonitorState(
            ~(stops | is_last | (left.sum() < 2)),
            number,
            data.assigned.sum().astype(jnp.int32),
            left,
            monitor_state.wins | wins,
            monitor_state.dropped | drops,
            monitor_state.worse | worse,
            statistics,
            jnp.where(is_first & (wins | worse).any(), number, monitor_state.first_rejection),
            jnp.where(
                is_first, jnp.where(sizes == sizes, sizes, -jnp.inf).max(), monitor_state.strength
            ),
        )
        return select(monitor_state.goes_on & is_due, new, monitor_state)
