"""Improve a candidate's objective over a few settings, subject to its powers and constraints.

Here a "power" is any entry of `Candidate.attained`, and a `goal` has the least value of each.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxcara.hints import Floats
from jaxcara.search.candidates import Candidate, Evaluator
from jaxcara.tracing.settings import own_settings

# Steps are fractions of the settings' ranges.
_FIRST_STEP, _LAST_STEP = 0.08, 0.004
_MOST_STEPS = 80
# A power that is this near its goal counts as an active constraint.
_NEAR = 0.02


def best_of(candidates: Sequence[Candidate], goal: float | Floats, direction: int) -> Candidate:
    """The best response among those with the power, or if none has it, the highest power."""
    return max(
        candidates,
        key=lambda c: (min((c.attained - goal).min(), 0), direction * c.objective.mean()),
    )


def _projected_step(
    wanted: Floats, slopes: Floats, shortfall: Floats, low: Floats, high: Floats
) -> Floats:
    """The step nearest to `wanted`, within bounds, that makes up each shortfall in power."""
    from scipy.optimize import lsq_linear

    # Slack turns each inequality into an equation, and its weight makes that come first.
    count, weight = len(shortfall), 1e3 / np.linalg.norm(slopes, axis=1).clip(1e-3)
    matrix = np.block(
        [[np.eye(len(wanted)), np.zeros((len(wanted), count))], [slopes, -np.eye(count)]]
    )
    rows = np.r_[np.ones(len(wanted)), weight]
    bounds = np.r_[low, np.zeros(count)], np.r_[high, np.full(count, np.inf)]
    found = lsq_linear(matrix * rows[:, None], np.r_[wanted, shortfall] * rows, bounds, "bvls")
    return found.x[: len(wanted)]


def _settle(evaluator: Evaluator, last: Candidate, goal: float | Floats, direction: int) -> None:
    """A climb can end just short of the power. Bisect from there to the best design with it."""
    best = best_of(evaluator.candidates, goal, direction)
    is_better = direction * (last.objective.mean() - best.objective.mean()) > 0
    if not is_better or (best.attained < goal).any():
        return
    short, enough = last.position, best.position
    while abs(enough - short).max() > _LAST_STEP / 4:
        middle = (short + enough) / 2
        has_power = (evaluator(middle).attained >= goal).all()
        short, enough = (short, middle) if has_power else (middle, enough)


def best_between(
    evaluator: Evaluator, ends: Sequence[Floats], goal: float | Floats, direction: int
) -> Candidate:
    """The best on the line between two ends, by two steps of regula falsi on the power."""

    def room(candidate: Candidate) -> float:
        return float((candidate.attained - goal).min())

    short, enough = sorted(map(evaluator, ends), key=room)
    for _ in range(2):
        low, high = room(short), room(enough)
        if low < 0 <= high:
            found = evaluator(
                short.position - low / (high - low) * (enough.position - short.position)
            )
            short, enough = (short, found) if room(found) >= 0 else (found, enough)
    return best_of(evaluator.candidates, goal, direction)


def climb(
    evaluator: Evaluator,
    starts: Sequence[Floats],
    goal: float | Floats,
    direction: int,
    progress: Callable[[float], None] = lambda _: None,
    is_near: bool = False,
) -> Candidate:
    """Adam follows the Lagrangian's gradient, and each step is projected onto the powers' tangents.

    `direction` is 1 if a higher response is better, and otherwise -1. If the start `is_near` the
    optimum, the climb takes only three short steps.
    """
    import optax
    from scipy.optimize import nnls

    position = best_of([evaluator(start) for start in starts], goal, direction).position
    steps = 3 if is_near else min(7 + 12 * (len(position) - 1), _MOST_STEPS)
    optimizer = optax.scale_by_adam(b1=0.7, b2=0.9)
    state = optimizer.init(position)
    for count, size in enumerate(
        np.geomspace(_FIRST_STEP / (1 + 3 * is_near), _LAST_STEP, steps), 1
    ):
        shortfall = goal - evaluator(position).attained
        responses, powers = np.split(evaluator.slopes(position), [-len(shortfall)])
        gain = direction * responses.mean(axis=0)
        gain = gain / (np.linalg.norm(gain) or 1)
        near = powers * (shortfall > -_NEAR)[:, None]
        pressure = near.T @ nnls(near.T, -gain)[0]
        with own_settings():
            along, state = optimizer.update(gain + pressure, state)
        # Overshoot the constraints, so that the projection leaves the power just at its goal.
        wanted = size * (np.asarray(along) - 2 * pressure)
        reach = np.maximum(-position, -2 * size), np.minimum(1 - position, 2 * size)
        position = (
            position + _projected_step(wanted, powers, shortfall + size / 100, *reach)
        ).clip(0, 1)
        progress(count / steps)
    _settle(evaluator, evaluator(position), goal, direction)
    return best_of(evaluator.candidates, goal, direction)
