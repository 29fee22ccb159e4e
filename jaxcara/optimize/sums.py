"""Find whether a function of a table depends on it only through a few sums over its rows.

Most criteria do: they add up a term for each stratum, and then combine the totals. Their Hessian
has a structure that `separable.py` solves in time linear in the strata. We find the sums by
following the rows through the function's trace, so a user's criterion needs to declare nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from jaxcara.tracing.jaxprs import Atom, bind, called, constants_of, evaluate, interpret, variables
from jaxcara.tracing.rows import axis_after, is_sum_of_rows


class Sums(NamedTuple):
    """`function(x) == outer(inner(x))`, where `inner` gives `size` sums over the rows."""

    inner: Callable[[Array], Array]
    outer: Callable[[Array], Array]
    size: int


def _inline(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    if equation.primitive.name == "jit":
        return interpret(equation.params["jaxpr"], operands, _inline)
    return bind(equation, operands)


def _axes(atoms: list[Atom], of_rows: dict[Var, int]) -> list[int | None]:
    return [None if isinstance(atom, Literal) else of_rows.get(atom) for atom in atoms]


def _follow(equation: JaxprEqn, of_rows: dict[Var, int]) -> bool:
    """Add the results' axes of rows to `of_rows`. Return False if the equation mixes rows."""
    given = _axes(equation.invars, of_rows)
    if set(given) <= {None}:
        return True
    if (body := called(equation)) is None:
        found = [axis_after(equation, given)] * len(equation.outvars)
    else:
        pairs = zip(body.invars, given, strict=True)
        inside = {variable: axis for variable, axis in pairs if axis is not None}
        if not all(_follow(each, inside) for each in body.eqns):
            return False
        found = _axes(body.outvars, inside)
    results = zip(equation.outvars, found, strict=True)
    of_rows.update((variable, axis) for variable, axis in results if axis is not None)
    return None not in found


def as_sums(function: Callable[[Array], Array], example: Array) -> Sums | None:
    """Split `function`, or return None if its rows meet in any other way than a sum."""
    nested = jax.make_jaxpr(function)(example)
    traced = jax.make_jaxpr(lambda x: interpret(nested, [x], _inline))(example)
    (argument,), (result,) = traced.invars, traced.outvars
    # `of_rows` has the variables that still have rows, and `of_sums` those that depend on a sum.
    of_rows, sums = {argument: 0}, []
    of_sums: set[Var] = set()
    constant, inner, outer = [], [], []
    for equation in traced.eqns:
        operands, axes = variables(equation.invars), _axes(equation.invars, of_rows)
        has_rows = not set(axes) <= {None}
        if of_sums.intersection(operands):
            if has_rows:
                return None
            of_sums.update(equation.outvars)
            outer.append(equation)
        elif not has_rows:
            constant.append(equation)
        elif is_sum_of_rows(equation, axes) and equation.outvars[0].aval.dtype == example.dtype:
            sums += equation.outvars
            of_sums.update(equation.outvars)
            inner.append(equation)
        elif _follow(equation, of_rows):
            inner.append(equation)
        else:
            return None
    if not of_sums.intersection(variables([result])):
        return None
    known = evaluate(constant, constants_of(traced))
    sizes = [total.aval.size for total in sums]

    def summed(x: Array) -> Array:
        values = evaluate(inner, known | {argument: x})
        return jnp.concatenate([values[total].ravel() for total in sums])

    def combined(totals: Array) -> Array:
        parts = zip(sums, jnp.split(totals, np.cumsum(sizes)[:-1]), strict=True)
        return evaluate(outer, known | {s: part.reshape(s.aval.shape) for s, part in parts})[result]

    return Sums(summed, combined, sum(sizes))
