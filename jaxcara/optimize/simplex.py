"""Free coordinates on a product of simplices.

In each row one entry, the pivot, absorbs the changes of the others. That leaves `columns - 1`
coordinates a row, each with a simple lower bound.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.tracing.extremes import sound_extremes

# How far `probes` go from the centre toward a vertex.
PROBE = 0.2


class Chart(NamedTuple):
    """The coordinates around one point. Coordinate j is column j, or the last if j is the pivot."""

    point: Array
    floor: Array
    is_pivot: Array

    @property
    def slack(self) -> Array:
        return jnp.maximum(self.point - self.floor, 0)

    def split(self, full: Array) -> tuple[Array, Array]:
        """Return the coordinates' entries, `[rows, columns - 1]`, and the pivots', `[rows, 1]`."""
        others = jnp.where(self.is_pivot, full[:, -1:], full[:, :-1])
        pivot = jnp.where(self.is_pivot, full[:, :-1], 0).sum(1, keepdims=True)
        return others, jnp.where(self.is_pivot.any(1, keepdims=True), pivot, full[:, -1:])

    def merge(self, others: Array, pivot: Array) -> Array:
        """Undo `split`."""
        last = jnp.where(self.is_pivot, others, 0).sum(1, keepdims=True)
        last = jnp.where(self.is_pivot.any(1, keepdims=True), last, pivot)
        return jnp.concatenate([jnp.where(self.is_pivot, pivot, others), last], axis=1)

    def displace(self, step: Array) -> Array:
        """The change in the whole point that a step in the coordinates makes."""
        return self.merge(step, -step.sum(1, keepdims=True))

    def reduce(self, gradient: Array) -> Array:
        """A gradient in the coordinates: the transpose of `displace`."""
        others, pivot = self.split(gradient)
        return others - pivot

    def distance_to_bound(self, slope: Array) -> Array:
        """The step at which each coordinate, going downhill, brings an entry to its floor."""
        others, pivot = self.split(self.slack)
        return jnp.where(slope > 0, -others, pivot)

    def move(self, step: Array, reach: Array) -> Array:
        """Take a step, cut so that no entry loses more than the fraction `reach` of its slack."""
        others, pivot = self.split(self.slack)
        step = jnp.maximum(step, -reach * others)
        wanted = step.sum(1, keepdims=True)
        drawn = jnp.minimum(wanted, reach * pivot)
        if step.shape[1] == 1:
            step = drawn
        else:
            step = jnp.where(drawn < wanted, step * (drawn / wanted), step)
        return self.floor + self.merge(others + step, pivot - drawn)


def chart(point: Array, floor: Array) -> Chart:
    """The chart whose pivot is each row's entry furthest from its floor, which is never held."""
    rows, columns = point.shape
    if columns == 2:
        # One coordinate with a bound at each end does as well, and its chart is a constant.
        return Chart(point, floor, jnp.asarray(np.zeros((rows, 1), bool)))
    is_pivot = jnp.argmax(point - floor, axis=1)[:, None] == jnp.arange(columns - 1)
    return Chart(point, floor, is_pivot)


def centre(floor: Array) -> Array:
    """The point with the same slack in every entry of a row."""
    return floor + (1 - floor.sum(1, keepdims=True)) / floor.shape[1]


def probes(floor: Array) -> Array:
    """The centre, and points `PROBE` of the way from it to three vertices, on a new first axis."""
    rows, columns = floor.shape
    arms = np.array([np.zeros(rows), np.full(rows, columns - 1), (np.arange(rows) + 1) % columns])
    tilts = (arms[..., None] == np.arange(columns)) - 1 / columns
    tilts = np.concatenate([0 * tilts[:1], PROBE * tilts]).astype(floor.dtype)
    return centre(floor) + (1 - floor.sum(1, keepdims=True)) * tilts


def restore_sums(point: Array, floor: Array) -> Array:
    """Give each row's rounding error to its freest entry; those on their floor stay there."""
    is_freest = jnp.argmax(point - floor, axis=1)[:, None] == jnp.arange(point.shape[1])
    return jnp.where(is_freest, 1 - jnp.where(is_freest, 0, point).sum(1, keepdims=True), point)


@sound_extremes
def raise_to_floor(point: Array, floor: Array) -> Array:
    """Lift entries to their floor, and scale the rest of the row down until it sums to one."""
    if point.shape[-1] == 2:
        return jnp.clip(point, floor, 1 - floor[..., ::-1])
    # Scaling down can sink another entry, but each round adds one to those held.
    scale: Array | float = 1.0
    for _ in range(point.shape[-1] - 1):
        is_held = scale * point < floor
        rest = jnp.where(is_held, 0, point).sum(-1, keepdims=True)
        room = 1 - jnp.where(is_held, floor, 0).sum(-1, keepdims=True)
        scale = room / jnp.where(rest > 0, rest, 1)
    return jnp.maximum(scale * point, floor)
