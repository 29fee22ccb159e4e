"""From a trial's data to estimated parameters."""

import abc
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import ArrayT, Number
from jaxcara.model.data import TrialData
from jaxcara.model.families import Family
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.tracing.pytrees import Module, overrides

if TYPE_CHECKING:
    from jaxcara.model.continuous.running_fits import RunningFit

# The axes over which each choice pools, widest first.
POOLING = {"pooled": (-2, -1), "arm": (-2,), "cell": ()}


class Fit(NamedTuple):
    """Each cell's fitted mean, its responses' squares about it, and their degrees of freedom.

    Each is `[strata, arms]`. The last two give the variance of a response that has its own SD.

    Example:
        >>> jc.estimators.Fit._fields
        ('mean', 'squares', 'freedom')
    """

    mean: Array
    squares: Array
    freedom: Array


class Estimator(Module, abc.ABC):
    """How a design estimates the means. A subclass is a frozen dataclass, and writes `fit`.

    Attributes:
        pooling: The design's `variance`, unless it says otherwise.
        burn_in_by: The same for its `burn_in_by`.

    Example:
        >>> class Shrunk(jc.estimators.Estimator):
        ...     pull: float
        ...     def fit(self, data, smoothing):
        ...         own = jc.estimators.CellMeans().fit(data, smoothing)
        ...         return own._replace(mean=own.mean + self.pull * (own.mean.mean(0) - own.mean))
        >>> coin = jc.procedures.BiasedCoin(jc.targets.bandyopadhyay_biswas(1), estimator=Shrunk(1))
        >>> jc.simulate(coin, jc.Scenario([[2, 0], [0, 2]]), patients=200).allocation_mean.round(1)
        array([[0.5, 0.5],
               [0.5, 0.5]])
    """

    pooling: ClassVar[str] = "arm"
    burn_in_by: ClassVar[str] = "trial"
    _traced_methods = ("fit", "coefficients")

    @property
    def _takes_continuous(self) -> bool:
        """Whether it has a form that estimates the means at continuous covariates."""
        return False

    def _running_fit(
        self, family: Family, continuous: tuple[int, ...], smoothing: Number
    ) -> "RunningFit":
        """That form, for the continuous covariates at these positions."""
        raise NotImplementedError

    @abc.abstractmethod
    def fit(self, data: TrialData, smoothing: Number | None) -> Fit:
        """Fit the means, finite whatever the data. With `smoothing=None`, be smooth in them."""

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
    # A report says nothing of the default.
    _description = ""

    def fit(self, data: TrialData, smoothing: Number | None) -> Fit:
        family = data.layout.family
        own = data.average
        if smoothing is not None:
            own = family.estimate(jnp.maximum(data.observed, 1), own, smoothing)
        mean = fill_gaps(own, data.observed > 0, family.first_guess)
        return Fit(mean, data.squares, (data.observed - 1).clip(0))


def borrows(estimator: Estimator) -> bool:
    """Whether a cell's fitted mean may depend on other cells' responses."""
    return not isinstance(estimator, CellMeans) or overrides(estimator)


def checked_estimator(estimator: object) -> Estimator:
    if not isinstance(estimator, Estimator):
        raise InputError(
            "estimator must be one of jc.estimators, such as jc.estimators.Regression(), not "
            f"{estimator!r}."
        )
    return estimator


def estimate(
    data: TrialData, estimator: Estimator, pooling: str, smoothing: Number | None
) -> Parameters:
    """Estimate every parameter. With cell means the result is finite whatever the data."""
    family = data.layout.family
    data, inflation = data.layout.response_model.for_estimation(data, smoothing)
    fit = estimator.fit(data, smoothing)
    if not isinstance(fit, Fit) or not checks.has_shape(data.layout.shape, *fit):
        raise InputError(f"fit must return a Fit of three arrays of shape {data.layout.shape}.")
    mean, squares, freedom = fit
    variance = pool(squares, freedom, pooling) if family.has_sd else family.variance(mean)
    variance = variance if inflation is None else variance * inflation
    sizes = data.assigned.sum(axis=1)
    prevalence = jnp.maximum(sizes, 0.5) / jnp.maximum(sizes.sum(), 1)
    known = prevalence, data.cost, sizes > 0, data.grid, data.layout, data.observed
    return Parameters(mean, positive_variance(variance), *known)


def fill_gaps(mean: Array, is_seen: Array, first_guess: float) -> Array:
    """An empty cell takes the mean of its stratum's other cells, so it shows no effect."""
    totals, cells = jnp.where(is_seen, mean, 0).sum(axis=1), is_seen.sum(axis=1, dtype=mean.dtype)
    overall = ratio(totals.sum(), cells.sum(), first_guess)
    return jnp.where(is_seen, mean, ratio(totals, cells, overall)[:, None])


def pool(squares: ArrayT, freedom: ArrayT, pooling: str) -> ArrayT:
    """Unbiased variances. One with no degrees of freedom takes the next wider pool.

    It also takes many trials at once in NumPy, along leading axes.
    """
    variance: ArrayT | float = 0.0
    for axes in list(POOLING.values())[: list(POOLING).index(pooling) + 1]:
        variance = ratio(
            squares.sum(axes, keepdims=True), freedom.sum(axes, keepdims=True), variance
        )
    return variance + 0 * freedom


def ratio(total: ArrayT, count: ArrayT, otherwise: ArrayT | float) -> ArrayT:
    """total / count, where the count is not nearly zero."""
    return count.__array_namespace__().where(count > 0.5, total / count.clip(0.5), otherwise)
