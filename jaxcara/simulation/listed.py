"""Measures by cell, for trials that have far more strata than patients.

Such a trial's tables have a row for each stratum that it met, and not for every stratum.
"""

from typing import NamedTuple

import numpy as np

from jaxcara.hints import Floats, Ints, Values
from jaxcara.simulation.moments import Moments


class Listing(NamedTuple):
    """The rows that are used: their places in `[rows, trials]`, and their strata."""

    places: Ints
    stratum: Ints
    strata: int

    @staticmethod
    def of(rows: Values, sizes: Floats, strata: int) -> "Listing":
        places = np.flatnonzero(sizes[..., 0].T > 0)
        return Listing(places, np.take(rows.T, places), strata)


class Listed(NamedTuple):
    """`values` are `[trials, rows, arms]`. A stratum that a trial does not list has `rest`."""

    values: Floats
    listing: Listing
    rest: float = np.nan

    def dense(self) -> Floats:
        (trials, _, arms), (places, stratum, strata) = self.values.shape, self.listing
        table = np.full((trials, strata, arms), self.rest)
        row, trial = divmod(places, trials)
        table[trial, stratum] = self.values[trial, row]
        return table

    def _arm_moments(self, arm_values: Floats) -> Moments:
        places, stratum, strata = self.listing
        values = arm_values.take(places)
        if np.isnan(values.sum()):
            defined = np.flatnonzero(~np.isnan(values))
            values, stratum = values.take(defined), stratum.take(defined)

        def total(terms: Floats | None) -> Floats:
            return np.bincount(stratum, terms, strata).astype(float)

        count = total(None)
        mean = total(values) / np.maximum(count, 1)
        return Moments.of_gaps(count, mean, values - mean.take(stratum), total)

    def moments(self) -> Moments:
        own = Moments(*np.stack(list(map(self._arm_moments, self.values.T)), -1))
        if np.isnan(self.rest):
            return own
        none = np.zeros_like(own.mean)
        return own.merge(Moments(len(self.values) - own.n, none + self.rest, none, none, none))


def dense(values: Floats | Listed) -> Floats:
    return values.dense() if isinstance(values, Listed) else values


def moments_of(values: Floats | Listed) -> Moments:
    return values.moments() if isinstance(values, Listed) else Moments.of(values)
