"""Checks on arguments, and the limits on a study's size."""

import math
import numbers
import reprlib
from collections.abc import Callable, Collection
from typing import Any

import chex
import jax
import numpy as np
from numpy.typing import NDArray

from jaxcara.errors import InputError, unknown
from jaxcara.tracing.extremes import sound_extremes
from jaxcara.tracing.pytrees import as_pytree, is_traced

MAX_STRATA = 100_000
# For whatever looks at every stratum for each patient.
MAX_JOINT_STRATA = 4096
MAX_ARMS = 32
MAX_PATIENTS = 10_000_000
MAX_EXACT_PATIENTS = 500
MAX_TRIALS = 100_000_000
MAX_SEED = 2**64 - 1
# Squares and their sums over a whole trial must stay finite.
MAX_MAGNITUDE = 1e100


def numeric(name: str, value: Any) -> NDArray[np.float64]:
    """Convert to a float64 array of finite numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has rows of unequal length.") from None
    # NumPy would read a truth value among numbers as 0 or 1.
    has_truth = isinstance(value, list | tuple) and any(isinstance(part, bool) for part in value)
    if array.dtype.kind not in "iuf" or has_truth:
        raise InputError(f"{name} must be numeric, not {reprlib.repr(value)}.")
    array = array.astype(np.float64)
    wrong = ~(np.abs(array) <= MAX_MAGNITUDE)
    if wrong.any():
        raise InputError(
            f"{name} must be finite and within ±{MAX_MAGNITUDE:g}, not {array[wrong][0]:g}."
        )
    return array


def within(
    name: str, value: Any, low: float, high: float = math.inf, ends: str = "[]", max_ndim: int = 0
) -> Any:
    """Check numbers against an interval; `ends` is "[)" and the like. Tracers pass unchecked."""
    if is_traced(value):
        return jax.numpy.asarray(value, float)
    array = numeric(name, value)
    if array.ndim > max_ndim:
        expected = ["one number", "a number or a list of numbers", "a table"][min(max_ndim, 2)]
        raise InputError(f"{name} must be {expected}, not an array of shape {array.shape}.")
    above = array >= low if ends[0] == "[" else array > low
    below = array <= high if ends[1] == "]" else array < high
    wrong = ~(above & below)
    if wrong.any():
        bounds = [f"{'at least' if ends[0] == '[' else 'above'} {low:g}"] * math.isfinite(low)
        bounds += [f"{'at most' if ends[1] == ']' else 'below'} {high:g}"] * math.isfinite(high)
        raise InputError(f"{name} must be {' and '.join(bounds)}, not {array[wrong][0]:g}.")
    return array if array.ndim else float(array)


def whole(name: str, value: Any, low: int, high: int) -> int:
    """Check a whole number from `low` to `high`."""
    is_whole = isinstance(value, numbers.Integral) or (
        isinstance(value, float) and value.is_integer()
    )
    if isinstance(value, bool) or not is_whole or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")
    return int(value)


def truth(name: str, value: Any) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")


def one_of(kind: str, value: Any, choices: Collection[str]) -> str:
    """Check a name, and suggest the nearest right one."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(unknown(kind, value, choices))
    return value


def function(name: str, value: Any) -> Callable[..., Any]:
    """Check that `value` can be called, and make it a pytree."""
    if isinstance(value, type):
        raise InputError(f"{name} is the class {value.__name__}; write {value.__name__}(...).")
    if not callable(value):
        raise InputError(f"{name} must be a function, not {value!r}.")
    return as_pytree(value)


@sound_extremes
def returned(
    name: str, user: Callable[..., Any], shape: tuple[int, ...] | None, *args: Any
) -> jax.Array:
    """Call a user's function while tracing, and check the shape, if any, of what it returns."""
    try:
        result = user(*args)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} cannot be traced by JAX: use jax.numpy in place of numpy or math, and "
            f"jnp.where in place of `if`. ({str(error).splitlines()[0]})"
        ) from error
    expected = f"an array of shape {shape}" if shape else "one number"
    expected = "one or more numbers" if shape is None else expected
    try:
        array = jax.numpy.asarray(result)
        chex.assert_shape(array, tuple(max(n, 1) for n in array.shape) if shape is None else shape)
    except AssertionError:
        raise InputError(
            f"{name} must return {expected}, but returned an array of shape {array.shape}."
        ) from None
    except (TypeError, ValueError):
        raise InputError(f"{name} must return {expected}, not {result!r}.") from None
    if jax.numpy.iscomplexobj(array):
        raise InputError(f"{name} must return real numbers, not complex ones.")
    return array
