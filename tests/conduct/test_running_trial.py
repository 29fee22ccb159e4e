"""Replay, the next patient, and the analysis of a real trial."""

import hashlib
import hmac
import itertools

import numpy as np
import pandas as pd
import pytest
from cases import AT_ONCE, EVERY, LATE
from scipy import stats
from settings import Z

import jaxcara as jc
from jaxcara import procedures as p


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.long_after_first
def test_replay_gives_the_probabilities_that_the_simulation_used(name, tmp_path):
    for scenario in AT_ONCE, LATE:
        table = jc.simulate_patients(EVERY[name], scenario, patients=60, seed=4)
        jc.write_csv(table, tmp_path / "table.csv")
        found = jc.read_patients(tmp_path / "table.csv", scenario).probabilities(EVERY[name])
        np.testing.assert_allclose(found, table.iloc[:, -2:], atol=1e-12)


@pytest.mark.parametrize("name", ["urn", "biased coin"])
def test_a_listed_trial_is_the_one_that_was_simulated_and_next_continues_it(name):
    design = EVERY[name]
    result = jc.simulate(design, LATE, patients=60, trials=4, seed=4)
    table = jc.simulate_patients(design, LATE, patients=60, seed=4, trial=3)
    cells = table.groupby(["T", "W", "arm"]).response
    np.testing.assert_array_equal(cells.size(), result["patients"].values[3].ravel())
    np.testing.assert_allclose(cells.mean(), result["estimate"].values[3].ravel(), atol=1e-14)
    for position in (0, 41, 42, 43):
        known, new = table[:position].copy(), table.iloc[position]
        known.loc[known.responded > new.enrolled, "response"] = None
        found = jc.next_patient(
            design, jc.read_patients(known, LATE), {"t": new["T"], "W": new["W"]}
        )
        np.testing.assert_allclose(found.probabilities, new.iloc[-2:].astype(float), atol=1e-12)


def test_the_draw_is_the_documented_keyed_hash():
    key, trial = "a secret of some length", jc.Scenario({"a": 0, "b": 0})
    table = pd.DataFrame({"arm": ["a"] * 40, "response": 0})
    for count in range(40):
        digest = hmac.new(key.encode(), f"jaxcara patient {count + 1}".encode(), hashlib.sha256)
        expected = "a" if int(digest.hexdigest(), 16) / 2**256 < 0.75 else "b"
        patients = jc.read_patients(table[:count], trial)
        assert jc.next_patient(p.Complete([3, 1]), patients, key=key).arm == expected
    with pytest.warns(jc.JaxcaraWarning, match="could be guessed"):
        jc.next_patient(p.Complete([3, 1]), patients, key="1234")


def test_analysis_against_scipy_and_a_full_enumeration():
    y = np.array([4.1, 2.0, 0.3, 3.9, 5.2, 1.1, 2.2, 2.6, 3.3, 0.9])
    is_a = np.array([1, 0, 0, 1, 1, 0, 1, 0, 1, 0], bool)
    table = pd.DataFrame({"arm": np.where(is_a, "a", "b"), "response": y})
    found = jc.analyze(p.PermutedBlock(2), jc.read_patients(table, jc.Scenario({"a": 0, "b": 0})))

    def welch(first):
        return stats.ttest_ind(y[first], y[~first], equal_var=False).statistic

    effect, test = (
        y[is_a].mean() - y[~is_a].mean(),
        stats.ttest_ind(y[is_a], y[~is_a], equal_var=False),
    )
    np.testing.assert_allclose(np.ravel(found.overall), [effect, *test.confidence_interval()])
    assert found.p_value == found.p_values["wald"] == pytest.approx(test.pvalue)
    assert found.statistics["score"] == pytest.approx(9 * np.corrcoef(y, is_a)[0, 1] ** 2)
    orders = [
        np.ravel([[a, not a] for a in firsts])
        for firsts in itertools.product([True, False], repeat=5)
    ]
    exact = np.mean([abs(welch(order)) >= welch(is_a) - 1e-9 for order in orders])
    assert abs(found.rerandomization.p_value - exact) < Z * found.rerandomization.error


def test_assignments_that_the_design_could_not_have_made_are_flagged():
    table = pd.DataFrame({"arm": list("abaabb"), "response": [1, 2, 3, 4, 5, 7]})
    patients = jc.read_patients(table, jc.Scenario({"a": 0, "b": 0}))
    with pytest.warns(jc.JaxcaraWarning):
        assert jc.analyze(p.PermutedBlock(2), patients).impossible_rows == [5]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The Wald test can reject too often")
@pytest.mark.filterwarnings("ignore:The Wald test is a large-sample one")
@pytest.mark.filterwarnings("ignore:An arm expects as few")
def test_under_a_drift_rerandomization_holds_its_level_and_wald_does_not():
    null = jc.Scenario([[0.1, 0.1]], response="binary", drift=0.8)
    design = p.BiasedCoin(
        jc.targets.bandyopadhyay_biswas(0.15, floor=0.1), jc.rules.Plain(), burn_in=5
    )
    trials, p_values = 400, []
    for trial in range(trials):
        patients = jc.read_patients(
            jc.simulate_patients(design, null, patients=100, trial=trial), null
        )
        found = jc.analyze(design, patients, trials=199, seed=trial + 1)
        p_values.append([found.rerandomization.p_value, found.p_values["wald"]])
    exact, wald = (np.array(p_values) <= 0.05).mean(axis=0)
    margin = Z * (0.05 * 0.95 / trials) ** 0.5
    assert abs(exact - 0.05) < margin < wald - 0.05
