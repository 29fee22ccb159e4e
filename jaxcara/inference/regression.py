"""Regression on the arms and the covariates, with a robust variance.

This file fits the main effects of categories from the cells' tables, which stays fast with
thousands of centres. `standardization.py` fits a model that has slopes, interactions or a ratio.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara import checks
from jaxcara.hints import Floats
from jaxcara.inference import standardization
from jaxcara.inference.cells import Cells, divided
from jaxcara.inference.effect_scales import SCALES, EffectScale, check_scale, checked_effect
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.main_effects import Projection, absorbed, check_regressors, project
from jaxcara.inference.method import Method, OnCells
from jaxcara.inference.regressors import Terms, slope_positions
from jaxcara.inference.results import Contrasts
from jaxcara.inference.standardization import Sample, matched_freedom
from jaxcara.model.arms import over_reference
from jaxcara.model.basis import cross_products
from jaxcara.model.data import TrialData
from jaxcara.model.iteration import iterate
from jaxcara.model.linear import inverse
from jaxcara.model.links import link_of
from jaxcara.model.parameters import Layout, by_position, checked_covariates
from jaxcara.model.truth import Truth
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import static

_MAX_STEPS = 100
# The most that one step may move a logarithm or a log odds. Longer ones can overshoot.
_LONGEST_STEP = 4.0
# A standard error of so many times the largest mean stands for an infinite one.
_WIDEST_ERROR = 30


class Model(NamedTuple):
    """A fitted model. Each array is `[rows, arms]`, and `weight` is that of one response."""

    line: Array
    mean: Array
    slope: Array
    gain: Array
    weight: Array
    projection: Projection

    @property
    def variance(self) -> Array:
        """The variance of one response, up to the dispersion."""
        return self.slope / self.gain


def _model_at(cells: Cells, line: Array) -> Model:
    link = link_of(cells.family)
    slope, gain = link.slope(line), link.gain(line)
    projection = project(cells, cells.observed * slope * gain, with_arms=True)
    return Model(line, link.mean(line), slope, gain, slope * gain, projection)


def _scoring_step(cells: Cells, line: Array) -> Array:
    model = _model_at(cells, line)
    return model.projection.fitted(cells.observed * model.gain * (cells.average - model.mean))


def fitted_model(cells: Cells) -> Model:
    """Fit the generalized linear model by Fisher's scoring.

    The means converge even where a level has no event, and its coefficient diverges.
    """
    link, counts = link_of(cells.family), cells.observed
    overall = cells.totals.sum() / counts.sum()
    line = lax.stop_gradient(jnp.full(counts.shape, link.line(overall)))
    if cells.family.has_sd:
        return _model_at(cells, line + _scoring_step(cells, line))
    tolerance, fixed = jnp.finfo(line.dtype).eps ** 0.5, lax.stop_gradient(cells)

    def advance(old: Array, _: Array) -> tuple[Array, Array]:
        step, is_seen = _scoring_step(fixed, old), fixed.observed > 0
        new = old + step / jnp.maximum(abs(step * is_seen).max() / _LONGEST_STEP, 1)
        before, after = (jnp.where(is_seen, link.mean(each), 0) for each in (old, new))
        return new, abs(after - before).max() / after.max()

    line, change = iterate(advance, line, tolerance, _MAX_STEPS)
    # One more step leaves the root where it is, and gives it the right derivative.
    line = line + _scoring_step(cells, line)
    return _model_at(cells, line * jnp.where(change <= tolerance, 1, jnp.nan))


class Regression(OnCells):
    """Regression on the arms and the covariates, with a robust variance.

    A normal response gets the analysis of covariance. A binary one gets a logistic model and the
    others a log-linear one. The effect is marginal: each arm's mean is standardized, as the average
    prediction if all patients had had that arm. So a wrong model costs precision, but under a fixed
    ratio it leaves the effect unbiased in large trials. The variance is the HC2 sandwich, with Bell
    and McCaffrey's (2002) degrees of freedom.

    A categorical covariate enters by its main effects, and a continuous one as a slope. If the
    covariates separate the outcomes, the linear model takes over, with a warning.

    Args:
        interactions: Whether each arm has its own slopes and main effects.
        effect: "difference", "ratio" or "odds-ratio". A ratio is estimated as its logarithm.
        slopes: The grids of numbers that enter as slopes, and not as categories. `Automatic` gives
            the other arguments.

    Example:
        >>> scenario = jc.Scenario(
        ...     {"drug": 0.5, "placebo": 0}, covariates={"baseline": "continuous"},
        ...     slope={"baseline": 2},
        ... )
        >>> result = jc.simulate(jc.procedures.Complete(), scenario, patients=170)
        >>> result.test, round(result.rejection_rate, 1)  # 0.3 without the covariate
        ('regression', 0.9)
    """

    name = "regression"
    title = "regression"
    _takes_continuous = True

    _: dataclasses.KW_ONLY
    interactions: bool = static(default=False)
    effect: str = static(default="difference")
    slopes: Sequence[str | int] = static(default=())

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.truth("interactions", self.interactions)
        self._set(
            effect=checked_effect(self.effect, self.margin),
            slopes=checked_covariates("slopes", self.slopes),
        )

    @property
    def uses_main_effects(self) -> bool:
        return True

    @property
    def is_liberal_with_few_events(self) -> bool:
        # A subclass with a name of its own is another test.
        return self.name == Regression.name

    @property
    def _description(self) -> str:
        words = f"{self.title} test"
        if self.continuous_covariates or self._effect_scale.is_ratio:
            words += f" of the marginal {self._effect_scale.title}"
        slopes = " and coefficients by arm" if self.interactions else ""
        return f"{words} with a robust variance{slopes}"

    @property
    def _effect_scale(self) -> EffectScale:
        return SCALES[self.effect]

    def _on_scale(self, means: Array) -> Array:
        return self._effect_scale.link.line(means)

    def _true_effects(self, truth: Truth) -> Floats:
        if not self._effect_scale.is_ratio:
            return truth.true_effects()
        # A ratio of the population's means is not an average of the strata's ratios.
        means = np.asarray(truth.params.prevalence) @ truth.average_mean
        lines = run_once(Regression._on_scale, self, means)
        is_known = (truth.recruitment is None or not np.ptp(means)) and np.isfinite(lines).all()
        shape = len(truth.params.prevalence), len(means) - 1
        return np.broadcast_to(over_reference(lines) if is_known else np.nan, shape)

    def widest(self, layout: Layout) -> float:
        return math.inf if self._effect_scale.is_ratio else super().widest(layout)

    def _terms(self, layout: Layout) -> Terms | None:
        """Its model, unless that is just the difference after the main effects of categories."""
        categorical, continuous = self._split(layout)
        if not (continuous or self.slopes or self.interactions or self._effect_scale.is_ratio):
            return None
        return Terms(categorical, slope_positions(layout, self.slopes), continuous)

    def for_trial(self, outline: ExpectedCounts) -> Method:
        layout = outline.layout
        check_scale(self.effect, layout.family)
        if (terms := self._terms(layout)) is not None:
            terms.check(layout, layout.arms if self.interactions else 1)
        return super().for_trial(outline).replace(slopes=slope_positions(layout, self.slopes))

    def _sized(self, expected_counts: ExpectedCounts) -> Method:
        if not self.slopes:
            check_regressors(expected_counts.layout.levels)
        return self

    def _standardized(self, data: TrialData) -> tuple[Sample, standardization.Model] | None:
        by_position("adjust and slopes", (*(self.adjust or ()), *self.slopes))
        if (terms := self._terms(data.layout)) is None:
            return None

        def fit() -> tuple[Sample, standardization.Model]:
            sample = standardization.sample_of(data, self.cells(data), terms, self.interactions)
            return sample, standardization.fitted(sample, data.layout.family)

        return data.once((Regression.name, terms, self.interactions), fit)

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        if (found := self._standardized(data)) is None:
            return super().against(data, null)
        return standardization.contrasts(found[0], found[1].fit, self._effect_scale, null)

    def together(self, data: TrialData) -> Contrasts:
        if self._terms(data.layout) is None:
            return super().together(data)
        return self.against(data, None).only(self.cells(data).has_response[:-1], 0)

    @property
    def _fallback_words(self) -> tuple[str, ...]:
        has_slopes = self.continuous_covariates or self.slopes or self.interactions
        return standardization.FALLBACKS if has_slopes or self._effect_scale.is_ratio else ()

    def _fallbacks(self, data: TrialData) -> list[Array]:
        found = self._standardized(data)
        return [] if found is None else standardization.fallbacks(*found, self._effect_scale)

    def contrasts(self, cells: Cells, null: Array | None = None) -> Contrasts:
        counts, model, count = cells.observed, fitted_model(cells), cells.arms - 1
        mix, effects = cells.sizes / counts.sum(), over_reference(model.mean)
        estimate = (mix * effects).sum(0)
        # How each estimate moves with each cell's line, and so with one of its responses.
        weighted_slope = (mix * model.slope)[..., None]
        by_line = weighted_slope * (jnp.eye(count + 1) - jnp.eye(count + 1)[-1]).T[:, :-1]
        influence = jax.vmap(model.projection.fitted, 2, 2)(by_line) * model.gain[..., None]
        is_absent = ~cells.has_response[:-1]
        influence = jnp.where(is_absent, 0, influence)
        leverage = model.weight * model.projection.leverage
        room = jnp.where(counts * (1 - leverage) > 1e-6, 1 - leverage, 0)
        squares = cells.squares_about(model.mean)
        covariance = cross_products(influence, divided(squares, room))
        # The mix of patients over which the difference is averaged is a sample too.
        covariance += cross_products(effects - estimate, mix / counts.sum())

        is_estimable = ((model.projection.pivots > 0) | is_absent).all()
        if not cells.family.has_sd:
            is_estimable &= _is_bounded(counts, model, influence)
        # A model that fits every response, or an arm of one, shows no error.
        least = 0 if cells.family.has_sd else 1e-6 * cells.squares_about(cells.pooled).sum()
        is_sound = cells.exceeds_rounding((squares.sum() - least) / counts.sum())
        is_sound &= is_estimable & ((counts.sum(0) > 1) | ~cells.has_response).all()
        # Nor does a difference that rests only on responses which the model must fit exactly.
        has_error = jnp.diagonal(covariance) > 1e-12 * squares.sum() / counts.sum() ** 2
        is_sound &= (has_error | is_absent).all()
        estimate = estimate * jnp.where(is_estimable, 1, jnp.nan)
        return Contrasts(
            estimate,
            estimate - (0 if null is None else null),
            covariance * jnp.where(is_sound, 1, jnp.nan),
            cells.merged(absorbed(cells.levels)).uncompared,
            *_references(counts, model, influence, room),
        ).only(~is_absent, jnp.nan)


def _is_bounded(counts: Array, model: Model, influence: Array) -> Array:
    """Whether the model's own variance of the estimates is finite.

    Where two coefficients diverge in opposite directions, the data do not determine an empty cell
    that has both. That variance then grows without end, and the sandwich is rounding error.
    """
    variances = ((counts * model.variance)[..., None] * influence**2).sum((0, 1))
    return variances.max() < (_WIDEST_ERROR * jnp.where(counts > 0, model.mean, 0).max()) ** 2


def _references(counts: Array, model: Model, influence: Array, room: Array) -> tuple[Array, ...]:
    """The degrees of freedom by arm and jointly, and Welch's correction."""
    influence = influence * jnp.sqrt(model.variance)[..., None]
    usable = counts * (room > 0)
    expected = cross_products(influence, usable)

    def noise(shares: Array) -> Array:
        """Half the variance of the sum of shares * residual^2 / room."""
        terms = divided(shares, room)
        own = (usable * terms**2 * (2 * room - 1)).sum()
        return own + model.projection.squared_hat(usable * terms * model.weight)

    return matched_freedom(noise, influence, expected, (counts[:, :-1] > 0).any(0).sum())


def quasi_poisson(cells: Cells) -> tuple[Array, Array]:
    """Wald's chi-square for the arms in the log-linear model, over Pearson's dispersion.

    Also return the dispersion's degrees of freedom. Cells that are fitted as zero have none.
    """
    model = fitted_model(cells)
    is_live = model.mean > 1e-6 * model.mean.max()
    room = 1 - model.weight * model.projection.leverage
    freedom = jnp.where(is_live, cells.observed * room, 0).sum()
    pearson = jnp.where(is_live, cells.squares_about(model.mean) / model.mean, 0).sum()
    ratios = model.line[0, :-1] - model.line[0, -1]
    statistic = ratios @ inverse(model.projection.arm_precision)[0] @ ratios
    has_events = (cells.totals.sum(0) > 0).all()
    return jnp.where(has_events, statistic * freedom / pearson, jnp.nan), freedom
