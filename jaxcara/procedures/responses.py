"""Every response so far, for procedures that need more than moments."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara.model.data import TrialData


class Responses(NamedTuple):
    """The responses in order of arrival, each with its cell and its rank in that cell, from 0.

    An entry that is still empty has the stratum -1.
    """

    value: Array
    stratum: Array
    arm: Array
    rank: Array

    @staticmethod
    def empty(data: TrialData) -> "Responses":
        zeros = jnp.zeros(data.capacity, jnp.int32)
        return Responses(jnp.zeros(data.capacity), zeros - 1, zeros, zeros)

    def in_cell(self, stratum: Array, arm: Array) -> Array:
        return (self.stratum == stratum) & (self.arm == arm)

    def add(self, data: TrialData, stratum: Array, arm: Array, response: Array) -> "Responses":
        """Add a response that `data` already counts."""
        is_new = jnp.arange(len(self.value)) == data.observed.sum() - 1
        is_peer = self.in_cell(stratum, arm)
        rank = (is_peer & (self.value <= response)).sum(dtype=jnp.int32)
        return Responses(
            jnp.where(is_new, response, self.value),
            jnp.where(is_new, stratum, self.stratum),
            jnp.where(is_new, arm, self.arm),
            jnp.where(is_new, rank, self.rank + (is_peer & (self.value > response))),
        )

    def cell_sums(self, data: TrialData, terms: Array) -> Array:
        """Add up terms, one for each entry along the first axis, in each cell."""
        sums = jnp.zeros((*data.layout.shape, *terms.shape[1:]))
        return sums.at[self.stratum, self.arm].add(terms, mode="drop", wrap_negative_indices=False)

    def cell_medians(self, data: TrialData) -> Array:
        """Each cell's median response, or zero if it has none."""
        middle = (data.observed[self.stratum, self.arm] - 1) / 2
        return self.cell_sums(data, (1 - jnp.abs(self.rank - middle)).clip(0) * self.value)
