"""A target: the allocation that a design aims for, as a function of the trial's parameters.

An allocation is a table of shares, `[strata, arms]`, whose rows sum to one. In planning, a target
is solved at a scenario's true parameters. In a trial, it is solved again at the latest estimates
before each patient. There are two main kinds:

- `ClosedForm` has a formula for the shares. `closed_form(formula)` makes one from a function, and
  `solved(criterion)` from a criterion that knows its own `optimum`.
- `Optimal` minimizes a criterion, `criterion(allocation, params)`, with the solver in `optimize/`.
  `optimal(criterion)` makes one. The derivatives come from autodiff.

A criterion of ours is a `BuiltIn`, with its words for the report in `_description`.

Example:
    >>> from jaxcara.targets.target import BuiltIn, solved
    >>> class TotalVariance(BuiltIn):
    ...     _description = "the least total variance"
    ...     def __call__(self, allocation, params):
    ...         return (params.variance / allocation).sum()
    ...     def optimum(self, params):
    ...         return params.variance**0.5
    >>> target = solved(TotalVariance(), floor=0.3)
    >>> jc.solve(target, jc.Scenario([[1, 0]], sd=[[3, 1]])).allocation
    array([[0.7, 0.3]])
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError, SolveError
from jaxcara.hints import Floats, Numbers
from jaxcara.model.parameters import Layout, Parameters
from jaxcara.optimize.diagnosis import Symptoms, symptoms
from jaxcara.optimize.first_order import Optax
from jaxcara.optimize.minimize import first_warm_start, minimize, minimize_again
from jaxcara.optimize.multipliers import WarmStart
from jaxcara.optimize.newton import Newton
from jaxcara.optimize.simplex import centre, raise_to_floor
from jaxcara.optimize.solution import Objective, Solution, Solver, Status, exact
from jaxcara.targets.floors import Floor, checked_floor, explain_floor, floor_table
from jaxcara.targets.ties import evened, is_tied
from jaxcara.targets.weights import weight_value
from jaxcara.tracing.live import is_ours
from jaxcara.tracing.pytrees import Module, is_traced, unwrapped
from jaxcara.tracing.settings import own_rules

if TYPE_CHECKING:
    import optax

    from jaxcara.model.likelihood.dose_response import Curve

Criterion = Callable[[Array, Parameters], Array]


class BuiltIn(Module):
    """A criterion of ours. Unlike a plain function, it can report on its settings.

    If a subclass, ours or a user's, has a field `weight` or `information`, its target reports it.
    As with `settings_of`, those cannot be attributes here.
    """

    def explain(self, params: Parameters) -> None:
        """Raise an `InputError` if a setting makes the criterion not finite."""
        weight = getattr(self, "weight", None)
        if weight is not None and jnp.isnan(weight_value(weight, params)):
            raise InputError(f"the weight must be from 0 to 1, but is {float(weight(params)):g}.")


def as_built_in(criterion: Criterion | None) -> BuiltIn:
    """The criterion if it is a `BuiltIn`, or else one that has nothing to report."""
    return criterion if isinstance(criterion, BuiltIn) else _PLAIN


_PLAIN = BuiltIn()


class Settings(NamedTuple):
    """What a target can declare, by having a field of that name. See `settings_of`."""

    criterion: Criterion | None = None
    constraints: tuple[Criterion, ...] = ()
    floor: Floor = None
    solver: Solver | None = None


def settings_of(target: "Target") -> Settings:
    """A target's settings, with the default for each that it does not declare.

    They cannot be attributes of `Target`: a subclass is a dataclass, and would take an inherited
    attribute as the default of its own field.
    """
    return Settings._make(getattr(target, *field) for field in Settings._field_defaults.items())


def with_limits(aim: str, target: "Target") -> str:
    """A target's `_description`: the template of its aim, then of any constraints and floor."""
    settings = settings_of(target)
    if settings.constraints:
        aim += ", subject to {constraints}"
    return aim if settings.floor is None else aim + ", and no share below {floor}"


class Target(Module, abc.ABC):
    """A map from `Parameters` to an allocation. It works under `jit`, `vmap` and `grad`.

    Example:
        >>> params = jc.Scenario(mean=[[1, 0]]).params
        >>> share = lambda weight: jc.targets.compound("D", weight)(params)[0, 0]
        >>> round(float(jax.jit(jax.grad(share))(0.0)), 3)
        0.5
    """

    _traced_methods = ("solve",)

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if is_ours(cls) and "solve" in vars(cls):
            cls.solve = own_rules()(cls.solve)  # type: ignore[method-assign]

    @abc.abstractmethod
    def solve(self, params: Parameters, start: Array | None = None) -> Solution:
        """Return the allocation with its status. `start` is the answer to a nearby problem."""

    def fixed_shares(self, layout: Layout) -> Floats | None:
        """The allocation, or its one row, if no parameter changes it."""
        return None

    def least(self, layout: Layout) -> Array:
        """The floor under each share."""
        return floor_table(settings_of(self).floor, layout)

    def neutral(self, layout: Layout) -> Array:
        """The allocation that favours no arm: a first `start`, and a trial's fallback."""
        return centre(self.least(layout))

    def or_neutral(self, params: Parameters, start: Array) -> tuple[Array, Array]:
        """Solve inside a trial. Return the allocation, and whether each stratum's is a solution."""
        return self._with_fallback(self.solve(params, start), params.layout)

    def _with_fallback(self, solution: Solution, layout: Layout) -> tuple[Array, Array]:
        is_solved = self._solved_strata(solution)
        return jnp.where(is_solved[:, None], solution.allocation, self.neutral(layout)), is_solved

    def _first_warm_start(self, params: Parameters) -> WarmStart | None:
        """If a trial's solves gain by keeping their multipliers, what the first starts from."""
        return None

    def _solve_again(self, params: Parameters, warm: WarmStart) -> tuple[Solution, WarmStart]:
        """`solve`, for a target that has a `_first_warm_start`."""
        raise NotImplementedError

    def _solved_strata(self, solution: Solution) -> Array:
        return jnp.broadcast_to(solution.converged, len(solution.allocation))

    def ethical_weight(self, params: Parameters) -> Array | None:
        """The weight that the target gives to the patients' benefit, if it has one."""
        weight = getattr(self._built_in(), "weight", None)
        return None if weight is None else weight_value(weight, params)

    def information_criterion(self) -> Criterion | None:
        """The information criterion that the target trades against benefit, if it has one."""
        return getattr(self._built_in(), "information", None)

    def explain(self, params: Parameters) -> None:
        """After a solve that was not finite, raise an `InputError` if a setting is the cause."""
        explain_floor(settings_of(self).floor, params.layout)
        self._built_in().explain(params)

    @property
    def is_custom(self) -> bool:
        """Whether it minimizes a function of the user's, so that it has `symptoms`."""
        return False

    def limits(self, params: Parameters) -> list[Objective]:
        """The constraints, as functions of the allocation."""
        return []

    def symptoms(self, params: Parameters, last: Array) -> Symptoms | None:
        """What may explain a solve that stopped at `last`."""
        return None

    def _built_in(self) -> BuiltIn:
        return as_built_in(settings_of(self).criterion)

    @property
    def _is_separable(self) -> bool:
        """Whether each stratum's shares are known to follow from its own means and variances."""
        return False

    @property
    def _curves(self) -> "tuple[tuple[Curve, float], ...]":
        """The dose-response models that it reads, each with its weight."""
        return ()

    def _may_have_many_optima(self) -> bool:
        """Whether a solve should be checked for ties, by `Optimal.has_other_optima`."""
        return False

    @own_rules()
    def __call__(self, params: Parameters) -> Array:
        """Return the allocation alone. A failed solve raises; when traced, it gives NaN."""
        solution = self.solve(params)
        if not is_traced(solution.status) and not solution.converged:
            raise SolveError(Status(int(solution.status)).advice)
        return solution.allocation * jnp.where(solution.converged, 1, jnp.nan)


# Our criteria of a model are of order one, so this changes none by more than a millionth.
_TIE_BREAK = 1e-6


def _with_ties_broken(objective: Objective, params: Parameters) -> Objective:
    """Strata that share a model's parameters can trade patients at no cost.

    In a trial, rounding would then choose among the optima, and a replay could choose differently.
    So a slight pull toward equal shares chooses instead.
    """
    weights = _TIE_BREAK * jnp.asarray(params.prevalence)[:, None]
    return lambda x: objective(x) + (weights * (x - 1 / x.shape[1]) ** 2).sum().astype(x.dtype)


def _value(
    name: str, function: Criterion, shape: tuple[()] | None, params: Parameters, x: Array
) -> Array:
    # NumPy leaves would refuse a traced index in the user's function.
    params = jax.tree.map(jnp.asarray, params)
    value = checks.returned(name, function, shape, x, params)
    if value.dtype == bool and shape is None:
        raise InputError(f"{name} must give numbers, not a comparison: for a <= b, return a - b.")
    return value.astype(x.dtype)


class Optimal(Target):
    """The minimum of a criterion, found by a solver."""

    criterion: Criterion
    floor: Floor
    solver: Solver
    constraints: tuple[Criterion, ...] = ()

    @property
    def _description(self) -> str:
        return with_limits("{criterion}", self)

    @property
    def is_custom(self) -> bool:
        parts = jax.tree.leaves(
            (self.criterion, self.constraints), lambda part: unwrapped(part) is not part
        )
        own = (unwrapped(part) for part in (self.criterion, *parts) if callable(part))
        return not all(map(is_ours, own))

    def _may_have_many_optima(self) -> bool:
        """Our own compound criteria are strictly convex. Of any other, nothing is known."""
        return self.is_custom or self._built_in() is _PLAIN

    def _objective(self, params: Parameters) -> Objective:
        return functools.partial(_value, "the criterion", self.criterion, (), params)

    def limits(self, params: Parameters) -> list[Objective]:
        return [
            functools.partial(_value, f"constraint {number}", constraint, None, params)
            for number, constraint in enumerate(self.constraints, 1)
        ]

    def solve(self, params: Parameters, start: Array | None = None) -> Solution:
        floor = self.least(params.layout)
        objective, limits = self._objective(params), self.limits(params)
        solver = self.solver._for_shared_parameters() if params._has_models else self.solver
        if start is not None and params._has_models and len(floor) > 1 and not self.is_custom:
            objective = _with_ties_broken(objective, params)
        found = minimize(objective, floor, solver, start, limits)
        # Ties need no evening out inside a trial, where a solve stays near its start, nor with two
        # arms, where the solver gives identical ones equal shares by itself.
        if start is not None or params.layout.arms == 2 or not self._may_have_many_optima():
            return found
        return found.replace(allocation=evened(objective, limits, found.allocation, floor, params))

    @own_rules()
    def _first_warm_start(self, params: Parameters) -> WarmStart | None:
        if not self.constraints or params._has_models or self._may_have_many_optima():
            return None
        floor = self.least(params.layout)
        return first_warm_start(self._objective(params), floor, self.limits(params))

    @own_rules()
    def _solve_again(self, params: Parameters, warm: WarmStart) -> tuple[Solution, WarmStart]:
        floor = self.least(params.layout)
        return minimize_again(
            self._objective(params), floor, self.solver, warm, self.limits(params)
        )

    def has_other_optima(self, params: Parameters, optimum: Array) -> Array:
        """Whether a clearly different allocation is found that is just as good."""
        floor = self.least(params.layout)
        return is_tied(self._objective(params), self.limits(params), optimum, floor, params)

    def symptoms(self, params: Parameters, last: Array) -> Symptoms:
        return symptoms(
            self._objective(params), self.limits(params), last, self.least(params.layout)
        )


class ClosedForm(Target):
    """Shares in proportion to a `formula`, or else to a `criterion`'s known `optimum`."""

    formula: Callable[[Parameters], Array] | None
    floor: Floor
    criterion: Any = None

    @property
    def _description(self) -> str:
        return with_limits("{formula}" if self.criterion is None else "{criterion}", self)

    def solve(self, params: Parameters, start: Array | None = None) -> Solution:
        formula = self.criterion.optimum if self.formula is None else self.formula
        params = jax.tree.map(jnp.asarray, params)
        shares = checks.returned("the target's formula", formula, params.layout.shape, params)
        shares = jnp.where(shares >= 0, shares, jnp.nan) / shares.sum(axis=1, keepdims=True)
        if self.floor is not None:
            shares = raise_to_floor(shares, self.least(params.layout))
        return exact(shares)

    def _solved_strata(self, solution: Solution) -> Array:
        return jnp.isfinite(solution.allocation).all(axis=1)

    @property
    def _is_separable(self) -> bool:
        # Of our formulas, only those with a weight can read other strata.
        source = self.criterion if self.formula is None else unwrapped(self.formula)
        is_built_in = is_ours(getattr(source, "func", source)) and is_ours(type(self))
        return is_built_in and not hasattr(source, "weight")


def optimal(
    criterion: Criterion,
    *,
    constraints: Sequence[Criterion] = (),
    floor: Numbers | None = None,
    solver: Solver | None = None,
) -> Optimal:
    """The allocation that minimizes `criterion(allocation, params)`.

    If many are equally good, `jc.solve` warns, and identical arms get equal shares where they can.

    Args:
        criterion: A JAX function that returns one number. It may take the largest or the least of
            smooth terms, or of `jnp.linalg.eigvalsh`.
        constraints: Functions of the same arguments, such as `jc.constraints`. Every entry of each
            is kept at or below zero, and the solution has their `multipliers`.
        floor: The least share of an arm: one number, one for each arm, or a row for each stratum.
        solver: `jc.solvers.Newton()`, the default, or any optax optimizer.

    Example:
        >>> def variance_times_cost(allocation, params):
        ...     share = params.prevalence[:, None] * allocation
        ...     return (params.variance / share).sum() * (share * params.cost).sum()
        >>> scenario = jc.Scenario(mean=[[1, 0]], costs=[4, 1])
        >>> jc.solve(jc.targets.optimal(variance_times_cost), scenario).allocation.round(4)
        array([[0.3333, 0.6667]])
    """
    if not isinstance(constraints, list | tuple):
        raise InputError(f"constraints must be a list of functions, not {constraints!r}.")
    return Optimal(
        checks.function("criterion", criterion),
        checked_floor(floor),
        as_solver(solver),
        tuple(checks.function("each of constraints", each) for each in constraints),
    )


class Worst(Module):
    _description = "the least value of the largest of {terms}"

    terms: Criterion

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        return checks.returned("the terms", self.terms, None, allocation, params).max()


def minimax(
    terms: Criterion,
    *,
    constraints: Sequence[Criterion] = (),
    floor: Numbers | None = None,
    solver: Solver | None = None,
) -> Target:
    """The allocation that minimizes the largest entry of `terms(allocation, params)`.

    The terms must be smooth, or be `jnp.linalg.eigvalsh` of a smooth matrix. Shares that the
    worst terms do not depend on have many optima: they get one near equal shares, with a warning.
    `optimal` gives the other arguments.

    Example:
        >>> target = jc.targets.minimax(lambda allocation, params: params.variance / allocation)
        >>> jc.solve(target, jc.Scenario([[1, 0]], sd=[[3, 1]])).allocation.round(6)
        array([[0.9, 0.1]])
    """
    worst = Worst(checks.function("terms", terms))
    return optimal(worst, constraints=constraints, floor=floor, solver=solver)


def closed_form(formula: Callable[[Parameters], Array], *, floor: Numbers | None = None) -> Target:
    """The target whose shares are proportional, in each stratum, to `formula(params)`.

    A share below `floor` is raised to it, and the others are scaled down.

    Example:
        >>> target = jc.targets.closed_form(lambda params: params.variance**0.5)
        >>> jc.solve(target, jc.Scenario(mean=[[1, 0]], sd=[[3, 1]])).allocation
        array([[0.75, 0.25]])
    """
    return ClosedForm(checks.function("formula", formula), checked_floor(floor))


def solved(criterion: BuiltIn, floor: Numbers | None) -> Target:
    """The target of a criterion that has a method `optimum(params)`."""
    return ClosedForm(None, checked_floor(floor), criterion)


def checked_target(target: object) -> Target:
    if not isinstance(target, Target):
        raise InputError(
            "target must come from jc.targets: wrap a criterion in jc.targets.optimal(...), or a "
            f"formula in jc.targets.closed_form(...). Got {target!r}."
        )
    return target


def as_solver(solver: "Solver | optax.GradientTransformation | None") -> Solver:
    if solver is None:
        return Newton()
    return solver if isinstance(solver, Solver) else Optax(solver)
