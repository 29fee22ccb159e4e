"""All that a simulation needs of a scenario: its parameters, and how the trial really runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.model.accrual import Accrual
from jaxcara.model.course import Course
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import Module, static

DELAYS: dict[str, Callable[[Array], Array]] = {
    # Each turns a uniform draw into a delay whose mean is one.
    "fixed": jnp.ones_like,
    "exponential": lambda level: -jnp.log1p(-level),
    "uniform": lambda level: 2 * level,
}


class Pool(NamedTuple):
    """Real responses to draw from. A cell's are `values[first : first + count]`."""

    values: Any
    first: Any
    count: Any


class Truth(Module):
    """A part that is None is absent, and costs nothing.

    `accrual` is the patients in a unit of time, at the last rate, and `lag` the mean delay in such
    patients. The `schedule` of enrolment is there if that is not all that matters of it.
    """

    params: Parameters
    recruitment: Callable[[TrialData], Array] | None = None
    lag: Any = None
    accrual: Any = None
    lag_distribution: str = static(default="fixed")
    missing: Any = None
    drift: Any = None
    pool: Pool | None = None
    schedule: Accrual | None = None
    course: Course | None = None

    def with_course(self, **changes: Any) -> "Truth":
        """A survival trial that runs otherwise, with the parameters that follow."""
        assert self.course is not None
        course = self.course.replace(**changes)
        return self.replace(course=course, params=course.parameters(self.params, self.schedule))

    def for_size(self, patients: int) -> "Truth":
        """How long survival times are followed depends on the patients."""
        if self.course is None or self.course.patients == patients:
            return self
        return self.with_course(patients=float(patients))

    def at_last_patient(self) -> Parameters:
        """The parameters that a design's estimates tend to as enrolment ends."""
        course, schedule, params = self.course, self.schedule, self.params
        if course is None or schedule is None:
            return params
        end = course.balanced_end(schedule, params)
        return course.parameters(params, schedule, min(end, course.last_entry(schedule)))

    def chances(self, data: TrialData) -> Array:
        """The probability of each stratum for the next patient."""
        if self.recruitment is None:
            return self.params.prevalence
        weights = checks.returned("recruitment", self.recruitment, (data.layout.strata,), data)
        return jnp.where(weights >= 0, weights, jnp.nan) / weights.sum()

    def response(self, level: Array, stratum: Array, arm: Array, progress: Array) -> Array:
        """Turn a uniform draw into the response of a patient who is `progress` into the trial."""
        params, family = self.params, self.params.layout.family
        shift = 0 if self.drift is None else self.drift[stratum, arm] * progress
        if self.pool is not None:
            place = (level * self.pool.count[stratum, arm]).astype(jnp.int32)
            return self.pool.values[self.pool.first[stratum, arm] + place] + shift
        if self.course is not None:
            return self.course.lifetimes.draw(level, stratum, arm)
        if family.has_sd or self.drift is None:
            return family.draw(level, params, stratum, arm) + shift
        mean = params.mean[stratum, arm] + shift
        return family.quantile(level, mean, jnp.sqrt(family.variance(mean)))

    @property
    def average_mean(self) -> Any:
        """Each cell's mean over the whole trial."""
        if self.course is not None:
            return self.course.true_means()
        return self.params.mean + (0 if self.drift is None else self.drift / 2)

    def moments(self) -> tuple[Any, ...]:
        """Each cell's second to fourth moments about its mean, on the host.

        Only the second matters unless the variance is estimated apart from the mean.
        """
        params, variance = self.params, self.params.variance
        if self.pool is not None and self.course is None:
            spans = np.stack(self.pool[1:], -1).reshape(-1, 2)
            distinct, places = np.unique(spans, axis=0, return_inverse=True)
            samples = [self.pool.values[first : first + count] for first, count in distinct]
            found = np.array([[((y - y.mean()) ** k).mean() for k in (2, 3, 4)] for y in samples])
            return tuple(found[places.ravel()].T.reshape(3, *variance.shape))
        family = params.layout.family
        if family.table is not None or (family.has_sd and not family.is_built_in):
            values, weights = run_once(family.nodes, params)
            return variance, *((weights * (values - params.mean) ** k).sum(0) for k in (3, 4))
        with np.errstate(over="ignore"):
            return variance, 0 * variance, 3 * variance**2

    @property
    def complications(self) -> list[str]:
        """What the large-sample formulas leave out."""
        parts = {
            "recruitment": self.recruitment,
            "missing responses": self.missing,
            "drift": self.drift,
            "delayed responses": self.lag,
        }
        return [name for name, part in parts.items() if part is not None]


def lag_of(delay: Any, rate: float | None) -> float | None:
    """The patients who enrol during a mean delay."""
    if delay is None or checks.within("delay", delay, 0) == 0:
        return None
    if rate is None:
        raise InputError("a delay needs accrual: the patients who enrol in one unit of its time.")
    return float(delay) * rate
