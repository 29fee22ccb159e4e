"""Each arm's effect under a fitted model, with its covariance by the delta method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.model.likelihood.coordinates import Coordinates
from jaxcara.model.likelihood.fitting import (
    Estimate,
    derivatives,
    fit,
    log_likelihood,
    penalized_loss,
)
from jaxcara.model.likelihood.information import fisher_information
from jaxcara.model.likelihood.interface import Likelihood
from jaxcara.model.likelihood.sample import Sample, on_arm
from jaxcara.model.linear import whitening
from jaxcara.model.parameters import Layout

# A gradient is in the span of the information if it leaves no more than this share outside.
_OUTSIDE_SPAN = 1e-4


class ModelFit(NamedTuple):
    """A model's estimate in a sample.

    Attributes:
        estimate: The fit's result.
        information: That of the whole sample, with any penalty's.
        root: The estimate's covariance is `root.T @ root`.
        rank: The number of parameters that the sample identifies.
        log_likelihood: Its value at the estimate, without the penalty.
    """

    estimate: Estimate
    information: Array
    root: Array
    rank: Array
    log_likelihood: Array


def fitted(likelihood: Likelihood, space: Coordinates, sample: Sample) -> ModelFit:
    return examined(likelihood, space, sample, fit(likelihood, space, sample))


def examined(
    likelihood: Likelihood, space: Coordinates, sample: Sample, found: Estimate
) -> ModelFit:
    """Add the information to an estimate. It takes any dispersion as known."""
    vector, is_kept = found.vector, ~space.has_role("dispersion")
    if likelihood._uses_expected_information:
        each = jax.vmap(lambda x: fisher_information(likelihood, space, vector, x))(sample.x)
        information = (sample.sizes[:, None, None] * each).sum(0)
        information += jnp.diag(jnp.where(found.penalized, space.penalty_sd**-2, 0))
    else:
        information = derivatives(
            penalized_loss(likelihood, space, sample, found.penalized), vector
        )[2]
    information = jnp.where(is_kept[:, None] & is_kept, information, 0)
    root, pivots = whitening(information)
    value = log_likelihood(likelihood, space.natural(vector), sample)
    return ModelFit(found, information, root, (pivots != 0).sum(), value)


def arm_effects(
    likelihood: Likelihood, space: Coordinates, vector: Array, sample: Sample, layout: Layout
) -> Array:
    """Each arm's linear predictor less the reference's, averaged over the sample's patients."""
    theta, sizes = space.natural(vector), sample.sizes
    shares = sizes / jnp.where(sizes.sum() > 0, sizes.sum(), 1)

    def of_arm(arm: Array) -> Array:
        x = on_arm(sample.x, layout, arm)
        return jax.vmap(lambda own: likelihood.linear_predictor(theta, own))(x)

    each = jax.vmap(of_arm)(jnp.arange(layout.arms, dtype=jnp.int32))
    return ((each[:-1] - each[-1]) * shares).sum(1)


def covariance_of(found: ModelFit, gradients: Array) -> tuple[Array, Array]:
    """The covariance of functions with these gradients, and whether the sample identifies each."""
    whitened = gradients @ found.root.T
    outside = gradients - whitened @ found.root @ found.information
    is_identified = abs(outside).sum(1) <= _OUTSIDE_SPAN * abs(gradients).sum(1)
    return whitened @ whitened.T, is_identified & found.estimate.converged


def effects(
    likelihood: Likelihood, space: Coordinates, found: ModelFit, sample: Sample, layout: Layout
) -> tuple[Array, Array, Array]:
    """The arms' effects, their covariance, and whether the sample identifies each."""

    def both(vector: Array) -> tuple[Array, Array]:
        value = arm_effects(likelihood, space, vector, sample, layout)
        return value, value

    gradients, value = jax.jacrev(both, has_aux=True)(found.estimate.vector)
    return value, *covariance_of(found, jnp.where(space.has_role("dispersion"), 0, gradients))
