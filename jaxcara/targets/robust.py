"""Allocations for a model that may be wrong, with unequal variances.

Source: Wiens (2005), Journal of Statistical Planning and Inference 127, 323-340, section 2.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Numbers, Rows, Setting, default, described
from jaxcara.model.basis import cell_rows, checked_basis, cross_products
from jaxcara.model.linear import inverse
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.optimize.roots import increasing_root
from jaxcara.optimize.solution import Solver
from jaxcara.targets.target import BuiltIn, Target, closed_form, optimal


def variance_optimal(variance: Array) -> Array:
    """Theorem 3, without relabelling: 1 / (arms - 1 + c / variance), at the c that sums to one."""
    arms = len(variance)
    if arms == 2:
        return jnp.sqrt(variance) / jnp.sqrt(variance).sum()
    logs = jnp.log(variance)
    logs = logs - logs.max()

    def shares(log_c: Array) -> Array:
        return 1 / (arms - 1 + jnp.exp(log_c - logs))

    def shortfall(log_c: Array, _: None) -> tuple[Array, None]:
        return arms * (1 - shares(log_c).sum()), None

    tolerance = 16 * arms * jnp.finfo(logs.dtype).eps
    log_c, (gap, _) = increasing_root(shortfall, logs.mean(), None, 80.0, tolerance)
    return jnp.where(jnp.abs(gap) <= 4 * tolerance, shares(log_c), jnp.nan)


@described("the shares, alike in all strata, that estimate the arms' contrasts best")
def _constant_shares(params: Parameters) -> Array:
    variance = params.prevalence @ positive_variance(params.variance)
    return jnp.broadcast_to(variance_optimal(variance), params.layout.shape)


def robust_variance(*, floor: Numbers | None = None) -> Target:
    """The shares, the same in every stratum, with the least determinant of the arms' contrasts.

    They minimize trace(D) / det(D), where D = diag(share / variance). An arm's variance is its
    mean over patients. Two arms get Neyman's shares. Source: Wiens (2005), Theorem 3 and Table 1.

    Example:
        >>> scenario = jc.Scenario([[0, 0, 0]], sd=np.sqrt([[1, 1 / 2, 1 / 4]]))
        >>> jc.solve(jc.targets.robust_variance(), scenario).allocation.round(3)
        array([[0.404, 0.339, 0.257]])
    """
    return closed_form(_constant_shares, floor=floor)


def contrasts(arms: int) -> Array:
    """Helmert's orthonormal contrasts, `[arms - 1, arms]`."""
    k, column = np.arange(1, arms)[:, None], np.arange(arms)
    return jnp.asarray(((column < k) - k * (column == k)) / np.sqrt(k * (k + 1)))


def contrast_moments(
    rows: Array, weights: Array, variance: Array, misfit: Array
) -> tuple[Array, Array, Array]:
    """Covariance and bias of least squares' orthonormal arm contrasts, and the model's pivots.

    `weights` are each cell's patients, and `misfit` its mean's distance from the model.
    """
    arms = rows.shape[1]
    covariance, pivots = inverse(cross_products(rows, weights))
    # What one response in each cell adds to each contrast.
    influence = rows @ (covariance[:, :arms] @ contrasts(arms).T)
    bias = (influence * (weights * misfit)[..., None]).sum((0, 1))
    return cross_products(influence, weights * variance), bias, pivots


class LimitingMse(BuiltIn):
    """(9): the limit of det(n MSE) of the arms' orthonormal contrasts, det(V) (1 + b' V^-1 b).

    See `jc.targets.robust_mse`.

    Example:
        >>> params = jc.Scenario(mean=[[0, 0]]).params
        >>> round(float(jc.criteria.LimitingMse([[1, -1]])(np.array([[0.5, 0.5]]), params)), 4)
        4.0
    """

    _description = "the least mean squared error under a stated error in the model"

    misspecification: Setting[Numbers]
    regressors: Setting[str | Rows] = default("none")

    def __post_init__(self) -> None:
        table = checks.within("misspecification", self.misspecification, -np.inf, max_ndim=2)
        self._set(misspecification=table, regressors=checked_basis(self.regressors))

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        layout = params.layout
        if jnp.shape(self.misspecification) not in ((), layout.shape):
            raise InputError(
                f"misspecification needs {layout.strata} rows, one for each stratum, of "
                f"{layout.arms} numbers, one for each arm."
            )
        rows = cell_rows(self.regressors.columns(layout, params.grid), layout.arms)
        weights = params.prevalence[:, None] * allocation
        covariance, bias, pivots = contrast_moments(
            rows, weights, positive_variance(params.variance), self.misspecification
        )
        mse = inverse(covariance + bias[:, None] * bias)[1].prod()
        # Where the regressors determine the arm, no contrast can be estimated.
        rank = (
            inverse(cross_products(rows, params.prevalence[:, None] + 0 * weights))[1] > 0
        ).sum()
        return jnp.where(((pivots > 0).sum() < rank) | (mse <= 0), jnp.inf, mse)


def robust_mse(
    misspecification: Numbers,
    regressors: str | Rows = "none",
    *,
    floor: Numbers | None = None,
    solver: Solver | None = None,
) -> Target:
    """Minimize the limiting mean squared error (9), over shares that vary by stratum.

    The criterion need not be convex: the answer is the minimum reached from equal shares, and a
    running trial can settle in another.
    Source: Wiens (2005), Theorem 1.

    Args:
        misspecification: The paper's f, `[strata, arms]`: sqrt(patients) times the distance of
            each true mean from the fitted model.
        regressors: What the model fits beside the arms: "none" is Model 1. The other choices, for
            Model 2, are those of `jc.estimators.Regression`.
        floor: As in `optimal`.
        solver: As in `optimal`.

    Example:
        >>> scenario = jc.Scenario(np.zeros((2, 2)))
        >>> target = jc.targets.robust_mse([[1, 0], [-3, 0]])
        >>> shares = jc.solve(target, scenario).allocation[:, 0]
        >>> bool(shares[0] > 2 * shares[1])  # so that the first arm's biases nearly cancel
        True
    """
    return optimal(LimitingMse(misspecification, regressors), floor=floor, solver=solver)
