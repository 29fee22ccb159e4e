"""Ethical weights: functions of the parameters, with values from 0 to 1."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Annotated, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara import checks
from jaxcara.hints import Number
from jaxcara.model.parameters import Parameters, positive_variance
from jaxcara.model.ranges import NOT_NEGATIVE, SCALE, Range
from jaxcara.targets.ethics import ethical_risk
from jaxcara.tracing.pytrees import Module

Weight = Callable[[Parameters], Array]


class Fixed(Module):
    _description = "a weight of {value} on benefit"

    value: Annotated[float, Range(0, 1, "[)", search=(0, 0.9999))]

    def __call__(self, params: Parameters) -> Array:
        return jnp.asarray(self.value)


class _OfRisk(Module, abc.ABC):
    """A weight that is a rising curve of (ethical risk - threshold) / scale."""

    _description = (
        "a weight on benefit that grows with the size of the effects, on a scale of {scale}"
    )

    # The weight up to the threshold.
    _first: ClassVar[float] = 0.0
    _: dataclasses.KW_ONLY
    scale: Annotated[float, SCALE] = 1.0
    threshold: Annotated[float, NOT_NEGATIVE] = 0.0

    def __post_init__(self) -> None:
        self._set(
            scale=checks.within("scale", self.scale, 1 / checks.MAX_MAGNITUDE),
            threshold=checks.within("threshold", self.threshold, 0),
        )

    @abc.abstractmethod
    def _curve(self, x: Array) -> Array: ...

    def _risk(self, params: Parameters) -> Array:
        return ethical_risk(params)

    def __call__(self, params: Parameters) -> Array:
        excess = (self._risk(params) - self.threshold) / self.scale
        return jnp.where(excess <= 0, self._first, self._curve(jnp.where(excess <= 0, 1, excess)))


class ChiSquare(_OfRisk):
    """The chi-square distribution function at x = (ethical risk - threshold) / scale.

    The risk is in the response's own units, so set `scale` to an effect that matters. Up to
    `threshold` the weight is zero. Source: Baldi Antognini and Zagoraiou (2012), section 5.

    Example:
        >>> params = jc.Scenario(mean=[[38.4146, 0]]).params
        >>> round(float(jc.weights.ChiSquare(1, scale=10)(params)), 4)
        0.95
    """

    df: Annotated[float, SCALE] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(df=checks.within("df", self.df, 0, 10_000, "(]"))

    def _curve(self, x: Array) -> Array:
        return _gamma_distribution(jnp.asarray(self.df / 2, x.dtype), x / 2)


@jax.custom_jvp
def _gamma_distribution(shape: Array, x: Array) -> Array:
    # The general function iterates. At 1 and 2 degrees of freedom there are closed forms.
    branch = (shape == 0.5) + 2 * (shape == 1)
    forms = [lambda: lax.igamma(shape, x), lambda: lax.erf(jnp.sqrt(x)), lambda: -jnp.expm1(-x)]
    return lax.switch(branch, forms)


_gamma_distribution.defjvp(lambda primals, tangents: jax.jvp(lax.igamma, primals, tangents))


class SShaped(_OfRisk):
    """t^(2 (s + 1)) (2 - t^2), where t = x^2 / (1 + x^2), x = (ethical risk - threshold) / scale.

    A larger `s` waits for a larger risk. `scale` and `threshold` are as in `ChiSquare`.
    Source: Baldi Antognini and Zagoraiou (2012), (5.3).

    Example:
        >>> float(jc.weights.SShaped(0)(jc.Scenario(mean=[[1, 0]]).params))
        0.4375
    """

    s: Annotated[float, Range(0, search=(0, 20))] = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(s=checks.within("s", self.s, 0))

    def _curve(self, x: Array) -> Array:
        t_squared = (1 - 1 / (1 + x**2)) ** 2
        return t_squared ** (self.s + 1) * (2 - t_squared)


class Standardized(_OfRisk):
    """0.8 (1 - exp(-x)), where x is the ethical risk of the effects over sqrt(var1 + var2).

    It does not depend on the response's units. With more arms, var1 + var2 is twice the mean
    variance. Source: Baldi Antognini, Giovagnoli and Zagoraiou, (11).

    Example:
        >>> round(float(jc.weights.Standardized()(jc.Scenario([[5, 0]], [[3, 4]]).params)), 2)
        0.51
    """

    def _risk(self, params: Parameters) -> Array:
        spread = jnp.sqrt(2 * positive_variance(params.variance).mean(axis=1, keepdims=True))
        return ethical_risk(params.replace(mean=params.mean / spread))

    def _curve(self, x: Array) -> Array:
        return -0.8 * jnp.expm1(-x)


class Proportional(_OfRisk):
    """0.8 x, where x = (ethical risk - threshold) / scale, up to 1. It is meant for rates.

    Source: Baldi Antognini, Giovagnoli and Zagoraiou, (12).

    Example:
        >>> params = jc.Scenario([[0.7, 0.2]], response="binary").params
        >>> round(float(jc.weights.Proportional()(params)), 2)
        0.4
    """

    def _curve(self, x: Array) -> Array:
        return 0.8 * jnp.minimum(x, 1)


class Linear(_OfRisk):
    """(1 + x) / 2, with x as in `Proportional`.

    Source: Baldi Antognini, Giovagnoli and Zagoraiou, Table 6.

    Example:
        >>> float(jc.weights.Linear()(jc.Scenario([[0.75, 0.25]], response="binary").params))
        0.75
    """

    _first = 0.5

    def _curve(self, x: Array) -> Array:
        return (1 + jnp.minimum(x, 1)) / 2


class Quadratic(_OfRisk):
    """(1 + x^2) / 2, with x as in `Proportional`.

    Source: Baldi Antognini, Giovagnoli and Zagoraiou, Example 2.

    Example:
        >>> float(jc.weights.Quadratic()(jc.Scenario([[0.75, 0.25]], response="binary").params))
        0.625
    """

    _first = 0.5

    def _curve(self, x: Array) -> Array:
        return (1 + jnp.minimum(x, 1) ** 2) / 2


def checked_weight(weight: Number | Weight) -> Weight:
    if callable(weight):
        return checks.function("weight", weight)
    return Fixed(checks.within("weight", weight, 0, 1, "[)"))


def weight_value(weight: Weight, params: Parameters) -> Array:
    """Evaluate a weight. It is NaN outside [0, 1], and kept just below 1 so precision counts."""
    value = checks.returned("the weight", weight, (), params).astype(float)
    gap = max(1e-12, 8 * float(jnp.finfo(value.dtype).eps))
    return jnp.where(
        (value >= 0) & (value <= 1 + gap), jnp.where(value < 1 - gap, value, 1 - gap), jnp.nan
    )
