"""The compiled program that runs a chunk of trials, on one device or on all."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxcara.engine.calendar import suits_calendar
from jaxcara.engine.loop import Batch, run
from jaxcara.engine.news import waits
from jaxcara.engine.sources import Source
from jaxcara.engine.trial import Plan, TrialState
from jaxcara.model.survival.censoring import places_for
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.batching import Batching
from jaxcara.tracing.compiling import on_cpu
from jaxcara.tracing.lapack import in_small_batches

# Past this many strata it is cheaper to reach into one than to pass over all.
_MOST_MASKED_STRATA = 64
# A longer trial's log would take more memory than it saves time.
_LONGEST_LEDGER = 20_000
TRIALS = "trials"


def capacity_for(patients: int) -> int:
    """A power of two, so that trials of about one size share a program."""
    return max(64, 1 << (patients - 1).bit_length())


def plan_for(
    procedure: Procedure,
    source: Source,
    patients: int,
    track: Sequence[int] = (),
    stopping_rule: StoppingRule | None = None,
    may_list: bool = False,
) -> Plan:
    """If it `may_list` strata, the caller takes tables that have only some of the rows."""
    layout, capacity, places, news = source.params.layout, None, None, "queue"
    scatters = procedure.is_local and layout.strata > _MOST_MASKED_STRATA
    needs_tables = bool(stopping_rule or track or source.reads_data or layout.family.is_censored)
    is_unread = procedure.ignores_responses and not needs_tables
    lists = may_list and not needs_tables and layout.strata > 2 * places_for(patients)
    if layout.family.is_censored:
        places = places_for(patients)
    elif is_unread and (scatters or source.is_late) and patients <= _LONGEST_LEDGER:
        news, places = "ledger", places_for(patients)
    elif lists:
        places = places_for(patients)
    # A look comes at one response, so it must hear them one by one.
    elif stopping_rule is None and suits_calendar(procedure, source, patients):
        news = "calendar"
    if places or news == "calendar":
        capacity = places_for(patients) + 1
    elif waits(procedure, source) or procedure.keeps_responses:
        capacity = capacity_for(patients)
    return Plan(
        np.int32(patients),
        capacity,
        checkpoints=np.array([0, *track, patients], np.int32) if track else None,
        checkpoint_count=len(track),
        batching=Batching.of(layout.shape),
        scatters=scatters,
        stopping_rule=stopping_rule,
        places=places,
        news=news,
        lists_strata=lists,
        counts_cells=not (news == "ledger" and procedure.ignores_cells),
    )


def run_chunk(
    procedure: Procedure, source: Source, plan: Plan, key: Array, numbers: Array
) -> TrialState:
    """`run`, over a vector of trial numbers. In the result, `state` is the procedure's measures."""

    def kept(trial: TrialState) -> TrialState:
        data, log = trial.data.replace(grid=None), trial.log if plan.places else None
        state = procedure.measures(trial.state)
        return trial._replace(data=data, state=state, heard=None, log=log, shown=None)

    batch = Batch(plan.batching.map, jax.vmap, kept)
    return run(procedure, source, plan, key, numbers, batch)._replace(log=None)


@functools.cache
def on_every_device(mesh: Mesh) -> Callable[..., Any]:
    """`run_chunk`, with each device taking its own trials, and every host getting them all."""

    chunk = in_small_batches(run_chunk) if on_cpu() else run_chunk

    def gathered(*arguments: Any) -> TrialState:
        return jax.lax.all_gather(chunk(*arguments), TRIALS, tiled=True)

    whole = PartitionSpec()
    specs = (whole, whole, whole, whole, PartitionSpec(TRIALS))
    return jax.shard_map(gathered, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
