"""Find the numbers inside a design by name, and put others in their place."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError, unknown
from jaxcara.procedures.procedure import Procedure

# Parts of a path that are our plumbing, and no name that a user wrote.
_UNSPOKEN = {"best", "criterion", "formula", "function", "keywords", "target", "terms", "value"}
_NO_SETTINGS = {"distribution", "looks", "patients", "prior", "scenarios", "solver"}
_USUAL = ("weight", "efficiency", "ethics", "weight.scale", "scale", "tempering")
_WHOLE = ("burn_in", "cohort")
_MULTIPLES = ("scale", "df")


class _Range(NamedTuple):
    """The values that a setting can have, and those to search unless told."""

    least: float = -math.inf
    most: float = math.inf
    ends: str = "[]"
    usual: tuple[float, float] | None = None


_RANGES = {
    "weight": _Range(0, 1, "[)", (0, 0.9999)),
    "efficiency": _Range(0, 1, "()", (1e-4, 1 - 1e-6)),
    "ethics": _Range(0, 1, "[]", (0, 1)),
    "s": _Range(0, usual=(0, 20)),
    "threshold": _Range(0),
    "tempering": _Range(0, usual=(0, 2)),
    "reference_share": _Range(0, 1, "()", (0.05, 0.95)),
    "superiority": _Range(0.5, 1, "[]", (0.9, 0.9999)),
    "inferiority": _Range(0, 0.5, "[)", (0, 0.1)),
    "futility": _Range(usual=(-1.5, 1.5)),
    "alpha": _Range(0, 1, "()"),
    "burn_in": _Range(0),
    "cohort": _Range(1),
    "rule.gamma": _Range(0, usual=(0, 10)),
    "rule.rho": _Range(0, 1, "[)", (0, 0.99)),
    "rule.epsilon": _Range(0, 1, "[)", (0, 0.99)),
    "rule.k": _Range(0, ends="(]", usual=(0.01, 10)),
    **dict.fromkeys(_MULTIPLES, _Range(0, ends="()")),
    **dict.fromkeys(("ratio", "initial", "bandwidth", "per_patient"), _Range(0, ends="(]")),
    **dict.fromkeys(("smoothing", "overall", "gap"), _Range(0)),
}


class Setting(NamedTuple):
    """A number's name and value, the design's leaves that hold it, and its place in them."""

    name: str
    value: float
    leaves: tuple[int, ...]
    entry: tuple[int, ...]
    of_target: bool
    low: float = -math.inf
    high: float = math.inf

    @property
    def stem(self) -> str:
        return self.name.partition("[")[0]

    @property
    def is_whole(self) -> bool:
        return self.name in _WHOLE

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= max(1000 * self.low, 1)

    def at(self, place: float) -> float:
        """The value at a place from 0 to 1 in its range."""
        low, high = self.low, self.high
        value = low * (high / low) ** place if self.is_logarithmic else low + place * (high - low)
        return round(value) if self.is_whole else float(np.clip(value, low, high))

    def place_of(self, value: float) -> float:
        ends = np.array([self.low, np.clip(value, self.low, self.high), self.high])
        low, own, high = np.log(ends) if self.is_logarithmic else ends
        return float((own - low) / (high - low))


def _words(path: Any) -> list[str]:
    words: list[str] = []
    for key in path:
        name = getattr(key, "name", getattr(key, "key", None))
        if isinstance(name, str):
            words.append(name)
        elif words and words[-1] in ("rules", "constraints") and hasattr(key, "idx"):
            words.append(str(key.idx + 1))
    return words


def _numbers(design: Procedure) -> dict[str, Setting]:
    """The target's come first, and keep a name that the procedure has too."""
    found: dict[str, Setting] = {}
    leaves = [(_words(path), leaf) for path, leaf in jax.tree.leaves_with_path(design)]
    for of_target in True, False:
        for position, (words, leaf) in enumerate(leaves):
            array = np.asarray(leaf)
            stem = ".".join(word for word in words[of_target:] if word not in _UNSPOKEN)
            # A block's size or an urn's balls cannot be moved a little.
            is_real = array.dtype.kind in ("f" if stem in ("size", "initial") else "fi")
            is_in_turn = (words[0] in ("target", "replacement")) == of_target
            if not (stem and is_real and is_in_turn and _NO_SETTINGS.isdisjoint(words)):
                continue
            if not of_target and any(s.stem == stem and s.of_target for s in found.values()):
                stem = f"design.{stem}"
            # A bound of -inf is no bound.
            for entry in (i for i in np.ndindex(array.shape) if np.isfinite(array[i])):
                name = stem + f"[{','.join(map(str, entry))}]" * bool(entry)
                places = (*found[name].leaves, position) if name in found else (position,)
                found[name] = Setting(name, float(array[entry]), places, entry, of_target)
    return found


def _matches(numbers: dict[str, Setting], name: str | None) -> list[Setting]:
    if name is None:
        return [
            numbers[n]
            for n in _USUAL
            if n in numbers and (numbers[n].of_target or n == "tempering")
        ][:1]
    whole = [each for each in numbers.values() if name in (each.name, each.stem)]
    ends = [s for s in numbers.values() if any(n.endswith(f".{name}") for n in (s.name, s.stem))]
    targets = ([each for each in found if each.of_target] for found in (whole, ends))
    return next(filter(None, (*targets, whole, ends)), [])


def has_setting(design: Procedure, name: str | None) -> bool:
    """Whether the design has this setting or, with None, a usual one or, with "", any."""
    return bool(_numbers(design) if name == "" else _matches(_numbers(design), name))


def _named(design: Procedure, name: str | None) -> list[Setting]:
    numbers = _numbers(design)
    found, stems = _matches(numbers, name), dict.fromkeys(s.stem for s in numbers.values())
    if not numbers:
        raise InputError("the design has no target with a number to tune, and no other number.")
    if name is None and not found:
        raise InputError(f"name the setting to tune. Choose from: {', '.join(stems)}.")
    if len({each.stem for each in found}) != 1:
        raise InputError(unknown("setting", name, stems))
    return found


def _range(setting: Setting, arms: int) -> _Range:
    last = setting.stem.rpartition(".")[2]
    if last == "floor":
        return _Range(0, 1, "[]", (0, 1 / arms))
    if last in _MULTIPLES:
        return _RANGES[last]._replace(usual=(setting.value / 1000, setting.value * 1000))
    if setting.name == "p" and not setting.of_target:
        return _Range(1 / arms, 1, "[]", (1 / arms, 1))
    in_rule = f"rule.{last}" if setting.name.startswith("rule.") else last
    return _RANGES.get(in_rule, _RANGES.get(last, _Range()))


def listed_names(names: Any) -> list[Any]:
    listed = [names] if names is None or isinstance(names, str) else names
    if not isinstance(listed, Sequence) or not listed:
        raise InputError(f"setting must be a name, or a list of names, not {names!r}.")
    return list(listed)


def settings_to_move(design: Procedure, names: Any, arms: int) -> list[Setting]:
    """By default, all. Their ranges are all the values that they can have."""
    named = [] if names is None else [s for n in listed_names(names) for s in _named(design, n)]
    found = {each.name: each for each in named} or _numbers(design)
    if not found:
        raise InputError("the design has no number in it.")
    ranged = []
    for each in found.values():
        least, most, ends, _ = _range(each, arms)
        low = (least + each.value) / 2 if ends[0] == "(" else least
        ranged.append(
            each._replace(low=low, high=(most + each.value) / 2 if ends[1] == ")" else most)
        )
    return ranged


def settings_to_search(design: Procedure, names: Any, bounds: Any, arms: int) -> list[Setting]:
    """`bounds` is one pair for all, or a pair for some of the names."""
    names, found = listed_names(names), {}
    for extra in bounds.keys() - set(names) if isinstance(bounds, Mapping) else ():
        raise InputError(f"bounds are given for {extra!r}, which is not among the settings.")
    for name in names:
        for each in _named(design, name):
            given = bounds.get(name) if isinstance(bounds, Mapping) else bounds
            found[each.name] = _bounded(each, given, _range(each, arms))
    return list(found.values())


def _bounded(setting: Setting, bounds: Any, allowed: _Range) -> Setting:
    if bounds is not None:
        bounds = checks.within(f"bounds of {setting.name}", bounds, *allowed[:3], max_ndim=1)
        if np.shape(bounds) != (2,) or bounds[0] >= bounds[1]:
            raise InputError("bounds must be two numbers, the lower first.")
    elif (bounds := allowed.usual) is None:
        raise InputError(
            f"give bounds for {setting.stem!r}: the lowest and the highest value to try."
        )
    return setting._replace(low=float(bounds[0]), high=float(bounds[1]))


def with_values(design: Procedure, settings: Sequence[Setting], values: Any) -> Procedure:
    leaves, structure = jax.tree.flatten(design)
    for setting, value in zip(settings, values, strict=True):
        for position in setting.leaves:
            if setting.entry:
                leaves[position] = np.array(leaves[position], float)
                leaves[position][setting.entry] = value
            else:
                leaves[position] = round(value) if setting.is_whole else value
    return jax.tree.unflatten(structure, leaves)


def values_in(design: Procedure, settings: Sequence[Setting]) -> dict[str, float]:
    numbers = _numbers(design)
    found = {each.name: numbers[each.name].value for each in settings}
    return {
        each.name: round(found[each.name]) if each.is_whole else found[each.name]
        for each in settings
    }


def direction_of(design: Procedure, setting: Setting) -> list[Any]:
    """For each of the design's leaves, its derivative in the setting."""
    changes = [np.zeros(np.shape(leaf)) for leaf in jax.tree.leaves(design)]
    for position in setting.leaves:
        changes[position][setting.entry] = 1
    return changes
