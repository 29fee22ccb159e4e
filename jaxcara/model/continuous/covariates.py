"""A scenario's continuous covariates: who enrols, and how the response depends on them.

Continuous covariates make no strata. A patient is drawn in a stratum as in any trial, and then gets
values from a `Distribution`. If a covariate also has bands, its value then moves the patient to the
stratum of that band. On the scale of the link, the patient's mean response is the stratum's `base`
plus a `CovariateEffect`.

The rest of the library reads `Truth.params`, which has a row for each stratum. Those are *marginal*
numbers: averages over the stratum's patients. So the true effects, the nulls, and every design or
test that ignores the continuous covariates need to know nothing of them.

Example:
    >>> scenario = jc.Scenario(
    ...     {"new": 1, "control": 0}, sd=3, covariates={"age": "continuous"},
    ...     distribution={"age": {"mean": 60, "sd": 10}}, slope={"age": 0.4},
    ... )
    >>> scenario.params.variance.round(1)  # 3^2 + (0.4 * 10)^2
    array([[25., 25.]])
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.hints import ArrayT, Floats, Ints, Number
from jaxcara.model.continuous.distributions import Distribution
from jaxcara.model.continuous.effects import CovariateEffect
from jaxcara.model.links import link_of
from jaxcara.model.parameters import Layout
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import Function, Module


class Population(NamedTuple):
    """Patients who stand for all who could enrol.

    Attributes:
        values: Their covariates, `[patients, covariates]`.
        groups: A label for each patient.
        of_stratum: The label of each stratum's patients. Strata can share their patients.
    """

    values: Floats
    groups: Ints
    of_stratum: Ints


def _averages(
    function: Function[Array], population: Population, arguments: tuple[object, ...]
) -> Array:
    def in_stratum(stratum: Array) -> Array:
        is_in = population.groups == population.of_stratum[stratum]
        # A stratum with no patient still needs numbers, so it takes everyone's.
        is_in = is_in | ~is_in.any()
        each = jax.vmap(lambda values: function(*arguments, stratum, values))(population.values)
        return jnp.where(is_in, each.T, 0).sum(-1).T / is_in.sum()

    return lax.map(in_stratum, jnp.arange(len(population.of_stratum), dtype=jnp.int32))


class ContinuousCovariates(Module):
    """The parts that are explained above.

    Attributes:
        cuts: For each covariate of `Layout.banded`, the values at which new bands begin.
        base: Each cell's mean response where the `effect` is zero, as at the covariates' means.
            Survival times have their lifetimes in its place.
        sd: Each cell's residual SD, if the response has its own.
        drift: What the scenario's drift adds to each cell's marginal mean by the trial's end.
    """

    distribution: Distribution
    effect: CovariateEffect
    cuts: tuple[Floats, ...]
    base: Floats
    sd: Floats | None = None
    drift: Floats | None = None

    def means(self, layout: Layout, stratum: Array, values: Array, drift: Number = 0) -> Array:
        """One patient's mean response on each arm. `drift` is added to the stratum's `base`."""
        link, base = link_of(layout.family), jnp.asarray(self.base)[stratum] + drift
        return link.mean(link.line(base) + self.effect.at(layout, stratum, values))

    def variances(self, layout: Layout, stratum: Array, means: Array) -> Array:
        """That patient's variance on each arm."""
        return layout.family.variance(means) if self.sd is None else jnp.square(self.sd[stratum])

    def placed(self, layout: Layout, stratum: ArrayT, values: ArrayT) -> ArrayT:
        """Move patients to the strata of their values' bands. Their other levels stay."""
        for (categorical, continuous), cuts in zip(layout.banded, self.cuts, strict=True):
            band = (values[..., continuous, None] >= cuts).sum(-1).astype(stratum.dtype)
            stride = math.prod(layout.levels[categorical + 1 :])
            stratum = stratum + stride * (band - layout.level_of(stratum, categorical))
        return stratum

    def population(self, layout: Layout) -> Population:
        values, strata = self.distribution.population()
        if strata is not None:
            return Population(values, strata, np.arange(layout.strata))
        # A patient's label is the stratum of their bands, at the first level of all else.
        every, labels = np.arange(layout.strata), np.zeros(layout.strata, int)
        for j, _ in layout.banded:
            labels += layout.level_of(every, j) * math.prod(layout.levels[j + 1 :])
        return Population(values, self.placed(layout, np.zeros(len(values), int), values), labels)

    def averaged(
        self, layout: Layout, function: Callable[..., Array], *arguments: object
    ) -> Floats:
        """Each stratum's average of `function(*arguments, stratum, values)` over its patients."""
        population = self.population(layout)
        return np.asarray(run_once(_averages, Function(function), population, arguments))
