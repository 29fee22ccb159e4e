"""Constraints that trials often have. Each is met where all its entries are at or below zero."""

from typing import Annotated

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxcara import checks
from jaxcara.hints import Number, Setting, default
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.model.ranges import POSITIVE, Range
from jaxcara.tracing.pytrees import Module, static


class Budget(Module):
    """The mean cost of a patient, less `per_patient`.

    Example:
        >>> budget = jc.constraints.Budget(2)
        >>> target = jc.targets.optimal(jc.criteria.a_optimality, constraints=[budget])
        >>> solution = jc.solve(target, jc.Scenario([[1, 0]], costs=[5, 1]))
        >>> solution.allocation.round(6), solution.multipliers.round(3)
        (array([[0.25, 0.75]]), array([3.556]))
    """

    _description = "a mean cost of at most {per_patient} for a patient"

    per_patient: Annotated[Number, POSITIVE]

    def __post_init__(self) -> None:
        self._set(per_patient=checks.within("per_patient", self.per_patient, 0, ends="(]"))

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        shares = params.prevalence / params.prevalence.sum()
        return shares @ allocation @ params.cost - self.per_patient


class LeastPower(Module):
    """V (z(alpha / sides) + z(1 - power))^2 / patients - effect^2, for each arm against the last.

    V is one patient's variance of the effect, with strata weighted by size: this is the
    large-sample Wald test's power. Give `effect`, the difference to detect, for use in a trial:
    the default is that of the parameters, and an early estimate of it is often too small for any
    allocation.

    Example:
        >>> power = jc.constraints.LeastPower(0.9, patients=200, effect=0.5)
        >>> harm = lambda allocation, params: -jc.criteria.ethical_benefit(allocation, params)
        >>> target = jc.targets.optimal(harm, constraints=[power])
        >>> jc.solve(target, jc.Scenario([[0.5, 0]])).allocation.round(3)
        array([[0.7, 0.3]])
    """

    _description = "a large-sample power of at least {power}"

    power: Annotated[Number, Range(0.5, 1, "[)")]
    patients: int
    effect: Annotated[Setting[Number | None], POSITIVE] = default(None)
    alpha: Annotated[Number, Range(0, 1, "()")] = 0.05
    sides: int = static(default=2)

    def __post_init__(self) -> None:
        self._set(
            alpha=checks.within("alpha", self.alpha, 0, 1, "()"),
            power=checks.within("power", self.power, 0.5, 1, "[)"),
            patients=checks.whole("patients", self.patients, 1, checks.MAX_PATIENTS),
            sides=checks.whole("sides", self.sides, 1, 2),
        )
        if self.effect is not None:
            self._set(effect=checks.within("effect", self.effect, 0, ends="(]"))

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        shares = params.prevalence / params.prevalence.sum()
        # `effect` is on the test's scale too, such as that of a log hazard ratio.
        mean, variance = params.layout.response_model.on_effect_scale(
            params.mean, positive_variance(params.variance)
        )
        by_arm, own = shares @ (variance / allocation), shares @ (mean[:, :-1] - mean[:, -1:])
        z = ndtri(jnp.asarray(self.power)) - ndtri(jnp.asarray(self.alpha / self.sides))
        needed = (by_arm[:-1] + by_arm[-1]) * (z**2 / self.patients)
        lead = params.layout.direction * own if self.effect is None else self.effect
        return needed - lead * (lead if self.sides == 2 else abs(lead))


class Fairness(Module):
    """For each arm, the widest difference between two strata in its share, less `gap`.

    Example:
        >>> target = jc.targets.compound("D", 0.8, constraints=[jc.constraints.Fairness(0.1)])
        >>> jc.solve(target, jc.Scenario([[1, 0], [0, 1]])).allocation[:, 0].round(6)
        array([0.55, 0.45])
    """

    _description = "a gap of at most {gap} between the strata's shares"

    gap: Annotated[Number, Range(0, 1)]

    def __post_init__(self) -> None:
        self._set(gap=checks.within("gap", self.gap, 0, 1))

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        # With two arms, the second would repeat the first.
        shares = jnp.asarray(allocation)[:, : 1 if params.layout.arms == 2 else None]
        return jnp.ptp(shares, axis=0) - self.gap
