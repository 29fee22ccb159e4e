"""The states of a trial with two arms and a binary response: each arm's ones and zeros.

A state's grade is its number of patients, leaving out the second arm's zeros. States are ordered by
grade, then by the first arm's patients, and then by its ones. So the states after n patients are
the first of those after n + 1, with one more zero on the second arm. The other three outcomes of a
patient also keep the states in order, so a step of the recursion needs only slices and masks. No
state is stored that cannot occur.
"""

import copy
import functools
from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from jaxcara.hints import Floats, Ints

# The states that are advanced at once.
_PIECE = 2**16

_Grade = TypeVar("_Grade", int, Ints)


def states_below(grade: _Grade) -> _Grade:
    """The number of states of a lower grade."""
    return grade * (grade + 1) * (grade + 2) // 6


class Piece(NamedTuple):
    """The states of some whole grades, and those one grade higher, which they can lead to."""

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
        """The lattice of fewer patients, whose states are the first of these."""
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
        """Enrol one patient: add what a piece's states send to each arm to both its responses."""
        table[piece.own] = second
        reached = table[piece.next]
        spread = np.zeros(len(reached))
        spread[self._has_one[piece.next]] = second
        reached += spread
        spread[:] = 0
        spread[self._has_zero[piece.next]] = first
        reached += spread
        reached[1:] += spread[:-1]

    @functools.cached_property
    def _successors(self) -> tuple[Ints, Ints]:
        """The states after a zero on the first arm, and after a one on the second."""
        return np.flatnonzero(self._has_zero), np.flatnonzero(self._has_one)

    def values_of_arms(self, values: Floats, enrolled: int) -> tuple[Floats, Floats]:
        """The transpose of `advance`: for each arm, the sum of `values` over both its responses.

        The last axis of `values` has the states after one more patient than `enrolled`.
        """
        own = slice(states_below(enrolled + 1))
        after_zero, after_one = (each[own] for each in self._successors)
        # The state after a one on the first arm follows that after a zero. A zero on the second arm
        # moves no state.
        first = values.take(after_zero, axis=-1) + values.take(after_zero + 1, axis=-1)
        return first, values[..., own] + values.take(after_one, axis=-1)

    def tables(self, states: Ints | slice) -> tuple[Floats, Floats]:
        """The patients and the ones at the end, `[states, 1, arms]`."""
        ones, zeros, others = self.counts[:, states].astype(float)
        sizes = np.array([ones + zeros, self.patients - ones - zeros])
        return sizes.T[:, None], np.array([ones, others]).T[:, None]

    def _blocks(self, rates: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
        """For each size of the first arm: its states by both arms' ones, and their likelihoods."""
        powers = np.arange(self.patients + 1)
        ones, zeros = (each.T[..., None] ** powers for each in (rates, 1 - rates))
        for size in powers:
            first, second = powers[: size + 1], powers[: self.patients - size + 1]
            states = (size * (size + 1) // 2 + first)[:, None] + states_below(size + second)
            each = (ones[i][:, n] * zeros[i][:, n[::-1]] for i, n in enumerate((first, second)))
            yield states, next(each), next(each)

    def likelihoods(self, rates: Floats) -> Floats:
        """For each state, the probability of one sequence of responses that ends there."""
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
