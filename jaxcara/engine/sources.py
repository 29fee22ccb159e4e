"""Where the patient loop gets its patients: from a scenario, or from a script of real ones."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.engine.randomness import Stream, category, indexed_category, uniform
from jaxcara.errors import InputError
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.survival.censoring import signed, unsigned
from jaxcara.model.survival.follow_up import NEEDS_ACCRUAL
from jaxcara.model.truth import DELAYS, Truth
from jaxcara.tracing.pytrees import Module

# A delay of exactly k patients must not become k + 1 by rounding.
_SLACK = 1e-6

# From a uniform draw, the patient and the data: the stratum, and whether a distribution gave it.
Recruiter = Callable[[Array, Array, TrialData], tuple[Array, Array | bool]]


class Draws(NamedTuple):
    """One trial's random numbers."""

    key: Array
    number: Array

    def __call__(self, patient: Array, stream: Stream) -> Array:
        return uniform(self.key, self.number, patient, stream)


class Source(Module, abc.ABC):
    """`params` gives the trial's layout, costs and grid."""

    @property
    @abc.abstractmethod
    def params(self) -> Parameters: ...

    @property
    @abc.abstractmethod
    def is_late(self) -> bool:
        """Whether a response can arrive after the next patient."""

    @property
    @abc.abstractmethod
    def is_lossy(self) -> bool:
        """Whether a response can be NaN, which stands for one that never arrives."""

    @abc.abstractmethod
    def recruiter(self, has_many_strata: bool) -> Recruiter: ...

    def arm(self, level: Array, patient: Array, probabilities: Array) -> Array:
        return category(level, probabilities)

    @abc.abstractmethod
    def response(
        self, draws: Draws, patient: Array, stratum: Array, arm: Array, progress: Array
    ) -> Array: ...

    @abc.abstractmethod
    def arrivals(self, draws: Draws, patients: Array) -> Array:
        """When each response arrives. One at time t is known to the patients from index t on."""

    @abc.abstractmethod
    def entries(self, draws: Draws, places: int, patients: Any) -> Array:
        """When each patient enrols, in a trial of so many. A survival time counts from there."""

    def dates(self, arrivals: Array, entries: Array) -> Array:
        """Turn `arrivals` into times like those of `entries`."""
        return arrivals

    @property
    def reads_data(self) -> bool:
        """Whether who enrols depends on the data so far."""
        return False

    @property
    def has_random_order(self) -> bool:
        """Whether responses come from a model, and late, at times of each trial's own."""
        return False

    def ending(self, last_look: Any) -> tuple[Any, Any]:
        """The events and the date at which follow-up is cut, or None for either."""
        return None, None


class Simulated(Source):
    truth: Truth

    @property
    def params(self) -> Parameters:
        return self.truth.params

    @property
    def is_late(self) -> bool:
        return self.truth.lag is not None or self.params.layout.family.is_censored

    @property
    def reads_data(self) -> bool:
        return self.truth.recruitment is not None

    @property
    def has_random_order(self) -> bool:
        truth = self.truth
        is_poisson = truth.schedule is not None and truth.schedule.is_poisson
        # Equal responses from a table must leave no variance, not even by rounding.
        is_drawn = truth.pool is None and truth.params.layout.family.table is None
        return (
            truth.lag is not None and is_drawn and (truth.lag_distribution != "fixed" or is_poisson)
        )

    def ending(self, last_look: Any) -> tuple[Any, Any]:
        course = self.truth.course
        if course is None:
            raise InputError("survival times need the whole scenario, and not just its params.")
        if self.truth.schedule is None:
            raise InputError(NEEDS_ACCRUAL)
        return course.events if last_look is None else last_look, course.duration

    @property
    def is_lossy(self) -> bool:
        return self.truth.missing is not None

    def recruiter(self, has_many_strata: bool) -> Recruiter:
        if not has_many_strata or self.truth.recruitment is not None:
            return self._recruit
        stratum_at = indexed_category(self.params.prevalence)
        return lambda level, *_: (stratum_at(level), True)

    def _recruit(self, level: Array, patient: Array, data: TrialData) -> tuple[Array, Array | bool]:
        chances = self.truth.chances(data)
        is_valid = self.truth.recruitment is None or jnp.isfinite(chances.sum())
        return category(level, chances), is_valid

    def response(
        self, draws: Draws, patient: Array, stratum: Array, arm: Array, progress: Array
    ) -> Array:
        value = self.truth.response(draws(patient, Stream.RESPONSE), stratum, arm, progress)
        course = self.truth.course
        if course is not None and course.lifetimes.dropout is not None and self.truth.pool is None:
            stay, hazard = -jnp.log(draws(patient, Stream.DROPOUT)), course.lifetimes.dropout
            is_lost = hazard[stratum, arm] * value > stay
            return signed(jnp.where(is_lost, stay / hazard[stratum, arm], value), ~is_lost)
        if not self.is_lossy:
            return value
        is_lost = draws(patient, Stream.MISSING) < self.truth.missing[stratum, arm]
        return jnp.where(is_lost, jnp.nan, value)

    def arrivals(self, draws: Draws, patients: Array) -> Array:
        if self.truth.lag is None:
            return patients + 1.0
        kind = self.truth.lag_distribution
        # Without a draw, all the trials of a batch share one schedule.
        levels: Any = (
            1.0 if kind == "fixed" else jax.vmap(lambda i: draws(i, Stream.DELAY))(patients)
        )
        lags = jnp.maximum(self.truth.lag * DELAYS[kind](levels) - _SLACK, _SLACK)
        if self.truth.schedule is None:
            return patients + lags
        # In patients at the last rate, which goes on past the last of them.
        entries = self.entries(draws, len(patients), None) * self.truth.accrual
        due = entries + lags
        later = jnp.interp(due, entries, 1.0 * patients) + (due - entries[-1]).clip(0)
        return jnp.maximum(later, jnp.nextafter(1.0 * patients, jnp.inf))

    def dates(self, arrivals: Array, entries: Array) -> Array:
        rate, last = 1.0 if self.truth.accrual is None else self.truth.accrual, len(entries) - 1
        if self.truth.schedule is None:
            return arrivals / rate
        places = jnp.arange(len(entries), dtype=float)
        return jnp.interp(arrivals, places, entries) + (arrivals - last).clip(0) / rate

    def entries(self, draws: Draws, places: int, patients: Any) -> Array:
        schedule, numbers = self.truth.schedule, jnp.arange(places, dtype=jnp.int32)
        if schedule is None:
            return numbers / (1.0 if self.truth.accrual is None else self.truth.accrual)
        if not schedule.is_poisson:
            return schedule.time_of((numbers + 1).astype(float), patients)
        gaps = -jnp.log(jax.vmap(lambda i: draws(i, Stream.ENTRY))(numbers))
        return schedule.time_of(jnp.cumsum(gaps), patients)


class Script(Source):
    """Given patients, in order. An arm below zero is drawn by the procedure.

    `shift` is what any arm but the last adds to a response. Survival times are `signed`, and their
    `times` are those of enrolment.
    """

    trial: Parameters
    strata: Array
    arms: Array
    responses: Array
    times: Array
    shift: Any = None

    is_late = True
    is_lossy = True

    @property
    def params(self) -> Parameters:
        return self.trial

    def recruiter(self, has_many_strata: bool) -> Recruiter:
        return lambda level, patient, data: (self.strata[patient], True)

    def arm(self, level: Array, patient: Array, probabilities: Array) -> Array:
        given = self.arms[patient]
        return jnp.where(given < 0, super().arm(level, patient, probabilities), given)

    def response(
        self, draws: Draws, patient: Array, stratum: Array, arm: Array, progress: Array
    ) -> Array:
        if self.shift is None:
            return self.responses[patient]
        return self.responses[patient] + self.shift * (arm < self.trial.layout.arms - 1)

    def arrivals(self, draws: Draws, patients: Array) -> Array:
        return self.times

    def entries(self, draws: Draws, places: int, patients: Any) -> Array:
        # Whoever comes next finds all that the table holds.
        is_listed = jnp.arange(places) < patients
        last = jnp.where(is_listed, self.times + unsigned(self.responses)[0], 0).max()
        return jnp.where(is_listed, self.times, jnp.where(last > 0, 2 * last, 1))
