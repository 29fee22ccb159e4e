"""Estimates and tests for a real trial."""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from jaxcara import checks
from jaxcara.adjusted.methods import AdjustedEffect
from jaxcara.conduct import findings, survival
from jaxcara.conduct.adjusted import Adjusting, Adjustment
from jaxcara.conduct.effects import Effect, overall_effect, stratum_effects
from jaxcara.conduct.interim import HeldLook, Interim
from jaxcara.conduct.interim_notes import interim_notes
from jaxcara.conduct.models import ModelEstimates, category_counts, fitted_models
from jaxcara.conduct.outlook import outlook_of
from jaxcara.conduct.patients import (
    Patients,
    earlier_form_note,
    impossible_note,
    real_trial_spec,
)
from jaxcara.conduct.real_spec import RealTrialSpec
from jaxcara.conduct.rerandomization import NOT_RUN, Rerandomization, rerandomize, stagewise_rank
from jaxcara.engine.compiled_analysis import blank_data
from jaxcara.errors import InputError, warn_of
from jaxcara.hints import Floats, Values
from jaxcara.inference.method import Method
from jaxcara.inference.results import Conclusion, DegreesOfFreedom
from jaxcara.inference.wald import Wald
from jaxcara.model.data import cell_means
from jaxcara.monitoring.monitor import Monitor
from jaxcara.monitoring.outlook import ConditionalPower, Outlook
from jaxcara.procedures.procedure import Procedure

_IGNORES_LOOKS = (
    "The estimates, intervals and the test's own p-value make no allowance for the looks. The "
    "monitor's decision and the re-randomization test do."
)
_NO_STRATUM_EFFECTS = (
    "The estimates within strata are withheld. They would ignore a continuous covariate on which "
    "the design's shares depend."
)


@dataclasses.dataclass(frozen=True)
class Analysis:
    """A real trial's results. What is undefined or withheld is NaN.

    Attributes:
        assigned: The patients, `[strata, arms]`.
        observed: Their known responses.
        estimates: The means of those.
        by_stratum: The differences in each stratum, with no adjustment for continuous covariates.
        overall: The effects as the trial's test estimates them, with the values that it does not
            reject. With the `effect` "ratio" or "odds-ratio" they are ratios, not logarithms.
            Wilcoxon's test gives win probabilities.
        statistics: By name, that of the trial's test and of the "wald", "score" and "interaction"
            tests. Counts also get "quasi-poisson".
        p_values: Their p-values.
        impossible_rows: Assignments that the design could not have made.
        analysis: The trial's test, with all that was chosen for it.
        conclusion: What it found, with each arm's p-value.
        dispersion: For counts, their variance within cells over a Poisson's.
        withheld: Why a test was not made.
        left_out: The responses that each test of the overall effect could not use.
        monitoring: The design's monitor, whose decision the `conclusion` then holds.
        looks: Its looks so far, each with its `boundary`, `statistics`, `wins`, `dropped` and
            whether the trial `stops`.
        hazard_ratio: For survival times, Cox's, with its Wald interval. `overall` and `by_stratum`
            are then logarithms, `observed` the events, and `estimates` the time at risk for each.
        exposure: Their time at risk.
        curves: Each arm's Kaplan-Meier `survival` from each of its `times` on, with those `at_risk`
            and `censored` there, and its `median`.
        medians: Those medians, each with Brookmeyer and Crowley's (1982) interval, at twice `alpha`
            if the test has one side. An end that the follow-up does not reach is NaN.
        degrees_of_freedom: Each test's `numerator` and `denominator`. The second is infinite for
            a chi-square or a z, and the first is 1 for a t.
        arms_left_out: The arms of which the trial's test learns nothing.
        arm_statistics: Each arm's z or t against the reference, positive in the better direction.
        imputed: By continuous covariate, the missing values that the mean of the others replaced.
        models: The response's likelihood, or each dose-response curve, as fitted. Each has its
            `name`, `estimates`, `errors`, `log_likelihood`, `aic`, `penalized` and `target_dose`.
        shapes: For the multiple contrast test, each shape's t and its adjusted p-value.
        category_counts: For a response in categories, the patients in each, `[arms, categories]`.
        adjusted: If they were asked for, the estimates that allow for the design. They are like
            `overall`, with a `p_value` for each arm and their `method`. Before a monitored trial
            has ended, they are `repeated`. If there are none, `withheld` says why.
        repeated: Then, with alpha spending, the present look's repeated intervals and p-values.
        conditional_power: At an interim look, each arm's chance to win at its observed effect.
        predictive_probability: That chance, averaged over the effect's posterior.
        conditional_power_at: With alpha spending, the chance `by_look` at each `effect`: the
            observed one, the null, and that of each of the study's scenarios.
        probability_worst: Each arm's posterior probability of that, if the monitor reads it.
    """

    assigned: Floats
    observed: Floats
    estimates: Floats
    by_stratum: Effect
    overall: Effect
    statistics: dict[str, float]
    p_values: dict[str, float]
    rerandomization: Rerandomization
    impossible_rows: list[int]
    warnings: tuple[str, ...]
    analysis: Method = dataclasses.field(default_factory=Wald)
    conclusion: Conclusion | None = None
    dispersion: float | None = None
    withheld: dict[str, str] = dataclasses.field(default_factory=dict)
    left_out: dict[str, int] = dataclasses.field(default_factory=dict)
    monitoring: Monitor | None = None
    looks: list[HeldLook] = dataclasses.field(default_factory=list)
    hazard_ratio: Effect | None = None
    exposure: Values | None = None
    curves: list[survival.Curve] | None = None
    medians: Effect | None = None
    degrees_of_freedom: dict[str, DegreesOfFreedom] = dataclasses.field(default_factory=dict)
    arms_left_out: list[str] = dataclasses.field(default_factory=list)
    arm_statistics: Floats | None = None
    imputed: dict[str, int] = dataclasses.field(default_factory=dict)
    models: list[ModelEstimates] = dataclasses.field(default_factory=list)
    shapes: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    category_counts: Floats | None = None
    adjusted: AdjustedEffect | None = None
    repeated: AdjustedEffect | None = None
    conditional_power: Floats | None = None
    predictive_probability: Floats | None = None
    conditional_power_at: tuple[ConditionalPower, ...] = ()
    probability_worst: Floats | None = None

    @property
    def test(self) -> str:
        """The name of the trial's test."""
        return self.analysis.name

    @property
    def p_value(self) -> float:
        """That test's p-value. It is 1 if the responses are all alike."""
        return self.p_values[self.test]


def analyze(
    design: Procedure,
    patients: Patients,
    *,
    trials: int = 10_000,
    seed: int = 0,
    alpha: float = 0.05,
    analysis: Method | None = None,
    progress: Callable[[int], None] | None = None,
    final: bool = False,
    adjusted: bool = False,
    max_patients: int | None = None,
) -> Analysis:
    """Estimate and test the effects by one of `jc.analyses`, and by running the design again.

    The default is the test that `simulate` takes for as many patients. The re-randomization test
    keeps every patient's covariates, response and dates, and draws the arms anew. Its p-value is
    (1 + runs whose statistic is at least the trial's) / (1 + runs). It is exact if no arm changes
    any patient's response or when it is known, even under a drift.

    With a monitor, this is a look at the responses that are known, and the runs hold the same
    looks. If a planned look has ended the trial, later responses enter the estimates and
    not the decision. `final` makes this the final analysis, though the responses fall short
    of the last look's or exceed them.

    `adjusted` adds a median-unbiased estimate, an interval and a p-value that allow for the design.
    Two arms with alpha spending and fixed randomization take the stage-wise ordering. Other designs
    are simulated under each hypothesis, which takes about twice `trials` trials for each arm.

    `max_patients` is the planned maximum sample size. It places looks that are fractions, and it is
    the size that the simulated trials can reach, which by default is what the last look needs.

    Example:
        >>> import pandas
        >>> table = pandas.DataFrame({"arm": ["a", "b"] * 4, "response": [9, 1, 8, 2, 7, 0, 9, 3]})
        >>> patients = jc.read_patients(table, jc.Scenario({"a": 0, "b": 0}))
        >>> result = jc.analyze(jc.procedures.PermutedBlock(2), patients)
        >>> result.overall.estimate, round(result.rerandomization.p_value, 1)  # 2 of 16 orders
        (array([6.75]), 0.1)
    """
    if max_patients is not None:
        max_patients = checks.whole("max_patients", max_patients, 1, checks.MAX_PATIENTS)
    spec = real_trial_spec(design, patients, analysis, alpha, max_patients)
    trials = checks.whole("trials", trials, 1, checks.MAX_TRIALS)
    seed = checks.whole("seed", seed, 0, checks.MAX_SEED)
    checks.truth("final", final)
    checks.truth("adjusted", adjusted)
    if np.isnan(patients.history.responses).all():
        raise InputError("no patient has a response yet, so there is nothing to analyze.")
    with np.errstate(invalid="ignore", divide="ignore"):
        result = _analyzed(spec, patients, final, trials, seed, progress, adjusted, max_patients)
    warn_of(result.warnings)
    return result


def _analyzed(
    spec: RealTrialSpec,
    patients: Patients,
    final: bool,
    trials: int,
    seed: int,
    progress: Callable[[int], None] | None,
    adjusted: bool,
    max_patients: int | None,
) -> Analysis:
    design, layout, alpha, notes_on_test = spec.design, spec.layout, spec.alpha, spec.notes_on_test
    looks: list[HeldLook]
    held = None
    if design.monitoring is None:
        log, stopping_rule, looks, notes_on_looks = spec.replayed(None), None, [], []
    else:
        if not spec.known:
            raise InputError("no patient has had an event yet, so there is no look to hold.")
        interim = Interim(spec, design.monitoring, final)
        held = interim.hold(design.monitoring, spec.requested_analysis)
        log, stopping_rule, looks, _ = held
        if len(looks) > 1 or looks[0].responses < spec.known:
            spec.need_dates()
        notes_on_looks = list(interim_notes(interim, held))
    method = spec.analysis
    data = log.trial.data.replace(capacity=blank_data(spec.truth.params, spec.patients).capacity)

    own = findings.tested(method, data, alpha)
    found = own.conclusion
    tests, withheld = findings.other_tests(spec, data)
    tests[method.name] = own.outcome
    state = log.trial.monitor_state
    if state is not None:
        found = found._replace(rejects=state.rejects, arm_rejects=(state.wins | state.worse)[:-1])
    exact = NOT_RUN
    if reason := _why_not_rerandomized(spec, found):
        withheld["re-randomization"] = reason
    else:
        observed = (0, found.statistic) if state is None else stagewise_rank(state)
        exact = rerandomize(spec, stopping_rule, observed, trials, seed, progress)
    dispersion, notes_on_dispersion = findings.dispersion_check(method, data)

    impossible = patients.impossible_rows(log.probabilities)
    notes = impossible_note(patients, impossible)
    if impossible:
        notes.append("The re-randomization test assumes that the design was followed.")
    notes += earlier_form_note(design, patients, log.probabilities)
    notes += notes_on_test + spec.adjustment_notes + findings.fallback_notes(method, data)
    arms_left_out = list(itertools.compress(patients.trial.arms, own.arms_left_out))
    if not np.isnan(found.statistic):
        reason = layout.response_model.words.no_information
        notes += [f"The arm {arm!r} {reason}, so the test leaves it out." for arm in arms_left_out]
    notes += spec.responses.cautions(method, data, found)
    if found.left_out:
        notes.append(
            f"{int(found.left_out):,} of the {layout.family.unit} are left out of the test: their "
            "strata lack an arm."
        )
    notes += notes_on_dispersion + notes_on_looks
    if exact.unconverged:
        notes.append(f"{exact.unconverged:,} solves failed in the re-randomized trials.")
    overall = overall_effect(method, data, alpha)
    adjustment = Adjustment()
    if adjusted:
        adjusting = Adjusting(spec, held, data, overall, found, patients.trial.arms)
        adjustment = adjusting.run(trials, seed, max_patients)
    notes += adjustment.notes
    withheld |= {"adjusted": adjustment.withheld} if adjustment.withheld else {}
    if looks and not adjustment.effect:
        notes.append(_IGNORES_LOOKS)
    overall = Effect(*method._effect_scale.shown(np.array(overall), layout.direction))
    if layout.strata > 1 or not method._effect_scale.is_difference:
        by_stratum = stratum_effects(spec.subgroups, data, alpha)
        if spec.design._leans_by:
            by_stratum = Effect(*np.full_like(by_stratum, np.nan))
            notes += [_NO_STRATUM_EFFECTS] if layout.strata > 1 else []
    else:
        by_stratum = Effect(*np.array(overall)[:, None])
    return Analysis(
        np.asarray(data.assigned),
        np.asarray(data.observed),
        cell_means(data),
        by_stratum,
        overall,
        {name: test.statistic for name, test in tests.items()},
        {name: test.p_value for name, test in tests.items()},
        exact,
        impossible,
        tuple(notes),
        method,
        found,
        dispersion,
        withheld,
        {name: test.left_out for name, test in tests.items() if test.left_out is not None},
        design.monitoring,
        looks,
        **spec.responses.further_results(data, overall, 2 * alpha / (method.sides or 2)),
        degrees_of_freedom={
            name: test.freedom
            for name, test in tests.items()
            if test.freedom and not np.isnan(test.statistic)
        },
        exposure=data.exposure,
        arms_left_out=arms_left_out,
        arm_statistics=np.asarray(own.z),
        imputed=patients.missing_covariates,
        models=fitted_models(patients.trial, design, method, data),
        shapes=own.shapes,
        category_counts=category_counts(data),
        adjusted=adjustment.effect,
        repeated=adjustment.repeated,
        **(Outlook() if held is None else outlook_of(spec, held, data))._asdict(),
    )


def _why_not_rerandomized(spec: RealTrialSpec, found: Conclusion) -> str | None:
    layout = spec.layout
    if np.isnan(found.p_value):
        return "the trial's own test has no statistic"
    if not spec.analysis.has_sharp_null(layout):
        return f"a margin does not say what a {layout.family.name} response would be on another arm"
    if not spec.responses.can_replay(spec.is_dated) and not spec.design.ignores_responses:
        return "without the dates, we cannot tell which responses were known at each assignment"
    return None
