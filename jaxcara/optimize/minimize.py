"""Minimize a function: directly if it is smooth, or else by the method of multipliers."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxcara.optimize.hoist import hoist
from jaxcara.optimize.implicit import optimum
from jaxcara.optimize.kinks import Kinked
from jaxcara.optimize.multipliers import WarmStart, by_multipliers, unknown_start
from jaxcara.optimize.simplex import centre
from jaxcara.optimize.solution import Objective, Solution, Solver


def minimize(
    objective: Objective,
    floor: Array,
    solver: Solver,
    start: Array | None = None,
    constraints: Sequence[Objective] = (),
) -> Solution:
    """Minimize over arrays shaped like `floor`, at or above it, whose rows sum to one.

    Every entry of each constraint is kept at or below zero. The functions may take the largest or
    the least of smooth terms, or of a symmetric matrix's eigenvalues.

    Derivatives with respect to `floor` and to whatever the functions close over are those of the
    exact optimum, with all that binds there still binding. After a failure they are NaN.
    """
    first = centre(floor) if start is None else start
    if not constraints:
        rest, constants = hoist(objective, first)
        if not Kinked.is_needed(rest, first, constants):
            return optimum(rest, start is not None, solver, first, constants, floor)

    function, constants = _stacked(objective, constraints, first)
    return by_multipliers(function, solver, constants, floor)[0]


def first_warm_start(
    objective: Objective, floor: Array, constraints: Sequence[Objective]
) -> WarmStart | None:
    """What `minimize_again` starts from, or None unless a smooth objective has constraints."""
    rest, constants = hoist(objective, centre(floor))
    if not constraints or Kinked.is_needed(rest, centre(floor), constants):
        return None
    return unknown_start(*_stacked(objective, constraints, centre(floor)), floor)


def minimize_again(
    objective: Objective,
    floor: Array,
    solver: Solver,
    warm: WarmStart,
    constraints: Sequence[Objective],
) -> tuple[Solution, WarmStart]:
    """`minimize`, for the next in a series of nearby problems that each have one optimum."""
    function, constants = _stacked(objective, constraints, warm.allocation)
    return by_multipliers(function, solver, constants, floor, warm)


def _stacked(
    objective: Objective, constraints: Sequence[Objective], example: Array
) -> tuple[Kinked, list[Array]]:
    """One function that gives the objective and then the constraints, and its constants."""

    def stacked(x: Array) -> Array:
        return jnp.concatenate([function(x).ravel() for function in (objective, *constraints)])

    rest, constants = hoist(stacked, example)
    return Kinked(rest, example, constants), constants
