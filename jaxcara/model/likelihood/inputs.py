"""Check the keys with which a scenario states the responses of a likelihood."""

import dataclasses
from collections.abc import Mapping

import jax
import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError, unknown
from jaxcara.hints import Floats
from jaxcara.model.inputs import cell_table
from jaxcara.model.likelihood.coordinates import Coordinates
from jaxcara.model.likelihood.distribution import CellDistributions
from jaxcara.model.likelihood.interface import Likelihood, Parameter
from jaxcara.model.likelihood.sample import dimensions
from jaxcara.model.parameters import Layout
from jaxcara.tracing.settings import own_settings


def declared(likelihood: Likelihood, layout: Layout) -> dict[str, Parameter]:
    """The model's parameters in a trial with all of this layout's covariates."""
    with own_settings(), jax.ensure_compile_time_eval():
        return Coordinates(likelihood, dimensions(layout, layout.continuous)).parameters


def _checked_value(name: str, value: object, parameter: Parameter, arms: tuple[str, ...]) -> Floats:
    shape, what = np.shape(parameter.start), f"the parameter {name!r}"
    if isinstance(value, Mapping):
        if shape not in ((len(arms),), (len(arms) - 1,)):
            raise InputError(f"{what} does not have a number for each arm, so give it as a list.")
        value = cell_table(what, value, arms[: shape[0]], 1)[0]
    numbers = checks.numeric(what, value)
    if numbers.shape not in ((), shape):
        raise InputError(f"{what} needs the shape {shape}, not {numbers.shape}.")
    numbers = np.broadcast_to(numbers, shape)
    low, high = parameter.low, parameter.high
    ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    checks.within(what, numbers.ravel(), *ends, "()", max_ndim=1)
    if parameter.increasing and (np.diff(numbers) <= 0).any():
        raise InputError(f"{what} must increase.")
    return numbers


@dataclasses.dataclass(frozen=True)
class ScenarioKeys:
    """A scenario's keys, with all that a model needs in order to read them.

    Attributes:
        values: The keys that the model's `_scenario_keys` names.
        shift: What the scenario's `shift` adds in each cell, or zeros.
    """

    likelihood: Likelihood
    layout: Layout
    arms: tuple[str, ...]
    values: Mapping[str, object]
    shift: Floats

    def table(self, key: str) -> Floats:
        return cell_table(key, self.values[key], self.arms, self.layout.strata)

    def distributions(
        self, theta: Mapping[str, Floats], offset: Floats, exposure: Floats | None = None
    ) -> CellDistributions:
        """`theta` has two leading axes for the cells. A parameter that it leaves out is 0."""
        shape, every = self.layout.shape, {}
        for name, parameter in declared(self.likelihood, self.layout).items():
            every[name] = np.zeros(shape + np.shape(parameter.start)) + theta.get(name, 0.0)
        arms = np.arange(self.layout.arms, dtype=np.int32)
        return CellDistributions(every, offset, arms, exposure, self.layout, self.likelihood)

    def from_parameters(self) -> CellDistributions:
        """From the key `parameters`, which has the value of each of the model's own."""
        given, wanted = self.values["parameters"], declared(self.likelihood, self.layout)
        if not isinstance(given, Mapping):
            raise InputError(f"parameters must give a value for each of: {', '.join(wanted)}.")
        for name in given.keys() - wanted.keys():
            raise InputError(f"parameters has an {unknown('name', name, wanted)}")
        theta = {}
        for name, parameter in wanted.items():
            if name in given:
                theta[name] = _checked_value(name, given[name], parameter, self.arms)
            elif np.size(parameter.start):
                raise InputError(f"parameters has no value for {name!r}.")
        return self.distributions(theta, self.shift)
