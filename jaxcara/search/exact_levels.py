"""A test's exact level over the whole null, for two arms and a binary response.

The recursion gives each final state of a trial a coefficient that depends only on the design. The
state's probability is that times a binomial likelihood, so one recursion serves every null.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcara.engine.compiled_analysis import CompiledAnalysis
from jaxcara.engine.lattice import lattice_of
from jaxcara.engine.recursion import data_of
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.inference.method import Method
from jaxcara.inference.results import Evidence
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.search.nulls import Span
from jaxcara.simulation.exact import upper_point

# The final states that are judged at once.
_BLOCK = 2**15
# Grid points for each root of the size. In the arcsine of a rate, it is eight to a standard error.
_POINTS_PER_ROOT = 25
# The highest local maxima on the grid, each of which is then searched more finely.
_PEAKS = 4


class WorstNull(NamedTuple):
    """The highest level, and the two arms' rates at which it is reached."""

    level: float
    rates: Floats


def _evidence(data: TrialData, analysis: Method) -> Evidence:
    return analysis.evidence(data)


class NullRates:
    """The pairs of rates in a test's null whose reference rate is within `span`."""

    def __init__(self, analysis: Method, params: Parameters, patients: int, span: Span) -> None:
        self._patients = patients
        gap = float(analysis.null_difference(params.layout))
        self.span = max(span[0], -gap), min(span[1], 1 - gap)
        if self.span[0] > self.span[1]:
            raise InputError("at none of these means can an arm be worse by the margin.")
        # A one-sided null also has an interior, where the tested arm is worse than on its edge.
        self._gap, self._worst_rate = gap, float(params.layout.better == "lower")
        self._depths = np.linspace(0, 1, 13)[1:] ** 2 if analysis.sides == 1 else np.zeros(0)

    def _rates(self, angles: Floats, depth: float | Floats = 0.0) -> Floats:
        reference = self.span[0] + np.ptp(self.span) * np.sin(angles) ** 2
        first = (1 - depth) * (reference + self._gap) + depth * self._worst_rate
        return np.stack(np.broadcast_arrays(first, reference), -1).reshape(-1, 2).clip(0, 1)

    def evenly_spaced(self, count: int) -> Floats:
        """So many pairs of rates along the null's edge, short of its two ends."""
        return self._rates(np.arcsin(np.linspace(0, 1, count + 2)[1:-1] ** 0.5))

    def on_arcsine_grid(self, count: int) -> Floats:
        """The same, but closer together near the ends, where the level changes the fastest."""
        return self._rates(np.linspace(0, np.pi / 2, count + 2)[1:-1])

    def highest(self, level: Callable[[Floats], Floats]) -> WorstNull:
        """Maximize `level`, a function of rows of the arms' rates, over the null."""
        points = int(_POINTS_PER_ROOT * self._patients**0.5) + 2
        angles, step = np.linspace(0, np.pi / 2, points, retstep=True)
        inside = self._rates(angles[:: max(points // 25, 1)], self._depths[:, None])
        levels = level(self._rates(angles))
        is_peak = (levels >= np.r_[0, levels[:-1]]) & (levels >= np.r_[levels[1:], 0])
        peaks = angles[np.argsort(levels * is_peak)[-_PEAKS:]]
        near = (peaks[:, None] + step * np.linspace(-1, 1, 41)).clip(0, np.pi / 2)
        rates = np.concatenate([self._rates(near), inside])
        levels = level(rates)
        return WorstNull(float(levels.max()), rates[levels.argmax()])


class WholeNull(NullRates):
    """The null, with the test's statistic and its nominal decision in every final state."""

    def __init__(
        self, analysis: Method, params: Parameters, patients: int, alpha: float, span: Span = (0, 1)
    ) -> None:
        super().__init__(analysis, params, patients, span)
        self._lattice, self._alpha = lattice_of(patients), alpha
        evidence, size = CompiledAnalysis(_evidence, params, patients, analysis), self._lattice.size
        self.statistics, self.rejects = np.empty(size), np.empty(size, bool)
        for block in (slice(first, first + _BLOCK) for first in range(0, size, _BLOCK)):
            with np.errstate(invalid="ignore", divide="ignore"):
                found = analysis.judge(
                    evidence(data_of(params, *self._lattice.tables(block))), alpha
                )
            self.statistics[block], self.rejects[block] = (
                analysis.ranked(found.statistic),
                found.rejects,
            )
        self._order = np.argsort(self.statistics).astype(np.int32)

    def worst(self, table: Floats) -> WorstNull:
        """The null with the most probability in the states whose coefficients `table` keeps."""
        return self.highest(lambda rates: self._lattice.sums(table, rates))

    def rejection_rates(self, coefficients: Floats, critical_value: float, rates: Floats) -> Floats:
        return self._lattice.sums(coefficients * (self.statistics > critical_value), rates)

    def mean_responses(self, coefficients: Floats, rates: Floats) -> Floats:
        """A patient's mean response, at each row of the arms' rates."""
        ones, _, other_ones = self._lattice.counts
        return self._lattice.sums(coefficients * (ones + other_ones), rates) / self._patients

    def upper_points(self, coefficients: Floats, rates: Floats, *levels: float) -> list[float]:
        """The critical value for each of these levels, at one pair of rates."""
        chances = self._lattice.likelihoods(rates)
        chances *= coefficients
        order = self._order[(coefficients > 0)[self._order]]
        ascending, chances = self.statistics[order], chances[order]
        return [upper_point(ascending, chances, level) for level in levels]

    def calibrated(self, coefficients: Floats) -> tuple[float, WorstNull]:
        """The least critical value that holds the level everywhere, and the level that it has."""
        value, worst = 0.0, WorstNull(1.0, self._rates(np.array([np.pi / 4]))[0])
        while worst.level > self._alpha:
            # Raise the value to what the worst null needs, until no null needs more.
            (higher,) = self.upper_points(coefficients, worst.rates, self._alpha * (1 - 1e-12))
            value = max(higher, value * (1 + 1e-9))
            worst = self.worst(coefficients * (self.statistics > value))
        return value, worst
