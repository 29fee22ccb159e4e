"""The JAX settings that our code is written for, whatever the user's are. They are per thread."""

import contextlib
import os
from collections.abc import Iterator

import jax

from jaxcara.tracing.pytrees import is_staging


@contextlib.contextmanager
def own_rules() -> Iterator[None]:
    """The settings for a pure function, which keeps the user's precision and transformations."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        # A GPU would otherwise round float32 products to ten bits.
        jax.default_matmul_precision("highest"),
        # NaN stands for what is undefined, and is counted. Infinity stands for no bound.
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


@contextlib.contextmanager
def own_settings(x64: bool = True) -> Iterator[None]:
    """The settings for a call from the host: `own_rules`, our precision, and no user's mesh."""
    with own_rules(), jax.enable_x64(x64), jax.disable_jit(False):
        has_mesh = not (jax.sharding.get_abstract_mesh().empty or is_staging())
        with jax.set_mesh(None) if has_mesh else contextlib.nullcontext():
            yield


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
