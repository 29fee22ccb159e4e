"""Check a derivative from autodiff against finite differences.

At a kink or a jump there is no derivative, but autodiff still returns a number.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import Tree
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, parameters_of, some_strata

# The long step suits a loose solver, and the short one a sharp bend. Agreement at either is enough.
_STEPS = np.array([1e-4, 1e-6])
_DIRECTIONS = 3


def is_smooth(
    function: Callable[[Tree], Array],
    point: Tree,
    value: Array,
    linear: Callable[[Tree], Array],
    scales: Tree,
) -> Array:
    """Whether, in each row of `value`, differences from both sides agree with the linear map."""
    rng = np.random.default_rng(0)

    def random_directions(scale: Array) -> Array:
        shape = (_DIRECTIONS, *scale.shape)
        return scale * rng.choice([-1, 1], shape) * rng.uniform(0.5, 1.5, shape)

    def disagreement(direction: Tree, slope: Array, step: Array) -> Array:
        moved = function(jax.tree.map(lambda x, d: x + step * d, point, direction))
        excess = jnp.abs((moved - value) / step - slope) - 0.02 * jnp.abs(slope)
        return jnp.nan_to_num(excess, nan=jnp.inf).max(axis=1)

    directions = jax.tree.map(random_directions, scales)
    over_directions = jax.vmap(disagreement, (0, 0, None))
    excess = jax.vmap(over_directions, (None, None, 0))(
        directions, jax.vmap(linear)(directions), jnp.asarray(np.outer(_STEPS, [-1, 1]).ravel())
    )
    return (excess.reshape(len(_STEPS), -1, len(value)) < 1e-4).all(axis=1).any(axis=0)


def ties_in_words(scenario: Scenario | Parameters) -> str:
    """Name the strata with tied arms. A tie is the usual cause of a kink, in any stratum."""
    is_tied = (np.diff(np.sort(parameters_of(scenario).mean), axis=1) == 0).any(axis=1)
    return f" (arms are tied in {some_strata(scenario, is_tied)})" if is_tied.any() else ""
