"""Split a function into the part that depends on its argument and the part that does not."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxcara.tracing.jaxprs import Evaluator, bind, evaluate, read, variables


@dataclasses.dataclass(frozen=True, eq=False)
class Hoisted:
    """The equations that depend on the argument. `inputs` are it, and then the constants."""

    equations: list[Any]
    inputs: list[Any]
    result: Any

    def __call__(self, x: Array, constants: list[Array], step: Evaluator = bind) -> Array:
        values = dict(zip(self.inputs, [x, *constants], strict=True))
        return jax.numpy.asarray(read(evaluate(self.equations, values, step), self.result))


def hoist(function: Callable[[Array], Array], example: Array) -> tuple[Hoisted, list[Array]]:
    """Return `rest` and `constants` such that `function(x) == rest(x, constants)`.

    Whatever does not depend on `x` is computed here, once, and not in each step of a loop that
    calls `rest`. And `rest` closes over no tracer, as a custom derivative rule demands.
    """
    traced = jax.make_jaxpr(function)(example)
    (argument,), (result,) = traced.invars, traced.outvars
    varying = {argument}
    early, late = [], []
    for equation in traced.eqns:
        if varying.intersection(variables(equation.invars)):
            varying.update(equation.outvars)
            late.append(equation)
        else:
            early.append(equation)

    known = dict(zip(traced.constvars, traced.consts, strict=True))
    evaluate(early, known)
    read_late = [atom for equation in late for atom in equation.invars] + [result]
    needed = list(dict.fromkeys(atom for atom in variables(read_late) if atom in known))
    constants = [jax.numpy.asarray(known[variable]) for variable in needed]
    return Hoisted(late, [argument, *needed], result), constants
