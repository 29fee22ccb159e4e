"""Trials as they stood after given numbers of patients."""

from typing import Any

import numpy as np

from jaxcara.engine.trial import TrialState
from jaxcara.inference.wald import stratum_weights
from jaxcara.model.basis import Basis, cell_rows
from jaxcara.model.parameters import Floats, Parameters
from jaxcara.model.truth import Truth
from jaxcara.procedures import Procedure, Robust
from jaxcara.simulation.balance import imbalance
from jaxcara.tracing.compiling import run_once


def _model_rows(regressors: Basis, params: Parameters) -> Any:
    return cell_rows(regressors.columns(params.layout, params.grid), params.layout.arms)


def _fitted_effects(rows: Floats, weights: Floats, means: Floats) -> Floats:
    """Least squares' difference of each arm from the last: NaN while an arm has no response."""
    arms = rows.shape[1]
    products = np.einsum("...sk,ski,skj->...ij", weights, rows, rows)
    moments = np.einsum("...sk,ski->...i", weights * means, rows)
    levels = (np.linalg.pinv(products, 1e-11, hermitian=True) @ moments[..., None])[..., :arms, 0]
    is_seen = (weights.sum(-2) > 0).all(-1, keepdims=True)
    return np.where(is_seen, levels[..., :-1] - levels[..., -1:], np.nan)


def _weighted_effects(weights: Floats, means: Floats) -> Floats:
    return (weights * (means[..., :-1] - means[..., -1:])).sum(-2)


@np.errstate(invalid="ignore")
def path_measures(trials: TrialState, design: Procedure, truth: Truth) -> dict[str, Floats]:
    if trials.path is None:
        return {}
    path, data = trials.path, trials.data
    if trials.monitor_state is not None or trials.duration is not None:
        # A trial that has ended stays as it is.
        end = np.stack([data.assigned, data.observed, data.average], 1)[:, None]
        sizes, size = (each[:, :, :1].sum((3, 4), keepdims=True) for each in (path, end))
        path = np.where((sizes > size) | (sizes == 0), end, path)
    assigned, observed, average = np.moveaxis(path, 2, 0)
    measures = {
        "path_allocation": assigned / assigned.sum(-1, keepdims=True),
        "path_imbalance": imbalance(assigned),
    }
    if data.layout.family.is_censored:
        return measures
    if isinstance(design, Robust):
        # It is judged by its own model, whose true effect is the best fit to the true means.
        rows = run_once(_model_rows, design.regressors, truth.params)
        weights = np.broadcast_to(truth.params.prevalence[:, None], rows.shape[:2])
        error = _fitted_effects(rows, observed, average) - _fitted_effects(
            rows, weights, truth.average_mean
        )
    else:
        own = stratum_weights(trials.data.replace(assigned=assigned, observed=observed))
        # If recruitment follows the data, there is no population but the trial's own.
        mix = np.asarray(truth.params.prevalence)[:, None] if truth.recruitment is None else own
        error = _weighted_effects(own, average) - _weighted_effects(mix, truth.average_mean)
    return measures | {"path_squared_error": error**2}
