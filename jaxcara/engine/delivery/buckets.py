"""Late responses that are only ever added up, in a bucket for the enrolment that they precede.

Compared with a queue, that saves a sort of each trial's responses, and an inner loop in which all
the trials of a batch wait for the one with the most arrivals.
"""

import jax.numpy as jnp
from jax import Array

from jaxcara.engine.delivery.base import Delivery, Outcome
from jaxcara.engine.plan import places_for
from jaxcara.engine.sources import Source
from jaxcara.engine.trial import TrialState
from jaxcara.procedures.procedure import Procedure

# Each enrolment passes over every cell, and each trial holds every cell for each enrolment.
_MAX_CELLS = 64
_MAX_ENTRIES = 2**18


def suits_buckets(procedure: Procedure, source: Source, patients: int) -> bool:
    cells = source.params.mean.size
    is_small = cells <= _MAX_CELLS and cells * patients <= _MAX_ENTRIES
    # Few utilities may be possible, and sums would give equal ones a variance by rounding.
    is_drawn = source.params.layout.response_model.tables_hold_responses
    return is_small and is_drawn and source.has_random_order and not procedure.records_responses


class Buckets(Delivery):
    """For each enrolment and cell: the count, the sum and, unless binary, the sum of squares."""

    is_immediate = False
    numbers_per_cell = 3

    @staticmethod
    def capacity(patients: int) -> int:
        return places_for(patients) + 1

    def start(self) -> Array:
        plan, params = self._plan, self._source.params
        due = jnp.ceil(self._source.arrivals(self._draws, jnp.arange(plan.rows, dtype=jnp.int32)))
        # After the last patient, the trial waits for every response that will come.
        self._due = jnp.minimum(due, plan.patients).astype(jnp.int32)
        family = params.layout.family
        self._sums = 2 if family.has_two_outcomes else 3
        # Sums about the true mean lose no digits. About a whole number, those of counts are exact.
        self._centre = params.mean.round() if family.is_count else params.mean
        return jnp.zeros((plan.rows, *params.layout.shape, self._sums))

    def submit(self, trial: TrialState, outcome: Outcome, enrols: Array | bool) -> TrialState:
        patient, arm, response = outcome
        response = trial.data.layout.response_model.in_tables(response)
        is_known, deviation = ~jnp.isnan(response), response - self._centre[patient.stratum, arm]
        powers: list[Array | int] = [1, deviation, deviation**2]
        terms = jnp.where(is_known & enrols, jnp.stack(powers[: self._sums]), 0)
        place = trial.pending.at[self._due[patient.number], patient.stratum, arm]
        return trial._replace(pending=place.add(terms, wrap_negative_indices=False))

    def deliver_due(
        self, trial: TrialState, n_enrolled: Array, next_look: Array | None = None
    ) -> TrialState:
        """Merge the bucket's moments with the data's, as Chan, Golub and LeVeque do."""
        data, due = trial.data, trial.pending[n_enrolled]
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
