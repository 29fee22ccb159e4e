"""One patient's row of regressors, for a design that reads continuous covariates."""

import jax.numpy as jnp
from jax import Array

from jaxcara.model.basis import Basis, check_count
from jaxcara.model.data import TrialData
from jaxcara.model.patient import Patient
from jaxcara.tracing.pytrees import Module, static


def values_of(patient: Patient) -> Array:
    assert patient.covariates is not None
    return patient.covariates


def picked(values: Array, positions: tuple[int, ...]) -> Array:
    """These entries of the last axis. An array of indices would make a slow look-up of it."""
    return jnp.stack([values[..., j] for j in positions], axis=-1)


def first_values(origin: Array, patient: Patient) -> Array:
    """Keep the first patient's covariates, from which all others are measured.

    A design knows nothing of the covariates' sizes. This keeps its sums of squares accurate.
    """
    return jnp.where(patient.number == 0, values_of(patient), origin)


class Features(Module):
    """An intercept, the `basis` of the strata, and the powers of some continuous covariates."""

    basis: Basis
    continuous: tuple[int, ...] = static()

    def count(self, data: TrialData) -> int:
        of_strata = self.basis.columns(data.layout, data.grid).shape[1]
        count = of_strata + self.basis.degree * len(self.continuous)
        check_count(count)
        return 1 + count

    def of(self, data: TrialData, patient: Patient, origin: Array) -> Array:
        """The row of one patient, or the rows of several."""
        values = picked(values_of(patient) - origin, self.continuous)
        powers = [values ** (1 + power) for power in range(self.basis.degree)]
        of_stratum = self.basis.columns(data.layout, data.grid)[patient.stratum]
        parts = jnp.ones_like(values[..., :1]), of_stratum, *powers
        # An empty part would keep the whole row from being unrolled.
        return jnp.concatenate([part for part in parts if part.size], axis=-1)
