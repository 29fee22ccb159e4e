"""Give each member of a batch its own copy of a pytree, of which only a few leaves differ.

The leaves that all copies share stay single, so a program does no more work on them than before.

Example:
    >>> from jaxcara.tracing.stacks import Stack
    >>> stack = Stack([{"mean": 1.0, "sd": 2.0}, {"mean": 5.0, "sd": 2.0}])
    >>> stack.taken(np.array([1, 1, 0])).put_into(stack.first)
    {'mean': array([5., 5., 1.]), 'sd': 2.0}
"""

from collections.abc import Sequence
from typing import Generic

import jax
import numpy as np

from jaxcara.hints import Ints, Tree, Values
from jaxcara.tracing.pytrees import Module, as_float64, static, with_leaves


class Varied(Module):
    """Values for the leaves of a pytree at these `positions`. By default there are none."""

    positions: tuple[int, ...] = static(default=())
    leaves: tuple[Values, ...] = ()

    def put_into(self, tree: Tree) -> Tree:
        if not self.positions:
            return tree
        return with_leaves(tree, dict(zip(self.positions, self.leaves, strict=True)))


NOTHING_VARIED = Varied()


class Stack(Generic[Tree]):
    """Pytrees with one structure, and with leaves of the same shapes."""

    def __init__(self, trees: Sequence[Tree]) -> None:
        self.first = trees[0]
        self._columns = {
            position: as_float64(np.stack(column))
            for position, column in enumerate(zip(*map(jax.tree.leaves, trees), strict=True))
            if not all(each is column[0] or np.array_equal(each, column[0]) for each in column)
        }

    def taken(self, which: Ints) -> Varied:
        """The leaves that differ, of the trees at these indices, along a first axis."""
        return Varied(tuple(self._columns), tuple(each[which] for each in self._columns.values()))
