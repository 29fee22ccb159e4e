"""Invert one trial's statistic, by simulating its design under each hypothesis.

Under each effect, the simulated trials give the chances of a statistic at least as high as the real
trial's, and at least as low. The lower limit is the effect at which the first chance is the
one-sided level, the upper limit that at which the second is, and the estimate that at which they
are equal. This is the hybrid resampling of Chuang and Lai (2000).

A few trials at each of several effects show roughly where those three are. Many more are then run
there, and again wherever they move a root by more than chance would. Chances are interpolated, and
not quantiles, because they stay smooth where the responses are discrete.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxcara.adjusted.nuisance import Fit, fit_under
from jaxcara.adjusted.profile import Profile
from jaxcara.adjusted.runs import Runs
from jaxcara.hints import Floats
from jaxcara.inference.intervals import rate_error
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import Module, static

# The first effects that are tried are those against which the trial has these statistics.
_FIRST_STATISTICS = np.linspace(3, -3, 7)
_FIRST_SHARE = 1 / 8
_MAX_ROUNDS = 4
# A root is settled once the trials at it have a chance within this of the goal, in normal scores.
_NEAR = 0.25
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


class _Tails(NamedTuple):
    """What has been simulated. Each array has an entry for each effect.

    Attributes:
        places: Minus the real trial's statistic against the effect. It rises with the effect, and
            the normal scores of the chances are nearly straight lines in it.
        above: The trials whose statistic is at least the real one.
        below: Those whose statistic is at most the real one.
        defined: The trials that have a statistic.
        trials: All the trials.
    """

    places: Floats
    above: Floats
    below: Floats
    defined: Floats
    trials: Floats

    def scores(self) -> Floats:
        """For the estimate and each limit, the score of a chance that rises with the effect."""
        from scipy.special import ndtri

        higher = self.defined - self.below
        counts = np.array([(self.above + higher) / 2, self.above, higher])
        return np.asarray(ndtri((counts + 0.5) / (self.defined + 1)))

    def roots(self, goals: Floats) -> Floats:
        """The places at which the three scores reach their goals, once each is made to rise."""
        from scipy.optimize import isotonic_regression

        order, found = np.argsort(self.places), []
        places = np.r_[self.places.min() - 100, self.places[order], self.places.max() + 100]
        for scores, goal in zip(self.scores(), goals, strict=True):
            # A score far in a tail rests on very few trials.
            weights = self.defined * np.exp(-(scores**2) / 3)
            rising = isotonic_regression(scores[order], weights=weights[order]).x
            found.append(np.interp(goal, np.r_[rising[0] - 100, rising, rising[-1] + 100], places))
        return np.array(found)


def invert(runs: Runs, data: TrialData, arm: int, profile: Profile, trials: int) -> Inversion:
    """`profile` is the arm's own. `trials` are run at the null, and at each root."""
    from scipy.special import ndtri

    analysis, layout = runs.spec.analysis, data.layout
    sides, widest = analysis.sides or 2, analysis.widest(layout)
    level, hypotheses = runs.spec.alpha / sides, _Hypotheses(runs.test, arm)
    grid, along = np.asarray(profile.effects), np.maximum.accumulate(-np.asarray(profile.z))

    def simulated(effects: Floats, count: int) -> _Tails:
        fits = run_once(_Hypotheses.fits, hypotheses, data, effects)
        statistics, own = runs.beside(data, fits, arm, count)
        tails = statistics >= own[:, None] - _TIE, statistics <= own[:, None] + _TIE
        above, below, defined = (each.sum(1) for each in (*tails, ~np.isnan(statistics)))
        places = np.interp(effects, grid, along)
        return _Tails(places, above, below, defined, np.full(len(effects), count))

    def joined(*parts: _Tails) -> _Tails:
        return _Tails(*map(np.concatenate, zip(*parts, strict=True)))

    levels = np.array([0.5, level, 1 - level])
    goals, null = ndtri(levels), analysis.null_difference(layout)
    first = np.interp(-_FIRST_STATISTICS, along, grid)
    known = simulated(first, max(round(trials * _FIRST_SHARE), 1))
    # `last` has the place and the score of the latest trials at each root.
    at_null, last, is_open = list[_Tails](), np.full((2, 3), np.nan), np.ones(3, bool)
    for _ in range(_MAX_ROUNDS):
        if not known.defined.all():
            return Inversion(np.full(4, np.nan), np.full(4, np.nan), 1.0)
        roots = known.roots(goals)
        is_open &= (along[0] < roots) & (roots < along[-1])
        if at_null and not is_open.any():
            break
        # The null goes along in every round, so that the trials always differ in their truths.
        new = simulated(np.append(np.interp(roots[is_open], along, grid), null), trials)
        last[:, is_open] = new.places[:-1], np.diagonal(new.scores()[is_open])
        known, is_open = joined(known, new), is_open & (abs(last[1] - goals) > _NEAR)
        at_null.append(_Tails(*(each[-1:] for each in new)))
    nulls = _Tails(at_null[0].places, *np.sum(at_null, axis=0)[1:])

    # A settled root is one short step from its own trials. The step's slope is taken over a wide
    # range, since a narrow one would mostly show noise.
    run = (known.roots(goals + 2 * _NEAR) - known.roots(goals - 2 * _NEAR)) / (4 * _NEAR)
    is_settled = abs(last[1] - goals) <= _NEAR
    roots = np.where(is_settled, last[0] + (goals - last[1]) * run, known.roots(goals))
    # The interval must leave out the null just if the p-value rejects it.
    beyond_null = (goals - nulls.scores()[:, 0]) * run
    roots = np.where(beyond_null * (roots - nulls.places) < 0, nulls.places + beyond_null, roots)
    noise = np.sqrt(2 * np.pi * levels * (1 - levels) / trials) * np.exp(goals**2 / 2) * run
    errors = (np.interp(roots + noise, along, grid) - np.interp(roots - noise, along, grid)) / 2
    above, below = ((1 + count[0]) / (1 + nulls.defined[0]) for count in (nulls.above, nulls.below))
    tail = min(above, below) if sides == 2 else above if layout.effect_direction > 0 else below
    return Inversion(
        np.append(np.interp(roots, along, grid, -widest, widest), min(sides * tail, 1.0)),
        np.append(errors, sides * rate_error(tail, int(nulls.defined[0]))),
        float((1 - known.defined / known.trials)[len(first) :].max()),
    )
