"""The patient loop of one trial, simulated or real."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.engine.at_risk import AtRisk
from jaxcara.engine.calendar import Calendar
from jaxcara.engine.ledger import Ledger, with_cells, with_listed_cells
from jaxcara.engine.looks import Looks
from jaxcara.engine.news import News
from jaxcara.engine.randomness import Stream, uniform_pair
from jaxcara.engine.sources import Draws, Source
from jaxcara.engine.timeline import Timelines
from jaxcara.engine.trial import (
    CONVERGED,
    PROBABILITIES,
    Plan,
    TrialState,
    checked_choice,
    is_distribution,
    kept_form,
    with_arms,
)
from jaxcara.model.data import TrialData
from jaxcara.procedures.procedure import Procedure

_FLOAT32_ROUNDING = 1e-5
_NEWS = {"queue": News, "calendar": Calendar, "ledger": Ledger}


class _Progress(NamedTuple):
    """`path` has the data at the checkpoints, of which some are `passed`."""

    trial: TrialState
    enrolled: Array
    passed: Array
    path: Any
    watched: Any


class _Loop:
    """Patients enrol in stretches, which end at a cohort's end, at a checkpoint or at a look.

    A survival trial's looks are held afterwards. `leaving` has the first patient each arm lacks.
    """

    def __init__(
        self, procedure: Procedure, source: Source, plan: Plan, draws: Draws, leaving: Any
    ) -> None:
        self._procedure, self._source, self._plan, self._draws = procedure, source, plan, draws
        self._is_censored, self._leaving = source.params.layout.family.is_censored, leaving
        kind = AtRisk if self._is_censored else _NEWS[plan.news]
        self.news = kind(procedure, source, plan, draws)
        self._recruit = source.recruiter(plan.scatters)
        stopping_rule = None if self._is_censored else plan.stopping_rule
        self.looks = stopping_rule and Looks(stopping_rule, procedure, plan, self.news)

    def start(self) -> _Progress:
        procedure, plan, params = self._procedure, self._plan, self._source.params
        none, (strata, arms), path = jnp.zeros((), jnp.int32), params.layout.shape, None
        data = TrialData.empty(
            params, plan.capacity if procedure.keeps_responses else None, plan.scatters
        )
        # Of two arms, none can leave a trial that goes on.
        if plan.stopping_rule is not None and arms > 2:
            data = data.replace(active=jnp.ones(arms, bool))
        trial = self.news.start(TrialState(data, procedure.start(data), none, none, jnp.zeros(())))
        if self.news.waits or plan.keeps_log or plan.lists_strata:
            width = PROBABILITIES + arms if plan.keeps_log or self._is_censored else CONVERGED
            trial = trial._replace(log=jnp.zeros((plan.capacity, width)))
        if plan.checkpoints is not None:
            # One stretch more runs on to the end.
            path = jnp.zeros((plan.checkpoint_count + 1, 3, strata, arms))
        return _Progress(trial, none, none, path, self.looks and self.looks.start(trial))

    def _treat(self, patient: Array, carry: tuple[TrialState, Any]) -> tuple[TrialState, Any]:
        trial, watched = carry
        procedure, source, draws = self._procedure, self._source, self._draws
        for_stratum, for_arm = uniform_pair(*draws, patient, Stream.STRATUM_AND_ARM)
        stratum, is_recruited = self._recruit(for_stratum, patient, trial.seen)
        probabilities, state, converged = checked_choice(procedure, trial, stratum)
        arm = source.arm(for_arm, patient, probabilities)
        if self._plan.counts_cells:
            trial = trial._replace(data=trial.data.with_assignment(stratum, arm))
        progress = patient / jnp.maximum(self._plan.patients - 1.0, 1)
        response = source.response(draws, patient, stratum, arm, progress.astype(float))
        recorded = procedure.record_assignment(state, trial.seen, stratum, arm)
        is_valid = is_distribution(probabilities, _FLOAT32_ROUNDING) & is_recruited
        trial = trial._replace(
            state=kept_form("record_assignment", state, recorded),
            unconverged=trial.unconverged + jnp.logical_not(converged),
            invalid=trial.invalid + ~is_valid,
            guessed=trial.guessed + probabilities.max(),
        )
        if trial.log is not None:
            row = jnp.array([stratum, arm, response, converged, *probabilities], float)
            log = lax.dynamic_update_index_in_dim(trial.log, row[: trial.log.shape[1]], patient, 0)
            trial = trial._replace(log=log)
        trial = self.news.take(trial, patient, (stratum, arm, response))
        if self.looks and watched is not None:
            return self.looks.hold_due(trial, watched, patient + 1)
        trial = self.news.hear_due(trial, patient + 1)
        if self._leaving is not None:
            trial = with_arms(procedure, trial, patient + 1 < self._leaving)
        return trial, None

    def _stretch(self, now: _Progress) -> _Progress:
        plan, cohort, looks = self._plan, self.news.cohort, self.looks
        trial, watched, end = (
            self.news.before_patient(now.trial, now.enrolled),
            now.watched,
            plan.patients,
        )
        if cohort is not None:
            end = jnp.minimum(end, (now.enrolled // cohort + 1) * cohort).astype(jnp.int32)
        if plan.checkpoints is not None:
            end = jnp.minimum(end, plan.checkpoints[now.passed + 1])
        if looks and not (self.news.waits or self._source.is_lossy):
            # The looks come at known patients, so no patient need ask for one.
            end = jnp.minimum(end, looks.responses(watched))
            trial, _ = lax.fori_loop(now.enrolled, end, self._treat, (trial, None))
            trial, watched = looks.hold_due(trial, watched, end)
        else:
            trial, watched = lax.fori_loop(now.enrolled, end, self._treat, (trial, watched))
        now = now._replace(trial=trial, enrolled=jnp.asarray(end, jnp.int32), watched=watched)
        if now.path is None:
            return now
        moments = jnp.stack([trial.data.assigned, trial.data.observed, trial.data.average])
        path = lax.dynamic_update_index_in_dim(now.path, moments, now.passed, 0)
        return now._replace(
            passed=now.passed + (end == plan.checkpoints[now.passed + 1]), path=path
        )

    def enrol(self, now: _Progress) -> _Progress:
        if self.news.cohort is None and now.path is None and self.looks is None:
            # With constant ends the loop is a scan, which `jax.grad` can run backwards.
            return self._stretch(now._replace(enrolled=cast(Array, np.int32(0))))
        return lax.while_loop(lambda now: now.enrolled < self._plan.patients, self._stretch, now)


def _enrolled(
    procedure: Procedure, source: Source, plan: Plan, draws: Draws, leaving: Any
) -> TrialState:
    loop = _Loop(procedure, source, plan, draws, leaving)
    end = loop.enrol(loop.start())
    trial = loop.looks.end(end.trial, end.watched) if loop.looks else end.trial
    if plan.goes_on:
        return loop.news.before_patient(trial, end.enrolled)
    return loop.news.after_end(trial, None)._replace(path=end.path)


class Batch(NamedTuple):
    """How a function of one trial is taken over many: the patient loop, and any other."""

    loops: Callable[[Callable[[Any], Any], Any], Any] = operator.call
    each: Callable[..., Any] = lambda function: function
    kept: Callable[[TrialState], TrialState] = lambda trial: trial


def run(
    procedure: Procedure, source: Source, plan: Plan, key: Array, number: Array, batch: Any = None
) -> TrialState:
    """Run the trial with this number or, in a `Batch`, those with these."""
    batch = batch or Batch()

    def enrol(leaving: Any) -> TrialState:
        def one(own: tuple[Array, Any]) -> TrialState:
            return batch.kept(_enrolled(procedure, source, plan, Draws(key, own[0]), own[1]))

        return batch.loops(one, (number, leaving))

    if plan.news == "ledger":
        return batch.each(lambda trial: with_cells(trial, plan))(enrol(None))
    if plan.lists_strata:
        return batch.each(lambda trial: with_listed_cells(trial, plan))(enrol(None))
    if not source.params.layout.family.is_censored:
        return enrol(None)
    return Timelines(source, plan, key, batch.each).run(enrol, number)
