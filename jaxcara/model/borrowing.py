"""Estimators that borrow across strata."""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Number, Numbers, Rows, Setting, default
from jaxcara.model.basis import checked_basis, cross_products
from jaxcara.model.continuous.features import Features
from jaxcara.model.continuous.running_fits import KernelMeans, LeastSquares, Logistic, RunningFit
from jaxcara.model.data import TrialData
from jaxcara.model.estimators import CellMeans, Estimator, Fit, fill_gaps, ratio
from jaxcara.model.families import Family
from jaxcara.model.iteration import iterate
from jaxcara.model.linear import inverse
from jaxcara.model.ranges import POSITIVE
from jaxcara.tracing.pytrees import overrides

_MAX_LOGISTIC_STEPS = 100
# The most that one Newton step may move a log odds. Longer ones can overshoot.
_LONGEST_LOGIT_STEP = 2.0


def _about(data: TrialData, mean: Array, leverage: Array) -> Fit:
    """The fit with these means. `leverage` is one response's weight in its own cell's mean."""
    squares = data.squares + data.observed * (data.average - mean) ** 2
    return Fit(mean, squares, data.observed * (1 - leverage))


def _overall_mean(data: TrialData) -> Array:
    total = (data.observed * data.average).sum()
    return ratio(total, data.observed.sum(), data.layout.family.first_guess)


class CommonEffect(Estimator):
    """Least squares for mean = arm effect + stratum effect: one effect, the same in every stratum.

    At two arms it is the mean of the strata's differences, weighted by n1 n2 / (n1 + n2).
    Source: Baldi Antognini, Giovagnoli and Zagoraiou, (28).

    Example:
        >>> scenario = jc.Scenario({"new": [1, 6], "control": [0, 5]})
        >>> target, estimator = jc.targets.compound_block(0.5), jc.estimators.CommonEffect()
        >>> design = jc.procedures.BiasedCoin(target, estimator=estimator)
        >>> jc.asymptotics(design, scenario).allocation[:, 0]
        array([0.625, 0.625])
    """

    pooling = "pooled"
    _description = "Estimates assume one effect, common to all strata."

    def fit(self, data: TrialData, smoothing: Number | None) -> Fit:
        counts, own = data.observed, CellMeans().fit(data, smoothing).mean
        sizes = counts.sum(axis=1, keepdims=True)
        shares = ratio(counts, sizes, 0)
        level = ratio((counts * own).sum(axis=1, keepdims=True), sizes, own[:, :1])
        # Each arm's indicator, less its mean in the stratum. The last arm's effect is zero.
        rows = (jnp.asarray(np.eye(data.layout.arms)) - shares[:, None])[..., :-1]
        covariance, _ = inverse(cross_products(rows, counts))
        effects = covariance @ (rows * (counts * (own - level))[..., None]).sum((0, 1))
        mean = level + rows @ effects
        if not data.layout.family.has_sd:
            # An additive fit can leave the response's range.
            mean = jnp.clip(mean, own.min() / 2, (data.layout.family.highest + own.max()) / 2)
        return _about(data, mean, 1 / sizes.clip(1) + ((rows @ covariance) * rows).sum(-1))


class Regression(Estimator):
    """A regression for each arm: linear for a normal response, logistic for a binary one.

    The logistic fit adds `smoothing` successes and as many failures for each coefficient, spread
    evenly over the strata, so that it always exists. Source: Aletti, Ghiglietti and Rosenberger
    (2018), (4.1) and (5.2).

    Args:
        regressors: A row of numbers for each stratum; an intercept is added. Or "main-effects",
            "strata", "none", or "linear", "quadratic" or "cubic" in each numeric covariate, with
            main effects for the others. A continuous covariate enters as a slope, or as that
            polynomial. Its fit is steadied by a ridge that is worth about 2 `smoothing` patients.

    Example:
        >>> age = np.linspace(20, 80, 7)
        >>> scenario = jc.Scenario({"new": (age - 50) / 30, "control": 0}, covariates={"age": age})
        >>> target, estimator = jc.targets.bandyopadhyay_biswas(1), jc.estimators.Regression()
        >>> design = jc.procedures.BiasedCoin(target, estimator=estimator)
        >>> jc.asymptotics(design, scenario).allocation[::3, 0].round(3)
        array([0.159, 0.5  , 0.841])
    """

    regressors: Setting[str | Rows] = default("linear")

    _description = "Estimates come from a regression on the covariates."

    def __post_init__(self) -> None:
        self._set(regressors=checked_basis(self.regressors))

    @property
    def _takes_continuous(self) -> bool:
        return not overrides(self)

    def _running_fit(
        self, family: Family, continuous: tuple[int, ...], smoothing: Number
    ) -> RunningFit:
        _check_family(family)
        fit = LeastSquares if family.has_sd else Logistic
        return fit(smoothing, Features(self.regressors, continuous))

    def fit(self, data: TrialData, smoothing: Number | None) -> Fit:
        rows = self.regressors.rows(data.layout, data.grid)
        by_arm = jax.vmap(_least_squares, (None, 1, 1), 1)
        if data.layout.family.has_sd:
            centre = _overall_mean(data)
            shift, leverage = by_arm(rows, data.observed, data.observed * (data.average - centre))
            return _about(data, centre + shift, leverage)
        _check_family(data.layout.family)
        added = 0 if smoothing is None else smoothing * rows.shape[1] / len(rows)
        counts, successes = data.observed + 2 * added, data.observed * data.average + added

        def newton_step(logit: Array) -> Array:
            rate = jax.nn.sigmoid(logit)
            return by_arm(rows, counts * rate * (1 - rate), successes - counts * rate)[0]

        def advance(logit: Array, _: Array) -> tuple[Array, Array]:
            step = lax.stop_gradient(newton_step(logit))
            length = jnp.abs(step).max()
            return logit + step / jnp.maximum(length / _LONGEST_LOGIT_STEP, 1), length

        tolerance = jnp.finfo(rows.dtype).eps ** (1 / 3)
        logit, length = iterate(advance, jnp.zeros_like(counts), tolerance, _MAX_LOGISTIC_STEPS)
        if smoothing is None:
            # One more step leaves the root unchanged, but gives it the implicit derivative.
            logit = logit + newton_step(logit)
        rate = jnp.where(length <= tolerance, jax.nn.sigmoid(logit), jnp.nan)
        return Fit(rate, data.squares, data.observed)

    def coefficients(self, data: TrialData) -> Array:
        mean, rows = super().coefficients(data), self.regressors.rows(data.layout, data.grid)
        line = mean if data.layout.family.has_sd else jnp.log(mean / (1 - mean))
        return inverse(rows.T @ rows)[0] @ rows.T @ line


def _check_family(family: Family) -> None:
    if not (family.has_sd or family.has_two_outcomes):
        raise InputError(
            "the regression estimator takes a normal or binary response. Use a kernel or "
            "cell means."
        )


def _least_squares(rows: Array, weights: Array, weighted_values: Array) -> tuple[Array, Array]:
    """Return the fitted values and each row's leverage for a unit weight."""
    projected = rows @ inverse(cross_products(rows, weights))[0]
    return projected @ (weighted_values @ rows), (projected * rows).sum(axis=1)


class Kernel(Estimator):
    """Each arm's mean response, weighted by exp(-(distance / bandwidth)^2 / 2): Nadaraya-Watson.

    Distance is along the numeric covariates. Strata that differ in another covariate share
    nothing. A fixed bandwidth leaves a bias, which `jc.asymptotics` shows.

    Args:
        bandwidth: In the covariate's units: one number, or one for each numeric covariate. The
            grids come first, and then the continuous covariates.

    Example:
        >>> age = np.linspace(20, 80, 7)
        >>> scenario = jc.Scenario({"new": 1, "control": 0}, covariates={"age": age})
        >>> target, estimator = jc.targets.bandyopadhyay_biswas(1), jc.estimators.Kernel(10)
        >>> design = jc.procedures.BiasedCoin(target, estimator=estimator)
        >>> jc.asymptotics(design, scenario).allocation[0].round(3)
        array([0.841, 0.159])
    """

    bandwidth: Annotated[Setting[Numbers], POSITIVE]

    _description = (
        "Estimates are smoothed along the numeric covariates, with a bandwidth of {bandwidth}."
    )

    def __post_init__(self) -> None:
        self._set(bandwidth=checks.within("bandwidth", self.bandwidth, 1e-100, max_ndim=1))

    @property
    def _takes_continuous(self) -> bool:
        return not overrides(self)

    def _running_fit(
        self, family: Family, continuous: tuple[int, ...], smoothing: Number
    ) -> RunningFit:
        return KernelMeans(smoothing, self.bandwidth, continuous)

    def fit(self, data: TrialData, smoothing: Number | None) -> Fit:
        layout, centre = data.layout, _overall_mean(data)
        numeric = [j for j, is_numeric in enumerate(layout.numeric) if is_numeric]
        if not numeric:
            raise InputError("a kernel needs a covariate whose levels are three or more numbers.")
        if np.shape(self.bandwidth) not in ((), (len(numeric),)):
            raise InputError(
                f"bandwidth needs one number, or {len(numeric)}, one for each numeric covariate."
            )
        # The kernel is a product, so it can be applied along one covariate at a time.
        sums = jnp.stack([data.observed, data.observed * (data.average - centre)], axis=-1)
        sums = sums.reshape(*layout.levels, -1)
        for j, width in zip(
            numeric, jnp.broadcast_to(self.bandwidth, (len(numeric),)), strict=True
        ):
            x = data.grid[:: int(np.prod(layout.levels[j + 1 :])), j][: layout.levels[j]] / width
            kernel = jnp.exp(-((x[:, None] - x) ** 2) / 2)
            sums = jnp.moveaxis(jnp.tensordot(kernel, sums, (1, j)), 0, j)
        weight, total = jnp.moveaxis(sums.reshape(*layout.shape, 2), -1, 0)
        is_seen = weight > 1e-30
        weight = jnp.where(is_seen, weight, 1)
        mean = centre + total / weight
        if smoothing is not None:
            mean = layout.family.smooth(weight, mean, smoothing)
        return _about(data, fill_gaps(mean, is_seen, layout.family.first_guess), 1 / weight.clip(1))
