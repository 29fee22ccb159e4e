"""Reverse-mode derivatives of functions that hold a loop of unknown length."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr

from jaxcara.hints import Result, Values
from jaxcara.tracing.jaxprs import call_rewritten, constants_of, evaluate, is_real, read
from jaxcara.tracing.pytrees import is_traced

_Flat = Callable[[list[Array]], list[Array]]


def reversible(function: Callable[[], Result]) -> Result:
    """Call `function` so that `jax.grad` can pass through it, to the numbers that it closes over.

    JAX cannot run a `while_loop` backwards. If a derivative passes through one, the whole Jacobian
    is found in forward mode, at a cost that grows with the count of those numbers.
    """
    return call_rewritten(function, _with_rule)


def _with_rule(traced: ClosedJaxpr) -> list[Array]:
    """Evaluate a trace through `_call`, as a function of the tracers among its constants."""
    constants = constants_of(traced)
    inputs = [variable for variable, value in constants.items() if is_traced(value)]
    # The rule's function must close over no tracer, and so not over `traced` either.
    fixed = {variable: value for variable, value in constants.items() if not is_traced(value)}
    equations, outputs = traced.eqns, traced.outvars

    def flat(numbers: list[Array]) -> list[Array]:
        values = evaluate(equations, fixed | dict(zip(inputs, numbers, strict=True)))
        return [jnp.asarray(read(values, output)) for output in outputs]

    return _call(flat, [constants[variable] for variable in inputs])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _call(function: _Flat, numbers: list[Array]) -> list[Array]:
    return function(numbers)


def _can_reverse(function: _Flat, numbers: list[Array]) -> bool:
    def pulled_back(numbers: list[Array]) -> tuple[list[Array]]:
        results, pull = jax.vjp(lambda given: list(filter(is_real, function(given))), numbers)
        return pull(results)

    try:
        jax.eval_shape(pulled_back, numbers)
    except ValueError:
        # An error that is not about reverse mode is raised again in forward mode.
        return False
    return True


@functools.partial(_call.defjvp, symbolic_zeros=True)
def _differentiate(
    function: _Flat, primals: tuple[list[Array]], tangents: tuple[list[Array]]
) -> tuple[list[Array], list[Any]]:
    (numbers,), (all_changes,) = primals, tangents
    places = [i for i, change in enumerate(all_changes) if not isinstance(change, SymbolicZero)]
    varied, changes = [numbers[i] for i in places], [all_changes[i] for i in places]

    def of_varied(given: list[Array]) -> list[Array]:
        replaced = dict(zip(places, given, strict=True))
        return function([replaced.get(i, number) for i, number in enumerate(numbers)])

    if _can_reverse(of_varied, varied):
        return jax.jvp(of_varied, (varied,), (changes,))

    def real_and_all(given: list[Array]) -> tuple[dict[int, Array], list[Array]]:
        results = of_varied(given)
        return {i: result for i, result in enumerate(results) if is_real(result)}, results

    jacobians, results = jax.jacfwd(real_and_all, has_aux=True)(varied)

    def change_of(index: int, result: Array) -> Values:
        if index not in jacobians:
            return np.zeros(result.shape, jax.dtypes.float0)
        pairs = zip(jacobians[index], changes, strict=True)
        terms = [jnp.tensordot(block, change, change.ndim) for block, change in pairs]
        return sum(terms, jnp.zeros_like(result)).astype(result.dtype)

    return results, [change_of(index, result) for index, result in enumerate(results)]
