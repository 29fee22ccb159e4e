"""The worst type I error over the null, and the critical value that holds the level throughout."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcara import checks
from jaxcara.engine.recursion import outcomes, wants_exact
from jaxcara.errors import InputError, warn_of
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.monitor import Monitor
from jaxcara.procedures.procedure import (
    Procedure,
    checked_procedure,
    outline_of,
    sized,
    stopping_rule_of,
)
from jaxcara.search import nulls, partial_nulls, thresholds
from jaxcara.search.appraisal import expected_responses
from jaxcara.search.levels import (
    CONFIDENCE,
    NullRates,
    WholeNull,
    Worst,
    error_rate,
    safe_critical_value,
    statistics_of,
    upper_bound,
)
from jaxcara.search.notes import FAILING_SOLVES, cost_of_few_trials, unused_by_exact
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.simulate import unwarned
from jaxcara.simulation.true_target import true_target
from jaxcara.sizing.applicability import check_judges_by_critical_value
from jaxcara.sizing.simulated import search_seed

# Every step of that search is a recursion of its own.
_MOST_MONITORED_UNASKED = 100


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
) -> Calibration:
    """Find the highest type I error over the null, and the least critical value that mends it.

    Where `simulate(exact=True)` applies, that is over every null. Otherwise it is over a grid of
    nulls and the scenarios' own: each gets a value that holds its level with 95% confidence, and
    the largest is checked on fresh trials. Fewer `trials` give a stricter value.

    With several arms, the grid's nulls have them all equal. The family-wise error is held too in
    each of the scenarios that is a partial null. Two other partial nulls are tried, and a warning
    says if the error is too high in one.

    A monitor has its bounds moved instead, all by one factor: the tails of `superiority`, or the
    `alpha` that it spends. The level does not count on futility that does not bind. That search
    is exact unasked up to 100 patients.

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
        progress: Called now and then with the part of a simulated search that is done.

    Example:
        >>> design = jc.procedures.BiasedCoin(jc.targets.rsihr())
        >>> scenario = jc.Scenario([[0.7, 0.3]], response="binary")
        >>> found = jc.calibrate(design, scenario, patients=40, analysis=jc.analyses.Wald())
        >>> found.exact, found.worst_type_one_error > 0.05 >= found.type_one_error
        (True, True)
    """
    named = nulls.named_scenarios(scenarios)
    listed = list(named.values())
    patients = checks.whole("patients", patients, 1, checks.MAX_PATIENTS)
    trials = checks.whole("trials", trials, 1, checks.MAX_TRIALS)
    seed = checks.whole("seed", seed, 0, checks.MAX_SEED)
    alpha = checks.within("alpha", alpha, 0, 1, "()")
    design = sized(checked_procedure(design).for_trial(listed[0].params), listed[0].truth, patients)
    test = nulls.one_analysis(analysis, design, [s.truth for s in listed], patients)
    if design.monitoring is None:
        check_judges_by_critical_value(test)
        if test.comparisons == "holm" and len(listed[0].arms) > 2:
            raise InputError(
                'Holm\'s steps have no single critical value. Set comparisons = "dunnett".'
            )
    spans = nulls.null_spans(listed, means, sds)
    most = checks.MAX_EXACT_PATIENTS if design.monitoring is None else _MOST_MONITORED_UNASKED
    if wants_exact(exact, design, [s.truth for s in listed], patients, most):
        found = (exact_calibration if design.monitoring is None else _exact_with_looks)(
            design, named, test, patients, alpha, (0, 1) if means is None else spans[0]
        )
        found = dataclasses.replace(
            found, warnings=(*found.warnings, *unused_by_exact(trials, seed))
        )
    else:
        run = functools.partial(
            unwarned, patients=patients, trials=trials, alpha=alpha, analysis=test
        )
        found = _by_simulation(run, design, named, test, spans, seed, progress or (lambda _: None))
    warn_of(found.warnings)
    return found


def exact_calibration(
    design: Procedure,
    named: dict[str, Scenario],
    test: Method,
    patients: int,
    alpha: float,
    span: Any,
) -> Calibration:
    first = next(iter(named.values()))
    notes = true_target(design, first.params, patients)[1]
    found = outcomes(design, first.params, patients)
    if found.totals.pop("unconverged", None) is not None:
        notes.append(FAILING_SOLVES)
    null = WholeNull(test, first.params, patients, alpha, span)
    nominal = null.worst(found.coefficients * null.rejects)
    value, held = null.calibrated(found.coefficients)
    rates = np.concatenate([scenario.params.mean for scenario in named.values()])
    power = found.lattice.sums(found.coefficients * (null.statistics > value), rates)
    responses = expected_responses(found.lattice, found.coefficients, rates)
    return Calibration(
        nominal.level,
        float(nominal.rates[1]),
        nulls.at_level(first, nominal.rates),
        value,
        held.level,
        held.level,
        True,
        dict(zip(named, power.tolist(), strict=True)),
        dict(zip(named, responses.tolist(), strict=True)),
        test.replace(critical_value=value),
        (float(null.span[0]), float(null.span[1])),
        warnings=tuple(notes),
    )


def _last_bound(result: Simulation) -> float:
    monitor = result.monitoring
    bounds = (
        getattr(monitor, "superiority", None) if result.boundaries is None else result.boundaries
    )
    return float(np.ravel(monitor.inferiority if bounds is None else bounds)[-1])


def _exact_with_looks(
    design: Procedure,
    named: dict[str, Scenario],
    test: Method,
    patients: int,
    alpha: float,
    span: Any,
) -> Calibration:
    first = next(iter(named.values()))
    null = NullRates(test, first.params, patients, span)

    def worst(design: Procedure) -> Worst:
        stopping_rule = stopping_rule_of(
            design, test, outline_of(design, first.params.layout, patients), alpha
        )
        stops = outcomes(design, first.params, patients, stopping_rule=stopping_rule).stops
        tables = [(each.lattice, each.coefficients * each.monitor_state.rejects) for each in stops]
        return null.highest(
            lambda rates: np.sum([own.sums(table, rates) for own, table in tables], 0)
        )

    factor = thresholds.loosest(design, alpha, [lambda tried: worst(tried).level <= alpha])
    held = thresholds.loosened(design, factor, alpha)
    nominal, level = worst(thresholds.unbound(design)), worst(thresholds.unbound(held)).level
    options: Any = {"patients": patients, "trials": 1, "seed": 0, "alpha": alpha, "analysis": test}
    options |= {"exact": True, "recursions": {}}
    own = {name: unwarned(held, each, **options) for name, each in named.items()}
    result = next(iter(own.values()))
    return Calibration(
        nominal.level,
        float(nominal.rates[1]),
        nulls.at_level(first, nominal.rates),
        _last_bound(result),
        level,
        level,
        True,
        {name: each.rejection_rate for name, each in own.items()},
        {name: each.mean_response for name, each in own.items()},
        test,
        (float(null.span[0]), float(null.span[1])),
        warnings=(FAILING_SOLVES,) if result.unconverged else (),
        monitoring=held.monitoring,
    )


class _Held(NamedTuple):
    """A design and its test, with the bounds or the critical value that a search has found."""

    design: Procedure
    test: Method


def _search(
    run: thresholds.Run,
    design: Procedure,
    test: Method,
    global_nulls: list[Scenario],
    partial: list[Scenario],
    progress: Callable[[float], None],
) -> tuple[_Held, int]:
    """Also give the place, among all the nulls, of the one with the highest level as it stands."""
    tried, nominal, values = global_nulls + partial, [], []
    for count, null in enumerate(tried, 1):
        result = run(thresholds.unbound(design), null, keep_trials=["statistic"])
        nominal.append(error_rate(result))
        if count <= len(global_nulls):
            values.append(safe_critical_value(result))
        progress(count / len(tried) / 2)
    worst = int(np.argmax(nominal))
    if design.monitoring is None:
        value = thresholds.raised_for(run, design, test, max(values), partial)
        return _Held(design, test.replace(critical_value=value)), worst
    in_turn = thresholds.in_simulation(run, [tried[i] for i in np.argsort(nominal)[::-1]])
    factor = thresholds.loosest(design, result.alpha, in_turn)
    return _Held(thresholds.loosened(design, factor, result.alpha), test), worst


def _faults(level: float, result: Simulation, nulls_tried: int) -> list[str]:
    """Why fresh trials, such as those of `result`, do not confirm this level."""
    if result.exceeds_level(level, nulls_tried):
        return [f"On fresh trials the level is {level:.4f}. Calibrate with more trials."]
    if (1 - result.alpha) ** result.trials > 1 - CONFIDENCE:
        return [f"{result.trials:,} trials are too few to bound a level of {result.alpha:g}."]
    return []


def _by_simulation(
    run: thresholds.Run,
    design: Procedure,
    named: dict[str, Scenario],
    test: Method,
    spans: tuple[nulls.Span, nulls.Span | None],
    seed: int,
    progress: Callable[[float], None],
) -> Calibration:
    listed, notes = list(named.values()), []
    grid = nulls.null_grid(test, listed, *spans)
    global_nulls = nulls.distinct(nulls.on_edge(test, listed) + grid)
    if not global_nulls:
        raise InputError("at none of these means can an arm be worse by the margin.")
    if not grid:
        notes.append(
            "Only the scenarios' own nulls were tried: their responses cannot be moved to other "
            "means or sds."
        )
        own_means = [null.params.mean[:, -1] for null in global_nulls]
        spans = (float(np.min(own_means)), float(np.max(own_means))), None
    partial = partial_nulls.among(named, test, design.monitoring)
    search, fresh = (functools.partial(run, seed=each) for each in (search_seed(seed), seed))
    held, worst = _search(search, design, test, global_nulls, [*partial.values()], progress)
    as_held = functools.partial(fresh, thresholds.unbound(held.design), analysis=held.test)

    tried, nominal, levels, failed = [*global_nulls, *partial.values()], [], [], 0.0
    for count, null in enumerate(tried, 1):
        result = fresh(thresholds.unbound(design), null, keep_trials=["statistic"])
        nominal.append(error_rate(result))
        failed += result.unconverged
        if held.test.critical_value is not None and result.is_null:
            levels.append(float((statistics_of(result) > held.test.critical_value).mean()))
        else:
            levels.append(error_rate(as_held(null)))
        progress((1 + count / len(tried)) / 2)
    faults = _faults(max(levels), result, len(tried))
    notes += faults + cost_of_few_trials(result.trials, result.alpha)
    notes += partial_nulls.not_held(as_held, listed, test, design.monitoring, spans[0])
    if failed:
        notes.append(f"{failed:,.0f} solves failed. Those patients were steered to equal shares.")
    params = tried[worst].params
    own = {name: fresh(held.design, each, analysis=held.test) for name, each in named.items()}
    return Calibration(
        nominal[worst],
        float(params.prevalence @ params.mean[:, -1]),
        tried[worst],
        held.test.critical_value or _last_bound(next(iter(own.values()))),
        max(levels),
        upper_bound(max(levels), result.trials),
        not faults,
        {name: each.rejection_rate for name, each in own.items()},
        {name: each.mean_response for name, each in own.items()},
        held.test,
        spans[0],
        spans[1],
        result.trials,
        tuple(notes),
        held.design.monitoring,
        dict(zip(partial, levels[len(global_nulls) :], strict=True)),
    )
