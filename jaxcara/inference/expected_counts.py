"""How many responses a trial's cells are expected to have, and in a real trial how many they have.

A cell is one arm in one stratum. Tests are chosen from these counts, and never from the responses.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcara.hints import Floats, Number
from jaxcara.model.families import Family
from jaxcara.model.parameters import Layout, pooled_over

# From this many responses on, a chi-square in place of t or F adds under 0.007 to a level of 0.05.
LARGE_SAMPLE = 50
# With this many in each cell, weighting strata by their sizes wastes about 3% of the patients.
FULL_CELL = 15
# Among cells that expect 15 responses, the smallest often has about this many.
FULL_OBSERVED_CELL = 10
FEWEST_IN_A_CELL = 5
_FULL_CELL_OF_EVENTS = 25
# Strata with no more than this share of the patients do not decide how the others are adjusted.
_NEGLIGIBLE_SHARE = 0.03
# A plan that is just at a threshold must fall on one side of it, in single precision too.
_ROUNDING = 1e-4


def _has_large_arms(
    family: Family, strata: int, smallest_arm: Number, skew: Number
) -> bool | Array:
    """Whether the arms are large enough for the large-sample Wald test over so many strata.

    Where a cell's variance follows its mean, each cell leaves a bias. Those add up faster than
    their errors do, and cancel between arms only at equal shares. The numbers may be traced.
    """
    cell = FULL_CELL if family.has_sd else _FULL_CELL_OF_EVENTS * math.sqrt(strata) * skew**2
    return (smallest_arm > LARGE_SAMPLE - _ROUNDING) & (smallest_arm / strata > cell - _ROUNDING)


class PlannedSize(NamedTuple):
    """The parts of `ExpectedCounts` that choose the form of Wald's test. They may be traced."""

    smallest_arm: Array
    skew: Array
    prevalence: Array

    def is_well_filled(self, layout: Layout, covariates: tuple[int, ...]) -> Array:
        """As `ExpectedCounts.is_well_filled`, over these covariates."""
        sizes = pooled_over(self.prevalence, layout, covariates)
        has_no_small_cell = (
            (self.smallest_arm * sizes + _ROUNDING >= FULL_CELL) | (sizes == 0)
        ).all()
        is_large = _has_large_arms(layout.family, len(sizes), self.smallest_arm, self.skew)
        return is_large & has_no_small_cell


class ExpectedCounts(NamedTuple):
    """The sizes by which a test is chosen. It holds no response's value.

    Attributes:
        layout: The trial's structure.
        patients: The sample size.
        shares: The arms' shares, if the design fixes them.
        answering: The share of responses that are not missing, in the cell where it is least.
        prevalence: Each stratum's share of the patients, or None if those are equal.
        counts: A real trial's responses, `[strata, arms]`. The test that decides is chosen without
            them, so that chance cannot change it, and the tests beside it are chosen with them.
    """

    layout: Layout
    patients: int
    shares: Floats | None = None
    answering: float = 1.0
    prevalence: Floats | None = None
    counts: Floats | None = None

    @property
    def planned(self) -> "ExpectedCounts":
        """The same, without a real trial's observed counts."""
        return self._replace(counts=None)

    def over(self, covariates: tuple[int, ...]) -> "ExpectedCounts":
        """Keep these covariates, and pool the strata that differ only in the others."""
        prevalence, counts = (
            None if table is None else pooled_over(table, self.layout, covariates)
            for table in (self.prevalence, self.counts)
        )
        return self._replace(
            layout=self.layout.over(covariates), prevalence=prevalence, counts=counts
        )

    @property
    def smallest_arm(self) -> float:
        """The smallest arm's expected responses."""
        share = 1 / self.layout.arms if self.shares is None else self.shares.min()
        return self.patients * share * self.answering

    @property
    def average_cell(self) -> float:
        """The smallest arm's expected responses in a stratum of average size."""
        return self.smallest_arm / self.layout.strata

    @property
    def stratum_sizes(self) -> Floats:
        """Each stratum's share of the patients."""
        if self.counts is not None:
            return self.counts.sum(1) / max(self.counts.sum(), 1)
        strata = self.layout.strata
        return np.full(strata, 1 / strata) if self.prevalence is None else self.prevalence

    @property
    def stratum_cells(self) -> Floats:
        """The responses in each stratum's smallest cell. An arm that has none at all is ignored."""
        if self.counts is None:
            return self.smallest_arm * self.stratum_sizes + _ROUNDING
        has_response = self.counts.any(0)
        return self.counts[:, has_response].min(1, initial=self.counts.max())

    @property
    def _occupied_cells(self) -> Floats:
        return self.stratum_cells[self.stratum_sizes > 0]

    @property
    def smallest_cell(self) -> float:
        """The smallest cell's responses, among the strata that have patients."""
        return float(min(self._occupied_cells, default=0))

    @property
    def harmonic_cell(self) -> float:
        """The harmonic mean of the strata's smallest cells. The small ones dominate it."""
        return 1 / float(np.mean(1 / self._occupied_cells)) if self.smallest_cell else 0.0

    @property
    def is_sparse(self) -> bool:
        """Whether a notable share of the patients are in strata that have a tiny cell."""
        is_thin = self.stratum_cells < FEWEST_IN_A_CELL
        return bool(self.stratum_sizes[is_thin].sum() > _NEGLIGIBLE_SHARE)

    @property
    def scarcity(self) -> str:
        """The reason for withholding a test."""
        if self.counts is not None:
            cell = f"{self.smallest_cell:.0f} responses in the smallest cell"
        else:
            cell = f"{self.smallest_cell:.3g} responses expected in a cell"
        return f"with {cell}, it would not be reliable"

    @property
    def skew(self) -> float:
        """The largest share over the smallest."""
        return 1.0 if self.shares is None else float(self.shares.max() / self.shares.min())

    @property
    def has_one_ratio(self) -> bool:
        """Whether the design fixes one allocation ratio for every stratum."""
        return self.shares is not None and not np.ptp(self.shares, axis=0).any()

    @property
    def has_no_small_cell(self) -> bool:
        return self.smallest_cell >= (FULL_CELL if self.counts is None else FULL_OBSERVED_CELL)

    @property
    def is_well_filled(self) -> bool:
        """Whether the large-sample Wald test can be trusted."""
        family, strata = self.layout.family, self.layout.strata
        is_large = _has_large_arms(family, strata, self.smallest_arm, self.skew)
        return bool(is_large) and self.has_no_small_cell
