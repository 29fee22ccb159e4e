"""Criteria of a model's information matrix M = sum over cells of prevalence * share * information.

All values are for one patient. With several models, the logarithms of their criteria are averaged,
and a determinant's is first divided by the number of its parameters. Source: Dette, Bretz,
Pepelyshev and Pinheiro (2008).

An optimum often gives some arms nothing, and may leave M singular. So each matrix is first scaled
to be the identity at equal shares, and a tiny ridge is added. A direction that no arm informs, as
after an arm has left, then adds only a constant.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Number
from jaxcara.model.likelihood.candidates import with_models
from jaxcara.model.likelihood.information import FittedModel
from jaxcara.model.likelihood.interface import Theta
from jaxcara.model.linear import product, whitening
from jaxcara.model.parameters import Parameters
from jaxcara.targets.target import BuiltIn
from jaxcara.tracing.pytrees import static


def _models(params: Parameters) -> tuple[FittedModel, ...]:
    if not params._has_models:
        raise InputError(
            "this criterion reads a model's information matrix. Give the target a model, such as "
            '"emax", or give the trial a response that is a likelihood.'
        )
    return with_models(params).models or ()


def _matrix(information: Array, allocation: Array, prevalence: Array) -> Array:
    return ((prevalence[:, None] * allocation)[..., None, None] * information).sum((0, 1))


class _Whitened(NamedTuple):
    """The covariance of a model's coordinates is `root.T @ root`.

    Attributes:
        log_determinant: That of the covariance, over the directions that some arm informs.
    """

    root: Array
    log_determinant: Array

    @staticmethod
    def of(model: FittedModel, allocation: Array, params: Parameters) -> "_Whitened":
        information, prevalence = model.information, jnp.asarray(params.prevalence)
        equal = jnp.full(allocation.shape, 1 / allocation.shape[1])
        scale, sizes = whitening(_matrix(information, equal, prevalence))
        scaled = product(product(scale, information), scale.T)
        ridge = jnp.where(sizes > 0, jnp.finfo(scale.dtype).eps ** 0.6, 1) * np.eye(len(sizes))
        root, pivots = whitening(_matrix(scaled, allocation, prevalence) + ridge)
        logs = jnp.log(pivots.prod()) if len(sizes) <= 8 else jnp.log(pivots).sum()
        return _Whitened(
            product(root, scale), -logs - jnp.log(jnp.where(sizes > 0, sizes, 1)).sum()
        )

    def covariance(self, gradients: Array) -> Array:
        whitened = product(gradients, self.root.T)
        return product(whitened, whitened.T)

    def total_variance(self, gradients: Array) -> Array:
        return (product(gradients, self.root.T) ** 2).sum()


def _log_determinant(matrix: Array) -> Array:
    pivots = whitening(matrix)[1]
    return jnp.log(jnp.where(pivots != 0, abs(pivots), 1)).sum()


class ModelCriterion(BuiltIn, abc.ABC):
    """A positive criterion, to be made small, that is known by its logarithm."""

    @property
    @abc.abstractmethod
    def label(self) -> str:
        """Its name in tables and in the JSON."""

    def fitted(self, params: Parameters) -> Parameters:
        """The parameters with the models that it reads."""
        return params.replace(models=_models(params))

    @abc.abstractmethod
    def logarithm(self, allocation: Array, params: Parameters) -> Array: ...

    def __call__(self, allocation: Array, params: Parameters) -> Array:
        return jnp.exp(self.logarithm(jnp.asarray(allocation), params))


class _Averaged(ModelCriterion):
    @abc.abstractmethod
    def _of_model(self, model: FittedModel, found: _Whitened, params: Parameters) -> Array:
        """The criterion's logarithm under one model."""

    def _degree(self, model: FittedModel) -> int:
        """The power of the number of patients by which the criterion falls."""
        return 1

    def logarithm(self, allocation: Array, params: Parameters) -> Array:
        models = _models(params)
        terms = (
            self._of_model(model, _Whitened.of(model, allocation, params), params)
            * (model.weight / self._degree(model))
            for model in models
        )
        return jnp.asarray(sum(terms)) * sum(each.weight * self._degree(each) for each in models)


class Alphabetic(_Averaged):
    """D or A of all parameters' covariance, Ds or As of those of interest, or E."""

    name: str = static()

    def __post_init__(self) -> None:
        if self.name == "G":
            raise InputError("information 'G' is for cell means. A model takes D, Ds, A, As or E.")

    @property
    def label(self) -> str:
        return self.name

    def _rows(self, model: FittedModel) -> np.ndarray:
        is_read = np.array(model.of_interest) | (self.name not in ("Ds", "As"))
        if not is_read.any():
            raise InputError(f"information {self.name!r} needs a parameter of interest.")
        return np.flatnonzero(is_read)

    def _degree(self, model: FittedModel) -> int:
        return len(self._rows(model)) if self.name in ("D", "Ds") else 1

    def _of_model(self, model: FittedModel, found: _Whitened, params: Parameters) -> Array:
        rows = self._rows(model)
        if self.name == "E":
            return jnp.log(jnp.linalg.eigvalsh(found.covariance(model.jacobian)).max())
        if self.name in ("A", "As"):
            return jnp.log(found.total_variance(model.jacobian[rows]))
        # The Jacobian is triangular, and only rescales a determinant.
        rescaling = 2 * jnp.log(abs(jnp.diagonal(model.jacobian))[rows]).sum()
        if self.name == "D":
            return found.log_determinant + rescaling
        chosen = jnp.asarray(np.eye(len(model.of_interest))[rows], float)
        return _log_determinant(found.covariance(chosen)) + rescaling


def _gradients(function: Callable[[Theta], Array], model: FittedModel) -> Array:
    """Those of each entry of a function of the parameters, in the model's coordinates."""

    def moved(change: Array) -> Array:
        theta = {name: x + (model.slopes[name] * change).sum(-1) for name, x in model.theta.items()}
        return jnp.ravel(function(theta))

    return jax.jacfwd(moved)(jnp.zeros(len(model.of_interest)))


class Variance(_Averaged):
    """c' M^-1 c: the variance of any function of a model's parameters, whose gradient is c.

    Source: Elfving (1952). If the function gives several numbers, their variances are added.

    Args:
        function: A JAX `function(theta)` of the dictionary of the parameters.

    Example:
        >>> curve = {"name": "linear", "e0": 0, "slope": 1}
        >>> scenario = jc.Scenario.dose_response(curve, [1, 0.5, 0])
        >>> at_two = jc.criteria.Variance(lambda theta: theta["e0"] + 2 * theta["slope"])
        >>> target = jc.targets.most_precise(at_two, model="linear")
        >>> jc.solve(target, scenario).allocation.round(4)
        array([[0.6667, 0.    , 0.3333]])
    """

    function: Callable[[Theta], Array]

    def __post_init__(self) -> None:
        self._set(function=checks.function("function", self.function))

    @property
    def label(self) -> str:
        return "variance"

    def _of_model(self, model: FittedModel, found: _Whitened, params: Parameters) -> Array:
        def function(theta: Theta) -> Array:
            return checks.returned("the function", self.function, None, theta).astype(float)

        return jnp.log(found.total_variance(_gradients(function, model)))


class TargetDose(_Averaged):
    """The variance of the estimated dose at which a curve is better than e0 by `effect`.

    If the fitted curve does not gain that much within the doses, the highest dose stands in.
    Source: Dette, Bretz, Pepelyshev and Pinheiro (2008). The example is their design.

    Args:
        effect: The gain, which is positive. For a binary response it is in the log odds.

    Example:
        >>> curve = {"name": "emax", "e0": 0, "emax": 0.6667, "ed50": 25}
        >>> scenario = jc.Scenario.dose_response(curve, [150, 18.75, 0])
        >>> target = jc.targets.most_precise(jc.criteria.TargetDose(0.2), model="emax")
        >>> jc.solve(target, scenario).allocation.round(3)
        array([[0.058, 0.5  , 0.442]])
    """

    effect: Number

    def __post_init__(self) -> None:
        self._set(effect=checks.within("effect", self.effect, 0, math.inf, "(]"))

    @property
    def label(self) -> str:
        return "target-dose"

    def _of_model(self, model: FittedModel, found: _Whitened, params: Parameters) -> Array:
        effect = params.layout.direction * self.effect

        def dose(theta: Theta) -> Array:
            return model.likelihood._target_dose(theta, effect, max(model.doses, default=0))

        return jnp.log(found.total_variance(_gradients(dose, model)))


def information_matrix(allocation: Array, params: Parameters) -> Array:
    """M = sum of prevalence * share * E[score score'], for a criterion of your own.

    Its rows are the model's parameters in their order, without any dispersion. The target must have
    one model, or the response must be a likelihood.

    Example:
        >>> scenario = jc.Scenario.negative_binomial([[2, 2]], dispersion=0.5)
        >>> jc.criteria.information_matrix(np.array([[0.5, 0.5]]), scenario.params).round(2)
        Array([[1. , 0.5],
               [0.5, 0.5]], dtype=float32)
    """
    model, *others = _models(params)
    if others:
        raise InputError("information_matrix needs one model, but the target has several.")
    inverse = jnp.linalg.inv(model.jacobian)
    prevalence = jnp.asarray(params.prevalence)
    return inverse.T @ _matrix(model.information, jnp.asarray(allocation), prevalence) @ inverse
