"""Keep a batch of small matrices from hanging the process on a CPU.

jaxlib hands a large batch of factorizations to its thread pool and waits for it, even if it is
itself running on that pool. When there are as many such calls at once as there are cores, none of
them ever ends. It runs a small batch directly, so we cut each large batch into small ones.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import JaxprEqn, jaxprs_in_params

from jaxcara.hints import Result
from jaxcara.tracing.jaxprs import avals, bind, call_rewritten, called, interpret

_ROUTINES = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product"),
    *("lu", "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal"),
}
# jaxlib's threshold is 200,000 operations. No routine counts as many as 32 n^3 for a matrix.
_MOST_CUBES = 200_000 // 32


def _is_affected(equation: JaxprEqn) -> bool:
    if equation.primitive.name in _ROUTINES:
        return math.prod(avals(equation.invars)[0].shape[:-2]) > _most_matrices(equation)
    bodies = jaxprs_in_params(equation.params)
    return any(_is_affected(each) for body in bodies for each in body.eqns)


def _most_matrices(equation: JaxprEqn) -> int:
    batch = avals(equation.invars)[0].ndim - 2
    side = max(1, *(size for aval in avals(equation.invars) for size in aval.shape[batch:]))
    return max(1, _MOST_CUBES // side**3)


def _rewritten(setting: Any) -> object:
    """An equation's parameter, with the same done to the body of any loop or branch in it."""
    if isinstance(setting, tuple):
        return getattr(type(setting), "_make", tuple)(map(_rewritten, setting))
    if not hasattr(setting, "in_avals"):
        return setting
    return jax.make_jaxpr(lambda *given: interpret(setting, given, _step))(*setting.in_avals)


def _step(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    if not _is_affected(equation):
        return bind(equation, operands)
    if (body := called(equation)) is not None:
        return interpret(body, operands, _step)
    if equation.primitive.name not in _ROUTINES:
        settings = {name: _rewritten(value) for name, value in equation.params.items()}
        return bind(equation.replace(params=settings), operands)
    batch = operands[0].shape[:-2]
    listed = [each.reshape(-1, *each.shape[len(batch) :]) for each in operands]
    found = lax.map(functools.partial(bind, equation), listed, batch_size=_most_matrices(equation))
    return [each.reshape(*batch, *each.shape[1:]) for each in found]


def in_small_batches(function: Callable[..., Result]) -> Callable[..., Result]:
    """Return a function with the same values, for use under `jit`. It is not for `grad`."""

    @functools.wraps(function)
    def rewritten(*arguments: object) -> Result:
        return call_rewritten(
            lambda: function(*arguments), lambda traced: interpret(traced, [], _step)
        )

    return rewritten
