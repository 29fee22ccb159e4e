"""The tests within strata, and of whether the effect differs between them."""

import abc
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import Bools, Values
from jaxcara.inference.cells import Cells, all_cells, divided
from jaxcara.inference.dispersion import dispersion_factor
from jaxcara.inference.distributions import chi_square_tail, welch_reference
from jaxcara.inference.expected_counts import (
    FEWEST_IN_A_CELL,
    FULL_CELL,
    LARGE_SAMPLE,
    ExpectedCounts,
)
from jaxcara.inference.method import Method, OnCells
from jaxcara.inference.results import Contrasts
from jaxcara.inference.score import MantelHaenszel, centred_arms
from jaxcara.inference.wald import Wald, cell_estimates
from jaxcara.model.basis import cross_products
from jaxcara.model.data import TrialData
from jaxcara.model.estimators import pool
from jaxcara.model.linear import inverse
from jaxcara.tracing.pytrees import Module, static

# The name under which the tests in only some of the strata are withheld.
SMALL_STRATUM = "small-stratum"


class ChiSquare(NamedTuple):
    """A statistic that, over `stretch`, is `rank` times an F on `rank` and `freedom`.

    If some of several tests are withheld, `is_made` says which are not.
    """

    statistic: Array
    rank: int | Values
    freedom: float | Values = math.inf
    stretch: float | Values = 1.0
    is_made: Values | None = None

    @property
    def p_value(self) -> Values:
        return chi_square_tail(self.statistic / self.stretch, self.rank, self.freedom)

    def rejects(self, alpha: float) -> np.ndarray:
        """Decide many finished trials in NumPy, with the costly tails only where in doubt."""
        from scipy.special import chdtri, fdtri

        scaled, rank, freedom = map(
            np.asarray, (self.statistic / self.stretch, self.rank, self.freedom)
        )
        ranks, index = np.arange(rank.min(), rank.max() + 1).clip(1), rank - rank.min()
        # An F's critical value lies between a chi-square's and that at the least freedom.
        least = freedom.min(initial=1e6, where=freedom > 0)
        is_large = scaled > chdtri(ranks, alpha)[index]
        is_open = is_large & (scaled < (ranks * fdtri(ranks, least, 1 - alpha))[index])
        is_large[is_open] = (
            chi_square_tail(scaled[is_open], rank[is_open], freedom[is_open]) < alpha
        )
        return is_large if self.is_made is None else np.where(self.is_made, is_large, np.nan)

    def only(self, is_made: Values | None) -> "ChiSquare":
        if is_made is None:
            return self
        statistic = jnp.where(is_made, self.statistic, jnp.nan)
        return self._replace(statistic=statistic, is_made=is_made)


def _fewest(cells: Cells) -> Array:
    """The responses in the smallest cell that has any."""
    return jnp.where(cells.observed > 0, cells.observed, jnp.inf).min()


class _BellMcCaffrey(Wald):
    """Wald's test with Bell and McCaffrey's degrees of freedom, which depend only on the counts.

    Unlike Welch's, they keep the level with two patients on an arm.
    """

    def _arm_errors(self, cells: Cells, terms: Array) -> tuple[Array, Array]:
        counts = cells.observed[0]
        freedom = jnp.where(_fewest(cells) < LARGE_SAMPLE, counts - 1, jnp.inf)
        return 1 / counts, freedom

    def contrasts(self, cells: Cells, null: Array | None = None) -> Contrasts:
        found, has_spread = super().contrasts(cells, null), _fewest(cells) > 1
        return found._replace(covariance=jnp.where(has_spread, found.covariance, jnp.nan))


def allows_stratum_tests(expected_counts: ExpectedCounts) -> bool:
    """Whether the strata are few enough for a test in each to be worth reporting."""
    return bool(
        expected_counts.layout.strata == 1 or expected_counts.average_cell >= FEWEST_IN_A_CELL
    )


def tested_strata(expected_counts: ExpectedCounts) -> Bools | None:
    """The strata that are large enough for a test of their own, or None if all or none are."""
    if expected_counts.layout.strata == 1 or not allows_stratum_tests(expected_counts):
        return None
    is_large = expected_counts.planned.stratum_cells >= FEWEST_IN_A_CELL
    return None if is_large.all() else is_large


class Subgroups(Module, abc.ABC):
    """The subgroup tests that a trial's cells are large enough for.

    Attributes:
        within: The test in a single stratum.
        has_stratum_tests: Whether the strata are tested one by one.
        has_interaction: Whether the interaction of arm and stratum is tested.
        pooling: How the interaction test pools the variances of a normal response.
        tested: If only some strata are large enough for a test of their own, which those are.
    """

    within: Method
    has_stratum_tests: bool = static()
    has_interaction: bool = static()
    pooling: str = static()
    tested: Bools | None = None

    @staticmethod
    @abc.abstractmethod
    def of(expected_counts: ExpectedCounts) -> "Subgroups":
        """Choose the tests for a trial with these counts."""

    @abc.abstractmethod
    def contrasts(self, data: TrialData, strata: Array, null: Array) -> Contrasts:
        """Return the contrasts in each of these strata alone, along a new first axis."""

    @abc.abstractmethod
    def in_strata(self, data: TrialData) -> ChiSquare:
        """Test the arms in each stratum alone."""

    @abc.abstractmethod
    def interaction(self, data: TrialData) -> ChiSquare:
        """Test whether the arms' effects differ between the strata."""

    def withheld(self, expected_counts: ExpectedCounts) -> dict[str, str]:
        """Return the reason for each test that is not made."""
        is_made = {"stratum": self.has_stratum_tests, "interaction": self.has_interaction}
        has_strata = expected_counts.layout.strata > 1
        names = [name for name in is_made if has_strata and not is_made[name]]
        reasons = dict.fromkeys(names, expected_counts.scarcity)
        if self.has_stratum_tests and self.tested is not None:
            reasons[SMALL_STRATUM] = (
                f"in {np.count_nonzero(~self.tested):,} of the {len(self.tested):,} strata, a cell "
                f"is expected to have under {FEWEST_IN_A_CELL} responses"
            )
        return reasons


class CellSubgroups(Subgroups):
    """The subgroup tests for complete responses, from each cell's counts and moments."""

    within: OnCells

    @staticmethod
    def of(expected_counts: ExpectedCounts) -> Subgroups:
        layout, is_full = expected_counts.layout, expected_counts.is_well_filled
        within: OnCells = Wald(large_sample=True) if is_full else MantelHaenszel()
        if layout.family.has_sd and (layout.strata > 1 or not is_full):
            within = _BellMcCaffrey(large_sample=False)
        if layout.family.has_sd:
            # The F test holds in cells of any size, and needs only responses to spare.
            has_interaction = expected_counts.average_cell >= 1
        else:
            # Each stratum inflates Wald's statistic in proportion to one over its cells' size.
            is_large = expected_counts.harmonic_cell >= FULL_CELL * math.sqrt(layout.strata)
            has_interaction = is_large and expected_counts.has_no_small_cell
        # The classical F tolerates unequal variances only at equal shares.
        is_even = expected_counts.shares is not None and expected_counts.skew == 1
        return CellSubgroups(
            within,
            allows_stratum_tests(expected_counts),
            bool(layout.strata > 1 and has_interaction),
            "cell" if is_full or not layout.family.has_sd else "pooled" if is_even else "arm",
            tested_strata(expected_counts),
        )

    def contrasts(self, data: TrialData, strata: Array, null: Array) -> Contrasts:
        cells = all_cells(data)

        def one(row: Array, null: Array | None) -> Contrasts:
            return self.within.contrasts(cells.alone(row), null).with_freedom_by_arm()

        return jax.vmap(one)(strata, null)

    def in_strata(self, data: TrialData) -> ChiSquare:
        cells = all_cells(data)

        def one(row: Array) -> ChiSquare:
            found = self.within.jointly(cells.alone(row))
            return ChiSquare(found.chi_square, found.rank, found.joint_freedom, found.stretch)

        return jax.vmap(one)(cells.stratum).only(self.tested)

    def interaction(self, data: TrialData) -> ChiSquare:
        """Test for interaction, by the weighted squares that an additive model leaves."""
        cells = all_cells(data).occupied(data.capacity)
        counts, own = cells.observed, (cells.observed - 1).clip(0)
        mean, variance = cell_estimates(cells)
        if self.pooling == "cell":
            is_usable = ((counts > 0) & (variance > 0)) | ~cells.has_response
            is_used = is_usable.all(1, keepdims=True) & (counts > 0)
        else:
            variance = pool(cells.squares, own, self.pooling) / counts.clip(1)
            is_used = (counts > 0) & (variance > 0)
        factor, freedom = dispersion_factor(cells)
        weights = jnp.where(is_used, divided(1, factor * variance), 0)
        shares = divided(weights, weights.sum(1, keepdims=True))
        errors, arms = mean - (shares * mean).sum(1, keepdims=True), centred_arms(weights)
        precision, pivots = inverse(cross_products(arms, weights))
        errors -= arms @ (precision @ jnp.tensordot(weights * errors, arms, 2))
        count = (is_used.sum(1) - 1).clip(0).sum() - (pivots > 0).sum()
        statistic = jnp.where(count > 0, (weights * errors**2).sum(), jnp.nan)
        if not cells.family.has_sd:
            return ChiSquare(statistic, count, freedom)
        if self.pooling == "pooled":
            return ChiSquare(statistic, count, own.sum())
        if self.pooling == "arm":
            # The F whose mean is the statistic's, when each arm's variance is estimated once.
            room = is_used * (1 - shares)
            noise = ((room**2).sum(0) / own.sum(0).clip(1)).sum() / room.sum()
            return ChiSquare(statistic, count, 1 / noise)
        # Johansen's (1980) form of Welch's F.
        room = is_used * (1 - shares - weights * ((arms @ precision) * arms).sum(-1))
        noise = (room**2 / own.clip(1)).sum() * (counts.min() < LARGE_SAMPLE)
        return ChiSquare(statistic, count, *welch_reference(noise, count))


class UtilitySubgroups(CellSubgroups):
    """For a likelihood, the tests within strata compare mean utilities."""

    @staticmethod
    def of(expected_counts: ExpectedCounts) -> Subgroups:
        usual = CellSubgroups.of(expected_counts).replace(has_interaction=False)
        return UtilitySubgroups(**vars(usual))

    def withheld(self, expected_counts: ExpectedCounts) -> dict[str, str]:
        reasons = super().withheld(expected_counts)
        if "interaction" in reasons:
            reasons["interaction"] = "it would be on the scale of the means, and not the model's"
        return reasons
