"""Find the numbers inside a design by name, and put others in their place."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError, unknown
from jaxcara.hints import Floats, Number, Values
from jaxcara.model.ranges import Range
from jaxcara.procedures.procedure import Procedure
from jaxcara.search.leaves import leaves_of

# The settings of ours that `tune` takes by default: the first that the design has.
_USUAL = ("weight", "efficiency", "ethics", "weight.scale", "scale", "tempering")

# The settings that a user names. None stands for the default one.
Names = str | Sequence[str | None] | None
Pair = Sequence[float]
# The lowest and highest value: one pair for all settings, or a pair for some of them by name.
Bounds = Pair | Mapping[str, Pair | None] | None


class Setting(NamedTuple):
    """One number of a design that a search can move.

    Attributes:
        leaves: The indices, among the design's pytree leaves, of those that hold it.
        entry: Its index within those leaves, which is empty for a scalar.
        of_target: Whether it belongs to the design's target.
        is_built_in: Whether one of our classes declares it, and not one of the user's.
        range: The values that its owner allows.
        low: The lowest value to try.
        high: The highest value to try.
    """

    name: str
    value: float
    leaves: tuple[int, ...]
    entry: tuple[int, ...]
    of_target: bool
    is_built_in: bool
    is_whole: bool
    range: Range
    low: float = -math.inf
    high: float = math.inf

    @property
    def stem(self) -> str:
        """The name without its index."""
        return self.name.partition("[")[0]

    @property
    def is_logarithmic(self) -> bool:
        return self.low > 0 and self.high >= max(1000 * self.low, 1)

    @property
    def is_weight(self) -> bool:
        """Whether it is an entry of an array with no bounds. Those are trained, and not scanned."""
        return bool(self.entry) and self.range == Range() and self.low == -math.inf

    def is_our(self, *stems: str) -> bool:
        """Whether it is one of these settings of ours, and not a user's of the same name."""
        return self.is_built_in and self.stem in stems

    def value_at(self, position: float) -> float:
        """The value at a position from 0 to 1 in its range. A weight is its own position."""
        if self.is_weight:
            return float(position)
        low, high = self.low, self.high
        is_log = self.is_logarithmic
        value = low * (high / low) ** position if is_log else low + position * (high - low)
        return round(value) if self.is_whole else float(np.clip(value, low, high))

    def position_of(self, value: float) -> float:
        if self.is_weight:
            return value
        ends = np.array([self.low, np.clip(value, self.low, self.high), self.high])
        low, own, high = np.log(ends) if self.is_logarithmic else ends
        return float((own - low) / (high - low))


def _numbers(design: Procedure) -> dict[str, Setting]:
    """Every setting of the design, by name."""
    found: dict[str, Setting] = {}
    for leaf in leaves_of(design):
        kind = leaf.of_target, leaf.is_built_in, leaf.is_whole, leaf.range
        # A bound of -inf is no bound.
        for entry in (i for i in np.ndindex(leaf.array.shape) if np.isfinite(leaf.array[i])):
            name = f"{leaf.stem}[{','.join(map(str, entry))}]" if entry else leaf.stem
            leaves = (*found[name].leaves, leaf.position) if name in found else (leaf.position,)
            found[name] = Setting(name, float(leaf.array[entry]), leaves, entry, *kind)
    return found


def _matches(numbers: dict[str, Setting], name: str | None) -> list[Setting]:
    """The target's settings go before the procedure's, and a whole name before its ending."""
    if name is None and (
        learned := [s for s in numbers.values() if s.is_our("weights") and s.is_weight]
    ):
        return learned
    if name is None:
        ours = (numbers[n] for n in _USUAL if n in numbers and numbers[n].is_built_in)
        usual = [each for each in ours if each.of_target or each.name == "tempering"]
        theirs = [each for each in numbers.values() if not each.is_built_in]
        return usual[:1] or (theirs if len(theirs) == 1 else [])
    whole = [each for each in numbers.values() if name in (each.name, each.stem)]
    ends = [s for s in numbers.values() if any(n.endswith(f".{name}") for n in (s.name, s.stem))]
    targets = ([each for each in found if each.of_target] for found in (whole, ends))
    return next(filter(None, (*targets, whole, ends)), [])


def _inside(numbers: dict[str, Setting], name: str | None) -> list[Setting]:
    """The name of a user's pytree stands for all the numbers in it."""
    return [s for s in numbers.values() if f".{name}." in f".{s.stem}" and not s.is_built_in]


def has_setting(design: Procedure, name: str | None) -> bool:
    """Whether the design has this setting. None asks for a default one, and "" for any at all."""
    numbers = _numbers(design._ready_to_train())
    return bool(numbers if name == "" else _matches(numbers, name) or _inside(numbers, name))


def _named(design: Procedure, name: str | None) -> list[Setting]:
    numbers = _numbers(design)
    found, stems = _matches(numbers, name), dict.fromkeys(s.stem for s in numbers.values())
    if not numbers:
        raise InputError("the design has no target with a number to tune, and no other number.")
    if name is None and not found:
        raise InputError(f"name the setting to tune. Choose from: {', '.join(stems)}.")
    if not found and (inside := _inside(numbers, name)):
        return inside
    if len({each.stem for each in found}) != 1:
        raise InputError(unknown("setting", name, stems))
    return found


def _with_bounds(
    design: Procedure, names: Names, bounds: Bounds
) -> list[tuple[Setting, Pair | None]]:
    """Each named setting, with the bounds that were given for it.

    A setting that two names reach, as `ratio` and `ratio[0]` do, cannot have two pairs.
    """
    listed = [names] if names is None or isinstance(names, str) else names
    if not isinstance(listed, Sequence) or not listed:
        raise InputError(f"setting must be a name, or a list of names, not {names!r}.")
    found: dict[str, tuple[Setting, Pair | None]] = {}
    for extra in bounds.keys() - set(listed) if isinstance(bounds, Mapping) else ():
        raise InputError(f"bounds are given for {extra!r}, which is not among the settings.")
    for name in listed:
        given = bounds.get(name or "") if isinstance(bounds, Mapping) else bounds
        for each in _named(design, name):
            earlier = found.get(each.name, (each, None))[1]
            if not (earlier is None or given is None or np.array_equal(earlier, given)):
                raise InputError(f"{each.name} is given two pairs of bounds. Give it one.")
            found[each.name] = each, earlier if given is None else given
    return list(found.values())


def settings_to_move(
    design: Procedure, names: Names, arms: int, bounds: Bounds = None
) -> list[Setting]:
    """For a gradient: by default all, each within its `bounds` or else its whole range."""
    chosen = [(each, None) for each in _numbers(design).values()]
    if not chosen:
        raise InputError("the design has no number in it.")
    if names is None and bounds is not None:
        raise InputError("bounds are for the settings that you name: give setting too.")
    found = []
    for each, given in chosen if names is None else _with_bounds(design, names, bounds):
        allowed = each.range.for_trial(each.value, arms)
        if given is not None:
            allowed = Range(*allowed.checked_bounds(f"bounds of {each.name}", given))
        checks.within(each.name, each.value, allowed.low, allowed.high, allowed.ends)
        # An end that is not allowed itself is approached halfway.
        low = (allowed.low + each.value) / 2 if allowed.ends[0] == "(" else allowed.low
        high = (allowed.high + each.value) / 2 if allowed.ends[1] == ")" else allowed.high
        found.append(_between(each, low, high))
    return found


def settings_to_search(design: Procedure, names: Names, bounds: Bounds, arms: int) -> list[Setting]:
    """For tuning: each within its `bounds`, or else the part of its range that is for searches."""
    found = []
    for each, given in _with_bounds(design, names, bounds):
        allowed = each.range.for_trial(each.value, arms)
        span = allowed.search
        if given is not None and each.is_weight and each.is_built_in:
            raise InputError("a learned design's weights are trained, so they take no bounds.")
        if given is not None:
            span = allowed.checked_bounds(f"bounds of {each.name}", given)
        if span is None and each.is_weight:
            span = each.low, each.high
        if span is None:
            raise InputError(
                f"give bounds for {each.stem!r}: the lowest and the highest value to try."
            )
        found.append(_between(each, *span))
    if len(kinds := {each.is_weight: each.stem for each in found}) == 2:
        raise InputError(
            f"{kinds[True]} has no bounds, so it is trained by gradient, and {kinds[False]} cannot "
            "be tuned along with it. Tune them in turn."
        )
    return found


def _between(setting: Setting, low: float, high: float) -> Setting:
    if setting.is_whole:
        low, high = np.ceil(low), np.floor(high)
        if low >= high:
            raise InputError(f"the bounds of {setting.name} must hold two whole numbers or more.")
    return setting._replace(low=float(low), high=float(high))


def with_values(
    design: Procedure, settings: Sequence[Setting], values: Sequence[Number]
) -> Procedure:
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


def direction_of(design: Procedure, setting: Setting) -> list[Floats]:
    """For each of the design's leaves, its derivative in the setting."""
    changes = [np.zeros(np.shape(leaf)) for leaf in jax.tree.leaves(design)]
    for position in setting.leaves:
        changes[position][setting.entry] = 1
    return changes


def leaves_holding(settings: Sequence[Setting]) -> tuple[int, ...]:
    """The positions of the design's leaves that hold these settings."""
    return tuple(sorted({i for each in settings for i in each.leaves}))


def by_setting(settings: Sequence[Setting], slopes: Sequence[Values]) -> Floats:
    """From rows of derivatives in each of `leaves_holding`, to `[rows, settings]`."""
    in_leaf = dict(zip(leaves_holding(settings), map(np.asarray, slopes), strict=True))
    columns = [np.sum([in_leaf[i].T[s.entry[::-1]] for i in s.leaves], axis=0) for s in settings]
    return np.stack(columns, axis=1, dtype=float)


def irregular_steps(settings: Sequence[Setting], stem: str, smallest: float) -> Floats:
    """A move of one number or array, by about its size, in which the entries cannot cancel."""
    values, low, high = np.array([[each.value, each.low, each.high] for each in settings]).T
    steps = abs(values).clip(smallest) * np.cos(np.arange(len(values)) ** 1.5)
    steps *= [each.stem == stem for each in settings]
    forward, back = (abs((values + own).clip(low, high) - values) for own in (steps, -steps))
    return np.where(forward < back / 2, -steps, steps)
