"""Sorts of real numbers that XLA runs five times as fast on a CPU."""

import jax
import jax.numpy as jnp
from jax import Array, lax

# Beyond this, too few bits would be left to tell close values apart.
_MOST_BITS_OF_AN_INDEX = 12


@jax.custom_jvp
def in_order(values: Array) -> Array:
    """`jnp.sort`, through whole numbers that have the floats' order. It takes no NaN."""
    whole = jnp.dtype(f"int{8 * values.dtype.itemsize}")

    def turned(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(whole).max, bits)

    ordered = lax.sort(turned(lax.bitcast_convert_type(values, whole)), is_stable=False)
    return lax.bitcast_convert_type(turned(ordered), values.dtype)


@in_order.defjvp
def _slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return jax.jvp(jnp.sort, primals, tangents)


def order_of(values: Array) -> Array:
    """`jnp.argsort`, for positive numbers and infinities.

    XLA sorts a lone array of whole numbers far faster than a pair. So each index takes the place of
    its value's last bits. Values within 1e-12 of each other may then count as equal, but one above
    a small whole number never ties with one at or below it.
    """
    indices, bits = jnp.arange(len(values), dtype=jnp.int32), (len(values) - 1).bit_length()
    if values.dtype != jnp.float64 or bits > _MOST_BITS_OF_AN_INDEX:
        return lax.sort((values, indices), num_keys=1)[1]
    last_bits = 2**bits - 1
    whole = lax.bitcast_convert_type(lax.stop_gradient(values), jnp.int64)
    keys = ((whole + last_bits) & ~last_bits) | indices
    return (lax.sort(keys, is_stable=False) & last_bits).astype(jnp.int32)
