"""What analyses and monitors declare about themselves, and what their subclasses inherit."""

import numpy as np
import pytest

import jaxcara as jc
from jaxcara.analyses import Automatic, LogRank, MantelHaenszel, Regression, Score, Wald
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.standard_tests import standard_tests
from jaxcara.monitors import Decision, Monitor, Posterior, Spending


class Plain(Monitor):
    def decide(self, look):
        return Decision()


def counts_of(scenario, patients=300):
    layout = scenario.params.layout
    return ExpectedCounts(layout, patients, np.full((1, layout.arms), 1 / layout.arms))


def test_a_monitor_that_declares_nothing_is_promised_nothing():
    monitor = Plain([50, 100])
    assert not monitor.has_crossing_formula
    assert not monitor.claims_best_arm
    assert not monitor.advises_calibration
    assert not monitor.has_posterior_bounds
    assert np.isnan(monitor._reported_bounds(None)).all()
    assert np.isneginf(monitor._futility_z_bounds(None)).all()


def test_a_formula_is_trusted_only_for_a_subclass_that_keeps_its_parents_methods():
    class Renamed(Spending):
        name = "renamed"

    class Silent(Spending):
        def decide(self, look):
            return Decision()

    class Retitled(LogRank):
        title = "Mantel-Cox"

    class Shifted(LogRank):
        def against(self, data, null):
            return super().against(data, 0.1)

    assert [kind(2).has_crossing_formula for kind in (Spending, Renamed, Silent)] == [1, 1, 0]
    assert [kind().has_events_formula for kind in (LogRank, Retitled, Shifted)] == [1, 1, 0]
    assert not Score().has_events_formula


def test_a_users_field_may_share_a_name_with_a_built_in_monitors():
    class Own(Plain):
        superiority: float
        prior: float
        lower_bounds: float

    monitor = Own([50, 100], 0.9, 1.0, 0.0)
    assert monitor._final_look_bound(None) == 0.9
    assert monitor._posterior_prior is None


def test_calibrate_says_when_a_monitor_has_no_bound_to_report():
    with pytest.raises(jc.InputError, match="Plain has no bound for calibrate to report"):
        Plain([50, 100])._final_look_bound(None)


def test_the_reported_bounds_are_nan_where_a_look_has_none():
    spending = Spending([50, 100, 150], futility=[-np.inf, 0.5])
    bounds = spending._reported_bounds(np.array([np.inf, 2.5, 2.0]))
    np.testing.assert_array_equal(bounds, [[np.nan, 2.5, 2], [np.nan, 0.5, np.nan]])
    posterior = Posterior([50, 100], inferiority=[0.01, 0.02])
    np.testing.assert_array_equal(posterior._reported_bounds(None), [[np.nan] * 2, [0.01, 0.02]])
    assert posterior._final_look_bound(None) == 0.02


@pytest.mark.parametrize(
    ("requested", "is_large"),
    [(Automatic(), False), (Wald(), False), (Wald(large_sample=True), True)],
)
def test_spending_takes_welchs_form_among_normal_arms_unless_told_otherwise(requested, is_large):
    counts = counts_of(jc.Scenario([[0, 0, 0]]))
    assert Spending([600, 900]).analysis_for(requested, counts).large_sample is is_large
    assert Spending([600, 900], equal_variances=True).analysis_for(requested, counts).large_sample


@pytest.mark.parametrize(
    ("test", "words", "adjustment"),
    [
        (Wald(large_sample=False), "Wald test for small samples", "stratified by"),
        (Regression(), "regression test with a robust variance", "adjusted for"),
        (MantelHaenszel(main_effects=True), "Mantel-Haenszel test", "adjusted for"),
        (LogRank(margin=1.3), "Wald test in Cox's model", "stratified by"),
    ],
)
def test_an_analysis_carries_its_own_words(test, words, adjustment):
    assert (test._description, test._adjustment_words) == (words, adjustment)


def test_the_side_tests_follow_the_response_and_keep_the_hypothesis():
    for scenario, name in (
        (jc.Scenario([[0.3, 0.5]], response="binary"), "score"),
        (jc.Scenario.survival([[18, 12]]), "log-rank"),
    ):
        counts = counts_of(scenario)
        score = standard_tests(counts.layout).score(Automatic(sides=1).for_trial(counts), counts)
        assert (score.name, score.sides) == (name, 1)
