"""Recorders that make a trial's final tables from its log of patients.

A trial with far more strata than patients leaves most strata empty. If its execution
`lists_strata`, its tables get a row for each patient, and `data.rows` has each row's stratum. A
stratum's numbers are in the row of its last patient, and its other rows are zero.
"""

import jax.numpy as jnp
from jax import Array

from jaxcara.engine.plan import Plan
from jaxcara.engine.recorders import STRATUM, ResponseLog, log_columns
from jaxcara.engine.result import FinishedTrial
from jaxcara.model.data import TABLES


def _last_in_stratum(strata: Array, count: int) -> Array:
    """For each patient, the last patient in the same one of `count` strata."""
    patients = jnp.arange(len(strata), dtype=jnp.int32)
    return jnp.zeros(count, jnp.int32).at[strata].max(patients)[strata]


class OccupiedStrata(ResponseLog):
    """Cuts the tables that the loop has kept down to the strata that have patients."""

    def finish(self, trial: FinishedTrial, plan: Plan) -> FinishedTrial:
        data, rows = trial.data, self.of(trial)[: plan.execution.final_rows, STRATUM]
        rows = rows.astype(jnp.int32)
        is_last = (_last_in_stratum(rows, data.layout.strata) == jnp.arange(len(rows)))[:, None]
        tables = {name: jnp.where(is_last, getattr(data, name)[rows], 0) for name in TABLES}
        return trial._replace(data=data.replace(**tables, rows=rows))


class TablesFromLog(ResponseLog):
    """Builds the tables in one pass over the log, for a loop that has not kept them."""

    def finish(self, trial: FinishedTrial, plan: Plan) -> FinishedTrial:
        row, arm, responses = log_columns(self.of(trial)[: plan.execution.final_rows])
        (count, arms), strata = trial.data.layout.shape, None
        patients = jnp.arange(len(row), dtype=jnp.int32)
        if plan.execution.lists_strata:
            strata, row, count = row, _last_in_stratum(row, count), len(row)
        cell, is_enrolled = row * arms + arm, patients < plan.patients
        is_known = is_enrolled & ~jnp.isnan(responses)
        responses = jnp.where(is_known, trial.data.layout.response_model.in_tables(responses), 0)

        # The sums are about a cell's largest response, so equal ones have a variance of exactly 0.
        lowest = jnp.full(count * arms, -jnp.inf)
        centre = lowest.at[cell].max(jnp.where(is_known, responses, -jnp.inf))
        deviations = jnp.where(is_known, responses - centre[cell], 0)
        terms = jnp.stack([is_enrolled, is_known, deviations, deviations**2], 1)
        totals = jnp.zeros((count * arms, 4)).at[cell].add(terms, mode="promise_in_bounds")
        assigned, observed, total, squares = totals.T
        shift = total / jnp.maximum(observed, 1)
        tables = {
            "assigned": assigned,
            "observed": observed,
            "average": jnp.where(observed > 0, centre + shift, 0),
            "squares": (squares - observed * shift**2).clip(0),
        }
        tables = {name: table.reshape(count, arms) for name, table in tables.items()}
        return trial._replace(data=trial.data.replace(**tables, rows=strata))
