"""Climb toward the best mean response along the edge where the power just holds."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxcara.model.parameters import Floats
from jaxcara.search.appraisal import Appraisal, Appraiser
from jaxcara.tracing.settings import own_settings

# Steps are parts of the settings' ranges.
_FIRST_STEP, _LAST_STEP = 0.08, 0.004
_MOST_STEPS = 80
# A power that is this near its goal may be what holds the search back.
_NEAR = 0.02


def best_of(visits: Sequence[Appraisal], goal: Any, direction: int) -> Appraisal:
    """The best that has the power, or else the one with the most."""
    return max(
        visits, key=lambda v: (min((v.powers - goal).min(), 0), direction * v.responses.mean())
    )


def _step_back(wanted: Floats, slopes: Floats, lack: Floats, low: Floats, high: Floats) -> Floats:
    """The step nearest to `wanted`, within bounds, that makes up each lack as far as it can."""
    from scipy.optimize import lsq_linear

    # Slack turns each inequality into an equation, and its weight makes that come first.
    count, weight = len(lack), 1e3 / np.linalg.norm(slopes, axis=1).clip(1e-3)
    matrix = np.block(
        [[np.eye(len(wanted)), np.zeros((len(wanted), count))], [slopes, -np.eye(count)]]
    )
    rows = np.r_[np.ones(len(wanted)), weight]
    bounds = np.r_[low, np.zeros(count)], np.r_[high, np.full(count, np.inf)]
    found = lsq_linear(matrix * rows[:, None], np.r_[wanted, lack] * rows, bounds, "bvls")
    return found.x[: len(wanted)]


def _settle(appraiser: Appraiser, last: Appraisal, goal: Any, direction: int) -> None:
    """A climb can end just short of the power. Halve the way to the best design that has it."""
    best = best_of(appraiser.visits, goal, direction)
    is_better = direction * (last.responses.mean() - best.responses.mean()) > 0
    if not is_better or (best.powers < goal).any():
        return
    short, enough = last.place, best.place
    while abs(enough - short).max() > _LAST_STEP / 4:
        middle = (short + enough) / 2
        has_power = (appraiser(middle).powers >= goal).all()
        short, enough = (short, middle) if has_power else (middle, enough)


def between(appraiser: Appraiser, ends: Sequence[Floats], goal: float, direction: int) -> Appraisal:
    """The best on the line between two places, by two steps of false position on the power."""
    short, enough = sorted(map(appraiser, ends), key=lambda visit: visit.powers.min())
    for _ in range(2):
        low, high = short.powers.min(), enough.powers.min()
        if low < goal <= high:
            found = appraiser(
                short.place + (goal - low) / (high - low) * (enough.place - short.place)
            )
            short, enough = (short, found) if found.powers.min() >= goal else (found, enough)
    return best_of(appraiser.visits, goal, direction)


def climb(
    appraiser: Appraiser,
    starts: Sequence[Floats],
    goal: Any,
    direction: int,
    progress: Callable[[float], None] = lambda _: None,
    is_near: bool = False,
) -> Appraisal:
    """Adam follows the Lagrangian's gradient, and each step is cut to the powers' tangents."""
    import optax
    from scipy.optimize import nnls

    place = best_of([appraiser(start) for start in starts], goal, direction).place
    steps = 3 if is_near else min(7 + 12 * (len(place) - 1), _MOST_STEPS)
    optimizer = optax.scale_by_adam(b1=0.7, b2=0.9)
    state = optimizer.init(place)
    for count, size in enumerate(
        np.geomspace(_FIRST_STEP / (1 + 3 * is_near), _LAST_STEP, steps), 1
    ):
        lack = goal - appraiser(place).powers
        responses, powers = appraiser.slopes(place)
        gain = direction * responses.mean(axis=0)
        gain = gain / (np.linalg.norm(gain) or 1)
        near = powers * (lack > -_NEAR)[:, None]
        held = near.T @ nnls(near.T, -gain)[0]
        with own_settings():
            along, state = optimizer.update(gain + held, state)
        # The push against the edge is taken back below, and leaves the power just at its goal.
        wanted = size * (np.asarray(along) - 2 * held)
        reach = np.maximum(-place, -2 * size), np.minimum(1 - place, 2 * size)
        place = (place + _step_back(wanted, powers, lack + size / 100, *reach)).clip(0, 1)
        progress(count / steps)
    _settle(appraiser, appraiser(place), goal, direction)
    return best_of(appraiser.visits, goal, direction)
