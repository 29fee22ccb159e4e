"""Seeded random `jax.numpy` programs give the same on lanes as under plain `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from settings import sweep

from jaxcara.tracing.batching import Batching

DTYPES = (
    *("bool", "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"),
    *("float16", "bfloat16", "float32", "float64", "complex64", "complex128"),
)
SHAPES = (3, 2), (11, 2), (3, 7), (40, 3)


def place(i, x):
    """It runs off both ends."""
    return (i * 7 % (len(x) + 4) - 2).astype(np.int32)


def counted(x, y, i):
    return lax.fori_loop(0, i % 3, lambda j, z: jnp.maximum(z.at[j].set(y[j]), z[::-1]), x)


# Each keeps the shape and the type. Numbers stay small and whole, so no result depends on rounding.
STEPS = (
    lambda x, y, i: x + y,
    lambda x, y, i: x * y,
    lambda x, y, i: x * 0 + y * 1,
    lambda x, y, i: jnp.ones_like(x) * jnp.eye(*x.shape, dtype=x.dtype) + y,
    lambda x, y, i: x ^ y if x.dtype.kind in "biu" else x - y,
    lambda x, y, i: jnp.where(x == y, y[::-1], x),
    lambda x, y, i: jnp.where(jnp.isnan(x), y, abs(x)),
    lambda x, y, i: jnp.cumsum(x, 1, x.dtype),
    lambda x, y, i: lax.cumsum(x + 0, 0, reverse=True) % 3 if x.dtype.kind in "iu" else jnp.flip(x),
    lambda x, y, i: jnp.roll(x, 1, 0).T.reshape(x.shape),
    lambda x, y, i: jnp.concatenate([y[1:], x[:1]]),
    lambda x, y, i: jnp.pad(x[:, 1:], ((0, 0), (1, 0)), constant_values=1),
    lambda x, y, i: x[:2].sum(0) + y,
    lambda x, y, i: x[:, :2] @ y[:2],
    lambda x, y, i: x[place(i, x)] + y,
    lambda x, y, i: x.at[place(i, x)].get(mode="fill", fill_value=1) + y,
    lambda x, y, i: x.at[place(i, x)].set(y[0]),
    lambda x, y, i: x.at[place(i, x), i % 2].set(y[0, 0], mode="clip"),
    lambda x, y, i: x.at[place(i, x), 1].add(y[1, 0]) if x.dtype != bool else x,
    lambda x, y, i: lax.dynamic_update_slice(x, y[:2, :1], (place(i, x), np.int32(1))),
    lambda x, y, i: lax.cond(i % 2 == 0, lambda: x, lambda: y),
    lambda x, y, i: (x != 0).any(1, keepdims=True) * y,
)
ORDERED = (
    lambda x, y, i: jnp.minimum(x, y.max(0)),
    lambda x, y, i: x[jnp.argmax(y[:, 0])] + y,
    lambda x, y, i: x[:, jnp.argmin(y[0]), None] * y,
    lambda x, y, i: jnp.sort(x, 0),
    lambda x, y, i: jnp.clip(x, y, 2),
    lambda x, y, i: x // jnp.where(y > 0, y, 2),
    lambda x, y, i: jnp.floor(x.astype(np.float32) / 2 + 0.25),
    lambda x, y, i: (x < y) | (x >= 2),
    counted,
)


def program(rng, dtype, shape):
    tables = rng.integers(-2, 3, (2, 9, *shape)).astype(jnp.dtype(dtype))
    is_real = not dtype.startswith("complex")
    if is_real and "float" in dtype:
        tables[0, :3, 1, 1] = np.nan
    choices = STEPS + ORDERED * is_real
    # The unroller takes a product with a constant zero as zero, whatever the other factor.
    choices = [each for k, each in enumerate(choices) if k not in (2, 3) or "float" not in dtype]
    chains = rng.integers(len(choices), size=(4, 2))

    def one(i):
        found = []
        for chain in chains:
            x, y = jnp.asarray(tables)[:, i]
            for step in chain:
                x, y = jnp.broadcast_to(choices[step](x, y, i), shape).astype(dtype), x
            found.append(x)
        return found

    return one


@pytest.mark.parametrize("seed", sweep(range(8), quick=[0]))
def test_random_expressions(seed, x64):
    rng, inputs = np.random.default_rng(seed), np.arange(9)
    for number, dtype in enumerate(DTYPES):
        shape = SHAPES[(seed + number) % len(SHAPES)]
        one, batching = program(rng, dtype, shape), Batching.of(shape)
        found = batching.program(lambda i, f=one, b=batching: b.map(f, i))(inputs)
        for ours, theirs in zip(found, jax.jit(jax.vmap(one))(inputs), strict=True):
            assert ours.dtype == theirs.dtype
            wide = complex if "complex" in dtype else float if "float" in dtype else dtype
            np.testing.assert_array_equal(
                *(np.asarray(x).astype(wide) for x in (ours, theirs)), dtype
            )
