"""Late responses that are only ever added up: each is entered under the arrival that it precedes.

That spares a sort of every trial's responses, and a loop in which all trials wait for the busiest.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxcara.engine.news import News
from jaxcara.engine.sources import Draws, Source
from jaxcara.engine.trial import TrialState
from jaxcara.procedures.procedure import Procedure

# Each patient passes over every cell, and each trial holds all of them for every arrival.
_MOST_CELLS = 64
_MOST_ENTRIES = 2**18


def suits_calendar(procedure: Procedure, source: Source, patients: int) -> bool:
    cells = source.params.mean.size
    is_small = cells <= _MOST_CELLS and cells * patients <= _MOST_ENTRIES
    return is_small and source.has_random_order and not procedure.records_responses


class Calendar(News):
    """For each arrival and cell: the count, the sum and, unless binary, the sum of squares."""

    waits = False

    def _schedule(self, draws: Draws) -> None:
        assert self._plan.capacity
        patients = jnp.arange(self._plan.capacity, dtype=jnp.int32)
        due = jnp.ceil(self._source.arrivals(draws, patients))
        # After the last patient, the trial waits for all that will come.
        self._due = jnp.minimum(due, self._plan.patients).astype(jnp.int32)
        family, mean = self._source.params.layout.family, self._source.params.mean
        self._sums = 2 if family.name == "binary" else 3
        # Sums about the true mean lose no digits, and those of counts stay exact.
        self._centre = mean.round() if family.is_count else mean

    def start(self, trial: TrialState) -> TrialState:
        entries = jnp.zeros((len(self._due), *trial.data.layout.shape, self._sums))
        return super().start(trial)._replace(heard=entries)

    def take(self, trial: TrialState, patient: Array, entry: Any) -> TrialState:
        stratum, arm, response = entry
        is_known, deviation = ~jnp.isnan(response), response - self._centre[stratum, arm]
        terms = jnp.where(is_known, jnp.stack([1, deviation, deviation**2][: self._sums]), 0)
        place = trial.heard.at[self._due[patient], stratum, arm]
        return trial._replace(heard=place.add(terms, wrap_negative_indices=False))

    def hear_due(self, trial: TrialState, enrolled: Array, until: Any = None) -> TrialState:
        """Join two groups' moments, as Chan, Golub and LeVeque do."""
        data, due = trial.data, trial.heard[enrolled]
        count, total = due[..., 0], due[..., 1]
        observed, own = data.observed + count, total / jnp.maximum(count, 1)
        gap = self._centre - data.average + own
        share = count / jnp.maximum(observed, 1)
        average = data.average + gap * share
        if self._sums == 2:
            squares = observed * average * (1 - average)
        else:
            within = jnp.where(count > 1, due[..., 2] - total * own, 0).clip(0)
            squares = data.squares + within + gap**2 * data.observed * share
        return trial._replace(
            data=data.replace(observed=observed, average=average, squares=squares)
        )
