"""What the response-adaptive designs share when they read continuous covariates.

A target is a function of `Parameters`, with a row for each stratum. Here each row is one patient,
with the means that are estimated at that patient's own covariates. So any target or criterion works
as it stands. One that couples its rows, as a compound target does, is given the latest patients as
a sample of the population.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import Tree, Values
from jaxcara.model.continuous.features import picked, values_of
from jaxcara.model.continuous.running_fits import RunningFit
from jaxcara.model.data import TrialData
from jaxcara.model.estimators import pool
from jaxcara.model.parameters import Layout, Parameters, positive_variance
from jaxcara.model.patient import Patient
from jaxcara.procedures.adaptive import Estimating
from jaxcara.procedures.by_covariates import Wrapper
from jaxcara.procedures.procedure import State
from jaxcara.procedures.remaining import BY_CELL
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import as_float64, static
from jaxcara.tracing.settings import own_settings


class Estimates(NamedTuple):
    """The first patient's covariates, the number of patients, and the running fit's state."""

    origin: Array
    n_enrolled: Array
    fit: chex.ArrayTree


def nobody(layout: Layout, count: int) -> Patient:
    """Places for so many patients."""
    zeros = jnp.zeros(count, jnp.int32)
    return Patient(zeros, zeros, jnp.zeros((count, layout.continuous)))


def layout_of_patients(layout: Layout, count: int) -> Layout:
    return Layout((count,), (False,), layout.arms, layout.family, layout.better)


def for_patients(part: Tree, strata: Values) -> Tree:
    """Give each patient their stratum's row of every setting that has one, such as a floor."""

    def rows(path: jax.tree_util.KeyPath, leaf: Array | Parameters) -> Array:
        if isinstance(leaf, Parameters):
            raise InputError(
                "this target is fixed by scenarios, so it has no use for estimates at continuous "
                "covariates. Leave out the estimator."
            )
        name = getattr(path[-1], "name", getattr(path[-1], "key", None))
        return jnp.asarray(leaf)[strata] if name in BY_CELL and jnp.ndim(leaf) == 2 else leaf

    return jax.tree.map_with_path(rows, part, is_leaf=lambda node: isinstance(node, Parameters))


class OnPatients(Wrapper[State]):
    """A design that estimates the means at the `continuous` covariates."""

    inner: Estimating
    continuous: tuple[int, ...] = static()

    @property
    def keeps_responses(self) -> bool:  # type: ignore[override]
        return True

    @property
    def _leans_by(self) -> tuple[int, ...]:
        return self.continuous

    def check(self, params: Parameters) -> None:
        self.inner.check(params)
        with own_settings():
            data = TrialData.empty(params, capacity=2)
            jax.eval_shape(lambda design: design.start(data), as_float64(self))

    def start(self, data: TrialData) -> State:
        return self._start_for(data, lambda: nobody(data.layout, data.capacity or 1))

    @abc.abstractmethod
    def _start_for(self, data: TrialData, every_patient: Callable[[], Patient]) -> State: ...

    def _fit(self, data: TrialData) -> RunningFit:
        inner = self.inner
        return inner.estimator._running_fit(data.layout.family, self.continuous, inner.smoothing)

    def _no_estimates(self, data: TrialData, every_patient: Callable[[], Patient]) -> Estimates:
        fit = self._fit(data).start(data, every_patient)
        return Estimates(jnp.zeros(data.layout.continuous), jnp.zeros((), jnp.int32), fit)

    def _with_response(
        self, now: Estimates, data: TrialData, patient: Patient, arm: Array, response: Array
    ) -> Estimates:
        fit = self._fit(data).added(now.fit, data, now.origin, patient, arm, response)
        return now._replace(fit=fit)

    def _refitted(self, now: Estimates, data: TrialData) -> Estimates:
        return now._replace(fit=self._fit(data).refitted(now.fit, now.n_enrolled))

    def _parameters(
        self, now: Estimates, data: TrialData, patients: Patient, is_enrolled: Array
    ) -> Parameters:
        """A row for each of these patients. An empty place counts as an empty stratum does."""
        family, count = data.layout.family, len(is_enrolled)
        found = self._fit(data).predicted(now.fit, data, now.origin, patients)
        if family.has_sd:
            pooling = "pooled" if self.inner.variance == "pooled" else "arm"
            by_arm = pool(found.squares[None], found.freedom[None], pooling)
            variance = jnp.broadcast_to(by_arm, found.mean.shape)
        else:
            variance = family.variance(found.mean)
        sizes = jnp.where(is_enrolled, 1, 0.5 / count)
        values = picked(values_of(patients), self.continuous)
        return Parameters(
            found.mean,
            positive_variance(variance),
            sizes / sizes.sum(),
            data.cost,
            is_enrolled,
            jnp.hstack([jnp.asarray(data.grid)[patients.stratum], values]),
            layout_of_patients(data.layout, count),
            found.observed,
        )

    def aim(self) -> Target | None:
        """Its target has no row for a stratum."""
        return None
