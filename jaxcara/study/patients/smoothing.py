"""Estimates for every cell of an earlier trial, however few its patients."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcara.errors import InputError
from jaxcara.model.estimators import pool
from jaxcara.model.parameters import Floats
from jaxcara.study.patients.sample import Sample

_FEWEST = 5


class Estimates(NamedTuple):
    mean: Floats
    null: Floats
    sd: Floats
    prevalence: Floats
    notes: list[str]

    @property
    def fit(self) -> tuple[Floats, Floats, Floats]:
        return self.mean, self.sd, self.prevalence


def smoothed(sample: Sample) -> Estimates:
    """With censoring, a mean is the time at risk over the events, and a cell's n its events."""
    trial, strata, arms, y = sample.trial, sample.strata, sample.arms, sample.responses
    layout, labels, notes = trial.params.layout, trial.strata, []

    def by_cell(values: Floats) -> Any:
        return np.bincount(strata * layout.arms + arms, values, trial.params.mean.size).reshape(
            layout.shape
        )

    def tell(which: NDArray[np.bool_], what: str) -> None:
        for s, k in np.argwhere(which):
            notes.append(f"{trial.arms[k]} in {labels[s]} (n = {count[s, k]:g}): {what}.")

    patients, total = by_cell(np.ones(len(y))), by_cell(y)
    count = patients if sample.events is None else by_cell(sample.events)
    for arm in np.flatnonzero(count.sum(axis=0) == 0):
        count[:, arm] = 0.5 * patients[:, arm] / patients[:, arm].sum()
        notes.append(f"Every time on {trial.arms[arm]} is censored, so it was given half an event.")
    squares = by_cell((y - (total / count.clip(1))[strata, arms]) ** 2)
    is_small, filled = count < _FEWEST, count.clip(_FEWEST)
    mean = (total + (filled - count) * total.sum(axis=0) / count.sum(axis=0)) / filled
    tell(
        is_small,
        f"filled up to {_FEWEST} {'patients' if sample.events is None else 'events'} with its "
        "arm's mean" + ", and given its arm's SD" * layout.family.has_sd,
    )
    if layout.family.is_count:
        is_extreme = (mean == 0) | (mean == layout.family.highest)
        mean = np.where(is_extreme, layout.family.smooth(filled, mean, 0.5), mean)
        tell(is_extreme, "all responses are alike, so half a response was added the other way")

    freedom = (count - 1).clip(0)
    is_flat = squares <= 1e-24 * count * mean**2
    variance = np.where(
        is_small | is_flat, pool(squares, freedom, "arm"), squares / freedom.clip(1)
    )
    if layout.family.has_sd:
        tell(is_flat & ~is_small, "all responses are alike, so it was given its arm's SD")
        if not variance.any():
            raise InputError(
                "the responses do not vary within any cell, so no SD can be estimated."
            )

    sizes = patients.sum(axis=1)
    notes += [
        f"{labels[s]} has no patient, and counts as half of one."
        for s in np.flatnonzero(sizes == 0)
    ]
    null = np.average(mean, axis=1, weights=count + 1e-9, keepdims=True) + 0 * mean
    return Estimates(mean, null, np.sqrt(variance), sizes.clip(0.5) / sizes.clip(0.5).sum(), notes)
