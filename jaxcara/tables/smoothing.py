"""Estimates for every cell of an earlier trial, however few its patients.

A small cell borrows from its stratum's level and its arm's effect, on the scale of the link. So
arms that are alike within each stratum stay alike, and a common effect stays as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.estimators import pool
from jaxcara.model.families import Family
from jaxcara.tables.additive import IDENTITY, LOG, LOGIT, fitted_rates
from jaxcara.tables.sample import Sample

_FEWEST = 5

# A function that adds a note on each of the marked cells.
NoteCells = Callable[[NDArray[np.bool_], str], None]


class Estimates(NamedTuple):
    """Tables `[strata, arms]`. In `null`, each stratum's arms have their pooled mean."""

    mean: Floats
    null: Floats
    sd: Floats
    prevalence: Floats
    notes: list[str]


def _filled(total: Floats, count: Floats, fitted: Floats) -> Floats:
    filled = count.clip(_FEWEST)
    return (total + (filled - count) * fitted) / filled


def _mean_times(time: Floats, events: Floats, note: NoteCells) -> Floats:
    """The time at risk for each event."""
    # Events at a time of 0 would make a hazard infinite.
    time = np.where((time == 0) & (events > 0), 1e-3 * time[time > 0].min(), time)
    hazard, counted = fitted_rates(events, time, LOG)
    is_eventless = (events.sum(1) == 0) & (time.sum(1) > 0)
    # A stratum with no event shows no effect, so its arms share half of one by their time at risk.
    hazard[is_eventless] = 0.5 / time[is_eventless].sum(1, keepdims=True)
    counted[is_eventless] = (hazard * time)[is_eventless]
    hazard[hazard == 0] = counted.sum() / time.sum()
    note(counted > events, "every time is censored, so it was given a share of half an event")
    return _filled(time, counted, 1 / hazard)


def _rates(total: Floats, patients: Floats, family: Family, note: NoteCells) -> Floats:
    """A rate at an end of its range is moved off it, but never past another arm's."""
    fitted = fitted_rates(total, patients, LOGIT if family.highest == 1 else LOG)[0]
    mean = _filled(total, patients, fitted)
    is_lowest, is_highest = mean == 0, mean == family.highest
    moved = np.where(is_lowest | is_highest, family.smooth(patients.clip(_FEWEST), mean, 0.5), mean)
    note(
        is_lowest | is_highest,
        "all responses are the same, so up to half an observation with another outcome was added",
    )
    least, most = moved.min(1, keepdims=True), moved.max(1, keepdims=True)
    return np.where(is_lowest, least, np.where(is_highest, most, mean))


def _variances(squares: Floats, count: Floats, mean: Floats, note: NoteCells) -> Floats:
    freedom, is_small = (count - 1).clip(0), count < _FEWEST
    is_flat = squares <= 1e-24 * count * mean**2
    variance = np.where(
        is_small | is_flat, pool(squares, freedom, "arm"), squares / freedom.clip(1)
    )
    note(is_flat & ~is_small, "all responses are the same, so it was given its arm's SD")
    if not variance.any():
        raise InputError("the responses do not vary within any cell, so no SD can be estimated.")
    return variance


def smoothed(sample: Sample) -> Estimates:
    """With censoring, a mean is the time at risk over the events, and a cell's n its events."""
    trial, strata, arms, y = sample.trial, sample.strata, sample.arms, sample.responses
    layout, labels, notes = trial.params.layout, trial.strata, []

    def by_cell(values: Floats) -> Floats:
        totals = np.bincount(sample.cells, values, trial.params.mean.size)
        return totals.astype(float).reshape(layout.shape)

    def note(which: NDArray[np.bool_], what: str) -> None:
        for s, k in np.argwhere(which):
            notes.append(f"{trial.arms[k]} in {labels[s]} (n = {count[s, k]:g}): {what}.")

    patients, total, family = by_cell(np.ones(len(y))), by_cell(y), layout.family
    count = patients if sample.events is None else by_cell(sample.events)
    unit = "patients" if sample.events is None else "events"
    filling = f"filled up to {_FEWEST} {unit} from its stratum's level and its arm's effect"
    note(count < _FEWEST, f"{filling}, and given its arm's SD" if family.has_sd else filling)
    variance = np.zeros(layout.shape)
    if family.has_sd:
        mean = _filled(total, count, fitted_rates(total, count, IDENTITY)[0])
        squares = by_cell((y - (total / count.clip(1))[strata, arms]) ** 2)
        variance = _variances(squares, count, mean, note)
    elif family.is_count:
        mean = _rates(total, count, family, note)
    else:
        mean = _mean_times(total, count, note)

    sizes = patients.sum(axis=1)
    notes += [
        f"{labels[s]} has no patient, and counts as half of one."
        for s in np.flatnonzero(sizes == 0)
    ]
    null = np.average(mean, axis=1, weights=count + 1e-9, keepdims=True) + 0 * mean
    return Estimates(mean, null, np.sqrt(variance), sizes.clip(0.5) / sizes.clip(0.5).sum(), notes)
