"""Checks on arguments, and the limits on a study's size."""

import math
import numbers
import reprlib
from collections.abc import Callable, Collection
from typing import overload

import chex
import jax
import numpy as np
from jax.typing import ArrayLike

from jaxcara.errors import InputError, unknown
from jaxcara.hints import Floats, Result, Tree
from jaxcara.tracing.extremes import sound_extremes
from jaxcara.tracing.pytrees import as_pytree, is_traced

MAX_STRATA = 100_000
# The limit for a design or scenario that reads every stratum for each patient.
MAX_JOINT_STRATA = 4096
MAX_ARMS = 32
# The arms over which a target can be solved, if they are doses.
MAX_DOSES = 1000
MAX_CONTINUOUS = 32
# A trial that keeps a row for each patient needs memory in proportion to them.
MAX_PATIENT_ROWS = 1_000_000
MAX_PATIENTS = 10_000_000
MAX_EXACT_PATIENTS = 500
MAX_TRIALS = 100_000_000
MAX_SEED = 2**64 - 1
# Squares and their sums over a whole trial must stay finite.
MAX_MAGNITUDE = 1e100

_END_IN_WORDS = {"[": "at least", "(": "above", "]": "at most", ")": "below"}


def numeric(name: str, value: object) -> Floats:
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


@overload
def within(name: str, value: object, low: float, high: float = ..., ends: str = ...) -> float: ...
@overload
def within(
    name: str, value: object, low: float, high: float = ..., ends: str = ..., *, max_ndim: int
) -> float | Floats: ...
def within(
    name: str,
    value: object,
    low: float,
    high: float = math.inf,
    ends: str = "[]",
    max_ndim: int = 0,
) -> float | Floats | jax.Array:
    """Check that numbers lie in an interval, whose `ends` are "[]", "[)", "(]" or "()".

    One number comes back as a float, and several as an array. Under a user's own `jit` or `grad`,
    a traced value cannot be checked, and comes back in their place.
    """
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
        bounds = " and ".join(
            f"{_END_IN_WORDS[end]} {bound:g}"
            for end, bound in zip(ends, (low, high), strict=True)
            if math.isfinite(bound)
        )
        raise InputError(f"{name} must be {bounds}, not {array[wrong][0]:g}.")
    return array if array.ndim else float(array)


def whole(name: str, value: object, low: int, high: int) -> int:
    """Check a whole number from `low` to `high`."""
    if (
        (isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer()))
        and not isinstance(value, bool)
        and low <= int(value) <= high
    ):
        return int(value)
    raise InputError(f"{name} must be a whole number from {low:,} to {high:,}, not {value!r}.")


def truth(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")


def one_of(kind: str, value: object, choices: Collection[str]) -> str:
    """Check a name, and suggest the nearest right one."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(unknown(kind, value, choices))
    return value


def function(name: str, value: Callable[..., Result]) -> Callable[..., Result]:
    """Check that `value` can be called, and make it a pytree."""
    if isinstance(value, type):
        raise InputError(f"{name} is the class {value.__name__}; write {value.__name__}(...).")
    if not callable(value):
        raise InputError(f"{name} must be a function, not {value!r}.")
    return as_pytree(value)


def traced_call(name: str, user: Callable[..., Result], *args: object) -> Result:
    """Call a user's function while tracing, and explain the error if JAX cannot trace it."""
    try:
        return user(*args)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            f"{name} cannot be traced by JAX: use jax.numpy in place of numpy or math, and "
            f"jnp.where in place of `if`. ({str(error).splitlines()[0]})"
        ) from error


def has_shape(shape: tuple[int, ...], *arrays: ArrayLike) -> bool:
    """Whether each of the arrays that a user's part has returned has this shape."""
    try:
        for array in arrays:
            chex.assert_equal(jax.numpy.shape(array), shape)
    except AssertionError:
        return False
    return True


def same_form(method: str, old: Tree, new: Tree) -> Tree:
    """Return the `new` state that a user's method has made, if a compiled loop can carry it."""
    before, after = (
        [
            (jax.numpy.shape(leaf), jax.numpy.result_type(leaf).name)
            for leaf in jax.tree.leaves(state)
        ]
        for state in (old, new)
    )
    try:
        chex.assert_trees_all_equal_structs(old, new)
        chex.assert_equal(before, after)
    except AssertionError:
        raise InputError(
            f"{method} must keep the state's structure, shapes and types, but turned "
            f"{before} into {after}."
        ) from None
    return new


@sound_extremes
def returned(
    name: str, user: Callable[..., object], shape: tuple[int, ...] | None, *args: object
) -> jax.Array:
    """Call a user's function while tracing, and check that it returns real numbers of this shape.

    A `shape` of None allows any array that is not empty.
    """
    result = traced_call(name, user, *args)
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
