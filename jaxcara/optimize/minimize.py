"""Minimize a function: directly if it is smooth, or else by the method of multipliers."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxcara.optimize.hoist import hoist
from jaxcara.optimize.implicit import optimum
from jaxcara.optimize.kinks import Kinked
from jaxcara.optimize.multipliers import by_multipliers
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

    def stacked(x: Array) -> Array:
        return jnp.concatenate([function(x).ravel() for function in (objective, *constraints)])

    rest, constants = hoist(stacked, first)
    return by_multipliers(Kinked(rest, first, constants), solver, constants, floor)
