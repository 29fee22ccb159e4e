"""What a user's function computes right now: its operations, and apart from them its numbers."""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxcara.tracing.jaxprs import bind, read

# A new value makes JAX forget how it traced the user's own `jit`, `scan` and `cond` bodies.
_EDITION = jax.make_user_context(default_value=0)
_EDITIONS = itertools.count(1)
_LIBRARIES = (str(Path(jax.__file__).parent), str(Path(__file__).parent.parent))


@dataclasses.dataclass(frozen=True)
class Operations:
    """A traced function without its real numbers. Equal ones share a compiled program."""

    fingerprint: Hashable
    results: Any
    traced: Any = dataclasses.field(compare=False)

    def __call__(self, numbers: list[Any], arguments: list[Any]) -> Any:
        jaxpr, given = self.traced, iter(numbers)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, constant in zip(jaxpr.constvars, self.traced.consts, strict=True):
            values[variable] = next(given) if _is_number(variable, jaxpr) else constant

        def operand(atom: Any) -> Any:
            return next(given) if _is_real_literal(atom) else read(values, atom)

        for equation in jaxpr.eqns:
            results = bind(equation, list(map(operand, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return jax.tree.unflatten(self.results, list(map(operand, jaxpr.outvars)))


def reading(function: Callable[..., Any], shapes: list[Any]) -> tuple[Operations, list[Any]]:
    """Trace `function` anew. The numbers are in the order in which the operations ask for them."""

    def trace() -> Any:
        return jax.make_jaxpr(lambda *arrays: function(*arrays), return_shape=True)(*shapes)

    traced, results = trace()
    if _has_own_bodies(traced):
        with _EDITION(next(_EDITIONS)):
            traced, results = trace()
    jaxpr, numbers, fixed = traced, [], []
    for variable, constant in zip(jaxpr.constvars, traced.consts, strict=True):
        if _is_number(variable, jaxpr):
            numbers.append(np.array(constant, variable.aval.dtype))
        else:
            fixed.append(_content(constant))
    numbers += [np.array(a.val, a.aval.dtype) for a in _atoms(jaxpr) if _is_real_literal(a)]
    fingerprint = _outline(jaxpr, hides_reals=True), tuple(fixed)
    return Operations(fingerprint, jax.tree.structure(results), traced), numbers


def _atoms(jaxpr: Any) -> Iterator[Any]:
    return itertools.chain(*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars)


def _is_real(atom: Any) -> bool:
    return jax.numpy.issubdtype(atom.aval.dtype, np.floating)


def _is_real_literal(atom: Any) -> bool:
    return isinstance(atom, Literal) and _is_real(atom)


def _is_number(constant: Any, jaxpr: Any) -> bool:
    """Whole numbers count if they are only turned into reals. As indices they are structure."""
    users = (each for each in jaxpr.eqns if any(atom is constant for atom in each.invars))
    return _is_real(constant) or all(
        each.primitive.name == "convert_element_type" and _is_real(each.outvars[0])
        for each in users
    )


def _has_own_bodies(jaxpr: Any) -> bool:
    return any(
        not (body.debug_info.func_filename or _LIBRARIES[0]).startswith(_LIBRARIES)
        for equation in jaxpr.eqns
        for body in jaxprs_in_params(equation.params)
    )


def _content(array: Any) -> Hashable:
    is_key = hasattr(array, "dtype") and jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _outline(jaxpr: Any, hides_reals: bool = False) -> Hashable:
    places: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if not isinstance(atom, Literal):
            return atom.aval, places.setdefault(atom, len(places))
        return atom.aval, None if hides_reals and _is_real(atom) else _content(atom.val)

    head = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (each.primitive, _settings(each), *map(name, [*each.invars, *each.outvars]))
        for each in jaxpr.eqns
    )
    return head, steps, tuple(map(name, jaxpr.outvars))


def _settings(equation: Any) -> Hashable:
    # A custom derivative's rule is a new object in every trace, and says nothing of the values.
    has_rules = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
    names = ["call_jaxpr"] if has_rules else equation.params
    return tuple((name, _setting(equation.params[name])) for name in names)


def _setting(value: Any) -> Hashable:
    if isinstance(value, tuple | list):
        return tuple(map(_setting, value))
    if hasattr(value, "consts") and hasattr(value, "eqns"):
        return _outline(value), tuple(map(_content, value.consts))
    return _outline(value) if hasattr(value, "eqns") else value
