"""How survival times reach a trial: at each arrival, the events and the time at risk so far.

A patient is filed under the first arrival after the exit, in a list that is linked through
the patients. So each is handled twice, whatever the trial's size, and nothing is sorted.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcara.engine.news import News
from jaxcara.engine.sources import Draws
from jaxcara.engine.trial import ARM, RESPONSE, STRATUM, TrialState
from jaxcara.model.survival.censoring import unsigned


class _Exits(NamedTuple):
    """`links` has the first patient for each arrival, and then the next for each patient, or -1.

    In two arrays, XLA would copy one of them at every step.
    """

    at_risk: Array
    links: Array


class AtRisk(News):
    def _schedule(self, draws: Draws) -> None:
        plan, source = self._plan, self._source
        assert plan.capacity
        # The data at the end come from the log, so only a reader needs them on the way.
        self._is_read = plan.goes_on or source.reads_data or not self._procedure.ignores_responses
        self._entries = source.entries(draws, plan.capacity, plan.patients)

    def start(self, trial: TrialState) -> TrialState:
        nobody = jnp.full(2 * len(self._entries) + 1, -1, jnp.int32)
        exits = _Exits(trial.data.observed, nobody) if self._is_read else None
        return super().start(trial)._replace(heard=exits)

    def _exit(self, log: Array, patient: Array) -> tuple[Array, Array, Array, Array]:
        row = log[patient]
        time, is_event = unsigned(row[RESPONSE])
        stratum, arm = (row[column].astype(jnp.int32) for column in (STRATUM, ARM))
        return stratum, arm, self._entries[patient] + time, is_event

    def hear_due(self, trial: TrialState, enrolled: Array, until: Any = None) -> TrialState:
        """File the patient who has just enrolled, and go on to the next one's arrival."""
        if not self._is_read:
            return trial
        data, (at_risk, links), patient = trial.data, trial.heard, enrolled - 1
        stratum, arm, time, _ = self._exit(trial.log, patient)
        # An exit at the time of an arrival is taken to come after it.
        slack = 1 + 8 * jnp.finfo(time.dtype).eps
        due = jnp.searchsorted(self._entries, time * slack, "right", method="scan_unrolled")
        after = len(self._entries) + 1
        links = links.at[after + patient].set(links[due]).at[due].set(patient)
        at_risk, now = data.added(at_risk, stratum, arm, 1), self._entries[enrolled]

        def take_out(carry: Any) -> Any:
            patient, at_risk, events, exposure = carry
            stratum, arm, time, is_event = self._exit(trial.log, patient)
            return (
                links[after + patient],
                data.added(at_risk, stratum, arm, -1),
                data.added(events, stratum, arm, jnp.where(is_event, 1.0, 0)),
                data.added(exposure, stratum, arm, time - now),
            )

        exposure = data.exposure + at_risk * (now - self._entries[patient])
        _, at_risk, events, exposure = lax.while_loop(
            lambda carry: carry[0] >= 0,
            take_out,
            (links[enrolled], at_risk, data.observed, exposure),
        )
        data = data.with_exposure(events, exposure.clip(0))
        return trial._replace(data=data, heard=_Exits(at_risk, links))

    def after_end(self, trial: TrialState, enrolled: Array | None) -> TrialState:
        return trial._replace(heard=None)
