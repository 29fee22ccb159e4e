"""The log-rank test and Cox's model, against SciPy and statsmodels."""

import jax
import numpy as np
import pytest
from scipy import stats
from slow_survival import log_rank_z, tied_table
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight, survdiff

import jaxcara as jc
from jaxcara.model.survival.censoring import FollowUp
from jaxcara.procedures import TrialData
from jaxcara.tracing.compiling import run_once

LogRank = jc.analyses.LogRank


def trial_of(arms, **settings):
    covariates = {"site": [0, 1, 2]}
    return jc.Scenario(1, response="survival", arms=range(arms), covariates=covariates, **settings)


def data_of(table, trial):
    blank = np.zeros(trial.params.layout.shape)
    assigned, events = blank.copy(), blank.copy()
    np.add.at(assigned, (table.site, table.arm), 1)
    np.add.at(events, (table.site, table.arm), table.event)
    patients = FollowUp(*(table[key].values for key in ("site", "arm", "response", "event")))
    fixed = trial.params.cost, trial.params.grid, trial.params.layout
    return TrialData(assigned, events, blank, blank, *fixed, exposure=blank, follow_up=patients)


def conclude(test, data):
    return test(data)


def cox(table, strata=None):
    arms = np.eye(table.arm.max() + 1)[table.arm][:, :-1]
    return PHReg(table.response, arms, table.event, strata=strata, ties="efron").fit()


@pytest.mark.parametrize(("arms", "adjust"), [(2, []), (2, [0]), (4, [0])])
def test_tables_with_ties(arms, adjust):
    for seed in range(8):
        table = tied_table(seed, arms=arms)
        strata = table.site.values if adjust else None
        found = run_once(conclude, LogRank(adjust=adjust), data_of(table, trial_of(arms)))
        expected = survdiff(
            table.response.values, table.event.values, table.arm.values, strata=strata
        )
        np.testing.assert_allclose((found.statistic, found.p_value), expected, rtol=1e-9)
        np.testing.assert_allclose(found.estimate, cox(table, strata).params, atol=1e-7)


def test_one_side_follows_the_better_direction_in_either_precision():
    table = tied_table(1)
    samples = [
        stats.CensoredData.right_censored(own.response.values, own.event.values == 0)
        for _, own in table.groupby("arm")
    ]
    # SciPy's statistic is positive if the first sample has more events than expected.
    expected, test = stats.logrank(*samples).statistic, LogRank(adjust=[], sides=1)
    assert run_once(conclude, test, data_of(table, trial_of(2))).statistic == pytest.approx(
        -expected
    )
    in_float32 = jax.jit(conclude)(test, data_of(table, trial_of(2, better="lower")))
    assert in_float32.statistic == pytest.approx(expected, rel=1e-5)


def test_a_comparison_takes_only_its_own_arms_and_an_arm_without_events_spoils_no_other():
    table = tied_table(2, arms=3)
    table.loc[table.arm == 0, "event"] = 0
    test = LogRank(adjust=[], comparisons="bonferroni")
    found = run_once(conclude, test, data_of(table, trial_of(3)))
    z = np.array([log_rank_z(table, arm, 2) for arm in (0, 1)])
    np.testing.assert_allclose(found.arm_p_values, np.minimum(4 * stats.norm.sf(abs(z)), 1))
    others = table[table.arm > 0].assign(arm=lambda own: own.arm - 1)
    np.testing.assert_allclose(found.estimate, [np.nan, *cox(others).params], atol=1e-7)


def test_analyze():
    table, design = tied_table(3), jc.procedures.Complete()
    patients, model = jc.read_patients(table, trial_of(2)), cox(table, table.site.values)
    found = jc.analyze(design, patients, trials=4000)
    np.testing.assert_allclose(
        np.ravel(found.hazard_ratio), np.exp([*model.params, *model.conf_int()[0]])
    )
    assert found.test == "log-rank"
    # With 90 patients the chi-square is within 0.02 of the permutations' tail.
    assert (
        abs(found.rerandomization.p_value - found.p_value) < 0.02 + 4 * found.rerandomization.error
    )
    for site, own in table.groupby("site"):
        assert found.by_stratum.estimate[site] == pytest.approx(cox(own).params, abs=1e-7)
    for curve, (_, own) in zip(found.curves, table.groupby("arm"), strict=True):
        expected = SurvfuncRight(own.response, own.event)
        has_event = np.isin(curve.times, expected.surv_times)
        np.testing.assert_allclose(curve.survival[has_event], expected.surv_prob, atol=1e-12)
        np.testing.assert_array_equal(curve.at_risk[has_event], expected.n_risk)
        assert curve.median == expected.quantile(0.5)

    # The score test of a ratio for each site, at the common one.
    by_site = np.eye(3)[table.site] * (table.arm == 0).values[:, None]
    wide = PHReg(table.response, by_site, table.event, strata=table.site.values, ties="efron")
    score, bend = (part(np.repeat(model.params, 3)) for part in (wide.score, wide.hessian))
    assert found.statistics["interaction"] == pytest.approx(score @ np.linalg.solve(-bend, score))

    margin = found.hazard_ratio.high.item()
    at_the_end = jc.analyze(design, patients, alpha=0.025, analysis=LogRank(margin=margin))
    assert at_the_end.p_value == pytest.approx(0.025)
    assert "margin" in at_the_end.withheld["re-randomization"]

    patients = jc.read_patients(table.assign(event=0), trial_of(2))
    with pytest.warns(jc.JaxcaraWarning, match="There is no event"):
        nothing = jc.analyze(design, patients, trials=4000)
    assert (nothing.p_value, nothing.rerandomization.p_value) == (1, 1)


@pytest.mark.parametrize(
    ("response", "better", "test", "words"),
    [
        ("survival", "higher", jc.analyses.Wald(), "cannot read censored times"),
        ("exponential", "higher", LogRank(), "is for survival times"),
        ("survival", "higher", LogRank(margin=0.8), "must be above 1"),
        ("survival", "lower", jc.analyses.Automatic(margin=1.3), "must be below 1"),
    ],
)
def test_a_test_that_does_not_fit_is_refused(response, better, test, words):
    scenario = jc.Scenario([[2, 1]], response=response, better=better, accrual=1)
    with pytest.raises(jc.InputError, match=words):
        jc.simulate(jc.procedures.Complete(), scenario, patients=20, analysis=test)
