"""A real trial's estimated effects, each with the interval that its test does not reject."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcara.hints import Floats
from jaxcara.inference.intervals import interval
from jaxcara.inference.method import Method
from jaxcara.inference.results import Contrasts
from jaxcara.inference.subgroups import Subgroups
from jaxcara.model.data import TrialData
from jaxcara.tracing.compiling import run_once


class Effect(NamedTuple):
    """Each arm's difference from the last, along the last axis, with its interval."""

    estimate: Floats
    low: Floats
    high: Floats


def _against(analysis: Method, data: TrialData, null: Array) -> Contrasts:
    return analysis.against(data, null)


def _effect(
    analysis: Method,
    against: Callable[[Floats], Contrasts],
    shape: int | tuple[int, ...],
    alpha: float,
    widest: float,
) -> Effect:
    """Invert the test. `against` gives its contrasts under any null values of the effects."""
    estimate = np.asarray(against(np.zeros(shape)).estimate)
    at_estimate = against(np.nan_to_num(estimate))
    error = np.sqrt(np.diagonal(at_estimate.covariance, axis1=-2, axis2=-1))
    # A variance under the null can be zero at the estimate, and not beside it.
    step = np.where(error > 0, error, 1e-3 * abs(estimate) + 1e-9)
    has_variance = np.isfinite(
        against(np.nan_to_num(estimate - step * np.sign(estimate + 1e-300))).z
    )
    centre = np.where(has_variance, estimate - at_estimate.gap, np.nan)
    ends = interval(lambda null: analysis.excludes(against(null), alpha), centre, step, widest)
    return Effect(estimate, *ends)


def overall_effect(analysis: Method, data: TrialData, alpha: float) -> Effect:
    def against(null: Floats) -> Contrasts:
        return run_once(_against, analysis, data, null)

    return _effect(analysis, against, data.layout.arms - 1, alpha, analysis.widest(data.layout))


def stratum_effects(subgroups: Subgroups, data: TrialData, alpha: float) -> Effect:
    """The effects in each stratum. Their intervals make no allowance for the number of strata."""
    rows = np.flatnonzero((data.observed[:, :-1].sum(1) > 0) & (data.observed[:, -1] > 0))
    found = np.full((3, data.layout.strata, data.layout.arms - 1), np.nan)

    def against(null: Floats) -> Contrasts:
        return run_once(type(subgroups).contrasts, subgroups, data, rows, null)

    if len(rows):
        widest = subgroups.within.widest(data.layout)
        found[:, rows] = _effect(subgroups.within, against, found[0, rows].shape, alpha, widest)
    return Effect(*found)
