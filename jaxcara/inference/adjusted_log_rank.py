"""The covariate-adjusted log-rank test of Ye, Shao and Yi, and its marginal hazard ratio.

The log-rank score is a sum of one term for each patient. Within each arm, those terms are regressed
on the covariates. The part of the score that the arms' chance imbalance explains is then taken out,
and so is its variance. Nothing is assumed of how the hazard depends on the covariates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.inference.cells import divided
from jaxcara.inference.ordered_times import OrderedTimes
from jaxcara.model.basis import cross_products
from jaxcara.model.iteration import iterate
from jaxcara.model.linear import inverse

_MAX_STEPS = 40


class Compared(NamedTuple):
    """The patients of the arms that are compared, in the order of `times`.

    Attributes:
        times: Their strata and times.
        arms: Their indicators of those arms, the reference last. Any other row is all 0.
        events: 1 for an event, and otherwise 0.
        columns: Their covariates.
    """

    times: OrderedTimes
    arms: Array
    events: Array
    columns: Array

    def pair(self, arm: int) -> "Compared":
        """Keep one arm and the reference."""
        arms = jnp.stack([self.arms[:, arm], self.arms[:, -1]], axis=1)
        return self._replace(arms=arms, events=self.events * arms.sum(1))

    def _risks(self, log_ratios: Array) -> tuple[Array, Array, Array]:
        """Each row's own risk, the risk of all at its time, and each arm's share of that."""
        risks = self.arms * jnp.exp(jnp.append(log_ratios, 0))
        by_arm = self.times.at_risk(risks)
        total = by_arm.sum(1)
        return risks.sum(1), total, divided(by_arm[:, :-1], total[:, None])

    def score(self, log_ratios: Array, allows_for_ties: bool = False) -> tuple[Array, Array]:
        """The unadjusted score for these hazard ratios, and its covariance."""
        _, total, shares = self._risks(log_ratios)
        weights = self.events
        if allows_for_ties:
            weights = weights * divided(total - self.times.tied(self.events), total - 1)
        covariance = jnp.diag(weights @ shares) - cross_products(shares, weights)
        return self.events @ (self.arms[:, :-1] - shares), covariance

    def _terms(self, log_ratios: Array) -> Array:
        """Each patient's part of the score."""
        risk, total, shares = self._risks(log_ratios)
        hazard, own = divided(self.events, total)[:, None], self.arms[:, :-1]
        expected = own * self.times.up_to(hazard) - self.times.up_to(hazard * shares)
        return self.events[:, None] * (own - shares) - risk[:, None] * expected

    def _centred(self, is_in: Array) -> Array:
        """These patients' covariates, about their means within strata. Other rows are 0."""
        is_in = is_in[:, None]
        means = divided(self.times.in_stratum(is_in * self.columns), self.times.in_stratum(is_in))
        return is_in * (self.columns - means)

    def explained(self, log_ratios: Array) -> tuple[Array, Array, Array]:
        """The part of the score that the covariates explain, and its covariance.

        Also return whether some arm's regression had to leave a covariate out.
        """
        terms, is_in, sizes = self._terms(log_ratios), self.arms.sum(1), self.arms.sum(0)
        centred = self._centred(is_in)
        stratum_sizes = self.times.in_stratum(is_in)
        spread = cross_products(centred, divided(stratum_sizes, stratum_sizes - 1)) / sizes.sum()

        def regressed(is_on_arm: Array) -> tuple[Array, Array]:
            own = self._centred(is_on_arm)
            # The columns are standardized, so rounding is judged beside the number of patients.
            sizes = jnp.full(own.shape[1], is_on_arm.sum())
            precision, pivots = inverse(own.T @ own, sizes)
            return precision @ own.T @ terms, (pivots == 0).any() & is_on_arm.any()

        slopes, is_collinear = jax.vmap(regressed, 1)(self.arms)
        about_mean = slopes - jnp.tensordot(sizes / sizes.sum(), slopes, 1)
        covariance = jnp.einsum("a,aik,ij,ajl->kl", sizes, about_mean, spread, about_mean)
        return (
            jnp.einsum("ai,aik->k", self.arms.T @ centred, slopes),
            covariance,
            is_collinear.any(),
        )

    def tested(self) -> tuple[Array, Array, Array]:
        """The adjusted score, its covariance, and whether a covariate was left out."""
        zeros = jnp.zeros(self.arms.shape[1] - 1)
        score, covariance = self.score(zeros, allows_for_ties=True)
        part, part_covariance, is_collinear = self.explained(zeros)
        return score - part, covariance - part_covariance, is_collinear

    def _root(self, wanted: Array | float, start: Array) -> Array:
        """The log hazard ratio of one pair at which the score has this value, or NaN."""

        def advance(old: Array, _: Array) -> tuple[Array, Array]:
            score, information = self.score(old)
            step = (score - wanted) / information[0]
            return old + step.clip(-1, 1), abs(step[0])

        tolerance = jnp.finfo(start.dtype).eps ** 0.5
        root, change = iterate(advance, start, tolerance, _MAX_STEPS)
        return jnp.where(change <= tolerance, root, jnp.nan)

    def estimated(self) -> tuple[Array, Array]:
        """One pair's marginal log hazard ratio, and its variance."""
        unadjusted = self._root(0, jnp.zeros(1))
        part, part_variance, _ = self.explained(unadjusted)
        estimate = self._root(part, unadjusted)
        information = self.score(estimate)[1]
        return estimate[0], ((information - part_variance) / information**2)[0, 0]

    def freedom(self) -> Array:
        """The degrees of freedom of a t that allows for the noise in the slopes.

        That noise adds a part c to the true variance of the score, and takes as much from its
        estimate. With q slopes and two arms, c is about q times the sum over the arms of
        (1 - share)^2 / (size - q - 2). A t has a variance of 1 + 2 c at 1 / c + 2 degrees.
        """
        sizes, slopes = self.arms.sum(0), self.columns.shape[1]
        weights = jnp.where(sizes > 0, (1 - sizes / sizes.sum()) ** 2, 0) / (len(sizes) - 1)
        return 1 / (slopes * (weights / (sizes - slopes - 2).clip(1)).sum()) + 2
