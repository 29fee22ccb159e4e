"""Solve a target on the host: in float64, and with every failure put into words."""

import numpy as np
from jax import Array

from jaxcara.errors import InputError, SolveError, warn_of
from jaxcara.hints import Floats
from jaxcara.model.likelihood.candidates import penalized_curves
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, parameters_of
from jaxcara.optimize.diagnosis import Symptoms
from jaxcara.optimize.solution import Solution, Status
from jaxcara.targets.target import Optimal, Target, checked_target
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import is_staging, is_traced
from jaxcara.tracing.settings import own_settings

# Estimates count as near the truth within this share of an SD, or of a positive mean.
_NEARBY = 0.01
_NOT_UNIQUE = (
    "The optimum is not unique: other allocations are just as good by this criterion. In a trial, "
    "small changes in the estimates can then move the target far. To settle on one, add a small "
    "multiple of jc.criteria.a_optimality to the criterion."
)


class Infeasible(InputError):
    """No allocation meets the constraints."""


def _symptoms(target: Target, params: Parameters, last: Array) -> Symptoms | None:
    return target.symptoms(params, last)


def _limits(target: Target, params: Parameters, allocation: Array) -> list[Array]:
    return [limit(allocation) for limit in target.limits(params)]


def _solve(target: Target, params: Parameters) -> Solution:
    return target.solve(params)


def _penalized(target: Target, params: Parameters) -> list[Array]:
    return penalized_curves(params, target._curves)


def _fit_notes(target: Target, params: Parameters) -> list[str]:
    found = run_once(_penalized, target, params) if target._curves else []
    return [
        f"The {curve.in_words} curve fits this scenario best at a bound of its coefficients, and "
        "the target is for that fit. To plan for another curve, give all its coefficients."
        for (curve, _), is_penalized in zip(target._curves, found, strict=True)
        if is_penalized
    ]


def solve(target: Target, scenario: Scenario | Parameters, *, check: bool = True) -> Solution:
    """Find a target's allocation in a scenario, in float64.

    Under your own `jit`, `vmap` or `grad` it works in your precision and cannot raise: read
    `converged`.

    Args:
        target: One of `jc.targets`.
        scenario: A `Scenario`, or its `params`.
        check: Whether a failed solve raises. If not, `converged` and `status` tell.

    Raises:
        InputError: The criterion is not finite, nothing is feasible, or a setting does not fit.
        SolveError: The solver did not converge.

    Example:
        >>> solution = jc.solve(jc.targets.compound("A", 0.5), jc.Scenario(mean=[[1, 0]]))
        >>> solution.allocation.round(3), solution.status.name
        (array([[0.691, 0.309]]), 'CONVERGED')
    """
    target, params = checked_target(target), parameters_of(scenario)
    if is_traced((target, params)) or is_staging():
        return target.solve(params)
    solution, notes = solved_on_host(target, params)
    if check:
        raise_failure(solution, target, params)
    warn_of(notes)
    return solution


def solved_on_host(target: Target, params: Parameters) -> tuple[Solution, list[str]]:
    """Return the solution, and what to warn of."""
    raw = run_once(_solve, target, params)
    status, steps = Status(int(raw.status)), int(raw.steps)
    solution = raw.replace(residual=float(raw.residual), status=status, steps=steps)
    if solution.converged and steps == 1 and target.is_custom:
        found = run_once(_symptoms, target, params, raw.allocation)
        if found and not found.has_slope:
            return solution, [
                "The criterion's gradient is zero, so the target is just equal shares. Either no "
                "allocation is better here, or round, floor, argmax or a comparison hides it."
            ]
    is_in_doubt = solution.converged and target._may_have_many_optima()
    if is_in_doubt and run_once(Optimal.has_other_optima, target, params, raw.allocation):
        return solution, [_NOT_UNIQUE]
    return solution, _fit_notes(target, params)


def is_finite_nearby(target: Target, params: Parameters) -> bool:
    """Whether the target is finite at estimates on either side of these parameters.

    A criterion that divides by an effect is infinite in a null, but a trial sees only estimates.
    """
    family = params.layout.family
    means, variances = np.asarray(params.mean), np.asarray(params.variance)
    # No two cells move alike, so that no contrast between them stays at zero.
    moves = _NEARBY * (1 + np.sqrt(np.linspace(0, 1, means.size)).reshape(means.shape))

    def is_finite(change: Floats) -> bool:
        if family.has_sd:
            mean, variance = means + change * np.sqrt(variances), variances * (1 + change)
        else:
            # A mean at an end of its range has estimates on one side only.
            mean = np.where(means > 0, means * (1 + change), abs(change))
            mean = np.where(mean < family.highest, mean, means * (1 - abs(change)))
            with own_settings():
                variance = np.asarray(params.variance_at(mean))
        solution = run_once(_solve, target, params.replace(mean=mean, variance=variance))
        return bool(solution.status != Status.NOT_FINITE)

    return is_finite(moves) and is_finite(-moves)


def failure_in_words(solution: Solution, target: Target, params: Parameters) -> str:
    status = Status(int(solution.status))
    if status == Status.INFEASIBLE:
        return status.advice + _unmet(target, solution.allocation, params)
    found = run_once(_symptoms, target, params, solution.allocation) if target.is_custom else None
    return status.advice + (found.cause(status) if found else "")


def _unmet(target: Target, nearest: Array, params: Parameters) -> str:
    excess = [part.max() for part in run_once(_limits, target, params, nearest)]
    unmet = [f"constraint {i} is {x:.4g}" for i, x in enumerate(excess, 1) if x > 0]
    rule = "each must be at most 0. Ease one, or lower the floor."
    return f" At the nearest, {' and '.join(unmet)}; {rule}" if unmet else ""


def raise_failure(solution: Solution, target: Target, params: Parameters) -> None:
    """Raise the error that fits a solution's status, if any."""
    status = Status(int(solution.status))
    if status == Status.CONVERGED:
        return
    if status in (Status.NOT_FINITE, Status.INFEASIBLE):
        with own_settings():
            target.explain(params)
    words = failure_in_words(solution, target, params)
    if status == Status.INFEASIBLE:
        raise Infeasible(words)
    if status == Status.NOT_FINITE:
        hint = "" if params.prevalence.all() else " A stratum has a prevalence of 0."
        raise InputError(words + hint)
    raise SolveError(f"{words} (Residual {solution.residual:.2g} after {solution.steps} steps.)")
