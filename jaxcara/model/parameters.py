"""The numbers that a criterion sees, whether assumed or estimated."""

import dataclasses
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcara.errors import InputError
from jaxcara.model.families import Family
from jaxcara.tracing.extremes import sound_extremes
from jaxcara.tracing.pytrees import Module, static

Floats = NDArray[np.float64]


@dataclasses.dataclass(frozen=True)
class Layout:
    """A trial's structure: everything whose change compiles again.

    Attributes:
        levels: The number of levels of each covariate.
        numeric: Whether each covariate is a grid: three or more levels, all of them numbers.
        arms: The number of arms.
        family: The response distribution.
        better: "higher" or "lower".
    """

    levels: tuple[int, ...]
    numeric: tuple[bool, ...]
    arms: int
    family: Family
    better: str

    @property
    def strata(self) -> int:
        """The number of strata."""
        return math.prod(self.levels)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of an allocation."""
        return self.strata, self.arms

    @property
    def level_indices(self) -> NDArray[np.int_]:
        """The position of each stratum's level, `[strata, covariates]`."""
        rows = list(itertools.product(*map(range, self.levels)))
        return np.array(rows, int).reshape(self.strata, len(self.levels))

    def need_two_arms(self, method: str) -> None:
        """Refuse another number of arms."""
        if self.arms != 2:
            raise InputError(f"{method} is defined for two arms, but the trial has {self.arms}.")

    def need_binary(self, method: str) -> None:
        """Refuse another response."""
        if self.family.name != "binary":
            raise InputError(f"{method} needs a binary response, not a {self.family.name} one.")


class Parameters(Module):
    """A scenario's truth, or a running trial's estimates of it. Get one from `Scenario.params`.

    Attributes:
        mean: The mean response, `[strata, arms]`.
        variance: The variance of one response, `[strata, arms]`.
        prevalence: Each stratum's share of the patients, `[strata]`. In a running trial, a stratum
            with no patient yet counts as half a patient, so that dividing by it is safe.
        cost: The cost of one patient on each arm, `[arms]`.
        populated: Whether each stratum has patients, `[strata]`.
        grid: Each stratum's value of a numeric covariate, and its position among the levels of
            any other, `[strata, covariates]`.
        layout: The covariates' levels, the response family, and which direction is better.

    Example:
        >>> params = jc.Scenario(mean=[[0.1, 0.2]], response="binary", better="lower").params
        >>> params.variance, params.benefit
        (array([[0.09, 0.16]]), array([[-0.1, -0.2]]))
    """

    mean: Array
    variance: Array
    prevalence: Array
    cost: Array
    populated: Array
    grid: Array
    layout: Layout = static()

    @property
    def benefit(self) -> Array:
        """The mean, with its sign turned if lower is better: more is always better."""
        return self.mean if self.layout.better == "higher" else -self.mean

    @property
    def failure(self) -> Array:
        """The probability of the worse outcome of a binary response."""
        return 1 - self.mean if self.layout.better == "higher" else self.mean


@sound_extremes
def positive_variance(variance: Array) -> Array:
    """Raise zeros to a negligible part of the largest variance, or to one if all are zero."""
    largest = jnp.max(variance)
    return jnp.where(largest > 0, jnp.maximum(variance, 1e-12 * largest), 1)
