"""The compiled program that runs a chunk of trials, on one device or on all."""

import functools
from collections.abc import Callable

import jax
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from jaxcara.engine.loop import Loop, LoopInputs, run
from jaxcara.engine.plan import Plan
from jaxcara.engine.recorders import PatientLog
from jaxcara.engine.result import FinishedTrial
from jaxcara.engine.sources import Source
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.compiling import on_cpu
from jaxcara.tracing.lapack import in_small_batches
from jaxcara.tracing.stacks import NOTHING_VARIED, Varied

# The name of the mesh's axis of devices.
TRIALS = "trials"


def _without_log(trial: FinishedTrial) -> FinishedTrial:
    records = {name: record for name, record in trial.records.items() if name != PatientLog.name}
    return trial._replace(records=records)


def run_chunk(
    procedure: Procedure,
    source: Source,
    plan: Plan,
    key: Array,
    numbers: Array,
    varied: Varied = NOTHING_VARIED,
) -> FinishedTrial:
    """Run the trials with these numbers. They come back without their logs or their states."""

    def trim(trial: FinishedTrial) -> FinishedTrial:
        data, measures = trial.data.replace(grid=None), procedure.measures(trial.state)
        trial = trial._replace(data=data, measures=measures, state=None)
        return trial if plan.execution.final_rows else _without_log(trial)

    def map_loop(loop: Loop, inputs: LoopInputs) -> FinishedTrial:
        return plan.execution.batching.map(lambda own: trim(loop(own)), inputs)

    return _without_log(run(procedure, source, plan, key, numbers, map_loop, jax.vmap, varied))


@functools.cache
def on_every_device(mesh: Mesh) -> Callable[..., FinishedTrial]:
    """`run_chunk`, with each device taking its own trials, and every host getting them all."""
    chunk: Callable[..., FinishedTrial] = in_small_batches(run_chunk) if on_cpu() else run_chunk

    def gathered(*arguments: object) -> FinishedTrial:
        return jax.lax.all_gather(chunk(*arguments), TRIALS, tiled=True)

    whole = PartitionSpec()
    specs = (whole, whole, whole, whole, PartitionSpec(TRIALS), PartitionSpec(TRIALS))
    return jax.shard_map(gathered, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
