"""The default solver: Newton's method, projected onto the floors, with a line search."""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara import checks
from jaxcara.optimize.curvature import Factored, Iterated, curvature
from jaxcara.optimize.exchange import by_exchange
from jaxcara.optimize.separable import Separable, separated
from jaxcara.optimize.simplex import Chart, centre, chart, restore_sums
from jaxcara.optimize.solution import Objective, Solution, Solver, Status
from jaxcara.optimize.sums import as_sums
from jaxcara.tracing.pytrees import select

# Up to this many coordinates, factoring the whole Hessian is the least work.
_MOST_DENSE = 4
# Past these, the factorizations of a split Hessian take too long to compile.
_MOST_SUMS = 8
_MOST_COLUMNS = 9
_SUFFICIENT_DECREASE = 1e-4
# Below this residual the change in value can be lost in rounding, so the residual decides.
_NEARLY_SOLVED = 1e-3
# After a rejected step, entries keep a tenth of their slack: criteria often blow up at zero.
_CAUTIOUS_REACH = 0.9
_SHORTEST_STEP = 2.0**-40
_ON_BOUND = 1e-6


class _Point(NamedTuple):
    """A point, its Newton `step`, and the change in value that the slope predicts (`descent`)."""

    x: Array
    value: Array
    step: Array
    descent: Array
    residual: Array


class _Search(NamedTuple):
    point: _Point
    length: Array
    steps: Array


def _derivatives(
    objective: Objective, here: Chart
) -> tuple[Array, Array, Factored | Iterated | Separable]:
    """The value, and the slope and the Hessian in the chart's coordinates."""
    x = here.point
    coordinates = x.size - len(x)
    is_worth_splitting = coordinates > _MOST_DENSE and x.shape[1] <= _MOST_COLUMNS
    sums = as_sums(objective, x) if is_worth_splitting else None
    if sums and sums.size <= min(_MOST_SUMS, coordinates // 2):
        return separated(sums, here)
    (value, gradient), linear = jax.linearize(jax.value_and_grad(objective), x)
    slope = here.reduce(gradient)
    return value, slope, curvature(lambda step: here.reduce(linear(here.displace(step))[1]), slope)


def _to_first_bound(
    here: Chart, hessian: Factored, slope: Array, step: Array, is_held: Array
) -> Array:
    """Newton's step with its direction kept: it ends at the first bound, and is not bent there."""
    is_blocked = ~is_held & (abs(here.distance_to_bound(-step)) < _ON_BOUND)
    is_free = ~(is_held | is_blocked)
    step = jnp.where(is_free, hessian.descend(slope, is_free), jnp.where(is_held, step, 0))
    room = abs(here.distance_to_bound(-step))
    is_crossing = is_free & (abs(step) > room) & (room >= _ON_BOUND)
    return step * jnp.where(is_crossing, room / abs(step), 1).min()


def _examine(solver: "Newton", objective: Objective, x: Array, floor: Array) -> _Point:
    here = chart(x, floor)
    value, slope, hessian = _derivatives(objective, here)
    # A coordinate whose own Newton step would cross its bound goes to the bound and is left out
    # of the equations (Bertsekas 1982). Otherwise it would jam the others on its way there.
    to_bound = here.distance_to_bound(slope)
    diagonal = hessian.diagonal
    is_held = jnp.abs(slope) > diagonal * jnp.abs(to_bound)
    step = jnp.where(is_held, to_bound, hessian.descend(slope, ~is_held))
    # Beside a barrier the step is tiny however far the optimum, but not tiny beside the share.
    share = jnp.minimum(*here.split(x)) + 10 * jnp.finfo(x.dtype).eps ** 0.5
    descent = (slope * step).sum()
    is_finite = jnp.isfinite(value) & jnp.isfinite(descent) & jnp.isfinite(diagonal).all()
    residual = jnp.where(is_finite, (jnp.abs(step) / share).max(), jnp.inf)
    if solver._keeps_direction and isinstance(hessian, Factored):
        step = _to_first_bound(here, hessian, slope, step, is_held)
    if solver._negligible_gain:
        is_level = is_finite & (abs(descent) < solver._negligible_gain)
        step, residual = jnp.where(is_level, 0, step), jnp.where(is_level, 0, residual)
    return _Point(x, value, step, (slope * step).sum(), residual)


class Newton(Solver):
    """Projected Newton with a line search, on derivatives from autodiff. It is the default solver.

    The residual is the gradient along the constraints, divided by the curvature and by the share
    that it would change. It is zero exactly where the Karush-Kuhn-Tucker conditions hold, and
    it does not depend on the criterion's scale. Once it is within the tolerance one more Newton
    step is taken, which squares the error of a well-curved criterion.

    Source: Bertsekas (1982), "Projected Newton methods for optimization problems with simple
    constraints".

    Args:
        tolerance: The residual at which a solve stops. It is raised to what the precision allows.
        warm_tolerance: The same inside a trial, where each solve starts from the last answer.
        max_steps: The most evaluations of the criterion in one solve.

    Example:
        >>> scenario = jc.Scenario(mean=[[1, 0]], sd=[[3, 1]])
        >>> target = jc.targets.optimal(jc.criteria.a_optimality, solver=jc.solvers.Newton(1e-10))
        >>> jc.solve(target, scenario).allocation
        array([[0.75, 0.25]])
    """

    tolerance: float = 1e-8
    warm_tolerance: float = 1e-4
    max_steps: int = 200
    _keeps_direction: ClassVar[bool] = False
    _negligible_gain: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        self._set(
            tolerance=checks.within("tolerance", self.tolerance, 0, 1, "()"),
            warm_tolerance=checks.within("warm_tolerance", self.warm_tolerance, 0, 1, "()"),
            max_steps=checks.whole("max_steps", self.max_steps, 1, 1_000_000),
        )

    def search(self, objective: Objective, start: Array, floor: Array, warm: bool) -> Solution:
        if start.shape[1] <= checks.MAX_ARMS:
            return self._search(objective, start, floor, warm)
        # Only a grid of doses has so many columns. Its optimum is sparse if they share a model.
        small = functools.partial(self._search, warm=False)
        tolerance = jnp.maximum(self.tolerance, 1000 * jnp.finfo(start.dtype).eps)
        sparse = by_exchange(small, objective, floor, tolerance)
        return lax.cond(  # type: ignore[no-any-return]
            sparse.converged, lambda: sparse, lambda: self._search(objective, start, floor, warm)
        )

    def _for_shared_parameters(self) -> Solver:
        if type(self) is not Newton:
            return self
        # The constructor's checks cannot read settings that are traced.
        other = object.__new__(ValleyNewton)
        other._set(**vars(self))
        return other

    def _search(self, objective: Objective, start: Array, floor: Array, warm: bool) -> Solution:
        eps = jnp.finfo(start.dtype).eps
        tolerance = jnp.maximum(self.warm_tolerance if warm else self.tolerance, 1000 * eps)

        def unfinished(search: _Search) -> Array:
            is_open = (search.point.residual > tolerance) & (search.length > _SHORTEST_STEP)
            return is_open & (search.steps < self.max_steps)

        # Backtracking shares this loop, so the criterion is compiled once and a batch of solves
        # never waits in an inner loop.
        def attempt(search: _Search) -> _Search:
            old, length = search.point, search.length
            reach = jnp.where(length < 1, _CAUTIOUS_REACH, 1)
            new = _examine(
                self, objective, chart(old.x, floor).move(length * old.step, reach), floor
            )
            rounding = 8 * eps * jnp.abs(old.value)
            is_lower = new.value <= (
                old.value + _SUFFICIENT_DECREASE * length * old.descent + rounding
            )
            is_closer = (old.residual < _NEARLY_SOLVED) & (new.residual < old.residual / 2)
            is_accepted = (new.residual < jnp.inf) & (is_lower | is_closer)
            # A start that is not finite, such as a share of zero in a logarithm, gets one more try.
            is_retried = search.steps == 0
            old = old._replace(x=jnp.where(is_retried, centre(floor), old.x))
            shorter = jnp.where(old.residual < jnp.inf, length / 2, 0)
            length = jnp.where(is_accepted | is_retried, 1, shorter)
            return _Search(select(is_accepted, new, old), length, search.steps + 1)

        zero = jnp.zeros((), start.dtype)
        unseen = _Point(start, zero + jnp.inf, jnp.zeros_like(start[:, 1:]), zero, zero + jnp.inf)
        point, length, steps = lax.while_loop(
            unfinished, attempt, _Search(unseen, zero + 1, jnp.zeros((), jnp.int32))
        )
        converged = point.residual <= tolerance
        polished = chart(point.x, floor).move(jnp.where(converged, point.step, 0), zero + 1)
        status = jnp.where(length > _SHORTEST_STEP, Status.MAX_STEPS, Status.STALLED)
        status = jnp.where(point.residual < jnp.inf, status, Status.NOT_FINITE)
        status = jnp.where(converged, Status.CONVERGED, status).astype(jnp.int32)
        return Solution(restore_sums(polished, floor), point.residual, status, steps)


class ValleyNewton(Newton):
    """The form for criteria that are nearly flat along a valley, as when cells share parameters.

    A projected step would leave the valley, and the search would creep. So this one takes the steps
    of an active-set method (Nocedal and Wright 2006, section 16.5).
    """

    _keeps_direction = True


class NewtonForValue(ValleyNewton):
    """For a convex problem whose least value is wanted, and not the point at which it is reached.

    It stops as soon as a step would gain nothing (Boyd and Vandenberghe 2004, section 9.5).
    """

    _negligible_gain = 1e-10

    def search(self, objective: Objective, start: Array, floor: Array, warm: bool) -> Solution:
        if start.shape[1] <= checks.MAX_ARMS:
            return super().search(objective, start, floor, warm)
        # The exchange of doses judges by slopes, which need the point itself.
        return ValleyNewton().search(objective, start, floor, warm)
