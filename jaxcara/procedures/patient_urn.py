"""The functional urn on continuous covariates, with no grid.

The urn is a function of the covariates, but it is only ever read at the values of the trial's own
patients. So those are drawn first, and an urn is carried for each of them. No urn's balls depend on
who else is yet to come.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.errors import InputError
from jaxcara.model.continuous.features import values_of
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.patient import Patient
from jaxcara.procedures.coupling import Observation
from jaxcara.procedures.on_patients import Estimates, OnPatients, for_patients
from jaxcara.procedures.procedure import Choice
from jaxcara.procedures.remaining import target_over_remaining
from jaxcara.targets.target import Target

if TYPE_CHECKING:
    from jaxcara.procedures.urn import Urn

# The patients at whom `jaxcara target` shows the urn's limit.
_SHOWN_PATIENTS = 32


class _Urns(NamedTuple):
    """The running fit, every patient of the trial, their balls, and whether each was solved."""

    estimates: Estimates
    patients: Patient
    balls: Array
    is_solved: Array


class PatientUrn(OnPatients[_Urns]):
    inner: "Urn"

    @property
    def _patient_target(self) -> tuple[Target, int]:
        return self.inner.aim(), _SHOWN_PATIENTS

    def check(self, params: Parameters) -> None:
        urn = self.inner
        if urn.distribution is not None:
            raise InputError(
                'on continuous covariates the urn needs distribution = "model", as any other has '
                "a row for each stratum."
            )
        if urn.has_target and not urn.replacement._is_separable:
            raise InputError(
                "on continuous covariates the urn takes only a target that treats each patient "
                "apart, such as neyman or rsihr. For this one, use a biased coin."
            )
        super().check(params)

    def _start_for(self, data: TrialData, every_patient: Callable[[], Patient]) -> _Urns:
        patients = every_patient()
        estimates = self._no_estimates(data, every_patient)._replace(origin=values_of(patients)[0])
        balls = jnp.full((len(patients.number), data.layout.arms), self.inner.initial, float)
        return _Urns(estimates, patients, balls, jnp.ones(len(balls), bool))

    def choose_for_patient(self, state: _Urns, data: TrialData, patient: Patient) -> Choice[_Urns]:
        own = state.balls[patient.number]
        state = state._replace(estimates=state.estimates._replace(n_enrolled=patient.number + 1))
        choice = Choice(own / own.sum(), state, state.is_solved[patient.number])
        return self.inner._limited(choice, data, patient.stratum)

    def record_patient_response(
        self, state: _Urns, data: TrialData, patient: Patient, arm: Array, response: Array
    ) -> _Urns:
        # As in (2.8), a response is carried to the other urns by the estimates from before it.
        estimates, urn = self._refitted(state.estimates, data), self.inner
        params = self._parameters(estimates, data, state.patients, jnp.ones_like(state.is_solved))
        urn, is_solved = for_patients(urn, state.patients.stratum), state.is_solved
        if urn.has_target:
            added, is_solved = target_over_remaining(
                urn.replacement, params, state.balls, data.active
            )
            # A target need not be finite before every arm has a response.
            is_solved |= (data.observed - data.cell(patient.stratum, arm)).sum(axis=0).min() == 0
        else:
            seen = Observation(patient.number, arm, response)
            added = urn.added(state.balls, params, seen, None, data.active)
            # If the fit has failed, the urns stay as they are, and that is counted.
            is_solved = jnp.isfinite(added).all(-1)
            added = jnp.where(is_solved[:, None], added, 0)
        estimates = self._with_response(estimates, data, patient, arm, response)
        return _Urns(estimates, state.patients, state.balls + data.of_active(added), is_solved)

    def record_drop(self, state: _Urns, data: TrialData) -> _Urns:
        return state._replace(balls=data.of_active(state.balls))
