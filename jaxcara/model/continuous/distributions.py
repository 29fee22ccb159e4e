"""The joint distribution of a patient's continuous covariates."""

import abc
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara import checks
from jaxcara.hints import Floats, Ints
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import Module, static

# A population's means are averages over this many patients.
POPULATION = 4096


@functools.lru_cache(8)
def even_levels(count: int, dimensions: int, mirrored: bool = True) -> Floats:
    """Points that fill the unit cube evenly.

    Mirroring half of them makes their means exact, but puts some close to each other.
    """
    if dimensions == 1:
        return (np.arange(count)[:, None] + 0.5) / count
    from scipy.stats import qmc

    points = qmc.Sobol(dimensions, seed=0).random_base2((count - 1).bit_length())
    half = points[: -(-count // 2)]
    return np.asarray(np.concatenate([half, 1 - half]) if mirrored else points)[:count]


def _draw_many(distribution: "Distribution", levels: Array) -> Array:
    return jax.vmap(distribution.draw, (0, None))(levels, jnp.int32(0))


class Distribution(Module, abc.ABC):
    """Turns a uniform number for each of `count` covariates into their values."""

    count: int = static()

    @abc.abstractmethod
    def draw(self, levels: Array, stratum: Array) -> Array:
        """One patient's covariates."""

    def population(self) -> tuple[Floats, Ints | None]:
        """Patients who stand for the population, and their strata if those come with them."""
        return np.asarray(run_once(_draw_many, self, even_levels(POPULATION, self.count))), None

    @property
    def mean(self) -> Floats:
        return np.asarray(self.population()[0].mean(axis=0))


class Parametric(Distribution):
    """Normal and uniform covariates, joined by a Gaussian copula.

    Attributes:
        centre: Each one's mean.
        spread: Its SD if it is normal, and the width of its range if it is uniform.
        is_uniform: Which of the two it is.
        factor: The Cholesky factor of the correlations, or None if the covariates are independent.
    """

    centre: Floats
    spread: Floats
    is_uniform: tuple[bool, ...] = static()
    factor: Floats | None = None

    def draw(self, levels: Array, stratum: Array) -> Array:
        scores = math.sqrt(2) * lax.erf_inv(2 * levels - 1)
        if self.factor is not None:
            scores = (self.factor * scores).sum(axis=1)
            levels = jax.scipy.special.ndtr(scores)
        standard = [levels[j] - 0.5 if own else scores[j] for j, own in enumerate(self.is_uniform)]
        return jnp.stack(standard) * self.spread + self.centre

    @property
    def mean(self) -> Floats:
        return self.centre


class FromFunction(Distribution):
    """The user's own `function(levels)`."""

    function: Callable[[Array], Array]

    def draw(self, levels: Array, stratum: Array) -> Array:
        return checks.returned("distribution", self.function, (self.count,), levels).astype(float)


class Resampled(Distribution):
    """The rows of a real table, drawn with replacement by the first of the levels.

    Attributes:
        values: The rows, `[patients, covariates]`.
        strata: Their strata, in rising order, or None if any row can be drawn in any stratum.
        first: Each stratum's first row.
        size: Its number of rows.
    """

    values: Floats
    strata: Ints | None = None
    first: Ints | None = None
    size: Ints | None = None

    @staticmethod
    def by_stratum(values: Floats, strata: Ints, count: int) -> "Resampled":
        """Rows that are sorted by stratum. An empty stratum, which is never drawn, has them all."""
        size = np.bincount(strata, minlength=count)
        first, size = np.where(size > 0, size.cumsum() - size, 0), np.where(size, size, len(values))
        return Resampled(
            values.shape[1], values, *(x.astype(np.int32) for x in (strata, first, size))
        )

    def draw(self, levels: Array, stratum: Array) -> Array:
        first, size = 0, len(self.values)
        if self.first is not None and self.size is not None:
            first, size = self.first[stratum], self.size[stratum]
        return jnp.asarray(self.values[first + (levels[0] * size).astype(jnp.int32)])

    def population(self) -> tuple[Floats, Ints | None]:
        return self.values, self.strata
