"""The biased coin where its estimates are a model's, by maximum likelihood.

`BiasedCoin.for_trial` gives this form if the response is a likelihood, or if the target names a
dose-response model. Each fit starts from the last, and with cohorts it is made once for each. The
target is still solved for every patient, so that its settings act through no state.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara.errors import InputError
from jaxcara.model.data import TrialData
from jaxcara.model.estimators import borrows
from jaxcara.model.likelihood.candidates import (
    Candidate,
    candidates,
    mean_exposure,
    with_model_means,
    with_models,
)
from jaxcara.model.likelihood.coordinates import Coordinates
from jaxcara.model.likelihood.fitting import RUNNING_TOLERANCE, fit
from jaxcara.model.likelihood.information import FittedModel
from jaxcara.model.likelihood.interface import Likelihood
from jaxcara.model.likelihood.sample import Sample, from_counts, from_moments, from_rows
from jaxcara.model.parameters import Layout, Parameters
from jaxcara.model.patient import Patient
from jaxcara.procedures.by_covariates import Wrapper
from jaxcara.procedures.procedure import Choice, Procedure, allocates_as_ours
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import is_traced, static

if TYPE_CHECKING:
    from jaxcara.procedures.biased_coin import BiasedCoin

PENALIZED_FITS = "penalized_fits"


class Fits(NamedTuple):
    """The latest estimates.

    Attributes:
        models: Each model, with its information.
        mean: Each cell's mean.
        variance: Each cell's variance.
        starts: Where each model's next fit begins.
        is_penalized: Whether some model's estimate needed its penalty.
        converged: False if some fit failed.
    """

    models: tuple[FittedModel, ...]
    mean: Array
    variance: Array
    starts: tuple[Array, ...]
    is_penalized: Array
    converged: Array


class _State(NamedTuple):
    """`responses` has the counts of each category, a row for each patient, or else nothing."""

    target: Array
    fits: Fits
    responses: Array | None
    penalized: Array


class ModelCoin(Wrapper[_State]):
    """It runs the `inner` coin at the models' estimates.

    Attributes:
        keeps: How it holds the responses: as "counts", in "rows", or in the "tables" alone.
    """

    inner: "BiasedCoin"
    keeps: str = static()

    @staticmethod
    def of(coin: "BiasedCoin", layout: Layout) -> Procedure:
        """The coin in this form, if the trial or its target has a model."""
        which = candidates(layout, coin.target._curves)
        if not which or not allocates_as_ours(coin):
            return coin
        if borrows(coin.estimator):
            if coin.target._curves:
                raise InputError("the target's model is the design's estimator, so give no other.")
            return coin
        model = which[0].likelihood
        is_smoothed = not is_traced(coin.smoothing) and coin.smoothing != type(coin).smoothing
        for key, is_given in ("variance", coin.variance is not None), ("smoothing", is_smoothed):
            if is_given:
                raise InputError(f"{key} does not apply: the coin fits the {model.name} model.")
        keeps = "tables" if model._reads_moments else "counts" if model.categories else "rows"
        return ModelCoin(coin.replace(monitoring=None), keeps, monitoring=coin.monitoring)

    @property
    def keeps_responses(self) -> bool:  # type: ignore[override]
        return self.keeps == "rows"

    @property
    def records_responses(self) -> bool:
        return self.keeps != "tables"

    @property
    def _fits_responses(self) -> bool:
        return True

    @property
    def _has_own_measures(self) -> bool:
        return True

    def aim(self) -> Target:
        return self.inner.target

    def _candidates(self, layout: Layout) -> list[Candidate]:
        return candidates(layout, self.inner.target._curves)

    def _sample(self, likelihood: Likelihood, kept: Array | None, data: TrialData) -> Sample:
        if kept is None:
            variance = data.squares / jnp.maximum(data.observed, 1)
            return from_moments(likelihood, data.layout, data.observed, data.average, variance)
        if self.keeps == "counts":
            return from_counts(data.layout, kept)
        is_known, stratum, arm, response = kept.T
        patients = stratum.astype(jnp.int32), arm.astype(jnp.int32), response
        return from_rows(likelihood, data.layout, patients, is_known > 0)

    def _fitted(
        self, last: Fits | None, kept: Array | None, data: TrialData, is_needed: Array | bool
    ) -> Fits:
        layout, which = data.layout, self._candidates(data.layout)
        models, starts, is_penalized, converged = [], [], jnp.array(False), jnp.array(True)
        for j, (likelihood, weight, is_fixed) in enumerate(which):
            sample = self._sample(likelihood, kept, data)
            space = Coordinates(likelihood, sample.dimensions(likelihood, layout))
            vector, start = space.start, space.start + jnp.nan
            if last is not None and not is_fixed:
                found = fit(likelihood, space, sample, last.starts[j], RUNNING_TOLERANCE, is_needed)
                vector, is_empty = found.vector, sample.weights.sum() == 0
                is_lost = found.runs_off | ~found.converged | is_empty | jnp.logical_not(is_needed)
                start = jnp.where(is_lost, jnp.nan, vector)
                is_penalized |= found.penalized.any() | is_empty
                converged &= found.converged
            exposure = mean_exposure(sample)
            models.append(FittedModel.at(likelihood, space, vector, layout, exposure, weight))
            starts.append(start)
        params = self.inner.estimates(data).replace(models=tuple(models))
        params = with_model_means(params, which, exposure)
        fits = Fits(
            tuple(models), params.mean, params.variance, tuple(starts), is_penalized, converged
        )
        # A loop's state must keep its types, so no number may stay a plain Python one.
        return jax.tree.map(lambda x: lax.convert_element_type(x, jnp.result_type(x)), fits)  # type: ignore[no-any-return]

    def start(self, data: TrialData) -> _State:
        layout, kept = data.layout, None
        if self.keeps == "counts":
            kept = jnp.zeros(
                (*layout.shape, len(self._candidates(layout)[0].likelihood.categories))
            )
        elif self.keeps == "rows":
            kept = jnp.zeros((data.capacity, 4))
        fits = self._fitted(None, kept, data, False)
        return _State(self.inner.target.neutral(layout), fits, kept, jnp.zeros((), jnp.int32))

    def record_patient_response(
        self, state: _State, data: TrialData, patient: Patient, arm: Array, response: Array
    ) -> _State:
        kept = state.responses
        if kept is None:
            return state
        if self.keeps == "counts":
            is_at = jnp.arange(kept.shape[-1]) == response
            return state._replace(
                responses=kept + (data.cell(patient.stratum, arm)[..., None] & is_at)
            )
        row = jnp.array([1, patient.stratum, arm, response], float)
        return state._replace(
            responses=lax.dynamic_update_index_in_dim(kept, row, patient.number, 0)
        )

    def record_cohort(self, state: _State, data: TrialData) -> _State:
        return state._replace(fits=self._fitted(state.fits, state.responses, data, True))

    def _current_estimates(self, state: _State, data: TrialData) -> Parameters:
        fits = state.fits
        return self.inner.estimates(data).replace(
            mean=fits.mean, variance=fits.variance, models=fits.models
        )

    def choose_for_patient(
        self, state: _State, data: TrialData, patient: Patient
    ) -> Choice[_State]:
        return self.inner._limited(self._lean(state, data, patient.stratum), data, patient.stratum)

    def _lean(self, state: _State, data: TrialData, stratum: Array) -> Choice[_State]:
        is_adapting = self.inner.owed(data, stratum).sum() == 0
        if self.inner.cohort is None:
            state = state._replace(
                fits=self._fitted(state.fits, state.responses, data, is_adapting)
            )
        choice = self.inner._steered(
            state.target, self._current_estimates(state, data), data, stratum
        )
        penalized = state.penalized + (state.fits.is_penalized & is_adapting)
        # As after a failed solve, the patient is then steered toward equal shares.
        neutral = self.inner.target.neutral(data.layout)[stratum]
        return Choice(
            jnp.where(state.fits.converged, choice.probabilities, neutral),
            state._replace(target=choice.state, penalized=penalized),
            choice.converged & state.fits.converged,
        )

    def measures(self, state: _State) -> dict[str, Array]:
        return {PENALIZED_FITS: state.penalized}

    def limiting_estimates(self, params: Parameters, allocation: Array) -> Parameters:
        """What its estimates tend to in a scenario, at these shares."""
        fitted = with_models(params, self.inner.target._curves, allocation)
        exposure = 1.0 if params.distributions is None else params.distributions.mean_exposure
        return with_model_means(fitted, self._candidates(params.layout), exposure)
