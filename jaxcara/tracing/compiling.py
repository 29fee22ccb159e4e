"""`jax.jit` with the XLA options that suit each kind of program on a CPU."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Literal, overload

import jax
import numpy as np

from jaxcara.hints import Result
from jaxcara.tracing.lapack import in_small_batches
from jaxcara.tracing.live import Program
from jaxcara.tracing.pytrees import as_float64
from jaxcara.tracing.settings import own_settings
from jaxcara.tracing.store import stored

Kind = Literal["once", "warm", "hot", "lanes"]
_Options = dict[str, Any]

# Our threads already use every core, so splitting a kernel over more only adds waits.
_NOT_WHEN_HOT = "cpu-parallel-task-assigner"
# The first two would undo the kernels that we form. The last mistakes large loops for small ones,
# and takes them off the vector unit.
_NOT_ON_LANES = "algsimp,cse_barrier_expander,small-while-loop-hoisting"
_MOST_HOST_BYTES = 2 * 2**30
_NEEDED_BYTES: dict[bytes | None, int] = {}

# XLA's library of reductions is slow on short axes, and in jaxlib 0.10 can read freed memory.
_ALWAYS: _Options = {"xla_cpu_experimental_ynn_fusion_type": ""}

_OPTIONS: dict[Kind, _Options] = {
    # Run once on small arrays: compiling is the whole cost.
    "once": {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
    # Run once for each trial. The older emitters compile twice as fast.
    "warm": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_disable_hlo_passes": _NOT_WHEN_HOT,
    },
    # Run for every patient, under `vmap`.
    "hot": {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_copy_insertion_use_region_analysis": True,
        "xla_disable_hlo_passes": _NOT_WHEN_HOT,
    },
    # The same under `map_lanes`.
    "lanes": {
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": f"{_NOT_WHEN_HOT},{_NOT_ON_LANES}",
    },
}


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@functools.cache
def _accepted(kind: Kind) -> _Options:
    """Those of the options that this jaxlib knows. They vary by version, and affect only speed."""
    options = _OPTIONS[kind] | _ALWAYS if on_cpu() else {}
    probe = jax.jit(lambda: ()).lower()
    while options:
        try:
            probe.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            options.pop(next((name for name in options if name in str(error)), next(iter(options))))
    return options


def jitted(function: Callable[..., Result], kind: Kind) -> Program[Result]:
    """Compile `function` as a program of one of the kinds above. Call it outside any trace."""
    return _program(function, kind)


@functools.cache
def _program(function: Callable[..., object], kind: Kind) -> Program[Any]:
    rewritten = in_small_batches(function) if on_cpu() or kind == "once" else function
    # A stored program is for one platform, and beside a GPU some of ours run on the CPU.
    rewritten = stored(function, rewritten) if on_cpu() else rewritten
    return Program(rewritten, compiler_options=_accepted(kind))


def _needed_bytes(compiled: Any) -> int:
    """The memory of one run. It is cached: XLA's estimate takes as long as hundreds of trials."""
    program = compiled.runtime_executable().fingerprint
    if not program or program not in _NEEDED_BYTES:
        needs = compiled.memory_analysis()
        _NEEDED_BYTES[program] = (
            needs.temp_size_in_bytes + needs.output_size_in_bytes if needs else 0
        )
    return _NEEDED_BYTES[program]


def memory_share(compiled: object) -> float:
    """The memory that one run of a compiled program needs, as a share of what all runs may use."""
    device = jax.local_devices()[0].memory_stats() or {}
    return _needed_bytes(compiled) / (device.get("bytes_limit", 2 * _MOST_HOST_BYTES) / 2)


def _host() -> object:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        # JAX_PLATFORMS has left the CPU out.
        return None


@overload
def run_once(function: Callable[..., jax.Array], *arguments: object) -> np.ndarray: ...
@overload
def run_once(function: Callable[..., Result], *arguments: object) -> Result: ...
def run_once(function: Callable[..., object], *arguments: object) -> object:
    """Call `function` from the host, compiled and in float64, and return NumPy arrays.

    Such work is small or serial, so it stays on the CPU. In a nested result, such as a tuple,
    the parts that are typed as JAX arrays are NumPy arrays too.
    """
    with own_settings(), contextlib.nullcontext() if on_cpu() else jax.default_device(_host()):
        return jax.tree.map(np.array, jitted(function, "once")(*as_float64(arguments)))
