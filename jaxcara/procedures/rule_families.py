"""Rules that are built from other functions. `rules` gives the notation."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.procedures.rules import Rule, normalized
from jaxcara.tracing.pytrees import Module

Curve = Callable[[Array], Array]
_LEAST_SHARE = 1e-12


def _pushed(transform: Curve, inverse: Curve, push: Array, target: Array) -> Array:
    weights = jnp.where(target > 0, transform(push * inverse(jnp.asarray(target))), 0)
    # In a rare stratum the push can overflow. The arms where it does then share everything.
    return normalized(jnp.where(jnp.isinf(weights).any(), jnp.isinf(weights) * target, weights))


class _OfFunctions(Module):
    def __post_init__(self) -> None:
        self._set(**{name: checks.function(name, value) for name, value in vars(self).items()})


class Transformed(_OfFunctions):
    """F(G(y / x) F^-1(y)), from your own JAX functions.

    Source: Baldi Antognini, Giovagnoli and Zagoraiou, (26).

    Args:
        transform: F, positive and increasing.
        inverse: Its inverse.
        gain: G, positive and increasing, with G(1) = 1.

    Example:
        >>> rule = jc.rules.Transformed(jnp.square, jnp.sqrt, jnp.sqrt)
        >>> rule(np.array([0.2, 0.8]), np.array([0.5, 0.5]), np.ones(1), 0)
        Array([0.8, 0.2], dtype=float32)
    """

    _description = "a rule of the transformed family"

    transform: Curve
    inverse: Curve
    gain: Curve

    def __call__(self, share: Array, target: Array, prevalence: Array, stratum: Array) -> Array:
        push = self.gain(target / jnp.maximum(share, _LEAST_SHARE))
        return _pushed(self.transform, self.inverse, push, target)


class Erf(Module):
    """erf(erf^-1(y) y / x), which stays random even when an arm has had no patient.

    Source: Baldi Antognini, Giovagnoli and Zagoraiou, (27) and Table 7.

    Example:
        >>> jc.rules.Erf()(np.array([0.2, 0.8]), np.array([0.5, 0.5]), np.ones(1), 0).round(3)
        Array([0.735, 0.265], dtype=float32)
    """

    _description = "the error-function rule"

    def __call__(self, share: Array, target: Array, prevalence: Array, stratum: Array) -> Array:
        return _pushed(lax.erf, lax.erf_inv, target / jnp.maximum(share, _LEAST_SHARE), target)


class Reinforced(_OfFunctions):
    """F(D(x, y)^H(z) F^-1(y)): the general family (7.3), from your own JAX functions.

    Args:
        transform: F, positive and increasing.
        inverse: Its inverse.
        dissimilarity: D, falling in x, rising in y, and 1 at x = y. It is never given x = 0.
        exponent: H, falling in z.

    Example:
        >>> rule = jc.rules.Reinforced(jnp.square, jnp.sqrt, lambda x, y: y / x, lambda z: 0.5)
        >>> rule(np.array([0.2, 0.8]), np.array([0.5, 0.5]), np.ones(1), 0)
        Array([0.8, 0.2], dtype=float32)
    """

    _description = "a rule of the reinforced family"

    transform: Curve
    inverse: Curve
    dissimilarity: Callable[[Array, Array], Array]
    exponent: Curve

    def __call__(self, share: Array, target: Array, prevalence: Array, stratum: Array) -> Array:
        distance = self.dissimilarity(jnp.maximum(share, _LEAST_SHARE), target)
        push = distance ** self.exponent(prevalence[stratum])
        return _pushed(self.transform, self.inverse, push, target)


class ByStratum(Module):
    """A different rule in each stratum, as in Remark 7.2.

    Example:
        >>> rule = jc.rules.ByStratum([jc.rules.Plain(), jc.rules.Erade(0)])
        >>> rule(np.array([0.8, 0.2]), np.array([0.5, 0.5]), np.array([0.5, 0.5]), 1)
        Array([0., 1.], dtype=float32)
    """

    _description = "a different rule in each stratum"

    rules: Sequence[Rule]

    def __post_init__(self) -> None:
        if not isinstance(self.rules, Sequence):
            raise InputError("rules must be a list, with one rule for each stratum.")
        self._set(rules=tuple(checks.function("rule", rule) for rule in self.rules))

    def __call__(self, share: Array, target: Array, prevalence: Array, stratum: Array) -> Array:
        if len(self.rules) != len(prevalence):
            raise InputError(
                f"rules needs {len(prevalence)} rules, one for each stratum, not {len(self.rules)}."
            )
        arguments = share, target, prevalence, stratum
        each = [checks.returned("the rule", rule, share.shape, *arguments) for rule in self.rules]
        return jnp.stack(each)[stratum]
