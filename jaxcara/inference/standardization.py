"""Standardized effects from a regression with slopes, with their robust covariance.

A working model is fitted to the responses. It then predicts every patient on every arm, and an
arm's standardized mean is the average of its predictions. The link is canonical, so each arm's
residuals add up to zero. Under randomization that makes the means right even if the model is wrong.

The model's rows are patients, or whole cells if no covariate is continuous.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.inference.cells import Cells, divided
from jaxcara.inference.distributions import welch_reference
from jaxcara.inference.effect_scales import EffectScale
from jaxcara.inference.regressors import COLLINEAR, Regressors, Terms, regressors, rows_of
from jaxcara.inference.results import Contrasts
from jaxcara.model.basis import cross_products
from jaxcara.model.data import TrialData
from jaxcara.model.families import Family
from jaxcara.model.iteration import iterate
from jaxcara.model.linear import inverse
from jaxcara.model.links import IDENTITY, Link, link_of
from jaxcara.tracing.pytrees import select

SEPARATED = (
    "the covariates separate the outcomes, so the logistic or log-linear model has no finite fit "
    "and a linear model takes its place"
)
NO_RATIO = (
    "an arm lacks one of the outcomes, so its ratio has no finite estimate and the difference is "
    "tested in its place"
)
FALLBACKS = COLLINEAR, SEPARATED, NO_RATIO

_MAX_STEPS = 40
# The most that one step may move a logarithm or a log odds. Longer ones can overshoot.
_LONGEST_STEP = 4.0
# A slope of so many log odds for one SD of a covariate is on its way to infinity.
_STEEPEST = 10.0


class Sample(NamedTuple):
    """Rows of responses that share their arm and their covariates.

    Attributes:
        arms: Each row's indicators of the arms.
        counts: Its number of responses, which can be 0.
        average: Their mean.
        squares: Their sum of squares about that.
        regressors: Its covariates.
        interactions: Whether each arm has its own coefficients for those.
    """

    arms: Array
    counts: Array
    average: Array
    squares: Array
    regressors: Regressors
    interactions: bool

    def design(self, arms: Array) -> Array:
        """The model matrix that the rows would have with these indicators."""
        columns = self.regressors.columns
        if self.interactions:
            return jnp.hstack([arms, (arms[..., None] * columns[:, None]).reshape(len(arms), -1)])
        return jnp.hstack([arms, arms.sum(1, keepdims=True) * columns])

    def slopes(self, coefficients: Array) -> Array:
        """The covariates' coefficients, with a row for each arm or one for all."""
        count = self.arms.shape[1]
        shape = count if self.interactions else 1, self.regressors.columns.shape[1]
        return coefficients[count:].reshape(shape)

    def lines(self, coefficients: Array) -> Array:
        """Each row's linear predictor on every arm."""
        intercepts = coefficients[: self.arms.shape[1]]
        return intercepts + self.regressors.columns @ self.slopes(coefficients).T


def sample_of(data: TrialData, cells: Cells, terms: Terms, interactions: bool) -> Sample:
    """`cells` are those of the categorical terms."""
    arms = data.layout.arms
    if terms.continuous:
        rows = rows_of(data)
        counts, response = rows.is_known.astype(float), jnp.asarray(rows.response)
        columns = regressors(data, terms, lambda j: data.layout.level_of(rows.stratum, j), counts)
        indicators = jax.nn.one_hot(rows.arm, arms)
        return Sample(indicators, counts, response, 0 * counts, columns, interactions)

    def level_of(covariate: int) -> Array:
        return jnp.repeat(cells.level(terms.categorical.index(covariate)), arms)

    counts, average, squares = (t.ravel() for t in (cells.observed, cells.average, cells.squares))
    indicators = jnp.tile(jnp.eye(arms), (len(cells.stratum), 1))
    columns = regressors(data, terms, level_of, counts)
    return Sample(indicators, counts, average, squares, columns, interactions)


class Fit(NamedTuple):
    """A working model.

    Attributes:
        means: Each row's prediction on every arm.
        slopes: Their derivatives in the linear predictor. They are also the model's variances.
        precision: The inverse of the information of the coefficients.
        pivots: Zero for each coefficient that is left out.
    """

    means: Array
    slopes: Array
    precision: Array
    pivots: Array


def _newton_step(sample: Sample, link: Link, coefficients: Array) -> tuple[Array, Array, Array]:
    """The step, and the precision and pivots that it used."""
    design = sample.design(sample.arms)
    line = design @ coefficients
    precision, pivots = inverse(cross_products(design, sample.counts * link.slope(line)))
    score = (sample.counts * (sample.average - link.mean(line))) @ design
    return precision @ score, precision, pivots


def _start(sample: Sample, link: Link) -> Array:
    """Every arm at the overall mean, and no slopes."""
    overall = link.line(divided(sample.counts @ sample.average, sample.counts.sum()))
    is_intercept = np.arange(sample.design(sample.arms).shape[1]) < sample.arms.shape[1]
    return lax.stop_gradient(jnp.where(is_intercept, overall, 0))


def _finished(sample: Sample, link: Link, coefficients: Array) -> Fit:
    """Take a last step. For the identity link it is the only one, and at a root it changes nothing
    but gives the fit its derivative."""
    step, precision, pivots = _newton_step(sample, link, coefficients)
    lines = sample.lines(coefficients + step)
    return Fit(link.mean(lines), link.slope(lines), precision, pivots)


def _squares_about(sample: Sample, fit: Fit) -> Array:
    return sample.squares + sample.counts * (sample.average - (fit.means * sample.arms).sum(1)) ** 2


class Model(NamedTuple):
    """The fit that is used, and whether the data forced either of two departures from the plan."""

    fit: Fit
    is_separated: Array
    is_collinear: Array


def fitted(sample: Sample, family: Family) -> Model:
    """Fit the family's own model, or if that has no finite fit, the linear one."""
    linear = _finished(sample, IDENTITY, _start(sample, IDENTITY))
    is_present = sample.counts @ sample.arms > 0
    is_lost = (sample.slopes(linear.pivots) == 0) & sample.regressors.is_needed
    is_collinear = (is_lost & (is_present[:, None] if sample.interactions else True)).any()
    if family.has_sd:
        return Model(linear, jnp.zeros((), bool), is_collinear)
    link = link_of(family)
    fixed = sample._replace(
        counts=lax.stop_gradient(sample.counts),
        average=lax.stop_gradient(sample.average),
        regressors=sample.regressors._replace(columns=lax.stop_gradient(sample.regressors.columns)),
    )
    design, is_used = fixed.design(fixed.arms), fixed.counts > 0

    tolerance = jnp.finfo(design.dtype).eps ** 0.5

    def advance(old: Array, _: Array) -> tuple[Array, Array]:
        step, line = _newton_step(fixed, link, old)[0], design @ old
        moved = jnp.where(is_used, abs(design @ step), 0)
        # Newton's method squares the error. Where a coefficient diverges, only the means settle.
        of_means = (
            jnp.where(is_used, moved * link.slope(line), 0).max()
            / jnp.where(is_used, link.mean(line), 0).max()
        )
        change = jnp.minimum(moved.max() ** 2, of_means)
        return old + step / jnp.maximum(moved.max() / _LONGEST_STEP, 1), change

    coefficients, change = iterate(advance, _start(sample, link), tolerance, _MAX_STEPS)
    own = _finished(sample, link, coefficients)
    # A level or an arm with no event has a diverging coefficient too, but its means do converge.
    is_steep = (abs(sample.slopes(coefficients)) * sample.regressors.is_slope > _STEEPEST).any()
    is_perfect = _squares_about(sample, own).sum() < 1e-6 * _squares_about(sample, linear).sum()
    is_sound = (change <= tolerance) & jnp.isfinite(own.means).all() & ~is_steep & ~is_perfect
    # If no responses differ, there is nothing to fit and nothing to report.
    varies = jnp.isfinite(_start(sample, link)).all()
    return Model(select(is_sound, own, linear), ~is_sound & varies, is_collinear)


def _lacks_ratio(sample: Sample, fit: Fit, scale: EffectScale) -> Array:
    """Whether each arm's effect over the reference is infinite on this scale."""
    counts = sample.counts @ sample.arms
    own = divided((sample.counts * sample.average) @ sample.arms, counts)
    standardized = divided(sample.counts, sample.counts.sum()) @ fit.means
    is_finite = jnp.isfinite(scale.link.line(own) + scale.link.line(standardized)) | (counts == 0)
    return ~(is_finite[:-1] & is_finite[-1])


def fallbacks(sample: Sample, model: Model, scale: EffectScale) -> list[Array]:
    """Whether each of `FALLBACKS` was taken."""
    lacks_ratio = _lacks_ratio(sample, model.fit, scale).any()
    return [model.is_collinear, model.is_separated, lacks_ratio]


def contrasts(sample: Sample, fit: Fit, scale: EffectScale, null: Array | None) -> Contrasts:
    """The effects with the HC2 sandwich, and Bell and McCaffrey's degrees of freedom."""
    counts, total, arms = sample.counts, sample.counts.sum(), sample.arms.shape[1]
    mix, design = counts / total, sample.design(sample.arms)
    means, by_arm = mix @ fit.means, counts @ sample.arms
    is_present, lacks_ratio = by_arm[:-1] > 0, _lacks_ratio(sample, fit, scale)
    # Each contrast is of one arm's mean and the reference's, on the scale or else as they are.
    pairs = jnp.where(
        lacks_ratio | ~is_present, 0.5, jnp.stack(jnp.broadcast_arrays(means[:-1], means[-1]))
    )
    lines, rates = scale.link.line(pairs), 1 / scale.link.slope(scale.link.line(pairs))
    effect = jnp.where(lacks_ratio, means[:-1] - means[-1], lines[0] - lines[1])
    rates = jnp.where(lacks_ratio, 1, rates) * is_present
    jacobian = jnp.vstack([jnp.diag(rates[0]), -rates[1]])

    # How each effect moves with the coefficients, and so with one response of each row.
    by_coefficient = [
        sample.design(mix[:, None] * fit.slopes * one).sum(0) for one in jnp.eye(arms)
    ]
    projected = design @ fit.precision
    influence = projected @ (jnp.stack(by_coefficient, 1) @ jacobian)
    variance = (fit.slopes * sample.arms).sum(1)
    leverage = variance * (projected * design).sum(1)
    room = jnp.where(counts * (1 - leverage) > 1e-6, 1 - leverage, 0)
    residual = sample.average - (fit.means * sample.arms).sum(1)
    # The patients over whom the predictions are averaged are a sample too.
    of_patient = (fit.means - means) @ jacobian / total
    own = influence * (residual * jnp.sqrt(divided(1, room)))[:, None] + of_patient
    covariance = cross_products(own, counts) + cross_products(
        influence, divided(sample.squares, room)
    )

    squares = _squares_about(sample, fit).sum()
    rounding = 100 * jnp.finfo(squares.dtype).eps * abs(sample.average).max()
    # A model that fits every response, or an arm of one patient, shows no error.
    is_sound = (squares > total * rounding**2) & (by_arm != 1).all() & (by_arm[-1] > 0)
    estimate = jnp.where(lacks_ratio | (by_arm[-1] == 0), jnp.nan, effect)
    return Contrasts(
        estimate,
        effect if null is None else estimate - null,
        covariance * jnp.where(is_sound, 1, jnp.nan),
        0.0,
        *_references(sample, fit, influence, variance, room),
    ).only(is_present, jnp.nan)


def matched_freedom(
    noise: Callable[[Array], Array], influence: Array, expected: Array, compared: Array
) -> tuple[Array, ...]:
    """Return Bell and McCaffrey's degrees of freedom by arm and jointly, and Welch's correction.

    They match the variance of the estimated variances, under the model, to a chi-square's.

    Args:
        noise: Half the variance of an estimated variance, given each row's share in it.
        influence: Each row's influence on the effects, which run along the last axis.
        expected: The effects' covariance under the model.
        compared: The number of arms that are compared with the reference.
    """
    by_arm = jax.vmap(noise, influence.ndim - 1)(divided(influence**2, jnp.diagonal(expected)))
    joint = by_arm[0]
    if len(by_arm) > 1:
        joint = noise(((influence @ inverse(expected)[0]) * influence).sum(-1))
    return 1 / by_arm, *welch_reference(joint, compared)


def _references(
    sample: Sample, fit: Fit, influence: Array, variance: Array, room: Array
) -> tuple[Array, ...]:
    """The degrees of freedom by arm and jointly, and Welch's correction."""
    influence, usable = influence * jnp.sqrt(variance)[:, None], sample.counts * (room > 0)
    expected, design = cross_products(influence, usable), sample.design(sample.arms)

    def noise(shares: Array) -> Array:
        """Half the variance of the sum of shares * residual^2 / room."""
        terms = divided(shares, room)
        through_fit = fit.precision @ cross_products(design, usable * terms * variance)
        return (usable * terms**2 * (2 * room - 1)).sum() + (through_fit * through_fit.T).sum()

    compared = (sample.counts @ sample.arms[:, :-1] > 0).sum()
    return matched_freedom(noise, influence, expected, compared)
