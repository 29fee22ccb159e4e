"""A real trial's model-based tests: its own, and those that are reported beside it."""

import itertools
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcara.conduct.responses import FEW_EVENTS, fewest_events, response_handling
from jaxcara.hints import Values
from jaxcara.inference.dispersion import Dispersion, dispersion
from jaxcara.inference.expected_counts import FEWEST_IN_A_CELL, FULL_CELL
from jaxcara.inference.main_effects import regressor_count
from jaxcara.inference.maximum_likelihood import MaximumLikelihood
from jaxcara.inference.method import Method
from jaxcara.inference.regression import quasi_poisson
from jaxcara.inference.results import Conclusion, DegreesOfFreedom, Evidence
from jaxcara.inference.standard_tests import standard_tests
from jaxcara.inference.subgroups import ChiSquare
from jaxcara.inference.wald import Wald
from jaxcara.model.basis import MAX_REGRESSORS
from jaxcara.model.data import TrialData
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.tracing.compiling import run_once


class Outcome(NamedTuple):
    """One test's line in the table of tests."""

    statistic: float = np.nan
    p_value: float = np.nan
    left_out: int | None = None
    freedom: DegreesOfFreedom | None = None


class Tested(NamedTuple):
    """A test's conclusion, with each arm's z and the arms of which the test learns nothing."""

    conclusion: Conclusion
    z: Values
    outcome: Outcome
    arms_left_out: Values
    shapes: dict[str, tuple[float, float]]


def _evidence(analysis: Method, data: TrialData) -> tuple[Evidence, Array, Array]:
    varies = response_handling(data.layout).has_variation(analysis, data)
    return analysis.evidence(data), varies, analysis.arms_left_out(data)


def _dispersion(analysis: Method, data: TrialData) -> Dispersion:
    return dispersion(analysis.cells(data))


def _quasi_poisson(analysis: Method, data: TrialData) -> tuple[Array, Array]:
    return quasi_poisson(analysis.cells(data))


def tested(analysis: Method, data: TrialData, alpha: float) -> Tested:
    """Run a test. With no statistic its p-value is NaN, or 1 if the responses are all alike."""
    evidence, varies, arms_left_out = run_once(_evidence, analysis, data)
    found, varies = analysis.judge(evidence, alpha), varies | (analysis.margin is not None)
    found = found._replace(
        p_value=np.where(varies & np.isnan(found.statistic), np.nan, found.p_value)[()],
        arm_p_values=np.where(varies & np.isnan(evidence.z), np.nan, found.arm_p_values),
    )
    freedom = analysis.degrees_of_freedom(evidence)
    outcome = Outcome(float(found.statistic), float(found.p_value), int(found.left_out), freedom)
    return Tested(found, evidence.z, outcome, arms_left_out, analysis._shape_tests(evidence))


def _fallbacks(analysis: Method, data: TrialData) -> list[Array]:
    return analysis._fallbacks(data.for_analyses())


def fallback_notes(analysis: Method, data: TrialData) -> list[str]:
    """A sentence for each way in which these data made the test depart from its plan."""
    if not (words := analysis._fallback_words):
        return []
    taken = run_once(_fallbacks, analysis, data)
    return [f"In these data, {phrase}." for phrase in itertools.compress(words, taken)]


def dispersion_check(analysis: Method, data: TrialData) -> tuple[float | None, list[str]]:
    """For Poisson counts, their variance over their mean, and a note if that is too high."""
    # Within a cell, continuous covariates add variance that their slopes may explain.
    if not data.layout.family.has_poisson_variance or analysis.continuous_covariates:
        return None, []
    found = run_once(_dispersion, analysis, data)
    note = (
        f"The counts are overdispersed, with {found.ratio:.3g} times a Poisson's variance. The "
        "Wald and score tests allow for that only where it is significant at 1%; Mantel-Haenszel, "
        "regression, quasi-Poisson and re-randomization always do."
    )
    return float(found.ratio), [note] if found.z > NormalDist().inv_cdf(0.95) else []


def other_tests(spec: TrialSpec, data: TrialData) -> tuple[dict[str, Outcome], dict[str, str]]:
    """Each test beside the trial's own, and why any is withheld."""
    analysis, layout, standard = spec.analysis, data.layout, standard_tests(data.layout)
    tests = dict.fromkeys((*standard.listed, "interaction"), Outcome())
    withheld = {name: why for name, why in spec.withheld.items() if name in tests}
    expected_counts = spec.expected_counts.over(analysis.covariates)
    made = {} if spec.score is analysis else {standard.score_name: spec.score}
    made |= {
        test.name: test.for_trial(spec.expected_counts)
        for test in standard.others(analysis, layout)
    }
    if "wald" in standard.listed:
        least = FEWEST_IN_A_CELL if layout.family.has_sd else FULL_CELL
        if expected_counts.smallest_cell < least:
            withheld["wald"] = expected_counts.scarcity
        elif (events := fewest_events(data)) < FEW_EVENTS:
            withheld["wald"] = f"an arm expects as few as {events:.2g} events"
        else:
            wald = Wald(large_sample=expected_counts.is_well_filled, **analysis.hypothesis)
            made["wald"] = wald.for_trial(spec.expected_counts)
    if (reason := spec.why_no_secondary_tests) is not None:
        made, withheld = {}, withheld | dict.fromkeys(standard.listed, reason)
    for table in made, withheld:
        table.pop(analysis.name, None)
    for name, method in made.items():
        tests[name] = tested(method, data, spec.alpha).outcome
    others = {}
    if spec.subgroups.has_interaction:
        others["interaction"] = run_once(type(spec.subgroups).interaction, spec.subgroups, data)
    if (
        layout.family.has_poisson_variance
        and not spec.design._leans_by
        and regressor_count(expected_counts.layout.levels) <= MAX_REGRESSORS
    ):
        statistic, residual = run_once(_quasi_poisson, analysis, data)
        others["quasi-poisson"] = ChiSquare(statistic, layout.arms - 1, residual)
    is_comparable = analysis.margin is None and reason is None
    if is_comparable and isinstance(analysis, MaximumLikelihood) and analysis.sides == 2:
        statistic, rank = run_once(MaximumLikelihood.likelihood_ratio, analysis, data)
        others["likelihood-ratio"] = ChiSquare(statistic, max(int(rank), 1))
    for name, test in others.items():
        freedom = DegreesOfFreedom(int(test.rank), float(test.freedom))
        tests[name] = Outcome(float(test.statistic), float(test.p_value), None, freedom)
    return tests, withheld
