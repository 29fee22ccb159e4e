"""Operating characteristics, and trials as they really run."""

import numpy as np
import pytest
from cases import INFLATED
from scipy import stats
from settings import Z

import jaxcara as jc
from jaxcara import procedures as p

COVARIATES = {"x": ["a", "b"], "y": ["c", "d"]}


def assert_near(measure, expected):
    np.testing.assert_array_less(abs(measure.mean - expected), Z * measure.error + 1e-12)


def test_each_measure_against_one_trials_own_patients():
    mean = np.array([[1, 0, 0.5], [0, 0, 0], [0, 1, 1], [2, 0, 1]])
    scenario = jc.Scenario(mean, 2, covariates=COVARIATES, arms=["0", "1", "2"])
    design = p.Efron(0.6)
    result = jc.simulate(design, scenario, patients=300, trials=2)
    table = jc.simulate_patients(design, scenario, patients=300)
    stratum = (2 * (table.x == "b") + (table.y == "d")).to_numpy()
    arm, y = table.arm.astype(int).to_numpy(), table.response.to_numpy()
    cells = table.groupby([stratum, arm]).response
    n, average, variance = (
        values.to_numpy().reshape(4, 3) for values in (cells.size(), cells.mean(), cells.var())
    )
    weights = n.sum(1) / 300

    additive = np.c_[np.repeat(np.eye(4), 3, 0), np.tile(np.eye(3)[:, :2], (4, 1))]
    root = np.sqrt(n / variance).ravel()
    centred = np.eye(3)[arm, :2] - (n / n.sum(1, keepdims=True))[stratum, :2]
    u, null_variance = centred.T @ y, table.groupby(stratum).response.var().to_numpy()[stratum]
    mixes = [
        np.ptp(table.groupby("arm")[name].agg(lambda v, k=level: (v == k).mean()))
        for name, level in ("xa", "yc")
    ]
    matters = stratum != 1
    expected = {
        "bias": weights @ (average[:, :2] - average[:, 2:]) - (mean[:, :2] - mean[:, 2:]).mean(0),
        "interaction_statistic": np.linalg.lstsq(additive * root[:, None], average.ravel() * root)[
            1
        ][0],
        "score_statistic": u @ np.linalg.solve(centred.T * null_variance @ centred, u),
        "efficiency": (weights * 9 / 300).sum() / (weights[:, None] ** 2 / n).sum(),
        "better_arm_share": (mean[stratum, arm] == mean.max(1)[stratum])[matters].mean(),
        "covariate_imbalance": max(mixes),
        "predictability": table.iloc[:, -3:].max(axis=1).mean(),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(result[name].values[0], value, err_msg=name)
    assert result.summary().loc["stratum_rejection"].index[1] == ("x=a, y=d", "")


def test_levels_coverage_and_error_in_a_large_balanced_trial():
    scenario = jc.Scenario(np.tile([[0], [1], [2], [5]], 3), covariates=COVARIATES)
    result = jc.simulate(p.PermutedBlock(3), scenario, patients=6000, trials=2048)
    for test in ("", "score_", "interaction_", "stratum_"):
        assert_near(result[f"{test}rejection"], 0.05)
    assert_near(result["coverage"], 0.95)
    assert_near(result["bias"], 0)
    assert_near(result["squared_error"], 6 / 6000)


def test_binary_measures():
    scenario = jc.Scenario([[0.2, 0.5]], response="binary", better="lower")
    result = jc.simulate(p.Complete(), scenario, patients=100, trials=4000)
    assert_near(result["failures"], 35)
    assert_near(result["skewed_to_worse"], stats.binom.sf(55, 100, 0.5))
    n, rate = result["patients"].values[0, 0], result["estimate"].values[0, 0]
    pearson = stats.chi2_contingency([n * rate, n * (1 - rate)], correction=False).statistic
    assert result["score_statistic"].values[0] == pytest.approx(pearson)


def test_missing_responses_and_drift():
    scenario = jc.Scenario(
        [[0.2, 0.4]],
        response="binary",
        missing={"arm 1": 0.5, "arm 2": 0},
        drift={"arm 1": 0.4, "arm 2": 0},
    )
    result = jc.simulate(p.Complete(), scenario, patients=200)
    assert_near(result["estimate"], [[0.4, 0.4]])
    assert_near(result["bias"], 0)
    assert_near(result["failures"], 150 * 0.6)
    assert not scenario.is_null


def test_a_procedure_sees_only_what_has_arrived():
    # Every response of the first arm succeeds, and every other fails: each adds its ball.
    def heard(**delay):
        scenario = jc.Scenario([[1, 0]], response="binary", accrual=4, **delay)
        table = jc.simulate_patients(p.PlayTheWinner(), scenario, patients=2000)
        return (1 / table["probability arm 2"] - 2).round()

    np.testing.assert_array_equal(heard(delay=2.5), (np.arange(2000) - 9).clip(0))
    pending = np.arange(2000) - heard(delay=2.5, delay_distribution="exponential")
    # The mean of 1,900 counts is that of as many delays, whose SD is 10.
    assert abs(pending[100:].mean() - 1 / np.expm1(0.1)) < Z * 10 / 1900**0.5


def test_inflation_is_warned_of_and_power_is_calibrated(command, tmp_path):
    (tmp_path / "s.toml").write_text(INFLATED)
    outcome = command("simulate", tmp_path / "s.toml", "--json")
    effect, null = outcome.results
    assert null["inflated"]
    assert "The type I error is" in outcome.err
    assert (
        abs(null["calibrated_rejection_rate"] - 0.05) < Z * null["calibrated_rejection_rate_error"]
    )
    assert effect["calibrated_rejection_rate"] < effect["rejection_rate"]
    assert "calibrated power" in command("simulate", tmp_path / "s.toml").out

    study = jc.read_study(tmp_path / "s.toml")
    with pytest.warns(jc.JaxcaraWarning):
        fresh = jc.simulate(
            study.designs["_greedy"], study.scenarios["null"], patients=60, trials=10_000, seed=1
        )
    level = (fresh["statistic"].values > null["calibrated_critical_value"]).mean()
    assert abs(level - 0.05) < Z * (2 * 0.05 * 0.95 / 10_000) ** 0.5
