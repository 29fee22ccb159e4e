"""What a solver is, and what it returns."""

import abc
import enum
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax import Array

from jaxcara.tracing.pytrees import Module

Objective = Callable[[Array], Array]


class Status(enum.IntEnum):
    """How a solve ended."""

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NOT_FINITE = 3
    INFEASIBLE = 4

    @property
    def advice(self) -> str:
        """What happened, and what to try."""
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "the optimality residual is within the tolerance.",
    Status.MAX_STEPS: (
        "the solver ran out of steps. Check that the criterion is smooth and has a minimum, "
        "set a floor, or raise max_steps."
    ),
    Status.STALLED: (
        "no step lowers the criterion, yet the point is not stationary. It or a constraint may "
        "have a kink or a jump there."
    ),
    Status.NOT_FINITE: (
        "the target's formula, or its criterion, constraints or their derivatives at the starting "
        "allocation, are NaN or infinite. Look for 0/0, the log or root of a negative number, or "
        "an overflow."
    ),
    Status.INFEASIBLE: "no allocation meets the constraints.",
}


class Solution(Module):
    """An allocation, and how well it was solved.

    Attributes:
        allocation: Shares as `[strata, arms]`. After a failure it is only the last point reached.
        residual: The distance from optimality that the solver compared with its tolerance.
        status: A `Status`; under `jit`, its integer.
        steps: The number of points at which the criterion was evaluated.
        multipliers: For each entry of the constraints, in order, the rate at which the least
            criterion would fall if it were eased: 0 if it does not bind. None without constraints.
    """

    allocation: Array
    residual: Array
    status: Array
    steps: Array
    multipliers: Array | None = None

    @property
    def converged(self) -> Array:
        """Whether `allocation` is an optimum."""
        return self.status == Status.CONVERGED.value


def exact(allocation: Array) -> Solution:
    """The solution that a closed form gives."""
    status = jnp.where(jnp.isfinite(allocation).all(), Status.CONVERGED, Status.NOT_FINITE)
    zero = jnp.zeros((), allocation.dtype)
    return Solution(allocation, zero, status.astype(jnp.int32), jnp.zeros((), jnp.int32))


class Solver(Module, abc.ABC):
    """A search over rows that sum to one and stay at or above `floor`."""

    if TYPE_CHECKING:

        @property
        def tolerance(self) -> float: ...

    def _for_shared_parameters(self) -> "Solver":
        """The form of this solver that suits a criterion of a model's information matrix."""
        return self

    @abc.abstractmethod
    def search(self, objective: Objective, start: Array, floor: Array, warm: bool) -> Solution:
        """Minimize from `start`, which is the answer to a nearby problem if `warm`."""
