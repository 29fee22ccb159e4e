"""The stage-wise ordering of a group-sequential trial's outcomes.

A trial that rejects at an earlier look is more extreme than one that goes on, and at one look a
larger Z is. Let P(m) be the chance of an outcome at least as extreme as the trial's, if Z at its
last look has the mean m. The p-value is P(0). The limits solve P(m) = a and 1 - a, and the
median-unbiased estimate P(m) = 1/2. Source: Tsiatis, Rosner and Mehta (1984).
"""

from typing import NamedTuple

import numpy as np

from jaxcara.hints import Floats, Ints, Values
from jaxcara.monitoring import crossing
from jaxcara.monitoring.stopping_rule import StoppingRule

# The values of Z that a table holds, and how far from those it seeks their means.
_TABULATED = np.linspace(-10, 10, 81)
_REACH = 10.0


class StagewiseOrdering(NamedTuple):
    """A trial's information fractions and its bounds on Z. A higher Z is better."""

    times: Floats
    lows: Floats
    highs: Floats

    @staticmethod
    def of(rule: StoppingRule) -> "StagewiseOrdering":
        """Futility bounds count only if they bind, so that the p-value agrees with the decision."""
        assert rule.boundaries is not None
        lows = rule.monitor._binding_futility[: len(rule.counts)]
        if rule.analysis.sides == 2:
            lows = np.maximum(lows, -rule.boundaries)
        return StagewiseOrdering(rule.counts / rule.counts[-1], lows, rule.boundaries)

    def tail(self, look: int, z: float, mean: float = 0.0) -> float:
        """Return P(`mean`), for a trial that ended at this look with this Z."""
        times, lows, highs = (each[: look + 1] for each in self)
        drift = mean / times[-1] ** 0.5
        return float(crossing.stagewise_tails(times, lows, highs, drift, np.array([z]))[-1, 0])

    def means(self, look: int, z: float, levels: Floats) -> Floats:
        """Return the mean of that Z at which P has each of these values."""
        from scipy.optimize import brentq

        def excess(mean: float, level: float) -> float:
            return self.tail(look, z, mean) - level

        reach = abs(z) + _REACH / (self.times[0] / self.times[look]) ** 0.5
        return np.array([brentq(excess, -reach, reach, (level,), 1e-10) for level in levels])


class StagewiseTable:
    """`StagewiseOrdering.means` for many trials, by interpolation."""

    def __init__(self, ordering: StagewiseOrdering, levels: Floats) -> None:
        from scipy.special import ndtri

        reach = np.arcsinh((_TABULATED[-1] + 4) / ordering.times[0] ** 0.5 / 2)
        drifts = 2 * np.sinh(np.linspace(-reach, reach, 161))
        tails = np.stack([crossing.stagewise_tails(*ordering, d, _TABULATED) for d in drifts], -1)
        # On this scale the tails are nearly straight lines in the drift.
        scores = np.maximum.accumulate(ndtri(tails.clip(1e-12, 1 - 1e-12)), axis=-1)
        self._scores = ndtri(levels)
        found = np.apply_along_axis(lambda own: np.interp(self._scores, own, drifts), -1, scores)
        self._means = np.moveaxis(found, -1, 1) * ordering.times[:, None, None] ** 0.5

    def means(self, looks: Ints, z: Values) -> Floats:
        """Return them as `[levels, trials]`."""
        # At the first look nothing has come before, so Z is normal.
        found = np.asarray(z) + self._scores[:, None]
        for look in np.unique(looks[looks > 0]):
            own = looks == look
            found[:, own] = [np.interp(z[own], _TABULATED, each) for each in self._means[look]]
        return found


def quantiles_of(means: Floats, at_null: Values, share: float | Values, direction: int) -> Floats:
    """The values of a `Profile`'s statistic at the effects that give Z these `means`.

    `means` are for a low, a median and a high P, along the first axis. `at_null` is the profile's
    statistic at the null. The look had this `share` of the responses, as some may have come later.
    """
    found = np.asarray(at_null) - direction * means / np.sqrt(share)
    return found[::-1] if direction > 0 else found
