"""The worst type I error over the null, and the critical value that holds the level throughout."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from jaxcara import checks
from jaxcara.engine.exactness import wants_exact
from jaxcara.engine.recursion import exact_outcomes
from jaxcara.errors import InputError, warn_of
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario, named_scenarios
from jaxcara.monitoring.monitor import Monitor
from jaxcara.procedures.procedure import Procedure
from jaxcara.search import nulls, partial_nulls, thresholds
from jaxcara.search.exact_levels import NullRates, WholeNull, WorstNull
from jaxcara.search.levels import (
    CONFIDENCE,
    error_rate,
    safe_critical_value,
    statistics_of,
    upper_bound,
)
from jaxcara.search.notes import FAILING_SOLVES, cost_of_few_trials, unused_by_exact
from jaxcara.search.simulator import Simulator
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.true_target import true_target
from jaxcara.sizing.applicability import check_judges_by_critical_value
from jaxcara.spec.trial_spec import TrialSpec

# With a monitor, each step of an exact search is a recursion, so by default it stops at this size.
_MONITORED_EXACT_LIMIT = 100


@dataclasses.dataclass(frozen=True)
class Calibration:
    """A test's level over the null. Simulated rates come from trials that the search never saw.

    Attributes:
        worst_type_one_error: The highest level of the test as it was given.
        worst_null: The last arm's mean where that is reached, over all strata.
        worst_scenario: That null in full.
        critical_value: The one that holds the level: a chi-square, or with one side a z. With a
            monitor it is the last look's bound: a posterior probability, or a Z.
        type_one_error: The highest level at that value.
        type_one_error_bound: A 95% upper confidence bound on it. If exact, it is the level itself.
        confirmed: False if the level at that value is significantly above alpha in some null.
        power: The rejection rate at that value, in each scenario, whichever arm it favours.
        mean_response: The expected response of a patient, in each scenario.
        analysis: The test with that value in place.
        means: The range of the last arm's mean that was searched.
        sds: The same for a normal response's standard deviations, or None.
        trials: The trials of each null, or None if the result is exact.
        monitoring: The design's monitor with the bounds that hold the level, if it has one.
        partial_nulls: The family-wise error at that value, in each scenario in which only some
            hypotheses are true. These count among the nulls above.
        drift: Whether nulls with a drift were added.
    """

    worst_type_one_error: float
    worst_null: float
    worst_scenario: Scenario
    critical_value: float
    type_one_error: float
    type_one_error_bound: float
    confirmed: bool
    power: dict[str, float]
    mean_response: dict[str, float]
    analysis: Method = dataclasses.field(repr=False)
    means: tuple[float, float]
    sds: tuple[float, float] | None = None
    trials: int | None = None
    warnings: tuple[str, ...] = ()
    monitoring: Monitor | None = None
    partial_nulls: dict[str, float] = dataclasses.field(default_factory=dict)
    drift: bool = False

    @property
    def exact(self) -> bool:
        """Whether it has no Monte Carlo error."""
        return self.trials is None


def calibrate(
    design: Procedure,
    scenarios: Scenario | Sequence[Scenario] | Mapping[str, Scenario],
    *,
    patients: int,
    alpha: float = 0.05,
    analysis: Method | None = None,
    means: Sequence[float] | None = None,
    sds: Sequence[float] | None = None,
    exact: bool | None = None,
    trials: int = 10_000,
    seed: int = 0,
    progress: Callable[[float], None] | None = None,
    drift: bool = False,
) -> Calibration:
    """Find the highest type I error over the null, and the least critical value that corrects it.

    Where `simulate(exact=True)` applies, that is over every null. Otherwise it is over a grid of
    nulls and the scenarios' own: each gets a value that holds its level with 95% confidence, and
    the largest is checked on fresh trials. Fewer `trials` give a stricter value.

    With several arms, the grid's nulls have them all equal. The family-wise error is held too in
    each of the scenarios that is a partial null. Two other partial nulls are tried, and a warning
    says if the error is too high in one.

    A monitor has its bounds moved instead, all by one factor: the tails of `superiority`, or the
    `alpha` that it spends. The level does not count on futility that does not bind. Up to 100
    patients, that search is exact by default.

    Args:
        design: One of `jc.procedures`.
        scenarios: They give the trial's strata and conduct, and the power is found in each.
        patients: The size of the trial.
        alpha: The level to hold.
        analysis: As in `jc.simulate`.
        means: The lowest and highest mean of the last arm. For rates the default is 0 to 1, or if
            simulated 0.05 to 0.95. Otherwise it reaches well past the scenarios' means.
        sds: The same for a normal response's standard deviations, which may differ by arm.
        exact: True or False to insist. The default is to be exact where that can be.
        trials: The trials of each null, in the search and again in the check.
        seed: The seed of the check. The search takes another.
        progress: Called now and then with the fraction of a simulated search that is done.
        drift: Whether to hold the level in each null with a drift too, in which all the means move
            together by half an SD between the first patient and the last.

    Example:
        >>> design = jc.procedures.BiasedCoin(jc.targets.rsihr())
        >>> scenario = jc.Scenario([[0.7, 0.3]], response="binary")
        >>> found = jc.calibrate(design, scenario, patients=40, analysis=jc.analyses.Wald())
        >>> found.exact, found.worst_type_one_error > 0.05 >= found.type_one_error
        (True, True)
    """
    named = named_scenarios(scenarios)
    listed = list(named.values())
    first, *others = (scenario.truth for scenario in listed)
    trials = checks.whole("trials", trials, 1, checks.MAX_TRIALS)
    seed = checks.whole("seed", seed, 0, checks.MAX_SEED)
    spec = TrialSpec.of(design, first, patients, analysis, alpha, others)
    design, test = spec.design, spec.analysis
    if design.monitoring is None:
        check_judges_by_critical_value(test)
        if test.comparisons == "holm" and spec.layout.arms > 2:
            raise InputError(
                'Holm\'s procedure has no single critical value. Set comparisons = "dunnett".'
            )
    spans = nulls.null_spans(listed, means, sds)
    limit = checks.MAX_EXACT_PATIENTS if design.monitoring is None else _MONITORED_EXACT_LIMIT
    checks.truth("drift", drift)
    if drift and exact:
        raise InputError("a null with drift is simulated: leave out exact.")
    if not drift and wants_exact(exact, spec, limit):
        method = exact_calibration if design.monitoring is None else _exact_with_looks
        found = method(spec, named, (0, 1) if means is None else spans[0])
        notes = (*found.warnings, *unused_by_exact(trials, seed))
        found = dataclasses.replace(found, warnings=notes)
    else:
        run = Simulator(spec.patients, spec.alpha, test, trials, seed)
        found = _by_simulation(run, design, named, spans, progress or (lambda _: None), drift)
    warn_of(found.warnings)
    return found


def exact_calibration(spec: TrialSpec, named: dict[str, Scenario], span: nulls.Span) -> Calibration:
    """For a design with no monitor, over the nulls whose reference rate is within `span`."""
    first = next(iter(named.values()))
    notes = true_target(spec.design, first.params, spec.patients)[1]
    found = exact_outcomes(spec)
    if found.totals.pop("unconverged", None) is not None:
        notes.append(FAILING_SOLVES)
    null = WholeNull(spec.analysis, first.params, spec.patients, spec.alpha, span)
    nominal = null.worst(found.coefficients * null.rejects)
    value, calibrated = null.calibrated(found.coefficients)
    rates = np.concatenate([scenario.params.mean for scenario in named.values()])
    power = null.rejection_rates(found.coefficients, value, rates)
    responses = null.mean_responses(found.coefficients, rates)
    return _exact_result(first, null, nominal, calibrated.level)(
        critical_value=value,
        power=dict(zip(named, power.tolist(), strict=True)),
        mean_response=dict(zip(named, responses.tolist(), strict=True)),
        analysis=spec.analysis.replace(critical_value=value),
        warnings=tuple(notes),
    )


def _exact_with_looks(spec: TrialSpec, named: dict[str, Scenario], span: nulls.Span) -> Calibration:
    first, patients, alpha = next(iter(named.values())), spec.patients, spec.alpha
    null = NullRates(spec.analysis, first.params, patients, span)

    def worst(design: Procedure) -> WorstNull:
        stops = exact_outcomes(TrialSpec(design, first.truth, patients, spec.analysis, alpha)).stops
        tables = [(each.lattice, each.rejecting) for each in stops]
        return null.highest(
            lambda rates: np.sum([own.sums(table, rates) for own, table in tables], 0)
        )

    factor = thresholds.loosest(spec.design, alpha, [lambda tried: worst(tried).level <= alpha])
    calibrated = thresholds.loosened(spec.design, factor, alpha)
    nominal, held = (worst(thresholds.unbound(each)) for each in (spec.design, calibrated))
    run = Simulator(patients, alpha, spec.analysis, trials=1, seed=0, exact=True, recursions={})
    own = {name: run(calibrated, each) for name, each in named.items()}
    result = next(iter(own.values()))
    return _exact_result(first, null, nominal, held.level)(
        critical_value=_last_bound(result),
        power={name: each.rejection_rate for name, each in own.items()},
        mean_response={name: each.mean_response for name, each in own.items()},
        analysis=spec.analysis,
        warnings=(FAILING_SOLVES,) if result.unconverged else (),
        monitoring=calibrated.monitoring,
    )


def _exact_result(
    scenario: Scenario, null: NullRates, nominal: WorstNull, level: float
) -> Callable[..., Calibration]:
    """Return `Calibration` with the fields that describe the levels filled in."""
    return functools.partial(
        Calibration,
        nominal.level,
        float(nominal.rates[1]),
        nulls.at_level(scenario, nominal.rates),
        type_one_error=level,
        type_one_error_bound=level,
        confirmed=True,
        means=(float(null.span[0]), float(null.span[1])),
    )


def _last_bound(result: Simulation) -> float:
    assert result.monitoring is not None
    return result.monitoring._final_look_bound(result.boundaries)


def _search(
    run: Simulator,
    design: Procedure,
    global_nulls: list[Scenario],
    partial: list[Scenario],
    progress: Callable[[float], None],
) -> tuple[Procedure, Method, int]:
    """The design and the test that hold the level, by their bounds or their critical value.

    Also return the index, among all the nulls, of the one with the highest level before that.
    """
    tried, nominal, values = global_nulls + partial, [], []
    for count, null in enumerate(tried, 1):
        result = run.keeping_statistics()(thresholds.unbound(design), null)
        nominal.append(error_rate(result))
        if count <= len(global_nulls):
            values.append(safe_critical_value(result))
        progress(count / len(tried) / 2)
    worst = int(np.argmax(nominal))
    if design.monitoring is None:
        value = thresholds.raised_for(run, design, max(values), partial)
        return design, run.analysis.replace(critical_value=value), worst
    worst_first = thresholds.simulated_checks(run, [tried[i] for i in np.argsort(nominal)[::-1]])
    factor = thresholds.loosest(design, run.alpha, worst_first)
    return thresholds.loosened(design, factor, run.alpha), run.analysis, worst


def _faults(level: float, result: Simulation, nulls_tried: int) -> list[str]:
    """Why fresh trials, such as those of `result`, do not confirm this level."""
    if result.exceeds_level(level, nulls_tried):
        return [f"On fresh trials the type I error is {level:.4f}. Calibrate with more trials."]
    if (1 - result.alpha) ** result.trials > 1 - CONFIDENCE:
        return [
            (f"{result.trials:,} trials are too few to bound a type I error of {result.alpha:g}.")
        ]
    return []


def _by_simulation(
    fresh: Simulator,
    design: Procedure,
    named: dict[str, Scenario],
    spans: tuple[nulls.Span, nulls.Span | None],
    progress: Callable[[float], None],
    drift: bool = False,
) -> Calibration:
    """Search on trials with another seed, and then check the result on the `fresh` ones."""
    listed, test, notes = list(named.values()), fresh.analysis, []
    grid = nulls.null_grid(test, listed, *spans)
    global_nulls = nulls.distinct(nulls.on_edge(test, listed) + grid)
    if not global_nulls:
        raise InputError("at none of these means can an arm be worse by the margin.")
    if drift:
        if not (drifting := nulls.with_drift(global_nulls)):
            raise InputError("none of these nulls can drift by half an SD. Survival times cannot.")
        global_nulls = nulls.distinct(global_nulls + drifting)
    if not grid:
        notes.append(
            "Only the scenarios' own nulls were tried: their responses cannot be moved to other "
            "means or sds."
        )
        own_means = [null.params.mean[:, -1] for null in global_nulls]
        spans = (float(np.min(own_means)), float(np.max(own_means))), None
    partial = partial_nulls.among(named, test, design.monitoring)
    search = fresh.for_search()
    calibrated, analysis, worst = _search(
        search, design, global_nulls, [*partial.values()], progress
    )
    checked = dataclasses.replace(fresh, analysis=analysis)
    in_null = functools.partial(checked, thresholds.unbound(calibrated))

    tried, nominal, levels, failed = [*global_nulls, *partial.values()], [], [], 0.0
    for count, null in enumerate(tried, 1):
        result = fresh.keeping_statistics()(thresholds.unbound(design), null)
        nominal.append(error_rate(result))
        failed += result.unconverged
        if analysis.critical_value is not None and result.is_null:
            levels.append(float((statistics_of(result) > analysis.critical_value).mean()))
        else:
            levels.append(error_rate(in_null(null)))
        progress((1 + count / len(tried)) / 2)
    faults = _faults(max(levels), result, len(tried))
    notes += faults + cost_of_few_trials(result.trials, result.alpha)
    notes += partial_nulls.not_held(in_null, listed, test, design.monitoring, spans[0])
    if failed:
        notes.append(
            f"{failed:,.0f} solves failed, so those patients were steered toward equal allocation."
        )
    params = tried[worst].params
    own = {name: checked(calibrated, each) for name, each in named.items()}
    return Calibration(
        nominal[worst],
        float(params.prevalence @ params.mean[:, -1]),
        tried[worst],
        analysis.critical_value or _last_bound(next(iter(own.values()))),
        max(levels),
        upper_bound(max(levels), result.trials),
        not faults,
        {name: each.rejection_rate for name, each in own.items()},
        {name: each.mean_response for name, each in own.items()},
        analysis,
        spans[0],
        spans[1],
        result.trials,
        tuple(notes),
        calibrated.monitoring,
        dict(zip(partial, levels[len(global_nulls) :], strict=True)),
        drift,
    )
