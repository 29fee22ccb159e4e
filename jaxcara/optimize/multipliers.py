"""The method of multipliers: a few smooth solves, for a problem with kinks or constraints."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.optimize.envelopes import Firmness
from jaxcara.optimize.implicit import optimum, tangent_of
from jaxcara.optimize.lagrangian import Penalty, first_penalty, lagrangian
from jaxcara.optimize.simplex import centre
from jaxcara.optimize.solution import Objective, Solution, Solver, Status, exact
from jaxcara.tracing.kinks import Kinked

_FIRST_STIFFNESS = 10.0
_FIRST_BARRIER = 0.1
# Larger factors save rounds, but leave Newton's method to find the binding terms one by one.
_FALL = _GROW = 4
# The barrier leaves a multiplier this small on a constraint that does not bind.
_IDLE = 1e-7
_MOST_ROUNDS = 60
# A round that leaves more than this part of the gap makes the next one stiffer.
_SLOW = 0.4
_ROUNDS_OF_A_DERIVATIVE = 6


class _Round(NamedTuple):
    """`solution` is at `penalty`. `gap` is how far `following` is from its multipliers."""

    solution: Solution
    penalty: Penalty
    following: list[Array]
    gap: Array
    gain: Array
    rounds: Array


def _smooth(
    function: Kinked, solver: Solver, x: Array, constants: Any, penalty: Penalty, floor: Array
) -> tuple[Solution, list[Array]]:
    def objective(x: Array, given: Any) -> Array:
        return lagrangian(function, x, *given)[0]

    found = optimum(objective, False, solver, x, (constants, penalty), floor)
    return found, lagrangian(function, found.allocation, constants, penalty)[1]


def _rounds(function: Kinked, solver: Solver, constants: list[Array], floor: Array) -> _Round:
    eps = float(jnp.finfo(floor.dtype).eps)
    tolerance = jnp.maximum(solver.tolerance / 10, 10 * eps)
    # A constraint that only just binds is missed by the barrier's square root.
    least_barrier = tolerance / 1000

    def is_closed(state: _Round) -> Array:
        return (state.gap <= tolerance) & (state.penalty.firmness.barrier <= least_barrier)

    def is_hopeless(state: _Round) -> Array:
        """With nothing feasible the gap stays, and the constraints' multipliers grow for ever."""
        return (state.gain > 0.9) & (state.following[-1].sum() > eps**-0.3)

    def unfinished(state: _Round) -> Array:
        is_open = ~is_closed(state) & (state.solution.status != Status.NOT_FINITE.value)
        is_stuck = ~state.solution.converged & (state.gain > 0.9)
        return is_open & ~is_hopeless(state) & ~is_stuck & (state.rounds < _MOST_ROUNDS)

    def advance(old: _Round) -> _Round:
        stiffness, barrier = old.penalty.firmness
        stiffness = jnp.minimum(
            stiffness * jnp.where((old.gain > _SLOW) & (old.gap > tolerance), _GROW, 1), eps**-0.45
        )
        barrier = jnp.maximum(barrier / jnp.where(barrier > 1e-5, _FALL, _FALL**2), least_barrier)
        penalty = Penalty(old.following, old.penalty.scales, Firmness(stiffness, barrier))
        x = old.solution.allocation
        found, following = _smooth(function, solver, x, constants, penalty, floor)
        pairs = zip(following, old.following, strict=True)
        moves = jnp.concatenate([abs(new - last).ravel() for new, last in pairs])
        gap = moves.max() / stiffness + barrier
        found = found.replace(steps=old.solution.steps + found.steps)
        return _Round(found, penalty, following, gap, gap / old.gap, old.rounds + 1)

    # Without the last multipliers a warm start saves little, and it would pick among equal optima.
    begun = exact(centre(floor))
    zero = begun.residual
    firmness = Firmness(zero + _FIRST_STIFFNESS, zero + _FIRST_BARRIER * _FALL)
    penalty = first_penalty(function, constants, floor, firmness)
    first = _Round(begun, penalty, penalty.multipliers, zero + jnp.inf, zero, begun.steps)
    last = lax.while_loop(unfinished, advance, first)
    found, is_open = last.solution, ~is_closed(last)
    status = jnp.where(found.converged & is_open, Status.MAX_STEPS, found.status)
    status = jnp.where(is_hopeless(last) & is_open, Status.INFEASIBLE, status)
    residual = jnp.maximum(found.residual, last.gap)
    return last._replace(solution=found.replace(status=status.astype(jnp.int32), residual=residual))


def _unscaled(multipliers: list[Array], penalty: Penalty) -> Array | None:
    scales, binding = penalty.scales[-1], jnp.where(multipliers[-1] > _IDLE, multipliers[-1], 0)
    return binding * scales[0] / scales[1:] if len(scales) > 1 else None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def by_multipliers(
    function: Kinked, solver: Solver, constants: list[Array], floor: Array
) -> Solution:
    """Minimize the first entry of `function`, with the others at or below zero."""
    last = _rounds(function, solver, constants, floor)
    return last.solution.replace(multipliers=_unscaled(last.following, last.penalty))


class _Known(Solver):
    """Its start is the optimum, so that only the derivative is left to find."""

    def search(self, objective: Objective, start: Array, floor: Array, warm: bool) -> Solution:
        return exact(start)


@by_multipliers.defjvp
def _differentiate(function: Kinked, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """Stiff rounds at the optimum. Each leaves under a hundredth of the derivative's error."""
    solver, constants, floor = primals
    last = _rounds(function, solver, *lax.stop_gradient((constants, floor)))
    solution, old = last.solution, last.penalty
    eps = float(jnp.finfo(floor.dtype).eps)
    stiffness = jnp.clip(100 * old.firmness.stiffness, eps**-0.25, eps**-0.5)
    # At these multipliers the stiffer problem has just the same optimum.
    held = [
        new - (new - before) * (stiffness / old.firmness.stiffness)
        for new, before in zip(last.following, old.multipliers, strict=True)
    ]

    def repeated(constants: list[Array], floor: Array) -> Any:
        def again(state: Any, _: None) -> tuple[Any, None]:
            multipliers = jax.tree.map(lambda y, w: y + (w - lax.stop_gradient(w)), held, state[1])
            penalty = Penalty(multipliers, old.scales, old.firmness._replace(stiffness=stiffness))
            found, following = _smooth(function, _Known(), state[0], constants, penalty, floor)
            return (found.allocation, following), None

        start = solution.allocation, last.following
        x, following = lax.scan(again, start, length=_ROUNDS_OF_A_DERIVATIVE)[0]
        return x, _unscaled(following, old)

    (x, multipliers), changes = jax.jvp(repeated, (constants, floor), tangents[1:])
    solution = solution.replace(allocation=x, multipliers=multipliers)
    return solution, tangent_of(solution, *changes)
