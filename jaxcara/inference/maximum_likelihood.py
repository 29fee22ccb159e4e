"""Wald's test in a response's own likelihood, and its two named forms."""

import dataclasses
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError, with_article
from jaxcara.hints import Floats
from jaxcara.inference.effect_scales import SCALES, EffectScale
from jaxcara.inference.expected_counts import LARGE_SAMPLE, ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.inference.regressors import rows_of
from jaxcara.inference.results import Contrasts, LongRun
from jaxcara.model.continuous.features import picked
from jaxcara.model.data import TrialData
from jaxcara.model.likelihood import effects
from jaxcara.model.likelihood.coordinates import Coordinates
from jaxcara.model.likelihood.fitting import fit, with_derivative
from jaxcara.model.likelihood.information import scores
from jaxcara.model.likelihood.inputs import declared
from jaxcara.model.likelihood.interface import Likelihood
from jaxcara.model.likelihood.sample import Sample, from_rows, on_arm
from jaxcara.model.linear import inverse
from jaxcara.model.parameters import Layout, Parameters, by_position, margin_row, pooled_over
from jaxcara.model.truth import Truth
from jaxcara.tracing.pytrees import static

PENALIZED = (
    "the maximum-likelihood estimate does not exist, as when the arms' responses do not overlap, "
    "so a penalty keeps it finite"
)
NOT_FITTED = "the model's fit did not converge, so the test has no statistic"
# The formulas fit the model to the responses that so many patients expect.
_PATIENTS = 1e6


def likelihood_of(layout: Layout, test: str) -> Likelihood:
    if layout.family.likelihood is None:
        raise InputError(f"the {test} test is not for {with_article(layout.family.name)} response.")
    return layout.family.likelihood


def sample_of(
    likelihood: Likelihood,
    data: TrialData,
    categorical: tuple[int, ...],
    continuous: tuple[int, ...],
) -> tuple[Sample, Layout]:
    """The known responses with these covariates, and the layout that has only those."""
    rows, layout = rows_of(data), data.layout.over(categorical)
    patients = margin_row(data.layout, categorical, rows.stratum), rows.arm, rows.response
    values = picked(rows.covariates, continuous) if continuous else None
    return from_rows(likelihood, layout, patients, rows.is_known, values), layout


class _Fit(NamedTuple):
    """The arms' effects, which are NaN where the data do not identify them."""

    estimate: Array
    covariance: Array
    freedom: Array | float
    model: effects.ModelFit


class MaximumLikelihood(Method):
    """Wald's test of each arm's effect in the response's own likelihood.

    The model has the covariates in `adjust`. An effect is the difference between the arm's and the
    reference's `linear_predictor`, averaged over the patients. Its variance is g' I^-1 g, where g
    is its gradient and I the information. If an estimate does not exist, it is penalized as
    `jc.likelihoods.Parameter` says, with a warning. Source: Wald (1943).

    It is the default for a likelihood of your own. `Automatic` gives the other arguments. Where the
    effect is a ratio, so is a `margin`.

    Args:
        effect: The model's own, if it is given at all.
        small_sample: Whether to multiply the variance by n / (n - p) and refer to a t on n - p
            degrees of freedom, for n responses and p coefficients. `Automatic` does so if the model
            has a dispersion and an arm expects under 50 responses.

    Example:
        >>> scenario = jc.Scenario.ordinal([0.3, 0.4, 0.3], odds_ratio=2)
        >>> design, test = jc.procedures.Complete(), jc.analyses.MaximumLikelihood()
        >>> result = jc.simulate(design, scenario, patients=400, analysis=test)
        >>> np.exp(result["effect"].mean).round(1)
        array([2.])
    """

    name = "likelihood"
    title = "maximum-likelihood"
    _takes_continuous = True
    _fits_likelihood = True
    # Whether it is the test of one model alone, which names it as its default.
    _is_for_one_model: ClassVar[bool] = False

    _: dataclasses.KW_ONLY
    effect: str | None = static(default=None)
    small_sample: bool | None = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.effect is not None:
            checks.one_of("effect", self.effect, SCALES)
        if self.small_sample is not None:
            checks.truth("small_sample", self.small_sample)

    @property
    def uses_main_effects(self) -> bool:
        return True

    @property
    def _effect_scale(self) -> EffectScale:
        return SCALES[self.effect or "difference"]

    @property
    def _description(self) -> str:
        test = "small-sample Wald test" if self.small_sample else "Wald test"
        return f"{test} of the {self._effect_scale.title} in the {self.title} fit"

    @property
    def _form_in_words(self) -> str:
        return f"{'small-sample ' if self.small_sample else ''}{self.title} test"

    def _check(self, layout: Layout) -> None:
        model = likelihood_of(layout, self.title)
        if self._is_for_one_model and model._default_test != self.name:
            raise InputError(
                f"the {self.title} test is not for {with_article(model.name)} response."
            )
        if self.effect not in (None, model.effect):
            raise InputError(
                f'the {model.name} model\'s effect is "{model.effect}", and not "{self.effect}".'
            )
        super()._check(layout)

    def _sized(self, expected_counts: ExpectedCounts) -> Method:
        model, small_sample = likelihood_of(expected_counts.layout, self.title), self.small_sample
        roles = [each.role for each in declared(model, expected_counts.layout).values()]
        if small_sample is None:
            small_sample = "dispersion" in roles and expected_counts.smallest_arm < LARGE_SAMPLE
        return self.replace(effect=model.effect, small_sample=bool(small_sample))

    def widest(self, layout: Layout) -> float:
        return math.inf

    def has_one_null_variance(self, layout: Layout) -> bool:
        return self.margin is None

    def _true_effects(self, truth: Truth) -> Floats:
        layout = truth.params.layout
        every = len(layout.levels) + layout.continuous - len(layout.banded)
        return truth.model_effects(len(self.adjust or ()) >= every)

    def _sample(self, data: TrialData) -> tuple[Likelihood, Coordinates, Sample, Layout]:
        by_position("adjust", self.adjust or ())
        model = likelihood_of(data.layout, self.title)
        sample, layout = sample_of(model, data, *self._split(data.layout))
        return model, Coordinates(model, sample.dimensions(model, layout)), sample, layout

    def _fitted(self, data: TrialData) -> _Fit:
        def work() -> _Fit:
            model, space, sample, layout = self._sample(data)
            found = effects.fitted(model, space, sample)
            value, covariance, is_known = effects.effects(model, space, found, sample, layout)
            has_response = data.observed.sum(0) > 0
            is_known &= has_response[:-1] & has_response[-1]
            size, freedom = sample.weights.sum(), jnp.asarray(math.inf)
            if self.small_sample:
                freedom = size - found.rank
                covariance *= jnp.where(freedom > 0, size / freedom, jnp.nan)
            return _Fit(jnp.where(is_known, value, jnp.nan), covariance, freedom, found)

        key = MaximumLikelihood.name, self._split(data.layout), self.small_sample
        return data.once(key, work)

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        estimate, covariance, freedom, _ = self._fitted(data)
        gap = estimate - (0 if null is None else null)
        found = Contrasts(estimate, gap, covariance, 0.0, freedom, freedom)
        return found.with_freedom_by_arm().only(~jnp.isnan(estimate), jnp.nan)

    def together(self, data: TrialData) -> Contrasts:
        found = self.against(data, None)
        return found.only(~jnp.isnan(found.estimate), 0)

    @property
    def _fallback_words(self) -> tuple[str, ...]:
        return PENALIZED, NOT_FITTED

    def _fallbacks(self, data: TrialData) -> list[Array]:
        found = self._fitted(data).model.estimate
        return [found.penalized.any() & found.converged, ~found.converged]

    def likelihood_ratio(self, data: TrialData) -> tuple[Array, Array]:
        """Twice the gain in log-likelihood over a model with all arms alike, and its freedom."""
        model, space, sample, layout = self._sample(data)
        alike = sample._replace(x=on_arm(sample.x, layout, layout.arms - 1))
        own, null = self._fitted(data).model, effects.fitted(model, space, alike)
        is_fitted = own.estimate.converged & null.estimate.converged & (own.rank > null.rank)
        statistic = (2 * (own.log_likelihood - null.log_likelihood)).clip(0)
        return jnp.where(is_fitted, statistic, jnp.nan), own.rank - null.rank

    def _in_the_long_run(self, params: Parameters, shares: Array) -> LongRun:
        model, covariates = likelihood_of(params.layout, self.title), self.positions(params.layout)
        assert params.distributions is not None
        layout = params.layout.over(covariates)
        sample = params.distributions.expected_sample(_PATIENTS * shares, covariates)
        space = Coordinates(model, sample.dimensions(model, layout))
        estimate = fit(model, space, sample)
        vector = with_derivative(model, space, sample, estimate)
        found = effects.examined(model, space, sample, estimate._replace(vector=vector))
        value, assumed, _ = effects.effects(model, space, found, sample, layout)
        gap = value - self.null_difference(params.layout)
        gap, freedom = jnp.where(abs(gap) > 1e-9, gap, 0), float(bool(self.small_sample))
        masses = sample.weights.reshape(*params.layout.shape, -1) / _PATIENTS
        masses = pooled_over(masses, params.layout, covariates)
        if (variance := model._planning_variance(masses)) is not None:
            classical = _stratified_covariance(masses.sum(-1), variance)
            return LongRun(gap, classical, classical, freedom)
        # The sandwich gives the true variance even where the model is wrong.
        slopes = jax.jacrev(effects.arm_effects, 2)(model, space, vector, sample, layout)
        each = jax.vmap(lambda x, values: scores(model, space, vector, values, x))(*sample[:2])
        influence = each @ found.root.T @ found.root @ slopes.T
        actual = jnp.einsum("gr,gri,grj->ij", sample.weights, influence, influence)
        return LongRun(gap, _PATIENTS * assumed, _PATIENTS * actual, freedom)


def _stratified_covariance(shares: Array, variance: Array) -> Array:
    """That of the arms' effects, if a response in each stratum has this variance."""
    sizes = shares.sum(1)
    weights = jnp.where(sizes > 0, 1 / variance, 0)
    products = (shares.T * (weights / jnp.where(sizes > 0, sizes, 1))) @ shares
    return inverse((jnp.diag(weights @ shares) - products)[:-1, :-1])[0]


class ProportionalOdds(MaximumLikelihood):
    """Wald's test of b in logit P(Y > j) = b[arm] + x'c - cutpoint[j]: McCullagh (1980).

    exp(b) is the odds ratio of a higher category, between patients with the same covariates. The
    variance is from the observed information, as in R's `polr`. A category may be empty. Sizes are
    by Whitehead's (1993) formula. It is the default for an ordinal response, and takes the
    arguments of `MaximumLikelihood`.

    Example:
        >>> scenario = jc.Scenario.ordinal([0.2, 0.3, 0.3, 0.15, 0.05], odds_ratio=2)
        >>> test = jc.analyses.ProportionalOdds()
        >>> round(jc.power(jc.targets.balanced(), scenario, patients=209, analysis=test), 2)
        0.8
    """

    name = "proportional-odds"
    title = "proportional odds"
    _is_for_one_model = True


class NegativeBinomial(MaximumLikelihood):
    """Wald's test of b in log E(Y) = log(exposure) + a + b[arm] + x'c, with the variance m + k m^2.

    exp(b) is the rate ratio. One k is estimated by maximum likelihood, and the variance takes it as
    known, as in R's `glm.nb`. Sizes are those of Zhu and Lakkis (2014), with the variance at the
    true rates. It is the default for these counts, and takes the arguments of `MaximumLikelihood`.

    Example:
        >>> scenario = jc.Scenario.negative_binomial([[1, 2]], dispersion=0.8)
        >>> design, test = jc.procedures.Complete(), jc.analyses.NegativeBinomial()
        >>> result = jc.simulate(design, scenario, patients=300, analysis=test)
        >>> np.exp(result["effect"].mean).round(1)
        array([0.5])
    """

    name = "negative-binomial"
    title = "negative binomial"
    _is_for_one_model = True

    @property
    def _effect_scale(self) -> EffectScale:
        return SCALES["ratio"]._replace(title="rate ratio")
