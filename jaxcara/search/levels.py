"""A test's level over the whole null, exactly or from simulated nulls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcara.engine.finished import Finished
from jaxcara.engine.lattice import lattice_of
from jaxcara.engine.recursion import data_of
from jaxcara.errors import InputError
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Floats, Parameters
from jaxcara.simulation.exact import short_decimal, upper_point
from jaxcara.simulation.results import Simulation

CONFIDENCE = 0.95
_BLOCK = 2**15
# In the arcsine of a rate, that is eight points to a standard error.
_POINTS_PER_ROOT = 25
_PEAKS = 4


class Worst(NamedTuple):
    level: float
    rates: Floats


def _evidence(data: TrialData, analysis: Method) -> Any:
    return analysis.evidence(data)


class NullRates:
    """A test's null in two rates, for reference rates within `span`."""

    def __init__(self, analysis: Method, params: Parameters, patients: int, span: Any) -> None:
        self._patients = patients
        gap = float(analysis.null_difference(params.layout))
        self.span = max(span[0], -gap), min(span[1], 1 - gap)
        if self.span[0] > self.span[1]:
            raise InputError("at none of these means can an arm be worse by the margin.")
        # One side's null has an inside too, where the tested arm is worse still.
        self._gap, self._worst_rate = gap, float(params.layout.better == "lower")
        self._depths = np.linspace(0, 1, 13)[1:] ** 2 if analysis.sides == 1 else np.zeros(0)

    def _rates(self, angles: Floats, depth: Any = 0.0) -> Floats:
        reference = self.span[0] + np.ptp(self.span) * np.sin(angles) ** 2
        first = (1 - depth) * (reference + self._gap) + depth * self._worst_rate
        return np.stack(np.broadcast_arrays(first, reference), -1).reshape(-1, 2).clip(0, 1)

    def highest(self, level: Callable[[Floats], Floats]) -> Worst:
        """`level` takes rows of the arms' rates."""
        points = int(_POINTS_PER_ROOT * self._patients**0.5) + 2
        angles, step = np.linspace(0, np.pi / 2, points, retstep=True)
        inside = self._rates(angles[:: max(points // 25, 1)], self._depths[:, None])
        levels = level(self._rates(angles))
        is_peak = (levels >= np.r_[0, levels[:-1]]) & (levels >= np.r_[levels[1:], 0])
        peaks = angles[np.argsort(levels * is_peak)[-_PEAKS:]]
        near = (peaks[:, None] + step * np.linspace(-1, 1, 41)).clip(0, np.pi / 2)
        rates = np.concatenate([self._rates(near), inside])
        levels = level(rates)
        return Worst(float(levels.max()), rates[levels.argmax()])


class WholeNull(NullRates):
    """The test in every final state."""

    def __init__(
        self, analysis: Method, params: Parameters, patients: int, alpha: float, span: Any = (0, 1)
    ) -> None:
        super().__init__(analysis, params, patients, span)
        self._lattice, self._alpha = lattice_of(patients), alpha
        evidence, size = Finished(_evidence, params, patients, analysis), self._lattice.size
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

    def worst(self, table: Floats) -> Worst:
        """The null at which the states' coefficients in `table` have the most chance."""
        return self.highest(lambda rates: self._lattice.sums(table, rates))

    def upper_points(self, coefficients: Floats, rates: Floats, *levels: float) -> list[float]:
        chances = self._lattice.likelihoods(rates)
        chances *= coefficients
        order = self._order[(coefficients > 0)[self._order]]
        ascending, chances = self.statistics[order], chances[order]
        return [upper_point(ascending, chances, level) for level in levels]

    def calibrated(self, coefficients: Floats) -> tuple[float, Worst]:
        """The least critical value that holds the level everywhere, and the level that it has."""
        value, worst = 0.0, Worst(1.0, self._rates(np.array([np.pi / 4]))[0])
        while worst.level > self._alpha:
            # Each null asks for a higher value, until none does.
            (higher,) = self.upper_points(coefficients, worst.rates, self._alpha * (1 - 1e-12))
            value = max(higher, value * (1 + 1e-9))
            worst = self.worst(coefficients * (self.statistics > value))
        return value, worst


def statistics_of(result: Simulation) -> Floats:
    return result.analysis.ranked(result["statistic"].values)


def error_rate(result: Simulation) -> float:
    """The type I error in a null, the family-wise error in a partial null, and otherwise 0."""
    return result.type_one_error or 0.0


def safe_critical_value(null: Simulation) -> float:
    """The order statistic whose true level is at most alpha, with `CONFIDENCE`."""
    ascending = np.sort(statistics_of(null))
    return short_decimal(max(ascending[-1 - safe_rejections(null)], 0), ascending)


def safe_rejections(null: Simulation) -> int:
    return safe_count(null.trials, null.alpha)


def safe_count(trials: int, alpha: float) -> int:
    """The most rejections that still show the level to be at most alpha, with `CONFIDENCE`."""
    from scipy.stats import binom

    return max(int(binom.ppf(1 - CONFIDENCE, trials, alpha)) - 1, 0)


def upper_bound(rate: float, trials: int) -> float:
    """Clopper and Pearson's one-sided bound, with `CONFIDENCE`."""
    from scipy.special import betaincinv

    count = round(rate * trials)
    return 1.0 if count == trials else float(betaincinv(count + 1, trials - count, CONFIDENCE))
