"""A scenario's numbers under a likelihood. `model/truth.py` explains each method's purpose.

Every change of a truth is a change of its cells' offsets, which are on the scale of the linear
predictor. A model that ignores `Predictors.offset` can therefore only be made into its null.
"""

import dataclasses
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import Floats, Number, Numbers
from jaxcara.model.arms import effects_times, over_reference
from jaxcara.model.continuous.covariates import ContinuousCovariates
from jaxcara.model.likelihood.distribution import CellDistributions
from jaxcara.model.likelihood.interface import Predictors, Theta
from jaxcara.model.patient import Patient
from jaxcara.model.truth import Truth, like_reference
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import static

_ROUNDING = 1e-11
# `at_means` moves an offset no further than this.
_FARTHEST = 16.0
_HALVINGS = 50


def _cell_moments(cells: CellDistributions) -> tuple[Array, Array]:
    return cells.over_cells(cells.moments)


def _cell_predictors(cells: CellDistributions) -> Array:
    return cells.over_cells(cells.likelihood._true_predictors)


class LikelihoodTruth(Truth):
    """`params.distributions` has each cell's distribution, and the utilities' moments follow.

    Attributes:
        takes_offset: Whether the model reads `Predictors.offset`.
        offset_drift: Each cell's change in that offset from the first patient to the last.
        centre: The means of the continuous covariates.
    """

    _: dataclasses.KW_ONLY
    takes_offset: bool = static()
    offset_drift: Floats | None = None
    centre: Floats | None = None

    @property
    def cells(self) -> CellDistributions:
        assert self.params.distributions is not None
        return self.params.distributions

    def with_cells(self, **changes: object) -> Self:
        """Change fields of the distributions, and derive the means and their drift again."""
        new = self._with_only(**changes)
        mean, variance = new._marginal(0.0)
        drift = None
        if self.offset_drift is not None:
            # Simpson's rule gives the mean over the trial. A linear drift reaches that halfway.
            middle, end = (new._marginal(progress)[0] - mean for progress in (0.5, 1.0))
            drift = (4 * middle + end) / 3
        if not np.isfinite(mean + variance + (0 if drift is None else drift)).all():
            name = self.cells.likelihood.name
            raise InputError(f"the {name} model's mean or variance is not finite in some cell.")
        return new.replace(params=new.params.replace(mean=mean, variance=variance), drift=drift)

    def _with_only(self, **changes: object) -> Self:
        return self.replace(params=self.params.replace(distributions=self.cells.replace(**changes)))

    def _at(self, progress: float) -> Self:
        if self.offset_drift is None:
            return self
        return self._with_only(offset=self.cells.offset + progress * self.offset_drift)

    def _marginal(self, progress: float) -> tuple[Floats, Floats]:
        """The mean and the variance of each cell's utilities, over its patients."""
        truth = self._at(progress)
        if self.covariates is None:
            mean, variance = run_once(_cell_moments, truth.cells)
            return np.asarray(mean), np.asarray(variance)
        found = self.covariates.averaged(self.params.layout, LikelihoodTruth._raw_moments, truth)
        mean, square = np.moveaxis(found, 1, 0)
        return mean, (square - mean**2).clip(0)

    def _raw_moments(self, stratum: Array, values: Array) -> Array:
        mean, variance = self._patient_moments(stratum, values, 0.0)
        return jnp.stack([mean, variance + mean**2])

    def with_covariates(self, model: ContinuousCovariates) -> Self:
        return self.replace(covariates=model, centre=np.asarray(model.distribution.mean))

    # Drawing responses.

    def _arguments(
        self, stratum: Array, arm: Array, values: Array | None, progress: Number
    ) -> tuple[Theta, Predictors]:
        offset: Number = 0.0
        if self.offset_drift is not None:
            offset = jnp.asarray(self.offset_drift)[stratum, arm] * progress
        if self.covariates is None or values is None:
            return self.cells.of_patient(stratum, arm, None, offset)
        offset += self.covariates.effect.at(self.params.layout, stratum, values)[arm]
        return self.cells.of_patient(stratum, arm, values - jnp.asarray(self.centre), offset)

    def draw(
        self,
        patient: Patient,
        arm: Array,
        progress: Array,
        level: Array,
        dropout_level: Callable[[], Array],
    ) -> Array:
        theta, x = self._arguments(patient.stratum, arm, patient.covariates, progress)
        return self.cells.draw(theta, x, level, dropout_level)

    def _over_arms(
        self, function: Callable[[Theta, Predictors], Array], *patient: Array | float
    ) -> Array:
        stratum, values, progress = patient

        def one(arm: Array) -> Array:
            where = jnp.asarray(stratum), arm, jnp.asarray(values), progress
            return function(*self._arguments(*where))

        return jax.vmap(one)(jnp.arange(self.params.layout.arms, dtype=jnp.int32))

    def _patient_moments(self, stratum: Array, values: Array, progress: float) -> Array:
        def moments(theta: Theta, x: Predictors) -> Array:
            return jnp.stack(self.cells.moments(theta, x))

        return self._over_arms(moments, stratum, values, progress).T

    def patient_means(self, stratum: Array, values: Array) -> Array:
        return self._patient_moments(stratum, values, 0.5)[0]

    # The true effects.

    @property
    def _mean_drift(self) -> Floats | int:
        return 0 if self.drift is None else self.drift

    def _effect_range(self, values: Array) -> Array:
        """The least and the greatest effects among patients with these continuous covariates."""

        def in_stratum(stratum: Array) -> Array:
            predictor = self.cells.likelihood._true_predictors
            each = jax.vmap(lambda own: self._over_arms(predictor, stratum, own, 0.0))(values)
            effects = over_reference(each.swapaxes(1, 2))
            return jnp.concatenate([effects.min(0), effects.max(0)])

        strata = jnp.arange(self.params.layout.strata, dtype=jnp.int32)
        return jax.lax.map(in_stratum, strata).swapaxes(0, 1)

    def effects_over_time(self) -> tuple[Floats, float]:
        """The first axis also runs over the extremes of patients, and over any cutpoints."""
        found = []
        for truth in [self] if self.offset_drift is None else [self, self._at(1.0)]:
            lines = np.moveaxis(run_once(_cell_predictors, truth.cells), -1, 0)
            found.append(over_reference(lines))
            if self.covariates is not None:
                values = self.covariates.population(self.params.layout).values
                found.append(np.asarray(run_once(LikelihoodTruth._effect_range, truth, values)))
        effects = np.concatenate(found)
        rounding = _ROUNDING * max(abs(lines).max(), abs(effects).max())
        return np.where(abs(effects) > rounding, effects, 0), rounding

    def over_time(self, table: Floats) -> Floats:
        return table

    def model_effects(self, adjusts_for_all: bool) -> Floats:
        """What a fit of the model estimates, `[strata, arms - 1]`, or NaN if it is no one number.

        An odds ratio changes when a covariate is left out, even one that is balanced.
        """
        effects, rounding = self.effects_over_time()
        if self.cells.likelihood._compares_mean_utilities:
            return self.true_effects()
        is_constant = np.ptp(effects, axis=(0, 1)) <= rounding
        is_known = (adjusts_for_all and self.offset_drift is None) | ~effects.any((0, 1))
        return np.where(is_constant & is_known, effects[0], np.nan)

    def has_overall_effect(self, margin: float | None, sides: int | None) -> bool:
        return not self.null_cells(margin, sides).all()

    # Nulls, and nearby truths.

    def _need_offset(self, what: str) -> None:
        if not self.takes_offset:
            raise InputError(
                f"{what} moves the linear predictor, but the {self.cells.likelihood.name} model "
                "does not add x.offset to it."
            )

    def null(self, margin: float | None = None) -> Self:
        cells, layout, model = self.cells, self.params.layout, self.covariates
        if margin is not None:
            self._need_offset("the null of a margin")
        effect = layout.response_model.null_effect(margin)
        drift = None if self.offset_drift is None else like_reference(self.offset_drift)
        model = model and model.replace(effect=model.effect.like_reference())
        return self.replace(offset_drift=drift, covariates=model).with_cells(
            theta={
                name: np.repeat(value[:, -1:], layout.arms, axis=1)
                for name, value in cells.theta.items()
            },
            offset=cells.offset[:, -1:] + effect * (np.arange(layout.arms) < layout.arms - 1),
            acts_as=np.full_like(cells.acts_as, cells.acts_as[-1]),
        )

    @property
    def has_movable_means(self) -> bool:
        return self.takes_offset

    def check_movable(self) -> None:
        self._need_offset("a prior or a grid of effects")

    def shifted(self, shift: Floats) -> Self:
        return self.with_cells(offset=self.cells.offset + shift)

    def at_means(self, mean: Numbers, sd: Numbers | None = None) -> Self:
        """Move each offset until the mean utility is this, or as near as it can come."""
        wanted = np.full(self.params.layout.shape, mean, float)
        low, high = np.full((2, *wanted.shape), [[[-_FARTHEST]], [[_FARTHEST]]])

        def means(shift: Floats) -> Floats:
            return self._with_only(offset=self.cells.offset + shift)._marginal(0.0)[0]

        is_rising = means(high / _FARTHEST) > means(low / _FARTHEST)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = np.where(
                (means(middle) < wanted) == is_rising, [middle, high], [low, middle]
            )
        return self.shifted(np.where(wanted == self.params.mean, 0, (low + high) / 2))

    def searched_means(self) -> tuple[float, float] | None:
        """The means that lie within one unit of the linear predictor from the scenario's."""
        shifts = (-1.0, 1.0) if self.takes_offset else (0.0,)
        means = [
            self.shifted(np.full(self.params.layout.shape, shift)).params.mean for shift in shifts
        ]
        return float(np.min(means)), float(np.max(means))

    def with_effects_times(self, multiple: float) -> Self:
        """Move the offsets, so that each effect's average over any cutpoints is multiplied."""
        if multiple == 0:
            return self.null()
        model, drift = self.covariates, self.offset_drift
        lines = np.asarray(run_once(_cell_predictors, self.cells)).mean(-1)
        scaled = self.replace(
            covariates=model and model.replace(effect=model.effect.with_effects_times(multiple)),
            offset_drift=None if drift is None else effects_times(drift, multiple),
        )
        return scaled.shifted(effects_times(lines, multiple) - lines)

    @property
    def residual_sd(self) -> Floats:
        return np.sqrt(np.asarray(self.params.variance))

    def with_common_drift(self) -> Self | None:
        if not self.takes_offset:
            return None
        return self.replace(offset_drift=np.full(self.params.layout.shape, 0.5)).with_cells()
