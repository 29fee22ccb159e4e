"""The few steps that every interpreter of a jaxpr here shares."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import JaxprEqn, Literal

Evaluator = Callable[[JaxprEqn, list[Any]], list[Any]]

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def bind(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Evaluate one equation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def evaluate(
    equations: Sequence[JaxprEqn], values: dict[Any, Any], step: Evaluator = bind
) -> dict[Any, Any]:
    """Add the results of the equations to `values`, and return it."""
    for equation in equations:
        results = step(equation, [read(values, atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return values


def interpret(closed: Any, arguments: Sequence[Any], step: Evaluator) -> list[Any]:
    """Call a traced function, with `step` in place of `bind`."""
    values = dict(
        zip([*closed.constvars, *closed.invars], [*closed.consts, *arguments], strict=True)
    )
    evaluate(closed.eqns, values, step)
    return [read(values, atom) for atom in closed.outvars]


def called(equation: JaxprEqn) -> Any:
    """The function that an equation only calls, or None."""
    name = _CALLS.get(equation.primitive.name)
    return name and equation.params[name]


def read(values: dict[Any, Any], atom: Any) -> Any:
    return atom.val if isinstance(atom, Literal) else values[atom]


def avals(atoms: Sequence[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def is_plain_loop(equation: JaxprEqn) -> bool:
    """Whether it is a `while` whose test is one truth value, and not a batch of them."""
    is_loop = equation.primitive.name == "while"
    return is_loop and not equation.params["cond_jaxpr"].out_avals[0].shape


def loop_operands(equation: JaxprEqn, operands: list[Any]) -> tuple[list[Any], ...]:
    """Split a `while`'s operands: the test's constants, the body's, and the first carry."""
    test_end = equation.params["cond_nconsts"]
    body_end = test_end + equation.params["body_nconsts"]
    return operands[:test_end], operands[test_end:body_end], operands[body_end:]
