"""Likelihood-ratio derivatives of every measure, in all of a design's smooth settings at once.

A setting changes the chance of a trial, and not what that trial measures. So the derivative of the
mean of a measure f is E[(f - mean f) s], where s is the trial's score. Taking out the mean, as a
baseline, changes only the variance.

That needs probabilities that are smooth in the setting. Nobody has to declare that: it is tested,
by running the same trials again with the setting moved a little.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcara.engine.chunks import Chunks, in_order
from jaxcara.engine.planner import plan_for
from jaxcara.engine.scores import ScoreRecorder, Scores
from jaxcara.engine.sources import Simulated
from jaxcara.hints import Floats
from jaxcara.procedures.procedure import Procedure
from jaxcara.search.settings import (
    Setting,
    by_setting,
    direction_of,
    irregular_steps,
    leaves_holding,
    with_values,
)
from jaxcara.simulation.moments import Measure, is_indicator
from jaxcara.simulation.results import Simulation
from jaxcara.spec.trial_spec import TrialSpec

_TESTED_TRIALS = 400
# A short move of a setting shows whether it acts through the procedure's state, and a long one
# finds jumps. Each is a fraction of its size, with the part of the change in the trials' log
# chances that the scores may fail to explain. Kinks, as at a floor, account for some.
_MOVES = (1e-4, 0.02), (0.05, 0.2)
# A change in a log chance that may be no more than a solve's own error.
_NOISE = 1e-8
# A setting near 0 is moved as if it were this large, so that a solve's own error does not show.
_SMALLEST_SIZE = 0.1
# With fewer trials than this away from a measure's usual value, their spread understates the error.
_FEW = 10


class TrialScores(NamedTuple):
    """Each trial's `Scores.score` and `Scores.guessed` in these settings, `[trials, settings]`."""

    settings: list[Setting]
    score: Floats
    guessed: Floats


class _Scorer:
    """Runs a spec's trials for their scores in some settings."""

    def __init__(self, spec: TrialSpec, settings: Sequence[Setting], seed: int) -> None:
        self._spec, self._settings, self._seed = spec, settings, seed
        self._positions = leaves_holding(settings)
        directions = [direction_of(spec.design, each) for each in settings]
        # For each of those leaves, its derivative in each setting.
        self._directions = [np.array([each[i] for each in directions]) for i in self._positions]

    def _run(self, steps: Floats, fraction: float, trials: int) -> Scores:
        """The trials with the settings moved by this fraction of the steps."""
        spec, source = self._spec, Simulated(self._spec.truth)
        values = np.array([each.value for each in self._settings]) + fraction * steps
        design = with_values(spec.design, self._settings, values.tolist())
        direction = [np.tensordot(steps, each, 1) for each in self._directions]
        recorders = [ScoreRecorder(self._positions, direction)]
        plan = plan_for(
            design, source, spec.patients, (), spec.stopping_rule, False, recorders, spec.keeps_rows
        )
        chunks = Chunks(design, source, plan, trials=trials, seed=self._seed).run(0, trials)
        scores: Scores = jax.tree.map(lambda *x: np.concatenate(x), *map(ScoreRecorder.of, chunks))
        return scores

    def scores(self, trials: int) -> TrialScores:
        found = self._run(np.zeros(len(self._settings)), 0, trials)
        score, guessed = (by_setting(self._settings, each) for each in found[:2])
        return TrialScores(list(self._settings), score, guessed)

    def is_smooth(self, stem: str, found: TrialScores) -> bool:
        """Whether the scores explain what moving this number, or array, does to the trials."""
        settings, trials = self._settings, min(len(found.score), _TESTED_TRIALS)
        values, low, high = np.array([[each.value, each.low, each.high] for each in settings]).T
        steps = irregular_steps(settings, stem, _SMALLEST_SIZE)
        predicted = found.score @ steps
        # A move must be short enough for many trials to keep all their assignments.
        longest = 1 / max(predicted.std() * self._spec.patients**0.5, 1)
        tried = [
            (values + min(part, longest) * steps).clip(low, high) - values for part, _ in _MOVES
        ]
        # Each run is too short to fill the cores, so they go side by side.
        runs = [(steps, 0, trials), *((moves, 1, trials) for moves in tried)]
        before, *moved = in_order(self._run, runs, len(runs) if jax.device_count() == 1 else 1)
        # The scores vary less than they should if the setting moves arms that are seldom drawn.
        if before.information.mean() > (2 + 50 / trials) * np.mean(predicted**2) + _NOISE:
            return False
        for moves, after, (_, unexplained) in zip(tried, moved, _MOVES, strict=True):
            is_same = before.assignments == after.assignments
            change = (after.log_chance - before.log_chance)[is_same]
            slopes = (found.score[:trials] + by_setting(settings, after.score))[is_same] / 2
            miss = abs(change - slopes @ moves)
            if is_same.mean() < 0.1 or miss.mean() > unexplained * abs(change).mean() + _NOISE:
                return False
        return True


def _candidates(design: Procedure, settings: Sequence[Setting]) -> list[Setting]:
    """Those that could have a score. A monitor's bounds change no probability."""
    # A procedure's own measures, such as an urn's balls, can depend on a setting directly.
    if design._has_own_measures:
        return []
    return [each for each in settings if not (each.is_whole or each.name.startswith("monitoring."))]


def smooth_scores(
    spec: TrialSpec, settings: Sequence[Setting], trials: int, seed: int
) -> TrialScores | None:
    """The scores in those settings that pass the test of smoothness, if any do."""
    if not (settings := _candidates(spec.design, settings)):
        return None
    scorer = _Scorer(spec, settings, seed)
    try:
        found = scorer.scores(trials)
    except (ValueError, NotImplementedError) as error:
        # JAX cannot run some operations backwards, such as a loop with no fixed length.
        if "differentiation" not in str(error).lower() and "JVP" not in str(error):
            raise
        return None
    is_smooth = {stem: scorer.is_smooth(stem, found) for stem in {each.stem for each in settings}}
    kept = [is_smooth[each.stem] for each in settings]
    if not any(kept):
        return None
    return TrialScores(
        list(itertools.compress(settings, kept)), found.score[:, kept], found.guessed[:, kept]
    )


@np.errstate(invalid="ignore", divide="ignore")
def _covariance(measure: Measure, score: Floats) -> tuple[Floats, Floats]:
    """A measure that is undefined in some trials is a mean over the others."""
    gaps, count = np.nan_to_num(measure.values - measure.mean), measure.trials
    total = np.tensordot(score, gaps, (0, 0))
    variance = (np.tensordot(score**2, gaps**2, (0, 0)) - total**2 / len(score)).clip(0)
    # Where few trials depart from the rest, allow for four more, as Agresti and Coull do.
    is_rare = is_indicator(measure) & (np.minimum(measure.mean, 1 - measure.mean) * count < _FEW)
    variance += np.multiply.outer(4 * np.mean(score**2, axis=0), is_rare)
    freedom = np.where(count > 1, count - 1, np.nan)
    return total / freedom, np.sqrt(variance) / freedom


def derivatives(result: Simulation, scores: TrialScores) -> dict[str, tuple[Floats, Floats]]:
    """By measure, the derivatives and their Monte Carlo errors, with the settings first."""
    found = {name: _covariance(each, scores.score) for name, each in result.measures.items()}
    # The predictability is made of the probabilities themselves, so it has a second term.
    own, enrolled = result["predictability"], result["patients"].values.sum((1, 2))[:, None]
    terms = (own.values - own.mean)[:, None] * scores.score + scores.guessed / enrolled
    found["predictability"] = terms.mean(0), terms.std(0) / np.sqrt(len(terms))
    return found
