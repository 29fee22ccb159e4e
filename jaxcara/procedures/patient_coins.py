"""The biased coins, when each patient has a target at their own continuous covariates."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.hints import Number
from jaxcara.model.arms import as_shares
from jaxcara.model.continuous.features import first_values
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.patient import Patient
from jaxcara.optimize.simplex import raise_to_floor
from jaxcara.procedures.on_patients import (
    Estimates,
    OnPatients,
    for_patients,
    layout_of_patients,
    nobody,
)
from jaxcara.procedures.procedure import Choice
from jaxcara.procedures.remaining import ByArm, over_remaining, restarted
from jaxcara.procedures.rules import Rule, safe_log, tilt
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import static

# A rule compares a patient with the earlier ones whose target was in the same of so many ranges.
_RANGES = 10


class _Coin(NamedTuple):
    """A coin's state.

    Attributes:
        estimates: The running fit.
        recent: The latest patients, each in the place of their number modulo the length.
        targets: Their targets at the latest estimates.
        due: For each range of an arm's target, the sum of those targets, `[ranges, arms]`.
        given: How many of those patients got the arm.
        ranges: Those of the patient who is being randomized, or -1 in the burn-in.
    """

    estimates: Estimates
    recent: Patient
    targets: Array
    due: Array
    given: Array
    ranges: Array


class _PatientCoin(OnPatients[_Coin]):
    """Solves `target` for the latest `count` patients, and steers the last of them toward it."""

    target: Target
    count: int = static()

    @property
    def _rows(self) -> int:
        return self.count

    @property
    def _patient_target(self) -> tuple[Target, int]:
        return self.target, self.count

    def _start_for(self, data: TrialData, every_patient: Callable[[], Patient]) -> _Coin:
        layout, recent = data.layout, nobody(data.layout, self._rows)
        target = for_patients(self.target, recent.stratum)
        neutral = target.neutral(layout_of_patients(layout, self._rows))
        zeros = jnp.zeros((_RANGES, layout.arms))
        estimates = self._no_estimates(data, every_patient)
        return _Coin(estimates, recent, neutral, zeros, zeros, zeros[0])

    @abc.abstractmethod
    def _steered(self, targets: Array, place: Array, is_earlier: Array, *tables: Array) -> Array:
        """The probabilities in `place`. `tables` are the arms' counts, `due` and `given`."""

    def choose_for_patient(self, state: _Coin, data: TrialData, patient: Patient) -> Choice[_Coin]:
        estimates = state.estimates._replace(origin=first_values(state.estimates.origin, patient))
        if self._cohort_size is None:
            estimates = self._refitted(estimates, data)
        places, place = jnp.arange(self._rows), patient.number % self._rows
        # Until others come, the latest patient fills their places, so all rows have usual values.
        is_new = (places == place) | (places > patient.number)
        recent = jax.tree.map(
            lambda old, new: jnp.where(is_new, new[..., None], old.T).T, state.recent, patient
        )
        params = self._parameters(estimates, data, recent, places <= patient.number)

        def solved(aim: Target, params: Parameters, start: Array, *tables: Array) -> ByArm:
            targets, is_solved = aim.or_neutral(params, restarted(start, data.active))
            return [self._steered(targets, place, ~is_new, *tables), targets], is_solved

        parts = for_patients(self.target, recent.stratum), params
        # The new patient's row may have another floor than the one that it replaces.
        start = raise_to_floor(state.targets, parts[0].least(params.layout))
        tables = data.assigned.sum(0), state.due, state.given
        (probabilities, targets), is_solved = over_remaining(
            data.active, solved, parts, start, *tables
        )
        own = self.inner.floored(targets[place], data.layout, patient.stratum, data.active)
        is_adapting = self.inner.owed(data, patient.stratum).sum() == 0
        ranges = jnp.where(is_adapting, _range_of(targets[place]), -1)
        estimates = estimates._replace(n_enrolled=patient.number + 1)
        due = state.due + _indicators(ranges) * own
        state = _Coin(estimates, recent, targets, due, state.given, ranges)
        choice = Choice(probabilities, state, is_solved[place])
        return self.inner._limited(choice, data, patient.stratum)

    def record_patient_assignment(
        self, state: _Coin, data: TrialData, patient: Patient, arm: Array
    ) -> _Coin:
        is_on = jax.nn.one_hot(arm, data.layout.arms)
        return state._replace(given=state.given + _indicators(state.ranges) * is_on)

    def record_patient_response(
        self, state: _Coin, data: TrialData, patient: Patient, arm: Array, response: Array
    ) -> _Coin:
        estimates = self._with_response(state.estimates, data, patient, arm, response)
        return state._replace(estimates=estimates)

    def record_cohort(self, state: _Coin, data: TrialData) -> _Coin:
        return state._replace(estimates=self._refitted(state.estimates, data))


def _range_of(target: Array) -> Array:
    """The range in which each arm's target lies."""
    # The offset keeps a target of exactly a half, or a usual floor, clear of an edge.
    return jnp.floor(target * (_RANGES - 1) + 0.41)


def _indicators(ranges: Array) -> Array:
    return (np.arange(_RANGES)[:, None] == ranges).astype(float)


class RuleCoin(_PatientCoin):
    """`BiasedCoin`. Its rule needs the share so far among patients like this one.

    That is taken to be the patient's target, scaled by how far each arm is ahead among the earlier
    patients who had a similar target.
    """

    rule: Rule

    @property
    def _rows(self) -> int:
        return 1 if self.target._is_separable else self.count

    def _steered(self, targets: Array, place: Array, is_earlier: Array, *tables: Array) -> Array:
        target = targets[place]
        due, given = ((_indicators(_range_of(target)) * table).sum(0) for table in tables[1:])
        share = as_shares(target * (given + 0.5) / (due + 0.5))
        arguments = share, target, jnp.ones(1), jnp.zeros((), jnp.int32)
        return checks.returned("the rule", self.rule, target.shape, *arguments)


class MeanTargetCoin(_PatientCoin):
    """`ZhangHu`. It holds the whole trial's shares against the latest patients' mean target."""

    gamma: Number

    def _steered(self, targets: Array, place: Array, is_earlier: Array, *tables: Array) -> Array:
        due, counts = jnp.where(is_earlier[:, None], targets, 0).sum(0), tables[0]
        push = jnp.where(counts.sum() > 0, safe_log(due) - safe_log(counts), 0)
        return tilt(targets[place], self.gamma * push)
