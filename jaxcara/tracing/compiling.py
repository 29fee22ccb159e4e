"""`jax.jit` with the XLA options that suit each kind of program, and the device that runs it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Literal, overload

import jax
import jaxlib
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
# Rare work, such as a look, is in a loop that seldom runs. This pass would move it out, and so
# run it every time.
_NOT_BY_PATIENT = f"{_NOT_WHEN_HOT},while-loop-invariant-code-motion"
# The first two would undo the kernels that we form. The last mistakes large loops for small ones,
# and takes them off the vector unit.
_NOT_ON_LANES = "algsimp,cse_barrier_expander,small-while-loop-hoisting"
_MOST_HOST_BYTES = 2 * 2**30
_NEEDED_BYTES: dict[bytes | None, int] = {}

# XLA's library of reductions is slow on short axes, and in jaxlib 0.10 can read freed memory.
_ALWAYS: _Options = {"xla_cpu_experimental_ynn_fusion_type": ""}
# A GPU may add a scatter's terms in any order, and then one seed would not give one result.
_ON_A_GPU: _Options = {"xla_gpu_exclude_nondeterministic_ops": True}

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
        "xla_disable_hlo_passes": _NOT_BY_PATIENT,
    },
    # The same under `map_lanes`.
    "lanes": {
        "xla_cpu_prefer_vector_width": 512,
        "xla_disable_hlo_passes": f"{_NOT_BY_PATIENT},{_NOT_ON_LANES}",
    },
}


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _runs_on_cpu(kind: Kind) -> bool:
    """Beside an accelerator, the programs that run once stay on the CPU if JAX has one."""
    return on_cpu() or (kind == "once" and _host() is not None)


@functools.cache
def _accepted(kind: Kind, is_for_cpu: bool) -> _Options:
    """Those of the options that this jaxlib knows. They vary by version."""
    options = _OPTIONS[kind] | _ALWAYS if is_for_cpu else dict(_ON_A_GPU)
    with jax.default_device(_host()) if is_for_cpu else contextlib.nullcontext():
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
    return _program(function, kind, _runs_on_cpu(kind))


@functools.cache
def _program(function: Callable[..., object], kind: Kind, is_for_cpu: bool) -> Program[Any]:
    rewritten = in_small_batches(function) if is_for_cpu else function
    # A stored program is for one platform, and beside a GPU some of ours run on the CPU.
    rewritten = stored(function, rewritten) if on_cpu() else rewritten
    return Program(rewritten, compiler_options=_accepted(kind, is_for_cpu))


def keep_to_cpu() -> None:
    """Stop JAX from starting an accelerator, unless the user has chosen its platforms.

    Starting CUDA takes seconds and reserves most of its memory. Call this before any array is made.
    """
    if not jax.config.jax_platforms:  # type: ignore[attr-defined]
        jax.config.update("jax_platforms", "cpu")


def _needed_bytes(compiled: Any) -> int:
    """The memory of one run. It is cached: XLA's estimate takes as long as hundreds of trials."""
    program = compiled.runtime_executable().fingerprint
    if not program or program not in _NEEDED_BYTES:
        needs = compiled.memory_analysis()
        _NEEDED_BYTES[program] = (
            needs.temp_size_in_bytes + needs.output_size_in_bytes if needs else 0
        )
    return _NEEDED_BYTES[program]


def usable_bytes() -> int:
    """The memory that all the runs at one time may use: half of an accelerator's."""
    device = jax.local_devices()[0].memory_stats() or {}
    return int(device.get("bytes_limit", 2 * _MOST_HOST_BYTES)) // 2


def memory_share(compiled: object) -> float:
    """The memory that one run of a compiled program needs, as a share of `usable_bytes`."""
    return _needed_bytes(compiled) / usable_bytes()


def has_slow_float32_scatters() -> bool:
    """On a GPU, these versions add float32 into a small table hundreds of times more slowly."""
    return not on_cpu() and jaxlib.__version__ in ("0.10.2", "0.11.0")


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
