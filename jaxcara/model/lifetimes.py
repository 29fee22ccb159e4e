"""The distribution of each cell's times to the event and to dropout."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.model.inputs import cell_table
from jaxcara.model.parameters import Floats
from jaxcara.tracing.pytrees import Module

_MOST_PERIODS = 20
_SHAPES = 0.2, 20
_SHORTEST, _LONGEST = 1e-9, 1e9
_LEVELS = ("median", "hazard")


class Lifetimes(Module):
    """From `starts[p]` on, the cumulative hazard grows from `reached[p]` as (t / `scale[p]`)^shape.

    `offset` is that power, less the cumulative hazard. Tables end with `[strata, arms]`.
    """

    starts: Any
    scale: Any
    reached: Any
    offset: Any
    shape: Any = None
    dropout: Any = None

    @staticmethod
    def of(scale: Floats, starts: Any = (0.0,), shape: Any = None, dropout: Any = None) -> Any:
        starts, power = np.array(starts, float)[:, None, None], 1 if shape is None else shape
        own = (starts / scale) ** power
        gains = (starts[1:] / scale[:-1]) ** power - own[:-1]
        reached = np.concatenate([0 * own[:1], np.cumsum(gains, 0)])
        return Lifetimes(starts.ravel(), scale, reached, own - reached, shape, dropout)

    @property
    def power(self) -> Floats:
        return np.ones(self.scale.shape[1:]) if self.shape is None else self.shape

    @property
    def is_exponential(self) -> bool:
        return self.shape is None and len(self.starts) == 1

    def _inverse(self, hazard: Any, pick: Callable[[Any], Any], xp: Any) -> Any:
        scale, offset = pick(self.scale[0]), 0.0
        for p in range(1, len(self.starts)):
            is_past = hazard > pick(self.reached[p])
            scale = xp.where(is_past, pick(self.scale[p]), scale)
            offset = xp.where(is_past, pick(self.offset[p]), offset)
        own = hazard + offset
        return scale * (own if self.shape is None else own ** (1 / pick(self.shape)))

    def draw(self, level: Array, stratum: Array, arm: Array) -> Array:
        return self._inverse(-jnp.log(level), lambda table: table[stratum, arm], jnp)

    def time_at(self, hazard: float) -> Floats:
        """When each cell's cumulative hazard reaches this. At log 2 it is the median."""
        return self._inverse(hazard, lambda table: table, np)

    @np.errstate(over="ignore", divide="ignore")
    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """The chance of no event, and the logarithm of the hazard, `[times, strata, arms]`."""
        period, times = np.searchsorted(self.starts, times, "right") - 1, times[:, None, None]
        scaled = np.log(np.maximum(times, 1e-300)) - np.log(self.scale)[period]
        survival = np.exp(self.offset[period] - np.exp(self.power * scaled))
        return survival, np.log(self.power / self.scale)[period] + (self.power - 1) * scaled

    def stretched(self, factor: Any) -> "Lifetimes":
        return Lifetimes.of(self.scale * factor, self.starts, self.shape, self.dropout)

    def like_reference(self, log_ratio: float) -> "Lifetimes":
        """With every other arm at this log hazard ratio to the last. Dropout stays."""
        arms = self.scale.shape[-1]
        shape = None if self.shape is None else np.tile(self.shape[:, -1:], arms)
        logs = log_ratio * (np.arange(arms) < arms - 1) / self.power[:, -1:]
        return Lifetimes.of(self.scale[..., -1:] * np.exp(-logs), self.starts, shape, self.dropout)

    def log_ratios(self) -> Floats:
        """Each arm's log hazard ratio to the last, at times between which it has its extremes."""
        first, last = self.time_at(1e-9).min(), self.time_at(20).max()
        times = np.r_[first, self.starts[1:] * (1 - 1e-12), self.starts[1:], last]
        logs = self.at(times)[1]
        ratios = logs[..., :-1] - logs[..., -1:]
        return np.where(abs(ratios) > 1e-12, ratios, 0)


def _of_some_arms(name: str, table: Any, arms: tuple[str, ...], others: Any) -> Any:
    if isinstance(table, Mapping):
        return dict.fromkeys(arms, others) | {str(arm): own for arm, own in table.items()}
    is_column = checks.numeric(name, table).ndim < 2
    return dict.fromkeys(arms[:-1], table) | {arms[-1]: others} if is_column else table


def _shared(name: str, table: Any, arms: tuple[str, ...], has_ratio: bool) -> Any:
    """Beside a hazard ratio, the reference's values are enough."""
    if not has_ratio:
        return table
    if isinstance(table, Mapping):
        if list(map(str, table)) != [arms[-1]]:
            raise InputError(
                f"beside a hazard_ratio, {name} is that of the reference, {arms[-1]!r}, alone."
            )
        (table,) = table.values()
    return dict.fromkeys(arms, table) if checks.numeric(name, table).ndim < 2 else table


def _scale(given: dict[str, Any], arms: tuple[str, ...], shape: Floats, shift: Any) -> Floats:
    (name,) = (key for key in _LEVELS if key in given)
    table = _shared(name, given[name], arms, "hazard_ratio" in given)
    level = cell_table(name, table, arms, len(shape)) + shift
    checks.within(
        name + " after the shift" * bool(np.any(shift)), level, _SHORTEST, _LONGEST, max_ndim=2
    )
    if name == "hazard" and (shape != 1).any():
        raise InputError("a Weibull's hazard changes with time, so give its median.")
    table = _of_some_arms("hazard_ratio", given.get("hazard_ratio", 1), arms, 1)
    ratio = cell_table("hazard_ratio", table, arms, len(shape))
    checks.within("hazard_ratio", ratio, 1e-4, 1e4, max_ndim=2)
    if (ratio[:, -1] != 1).any():
        raise InputError(f"a hazard_ratio is to the reference, {arms[-1]!r}, whose own is 1.")
    if "hazard_ratio" in given and np.ptp(shape, axis=1).any():
        raise InputError("arms with different shapes have no hazard_ratio: give their medians.")
    return 1 / (level * ratio) if name == "hazard" else level / (math.log(2) * ratio) ** (1 / shape)


def checked_periods(periods: Any) -> Sequence[Mapping[str, Any]]:
    is_listed = isinstance(periods, Sequence) and all(isinstance(p, Mapping) for p in periods)
    if not is_listed or len(periods) > _MOST_PERIODS:
        raise InputError(
            f"periods must be a list of up to {_MOST_PERIODS} tables, like "
            "[{ start = 6, hazard_ratio = 0.6 }]."
        )
    return periods


def checked_lifetimes(
    arms: tuple[str, ...],
    strata: int,
    first: dict[str, Any],
    periods: Any,
    shape: Any,
    dropout: Any,
    shift: Any,
) -> Lifetimes:
    """`first` has the median or hazard, and any hazard ratio. A period changes some of those."""
    shape = cell_table("shape", 1 if shape is None else shape, arms, strata)
    checks.within("shape", shape, *_SHAPES, max_ndim=2)
    if dropout is not None:
        dropout = cell_table("dropout", dropout, arms, strata)
        checks.within("dropout", dropout, 0, _LONGEST, max_ndim=2)
    given, starts, scales = dict[str, Any](), list[float](), []
    for own in [{key: each for key, each in first.items() if each is not None}, *periods]:
        for key in own:
            checks.one_of("key of a period", key, ("start", *_LEVELS, "hazard_ratio"))
        if starts and (len(own) < 2 or "start" not in own):
            raise InputError("each period needs its start, and a hazard_ratio, median or hazard.")
        start = checks.within("start", own["start"], starts[-1], ends="(]") if starts else 0.0
        if any(key in own for key in _LEVELS):
            given = {key: each for key, each in given.items() if key not in _LEVELS}
        given |= own
        if sum(key in given for key in _LEVELS) != 1:
            raise InputError("give the median time to the event or else its hazard: one of them.")
        if np.any(shift) and "hazard" in given:
            raise InputError("a shift is added to the median, so give that in place of a hazard.")
        starts.append(start)
        scales.append(_scale(given, arms, shape, shift))
    return Lifetimes.of(
        np.array(scales),
        starts,
        shape if (shape != 1).any() else None,
        dropout if np.any(dropout) else None,
    )
