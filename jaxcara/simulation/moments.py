"""Means, spreads and their Monte Carlo errors, accumulated in constant memory."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcara.hints import Bools, Floats


@dataclasses.dataclass(frozen=True)
class Measure:
    """One quantity over the simulated trials. Each field has that quantity's shape.

    A trial in which it is undefined, such as a share in an empty stratum, is NaN in `values` and
    is not counted in `trials`. With too few trials left, the summary is NaN too.

    Attributes:
        mean: The mean over trials.
        error: Its Monte Carlo standard error, sd / sqrt(trials).
        sd: The standard deviation between trials.
        sd_error: Its Monte Carlo standard error, from the fourth moment.
        trials: The number of trials in which it is defined.
        values: Its value in each trial, along the first axis, or None if they were not kept.
    """

    # Each is a number or an array, as the metric's axes decide. A union of the two would make
    # every reader, users included, test which it is.
    mean: Any
    error: Any
    sd: Any
    sd_error: Any
    trials: Any
    values: Any = dataclasses.field(repr=False)


def is_indicator(measure: Measure) -> Bools:
    """Whether each entry is 0 or 1 in all the trials in which it is defined."""
    found: Bools = (np.isin(measure.values, (0, 1)) | np.isnan(measure.values)).all(axis=0)
    return found


def entry_of(measure: Measure, index: int) -> Measure:
    """One entry of a measure that has one axis, such as one arm's."""
    summary = {name: part[index] for name, part in vars(measure).items() if name != "values"}
    return Measure(**summary, values=None if measure.values is None else measure.values[:, index])


class Moments(NamedTuple):
    """A count, a mean, and the sums of the second to fourth powers about it."""

    n: Floats
    mean: Floats
    second: Floats
    third: Floats
    fourth: Floats

    @staticmethod
    @np.errstate(over="ignore", invalid="ignore")
    def of(values: Floats) -> "Moments":
        if len(values) > 1 and not values.strides[0] and np.isnan(values[0]).all():
            # A test that is withheld is one NaN, broadcast.
            return Moments.of(values[:1])
        mean = values.sum(0) / len(values)
        if np.isnan(mean).any():
            is_defined = ~np.isnan(values)
            n = is_defined.sum(0).astype(float)
            mean = np.where(is_defined, values, 0).sum(0) / np.maximum(n, 1)
            gap = np.where(is_defined, values - mean, 0)
        else:
            n, gap = np.full_like(mean, len(values))[()], values - mean
        return Moments.of_gaps(n, mean, gap, lambda terms: terms.sum(0))

    @staticmethod
    def of_gaps(
        n: Floats, mean: Floats, gap: Floats, total: Callable[[Floats], Floats]
    ) -> "Moments":
        """From each value's `gap` from its mean. `total` sums terms over the trials."""
        square = gap * gap
        return Moments(n, mean, total(square), total(square * gap), total(square * square))

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, other: "Moments") -> "Moments":
        n = self.n + other.n
        mean = self.mean + (other.mean - self.mean) * (other.n / np.maximum(n, 1))
        sums = (a + b for a, b in zip(self._about(mean), other._about(mean), strict=True))
        return Moments(n, mean, *sums)

    def _about(self, centre: Floats) -> tuple[Floats, Floats, Floats]:
        d = np.where(self.n > 0, self.mean - centre, 0)
        # NumPy takes higher powers far more slowly than products.
        square = d * d
        added = self.n * square
        return (
            self.second + added,
            self.third + d * (3 * self.second + added),
            self.fourth + 4 * d * self.third + square * (6 * self.second + added),
        )

    @np.errstate(all="ignore")
    def measure(self, values: Floats | None) -> Measure:
        n = self.n
        variance = np.where(n > 1, self.second / (n - 1), np.nan)
        sd = np.sqrt(variance)
        spread = (self.fourth / n - variance**2 * (n - 3) / (n - 1)) / n
        sd_error = np.where(sd == 0, 0, np.sqrt(np.maximum(spread, 0)) / (2 * sd))
        mean = np.where(n > 0, self.mean, np.nan)
        return Measure(mean[()], sd / np.sqrt(n), sd, sd_error[()], n.astype(int), values)
