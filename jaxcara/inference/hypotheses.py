"""Which conclusions are right and wrong in a scenario, and a scenario in which all are wrong."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcara.inference.method import Method
from jaxcara.model.families import Tabulated
from jaxcara.model.lifetimes import Lifetimes
from jaxcara.model.scenario import Scenario
from jaxcara.model.truth import Pool, Truth


def effects_over_time(truth: Truth) -> tuple[Any, float]:
    """Differences from the reference at the start and at the end, and their rounding error.

    For survival times they are log hazard ratios.
    """
    if truth.course is not None:
        return truth.course.lifetimes.log_ratios(), 1e-11
    mean = truth.params.mean
    ends = np.array([mean, mean + (0 if truth.drift is None else truth.drift)])
    return ends[..., :-1] - ends[..., -1:], 1e-14 * abs(ends).max()


def null_arms(analysis: Method, truth: Truth) -> NDArray[np.bool_]:
    """For each arm but the last, whether its hypothesis is true in every stratum, throughout."""
    layout, (effects, rounding) = truth.params.layout, effects_over_time(truth)
    if analysis.sides == 2:
        return ~effects.any((0, 1))
    leads = layout.effect_direction * (effects - analysis.null_difference(layout))
    return (leads <= rounding).all((0, 1))


def true_effects(truth: Truth) -> Any:
    """In each stratum. A hazard ratio that changes with time or stratum is no one number: NaN."""
    if truth.course is None:
        mean = truth.average_mean
        return mean[:, :-1] - mean[:, -1:]
    effects, rounding = effects_over_time(truth)
    is_one = (np.ptp(effects, axis=(0, 1)) <= rounding) & (truth.pool is None or not effects.any())
    return np.where(is_one, effects[0], np.nan)


def is_on_edge(analysis: Method, truth: Truth) -> bool:
    """Whether every arm is on the edge of the null, where the test rejects the most."""
    effects, rounding = effects_over_time(truth)
    gaps = abs(effects - analysis.null_difference(truth.params.layout))
    return bool(null_arms(analysis, truth).all() and gaps.max() <= rounding)


def null_strata(truth: Truth) -> NDArray[np.bool_]:
    return ~effects_over_time(truth)[0].any((0, 2))


def has_no_interaction(truth: Truth) -> bool:
    effects, rounding = effects_over_time(truth)
    return bool(np.ptp(effects, axis=1).max() <= rounding)


def null_scenario(analysis: Method, scenario: Scenario) -> Scenario:
    """Every arm at the reference's means, or worse by just the margin. All else stays.

    A mean that would leave its range stops at the end, and the result is then no null.
    """
    truth, params, layout = scenario.truth, scenario.params, scenario.params.layout
    if truth.course is not None:
        return scenario.with_truth(_survival_null(analysis, truth, truth.course.lifetimes))
    family, is_tested = layout.family, np.arange(layout.arms) < layout.arms - 1
    mean = params.mean[:, -1:] + analysis.null_difference(layout) * is_tested
    mean = mean if family.has_sd else mean.clip(1e-12 * (not family.is_count), family.highest)
    shift, pool = mean - params.mean, truth.pool
    variance = params.variance if family.has_sd else family.variance(mean)
    if isinstance(family, Tabulated):
        moved = dataclasses.replace(
            family, function=lambda level: family.function(level) + jnp.asarray(shift)
        )
        layout = dataclasses.replace(layout, family=moved)
    if pool is not None:
        # Every arm draws from the reference's patients. Only a normal response can be moved.
        first, count = (np.tile(part[:, -1:], layout.arms) for part in pool[1:])
        values = np.r_[pool.values, pool.values + analysis.null_difference(layout)]
        can_move = family.has_sd or analysis.margin is None
        pool = Pool(values, first + len(pool.values) * is_tested, count) if can_move else None
        variance = np.tile(variance[:, -1:], layout.arms) if can_move else variance
    drift = None if truth.drift is None else np.tile(truth.drift[:, -1:], layout.arms)
    params = params.replace(mean=mean, variance=variance, layout=layout)
    return scenario.with_truth(truth.replace(params=params, drift=drift, pool=pool))


def _survival_null(analysis: Method, truth: Truth, lifetimes: Lifetimes) -> Truth:
    layout, pool = truth.params.layout, truth.pool
    if pool is not None:
        # Every arm draws from the reference's patients, which a margin cannot move.
        first, count = (np.tile(part[:, -1:], layout.arms) for part in pool[1:])
        pool = Pool(pool.values, first, count) if analysis.margin is None else None
    null = lifetimes.like_reference(analysis.null_difference(layout))
    return truth.replace(pool=pool).with_course(lifetimes=null)
