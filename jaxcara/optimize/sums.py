"""Find whether a function of a table depends on it only through a few sums over its rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jaxcara.tracing.jaxprs import bind, called, evaluate, interpret, variables
from jaxcara.tracing.rows import axis_after, is_sum_of_rows


class Sums(NamedTuple):
    """`function(x) == outer(inner(x))`, and `inner` adds up a vector of `size` for each row."""

    inner: Callable[[Array], Array]
    outer: Callable[[Array], Array]
    size: int


def _inline(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    if equation.primitive.name == "jit":
        return interpret(called(equation), operands, _inline)
    return bind(equation, operands)


def _axes(atoms: list[Any], of_rows: dict[Any, int]) -> list[int | None]:
    return [None if isinstance(atom, Literal) else of_rows.get(atom) for atom in atoms]


def _follow(equation: JaxprEqn, of_rows: dict[Any, int]) -> bool:
    """Note the results' axes of rows, and tell whether every row kept to itself."""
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
    of_rows, sums = {argument: 0}, []
    of_sums: set[Any] = set()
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
    known = evaluate(constant, dict(zip(traced.constvars, traced.consts, strict=True)))
    sizes = [total.aval.size for total in sums]

    def summed(x: Array) -> Array:
        values = evaluate(inner, known | {argument: x})
        return jnp.concatenate([values[total].ravel() for total in sums])

    def combined(totals: Array) -> Array:
        parts = zip(sums, jnp.split(totals, np.cumsum(sizes)[:-1]), strict=True)
        return evaluate(outer, known | {s: part.reshape(s.aval.shape) for s, part in parts})[result]

    return Sums(summed, combined, sum(sizes))
