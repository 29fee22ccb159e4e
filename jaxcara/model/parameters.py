"""The numbers that a criterion sees, whether assumed or estimated."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxcara.errors import InputError, unknown, with_article
from jaxcara.hints import ArrayT, Result
from jaxcara.model.families import Family
from jaxcara.model.response import ResponseModel
from jaxcara.tracing.extremes import sound_extremes
from jaxcara.tracing.pytrees import Module, static

if TYPE_CHECKING:
    from jaxcara.model.likelihood.distribution import CellDistributions
    from jaxcara.model.likelihood.information import FittedModel


@dataclasses.dataclass(frozen=True)
class Layout:
    """A trial's structure. A change to any of it needs a new compiled program.

    Attributes:
        levels: The number of levels of each covariate.
        numeric: Whether each covariate is a grid: three or more levels, all of them numbers.
        arms: The number of arms.
        family: The response distribution.
        better: "higher" or "lower".
        names: The covariates' names. Layouts that differ only in them share their programs, so
            nothing that is traced may read them.
        continuous: The number of continuous covariates. They make no strata. In a setting, their
            positions follow those of the categorical covariates, or count back from -1.
        continuous_names: Their names. A covariate that also has bands is in `names` too.
        banded: For each such covariate, its position among the categorical ones and among the
            continuous ones.
        declared_grids: The covariates that were declared by a range, and not as a list. Like the
            names, it is for messages only.
        doses: Each arm's dose, or () if the trial has none.
    """

    levels: tuple[int, ...]
    numeric: tuple[bool, ...]
    arms: int
    family: Family
    better: str
    names: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    continuous: int = 0
    continuous_names: tuple[str, ...] = dataclasses.field(default=(), compare=False)
    banded: tuple[tuple[int, int], ...] = ()
    declared_grids: tuple[int, ...] = dataclasses.field(default=(), compare=False)
    doses: tuple[float, ...] = ()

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
        return np.indices(self.levels).reshape(len(self.levels), self.strata).T

    @property
    def direction(self) -> int:
        """1 if higher is better, and -1 if lower is."""
        return 1 if self.better == "higher" else -1

    @property
    def response_model(self) -> ResponseModel:
        """All that depends on the kind of response."""
        return self.family._response_model(self.direction)

    @property
    def effect_direction(self) -> int:
        """The sign of a good effect. A log hazard ratio falls as times grow longer."""
        return self.response_model.effect_direction

    def positions(self, key: str, covariates: Iterable[str | int]) -> tuple[int, ...]:
        """Where the covariates are that a setting gives by name or by position, in order."""
        found = set()
        for each in covariates:
            if each in self.continuous_names and each not in self.names:
                raise InputError(
                    f"{key} names the continuous covariate {each!r}, but this method needs "
                    "categories. Choose one that takes numbers, or give the covariate bands too, "
                    f"as in {each} = {{ cut = [65], continuous = true }}."
                )
            if each not in (self.names if isinstance(each, str) else range(len(self.levels))):
                if not self.levels:
                    raise InputError(f"{key} names {each!r}, but the trial has no covariates.")
                raise InputError(f"{key} has an {unknown('covariate', each, self.names)}")
            found.add(self.names.index(each) if isinstance(each, str) else each)
        return tuple(sorted(found))

    def split(
        self, key: str, covariates: Iterable[str | int] | None
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Sort a setting's covariates into positions among the categorical and the continuous.

        None stands for all of them. A covariate that has both a value and bands is taken as a
        value. Under tracing, the covariates must be given by position.
        """
        first = len(self.levels)
        if covariates is None:
            covariates = [j for j in range(first + self.continuous) if j not in dict(self.banded)]
        categorical, continuous = [], set()
        for each in covariates:
            if isinstance(each, str) and each in self.continuous_names:
                continuous.add(self.continuous_names.index(each))
            elif isinstance(each, str) and each not in self.names and self.continuous:
                known = dict.fromkeys(self.names + self.continuous_names)
                raise InputError(f"{key} has an {unknown('covariate', each, known)}")
            elif not isinstance(each, str) and first <= each < first + self.continuous:
                continuous.add(each - first)
            elif not isinstance(each, str) and -self.continuous <= each < 0:
                continuous.add(each + self.continuous)
            else:
                categorical.append(each)
        return self.positions(key, categorical), tuple(sorted(continuous))

    def traced_positions(self, key: str, covariates: Iterable[str | int]) -> tuple[int, ...]:
        """`positions` under tracing, where the covariates' names must not be read."""
        return self.positions(key, by_position(key, covariates))

    def level_of(self, stratum: ArrayT, covariate: int) -> ArrayT:
        """The position of each stratum's level of one covariate."""
        return stratum // math.prod(self.levels[covariate + 1 :]) % self.levels[covariate]

    def over(self, covariates: tuple[int, ...]) -> "Layout":
        """The layout with only the categorical covariates at these positions."""

        def kept(values: tuple[Result, ...]) -> tuple[Result, ...]:
            return tuple(each for j, each in enumerate(values) if j in covariates)

        return dataclasses.replace(
            self,
            levels=kept(self.levels),
            numeric=kept(self.numeric),
            names=kept(self.names),
            banded=tuple((covariates.index(j), own) for j, own in self.banded if j in covariates),
            declared_grids=(),
        )

    def names_of(self, categorical: tuple[int, ...], continuous: Iterable[int]) -> list[str]:
        """The names of the covariates at these positions, as `split` gives them."""
        return [*self.over(categorical).names, *(self.continuous_names[j] for j in continuous)]

    def need_two_arms(self, method: str) -> None:
        """Refuse another number of arms."""
        if self.arms != 2:
            raise InputError(f"{method} is defined for two arms, but the trial has {self.arms}.")

    def need_binary(self, method: str) -> None:
        """Refuse another response."""
        if not self.family.has_two_outcomes:
            raise InputError(
                f"{method} needs a binary response, not {with_article(self.family.name)} one."
            )


def by_position(key: str, covariates: Iterable[str | int]) -> Iterable[str | int]:
    """Refuse covariates' names, which a traced layout may not know."""
    if any(isinstance(each, str) for each in covariates):
        raise InputError(f"in a part that you call yourself, give {key} as positions from 0.")
    return covariates


def pooled_over(table: ArrayT, layout: Layout, covariates: tuple[int, ...]) -> ArrayT:
    """Keep these covariates, and add up the rows of the strata that differ only in the others."""
    others = tuple(j for j in range(len(layout.levels)) if j not in covariates)
    rest = table.shape[1:]
    return table.reshape(layout.levels + rest).sum(others).reshape(-1, *rest)


def margin_row(layout: Layout, covariates: tuple[int, ...], stratum: Array) -> Array:
    """A stratum's row in a table that is `pooled_over` these covariates."""
    if len(covariates) == len(layout.levels):
        return stratum
    row = jnp.zeros_like(stratum)
    for j in covariates:
        stride, count = (jnp.full_like(row, math.prod(layout.levels[j + 1 :])), layout.levels[j])
        row = row * count + lax.rem(lax.div(stratum, stride), jnp.full_like(row, count))
    return row


def checked_covariates(key: str, covariates: object) -> tuple[str | int, ...]:
    """Check a list of covariates, each a name or a position."""
    if isinstance(covariates, Iterable) and not isinstance(covariates, str | Mapping):
        listed = tuple(covariates)
        if all(isinstance(x, str | numbers.Integral) and not isinstance(x, bool) for x in listed):
            return listed
    raise InputError(f'{key} must be a list of covariates, like ["sex"], not {covariates!r}.')


class Parameters(Module):
    """A scenario's truth, or a running trial's estimates of it. Get one from `Scenario.params`.

    For survival times, `mean` is the time at risk over the events, and `variance` is mean^2 over
    the share of patients who have an event: as for any response, n times that of the estimate.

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
        observed: In a running trial, the responses behind each estimate. In a scenario, None.
        distributions: In a scenario of a likelihood, the true distribution in each cell. `mean` and
            `variance` are then those of the responses' utilities.
        models: The fitted models whose information criteria read, where they have been fitted.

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
    observed: Array | None = None
    distributions: "CellDistributions | None" = None
    models: "tuple[FittedModel, ...] | None" = None

    def variance_at(self, mean: ArrayT) -> ArrayT:
        """The variance that other means imply. For survival times, censoring stays as it is."""
        return self.layout.response_model.variance_at(self, mean)

    @property
    def _has_models(self) -> bool:
        """Whether information criteria read a model's matrix, and not the cells' variances."""
        return self.models is not None or self.layout.family.likelihood is not None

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
