"""How full a trial's cells will be, judged from its layout and size alone."""

import math
from typing import NamedTuple

import numpy as np

from jaxcara.model.parameters import Floats, Layout

# From here on, a chi-square in place of t or F adds under 0.007 to a level of 0.05.
LARGE_SAMPLE = 50
# Weighting strata by their sizes then wastes about 3% of the patients.
FULL_CELL = 15
FEWEST_IN_A_CELL = 5
_FULL_CELL_OF_EVENTS = 25


class Outline(NamedTuple):
    """A trial before its first response. `shares` is None unless the design fixes them.

    `answering` is the share of responses that are known, where that is least.
    """

    layout: Layout
    patients: int
    shares: Floats | None = None
    answering: float = 1.0

    def over(self, covariates: tuple[int, ...]) -> "Outline":
        return self._replace(layout=self.layout.over(covariates))

    @property
    def smallest_arm(self) -> float:
        share = 1 / self.layout.arms if self.shares is None else self.shares.min()
        return self.patients * share * self.answering

    @property
    def smallest_cell(self) -> float:
        """Its expected responses, if strata were equally common."""
        return self.smallest_arm / self.layout.strata

    @property
    def scarcity(self) -> str:
        """The reason for withholding a test."""
        return f"with {self.smallest_cell:.3g} responses expected in a cell, it would not be sound"

    @property
    def skew(self) -> float:
        """The largest share over the smallest."""
        return 1.0 if self.shares is None else float(self.shares.max() / self.shares.min())

    @property
    def has_one_ratio(self) -> bool:
        return self.shares is not None and not np.ptp(self.shares, axis=0).any()

    @property
    def is_well_filled(self) -> bool:
        """Whether the large-sample Wald test can be trusted.

        Where a cell's variance follows its mean, each cell leaves a bias. Those add up faster than
        their errors do, and cancel between arms only at equal shares.
        """
        least = _FULL_CELL_OF_EVENTS * math.sqrt(self.layout.strata) * self.skew**2
        least = FULL_CELL if self.layout.family.has_sd else least
        return self.smallest_arm > LARGE_SAMPLE - 1e-9 and self.smallest_cell > least - 1e-9
