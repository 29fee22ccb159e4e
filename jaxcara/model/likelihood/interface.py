"""The interface of a response model that is given by its log-likelihood.

A `Likelihood` names its parameters, gives the log-likelihood of one response, and draws one. The
rest of this package derives all else by autodiff, and never asks which model it has:

| file | derives |
|---|---|
| `fitting.py` | the maximum-likelihood estimate, and a penalized one where that does not exist |
| `effects.py` | each arm's effect, with its covariance |
| `information.py` | the Fisher information of each cell, which criteria read |
| `distribution.py`, `truth.py` | a scenario's responses, true effects and nulls |
| `conformance.py` | the check that the sampler and the likelihood agree |

The engine carries one number for each patient, and its tables hold counts, means and squares. For
these models the tables hold each response's `utility`. So every design and test that reads only
means works on the utilities, as it would on a normal response. The parts that fit the model read
the responses themselves.

`ordinal.py`, `negative_binomial.py` and `dose_response.py` are written through this interface.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Number
from jaxcara.model.linear import precision
from jaxcara.tracing.live import enliven

if TYPE_CHECKING:
    from jaxcara.model.likelihood.distribution import CellDistributions
    from jaxcara.model.likelihood.inputs import ScenarioKeys

# The parameters' values, by name.
Theta = dict[str, Array]

ROLES = ("interest", "nuisance", "dispersion")
# An expectation over counts leaves out this much of each tail.
_TAIL = 1e-12
_COUNT_NODES = 384
_NORMAL_SCORES = np.linspace(-7, 7, 71)


@dataclasses.dataclass(frozen=True)
class Parameter:
    """One named number or array of a model.

    It is fitted on an unbounded scale: the logarithm of its distance from one bound, or the logit
    of its place between two. If its estimate runs off to infinity on that scale, the penalty
    (estimate - start)^2 / (2 penalty_sd^2) is subtracted from the log-likelihood.

    Args:
        start: The value at which a fit starts, and toward which the penalty pulls.
        low: A bound that every entry stays above.
        high: A bound that every entry stays below.
        increasing: Whether the entries must rise, as cutpoints do.
        role: "interest", "nuisance" or "dispersion". The criteria Ds and As read the parameters of
            interest, and only those are ever penalized. A dispersion must be orthogonal to the
            others, as an SD is to a mean: criteria and standard errors take it as known.
        penalty_sd: The SD of that penalty, on the unbounded scale.

    Example:
        >>> jc.likelihoods.Parameter(1.0, low=0, role="dispersion").penalty_sd
        2.5
    """

    start: ArrayLike
    _: dataclasses.KW_ONLY
    low: Number | None = None
    high: Number | None = None
    increasing: bool = False
    role: str = "interest"
    penalty_sd: Number = 2.5

    def __post_init__(self) -> None:
        checks.one_of("role", self.role, ROLES)
        checks.within("penalty_sd", self.penalty_sd, 0, ends="(]")
        if self.increasing and not (self.low is None and self.high is None):
            raise InputError("an increasing parameter takes no low or high.")


class Dimensions(NamedTuple):
    """What a model may read in order to name its parameters.

    Attributes:
        arms: The number of arms.
        strata: The number of strata.
        covariates: The length of `Predictors.covariates`.
        doses: Each arm's dose, or () if the trial has none.
        mean: The mean utility of the responses so far, for a starting value. It is traced.
        sd: Their SD, or 1 if they do not vary.
    """

    arms: int
    strata: int
    covariates: int
    doses: tuple[float, ...]
    mean: Number
    sd: Number


class Predictors(NamedTuple):
    """All that one patient's response may depend on.

    A design or an analysis that uses only some covariates shows the model only those.

    Attributes:
        arm: The arm's position. The last arm is the reference.
        stratum: The stratum's position.
        covariates: An indicator of each level but the first of each categorical covariate, and
            then each continuous covariate less its mean.
        dose: The arm's dose, or 0 if the trial has none.
        exposure: The time over which a count was taken, or else 1.
        offset: A scenario's `shift`, `slope` and `drift`, and a prior's spread. A model takes those
            keys if it adds this to its linear predictor. In a fit it is 0.
    """

    arm: Array
    stratum: Array
    covariates: Array
    dose: Array
    exposure: Array
    offset: Array


@dataclass_transform(frozen_default=True)
@dataclasses.dataclass(frozen=True)
class Likelihood(abc.ABC):
    """A response model. Give an instance to `jc.Scenario.from_likelihood`.

    A subclass is a frozen dataclass with a `name`, and writes `parameters`, `log_likelihood` and
    `draw`. Each method is a JAX function of one patient, whose `x` is a `Predictors`. `theta` is a
    dictionary of the parameters' values.

    Standard errors come from the observed information. The Fisher information is the variance of
    the score: a sum over categories or counts, or else a quadrature over `draw`.

    Attributes:
        categories: The names of the outcomes, if there are finitely many. A response is then the
            position of one, and `draw` may be left out. Several endpoints are their combinations.
        is_count: Whether responses are whole numbers from 0.
        effect: What a difference in `linear_predictor` is: a "difference", or the logarithm of a
            "ratio" or an "odds-ratio".

    Example:
        >>> class LogNormal(jc.likelihoods.Likelihood):
        ...     name, effect = "log-normal", "ratio"
        ...     def parameters(self, trial):
        ...         sd = jc.likelihoods.Parameter(1.0, low=0, role="dispersion")
        ...         return {"location": np.zeros(trial.arms), "sd": sd}
        ...     def linear_predictor(self, theta, x):
        ...         return theta["location"][x.arm]
        ...     def log_likelihood(self, theta, y, x):
        ...         z = (jnp.log(y) - theta["location"][x.arm]) / theta["sd"]
        ...         return -(z**2) / 2 - jnp.log(theta["sd"])
        ...     def draw(self, theta, level, x):
        ...         z = jax.scipy.special.ndtri(level)
        ...         return jnp.exp(theta["location"][x.arm] + theta["sd"] * z)
        >>> truth = {"location": [0.5, 0], "sd": 1}
        >>> scenario = jc.Scenario.from_likelihood(LogNormal(), truth, arms=["new", "control"])
        >>> jc.sample_size(jc.targets.balanced(), scenario, power=0.9)
        169
    """

    name: ClassVar[str]
    categories: ClassVar[tuple[str, ...]] = ()
    is_count: ClassVar[bool] = False
    effect: ClassVar[str] = "difference"

    # The rest is for the built-in models.
    _default_test: ClassVar[str] = "likelihood"
    # Whether each response comes with its own `Predictors.exposure`.
    _has_exposure: ClassVar[bool] = False
    # Whether the log-likelihood is quadratic in the response, so that moments are sufficient.
    _reads_moments: ClassVar[bool] = False
    # Whether standard errors come from the expected information, as those of GLMs do.
    _uses_expected_information: ClassVar[bool] = False
    # Whether its categories run from the lowest to the highest.
    _is_ordered: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        enliven(cls, ("log_likelihood", "draw", "utility", "linear_predictor"))
        dataclasses.dataclass(frozen=True)(cls)

    @abc.abstractmethod
    def parameters(self, trial: Dimensions) -> Mapping[str, Parameter | ArrayLike]:
        """Name the parameters. A plain number or array is the start of one without bounds."""

    @abc.abstractmethod
    def log_likelihood(self, theta: Theta, y: Array, x: Predictors) -> Array:
        """The log density of the response `y`. Terms without a parameter may be left out.

        For categories and counts they may not: it is the log of the probability.
        """

    def draw(self, theta: Theta, level: Array, x: Predictors) -> Array:
        """The quantile function, which turns a uniform `level` into a response."""
        if not self.categories:
            raise InputError(f"the {self.name} model has no categories, so it must write draw.")
        return (jnp.cumsum(self._outcomes(theta, x)[1])[:-1] < level).sum()

    def utility(self, y: Array) -> Array:
        """The number whose mean is the patients' benefit. The default is the response itself."""
        return y

    def linear_predictor(self, theta: Theta, x: Predictors) -> Array:
        """The number by which arms are compared. The default is the mean utility.

        An arm's effect is its difference from the reference, averaged over the trial's patients.
        """
        return self._moments(theta, x)[0]

    def _typed(self, y: Array) -> Array:
        """A category is given to the model as an integer, so that it can serve as an index."""
        return jnp.asarray(y).astype(jnp.int32 if self.categories else float)

    def _log_likelihoods(self, theta: Theta, values: Array, x: Predictors) -> Array:
        return jax.vmap(lambda y: self.log_likelihood(theta, self._typed(y), x))(values)

    def _utility_of(self, y: Array, exposure: Number = 1.0) -> Array:
        return jnp.asarray(self.utility(self._typed(y)), float) / exposure

    def _outcomes(self, theta: Theta, x: Predictors) -> tuple[Array, Array]:
        """Responses and weights, whose weighted sums are expectations for this patient."""
        if self.categories:
            values = jnp.arange(len(self.categories), dtype=float)
            return values, jax.nn.softmax(self._log_likelihoods(theta, values, x))
        if not self.is_count:
            reach = min(1.0, float(np.log(precision().eps)) / -22)
            scores = jnp.asarray(reach * _NORMAL_SCORES)
            levels = jax.scipy.special.ndtr(scores)
            values = jax.vmap(lambda level: self.draw(theta, level, x))(levels)
            return values.astype(float), jax.nn.softmax(-(scores**2) / 2)
        tail = max(_TAIL, 8 * float(precision().eps))
        fixed, ends = jax.lax.stop_gradient((theta, x)), jnp.array([tail, 1 - tail])
        low, high = jax.vmap(lambda level: self.draw(fixed[0], level, fixed[1]))(ends)
        # A wide distribution is smooth far from zero, where one count can stand for several.
        steps = np.arange(_COUNT_NODES)
        spare = jnp.maximum(high - low - steps[-1], 0)
        values = low + steps + jnp.round(spare * (steps / steps[-1]) ** 4)
        gaps = jnp.diff(values, prepend=low - 1, append=values[-1] + 1)
        logs = self._log_likelihoods(theta, values, x) + jnp.log((gaps[1:] + gaps[:-1]) / 2)
        return values, jax.nn.softmax(logs)

    def _linear_outcomes(self, theta: Theta, x: Predictors) -> tuple[Array, Array]:
        """`_outcomes`, or fewer if those are exact for the utility and the non-dispersion score."""
        return self._outcomes(theta, x)

    def _moments(self, theta: Theta, x: Predictors) -> tuple[Array, Array]:
        """The mean and the variance of the utility."""
        values, weights = self._linear_outcomes(theta, x)
        utilities = jax.vmap(self._utility_of, (0, None))(values, x.exposure)
        mean = (weights * utilities).sum()
        return mean, (weights * (utilities - mean) ** 2).sum()

    def _true_predictors(self, theta: Theta, x: Predictors) -> Array:
        """The linear predictor, or several if a scenario can break the model by parting them."""
        return jnp.atleast_1d(self.linear_predictor(theta, x))

    def _planning_variance(self, masses: Array) -> Array | None:
        """Any classical formula that a sample size takes in place of the information.

        `masses` is the share of all patients in each stratum, arm and outcome. The result is each
        stratum's v, where an effect has the variance v (1 / n1 + 1 / n2).
        """
        return None

    def _target_dose(self, theta: Theta, effect: Number, highest: float | None = None) -> Array:
        """The dose that has this effect over none."""
        raise InputError(
            f"a target dose needs a dose-response curve, and not the {self.name} model. Use "
            "jc.criteria.Variance with your own function of the parameters."
        )

    def _variance_factor(self, responses: Array, coefficients: Array) -> Number:
        """What the variances of its own coefficients are multiplied by, in a report."""
        return 1.0

    def _entry_names(
        self, arms: Sequence[str], covariates: Sequence[str]
    ) -> dict[str, Sequence[str]]:
        """Names for the entries of its arrays, in a report. The default is their positions."""
        return {}

    @property
    def _utility_name(self) -> str:
        return "response" if type(self).utility is Likelihood.utility else "utility"

    @property
    def _compares_mean_utilities(self) -> bool:
        return type(self).linear_predictor is Likelihood.linear_predictor

    @property
    def _scenario_keys(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The required and the optional keys with which a scenario states its responses."""
        return ("parameters",), ()

    def _distributions(self, given: "ScenarioKeys") -> "CellDistributions":
        """Check those keys, and return each cell's distribution."""
        return given.from_parameters()

    def _estimated_keys(
        self, theta: Theta, lines: Floats, arms: Sequence[str], exposures: Floats
    ) -> dict[str, object]:
        """Those keys for an estimate. `lines` are the cells' linear predictors."""
        raise InputError(f"a scenario of the {self.name} model cannot be estimated from a table.")

    @classmethod
    def _of_trial(cls, keys: Mapping[str, object], better: str) -> "Likelihood":
        """Make it from the keys of a study's `[trial]` that are a model's own."""
        for key in keys:
            raise InputError(f'{key} is for response = "ordinal".')
        return cls()

    @property
    def _trial_keys(self) -> dict[str, object]:
        """Those keys, for a study that is written."""
        return {}

    def _offset_drift(self, given: "ScenarioKeys", drift: Floats) -> Floats:
        """A scenario's `drift` on the scale of the linear predictor."""
        return drift
