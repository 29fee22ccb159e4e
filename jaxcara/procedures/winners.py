"""The classical urns for a binary response."""

import abc
from typing import Annotated, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.hints import Number
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.model.ranges import POSITIVE
from jaxcara.procedures.adaptive import Adaptive
from jaxcara.procedures.by_covariates import Covariates, checked_by
from jaxcara.procedures.procedure import Choice, State, in_scope
from jaxcara.targets.classical import play_the_winner
from jaxcara.targets.target import Target, closed_form
from jaxcara.tracing.pytrees import static

# The number of immigration draws is uncertain, but by far less than this window of 64 values. They
# are laid out in rows, so that a recursion over them takes fifteen steps and not 64.
_PLACES = np.arange(64).reshape(8, 8)


def _pooled_winner(params: Parameters) -> Array:
    failure = positive_variance(params.prevalence @ params.failure)
    return jnp.broadcast_to(1 / failure, params.layout.shape)


class _BinaryUrn(Adaptive[State], abc.ABC):
    is_local = True

    initial: Annotated[Number, POSITIVE] = 1
    by: str | Covariates = static(default="stratum")

    _has_by = True
    _by_all = "stratum"

    def check(self, params: Parameters) -> None:
        super().check(params)
        params.layout.need_binary("this urn")

    def _successes(self, data: TrialData, stratum: Array) -> Array:
        if self.by == "stratum":
            ones = (data.observed[stratum] * data.average[stratum]).round()
        else:
            ones = (data.observed * data.average).round().sum(0)
        is_higher = data.layout.better == "higher"
        return ones if is_higher else in_scope(data.observed, stratum, self.by) - ones

    def aim(self) -> Target:
        return play_the_winner() if self.by == "stratum" else closed_form(_pooled_winner)


class PlayTheWinner(_BinaryUrn):
    """Randomized play-the-winner: a success adds a ball of its arm; a failure, of the others.

    With more arms, they share the failure's ball. Source: Wei and Durham (1978), as given by
    Aletti, Ghiglietti and Rosenberger (2018), section 5.1.

    Args:
        initial: The balls of each arm at the start.
        by: Whether each "stratum" has its own independent urn, or the "trial" has one.
            Or a list of the covariates to stratify by.
            `Adaptive` gives the other arguments.

    Example:
        >>> scenario = jc.Scenario([[0.4, 0.1]], response="binary")
        >>> design = jc.procedures.PlayTheWinner()
        >>> jc.simulate(design, scenario, patients=500).allocation_mean.round(2)
        array([[0.6, 0.4]])
    """

    _description = (
        "The randomized play-the-winner urn {by}: a success makes its arm likelier, and a failure "
        "the others."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            initial=checks.within("initial", self.initial, 0, ends="(]"), by=checked_by(self.by)
        )

    def lean(self, state: State, data: TrialData, stratum: Array) -> Choice[State]:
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

    `joint` is the probability of each arm and count for the present patient. `lean` leaves it
    there for `record_assignment`.
    """

    least: Array
    chances: Array
    joint: Array


class DropTheLoser(_BinaryUrn[_Immigrations]):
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

    _description = "The drop-the-loser urn {by}: a failure makes its arm less likely."

    def __post_init__(self) -> None:
        super().__post_init__()
        initial = checks.whole("initial", self.initial, 0, checks.MAX_PATIENTS)
        self._set(initial=initial, by=checked_by(self.by))

    def start(self, data: TrialData) -> _Immigrations:
        urns = data.layout.strata if self.by == "stratum" else 1
        chances = jnp.broadcast_to(_PLACES == 0, (urns, *_PLACES.shape)).astype(float)
        return _Immigrations(
            jnp.zeros(urns), chances, jnp.zeros((data.layout.arms, *_PLACES.shape))
        )

    def _lost(self, data: TrialData, stratum: Array) -> Array:
        lost = in_scope(data.assigned, stratum, self.by) - self._successes(data, stratum)
        return lost if data.active is None else jnp.where(data.active, lost, jnp.inf)

    def lean(self, state: _Immigrations, data: TrialData, stratum: Array) -> Choice[_Immigrations]:
        urn = stratum if len(state.least) > 1 else 0
        fewest = self.initial + state.least[urn] - self._lost(data, stratum)
        balls = (fewest[:, None, None] + _PLACES).clip(0)
        one_ball = 1 / (1 + balls.sum(0))
        joint = _reached(state.chances[urn], one_ball) * one_ball * balls
        chances = joint.sum((1, 2))
        return Choice(chances / chances.sum(), state._replace(joint=joint))

    def record_assignment(
        self, state: _Immigrations, data: TrialData, stratum: Array, arm: Array
    ) -> _Immigrations:
        chances = state.joint[arm] * (1 / state.joint.sum((1, 2))[arm])
        # The window moves on by two when the expected count nears its middle.
        slides = (chances * _PLACES).sum() > _PLACES.size / 2 - 2
        slid = jnp.concatenate([chances[:, 2:], jnp.pad(chances[1:, :2], ((0, 1), (0, 0)))], 1)
        chances, spent = jnp.where(slides, slid, chances), jnp.zeros_like(state.joint)
        if len(state.least) == 1:
            return _Immigrations(state.least + 2 * slides, chances[None], spent)
        least = state.least.at[stratum].add(2 * slides)
        return _Immigrations(least, state.chances.at[stratum].set(chances), spent)


def _reached(chances: Array, onward: Array) -> Array:
    """The chance of reaching each count, row by row: r[i] = chances[i] + (r onward)[i - 1]."""
    within, through = [chances[:, 0]], [jnp.ones(len(chances))]
    for i in range(1, chances.shape[1]):
        within.append(chances[:, i] + within[-1] * onward[:, i - 1])
        through.append(through[-1] * onward[:, i - 1])
    entering = [jnp.zeros(())]
    for row in range(len(chances) - 1):
        entering.append((within[-1][row] + entering[-1] * through[-1][row]) * onward[row, -1])
    return jnp.stack(within, 1) + jnp.stack(entering)[:, None] * jnp.stack(through, 1)
