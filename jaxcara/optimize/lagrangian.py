"""The augmented Lagrangian of a function with kinks, and of its constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.hints import Values
from jaxcara.optimize.envelopes import BOUNDS, SIMPLEX, SPECTRAPLEX, Softening, Weights, envelope
from jaxcara.optimize.kinks import Kinked
from jaxcara.optimize.simplex import PROBE, probes


class Penalty(NamedTuple):
    """What one round of the method of multipliers holds fixed.

    Each kink has an entry in the lists. The last is for the objective and the constraints.
    Terms are divided by their `scales`, so that one stiffness suits them all.
    """

    multipliers: list[Array]
    scales: list[Array]
    softening: Softening


def _top(terms: Array, is_matrix: bool) -> tuple[Array, Array]:
    """Split off a number near the largest term, as the stiffness would magnify its rounding."""
    top = lax.stop_gradient(jnp.diagonal(terms, 0, -2, -1) if is_matrix else terms).max(-1)
    unit = np.eye(terms.shape[-1], dtype=terms.dtype)
    return top, terms - (top[..., None, None] * unit if is_matrix else top[..., None])


def first_penalty(
    function: Kinked, constants: list[Array], floor: Array, softening: Softening
) -> Penalty:
    """Equal weights at each kink, and scales from how far the values move near the centre."""
    multipliers: list[Values] = []

    def values_at(x: Array) -> list[Array]:
        seen = []

        def largest(terms: Array, is_matrix: bool) -> Array:
            count = terms.shape[-1]
            equal = (np.eye(count) if is_matrix else np.ones(count)) / count
            multipliers.append(np.broadcast_to(equal.astype(floor.dtype), terms.shape))
            top = jnp.linalg.eigvalsh(terms)[..., -1] if is_matrix else terms.max(-1)
            # A term that is never the largest must not set the scale.
            seen.append(count * top.reshape(top.shape + ((1, 1) if is_matrix else (1,))))
            return top

        result = function(x, constants, largest)
        return [*seen, result]

    def scale(probed: Array) -> Array:
        sizes = abs(probed - probed[0]) / PROBE + 1e-3 * abs(probed)
        size = jnp.where(jnp.isfinite(sizes), sizes, 0).max(0)
        return jnp.where(size > 0, size, 1).astype(floor.dtype)

    scales = list(map(scale, jax.vmap(values_at)(probes(floor))))
    multipliers.append(jnp.zeros(len(scales[-1]) - 1, floor.dtype))
    return Penalty(list(map(jnp.asarray, multipliers)), scales, softening)


def lagrangian(
    function: Kinked, x: Array, constants: list[Array], penalty: Penalty
) -> tuple[Array, list[Array]]:
    """Its value, and the next multipliers. `function` gives the objective, then the constraints."""
    following: list[Array] = []

    def softened(kind: Weights, terms: Array) -> Array:
        # The barrier is scaled to w . v: each weight is about 1 / count, and so is a kink's term.
        count = terms.shape[-1] ** (1 if kind is BOUNDS else 2)
        softening = penalty.softening._replace(barrier=penalty.softening.barrier / count)
        value, weights = envelope(kind, terms, penalty.multipliers[len(following)], softening)
        following.append(weights)
        return value

    def largest(terms: Array, is_matrix: bool) -> Array:
        scale, (top, rest) = penalty.scales[len(following)], _top(terms, is_matrix)
        found = scale.reshape(top.shape) * softened(
            SPECTRAPLEX if is_matrix else SIMPLEX, rest / scale
        )
        return (top + found).astype(terms.dtype)

    results = function(x, constants, largest) / penalty.scales[-1]
    if len(results) == 1:
        return results[0], [*following, penalty.multipliers[-1]]
    return results[0] + softened(BOUNDS, results[1:]), following
