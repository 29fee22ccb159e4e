"""The states of a trial with two arms and a binary response: each arm's ones and zeros.

They are ordered by all but the second arm's zeros, then by the first arm's patients, and then by
its ones. So the states after n patients are the first of those after n + 1, with one zero more on
the second arm, and every other step keeps the order too. No state is stored that cannot occur.
"""

import copy
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxcara.model.parameters import Floats

_PIECE = 2**16


def states_below(grade: Any) -> Any:
    """The states in which fewer than `grade` patients are not zeros of the second arm."""
    return grade * (grade + 1) * (grade + 2) // 6


class Piece(NamedTuple):
    """Whole grades of states, and those one grade higher, which their next patient can reach."""

    own: slice
    next: slice


class Lattice:
    """`counts` has rows for the first arm's ones, its zeros, and the second arm's ones."""

    def __init__(self, patients: int) -> None:
        self.patients, self.size = patients, states_below(patients + 1)
        first, ones = np.tril_indices(patients + 1)
        self.counts = np.empty((3, self.size), np.int16)
        for grade in range(patients + 1):
            rows = self.counts[:, states_below(grade) : states_below(grade + 1)]
            own = slice(rows.shape[1])
            rows[:] = ones[own], first[own] - ones[own], grade - first[own]
        self._has_zero, self._has_one = self.counts[1:] > 0

    def after(self, patients: int) -> "Lattice":
        """That of fewer patients, whose states are the first of these."""
        earlier = copy.copy(self)
        earlier.patients, earlier.size = patients, states_below(patients + 1)
        earlier.counts = self.counts[:, : earlier.size]
        return earlier

    def pieces(self, enrolled: int) -> Iterator[Piece]:
        """The states after so many patients, last first: that lets `advance` work in place."""
        high = enrolled + 1
        while high:
            low = high - 1
            while low and states_below(high) - states_below(low - 1) <= _PIECE:
                low -= 1
            yield Piece(*(slice(states_below(low + i), states_below(high + i)) for i in (0, 1)))
            high = low

    def advance(self, table: Floats, piece: Piece, first: Floats, second: Floats) -> None:
        """Replace a piece by what it sends to each arm, where either response can follow."""
        table[piece.own] = second
        reached = table[piece.next]
        spread = np.zeros(len(reached))
        spread[self._has_one[piece.next]] = second
        reached += spread
        spread[:] = 0
        spread[self._has_zero[piece.next]] = first
        reached += spread
        reached[1:] += spread[:-1]

    def tables(self, states: Any) -> tuple[Floats, Floats]:
        """The patients and the ones at the end, `[states, 1, arms]`."""
        ones, zeros, others = self.counts[:, states].astype(float)
        sizes = np.array([ones + zeros, self.patients - ones - zeros])
        return sizes.T[:, None], np.array([ones, others]).T[:, None]

    def _blocks(self, rates: Floats) -> Iterator[tuple[Any, Floats, Floats]]:
        """For each split of the patients: states by each arm's ones, and those likelihoods."""
        powers = np.arange(self.patients + 1)
        ones, zeros = (each.T[..., None] ** powers for each in (rates, 1 - rates))
        for size in powers:
            first, second = powers[: size + 1], powers[: self.patients - size + 1]
            states = (size * (size + 1) // 2 + first)[:, None] + states_below(size + second)
            each = (ones[i][:, n] * zeros[i][:, n[::-1]] for i, n in enumerate((first, second)))
            yield states, next(each), next(each)

    def likelihoods(self, rates: Floats) -> Floats:
        """The chance of one sequence of responses that ends in each state, at a pair of rates."""
        found = np.empty(self.size)
        for states, first, second in self._blocks(np.reshape(rates, (1, 2))):
            found[states] = first.T * second
        return found

    def sums(self, table: Floats, rates: Floats) -> Floats:
        """`table @ likelihoods(pair)` for each row of `rates`, in far less time."""
        found = np.zeros(len(rates))
        for states, first, second in self._blocks(rates):
            found += (first @ table[states] * second).sum(1)
        return found


@functools.lru_cache(1)
def lattice_of(patients: int) -> Lattice:
    return Lattice(patients)
