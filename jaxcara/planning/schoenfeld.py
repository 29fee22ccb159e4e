"""The log-rank statistic's mean and variance in a large trial: Schoenfeld's formula, in general.

An event at the time t since enrolment adds p (1 - p) to the information, and that times the log
hazard ratio at t to the score, where p is the arm's share beside the reference. With one ratio and
one p, the events needed are (z(alpha) + z(1 - power))^2 / (p (1 - p) log(ratio)^2).
"""

import numpy as np

from jaxcara.inference.method import Method
from jaxcara.model.parameters import Floats
from jaxcara.model.truth import Truth
from jaxcara.planning.signal import Signal


def _over(top: Floats, bottom: Floats) -> Floats:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0)


def event_signal(analysis: Method, allocation: Floats, truth: Truth, end: float) -> Signal:
    """That of the whole trial at the time `end`, and not of one patient."""
    assert truth.course is not None
    layout, ages = truth.params.layout, truth.course.ages(truth.schedule, end)
    shares = np.asarray(truth.params.prevalence)[:, None] * allocation
    others = tuple(j + 1 for j in range(len(layout.levels)) if j not in analysis.covariates)

    def pooled(table: Floats) -> Floats:
        """Over the covariates that the test does not stratify by."""
        crossed = (shares * table).reshape(-1, *layout.levels, layout.arms)
        return crossed.sum(others).reshape(len(crossed), -1, layout.arms)

    def pairs(table: Floats) -> Floats:
        return table[..., :-1] + table[..., -1:]

    events, at_risk, sizes = map(pooled, (ages.events, ages.at_risk, np.ones((1, 1, 1))))
    hazards, own = np.log(_over(events, at_risk).clip(1e-300)), _over(sizes[..., :-1], pairs(sizes))
    is_compared = (events[..., :-1] > 1e-200) & (events[..., -1:] > 1e-200)
    information = pairs(events) * own * (1 - own) * is_compared
    if events.shape[1] > 1:
        # Among n at risk an event tells 1 - 1 / n as much, and the others are a Poisson count.
        count = pairs(at_risk) / ages.widths[:, None, None]
        information *= 1 - _over(-np.expm1(-count), count)
    total = information.sum((0, 1))
    effect = _over((information * (hazards[..., :-1] - hazards[..., -1:])).sum((0, 1)), total)
    gap = layout.effect_direction * (effect - analysis.null_difference(layout))
    common = _over(np.sqrt((information * own).sum((0, 1))), total)
    covariance = np.outer(common, common)
    np.fill_diagonal(covariance, 1 / total.clip(1e-100))
    gap = np.where((abs(gap) > 1e-10) & (total > 0), gap, 0)
    return Signal(gap, covariance, covariance, np.zeros(()))  # type: ignore[arg-type]
