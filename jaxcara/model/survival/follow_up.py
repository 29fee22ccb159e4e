"""A survival trial's end, and the events and time at risk that it can expect by then."""

import math
from typing import NamedTuple

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Values
from jaxcara.model.accrual import Accrual
from jaxcara.model.parameters import Parameters
from jaxcara.model.survival.lifetimes import Lifetimes
from jaxcara.tracing.pytrees import Module

NEEDS_ACCRUAL = "a survival trial needs accrual: the patients who enrol in one unit of its time."
_PLACES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS = 48
# The cumulative hazards between which all but a rounding error of the events come.
_FIRST, _LAST = 1e-10, 36.0


class Ages(NamedTuple):
    """Expectations at quadrature nodes along the time since enrolment, `[nodes, strata, arms]`.

    Each cell is treated as if it had all the patients. The sum of `at_risk` is the time at risk,
    and that of `events` the events. `widths` are the stretches of time that the nodes stand for.
    """

    at_risk: Floats
    events: Floats
    widths: Floats


class FollowUpPlan(Module):
    """How long a survival trial follows its patients, and what it can expect to see by then.

    The trial ends at its `events` or its `duration`, whichever is first, or else when every patient
    has had the event or dropped out. With infinite `patients`, enrolment goes on until the end.

    Example:
        >>> truth = jc.Scenario.survival([[18, 12]], accrual=10, events=100).truth
        >>> round(truth.follow_up.balanced_end(truth.schedule, truth.params), 1)
        24.5
    """

    lifetimes: Lifetimes
    events: int | None = None
    duration: float | None = None
    patients: float = math.inf

    def _nodes(self, end: float, kinks: Floats | list[float]) -> tuple[Floats, Floats]:
        """Quadrature nodes and weights. Geometric panels suit any shape, and distant scales."""
        lifetimes = self.lifetimes
        high = min(end, lifetimes.time_at(_LAST).max())
        low = min(lifetimes.time_at(_FIRST).min(), high / 100)
        if lifetimes.dropout is not None:
            low = min(low, 0.1 / lifetimes.dropout.max())
        edges = np.r_[0, np.geomspace(low, high, _PANELS), lifetimes.starts, kinks]
        edges = np.unique(edges.clip(0, high))
        half = np.diff(edges)[:, None] / 2
        return (edges[:-1, None] + half * (_PLACES + 1)).ravel(), (half * _WEIGHTS).ravel()

    def true_means(self) -> Floats:
        if self.lifetimes.is_exponential:
            return self.lifetimes.scale[0]
        times, weights = self._nodes(math.inf, [])
        return (weights[:, None, None] * self.lifetimes.at(times)[0]).sum(0)

    def last_entry(self, accrual: Accrual) -> float:
        if accrual.period is not None:
            return float(accrual.period)
        return float(accrual.time_of(np.array(float(self.patients)), self.patients))

    def enrolled(self, accrual: Accrual | None, end: Floats | float) -> Floats | float:
        """The number of patients expected by each time, or their share if the size is open."""
        is_open = accrual is None or accrual.period is not None or math.isinf(np.max(end))
        size = 1.0 if math.isinf(self.patients) and is_open else self.patients
        return size if accrual is None else accrual.enrolled_by(np.asarray(end, float), size)

    def ages(self, accrual: Accrual | None, end: float) -> Ages:
        kinks: Floats | list[float] = []
        if accrual is not None and math.isfinite(end):
            kinks = end - np.r_[accrual.starts, self.last_entry(accrual)]
        times, weights = self._nodes(end, kinks)
        survival, log_hazard = self.lifetimes.at(times)
        at_risk = (weights * self.enrolled(accrual, end - times))[:, None, None] * survival
        if self.lifetimes.dropout is not None:
            at_risk *= np.exp(-self.lifetimes.dropout * times[:, None, None])
        return Ages(at_risk, at_risk * np.exp(log_hazard), weights)

    def events_by(self, accrual: Accrual | None, end: float, shares: Values) -> float:
        """The events expected by that time, if the cells have these shares of the patients."""
        return float((self.ages(accrual, end).events * shares).sum())

    def end(self, accrual: Accrual | None, shares: Values) -> float:
        """The expected time of the final analysis. It is infinite if that waits for everyone."""
        from scipy.optimize import brentq

        latest = math.inf if self.duration is None else self.duration
        if self.events is None or accrual is None:
            return latest
        if math.isinf(self.patients) and accrual.period is not None:
            return min(latest, accrual.period)

        needed = self.events * (1 + 1e-9)

        def shortfall(end: float) -> float:
            return needed - self.events_by(accrual, end, shares)

        if math.isfinite(min(self.patients, latest)) and shortfall(latest) > 0:
            return latest
        low = float(accrual.time_of(np.array(self.events / 2), self.patients))
        high = 4 * low
        while shortfall(high) > 0:
            low, high = high, 4 * high
        return brentq(shortfall, low, high, xtol=1e-12 * low)

    def balanced_end(self, accrual: Accrual | None, params: Parameters) -> float:
        """`end`, when the arms have equal shares."""
        return self.end(accrual, np.asarray(params.prevalence)[:, None] / params.layout.arms)

    def parameters(
        self, known: Parameters, accrual: Accrual | None, end: float | None = None
    ) -> Parameters:
        """The parameters that the data would give at `end`, by default the balanced end."""
        if end is None:
            end = self.balanced_end(accrual, known)
        ages, enrolled = self.ages(accrual, end), self.enrolled(accrual, end)
        events = ages.events.sum(0)
        if not (events > 1e-100 * enrolled).all():
            raise InputError("some arm could have no event before the trial ends.")
        is_plain = self.lifetimes.is_exponential
        mean = self.lifetimes.scale[0] if is_plain else ages.at_risk.sum(0) / events
        return known.replace(mean=mean, variance=mean**2 * enrolled / events)


def checked_ending(events: object = None, duration: object = None) -> dict[str, float]:
    """Check the `events` and the `duration`, and return those that are given."""
    ending: dict[str, float] = {}
    if events is not None:
        ending["events"] = checks.whole("events", events, 1, checks.MAX_PATIENTS)
    if duration is not None:
        ending["duration"] = checks.within("duration", duration, 0, ends="(]")
    return ending
