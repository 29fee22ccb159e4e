"""Find a number inside a design's target by name, and put another in its place."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError, unknown
from jaxcara.procedures.procedure import Procedure

# Parts of a path that are our plumbing, and no name that a user wrote.
_UNSPOKEN = {"criterion", "formula", "function", "value", "keywords"}
_USUAL = ("weight", "efficiency", "ethics", "weight.scale", "scale")
_FRACTIONS = {"weight": (0, 0.9999), "efficiency": (1e-4, 1 - 1e-6), "ethics": (0, 1)}
_MULTIPLES = ("scale", "df")


class Setting(NamedTuple):
    """A number's name, its position among the design's leaves, and the range to search."""

    name: str
    leaf: int
    low: float
    high: float

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= max(1000 * self.low, 1)


def _numbers(design: Procedure) -> dict[str, tuple[int, float]]:
    found = {}
    for position, (path, leaf) in enumerate(jax.tree.leaves_with_path(design)):
        keys = [getattr(key, "name", getattr(key, "key", None)) for key in path]
        names = [key for key in keys if isinstance(key, str) and key not in _UNSPOKEN]
        is_real = np.ndim(leaf) == 0 and np.asarray(leaf).dtype.kind in "fi"
        if (
            is_real
            and names[0] in ("target", "replacement")
            and names[1:]
            and "solver" not in names
        ):
            found[".".join(name for name in names[1:] if name != "target")] = position, float(leaf)
    return found


def has_setting(design: Procedure, name: str | None) -> bool:
    """Whether the design has this setting or, with no name, one of the usual ones."""
    names = _numbers(design)
    return any(f".{full}".endswith(f".{name}") if name else full in _USUAL for full in names)


def find_setting(design: Procedure, name: str | None, bounds: Any, arms: int) -> Setting:
    numbers = _numbers(design)
    if not numbers:
        raise InputError("the design has no target with a number to tune.")
    if name is None:
        name = next((usual for usual in _USUAL if usual in numbers), None)
        if name is None:
            raise InputError(f"name the setting to tune. Choose from: {', '.join(numbers)}.")
    if name not in numbers:
        endings = [full for full in numbers if full.endswith(f".{name}")]
        if len(endings) != 1:
            raise InputError(unknown("setting", name, numbers))
        name = endings[0]
    position, value = numbers[name]
    last = name.rpartition(".")[2]
    widest = _FRACTIONS | {"floor": (0, 1 / arms), "s": (0, 20)}
    if bounds is not None:
        least, most = (0, 1) if last in (*_FRACTIONS, "floor") else (-math.inf, math.inf)
        least = 0 if last in (*_MULTIPLES, "s", "threshold") else least
        ends = "()" if last in (*_MULTIPLES, "efficiency") else "[)" if last == "weight" else "[]"
        bounds = checks.within(f"bounds of {name}", bounds, least, most, ends, max_ndim=1)
        if np.shape(bounds) != (2,) or bounds[0] >= bounds[1]:
            raise InputError("bounds must be two numbers, the lower first.")
    elif last in widest:
        bounds = widest[last]
    elif last in _MULTIPLES:
        bounds = value / 1000, value * 1000
    else:
        raise InputError(f"give bounds for {name!r}: the lowest and the highest value to try.")
    return Setting(name, position, float(bounds[0]), float(bounds[1]))


def with_value(design: Procedure, position: int, value: Any) -> Procedure:
    leaves, structure = jax.tree.flatten(design)
    leaves[position] = value
    return jax.tree.unflatten(structure, leaves)
