"""Cells that nobody reads before the end are built then, from the log of patients.

With far more strata than patients, they have a row for each patient and not for each stratum.
"""

import jax.numpy as jnp
from jax import Array

from jaxcara.engine.news import News
from jaxcara.engine.sources import Draws
from jaxcara.engine.trial import ARM, RESPONSE, STRATUM, Plan, Trial


class Ledger(News):
    """No news comes."""

    def _schedule(self, draws: Draws) -> None:
        pass

    def hear_due(self, trial: Trial, enrolled: Array, until: Array | None = None) -> Trial:
        return trial


def with_cells(trial: Trial, plan: Plan) -> Trial:
    log, (strata, arms), rows = trial.log[: plan.places], trial.data.layout.shape, None
    row, arm = (log[:, column].astype(jnp.int32) for column in (STRATUM, ARM))
    patients = jnp.arange(len(log), dtype=jnp.int32)
    if plan.lists_strata:
        # A stratum takes the row of its last patient.
        rows, row = row, jnp.zeros(strata, jnp.int32).at[row].max(patients)[row]
    cell, count = row * arms + arm, len(log) if plan.lists_strata else strata
    is_enrolled = patients < plan.patients
    is_known = is_enrolled & ~jnp.isnan(log[:, RESPONSE])
    responses = jnp.where(is_known, log[:, RESPONSE], 0)

    def total(values: Array) -> Array:
        return jnp.zeros(count * arms).at[cell].add(values.astype(float), mode="promise_in_bounds")

    # Sums about one of a cell's own responses leave equal ones no variance, not even by rounding.
    own = jnp.full(count * arms, -jnp.inf).at[cell].max(jnp.where(is_known, responses, -jnp.inf))
    deviations, observed = jnp.where(is_known, responses - own[cell], 0), total(is_known)
    shift = total(deviations) / jnp.maximum(observed, 1)
    tables = {
        "assigned": total(is_enrolled),
        "observed": observed,
        "average": jnp.where(observed > 0, own + shift, 0),
        "squares": (total(deviations**2) - observed * shift**2).clip(0),
    }
    tables = {name: table.reshape(count, arms) for name, table in tables.items()}
    return trial._replace(data=trial.data.replace(**tables, rows=rows))
