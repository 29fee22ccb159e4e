"""A survival scenario's numbers. `model/truth.py` explains each method's purpose."""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import Floats, Numbers, Values
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.patient import Patient
from jaxcara.model.survival.censoring import signed
from jaxcara.model.survival.follow_up import FollowUpPlan
from jaxcara.model.truth import Truth

# The rounding error of a log hazard ratio.
_ROUNDING = 1e-11


class SurvivalTruth(Truth):
    """Times to an event. The `params` are derived: they are what the `follow_up` plan would show.

    Responses are `signed`, and so are those of a `pool`.
    """

    follow_up: FollowUpPlan = dataclasses.field(kw_only=True)

    def with_follow_up(self, **changes: object) -> Self:
        """Change fields of the follow-up plan, and derive the parameters again."""
        plan = self.follow_up.replace(**changes)
        return self.replace(follow_up=plan, params=plan.parameters(self.params, self.schedule))

    def draw(
        self,
        patient: Patient,
        arm: Array,
        progress: Array,
        level: Array,
        dropout_level: Callable[[], Array],
    ) -> Array:
        if self.pool is not None:
            return super().draw(patient, arm, progress, level, dropout_level)
        lifetimes, cell = self.follow_up.lifetimes, (patient.stratum, arm)
        time = lifetimes.draw(level, *cell)
        if lifetimes.dropout is None:
            return time
        # The cumulative hazard of dropout at which the patient is lost.
        limit = -jnp.log(dropout_level())
        is_lost = lifetimes.dropout[cell] * time > limit
        return signed(jnp.where(is_lost, limit / lifetimes.dropout[cell], time), ~is_lost)

    def for_size(self, patients: int) -> Self:
        if self.follow_up.patients == patients:
            return self
        return self.with_follow_up(patients=float(patients))

    def at_last_patient(self) -> Parameters:
        plan, schedule, params = self.follow_up, self.schedule, self.params
        if schedule is None:
            return params
        end = plan.balanced_end(schedule, params)
        return plan.parameters(params, schedule, min(end, plan.last_entry(schedule)))

    @property
    def planned_events(self) -> int | None:
        return self.follow_up.events

    @property
    def planned_duration(self) -> float | None:
        return self.follow_up.duration

    def with_planned_events(self, events: int) -> Self:
        return self.with_follow_up(events=events) if self.planned_events is None else self

    def events_for_looks(self) -> int:
        if self.planned_events is None:
            raise InputError(
                "these looks are information fractions of the planned events, so give events, or "
                "give the looks as numbers of events."
            )
        return int(self.planned_events)

    def check_last_look(self, last: float | None, patients: int | None) -> None:
        events = self.planned_events
        last = events if last is None else last
        if events is not None and last != events:
            raise InputError(
                f"the last look is at {last:,.0f} events, but the trial ends at {events:,}. "
                "Information fractions, such as [0.5, 1], scale with the events."
            )
        if last is not None and patients is not None and last > patients:
            raise InputError(f"{last:,.0f} events can never be reached with {patients:,} patients.")

    def timing_numbers(self) -> list[Numbers]:
        return jax.tree.leaves((self.follow_up, self.schedule))

    @property
    def average_mean(self) -> Floats:
        return self.follow_up.true_means()

    def mean_response(self, data: TrialData) -> Values:
        """A trial sees only the start of its patients' times, so take what they can expect."""
        assigned = np.asarray(data.assigned)
        return (assigned * self.average_mean).sum((1, 2)) / assigned.sum((1, 2))

    def moments(self) -> tuple[Floats, ...]:
        """Those of a pool's signed times would mean nothing."""
        return Truth(self.params).moments()

    def effects_over_time(self) -> tuple[Floats, float]:
        return self.follow_up.lifetimes.log_ratios(), _ROUNDING

    def over_time(self, table: Floats) -> Floats:
        """Hazard ratios at different times do not cancel, so every time counts by itself."""
        return table

    def true_effects(self) -> Floats:
        """A hazard ratio that changes with time or stratum is not one number, and gives NaN."""
        effects, rounding = self.effects_over_time()
        is_constant = np.ptp(effects, axis=(0, 1)) <= rounding
        is_known = self.pool is None or not effects.any()
        return np.where(is_constant & is_known, effects[0], np.nan)

    def has_overall_effect(self, margin: float | None, sides: int | None) -> bool:
        return not self.null_cells(margin, sides).all()

    def null(self, margin: float | None = None) -> Self:
        # A margin cannot move resampled times, so under one the fitted hazards replace them.
        pool = self.pool.of_reference() if self.pool is not None and margin is None else None
        effect = self.params.layout.response_model.null_effect(margin)
        lifetimes = self.follow_up.lifetimes.like_reference(float(effect))
        return self.replace(pool=pool).with_follow_up(lifetimes=lifetimes)

    def at_means(self, mean: Numbers, sd: Numbers | None = None) -> Self:
        factor = np.full(self.params.layout.shape, mean, float) / self.params.mean
        return self.with_follow_up(lifetimes=self.follow_up.lifetimes.stretched(factor))


def survival_truth(truth: Truth) -> SurvivalTruth:
    """For code that serves only survival trials. Bare parameters have no follow-up plan."""
    if not isinstance(truth, SurvivalTruth):
        raise InputError("survival times need the whole scenario, and not just its params.")
    return truth
