"""Split a function into the part that depends on its argument and the part that does not.

A criterion does much work on the parameters alone. The solver's loop varies only the allocation,
so that work is hoisted out of the loop.
"""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array
from jax.extend.core import JaxprEqn, Var

from jaxcara.tracing.jaxprs import Atom, Evaluator, bind, constants_of, evaluate, read, variables


@dataclasses.dataclass(frozen=True, eq=False)
class Hoisted:
    """The equations that depend on the argument. `inputs` are the argument, then the constants."""

    equations: list[JaxprEqn]
    inputs: list[Var]
    result: Atom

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

    known = evaluate(early, constants_of(traced))
    read_late = [atom for equation in late for atom in equation.invars] + [result]
    needed = list(dict.fromkeys(atom for atom in variables(read_late) if atom in known))
    constants = [jax.numpy.asarray(known[variable]) for variable in needed]
    return Hoisted(late, [argument, *needed], result), constants
