"""What a patient's continuous covariates add to each arm's response, on the scale of the link."""

import abc
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.arms import effects_times
from jaxcara.model.links import link_of
from jaxcara.model.parameters import Layout
from jaxcara.tracing.pytrees import Module, static


class CovariateEffect(Module, abc.ABC):
    @abc.abstractmethod
    def at(self, layout: Layout, stratum: Array, values: Array) -> Array:
        """What one patient's covariates add on each arm."""

    @abc.abstractmethod
    def like_reference(self) -> "CovariateEffect":
        """The effect with every arm's replaced by the reference's."""

    def with_effects_times(self, multiple: float) -> "CovariateEffect":
        """The effect with each arm's difference from the reference's multiplied."""
        raise InputError(
            "the effects of a function as mean or slope cannot be multiplied. Give a scenario for "
            "each size of effect."
        )


class Slopes(CovariateEffect):
    """`slope`, which is `[arms, covariates]`, times the covariates' distances from `centre`."""

    slope: Floats
    centre: Floats

    def at(self, layout: Layout, stratum: Array, values: Array) -> Array:
        return jnp.sum(self.slope * (values - self.centre), axis=1)

    def like_reference(self) -> "Slopes":
        return self.replace(slope=np.tile(self.slope[-1], (len(self.slope), 1)))

    def with_effects_times(self, multiple: float) -> "Slopes":
        return self.replace(slope=effects_times(self.slope.T, multiple).T)


class EffectFunction(CovariateEffect):
    """The user's own `function(values, stratum)`, which gives a number for each arm.

    Attributes:
        gives_means: Whether those are means, and so are not yet on the scale of the link.
        is_null: Whether every arm takes the reference's number.
    """

    function: Callable[[Array, Array], Array]
    gives_means: bool = static()
    is_null: bool = static(default=False)

    def at(self, layout: Layout, stratum: Array, values: Array) -> Array:
        name, shape = "mean" if self.gives_means else "slope", (layout.arms,)
        found = checks.returned(name, self.function, shape, values, stratum).astype(float)
        if self.is_null:
            found = jnp.full(shape, found[-1])
        return link_of(layout.family).line(found) if self.gives_means else found

    def like_reference(self) -> "EffectFunction":
        return self.replace(is_null=True)
