"""The compiled program that runs a chunk of trials, on one device or on all."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxcara.engine.loop import Batch, run
from jaxcara.engine.news import waits
from jaxcara.engine.sources import Source
from jaxcara.engine.trial import Plan, Trial
from jaxcara.inference.monitoring.watch import Watch
from jaxcara.model.censoring import places_for
from jaxcara.model.parameters import Layout
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.compiling import jitted, on_cpu
from jaxcara.tracing.grids import LARGEST_GRID, Unrolling
from jaxcara.tracing.lanes import map_lanes
from jaxcara.tracing.lapack import in_small_batches
from jaxcara.tracing.live import Program
from jaxcara.tracing.unroll import unroll

# Past this many cells an unrolled program takes longer to compile than it saves.
_MOST_UNROLLED_CELLS = 16
_LARGEST_BESIDE_STRATA = 32
# Past this many strata it is cheaper to reach into one than to pass over all.
_MOST_MASKED_STRATA = 64
TRIALS = "trials"


def capacity_for(patients: int) -> int:
    """A power of two, so that trials of about one size share a program."""
    return max(64, 1 << (patients - 1).bit_length())


def unrolling_for(layout: Layout) -> Unrolling | None:
    """None leaves all to `vmap`, as suits a GPU."""
    if not on_cpu():
        return None
    if layout.strata * layout.arms <= _MOST_UNROLLED_CELLS:
        return Unrolling()
    # A short axis of strata gains nothing, and other axes would often share its length.
    return Unrolling(_LARGEST_BESIDE_STRATA, layout.strata) if layout.strata > 4 else Unrolling(1)


def lanes_for(unrolling: Unrolling | None, numbers: int) -> int:
    """On a CPU a chunk should fit the cache; a GPU needs tens of thousands of lanes to be busy."""
    if not on_cpu():
        return 2**15
    if unrolling is None:
        return 128 if numbers <= 128 else int(np.clip(2**19 // numbers, 4, 64))
    # An odd number of vectors: arrays whose size is a power of two collide in the cache.
    return 8 * (125 if unrolling == Unrolling() else max(640 // numbers, 2) | 1)


def batched(one: Callable[[Any], Any], inputs: Any, unrolling: Unrolling | None) -> Any:
    if unrolling is None:
        return jax.vmap(one)(inputs)
    return map_lanes(unroll(one, unrolling), inputs)


def tuned(program: Callable[..., Any], unrolling: Unrolling | None) -> Program:
    """`jit` for a program that calls `batched`."""
    return jitted(program, "hot" if unrolling is None else "lanes")


def plan_for(
    procedure: Procedure,
    source: Source,
    patients: int,
    track: Sequence[int] = (),
    watch: Watch | None = None,
) -> Plan:
    # Sorts and scatters, which long states need, run faster with the trials first.
    scatters = procedure.is_local and source.params.layout.strata > _MOST_MASKED_STRATA
    is_long = procedure.keeps_responses or procedure.has_large_state or scatters
    unrolling, capacity = None if is_long else unrolling_for(source.params.layout), None
    places = places_for(patients) if source.params.layout.family.is_censored else None
    if waits(procedure, source) or procedure.keeps_responses:
        # A short array would be unrolled into scalars, and one as long as the strata into columns.
        least = unrolling.largest + 1 if unrolling else 0
        capacity = max(places + 1, least) if places else capacity_for(max(patients, least))
        capacity += unrolling is not None and capacity == unrolling.rows
    checkpoints = np.array([0, *track, patients, *[0] * LARGEST_GRID], np.int32) if track else None
    return Plan(
        np.int32(patients),
        capacity,
        False,
        checkpoints,
        len(track),
        unrolling=unrolling,
        scatters=scatters,
        watch=watch,
        places=places,
    )


def run_chunk(
    procedure: Procedure, source: Source, plan: Plan, key: Array, numbers: Array
) -> Trial:
    """`run`, over a vector of trial numbers. In the result, `state` is the procedure's measures."""

    def kept(trial: Trial) -> Trial:
        data, log = trial.data.replace(grid=None), trial.log if plan.places else None
        return trial._replace(data=data, state=procedure.measures(trial.state), log=log, shown=None)

    batch = Batch(functools.partial(batched, unrolling=plan.unrolling), jax.vmap, kept)
    return run(procedure, source, plan, key, numbers, batch)._replace(log=None)


@functools.cache
def on_every_device(mesh: Mesh) -> Callable[..., Any]:
    """`run_chunk`, with each device taking its own trials, and every host getting them all."""

    chunk = in_small_batches(run_chunk) if on_cpu() else run_chunk

    def gathered(*arguments: Any) -> Trial:
        return jax.lax.all_gather(chunk(*arguments), TRIALS, tiled=True)

    whole = PartitionSpec()
    specs = (whole, whole, whole, whole, PartitionSpec(TRIALS))
    return jax.shard_map(gathered, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
