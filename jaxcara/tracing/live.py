"""Compiled programs that never keep a stale copy of a user's function.

`jit` caches on a function's identity, and not on the globals, arrays and attributes that it reads.
So before each run, every call that a program makes to users' code is traced again. Its numbers go
in as arguments, and only a change in its operations compiles again.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Generic, NamedTuple

import jax
import numpy as np

from jaxcara.hints import Result
from jaxcara.tracing.readings import Operations, reading

_MOST_PROGRAMS = 2048


class _Call(NamedTuple):
    """A function, and for each leaf of its arguments a shape or, if it is no array, the leaf."""

    function: Callable[..., Any]
    structure: Any
    leaves: tuple[Any, ...]

    def read(self) -> tuple[Any, list[Any]]:
        """What cannot be traced by itself gets a reading that equals no other."""

        def called(*arrays: Any) -> Any:
            given = iter(arrays)
            leaves = [next(given) if _is_array(leaf) else leaf for leaf in self.leaves]
            arguments, keywords = jax.tree.unflatten(self.structure, leaves)
            return self.function(*arguments, **keywords)

        try:
            with _showing(None):
                return reading(called, list(filter(_is_array, self.leaves)))
        except Exception:
            return object(), []


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["numbers"], meta_fields=["calls", "operations"]
)
class _Readings:
    def __init__(
        self, calls: tuple[_Call, ...], operations: tuple[Operations, ...], numbers: tuple[Any, ...]
    ) -> None:
        self.calls, self.operations, self.numbers = calls, operations, numbers


class _Unread(BaseException):
    """Stops a trace at a call that it has no reading of. No `except Exception` may catch it."""


_SHOWN: contextvars.ContextVar[_Readings | None] = contextvars.ContextVar("readings", default=None)


@contextlib.contextmanager
def _showing(readings: _Readings | None) -> Iterator[None]:
    token = _SHOWN.set(readings)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def is_ours(code: Any) -> bool:
    return (getattr(code, "__module__", None) or "").startswith("jaxcara.")


def _is_array(leaf: Any) -> bool:
    return isinstance(
        leaf, jax.Array | jax.ShapeDtypeStruct | np.ndarray | np.generic | float | int
    )


def shape_of(leaf: Any) -> Any:
    if not _is_array(leaf):
        return leaf
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def live(function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
    """Call a user's function. Inside a `Program`, it is the function as it is when that runs."""
    readings = _SHOWN.get()
    if readings is None:
        return function(*arguments, **keywords)
    leaves, structure = jax.tree.flatten((arguments, keywords))
    call = _Call(function, structure, tuple(map(shape_of, leaves)))
    if call not in readings.calls:
        raise _Unread(call)
    place = readings.calls.index(call)
    if isinstance(operations := readings.operations[place], Operations):
        return operations(readings.numbers[place], list(filter(_is_array, leaves)))
    # Its error is raised here, where the caller can put it into words.
    with _showing(None):
        return function(*arguments, **keywords)


def enliven(cls: type, methods: tuple[str, ...]) -> None:
    """Make these methods of a user's class `live`."""
    for name in () if is_ours(cls) else methods:
        method = vars(cls).get(name)
        if hasattr(method, "__code__"):
            setattr(cls, name, _as_live(method))


def _as_live(method: Any) -> Callable[..., Any]:
    return functools.wraps(method)(lambda *given, **named: live(method, *given, **named))


@functools.lru_cache(_MOST_PROGRAMS)
def _calls_made(*program: Hashable) -> list[_Call]:
    """It fills up while the program is first traced."""
    return []


class Program(Generic[Result]):
    """`jax.jit(function, **options)`, for use outside any trace."""

    def __init__(self, function: Callable[..., Result], **options: Any) -> None:
        def shown(readings: _Readings, *arguments: Any) -> Any:
            with _showing(readings):
                return function(*arguments)

        shown.__name__ = getattr(function, "__name__", shown.__name__)
        self._jitted = jax.jit(shown, **options)

    def __call__(self, *arguments: object) -> Result:
        return self._with_readings(self._jitted, arguments)[0]

    def compile(self, *arguments: object) -> functools.partial[Result]:
        """For arguments like these, and users' functions as they are now."""
        lowered, readings = self._with_readings(self._jitted.lower, arguments)
        return functools.partial(lowered.compile(), readings)

    def _with_readings(self, action: Callable[..., Any], arguments: Any) -> tuple[Any, _Readings]:
        leaves, structure = jax.tree.flatten(arguments)
        known = _calls_made(self, structure, *map(jax.typeof, leaves))
        calls = list(known)
        found = [call.read() for call in calls]
        while True:
            operations, numbers = zip(*found, strict=True) if found else ((), ())
            readings = _Readings(tuple(calls), operations, numbers)
            try:
                result = action(readings, *arguments)
            except _Unread as unread:
                calls.append(unread.args[0])
            else:
                known[:] = calls
                return result, readings
            found.append(calls[-1].read())
