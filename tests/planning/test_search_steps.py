"""The steps of the searches, on results that are laid out by hand, so that nothing compiles."""

import numpy as np
import pytest
from scipy import stats

import jaxcara as jc
from jaxcara.analyses import Wald
from jaxcara.monitors import Spending
from jaxcara.procedures import Complete
from jaxcara.search import calibration, candidates, confirmation, nulls, partial_nulls, thresholds
from jaxcara.search.candidates import Candidate
from jaxcara.search.climbing import best_of
from jaxcara.search.levels import safe_count, safe_critical_value
from jaxcara.search.simulator import Simulator
from jaxcara.simulation.moments import Moments
from jaxcara.sizing import simulated
from jaxcara.sizing.bracketing import from_rough_guess
from jaxcara.sizing.power_model import NoSize
from jaxcara.sizing.simulated import power_in, search_seed
from jaxcara.spec.trial_spec import TrialSpec

TRIALS = 10_000
NULL, EFFECT = jc.Scenario([[0, 0]]), jc.Scenario([[1, 0]])
PARTIAL, DUNNETT = jc.Scenario([[1, 0, 0]]), Wald(comparisons="dunnett")
QUANTILES = stats.chi2.isf((np.arange(TRIALS) + 0.5) / TRIALS, 1)


def made(scenario, statistic=QUANTILES, **rates):
    """Trials with these statistics, in which each named measure is 1 at its rate."""
    values = {name: 1.0 * (np.arange(TRIALS) < rate * TRIALS) for name, rate in rates.items()}
    values |= {"statistic": statistic, "unconverged": np.zeros(TRIALS)}
    values["mean_response"] = np.zeros(TRIALS)
    measures = {name: Moments.of(each).measure(each) for name, each in values.items()}
    return jc.Simulation(scenario, 10, TRIALS, 0, 0.05, None, measures, analysis=DUNNETT)


def faked(run, analysis, seed=0):
    """A simulator that returns `run(design, scenario, simulator)`."""

    class Faked(Simulator):
        def __call__(self, design, scenario):
            return run(design, scenario, self)

    return Faked(10, 0.05, analysis, TRIALS, seed)


@pytest.mark.parametrize(("trials", "alpha"), [(100, 0.05), (1000, 0.025), (12_345, 0.1)])
def test_the_safe_count_is_the_most_that_a_binomial_test_allows(trials, alpha):
    count = safe_count(trials, alpha)
    assert stats.binom.cdf(count, trials, alpha) <= 0.05 < stats.binom.cdf(count + 1, trials, alpha)


def test_the_safe_critical_value_leaves_the_safe_count_above_it():
    value = safe_critical_value(made(NULL))
    assert (value < QUANTILES).sum() == safe_count(TRIALS, 0.05)


def test_a_critical_value_rises_only_as_far_as_the_worst_partial_null_needs():
    def run(design, spread, simulator):
        value = simulator.analysis.critical_value
        return made(PARTIAL, familywise_error=stats.chi2.sf(value / spread, 1))

    run = faked(run, DUNNETT)
    assert thresholds.raised_for(run, None, 4.5, [1]) == 4.5
    least = 2.2 * stats.chi2.isf(safe_count(TRIALS, 0.05) / TRIALS, 1)
    assert least <= thresholds.raised_for(run, None, 4.5, [2.2, 1.5]) < least + 0.01


@pytest.mark.parametrize("limits", [[0.2, 0.013, 0.03], [0.11, 0.3], [0.0004]])
def test_the_loosest_bounds_pass_every_check(limits):
    def check(limit):
        return lambda design: (
            design.monitoring.futility is None and design.monitoring.alpha <= limit
        )

    design = Complete(monitoring=Spending(2, futility=0))
    factor = thresholds.loosest(design, 0.05, list(map(check, limits)))
    found = thresholds.loosened(design, factor, 0.05).monitoring.alpha
    assert min(limits) / 1.02 < found <= min(limits)


def test_calibrate_takes_the_largest_value_and_checks_it_on_other_trials():
    """The statistic is a chi-square times 1 plus the null's mean, and smaller in the search."""

    def run(design, scenario, simulator):
        spread = (1 + scenario.params.mean[0, -1]) * (1 if simulator.seed == 5 else 0.8)
        return made(scenario, spread * QUANTILES, rejection=stats.chi2.sf(3.8415 / spread, 1))

    spans = (0, 1), (1, 1)
    found = calibration._by_simulation(
        faked(run, Wald(), 5), Complete(), {"": EFFECT}, spans, print
    )
    assert found.critical_value == pytest.approx(1.6 * stats.chi2.isf(0.0464, 1), rel=0.002)
    assert found.worst_null == 1
    assert found.worst_type_one_error == pytest.approx(stats.chi2.sf(3.8415 / 2, 1), abs=2e-4)
    level = stats.chi2.sf(found.critical_value / 2, 1)
    assert found.type_one_error == pytest.approx(level, abs=2e-4)
    assert not found.confirmed
    assert "On fresh trials the type I error is 0.07" in found.warnings[0]


def test_tune_reports_the_highest_level_and_the_power_of_right_conclusions():
    levels = [made(NULL, rejection=0.03), made(PARTIAL, rejection=0.9, familywise_error=0.07)]
    checked = {"expected": made(EFFECT, rejection=0.9, correct_rejection=0.8)}
    level, (short, high) = confirmation.check(checked, levels, 0.9)
    assert level == pytest.approx(0.07, abs=2e-4)
    assert "0.8000, falls short of 0.9" in short
    assert "the type I error is 0.07" in high
    assert confirmation.check(checked, levels[:1], 0.8) == (0.03, [])


def test_power_is_the_level_only_in_a_null():
    assert power_in(made(NULL, rejection=0.25)) == 0.25
    assert power_in(made(PARTIAL, rejection=0.75, correct_rejection=0.5)) == 0.5


def test_each_stage_of_a_search_has_its_own_trials():
    assert len({7, search_seed(7), search_seed(7, 1)}) == 3


@pytest.mark.parametrize(("direction", "goal", "best"), [(1, 0.8, 1), (-1, 0.8, 0), (1, 0.95, 0)])
def test_the_best_design_has_the_power_in_every_scenario(direction, goal, best):
    rows = (1, [0.9, 0.9]), (2, [0.8, 0.85]), (3, [0.99, 0.7])
    visits = [Candidate(np.zeros(1), np.array([r, r]), np.array(p), 4) for r, p in rows]
    assert best_of(visits, goal, direction) is visits[best]


def test_a_size_search_finds_the_least_from_any_guess():
    for guess, least in np.random.default_rng(0).integers([60, 1], 1000, (50, 2)).tolist():
        is_enough = least.__le__
        assert from_rough_guess(is_enough, guess, 10**6, False, "patients") == least
        assert least <= from_rough_guess(is_enough, guess, 10**6, True, "patients") <= 1.011 * least
    with pytest.raises(NoSize, match="with 500 events"):
        from_rough_guess((501).__le__, 100, 500, False, "events")


def test_the_grid_of_nulls_keeps_the_scenarios_conduct_and_stays_in_range():
    scenario = jc.Scenario([[0.6, 0.4]], response="binary", drift=0.25, missing=0.1)
    grid = nulls.null_grid(Wald(), [scenario], (0.1, 0.9), None)
    np.testing.assert_allclose([null.params.mean[0, 0] for null in grid], np.arange(1, 8) / 10)
    assert all(null.truth.complications == ["missing responses", "drift"] for null in grid)


def test_one_test_serves_the_scenario_with_the_smallest_cells():
    even, uneven = (jc.Scenario([[1, 0]] * 2, prevalence=p) for p in ([0.5, 0.5], [0.98, 0.02]))
    alone, both = (
        TrialSpec(Complete(), even.truth, 400, other_truths=others).analysis
        for others in ([], [uneven.truth])
    )
    assert (alone.is_large_sample, both.is_large_sample) == (True, False)


def test_a_simulated_size_counts_only_right_conclusions(monkeypatch):
    result = made(PARTIAL, rejection=0.75, correct_rejection=0.5)
    monkeypatch.setattr(simulated, "evaluate", lambda *_, **__: result)
    assert simulated.simulated_power(Complete(), PARTIAL, 10, DUNNETT, 0.05).power == 0.5


def test_the_worse_of_two_other_partial_nulls_is_warned_of():
    def run(scenario):
        good_arms = scenario.params.mean.sum()
        return made(scenario, familywise_error=0.04 * good_arms)

    (note,) = partial_nulls.not_held(
        run, [jc.Scenario({"a": 0, "b": 1, "c": 0, "d": 0})], DUNNETT, None
    )
    assert "a = 1, b = 1, c = 0, d = 0, the family-wise error is 0.080" in note


def test_each_candidate_of_a_search_holds_the_partial_nulls():
    """In the partial null the error is twice the global null's."""

    def run(design, scenario, simulator):
        if design.monitoring is None:
            level = stats.chi2.sf(simulator.analysis.critical_value or 1, 1)
        else:
            level = design.monitoring.alpha
        return made(scenario, rejection=level, familywise_error=2 * level)

    scenarios = [PARTIAL], [jc.Scenario([[0, 0, 0]])], [PARTIAL]
    safe = safe_count(TRIALS, 0.05) / TRIALS
    plain, monitored = (
        kind(design, [], *scenarios, faked(run, DUNNETT)).critical_value(design)
        for kind, design in (
            (candidates.SimulatedEvaluator, Complete()),
            (candidates.MonitoredEvaluator, Complete(monitoring=Spending(2))),
        )
    )
    assert stats.chi2.sf(plain, 1) == pytest.approx(safe / 2, rel=0.01)
    assert 0.05 * monitored == pytest.approx(safe / 2, rel=0.015)
