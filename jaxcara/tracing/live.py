"""Compiled programs that never keep a stale copy of a user's function.

`jax.jit` caches on a function's identity, and not on the globals, arrays and attributes that the
function reads. Suppose that a criterion reads a global `penalty`, and that the user changes it in
a notebook and solves again. Plain `jit` would silently give the old answer. Compiling every time
would be right, but would cost seconds.

So our code calls users' code through `live`, and is compiled as a `Program`:

1. Before each run, the program takes a snapshot (`snapshots.py`) of each call that it is known to
   make to users' code. That traces only the user's function, which is quick.
2. The snapshots are an extra argument of the jitted function. Their numbers are traced, and their
   operations are static, so `jit` itself compiles again only if the operations have changed.
3. While the program is being traced, `live` replays the snapshot in place of the function.
4. At first no call is known. When `live` meets one that has no snapshot, it aborts the trace. The
   program adds that call to its list and starts again, until it has them all.

Example:
    >>> from jaxcara.tracing.live import Program, live
    >>> penalty = [2.0]
    >>> def own(x):
    ...     return penalty[0] * x
    >>> program = Program(lambda x: live(own, x))
    >>> float(program(1.0))
    2.0
    >>> penalty[0] = 3.0
    >>> float(program(1.0))  # Nothing is compiled for this call.
    3.0
"""

import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Generic, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxcara.hints import Result, Values
from jaxcara.tracing.snapshots import Operations, snapshot

_MOST_PROGRAMS = 2048
# JAX keeps the trace of a function such as `softplus`, and works out its derivative rule on first
# use. Two threads that do so at once can fail with "Store occupied". So we trace on one thread at a
# time. That costs nothing, as tracing holds Python's own lock, and compiling still overlaps.
ONE_TRACE_AT_A_TIME = threading.RLock()


class _Call(NamedTuple):
    """A call to a user's function. Of an argument that is an array, only the shape is kept."""

    function: Callable[..., object]
    structure: PyTreeDef
    leaves: tuple[object, ...]

    def snapshot(self) -> tuple[object, Sequence[Values]]:
        """Its operations and numbers now.

        If it cannot be traced by itself, the operations are an object that equals no other, so the
        program is traced again, and calls the function directly.
        """

        def called(*arrays: jax.Array) -> object:
            given = iter(arrays)
            leaves = [next(given) if _is_array(leaf) else leaf for leaf in self.leaves]
            arguments, keywords = jax.tree.unflatten(self.structure, leaves)
            return self.function(*arguments, **keywords)

        try:
            with ONE_TRACE_AT_A_TIME, _replaying(None):
                return snapshot(called, list(filter(_is_array, self.leaves)))
        except Exception:
            return object(), []


@functools.partial(
    jax.tree_util.register_dataclass, data_fields=["numbers"], meta_fields=["calls", "operations"]
)
@dataclasses.dataclass
class _Snapshots:
    """Each call that a program makes to users' code, with its operations and its numbers."""

    calls: tuple[_Call, ...]
    operations: tuple[object, ...] = ()
    numbers: tuple[Sequence[Values], ...] = ()


class _NewCall(BaseException):
    """Aborts a trace at a call that has no snapshot. No `except Exception` may catch it."""


# Those of the program that this thread is tracing, if it is tracing one.
_SNAPSHOTS = contextvars.ContextVar[_Snapshots | None]("snapshots", default=None)


@contextlib.contextmanager
def _replaying(snapshots: _Snapshots | None) -> Iterator[None]:
    token = _SNAPSHOTS.set(snapshots)
    try:
        yield
    finally:
        _SNAPSHOTS.reset(token)


def is_ours(code: object) -> bool:
    """Whether a function, a class or an instance's class is part of jaxcara."""
    return (getattr(code, "__module__", None) or "").startswith("jaxcara.")


def _is_array(leaf: object) -> bool:
    return isinstance(
        leaf, jax.Array | jax.ShapeDtypeStruct | np.ndarray | np.generic | float | int
    )


def shape_of(leaf: object) -> jax.ShapeDtypeStruct:
    """All that `jit` knows of an array or a number while it traces."""
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def live(function: Callable[..., Result], /, *arguments: object, **keywords: object) -> Result:
    """Call a user's function. A `Program` will call it as it is at the time of each run."""
    if snapshots := _SNAPSHOTS.get():
        leaves, structure = jax.tree.flatten((arguments, keywords))
        shapes = tuple(shape_of(leaf) if _is_array(leaf) else leaf for leaf in leaves)
        call = _Call(function, structure, shapes)
        if call not in snapshots.calls:
            raise _NewCall(call)
        place = snapshots.calls.index(call)
        if isinstance(operations := snapshots.operations[place], Operations):
            return operations(snapshots.numbers[place], list(filter(_is_array, leaves)))
    # If its snapshot failed, the error is raised here, where the caller can put it into words.
    with _replaying(None):
        return function(*arguments, **keywords)


def enliven(cls: type, methods: tuple[str, ...]) -> None:
    """If `cls` is a user's class, make every call to these methods of it go through `live`."""
    for name in () if is_ours(cls) else methods:
        method: Any = vars(cls).get(name)
        if hasattr(method, "__code__"):
            setattr(cls, name, _as_live(method))


def _as_live(method: Callable[..., Result]) -> Callable[..., Result]:
    return functools.wraps(method)(lambda *given, **named: live(method, *given, **named))


@functools.lru_cache(_MOST_PROGRAMS)
def _known_calls(*program_and_shapes: Hashable) -> list[_Call]:
    """The list of a program's calls to users' code. It is filled when that is first traced."""
    return []


class Program(Generic[Result]):
    """`jax.jit(function, compiler_options=...)`, for use outside any trace."""

    def __init__(
        self, function: Callable[..., Result], compiler_options: dict[str, Any] | None = None
    ) -> None:
        def replayed(snapshots: _Snapshots, *arguments: object) -> Result:
            with ONE_TRACE_AT_A_TIME, _replaying(snapshots):
                return function(*arguments)

        replayed.__name__ = getattr(function, "__name__", replayed.__name__)
        self._jitted = jax.jit(replayed, compiler_options=compiler_options)

    def __call__(self, *arguments: object) -> Result:
        return self._with_snapshots(self._jitted, arguments)[0]

    def compile(
        self, *arguments: object, once_traced: Callable[[], object] = lambda: None
    ) -> functools.partial[Result]:
        """Compile it for arguments of these shapes, and for users' functions as they are now.

        Tracing holds Python's lock and compiling does not, so `once_traced` can start other work.
        """
        lowered, snapshots = self._with_snapshots(self._jitted.lower, arguments)
        once_traced()
        return functools.partial(lowered.compile(), snapshots)

    def _with_snapshots(
        self, action: Callable[..., Any], arguments: tuple[object, ...]
    ) -> tuple[Any, _Snapshots]:
        """Repeat `action(snapshots, *arguments)` until it meets no call that lacks a snapshot."""
        leaves, structure = jax.tree.flatten(arguments)
        known = _known_calls(self, structure, *map(jax.typeof, leaves))
        calls = list(known)
        taken = [call.snapshot() for call in calls]
        while True:
            snapshots = _Snapshots(tuple(calls), *zip(*taken, strict=True))
            try:
                result = action(snapshots, *arguments)
            except _NewCall as new:
                calls.append(new.args[0])
            else:
                known[:] = calls
                return result, snapshots
            taken.append(calls[-1].snapshot())
