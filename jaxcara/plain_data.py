"""The plain data that we read and write: JSON records, and the tables of a study file.

A command's result is written as a `Record`, which nothing reads back: tables and reports read the
result itself, whose fields have types. A study file is parsed into a `TomlTable`, whose values are
unchecked input until something has tested them.
"""

import json
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias, Union

if TYPE_CHECKING:
    import numpy as np
    from jax import Array

# What can be written as JSON. An array becomes nested lists, and NaN becomes null.
Json: TypeAlias = Union[
    str, float, "np.generic", "np.ndarray", "Array", Sequence["Json"], Mapping[str, "Json"], None
]
Record: TypeAlias = dict[str, Json]
TomlTable: TypeAlias = dict[str, object]


def inline_table(keys: Mapping[str, object]) -> str:
    """Write keys as an inline TOML table, for advice on what to put in a study file."""
    # JSON writes numbers, text and lists just as TOML does, except for an infinite bound.
    pairs = (f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items())
    return f"{{ {', '.join(pairs)} }}".replace("-Infinity", "-inf")
