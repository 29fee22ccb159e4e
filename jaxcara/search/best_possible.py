"""The best mean response of any design, for two arms and a binary response.

A design is any rule from the counts so far to the next patient's probabilities. Its mean response,
powers and type I errors are all linear in the chances of its final states. So give each constraint
a Lagrange multiplier, and backward induction finds the design with the highest Lagrangian. That
value bounds every design that meets the constraints. A linear program mixes the designs that have
been found, and its dual gives the next multipliers, until the mixture meets the bound.

Baas, Braaksma and Boucherie pose this problem, as a constrained Markov decision process.
"""

from typing import NamedTuple

import numpy as np

from jaxcara.engine.lattice import Lattice, lattice_of
from jaxcara.hints import Bools, Floats

# Past this size, the nulls' likelihoods take too much memory and the induction too long.
MOST_PATIENTS = 100
# The search ends when the bound is within so many responses of a design that attains it.
_GAP = 1e-3
_MAX_ROUNDS = 2000
# No constraint is worth more responses than this, for each unit of power or of type I error.
_HIGHEST_MULTIPLIER = 1e4
# The dual's multipliers swing widely, so each round stays this close to the best ones so far.
_STEADYING = 0.8


class Requirements(NamedTuple):
    """What a design must do, and may do.

    Attributes:
        patients: The size of the trial.
        rejects: Whether the test rejects in each final state of the lattice.
        scenarios: Rows of the arms' rates. The response is averaged over them.
        power: The least power in each of those.
        nulls: Rows of rates at which the type I error is at most `alpha`.
        direction: 1 if a higher response is better, and otherwise -1.
        burn_in: The patients that each arm must get first.
        floor: Each arm's least probability after that.
    """

    patients: int
    rejects: Bools
    scenarios: Floats
    power: float
    nulls: Floats
    alpha: float
    direction: float = 1
    burn_in: int = 0
    floor: tuple[float, float] = (0, 0)


class _Induction:
    """Finds the design with the highest expected reward, for any rewards of the final states."""

    def __init__(self, lattice: Lattice, burn_in: int, floor: tuple[float, float]) -> None:
        self._lattice, self._burn_in, self._floor = lattice, burn_in, floor

    def _first_arms_chance(self, enrolled: int, prefers_first: Bools) -> Floats:
        if enrolled >= 2 * self._burn_in:
            return np.where(prefers_first, 1 - self._floor[1], self._floor[0])
        # The order within the burn-in changes no final state's chance, so one order serves.
        return np.full(len(prefers_first), float(enrolled < self._burn_in))

    def coefficients(self, rewards: Floats) -> Floats:
        """The best design's, as in `Outcomes`. A reward includes its state's likelihood."""
        lattice, values, chances = self._lattice, rewards, []
        for enrolled in reversed(range(lattice.patients)):
            first, second = lattice.values_of_arms(values, enrolled)
            chances.append(self._first_arms_chance(enrolled, first > second))
            values = second + chances[-1] * (first - second)
        table = np.zeros(lattice.size)
        table[0] = 1
        for enrolled, chance in enumerate(reversed(chances)):
            for piece in lattice.pieces(enrolled):
                to_first = table[piece.own] * chance[piece.own]
                lattice.advance(table, piece, to_first, table[piece.own] - to_first)
        return table


def _linear_terms(lattice: Lattice, need: Requirements) -> tuple[Floats, Floats]:
    """A row for the benefit and for each constraint, and the least value of each constraint.

    A row times a design's coefficients gives that design's value.
    """
    likelihoods = np.array([lattice.likelihoods(rates) for rates in (*need.scenarios, *need.nulls)])
    count, (ones, _, other_ones) = len(need.scenarios), lattice.counts
    benefit = need.direction * (ones + other_ones) * likelihoods[:count].mean(0)
    signs = np.r_[np.ones(count), -np.ones(len(need.nulls))]
    least = np.where(signs > 0, need.power, -need.alpha)
    return np.vstack([benefit, signs[:, None] * likelihoods * need.rejects]), least


def best_mean_response(need: Requirements) -> float | None:
    """The bound on a patient's mean response, or None if no design meets the requirements."""
    from scipy.optimize import linprog

    lattice = lattice_of(need.patients)
    terms, least = _linear_terms(lattice, need)
    induction, found = _Induction(lattice, need.burn_in, need.floor), []
    bound, best = np.inf, np.zeros(len(least))
    tried = best
    for _ in range(_MAX_ROUNDS):
        values = terms @ induction.coefficients(np.r_[1, tried] @ terms)
        found.append(np.r_[values[0], values[1:] - least])
        if (lagrangian := found[-1] @ np.r_[1, tried]) < bound:
            bound, best = lagrangian, tried
        # Find the multipliers at which the best of the designs so far has the lowest Lagrangian.
        designs = np.array(found)
        dual = linprog(
            np.r_[1, np.zeros(len(least))],
            np.c_[-np.ones(len(designs)), designs[:, 1:]],
            -designs[:, 0],
            bounds=[(None, None), *[(0, _HIGHEST_MULTIPLIER)] * len(least)],
        )
        if bound < min(0, need.direction * need.patients):
            return None
        # Every Lagrangian is a bound, so an early end only leaves it less tight.
        if not dual.success or bound - dual.fun < _GAP:
            break
        tried = _STEADYING * best + (1 - _STEADYING) * dual.x[1:]
    return float(need.direction * bound / need.patients)
