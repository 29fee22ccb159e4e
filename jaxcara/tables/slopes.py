"""Estimate a scenario with continuous covariates from an earlier trial, by one regression."""

from typing import NamedTuple

import numpy as np

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.basis import MAX_REGRESSORS
from jaxcara.tables.sample import Sample

# The fewest responses in every cell at which each cell gets a mean of its own.
_FEWEST = 5
_LEVEL = 0.05
# A weak prior on each standardized log odds or log ratio keeps a fit finite.
_PRIOR_SD = 10.0
_MAX_STEPS = 200


class SlopeFit(NamedTuple):
    """A fitted scenario.

    Attributes:
        mean: Each cell's mean at the covariates' means.
        slope: Each arm's slopes, `[arms, covariates]`, on the scale of a scenario's.
        sd: Each cell's residual SD.
    """

    mean: Floats
    slope: Floats
    sd: Floats


class _Glm:
    """The generalized linear model that suits a sample. Times are modelled by their hazards."""

    def __init__(self, sample: Sample) -> None:
        self._family = family = sample.trial.params.layout.family
        self._outcome, self._exposure = sample.responses, np.ones(len(sample.responses))
        if family.has_constant_hazard:
            self._outcome = self._exposure if sample.events is None else sample.events
            self._exposure = sample.responses
        self._is_mean_time = family.has_constant_hazard and family.name == "exponential"
        average = (self._outcome.sum() + 0.5) / (self._exposure.sum() + 1)
        self._start = (
            0.0 if family.has_sd else float(np.log(average / (1 - average / family.highest)))
        )

    def _rate(self, line: Floats) -> Floats:
        if self._family.has_sd:
            return line
        return 1 / (np.exp(-line) + 1 / self._family.highest)

    def mean(self, line: Floats) -> Floats:
        rate = self._rate(self._start + line)
        return 1 / rate if self._family.has_constant_hazard else rate

    @property
    def slope_sign(self) -> int:
        """A scenario's slopes are on the log hazard for survival times, and else on the mean."""
        return -1 if self._is_mean_time else 1

    def fit(self, design: Floats) -> tuple[Floats, Floats, Floats]:
        """The coefficients, their covariance, and residuals that allow for the fit."""
        family, coefficients = self._family, np.zeros(design.shape[1])
        ridge = np.eye(len(coefficients)) * (0 if family.has_sd else _PRIOR_SD**-2)
        for _ in range(_MAX_STEPS):
            rate = self._rate(self._start + design @ coefficients)
            weights = self._exposure * (1 if family.has_sd else rate * (1 - rate / family.highest))
            residuals = self._outcome - self._exposure * rate
            covariance = np.linalg.pinv((design.T * weights) @ design + ridge, hermitian=True)
            step = covariance @ (residuals @ design - ridge @ coefficients)
            coefficients += step if family.has_sd else step / max(abs(design @ step).max(), 1)
            if abs(step).max() <= 1e-10 * abs(coefficients).max():
                break
        freedom = len(design) - np.linalg.matrix_rank(design)
        if freedom < 2:
            raise InputError(f"{len(design)} patients are too few to estimate so many slopes.")
        dispersion = np.sum(residuals**2 / np.maximum(weights, 1e-300)) / freedom
        dispersion = dispersion if family.has_sd or family.has_poisson_variance else 1
        return coefficients, dispersion * covariance, residuals * (len(design) / freedom) ** 0.5


def _cell_columns(sample: Sample, is_null: bool) -> Floats:
    """A row of regressors for each cell.

    Each cell has its own mean if all have enough responses. Otherwise the model has the main
    effects of the covariates and the arms, since a small cell's own mean would be mostly noise.
    """
    layout = sample.trial.params.layout
    strata, arms = layout.shape
    if strata * arms > MAX_REGRESSORS:
        raise InputError(
            f"slopes can be estimated beside {MAX_REGRESSORS} cells, and these arms and strata "
            f"make {strata * arms:,}. Leave out a categorical covariate."
        )
    columns = [np.ones((strata * arms, 1))]
    if np.bincount(sample.cells, sample.events, strata * arms).min() >= _FEWEST:
        own = np.repeat(np.eye(strata), arms, axis=0) if is_null else np.eye(strata * arms)
        return np.hstack([*columns, own])
    for j, count in enumerate(layout.levels):
        # Centred indicators put a level with no patient at the average of the others.
        is_seen = np.bincount(layout.level_of(sample.strata, j), minlength=count) > 0
        by_level = (np.eye(count) - 1 / is_seen.sum())[:, is_seen] * is_seen[:, None]
        columns.append(np.repeat(by_level[layout.level_of(np.arange(strata), j)], arms, axis=0))
    return np.hstack(columns if is_null else [*columns, np.tile(np.eye(arms), (strata, 1))])


def fitted_slopes(sample: Sample, is_null: bool) -> SlopeFit:
    """Each arm gets its own slopes only if they differ at the 5% level. A null pools the arms."""
    from scipy.special import chdtrc

    layout, model, values = sample.trial.params.layout, _Glm(sample), sample.covariates
    spreads = values.std(axis=0)
    for name in np.array(sample.trial.continuous)[spreads <= 1e-12 * abs(values).max(axis=0)]:
        raise InputError(f"column {str(name)!r} has one value for all, so it can have no slope.")
    scores, of_cells = (values - values.mean(axis=0)) / spreads, _cell_columns(sample, is_null)
    if np.linalg.matrix_rank(scores, 1e-7 * len(scores) ** 0.5) < layout.continuous:
        raise InputError("one of the continuous covariates follows from the others. Leave it out.")
    common = np.hstack([of_cells[sample.cells], scores])
    coefficients, _, residuals = model.fit(common)
    slope = np.tile(coefficients[of_cells.shape[1] :], (layout.arms, 1))
    count = (layout.arms - 1) * layout.continuous
    if not is_null and np.bincount(sample.arms).min() >= _FEWEST * (layout.continuous + 1):
        by_arm = [scores * (sample.arms == arm)[:, None] for arm in range(layout.arms - 1)]
        own, covariance, own_residuals = model.fit(np.hstack([common, *by_arm]))
        gaps = own[-count:]
        if chdtrc(count, gaps @ np.linalg.pinv(covariance[-count:, -count:]) @ gaps) < _LEVEL:
            coefficients, residuals = own[:-count], own_residuals
            gaps = np.append(gaps, np.zeros(layout.continuous)).reshape(slope.shape)
            slope = coefficients[of_cells.shape[1] :] + gaps
    mean = model.mean(of_cells @ coefficients[: of_cells.shape[1]]).reshape(layout.shape)
    variance = np.bincount(sample.arms, residuals**2) / np.bincount(sample.arms)
    sd = np.sqrt(np.mean(residuals**2) if is_null else variance)
    return SlopeFit(mean, model.slope_sign * slope / spreads, np.broadcast_to(sd, layout.shape))


def slope_setting(sample: Sample, fit: SlopeFit) -> dict[str, float | dict[str, float]]:
    """The scenario's argument `slope`."""
    trial = sample.trial
    return {
        name: dict(zip(trial.arms, own, strict=True)) if np.ptp(own) else own[0]
        for name, own in zip(trial.continuous, fit.slope.T.tolist(), strict=True)
    }
