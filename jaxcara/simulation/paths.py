"""Metrics of trials at their checkpoints, after given numbers of patients."""

import numpy as np
from jax import Array

from jaxcara.hints import Floats
from jaxcara.inference.wald import stratum_weights
from jaxcara.model.arms import over_reference
from jaxcara.model.basis import Basis, cell_rows
from jaxcara.model.parameters import Parameters
from jaxcara.simulation.trials import Trials
from jaxcara.tracing.compiling import run_once


def _model_rows(regressors: Basis, params: Parameters) -> Array:
    return cell_rows(regressors.columns(params.layout, params.grid), params.layout.arms)


def _fitted_effects(rows: Floats, weights: Floats, means: Floats) -> Floats:
    """Least squares' difference of each arm from the last: NaN while an arm has no response."""
    arms = rows.shape[1]
    products = np.einsum("...sk,ski,skj->...ij", weights, rows, rows)
    moments = np.einsum("...sk,ski->...i", weights * means, rows)
    levels = (np.linalg.pinv(products, 1e-11, hermitian=True) @ moments[..., None])[..., :arms, 0]
    is_seen = (weights.sum(-2) > 0).all(-1, keepdims=True)
    return np.where(is_seen, over_reference(levels), np.nan)


def _weighted_effects(weights: Floats, means: Floats) -> Floats:
    return (weights * over_reference(means)).sum(-2)


def squared_error(trials: Trials) -> Floats:
    """The squared error of each arm's estimated difference from the last arm."""
    (assigned, observed, average), truth = trials.path, trials.truth
    prevalence = np.asarray(truth.params.prevalence)[:, None]
    if (model := trials.spec.design._working_model) is not None:
        # It is judged by its own model, whose true effect is the best fit to the true means.
        rows = run_once(_model_rows, model, truth.params)
        effects = _fitted_effects(
            rows, np.broadcast_to(prevalence, rows.shape[:2]), truth.average_mean
        )
        return (_fitted_effects(rows, observed, average) - effects) ** 2
    own = np.asarray(stratum_weights(trials.data.replace(assigned=assigned, observed=observed)))
    # If recruitment follows the data, there is no population but the trial's own.
    mix = prevalence if truth.recruitment is None else own
    return (_weighted_effects(own, average) - _weighted_effects(mix, truth.average_mean)) ** 2
