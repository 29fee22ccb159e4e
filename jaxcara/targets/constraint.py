"""The most benefit at a given efficiency."""

from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Numbers
from jaxcara.model.parameters import Parameters
from jaxcara.model.ranges import FLOOR, Range
from jaxcara.optimize.minimize import minimize
from jaxcara.optimize.roots import increasing_root
from jaxcara.optimize.solution import Solution, Solver, Status
from jaxcara.targets.ethics import ethical_efficiency, ethical_risk
from jaxcara.targets.floors import Floor, checked_floor
from jaxcara.targets.information import checked_information, inefficiency
from jaxcara.targets.target import Criterion, Target, as_solver, optimal, with_limits

# The weight's log odds stay within this, where the lighter term still counts in float64.
_MOST_LOG_ODDS = 25.0


class Constrained(Target):
    """The compound target at the weight that makes the constraint bind, by (6.3) and (6.4)."""

    information: Criterion
    efficiency: Annotated[float, Range(0, 1, "()", search=(1e-4, 1 - 1e-6))]
    floor: Annotated[Floor, FLOOR]
    solver: Solver

    @property
    def _description(self) -> str:
        return with_limits(
            "the most benefit to patients that keeps an efficiency of {efficiency} in "
            "{information}",
            self,
        )

    def _terms(self, allocation: Array, params: Parameters) -> tuple[Array, Array]:
        ethics = 1 / ethical_efficiency(allocation, params)
        return ethics, inefficiency(self.information, allocation, params)

    def _implied_log_odds(self, allocation: Array, params: Parameters) -> Array:
        """The weight's log odds at which an allocation would be stationary."""
        free = allocation > self.least(params.layout)

        def size(gradient: Array) -> Array:
            level = jnp.where(free, gradient, 0).sum(1, keepdims=True) / free.sum(1, keepdims=True)
            return jnp.abs(jnp.where(free, gradient - level, 0)).sum()

        ethics, precision = map(size, jax.jacrev(self._terms)(allocation, params))
        log_odds = jnp.log(precision / ethics)
        return jnp.where(jnp.abs(log_odds) < _MOST_LOG_ODDS / 2, log_odds, 0)

    def weighed(self, params: Parameters, start: Array | None = None) -> tuple[Solution, Array]:
        """Find the weight at which the efficiency is just met. Return the solution and weight."""
        params, floor = jax.tree.map(jnp.asarray, params), self.least(params.layout)
        eps = float(jnp.finfo(floor.dtype).eps)
        tolerance = max(1e-9 if start is None else 1e-5, 1000 * eps)
        allowed = -jnp.log(self.efficiency)
        is_flat = ethical_risk(params) == 0

        def at(log_odds: Array, first: Array | None) -> Solution:
            def objective(allocation: Array) -> Array:
                ethics, precision = self._terms(allocation, params)
                return jnp.exp(log_odds) * ethics + precision

            return minimize(objective, floor, self.solver, first)

        def excess(log_odds: Array, last: Array) -> tuple[Array, Array]:
            # With no `start`, each solve begins afresh, and so meets the stricter tolerance.
            allocation = at(log_odds, None if start is None else last).allocation
            loss = jnp.log(inefficiency(self.information, allocation, params))
            # A small loss goes as the square of the odds, so this is nearly linear in the log odds.
            gap = jnp.log(jnp.where(loss > eps, loss, eps) / allowed) / 2
            return jnp.where(is_flat, 0, gap), allocation

        first = lax.stop_gradient(self.neutral(params.layout) if start is None else start)
        guess = self._implied_log_odds(first, lax.stop_gradient(params))
        # With a small loss, its rounding error outweighs the tolerance.
        tolerance_here = lax.stop_gradient(tolerance + 100 * eps / allowed)
        log_odds, (gap, last) = increasing_root(
            excess, guess, first, _MOST_LOG_ODDS, tolerance_here
        )
        solution = at(log_odds, None if start is None else lax.stop_gradient(last))
        is_met = (jnp.abs(gap) <= tolerance_here) | ((gap < 0) & (log_odds >= _MOST_LOG_ODDS))
        failure = jnp.where(log_odds <= -_MOST_LOG_ODDS, Status.INFEASIBLE, Status.STALLED)
        status = jnp.where(solution.converged & ~is_met, failure, solution.status)
        weight = jnp.where(is_flat, 0, jax.nn.sigmoid(log_odds))
        return solution.replace(status=status.astype(jnp.int32)), weight

    def solve(self, params: Parameters, start: Array | None = None) -> Solution:
        return self.weighed(params, start)[0]

    def ethical_weight(self, params: Parameters) -> Array:
        return self.weighed(params)[1]

    def information_criterion(self) -> Criterion:
        return self.information

    def explain(self, params: Parameters) -> None:
        super().explain(params)
        precise = optimal(jax.tree_util.Partial(inefficiency, self.information), floor=self.floor)
        best = 1 / inefficiency(self.information, precise.solve(params).allocation, params)
        if best < self.efficiency:
            raise InputError(
                f"an efficiency of {self.efficiency:g} cannot be reached with this floor; the "
                f"highest is {best:.4g}."
            )


def constrained(
    information: str | Criterion,
    efficiency: float,
    *,
    floor: Numbers | None = None,
    solver: Solver | None = None,
) -> Target:
    """Maximize the ethical efficiency, with an inferential efficiency of at least `efficiency`.

    It equals `compound` at the weight that `ethical_weight(params)` gives. However small the
    effects, it spends all the efficiency that it may, so it jumps where the arms are equal.
    Source: Baldi Antognini and Zagoraiou (2012), section 6.2 and Table 4.

    Args:
        information: As in `compound`.
        efficiency: Above 0 and below 1.
        floor: As in `optimal`.
        solver: As in `optimal`.

    Example:
        >>> scenario = jc.Scenario(mean={"new": [1, 2, 2, 4], "control": 0})
        >>> target = jc.targets.constrained("D", 0.5)
        >>> jc.solve(target, scenario).allocation[:, 0].round(3)
        array([0.599, 0.679, 0.679, 0.781])
        >>> round(float(target.ethical_weight(scenario.params)), 3)
        0.883
    """
    efficiency = checks.within("efficiency", efficiency, 0, 1, "()")
    return Constrained(
        checked_information(information), efficiency, checked_floor(floor), as_solver(solver)
    )
