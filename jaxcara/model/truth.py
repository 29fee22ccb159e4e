"""The truth behind a simulated trial: the numbers of a response model, and how the trial runs.

A `Scenario` checks a user's arguments and keeps the names. Its `Truth` is a pytree with the numbers
alone, which compiled programs take. Beside the parameters, it has what a design cannot know:
delays, missing responses, drift, and who enrols.

A truth draws responses, and knows the true effects. So it also holds the one definition of a null,
`null_cells`, and the one maker of a null, `null`. `Truth` itself describes complete responses, and
`survival/truth.py` overrides what differs for censored times.

Example:
    >>> truth = jc.Scenario({"new": [0.5, 0.4], "control": 0.4}, response="binary").truth
    >>> truth.null_cells()  # by stratum, for each arm but the reference
    array([[False],
           [ True]])
    >>> truth.null(margin=0.1).params.mean
    array([[0.3, 0.4],
           [0.3, 0.4]])
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Bools, Floats, Ints, Numbers, Values
from jaxcara.model.accrual import Accrual
from jaxcara.model.arms import effects_times, over_reference
from jaxcara.model.continuous.covariates import ContinuousCovariates
from jaxcara.model.continuous.marginal import with_marginals, with_means
from jaxcara.model.data import TrialData
from jaxcara.model.links import link_of
from jaxcara.model.parameters import Parameters
from jaxcara.model.patient import Patient
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import Module, static
from jaxcara.tracing.settings import own_settings

DELAYS: dict[str, Callable[[Array], Array]] = {
    # Each turns a uniform draw into a delay whose mean is one.
    "fixed": jnp.ones_like,
    "exponential": lambda level: -jnp.log1p(-level),
    "uniform": lambda level: 2 * level,
}


class Pool(NamedTuple):
    """Real responses to draw from. A cell's are `values[first : first + size]`."""

    values: Floats
    first: Ints
    size: Ints

    def of_reference(self) -> "Pool":
        """Every arm draws from the reference's patients."""
        return Pool(self.values, like_reference(self.first), like_reference(self.size))


def like_reference(table: np.ndarray) -> np.ndarray:
    return np.tile(table[:, -1:], table.shape[1])


class Truth(Module):
    """A scenario's numbers. A field that is None is absent, and adds nothing to a program.

    Attributes:
        params: The means and variances at the start of the trial, and the prevalences.
        recruitment: The user's function that weighs the strata for the next patient.
        lag: The mean delay of a response, in patients who enrol at the rate `accrual`.
        accrual: The patients who enrol in a unit of time, at the last rate.
        lag_distribution: A key of `DELAYS`.
        missing: Each cell's probability that a response never arrives.
        drift: Each cell's change in the mean from the first patient to the last.
        pool: Real responses, which are resampled in place of the family's.
        schedule: The whole schedule of enrolment, where its last rate is not all that matters.
        covariates: The continuous covariates. `params` are then averages over each stratum. A
            `pool` then has each resampled patient's own response on the reference arm.
    """

    params: Parameters
    recruitment: Callable[[TrialData], Array] | None = None
    lag: float | None = None
    accrual: float | None = None
    lag_distribution: str = static(default="fixed")
    missing: Floats | None = None
    drift: Floats | None = None
    pool: Pool | None = None
    schedule: Accrual | None = None
    covariates: ContinuousCovariates | None = None

    def with_covariates(self, model: ContinuousCovariates) -> Self:
        """With these continuous covariates, and the parameters that follow from them."""
        model, params = with_marginals(model, self.params, self.drift)
        return self.replace(covariates=model, params=params)

    # Drawing patients and responses.

    def chances(self, data: TrialData) -> Array:
        """The probability of each stratum for the next patient."""
        if self.recruitment is None:
            return self.params.prevalence
        weights = checks.returned("recruitment", self.recruitment, (data.layout.strata,), data)
        return jnp.where(weights >= 0, weights, jnp.nan) / weights.sum()

    def draw(
        self,
        patient: Patient,
        arm: Array,
        progress: Array,
        level: Array,
        dropout_level: Callable[[], Array],
    ) -> Array:
        """Turn a uniform `level` into a patient's response, `progress` of the way into the trial.

        `dropout_level` gives a second uniform number. Only a model that needs one calls it.
        """
        params, family, stratum = self.params, self.params.layout.family, patient.stratum
        shift = 0 if self.drift is None else self.drift[stratum, arm] * progress
        model, values = self.covariates, patient.covariates
        if self.pool is not None:
            if model is not None and values is not None and family.has_sd:
                means = model.means(params.layout, stratum, values)
                shift += means[arm] - means[-1]
            place = (level * self.pool.size[stratum, arm]).astype(jnp.int32)
            return self.pool.values[self.pool.first[stratum, arm] + place] + shift
        if model is not None and values is not None:
            means = model.means(params.layout, stratum, values, shift)
            sds = jnp.sqrt(model.variances(params.layout, stratum, means))
            return family.quantile(level, means[arm], sds[arm])
        if family.has_sd or self.drift is None:
            return family.draw(level, params, stratum, arm) + shift
        mean = params.mean[stratum, arm] + shift
        return family.quantile(level, mean, jnp.sqrt(family.variance(mean)))

    def patient_means(self, stratum: Array, values: Array) -> Array:
        """The true mean on each arm, over the whole trial, of a patient with these covariates."""
        assert self.covariates is not None
        drift = 0 if self.drift is None else self.drift[stratum] / 2
        return self.covariates.means(self.params.layout, stratum, values, drift)

    # The trial's size and end.

    def for_size(self, patients: int) -> Self:
        """With the parameters of a trial of this size, if they depend on it."""
        return self

    def at_last_patient(self) -> Parameters:
        """The parameters that a design's estimates tend to as enrolment ends."""
        return self.params

    @property
    def planned_events(self) -> int | None:
        """The number of events at which the trial ends, if there is one."""
        return None

    @property
    def planned_duration(self) -> float | None:
        """The time at which the trial ends, if there is one."""
        return None

    def with_planned_events(self, events: int) -> Self:
        """End at this many events, if the trial counts events and has no number of them yet."""
        return self

    def events_for_looks(self) -> int | None:
        """The events of which a look at 0.5 is half, or None if looks count responses."""
        return None

    def check_last_look(self, last: float | None, patients: int | None) -> None:
        """Refuse a last look, or with None an unmonitored end, that contradicts the trial's."""

    def timing_numbers(self) -> list[Numbers]:
        """The numbers that say when patients enrol and leave."""
        return jax.tree.leaves(self.schedule)

    # The true means and effects, in NumPy.

    @property
    def average_mean(self) -> Floats:
        """Each cell's mean over the whole trial."""
        return np.asarray(self.params.mean) + self._mean_drift / 2

    @property
    def _mean_drift(self) -> Floats | int:
        """The change in each cell's mean by the end of the trial."""
        drift = self.drift if self.covariates is None else self.covariates.drift
        return 0 if drift is None else drift

    @property
    def _final_mean(self) -> Values:
        """Each cell's mean at the end of the trial."""
        return self.params.mean + self._mean_drift

    def mean_response(self, data: TrialData, true_total: Callable[[], Floats]) -> Values:
        """The patients' mean response in each finished trial, from `[trials, strata, arms]`.

        `true_total` gives the sum of their true means. Only a model that needs it calls it.
        """
        return (data.observed * data.average).sum((1, 2)) / data.observed.sum((1, 2))

    def moments(self) -> tuple[Floats, ...]:
        """Each cell's second to fourth moments about its mean, on the host.

        Only the second matters unless the variance is estimated apart from the mean.
        """
        params, variance = self.params, np.asarray(self.params.variance)
        if self.pool is not None and self.covariates is None:
            spans = np.stack(self.pool[1:], -1).reshape(-1, 2)
            distinct, places = np.unique(spans, axis=0, return_inverse=True)
            samples = [self.pool.values[first : first + count] for first, count in distinct]
            found = np.array([[((y - y.mean()) ** k).mean() for k in (2, 3, 4)] for y in samples])
            return tuple(found[places.ravel()].T.reshape(3, *variance.shape))
        family = params.layout.family
        if family.table is not None or (family.has_sd and not family.is_built_in):
            values, weights = run_once(family.nodes, params)
            deviations = np.asarray(values - params.mean)
            return variance, *((np.asarray(weights) * deviations**k).sum(0) for k in (3, 4))
        with np.errstate(over="ignore"):
            return variance, 0 * variance, 3 * variance**2

    def effects_over_time(self) -> tuple[Floats, float]:
        """Each arm's effect over the last, `[times, strata, arms - 1]`, and its rounding error.

        The effects have their extremes at these times, which here are the trial's start and end.
        """
        ends = np.array([self.params.mean, self._final_mean])
        return over_reference(ends), 1e-14 * abs(ends).max()

    def over_time(self, table: Floats) -> Floats:
        """Merge the times of a table of effects as a test does. A drifting effect is averaged."""
        return table.mean(0, keepdims=True)

    def true_effects(self) -> Floats:
        """What an analysis estimates, `[strata, arms - 1]`."""
        return over_reference(self.average_mean)

    def conditional_effects(self) -> Floats:
        """The effects between patients with the same continuous covariates, on average."""
        return self.true_effects()

    def model_effects(self, adjusts_for_all: bool) -> Floats:
        """What a fit of the response's own likelihood estimates."""
        return self.true_effects()

    def has_overall_effect(self, margin: float | None, sides: int | None) -> bool:
        """Whether some arm's effect over the population and the whole trial is outside the null."""
        model = self.params.layout.response_model
        effects = self.params.prevalence @ self.true_effects()
        leads = model.effect_direction * (effects - model.null_effect(margin))
        rounding = 1e-14 * abs(self.average_mean).max()
        return bool(((abs(leads) if sides == 2 else leads) > rounding).any())

    # Nulls.

    def null_cells(self, margin: float | None = None, sides: int | None = 2) -> Bools:
        """Whether each arm's null hypothesis holds throughout the trial, `[strata, arms - 1]`.

        With two sides, the arm has no effect. With one, it is no better than the edge of the null.
        """
        model, (effects, rounding) = self.params.layout.response_model, self.effects_over_time()
        if sides == 2:
            return np.asarray(~effects.any(0))
        leads = model.effect_direction * (effects - model.null_effect(margin))
        return np.asarray((leads <= rounding).all(0))

    def null(self, margin: float | None = None) -> Self:
        """Put every arm at the reference's means, or worse by just the margin. All else stays.

        A mean that would leave its range stops at the end, and the result is then not a null.
        """
        params, layout = self.params, self.params.layout
        family, effect = layout.family, layout.response_model.null_effect(margin)
        is_tested = np.arange(layout.arms) < layout.arms - 1
        mean, variance = params.mean[:, -1:] + effect * is_tested, np.asarray(params.variance)
        if not family.has_sd:
            mean = mean.clip(0.0 if family.is_count else 1e-12, family.highest)
            variance = family.variance(np.asarray(mean))
        if self.covariates is not None:
            return self._null_of_patients(self.covariates, None if margin is None else mean)
        pool = None
        # Resampled responses can be moved by a margin only if they have a free SD. Others give
        # way to the family's.
        if self.pool is not None and (family.has_sd or margin is None):
            values, first, count = self.pool.of_reference()
            pool = Pool(np.r_[values, values + effect], first + len(values) * is_tested, count)
            variance = like_reference(variance)
        layout = dataclasses.replace(layout, family=family._shifted(mean - params.mean))
        return self.replace(
            params=params.replace(mean=mean, variance=variance, layout=layout),
            drift=None if self.drift is None else like_reference(self.drift),
            pool=pool,
        )

    def _null_of_patients(self, model: ContinuousCovariates, mean: Values | None) -> Self:
        """Every patient responds as on the reference, but for a move to any marginal `mean`."""
        is_movable = self.params.layout.family.has_sd
        null = self.replace(
            drift=None if self.drift is None else like_reference(self.drift),
            pool=self.pool if mean is None or is_movable else None,
        ).with_covariates(
            model.replace(effect=model.effect.like_reference(), base=like_reference(model.base))
        )
        return null if mean is None else null.at_means(np.asarray(mean))

    @property
    def has_movable_means(self) -> bool:
        """Whether its responses follow `at_means`, as resampled and tabulated ones do not."""
        return self.pool is None and self.params.layout.family.table is None

    def check_movable(self) -> None:
        if not self.has_movable_means:
            raise InputError(
                "responses from a table or a quantile function cannot be given other means. List a "
                "scenario for each truth."
            )

    def searched_means(self) -> tuple[float, float] | None:
        """The means among which to search for the worst null, unless the family decides that."""
        return None

    def at_means(self, mean: Numbers, sd: Numbers | None = None) -> Self:
        """With other means, and other SDs if the response has its own. All else stays."""
        layout = self.params.layout
        table = np.full(layout.shape, mean, float)
        if (model := self.covariates) is not None:
            model = model if sd is None else model.replace(sd=0 * table + sd)
            moved = self.with_covariates(with_means(model, self.params, table))
            # The search leaves rounding error, which would take a null off its edge.
            return moved.replace(params=moved.params.replace(mean=table))
        variance = layout.family.variance(table) if sd is None else 0 * table + np.square(sd)
        return self.replace(params=self.params.replace(mean=table, variance=variance))

    # Nearby truths, for priors and grids. They need `has_movable_means`.

    def shifted(self, shift: Floats) -> Self:
        """With this table added to the means on the scale of the link. All else stays."""
        link, model = link_of(self.params.layout.family), self.covariates
        means = self.params.mean if model is None else model.base
        with own_settings():
            moved = np.where(shift == 0, means, link.mean(link.line(jnp.asarray(means)) + shift))
        if model is not None:
            return self.with_covariates(model.replace(base=moved))
        if self.params.layout.family.has_sd:
            return self.replace(params=self.params.replace(mean=moved))
        return self.at_means(moved)

    def with_effects_times(self, multiple: float) -> Self:
        """With each arm's distance from the reference multiplied, on the scale of the link."""
        link, model = link_of(self.params.layout.family), self.covariates
        with own_settings():
            lines = link.line(jnp.asarray(self.params.mean if model is None else model.base))
            if not np.isfinite(lines).all():
                raise InputError(
                    "effects are multiplied on the scale of the log odds or the log mean, so no "
                    "mean can be at the end of its range."
                )
            means = np.asarray(link.mean(effects_times(lines, multiple)))
        truth = (
            self if self.drift is None else self.replace(drift=effects_times(self.drift, multiple))
        )
        if model is not None:
            effect = model.effect.with_effects_times(multiple)
            return truth.with_covariates(model.replace(base=means, effect=effect))
        return truth.at_means(means, self.residual_sd if self.params.layout.family.has_sd else None)

    def with_common_drift(self) -> Self | None:
        """With all the means of each stratum moving together by half an SD, if they can."""
        change = np.broadcast_to(self.residual_sd.min(1, keepdims=True) / 2, self.params.mean.shape)
        # A rate has the most room toward a half.
        is_high = self.params.mean.mean(1, keepdims=True) > self.params.layout.family.highest / 2
        drifting = self.replace(drift=np.where(is_high, -change, change))
        if self.covariates is not None:
            drifting = drifting.with_covariates(self.covariates)
        return drifting if drifting.is_in_range else None

    @property
    def residual_sd(self) -> Floats:
        """Each cell's SD among patients with the same covariates. It is the `sd` of `at_means`."""
        if self.covariates is not None and self.covariates.sd is not None:
            return self.covariates.sd
        return np.sqrt(np.asarray(self.params.variance))

    @property
    def is_in_range(self) -> bool:
        """Whether the family can have these means, as they are at the end of the trial."""
        try:
            self.params.layout.family.check(self._final_mean)
        except InputError:
            return False
        return True

    @property
    def complications(self) -> list[str]:
        """What the large-sample formulas leave out."""
        parts = {
            "recruitment": self.recruitment,
            "missing responses": self.missing,
            "drift": self.drift,
            "delayed responses": self.lag,
        }
        return [name for name, part in parts.items() if part is not None]


def lag_of(delay: float | None, rate: float | None) -> float | None:
    """The patients who enrol during a mean delay."""
    if delay is None or checks.within("delay", delay, 0) == 0:
        return None
    if rate is None:
        raise InputError("a delay needs accrual: the patients who enrol in one unit of its time.")
    return float(delay) * rate
