"""All that a real trial does differently for survival times.

This is the one place in `conduct/` that tells them from complete responses.
`response_handling(layout)` picks a `ResponseHandling`, and the other files call its methods.
"""

import math
from collections.abc import Iterator
from typing import TypedDict

import numpy as np
from jax import Array

from jaxcara.conduct import observed_conduct
from jaxcara.conduct.effects import Effect
from jaxcara.conduct.schedule import bounds_by_look, with_looks
from jaxcara.conduct.survival import Curve, kaplan_meier, median_interval
from jaxcara.engine.replay import History
from jaxcara.hints import Floats
from jaxcara.inference.method import Method
from jaxcara.inference.results import Conclusion
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout
from jaxcara.model.survival.censoring import unsigned
from jaxcara.model.truth import Truth
from jaxcara.monitoring.monitor import Monitor
from jaxcara.monitoring.stopping_rule import Schedule

# Under this many events on an arm, a variance from its own rate is too uncertain.
FEW_EVENTS = 10
# A date is a sum of two times, so equal ones can differ by rounding.
_SAME_DATE = 1 + 1e-12


class FurtherResults(TypedDict, total=False):
    """The fields of an `Analysis` that only some kinds of response fill in."""

    hazard_ratio: Effect
    curves: list[Curve]
    medians: Effect


class ResponseHandling:
    """For responses that are complete once they are known."""

    def can_replay(self, is_dated: bool) -> bool:
        """Whether the table shows what was known at earlier times.

        Without dates, a complete response counts as known before the next patient came.
        """
        return True

    def as_planned(self, monitor: Monitor, history: History) -> tuple[Monitor, Schedule]:
        """The planned looks as these patients would meet them, and the monitor that has those."""
        return monitor, Schedule.at(np.array(monitor.looks))

    def has_later_follow_up(self, history: History) -> bool:
        """Whether the data go on past the date of the last response or event."""
        return False

    def early_end(self, truth: Truth, patients: int, last_look: float) -> str | None:
        """The condition, in words, under which the trial is over though short of its last look."""
        return "no more responses will come" if patients >= last_look else None

    def conduct(self, truth: Truth, history: History, patients: int, last: int | None) -> Truth:
        """A truth in which the trial runs as it did. `last` is the count at any last look."""
        return observed_conduct.of_complete_responses(truth, history)

    def size_for_last_look(self, history: History, last: int) -> int | None:
        """The patients whom that look needs, or None if the data cannot tell."""
        return math.ceil(last / (1 - np.isnan(history.responses).mean()))

    def has_variation(self, method: Method, data: TrialData) -> Array:
        """Whether the responses differ at all, so that they could show an effect. It is traced."""
        return method.cells(data).varies

    def further_results(self, data: TrialData, overall: Effect, alpha: float) -> FurtherResults:
        return {}

    def cautions(self, method: Method, data: TrialData, found: Conclusion) -> Iterator[str]:
        """Warnings about the trial's own test."""
        test = f"The {method.title} test"
        if pending := int((data.assigned - data.observed).sum()):
            yield f"{pending:,} of the patients have no response, and are not in the estimates."
        if np.isnan(found.p_value):
            yield (
                f"{test} has no statistic: an arm cannot be compared, or the standard error "
                "cannot be estimated."
            )
        elif np.isnan(found.statistic):
            yield "No two responses in a stratum differ, so there is no evidence of an effect."
        elif (events := fewest_events(data)) < FEW_EVENTS / 2:
            yield (
                f"An arm expects as few as {events:.2g} of the rarer outcome, so the p-value is "
                f"approximate.{_advice(method, data)}"
            )
        elif method.is_liberal_with_few_events and events < FEW_EVENTS:
            yield (
                f"{test} can reject too often with {events:.2g} events on an arm: see the score "
                "test."
            )
        elif (
            method._effect_scale.is_ratio
            and not method._fits_likelihood
            and _is_widely_spread(data)
        ):
            yield (
                "The test of a ratio can reject too often with responses this skewed. See the "
                "re-randomization test."
            )


class _SurvivalHandling(ResponseHandling):
    """For censored times, whose looks count events."""

    def can_replay(self, is_dated: bool) -> bool:
        return is_dated

    def as_planned(self, monitor: Monitor, history: History) -> tuple[Monitor, Schedule]:
        """A look takes all events of its date. Of two looks on one date, only the later is held."""
        counts = np.array(monitor.looks)
        events = _exit_dates(history)[1]
        is_reached = counts <= len(events)
        dates = events[counts[is_reached].astype(int) - 1]
        counts[is_reached] = np.searchsorted(events, dates * _SAME_DATE, side="right")
        is_held = np.append(np.diff(counts) > 0, True)
        if not is_held.all():
            bounds = {key: values[is_held] for key, values in bounds_by_look(monitor).items()}
            monitor = with_looks(monitor, monitor.looks[is_held], bounds)
        return monitor, Schedule.at(counts[is_held])

    def has_later_follow_up(self, history: History) -> bool:
        dates, events = _exit_dates(history)
        return bool(dates.max() > events[-1] * _SAME_DATE)

    def early_end(self, truth: Truth, patients: int, last_look: float) -> str | None:
        duration = truth.planned_duration
        return None if duration is None else f"the trial has reached its duration of {duration:g}"

    def conduct(self, truth: Truth, history: History, patients: int, last: int | None) -> Truth:
        return observed_conduct.of_censored_times(truth, history, patients, last)

    def size_for_last_look(self, history: History, last: int) -> int | None:
        return None

    def has_variation(self, method: Method, data: TrialData) -> Array:
        return data.observed.any()

    def further_results(self, data: TrialData, overall: Effect, alpha: float) -> FurtherResults:
        assert data.follow_up is not None
        _, arm, time, event = map(np.asarray, data.follow_up)
        curves = [kaplan_meier(time[arm == k], event[arm == k]) for k in range(data.layout.arms)]
        medians = [(curve.median, *median_interval(curve, alpha)) for curve in curves]
        return {
            "hazard_ratio": Effect(*np.exp(overall)),
            "curves": curves,
            "medians": Effect(*np.transpose(medians)),
        }

    def cautions(self, method: Method, data: TrialData, found: Conclusion) -> Iterator[str]:
        sizes = data.assigned.sum(0)
        events = float(data.observed.sum() * sizes.min() / sizes.sum())
        if not data.observed.any():
            yield "There is no event, so there is no evidence of an effect."
            return
        if np.isnan(found.p_value):
            yield f"The {method.title} test has no statistic: an arm cannot be compared."
        elif events < FEW_EVENTS / 2:
            yield (
                f"An arm expects as few as {events:.2g} events, so the p-value is approximate."
                + _advice(method, data)
            )
        if np.isnan(found.estimate).any():
            yield (
                "A hazard ratio has no finite estimate: its arm or the reference has no event "
                "while the other has a patient at risk."
            )


def response_handling(layout: Layout) -> ResponseHandling:
    return _SurvivalHandling() if layout.family.is_censored else ResponseHandling()


def _advice(method: Method, data: TrialData) -> str:
    return " Prefer the re-randomization test." if method.has_sharp_null(data.layout) else ""


def _exit_dates(history: History) -> tuple[Floats, Floats]:
    """The dates at which the patients were last seen, and in order those of the events."""
    time, is_event = unsigned(history.responses)
    dates = history.times + time
    return dates, np.sort(dates[is_event])


def _is_widely_spread(data: TrialData) -> bool:
    """Whether the SD within cells exceeds the mean, and the variance is twice the family's."""
    counts = data.observed
    mean, variance = (counts * data.average).sum() / counts.sum(), data.squares.sum() / counts.sum()
    return bool(variance > mean**2 and variance > 2 * data.layout.family.variance(mean))


def fewest_events(data: TrialData) -> float:
    """The fewest of an outcome that an arm would expect if the arms were equal."""
    family, counts = data.layout.family, data.observed.sum(0)
    rate = (data.observed * data.average).sum() / counts.sum()
    return float(counts.min() * min(rate, family.highest - rate)) if family.is_count else np.inf
