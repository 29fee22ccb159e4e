"""Random numbers addressed by seed, trial, patient and purpose, so no draw depends on another."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from jaxcara.hints import ArrayT, Floats, Ints

_STREAMS = 16
_PARITY = 0x1BD11BDA
_ROTATIONS = (17, 29, 16, 24), (13, 15, 26, 6)


class Stream(enum.IntEnum):
    """What a patient's draw is for. Seeded results depend on these numbers."""

    STRATUM_AND_ARM = 0
    RESPONSE = 1
    MISSING = 2
    DELAY = 3
    ENTRY = 4
    DROPOUT = 5
    COVARIATES = 6
    TRUTH = 7


def key_of(seed: int) -> NDArray[np.uint32]:
    return np.array(divmod(seed, 2**32), np.uint32)


def threefry(key: ArrayT, first: ArrayT, second: ArrayT) -> tuple[ArrayT, ArrayT]:
    """Threefry-2x32 of Salmon et al. (2011), the same bits as JAX's own.

    JAX runs it as a loop on a CPU, which costs about forty kernels a draw where this costs two.
    """
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    first, second = first + keys[0], second + keys[1]
    for block in range(1, 6):
        for bits in _ROTATIONS[block % 2]:
            first = first + second
            second = first ^ (second << bits | second >> 32 - bits)
        first, second = first + keys[block % 3], second + (keys[(block + 1) % 3] + block)
    return first, second


def _below_one(u: Array) -> Array:
    return jnp.minimum(u, 1 - jnp.finfo(u.dtype).epsneg)


class Draws(NamedTuple):
    """The random numbers of the trial with this `number`, by the patient's number and purpose."""

    key: Array
    number: Array

    def _words(self, patient: Array, stream: Stream) -> tuple[Array, Array]:
        return threefry(self.key, self.number, patient.astype(jnp.uint32) * _STREAMS + int(stream))

    def uniform(self, patient: Array, stream: Stream) -> Array:
        """One draw from the open unit interval, at full precision so that the tails are right."""
        high, low = self._words(patient, stream)
        u = (high.astype(float) + ((low >> 12).astype(float) + 0.5) * 2.0**-20) * 2.0**-32
        return jnp.maximum(_below_one(u), jnp.finfo(u.dtype).epsneg)

    def uniform_pair(self, patient: Array, stream: Stream) -> list[Array]:
        """Two such draws of 32 bits each, which is enough to choose a category."""
        words = self._words(patient, stream)
        return [_below_one((word.astype(float) + 0.5) * 2.0**-32) for word in words]

    def uniform_vector(self, patient: Array, stream: Stream, count: int) -> Array:
        """Any number of such draws. The streams are too few, so each pair has a key of its own."""
        levels = []
        for pair in range(-(-count // 2)):
            key = jnp.stack(threefry(self.key, jnp.uint32(pair), jnp.uint32(2**32 - 1)))
            levels += Draws(key, self.number).uniform_pair(patient, stream)
        # In single precision, a smaller level would have an infinite normal score.
        return jnp.stack(levels[:count]).clip(jnp.finfo(float).epsneg)


def truth_levels(seed: int, numbers: Ints) -> Floats:
    """A uniform draw for each of these trials, on the host, with which a prior picks its truth."""
    trials = numbers.astype(np.uint32)
    # As an array, the key wraps around without a warning.
    key = key_of(seed)[:, None]
    words, _ = threefry(key, trials, np.full_like(trials, Stream.TRUTH))
    return (words + 0.5) * 2.0**-32


def category(u: Array, probabilities: Array) -> Array:
    """Turn a uniform draw into an index, by inverting the cumulative probabilities."""
    edges = jnp.cumsum(probabilities)
    return jnp.minimum((u * edges[-1] >= edges).sum(dtype=jnp.int32), len(edges) - 1)


def indexed_category(probabilities: Array) -> Callable[[Array], Array]:
    """`category`, at a cost that does not grow with the categories: Chen and Asau (1974).

    A table says which edges lie in each of many equal buckets, and a bisection passes over those.
    """
    edges = jnp.cumsum(probabilities)
    buckets = 2 * len(edges)
    scale = buckets / edges[-1]

    def bucket_of(point: Array) -> Array:
        return (point * scale).astype(jnp.int32).clip(0, buckets - 1)

    counts = jnp.zeros(buckets + 1, jnp.int32).at[bucket_of(edges[:-1]) + 1].add(1)
    edges_before = jnp.cumsum(counts, dtype=jnp.int32)

    def category_at(u: Array) -> Array:
        point = u * edges[-1]

        def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) >> 1
            is_past = point >= edges.at[middle].get(mode="promise_in_bounds")
            return jnp.where(is_past, middle + 1, ends[0]), jnp.where(is_past, ends[1], middle)

        low, high = (
            edges_before.at[bucket_of(point) + i].get(mode="promise_in_bounds") for i in (0, 1)
        )
        return lax.while_loop(lambda ends: ends[0] < ends[1], halve, (low, high))[0]

    return category_at
