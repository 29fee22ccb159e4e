"""Where the patient loop gets its patients: from a scenario, or from a script of real ones."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.engine.randomness import Draws, Stream, category, indexed_category
from jaxcara.errors import InputError
from jaxcara.hints import Number
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.patient import Patient
from jaxcara.model.survival.censoring import unsigned
from jaxcara.model.survival.follow_up import NEEDS_ACCRUAL
from jaxcara.model.survival.truth import survival_truth
from jaxcara.model.truth import DELAYS, Truth
from jaxcara.tracing.pytrees import Module

# A delay of exactly k patients must not become k + 1 by rounding.
_SLACK = 1e-6

# Makes a patient from a uniform draw, the patient's number and the data so far. It also says
# whether the chances of the strata were a distribution.
Recruiter = Callable[[Array, Array, TrialData], tuple[Patient, Array | bool]]
# The number of events and the date at which follow-up ends, or None for either.
Ending = tuple[Array | int | None, Number | None]


class Source(Module, abc.ABC):
    """All that happens in a trial but the design's decisions."""

    @property
    @abc.abstractmethod
    def params(self) -> Parameters:
        """They give the trial's layout, costs and grid."""

    @property
    def is_late(self) -> bool:
        """Whether a complete response can arrive after the next patient has enrolled."""
        return True

    @property
    def can_be_missing(self) -> bool:
        """Whether a response can be NaN, which stands for one that never arrives."""
        return True

    @abc.abstractmethod
    def recruiter(self, has_many_strata: bool) -> Recruiter:
        """Do any work that all patients share, and return the function that makes each one."""

    @abc.abstractmethod
    def with_covariates(self, draws: Draws, patient: Patient) -> Patient:
        """Give a recruited patient any continuous covariates, the same ones in every call."""

    @property
    def unknown_covariates(self) -> Array | None:
        """Which of those values stand in for missing ones, `[patients, covariates]`."""
        return None

    def arm(self, level: Array, patient: Patient, probabilities: Array) -> Array:
        """Turn a uniform draw into the patient's arm."""
        return category(level, probabilities)

    @abc.abstractmethod
    def response(self, draws: Draws, patient: Patient, arm: Array, progress: Array) -> Array:
        """The patient's response. `progress` runs from 0 at the first patient to 1 at the last."""

    @abc.abstractmethod
    def arrivals(self, draws: Draws, patients: Array) -> Array:
        """When each response arrives. One at time t is known to the patients from index t on."""

    @abc.abstractmethod
    def entries(self, draws: Draws, rows: int, patients: Number) -> Array:
        """The first `rows` dates of enrolment, in a trial of so many `patients`."""

    def dates(self, arrivals: Array, entries: Array) -> Array:
        """Turn `arrivals` into dates like those of `entries`."""
        return arrivals

    @property
    def reads_data(self) -> bool:
        """Whether who enrols depends on the data so far."""
        return False

    @property
    def has_random_order(self) -> bool:
        """Whether responses are drawn from a distribution, and arrive late in a random order."""
        return False

    @property
    def has_random_timing(self) -> bool:
        """Whether trials differ in the patient at which they have a given number of responses."""
        return False

    def ending(self, last_look: Array | None) -> Ending:
        """When a survival trial ends, given the events at its last look if it has looks."""
        return None, None


class Simulated(Source):
    """Patients drawn from a scenario."""

    truth: Truth

    @property
    def params(self) -> Parameters:
        return self.truth.params

    @property
    def is_late(self) -> bool:
        return self.truth.lag is not None

    @property
    def can_be_missing(self) -> bool:
        return self.truth.missing is not None

    @property
    def reads_data(self) -> bool:
        return self.truth.recruitment is not None

    @property
    def _has_random_delay(self) -> bool:
        is_poisson = self.truth.schedule is not None and self.truth.schedule.is_poisson
        return self.is_late and (self.truth.lag_distribution != "fixed" or is_poisson)

    @property
    def has_random_order(self) -> bool:
        # Responses from a table can be equal, and `Buckets` would give them a variance by rounding.
        return self._has_random_delay and self.truth.has_movable_means

    @property
    def has_random_timing(self) -> bool:
        return self._has_random_delay or self.can_be_missing

    def ending(self, last_look: Array | None) -> Ending:
        truth = survival_truth(self.truth)
        if truth.schedule is None:
            raise InputError(NEEDS_ACCRUAL)
        return truth.planned_events if last_look is None else last_look, truth.planned_duration

    def recruiter(self, has_many_strata: bool) -> Recruiter:
        if not has_many_strata or self.reads_data:
            return self._recruit
        stratum_at = indexed_category(self.params.prevalence)
        return lambda level, number, data: (Patient(stratum_at(level), number), True)

    def _recruit(
        self, level: Array, number: Array, data: TrialData
    ) -> tuple[Patient, Array | bool]:
        chances = self.truth.chances(data)
        is_valid = not self.reads_data or jnp.isfinite(chances.sum())
        return Patient(category(level, chances), number), is_valid

    def with_covariates(self, draws: Draws, patient: Patient) -> Patient:
        model, layout = self.truth.covariates, self.params.layout
        if model is None:
            return patient
        levels = draws.uniform_vector(patient.number, Stream.COVARIATES, layout.continuous)
        values = model.distribution.draw(levels, patient.stratum)
        return Patient(model.placed(layout, patient.stratum, values), patient.number, values)

    def response(self, draws: Draws, patient: Patient, arm: Array, progress: Array) -> Array:
        if self.truth.covariates is not None and self.truth.pool is not None:
            # The response comes from the same row of the table as the covariates.
            level = draws.uniform_vector(patient.number, Stream.COVARIATES, 1)[0]
        else:
            level = draws.uniform(patient.number, Stream.RESPONSE)
        value = self.truth.draw(
            patient, arm, progress, level, lambda: draws.uniform(patient.number, Stream.DROPOUT)
        )
        if self.truth.missing is None:
            return value
        is_lost = (
            draws.uniform(patient.number, Stream.MISSING) < self.truth.missing[patient.stratum, arm]
        )
        return jnp.where(is_lost, jnp.nan, value)

    @property
    def _rate(self) -> float:
        """The patients who enrol in a unit of time, once the rate has stopped changing."""
        return 1.0 if self.truth.accrual is None else self.truth.accrual

    def arrivals(self, draws: Draws, patients: Array) -> Array:
        if self.truth.lag is None:
            return patients + 1.0
        kind = self.truth.lag_distribution
        # A fixed delay takes no draw, so all the trials of a batch can share one queue.
        levels = (
            1.0 if kind == "fixed" else jax.vmap(lambda i: draws.uniform(i, Stream.DELAY))(patients)
        )
        lags = jnp.maximum(self.truth.lag * DELAYS[kind](jnp.asarray(levels)) - _SLACK, _SLACK)
        if self.truth.schedule is None:
            return patients + lags
        # These times are in patients at the final rate, which goes on past the last patient.
        # A delay needs a rate, so the dates of enrolment do not depend on the trial's size.
        entries = self.entries(draws, len(patients), len(patients)) * self._rate
        due = entries + lags
        later = jnp.interp(due, entries, 1.0 * patients) + (due - entries[-1]).clip(0)
        return jnp.maximum(later, jnp.nextafter(1.0 * patients, jnp.inf))

    def dates(self, arrivals: Array, entries: Array) -> Array:
        if self.truth.schedule is None:
            return arrivals / self._rate
        numbers, last = jnp.arange(len(entries), dtype=float), len(entries) - 1
        return jnp.interp(arrivals, numbers, entries) + (arrivals - last).clip(0) / self._rate

    def entries(self, draws: Draws, rows: int, patients: Number) -> Array:
        schedule, numbers = self.truth.schedule, jnp.arange(rows, dtype=jnp.int32)
        if schedule is None:
            return numbers / self._rate
        if not schedule.is_poisson:
            return schedule.time_of((numbers + 1).astype(float), patients)
        gaps = -jnp.log(jax.vmap(lambda i: draws.uniform(i, Stream.ENTRY))(numbers))
        return schedule.time_of(jnp.cumsum(gaps), patients)


class Script(Source):
    """Given patients, in order. `History` explains the arrays.

    Attributes:
        trial: Parameters that give the trial's layout, costs and grid.
        covariates: The continuous covariates as the design sees them, with none missing.
        is_imputed: Which of those were missing, if any were.
        shift: What every arm but the reference adds to a response, if anything.
    """

    trial: Parameters
    strata: Array
    arms: Array
    responses: Array
    times: Array
    covariates: Array | None = None
    is_imputed: Array | None = None
    shift: Number | None = None

    @property
    def params(self) -> Parameters:
        return self.trial

    def recruiter(self, has_many_strata: bool) -> Recruiter:
        return lambda level, number, data: (Patient(self.strata[number], number), True)

    def with_covariates(self, draws: Draws, patient: Patient) -> Patient:
        if self.covariates is None:
            return patient
        return patient._replace(covariates=self.covariates[patient.number])

    @property
    def unknown_covariates(self) -> Array | None:
        return self.is_imputed

    def arm(self, level: Array, patient: Patient, probabilities: Array) -> Array:
        given = self.arms[patient.number]
        return jnp.where(given < 0, super().arm(level, patient, probabilities), given)

    def response(self, draws: Draws, patient: Patient, arm: Array, progress: Array) -> Array:
        given = self.responses[patient.number]
        if self.shift is None:
            return given
        return given + self.shift * (arm < self.trial.layout.arms - 1)

    def arrivals(self, draws: Draws, patients: Array) -> Array:
        return self.times

    def entries(self, draws: Draws, rows: int, patients: Number) -> Array:
        # The next patient enrols after the last exit, and so finds all that the script holds.
        is_listed = jnp.arange(rows) < patients
        last = jnp.where(is_listed, self.times + unsigned(self.responses)[0], 0).max()
        return jnp.where(is_listed, self.times, jnp.where(last > 0, 2 * last, 1))
