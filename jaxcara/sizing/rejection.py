"""The chance that a test rejects, when its estimates are normal and its variance a chi-square."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln, ndtr

from jaxcara.inference import distributions
from jaxcara.inference.method import Method
from jaxcara.model.linear import inverse, rank_of
from jaxcara.sizing.signal import Signal
from jaxcara.tracing.compiling import run_once

_PLACES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
# No normal variable passes this bound.
_UNREACHED = 40.0


class Demand(NamedTuple):
    """A trial's size as far as it informs, the test's critical z, and the nodes of its SD's error.

    For an omnibus test, z is the root of the chi-square.
    """

    patients: Any
    critical: Any
    scales: Any
    weights: Any


def demand_of(
    analysis: Method, found: Signal, patients: float, freedom: float, alpha: float
) -> Demand:
    """On the host."""
    from scipy.optimize import brentq

    count, sides, nu = len(found.gap), analysis.sides or 2, np.array(freedom)
    scales, weights = distributions.scale_nodes(nu)
    is_omnibus = analysis.is_omnibus(count + 1)
    if is_omnibus:
        count = max(int(run_once(rank_of, found.assumed)), 1)

    def excess(z: Any) -> float:
        z = np.array(z)
        if is_omnibus:
            # Welch's factor, in terms of his freedom.
            stretch = 1 + 2 * (count - 1) / (3 * freedom)
            return distributions.chi_square_tail(z * abs(z) / stretch, count, nu) - alpha
        if count > 1 and analysis.comparisons == "dunnett":
            loading = distributions.loadings(found.assumed)
            return distributions.dunnett_tail(z, nu, loading, sides) - alpha
        return count * distributions.t_tail(z, nu, sides) - alpha

    if analysis.critical_value is not None:
        return Demand(patients, analysis.critical_value ** (1 / sides), scales, weights)
    with np.errstate(all="ignore"):
        critical = brentq(excess, 0 if sides == 2 else -1e3, 1e30, xtol=1e-14, maxiter=1000)
    return Demand(patients, critical, scales, weights)


def _weights(demand: Demand) -> Array:
    return demand.weights / demand.weights.sum()


def _bounds(analysis: Method, found: Signal, demand: Demand) -> tuple[Array | None, Array]:
    """Where each arm's test accepts, `[scales, arms - 1]`, in its estimate's own SDs."""
    reach = (demand.critical * demand.scales)[:, None] * jnp.sqrt(jnp.diagonal(found.assumed))
    centre, sd = jnp.sqrt(demand.patients) * found.gap, jnp.sqrt(jnp.diagonal(found.actual))
    return (-reach - centre) / sd if analysis.sides == 2 else None, (reach - centre) / sd


def arm_powers(analysis: Method, found: Signal, demand: Demand) -> Array:
    low, high = _bounds(analysis, found, demand)
    return _weights(demand) @ (ndtr(-high) + (0 if low is None else ndtr(low)))


def chance_to_miss(analysis: Method, found: Signal, demand: Demand) -> Array:
    """One minus the power. Of several comparisons, only those that reach a right conclusion count.

    As in `Claims`, a finding of harm is right only if no arm is better. In a null, all count.
    """
    count = len(found.gap)
    if analysis.is_omnibus(count + 1):
        return _omnibus_miss(found, demand)
    low, high = _bounds(analysis, found, demand)
    if count == 1:
        return _weights(demand) @ (ndtr(high) - (0 if low is None else ndtr(low)))[:, 0]
    rounding = 1e-9 * abs(found.gap).max()
    is_better, is_worse = found.gap > rounding, (found.gap < -rounding) & (low is not None)
    is_null = ~(is_better | is_worse).any()
    high = jnp.where(is_better | is_null, high, _UNREACHED)
    if low is not None:
        low = jnp.where((is_worse & ~is_better.any()) | is_null, low, -_UNREACHED)
    loading = distributions.loadings(found.actual)
    return 1 - _weights(demand) @ distributions.some_beyond(low, high, loading)


def _omnibus_miss(found: Signal, demand: Demand) -> Array:
    """The statistic is a normal's square along the effect, plus a chi-square across it."""
    along, rank = inverse(found.assumed)[0] @ found.gap, rank_of(found.assumed)
    across = jnp.maximum(rank - 1, 1)
    strength = along @ found.gap
    variance = jnp.where(strength > 0, along @ found.actual @ along / (strength + 1e-300), 1)
    centre, sd = jnp.sqrt(demand.patients * strength + 1e-300), jnp.sqrt(variance)
    # By the angle on the critical circle, the integrand is smooth at both ends.
    angle, radius = (_PLACES + 1) * np.pi / 4, (demand.critical * demand.scales)[:, None]
    side, reach = radius * np.sin(angle), radius * np.cos(angle)
    log_density = (across - 1) * jnp.log(side) - side**2 / 2
    density = jnp.exp(log_density - (across / 2 - 1) * np.log(2) - gammaln(across / 2))

    def inside(reach: Array) -> Array:
        return ndtr((reach - centre) / sd) - ndtr((-reach - centre) / sd)

    in_circle = (density * reach * inside(reach)) @ _WEIGHTS * np.pi / 4
    return _weights(demand) @ jnp.where(rank > 1, in_circle, inside(radius[:, 0]))
