"""The scenarios that a table gives when its response is a likelihood, or its arms are doses."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.likelihood.coordinates import Coordinates
from jaxcara.model.likelihood.fitting import Estimate, fit
from jaxcara.model.likelihood.interface import Theta
from jaxcara.model.likelihood.sample import cell_predictors, count_and_exposure, from_rows
from jaxcara.model.parameters import Parameters
from jaxcara.tables.sample import Sample
from jaxcara.tracing.compiling import run_once


class ModelKeys(NamedTuple):
    """A scenario's keys at the estimates, and whether those needed a penalty."""

    keys: dict[str, object]
    is_penalized: bool


def _fit(
    params: Parameters, patients: tuple[Array, Array, Array], continuous: Array | None
) -> tuple[Theta, Array, Estimate]:
    """The estimates, and each cell's linear predictor at the continuous covariates' means."""
    layout, model = params.layout, params.layout.family.likelihood
    assert model is not None
    sample = from_rows(model, layout, patients, jnp.ones(len(patients[0]), bool), continuous)
    space = Coordinates(model, sample.dimensions(model, layout))
    found = fit(model, space, sample)
    theta, x = space.natural(found.vector), cell_predictors(layout)
    x = x._replace(covariates=jnp.pad(x.covariates, [(0, 0), (0, 0), (0, layout.continuous)]))
    return theta, jax.vmap(jax.vmap(lambda own: model.linear_predictor(theta, own)))(x), found


def model_keys(sample: Sample, is_null: bool) -> ModelKeys:
    """Fit one of our own likelihoods, with every covariate. In the null, all arms are alike."""
    trial, model = sample.trial, sample.trial.params.layout.family.likelihood
    assert model is not None
    arms = np.full_like(sample.arms, len(trial.arms) - 1) if is_null else sample.arms
    patients = sample.strata.astype(np.int32), arms.astype(np.int32), sample.responses
    continuous = sample.covariates if trial.continuous else None
    theta, lines, found = run_once(_fit, trial.params, patients, continuous)
    if not found.converged:
        raise InputError(f"the {model.name} model could not be fitted to these patients.")
    exposures: Floats = count_and_exposure(model, sample.responses)[1]
    keys = model._estimated_keys(theta, np.asarray(lines), trial.arms, exposures)
    if trial.continuous:
        slopes = theta["slopes"][-len(trial.continuous) :].tolist()
        keys["slope"] = dict(zip(trial.continuous, slopes, strict=True))
    return ModelKeys(keys, bool(found.penalized.any()))
