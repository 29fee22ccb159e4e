"""The method of multipliers, for a problem with kinks or constraints.

Each round minimizes a smooth augmented Lagrangian (`lagrangian.py`), and then updates the
multipliers, lowers the barrier and, if progress was slow, raises the stiffness. The rounds end when
the multipliers stop moving.

From a cold start that takes about a hundred Newton steps. Given the last patient's answer and its
multipliers, it takes about a third as many.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.optimize.envelopes import Softening
from jaxcara.optimize.implicit import optimum, tangent_of
from jaxcara.optimize.kinks import Kinked
from jaxcara.optimize.lagrangian import Penalty, first_penalty, lagrangian
from jaxcara.optimize.simplex import centre
from jaxcara.optimize.solution import Objective, Solution, Solver, Status, exact
from jaxcara.tracing.pytrees import select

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
# A stiffer warm start needs fewer rounds, but more steps to cross a kink.
_WARM_STIFFNESS = 300.0
_MOST_WARM_ROUNDS = 20
_SLOW_WHEN_WARM = 0.05


class WarmStart(NamedTuple):
    """The answer to a nearby problem, with its `Penalty`'s multipliers, if one `is_known`.

    Among equally good optima it would pick one near itself, so use it only where there is one.
    """

    allocation: Array
    multipliers: list[Array]
    is_known: Array


# The solver, the hoisted constants, the floor and any warm start.
_Problem = tuple[Solver, list[Array], Array, WarmStart | None]
# The solution, its multipliers, and the last round's penalty.
_Saddle = tuple[Solution, list[Array], Penalty]


class _Round(NamedTuple):
    """The state after a round.

    Attributes:
        solution: The minimum under `penalty`.
        following: The multipliers for the next round.
        gap: How far they are from this round's, over the stiffness, plus the barrier.
        gain: The gap as a fraction of the last round's.
    """

    solution: Solution
    penalty: Penalty
    following: list[Array]
    gap: Array
    gain: Array
    rounds: Array


def _smooth(
    function: Kinked,
    solver: Solver,
    x: Array,
    constants: list[Array],
    penalty: Penalty,
    floor: Array,
) -> tuple[Solution, list[Array]]:
    def objective(x: Array, given: tuple[list[Array], Penalty]) -> Array:
        return lagrangian(function, x, *given)[0]

    found = optimum(objective, False, solver, x, (constants, penalty), floor)
    return found, lagrangian(function, found.allocation, constants, penalty)[1]


def _pressure(multipliers: list[Array]) -> Array:
    """The sum of the constraints' scaled multipliers, but at least one."""
    return jnp.maximum(multipliers[-1].sum(), 1)


def _rounds(
    function: Kinked, solver: Solver, constants: list[Array], floor: Array, warm: WarmStart | None
) -> _Saddle:
    """Run the rounds. They end at a saddle point of the Lagrangian."""
    eps = float(jnp.finfo(floor.dtype).eps)
    tolerance = jnp.maximum(solver.tolerance / 10, 10 * eps)
    # The error at a constraint that only just binds is the square root of the barrier.
    least_barrier = tolerance / 1000
    is_warm = warm is not None and warm.is_known
    most_rounds = jnp.where(is_warm, _MOST_WARM_ROUNDS, _MOST_ROUNDS)
    slow = jnp.where(is_warm, _SLOW_WHEN_WARM, _SLOW)

    def is_closed(state: _Round) -> Array:
        return (state.gap <= tolerance) & (state.penalty.softening.barrier <= least_barrier)

    def is_hopeless(state: _Round) -> Array:
        """Whether nothing is feasible: the gap stays, though the multipliers grow and grow."""
        now, before = _pressure(state.following), _pressure(state.penalty.multipliers)
        return (state.gain > 0.97) & (now > 2 * before) & (now > eps**-0.3)

    def unfinished(state: _Round) -> Array:
        is_open = ~is_closed(state) & (state.solution.status != Status.NOT_FINITE.value)
        is_stuck = ~state.solution.converged & (state.gain > 0.9)
        return is_open & ~is_hopeless(state) & ~is_stuck & (state.rounds < most_rounds)

    def advance(old: _Round) -> _Round:
        stiffness, barrier = old.penalty.softening
        stiffness = jnp.minimum(
            stiffness * jnp.where((old.gain > slow) & (old.gap > tolerance), _GROW, 1),
            eps**-0.45 * _pressure(old.following),
        )
        barrier = jnp.maximum(barrier / jnp.where(barrier > 1e-5, _FALL, _FALL**2), least_barrier)
        penalty = Penalty(old.following, old.penalty.scales, Softening(stiffness, barrier))
        x = old.solution.allocation
        found, following = _smooth(function, solver, x, constants, penalty, floor)
        pairs = zip(following, old.following, strict=True)
        moves = jnp.concatenate([abs(new - last).ravel() for new, last in pairs])
        gap = moves.max() / stiffness + barrier
        found = found.replace(steps=old.solution.steps + found.steps)
        return _Round(found, penalty, following, gap, gap / old.gap, old.rounds + 1)

    begun = exact(centre(floor))
    zero = begun.residual
    softening = Softening(zero + _FIRST_STIFFNESS, zero + _FIRST_BARRIER * _FALL)
    penalty = first_penalty(function, constants, floor, softening)
    if warm is not None:
        sharp = Softening(zero + _WARM_STIFFNESS, zero + least_barrier)
        known = exact(warm.allocation), Penalty(warm.multipliers, penalty.scales, sharp)
        begun, penalty = select(warm.is_known, known, (begun, penalty))
    first = _Round(begun, penalty, penalty.multipliers, zero + jnp.inf, zero, begun.steps)
    last = lax.while_loop(unfinished, advance, first)
    found, is_open = last.solution, ~is_closed(last)
    status = jnp.where(found.converged & is_open, Status.MAX_STEPS, found.status)
    status = jnp.where(is_hopeless(last) & is_open, Status.INFEASIBLE, status)
    residual = jnp.maximum(found.residual, last.gap)
    solution = found.replace(status=status.astype(jnp.int32), residual=residual)
    return solution, last.following, last.penalty


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _saddle(
    function: Kinked, solver: Solver, constants: list[Array], floor: Array, warm: WarmStart | None
) -> _Saddle:
    """If a warm start fails, try a cold one. As turns of one loop, the two share their code."""
    if warm is None:
        return _rounds(function, solver, constants, floor, None)

    def attempt(state: tuple[Array, Array, _Saddle]) -> tuple[Array, Array, _Saddle]:
        is_warm = state[1]
        found = _rounds(function, solver, constants, floor, warm._replace(is_known=is_warm))
        return is_warm & ~found[0].converged, jnp.zeros_like(is_warm), found

    zero = jnp.zeros((), floor.dtype)
    penalty = first_penalty(function, constants, floor, Softening(zero, zero))
    first = jnp.ones_like(warm.is_known), warm.is_known, (exact(floor), warm.multipliers, penalty)
    return lax.while_loop(lambda state: state[0], attempt, first)[2]


def unknown_start(function: Kinked, constants: list[Array], floor: Array) -> WarmStart:
    """The warm start of the first in a series of problems."""
    zero = jnp.zeros((), floor.dtype)
    penalty = first_penalty(function, constants, floor, Softening(zero, zero))
    return WarmStart(centre(floor), penalty.multipliers, jnp.zeros((), bool))


def by_multipliers(
    function: Kinked,
    solver: Solver,
    constants: list[Array],
    floor: Array,
    warm: WarmStart | None = None,
) -> tuple[Solution, WarmStart]:
    """Minimize the first entry of `function`, with the others at or below zero."""
    solution, following, penalty = _saddle(function, solver, constants, floor, warm)
    scales, binding = penalty.scales[-1], jnp.where(following[-1] > _IDLE, following[-1], 0)
    unscaled = binding * scales[0] / scales[1:] if len(scales) > 1 else None
    reached = lax.stop_gradient(WarmStart(solution.allocation, following, solution.converged))
    return solution.replace(multipliers=unscaled), reached


class _Known(Solver):
    """A solver that returns its start, to differentiate an optimum that is already known."""

    def search(self, objective: Objective, start: Array, floor: Array, warm: bool) -> Solution:
        return exact(start)


@_saddle.defjvp
def _differentiate(
    function: Kinked, primals: _Problem, tangents: _Problem
) -> tuple[_Saddle, _Saddle]:
    """Iterate the linearization of one stiff round. Each pass cuts the error a hundredfold."""
    solution, following, old = found = _saddle(function, *primals)
    eps, (softer, barrier) = float(jnp.finfo(solution.allocation.dtype).eps), old.softening
    stiffness = jnp.clip(100 * softer, eps**-0.25, eps**-0.5 * _pressure(following))
    stiffness = lax.stop_gradient(stiffness)
    # At these multipliers the stiffer problem has just the same optimum.
    held = [
        new - lax.stop_gradient((new - before) * (stiffness / softer))
        for new, before in zip(following, old.multipliers, strict=True)
    ]

    def one_round(
        multipliers: list[Array], constants: list[Array], floor: Array
    ) -> tuple[Array, list[Array]]:
        penalty = Penalty(multipliers, old.scales, Softening(stiffness, barrier))
        again, after = _smooth(function, _Known(), solution.allocation, constants, penalty, floor)
        return again.allocation, after

    linear = jax.linearize(one_round, held, *primals[1:3])[1]
    zeros = jax.tree.map(jnp.zeros_like, (solution.allocation, following, old))
    change, changes = lax.scan(
        lambda state, _: (linear(state[1], *tangents[1:3]), None),
        zeros[:2],
        length=_ROUNDS_OF_A_DERIVATIVE,
    )[0]
    changes = [each * jnp.where(solution.converged, 1, jnp.nan) for each in changes]
    return found, (tangent_of(solution, change), changes, zeros[2])
