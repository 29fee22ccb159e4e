"""Families: the distribution of one response, given its mean and perhaps its SD."""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING, ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, xlogy

from jaxcara import checks
from jaxcara.errors import with_article
from jaxcara.hints import ArrayT, Number, Numbers, Values
from jaxcara.model.iteration import bisect
from jaxcara.model.response import ResponseModel
from jaxcara.model.survival.model import SurvivalModel
from jaxcara.tracing.live import enliven, is_ours, live

if TYPE_CHECKING:
    from jaxcara.model.likelihood.interface import Likelihood
    from jaxcara.model.parameters import Parameters

Mean = TypeVar("Mean", float, np.ndarray, Array)

NODES = 1000
_COUNT_NODES = 256
_HALVINGS = 42


def normal_nodes() -> tuple[Array, Array]:
    """Levels and weights for an expectation over a quantile function.

    Evenly spaced normal scores make the trapezoid rule all but exact for a smooth function.
    """
    reach = -NormalDist().inv_cdf(8 * float(jnp.finfo(float).eps))
    scores = jnp.linspace(-reach, reach, NODES)
    return ndtr(scores), jax.nn.softmax(-(scores**2) / 2)


@dataclass_transform(frozen_default=True)
@dataclasses.dataclass(frozen=True)
class Family(abc.ABC):
    """A response distribution. Give an instance as a `Scenario`'s `response`.

    A subclass is a frozen dataclass, with a `name` and a `quantile`. Either it writes the
    `variance` that a positive mean implies, or it sets `has_sd`, and is then estimated and tested
    as a normal response is. A scenario checks the quantiles against its mean and variance.

    Attributes:
        has_sd: Whether the standard deviation is free of the mean.
        is_count: Whether responses are whole numbers from 0.
        highest: The largest mean: 1, or infinite.

    Example:
        >>> class Geometric(jc.families.Family):
        ...     name, is_count = "geometric", True
        ...     def variance(self, mean):
        ...         return mean * (1 + mean)
        ...     def quantile(self, level, mean, sd):
        ...         return jnp.floor(-jnp.log1p(-level) / jnp.log1p(1 / mean))
        >>> jc.Scenario([[1, 2]], response=Geometric()).params.variance
        array([[2., 6.]])
    """

    name: ClassVar[str]
    has_sd: ClassVar[bool] = False
    # The estimate of every mean before any response is known.
    first_guess: ClassVar[float] = 1.0
    highest: ClassVar[float] = math.inf
    is_count: ClassVar[bool] = False
    # Whether a response is a time that may be censored. It decides the response model.
    is_censored: ClassVar[bool] = False
    # What `TrialData.observed` counts.
    unit: ClassVar[str] = "responses"
    # The smoothing that the final test gives to `estimate`.
    test_smoothing: ClassVar[float] = 0.0
    # Whether a response is a success or a failure, so that its mean is a probability.
    has_two_outcomes: ClassVar[bool] = False
    # Whether the variance is taken to equal the mean, which overdispersed counts would break.
    has_poisson_variance: ClassVar[bool] = False
    # Whether a response is a time that designs model as exponential.
    has_constant_hazard: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        enliven(cls, ("quantile", "variance"))
        dataclasses.dataclass(frozen=True)(cls)

    @property
    def is_built_in(self) -> bool:
        return is_ours(type(self))

    def check(self, mean: Numbers) -> None:
        """Refuse a mean that the distribution cannot have."""
        if not self.has_sd:
            checks.within(
                f"mean of {with_article(self.name)} response",
                mean,
                0,
                self.highest,
                "()",
                max_ndim=2,
            )

    @abc.abstractmethod
    def quantile(self, level: Array, mean: Array, sd: Array) -> Array:
        """The inverse distribution function, which turns one uniform draw into a response."""

    @property
    def likelihood(self) -> "Likelihood | None":
        """The model, if the response is given by its log-likelihood."""
        return None

    @property
    def table(self) -> Callable[[Array], Array] | None:
        """The user's own quantile function of all cells, if that is what responses follow."""
        return None

    def quantiles(self, level: Array, params: "Parameters") -> Array:
        """The quantile of every cell."""
        quantile = self.quantile if self.is_built_in else jnp.vectorize(self.quantile)
        return quantile(level, params.mean, jnp.sqrt(params.variance))

    def draw(self, level: Array, params: "Parameters", stratum: Array, arm: Array) -> Array:
        """The quantile of one cell."""
        sd = jnp.sqrt(params.variance)
        return self.quantile(level, params.mean[stratum, arm], sd[stratum, arm])

    def nodes(self, params: "Parameters") -> tuple[Array, Array]:
        """Responses and weights, `[nodes, strata, arms]`, whose sums are expectations."""
        levels, weights = normal_nodes()
        values = jax.vmap(lambda level: self.quantiles(level, params))(levels)
        if self.is_count:
            return values, self._masses(levels, values, params)
        return values, jnp.broadcast_to(weights[:, None, None], values.shape)

    def _masses(self, levels: Array, counts: Array, params: "Parameters") -> Array:
        """The probability of the counts nearest to each node's, by bisection between the nodes."""
        mean, sd = lax.stop_gradient((params.mean, jnp.sqrt(params.variance)))
        halfway = (counts[:-1] + counts[1:]) / 2

        def is_below(level: Array) -> Array:
            return jnp.vectorize(self.quantile)(level, mean, sd) <= halfway

        table = jnp.broadcast_to(levels[:, None, None], counts.shape)
        _, steps = bisect(is_below, table[:-1], table[1:], _HALVINGS)
        return jnp.diff(steps, axis=0, prepend=0.0, append=1.0)

    def variance(self, mean: Mean) -> Mean:
        """The variance that a mean implies, unless `has_sd`. It gets NumPy's arrays too."""
        raise NotImplementedError

    def smooth(self, count: ArrayT, average: ArrayT, smoothing: Number) -> ArrayT:
        """Keep the average of `count` responses off the ends of the range."""
        return self._from_total(count, count * average, smoothing) if self.is_count else average

    def estimate(self, count: ArrayT | int, average: ArrayT, smoothing: Number) -> ArrayT:
        """The estimate of a mean from `count` responses, at least one."""
        if self.is_count:
            # Rounding recovers the exact total, so the order of the responses cannot break a tie.
            return self._from_total(count, (count * average).round(), smoothing)
        return average

    def _from_total(self, count: ArrayT | int, total: ArrayT, smoothing: Number) -> ArrayT:
        return (total + smoothing) / count

    def _shifted(self, shift: Values) -> "Family":
        """The family once each cell's mean has moved. Most read their means from the parameters."""
        return self

    def _response_model(self, direction: int) -> ResponseModel:
        return (SurvivalModel if self.is_censored else ResponseModel)(self, direction)


class Normal(Family):
    name = "normal"
    has_sd = True
    first_guess = 0.0

    def quantile(self, level: Array, mean: Array, sd: Array) -> Array:
        return mean + sd * math.sqrt(2) * lax.erf_inv(2 * level - 1)


class Tabulated(Normal):
    """Any distribution, by its quantile function. Estimates and tests treat it as normal.

    `jumps` has the levels just below and just above each jump of the function.
    """

    function: Callable[[Array], Array]
    shape: tuple[int, int]
    jumps: tuple[tuple[float, float], ...] = dataclasses.field(default=(), repr=False)

    @property
    def table(self) -> Callable[[Array], Array]:
        function = functools.partial(live, self.function)
        return lambda level: checks.returned("quantile", function, self.shape, level).astype(float)

    def quantiles(self, level: Array, params: "Parameters") -> Array:
        return self.table(level)

    def draw(self, level: Array, params: "Parameters", stratum: Array, arm: Array) -> Array:
        return self.table(level)[stratum, arm]

    def nodes(self, params: "Parameters | None") -> tuple[Array, Array]:
        """Evenly spaced nodes put some weight on the wrong side of a jump. Two more move it."""
        levels, weights = normal_nodes()
        if self.jumps:
            below, above = jnp.array(self.jumps).T
            weight_above = jnp.append(jnp.cumsum(weights[::-1])[::-1], 0)
            misplaced = 1 - above - weight_above[jnp.searchsorted(levels, below, "right")]
            levels = jnp.concatenate([levels, below, above])
            weights = jnp.concatenate([weights, -misplaced, misplaced])
        values = jax.vmap(self.table)(levels)
        return values, jnp.broadcast_to(weights[:, None, None], values.shape)

    def _shifted(self, shift: Values) -> "Tabulated":
        return dataclasses.replace(
            self, function=lambda level: self.function(level) + jnp.asarray(shift)
        )


class Binary(Family):
    name = "binary"
    has_two_outcomes = True
    first_guess = 0.5
    highest = 1.0
    is_count = True
    test_smoothing = 0.5

    def check(self, mean: Numbers) -> None:
        checks.within("mean (the probability of a 1)", mean, 0, 1, max_ndim=2)

    def quantile(self, level: Array, mean: Array, sd: Array) -> Array:
        return (level > 1 - mean).astype(level.dtype)

    def nodes(self, params: "Parameters") -> tuple[Array, Array]:
        zeros = jnp.zeros(params.mean.shape)
        return jnp.stack([zeros, zeros + 1]), jnp.stack([1 - params.mean, params.mean])

    def variance(self, mean: Mean) -> Mean:
        return mean * (1 - mean)

    def _from_total(self, count: ArrayT | int, total: ArrayT, smoothing: Number) -> ArrayT:
        return (total + smoothing) / (count + 2 * smoothing)


class Exponential(Family):
    name = "exponential"
    has_constant_hazard = True

    def check(self, mean: Numbers) -> None:
        checks.within("mean of an exponential response", mean, 0, 1e50, "(]", max_ndim=2)

    def quantile(self, level: Array, mean: Array, sd: Array) -> Array:
        return -mean * jnp.log1p(-level)

    def variance(self, mean: Mean) -> Mean:
        return mean**2


class Survival(Exponential):
    """Times to an event, which may be censored. Designs model them as exponential."""

    name = "survival"
    is_censored = True
    unit = "events"

    def check(self, mean: Numbers) -> None:
        checks.within("mean time to the event", mean, 0, 1e50, "(]", max_ndim=2)


class Poisson(Family):
    name = "poisson"
    has_poisson_variance = True
    is_count = True

    def check(self, mean: Numbers) -> None:
        checks.within("mean of a Poisson response", mean, 0, 1e6, max_ndim=2)

    def quantile(self, level: Array, mean: Array, sd: Array) -> Array:
        # A count has no derivative, and reverse mode cannot differentiate a while loop.
        mean, sd = lax.stop_gradient((mean, sd))
        # Add up probabilities from nine SDs below the mean, where they are below rounding error.
        first = jnp.maximum(jnp.floor(mean - 9 * sd), 0)
        last = mean + 9 * sd + 30
        mass = jnp.exp(
            jnp.where(first > 0, first * jnp.log(mean), 0) - mean - lax.lgamma(first + 1)
        )

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, mass, below = state
            mass = mass * mean / (count + 1)
            return count + 1, mass, below + mass

        def up_to(total: Array | float) -> tuple[Array, Array, Array]:
            return lax.while_loop(
                lambda state: (state[2] < total) & (state[0] < last), advance, (first, mass, mass)
            )

        # In float32 the first probability is imprecise, so scale the level by the total mass.
        return up_to(level * up_to(jnp.inf)[2] if level.dtype == jnp.float32 else level)[0]

    def nodes(self, params: "Parameters") -> tuple[Array, Array]:
        # A wide distribution is smooth, so evenly spaced counts can stand for those between.
        mean, sd = params.mean, jnp.sqrt(lax.stop_gradient(params.mean))
        first, step = jnp.floor(sd**2 - 9 * sd).clip(0), jnp.ceil((18 * sd + 30) / _COUNT_NODES)
        counts = first + step * jnp.arange(_COUNT_NODES)[:, None, None]
        return counts, jax.nn.softmax(xlogy(counts, mean) - lax.lgamma(counts + 1), axis=0)

    def variance(self, mean: Mean) -> Mean:
        return mean


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Normal(), Binary(), Exponential(), Poisson(), Survival())
}
