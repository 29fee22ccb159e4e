"""Planning when the truth is one of several scenarios."""

from collections.abc import Mapping, Sequence
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Numbers, Rows, Values
from jaxcara.model.parameters import Parameters
from jaxcara.model.ranges import POSITIVE
from jaxcara.model.scenario import Scenario, parameters_of
from jaxcara.optimize.solution import Solver
from jaxcara.targets.target import (
    BuiltIn,
    Criterion,
    Optimal,
    Settings,
    Target,
    as_built_in,
    optimal,
    settings_of,
)


class _InEach(BuiltIn):
    """A function's value in each scenario, whatever the parameters that it is given."""

    _description = "{criterion} in each scenario"

    criterion: Criterion
    scenarios: tuple[Parameters, ...]

    def _each(self, allocation: Array, params: Parameters, shape: tuple[()] | None = ()) -> Array:
        if params.layout != self.scenarios[0].layout:
            raise InputError(
                "the target's scenarios must have this trial's arms, strata and response."
            )

        def value(scenario: Parameters) -> Array:
            name = "a constraint" if shape is None else "the criterion"
            return checks.returned(name, self.criterion, shape, allocation, scenario)

        return jax.vmap(value)(self._stacked)

    @property
    def _stacked(self) -> Parameters:
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.scenarios)

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        return self._each(allocation, params, None)

    def explain(self, params: Parameters) -> None:
        for scenario in self.scenarios:
            as_built_in(self.criterion).explain(scenario)


class Averaged(_InEach):
    _description = (
        "a fixed allocation that is best on average over several scenarios, by {criterion}"
    )

    weights: Annotated[Values, POSITIVE]

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        return self._each(allocation, params) @ (self.weights / self.weights.sum())


class WorstCase(_InEach):
    """`best` is the target that finds each scenario's least value, if values are relative."""

    _description = "a fixed allocation that is best in the worst of some scenarios, by {criterion}"

    best: Target | None

    def _least(self) -> Array:
        def least(scenario: Parameters) -> Array:
            assert self.best
            return self.criterion(self.best(scenario), scenario)

        return jax.vmap(least)(self._stacked)

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        values = self._each(allocation, params)
        if self.best is None:
            return values.max()
        least = self._least()
        return (values * jnp.where(least > 0, 1 / least, jnp.nan)).max()

    def explain(self, params: Parameters) -> None:
        super().explain(params)
        if self.best is not None and not (self._least() > 0).all():
            raise InputError("relative needs a criterion with a positive minimum in each scenario.")


def _minimizing(
    target: Target | Criterion, floor: Numbers | None, solver: Solver | None
) -> Optimal:
    """The target as a criterion with its settings. Those that are given replace its own."""
    own = settings_of(target) if isinstance(target, Target) else Settings(target)
    if own.criterion is None:
        raise InputError(
            "this target minimizes no single criterion, so it cannot be averaged or judged by its "
            "worst case. Use a compound, cost or custom one."
        )
    return optimal(
        own.criterion,
        constraints=own.constraints,
        floor=own.floor if floor is None else floor,
        solver=own.solver if solver is None else solver,
    )


def _checked(scenarios: object) -> tuple[Parameters, ...]:
    listed = list(scenarios.values()) if isinstance(scenarios, Mapping) else scenarios
    if not isinstance(listed, Sequence) or not listed:
        raise InputError("scenarios must be a list of at least one scenario.")
    every = tuple(map(parameters_of, listed))
    if len({params.layout for params in every}) > 1:
        raise InputError("the scenarios must have the same arms, strata and response.")
    return every


def _over_scenarios(target: Optimal, criterion: _InEach) -> Target:
    constraints = tuple(_InEach(each, criterion.scenarios) for each in target.constraints)
    return target.replace(criterion=criterion, constraints=constraints)


def averaged(
    target: Target | Criterion,
    scenarios: Sequence[Scenario | Parameters],
    weights: Rows | None = None,
    *,
    floor: Numbers | None = None,
    solver: Solver | None = None,
) -> Target:
    """Minimize the weighted mean of a criterion over several scenarios. This target is ours.

    It depends on those scenarios alone, so in a trial it does not move with the estimates. The
    target's constraints hold in every scenario.

    Args:
        target: A criterion, or a target that minimizes one.
        scenarios: The truths that are thought possible.
        weights: How likely each is. The default is equally.
        floor: As in `optimal`. The default is the target's own.
        solver: As in `optimal`. The default is the target's own.

    Example:
        >>> wide, narrow = jc.Scenario([[0, 0]], [[17**0.5, 1]]), jc.Scenario([[0, 0]], 1)
        >>> target = jc.targets.averaged(jc.targets.neyman(), [wide, narrow])
        >>> jc.solve(target, wide).allocation
        array([[0.75, 0.25]])
    """
    own, every = _minimizing(target, floor, solver), _checked(scenarios)
    weights = np.ones(len(every)) if weights is None else weights
    likelihoods = checks.within("weights", weights, 0, ends="(]", max_ndim=1)
    if np.shape(likelihoods) != (len(every),):
        raise InputError(f"weights needs {len(every)} numbers, one for each scenario.")
    return _over_scenarios(own, Averaged(own.criterion, every, np.asarray(likelihoods)))


def worst_case(
    target: Target | Criterion,
    scenarios: Sequence[Scenario | Parameters],
    *,
    relative: bool = False,
    floor: Numbers | None = None,
    solver: Solver | None = None,
) -> Target:
    """Minimize a criterion's largest value over several scenarios. See `averaged`.

    Args:
        relative: Whether each value is first divided by the least that its scenario allows. That
            makes the worst efficiency as high as it can be.

    Example:
        >>> scenarios = [jc.Scenario([[0, 0]], sd) for sd in ([[3, 1]], [[1, 1]])]
        >>> target = jc.targets.worst_case(jc.targets.neyman(), scenarios, relative=True)
        >>> jc.solve(target, scenarios[0]).allocation.round(4)
        array([[0.625, 0.375]])
    """
    checks.truth("relative", relative)
    own, every = _minimizing(target, floor, solver), _checked(scenarios)
    return _over_scenarios(own, WorstCase(own.criterion, every, own if relative else None))
