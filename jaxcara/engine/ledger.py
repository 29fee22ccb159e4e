"""Cells that nobody reads before the end are built then, from the log of patients.

With far more strata than patients, they have a row for each patient and not for each stratum.
"""

import jax.numpy as jnp
from jax import Array

from jaxcara.engine.news import News
from jaxcara.engine.sources import Draws
from jaxcara.engine.trial import ARM, RESPONSE, STRATUM, Plan, TrialState
from jaxcara.model.data import TABLES


class Ledger(News):
    """No news comes."""

    waits = True

    def _schedule(self, draws: Draws) -> None:
        pass

    def hear_due(
        self, trial: TrialState, enrolled: Array, until: Array | None = None
    ) -> TrialState:
        return trial


def _own_rows(strata: Array, trial: TrialState) -> Array:
    """A stratum takes the row of its last patient."""
    patients = jnp.arange(len(strata), dtype=jnp.int32)
    return jnp.zeros(trial.data.layout.strata, jnp.int32).at[strata].max(patients)[strata]


def with_listed_cells(trial: TrialState, plan: Plan) -> TrialState:
    """Cut down the tables that were kept as the trial went."""
    rows = trial.log[: plan.places, STRATUM].astype(jnp.int32)
    is_own = (_own_rows(rows, trial) == jnp.arange(len(rows)))[:, None]
    tables = {name: jnp.where(is_own, getattr(trial.data, name)[rows], 0) for name in TABLES}
    return trial._replace(data=trial.data.replace(**tables, rows=rows))


def with_cells(trial: TrialState, plan: Plan) -> TrialState:
    log, (strata, arms), rows = trial.log[: plan.places], trial.data.layout.shape, None
    row, arm = (log[:, column].astype(jnp.int32) for column in (STRATUM, ARM))
    patients = jnp.arange(len(log), dtype=jnp.int32)
    if plan.lists_strata:
        rows, row = row, _own_rows(row, trial)
    cell, count = row * arms + arm, len(log) if plan.lists_strata else strata
    is_enrolled = patients < plan.patients
    is_known = is_enrolled & ~jnp.isnan(log[:, RESPONSE])
    responses = jnp.where(is_known, log[:, RESPONSE], 0)

    # Sums about one of a cell's own responses leave equal ones no variance, not even by rounding.
    own = jnp.full(count * arms, -jnp.inf).at[cell].max(jnp.where(is_known, responses, -jnp.inf))
    deviations = jnp.where(is_known, responses - own[cell], 0)
    terms = jnp.stack([is_enrolled, is_known, deviations, deviations**2], 1)
    totals = jnp.zeros((count * arms, 4)).at[cell].add(terms, mode="promise_in_bounds")
    assigned, observed, total, squares = totals.T
    shift = total / jnp.maximum(observed, 1)
    tables = {
        "assigned": assigned,
        "observed": observed,
        "average": jnp.where(observed > 0, own + shift, 0),
        "squares": (squares - observed * shift**2).clip(0),
    }
    tables = {name: table.reshape(count, arms) for name, table in tables.items()}
    return trial._replace(data=trial.data.replace(**tables, rows=rows))
