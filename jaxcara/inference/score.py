"""Stratified tests that take the variance under the null: the score test and Mantel-Haenszel's."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara import checks
from jaxcara.inference.cells import Cells, divided
from jaxcara.inference.dispersion import dispersion_factor
from jaxcara.inference.expected_counts import LARGE_SAMPLE, ExpectedCounts
from jaxcara.inference.main_effects import absorbed, check_regressors, project
from jaxcara.inference.method import Method, OnCells
from jaxcara.inference.results import Contrasts
from jaxcara.model.basis import cross_products
from jaxcara.model.iteration import bisect
from jaxcara.model.linear import inverse
from jaxcara.tracing.pytrees import static

_HALVINGS = 50


class _Fit(NamedTuple):
    estimate: Array
    covariance: Array


def null_means(cells: Cells, null: Array | None) -> Array:
    """Return each row's maximum-likelihood means when the first of two arms leads by `null`."""
    if null is None:
        return cells.pooled
    family, shift = cells.family, null * jnp.array([1, 0])
    own = cells.average - shift
    if family.has_sd:
        return cells.replace(average=own).pooled + shift

    def slope(base: Array) -> Array:
        """The log likelihood's slope, times both arms' variances."""
        others = family.variance(base + shift)[:, ::-1]
        return (cells.observed * (own - base) * others).sum(1, keepdims=True)

    lowest, highest = jnp.maximum(-null, 0), family.highest - jnp.maximum(null, 0)
    ends = [end(own, 1, keepdims=True).clip(lowest, highest) for end in (jnp.min, jnp.max)]
    low, high = lax.stop_gradient(ends)
    root = lax.stop_gradient(sum(bisect(lambda base: slope(base) > 0, low, high, _HALVINGS)) / 2)
    # A Newton step of length zero gives the root its derivative.
    value, bend = jax.jvp(slope, (root,), (jnp.ones_like(root),))
    return root + divided(value - lax.stop_gradient(value), -bend) + shift


def _least_squares(cells: Cells, arms: Array, values: Array, variance: Array) -> _Fit:
    """Regress on the arms' indicators, `[rows, arms, arms - 1]`, with the strata taken out."""
    counts = cells.observed
    precision, pivots = inverse(cross_products(arms, counts))
    has_response = cells.has_response[:-1]
    is_known = jnp.where(has_response & ((pivots > 1e-9) | ~has_response).all(), 1, jnp.nan)
    score, reach = (jnp.tensordot(f(counts * values), f(arms), 2) for f in (jnp.positive, jnp.abs))
    # Strata that cancel leave only rounding error.
    is_noise = abs(score) < 100 * jnp.finfo(score.dtype).eps * reach
    estimate = precision @ (score - lax.stop_gradient(score * is_noise))
    covariance = precision @ cross_products(arms, counts * variance) @ precision
    return _Fit(estimate * is_known, covariance * is_known * is_known[:, None])


def centred_arms(weights: Array) -> Array:
    """The indicators of all arms but the last, less their weighted mean in each row."""
    shares = divided(weights, weights.sum(1, keepdims=True))
    return (jnp.eye(weights.shape[1]) - shares[:, None])[..., :-1]


def _on_main_effects(cells: Cells) -> _Fit:
    """Take the main effects out of both the responses and the arms, as under the null."""
    counts = cells.observed
    model = project(cells, counts, with_arms=False)

    def residual(values: Array) -> Array:
        return values - model.fitted(counts * values)

    errors = residual(cells.average - cells.totals.sum() / counts.sum())
    squares, freedom = cells.squares + counts * errors**2, counts * (1 - model.leverage)
    variance = divided(
        model.groups.total(squares.sum(1)), model.groups.total(freedom.sum(1)) - 1e-9
    )
    arms = jax.vmap(residual, 1, 2)(jnp.eye(cells.arms)[:, :-1])
    return _least_squares(cells, arms, errors, model.groups.spread(variance)[:, None])


class Score(OnCells):
    """The score test of a common difference, with each stratum's variance taken under the null.

    In one stratum it is Pearson's test for a binary response, and with a margin Farrington and
    Manning's (1990). In several it is Cochran's, but a stratum of under 50 responses has its
    variance made unbiased. Counts take their Pearson dispersion if it is significant at 1%. The
    estimate is `MantelHaenszel`'s. `Automatic` gives the arguments.

    Example:
        >>> scenario = jc.Scenario([[0.8, 0.8]], response="binary")
        >>> test = jc.analyses.Score(margin=0.1)
        >>> jc.sample_size(jc.targets.balanced(), scenario, power=0.8, alpha=0.025, analysis=test)
        509
    """

    name = "score"
    title = "score"

    def variances(self, cells: Cells, mean: Array) -> Array:
        """The variance of one response in each cell, at its mean under the null."""
        if cells.family.has_sd:
            return _observed_variances(cells, mean)
        model = cells.family.variance(mean) * dispersion_factor(cells)[0]
        is_small = (cells.sizes < LARGE_SAMPLE) & (len(cells.stratum) > 1)
        return model * jnp.where(is_small, _unbiasing(cells), 1)

    def freedom(self, cells: Cells) -> Array | float:
        return dispersion_factor(cells)[1]

    def _fit(self, cells: Cells, null: Array | None) -> tuple[_Fit, Array]:
        """The fit, and the share of the first variance that the reference arm gives."""
        arms = centred_arms(cells.observed)
        variance = self.variances(cells, null_means(cells, null))
        fit = _least_squares(cells, arms, cells.average - cells.pooled, variance)
        terms = (cells.observed * arms[..., 0] ** 2 * variance).sum(0)
        return fit, divided(terms[-1], terms.sum())

    def _as_contrasts(self, cells: Cells, fit: _Fit, null: Array | None) -> Contrasts:
        is_real = cells.exceeds_rounding(jnp.diagonal(fit.covariance) * cells.observed.sum())
        covariance, freedom = fit.covariance * is_real * is_real[:, None], self.freedom(cells)
        gap = fit.estimate - (0 if null is None else null)
        return Contrasts(fit.estimate, gap, covariance, self.left_out(cells), freedom, freedom)

    def left_out(self, cells: Cells) -> Array:
        return cells.uncompared

    def jointly(self, cells: Cells) -> Contrasts:
        return self._as_contrasts(cells, self._fit(cells, None)[0], None).only(
            cells.has_response[:-1], 0
        )

    def contrasts(self, cells: Cells, null: Array | None = None) -> Contrasts:
        # Each arm is fitted with the reference alone, so that no third arm affects its variance.
        def pair(arm: Array, null: Array | None) -> tuple[_Fit, Array]:
            return self._fit(cells.beside_reference(arm), null)

        if cells.arms == 2:
            # Using the cells unchanged lets the compiler share this work with the other analyses.
            fits, shared = self._fit(cells, None if null is None else null[0])
        else:
            fits, shared = jax.vmap(pair)(jnp.arange(cells.arms - 1), null)
        variance = fits.covariance.ravel()
        common = jnp.sqrt(jnp.nan_to_num(variance * shared))
        covariance = jnp.where(jnp.eye(len(variance)), variance, jnp.outer(common, common))
        return self._as_contrasts(cells, _Fit(fits.estimate.ravel(), covariance), null)


def _unbiasing(cells: Cells) -> Array:
    """Return the factor that makes each row's estimated variance unbiased.

    If the variance has the term c mean^2, its value at a mean of n responses is too large by the
    factor 1 + c / n.
    """
    variance = cells.family.variance
    return divided(cells.sizes, cells.sizes + (variance(2) - 2 * variance(1) + variance(0)) / 2)


def _observed_variances(cells: Cells, mean: Array) -> Array:
    """The family's variances, scaled in each row to the responses' own spread about the means."""
    model = 1.0 if cells.family.has_sd else cells.family.variance(mean)
    pearson = divided(cells.squares_about(mean), model).sum(1, keepdims=True)
    return model * divided(pearson, cells.sizes - 1)


class MantelHaenszel(Score):
    """The Cochran-Mantel-Haenszel test, with no continuity correction, for any response and arms.

    Its variance is that of permuting the responses within strata, so it holds however small they
    are, and for overdispersed counts. The estimate weights each stratum's difference by
    n1 n2 / (n1 + n2). For a binary response its interval and its test of a margin are Miettinen
    and Nurminen's (1985). `Automatic` gives the other arguments.

    Args:
        main_effects: Stratify by the covariate with the most levels alone, and adjust for the
            others by least squares. It keeps the patients whom a sparse cross would lose.

    Example:
        >>> centres = {"centre": range(50)}
        >>> scenario = jc.Scenario({"a": 0.3, "b": 0.2}, response="binary", covariates=centres)
        >>> result = jc.simulate(jc.procedures.PermutedBlock(4), scenario, patients=600)
        >>> result.test, result["effect"].mean.round(2)
        ('mantel-haenszel', array([0.1]))
    """

    name = "mantel-haenszel"
    title = "Mantel-Haenszel"

    _: dataclasses.KW_ONLY
    main_effects: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.truth("main_effects", self.main_effects)

    @property
    def uses_main_effects(self) -> bool:
        return self.main_effects

    @property
    def _form_in_words(self) -> str:
        return super()._form_in_words + (" on main effects" if self.main_effects else "")

    def _sized(self, expected_counts: ExpectedCounts) -> Method:
        if self.main_effects:
            check_regressors(expected_counts.layout.levels)
        return self

    def variances(self, cells: Cells, mean: Array) -> Array:
        family = cells.family
        if family.has_two_outcomes:
            return family.variance(mean) * _unbiasing(cells)
        observed = _observed_variances(cells, mean)
        if not family.is_count:
            return observed
        # A few events cannot show a spread, so keep at least what the null adds to a Poisson's.
        weights = cells.observed * centred_arms(cells.observed)[..., 0] ** 2
        added = family.variance(mean) - family.variance(cells.pooled)
        is_short = (weights * observed).sum() < (weights * added).sum()
        return jnp.where(is_short, added, observed)

    def freedom(self, cells: Cells) -> Array | float:
        return jnp.inf

    def _strata(self, cells: Cells) -> Cells:
        return cells.merged(absorbed(cells.levels)) if self.main_effects else cells

    def left_out(self, cells: Cells) -> Array:
        return self._strata(cells).uncompared

    def _fit(self, cells: Cells, null: Array | None) -> tuple[_Fit, Array]:
        strata = self._strata(cells)
        plain, shared = super()._fit(strata, null)
        if strata is cells:
            return plain, shared
        adjusted = _on_main_effects(cells)
        if null is None:
            return adjusted, shared
        # The adjustment is taken to gain as much at this null as at none.
        gain = divided(adjusted.covariance, super()._fit(strata, None)[0].covariance, 1)
        return _Fit(adjusted.estimate, gain * plain.covariance), shared
