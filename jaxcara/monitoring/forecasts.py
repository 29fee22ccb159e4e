"""The chance that an arm will win at a later look, given its Z at this one.

Z sqrt(t) is taken to be a Brownian motion in the information fraction t. Its drift is the mean of
the final Z. Conditional power assumes one value of the drift (Lan and Wittes, 1988). The predictive
probability averages over the drift's posterior under a flat prior (Spiegelhalter, Freedman and
Blackburn, 1986).

Example:
    >>> from jaxcara.monitoring.forecasts import LaterLooks
    >>> later = LaterLooks(0.5, np.array([1.0]), np.array([1.96]), np.array([-np.inf]))
    >>> later.conditional_power(z=1.0).round(3), later.predictive_probability(z=1.0).round(3)
    (array([0.22]), array([0.293]))
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxcara import checks
from jaxcara.hints import Floats, Number
from jaxcara.model.ranges import Range
from jaxcara.monitoring import crossing
from jaxcara.monitoring.monitor import Monitor, bounds_in_words, by_look

# The settings of a monitor that stop a trial whose chance of success is low, with their titles.
FORECASTS = {
    "conditional_power": "conditional power at the observed effect",
    "predictive_probability": "predictive probability of success",
}
FORECAST_RANGE = Range(0, 1, "[)", search=(0, 0.5))
_FARTHEST_Z = 12.0


class LaterLooks(NamedTuple):
    """The looks that follow one at the information fraction `now`, with their bounds on Z.

    Each forecast is the chance to have reached an upper bound, by each of those looks.
    """

    now: float
    times: Floats
    highs: Floats
    lows: Floats

    def conditional_power(self, z: float, drift: float | None = None) -> Floats:
        """The default `drift` is its estimate, so that the present trend goes on."""
        steps = self.times - self.now
        lows, highs = (
            (bound * self.times**0.5 - z * self.now**0.5) / steps**0.5
            for bound in (self.lows, self.highs)
        )
        drift = z / self.now**0.5 if drift is None else drift
        return crossing.chances(steps, lows, highs, drift)[1].cumsum()

    def predictive_probability(self, z: float) -> Floats:
        """The drift's estimate is a Brownian motion too, in the variance that it has lost."""
        steps = 1 / self.now - 1 / self.times
        lows, highs = (
            (bound / self.times**0.5 - z / self.now**0.5) / steps**0.5
            for bound in (self.lows, self.highs)
        )
        return crossing.chances(steps, lows, highs, 0.0)[1].cumsum()

    def z_at(self, forecast: str, chance: float) -> float:
        """Return the Z at which one of the `FORECASTS` has this value."""
        from scipy.optimize import brentq

        by_later_look: Callable[[float], Floats] = getattr(self, forecast)

        def excess(z: float) -> float:
            return float(by_later_look(z)[-1]) - chance

        if excess(-_FARTHEST_Z) >= 0:
            return -np.inf
        return brentq(excess, -_FARTHEST_Z, _FARTHEST_Z) if excess(_FARTHEST_Z) > 0 else np.inf


def final_forecasts(probability: Array, threshold: Number, fraction: Array) -> dict[str, Array]:
    """Both forecasts that a posterior `probability` will be above `threshold` at the last look.

    Its normal score is taken as a Z. That is exact for two normal means of known variance, and
    otherwise an approximation.
    """
    tiny = jnp.finfo(probability.dtype).eps
    z, bound = ndtri(probability.clip(tiny, 1 - tiny)), ndtri(threshold)
    done, left = jnp.sqrt(fraction), jnp.sqrt(jnp.maximum(1 - fraction, tiny))
    return {
        "conditional_power": ndtr((z / done - bound) / left),
        "predictive_probability": ndtr((z - bound * done) / left),
    }


def probability_at(forecast: str, chance: Floats, threshold: float, fraction: Floats) -> Floats:
    """Invert `final_forecasts` in NumPy: the probability at which a forecast is this `chance`."""
    from scipy import special

    bound, spread = special.ndtri(threshold), special.ndtri(chance) * (1 - fraction) ** 0.5
    scale = fraction**0.5 if forecast == "conditional_power" else 1
    return np.asarray(special.ndtr(bound * fraction**0.5 + spread * scale))


def forecast_bounds(monitor: Monitor) -> dict[str, float | Floats]:
    """Return those of the `FORECASTS` that the monitor sets."""
    given = {name: getattr(monitor, name) for name in FORECASTS}
    return {name: bound for name, bound in given.items() if bound is not None}


def checked_forecast_bounds(monitor: Monitor) -> dict[str, float | Floats]:
    return {
        name: by_look(
            name,
            checks.within(name, bound, 0, 1, "[)", max_ndim=1),
            len(monitor.looks) - 1,
            "each look but the last",
        )
        for name, bound in forecast_bounds(monitor).items()
    }


def forecasts_in_words(monitor: Monitor, outcome: str) -> Iterator[str]:
    """Yield a report's clauses. `outcome` ends with the subject that has the forecast."""
    for name, bound in forecast_bounds(monitor).items():
        yield f"{outcome} {FORECASTS[name]} is below {bounds_in_words(bound)} (non-binding)"
