"""The chance that a test rejects, when its estimates are normal and its variance a chi-square."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtr

from jaxcara.hints import Values
from jaxcara.inference import distributions
from jaxcara.inference.method import Method
from jaxcara.model.linear import inverse, rank_of
from jaxcara.sizing.noncentrality import Noncentrality
from jaxcara.tracing.compiling import run_once

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
# No normal variable passes this bound.
_UNREACHED = 40.0


class CriticalRegion(NamedTuple):
    """Where a test rejects in a trial of one size.

    Attributes:
        effective_size: The patients, less what adjusting for sparse strata costs.
        critical_value: On the scale of Z. For an omnibus test it is the root of the chi-square.
        sd_scales: Quadrature nodes for the ratio of the estimated SD to the true one.
        sd_weights: The weights of those nodes.
    """

    effective_size: float
    critical_value: float
    sd_scales: Values
    sd_weights: Values


def critical_region(
    analysis: Method, found: Noncentrality, effective_size: float, freedom: float, alpha: float
) -> CriticalRegion:
    """It finds the critical value with SciPy, so it cannot be traced."""
    from scipy.optimize import brentq

    count, sides, nu = len(found.effects), analysis.sides or 2, np.array(freedom)
    scales, weights = distributions.scale_nodes(nu)
    is_omnibus = analysis.is_omnibus(count + 1)
    if is_omnibus:
        count = max(int(run_once(rank_of, found.assumed)), 1)

    def excess(value: float) -> Values:
        z = np.array(value)
        if is_omnibus:
            # Welch's correction factor, in terms of his degrees of freedom.
            stretch = 1 + 2 * (count - 1) / (3 * freedom)
            return distributions.chi_square_tail(z * abs(z) / stretch, count, nu) - alpha
        if count > 1 and analysis.comparisons == "dunnett":
            loading = distributions.loadings(found.assumed)
            return distributions.dunnett_tail(z, nu, loading, sides) - alpha
        return count * distributions.t_tail(z, nu, sides) - alpha

    if analysis.critical_value is None:
        with np.errstate(all="ignore"):
            critical = brentq(excess, 0 if sides == 2 else -1e3, 1e30, xtol=1e-14, maxiter=1000)
    else:
        critical = analysis.critical_value ** (1 / sides)
    return CriticalRegion(effective_size, critical, scales, weights)


def power_of_test(
    analysis: Method, found: Noncentrality, region: CriticalRegion, arm: int | None = None
) -> float:
    """From the host: the power of the test as a whole, or of one arm's comparison."""
    if arm is None:
        return 1 - float(run_once(type_two_error, analysis, found, region))
    return run_once(_arm_powers, analysis, found, region)[arm]


def large_sample_power(
    analysis: Method, found: Noncentrality, patients: int, alpha: float
) -> float:
    """The power with no small-sample correction."""
    region = critical_region(analysis, found, float(patients), math.inf, alpha)
    return power_of_test(analysis, found, region)


def _weights(region: CriticalRegion) -> Array:
    return jnp.asarray(region.sd_weights / region.sd_weights.sum())


def _acceptance_bounds(
    analysis: Method, found: Noncentrality, region: CriticalRegion
) -> tuple[Values | None, Values]:
    """Where each arm's test accepts, `[scales, arms - 1]`, in its estimate's own SDs."""
    reach = (region.critical_value * region.sd_scales)[:, None] * jnp.sqrt(
        jnp.diagonal(found.assumed)
    )
    centre, sd = (
        jnp.sqrt(region.effective_size) * found.effects,
        jnp.sqrt(jnp.diagonal(found.actual)),
    )
    return (-reach - centre) / sd if analysis.sides == 2 else None, (reach - centre) / sd


def _arm_powers(analysis: Method, found: Noncentrality, region: CriticalRegion) -> Array:
    """Holm's comparisons are taken as Bonferroni's, which have a little less power."""
    low, high = _acceptance_bounds(analysis, found, region)
    return _weights(region) @ (ndtr(-high) + (0 if low is None else ndtr(low)))


def type_two_error(analysis: Method, found: Noncentrality, region: CriticalRegion) -> Array:
    """One minus the power. Of several comparisons, only those that reach a right conclusion count.

    As in `Claims`, a finding of harm is right only if no arm is better. In a null, all count.
    """
    count = len(found.effects)
    if analysis.is_omnibus(count + 1):
        return _omnibus_type_two_error(found, region)
    low, high = _acceptance_bounds(analysis, found, region)
    if count == 1:
        return _weights(region) @ (ndtr(high) - (0 if low is None else ndtr(low)))[:, 0]
    rounding = 1e-9 * jnp.abs(found.effects).max()
    is_better, is_worse = found.effects > rounding, (found.effects < -rounding) & (low is not None)
    is_null = ~(is_better | is_worse).any()
    high = jnp.where(is_better | is_null, high, _UNREACHED)
    if low is not None:
        low = jnp.where((is_worse & ~is_better.any()) | is_null, low, -_UNREACHED)
    loading = distributions.loadings(found.actual)
    return 1 - _weights(region) @ distributions.some_beyond(low, high, loading)


def _omnibus_type_two_error(found: Noncentrality, region: CriticalRegion) -> Array:
    """The statistic is a normal's square along the effect, plus a chi-square across it."""
    assumed = jnp.asarray(found.assumed)
    along, rank = inverse(assumed)[0] @ found.effects, rank_of(assumed)
    across = jnp.maximum(rank - 1, 1)
    strength = along @ found.effects
    variance = jnp.where(strength > 0, along @ found.actual @ along / (strength + 1e-300), 1)
    centre, sd = jnp.sqrt(region.effective_size * strength + 1e-300), jnp.sqrt(variance)
    # By the angle on the critical circle, the integrand is smooth at both ends.
    angle, radius = (_NODES + 1) * np.pi / 4, (region.critical_value * region.sd_scales)[:, None]
    side, reach = radius * np.sin(angle), radius * np.cos(angle)
    log_density = (across - 1) * jnp.log(side) - side**2 / 2
    density = jnp.exp(log_density - (across / 2 - 1) * np.log(2) - gammaln(across / 2))

    def inside(reach: Values) -> Array:
        return ndtr((reach - centre) / sd) - ndtr((-reach - centre) / sd)

    in_circle = (density * reach * inside(reach)) @ _WEIGHTS * np.pi / 4
    return _weights(region) @ jnp.where(rank > 1, in_circle, inside(radius[:, 0]))
