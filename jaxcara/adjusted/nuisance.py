"""The truth that fits a trial best, among those in which one arm has a given effect.

The arm's and the reference's means are their maximum-likelihood estimates under that constraint.
Other arms keep their own. Any differences between the strata's effects are kept too, after James
and Stein's shrinkage toward none, because a design may treat those strata differently.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.inference.cells import all_cells, divided
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData
from jaxcara.model.iteration import bisect
from jaxcara.model.links import IDENTITY, LOG, Link, link_of
from jaxcara.model.parameters import Layout
from jaxcara.model.survival.lifetimes import Lifetimes
from jaxcara.model.survival.truth import survival_truth
from jaxcara.model.truth import Truth

_HALVINGS = 40
# A fitted mean stays this far inside its range.
_EDGE = 1e-6
# With more strata, the features of a fit are only its arms' averages.
_MAX_FEATURED_STRATA = 8


class Fit(NamedTuple):
    """Each cell's mean, or its hazard, and each arm's SD where the response has its own."""

    mean: Array
    sd: Array


class CompleteResponses:
    """Responses whose means are fitted by quasi-likelihood, from their variance function."""

    def __init__(self, layout: Layout) -> None:
        self._family = layout.family
        self.has_sd, self.highest = layout.family.has_sd, layout.family.highest

    @property
    def own_link(self) -> Link:
        return link_of(self._family)

    def effect_link(self, test: Method) -> Link:
        return test._effect_scale.link

    def variance(self, mean: Array) -> Array:
        return self._family.variance(mean)

    def sums(self, data: TrialData) -> tuple[Array, Array]:
        """Each cell's number of responses, and their total."""
        cells = all_cells(data)
        return cells.observed, cells.totals

    def smoothed(self, count: Array, total: Array) -> Array:
        """A mean that is inside its range, however few the responses."""
        return self._family.smooth(count.clip(1), total / count.clip(1), 0.5)

    def prior_weight(self, count: Array, total: Array) -> Array | float:
        return 1.0

    def truth(self, conduct: Truth, fit: Fit) -> Truth:
        """The fitted responses, in a trial that is otherwise like `conduct`."""
        sd = np.asarray(fit.sd) if self.has_sd else None
        return conduct.replace(pool=None, drift=None).at_means(np.asarray(fit.mean), sd)


class CensoredTimes(CompleteResponses):
    """With constant hazards, events have the likelihood of a Poisson count over the exposure."""

    @property
    def own_link(self) -> Link:
        return LOG

    def effect_link(self, test: Method) -> Link:
        return LOG

    def variance(self, mean: Array) -> Array:
        return mean

    def sums(self, data: TrialData) -> tuple[Array, Array]:
        assert data.exposure is not None
        return data.exposure, data.observed

    def smoothed(self, count: Array, total: Array) -> Array:
        return divided(total + 0.5, count, 1)

    def prior_weight(self, count: Array, total: Array) -> Array:
        """The time at risk for half an event."""
        return 0.5 / self.smoothed(count.sum(), total.sum())

    def truth(self, conduct: Truth, fit: Fit) -> Truth:
        truth = survival_truth(conduct).replace(pool=None)
        dropout = truth.follow_up.lifetimes.dropout
        lifetimes = Lifetimes.of(1 / np.asarray(fit.mean)[None], dropout=dropout)
        return truth.with_follow_up(lifetimes=lifetimes)


_BY_ARRIVAL = {"complete": CompleteResponses, "follow-up": CensoredTimes}


def responses_of(layout: Layout) -> CompleteResponses:
    return _BY_ARRIVAL[layout.response_model.arrival](layout)


def _shrunk_means(data: TrialData) -> tuple[Array, Array, Array]:
    """Each cell's weight and mean, with a prior that fills empty cells, and the prior's mean.

    The prior adds the arm's effect to the stratum's level.
    """
    kind = responses_of(data.layout)
    link, (counts, totals) = kind.own_link, kind.sums(data)
    weight, overall = kind.prior_weight(counts, totals), kind.smoothed(counts.sum(), totals.sum())
    levels = ((totals.sum(1) + weight * overall) / (counts.sum(1) + weight))[:, None]
    seen, expected = (
        link.line(kind.smoothed(counts.sum(0), each.sum(0))) for each in (totals, counts * levels)
    )
    prior = link.mean(link.line(levels) + seen - expected)
    return counts + weight, (totals + weight * prior) / (counts + weight), prior


def _variances(data: TrialData, mean: Array, prior: Array, fitted_means: Array) -> Array:
    """Each arm's variance about these means. One response's worth of all the arms' steadies it."""
    cells = all_cells(data)
    pooled = cells.squares_about(prior).sum() / cells.observed.sum().clip(1)
    freedom = cells.observed.sum(0) - fitted_means * (cells.observed > 0).sum(0)
    return (cells.squares_about(mean).sum(0) + pooled) / (freedom + 1)


def _departures(effects: Array, variances: Array, shares: Array) -> Array:
    """How far each stratum's effect is from the population's, after shrinkage."""
    precision = jnp.where(shares > 0, 1 / variances, 0)
    spread = precision @ (effects - precision @ effects / precision.sum()) ** 2
    kept = (1 - divided((shares > 0).sum() - 1, spread, 1)).clip(0)
    return kept * (effects - shares @ effects)


def fit_under(test: Method, data: TrialData, arm: int, effect: Array) -> Fit:
    """Fit one trial, given that this arm has this `effect` on the scale of the test."""
    layout, pair = data.layout, np.array([arm, data.layout.arms - 1])
    kind = responses_of(layout)
    link, (weights, means, prior) = kind.effect_link(test), _shrunk_means(data)
    own_variances = _variances(data, means, prior, jnp.ones(layout.arms))[pair]
    weight, mean, lines = weights[:, pair], means[:, pair], link.line(means[:, pair])

    def variance(mean: Array) -> Array:
        return own_variances if kind.has_sd else kind.variance(mean)

    errors = (variance(mean) / weight / link.slope(lines) ** 2).sum(1)
    shares = data.assigned.sum(1) / data.assigned.sum()
    effects = effect + _departures(lines[:, 0] - lines[:, 1], errors, shares)
    lowest, highest = -jnp.inf + effects, jnp.inf + effects
    if link is IDENTITY and not kind.has_sd:
        effects = effects.clip(4 * _EDGE - kind.highest, kind.highest - 4 * _EDGE)
        lowest, highest = (-effects).clip(0) + _EDGE, kind.highest - effects.clip(0) - _EDGE
    shift = effects[:, None] * np.array([1, 0])

    def is_too_low(base: Array) -> Array:
        line = base[:, None] + shift
        fitted = link.mean(line)
        return (weight * (mean - fitted) * link.slope(line) / variance(fitted)).sum(1) > 0

    low, high = (end(lines - shift, axis=1).clip(lowest, highest) for end in (jnp.min, jnp.max))
    base = jnp.add(*bisect(is_too_low, low, high, _HALVINGS)) / 2
    fitted = means.at[:, pair].set(link.mean(base[:, None] + shift))
    if not kind.has_sd:
        return Fit(fitted.clip(max=kind.highest - _EDGE), jnp.ones(layout.arms))
    # The two arms share one fitted mean in each stratum.
    fitted_means = jnp.ones(layout.arms).at[pair].set(0.5)
    return Fit(fitted, jnp.sqrt(_variances(data, fitted, prior, fitted_means)))


def features_of(fit: Fit, layout: Layout) -> Array:
    """A few numbers that stand for a fit, on scales where its sampling error is about even."""
    mean = fit.mean if layout.strata <= _MAX_FEATURED_STRATA else fit.mean.mean(0)
    if layout.family.has_two_outcomes:
        return jnp.arcsin(jnp.sqrt(mean)).ravel()
    if layout.family.has_sd:
        return jnp.append(mean, jnp.log(fit.sd))
    return (jnp.sqrt(mean) if layout.family.is_count else jnp.log(mean)).ravel()
