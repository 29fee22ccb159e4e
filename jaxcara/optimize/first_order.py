"""Any optax optimizer as a solver."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.optimize.simplex import centre, restore_sums
from jaxcara.optimize.solution import Objective, Solution, Solver, Status
from jaxcara.tracing.pytrees import select, static

if TYPE_CHECKING:
    import optax

_PROBE = 1e-3
_NUDGE = 1e-3


class _Search(NamedTuple):
    roots: Array
    state: "optax.OptState"
    residual: Array
    steps: Array


def _residual(objective: Objective, x: Array, floor: Array) -> Array:
    """The largest Frank-Wolfe gap of a row, relative to the gradient's range and its change."""
    gradient = jax.grad(objective)(x)
    lowest = gradient.min(1, keepdims=True)
    gap = ((x - floor) * (gradient - lowest)).sum(1)
    is_best = jnp.argmin(gradient, axis=1)[:, None] == jnp.arange(x.shape[1])
    toward = floor + is_best * (1 - floor.sum(1, keepdims=True)) - x
    change = (jax.grad(objective)(x + _PROBE * toward) - gradient) / _PROBE
    scale = jnp.ptp(gradient, axis=1) + jnp.ptp(change, axis=1)
    residual = (gap / jnp.where(scale > 0, scale, 1)).max()
    return jnp.where(jnp.isfinite(objective(x) + scale.sum()), residual, jnp.inf)


class Optax(Solver):
    """Search with an optax optimizer, for a criterion that has no usable Hessian.

    The optimizer moves free numbers u, and each row is floor + room * u^2 / sum(u^2), which can
    reach the boundary. The residual is the Frank-Wolfe gap of the worst stratum, scaled by a
    secant estimate of the curvature. `grad` of the answer still needs second derivatives.

    Args:
        optimizer: Any optax gradient transformation. `optimal(..., solver=optimizer)` takes one
            directly, with the defaults here.
        tolerance: The residual at which a solve stops. It is raised to what the precision allows.
        max_steps: The most updates in one solve.

    Example:
        >>> import optax
        >>> scenario = jc.Scenario(mean=[[1, 0]], sd=[[3, 1]])
        >>> solver = jc.solvers.Optax(optax.lbfgs(), max_steps=50)
        >>> target = jc.targets.optimal(jc.criteria.a_optimality, solver=solver)
        >>> jc.solve(target, scenario).allocation.round(5)
        array([[0.75, 0.25]])
    """

    optimizer: "optax.GradientTransformation" = static()
    tolerance: float = 1e-7
    max_steps: int = 10_000

    def __post_init__(self) -> None:
        if not (hasattr(self.optimizer, "init") and hasattr(self.optimizer, "update")):
            raise InputError(
                "solver must be jc.solvers.Newton(...) or an optax optimizer such as "
                f"optax.lbfgs(), not {self.optimizer!r}."
            )
        self._set(
            tolerance=checks.within("tolerance", self.tolerance, 0, 1, "()"),
            max_steps=checks.whole("max_steps", self.max_steps, 1, 1_000_000),
        )

    def search(self, objective: Objective, start: Array, floor: Array, warm: bool) -> Solution:
        import optax

        optimizer = optax.with_extra_args_support(self.optimizer)
        tolerance = jnp.maximum(self.tolerance, 1000 * jnp.finfo(start.dtype).eps)
        room = 1 - floor.sum(1, keepdims=True)

        def place(roots: Array) -> Array:
            return floor + room * roots**2 / (roots**2).sum(1, keepdims=True)

        def loss(roots: Array) -> Array:
            return objective(place(roots))

        def unfinished(search: _Search) -> Array:
            is_open = (search.residual > tolerance) & (search.residual < jnp.inf)
            return is_open & (search.steps < self.max_steps)

        def update(search: _Search) -> _Search:
            value, gradient = jax.value_and_grad(loss)(search.roots)
            change, state = optimizer.update(
                gradient, search.state, search.roots, value=value, grad=gradient, value_fn=loss
            )
            roots = search.roots + change
            residual = _residual(objective, place(roots), floor)
            # Go back from a point where the criterion is not finite, and report a stall.
            roots = jnp.where(residual < jnp.inf, roots, search.roots)
            return _Search(roots, state, residual, search.steps + 1)

        # A gradient in u vanishes on the boundary and at a symmetric maximum, so start off both.
        tilt = jnp.arange(1, start.shape[1] + 1, dtype=start.dtype)
        roots = jnp.sqrt(jnp.maximum(start - floor, 0) + _NUDGE * tilt / tilt.sum())
        residual = _residual(objective, place(roots), floor)
        first = _Search(roots, optimizer.init(roots), residual, jnp.zeros((), jnp.int32))
        last = lax.while_loop(unfinished, update, first)

        # The search never quite reaches a floor, and does not undo the nudge in a flat row. Try
        # putting the first on its floor and the second at the centre.
        x = place(last.roots)
        is_flat = jnp.ptp(jax.grad(objective)(x), axis=1, keepdims=True) == 0
        snapped = restore_sums(jnp.where(x - floor < 100 * tolerance, floor, x), floor)
        snapped = jnp.where(is_flat, centre(floor), snapped)
        residual = _residual(objective, snapped, floor)
        x, residual = select(residual <= tolerance, (snapped, residual), (x, last.residual))
        status = jnp.where(last.steps > 0, Status.STALLED, Status.NOT_FINITE)
        status = jnp.where(residual < jnp.inf, Status.MAX_STEPS, status)
        status = jnp.where(residual <= tolerance, Status.CONVERGED, status)
        return Solution(x, residual, status.astype(jnp.int32), last.steps + 1)
