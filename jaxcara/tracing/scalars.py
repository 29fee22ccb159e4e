"""Scalar arithmetic that folds constants and never computes the same thing twice."""

import contextlib
from collections import ChainMap
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive

# A scalar is a NumPy scalar when its value is known while tracing, and a tracer otherwise.
# A column of a long table counts as one.
Scalar: TypeAlias = np.number | np.bool_ | np.ndarray | Array

_FOLDS: dict[str, Callable[..., object]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "neg": np.negative,
    "abs": np.abs,
    "max": np.maximum,
    "min": np.minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "not": np.invert,
    "convert_element_type": np.asarray,
}
_COMMUTATIVE = {"add", "mul", "max", "min", "eq", "ne", "and", "or"}


def is_known(scalar: Scalar) -> bool:
    return isinstance(scalar, np.generic)


def equals(scalar: Scalar, value: float) -> bool:
    return is_known(scalar) and bool(scalar == value)


def aligned(name: str, operands: Sequence[Scalar]) -> Sequence[Scalar]:
    """Broadcast scalars for the two elementwise primitives that do not take them beside arrays."""
    is_mixed = name in ("select_n", "clamp") and len(set(map(np.ndim, operands))) > 1
    return jnp.broadcast_arrays(*operands) if is_mixed else operands


def _identity(scalar: Scalar) -> tuple[str, bytes | int]:
    return (scalar.dtype.str, scalar.tobytes()) if is_known(scalar) else ("", id(scalar))


class Arithmetic:
    """Applies primitives to scalars.

    A product with a constant zero is zero, even if the other factor turns out infinite. That is
    what removes most of a Hessian's work, and it is how autodiff treats its own zeros.
    """

    def __init__(self) -> None:
        self._done: ChainMap[Hashable, tuple[Scalar, object]] = ChainMap()

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Forget, on leaving, the tracers made inside a loop's body."""
        self._done = self._done.new_child()
        try:
            yield
        finally:
            self._done = self._done.parents

    def apply(
        self, primitive: Primitive, dtype: np.dtype, *operands: Scalar, **params: object
    ) -> Scalar:
        name = primitive.name
        if name in _FOLDS and all(map(is_known, operands)):
            with np.errstate(all="ignore"):
                return np.asarray(_FOLDS[name](*operands)).astype(dtype)[()]
        shortcut = self._simplify(name, dtype, operands)
        if shortcut is not None:
            return shortcut

        def bound() -> Scalar:
            return primitive.bind(*aligned(name, operands), **params)

        return self.once((name, dtype, repr(params)), operands, bound, name in _COMMUTATIVE)

    def once(
        self,
        what: Hashable,
        operands: Sequence[Scalar],
        find: Callable[[], Scalar],
        commutes: bool = False,
    ) -> Scalar:
        """Call `find`, unless `what` has been done to these operands before."""
        names = list(map(_identity, operands))
        key = (what, *(sorted(names) if commutes else names))
        if key not in self._done:
            # The operands are kept alive, so that no other object takes their ids.
            self._done[key] = find(), operands
        return self._done[key][0]

    def _simplify(self, name: str, dtype: np.dtype, operands: tuple[Scalar, ...]) -> Scalar | None:
        first, last = operands[0], operands[-1]
        if name == "select_n":
            if is_known(first):
                return operands[1 + int(first)]
            return last if len(set(map(_identity, operands[1:]))) == 1 else None
        if any(operand.dtype != dtype for operand in operands):
            return None
        if name == "convert_element_type":
            return first
        if name == "sub" and equals(first, 0):
            return self.apply(lax.neg_p, dtype, last)
        if (name == "sub" and equals(last, 0)) or (
            name == "div" and (equals(last, 1) or equals(first, 0))
        ):
            return first
        is_logic = dtype == np.bool_
        for constant, other in ((first, last), (last, first)):
            if name == "add" or (name == "or" and is_logic):
                if equals(constant, 0):
                    return other
            elif name == "mul" or (name == "and" and is_logic):
                if equals(constant, 0) or equals(constant, 1):
                    return other if constant else constant
                if equals(constant, -1):
                    return self.apply(lax.neg_p, dtype, other)
        return None
