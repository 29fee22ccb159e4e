"""Patients in order of their times, for sums over risk sets when each has their own weight."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.inference.risk_sets import first_of_ties


def _bounds(begins: Array) -> tuple[Array, Array]:
    """For runs that begin at these rows: each row's run's first row, and the row after its last."""
    rows, count = jnp.arange(len(begins), dtype=jnp.int32), len(begins)
    ends = jnp.where(jnp.append(begins[1:], True), rows + 1, count)
    return lax.cummax(jnp.where(begins, rows, 0)), lax.cummin(ends, reverse=True)


def _between(values: Array, first: Array, after: Array) -> Array:
    """Each row's sum over the rows from `first` to before `after`."""
    # Late risk sets are small, so sums from the end keep their digits.
    later = jnp.concatenate([lax.cumsum(values, reverse=True), jnp.zeros_like(values[:1])])
    return later[first] - later[after]


class OrderedTimes(NamedTuple):
    """Rows in order of stratum and time. Its methods take values with those rows first.

    Attributes:
        order: The patient in each row.
        ties: The bounds of the rows with the same stratum and time.
        strata: The bounds of the rows with the same stratum.
    """

    order: Array
    ties: tuple[Array, Array]
    strata: tuple[Array, Array]

    @staticmethod
    def of(stratum: Array, time: Array) -> "OrderedTimes":
        patients = jnp.arange(len(time), dtype=jnp.int32)
        stratum, time, order = lax.sort((stratum, time, patients), num_keys=2)
        begins = jnp.append(True, stratum[1:] != stratum[:-1])
        return OrderedTimes(order, _bounds(first_of_ties(stratum, time)), _bounds(begins))

    def at_risk(self, values: Array) -> Array:
        """The sum over those who are at risk at each row's time."""
        return _between(values, self.ties[0], self.strata[1])

    def tied(self, values: Array) -> Array:
        """The sum over those who have each row's time."""
        return _between(values, *self.ties)

    def tied_before(self, values: Array) -> Array:
        """The sum over those of them who come earlier in the order."""
        return _between(values, self.ties[0], jnp.arange(len(values)))

    def up_to(self, values: Array) -> Array:
        """The sum over the times at which each row is at risk."""
        earlier = jnp.concatenate([jnp.zeros_like(values[:1]), lax.cumsum(values)])
        return earlier[self.ties[1]] - earlier[self.strata[0]]

    def in_stratum(self, values: Array) -> Array:
        """The sum over each row's stratum."""
        return _between(values, *self.strata)
