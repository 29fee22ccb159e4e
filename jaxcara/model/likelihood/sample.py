"""The weighted responses that a model is fitted to.

A fit never needs more than a list of responses with weights. A trial's rows are such a list. So are
its counts of each category, and for a normal response two points in each cell that have the cell's
moments. Those are much shorter, and give the very same estimates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import ArrayT, Number
from jaxcara.model.likelihood.interface import Dimensions, Likelihood, Predictors
from jaxcara.model.linear import precision
from jaxcara.model.parameters import Layout

# The engine carries one number for each patient. So a count's exposure is stored in its fraction,
# as the logarithm over this scale. A whole number has an exposure of 1.
_EXPOSURE_SCALE = 64.0
EXPOSURES = 1e-9, 1e9


def with_exposure(count: ArrayT, exposure: ArrayT) -> ArrayT:
    return count + exposure.__array_namespace__().log(exposure) / _EXPOSURE_SCALE


def count_and_exposure(likelihood: Likelihood, response: ArrayT) -> tuple[ArrayT, ArrayT]:
    """Undo `with_exposure`, if this model has exposures."""
    xp = response.__array_namespace__()
    if not likelihood._has_exposure:
        return response, xp.ones_like(response)
    count = abs(response.round())
    return count, xp.exp((response - count) * _EXPOSURE_SCALE)


def predictors(
    layout: Layout,
    stratum: Array,
    arm: Array,
    centred: Array | None = None,
    exposure: Number = 1.0,
    offset: Number = 0.0,
) -> Predictors:
    """Those of one patient, or of many along leading axes. `centred` are continuous covariates."""
    stratum, arm = jnp.broadcast_arrays(stratum, arm)
    columns = [jnp.zeros((*arm.shape, 0))]
    for j, count in enumerate(layout.levels):
        columns.append(layout.level_of(stratum, j)[..., None] == np.arange(1, count))
    if centred is not None:
        columns.append(jnp.broadcast_to(centred, arm.shape + centred.shape[-1:]))
    zeros = jnp.zeros(arm.shape)
    dose = jnp.asarray(layout.doses, float)[arm] if layout.doses else zeros
    covariates = jnp.concatenate(columns, axis=-1, dtype=float)
    return Predictors(arm, stratum, covariates, dose, zeros + exposure, zeros + offset)


def on_arm(x: Predictors, layout: Layout, arm: Array | int) -> Predictors:
    """The same patients, had they got this arm."""
    arms = jnp.full_like(x.arm, arm)
    return x._replace(arm=arms, dose=predictors(layout, x.stratum, arms).dose)


def cell_predictors(layout: Layout, exposure: Number = 1.0) -> Predictors:
    """Those of each cell, `[strata, arms]`, with no continuous covariate."""
    strata, arms = np.indices(layout.shape, np.int32)
    return predictors(layout, jnp.asarray(strata), jnp.asarray(arms), exposure=exposure)


def dimensions(layout: Layout, continuous: int, mean: Number = 0.0, sd: Number = 1.0) -> Dimensions:
    columns = sum(layout.levels) - len(layout.levels) + continuous
    return Dimensions(layout.arms, layout.strata, columns, layout.doses, mean, sd)


class Sample(NamedTuple):
    """Groups of patients who share their predictors, and the responses within each.

    Attributes:
        x: The predictors, along a first axis of groups.
        responses: `[groups, responses]`.
        weights: The number of patients with each of those responses.
    """

    x: Predictors
    responses: Array
    weights: Array

    @property
    def sizes(self) -> Array:
        return self.weights.sum(1)

    def dimensions(self, likelihood: Likelihood, layout: Layout) -> Dimensions:
        utilities = jnp.vectorize(likelihood._utility_of)(self.responses, self.x.exposure[:, None])
        shares = self.weights / jnp.maximum(self.weights.sum(), precision().tiny)
        mean = (shares * utilities).sum()
        sd = jnp.sqrt((shares * (utilities - mean) ** 2).sum())
        sd = jnp.where(sd > 100 * precision().eps * abs(mean), sd, 1)
        continuous = self.x.covariates.shape[1] - dimensions(layout, 0).covariates
        return dimensions(layout, continuous, *jax.lax.stop_gradient((mean, sd)))


def from_cells(x: Predictors, responses: Array, weights: Array) -> Sample:
    """From arrays whose first two axes are the strata and the arms."""
    whole = Sample(x, jnp.broadcast_to(responses, weights.shape), weights)
    count = x.arm.size
    sample: Sample = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), whole)
    return sample


def from_counts(layout: Layout, counts: Array) -> Sample:
    """From the patients in each stratum, arm and category."""
    return from_cells(cell_predictors(layout), jnp.arange(counts.shape[-1], dtype=float), counts)


def from_moments(
    likelihood: Likelihood, layout: Layout, sizes: Array, mean: Array, variance: Array
) -> Sample:
    """From each cell's size, mean and variance, for a binary model or one that reads moments."""
    if likelihood.categories:
        return from_counts(layout, sizes[..., None] * jnp.stack([1 - mean, mean], axis=-1))
    sd = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    responses = jnp.stack([mean - sd, mean + sd], axis=-1)
    return from_cells(cell_predictors(layout), responses, jnp.stack([sizes / 2] * 2, axis=-1))


def from_rows(
    likelihood: Likelihood,
    layout: Layout,
    patients: tuple[Array, Array, Array],
    is_known: Array,
    continuous: Array | None = None,
) -> Sample:
    """From each patient's stratum, arm and response, and any continuous covariates."""
    strata, arms, responses = patients
    cells = layout.strata * layout.arms
    if continuous is None and 0 < cells * len(likelihood.categories) <= len(arms):
        shape = *layout.shape, len(likelihood.categories)
        place = (strata * layout.arms + arms) * shape[2] + responses.astype(jnp.int32)
        counts = jnp.zeros(cells * shape[2]).at[jnp.where(is_known, place, 0)].add(is_known * 1.0)
        return from_counts(layout, counts.reshape(shape))
    # A row with no response copies one that has, since a model may not be finite at a zero.
    first = is_known.argmax()
    strata, arms, responses = (jnp.where(is_known, each, each[first]) for each in patients)
    if continuous is not None:
        known = jnp.where(is_known[:, None], continuous, 0)
        centre = known.sum(0) / jnp.maximum(is_known.sum(), 1)
        continuous = jnp.where(is_known[:, None], continuous, continuous[first]) - centre
    responses, exposure = count_and_exposure(likelihood, responses)
    x = predictors(layout, strata, arms.clip(0), continuous, exposure)
    return Sample(x, responses[:, None], is_known[:, None].astype(float))
