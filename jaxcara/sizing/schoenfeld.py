"""The log-rank statistic's mean in a large trial: Schoenfeld's formula, and what shares do to it.

At equal shares an event adds a quarter to the information, and that times the log hazard ratio to
the score. With one ratio, the events needed are 4 (z(alpha) + z(1 - power))^2 / log(ratio)^2.

Putting p (1 - p) for the quarter would miss the power by three points at 2:1, either way. So other
shares scale the mean as they scale the test's own sums: observed less expected events, over the
root of their variance, at the numbers expected to be at risk. A ratio that changes with time or
stratum takes those sums alone.
"""

from typing import NamedTuple

import numpy as np

from jaxcara.hints import Floats
from jaxcara.inference.method import Method
from jaxcara.model.arms import over_reference
from jaxcara.model.parameters import Parameters
from jaxcara.model.survival.follow_up import Ages
from jaxcara.model.survival.truth import SurvivalTruth
from jaxcara.sizing.noncentrality import Noncentrality


class _Sums(NamedTuple):
    """The log-rank test's expected sums, for each arm against the last.

    Attributes:
        schoenfeld: The mean of Z by Schoenfeld's formula for equal shares.
        own: The mean of Z from the test's own sums.
        information: The variance of the score, as the test takes it.
        shared: The part of the information that the last arm's events give.
        spread: The SD of Z, given who is at risk.
    """

    schoenfeld: Floats
    own: Floats
    information: Floats
    shared: Floats
    spread: Floats


def _ratio_or_zero(top: Floats, bottom: Floats) -> Floats:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), 0)


def _pairs(table: Floats) -> Floats:
    return table[..., :-1] + table[..., -1:]


def _sums(analysis: Method, allocation: Floats, params: Parameters, ages: Ages) -> _Sums:
    layout, shares = params.layout, np.asarray(params.prevalence)[:, None] * allocation
    others = tuple(j + 1 for j in range(len(layout.levels)) if j not in analysis.covariates)

    def pooled(table: Floats) -> Floats:
        """Sum over the covariates that the test does not stratify by."""
        crossed = (shares * table).reshape(-1, *layout.levels, layout.arms)
        return crossed.sum(others).reshape(len(crossed), -1, layout.arms)

    events, at_risk = pooled(ages.events), pooled(ages.at_risk)
    weight = _pairs(events) * (events[..., :-1] > 1e-200) * (events[..., -1:] > 1e-200)
    if events.shape[1] > 1:
        # Among n at risk an event has 1 - 1 / n of the information. The others are Poisson.
        count = _pairs(at_risk) / ages.widths[:, None, None]
        weight *= 1 - _ratio_or_zero(-np.expm1(-count), count)

    def total(terms: Floats) -> Floats:
        return (weight * terms).sum((0, 1))

    hazards = np.log(_ratio_or_zero(events, at_risk).clip(1e-300))
    gaps = over_reference(hazards) - analysis.null_difference(layout)
    expected, observed = (
        _ratio_or_zero(each[..., :-1], _pairs(each)) for each in (at_risk, events)
    )
    # A margin is tested in Cox's model, whose information is that at the true ratio.
    share = expected if analysis.margin is None else observed
    variance = share * (1 - share)
    score = observed - expected if analysis.margin is None else variance * gaps
    return _Sums(
        _ratio_or_zero(total(gaps), 2 * np.sqrt(weight.sum((0, 1)))),
        _ratio_or_zero(total(score), np.sqrt(total(variance))),
        total(variance),
        total(variance * share),
        np.sqrt(_ratio_or_zero(total(observed * (1 - observed)), total(variance))),
    )


def log_rank_noncentrality(
    analysis: Method, allocation: Floats, truth: SurvivalTruth, end: float
) -> Noncentrality:
    """On the scale of Z, and for the whole trial at the time `end`, not for one patient."""
    params, ages = truth.params, truth.follow_up.ages(truth.schedule, end)
    given = _sums(analysis, allocation, params, ages)
    equal = _sums(analysis, np.full(allocation.shape, 1 / params.layout.arms), params, ages)
    is_one_ratio = np.ptp(truth.follow_up.lifetimes.log_ratios(), axis=(0, 1)) < 1e-9
    drift = given.own * np.where(
        is_one_ratio & (equal.own != 0), _ratio_or_zero(abs(equal.schoenfeld), abs(equal.own)), 1
    )
    loading = np.sqrt(_ratio_or_zero(given.shared, given.information))
    correlation = np.outer(loading, loading)
    np.fill_diagonal(correlation, 1)
    drift = np.where(abs(drift) > 1e-7, params.layout.effect_direction * drift, 0)
    # Who is at risk depends on the events, which undoes a gain in precision but not a loss.
    sd = _ratio_or_zero(given.spread, equal.spread).clip(1)
    return Noncentrality(drift, correlation, correlation * np.outer(sd, sd), np.zeros(()))
