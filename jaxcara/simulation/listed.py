"""A measure with a value in every cell, of which each trial lists only the rows that it has."""

from typing import Any, NamedTuple

import numpy as np

from jaxcara.model.parameters import Floats
from jaxcara.simulation.moments import Moments


class Listed(NamedTuple):
    """`values[i, j]` belong to the stratum `rows[i, j]`, if that `is_used`. Others have `rest`."""

    values: Floats
    rows: Any
    is_used: Any
    strata: int
    rest: float = np.nan

    def dense(self) -> Floats:
        table = np.full((len(self.values), self.strata, self.values.shape[2]), self.rest)
        trial, row = np.nonzero(self.is_used)
        table[trial, self.rows[trial, row]] = self.values[trial, row]
        return table

    def moments(self) -> Moments:
        arms = self.values.shape[2]
        values = self.values[self.is_used].ravel()
        cells = (arms * self.rows[self.is_used][:, None] + np.arange(arms)).ravel()
        is_defined = ~np.isnan(values)
        values, cells = values[is_defined], cells[is_defined]

        def total(terms: Any) -> Floats:
            return np.bincount(cells, terms, self.strata * arms).astype(float).reshape(-1, arms)

        count = total(None)
        mean = total(values) / np.maximum(count, 1)
        gap = values - mean.ravel()[cells]
        square = gap * gap
        own = Moments(count, mean, total(square), total(square * gap), total(square * square))
        if np.isnan(self.rest):
            return own
        none = np.zeros_like(mean)
        return own.merge(Moments(len(self.values) - count, none + self.rest, none, none, none))


def dense(values: Any) -> Floats:
    return values.dense() if isinstance(values, Listed) else values


def moments_of(values: Any) -> Moments:
    return values.moments() if isinstance(values, Listed) else Moments.of(values)
