"""The distribution of each cell's times to the event and to dropout."""

from collections.abc import Sequence
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxcara.hints import Floats, Number, Values
from jaxcara.model.arms import over_reference
from jaxcara.tracing.pytrees import Module

_LOG_HAZARDS = np.linspace(-10, 3.5, 64)


class Lifetimes(Module):
    """Piecewise Weibull times to the event, and exponential times to dropout.

    In period p the cumulative hazard is (t / `scale[p]`)^shape - `offset[p]`.

    Attributes:
        starts: The time since enrolment at which each period starts, `[periods]`.
        scale: Weibull's scales, `[periods, strata, arms]`.
        reached: The cumulative hazard at the start of each period, likewise.
        offset: What keeps the cumulative hazard continuous, likewise.
        shape: Weibull's shapes, `[strata, arms]`, or None if all are 1.
        dropout: The hazards of dropout, `[strata, arms]`, or None if all are 0.
    """

    starts: Floats
    scale: Floats
    reached: Floats
    offset: Floats
    shape: Floats | None = None
    dropout: Floats | None = None

    @staticmethod
    def of(
        scale: Floats,
        starts: Sequence[float] | Floats = (0.0,),
        shape: Floats | None = None,
        dropout: Floats | None = None,
    ) -> "Lifetimes":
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

    def _inverse(self, hazard: Number, cell: tuple[Array, ...], xp: ModuleType) -> Values:
        """When the cumulative hazard reaches `hazard`, in one cell or with `()` in all."""
        scale, offset = self.scale[0][cell], 0.0
        for p in range(1, len(self.starts)):
            is_past = hazard > self.reached[p][cell]
            scale = xp.where(is_past, self.scale[p][cell], scale)
            offset = xp.where(is_past, self.offset[p][cell], offset)
        own = hazard + offset
        return scale * (own if self.shape is None else own ** (1 / self.shape[cell]))

    def draw(
        self, level: Array, stratum: Array, arm: Array, log_risk: Array | None = None
    ) -> Array:
        """One patient's time. `log_risk` is added to the logarithm of the hazard at all times."""
        hazard = -jnp.log(level) if log_risk is None else -jnp.log(level) * jnp.exp(-log_risk)
        return jnp.asarray(self._inverse(hazard, (stratum, arm), jnp))

    def mean_times(self, stratum: Array, log_risk: Array) -> Array:
        """A patient's mean time on each arm, with such a `log_risk` for each."""
        if len(self.starts) == 1:
            inverse = 1.0 if self.shape is None else 1 / self.shape[stratum]
            return self.scale[0][stratum] * jnp.exp(gammaln(1 + inverse) - inverse * log_risk)
        # The cumulative hazard at the event is exponential. Its logarithm has a smooth density.
        hazards = np.exp(_LOG_HAZARDS)[:, None]
        times = self._inverse(jnp.exp(-log_risk) * hazards, (stratum,), jnp)
        return jnp.average(times, axis=0, weights=(hazards * np.exp(-hazards))[:, 0])

    def time_at(self, hazard: float) -> Floats:
        """When each cell's cumulative hazard reaches this. At log 2 it is the median."""
        return np.asarray(self._inverse(hazard, (), np))

    @np.errstate(over="ignore", divide="ignore")
    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """The chance of no event, and the logarithm of the hazard, `[times, strata, arms]`."""
        period, times = np.searchsorted(self.starts, times, "right") - 1, times[:, None, None]
        scaled = np.log(np.maximum(times, 1e-300)) - np.log(self.scale)[period]
        survival = np.exp(self.offset[period] - np.exp(self.power * scaled))
        return survival, np.log(self.power / self.scale)[period] + (self.power - 1) * scaled

    def stretched(self, factor: Floats) -> "Lifetimes":
        """With each cell's scales multiplied by its factor. Dropout stays."""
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
        ratios = over_reference(self.at(times)[1])
        return np.where(abs(ratios) > 1e-12, ratios, 0)
