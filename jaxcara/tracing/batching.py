"""Run a function for many inputs at once, as `jax.vmap` does, but faster on a CPU.

Under `vmap`, a small table keeps its short axes, and a CPU spends its time on reductions and
gathers over them. The unroller rewrites the table as scalars, each of which becomes one vector
over the batch, with a "lane" for each input. It has four steps: `survey`, `unroll`, `lanes` and
`kernels`. It finds out by itself what to unroll, and leaves to `jax.vmap` whatever it does not
understand. Code outside `tracing/` reaches it only through `Batching`.
"""

import operator
import os
import warnings
from collections.abc import Callable

import chex
import jax
import numpy as np

from jaxcara.errors import JaxcaraWarning
from jaxcara.hints import Result, Tree
from jaxcara.tracing import compiling
from jaxcara.tracing.grids import Unrolling
from jaxcara.tracing.jaxprs import interpret
from jaxcara.tracing.lanes import map_lanes
from jaxcara.tracing.live import Program
from jaxcara.tracing.pytrees import Module, static
from jaxcara.tracing.settings import own_settings
from jaxcara.tracing.survey import survey
from jaxcara.tracing.unroll import unroll

# Past this many cells an unrolled program takes longer to compile than it saves.
_MOST_UNROLLED_CELLS = 16
_LARGEST_BESIDE_ROWS = 32
_LANES_ON_AN_ACCELERATOR = 2**15
# The float64 numbers in one of a CPU's 512-bit vectors.
VECTOR_WIDTH = 8


class Batching(Module):
    """How to run a batch: unrolled in the given way, or with None by plain `vmap`."""

    unrolling: Unrolling | None = static(default=None)

    @staticmethod
    def of(shape: tuple[int, int]) -> "Batching":
        """For a function whose tables have this shape. `JAXCARA_UNROLL=0` turns unrolling off."""
        rows, columns = shape
        if not compiling.on_cpu() or os.environ.get("JAXCARA_UNROLL") == "0":
            return Batching()
        if rows * columns <= _MOST_UNROLLED_CELLS:
            return Batching(Unrolling())
        # A short axis of rows gains nothing, and other axes would often share its length.
        return Batching(Unrolling(_LARGEST_BESIDE_ROWS, rows) if rows > 4 else Unrolling(1))

    def lanes(self, numbers: int, count: int) -> int:
        """How many of `count` inputs to take at once, if each step of one takes so many numbers.

        On a CPU they should fit the cache. An accelerator needs tens of thousands to be busy.
        """
        if not compiling.on_cpu():
            return min(_LANES_ON_AN_ACCELERATOR, 1 << (count - 1).bit_length())
        if self.unrolling is None:
            return 128 if numbers <= 128 else int(np.clip(2**19 // numbers, 4, 64))
        # An odd number of vectors: arrays whose size is a power of two collide in the cache.
        if self.unrolling != Unrolling():
            return VECTOR_WIDTH * (max(640 // numbers, 2) | 1)
        vectors = 125 if numbers <= 4 * _MOST_UNROLLED_CELLS else max(5120 // numbers, 2) | 1
        return VECTOR_WIDTH * vectors

    def program(self, function: Callable[..., Result]) -> Program[Result]:
        """`jit`, for a function that calls `map`."""
        return compiling.jitted(function, "hot" if self.unrolling is None else "lanes")

    def map(self, one: Callable[..., Result], inputs: object) -> Result:
        """`jax.vmap(one)(inputs)`, for use under `jit`. It is not for `grad`."""
        if self.unrolling is None:
            return jax.vmap(one)(inputs)
        example = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), inputs)
        traced, shapes = jax.make_jaxpr(one, return_shape=True)(example)
        arrays, found = jax.tree.leaves(inputs), None
        try:
            if (how := survey(traced, self.unrolling)) is not None:
                found = map_lanes(
                    lambda given: unroll(traced, given, how), arrays, jax.tree.leaves(example)
                )
        except Exception as error:
            warnings.warn(
                f"jaxcara's unroller does not know jax {jax.__version__} well enough "
                f"({type(error).__name__}: {str(error).partition(chr(10))[0]}). Plain vmap "
                "gives the same results, more slowly. JAXCARA_UNROLL=0 silences this.",
                JaxcaraWarning,
                stacklevel=2,
            )
        if found is None:
            found = jax.vmap(lambda given: interpret(traced, given))(arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), found)


def in_fixed_batches(
    compiled: Callable[[Tree], object], inputs: Tree, lanes: int
) -> chex.ArrayTree:
    """Take inputs along their first axis through a program that was compiled for `lanes` of them.

    The last input is repeated to fill the last batch. The results come back in NumPy.
    """
    count, parts = len(jax.tree.leaves(inputs)[0]), []
    for first in range(0, count, lanes):
        stop = first + lanes
        rows = slice(first, stop) if stop <= count else np.arange(first, stop).clip(max=count - 1)
        with own_settings():
            parts.append(compiled(jax.tree.map(operator.itemgetter(rows), inputs)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
