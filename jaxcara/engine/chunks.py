"""Run many trials: chunks of them on threads, or spread over devices."""

import collections
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcara import checks
from jaxcara.engine.chunk_size import narrowed, size_of_chunk
from jaxcara.engine.plan import Plan
from jaxcara.engine.programs import TRIALS, on_every_device, run_chunk
from jaxcara.engine.randomness import key_of
from jaxcara.engine.result import FinishedTrial
from jaxcara.engine.sources import Source
from jaxcara.errors import InputError, warn_of
from jaxcara.hints import Ints, Result, Values
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing import compiling
from jaxcara.tracing.pytrees import as_float64
from jaxcara.tracing.settings import own_settings, usable_cores
from jaxcara.tracing.stacks import NOTHING_VARIED, Varied

_SLOW_SCATTERS = (
    "On a GPU, jaxlib 0.10.2 and 0.11.0 can be hundreds of times slower in float32 than in "
    "float64. Use float64, or upgrade to jaxlib 0.11.1 or later."
)


class Chunks:
    """The trials of one simulation. Building it compiles them; `run` runs them, in order.

    They are those numbered from 0, unless they are `listed`. That function takes places from 0 up
    to `trials`, and gives those trials' numbers and their own parts of the source. `once_traced`
    is passed to `Program.compile`.
    """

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
        listed: Callable[[Ints], tuple[Ints, Varied]] | None = None,
        once_traced: Callable[[], object] = lambda: None,
    ) -> None:
        devices, self._listed, self._trials = jax.device_count(), listed, trials
        self._is_x64 = checks.one_of("precision", precision, ("float64", "float32")) == "float64"
        if not self._is_x64 and compiling.has_slow_float32_scatters():
            warn_of([_SLOW_SCATTERS])
        # One chunk is enough to keep an accelerator busy.
        usual = usable_cores() if compiling.on_cpu() else 1
        threads = checks.whole("threads", usual if threads is None else threads, 1, 4096)
        # Devices exchange their results, so all must take the chunks in one order.
        self.threads = threads if devices == 1 else 1
        size = size_of_chunk(procedure, source, plan, trials, self.threads * devices, chunk_size)
        self._mesh = Mesh(np.array(jax.devices()), (TRIALS,)) if devices > 1 else None
        with own_settings(self._is_x64):
            shared = as_float64((procedure, source, plan, key_of(seed)))
            if chunk_size is None:
                size = narrowed(size, trials, shared)
            # NumPy's arrays would be copied to the device again for every chunk.
            place = jax.device_put if self._mesh is None else self._placed
            self._shared = jax.tree.map(place, shared)
            program = run_chunk if self._mesh is None else on_every_device(self._mesh)
            # Shrink the chunks until those that run at once fit the memory.
            while True:
                self.size, self._size = size, devices * size
                self._compiled = plan.execution.batching.program(program).compile(
                    *self._arguments(0), once_traced=once_traced
                )
                excess = self.threads * compiling.memory_share(self._compiled.func)
                if excess <= 1 or size == 1 or chunk_size is not None:
                    break
                size = 1 << max(int(size / excess), 1).bit_length() - 1

    def _placed(self, array: np.ndarray, *axes: str) -> Values:
        """The array on every device, or split among them along these axes."""
        if self._mesh is None:
            return array
        sharding = NamedSharding(self._mesh, PartitionSpec(*axes))
        return jax.make_array_from_callback(array.shape, sharding, lambda index: array[index])

    def _arguments(self, first: int) -> tuple[object, ...]:
        numbers: Ints = np.arange(first, first + self._size)
        varied = NOTHING_VARIED
        if self._listed is not None:
            numbers, varied = self._listed(numbers.clip(max=self._trials - 1))
        own = numbers.astype(np.uint32), varied
        return *self._shared, *jax.tree.map(lambda leaf: self._placed(leaf, TRIALS), own)

    def _chunk(self, first: int, stop: int) -> FinishedTrial:
        # JAX keeps its settings for each thread, so a worker must make them again.
        with own_settings(self._is_x64):
            chunk = self._compiled(*self._arguments(first))
        chunk = jax.tree.map(lambda leaf: np.asarray(leaf)[: stop - first], chunk)
        if chunk.invalid.any():
            raise InputError(
                f"in trial {first + np.flatnonzero(chunk.invalid)[0]} the procedure, its rule or "
                "the recruitment gave probabilities that are NaN, are negative or do not sum to 1."
            )
        return chunk

    def run(self, start: int, stop: int) -> Iterator[FinishedTrial]:
        spans = ((first, stop) for first in range(start, stop, self._size))
        return in_order(self._chunk, spans, self.threads)


def in_order(
    function: Callable[..., Result], tasks: Iterable[Iterable[object]], threads: int, ahead: int = 4
) -> Iterator[Result]:
    """Call a function with each tuple of arguments, on threads that keep only a little ahead."""
    pool = ThreadPoolExecutor(threads)
    pending: collections.deque[Future[Result]] = collections.deque()
    try:
        for arguments in tasks:
            pending.append(pool.submit(function, *arguments))
            if len(pending) > ahead * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
