"""Criteria with many optima: notice them, and treat identical arms alike."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.model.parameters import Parameters
from jaxcara.optimize.simplex import centre, chart
from jaxcara.optimize.solution import Objective

# Two optima count as different if a share differs by this much.
_APART = 0.01
# Past this many shares, only a sample of the strata is searched, and no Hessian is formed.
_MOST_SHARES = 256


def _are_as_good(
    objective: Objective, limits: list[Objective], optimum: Array, others: Array, floor: Array
) -> Array:
    """Whether each of `others` is, to rounding, as low and as feasible as the optimum."""

    def values(allocation: Array) -> Array:
        return jnp.concatenate([each(allocation).ravel() for each in (objective, *limits)])

    found = jax.vmap(values)(jnp.concatenate([jnp.stack([optimum, centre(floor)]), others]))
    best, change = found[0], abs(found[1] - found[0])
    # The change from the centre gives a scale to a value that is near zero by cancellation.
    size = abs(best) + jnp.where(jnp.isfinite(change), change, 0)
    allowed = best.at[1:].max(0) + 16 * jnp.finfo(best.dtype).eps * size
    return (found[2:] <= allowed).all(axis=1)


def _identical_arms(params: Parameters, floor: Array) -> Array:
    """Whether two arms of a stratum cannot be told apart, `[strata, arms, arms]`."""
    traits = jnp.stack(jnp.broadcast_arrays(params.mean, params.variance, params.cost, floor))
    return (traits[..., None] == traits[..., None, :]).all(axis=0)


def evened(
    objective: Objective, limits: list[Objective], optimum: Array, floor: Array, params: Parameters
) -> Array:
    """Give identical arms the mean of their shares, if that is just as good.

    A criterion may single out the reference arm, so the others are also tried without it.
    """
    found, arms = lax.stop_gradient(optimum), optimum.shape[1]
    is_other = np.arange(arms) < arms - 1
    identical = _identical_arms(params, floor)
    groups = jnp.stack([identical, identical & (is_other[:, None] == is_other)])
    means = jnp.where(groups, found[:, None], 0).sum(axis=-1) / groups.sum(axis=-1)
    with_reference, without = _are_as_good(objective, limits, found, means, floor)
    chosen = jnp.where(with_reference, means[0], jnp.where(without, means[1], found))
    return lax.stop_gradient(chosen) + (optimum - found)


def _transfers(strata: int, arms: int) -> Array:
    """The directions that move patients from one arm to another within a stratum."""
    rows = np.unique(np.linspace(0, strata - 1, max(_MOST_SHARES // arms**2, 1)).astype(int))
    first, second = np.triu_indices(arms, 1)
    pairs = np.eye(arms)[first] - np.eye(arms)[second]
    in_row = rows[:, None] == jnp.arange(strata)
    return (in_row[:, None, :, None] * pairs[:, None]).reshape(-1, strata, arms)


def _principal_axes(objective: Objective, optimum: Array, floor: Array, can_move: Array) -> Array:
    """The Hessian's eigenvectors over the shares above their floors, which include flat ones."""
    here = chart(optimum, floor)
    is_free = (here.split(here.slack)[0] > _APART) & can_move

    def displacement(step: Array) -> Array:
        return here.displace(jnp.where(is_free, step.reshape(is_free.shape), 0))

    hessian = jax.hessian(lambda step: objective(optimum + displacement(step)))(
        jnp.zeros(is_free.size)
    )
    return jax.vmap(displacement)(jnp.linalg.eigh(jnp.nan_to_num(hessian))[1].T)


def _mirror_image(optimum: Array, floor: Array, params: Parameters) -> Array:
    """The allocation in which each arm takes the share of the next that is identical to it."""
    arms = np.arange(optimum.shape[1])
    ahead = (arms - arms[:, None] - 1) % len(arms)
    distance = jnp.where(_identical_arms(params, floor), ahead, len(arms))
    return jnp.take_along_axis(optimum, distance.argmin(axis=-1), axis=1)


def is_tied(
    objective: Objective, limits: list[Objective], optimum: Array, floor: Array, params: Parameters
) -> Array:
    """Whether another optimum is found. Each candidate is evaluated, so a tie is never guessed."""
    # The shares of a stratum that nobody is in are of no interest.
    can_move = jnp.asarray(params.populated)[:, None]
    directions = _transfers(*optimum.shape) * can_move
    if optimum.size <= _MOST_SHARES:
        axes = _principal_axes(objective, optimum, floor, can_move)
        directions = jnp.concatenate([directions, axes])
    lengths = abs(directions).max(axis=(1, 2), keepdims=True)
    steps = 2 * _APART * directions / jnp.where(lengths > 0, lengths, 1)
    mirrored = jnp.where(can_move, _mirror_image(optimum, floor, params), optimum)
    others = jnp.concatenate([optimum + steps, optimum - steps, mirrored[None]])
    is_apart = abs(others - optimum).max(axis=(1, 2)) > _APART
    is_allowed = (others >= jnp.minimum(floor, optimum)).all(axis=(1, 2))
    return (is_apart & is_allowed & _are_as_good(objective, limits, optimum, others, floor)).any()
