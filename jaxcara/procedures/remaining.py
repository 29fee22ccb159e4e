"""Targets and rules over the arms that remain, as in a trial that never had the others."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import Tree
from jaxcara.model.arms import as_shares
from jaxcara.model.parameters import Parameters
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import only_if

# A target's settings whose last axis is the arms. They can have a row for each stratum too.
BY_CELL = ("floor", "ratio", "misspecification")

# Arrays whose last axis is the arms, and whether the target was solved in each stratum.
ByArm = tuple[list[Array], Array]


def _narrowed(part: Tree, take: Callable[[Array], Array], arms: int, count: int) -> Tree:
    """Apply `take` to everything in `part` that has an entry for each arm."""

    def narrow(path: jax.tree_util.KeyPath, leaf: Array | Parameters) -> Array | Parameters:
        if isinstance(leaf, Parameters):
            names = "mean", "variance", "cost", "observed"
            tables = jax.tree.map(take, {name: getattr(leaf, name) for name in names})
            # Which arms remain is traced, so their doses cannot be structure. Models have them.
            layout = dataclasses.replace(leaf.layout, arms=count, doses=())
            models = leaf.models and tuple(each.of_arms(take) for each in leaf.models)
            return leaf.replace(layout=layout, models=models, distributions=None, **tables)
        name = getattr(path[-1], "name", getattr(path[-1], "key", None))
        return take(leaf) if name in BY_CELL and jnp.shape(leaf)[-1:] == (arms,) else leaf

    return jax.tree.map_with_path(narrow, part, is_leaf=lambda node: isinstance(node, Parameters))


def over_remaining(
    active: Array | None,
    function: Callable[..., ByArm],
    parts: tuple[Target, Parameters],
    *tables: Array,
) -> ByArm:
    """Call `function(*parts, *tables)` on the active arms alone, and give the others 0.

    The function is traced once for each number of arms, and sees the active ones in their order.
    """
    if active is None:
        return function(*parts, *tables)
    arms, remaining = len(active), active.sum()
    before = np.tri(arms, k=-1, dtype=bool)
    # Under `vmap` a trial also runs the branches for other numbers of arms. So the arms that have
    # left come last, and fill those branches with a well-posed problem.
    place = jnp.where(active, (before & active).sum(1), remaining + (before & ~active).sum(1))

    def with_arms(count: int, _: ByArm) -> ByArm:
        is_taken = place == np.arange(count)[:, None]

        def take(table: Array) -> Array:
            return jnp.where(is_taken, table[..., None, :], 0).sum(-1)

        by_arm, other = function(*_narrowed(parts, take, arms, count), *map(take, tables))
        return [jnp.where(is_taken, each[..., None], 0).sum(-2) for each in by_arm], other

    found = function(*parts, *tables)
    try:
        for count in range(2, arms):
            found = only_if(remaining == count, functools.partial(with_arms, count), found)
    except (InputError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"after a drop the target and the rule see only the arms that remain, and with {count} "
            f"they fail: {str(error).splitlines()[0].rstrip('.')}. Take whatever differs by arm "
            "from params, such as params.cost."
        ) from error
    return found


def restarted(start: Array, active: Array | None) -> Array:
    """Make a warm start a valid allocation again, if arms have left since it was found."""
    if active is None:
        return start
    return as_shares(jnp.where(start > 0, start, 1e-3))


def target_over_remaining(
    target: Target, params: Parameters, start: Array, active: Array | None
) -> tuple[Array, Array]:
    """`Target.or_neutral`, with 0 for the arms that have left."""

    def solved(target: Target, params: Parameters, start: Array) -> ByArm:
        allocation, is_solved = target.or_neutral(params, restarted(start, active))
        return [allocation], is_solved

    (allocation,), is_solved = over_remaining(active, solved, (target, params), start)
    return allocation, is_solved
