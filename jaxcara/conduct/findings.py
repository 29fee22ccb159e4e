"""A real trial's estimates, intervals and model-based tests, from its data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcara.inference.dispersion import Dispersion, dispersion
from jaxcara.inference.expected_counts import FEWEST_IN_A_CELL, FULL_CELL
from jaxcara.inference.intervals import interval
from jaxcara.inference.main_effects import regressor_count
from jaxcara.inference.method import Method
from jaxcara.inference.regression import quasi_poisson
from jaxcara.inference.results import Conclusion, Contrasts, DegreesOfFreedom, Evidence
from jaxcara.inference.subgroups import ChiSquare, Subgroups
from jaxcara.inference.wald import Wald
from jaxcara.model.basis import MAX_REGRESSORS
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Floats
from jaxcara.spec.protocol import UNWATCHED, Protocol
from jaxcara.tracing.compiling import run_once

# Under this many events on an arm, a variance from its own rate is too uncertain.
FEW_EVENTS = 10


class Effect(NamedTuple):
    """Each arm's difference from the last, along the last axis, with its interval."""

    estimate: Floats
    low: Floats
    high: Floats


class Outcome(NamedTuple):
    """One test's line in the table of tests."""

    statistic: float = np.nan
    p_value: float = np.nan
    left_out: int | None = None
    freedom: DegreesOfFreedom | None = None


class Tested(NamedTuple):
    """A test's conclusion, with each arm's z and the arms of which the test learns nothing."""

    conclusion: Conclusion
    z: Floats
    freedom: DegreesOfFreedom
    arms_left_out: NDArray[np.bool_]

    @property
    def outcome(self) -> Outcome:
        found = self.conclusion
        freedom = None if np.isnan(found.statistic) else self.freedom
        return Outcome(float(found.statistic), float(found.p_value), int(found.left_out), freedom)


def _evidence(analysis: Method, data: TrialData) -> tuple[Evidence, Array, Array]:
    is_censored = data.layout.family.is_censored
    varies = data.observed.any() if is_censored else analysis.cells(data).varies
    return analysis.evidence(data), varies, analysis.arms_left_out(data)


def _against(analysis: Method, data: TrialData, null: Any) -> Contrasts:
    return analysis.against(data, null)


def _counts_check(analysis: Method, data: TrialData) -> Dispersion:
    return dispersion(analysis.cells(data))


def _quasi_poisson(analysis: Method, data: TrialData) -> Any:
    return quasi_poisson(analysis.cells(data))


def tested(analysis: Method, data: TrialData, alpha: float) -> Tested:
    """With no statistic there is no p-value, unless responses that are all alike make it 1."""
    evidence, varies, arms_left_out = run_once(_evidence, analysis, data)
    found, varies = analysis.judge(evidence, alpha), varies | (analysis.margin is not None)
    found = found._replace(
        p_value=np.where(varies & np.isnan(found.statistic), np.nan, found.p_value)[()],
        arm_p_values=np.where(varies & np.isnan(evidence.z), np.nan, found.arm_p_values),
    )
    return Tested(found, evidence.z, analysis.degrees_of_freedom(evidence), arms_left_out)


def _effect(
    analysis: Method,
    against: Callable[[Floats], Contrasts],
    shape: Any,
    alpha: float,
    widest: float,
) -> Effect:
    estimate: Any = against(np.zeros(shape)).estimate
    at_estimate = against(np.nan_to_num(estimate))
    error = np.sqrt(np.diagonal(at_estimate.covariance, axis1=-2, axis2=-1))
    # A variance under the null can be zero at the estimate, and not beside it.
    step = np.where(error > 0, error, 1e-3 * abs(estimate) + 1e-9)
    has_variance = np.isfinite(
        against(np.nan_to_num(estimate - step * np.sign(estimate + 1e-300))).z
    )
    centre = np.where(has_variance, estimate - at_estimate.gap, np.nan)
    ends = interval(lambda null: analysis.excludes(against(null), alpha), centre, step, widest)
    return Effect(estimate, *ends)


def overall_effect(analysis: Method, data: TrialData, alpha: float) -> Effect:
    def against(null: Floats) -> Contrasts:
        return run_once(_against, analysis, data, null)

    return _effect(analysis, against, data.layout.arms - 1, alpha, analysis.widest(data.layout))


def stratum_effects(subgroups: Subgroups, data: TrialData, alpha: float) -> Effect:
    """With no allowance for their number."""
    rows = np.flatnonzero((data.observed[:, :-1].sum(1) > 0) & (data.observed[:, -1] > 0))
    found = np.full((3, data.layout.strata, data.layout.arms - 1), np.nan)

    def against(null: Floats) -> Contrasts:
        return run_once(type(subgroups).contrasts, subgroups, data, rows, null)

    if len(rows):
        widest = subgroups.within.widest(data.layout)
        found[:, rows] = _effect(subgroups.within, against, found[0, rows].shape, alpha, widest)
    return Effect(*found)


def fewest_events(data: TrialData) -> float:
    """The fewest of an outcome that an arm would expect if the arms were equal."""
    family, counts = data.layout.family, data.observed.sum(0)
    rate = (data.observed * data.average).sum() / counts.sum()
    return float(counts.min() * min(rate, family.highest - rate)) if family.is_count else np.inf


def counts_check(analysis: Method, data: TrialData) -> Dispersion | None:
    is_poisson = data.layout.family.name == "poisson"
    return run_once(_counts_check, analysis, data) if is_poisson else None


def other_tests(
    protocol: Protocol, data: TrialData, alpha: float
) -> tuple[dict[str, Outcome], dict[str, str]]:
    """Each test beside the trial's own, and why any is withheld."""
    analysis, layout = protocol.analysis, data.layout
    beside = () if layout.family.is_censored else ("wald", "score")
    tests = dict.fromkeys((*beside, "interaction"), Outcome())
    withheld = {name: why for name, why in protocol.withheld.items() if name in tests}
    expected_counts = protocol.expected_counts.over(analysis.covariates)
    least = FEWEST_IN_A_CELL if layout.family.has_sd else FULL_CELL
    made: dict[str, Method] = {"score": protocol.score}
    if layout.family.is_censored:
        made = {"log-rank": protocol.score}
    elif expected_counts.smallest_cell < least:
        withheld["wald"] = expected_counts.scarcity
    elif fewest_events(data) < FEW_EVENTS:
        withheld["wald"] = f"an arm expects as few as {fewest_events(data):.2g} events"
    else:
        wald = Wald(large_sample=expected_counts.is_well_filled, **analysis.hypothesis)
        made["wald"] = wald.for_trial(protocol.expected_counts)
    if protocol.stopping_rule is not None:
        made, withheld = {}, withheld | dict.fromkeys(beside, UNWATCHED)
    for table in made, withheld:
        table.pop(analysis.name, None)
    for name, method in made.items():
        tests[name] = tested(method, data, alpha).outcome
    others = {}
    if protocol.subgroups.has_interaction:
        others["interaction"] = run_once(
            type(protocol.subgroups).interaction, protocol.subgroups, data
        )
    if (
        layout.family.name == "poisson"
        and regressor_count(expected_counts.layout.levels) <= MAX_REGRESSORS
    ):
        statistic, residual = run_once(_quasi_poisson, analysis, data)
        others["quasi-poisson"] = ChiSquare(statistic, layout.arms - 1, residual)
    for name, test in others.items():
        freedom = DegreesOfFreedom(int(test.count), float(test.freedom))
        has_statistic = not np.isnan(test.statistic)
        tests[name] = Outcome(
            float(test.statistic), float(test.p_value), None, freedom if has_statistic else None
        )
    return tests, withheld
