"""Criteria that weigh the patients' benefit against precision."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import Number, Numbers, Setting
from jaxcara.model.parameters import Parameters
from jaxcara.optimize.solution import Solver
from jaxcara.targets.ethics import ethical_efficiency, expected_failures, worse_arm_share
from jaxcara.targets.information import checked_information, inefficiency, most_precise_allocation
from jaxcara.targets.target import BuiltIn, Criterion, Target, optimal
from jaxcara.targets.weights import Weight, checked_weight, weight_value


class Weighted(BuiltIn):
    """weight * an ethical cost + (1 - weight) / the efficiency in an information criterion."""

    information: Setting[str | Criterion]
    weight: Setting[Number | Callable[[Parameters], Array]]

    def __post_init__(self) -> None:
        self._set(
            information=checked_information(self.information), weight=checked_weight(self.weight)
        )

    def _weight(self, params: Parameters) -> Array:
        return weight_value(self.weight, params)

    def _ethical_cost(self, allocation: Array, params: Parameters) -> Array:
        return 1 / ethical_efficiency(allocation, params)

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        weight, ethics = self._weight(params), self._ethical_cost(allocation, params)
        return weight * ethics + (1 - weight) * inefficiency(self.information, allocation, params)


class Compound(Weighted):
    """The criterion weight / ethical efficiency + (1 - weight) / inferential efficiency.

    Source: Baldi Antognini and Zagoraiou (2012), (5.2). See `jc.targets.compound`.

    Example:
        >>> params = jc.Scenario(mean=[[1, 0]]).params
        >>> float(jc.criteria.Compound("D", 0.25)(np.array([[0.5, 0.5]]), params))
        1.25
    """

    _description = (
        "the best compromise between the patients' benefit and {information}, with {weight}"
    )


def compound(
    information: str | Criterion,
    weight: float | Weight,
    *,
    constraints: Sequence[Criterion] = (),
    floor: Numbers | None = None,
    solver: Solver | None = None,
) -> Target:
    """Minimize weight / ethical efficiency + (1 - weight) / inferential efficiency.

    Source: Baldi Antognini and Zagoraiou (2012), (5.2). The example is from its Table 1.

    Args:
        information: "D", "Ds", "A", "As", "G", "E", or your own positive criterion to minimize.
        weight: A number from 0 to below 1, one of `jc.weights`, or your own `function(params)`.
        constraints: As in `optimal`.
        floor: As in `optimal`.
        solver: As in `optimal`.

    Example:
        >>> scenario = jc.Scenario(mean={"new": [1, 2, 2, 4], "control": 0})
        >>> target = jc.targets.compound("D", jc.weights.ChiSquare(1))
        >>> jc.solve(target, scenario).allocation[:, 0].round(3)
        array([0.593, 0.67 , 0.67 , 0.771])
    """
    return optimal(
        Compound(information, weight), constraints=constraints, floor=floor, solver=solver
    )


class CompoundRatio(Weighted):
    """The criterion weight * failures / least failures + (1 - weight) / inferential efficiency.

    Source: Baldi Antognini, Giovagnoli and Zagoraiou, (20). See `jc.targets.compound_ratio`.

    Example:
        >>> params = jc.Scenario(mean=[[0.75, 0.25]], response="binary").params
        >>> float(jc.criteria.CompoundRatio("D", 0.5)(np.array([[0.5, 0.5]]), params))
        1.5
    """

    _description = "the best compromise between expected failures and {information}, with {weight}"

    def _ethical_cost(self, allocation: Array, params: Parameters) -> Array:
        return expected_failures(allocation, params) * (1 / _least_failures(params))

    def explain(self, params: Parameters) -> None:
        super().explain(params)
        if _least_failures(params) == 0:
            raise InputError("compound-ratio divides by the best arm's failure rate, which is 0.")


def _least_failures(params: Parameters) -> Array:
    return (params.prevalence * jnp.min(params.failure, axis=1)).sum()


def compound_ratio(
    information: str | Criterion,
    weight: float | Weight,
    *,
    constraints: Sequence[Criterion] = (),
    floor: Numbers | None = None,
    solver: Solver | None = None,
) -> Target:
    """Minimize weight * failures / least failures + (1 - weight) / inferential efficiency.

    It is for a binary response, and takes the arguments of `compound`. Source: Baldi Antognini,
    Giovagnoli and Zagoraiou, (20) and Table 6. The form for strata and more arms is ours.

    Example:
        >>> scenario = jc.Scenario(mean=[[0.95, 0.65]], response="binary")
        >>> jc.solve(jc.targets.compound_ratio("D", 0.5), scenario).allocation.round(3)
        array([[0.802, 0.198]])
    """
    return optimal(
        CompoundRatio(information, weight), constraints=constraints, floor=floor, solver=solver
    )


def ethical_gain(
    allocation: Array, params: Parameters, information: str | Criterion = "D"
) -> Array:
    """The fraction by which `worse_arm_share` is below that of the most precise allocation.

    It is 0 if no arm is worse. Source: Baldi Antognini, Giovagnoli and Zagoraiou, (9).

    Example:
        >>> params = jc.Scenario(mean=[[1, 0]]).params
        >>> float(jc.criteria.ethical_gain(np.array([[0.75, 0.25]]), params, "D"))
        0.5
    """
    before = worse_arm_share(
        most_precise_allocation(checked_information(information), params), params
    )
    return (before - worse_arm_share(allocation, params)) / jnp.where(before > 0, before, 1)
