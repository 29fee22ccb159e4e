"""The state of a trial in progress, and the checks on a procedure's answers."""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.engine.result import Records
from jaxcara.errors import InputError
from jaxcara.hints import ArrayT
from jaxcara.model.data import TrialData
from jaxcara.model.patient import Patient
from jaxcara.procedures.procedure import Choice, Procedure
from jaxcara.tracing.pytrees import only_if

# How far from 1 the sum of probabilities may be, in a loop that can run in float32.
FLOAT32_ROUNDING = 1e-5


class TrialState(NamedTuple):
    """What the loop carries from one patient to the next.

    JAX does not carry an array that a loop leaves untouched, so inner loops take all of this too.

    Attributes:
        data: The counts and moments, with every response that has arrived.
        state: The procedure's state.
        records: Those of the recorders that each patient triggers.
        pending: The delivery's own state, such as its place in a queue of responses.
        n_observed: The responses in `data`, which looks are counted in. None without looks.
        cohort_tables: The tables of responses when the current cohort began. None without cohorts.
    """

    data: TrialData
    state: chex.ArrayTree
    records: Records
    pending: chex.ArrayTree
    n_observed: chex.ArrayTree
    cohort_tables: dict[str, Array | None] | None

    @property
    def visible_data(self) -> TrialData:
        """The data as the procedure may see them."""
        return self.data if self.cohort_tables is None else self.data.replace(**self.cohort_tables)


def checked_choice(
    procedure: Procedure, state: chex.ArrayTree, data: TrialData, patient: Patient
) -> Choice:
    """Ask the procedure for a patient's probabilities, and keep them to the arms that remain."""
    choice, arms = procedure.choose_for_patient(state, data, patient), data.layout.arms
    if not isinstance(choice, Choice) or not checks.has_shape((arms,), choice.probabilities):
        raise InputError(f"choose must return a Choice with {arms} probabilities.")
    checks.same_form("choose", state, choice.state)
    if data.active is None:
        return choice
    # Invalid probabilities must stay invalid, so that the loop reports them.
    given = choice.probabilities
    shares = jnp.where((given >= 0).all(), data.among_active(given) * given.sum(), given)
    return choice._replace(probabilities=shares)


def with_arms(procedure: Procedure, trial: TrialState, active: Array) -> TrialState:
    """Go on with these arms, and tell the procedure if any has left."""
    changes = jnp.any(active != trial.data.active)
    trial = trial._replace(data=trial.data.replace(active=active))

    def told(state: chex.ArrayTree) -> chex.ArrayTree:
        new = procedure.record_drop(state, trial.visible_data)
        return checks.same_form("record_drop", state, new)

    return trial._replace(state=only_if(changes, told, trial.state))


def is_distribution(probabilities: ArrayT, rounding: float = 1e-9) -> ArrayT:
    """Whether they are not negative and sum to 1, along the last axis."""
    return (probabilities >= 0).all(-1) & (abs(probabilities.sum(-1) - 1) < rounding)
