"""Solve for Newton's step, given products of the Hessian with vectors.

A small Hessian is formed and factored. A large one is solved by conjugate gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.optimize.elimination import ESCAPE, eliminate

Product = Callable[[Array], Array]

_LARGEST_FACTORED = 12


class Factored(NamedTuple):
    """A whole Hessian, solved by an LDL factorization whose pivots are made positive."""

    matrix: Array
    shape: tuple[int, ...]

    @property
    def diagonal(self) -> Array:
        entries = [self.matrix[i, i] for i in range(len(self.matrix))]
        return jnp.abs(jnp.stack(entries)).reshape(self.shape)

    def descend(self, slope: Array, free: Array, accuracy: float = 0) -> Array:
        """As `Iterated.descend`, but exact, whatever the `accuracy`."""
        free = free.ravel()
        block = jnp.where(free[:, None] & free, self.matrix, 0)
        pull = jnp.where(free, -slope.ravel(), 0)
        step, escape = eliminate(block, pull[:, None], jnp.abs(block).sum(axis=1))
        return (step[:, 0] + escape).reshape(self.shape)


class _Conjugate(NamedTuple):
    step: Array
    remainder: Array
    direction: Array
    size: Array
    rounds: Array


class Iterated(NamedTuple):
    """A Hessian known by its products, solved by truncated conjugate gradients.

    `probes` estimate its diagonal as v * (H v), for fixed random signs v.
    """

    product: Product
    probes: Array

    @property
    def diagonal(self) -> Array:
        return jnp.abs(self.probes).max(axis=0)

    def descend(self, slope: Array, free: Array, accuracy: float = 1e-4) -> Array:
        """A downhill step in the free coordinates: Newton's, if the Hessian is positive."""
        tiny = jnp.finfo(slope.dtype).tiny
        pull = jnp.where(free, -slope, 0)
        scale = jnp.maximum(self.diagonal, jnp.abs(pull))
        scale = jnp.where(free & (scale > tiny), 1 / scale, 0)
        size = (scale * pull * pull).sum()

        def unfinished(state: _Conjugate) -> Array:
            return (state.size > accuracy**2 * size) & (state.rounds < 4 * slope.size)

        def iterate(state: _Conjugate) -> _Conjugate:
            bent = jnp.where(free, self.product(state.direction), 0)
            curvature = (state.direction * bent).sum()
            longest = 1 / jnp.abs(state.direction).max()
            is_curved = curvature * longest > state.size
            length = jnp.where(is_curved, state.size / curvature, longest)
            remainder = state.remainder - length * bent
            new_size = jnp.where(is_curved, (scale * remainder * remainder).sum(), 0)
            direction = scale * remainder + new_size / state.size * state.direction
            step = state.step + length * state.direction
            return _Conjugate(step, remainder, direction, new_size, state.rounds + 1)

        start = _Conjugate(jnp.zeros_like(pull), pull, scale * pull, size, jnp.zeros((), jnp.int32))
        step = lax.while_loop(unfinished, iterate, start).step
        # At a saddle the slope is zero, so also try the coordinates whose probes are all negative.
        suspect = jnp.where(free & (self.probes < 0).all(axis=0), jnp.where(pull < 0, -1, 1), 0)
        suspect = suspect.astype(slope.dtype)
        bend = (suspect * self.product(suspect)).sum()
        noise = 256 * jnp.finfo(slope.dtype).eps * (suspect**2 * self.diagonal).sum()
        return step + jnp.where(bend < -noise, ESCAPE * suspect, 0)


def curvature(product: Product, like: Array) -> Factored | Iterated:
    """The Hessian, from its `product` with arrays of the same shape and dtype as `like`."""
    if like.size > _LARGEST_FACTORED:
        signs = np.random.default_rng(0).choice([-1, 1], (2, *like.shape)).astype(like.dtype)
        return Iterated(product, jax.vmap(product)(jnp.asarray(signs)) * signs)
    units = np.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape)
    matrix = jax.vmap(product)(jnp.asarray(units)).reshape(like.size, -1)
    # Mirror one triangle, so that the other need never be computed.
    return Factored(jnp.where(np.tri(like.size, dtype=bool), matrix, matrix.T), like.shape)
