"""Rules: from a stratum's current shares and its target to the next patient's probabilities.

A rule is `function(share, target, prevalence, stratum)`. `share` and `target` have one entry per
arm, `prevalence` one per stratum, and `stratum` is the patient's index into it. In the formulas,
x is an arm's share, y its target and z the stratum's prevalence; probabilities are proportional to
the expression given. Equation numbers are those of Baldi Antognini and Zagoraiou (2012), whose
rules are for two arms. Reading them arm by arm, for more arms, is ours.
"""

from collections.abc import Callable
from typing import Annotated

import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.model.ranges import Range
from jaxcara.tracing.pytrees import Module

Rule = Callable[[Array, Array, Array, Array], Array]


def _side(share: Array, target: Array) -> Array:
    """1 below the target, -1 above it, and 0 within 1e-6 of it.

    Ties are common, as at equal shares and no effect, and rounding must not decide them.
    """
    gap = jnp.asarray(target - share)
    return jnp.where(jnp.abs(gap) > max(1e-6, 100 * jnp.finfo(gap.dtype).eps), jnp.sign(gap), 0)


def normalized(weights: Array) -> Array:
    return weights / weights.sum()


def tilt(target: Array, exponent: Array) -> Array:
    """Probabilities proportional to target * exp(exponent), without overflow."""
    exponent = jnp.where(target > 0, exponent, -jnp.inf)
    return normalized(target * jnp.exp(exponent - exponent.max()))


def safe_log(x: Array) -> Array:
    """A logarithm that is finite at zero, where the rules take their limits."""
    x = jnp.asarray(x, float)
    return jnp.log(jnp.maximum(x, jnp.finfo(x.dtype).tiny))


class Plain(Module):
    """y: randomize by the target itself. It is (7.4), the rule with the most spread.

    Example:
        >>> jc.rules.Plain()(np.array([0.5, 0.5]), np.array([0.7, 0.3]), np.ones(1), 0)
        Array([0.7, 0.3], dtype=float32)
    """

    _description = "drawing the arm with the target's own probabilities"

    def __call__(self, share: Array, target: Array, prevalence: Array, stratum: Array) -> Array:
        return jnp.asarray(target)


class HuZhang(Module):
    """y (y / x)^gamma: the doubly adaptive biased coin of Hu and Zhang (2004), Example 7.1.

    Example:
        >>> jc.rules.HuZhang(1)(np.array([0.2, 0.8]), np.array([0.5, 0.5]), np.ones(1), 0)
        Array([0.8, 0.2], dtype=float32)
    """

    _description = "Hu and Zhang's rule, which favours an arm the more it lags (gamma = {gamma})"

    gamma: Annotated[float, Range(0, search=(0, 10))] = 2.0

    def __post_init__(self) -> None:
        self._set(gamma=checks.within("gamma", self.gamma, 0))

    def __call__(self, share: Array, target: Array, prevalence: Array, stratum: Array) -> Array:
        return tilt(target, self.gamma * (safe_log(target) - safe_log(share)))


class ReinforcedHuZhang(HuZhang):
    """`HuZhang` with the exponent gamma / (strata z), which pushes harder in a rarer stratum.

    Source: Baldi Antognini, Giovagnoli and Zagoraiou, section 6.

    Example:
        >>> rule = jc.rules.ReinforcedHuZhang(0.5)
        >>> rule(np.array([0.2, 0.8]), np.array([0.5, 0.5]), np.array([0.25, 0.75]), 0)
        Array([0.8, 0.2], dtype=float32)
    """

    _description = "Hu and Zhang's rule (gamma = {gamma}), made stronger in rare strata"

    def __call__(self, share: Array, target: Array, prevalence: Array, stratum: Array) -> Array:
        gamma = self.gamma / (len(prevalence) * prevalence[stratum])
        return tilt(target, gamma * (safe_log(target) - safe_log(share)))


class Erade(Module):
    """rho y for an arm above its target; the arms below theirs share the rest in proportion to y.

    It is (7.2), the efficient design of Hu, Zhang and He (2009). A smaller `rho` pushes harder.

    Example:
        >>> jc.rules.Erade(0.5)(np.array([0.8, 0.2]), np.array([0.5, 0.5]), np.ones(1), 0)
        Array([0.25, 0.75], dtype=float32)
    """

    _description = (
        "the ERADE rule, which cuts the chance of an arm that is ahead to {rho} of its target"
    )

    rho: Annotated[float, Range(0, 1, "[)", search=(0, 0.99))] = 2 / 3

    def __post_init__(self) -> None:
        self._set(rho=checks.within("rho", self.rho, 0, 1, "[)"))

    def __call__(self, share: Array, target: Array, prevalence: Array, stratum: Array) -> Array:
        side = _side(share, target)
        behind = jnp.where(side > 0, target, 0)
        released = jnp.where((side < 0) & (behind.sum() > 0), (1 - self.rho) * target, 0)
        return target - released + released.sum() * behind / jnp.where(side > 0, behind.sum(), 1)


class ReinforcedSmooth(Module):
    """y (1 - (x - y))^(k / z): (7.5), which pushes harder in a rarer stratum.

    Example:
        >>> rule = jc.rules.ReinforcedSmooth(1)
        >>> rule(np.array([1.0, 0]), np.array([0.5, 0.5]), np.array([0.5, 0.5]), 0)
        Array([0.1, 0.9], dtype=float32)
    """

    _description = "a smooth rule that pushes harder in rare strata (k = {k})"

    k: Annotated[float, Range(0, ends="(]", search=(0.01, 10))] = 1.0

    def __post_init__(self) -> None:
        self._set(k=checks.within("k", self.k, 0, ends="(]"))

    def __call__(self, share: Array, target: Array, prevalence: Array, stratum: Array) -> Array:
        return tilt(target, self.k / prevalence[stratum] * safe_log(1 - (share - target)))


class ReinforcedStep(Module):
    """y (1 + epsilon)^h below the target and y (1 - epsilon)^h above it, h = 1 / (strata z): (7.6).

    Example:
        >>> rule = jc.rules.ReinforcedStep(0.5)
        >>> rule(np.array([0.4, 0.6]), np.array([0.5, 0.5]), np.array([0.5, 0.5]), 0)
        Array([0.75, 0.25], dtype=float32)
    """

    _description = (
        "a rule that favours the arm that lags, more so in rare strata (epsilon = {epsilon})"
    )

    epsilon: Annotated[float, Range(0, 1, "[)", search=(0, 0.99))] = 2 / 3

    def __post_init__(self) -> None:
        self._set(epsilon=checks.within("epsilon", self.epsilon, 0, 1, "[)"))

    def __call__(self, share: Array, target: Array, prevalence: Array, stratum: Array) -> Array:
        side = _side(share, target)
        push = jnp.where(side > 0, jnp.log1p(self.epsilon), -side * jnp.log1p(-self.epsilon))
        return tilt(target, push / (len(prevalence) * prevalence[stratum]))


class Atkinson(Module):
    """y odds(y) / odds(x). Toward equal shares it is Atkinson's (1982) D_A-optimal coin.

    Remark 7.3 gives it at y = 1/2, as (1 - x)^2 / ((1 - x)^2 + x^2). Other targets are ours.

    Example:
        >>> jc.rules.Atkinson()(np.array([0.25, 0.75]), np.full(2, 0.5), np.ones(1), 0)
        Array([0.9, 0.1], dtype=float32)
    """

    _description = "Atkinson's rule"

    def __call__(self, share: Array, target: Array, prevalence: Array, stratum: Array) -> Array:
        return tilt(
            target, safe_log(target) - safe_log(1 - target) - safe_log(share) + safe_log(1 - share)
        )
