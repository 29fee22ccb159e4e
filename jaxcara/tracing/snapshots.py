"""Take a snapshot of what a user's function computes now, for `live.py`.

The function is traced, and the trace is split in two. The operations are everything that decides
the compiled code: primitives, shapes and indices. The numbers are the real constants that it has
read, such as a global's value, which can be passed to that code as arguments. Two snapshots with
equal operations can therefore share one compiled program.

A loop or a nested `jit` is not split: the constants inside its body count among the operations.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.tree_util import PyTreeDef

from jaxcara.hints import Values
from jaxcara.tracing.jaxprs import Atom, bind, constants_of, interpret, is_real, read

# JAX caches how it traced the bodies of the user's own `jit`, `scan` and `cond`. This context is
# part of that cache's key, so a new value makes it trace them again.
_FRESH_TRACE = jax.make_user_context(default_value=0)
_TRACE_NUMBERS = itertools.count(1)
_LIBRARIES = (str(Path(jax.__file__).parent), str(Path(__file__).parent.parent))


@dataclasses.dataclass(frozen=True)
class Operations:
    """A traced function without its real numbers. Equal ones share a compiled program."""

    fingerprint: Hashable
    results: PyTreeDef
    traced: ClosedJaxpr = dataclasses.field(compare=False)

    def __call__(self, numbers: Sequence[Values], arguments: Sequence[object]) -> Any:
        """Run the function with these numbers in place of those that it was traced with."""
        given = iter(numbers)
        constants = [
            next(given) if _is_number(variable, self.traced) else constant
            for variable, constant in constants_of(self.traced).items()
        ]

        def operand(values: dict[Var, Array], atom: Atom) -> Values:
            return next(given) if _is_real_literal(atom) else read(values, atom)

        results = interpret(self.traced, arguments, bind, operand, constants)
        return jax.tree.unflatten(self.results, results)


def snapshot(
    function: Callable[..., object], shapes: Sequence[object]
) -> tuple[Operations, list[np.ndarray]]:
    """Trace `function` anew. The numbers are in the order in which the operations ask for them."""

    def trace() -> tuple[ClosedJaxpr, object]:
        return jax.make_jaxpr(lambda *arrays: function(*arrays), return_shape=True)(*shapes)

    traced, results = trace()
    if _has_own_bodies(traced):
        with _FRESH_TRACE(next(_TRACE_NUMBERS)):
            traced, results = trace()
    numbers, fixed = [], []
    for variable, constant in zip(traced.constvars, traced.consts, strict=True):
        if _is_number(variable, traced):
            numbers.append(np.array(constant, variable.aval.dtype))
        else:
            fixed.append(_content(constant))
    atoms = itertools.chain(*(equation.invars for equation in traced.eqns), traced.outvars)
    numbers += [np.array(atom.val, atom.aval.dtype) for atom in filter(_is_real_literal, atoms)]
    fingerprint = _fingerprint(traced, hides_reals=True), tuple(fixed)
    return Operations(fingerprint, jax.tree.structure(results), traced), numbers


def _is_real_literal(atom: Atom) -> bool:
    return isinstance(atom, Literal) and is_real(atom.aval)


def _is_number(constant: Var, traced: ClosedJaxpr) -> bool:
    """Whether a constant can be an argument: it is real, or is only ever converted to reals.

    Any other whole number may be an index, so it counts among the operations.
    """
    users = (each for each in traced.eqns if any(atom is constant for atom in each.invars))
    return is_real(constant.aval) or all(
        each.primitive.name == "convert_element_type" and is_real(each.outvars[0].aval)
        for each in users
    )


def _has_own_bodies(traced: ClosedJaxpr) -> bool:
    """Whether it has a `jit`, loop or branch whose body the user wrote."""
    return any(
        not (body.debug_info.func_filename or _LIBRARIES[0]).startswith(_LIBRARIES)
        for equation in traced.eqns
        for body in jaxprs_in_params(equation.params)
    )


def _content(array: Values) -> bytes:
    is_key = hasattr(array, "dtype") and jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _fingerprint(jaxpr: Jaxpr | ClosedJaxpr, hides_reals: bool = False) -> Hashable:
    """A value that is equal for two traces with the same equations."""
    places: dict[Var, int] = {}

    def name(atom: Atom) -> Hashable:
        if not isinstance(atom, Literal):
            return atom.aval, places.setdefault(atom, len(places))
        return atom.aval, None if hides_reals and is_real(atom.aval) else _content(atom.val)

    head = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (each.primitive, _settings(each), *map(name, [*each.invars, *each.outvars]))
        for each in jaxpr.eqns
    )
    return head, steps, tuple(map(name, jaxpr.outvars))


def _settings(equation: JaxprEqn) -> Hashable:
    # A custom derivative's rule is a new object in every trace, and says nothing of the values.
    has_rules = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    names = ["call_jaxpr"] if has_rules else equation.params
    return tuple((name, _setting(equation.params[name])) for name in names)


def _setting(value: object) -> Hashable:
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if isinstance(value, ClosedJaxpr):
        return _fingerprint(value), tuple(map(_content, value.consts))
    return _fingerprint(value) if isinstance(value, Jaxpr) else value
