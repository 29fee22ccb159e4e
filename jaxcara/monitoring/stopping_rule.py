"""A monitor as it applies to one trial, and the state that it carries from look to look.

A `Monitor` is a plan that suits any trial. `StoppingRule.of` binds it to one trial: it fixes the
test, the number of responses at each look, and the bounds on Z. That work is done once, in NumPy.
The result is a pytree that goes into the compiled trial, where two pure functions use it:

- `start` gives the `MonitorState` before the first look.
- `after` holds one look. It shows the monitor a `Look`, checks the `Decision`, and returns the next
  state. Once the trial has stopped, it returns the state unchanged.

Simulation, exact enumeration and the interim analysis of a real trial all go through `after`, so
they reach the same decisions. A real trial passes a `Schedule`, since its looks can fall at other
counts than were planned.

Example:
    >>> from jaxcara.inference.expected_counts import ExpectedCounts
    >>> from jaxcara.monitoring.stopping_rule import StoppingRule
    >>> counts = ExpectedCounts(jc.Scenario([[1, 0]]).params.layout, patients=300)
    >>> rule = StoppingRule.of(jc.monitors.Spending([100, 200, 300]), None, counts, alpha=0.05)
    >>> rule.analysis.name, rule.boundaries.round(2)
    ('wald', array([3.71, 2.51, 1.99]))
    >>> bool(rule.start(arms=2).goes_on)
    True
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Bools, Floats, Ints, Values
from jaxcara.inference.automatic import checked_analysis
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData
from jaxcara.monitoring.look import Decision, Look
from jaxcara.monitoring.monitor import Monitor
from jaxcara.tracing.pytrees import Module, select, static


class MonitorState(NamedTuple):
    """What a monitor has decided so far, in JAX during a trial and in NumPy after it.

    The fields from `active` to `statistics` have an entry for each arm.

    Attributes:
        goes_on: Whether the trial still enrols patients.
        look: The index of the last look that was held, or -1 before the first.
        enrolled: The number of patients at that look.
        active: The arms that have neither won nor been dropped.
        wins: The arms that have won.
        dropped: The arms that were dropped.
        worse: The dropped arms that a two-sided test showed to be worse.
        statistics: The statistics at that look, with NaN for an arm that had already left.
        first_rejection: The look at which the null was first rejected, or else the number of looks.
        strength: The largest statistic at that look, or else at the last that was held.
    """

    goes_on: Array
    look: Array
    enrolled: Array
    active: Array
    wins: Array
    dropped: Array
    worse: Array
    statistics: Array
    first_rejection: Array
    strength: Array

    @property
    def rejects(self) -> Array:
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
    is_planned: Bools
    ends: bool = True
    reads_all: bool = True

    @staticmethod
    def at(counts: Floats) -> "Schedule":
        """Return a schedule of planned looks, of which the last is the final analysis."""
        return Schedule(counts, np.ones(len(counts), bool))


def _by_arm(name: str, value: object, arms: int, filler: float) -> Array:
    """Give a field of a `Decision` an entry for each arm, with `filler` for a missing reference."""
    value = jnp.asarray(value)
    if value.shape not in ((), (arms - 1,), (arms,)):
        raise InputError(f"a Decision's {name} needs {arms} entries, or {arms - 1}.")
    if isinstance(filler, bool) and value.dtype != bool:
        raise InputError(f"a Decision's {name} must be true or false, as from a comparison.")
    return (
        value if value.shape == (arms,) else jnp.append(jnp.broadcast_to(value, arms - 1), filler)
    )


class StoppingRule(Module):
    """A monitor, with the test, looks and bounds that it has in one trial.

    Attributes:
        monitor: The monitor, whose looks are numbers of responses or events.
        analysis: The test of every look.
        counts: As in `Schedule`, like `is_planned` and `reads_all`.
        boundaries: The bound on Z at each look, if the monitor has such bounds.
        final: The index of the final analysis, or the number of looks if it is still to come.
        unit: What the looks count, for messages.
        futility_boundaries: Any futility bounds that follow from bounds on a forecast.
    """

    monitor: Monitor
    analysis: Method
    counts: Ints
    boundaries: Floats | None
    final: np.int32
    is_planned: Bools
    reads_all: np.bool_
    unit: str = static(default="responses")
    futility_boundaries: Floats | None = None

    @staticmethod
    def of(
        monitor: Monitor,
        analysis: Method | None,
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
            monitor._futility_boundaries(test, expected_counts, alpha, counts),
        )

    def start(self, arms: int) -> MonitorState:
        """Return the state before the first look."""
        none, zero = jnp.zeros(arms, bool), jnp.zeros((), jnp.int32)
        undefined, count = jnp.full(arms, jnp.nan, float), zero + len(self.counts)
        lowest = jnp.full((), -jnp.inf, float)
        goes_on = jnp.ones((), bool)
        return MonitorState(
            goes_on, zero - 1, zero, ~none, none, none, none, undefined, count, lowest
        )

    def at_every_look(self, state: MonitorState) -> MonitorState:
        """Repeat a state along a new first axis, to make room for a record of every look."""
        return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(self.counts), *x.shape)), state)

    def _decision(self, look: Look) -> Decision:
        found = checks.traced_call("the monitor", self.monitor.decide, look)
        if not isinstance(found, Decision) or (found.stops is not None and np.ndim(found.stops)):
            raise InputError(
                "a monitor must return a jc.monitors.Decision, whose stops is one value."
            )
        return found._replace(statistics=look.z) if found.statistics is None else found

    def look_at(self, data: TrialData, active: Array, number: Array) -> Look:
        """Return what the monitor sees of these data, at the look with this index."""
        is_last, is_planned = number == self.final, jnp.asarray(self.is_planned)[number]
        boundary = None if self.boundaries is None else jnp.asarray(self.boundaries)[number]
        fraction = data.observed.sum() / jnp.asarray(self.monitor.looks)[-1]
        look = Look(data, active, number, fraction, is_last, is_planned, boundary, self.analysis)
        if self.futility_boundaries is None:
            return look
        low = jnp.where(
            is_planned & ~is_last, jnp.asarray(self.futility_boundaries)[number], -np.inf
        )
        return look.replace(futility_boundary=low)

    def after(
        self, state: MonitorState, data: TrialData, number: Array, is_due: bool | Values = True
    ) -> MonitorState:
        """Return the state after this look. It is unchanged if the look is not due or too late."""
        arms, active = data.layout.arms, state.active
        look = self.look_at(data, active, number)
        found = self._decision(look)
        wins, drops, worse = (
            active & _by_arm(name, getattr(found, name), arms, False)
            for name in ("wins", "drops", "worse")
        )
        statistics = _by_arm("statistics", found.statistics, arms, jnp.nan).astype(float)
        statistics = jnp.where(active, statistics, jnp.nan)
        sizes = abs(statistics) if self.analysis.sides == 2 else statistics
        is_reference = np.arange(arms) == arms - 1
        wins |= is_reference & active & (state.worse | worse)[:-1].all()
        drops, is_first = (drops | worse) & ~wins, ~state.rejects
        left = active & ~wins & ~drops
        stops = wins.any() if found.stops is None else jnp.asarray(found.stops, bool)
        new = MonitorState(
            ~(stops | look.is_last | (left.sum() < 2)),
            number,
            data.assigned.sum().astype(jnp.int32),
            left,
            state.wins | wins,
            state.dropped | drops,
            state.worse | worse,
            statistics,
            jnp.where(is_first & (wins | worse).any(), number, state.first_rejection),
            jnp.where(is_first, jnp.where(sizes == sizes, sizes, -jnp.inf).max(), state.strength),
        )
        return select(state.goes_on & is_due, new, state)
