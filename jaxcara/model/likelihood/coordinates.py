"""A model's parameters as one unbounded vector, in which they are fitted."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Bools
from jaxcara.model.likelihood.interface import Dimensions, Likelihood, Parameter, Theta

MAX_PARAMETERS = 128


def _natural(parameter: Parameter, free: Array) -> Array:
    low, high = parameter.low, parameter.high
    if parameter.increasing:
        # These are a logistic distribution's continuation ratios. Two cutpoints then meet, or one
        # goes to infinity, along a single coordinate, so an empty category does not slow the fit.
        hazard = jnp.cumsum(jax.nn.softplus(free))
        return hazard + jnp.log(-jnp.expm1(-hazard))
    if low is not None and high is not None:
        return low + (high - low) * jax.nn.sigmoid(free)
    if low is not None:
        return low + jnp.exp(free)
    return free if high is None else high - jnp.exp(free)


def _unbounded(parameter: Parameter, value: Array) -> Array:
    low, high = parameter.low, parameter.high
    if parameter.increasing:
        step = jnp.diff(jax.nn.softplus(value), prepend=0)
        return step + jnp.log(-jnp.expm1(-step))
    if low is not None and high is not None:
        return jnp.log((value - low) / (high - value))
    if low is not None:
        return jnp.log(value - low)
    return value if high is None else jnp.log(high - value)


class Coordinates:
    """The map between a dictionary of parameters and the vector. Make it inside a trace."""

    def __init__(self, likelihood: Likelihood, trial: Dimensions) -> None:
        given = checks.traced_call("parameters", likelihood.parameters, trial)
        if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
            raise InputError("parameters must return a dictionary of starting values, by name.")
        self.parameters = {
            name: each if isinstance(each, Parameter) else Parameter(each)
            for name, each in given.items()
        }
        self.shapes = {name: np.shape(each.start) for name, each in self.parameters.items()}
        self._sizes = [math.prod(shape) for shape in self.shapes.values()]
        if not 0 < sum(self._sizes) <= MAX_PARAMETERS:
            raise InputError(
                f"a model can have from 1 to {MAX_PARAMETERS} parameters, but the "
                f"{likelihood.name} model has {sum(self._sizes):,} here. Use fewer covariates."
            )

    def has_role(self, role: str) -> Bools:
        return np.repeat([each.role == role for each in self.parameters.values()], self._sizes)

    @property
    def names(self) -> list[str]:
        """A name for each entry of the vector."""
        return [
            name + (f"[{', '.join(map(str, index))}]" if index else "")
            for name, shape in self.shapes.items()
            for index in np.ndindex(shape)
        ]

    @property
    def start(self) -> Array:
        return self.unbounded({name: each.start for name, each in self.parameters.items()})

    @property
    def penalty_sd(self) -> Array:
        pairs = zip(self.parameters.values(), self._sizes, strict=True)
        return jnp.concatenate([jnp.full(size, each.penalty_sd, float) for each, size in pairs])

    def by_name(self, entries: Array) -> Theta:
        """Cut a vector into the parameters' shapes."""
        pairs = zip(
            self.shapes.items(), jnp.split(entries, np.cumsum(self._sizes)[:-1]), strict=True
        )
        return {name: piece.reshape(shape) for (name, shape), piece in pairs}

    def natural(self, vector: Array) -> Theta:
        pieces = self.by_name(vector).items()
        return {name: _natural(self.parameters[name], piece) for name, piece in pieces}

    def unbounded(self, theta: Mapping[str, object]) -> Array:
        return self.flat(
            {
                name: _unbounded(parameter, jnp.asarray(theta[name], float))
                for name, parameter in self.parameters.items()
            }
        )

    def flat(self, theta: Theta) -> Array:
        """The entries of a dictionary, in the vector's order and on their own scale."""
        return jnp.concatenate([theta[name].ravel() for name in self.parameters])
