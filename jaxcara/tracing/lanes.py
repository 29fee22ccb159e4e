"""`vmap` for an unrolled function: each value gains a last axis, with a lane for each input.

It gives what `jax.vmap` gives. But it traces each loop once, where `vmap` traces it several times
to learn what varies, and it hands the elementwise steps to `kernels`.
"""

import functools
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxcara.tracing.array_rules import ELEMENTWISE
from jaxcara.tracing.elementwise import ALONE, elementwise
from jaxcara.tracing.jaxprs import Atom, avals, bind, interpret, is_plain_loop, loop_operands
from jaxcara.tracing.kernels import Step, compute, given
from jaxcara.tracing.lane_rules import (
    BY_PLACE,
    REDUCTIONS,
    RULES,
    reaches_one_window,
    reduced,
    window,
)


class _Value(NamedTuple):
    """An array or the step that gives it, and whether it has lanes."""

    step: Step | Array
    varies: bool


def _varying_results(jaxpr: ClosedJaxpr, arguments: Sequence[bool]) -> list[bool]:
    """Which results differ between lanes, given which arguments do."""

    def step(equation: JaxprEqn, operands: list[bool]) -> list[bool]:
        if is_plain_loop(equation):
            return _varying_carry(equation, operands)
        return [any(operands)] * len(equation.outvars)

    def varies(flags: dict[Var, bool], atom: Atom) -> bool:
        return not isinstance(atom, Literal) and flags[atom]

    return interpret(jaxpr, arguments, step, varies, [False] * len(jaxpr.consts))


def _varying_carry(loop: JaxprEqn, operands: list[bool]) -> list[bool]:
    for_test, for_body, carry = loop_operands(loop, operands)
    while True:
        (test,) = _varying_results(loop.params["cond_jaxpr"], for_test + carry)
        after = _varying_results(loop.params["body_jaxpr"], for_body + carry)
        wider = [test or old or new for old, new in zip(carry, after, strict=True)]
        if wider == carry:
            return carry
        carry = wider


class _Lanes:
    def __init__(self, count: int) -> None:
        self._count = count
        self._effects: list[Step] = []

    def compute(self, wanted: list[Step | Array]) -> list[Array]:
        """Compute these, and what has an effect, such as a user's `jax.debug.print`."""
        effects, self._effects = self._effects, []
        return compute([*wanted, *effects])[: len(wanted)]

    def _results(self, equation: JaxprEqn, together: Step, varies: list[bool]) -> list[_Value]:
        if equation.effects:
            self._effects.append(together)
        return [_Value(Step(itemgetter(i), [together]), flag) for i, flag in enumerate(varies)]

    def spread(
        self, value: _Value, own: tuple[int, ...], shape: tuple[int, ...] | None = None
    ) -> Step | Array:
        """Give lanes to a value whose shape is `own`, and broadcast it to `shape`."""
        shape = own if shape is None else shape
        if value.varies and own == shape:
            return value.step
        axes = [*range(len(own)), len(shape)] if value.varies else range(len(own))
        whole = (*shape, self._count)
        return Step(lambda x: lax.broadcast_in_dim(x, whole, axes), [value.step])

    def run(self, jaxpr: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        def read(values: dict[Var, _Value], atom: Atom) -> _Value:
            return _Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

        constants = [_Value(given(constant), False) for constant in jaxpr.consts]
        return interpret(jaxpr, arguments, self._evaluate, read, constants)

    def _step(
        self,
        function: Callable[..., Array],
        operands: list[Step | Array],
        aval: ShapedArray,
        fuses: bool = True,
    ) -> _Value:
        # An array of random keys cannot be summed, which is how a kernel ends.
        fuses = fuses and isinstance(aval.dtype, np.dtype)
        return _Value(Step(function, operands, (*aval.shape, self._count) if fuses else None), True)

    def _evaluate(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, params = equation.primitive.name, equation.params
        steps, varies = [each.step for each in operands], [each.varies for each in operands]
        shapes = [aval.shape for aval in avals(equation.invars)]

        def apart(function: Callable[[list[Array]], list[Array]]) -> list[_Value]:
            together = Step(lambda *arrays: function(list(arrays)), steps)
            if name in ("gather", "dynamic_slice") and any(varies[1:]):
                # Fused into a kernel, a look-up would keep all of it off the vector unit.
                together = Step(lax.optimization_barrier, [together])
            return self._results(equation, together, [any(varies)] * len(equation.outvars))

        if not any(varies):
            return apart(functools.partial(bind, equation))
        if is_plain_loop(equation):
            return self._loop(equation, operands, _varying_carry(equation, varies))
        if name in ELEMENTWISE:
            (result,) = avals(equation.outvars)
            steps = [
                self.spread(value, shape, result.shape) if value.varies or shape else value.step
                for value, shape in zip(operands, shapes, strict=True)
            ]
            function = functools.partial(elementwise, equation)
            return [self._step(function, steps, result, name not in ALONE)]
        if name == "dynamic_slice" and varies[0]:
            return apart(lambda x: [window(x[0], x[1:], params["slice_sizes"])])
        if name == "dynamic_update_slice" and not any(varies[2:]):
            steps[:2] = map(self.spread, operands[:2], shapes)
            return apart(lambda x: bind(equation, [*x, jnp.zeros_like(x[2])]))
        if name in BY_PLACE and reaches_one_window(equation) and (varies[0] or name != "gather"):
            steps = list(map(self.spread, operands, shapes))
            return apart(lambda x: [BY_PLACE[name](*x, **params)])
        if name == "pad" and not varies[1]:
            return apart(lambda x: [lax.pad(x[0], x[1], (*params["padding_config"], (0, 0, 0)))])
        is_empty = any(0 in shape for shape in shapes)
        if name in REDUCTIONS and not is_empty:
            shape = (*shapes[0], self._count)
            return [_Value(reduced(REDUCTIONS[name], steps[0], shape, params["axes"]), True)]
        if name in RULES and not is_empty:
            steps = list(map(self.spread, operands, shapes))
            return apart(lambda x: jax.tree.leaves(RULES[name](*x, **params)))
        axes = [-1 if flag else None for flag in varies]
        return apart(jax.vmap(functools.partial(bind, equation), (axes,), -1))

    def _loop(self, loop: JaxprEqn, operands: list[_Value], varies: list[bool]) -> list[_Value]:
        for_test, for_body, initial = loop_operands(loop, operands)
        carried, fixed = avals(loop.outvars), for_test + for_body

        def widen(carry: list[_Value]) -> list[_Value]:
            return [
                _Value(self.spread(value, aval.shape), True) if flag else value
                for value, aval, flag in zip(carry, carried, varies, strict=True)
            ]

        def tested(for_test: list[_Value], carry: list[_Value]) -> list[Step | Array]:
            (going,) = self.run(loop.params["cond_jaxpr"], for_test + carry)
            return [value.step for value in (going, *carry)]

        def advance(constants: list[_Value], state: list[Array]) -> list[Array]:
            going, *old = map(_Value, map(given, state), [state[0].ndim > 0, *varies])
            new = widen(self.run(loop.params["body_jaxpr"], constants[len(for_test) :] + old))
            if going.varies:
                # A lane that has finished keeps its values while the others go on.
                masks = {aval.shape: self.spread(going, (), aval.shape) for aval in carried}
                new = [
                    self._step(lax.select, [masks[aval.shape], after.step, before.step], aval)
                    for aval, after, before in zip(carried, new, old, strict=True)
                ]
            return self.compute(tested(constants[: len(for_test)], new))

        def repeat(*arrays: Array) -> list[Array]:
            constants = [_Value(given(arrays[i]), each.varies) for i, each in enumerate(fixed)]
            body, first = functools.partial(advance, constants), list(arrays[len(fixed) :])
            return lax.while_loop(lambda state: state[0].any(), body, first)[1:]

        steps = [value.step for value in fixed] + tested(for_test, widen(initial))
        return self._results(loop, Step(repeat, steps), varies)


def map_lanes(
    function: Callable[[list[Array]], list[Array]],
    arrays: list[Array],
    example: list[jax.ShapeDtypeStruct],
) -> list[Array]:
    """Apply an unrolled function along the first axis of `arrays`. `example` is one entry."""
    traced = jax.make_jaxpr(function)(example)
    lanes = _Lanes(len(arrays[0]))
    arguments = [_Value(given(jnp.moveaxis(array, 0, -1)), True) for array in arrays]
    found = zip(lanes.run(traced, arguments), traced.out_avals, strict=True)
    results = lanes.compute([lanes.spread(value, aval.shape) for value, aval in found])
    return [jnp.moveaxis(result, -1, 0) for result in results]
