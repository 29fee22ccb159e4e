"""A trial in progress, the plan that it follows, and the checks on a procedure's answers."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara.errors import InputError
from jaxcara.model.data import TrialData
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.procedures.procedure import Choice, Procedure
from jaxcara.tracing.batching import Batching
from jaxcara.tracing.pytrees import Module, select, static

# The columns of the log. The patient's probabilities follow them.
STRATUM, ARM, RESPONSE, CONVERGED, PROBABILITIES = range(5)


class Plan(Module):
    """How far to run, and what to keep.

    `capacity` is the length of every array with an entry for each patient, if one is needed.
    `checkpoints` are the numbers of patients at which to keep the data, between 0 and the last.
    If the trial `goes_on`, responses that are not yet due stay unheard. `scatters` is as in
    `TrialData`. If it `overruns`, its patients all enrol, though the monitor has ended it.
    `places` is the length of a survival trial's `follow_up`. `news` names the way in which
    responses reach the trial. If it `lists_strata`, the final tables have `places` rows.
    Unless it `counts_cells`, the table of patients stays empty until the ledger is added up.
    """

    patients: Any
    capacity: int | None = static(default=None)
    keeps_log: bool = static(default=False)
    checkpoints: Any = None
    checkpoint_count: int = static(default=0)
    goes_on: bool = static(default=False)
    batching: Batching = dataclasses.field(default_factory=Batching)
    scatters: bool = static(default=False)
    stopping_rule: StoppingRule | None = None
    overruns: bool = static(default=False)
    places: int | None = static(default=None)
    news: str = static(default="queue")
    lists_strata: bool = static(default=False)
    counts_cells: bool = static(default=True)


class TrialState(NamedTuple):
    """A trial in progress.

    `unconverged` counts the patients who got a fallback because a solve failed, `invalid` those
    whose probabilities were not a distribution, and `guessed` the arms that an observer who knows
    the probabilities would expect to guess.

    `heard` counts the responses that were due, and `known` those of them that came. With cohorts,
    `shown` has the tables of the responses that the procedure has taken in, and `told` their count.
    `held` has the monitor's `monitor_state` after each look, if there is a log. A survival trial has
    its `duration`, and `is_short` if it ended without the events that it was waiting for.
    """

    data: TrialData
    state: Any
    unconverged: Array
    invalid: Array
    guessed: Array
    heard: Any = None
    log: Any = None
    path: Any = None
    known: Any = None
    shown: Any = None
    told: Any = None
    monitor_state: Any = None
    held: Any = None
    duration: Any = None
    is_short: Any = None

    @property
    def seen(self) -> TrialData:
        """The data as the procedure has them."""
        return self.data if self.shown is None else self.data.replace(**self.shown)


def checked_choice(procedure: Procedure, trial: TrialState, stratum: Array) -> Choice:
    choice = procedure.choose(trial.state, trial.seen, stratum)
    shape = (trial.data.layout.arms,)
    if not isinstance(choice, Choice) or jnp.shape(choice.probabilities) != shape:
        raise InputError(f"choose must return a Choice with {shape[0]} probabilities.")
    shares, state = choice.probabilities, kept_form("choose", trial.state, choice.state)
    if trial.data.active is not None:
        # What is no distribution must still show as none.
        shares = jnp.where(
            (shares >= 0).all(), trial.data.among_active(shares) * shares.sum(), shares
        )
    return Choice(shares, state, choice.converged)


def kept_form(method: str, old: Any, new: Any) -> Any:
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


def with_arms(procedure: Procedure, trial: TrialState, active: Array) -> TrialState:
    """Go on with these arms, and tell the procedure if any has left."""
    changes = (active != trial.data.active).any()
    trial = trial._replace(data=trial.data.replace(active=active))
    state = kept_form("record_drop", trial.state, procedure.record_drop(trial.state, trial.seen))
    return trial._replace(state=select(changes, state, trial.state))


def is_distribution(probabilities: Any, rounding: float = 1e-9) -> Any:
    """Along the last axis, in NumPy or in JAX."""
    return (probabilities >= 0).all(-1) & (abs(probabilities.sum(-1) - 1) < rounding)
