"""Overdispersed counts: a negative binomial with a log link, and exposure as an offset."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.likelihood.distribution import CellDistributions
from jaxcara.model.likelihood.inputs import ScenarioKeys
from jaxcara.model.likelihood.interface import (
    Dimensions,
    Likelihood,
    Parameter,
    Predictors,
    Theta,
)
from jaxcara.model.likelihood.sample import EXPOSURES

# A draw adds up probabilities one count at a time, which sets these limits.
_HIGHEST_COUNT = 1e4
_HIGHEST_DISPERSION = 100.0
_LEAST_DISPERSION = 1e-12
# Stirling's series is used this far above its argument, where it is right to ten digits.
_SHIFT = 6


def _stirling_error(x: Array) -> Array:
    square = x**-2
    return (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / x


def _log_rising_product(y: Array, k: Array) -> Array:
    """The sum of log(1 + j k) over j from 0 to y - 1.

    As a difference of log-gamma functions it would lose its digits as k tends to 0, which is just
    where the estimate goes when counts are no more spread than a Poisson's.
    """
    shifted = 1 / k + _SHIFT
    skipped = (1 + y[..., None] / (1 / k + np.arange(_SHIFT))).prod(-1)
    leading = (y + shifted - 0.5) * jnp.log1p(y / shifted) - y + y * jnp.log1p(_SHIFT * k)
    return leading + _stirling_error(y + shifted) - _stirling_error(shifted) - jnp.log(skipped)


class NegativeBinomial(Likelihood):
    """A count with the mean m = exposure exp(linear predictor) and the variance m + k m^2."""

    name = "negative-binomial"
    effect = "ratio"
    is_count = True
    _default_test = "negative-binomial"
    _has_exposure = True
    _uses_expected_information = True

    @property
    def _utility_name(self) -> str:
        return "rate"

    def parameters(self, trial: Dimensions) -> dict[str, Parameter]:
        usual = jnp.log(jnp.where(trial.mean > 0, trial.mean, 1))
        return {
            "log_rate": Parameter(usual, role="nuisance"),
            "slopes": Parameter(np.zeros(trial.covariates), role="nuisance"),
            "log_rate_ratio": Parameter(np.zeros(trial.arms - 1)),
            "dispersion": Parameter(0.5, low=0, role="dispersion"),
        }

    def linear_predictor(self, theta: Theta, x: Predictors) -> Array:
        ratios = theta["log_rate_ratio"]
        own = jnp.where(np.arange(len(ratios)) == x.arm, ratios, 0).sum()
        return theta["log_rate"] + own + (theta["slopes"] * x.covariates).sum() + x.offset

    def _mean(self, theta: Theta, x: Predictors) -> Array:
        return x.exposure * jnp.exp(self.linear_predictor(theta, x))

    def log_likelihood(self, theta: Theta, y: Array, x: Predictors) -> Array:
        k, line = theta["dispersion"], self.linear_predictor(theta, x) + jnp.log(x.exposure)
        of_count = _log_rising_product(y, k) - lax.lgamma(y + 1)
        return of_count + y * line - (y + 1 / k) * jnp.log1p(k * jnp.exp(line))

    def draw(self, theta: Theta, level: Array, x: Predictors) -> Array:
        # A count has no derivative, and reverse mode cannot differentiate a while loop.
        theta, x = lax.stop_gradient((theta, x))
        mean, k = self._mean(theta, x), theta["dispersion"]
        # Add up probabilities from nine SDs below the mean, where they are below rounding error.
        first = jnp.maximum(jnp.floor(mean - 9 * jnp.sqrt(mean + k * mean**2)), 0)
        mass, decay = jnp.exp(self.log_likelihood(theta, first, x)), mean / (1 + k * mean)
        negligible = jnp.finfo(mass.dtype).eps ** 1.25

        def goes_on(state: tuple[Array, Array, Array]) -> Array:
            count, mass, below = state
            return (below < level) & ((count < mean) | (mass > negligible))

        def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, mass, below = state
            mass = mass * decay * (1 + k * count) / (count + 1)
            return count + 1, mass, below + mass

        return lax.while_loop(goes_on, advance, (first, mass, mass))[0]

    def _linear_outcomes(self, theta: Theta, x: Predictors) -> tuple[Array, Array]:
        """Two points with the count's mean and variance."""
        mean = self._mean(theta, x)
        high = 1 + mean * (1 + theta["dispersion"])
        return jnp.stack([0 * high, high]), jnp.stack([1 - mean / high, mean / high])

    def _entry_names(
        self, arms: Sequence[str], covariates: Sequence[str]
    ) -> dict[str, Sequence[str]]:
        return {"slopes": covariates, "log_rate_ratio": arms}

    @property
    def _scenario_keys(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return ("mean", "dispersion"), ("exposure",)

    def _distributions(self, given: ScenarioKeys) -> CellDistributions:
        rates, k = given.table("mean") + given.shift, given.table("dispersion")
        checks.within(
            "mean after the shift" if given.shift.any() else "mean", rates, 0, ends="(]", max_ndim=2
        )
        checks.within("dispersion", k, 0, _HIGHEST_DISPERSION, max_ndim=2)
        exposure = _checked_exposure(given.values.get("exposure"))
        offset = np.log(rates)
        counts = np.exp(offset) * (1 if exposure is None else exposure[1])
        if (counts * np.maximum(k, 1)).max() > _HIGHEST_COUNT:
            raise InputError(
                f"a mean count, and its product with the dispersion, can be at most "
                f"{_HIGHEST_COUNT:,.0f}. Treat larger counts, or their logarithms, as normal."
            )
        return given.distributions({"dispersion": k.clip(_LEAST_DISPERSION)}, offset, exposure)

    def _estimated_keys(
        self, theta: Theta, lines: Floats, arms: Sequence[str], exposures: Floats
    ) -> dict[str, object]:
        """Exposures become uniform, with about the table's mean and SD."""
        rates = np.exp(lines).clip(1e-8).T.tolist()
        keys: dict[str, object] = {
            "mean": dict(zip(arms, rates, strict=True)),
            "dispersion": min(round(float(theta["dispersion"]), 6), _HIGHEST_DISPERSION),
        }
        centre = float(exposures.mean())
        reach = min(3**0.5 * float(exposures.std()), 0.95 * centre)
        if reach > 1e-6 * centre:
            keys["exposure"] = {"low": centre - reach, "high": centre + reach}
        elif abs(centre - 1) > 1e-9:
            keys["exposure"] = centre
        return keys

    def _offset_drift(self, given: ScenarioKeys, drift: Floats) -> Floats:
        """As for a Poisson response, a shift and a drift are added to the mean."""
        rates = given.table("mean") + given.shift
        checks.within("mean after the drift", rates + drift, 0, ends="(]", max_ndim=2)
        return np.log1p(drift / rates)


def _checked_exposure(given: object) -> Floats | None:
    if given is None:
        return None
    if not isinstance(given, Mapping):
        return np.full(2, checks.within("exposure", given, *EXPOSURES))
    if set(given) != {"low", "high"}:
        raise InputError("exposure must be one number, or uniform as in { low = 0.5, high = 1 }.")
    low = checks.within("low of exposure", given["low"], *EXPOSURES)
    return np.array([low, checks.within("high of exposure", given["high"], low, EXPOSURES[1])])
