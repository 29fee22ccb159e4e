"""The types of settings and results, for signatures."""

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar, Union

import numpy as np
from jax import Array

Given = TypeVar("Given")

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
    """A `Setting`'s."""
    return value


# An `Array` may be traced, under the user's own `jit`, `vmap` or `grad`.
Number: TypeAlias = float | Array
Values: TypeAlias = np.ndarray | Array
# A list, or a row for each stratum or arm.
Rows: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | Values
# One number for all, or those.
Numbers: TypeAlias = float | Rows
PatientTable: TypeAlias = Union[str, PathLike[str], "pandas.DataFrame"]
