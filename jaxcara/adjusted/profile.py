"""A trial's test statistic as a function of the effect that is tested."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import Floats, Values
from jaxcara.inference.distributions import normal_score
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData


class Profile(NamedTuple):
    """Each arm's statistic against a rising grid of effects, along the last axis.

    Attributes:
        effects: The grid, which is centred on the arm's estimate.
        z: The statistic as a normal score. It falls as the effect that is tested rises.
    """

    effects: Values
    z: Values


def _estimate_and_error(test: Method, data: TrialData) -> tuple[Array, Array]:
    """The error only sets a scale, so it is kept above 0 where an arm has had no event."""
    at_zero = test.against(data, jnp.zeros(data.layout.arms - 1))
    at_estimate = test.against(data, jnp.nan_to_num(at_zero.estimate))
    error = jnp.sqrt(jnp.fmax(*(jnp.diagonal(each.covariance) for each in (at_zero, at_estimate))))
    if data.layout.family.is_count:
        counts = data.observed.sum(0).clip(1)
        error = jnp.fmax(error, (1 / counts[:-1] + 1 / counts[-1]) / 2)
    return at_zero.estimate, jnp.where(error > 0, error, jnp.nan)


def statistic(test: Method, data: TrialData, effect: Array) -> Array:
    """Each arm's normal score against an effect. It is NaN only if the arm has no estimate."""
    found = test.against(data, effect)
    z, (estimate, error) = normal_score(found.z, found.freedom), _estimate_and_error(test, data)
    return jnp.where(jnp.isfinite(z), z, (estimate - effect) / error)


def profile_of(test: Method, data: TrialData, offsets: Array) -> Profile:
    """`offsets` are the grid's distances from the estimate, in standard errors."""
    (estimate, error), widest = _estimate_and_error(test, data), test.widest(data.layout)
    effects = (estimate[:, None] + error[:, None] * offsets).clip(-widest, widest)
    return Profile(effects, jax.vmap(lambda own: statistic(test, data, own), 1, 1)(effects))


@np.errstate(invalid="ignore", divide="ignore")
def lowest_root(effects: Values, excess: Values, beyond: float) -> Floats:
    """The least effect at which `excess` is no longer positive, by linear interpolation.

    If it is not positive even at the start of the grid, that is `beyond`.
    """
    effects, excess = np.asarray(effects), np.asarray(excess)
    is_inside = excess <= 0
    after = np.where(is_inside.any(-1), is_inside.argmax(-1), excess.shape[-1] - 1)[..., None]
    (low, high), (first, second) = (
        [np.take_along_axis(each, at, -1)[..., 0] for at in ((after - 1).clip(0), after)]
        for each in (effects, excess)
    )
    root = low + (high - low) * np.nan_to_num(first / (first - second)).clip(0, 1)
    root = np.where(is_inside[..., 0], beyond, root)
    return np.where(np.isnan(excess).any(-1), np.nan, root)


def highest_root(effects: Values, excess: Values, beyond: float) -> Floats:
    """The greatest effect at which `excess` is not yet negative."""
    return -lowest_root(-effects[..., ::-1], -excess[..., ::-1], -beyond)


def middle_root(effects: Values, excess: Values) -> Floats:
    """The middle of the effects at which `excess` changes its sign. It stays within the grid."""
    first, last = np.asarray(effects[..., 0]), np.asarray(effects[..., -1])
    low = np.maximum(lowest_root(effects, excess, -np.inf), first)
    return (low + np.minimum(highest_root(effects, excess, np.inf), last)) / 2


def inverted(profile: Profile, quantiles: Values, widest: float) -> tuple[Floats, Floats, Floats]:
    """The estimate and the interval, from the statistic's low, median and high `quantiles`.

    Those are along the first axis. If the effects that are not rejected leave a gap, the interval
    spans it.
    """
    low, median, high = (profile.z - each for each in quantiles)
    return (
        middle_root(profile.effects, median),
        lowest_root(profile.effects, high, -widest),
        highest_root(profile.effects, low, widest),
    )
