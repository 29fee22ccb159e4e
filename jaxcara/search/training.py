"""Learn many weights at once, by stochastic gradient ascent on a Lagrangian.

The level is not a constraint like the others, because the test can always be tightened until it
holds. So every result g is replaced by what it would be at the calibrated test. To first order that
is g - (g' / L') (L - alpha), where L is the level and a prime is the derivative in the test's
looseness. The same formula gives its gradient. A rule thus gains nothing by inflating the level.

Each step follows the objective's gradient plus each constraint's, times a multiplier. A multiplier
grows while its constraint fails, and shrinks while it holds. The worst null and the worst scenario
are found in the same way, by weights that move toward whichever is the worst.

The steps are those of the natural gradient (Kakade, 2001): the gradient is divided by the Fisher
information of a trial. A step's length is then how much it changes the trials, whatever the
weights' units. Adam ends far from the optimum here, as some directions are far stiffer.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.search.estimates import Estimates, Estimator
from jaxcara.search.goal import Goal, MeansByScenario
from jaxcara.tracing.settings import own_settings

# The first and the last step, in standard deviations of a trial's log likelihood ratio.
_FIRST_STEP, _LAST_STEP = 0.25, 0.03
# No step moves the weights by more than this multiple of that, as the information is only local.
_LONGEST_MOVE = 6
# The ridge on the information, as a share of its mean diagonal.
_RIDGE = 1e-3
# Weights that change no trial shrink at this rate. Otherwise they would drift, and saturate a unit.
_DECAY = 0.01
# A margin that falls short by this much matters, and so does this share of the level.
_MARGIN_UNIT, _LEVEL_UNIT = 0.02, 0.2
# The objective's unit is measured over so many first steps.
_SIZING_STEPS = 20
# The test is moved, and the derivatives in its looseness are taken anew, after so many steps.
_REFRESH = 10
_REACH = 0.3
# The weights that are returned are the average over this last share of the steps.
_AVERAGED = 0.25
_DECIMALS = 4
# Exact training aims this far inside each margin, and this share inside the level.
_ROOM, _LEVEL_ROOM = 0.0005, 0.004


@dataclasses.dataclass
class _Average:
    """An exponentially weighted average, which gives the past this weight."""

    memory: float
    value: Floats | None = None

    def __call__(self, new: Floats) -> Floats:
        self.value = new if self.value is None else new + self.memory * (self.value - new)
        return self.value


class _Multipliers:
    """Their logarithms follow the shortfalls, as a proportional-integral controller does."""

    def __init__(self, count: int, pace: tuple[float, float]) -> None:
        self._logs, self._recent = np.zeros(count), _Average(0.85)
        self._integral, self._proportional = pace
        self.values = np.ones(count)

    def update(self, shortfalls: Floats) -> None:
        """A shortfall of 1 is one that matters. A negative one is room to spare."""
        self._logs = (self._logs + self._integral * shortfalls.clip(-3, 3)).clip(-8, 8)
        self.values = np.exp(self._logs + self._proportional * self._recent(shortfalls).clip(-3, 3))

    @property
    def shares(self) -> Floats:
        return np.asarray(self.values / self.values.sum())


class Training:
    """It aims for this `level`, and for the goal's margins over their `scales` to reach `aims`."""

    # How fast the multipliers move, and the nulls' weights. Faster ones would follow the noise.
    _pace, _null_pace = (0.01, 0.2), (0.05, 0.5)

    def __init__(
        self,
        estimator: Estimator,
        goal: Goal,
        scales: Floats,
        aims: Floats,
        start: Floats,
        level: float,
    ) -> None:
        self._estimator, self._goal, self._values, self._level = estimator, goal, start, level
        self._scales, self._aims, self._count = scales, aims, len(goal.objective.scenarios)
        self._scenarios = _Multipliers(self._count, self._pace)
        self._constraints = _Multipliers(len(scales), self._pace)
        self._nulls = _Multipliers(estimator.null_count, self._null_pace)
        self._step, self._looseness = 0, min(0.0, estimator.loosest)
        self._at_test = estimator.at(self._looseness)
        self._levels, self._by_looseness = _Average(0.9), _Average(0.6)
        self._information, self._gain, self._units = _Average(0.7), _Average(0.95), list[float]()
        self._linearized = jax.jit(self._goal_and_slopes)

    def _goal_and_slopes(self, means: MeansByScenario) -> tuple[Array, Array]:
        """The objective in each scenario and then the margins, with their slopes in the means."""
        flat, unflatten = ravel_pytree(means)

        def terms(flat: Array) -> Array:
            own = unflatten(flat)
            return jnp.r_[self._goal.objective.margins(own), self._goal.margins(own) / self._scales]

        return terms(flat), jax.jacobian(terms)(flat)

    def _refresh_test(self) -> None:
        """Take a Newton step toward the level, and the derivatives there."""
        estimator, shares = self._estimator, self._nulls.shares
        if (levels := self._levels.value) is not None and self._by_looseness.value is not None:
            slopes = self._by_looseness.value[-len(shares) :]
            move = float(self._level - shares @ levels) / self._level_slope(shares)
            move = min(max(0.7 * move, -_REACH), _REACH, estimator.loosest - self._looseness)
            self._looseness, self._levels.value = self._looseness + move, levels + move * slopes
            self._at_test = estimator.at(self._looseness)
        tight, loose = (
            estimator.at(self._looseness + change)(self._values, self._step, shares).flat
            for change in (-_REACH, _REACH)
        )
        self._by_looseness(np.nan_to_num(loose - tight) / (2 * _REACH))

    def _level_slope(self, shares: Floats) -> float:
        """It is about the level itself. The limit guards against a count of nearly 0 trials."""
        assert self._by_looseness.value is not None
        return max(float(shares @ self._by_looseness.value[-len(shares) :]), self._level / 4)

    def _level_to_correct(self, levels: Floats) -> tuple[float, float]:
        """The excess in the level that the test would take away, and a factor on its price."""
        level = self._nulls.shares @ levels
        has_room = self._nulls.shares @ self._levels(levels) < self._level
        if has_room and self._looseness >= self._estimator.loosest:
            return 0, 0
        return float(level - self._level), 1

    def _calibrated(self, found: Estimates) -> tuple[Floats, Floats]:
        """The goal's terms at the calibrated test, and their weights on the means and levels."""
        with own_settings():
            terms, slopes = map(np.asarray, self._linearized(found.means))
        if not (np.isfinite(terms).all() and np.isfinite(slopes).all()):
            raise InputError(
                "during training, the objective or a constraint was undefined. If it is a mean "
                "over rare trials, raise trials."
            )
        assert self._by_looseness.value is not None
        shares = self._nulls.shares
        per_level = slopes @ self._by_looseness.value[: -len(shares)] / self._level_slope(shares)
        excess, factor = self._level_to_correct(found.levels)
        return terms - per_level * excess, np.hstack(
            [slopes, -factor * np.outer(per_level, shares)]
        )

    def _gradient(self) -> Floats:
        """That of the Lagrangian, from one step's estimates. It also moves the multipliers."""
        if self._step % _REFRESH == 0:
            self._refresh_test()
        found = self._at_test(self._values, self._step, self._nulls.shares)
        terms, weights = self._calibrated(found)
        scores, margins = np.split(terms, [self._count])
        on_objective, on_margins = np.split(weights, [self._count])
        # The multipliers are from before this step's trials, so their noise adds no bias.
        rows = self._scenarios.shares @ on_objective, self._constraints.values @ on_margins
        gain, pressure = found.gradients(np.array(rows))
        self._information(found.information())
        if self._step < _SIZING_STEPS:
            self._units.append(np.sqrt(gain @ self._natural(gain)))
        # In this unit, a few steps straight uphill change the objective by 1.
        unit = 4 * float(np.mean(self._units)) or 1
        self._gain(gain / unit)
        self._constraints.update((self._aims - margins) / _MARGIN_UNIT)
        excess = found.levels - self._nulls.shares @ found.levels
        self._nulls.update(excess / (_LEVEL_UNIT * self._level))
        if self._goal.worst_case:
            self._scenarios.update(
                (self._scenarios.shares @ scores - scores) / (_MARGIN_UNIT * unit)
            )
        self._note(scores, margins, found.levels)
        self._step += 1
        return np.asarray((gain / unit + pressure) / (1 + self._constraints.values.sum()))

    def _note(self, scores: Floats, margins: Floats, levels: Floats) -> None:
        """Take note of how the present weights do. One step's simulation is too rough for that."""

    @property
    def _ridge(self) -> float:
        assert self._information.value is not None
        return _RIDGE * float(np.diagonal(self._information.value).mean()) or 1

    def _natural(self, gradient: Floats) -> Floats:
        assert self._information.value is not None
        matrix = self._information.value + self._ridge * np.eye(len(gradient))
        return np.asarray(np.linalg.solve(matrix, gradient))

    def run(self, steps: int, progress: Callable[[float], None]) -> Floats:
        """Return the weights. They are an average over the last steps, which has less noise."""
        visited, momentum, length = [], _Average(0.5), _Average(0.9)
        for count, rate in enumerate(np.linspace(_FIRST_STEP, _LAST_STEP, steps), 1):
            gradient = momentum(self._gradient())
            direction = self._natural(gradient)
            direction /= np.sqrt(length(np.array([direction @ gradient]))[0]) or 1
            direction /= max(1, float(np.linalg.norm(direction)) / _LONGEST_MOVE)
            decay = _DECAY * self._ridge * self._natural(self._values)
            self._values = self._values + rate * (direction - decay)
            visited.append(self._values)
            progress(count / steps)
        return _rounded(np.mean(visited[-max(round(_AVERAGED * steps), 1) :], axis=0))

    def corrected(self, values: Floats, shortfall: float) -> Floats:
        """Move the weights so that the binding margins grow by this, which may be negative.

        At an optimum the margins' gradients balance the objective's, which has far less noise. So
        this gives up some of the objective, and gets the margins at the multipliers' prices.
        """
        assert self._gain.value is not None
        direction = self._natural(self._gain.value)
        slope = float(self._gain.value @ direction) ** 0.5 or 1
        distance = self._constraints.values.sum() * shortfall / slope
        return _rounded(values - np.clip(distance, -2, 2) * direction / slope)


class ExactTraining(Training):
    """An exact level is a step function of the critical value, which its slope does not predict.

    So the critical value is fixed after `free_steps`, and the weights alone must then hold the
    level. With no noise, each step shows whether its weights meet every requirement.
    """

    _pace, _null_pace = (0.1, 0.7), (0.3, 1.0)

    def __init__(
        self,
        estimator: Estimator,
        goal: Goal,
        scales: Floats,
        least: Floats,
        start: Floats,
        alpha: float,
        free_steps: int,
    ) -> None:
        super().__init__(estimator, goal, scales, least + _ROOM, start, alpha * (1 - _LEVEL_ROOM))
        self._free_steps, self._price = free_steps, _Multipliers(1, self._pace)
        self._ranked: list[tuple[float, float, Floats]] = []

    def _refresh_test(self) -> None:
        if self._step <= self._free_steps:
            super()._refresh_test()

    def _level_to_correct(self, levels: Floats) -> tuple[float, float]:
        if self._step <= self._free_steps:
            return super()._level_to_correct(levels)
        self._price.update((levels.max(keepdims=True) - self._level) / (_LEVEL_UNIT * self._level))
        return 0, float(self._price.values[0])

    def _note(self, scores: Floats, margins: Floats, levels: Floats) -> None:
        # Half of the room is kept for rounding, and for the nulls between those of the grid.
        level_room = 1 + _LEVEL_ROOM / 2 - levels.max() / self._level
        room = min(level_room, *(margins - self._aims + _ROOM / 2), 0)
        score = scores.min() if self._goal.worst_case else scores.mean()
        if self._step > self._free_steps:
            self._ranked.append((room, score, _rounded(self._values)))

    def best(self, count: int) -> list[Floats]:
        """The best weights that were visited, among those nearest to meeting every requirement."""
        return [each[2] for each in sorted(self._ranked, key=lambda each: each[:2])[-count:]]


def _rounded(values: Floats) -> Floats:
    """A study file keeps these digits, so the design that is checked is the one that is kept."""
    return np.asarray(values.round(_DECIMALS) + 0.0)
