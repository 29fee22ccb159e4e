"""Information criteria C1 to C5, G and E, for any number of covariates and arms.

The model has, for each arm, an intercept and every main effect and interaction of the covariates,
coded against their first levels. It is saturated, so the covariance V of its estimates is a linear
image of the cell means' variances v = variance / (prevalence * allocation), and needs no matrix.
All values are for one patient: n patients divide V by n. A stratum with no patients is left out.

Where the response is a likelihood, or a target names a model, the same names stand for the
criteria of that model's information matrix. Those are in `model_criteria.py`.

Source: Baldi Antognini and Zagoraiou (2012), "Multi-objective optimal designs in comparative
clinical trials with covariates", Proposition 3.1.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.parameters import Layout, Parameters, positive_variance
from jaxcara.optimize.newton import NewtonForValue
from jaxcara.targets.model_criteria import Alphabetic, ModelCriterion
from jaxcara.targets.target import BuiltIn, Criterion, optimal
from jaxcara.tracing.pytrees import unwrapped

_MOST_STRATA_IN_A_MATRIX = 64


def _or_of_models(name: str) -> Callable[[Criterion], Criterion]:
    """Where the parameters have a model, a criterion reads its information matrix instead."""

    def decorate(saturated: Criterion) -> Criterion:
        @functools.wraps(saturated)
        def criterion(allocation: Array, params: Parameters) -> Array:
            return (Alphabetic(name) if params._has_models else saturated)(allocation, params)

        return criterion

    return decorate


@_or_of_models("D")
def d_optimality(allocation: Array, params: Parameters) -> Array:
    """C1, det V: the product of every v.

    Example:
        >>> params = jc.Scenario(mean=[[1, 0]]).params
        >>> float(jc.criteria.d_optimality(np.array([[0.5, 0.5]]), params))
        4.0
    """
    return jnp.where(_present(params), _variance_per_patient(params) / allocation, 1).prod()


@_or_of_models("Ds")
def ds_optimality(allocation: Array, params: Parameters) -> Array:
    """C2, det V without the intercepts: C1 times the product over arms of sum(1 / v).

    Example:
        >>> params = jc.Scenario(mean=[[1, 0], [2, 0]]).params
        >>> float(jc.criteria.ds_optimality(np.full((2, 2), 0.5), params))
        64.0
    """
    return d_optimality(allocation, params) * _arm_precisions(allocation, params).prod()


@_or_of_models("A")
def a_optimality(allocation: Array, params: Parameters) -> Array:
    """C3, trace V: the sum of every v, times the number of coefficients that its cell enters.

    Example:
        >>> params = jc.Scenario(mean=[[1, 0], [2, 0]]).params
        >>> float(jc.criteria.a_optimality(np.full((2, 2), 0.5), params))
        24.0
    """
    return (_trace_terms(params, intercepts=True) / allocation).sum()


@_or_of_models("As")
def as_optimality(allocation: Array, params: Parameters) -> Array:
    """C4, trace V without the intercepts. At two arms it equals C5, that of the interactions.

    Example:
        >>> params = jc.Scenario(mean=[[1, 0], [2, 0]]).params
        >>> float(jc.criteria.as_optimality(np.full((2, 2), 0.5), params))
        16.0
    """
    return (_trace_terms(params, intercepts=False) / allocation).sum()


@_or_of_models("G")
def g_optimality(allocation: Array, params: Parameters) -> Array:
    """The largest variance of a fitted mean: the largest v.

    Example:
        >>> params = jc.Scenario(mean=[[1, 0]], sd=[[3, 1]]).params
        >>> float(jc.criteria.g_optimality(np.array([[0.5, 0.5]]), params))
        18.0
    """
    return _cell_variances(allocation, params).max()


@_or_of_models("E")
def e_optimality(allocation: Array, params: Parameters) -> Array:
    """The largest eigenvalue of V.

    Example:
        >>> params = jc.Scenario(mean=[[1, 0], [2, 0]]).params
        >>> round(float(jc.criteria.e_optimality(np.full((2, 2), 0.5), params)), 3)
        10.472
    """
    if params.layout.strata > _MOST_STRATA_IN_A_MATRIX:
        raise InputError(
            f"information 'E' takes up to {_MOST_STRATA_IN_A_MATRIX} strata, not "
            f"{params.layout.strata:,}."
        )
    if params.layout.strata == 1:
        return g_optimality(allocation, params)
    coding = coefficients_of_means(params.layout.levels)
    by_arm = (coding * _cell_variances(allocation, params).T[:, None]) @ coding.T
    return jnp.linalg.eigvalsh(by_arm).max()


def coefficients_of_means(levels: tuple[int, ...]) -> Floats:
    """The matrix that turns an arm's means by stratum into its coefficients."""
    coding: np.ndarray = np.ones((1, 1))
    for count in levels:
        position = np.arange(count)
        coding = np.kron(coding, np.eye(count) - np.outer(position > 0, position == 0))
    return coding


BY_NAME: dict[str, Criterion] = {
    "D": d_optimality,
    "Ds": ds_optimality,
    "A": a_optimality,
    "As": as_optimality,
    "G": g_optimality,
    "E": e_optimality,
}


def checked_information(information: str | Criterion) -> Criterion:
    if isinstance(information, str):
        information = BY_NAME[checks.one_of("information", information, BY_NAME)]
    return checks.function("information", information)


def usual_information(params: Parameters) -> Criterion:
    """The criterion by which to judge a design that has none. It leaves out a model's nuisance."""
    return checked_information("As" if params._has_models else "A")


def inferential_efficiency(
    allocation: Array, params: Parameters, information: str | Criterion = "D"
) -> Array:
    """(5.1): the least value of an information criterion over its value here, from 0 to 1.

    Example:
        >>> params = jc.Scenario(mean=[[1, 0]]).params
        >>> float(jc.criteria.inferential_efficiency(np.array([[0.75, 0.25]]), params, "D"))
        0.75
    """
    return 1 / inefficiency(checked_information(information), jnp.asarray(allocation), params)


def inferential_loss(
    allocation: Array, params: Parameters, information: str | Criterion = "D"
) -> Array:
    """One minus `inferential_efficiency`. Source: Baldi Antognini, Giovagnoli and Zagoraiou, (10).

    Example:
        >>> params = jc.Scenario(mean=[[1, 0]]).params
        >>> float(jc.criteria.inferential_loss(np.array([[0.75, 0.25]]), params, "D"))
        0.25
    """
    return 1 - inferential_efficiency(allocation, params, information)


def name_of(information: object) -> str:
    """The name of one of our information criteria, or "custom"."""
    plain = unwrapped(information)
    known = (name for name, criterion in BY_NAME.items() if criterion is plain)
    return next(known, plain.label if isinstance(plain, ModelCriterion) else "custom")


def _of_models(information: Criterion, params: Parameters) -> ModelCriterion | None:
    """The same criterion as one of a model's information matrix, if that is what it is here."""
    if isinstance(information, ModelCriterion):
        return information
    name = name_of(information)
    return Alphabetic(name) if name in BY_NAME and params._has_models else None


def most_precise_allocation(information: Criterion, params: Parameters) -> Array:
    """The allocation at which an information criterion is least."""
    if (of_models := _of_models(information, params)) is not None:
        return optimal(Inefficiency(of_models))(params)
    name = name_of(information)
    if name == "D":
        return jnp.full(params.layout.shape, 1 / params.layout.arms)
    if name == "A":
        sd = jnp.sqrt(positive_variance(params.variance))
        return sd / sd.sum(axis=1, keepdims=True)
    return optimal(_relative_ds if name == "Ds" else information)(params)


def inefficiency(information: Criterion, allocation: Array, params: Parameters) -> Array:
    """The criterion over its least value: the reciprocal of the efficiency (5.1)."""
    if (of_models := _of_models(information, params)) is not None:
        params = of_models.fitted(params)
        # The least value has the same slope in the parameters whether or not its point moves.
        target = optimal(Inefficiency(of_models), solver=NewtonForValue())
        least = of_models.logarithm(target(lax.stop_gradient(params)), params)
        return jnp.exp(of_models.logarithm(allocation, params) - least)
    name = name_of(information)
    if name in ("A", "As"):
        terms = _trace_terms(params, intercepts=name == "A")
        least = (jnp.sqrt(jnp.where(_present(params), terms, 1)).sum(axis=1) ** 2).sum(
            where=_present(params)[:, 0]
        )
        return (terms / least / allocation).sum()
    if name == "D":
        return _relative_determinant(allocation, params)
    criterion = _relative_ds if name == "Ds" else information
    least = criterion(most_precise_allocation(information, params), params)
    value = checks.returned("the information criterion", criterion, (), allocation, params)
    return value * jnp.where(least > 0, 1 / least, jnp.nan)


def reads_models(information: Criterion, params: Parameters) -> bool:
    return _of_models(information, params) is not None


class Inefficiency(BuiltIn):
    """An information criterion, on a scale on which it cannot overflow and has the same optimum."""

    _description = "the most {information}"

    information: Criterion

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        if (of_models := _of_models(self.information, params)) is not None:
            return of_models.logarithm(allocation, params)
        if name_of(self.information) in ("D", "Ds"):
            return inefficiency(self.information, allocation, params)
        return self.information(allocation, params)


# The determinants themselves overflow with many strata. These multiples of them stay near one.
def _relative_determinant(allocation: Array, params: Parameters) -> Array:
    factors = (params.layout.arms * allocation).prod(axis=1)
    # A sum's derivative is one kernel, and the solver splits its Hessian by strata.
    is_short = len(factors) == 1 or allocation.size <= 8
    return 1 / factors.prod() if is_short else jnp.exp(-jnp.log(factors).sum())


def _relative_ds(allocation: Array, params: Parameters) -> Array:
    balanced = _arm_precisions(jnp.ones_like(allocation), params)
    precisions = _arm_precisions(allocation, params) * (params.layout.arms / balanced)
    # With one stratum seen, Ds is constant and its derivatives are rounding error. Use D there.
    precisions = jnp.where(_present(params).sum() > 1, precisions, 1)
    return _relative_determinant(allocation, params) * precisions.prod()


def _present(params: Parameters) -> Array:
    """Which strata have patients, as a column."""
    present = params.populated & (params.prevalence > 0)
    # Before the first patient, all strata count.
    return (present | ~present.any())[:, None]


def _variance_per_patient(params: Parameters) -> Array:
    prevalence = jnp.where(_present(params), params.prevalence[:, None], 1)
    return positive_variance(params.variance) / prevalence


def _cell_variances(allocation: Array, params: Parameters) -> Array:
    return jnp.where(_present(params), _variance_per_patient(params), 0) / allocation


def _arm_precisions(allocation: Array, params: Parameters) -> Array:
    _need_covariates("Ds", params.layout)
    return (allocation * jnp.where(_present(params), 1 / _variance_per_patient(params), 0)).sum(0)


def _trace_terms(params: Parameters, intercepts: bool) -> Array:
    uses = _coefficients_entered(params.layout.levels)
    if not intercepts:
        _need_covariates("As", params.layout)
        uses = uses - (np.arange(len(uses)) == 0)
    return jnp.where(_present(params), uses[:, None] * _variance_per_patient(params), 0)


def _coefficients_entered(levels: tuple[int, ...]) -> Floats:
    """A reference level enters every contrast of its covariate; another level enters one."""
    uses: Floats = np.ones(1)
    for count in levels:
        uses = np.outer(uses, [count] + [1] * (count - 1)).ravel()
    return uses


def _need_covariates(name: str, layout: Layout) -> None:
    if layout.strata == 1:
        raise InputError(
            f"information {name!r} measures the covariates' effects, but the trial has only one "
            f"stratum. Use {name[0]!r}."
        )
