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
from jaxcara.model.arms import effects_times
from jaxcara.model.continuous.covariates import ContinuousCovariates
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.patient import Patient
from jaxcara.model.survival.censoring import signed
from jaxcara.model.survival.follow_up import FollowUpPlan
from jaxcara.model.survival.lifetimes import Lifetimes
from jaxcara.model.truth import Truth
from jaxcara.tracing.compiling import run_once

# The rounding error of a log hazard ratio.
_ROUNDING = 1e-11


class SurvivalTruth(Truth):
    """Times to an event. The `params` are derived: they are what the `follow_up` plan would show.

    Responses are `signed`, and so are those of a `pool`. Continuous covariates multiply each
    patient's hazard. The `params` are then those of a patient at the covariates' means.
    """

    follow_up: FollowUpPlan = dataclasses.field(kw_only=True)

    def with_follow_up(self, **changes: object) -> Self:
        """Change fields of the follow-up plan, and derive the parameters again."""
        plan = self.follow_up.replace(**changes)
        return self.replace(follow_up=plan, params=plan.parameters(self.params, self.schedule))

    def with_covariates(self, model: ContinuousCovariates) -> Self:
        return self.replace(covariates=model)

    def _log_risk(self, stratum: Array, values: Array) -> Array:
        """What a patient's continuous covariates add to the log hazard on each arm."""
        assert self.covariates is not None
        return self.covariates.effect.at(self.params.layout, stratum, values)

    def patient_means(self, stratum: Array, values: Array) -> Array:
        lifetimes = jax.tree.map(jnp.asarray, self.follow_up.lifetimes)
        return jnp.asarray(lifetimes.mean_times(stratum, self._log_risk(stratum, values)))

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
        log_risk = None
        if patient.covariates is not None:
            log_risk = self._log_risk(patient.stratum, patient.covariates)[arm]
        time = lifetimes.draw(level, *cell, log_risk)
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
        if self.covariates is None:
            return self.follow_up.true_means()
        return self.covariates.averaged(self.params.layout, SurvivalTruth.patient_means, self)

    def mean_response(self, data: TrialData, true_total: Callable[[], Floats]) -> Values:
        """A trial sees only the start of its patients' times, so take what they can expect."""
        return true_total() / np.asarray(data.assigned).sum((1, 2))

    def moments(self) -> tuple[Floats, ...]:
        """Those of a pool's signed times would mean nothing."""
        return Truth(self.params).moments()

    def effects_over_time(self) -> tuple[Floats, float]:
        ratios = self.follow_up.lifetimes.log_ratios()
        if self.covariates is not None:
            # Slopes that differ by arm give each patient a ratio. Its extremes count as times do.
            values = self.covariates.population(self.params.layout).values
            ratios = np.concatenate([ratios + end for end in run_once(_ratio_range, self, values)])
        return ratios, _ROUNDING

    def over_time(self, table: Floats) -> Floats:
        """Hazard ratios at different times do not cancel, so every time counts by itself."""
        return table

    def true_effects(self) -> Floats:
        """A hazard ratio that changes with time or stratum is not one number, and gives NaN.

        Over patients of different risks it does change with time, unless it is 1.
        """
        effects = self.conditional_effects()
        return effects if self.covariates is None else np.where(effects == 0, 0, np.nan)

    def conditional_effects(self) -> Floats:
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
        model = self.covariates
        model = model and model.replace(effect=model.effect.like_reference())
        return self.replace(pool=pool, covariates=model).with_follow_up(lifetimes=lifetimes)

    def at_means(self, mean: Numbers, sd: Numbers | None = None) -> Self:
        factor = np.full(self.params.layout.shape, mean, float) / self.params.mean
        return self.with_follow_up(lifetimes=self.follow_up.lifetimes.stretched(factor))

    def shifted(self, shift: Floats) -> Self:
        lifetimes = self.follow_up.lifetimes
        return self.with_follow_up(lifetimes=lifetimes.stretched(np.exp(-shift / lifetimes.power)))

    def with_effects_times(self, multiple: float) -> Self:
        model, old = self.covariates, self.follow_up.lifetimes
        model = model and model.replace(effect=model.effect.with_effects_times(multiple))
        scale, power = (np.exp(effects_times(np.log(x), multiple)) for x in (old.scale, old.power))
        new = Lifetimes.of(scale, old.starts, None if old.shape is None else power, old.dropout)
        return self.replace(covariates=model).with_follow_up(lifetimes=new)

    def with_common_drift(self) -> None:
        return None


def _ratio_range(truth: SurvivalTruth, values: Array) -> tuple[Array, Array]:
    """The least and the most that these covariates add to each stratum's log hazard ratios."""

    def in_stratum(stratum: Array) -> tuple[Array, Array]:
        risks = jax.vmap(truth._log_risk, (None, 0))(stratum, values)
        ratios = risks[:, :-1] - risks[:, -1:]
        return ratios.min(axis=0), ratios.max(axis=0)

    return jax.lax.map(in_stratum, jnp.arange(truth.params.layout.strata))


def survival_truth(truth: Truth) -> SurvivalTruth:
    """For code that serves only survival trials. Bare parameters have no follow-up plan."""
    if not isinstance(truth, SurvivalTruth):
        raise InputError("survival times need the whole scenario, and not just its params.")
    return truth
