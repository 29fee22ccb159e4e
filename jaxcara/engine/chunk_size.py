"""Choose how many trials run side by side. That changes the speed and the memory, and no trial."""

import functools
from collections.abc import Hashable

import jax

from jaxcara import checks
from jaxcara.engine.loop import empty_data
from jaxcara.engine.patient_rows import row_recorder
from jaxcara.engine.plan import Plan
from jaxcara.engine.sources import Source
from jaxcara.procedures.procedure import Procedure, known_aim
from jaxcara.targets.target import settings_of
from jaxcara.tracing import compiling
from jaxcara.tracing.batching import VECTOR_WIDTH
from jaxcara.tracing.live import ONE_TRACE_AT_A_TIME
from jaxcara.tracing.settings import own_settings

# On a CPU, the limit on the numbers that all the trials of one chunk hold.
_MAX_CHUNK_NUMBERS = 2**24
_LONG_TRIAL = 20_000
_MIN_LANES = 24
# Each trial in a chunk this narrow takes a fifth longer, or up to twice as long if it is simple.
_NARROW = 56
# Trials that go back to their logs are fast only if all those logs fit the processor's cache.
_LANES_WITH_LOGS = 192
# The allocator reuses a buffer up to this size. It maps a larger one anew for every chunk.
_MAX_REUSED_NUMBERS = 3 * 2**20


def size_of_chunk(
    procedure: Procedure, source: Source, plan: Plan, trials: int, workers: int, asked: int | None
) -> int:
    """The trials in one chunk on one device, if so many `workers` share the `trials`."""
    cells = source.params.mean.size
    if asked is None:
        size = _usual_size(procedure, source, plan, -(-trials // workers))
    else:
        size = checks.whole("chunk_size", asked, 1, max(1, _MAX_CHUNK_NUMBERS // cells))
    numbers = cells * (1 + 3 * plan.checkpoint_count) + 4 * plan.rows
    numbers += (source.params.layout.arms + 12) * (plan.execution.final_rows or 0)
    numbers += _row_numbers(source, plan)
    most = _MAX_CHUNK_NUMBERS if compiling.on_cpu() else compiling.usable_bytes() // 8
    limit = max(1, most // numbers)
    # Trials past the last whole vector would run in scalar code, which can round differently.
    return max(min(size, limit) // VECTOR_WIDTH * VECTOR_WIDTH, min(VECTOR_WIDTH, limit))


def narrowed(usual: int, trials: int, arguments: object) -> int:
    """A few trials need not wait for a whole chunk of the usual size.

    Each size is a program of its own. So where only the narrow one has been used for `arguments`
    of this form, it also serves up to one usual chunk of trials.
    """
    if usual < 4 * _NARROW or not compiling.on_cpu():
        return usual
    leaves, structure = jax.tree.flatten(arguments)
    used = _sizes_used(structure, *map(jax.typeof, leaves))
    is_narrow = trials <= 2 * _NARROW or (used == {_NARROW} and trials <= usual)
    used.add(size := _NARROW if is_narrow else usual)
    return size


@functools.lru_cache(1024)
def _sizes_used(*form_of_arguments: Hashable) -> set[int]:
    """It starts empty, and `narrowed` fills it."""
    return set()


def _row_numbers(source: Source, plan: Plan) -> int:
    """The numbers in one trial's rows of patients, if it keeps those."""
    recorder = row_recorder(plan)
    return recorder.count * recorder.width(source.params.layout) if recorder else 0


def _reusable_lanes(numbers: int) -> int:
    """How many trials of so many numbers fit a reusable buffer, as an odd number of vectors."""
    return VECTOR_WIDTH * (_MAX_REUSED_NUMBERS // numbers // VECTOR_WIDTH | 1)


def _usual_size(procedure: Procedure, source: Source, plan: Plan, trials_per_worker: int) -> int:
    execution, cells = plan.execution, source.params.mean.size
    with own_settings(), ONE_TRACE_AT_A_TIME:
        shapes = jax.eval_shape(lambda: procedure.start(empty_data(procedure, source, plan)))
    leaves, in_rows = jax.tree.leaves(shapes), _row_numbers(source, plan)
    if in_rows:
        # A fit to the patients' rows goes through them a few at a time.
        leaves = [leaf for leaf in leaves if leaf.shape[:1] != (execution.capacity,)]
    state = sum(leaf.size for leaf in leaves)
    # A step that reaches into one stratum touches few numbers, however many there are.
    if procedure.is_local:
        state //= source.params.layout.strata
    numbers = state + 2 if execution.scatters else max(cells, state)
    size = execution.batching.lanes(numbers, trials_per_worker)
    if compiling.on_cpu():
        if execution.scatters and execution.counts_cells:
            size = min(size, max(_reusable_lanes(4 * cells), _MIN_LANES))
        if execution.scatters and plan.stopping_rule is not None:
            # A look passes over every cell many times, which is quick only while they are cached.
            size = min(size, _NARROW)
        if (target := known_aim(procedure)) is not None and settings_of(target).constraints:
            # A chunk waits for its slowest solve, and those with constraints vary widely.
            size = min(size, _NARROW)
        if plan.rows:
            size = min(size, _LANES_WITH_LOGS * (1 if execution.final_rows else 2) + VECTOR_WIDTH)
        if in_rows:
            size = min(size, _LANES_WITH_LOGS + VECTOR_WIDTH, _reusable_lanes(in_rows))
        if pending := execution.delivery.numbers_per_cell * cells * plan.rows:
            size = min(size, _reusable_lanes(pending))
    # In a long trial, running unneeded trials to fill the chunk would cost more than compiling.
    if plan.patients > _LONG_TRIAL:
        size = min(size, 1 << (trials_per_worker - 1).bit_length())
    return size
