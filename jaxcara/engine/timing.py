"""The one place where the engine tells complete responses from censored times.

A trial of complete responses is timed in patients: a delay is so many enrolments, and the trial
ends with its last response. A survival trial is timed by the calendar: it ends at a date or at an
event, and its responses are whatever has been seen by then. The response model declares its kind
of `arrival`, and `timing_of` gives the `Timing` that runs it.
"""

import jax
import numpy as np
from jax import Array

from jaxcara.engine.delivery.at_risk import AtRisk
from jaxcara.engine.delivery.base import Delivery
from jaxcara.engine.delivery.queue import Queue, records_by_cohort
from jaxcara.engine.plan import Plan
from jaxcara.engine.randomness import Draws
from jaxcara.engine.recorders import RESPONSE, PatientLog
from jaxcara.engine.result import FinishedTrial
from jaxcara.engine.sources import Source
from jaxcara.engine.timeline import Enrol, Timeline, Vectorize
from jaxcara.hints import Floats
from jaxcara.model.families import Family
from jaxcara.model.parameters import Layout
from jaxcara.model.survival.censoring import signed
from jaxcara.procedures.procedure import Procedure


class Timing:
    """The timing of complete responses."""

    def delivery(self, procedure: Procedure, source: Source) -> type[Delivery]:
        """The kind of delivery that is right for any plan, though another may be faster."""
        return Queue if source.is_late or records_by_cohort(procedure) else Delivery

    def run(
        self, enrol: Enrol, source: Source, plan: Plan, draws: Draws, vectorize: Vectorize
    ) -> FinishedTrial:
        """Bring the trials that have these draws to their end. `enrol` runs their patient loops."""
        return enrol(None)

    def responses(self, trial: FinishedTrial) -> Array:
        """Each patient's response as a user reads it, at the end of a trial that kept its log."""
        return PatientLog.of(trial)[:, RESPONSE]

    def for_replay(
        self, trial: FinishedTrial, arrivals: Floats, entries: Floats
    ) -> tuple[Floats, Floats]:
        """The `responses` and `times` of the `History` that would give this trial again."""
        return np.asarray(self.responses(trial)), arrivals

    def impossible_histories(self, family: Family) -> list[str]:
        """The trials in `check_procedure` that such responses cannot give."""
        if family.is_count or family.has_sd:
            return ["censored times"]
        return ["censored times", "responses that are all 0"]


class _CalendarTiming(Timing):
    def delivery(self, procedure: Procedure, source: Source) -> type[Delivery]:
        return AtRisk

    def run(
        self, enrol: Enrol, source: Source, plan: Plan, draws: Draws, vectorize: Vectorize
    ) -> FinishedTrial:
        return Timeline(source, plan, draws).run(enrol, vectorize)

    def responses(self, trial: FinishedTrial) -> Array:
        assert trial.data.follow_up is not None
        return trial.data.follow_up.time

    def for_replay(
        self, trial: FinishedTrial, arrivals: Floats, entries: Floats
    ) -> tuple[Floats, Floats]:
        follow_up = jax.tree.map(np.asarray, trial.data.follow_up)
        return signed(follow_up.time, follow_up.event), entries

    def impossible_histories(self, family: Family) -> list[str]:
        return ["late responses"]


_TIMINGS = {"complete": Timing(), "follow-up": _CalendarTiming()}


def timing_of(layout: Layout) -> Timing:
    return _TIMINGS[layout.response_model.arrival]
