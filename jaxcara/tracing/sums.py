"""Find whether a function of a table depends on it only through a few sums over its rows."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jaxcara.tracing.jaxprs import bind, called, evaluate, interpret, variables
from jaxcara.tracing.rows import is_row_by_row, is_sum_of_rows, long_axis


class Sums(NamedTuple):
    """`function(x) == outer(inner(x))`, and `inner` adds up a vector of `size` for each row."""

    inner: Callable[[Array], Array]
    outer: Callable[[Array], Array]
    size: int


def _inline(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    if equation.primitive.name == "jit":
        return interpret(called(equation), operands, _inline)
    return bind(equation, operands)


def _reached(equations: list[JaxprEqn], start: set[Any]) -> Iterator[JaxprEqn]:
    for equation in equations:
        if start.intersection(variables(equation.invars)):
            start.update(equation.outvars)
            yield equation


def _keeps_rows(equation: JaxprEqn, of_rows: set[Any], rows: int) -> bool:
    if (body := called(equation)) is None:
        return is_row_by_row(equation, rows)
    pairs = zip(body.invars, equation.invars, strict=True)
    inside = {inner for inner, outer in pairs if of_rows.intersection(variables([outer]))}
    return all(long_axis(aval.shape, rows) is not None for aval in body.out_avals) and all(
        _keeps_rows(each, inside, rows) for each in _reached(body.eqns, inside)
    )


def as_sums(function: Callable[[Array], Array], example: Array) -> Sums | None:
    """Split `function`, or return None if its rows meet in any other way than a sum."""
    rows = len(example)
    if long_axis(example.shape, rows) is None:
        return None
    nested = jax.make_jaxpr(function)(example)
    traced = jax.make_jaxpr(lambda x: interpret(nested, [x], _inline))(example)
    (argument,), (result,) = traced.invars, traced.outvars
    of_rows, sums = {argument}, []
    of_sums: set[Any] = set()
    constant, inner, outer = [], [], []
    for equation in traced.eqns:
        operands = variables(equation.invars)
        if of_sums.intersection(operands):
            if of_rows.intersection(operands):
                return None
            of_sums.update(equation.outvars)
            outer.append(equation)
        elif not of_rows.intersection(operands):
            constant.append(equation)
        elif is_sum_of_rows(equation, rows) and equation.outvars[0].aval.dtype == example.dtype:
            sums += equation.outvars
            of_sums.update(equation.outvars)
            inner.append(equation)
        elif _keeps_rows(equation, of_rows, rows):
            of_rows.update(equation.outvars)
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
