"""The values that a design's number can take, as its annotation declares them."""

import dataclasses
import inspect
import math
import types
import typing
from collections.abc import Callable
from typing import Annotated

from jaxcara import checks
from jaxcara.errors import InputError


@dataclasses.dataclass(frozen=True)
class Range:
    """The values that a setting can take. `jc.gradient` and `jc.tune` stay within them.

    Put it in the annotation of a field of your procedure, target or monitor, or in that of a
    function's argument which `jax.tree_util.Partial` or a study's `settings` binds. A number with
    no range can take any value, whatever its name.

    Args:
        low: The lower end.
        high: The upper end.
        ends: Which ends are allowed themselves: "[]", "[)", "(]" or "()".
        search: The lowest and highest value that `jc.tune` tries, if it is given no bounds. The
            default is the whole range, if both ends are finite and allowed.

    Example:
        >>> from typing import Annotated
        >>> class FavourFirst(jc.procedures.Procedure):
        ...     p: Annotated[float, jc.Range(0, 1)]
        ...     def choose(self, state, data, stratum):
        ...         return jc.procedures.Choice(jnp.array([self.p, 1 - self.p]), state)
        >>> scenario = jc.Scenario([[0.8, 0.3]], response="binary")
        >>> jc.gradient(FavourFirst(1.0), scenario, patients=10).steps
        {'p': (0.9, 1.0)}
    """

    low: float = -math.inf
    high: float = math.inf
    ends: str = "[]"
    search: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        checks.one_of("value of ends", self.ends, ("[]", "[)", "(]", "()"))
        finite = [end for end in (self.low, self.high) if end not in (-math.inf, math.inf)]
        checks.numeric("a range's end", finite)
        if self.low >= self.high:
            raise InputError(f"a range's low, {self.low:g}, must be below its high, {self.high:g}.")
        if self.search is not None:
            self.checked_bounds("search", self.search)

    def checked_bounds(self, name: str, bounds: object) -> tuple[float, float]:
        """Check the lowest and the highest value of a search."""
        pair = checks.within(name, bounds, self.low, self.high, self.ends, max_ndim=1)
        if isinstance(pair, float) or len(pair) != 2 or pair[0] >= pair[1]:
            raise InputError(f"{name} must be two numbers, the lower first.")
        return float(pair[0]), float(pair[1])

    def for_trial(self, value: float, arms: int) -> "Range":
        """The range of a setting that now has this value, in a trial with so many arms."""
        is_closed = self.ends == "[]" and math.isfinite(self.high - self.low)
        if self.search is None and is_closed:
            return Range(self.low, self.high, search=(self.low, self.high))
        return self


class _Scale(Range):
    """A setting in the response's units, so the search spans a factor of 1,000 about its value."""

    def for_trial(self, value: float, arms: int) -> Range:
        return Range(self.low, self.high, self.ends, (value / 1000, min(value * 1000, self.high)))


class _Floor(Range):
    def for_trial(self, value: float, arms: int) -> Range:
        return Range(0, 1, search=(0, 1 / arms))


class _FavouredArm(Range):
    def for_trial(self, value: float, arms: int) -> Range:
        # A third that is written as 0.333 is accepted, though it is just under 1 / arms.
        return Range(min(value, 1 / arms), 1, search=(1 / arms, 1))


NOT_NEGATIVE = Range(0)
POSITIVE = Range(0, ends="(]")
SCALE = _Scale(0, ends="()")
FLOOR = _Floor(0, 1)
FAVOURED_ARM = _FavouredArm(0, 1)


def annotation_of(owner: Callable[..., object], name: str) -> object:
    """The annotation of a class's own field or of a function's argument, or else None."""
    try:
        if isinstance(owner, type):
            written = inspect.get_annotations(owner).get(name)
        else:
            written = inspect.signature(owner).parameters[name].annotation
    except (KeyError, NameError, TypeError, ValueError):
        return None
    if not isinstance(written, str):
        return written
    # Each is evaluated alone, as another may name a type that is imported only for type checkers.
    owner = inspect.unwrap(owner)
    names = getattr(owner, "__globals__", None) or getattr(inspect.getmodule(owner), "__dict__", {})
    alone = types.SimpleNamespace(__annotations__={name: written})
    try:
        return typing.get_type_hints(alone, names, include_extras=True)[name]
    except (NameError, SyntaxError) as error:
        if "Annotated" not in written:
            return None
        raise InputError(
            f"the annotation of {name!r} cannot be read: {error}. Import what it names at the top "
            "of its file."
        ) from None


def range_in(annotation: object) -> Range | None:
    """The annotation's range, even in a union such as `Annotated[float, Range(0, 1)] | None`."""
    if isinstance(annotation, Range):
        return annotation
    if typing.get_origin(annotation) not in (Annotated, typing.Union, types.UnionType):
        return None
    return next(filter(None, map(range_in, typing.get_args(annotation))), None)


def is_whole_number(annotation: object) -> bool:
    """Whether the annotation is `int`, or `int | None`."""
    if typing.get_origin(annotation) is Annotated:
        return is_whole_number(typing.get_args(annotation)[0])
    if typing.get_origin(annotation) in (typing.Union, types.UnionType):
        options = [each for each in typing.get_args(annotation) if each is not types.NoneType]
        return all(map(is_whole_number, options))
    return annotation is int
