"""Arms that the data say nothing of, singular covariances, and times that differ by rounding."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import survdiff
from tables import conclude, data_of, random_table, sized

import jaxcara as jc
from jaxcara import analyses as a
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.log_rank import SurvivalSubgroups
from jaxcara.inference.subgroups import CellSubgroups
from jaxcara.model.survival.censoring import FollowUp, signed, tie_rounded
from jaxcara.tracing.compiling import run_once


def _evidence(test, data):
    return test.evidence(data), test.arms_left_out(data)


def _beside(subgroups, data):
    return subgroups.in_strata(data), subgroups.interaction(data)


def judged(test, data):
    test = sized(test, data)
    evidence, left_out = run_once(_evidence, test, data)
    return test.judge(evidence, 0.05), test.degrees_of_freedom(evidence), left_out.tolist()


def with_empty_arm(table):
    """The arms from the second on move up by one."""
    return table.assign(arm=table.arm + (table.arm > 0))


@pytest.mark.parametrize(
    ("test", "family"),
    [
        (a.Wald(), "normal"),
        (a.Score(), "binary"),
        (a.Regression(), "normal"),
        pytest.param(a.Wald(large_sample=True), "binary", marks=pytest.mark.long),
        pytest.param(a.MantelHaenszel(main_effects=True), "poisson", marks=pytest.mark.long),
        pytest.param(a.Regression(), "binary", marks=pytest.mark.long),
    ],
)
def test_an_arm_with_no_response_is_as_if_it_were_not_in_the_trial(test, family):
    table = random_table(family, 90, (3, 2), ratio=(1, 2, 1))
    expected = conclude(test, data_of(table, family, (3, 2)))
    found, freedom, left_out = judged(test, data_of(with_empty_arm(table), family, (3, 2)))
    assert (freedom.numerator, left_out) == (2, [False, True, False, False])
    assert (found.statistic, found.p_value) == pytest.approx((expected.statistic, expected.p_value))
    np.testing.assert_allclose(found.estimate, np.insert(expected.estimate, 1, np.nan))
    np.testing.assert_allclose(found.arm_p_values, np.insert(expected.arm_p_values, 1, 1))

    data = data_of(with_empty_arm(table), family, (3, 2))
    tables = ("assigned", "observed", "average", "squares")
    no_reference = data.replace(**{name: getattr(data, name)[:, [0, 2, 3, 1]] for name in tables})
    assert np.isnan(judged(test, no_reference)[0].statistic)


def test_the_tests_beside_it_leave_that_arm_out_too():
    table = random_table("normal", 200, (2,), ratio=(1, 1, 1))
    found = []
    for each in table, with_empty_arm(table):
        data = data_of(each, "normal", (2,))
        tests = run_once(_beside, CellSubgroups.of(ExpectedCounts(data.layout, 400)), data)
        found.append(np.hstack([test.p_value for test in tests]))
    np.testing.assert_allclose(*found, equal_nan=False)


def test_degrees_of_freedom_are_welchs():
    table = random_table("normal", 40, ratio=(1, 1, 1))
    samples = [own for _, own in table.groupby("arm").y]
    pairs = [stats.ttest_ind(own, samples[-1], equal_var=False) for own in samples[:-1]]
    freedom = judged(a.Wald(comparisons="holm"), data_of(table))[1]
    assert freedom == pytest.approx((1, max(pairs, key=lambda pair: abs(pair.statistic)).df))


@pytest.mark.parametrize("freedom", [np.inf, 12])
def test_a_singular_covariance_has_its_rank_as_degrees_of_freedom(freedom):
    def one_effect_twice(data):
        return jnp.full(2, 0.6), jnp.full((2, 2), 0.09), freedom

    data = data_of(random_table("normal", 30, ratio=(1, 1, 1)))
    found, degrees, _ = judged(a.Custom(one_effect_twice), data)
    assert (found.statistic, found.p_value) == pytest.approx((4, 2 * stats.t.sf(2, freedom)))
    assert degrees == (1, freedom)


def survival_table(seed, arms=2):
    """Times are whole tenths, so many are tied."""
    rng = np.random.default_rng(seed)
    columns = {"site": rng.integers(0, 2, 60), "arm": rng.integers(0, arms, 60)}
    return pd.DataFrame(columns).assign(
        time=rng.integers(1, 9, 60) / 10, event=rng.random(60) < 0.7
    )


def survival_data(table):
    arms, covariates = range(table.arm.max() + 1), {"site": [0, 1]}
    params = jc.Scenario(1, response="survival", arms=arms, covariates=covariates).params
    assigned, events, blank = np.zeros((3, *params.layout.shape))
    np.add.at(assigned, (table.site, table.arm), 1)
    np.add.at(events, (table.site, table.arm), table.event)
    patients = FollowUp(*(table[key].values for key in ("site", "arm", "time", "event")))
    tables = assigned, events, blank, blank, params.cost, params.grid, params.layout
    return jc.procedures.TrialData(*tables, exposure=blank, follow_up=patients)


def log_rank(table):
    return survdiff(
        table.time.values, table.event.values, table.arm.values, strata=table.site.values
    )


@pytest.mark.parametrize("unseen", [0, 2])
def test_an_arm_that_is_never_at_risk_at_an_event_is_left_out(unseen):
    table = survival_table(0, arms=3)
    table.loc[table.arm == unseen, ["time", "event"]] = 0.05, False
    found, freedom, left_out = judged(a.LogRank(), survival_data(table))
    assert (found.statistic, found.p_value) == pytest.approx(log_rank(table[table.arm != unseen]))
    assert (freedom, left_out) == ((1, np.inf), [arm == unseen for arm in range(3)])


def test_an_arm_that_is_at_risk_stays_in_though_it_has_no_event():
    table = survival_table(0, arms=3)
    table.loc[table.arm == 0, "event"] = False
    found, freedom, left_out = judged(a.LogRank(), survival_data(table))
    assert (found.statistic, found.p_value) == pytest.approx(log_rank(table))
    assert (freedom.numerator, any(left_out)) == (2, False)


def test_an_arm_at_risk_only_when_everybody_has_the_event_is_left_out():
    table = survival_table(0, arms=3)
    table["site"] = (table.arm == 0) | (table.index < 10)
    table = table.astype({"site": int})
    table.loc[table.site == 1, ["time", "event"]] = 0.5, True
    found, freedom, left_out = judged(a.LogRank(), survival_data(table))
    assert (found.statistic, found.p_value) == pytest.approx(log_rank(table[table.site == 0]))
    assert (freedom.numerator, left_out) == (1, [True, False, False])


@pytest.mark.long
def test_the_survival_tests_beside_it_leave_that_arm_out_too():
    table = survival_table(0, arms=3)
    table.loc[table.arm == 0, ["time", "event"]] = 0.05, False
    found = []
    for each in table, table[table.arm > 0].assign(arm=table.arm - 1):
        data = survival_data(each)
        tests = run_once(_beside, SurvivalSubgroups.of(ExpectedCounts(data.layout, 60)), data)
        found.append(np.hstack([test.p_value for test in tests]))
    np.testing.assert_allclose(*found, equal_nan=False)


@pytest.mark.parametrize("seed", range(3))
def test_an_exit_less_an_entry_is_tied_with_its_equals(seed):
    table = survival_table(seed)
    entries = np.random.default_rng(seed).uniform(0, 100, len(table)).round(1)
    rounded = table.assign(time=(entries + table.time) - entries)
    assert rounded.time.nunique() > table.time.nunique()
    found = judged(a.LogRank(), survival_data(rounded))[0]
    cox = PHReg(
        table.time, 1.0 * (table[["arm"]] == 0), table.event, strata=table.site, ties="efron"
    )
    assert (found.statistic, found.p_value) == pytest.approx(log_rank(table))
    assert found.estimate == pytest.approx(cox.fit().params)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_a_table_ties_times_to_eight_digits_in_any_unit(unit):
    times = unit * np.array([2 + 1e-9, 1, 2, 1 + 1e-6, np.nan, 0, 1e-12])
    is_event = np.array([False, True, True, True, True, False, True])
    tied = tie_rounded(signed(times, is_event))
    np.testing.assert_array_equal(abs(tied), times[[2, 1, 2, 3, 4, 5, 5]])
    np.testing.assert_array_equal(np.signbit(tied), ~is_event)
