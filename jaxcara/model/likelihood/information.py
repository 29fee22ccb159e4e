"""A fitted model as criteria see it: its parameters, and the Fisher information of each cell."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import Number
from jaxcara.model.likelihood.coordinates import Coordinates
from jaxcara.model.likelihood.interface import Likelihood, Predictors, Theta
from jaxcara.model.likelihood.sample import cell_predictors
from jaxcara.model.parameters import Layout
from jaxcara.tracing.pytrees import Module, static


def scores(
    likelihood: Likelihood, space: Coordinates, vector: Array, values: Array, x: Predictors
) -> Array:
    """The gradient of the log-likelihood at each of one patient's possible responses."""
    return jax.jacfwd(lambda at: likelihood._log_likelihoods(space.natural(at), values, x))(vector)


def fisher_information(
    likelihood: Likelihood, space: Coordinates, vector: Array, x: Predictors
) -> Array:
    """That of one patient, with zeros in the rows and columns of any dispersion."""
    values, weights = likelihood._linear_outcomes(space.natural(vector), x)
    is_kept = (weights[:, None] > 0) & ~space.has_role("dispersion")
    each = jnp.where(is_kept, scores(likelihood, space, vector, values, x), 0)
    return (weights[:, None, None] * each[:, :, None] * each[:, None, :]).sum(0)


class FittedModel(Module):
    """One model in `Parameters.models`. Its matrices leave out any dispersion.

    They are in the coordinates of the fit, which stay well scaled beside a bound.

    Attributes:
        theta: The parameters' values, by name.
        information: One patient's Fisher information in each cell, `[strata, arms, p, p]`.
        slopes: The derivative of each parameter in the coordinates, by name.
        weight: Its share of a criterion that is averaged over several models.
        likelihood: The model.
        names: The names of the parameters that are not dispersions, in the model's order.
        of_interest: For each coordinate, whether it is of interest.
        doses: Those of all the trial's arms, including any that have left.
    """

    theta: Theta
    information: Array
    slopes: Theta
    weight: Number
    likelihood: Likelihood = static()
    names: tuple[str, ...] = static()
    of_interest: tuple[bool, ...] = static()
    doses: tuple[float, ...] = static()

    @staticmethod
    def at(
        likelihood: Likelihood,
        space: Coordinates,
        vector: Array,
        layout: Layout,
        exposure: Number = 1.0,
        weight: Number = 1.0,
    ) -> "FittedModel":
        kept = np.flatnonzero(~space.has_role("dispersion"))

        def of_cell(x: Predictors) -> Array:
            return fisher_information(likelihood, space, vector, x)[kept][:, kept]

        slopes = jax.jacfwd(space.natural)(vector)
        return FittedModel(
            space.natural(vector),
            jax.vmap(jax.vmap(of_cell))(cell_predictors(layout, exposure)),
            {name: slope[..., kept] for name, slope in slopes.items()},
            weight,
            likelihood,
            tuple(name for name, each in space.parameters.items() if each.role != "dispersion"),
            tuple(space.has_role("interest")[kept].tolist()),
            layout.doses,
        )

    def of_arms(self, take: Callable[[Array], Array]) -> "FittedModel":
        """With the arms that a function of a table's last axis takes."""
        return self.replace(
            information=jnp.moveaxis(take(jnp.moveaxis(self.information, 1, -1)), -1, 1)
        )

    @property
    def jacobian(self) -> Array:
        """The derivative of the parameters in the coordinates, `[p, p]`."""
        count = len(self.of_interest)
        return jnp.concatenate([self.slopes[name].reshape(-1, count) for name in self.names])

    def moments(self, layout: Layout, exposure: Number = 1.0) -> tuple[Array, Array]:
        """The mean and the variance of the utility in each cell."""
        of_cell = jax.vmap(jax.vmap(lambda x: self.likelihood._moments(self.theta, x)))
        return of_cell(cell_predictors(layout, exposure))
