"""The steps that all our interpreters of a jaxpr share.

A jaxpr is JAX's record of a traced function: a list of equations, each of which applies one
primitive to variables and literals. We rewrite a function by tracing it, and then evaluating its
equations in our own way. The values need not be arrays, so their type is left open here.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxcara.hints import Result

Operand = TypeVar("Operand")
Atom: TypeAlias = Var | Literal
# It takes an equation and its operands, and returns its results, as `bind` does.
Evaluator = Callable[[JaxprEqn, list[Any]], Sequence[Any]]
# It takes the values so far and an atom, and returns the atom's value, as `read` does.
Reader = Callable[[dict[Var, Any], Atom], object]

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def bind(equation: JaxprEqn, operands: Sequence[object]) -> list[Array]:
    """Evaluate one equation as JAX would."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def read(values: dict[Var, Operand], atom: Atom) -> Operand:
    return atom.val if isinstance(atom, Literal) else values[atom]


def evaluate(
    equations: Sequence[JaxprEqn],
    values: dict[Var, Operand],
    step: Evaluator = bind,
    reader: Reader = read,
) -> dict[Var, Operand]:
    """Add the results of the equations to `values`, and return it."""
    for equation in equations:
        results = step(equation, [reader(values, atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return values


def constants_of(traced: ClosedJaxpr) -> dict[Var, Array]:
    """The arrays that a traced function closes over."""
    return dict(zip(traced.constvars, traced.consts, strict=True))


def interpret(
    traced: ClosedJaxpr,
    arguments: Sequence[object],
    step: Evaluator = bind,
    reader: Reader = read,
    constants: Sequence[object] = (),
) -> list[Any]:
    """Call a traced function, with `step` for `bind`, and any `constants` in place of its own."""
    given = [*(constants or traced.consts), *arguments]
    values = dict(zip([*traced.constvars, *traced.invars], given, strict=True))
    evaluate(traced.eqns, values, step, reader)
    return [reader(values, atom) for atom in traced.outvars]


def call_rewritten(
    function: Callable[[], Result], run: Callable[[ClosedJaxpr], Sequence[Array]]
) -> Result:
    """Trace `function`, evaluate the trace by `run`, and give the results their structure back."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(shapes), run(traced))


def called(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The function that an equation merely calls, as that of a nested `jit`."""
    return equation.params.get(_CALLS.get(equation.primitive.name, ""))


def avals(atoms: Sequence[Any]) -> list[ShapedArray]:
    """The shape and dtype of each atom."""
    return [atom.aval for atom in atoms]


def variables(atoms: Sequence[Atom]) -> list[Var]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def is_real(array: Any) -> bool:
    """Whether an array, or an atom's `aval`, holds floating-point numbers."""
    return jnp.issubdtype(array.dtype, jnp.floating)


def is_plain_loop(equation: JaxprEqn) -> bool:
    """Whether it is a `while` whose test is one truth value, and not a batch of them."""
    is_loop = equation.primitive.name == "while"
    return is_loop and not equation.params["cond_jaxpr"].out_avals[0].shape


def loop_operands(equation: JaxprEqn, operands: list[Operand]) -> tuple[list[Operand], ...]:
    """Split a `while`'s operands: the test's constants, the body's, and the first carry."""
    test_end = equation.params["cond_nconsts"]
    body_end = test_end + equation.params["body_nconsts"]
    return operands[:test_end], operands[test_end:body_end], operands[body_end:]
