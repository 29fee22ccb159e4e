"""From a trial's data to estimated parameters."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.errors import InputError
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.tracing.pytrees import Module

# The axes over which each choice pools, widest first.
POOLING = {"pooled": (-2, -1), "arm": (-2,), "cell": ()}


class Fit(NamedTuple):
    """Each cell's fitted mean, its responses' squares about it, and their degrees of freedom."""

    mean: Array
    squares: Array
    freedom: Array


class Estimator(Module, abc.ABC):
    """How strata borrow from each other."""

    # What a design uses unless it says otherwise.
    pooling: ClassVar[str] = "arm"
    burn_in_by: ClassVar[str] = "trial"
    _traced_methods = ("fit", "coefficients")

    @abc.abstractmethod
    def fit(self, data: TrialData, smoothing: Any) -> Fit:
        """Fit the means. With `smoothing=None` the fit is smooth in the data, for theory."""

    def coefficients(self, data: TrialData) -> Array:
        """What it estimates for each arm, `[coefficients, arms]`, without smoothing."""
        return self.fit(data, None).mean


class CellMeans(Estimator):
    """Each arm's own mean in each stratum. An empty cell shows no effect. It is the default.

    Example:
        >>> coin = jc.procedures.BiasedCoin(jc.targets.neyman())
        >>> type(coin.estimator) is jc.estimators.CellMeans
        True
    """

    pooling = "cell"
    burn_in_by = "stratum"

    def fit(self, data: TrialData, smoothing: Any) -> Fit:
        family = data.layout.family
        own = data.average
        if smoothing is not None:
            own = family.estimate(jnp.maximum(data.observed, 1), own, smoothing)
        mean = fill_gaps(own, data.observed > 0, family.first_guess)
        return Fit(mean, data.squares, (data.observed - 1).clip(0))


def checked_estimator(estimator: Any) -> Estimator:
    if not isinstance(estimator, Estimator):
        raise InputError(
            "estimator must be one of jc.estimators, such as jc.estimators.Regression(), not "
            f"{estimator!r}."
        )
    return estimator


def estimate(data: TrialData, estimator: Estimator, pooling: str, smoothing: Any) -> Parameters:
    """Estimate every parameter. With cell means the result is finite whatever the data."""
    family = data.layout.family
    mean, squares, freedom = estimator.fit(data, smoothing)
    variance = pool(squares, freedom, pooling) if family.has_sd else family.variance(mean)
    sizes = data.assigned.sum(axis=1)
    prevalence = jnp.maximum(sizes, 0.5) / jnp.maximum(sizes.sum(), 1)
    return Parameters(
        mean, positive_variance(variance), prevalence, data.cost, sizes > 0, data.grid, data.layout
    )


def fill_gaps(mean: Array, is_seen: Array, first_guess: float) -> Array:
    """An empty cell takes the mean of its stratum's other cells, so it shows no effect."""
    totals, cells = jnp.where(is_seen, mean, 0).sum(axis=1), is_seen.sum(axis=1, dtype=mean.dtype)
    overall = ratio(totals.sum(), cells.sum(), first_guess)
    return jnp.where(is_seen, mean, ratio(totals, cells, overall)[:, None])


def pool(squares: Any, freedom: Any, pooling: str) -> Array:
    """Unbiased variances. One with no degrees of freedom takes the next wider pool.

    It also takes many trials at once in NumPy, along leading axes.
    """
    variance: Array | float = 0.0
    for axes in list(POOLING.values())[: list(POOLING).index(pooling) + 1]:
        variance = ratio(
            squares.sum(axes, keepdims=True), freedom.sum(axes, keepdims=True), variance
        )
    return variance + 0 * freedom


def ratio(total: Array, count: Array, otherwise: Array | float) -> Array:
    """total / count, where the count is not nearly zero."""
    return count.__array_namespace__().where(count > 0.5, total / count.clip(0.5), otherwise)
