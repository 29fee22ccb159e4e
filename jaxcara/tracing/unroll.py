"""Rewrite a function on small arrays as one on scalars, or on the columns of a long table.

Under `map_lanes`, each scalar then becomes one contiguous vector over the batch, which a CPU runs
at full width with no reduction, transpose or gather. Constant zeros drop out on the way. An
operation that has no rule here, or a large array, runs as it stands: any function unrolls.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxcara.tracing.array_rules import ELEMENTWISE, RULES, Grid, each, grid_of
from jaxcara.tracing.grids import Unrolling, Value, is_grid
from jaxcara.tracing.jaxprs import (
    avals,
    bind,
    called,
    interpret,
    is_plain_loop,
    loop_operands,
    read,
)
from jaxcara.tracing.rows import axis_after, is_sum_of_rows
from jaxcara.tracing.scalars import Arithmetic, Scalar, equals


class _Interpreter:
    def __init__(self, how: Unrolling) -> None:
        self.how = how
        self.arithmetic = Arithmetic()

    def run(self, jaxpr: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
        def as_grid(values: dict[Var, Value], atom: Any) -> Value:
            value = self.how.split(read(values, atom), atom.aval)
            if not isinstance(atom, Literal):
                values[atom] = value
            return value

        return interpret(jaxpr, arguments, self.evaluate, as_grid)

    def evaluate(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Value]:
        if (body := called(equation)) is not None:
            return self.run(body, operands)
        if is_plain_loop(equation):
            return self.loop(equation, operands)
        forms = list(map(self.how.form, avals(equation.outvars)))
        if forms and all(map(is_grid, operands)) and all(form is not None for form in forms):
            grids = self.by_rule(equation, operands, forms[0])
            if grids is not None:
                return grids if equation.primitive.multiple_results else [grids]
        return bind(equation, list(map(self.how.join, operands, avals(equation.invars))))

    def by_rule(self, equation: JaxprEqn, grids: list[Grid], form: Any) -> Any:
        """The grid or grids that an equation gives, or None to leave it to XLA."""
        name, params = equation.primitive.name, equation.params
        axes = list(map(self.how.axis, avals([*equation.invars, *equation.outvars])))
        if name not in RULES and name not in ELEMENTWISE:
            return None

        def rule(*grids: Grid) -> Any:
            if name in RULES:
                return RULES[name](self.arithmetic, form, *grids, **params)
            apply = self.arithmetic.apply
            return each(functools.partial(apply, equation.primitive, form.dtype, **params), *grids)

        given, results = axes[: len(grids)], set(axes[len(grids) :])
        if set(axes) == {None}:
            return rule(*grids)
        if None not in results:
            spreads = name in ELEMENTWISE or name == "broadcast_in_dim"
            return rule(*grids) if spreads or results == {axis_after(equation, given)} else None
        if axes[0] is None or results != {None}:
            return None
        # The result has no long axis. Remove it from each column, and apply the rule to the rest.
        if name.startswith("reduce_"):
            return rule(each(functools.partial(self.reduced, name), grids[0]))
        is_sum = None not in given and is_sum_of_rows(equation, given)
        if is_sum and (terms := rule(*grids)) is not None:
            total = "reduce_or" if form.dtype == bool else "reduce_sum"
            return each(functools.partial(self.reduced, total), terms)
        if name == "dynamic_slice" and form.shape[axes[0]] == 1:
            at_row = functools.partial(_at_row, grids[1 + axes[0]].item())
            return rule(each(at_row, grids[0]), *grids[1:])
        return None

    def reduced(self, name: str, entry: Scalar) -> Scalar:
        if equals(entry, 0):
            return entry
        reduce = getattr(lax, name)
        return self.arithmetic.once(name, [entry], lambda: reduce(self.how.column(entry), (0,)))

    def loop(self, equation: JaxprEqn, operands: list[Value]) -> list[Value]:
        for_test, for_body, initial = loop_operands(equation, operands)

        def entries(value: Grid, aval: ShapedArray) -> list[Scalar]:
            is_long = self.how.axis(aval) is not None
            return list(map(self.how.column, value.flat) if is_long else value.flat)

        def to_carry(values: list[Value]) -> list[Any]:
            pairs = zip(values, avals(equation.outvars), strict=True)
            return [entries(value, aval) if is_grid(value) else value for value, aval in pairs]

        def from_carry(carry: list[Any]) -> list[Value]:
            pairs = zip(carry, initial, strict=True)
            return [grid_of(part, like.shape) if is_grid(like) else part for part, like in pairs]

        def call(name: str, constants: list[Value], carry: list[Any]) -> list[Value]:
            with self.arithmetic.scope():
                return self.run(equation.params[name], constants + from_carry(carry))

        return from_carry(
            lax.while_loop(
                lambda carry: call("cond_jaxpr", for_test, carry)[0].item(),
                lambda carry: to_carry(call("body_jaxpr", for_body, carry)),
                to_carry(initial),
            )
        )


def _at_row(row: Scalar, entry: Scalar) -> Scalar:
    if not np.ndim(entry):
        return entry
    return lax.dynamic_index_in_dim(entry, row, keepdims=False, allow_negative_indices=False)


def unroll(traced: ClosedJaxpr, arguments: Sequence[Array], how: Unrolling) -> list[Array]:
    """Call a traced function, under `jit`."""
    return list(map(how.join, _Interpreter(how).run(traced, arguments), traced.out_avals))
