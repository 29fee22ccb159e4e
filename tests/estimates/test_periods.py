"""Adjusting for the period of enrolment, and what a drift does to the level."""

import numpy as np
import pytest
from settings import Z

import jaxcara as jc
from jaxcara.analyses import Automatic, ByPeriod, Stabilized
from jaxcara.monitors import Posterior, Spending
from jaxcara.procedures import BiasedCoin, Complete, PlayTheWinner, Thompson
from jaxcara.spec.trial_spec import TrialSpec

pytestmark = [
    pytest.mark.usefixtures("without_rerandomization"),
    pytest.mark.filterwarnings("ignore:.*(By its plan|have no response|strata lack an arm)"),
    pytest.mark.filterwarnings("ignore:.*(for the looks|above the level|aiming at)"),
]
SEX = {"sex": ["f", "m"]}
DRIFTING = jc.Scenario([[0.35, 0.35]], response="binary", drift=0.24)


def analyzed(table, scenario, test, design=None):
    return jc.analyze(design or Complete(), jc.read_patients(table, scenario), analysis=test)


@pytest.mark.parametrize(
    ("scenario_of", "test"),
    [
        (lambda c: jc.Scenario({"a": 0.3, "b": 0}, covariates=c, missing=0.2), jc.analyses.Wald()),
        (
            lambda c: jc.Scenario({"a": 0.4, "b": 0.3, "c": 0.5}, response="binary", covariates=c),
            jc.analyses.MantelHaenszel(sides=1),
        ),
        (
            lambda c: jc.Scenario({"a": 1, "b": 0}, covariates=c | {"age": "continuous"}),
            jc.analyses.Regression(),
        ),
        (
            lambda c: jc.Scenario.survival({"a": 14, "b": 10}, covariates=c, accrual=5, events=90),
            jc.analyses.LogRank(),
        ),
        (lambda c: jc.Scenario.ordinal([0.3, 0.4, 0.3], odds_ratio=2, covariates=c), Automatic()),
    ],
)
@pytest.mark.long_after_first
def test_a_period_is_a_covariate_that_cuts_the_patients_in_order(scenario_of, test):
    table = jc.simulate_patients(Complete(), scenario_of(SEX), patients=151)
    found = analyzed(table, scenario_of(SEX), ByPeriod(3, test))
    table["period"] = np.array(list("xyz"))[np.arange(len(table)) * 3 // len(table)]
    expected = analyzed(table, scenario_of(SEX | {"period": list("xyz")}), test)
    np.testing.assert_allclose(found.overall, expected.overall, 1e-6)
    np.testing.assert_allclose(
        found.conclusion.arm_p_values, expected.conclusion.arm_p_values, 1e-6
    )
    assert found.test == expected.test


def test_the_stabilized_test_is_its_formula_even_where_periods_lack_an_arm():
    scenario = jc.Scenario({"a": 0.5, "b": 0.3}, response="binary")
    table = jc.simulate_patients(Complete(), scenario, patients=100)
    table.loc[20:39, "arm"] = table.loc[80:, "arm"] = "a"
    weights, gaps, variances = [], [], []
    # The second period passes its twenty on to the third, and the last has none to pass them to.
    for start, size in (0, 20), (40, 40), (60, 20):
        own = table[start : start + 20]
        (first, second), rate = own.groupby("arm").response.mean(), own.response.mean()
        information = (own.arm == "a").sum() * (own.arm == "b").sum() / 20
        weights.append((size * information) ** 0.5)
        gaps.append(first - second)
        variances.append(rate * (1 - rate) * 20 / 19 / information)
    weights = np.array(weights) / sum(weights)
    found = analyzed(table, scenario, ByPeriod(5, Stabilized()))
    assert found.overall.estimate == pytest.approx(weights @ gaps)
    assert found.arm_statistics == pytest.approx(
        weights @ gaps / (weights**2 @ variances * 100 / 80) ** 0.5
    )
    assert found.left_out["stabilized"] == 40


@pytest.mark.long
@pytest.mark.parametrize(
    ("design", "scenario", "is_inflated"),
    [
        (Thompson(floor=0.05, cohort=20), DRIFTING, True),
        (
            Thompson(floor=0.05, cohort=20, burn_in=5, monitoring=Spending(4, "pocock")),
            jc.Scenario([[0, 0]], drift=0.5, better="lower", accrual=1, delay=5, missing=0.1),
            False,
        ),
        (BiasedCoin(jc.targets.compound("A", 0.5), burn_in=5), DRIFTING, True),
        (PlayTheWinner(), jc.Scenario([[0.35] * 3], response="binary", drift=0.24), False),
    ],
)
def test_the_level_holds_under_a_drift(design, scenario, is_inflated):
    options = {"patients": 200, "trials": 10_000}
    found = jc.simulate(design, scenario, analysis=ByPeriod(10), **options)
    assert found.test == "stabilized"
    assert 0.03 < found.rejection_rate < 0.06
    if is_inflated:
        assert jc.simulate(design, scenario, **options).rejection_rate > 0.08


@pytest.mark.long
def test_the_looks_adjust_for_the_periods_so_far_as_a_real_trial_does():
    design = Thompson(floor=0.1, cohort=20, monitoring=Posterior([60, 120], 0.99))
    scenario = jc.Scenario([[0.5, 0.3]], response="binary", drift=0.3, accrual=1, delay=7)
    test = ByPeriod(4)
    result = jc.simulate(design, scenario, patients=120, trials=100, analysis=test)
    for trial in np.unique(result["stop"].values[:, 0], return_index=True)[1]:
        table = jc.simulate_patients(design, scenario, patients=120, trial=trial, analysis=test)
        found = analyzed(table, scenario, test, design)
        np.testing.assert_equal(found.looks[-1].wins, result["winner"].values[trial])
        # At the first look the later patients had enrolled, and their responses were pending.
        then = table[: found.looks[0].enrolled].drop(columns=["enrolled", "responded"])
        then.loc[60:, "response"] = np.nan
        alone = analyzed(then, scenario, ByPeriod(4, Stabilized(sides=1)))
        assert found.looks[0].statistics[0] == pytest.approx(1 - alone.p_value, abs=2e-4)


@pytest.mark.long
def test_calibrating_with_a_drift_holds_the_level_under_one():
    design, null = Thompson(floor=0.05, cohort=20), jc.Scenario([[0.35, 0.35]], response="binary")
    levels = []
    for drift in False, True:
        found = jc.calibrate(design, null, patients=200, means=[0.3, 0.4], trials=2000, drift=drift)
        options = {"patients": 200, "trials": 10_000, "seed": 1, "analysis": found.analysis}
        levels.append(jc.simulate(design, DRIFTING, **options).rejection_rate)
    assert levels[1] < 0.05 + Z * 0.0022 < levels[0]


def test_small_centres_keep_their_main_effects():
    for centres, expected in (2, "stabilized"), (20, "regression"):
        scenario = jc.Scenario(
            {"a": 1, "b": 0}, covariates={"centre": [f"c{j}" for j in range(centres)]}
        )
        assert TrialSpec.of(Thompson(), scenario.truth, 120, ByPeriod(10)).analysis.name == expected


def test_a_study_file_gives_periods_and_a_design_can_turn_them_off(tmp_path):
    def study(keys):
        path = tmp_path / "study.toml"
        path.write_text(
            f'[trial]\narms = ["a", "b"]\n[analysis]\n{keys}\n[designs.x]\nprocedure = "complete"\n'
            'analysis = { periods = 1, test = "wald" }\n'
            '[designs.y]\nprocedure = "complete"\nanalysis = { test = "score" }\n'
        )
        return jc.read_study(path)

    found = study("periods = 4\nsides = 1")
    assert (found.analysis.periods, found.analysis.sides, found.analyses["y"].periods) == (4, 1, 4)
    assert type(found.analyses["x"]) is jc.analyses.Wald
    for keys, cause in [
        ("periods = 2.5", "periods must be a whole number"),
        ("periods = 51", "periods must be"),
        ("period = 3", "periods"),
        ('test = "stabilized"', "needs periods"),
        ('test = "mcp-mod"\nperiods = 2', "cannot be added"),
    ]:
        with pytest.raises(jc.InputError, match=cause):
            study(keys)
    with pytest.raises(jc.InputError, match="not both"):
        ByPeriod(3, Automatic(sides=1), margin=0.1)
