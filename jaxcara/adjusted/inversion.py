"""Invert one trial's statistic, by simulating its design under each hypothesis.

A few trials at each of several effects show roughly where the estimate and the two limits are. Many
more are then run at those three effects and at the null, and they correct the rough quantiles. This
is the hybrid resampling of Chuang and Lai (2000).
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcara.adjusted.nuisance import Fit, fit_under
from jaxcara.adjusted.profile import Profile, inverted
from jaxcara.adjusted.runs import Runs, quantiles_of
from jaxcara.hints import Floats
from jaxcara.inference.intervals import rate_error
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import Module, static

# The first effects that are tried are those against which the trial has these statistics.
_FIRST_STATISTICS = np.linspace(3.6, -3.6, 7)
_FIRST_SHARE = 1 / 8
# Equal tables must tie, whatever the order in which they were added up.
_TIE = 1e-9


class Inversion(NamedTuple):
    """One arm's estimate, limits and p-value, their errors, and the share of undefined trials."""

    values: Floats
    errors: Floats
    undefined: float


class _Hypotheses(Module):
    test: Method
    arm: int = static()

    def fits(self, data: TrialData, effects: Array) -> Fit:
        return jax.vmap(lambda effect: fit_under(self.test, data, self.arm, effect))(effects)


def _spread(statistics: Floats, level: float) -> Floats:
    """The Monte Carlo errors of the three quantiles, each in its own row of `statistics`."""
    found = []
    for own, centre in zip(statistics, (level, 0.5, 1 - level), strict=True):
        step = 2 * rate_error(centre, len(own))
        ends = np.clip([centre - step, centre + step], 0, 1)
        found.append(np.ptp(np.quantile(own[~np.isnan(own)], ends)) / 4)
    return np.array(found)


def _p_value(statistics: Floats, own: float, direction: int, sides: int) -> tuple[float, float]:
    defined = direction * statistics[~np.isnan(statistics)]
    above, below = (
        (1 + (side * defined >= side * direction * own - _TIE).sum()) / (1 + len(defined))
        for side in (1, -1)
    )
    tail = min(above, below) if sides == 2 else above
    return min(sides * tail, 1.0), sides * rate_error(tail, len(defined))


def invert(
    runs: Runs, data: TrialData, arm: int, profile: Profile, at_null: float, trials: int
) -> Inversion:
    """`profile` and `at_null` are the arm's own. `trials` are run at each of the last effects."""
    analysis, layout = runs.spec.analysis, data.layout
    sides, widest = analysis.sides or 2, analysis.widest(layout)
    level, grid = runs.spec.alpha / sides, np.asarray(profile.effects)
    hypotheses = _Hypotheses(runs.test, arm)

    def simulated(effects: Floats, count: int) -> Floats:
        return runs.statistics(run_once(_Hypotheses.fits, hypotheses, data, effects), arm, count)

    def along(at: Floats, effects: Floats, quantiles: Floats) -> Floats:
        order = np.argsort(effects)
        return np.array([np.interp(at, effects[order], each[order]) for each in quantiles])

    first = np.interp(-_FIRST_STATISTICS, np.maximum.accumulate(-profile.z), grid)
    rough = quantiles_of(simulated(first, max(round(trials * _FIRST_SHARE), 1)), level)
    if np.isnan(rough).any():
        return Inversion(np.full(4, np.nan), np.full(4, np.nan), 1.0)
    estimate, low, high = inverted(profile, along(grid, first, rough), widest)
    # The low quantile decides the upper limit.
    last = np.append(
        np.clip([high, estimate, low], grid[0], grid[-1]), analysis.null_difference(layout)
    )
    statistics = simulated(last, trials)
    undefined = float(np.isnan(statistics).mean(1).max())
    if undefined == 1:
        return Inversion(np.full(4, np.nan), np.full(4, np.nan), 1.0)
    corrections = quantiles_of(statistics, level) - along(last, first, rough)
    quantiles = along(grid, first, rough) + along(grid, last, corrections)
    quantiles += _TIE * np.array([[-1], [0], [1]])
    spread = _spread(statistics[:3], level)[:, None]
    up, down = (np.array(inverted(profile, quantiles + s * spread, widest)) for s in (1, -1))
    p_value, error = _p_value(statistics[-1], at_null, layout.effect_direction, sides)
    return Inversion(
        np.array([*inverted(profile, quantiles, widest), p_value]),
        np.append(np.where(up == down, 0, abs(up - down) / 2), error),
        undefined,
    )
