"""The true distribution of the response in each cell of a scenario."""

from collections.abc import Callable, Mapping
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import Floats, Ints, Number, Result, Values
from jaxcara.model.likelihood.interface import Likelihood, Predictors, Theta
from jaxcara.model.likelihood.sample import Sample, from_cells, predictors, with_exposure
from jaxcara.model.parameters import Layout, margin_row
from jaxcara.tracing.pytrees import Module, static

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


class CellDistributions(Module):
    """Each cell has parameters of its own, so that a scenario can break the model.

    Attributes:
        theta: The parameters, each with two leading axes for the strata and the arms.
        offset: Each cell's `Predictors.offset`.
        acts_as: For each arm, the arm that the model is told of. In a null it is the reference.
        exposure: The two ends of a uniform distribution of exposures, or None for 1.
        layout: The scenario's whole structure.
        likelihood: The model.
        used: The categorical covariates that a design sees, if not all.
        prevalence: With `used`, each of the scenario's own strata's share of the patients.
        tilt: A relative change in the probability of each outcome in each cell. The large-sample
            theory differentiates in it, to find how sampling noise moves an estimate.
    """

    theta: Mapping[str, Values]
    offset: Values
    acts_as: Ints
    exposure: Floats | None
    layout: Layout = static()
    likelihood: Likelihood = static()
    used: tuple[int, ...] | None = static(default=None)
    prevalence: Values | None = None
    tilt: Array | None = None

    def of_patient(
        self, stratum: Array, arm: Array, centred: Array | None = None, offset: Number = 0.0
    ) -> tuple[Theta, Predictors]:
        """The model's arguments. Without `centred`, continuous covariates are at their means."""
        own = jax.tree.map(jnp.asarray, self)
        centred = jnp.zeros(self.layout.continuous) if centred is None else centred
        offset = own.offset[stratum, arm] + offset
        x = predictors(self.layout, stratum, own.acts_as[arm], centred, self.mean_exposure, offset)
        return {name: value[stratum, arm] for name, value in own.theta.items()}, x

    @property
    def mean_exposure(self) -> Number:
        return 1.0 if self.exposure is None else jnp.mean(self.exposure)

    def _exposures(self) -> tuple[Array, Array]:
        """Exposures and weights, whose weighted sums are expectations."""
        if self.exposure is None:
            return jnp.ones(1), jnp.ones(1)
        low, high = self.exposure
        return jnp.asarray(low + (high - low) * (_NODES + 1) / 2), jnp.asarray(_WEIGHTS / 2)

    def draw(
        self, theta: Theta, x: Predictors, level: Array, exposure_level: Callable[[], Array]
    ) -> Array:
        """A response as the engine carries it."""
        if self.exposure is None:
            return jnp.asarray(self.likelihood.draw(theta, level, x), float)
        low, high = self.exposure
        x = x._replace(exposure=low + (high - low) * exposure_level())
        return with_exposure(jnp.asarray(self.likelihood.draw(theta, level, x), float), x.exposure)

    def moments(self, theta: Theta, x: Predictors) -> tuple[Array, Array]:
        """The mean and the variance of one patient's utility."""
        exposures, weights = self._exposures()
        each = jax.vmap(lambda t: self.likelihood._moments(theta, x._replace(exposure=t)))
        means, variances = each(exposures)
        if self.exposure is None:
            return means[0], variances[0]
        # A rate's mean is the same at any exposure.
        return means[0], weights @ variances

    def over_cells(self, function: Callable[[Theta, Predictors], Result]) -> Result:
        """Call a function with the arguments of each cell, along two new leading axes."""
        cells = jax.vmap(jax.vmap(lambda *cell: function(*self.of_patient(*cell))))
        return cells(*np.indices(self.layout.shape, np.int32))

    def outcomes(self) -> tuple[Array, Array, Array]:
        """Exposures, then responses and their weights, `[strata, arms, exposures, n]`."""
        exposures, shares = self._exposures()

        def of_cell(theta: Theta, x: Predictors) -> tuple[Array, Array]:
            each = jax.vmap(lambda t: self.likelihood._outcomes(theta, x._replace(exposure=t)))
            values, weights = each(exposures)
            return values, shares[:, None] * weights

        return exposures, *self.over_cells(of_cell)

    def over(self, covariates: tuple[int, ...], prevalence: Values) -> Self:
        """As a design sees it that uses only these categorical covariates."""
        return self.replace(used=covariates, prevalence=prevalence)

    def expected_sample(self, sizes: Array, covariates: tuple[int, ...] | None = None) -> Sample:
        """The responses that cells of these sizes expect, for a model of these covariates.

        After `over`, `sizes` has a row for each group of strata that the design sees.
        """
        exposures, values, weights = self.outcomes()
        if self.tilt is not None:
            weights = weights * (1 + self.tilt)
        strata, arms = (jnp.asarray(each) for each in np.indices(self.layout.shape, np.int32))
        covariates = self.used if covariates is None else covariates
        layout = self.layout if covariates is None else self.layout.over(covariates)
        if covariates is not None:
            strata = margin_row(self.layout, covariates, strata)
        if self.prevalence is not None:
            rows, shares = strata[:, 0], jnp.asarray(self.prevalence) + 1e-30
            sizes = (
                sizes[rows] * (shares / jnp.zeros(len(sizes)).at[rows].add(shares)[rows])[:, None]
            )
        # Each exposure makes a group of its own, beside the arms.
        count = len(exposures)
        strata, arms = (each.repeat(count, axis=1) for each in (strata, arms))
        x = predictors(layout, strata, arms, exposure=jnp.tile(exposures, layout.arms))
        shape = *arms.shape, values.shape[-1]
        weights = sizes[..., None, None] * weights
        return from_cells(x, values.reshape(shape), weights.reshape(shape))
