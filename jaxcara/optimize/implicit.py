"""A smooth solve, differentiated through its optimality condition and not through its steps.

At an optimum the slope in the free coordinates is zero, and it stays zero when the constants
change. So the optimum's change solves one linear system with the Hessian (the implicit function
theorem). Entries that are on their floor stay on it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.hints import Tree
from jaxcara.optimize.curvature import Product, curvature
from jaxcara.optimize.simplex import chart
from jaxcara.optimize.solution import Solution, Solver


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def optimum(
    rest: Callable[[Array, Tree], Array],
    warm: bool,
    solver: Solver,
    start: Array,
    constants: Tree,
    floor: Array,
) -> Solution:
    """Minimize `rest(x, constants)`, which closes over no tracer."""
    return solver.search(lambda x: rest(x, constants), start, floor, warm)


@optimum.defjvp
def _differentiate(
    rest: Callable[[Array, Tree], Array],
    warm: bool,
    primals: tuple[Solver, Array, Tree, Array],
    tangents: tuple[Solver, Array, Tree, Array],
) -> tuple[Solution, Solution]:
    _, _, constants, floor = primals
    _, _, constants_change, floor_change = tangents
    solution = optimum(rest, warm, *primals)
    x = solution.allocation
    here = chart(x, floor)

    def slope(point: Array, constants: Tree) -> Array:
        return here.reduce(jax.grad(rest)(point, constants))

    # An entry on its floor follows the floor. With two columns that entry can be the pivot.
    slack, pivot_slack = here.split(here.slack)
    own_change, pivot_change = here.split(floor_change)
    free = (slack > 0) & (pivot_slack > 0)
    held = here.displace(jnp.where(free, 0, jnp.where(slack > 0, -pivot_change, own_change)))
    _, drift = jax.jvp(slope, (x, constants), (held, constants_change))
    _, linear = jax.linearize(lambda point: slope(point, constants), x)

    def product(step: Array) -> Array:
        step = jnp.where(free, step, 0)
        return jnp.where(free, linear(here.displace(step)), 0)

    step = lax.custom_linear_solve(
        product,
        jnp.where(free, -drift, 0),
        functools.partial(_solve_linear, free),
        symmetric=True,
    )
    return solution, tangent_of(solution, held + here.displace(step))


def tangent_of(solution: Solution, change: Array) -> Solution:
    """The tangent of a solution whose allocation has this change. It is NaN after a failure."""
    no_change: Any = np.zeros((), jax.dtypes.float0)
    change = change * jnp.where(solution.converged, 1, jnp.nan)
    return Solution(change, jnp.zeros_like(solution.residual), no_change, no_change)


def _solve_linear(free: Array, product: Product, target: Array) -> Array:
    """Solve with the Hessian at an optimum. Where the function is flat, nothing moves."""
    hessian = curvature(product, target)
    # The solvers cut steps at a length of one, so shrink the problem until that cannot bind.
    diagonal = hessian.diagonal
    free = free & (diagonal > 0)
    precision = jnp.finfo(target.dtype)
    size = jnp.where(free, jnp.abs(target) / diagonal, 0).max() / precision.eps
    size = jnp.where(size > 0, size, 1)
    return hessian.descend(-target / size, free, accuracy=100 * precision.eps) * size
