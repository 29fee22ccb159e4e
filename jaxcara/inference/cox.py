"""Cox regression on the arms and the covariates."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.hints import Floats
from jaxcara.inference.cells import divided
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.log_rank import LogRank, follow_up_of
from jaxcara.inference.method import Method
from jaxcara.inference.ordered_times import OrderedTimes
from jaxcara.inference.regressors import COLLINEAR, Terms, regressors, slope_positions
from jaxcara.inference.results import Contrasts
from jaxcara.inference.risk_sets import linked_arms, risk_sets
from jaxcara.model.basis import cross_products
from jaxcara.model.data import TrialData
from jaxcara.model.iteration import iterate
from jaxcara.model.linear import inverse
from jaxcara.model.parameters import Layout, by_position, checked_covariates
from jaxcara.model.truth import Truth
from jaxcara.tracing.pytrees import select, static

MONOTONE = (
    "Cox's likelihood has no finite maximum, as when an arm has no event, so the unadjusted "
    "log-rank test takes its place"
)
_MAX_STEPS = 40
# The most that one step may move a patient's log hazard. Longer ones can overshoot.
_LONGEST_STEP = 4.0
# A slope of so many log hazards for one SD of a covariate is on its way to infinity.
_STEEPEST = 10.0


def _score_and_information(
    times: OrderedTimes, design: Array, is_in: Array, events: Array, coefficients: Array
) -> tuple[Array, Array]:
    """Those of the partial likelihood, with Efron's rule for ties."""
    line = design @ coefficients
    risk = is_in * jnp.exp(line - line.max())
    # Of d tied events, the one after j others sees a part j / d of the tied patients gone.
    gone = divided(times.tied_before(events), times.tied(events))
    terms = risk[:, None] * jnp.hstack([jnp.ones((len(risk), 1)), design])
    sums = times.at_risk(terms) - gone[:, None] * times.tied(events[:, None] * terms)
    hazard = divided(events, sums[:, 0])
    expected = risk * (times.up_to(hazard) - events * times.tied(gone * hazard))
    means = sums[:, 1:] * hazard[:, None]
    information = cross_products(design, expected) - cross_products(means, events)
    return (events - expected) @ design, information


class _Fit(NamedTuple):
    """The arms' log hazard ratios, and what the data did to the fit."""

    estimate: Array
    covariance: Array
    is_finite: Array
    is_collinear: Array


def _fit(data: TrialData, terms: Terms) -> _Fit:
    layout, patients = data.layout, follow_up_of(data)
    count, is_in = layout.arms - 1, (patients.arm >= 0).astype(float)
    found = regressors(data, terms, lambda j: layout.level_of(patients.stratum, j), is_in)
    design = jnp.hstack([jax.nn.one_hot(patients.arm, count), found.columns]) * is_in[:, None]
    times = OrderedTimes.of(0 * patients.arm, patients.time)
    design, is_in, events = (x[times.order] for x in (design, is_in, patients.event * is_in))

    def newton(coefficients: Array) -> tuple[Array, Array, Array]:
        score, information = _score_and_information(times, design, is_in, events, coefficients)
        covariance, pivots = inverse(information)
        return covariance @ score, covariance, pivots

    # A level with no event has a diverging coefficient, which does the others no harm.
    matters = np.r_[np.ones(count, bool), found.is_slope]

    def advance(old: Array, _: Array) -> tuple[Array, Array]:
        step = newton(old)[0]
        reach = abs(design @ step).max() / _LONGEST_STEP
        return old + step / jnp.maximum(reach, 1), abs(step * matters).max()

    tolerance, zeros = jnp.finfo(design.dtype).eps ** 0.5, jnp.zeros(design.shape[1])
    coefficients, change = iterate(advance, zeros, tolerance, _MAX_STEPS)
    is_present = data.assigned.sum(0) > 0
    is_linked = (linked_arms(risk_sets(patients, layout, ())) | ~is_present).all()
    is_steep = (abs(coefficients * matters) > _STEEPEST).any()
    is_lost = (newton(zeros)[2][count:] == 0) & found.is_needed
    return _Fit(
        jnp.where(is_present[:-1], coefficients[:count], jnp.nan),
        newton(coefficients)[1][:count, :count],
        (change <= tolerance) & is_linked & is_present[-1] & ~is_steep,
        is_lost.any() & events.any(),
    )


class Cox(Method):
    """Wald's test in Cox's model of the arms and the covariates, with Efron's rule for ties.

    A patient's hazard is h0(t) exp(b[arm] + x'c). A categorical covariate enters by its main
    effects, and a continuous one as a slope. The hazard ratio exp(b) is conditional: it compares
    patients with the same covariates, and so is further from 1 than the marginal one of `LogRank`.
    The variance is the model's. If the likelihood has no finite maximum, the unadjusted log-rank
    test takes over, with a warning. Source: Cox (1972).

    Args:
        slopes: The grids of numbers that enter as slopes, and not as categories. `Automatic` gives
            the other arguments.

    Example:
        >>> scenario = jc.Scenario.survival(
        ...     12, hazard_ratio=0.6, accrual=20, covariates={"risk": "continuous"},
        ...     slope={"risk": 1},
        ... )
        >>> design, test = jc.procedures.Complete(), jc.analyses.Cox()
        >>> result = jc.simulate(design, scenario, patients=300, analysis=test)
        >>> np.exp(result["effect"].mean).round(1)
        array([0.6])
    """

    name = "cox"
    title = "Cox"
    takes_complete = False
    takes_censored = True
    _takes_continuous = True

    _: dataclasses.KW_ONLY
    slopes: Sequence[str | int] = static(default=())

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(slopes=checked_covariates("slopes", self.slopes))

    @property
    def uses_main_effects(self) -> bool:
        return True

    @property
    def _description(self) -> str:
        return "Wald test of the conditional hazard ratio in Cox's model"

    def _true_effects(self, truth: Truth) -> Floats:
        layout = truth.params.layout
        has_all = len(self.continuous_covariates) == layout.continuous
        return truth.conditional_effects() if has_all else truth.true_effects()

    def widest(self, layout: Layout) -> float:
        return math.inf

    def _terms(self, layout: Layout) -> Terms:
        categorical, continuous = self._split(layout)
        return Terms(categorical, slope_positions(layout, self.slopes), continuous)

    def for_trial(self, outline: ExpectedCounts) -> Method:
        terms = self._terms(outline.layout)
        terms.check(outline.layout)
        return super().for_trial(outline).replace(slopes=terms.slopes)

    def _fitted(self, data: TrialData) -> _Fit:
        by_position("adjust and slopes", (*(self.adjust or ()), *self.slopes))
        terms = self._terms(data.layout)
        return data.once((Cox.name, terms), lambda: _fit(data, terms))

    def arms_left_out(self, data: TrialData) -> Array:
        return _UNADJUSTED.arms_left_out(data)

    def _or_log_rank(self, data: TrialData, null: Array | None, other: Contrasts) -> Contrasts:
        fit = self._fitted(data)
        gap = fit.estimate - (0 if null is None else null)
        own = fit.estimate, gap, fit.covariance
        freedom = jnp.full(len(gap), jnp.inf)
        return Contrasts(*select(fit.is_finite, own, other[:3]), 0.0, freedom)

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        return self._or_log_rank(data, null, _UNADJUSTED.against(data, null))

    def together(self, data: TrialData) -> Contrasts:
        found = self._or_log_rank(data, None, _UNADJUSTED.together(data))
        return found.only(data.assigned.sum(0)[:-1] > 0, 0)

    @property
    def _fallback_words(self) -> tuple[str, ...]:
        return COLLINEAR, MONOTONE

    def _fallbacks(self, data: TrialData) -> list[Array]:
        fit = self._fitted(data)
        return [fit.is_collinear, ~fit.is_finite & data.observed.any()]


_UNADJUSTED = LogRank(adjust=())
