"""A stratified test whose variance does not depend on how the design has skewed the allocation."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.errors import InputError
from jaxcara.inference.cells import Cells, divided
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method, OnCells
from jaxcara.inference.results import Contrasts
from jaxcara.inference.score import MantelHaenszel, null_means

# The name of the covariate that `ByPeriod` adds, after all the others.
PERIOD = "period of enrolment"


class Stabilized(OnCells):
    """A weighted mean of the differences within periods and strata. It is a test for `ByPeriod`.

    A period of N responses, with n1 on the arm and n0 on the reference, has the weight
    sqrt(N n1 n0 / (n1 + n0)). Its weighted difference then has a variance in proportion to N,
    whatever the allocation. So a chance lead that skews the later periods cannot also make them
    count for less, which is what inflates Mantel and Haenszel's test under such a design. Source:
    the batched estimator of Zhang, Janson and Murphy (2020).

    For the same reason, a period that lacks one of the two arms passes its N on to the next. If the
    last periods lack one, the variance is multiplied by all the responses over those before them.
    That is conservative, and very much so for a design that can stop using an arm.

    A normal response has a variance for each arm, with Satterthwaite's degrees of freedom. Other
    responses have `MantelHaenszel`'s variances. `Automatic` gives the arguments.

    Example:
        >>> design = jc.procedures.Thompson(floor=0.2, cohort=40)
        >>> null = jc.Scenario([[0.5, 0.5]], response="binary")
        >>> analysis = jc.analyses.ByPeriod(5, jc.analyses.Stabilized())
        >>> result = jc.simulate(design, null, patients=200, analysis=analysis)
        >>> result.rejection_rate < 0.07
        True
    """

    name = "stabilized"
    title = "variance-stabilized"

    def _sized(self, expected_counts: ExpectedCounts) -> Method:
        if expected_counts.layout.names[-1:] != (PERIOD,):
            raise InputError("the variance-stabilized test weights periods, so it needs periods.")
        return self

    def contrasts(self, cells: Cells, null: Array | None = None) -> Contrasts:
        own, reference = cells.observed[:, :-1], cells.observed[:, -1:]
        information = divided(own * reference, own + reference)
        sizes = _carried_forward(cells, information > 0)
        weights = jnp.sqrt(sizes * information)
        weights = divided(weights, weights.sum(0))
        estimate = (weights * (cells.average[:, :-1] - cells.average[:, -1:])).sum(0)
        variances, freedom = _variances(cells, null)
        of_arm = (weights**2 * divided(variances[..., 0], own)).sum(0)
        shared = weights * jnp.sqrt(divided(variances[..., 1], reference))
        covariance = jnp.diag(of_arm) + shared.T @ shared
        stretch = jnp.sqrt(divided(cells.sizes.sum(), sizes.sum(0), 1))
        part = divided(of_arm, jnp.diagonal(covariance), 0.5)
        by_arm = divided(1, part**2 / freedom[:-1] + (1 - part) ** 2 / freedom[-1], jnp.inf)
        is_real = cells.exceeds_rounding(jnp.diagonal(covariance) * cells.observed.sum())
        return Contrasts(
            estimate,
            estimate - (0 if null is None else null),
            covariance * jnp.outer(is_real * stretch, is_real * stretch),
            jnp.where(weights.sum(1, keepdims=True) > 0, 0, cells.sizes).sum(),
            by_arm,
            by_arm.min(),
        ).only(weights.sum(0) > 0, jnp.nan)

    def jointly(self, cells: Cells) -> Contrasts:
        found = self.contrasts(cells)
        return found.only(jnp.isfinite(found.estimate), 0)


def _carried_forward(cells: Cells, is_compared: Array) -> Array:
    """Each period's responses, with those of the periods just before it that lack an arm."""
    by_period = (-1, cells.levels[-1], is_compared.shape[1])
    is_compared = is_compared.reshape(by_period)
    so_far = jnp.cumsum(cells.sizes.reshape(*by_period[:2], 1), axis=1)
    counted = lax.cummax(jnp.where(is_compared, so_far, 0), axis=1)
    return jnp.diff(counted, axis=1, prepend=0.0).reshape(-1, by_period[-1])


def _variances(cells: Cells, null: Array | None) -> tuple[Array, Array]:
    """One response's variance, `[rows, comparisons, arm and reference]`, and each arm's freedom."""
    count = cells.arms - 1
    if cells.family.has_sd:
        freedom = (cells.observed - 1).clip(0).sum(0)
        pooled = divided(cells.squares.sum(), freedom.sum())
        own = divided(cells.squares.sum(0), freedom, pooled)
        pairs = jnp.stack([own[:-1], jnp.full(count, own[-1])], axis=-1)
        return pairs[None], freedom.clip(1)

    def of_pair(arm: Array, null: Array | None) -> Array:
        pair = cells.beside_reference(arm)
        found = MantelHaenszel().variances(pair, null_means(pair, null))
        return jnp.broadcast_to(found, pair.observed.shape)

    return jax.vmap(of_pair, out_axes=1)(jnp.arange(count), null), jnp.full(cells.arms, jnp.inf)
