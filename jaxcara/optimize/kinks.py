"""Find where a function takes the largest of several smooth terms, or an extreme eigenvalue.

Newton's method fails at such a kink, and the optimum usually lies on one. `Kinked` finds them in
the function's trace, and can evaluate it with something else in each one's place. `lagrangian.py`
puts a smooth envelope there. A minimum is treated as the maximum of the negated terms.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var

from jaxcara.optimize.hoist import Hoisted
from jaxcara.tracing.extremes import SIGNS, on_last_axis, soundly
from jaxcara.tracing.jaxprs import (
    avals,
    bind,
    called,
    constants_of,
    evaluate,
    interpret,
    is_real,
    read,
    variables,
)

# It takes terms along the last axis and returns the largest. If its second argument is true, it
# takes symmetric matrices and returns the largest eigenvalue.
Largest = Callable[[Array, bool], Array]

_MONOTONE = {"add", "convert_element_type", "div", "exp", "log", "mul", "neg", "sqrt", "sub"}


class _Spectrum(NamedTuple):
    """An `eigh`, and the monotone steps applied to its eigenvalues before an extreme is taken."""

    decomposition: JaxprEqn
    steps: list[JaxprEqn]


def _names(equations: list[JaxprEqn]) -> Iterator[str]:
    for equation in equations:
        yield equation.primitive.name
        if (body := called(equation)) is not None:
            yield from _names(body.eqns)


def _inline(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Open each `jit`, and each custom rule around a lone max or min, to show the kinks inside."""
    if body := called(equation):
        inside = list(_names(body.eqns))
        if equation.primitive.name == "jit" or (len(inside) == 1 and inside[0] in SIGNS):
            return interpret(body, operands, _inline)
    return bind(equation, operands)


def _sloped(jaxpr: ClosedJaxpr) -> tuple[list[JaxprEqn], set[Var]]:
    """The equations and variables that carry the result's derivative in the first argument."""
    moving, forward = {jaxpr.invars[0]}, []
    for equation in jaxpr.eqns:
        if equation.primitive.name != "stop_gradient" and moving & set(variables(equation.invars)):
            moving.update(v for v in equation.outvars if is_real(v.aval))
            forward.append(equation)
    wanted, found = moving & set(variables(jaxpr.outvars)), []
    for equation in reversed(forward):
        if wanted.intersection(equation.outvars):
            wanted.update(moving.intersection(variables(equation.invars)))
            found.append(equation)
    return found[::-1], wanted


def _end_sign(equation: JaxprEqn) -> int:
    """1 if it takes the largest or the last along the last axis, -1 for the other end, or 0."""
    name, params, shape = equation.primitive.name, equation.params, avals(equation.invars)[0].shape
    if name in ("reduce_max", "reduce_min"):
        return SIGNS[name] * (len(shape) - 1 in params["axes"])
    if name != "slice" or not shape:
        return 0
    span = params["start_indices"][-1], params["limit_indices"][-1]
    return {(0, 1): -1, (shape[-1] - 1, shape[-1]): 1}.get(span, 0)


class Kinked:
    """A hoisted function, whose maxima, minima and extreme eigenvalues can be replaced."""

    def __init__(self, function: Hoisted, x: Array, constants: list[Array]) -> None:
        self._traced = jax.make_jaxpr(lambda x, given: function(x, given, _inline))(x, constants)
        self._equations, self._moving = _sloped(self._traced)
        self._makers: Any = {v: equation for equation in self._equations for v in equation.outvars}
        self._extremes = {
            id(each)
            for each in self._equations
            if each.primitive.name in SIGNS and len(self._moved_by(each)) == len(each.invars)
        }
        self._spectra = {
            id(each): found for each in self._equations if (found := self._spectrum(each))
        }

    @staticmethod
    def is_needed(function: Hoisted, x: Array, constants: list[Array]) -> bool:
        if {*SIGNS, "eigh"}.isdisjoint(_names(function.equations)):
            return False
        kinked = Kinked(function, x, constants)
        return bool(kinked._extremes or kinked._spectra)

    @property
    def others(self) -> set[str]:
        """The names of the operations that bear on the slope, other than the kinks found."""
        opened = self._extremes | {id(found.decomposition) for found in self._spectra.values()}
        return set(_names([each for each in self._equations if id(each) not in opened]))

    def _moved_by(self, equation: JaxprEqn) -> list[Var]:
        return [atom for atom in variables(equation.invars) if atom in self._moving]

    def _spectrum(self, equation: JaxprEqn) -> _Spectrum | None:
        """If the equation takes an extreme eigenvalue, where the eigenvalues come from."""
        if not _end_sign(equation):
            return None
        steps, value = list[JaxprEqn](), equation.invars[0]
        while (maker := self._makers.get(value)) is not None:
            if maker.primitive.name == "eigh":
                return _Spectrum(maker, steps) if value is maker.outvars[1] else None
            moved_by = self._moved_by(maker)
            is_uniform = all(atom in moved_by or not atom.aval.shape for atom in maker.invars)
            if maker.primitive.name not in _MONOTONE or len(moved_by) > 1 or not is_uniform:
                break
            steps, value = [maker, *steps], moved_by[0]
        return None

    def __call__(self, x: Array, constants: list[Array], largest: Largest) -> Array:
        """Evaluate it. `largest` is called for each kink, always in the same order."""
        jaxpr = self._traced
        values = constants_of(jaxpr) | dict(zip(jaxpr.invars, [x, *constants], strict=True))

        def step(equation: JaxprEqn, operands: list[Array]) -> list[Array]:
            if spectrum := self._spectra.get(id(equation)):
                operands = [_at_end(equation, spectrum, values, largest)]
                if equation.params.get("axes") == (operands[0].ndim - 1,):
                    return [operands[0][..., 0]]
            if id(equation) not in self._extremes:
                return soundly(equation, operands)
            sign = SIGNS[equation.primitive.name]
            return [sign * largest(sign * _terms(equation, operands), False)]

        return jnp.asarray(read(evaluate(jaxpr.eqns, values, step), jaxpr.outvars[0]))


def _terms(equation: JaxprEqn, operands: list[Array]) -> Array:
    if len(operands) == 2:
        return jnp.stack(jnp.broadcast_arrays(*operands), axis=-1)
    return on_last_axis(operands[0], equation.params["axes"])


def _at_end(
    end: JaxprEqn, spectrum: _Spectrum, values: dict[Var, Array], largest: Largest
) -> Array:
    """The operand of `end`, as if every eigenvalue were the one that it will take."""
    decomposition, steps = spectrum
    eigenvalues = decomposition.outvars[1]

    def stepped(numbers: Array) -> Array:
        return read(evaluate(steps, values | {eigenvalues: numbers}), end.invars[0])

    known, matrix = lax.stop_gradient(values[eigenvalues]), read(values, decomposition.invars[0])
    sign: int | Array = _end_sign(end)
    if steps and end.primitive.name != "slice":
        slope = jax.jvp(stepped, (known,), (jnp.ones_like(known),))[1].sum()
        sign = jnp.where(slope < 0, -sign, sign).astype(known.dtype)
    matrix = matrix if decomposition.params["lower"] else matrix.mT
    matrix = jnp.tril(matrix) + jnp.tril(matrix, -1).mT
    return stepped(jnp.broadcast_to(sign * largest(sign * matrix, True)[..., None], known.shape))
