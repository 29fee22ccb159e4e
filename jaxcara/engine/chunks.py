"""Run many trials: chunks of them on threads, or spread over devices."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcara import checks
from jaxcara.engine.programs import TRIALS, on_every_device, run_chunk
from jaxcara.engine.randomness import key_of
from jaxcara.engine.sources import Source
from jaxcara.engine.trial import Plan, TrialState
from jaxcara.errors import InputError
from jaxcara.model.data import TrialData
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing import compiling
from jaxcara.tracing.pytrees import as_float64
from jaxcara.tracing.settings import own_settings, usable_cores

_MOST_CHUNK_NUMBERS = 2**24
_LONG_TRIAL = 20_000
_FEWEST_LANES = 24
# A trial that goes back to its patients' records must find them in the cache.
_LANES_WITH_RECORDS = 192
# The allocator maps a larger buffer anew for every chunk, page by page.
_MOST_REUSED_NUMBERS = 3 * 2**20


class Chunks:
    """The trials of one simulation. Building it compiles them; `run` runs them, in order."""

    def __init__(
        self,
        procedure: Procedure,
        source: Source,
        plan: Plan,
        *,
        trials: int,
        seed: int,
        precision: str = "float64",
        chunk_size: int | None = None,
        threads: int | None = None,
    ) -> None:
        devices = jax.device_count()
        self._is_x64 = checks.one_of("precision", precision, ("float64", "float32")) == "float64"
        # An accelerator is filled by one chunk.
        usual = usable_cores() if compiling.on_cpu() else 1
        threads = checks.whole("threads", usual if threads is None else threads, 1, 4096)
        # Devices exchange their results, so all must take the chunks in one order.
        self.threads = threads if devices == 1 else 1
        cells = source.params.layout.strata * source.params.layout.arms
        numbers = cells * (1 + 3 * plan.checkpoint_count) + 4 * (plan.capacity or 0)
        numbers += (source.params.layout.arms + 12) * (plan.places or 0)
        most = max(1, _MOST_CHUNK_NUMBERS // numbers)
        each = -(-trials // (self.threads * devices))
        if chunk_size is None:
            size = _default_size(procedure, source, plan, each)
        else:
            largest = max(1, _MOST_CHUNK_NUMBERS // cells)
            size = checks.whole("chunk_size", chunk_size, 1, largest)
        size = _in_whole_vectors(size, most)
        self._checkpoints = plan.checkpoint_count
        self._mesh = Mesh(np.array(jax.devices()), (TRIALS,)) if devices > 1 else None
        with own_settings(self._is_x64):
            self._before = jax.tree.map(
                self._placed, as_float64((procedure, source, plan, key_of(seed)))
            )
            program = run_chunk if self._mesh is None else on_every_device(self._mesh)
            while True:
                self._size = devices * size
                self._compiled = plan.batching.program(program).compile(*self._arguments(0))
                excess = self.threads * compiling.memory_share(self._compiled.func)
                if excess <= 1 or size == 1 or chunk_size is not None:
                    break
                size = 1 << max(int(size / excess), 1).bit_length() - 1

    def _placed(self, array: Any, *axes: str) -> Any:
        if self._mesh is None:
            return array
        sharding = NamedSharding(self._mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def _arguments(self, first: int) -> tuple[Any, ...]:
        numbers = np.arange(first, first + self._size, dtype=np.uint32)
        return *self._before, self._placed(numbers, TRIALS)

    def _chunk(self, first: int, stop: int) -> TrialState:
        # The setting is per thread.
        with own_settings(self._is_x64):
            chunk = self._compiled(*self._arguments(first))
        chunk = jax.tree.map(lambda leaf: np.asarray(leaf)[: stop - first], chunk)
        if chunk.invalid.any():
            raise InputError(
                f"in trial {first + np.flatnonzero(chunk.invalid)[0]} the procedure, its rule or "
                "the recruitment gave probabilities that are NaN, are negative or do not sum to 1."
            )
        path = chunk.path[:, : self._checkpoints] if self._checkpoints else None
        return chunk._replace(path=path)

    def run(self, start: int, stop: int) -> Iterator[TrialState]:
        spans = ((first, stop) for first in range(start, stop, self._size))
        return in_order(self._chunk, spans, self.threads)


def in_order(
    function: Callable[..., Any], tasks: Iterable[Any], threads: int, ahead: int = 4
) -> Iterator[Any]:
    """Call a function with each tuple of arguments, on threads that keep only a little ahead."""
    pool = ThreadPoolExecutor(threads)
    pending: collections.deque[Future[Any]] = collections.deque()
    try:
        for arguments in tasks:
            pending.append(pool.submit(function, *arguments))
            if len(pending) > ahead * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _in_whole_vectors(size: int, most: int) -> int:
    """Trials past the last whole vector would run in scalar code, which can round otherwise."""
    return max(min(size, most) // 8 * 8, min(8, most))


def _reusable_lanes(numbers: int) -> int:
    """An odd number of vectors, of trials that hold so many numbers."""
    return 8 * (_MOST_REUSED_NUMBERS // numbers // 8 | 1)


def _default_size(
    procedure: Procedure, source: Source, plan: Plan, each_workers_trials: int
) -> int:
    def start() -> Any:
        capacity = plan.capacity if procedure.keeps_responses else None
        return procedure.start(TrialData.empty(source.params, capacity, plan.scatters))

    with own_settings():
        state = sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(start)))
    # A step that reaches into one stratum touches few numbers, however many there are.
    state //= source.params.layout.strata if procedure.is_local else 1
    numbers = state + 2 if plan.scatters else max(source.params.mean.size, state)
    size = plan.batching.lanes(numbers, each_workers_trials)
    if plan.scatters and plan.counts_cells and compiling.on_cpu():
        size = min(size, max(_reusable_lanes(4 * source.params.mean.size), _FEWEST_LANES))
    if plan.capacity and compiling.on_cpu():
        size = min(size, _LANES_WITH_RECORDS * (1 if plan.places else 2) + 8)
    if plan.news == "calendar" and plan.capacity and compiling.on_cpu():
        size = min(size, _reusable_lanes(3 * plan.capacity * source.params.mean.size))
    # A size that ignores the trials compiles once. In a long trial, padding would cost more.
    if plan.patients > _LONG_TRIAL:
        size = min(size, 1 << (each_workers_trials - 1).bit_length())
    return size
