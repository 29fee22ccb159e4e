"""The patient loop of one trial, simulated or real."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.engine.randomness import Stream, uniform_pair
from jaxcara.engine.sources import Draws, Source
from jaxcara.errors import InputError
from jaxcara.model.data import TrialData
from jaxcara.procedures.procedure import Choice, Procedure
from jaxcara.tracing.grids import LARGEST_GRID, Unrolling
from jaxcara.tracing.pytrees import Module, select, static

# The columns of the log. The patient's probabilities follow them.
STRATUM, ARM, RESPONSE, CONVERGED, PROBABILITIES = range(5)
_FLOAT32_ROUNDING = 1e-5


class Plan(Module):
    """How far to run, and what to keep.

    `capacity` is the length of every array with an entry for each patient, if one is needed.
    `checkpoints` are the numbers of patients at which to keep the data, padded with zeros.
    If the trial `goes_on`, responses that are not yet due stay unheard. `scatters` is as in
    `TrialData`.
    """

    patients: Any
    capacity: int | None = static(default=None)
    keeps_log: bool = static(default=False)
    checkpoints: Any = None
    checkpoint_count: int = static(default=0)
    goes_on: bool = static(default=False)
    unrolling: Unrolling | None = static(default=None)
    scatters: bool = static(default=False)


class Trial(NamedTuple):
    """A trial in progress.

    `unconverged` counts the patients who got a fallback because a solve failed, `invalid` those
    whose probabilities were not a distribution, and `guessed` the arms that an observer who knows
    the probabilities would expect to guess.
    """

    data: TrialData
    state: Any
    unconverged: Array
    invalid: Array
    guessed: Array
    heard: Any = None
    log: Any = None
    path: Any = None


def waits(procedure: Procedure, source: Source) -> bool:
    return source.is_late or getattr(procedure, "cohort", None) is not None


def _schedule(
    procedure: Procedure, source: Source, plan: Plan, draws: Draws
) -> tuple[Array, Array]:
    """The patients in the order that their responses are taken in, and when each is due."""
    assert plan.capacity
    patients = jnp.arange(plan.capacity, dtype=jnp.int32)
    times = jnp.where(patients < plan.patients, source.arrivals(draws, patients), jnp.inf)
    times, order = lax.sort((times, patients), num_keys=1)
    cohort = getattr(procedure, "cohort", None)
    due = jnp.ceil(times) if cohort is None else cohort * jnp.ceil(jnp.ceil(times) / cohort - 1e-9)
    # After the last patient, the trial waits for all that will come.
    return order, due if plan.goes_on else jnp.minimum(due, plan.patients)


def checked_choice(procedure: Procedure, trial: Trial, stratum: Array) -> Choice:
    choice = procedure.choose(trial.state, trial.data, stratum)
    shape = (trial.data.layout.arms,)
    if not isinstance(choice, Choice) or jnp.shape(choice.probabilities) != shape:
        raise InputError(f"choose must return a Choice with {shape[0]} probabilities.")
    return choice._replace(state=_kept("choose", trial.state, choice.state))


def _kept(method: str, old: Any, new: Any) -> Any:
    def form(state: Any) -> Any:
        described = [
            (jnp.shape(leaf), jnp.result_type(leaf).name) for leaf in jax.tree.leaves(state)
        ]
        return jax.tree.structure(state), described

    if form(old) != form(new):
        raise InputError(
            f"{method} must keep the state's structure, shapes and types, but turned "
            f"{form(old)[1]} into {form(new)[1]}."
        )
    return new


def is_distribution(probabilities: Any, rounding: float = 1e-9) -> Any:
    """Along the last axis, in NumPy or in JAX."""
    return (probabilities >= 0).all(-1) & (abs(probabilities.sum(-1) - 1) < rounding)


def run(procedure: Procedure, source: Source, plan: Plan, key: Array, number: Array) -> Trial:
    """Run the trial with this number."""
    draws, layout = Draws(key, number), source.params.layout
    schedule = _schedule(procedure, source, plan, draws) if waits(procedure, source) else None
    recruit = source.recruiter(plan.scatters)

    def hear(trial: Trial, stratum: Array, arm: Array, response: Array) -> Trial:
        is_known = ~jnp.isnan(response) if source.is_lossy else True
        response = jnp.where(is_known, response, layout.family.first_guess)
        data = trial.data.with_response(stratum, arm, response, is_known)
        state = procedure.record_response(trial.state, data, stratum, arm, response)
        if _kept("record_response", trial.state, state) is not trial.state and source.is_lossy:
            state = select(is_known, state, trial.state)
        return trial._replace(data=data, state=state)

    def hear_all_due(trial: Trial, enrolled: Array) -> Trial:
        assert schedule
        (order, due), log = schedule, trial.log

        def hear_next(now: Trial) -> Trial:
            row = log[order[now.heard]]
            now = hear(
                now, row[STRATUM].astype(jnp.int32), row[ARM].astype(jnp.int32), row[RESPONSE]
            )
            return now._replace(heard=now.heard + 1)

        def is_due(now: Trial) -> Array:
            return (now.heard < enrolled) & (due[now.heard] <= enrolled)

        return lax.while_loop(is_due, hear_next, trial._replace(log=None))._replace(log=log)

    def treat(patient: Array, trial: Trial) -> Trial:
        for_stratum, for_arm = uniform_pair(key, number, patient, Stream.STRATUM_AND_ARM)
        stratum, is_recruited = recruit(for_stratum, patient, trial.data)
        probabilities, state, converged = checked_choice(procedure, trial, stratum)
        arm = source.arm(for_arm, patient, probabilities)
        data = trial.data.with_assignment(stratum, arm)
        progress = patient / jnp.maximum(plan.patients - 1.0, 1)
        response = source.response(draws, patient, stratum, arm, progress.astype(float))
        trial = trial._replace(
            data=data,
            state=_kept(
                "record_assignment", state, procedure.record_assignment(state, data, stratum, arm)
            ),
            unconverged=trial.unconverged + jnp.logical_not(converged),
            invalid=trial.invalid
            + ~(is_distribution(probabilities, _FLOAT32_ROUNDING) & is_recruited),
            guessed=trial.guessed + probabilities.max(),
        )
        if trial.log is not None:
            row = jnp.array([stratum, arm, response, converged, *probabilities], float)
            log = lax.dynamic_update_index_in_dim(trial.log, row[: trial.log.shape[1]], patient, 0)
            trial = trial._replace(log=log)
        return hear_all_due(trial, patient + 1) if schedule else hear(trial, stratum, arm, response)

    none = jnp.zeros((), jnp.int32)
    data = TrialData.empty(
        source.params, plan.capacity if procedure.keeps_responses else None, plan.scatters
    )
    trial = Trial(data, procedure.start(data), none, none, jnp.zeros(()))
    if schedule or plan.keeps_log:
        width = PROBABILITIES + layout.arms if plan.keeps_log else CONVERGED
        trial = trial._replace(heard=none, log=jnp.zeros((plan.capacity, width)))
    if plan.checkpoints is None:
        return lax.fori_loop(none, plan.patients, treat, trial)

    def to_checkpoint(index: Array, carry: tuple[Trial, Array]) -> tuple[Trial, Array]:
        trial = lax.fori_loop(plan.checkpoints[index], plan.checkpoints[index + 1], treat, carry[0])
        moments = jnp.stack([trial.data.assigned, trial.data.observed, trial.data.average])
        return trial, lax.dynamic_update_index_in_dim(carry[1], moments, index, 0)

    # One stretch more runs on to the end. A short array would be unrolled into scalars.
    stretches = plan.checkpoint_count + 1
    path = jnp.zeros((max(stretches, LARGEST_GRID // int(np.prod(layout.shape))), 3, *layout.shape))
    trial, path = lax.fori_loop(none, none + stretches, to_checkpoint, (trial, path))
    return trial._replace(path=path)
