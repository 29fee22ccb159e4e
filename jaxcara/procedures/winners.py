"""The classical urns for a binary response."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.hints import Number
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.procedures.adaptive import Adaptive
from jaxcara.procedures.procedure import Choice, checked_scope, in_scope
from jaxcara.targets.classical import play_the_winner
from jaxcara.targets.target import Target, closed_form
from jaxcara.tracing.pytrees import static

# The count of immigrations is known to well within this many values, and a run of 2^4 of them
# in one draw has a probability below rounding error.
_WINDOW = 64
_DOUBLINGS = 4


def _pooled_winner(params: Parameters) -> Array:
    failure = positive_variance(params.prevalence @ params.failure)
    return jnp.broadcast_to(1 / failure, params.layout.shape)


class _BinaryUrn(Adaptive, abc.ABC):
    is_local = True

    initial: Number = 1
    by: str = static(default="stratum")

    def check(self, params: Parameters) -> None:
        super().check(params)
        params.layout.need_binary("this urn")

    def _successes(self, data: TrialData, stratum: Array) -> Array:
        ones = (data.observed * data.average).round()
        wins = ones if data.layout.better == "higher" else data.observed - ones
        return in_scope(wins, stratum, self.by)

    def aim(self) -> Target:
        return play_the_winner() if self.by == "stratum" else closed_form(_pooled_winner)


class PlayTheWinner(_BinaryUrn):
    """Randomized play-the-winner: a success adds a ball of its arm; a failure, of the others.

    With more arms, they share the failure's ball. Source: Wei and Durham (1978), as given by
    Aletti, Ghiglietti and Rosenberger (2018), section 5.1.

    Args:
        initial: The balls of each arm at the start.
        by: Whether each "stratum" has its own independent urn, or the "trial" has one.
            `Adaptive` gives the other arguments.

    Example:
        >>> scenario = jc.Scenario([[0.4, 0.1]], response="binary")
        >>> design = jc.procedures.PlayTheWinner()
        >>> jc.simulate(design, scenario, patients=500).allocation_mean.round(2)
        array([[0.6, 0.4]])
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            initial=checks.within("initial", self.initial, 0, ends="(]"), by=checked_scope(self.by)
        )

    def lean(self, state: Any, data: TrialData, stratum: Array) -> Choice:
        wins = self._successes(data, stratum)
        losses = data.of_active(in_scope(data.observed, stratum, self.by) - wins)
        balls = self.initial + wins + (losses.sum() - losses) / (data.remaining - 1)
        return Choice(balls / balls.sum(), state)

    def added_balls(self, allocation: Array, params: Parameters) -> Array:
        failure = params.failure if self.by == "stratum" else params.prevalence @ params.failure
        losses = allocation * failure
        others = losses.sum(axis=1, keepdims=True) - losses
        return allocation - losses + others / (params.layout.arms - 1)


class _Immigrations(NamedTuple):
    """For each urn, the probability that `least + i` immigration balls have been drawn.

    `joint` is that of the patient at hand, from the choice to its record.
    """

    least: Array
    chances: Array
    joint: Array


class DropTheLoser(_BinaryUrn):
    """An urn with one immigration ball, which adds a ball of every arm and is drawn again.

    An arm's ball leaves when it is drawn and returns on a success, so a response that never comes
    counts as a failure. Draws of the immigration ball leave no record. The probabilities here are
    those given the record, which makes the same trials and lets a real one be replayed.
    Source: Ivanova (2003).

    Args:
        initial: The balls of each arm at the start, a whole number.
        by: As in `PlayTheWinner`.

    Example:
        >>> scenario = jc.Scenario([[0.4, 0.1]], response="binary")
        >>> design = jc.procedures.DropTheLoser()
        >>> jc.simulate(design, scenario, patients=500).allocation_mean.round(2)
        array([[0.6, 0.4]])
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        initial = checks.whole("initial", self.initial, 0, checks.MAX_PATIENTS)
        self._set(initial=initial, by=checked_scope(self.by))

    def start(self, data: TrialData) -> _Immigrations:
        urns = data.layout.strata if self.by == "stratum" else 1
        chances = jnp.tile(jnp.arange(_WINDOW) == 0, (urns, 1)).astype(float)
        return _Immigrations(jnp.zeros(urns), chances, jnp.zeros((_WINDOW, data.layout.arms)))

    def _urn(self, stratum: Array) -> Array:
        return stratum * (self.by == "stratum")

    def _joint(self, state: _Immigrations, lost: Array, urn: Array) -> Array:
        """The probability of each count of immigrations after this draw, and of each arm."""
        balls = (self.initial + state.least[urn] + jnp.arange(_WINDOW)[:, None] - lost).clip(0)
        one_ball = 1 / (1 + balls.sum(axis=1))
        reached, onward = state.chances[urn], one_ball
        for run in (2**doubling for doubling in range(_DOUBLINGS)):
            # `onward` is the chance of a run of that length from each count.
            reached = reached + jnp.pad((reached * onward)[:-run], (run, 0))
            onward = onward * jnp.pad(onward[run:], (0, run))
        return (reached * one_ball)[:, None] * balls

    def _lost(self, data: TrialData, stratum: Array) -> Array:
        lost = in_scope(data.assigned, stratum, self.by) - self._successes(data, stratum)
        return lost if data.active is None else jnp.where(data.active, lost, jnp.inf)

    def lean(self, state: _Immigrations, data: TrialData, stratum: Array) -> Choice:
        joint = self._joint(state, self._lost(data, stratum), self._urn(stratum))
        chances = joint.sum(axis=0)
        return Choice(chances / chances.sum(), state._replace(joint=joint))

    def record_assignment(
        self, state: _Immigrations, data: TrialData, stratum: Array, arm: Array
    ) -> _Immigrations:
        urn, places = self._urn(stratum), jnp.arange(_WINDOW)
        is_drawn = jnp.arange(data.layout.arms) == arm
        chances = (state.joint * is_drawn).sum(1)
        chances = chances / chances.sum()
        slides = (chances * places).sum() > _WINDOW / 2 - 2
        chances = jnp.where(slides, jnp.pad(chances[2:], (0, 2)), chances)
        chances = chances[None] if len(state.least) == 1 else state.chances.at[urn].set(chances)
        return _Immigrations(state.least.at[urn].add(2 * slides), chances, state.joint)
