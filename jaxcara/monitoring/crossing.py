"""The chance that a Z first crosses a bound at each look, and the bounds that give such chances.

Z sqrt(t) is a Brownian motion in the information t. Its density, over the trials that go on, is
carried from look to look by quadrature. Source: Armitage, McPherson and Rowe (1969).
"""

import functools
from collections.abc import Sequence

import numpy as np

from jaxcara.hints import Floats
from jaxcara.model.arms import as_shares

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
# The density is kept within this many standard deviations of its mean.
_REACH = 9
_MAX_PANELS = 400
# The possible steps of the reference arm between two looks, and how many of its paths are sampled.
_SCORES = np.linspace(-8, 8, 33)
_PATHS = 2**12
# Beyond this Z, a tail probability underflows.
_HIGHEST = 37.0


class _Walk:
    """The density of one arm's Z among the trials that have not stopped.

    With a `correlation` between the arms, there is a density for each path of the reference arm.
    """

    def __init__(
        self, times: Sequence[float] | Floats, drift: float = 0.0, correlation: float = 0.0
    ) -> None:
        self._times, self._drift, self._correlation = times, drift, correlation
        self._steps, self._look = np.diff([0, *times]), 0
        self._scores = _SCORES if correlation else np.zeros(1)
        self.weights = as_shares(np.exp(-(self._scores**2) / 2))
        self.paths = np.zeros((1, len(times)), int)
        if correlation:
            from scipy.stats import qmc

            levels = qmc.Sobol(len(times), seed=0).random(_PATHS)
            self.paths = np.searchsorted(self.weights.cumsum()[:-1], levels)
        self._nodes, self._masses = np.zeros(1), np.ones((len(self.paths), 1))

    def _step(self) -> tuple[Floats, float]:
        step = self._steps[self._look]
        shifts = self._drift * step + (self._correlation * step) ** 0.5 * self._scores
        return self._nodes[:, None] + shifts, ((1 - self._correlation) * step) ** 0.5

    def beyond(self, bound: float, side: int = 1) -> Floats:
        """Return the chance of passing `bound` at the next look, `[paths, reference's steps]`."""
        from scipy.special import ndtr

        centres, sd = self._step()
        return self._masses @ ndtr(side * (centres - bound * self._times[self._look] ** 0.5) / sd)

    def advance(self, low: float, high: float) -> None:
        """Move to the next look, and keep the trials whose Z is between `low` and `high`."""
        (centres, sd), time = self._step(), self._times[self._look]
        middle = self._drift * time**0.5
        low, high = np.clip([low, max(low, high)], middle - _REACH, middle + _REACH) * time**0.5
        narrowest = ((1 - self._correlation) * self._steps[self._look :][:2].min()) ** 0.5
        panels = int(min((high - low) / (3 * narrowest) + 1, _MAX_PANELS))
        half = (high - low) / panels / 2
        self._nodes = (low + half * (2 * np.arange(panels)[:, None] + 1 + _NODES)).ravel()
        weights = np.tile(half * _WEIGHTS, panels) / (sd * (2 * np.pi) ** 0.5)
        masses, steps = np.empty((len(self.paths), len(weights))), self.paths[:, self._look]
        for step in np.unique(steps):
            kernel = np.exp(-(((self._nodes - centres[:, step, None]) / sd) ** 2) / 2)
            masses[steps == step] = self._masses[steps == step] @ kernel * weights
        self._masses, self._look = masses, self._look + 1


def chances(times: Floats, lows: Floats, highs: Floats, drift: float) -> tuple[Floats, Floats]:
    """Return each look's chances of a first stop below `lows`, and of one above `highs`.

    `drift` is the mean of Z at an information fraction of 1.
    """
    walk, found = _Walk(times, drift), []
    for low, high in zip(lows, highs, strict=True):
        found.append([walk.beyond(min(low, high), -1).item(), walk.beyond(high).item()])
        walk.advance(low, high)
    below, above = np.transpose(found)
    return below, above


def stagewise_tails(times: Floats, lows: Floats, highs: Floats, drift: float, z: Floats) -> Floats:
    """Return the chance to cross an earlier upper bound, or else to reach `z`, `[looks, z]`."""
    walk, earlier, found = _Walk(times, drift), 0.0, []
    for low, high in zip(lows, highs, strict=True):
        found.append([earlier + walk.beyond(each).item() for each in z])
        earlier += walk.beyond(high).item()
        walk.advance(low, high)
    return np.array(found)


@functools.lru_cache(256)
def boundaries(
    times: tuple[float, ...],
    spent: tuple[float, ...],
    futility: tuple[float, ...],
    sides: int,
    count: int = 1,
    correlation: float = 0.0,
) -> tuple[float, ...]:
    """Find bounds that any of `count` null arms has passed by each look with the chance `spent`.

    Given the reference's path the arms are independent (Magirr, Jaki and Whitehead, 2012). Sobol's
    points give those paths, and they only scale one arm's chance, which comes from quadrature. A
    bound is NaN if binding futility has left less than is to be spent.
    """
    from scipy.optimize import brentq

    alone = _Walk(times)
    among = _Walk(times, 0.0, correlation if count > 1 else 0.0)
    crossed, found = np.zeros((len(among.paths), 1)), list[float]()

    def excess(bound: float, due: float) -> float:
        own = among.beyond(bound)
        some = -np.expm1(count * np.log1p(-(own / (1 - crossed)).clip(0, 1 - 1e-12)))
        one, any_arm = (own @ among.weights).sum(), ((1 - crossed) ** count * some).sum(0)
        ratio = any_arm @ among.weights / one if one > 0 else count
        return ratio * alone.beyond(bound).item() / due - 1

    for look, (due, low) in enumerate(zip(np.diff([0, *spent]), futility, strict=True)):
        if due < 1e-250 or excess(_HIGHEST, due) > 0:
            bound = np.inf
        elif excess(-_REACH, due) < 0:
            return (*found, *[np.nan] * (len(times) - look))
        else:
            bound = brentq(excess, -_REACH, _HIGHEST, (due,), 1e-9)
        found.append(float(bound))
        if look < len(times) - 1:
            now = np.take_along_axis(among.beyond(bound), among.paths[:, look, None], 1)
            crossed = (crossed + now).clip(0, 1 - 1e-12)
            for walk in alone, among:
                walk.advance(max(low, -bound) if sides == 2 else low, bound)
    return tuple(found)
