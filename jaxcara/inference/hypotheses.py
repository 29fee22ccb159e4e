"""Which conclusions are right and wrong in a scenario, and a scenario in which all are wrong."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcara.inference.method import Method
from jaxcara.inference.monitoring.bayesian import Posterior
from jaxcara.inference.monitoring.monitor import Monitor
from jaxcara.model.families import Tabulated
from jaxcara.model.lifetimes import Lifetimes
from jaxcara.model.scenario import Scenario
from jaxcara.model.truth import Pool, Truth


def _effects(truth: Truth) -> tuple[Any, float]:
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
    layout, (effects, rounding) = truth.params.layout, _effects(truth)
    if analysis.sides == 2:
        return ~effects.any((0, 1))
    leads = layout.effect_direction * (effects - analysis.null_difference(layout))
    return (leads <= rounding).all((0, 1))


def _advantages(analysis: Method, truth: Truth) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Whether arm i beats arm j in some stratum, and whether it does so in the population.

    Where hazards cross, each of the two arms beats the other. Where an advantage cancels out over
    the strata neither does, except for an omnibus test, which claims only that the arms differ.
    """
    layout, (effects, rounding) = truth.params.layout, _effects(truth)
    leads = layout.effect_direction * (effects - analysis.null_difference(layout))
    leads = np.pad(leads, [(0, 0), (0, 0), (0, 1)])
    gaps = leads[..., :, None] - leads[..., None, :]
    somewhere = (gaps > rounding).any((0, 1))
    overall = np.einsum("s,tsij->tij", truth.params.prevalence, gaps)
    if truth.course is None:
        overall = overall.mean(0, keepdims=True)
    cancels = (abs(overall) <= rounding).all(0) & analysis.is_omnibus(layout.arms)
    return somewhere, somewhere & ((overall > rounding).any(0) | cancels)


def picks_best(monitor: Monitor | None) -> bool:
    """Whether a win claims that the arm is the best of all, and not only better than the last."""
    return isinstance(monitor, Posterior) and monitor.against == "all"


class Claims(NamedTuple):
    """What a trial may rightly conclude in one scenario. Each array has an entry for each arm.

    A win claims that the arm beats the reference, or with a margin that it is not inferior. The
    reference's own win claims that it beats every other arm. Under a posterior rule against all
    arms, any win claims that the arm is the best, which is false if another arm is as good.

    Attributes:
        true_nulls: The arms for which a win, or a finding of harm, is a type I error.
        right_wins: The arms whose win counts toward the power.
        right_harms: The arms for which a finding of harm does. It needs two sides, and counts only
            if no arm is better than the reference, so that harm never adds to a benefit's power.
        is_partial_null: Whether some of several hypotheses are true and others are not.
    """

    true_nulls: NDArray[np.bool_]
    right_wins: NDArray[np.bool_]
    right_harms: NDArray[np.bool_]
    is_partial_null: bool

    @staticmethod
    def of(analysis: Method, truth: Truth, monitor: Monitor | None = None) -> "Claims":
        """`analysis` is the test as the monitor runs it, from its `analysis_for`."""
        arms, nulls = truth.params.layout.arms, null_arms(analysis, truth)
        somewhere, overall = _advantages(analysis, truth)
        is_two_sided, harms = analysis.sides == 2, np.zeros(arms, bool)
        if picks_best(monitor):
            itself = np.eye(arms, dtype=bool)
            can_win = np.append(np.ones(arms - 1, bool), is_two_sided)
            true_nulls = can_win & ~(somewhere | itself).all(1)
            wins = can_win & (overall | itself).all(1)
        else:
            true_nulls, wins = np.append(nulls, nulls.any()), overall[:, -1].copy()
            if is_two_sided and not (wins & ~overall[-1]).any():
                harms = overall[-1]
            wins[-1] = harms[:-1].all()
        has_several = arms > 2 and not analysis.is_omnibus(arms)
        is_partial = has_several and true_nulls.any() and not nulls.all()
        return Claims(true_nulls, wins, harms, bool(is_partial))

    @property
    def favoured(self) -> NDArray[np.bool_]:
        """The arms that a right conclusion favours. A finding of harm favours the reference."""
        return np.append(self.right_wins[:-1], self.right_wins[-1] | self.right_harms.any())

    @property
    def sole_winner(self) -> int | None:
        """The arm whose win is the only right conclusion of a monitored trial, if there is one."""
        has_separate_harms = len(self.right_harms) > 2 and self.right_harms.any()
        if has_separate_harms or self.right_wins.sum() != 1:
            return None
        return int(self.right_wins.argmax())

    def has_error(self, wins: NDArray[np.bool_], harms: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Whether each trial rejects a true hypothesis, from its findings by trial and arm."""
        return np.asarray(((wins | harms) & self.true_nulls).any(-1))

    def is_correct(self, wins: NDArray[np.bool_], harms: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Whether each trial reaches a conclusion that counts toward the power."""
        return np.asarray(((wins & self.right_wins) | (harms & self.right_harms)).any(-1))


def true_effects(truth: Truth) -> Any:
    """In each stratum. A hazard ratio that changes with time or stratum is no one number: NaN."""
    if truth.course is None:
        mean = truth.average_mean
        return mean[:, :-1] - mean[:, -1:]
    effects, rounding = _effects(truth)
    is_one = (np.ptp(effects, axis=(0, 1)) <= rounding) & (truth.pool is None or not effects.any())
    return np.where(is_one, effects[0], np.nan)


def is_on_edge(analysis: Method, truth: Truth) -> bool:
    """Whether every arm is on the edge of the null, where the test rejects the most."""
    effects, rounding = _effects(truth)
    gaps = abs(effects - analysis.null_difference(truth.params.layout))
    return bool(null_arms(analysis, truth).all() and gaps.max() <= rounding)


def null_strata(truth: Truth) -> NDArray[np.bool_]:
    return ~_effects(truth)[0].any((0, 2))


def has_no_interaction(truth: Truth) -> bool:
    effects, rounding = _effects(truth)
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
