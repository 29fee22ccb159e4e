"""A coin that guards against a wrong model and unequal variances."""

import dataclasses
from statistics import NormalDist

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxcara import checks
from jaxcara.hints import Rows, Setting, default
from jaxcara.model.basis import Basis, cell_rows, checked_basis, cross_products
from jaxcara.model.data import TrialData
from jaxcara.model.estimators import ratio
from jaxcara.model.linear import inverse
from jaxcara.procedures.adaptive import Adaptive
from jaxcara.procedures.by_covariates import Covariates, checked_optional_by
from jaxcara.procedures.procedure import Choice
from jaxcara.procedures.responses import Responses
from jaxcara.targets.robust import contrast_moments, robust_variance, variance_optimal
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import static
from jaxcara.tracing.sorting import in_order

_MAD_TO_SD = 1 / NormalDist().inv_cdf(0.75)


def _median_deviations(values: Array, is_counted: Array) -> Array:
    """The median distance of each row's counted values from their median, or zero."""
    ordered, count = in_order(jnp.where(is_counted, values, jnp.inf)), is_counted.sum(-1)

    def one(ordered: Array, count: Array) -> Array:
        middles = (count - 1).clip(0) // 2, count // 2
        centre = (ordered[middles[0]] + ordered[middles[1]]) / 2
        padded = jnp.append(ordered, jnp.full_like(ordered, jnp.inf))

        def reach(rank: Array) -> Array:
            # The values nearest the centre are neighbours, so try every run of that many.
            ends = lax.dynamic_slice_in_dim(padded, rank, len(ordered))
            return jnp.maximum(centre - ordered, ends - centre).min()

        return jnp.where(count > 0, (reach(middles[0]) + reach(middles[1])) / 2, 0)

    return jax.vmap(one)(ordered, count)


class Robust(Adaptive[Responses | None]):
    """Each arm in proportion to r d b: its best share, its gain in precision, and its inverse bias.

    r is `jc.targets.robust_variance` at the arms' scales, d the relative fall in the determinant of
    the contrasts' covariance, and b the contrasts' squared bias, by (14), to the power -2.

    An arm with no patient comes first. A scale of zero takes the mean of the other variances. An
    empty cell, or a residual of zero, adds no bias. An aliased regressor is left out. Arms with no
    bias take everything, and if all scores are zero the probabilities are r.

    Source: Wiens (2005), (12) to (14).

    Args:
        by: The categorical covariates to use. The default is all of them.
        regressors: What the model fits beside the arms: "none" is Model 1. The other choices, for
            Model 2, are those of `jc.estimators.Regression`.
        residuals: "median", the paper's MAD scales and median residuals, whose cost for a patient
            grows with the trial. Or "moments", our variant on SDs and means, whose cost does not.
        burn_in: As in `Adaptive`, with the other arguments. The paper names no starting design.

    Example:
        >>> scenario = jc.Scenario(np.zeros((3, 2)), {"arm 1": 1, "arm 2": 0.5})
        >>> design = jc.procedures.Robust("linear", residuals="moments")
        >>> jc.simulate(design, scenario, patients=500).allocation_mean.mean(axis=0).round(1)
        array([0.7, 0.3])
    """

    _description = (
        "Wiens's robust coin: each arm is favoured by its variance, by its gain in precision, and "
        "by how little bias it would leave if the model is wrong."
    )

    regressors: Setting[str | Rows] = default("main-effects")
    residuals: str = static(default="median")
    _: dataclasses.KW_ONLY
    burn_in: int = 2
    by: Covariates | None = static(default=None)

    _has_by = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("value of residuals", self.residuals, ("median", "moments"))
        self._set(regressors=checked_basis(self.regressors), by=checked_optional_by(self.by))

    @property
    def keeps_responses(self) -> bool:  # type: ignore[override]
        return self.residuals == "median"

    @property
    def _working_model(self) -> Basis:
        return self.regressors

    def start(self, data: TrialData) -> Responses | None:
        return Responses.empty(data) if self.keeps_responses else None

    def record_response(
        self, state: Responses | None, data: TrialData, stratum: Array, arm: Array, response: Array
    ) -> Responses | None:
        return state and state.add(data, stratum, arm, response)

    def _residuals(
        self, state: Responses | None, data: TrialData, rows: Array
    ) -> tuple[Array, Array]:
        """Each cell's typical residual, and each arm's variance."""
        counts = data.observed
        centre = ratio((counts * data.average).sum(), counts.sum(), 0)
        moments = (rows * (counts * (data.average - centre))[..., None]).sum((0, 1))
        fitted = centre + rows @ (inverse(cross_products(rows, counts))[0] @ moments)
        if self.keeps_responses and state is not None:
            errors = state.value - fitted[state.stratum, state.arm]
            on_arm = (state.arm == jnp.arange(data.layout.arms)[:, None]) & (state.stratum >= 0)
            scale = _MAD_TO_SD * _median_deviations(errors, on_arm)
            typical = state.cell_medians(data) - fitted
        else:
            typical = data.average - fitted
            squares = (data.squares + counts * typical**2).sum(axis=0)
            scale = jnp.sqrt(ratio(squares, counts.sum(axis=0) - 1, 0))
        # What is zero but for rounding must not get a sign, or be divided by.
        noise = 1e4 * jnp.finfo(scale.dtype).eps * (abs(data.average).max() + scale.max())
        variance, is_positive = scale**2, scale > noise
        usual = ratio(
            jnp.where(is_positive, variance, 0).sum(), is_positive.sum(dtype=scale.dtype), 1
        )
        typical = jnp.where((counts > 0) & (abs(typical) > noise), typical, 0)
        return typical, jnp.where(is_positive, variance, usual)

    def _bias_scores(self, squared_bias: Array) -> Array:
        is_unbiased = squared_bias < jnp.finfo(squared_bias.dtype).eps ** 1.5
        return jnp.where(is_unbiased.any(), is_unbiased, (squared_bias.min() / squared_bias) ** 2)

    def lean(
        self, state: Responses | None, data: TrialData, stratum: Array
    ) -> Choice[Responses | None]:
        arms = data.layout.arms
        rows = cell_rows(self.regressors.columns(data.layout, data.grid), arms)
        typical, variance = self._residuals(state, data, rows)
        misfit = jnp.sign(typical) * jnp.sqrt(typical**2 + variance / data.observed.clip(1))
        # Nothing depends on the response's units, so take those in which numbers are near one.
        unit = variance.max()

        def after(arm: Array) -> tuple[Array, Array]:
            counts = data.assigned + data.cell(stratum, arm)
            covariance, bias, _ = contrast_moments(
                rows, counts, variance / unit, misfit / unit**0.5
            )
            return jnp.log(inverse(covariance)[1]).sum(), (bias**2).sum()

        # An arm past the last adds no patient, which gives the present covariance.
        log_sizes, squared_bias = jax.vmap(after)(jnp.arange(arms + 1))
        gain = jnp.expm1(log_sizes[-1] - log_sizes[:-1])
        gain = jnp.where(gain > 1e4 * jnp.finfo(gain.dtype).eps, gain, 0)
        shares = variance_optimal(variance)
        scores = shares * gain * self._bias_scores(squared_bias[:-1])
        is_empty = data.assigned.sum(axis=0) == 0
        scores = jnp.where(is_empty.any(), is_empty, jnp.where(scores.sum() > 0, scores, shares))
        return Choice(scores / scores.sum(), state)

    def aim(self) -> Target:
        return robust_variance()


class ModifiedAtkinson(Robust):
    """`Robust` with b = 1: Atkinson's coin, modified for unequal variances.

    Source: Wiens (2005), section 4.

    Example:
        >>> scenario = jc.Scenario([[0, 0]], [[3, 1]])
        >>> design = jc.procedures.ModifiedAtkinson(residuals="moments", burn_in=10)
        >>> jc.simulate(design, scenario, patients=1000).allocation_mean.round(2)
        array([[0.75, 0.25]])
    """

    _description = (
        "Atkinson's coin, modified so that an arm with more variable responses gets more patients."
    )

    def _bias_scores(self, squared_bias: Array) -> Array:
        return jnp.ones_like(squared_bias)
