"""Wald's test of the mean difference, with strata weighted by their sizes."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.inference.cells import Cells, divided
from jaxcara.inference.dispersion import dispersion_factor
from jaxcara.inference.distributions import welch_reference
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method, OnCells
from jaxcara.inference.results import Conclusion, Contrasts
from jaxcara.model.arms import as_shares
from jaxcara.model.data import TrialData
from jaxcara.model.estimators import pool
from jaxcara.tracing.pytrees import select, static
from jaxcara.tracing.settings import own_rules


def stratum_weights(data: Cells | TrialData) -> Array:
    """Each stratum's share of the patients, among strata that have a response on every arm.

    An arm that has none in any stratum is ignored, unless it is the reference or the only other.
    It is NaN if there is no such stratum. It also takes many trials at once in NumPy.
    """
    xp = data.observed.__array_namespace__()
    is_seen = data.observed > 0
    is_absent = ~is_seen.any(-2, keepdims=True)
    is_whole = (is_seen | is_absent).all(-1) & is_seen[..., -1] & is_seen[..., :-1].any(-1)
    sizes = xp.where(is_whole, data.assigned.sum(-1), 0)
    return as_shares(sizes)[..., None]


def cell_estimates(cells: Cells) -> tuple[Array, Array]:
    """Each cell's mean as the large-sample tests take it, and that estimate's variance."""
    family, count = cells.family, jnp.maximum(cells.observed, 1)
    mean = family.smooth(count, cells.average, family.test_smoothing)
    variance = pool(cells.squares, count - 1, "cell") if family.has_sd else family.variance(mean)
    return mean, variance / count


class Wald(OnCells):
    """Each arm's mean, over strata weighted by size, less the reference's, over its own error.

    A stratum that lacks an arm is left out. A normal response has a variance for each cell, and a
    rate is (S + 0.5) / (N + 1). Counts take their Pearson dispersion if it is significant at 1%.
    Source: Feng and Hu, (9), and Welch (1951). `Automatic` gives the other arguments.

    Args:
        large_sample: Whether to take a chi-square, and adjust each cell's rate. Otherwise a normal
            response takes Welch's t or F, and each arm's rate is adjusted once. The default is
            True where the trial's plan fills its cells well. Data that are not a finished trial's,
            such as those that a procedure sees, have no plan, and get False.

    Example:
        >>> scenario, design = jc.Scenario([[2, 0]]), jc.procedures.PermutedBlock(2)
        >>> jc.sample_size(design, scenario, power=0.8, analysis=jc.analyses.Wald())
        12
    """

    name = "wald"
    title = "Wald"

    _: dataclasses.KW_ONLY
    large_sample: bool | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.large_sample is not None:
            checks.truth("large_sample", self.large_sample)

    def _sized(self, expected_counts: ExpectedCounts) -> Method:
        is_open = self.large_sample is None
        return self.replace(large_sample=bool(expected_counts.is_well_filled)) if is_open else self

    def in_small_sample_form(self, requested: Method) -> Method:
        # The requested analysis may be `Automatic`, which has no such field.
        is_open = vars(requested).get("large_sample") is None
        return self.replace(large_sample=False) if is_open else self

    @own_rules()
    def __call__(self, data: TrialData, alpha: float = 0.05) -> Conclusion:
        if self.large_sample is not None or data.planned is None:
            return super().__call__(data, alpha)
        # The plan may be traced, so both forms are worked out.
        large, small = (self.replace(large_sample=flag)(data, alpha) for flag in (True, False))
        is_full = data.planned.is_well_filled(data.layout, self.positions(data.layout))
        return select(is_full, large, small)

    @property
    def is_large_sample(self) -> bool:
        return bool(self.large_sample)

    @property
    def is_liberal_with_few_events(self) -> bool:
        # A subclass with a name of its own is another test.
        return self.name == Wald.name

    @property
    def _description(self) -> str:
        return f"{self.title} test" + ("" if self.large_sample else " for small samples")

    def own_weights(self, data: TrialData) -> Array | None:
        is_crossed = len(self.covariates) == len(data.layout.levels)
        return stratum_weights(data)[:, 0] if is_crossed else None

    def contrasts(self, cells: Cells, null: Array | None = None) -> Contrasts:
        family, weights = cells.family, stratum_weights(cells)
        mean, terms = cell_estimates(cells)
        terms = weights**2 * terms
        gap, variance = (weights * (mean - mean[:, -1:])).sum(0), terms.sum(0)
        if family.is_count and not self.large_sample:
            count = 1 / (weights**2 / jnp.maximum(cells.observed, 1)).sum(0)
            mean = family.smooth(count, (weights * cells.average).sum(0), family.test_smoothing)
            gap, variance = mean - mean[-1], family.variance(mean) / count
        factor, freedom = dispersion_factor(cells)
        # Smoothed rates differ even where every response is the same, so that case is undefined.
        variance = factor * variance * (jnp.where(cells.varies, 1, jnp.nan) if null is None else 1)
        found = Contrasts(
            (weights * (cells.average - cells.average[:, -1:])).sum(0)[:-1],
            gap[:-1] - (0 if null is None else null),
            jnp.diag(variance[:-1]) + variance[-1],
            jnp.where(weights > 0, 0, cells.sizes).sum(),
            freedom,
            freedom,
        ).only(cells.has_response[:-1], jnp.nan)
        if self.large_sample or not family.has_sd:
            return found
        return _with_welch_freedom(found, *self._arm_errors(cells, terms), cells.has_response)

    def _arm_errors(self, cells: Cells, terms: Array) -> tuple[Array, Array]:
        """Return each arm's variance, and Satterthwaite's degrees of freedom for it.

        A cell with one response borrows its arm's variance.
        """
        own, variance = (cells.observed - 1).clip(0), terms.sum(0)
        shares = divided(terms, variance)
        borrowed = jnp.where(own > 0, 0, shares).sum(0)
        noise = divided(shares**2, own).sum(0) + borrowed**2 / own.sum(0).clip(1)
        return variance, divided(1, noise, jnp.inf)


def _with_welch_freedom(
    found: Contrasts, variance: Array, freedom: Array, has_response: Array
) -> Contrasts:
    """Give the contrasts Welch's t and F, from each arm's variance and its degrees of freedom."""
    variance = jnp.where(has_response, variance, 0)
    freedom = jnp.where(has_response, freedom, jnp.inf)
    share = divided(variance[:-1], variance[:-1] + variance[-1], 0.5)
    precision = has_response / divided(variance, variance.max(), 1).clip(1e-30)
    noise = ((1 - precision / precision.sum()) ** 2 / freedom).sum()
    joint, stretch = welch_reference(noise, has_response[:-1].sum())
    by_arm = 1 / (share**2 / freedom[:-1] + (1 - share) ** 2 / freedom[-1])
    return found._replace(freedom=by_arm, joint_freedom=joint, stretch=stretch)
