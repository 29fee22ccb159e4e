"""Smooth stand-ins for a constraint, a maximum and a largest eigenvalue.

Each of the three is the largest value of w . v over a set of weights w, for terms v:

- constraints: the weights are at or above zero (`BOUNDS`);
- a maximum: they also sum to one (`SIMPLEX`);
- a largest eigenvalue: they are the semidefinite matrices of trace one (`SPECTRAPLEX`).

The envelope is the largest value of w . v - |w - y|^2 / (2 k) + b sum(log(n w)), which is smooth in
v. Here y are the n multipliers, k is the stiffness (an augmented Lagrangian's penalty parameter),
and b is the weight of a logarithmic barrier. The weights that reach it are its gradient, and are
the next round's y. With no barrier, they are the projection of y + k v onto the set. The barrier
gives a term some curvature before it binds, so that Newton's method does not step far past it.
In the code, `blur` is k b.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MOST_STEPS = 100


class Softening(NamedTuple):
    """How closely an envelope follows its kink: more so when stiffer, and with less barrier."""

    stiffness: Array
    barrier: Array


# The weights, the terms, the multipliers and the softening.
_Arguments = tuple[Array, Array, Array, Softening]


def _positive(points: Array, blur: Array) -> Array:
    """The root w >= 0 of w - blur / w = point."""
    larger = (abs(points) + jnp.sqrt(points**2 + 4 * blur)) / 2
    return jnp.where(points < 0, blur / larger, larger)


def _slopes(one: Array, other: Array, blur: Array) -> Array:
    """The slope of `_positive` between two of its values, which may be equal."""
    return one * other / jnp.where(one * other > 0, one * other + blur, 1)


@jax.custom_jvp
def _on_orthant(points: Array, blur: Array) -> Array:
    return _positive(points, blur)


@_on_orthant.defjvp
def _orthant_slope(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    weights = _on_orthant(*primals)
    return weights, _slopes(weights, weights, primals[1]) * tangents[0]


def _levelled(points: Array, blur: Array) -> Array:
    """Shift the points so that their weights sum to one, by Newton steps that never overshoot."""
    points = points - points.max(-1, keepdims=True) + 1

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights = _positive(points - state[0], blur)
        slope = _slopes(weights, weights, blur).sum(-1, keepdims=True)
        step = (weights.sum(-1, keepdims=True) - 1) / slope
        return state[0] + step, step.max(), state[2] + 1

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        return (state[1] > 4 * jnp.finfo(points.dtype).eps) & (state[2] < _MOST_STEPS)

    first = jnp.zeros_like(points[..., :1]), jnp.ones((), points.dtype), jnp.zeros((), jnp.int32)
    return points - lax.while_loop(unfinished, advance, first)[0]


def _keeping_sum(slopes: Array, change: Array) -> Array:
    return slopes * (change - (slopes * change).sum(-1, keepdims=True) / slopes.sum(-1)[..., None])


@jax.custom_jvp
def _on_simplex(points: Array, blur: Array) -> Array:
    return _positive(_levelled(points, blur), blur)


@_on_simplex.defjvp
def _simplex_slope(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    weights = _on_simplex(*primals)
    return weights, _keeping_sum(_slopes(weights, weights, primals[1]), tangents[0])


@jax.custom_jvp
def _on_spectraplex(matrix: Array, blur: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return vectors * _on_simplex(values, blur)[..., None, :] @ vectors.mT


@_on_spectraplex.defjvp
def _spectraplex_slope(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Daleckii and Krein's formula, which unlike an eigenvector's derivative holds at ties."""
    matrix, blur = primals
    values, vectors = jnp.linalg.eigh(matrix)
    points = _levelled(*lax.stop_gradient((values, blur)))
    weights = _positive(points, blur)
    rise, run = (each[..., None] + each[..., None, :] for each in (weights, 2 * weights - points))
    ratios = rise / jnp.where(run > 0, run, 1)
    turned = vectors.mT @ ((tangents[0] + tangents[0].mT) / 2) @ vectors
    own = _keeping_sum(*(jnp.diagonal(each, 0, -2, -1) for each in (ratios, turned)))
    change = jnp.where(np.eye(values.shape[-1], dtype=bool), own[..., None], ratios * turned)
    return _on_spectraplex(*primals), vectors @ change @ vectors.mT


class Weights(NamedTuple):
    """A set of weights, over the last `axes` axes."""

    project: Callable[[Array, Array], Array]
    axes: tuple[int, ...]

    def next(self, terms: Array, multipliers: Array, softening: Softening) -> Array:
        stiffness, barrier = softening
        return self.project(multipliers + stiffness * terms, stiffness * barrier)


BOUNDS = Weights(_on_orthant, (-1,))
SIMPLEX = Weights(_on_simplex, (-1,))
SPECTRAPLEX = Weights(_on_spectraplex, (-2, -1))


def envelope(
    kind: Weights, terms: Array, multipliers: Array, softening: Softening
) -> tuple[Array, Array]:
    """Its value, and the weights that reach it."""
    weights = kind.next(terms, multipliers, softening)
    return _value_at(kind, weights, terms, multipliers, softening), weights


# The weights are an argument, so that the value and all its derivatives share one projection.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _value_at(
    kind: Weights, weights: Array, terms: Array, multipliers: Array, softening: Softening
) -> Array:
    stiffness, barrier = softening
    sizes = jnp.linalg.eigvalsh(weights) if kind == SPECTRAPLEX else weights
    logs = jnp.log(sizes.shape[-1] * sizes.clip(jnp.finfo(sizes.dtype).tiny)).sum(-1)
    held = (weights * terms - (weights - multipliers) ** 2 / (2 * stiffness)).sum(kind.axes)
    return held + barrier * logs


@_value_at.defjvp
def _envelope_slope(
    kind: Weights, primals: _Arguments, tangents: _Arguments
) -> tuple[Array, Array]:
    """By Danskin's theorem the weights count as constants. The softening is never varied."""
    weights, _, multipliers, softening = primals
    change = weights * tangents[1] + (weights - multipliers) / softening.stiffness * tangents[2]
    return _value_at(kind, *primals), change.sum(kind.axes)
