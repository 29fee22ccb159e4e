"""The types of settings and results, for signatures, and the mark that describes a function."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar, Union

import numpy as np
from jax import Array
from numpy.typing import NDArray

Given = TypeVar("Given")
Result = TypeVar("Result")
# Any pytree, in a function that returns one of the same structure.
Tree = TypeVar("Tree")
FunctionT = TypeVar("FunctionT", bound=Callable[..., object])

if TYPE_CHECKING:
    import pandas

    class Setting(Generic[Given]):
        """A field that takes this type, and holds what `__post_init__` has made of it."""

        def __get__(self, instance: object, owner: object = None) -> Any: ...

        def __set__(self, instance: object, value: Given) -> None: ...

else:

    class Setting:
        def __class_getitem__(cls, given: object) -> object:
            return given


def default(value: object) -> Any:
    """Give a `Setting` field a default value that type checkers accept."""
    return value


def described(template: str) -> Callable[[FunctionT], FunctionT]:
    """Give a function the `_description` that a part's class has: its words in a report."""

    def mark(function: FunctionT) -> FunctionT:
        vars(function)["_description"] = template
        return function

    return mark


Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.integer]
Bools: TypeAlias = NDArray[np.bool_]
# For a function that returns a NumPy array when given one, and a JAX array when given one.
ArrayT = TypeVar("ArrayT", np.ndarray, Array)

# An `Array` may be traced, under the user's own `jit`, `vmap` or `grad`.
Number: TypeAlias = float | Array
Values: TypeAlias = np.ndarray | Array
# A list of numbers, or a row for each stratum or arm.
Rows: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | Values
# One number for every cell, or rows as above.
Numbers: TypeAlias = float | Rows
PatientTable: TypeAlias = Union[str, PathLike[str], "pandas.DataFrame"]
