"""The errors and the coverage of adjusted estimates, in all the trials of a simulation."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.adjusted import stagewise
from jaxcara.adjusted.methods import SIMULATION, STAGEWISE, method_for
from jaxcara.adjusted.nuisance import Fit, features_of, fit_under
from jaxcara.adjusted.profile import Profile, middle_root, profile_of, statistic
from jaxcara.adjusted.runs import Runs, quantiles_of
from jaxcara.adjusted.table import Smoother
from jaxcara.engine.compiled_analysis import CompiledAnalysis
from jaxcara.engine.result import FinishedTrial
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData
from jaxcara.spec.trial_spec import TrialSpec

# The distances from the usual estimate, in standard errors, among which the adjusted one is sought.
_OFFSETS = np.array([-10, -4, -2, -1, -0.5, 0, 0.5, 1, 2, 4, 10])
_AT_ESTIMATE = len(_OFFSETS) // 2
# The pilot trials, and the trials that are run in each one's fit for the limits and the median.
_PILOTS, _FOR_LIMITS, _FOR_MEDIAN = 64, 750, 250


class AdjustedErrors(NamedTuple):
    """Each arm's estimate less its true effect, and whether its interval holds that effect."""

    error: Floats
    covers: Floats


class _Statistics(NamedTuple):
    profile: Profile
    at_truth: Array
    at_null: Array


class _Fitted(NamedTuple):
    """One trial's statistics, and for each arm its fits at the true effect and at the estimate.

    The `features` are those of the fits along the arm's grid, and then at the true effect.
    """

    statistics: _Statistics
    fits: list[Fit]
    features: list[Array]


def _statistics(data: TrialData, test: Method, true: Array, null: Array) -> _Statistics:
    data = data.for_analyses()
    profile = profile_of(test, data, jnp.asarray(_OFFSETS))
    return _Statistics(profile, statistic(test, data, true), statistic(test, data, null + 0 * true))


def _fitted(data: TrialData, test: Method, true: Array, null: Array) -> _Fitted:
    found = _Fitted(_statistics(data, test, true, null), [], [])

    def add(arm: int) -> None:
        effects = jnp.append(found.statistics.profile.effects[arm], true[arm])
        fits = jax.vmap(lambda effect: fit_under(test, data, arm, effect))(effects)
        found.fits.append(jax.tree.map(lambda leaf: leaf[np.array([-1, _AT_ESTIMATE])], fits))
        found.features.append(jax.vmap(lambda fit: features_of(fit, data.layout))(fits))

    for arm in range(data.layout.arms - 1):
        add(arm)
    return found


def _true_effects(spec: TrialSpec) -> Floats:
    return np.asarray(spec.truth.params.prevalence) @ spec.analysis._true_effects(spec.truth)


def _compiled(
    function: Callable[..., object], spec: TrialSpec, test: Method, true: Floats
) -> CompiledAnalysis:
    null = float(spec.analysis.null_difference(spec.layout))
    return CompiledAnalysis(
        function, spec.truth.params, spec.patients, test, true, null, keeps_rows=spec.keeps_rows
    )


def _errors(found: _Statistics, true: Floats, quantiles: list[Floats]) -> AdjustedErrors:
    """`quantiles` are the low one at the truth, the median on the grid, and the high one."""
    low, median, high = quantiles
    covers = (low - 1e-9 <= found.at_truth) & (found.at_truth <= high + 1e-9)
    estimate = middle_root(found.profile.effects, found.profile.z - median)
    return AdjustedErrors(estimate - true, np.asarray(covers, float))


class _ByStagewiseOrdering:
    def __init__(self, spec: TrialSpec) -> None:
        assert spec.stopping_rule is not None
        level, ordering = spec.alpha / (spec.analysis.sides or 2), stagewise.StagewiseOrdering
        self._table = stagewise.StagewiseTable(
            ordering.of(spec.stopping_rule), np.array([level, 0.5, 1 - level])
        )
        self._counts, self._true = spec.stopping_rule.counts, _true_effects(spec)
        self._statistics = _compiled(_statistics, spec, spec.analysis, self._true)

    def __call__(self, trials: FinishedTrial) -> AdjustedErrors:
        found, state = self._statistics(trials.data), trials.decisions
        looks = np.asarray(state.look, int)
        means = self._table.means(looks, state.statistics[:, 0])
        share = np.minimum(self._counts[looks] / trials.data.observed.sum((1, 2)), 1)
        direction = trials.data.layout.effect_direction
        low, median, high = stagewise.quantiles_of(means, found.at_null[:, 0], share, direction)
        return _errors(found, self._true, [low[:, None], median[:, None, None], high[:, None]])


class _BySimulation:
    def __init__(self, spec: TrialSpec, seed: int) -> None:
        runs = Runs(spec, spec.truth, spec.patients, spec.stopping_rule, seed)
        level, self._true = spec.alpha / (spec.analysis.sides or 2), _true_effects(spec)
        self._fitted = _compiled(_fitted, spec, runs.test, np.nan_to_num(self._true))
        parts = [self._fitted(c.data) for c in runs.finished([spec.truth], np.zeros(_PILOTS, int))]
        pilots: _Fitted = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

        def smoothers(arm: int) -> list[Smoother]:
            features = np.asarray(pilots.features[arm])
            is_usable = np.isfinite(features).all((1, 2))
            if is_usable.sum() < _PILOTS // 4:
                raise InputError("too few of these trials have an estimate for it to be adjusted.")
            at_truth, at_estimate = (
                Fit(*(leaf[is_usable, place] for leaf in pilots.fits[arm])) for place in (0, 1)
            )
            low, _, high = quantiles_of(runs.statistics(at_truth, arm, _FOR_LIMITS), level)
            median = quantiles_of(runs.statistics(at_estimate, arm, _FOR_MEDIAN), level)[1]
            places = (-1, low), (_AT_ESTIMATE, median), (-1, high)
            return [Smoother(features[is_usable, place], values) for place, values in places]

        self._smoothers = [smoothers(arm) for arm in range(spec.layout.arms - 1)]

    def __call__(self, trials: FinishedTrial) -> AdjustedErrors:
        found = self._fitted(trials.data)
        by_arm = [
            [low(features[:, -1]), median(features[:, :-1]), high(features[:, -1])]
            for (low, median, high), features in zip(self._smoothers, found.features, strict=True)
        ]
        quantiles = [np.stack(each, axis=1) for each in zip(*by_arm, strict=True)]
        return _errors(found.statistics, self._true, quantiles)


Adjuster = Callable[[FinishedTrial], AdjustedErrors]


def adjuster_for(spec: TrialSpec, seed: int) -> Adjuster | None:
    """Tabulate what the design's method needs. It is None if the usual estimates need no change."""
    method = method_for(spec)
    if method == STAGEWISE:
        return _ByStagewiseOrdering(spec)
    return _BySimulation(spec, seed) if method == SIMULATION else None
