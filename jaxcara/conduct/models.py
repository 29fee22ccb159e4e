"""The models that are fitted to a real trial: its likelihood, or dose-response curves."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcara.hints import Floats
from jaxcara.inference.cells import divided
from jaxcara.inference.maximum_likelihood import sample_of
from jaxcara.inference.method import Method
from jaxcara.inference.multiple_contrasts import takes_doses, usual_shapes
from jaxcara.model.data import TrialData
from jaxcara.model.likelihood import effects
from jaxcara.model.likelihood.coordinates import Coordinates
from jaxcara.model.likelihood.dose_response import Curve, DoseResponse
from jaxcara.model.likelihood.interface import Likelihood
from jaxcara.model.likelihood.sample import from_moments
from jaxcara.model.parameters import Layout
from jaxcara.model.scenario import Scenario
from jaxcara.procedures.procedure import Procedure, known_aim
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import Module, static


class ModelEstimates(NamedTuple):
    """One model, fitted by maximum likelihood with the covariates that the test adjusts for.

    Attributes:
        name: The model's name.
        estimates: Each parameter's estimate, by name.
        errors: Their standard errors. A dispersion's is NaN, like that of one that is infinite.
        log_likelihood: Its greatest value.
        aic: Akaike's criterion, which is lower for a better model.
        penalized: The parameters whose estimates do not exist without a penalty.
        target_dose: For a curve, the dose at which it gains the test's `target_effect`. It is NaN
            if the curve never does so within the doses, and None if no effect was named.
    """

    name: str
    estimates: dict[str, float]
    errors: dict[str, float]
    log_likelihood: float
    aic: float
    penalized: list[str]
    target_dose: float | None


class _Fitting(Module):
    likelihood: Likelihood = static()
    analysis: Method
    target_effect: float | None

    def run(self, data: TrialData) -> dict[str, object]:
        model, (categorical, continuous) = self.likelihood, self.analysis._split(data.layout)
        if continuous or not model._reads_moments:
            sample, layout = sample_of(model, data, categorical, continuous)
        else:
            cells, layout = (
                self.analysis.cells(data.replace(capacity=None)),
                data.layout.over(categorical),
            )
            variance = divided(cells.squares, cells.observed)
            sample = from_moments(model, layout, cells.observed, cells.average, variance)
        space = Coordinates(model, sample.dimensions(model, layout))
        found = effects.fitted(model, space, sample)
        vector, theta = found.estimate.vector, space.natural(found.estimate.vector)
        gradients = jax.jacfwd(lambda at: space.flat(space.natural(at)))(vector)
        covariance, is_known = effects.covariance_of(found, gradients)
        variances = jnp.diagonal(covariance) * model._variance_factor(
            sample.weights.sum(), found.rank
        )
        is_known &= ~found.estimate.runs_off | (variances < 1e4)
        dose = None
        if self.target_effect is not None:
            dose = model._target_dose(theta, layout.direction * self.target_effect)
        by_name = space.by_name
        return {
            "theta": {
                name: jnp.where(found.estimate.converged, x, jnp.nan) for name, x in theta.items()
            },
            "errors": by_name(jnp.where(is_known, jnp.sqrt(variances), jnp.nan)),
            "penalized": by_name(found.estimate.penalized),
            "order": by_name(jnp.arange(len(vector))),
            "log_likelihood": jnp.where(found.estimate.converged, found.log_likelihood, jnp.nan),
            "count": found.rank + space.has_role("dispersion").sum(),
            "dose": dose,
        }


def _likelihoods(layout: Layout, design: Procedure, analysis: Method) -> Iterator[Likelihood]:
    if layout.family.likelihood is not None:
        yield layout.family.likelihood
    elif takes_doses(layout):
        aim = known_aim(design)
        curves = [*(curve for curve, _ in (aim._curves if aim else ()))]
        curves += analysis._curves[0] or usual_shapes(layout.doses)
        for curve in map(Curve, dict.fromkeys(curve.name for curve in curves)):
            if len(curve.keys) <= len(set(layout.doses)):
                yield DoseResponse.of(curve, layout)


def category_counts(data: TrialData) -> Floats | None:
    model, rows = data.layout.family.likelihood, data.patients
    if model is None or rows is None or not model.categories:
        return None
    counts = np.zeros((data.layout.arms, len(model.categories)))
    np.add.at(counts, (rows.arm, rows.response.astype(int)), rows.is_known)
    return counts


def _column_names(trial: Scenario, analysis: Method) -> list[str]:
    layout = trial.params.layout
    names = layout.over(analysis.covariates).names
    levels = [f"{name}={level}" for name in names for level in trial.covariates[name][1:]]
    return levels + layout.names_of((), analysis.continuous_covariates)


def fitted_models(
    trial: Scenario, design: Procedure, analysis: Method, data: TrialData
) -> list[ModelEstimates]:
    results, columns, effect = [], _column_names(trial, analysis), analysis._curves[1]
    for model in _likelihoods(data.layout, design, analysis):
        found = jax.tree.map(
            np.asarray, run_once(_Fitting.run, _Fitting(model, analysis, effect), data)
        )
        labels, entries = model._entry_names(trial.arms, columns), {}
        for key in sorted(found["order"], key=lambda key: found["order"][key].min(initial=10**6)):
            for index in np.ndindex(found["theta"][key].shape):
                own = labels[key][index[0]] if key in labels else ", ".join(map(str, index))
                entries[f"{key}[{own}]" if index else key] = key, index
        estimates, errors, penalized = (
            {name: found[part][key][index].item() for name, (key, index) in entries.items()}
            for part in ("theta", "errors", "penalized")
        )
        value, dose = float(found["log_likelihood"]), found["dose"]
        if dose is not None:
            dose = float(dose) if dose <= max(data.layout.doses) else np.nan
        aic = 2 * int(found["count"]) - 2 * value
        lacking = [name for name, is_penalized in penalized.items() if is_penalized]
        results.append(ModelEstimates(model.name, estimates, errors, value, aic, lacking, dose))
    return results
