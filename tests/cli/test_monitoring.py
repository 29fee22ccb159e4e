"""A study with looks, from its file to its real trial."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from settings import ROOT, Z

import jaxcara as jc

STUDY = """\
[trial]
arms = ["new", "control"]
response = "binary"
patients = 360
alpha = 0.025
[scenarios.expected]
mean = [0.45, 0.3]
[analysis]
test = "score"
sides = 1
[monitoring]
looks = [120, 240, 360]
spending = "OBrien-Fleming"
futility = [0, 0.5]
[designs.blocks]
procedure = "permuted-block"
size = 2
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def table(folder, pairs, new, control):
    """Each arm's successes are spread evenly."""
    ones = np.diff(np.floor(np.arange(pairs + 1)[:, None] * [new, control] + 1e-9), axis=0)
    frame = pd.DataFrame({"arm": ["new", "control"] * pairs, "response": ones.ravel().astype(int)})
    frame.to_csv(folder / "table.csv", index=False)
    return folder / "table.csv"


@pytest.mark.long
def test_simulate_and_size_give_rpacts_figures(command, study, tmp_path):
    (found,) = command("simulate", study, "--json", "--report", tmp_path / "r.html").results
    assert found["boundaries"] == pytest.approx([3.7103, 2.5114, 1.9930], abs=5e-5)
    assert found["winner_rate"] == pytest.approx([found["rejection_rate"], 0])
    assert found["rejection_rate"] == pytest.approx(0.8129, abs=Z * np.hypot(0.0012, 0.004))
    assert found["enrolled_mean"] == pytest.approx(np.dot(found["stop_rate"], [120, 240, 360]))
    assert "3.7103" in (tmp_path / "r.html").read_text("utf-8")
    assert "expected sample size" in command("simulate", study).out
    (size,) = command("size", study, "--power", 0.8, "--json").results
    # Those are for 344.919 patients.
    assert [size[k] for k in ("patients", "enrolled_mean", "null_enrolled_mean")] == pytest.approx(
        [345, 279.174, 201.755], abs=0.1
    )
    assert "279.2" in command("size", study, "--power", 0.8).out


def test_a_design_changes_the_shared_monitor_or_has_none(study):
    more = {"a": "{ spending = 'pocock' }", "b": "{ superiority = 0.99 }", "c": "false"}
    study.write_text(
        STUDY
        + "".join(
            f"[designs.{k}]\nprocedure = 'efron'\nmonitoring = {v}\n" for k, v in more.items()
        )
    )
    a, b, c = (jc.read_study(study).designs[name].monitoring for name in "abc")
    assert (a.spending, list(a.futility), list(b.looks), c) == (
        "pocock",
        [0, 0.5],
        [120, 240, 360],
        None,
    )
    study.write_text(STUDY.replace("futility", "superiority"))
    with pytest.raises(jc.InputError, match="monitoring: spending and superiority belong to"):
        jc.read_study(study)


def test_a_spending_function_can_be_written_like_any_other_part(study):
    flat = 'spending = "OBrien-Fleming"'
    text = STUDY.replace(flat, 'spending = { name = "Hwang-Shih-DeCani", gamma = -2 }')
    study.write_text(
        text + "[designs.own]\nprocedure = 'efron'\nmonitoring.spending.name = 'pocock'"
    )
    shared, own = (design.monitoring for design in jc.read_study(study).designs.values())
    assert (shared.spending, shared.gamma) == ("hwang-shih-decani", -2)
    assert (own.spending, own.gamma) == ("pocock", None)
    study.write_text(text.replace("futility", "gamma = 1\nfutility"))
    with pytest.raises(jc.InputError, match="spending: gamma is given twice"):
        jc.read_study(study)


def test_a_key_that_a_monitor_cannot_follow_is_named(study):
    own = "monitoring = { superiority = 0.99, against = 'reference' }\n"
    study.write_text(STUDY.replace("sides = 1", "sides = 2") + own)
    with pytest.warns(jc.JaxcaraWarning, match="designs.blocks: sides = 2 is not used"):
        jc.read_study(study)
    study.write_text(study.read_text() + "analysis = { sides = 1 }")
    jc.read_study(study)
    three = STUDY.replace('["new",', '["new", "other",').replace("[0.45,", "[0.45, 0.4,")
    study.write_text(three.replace("sides = 1", "comparisons = 'omnibus'").replace("= 2", "= 3"))
    with pytest.warns(jc.JaxcaraWarning, match='"omnibus" is not used'):
        jc.read_study(study)


def test_a_real_trial_takes_the_test_that_its_plan_gave_the_simulation(study):
    """With a tenth of the responses missing by plan, the arms are too small for Wald's test."""
    head = STUDY.split("[analysis]")[0].replace("360", "104")
    study.write_text(head + "missing = 0.1\n[designs.d]\nprocedure = 'complete'")
    found, path = jc.read_study(study), table(study.parent, 52, 0.4, 0.3)
    design, unplanned = found.designs["d"], jc.read_patients(path, found.trial)
    assert jc.analyze(design, found.read_patients(path), trials=8).test == "score"
    assert jc.analyze(design, unplanned, trials=8).test == "wald"


@pytest.mark.parametrize("rates", [(0.4, 0.3), (0.2, 0.4)], ids=["extra look", "overruled"])
@pytest.mark.long
def test_advice_can_be_pasted_into_the_design_and_keeps_its_level(command, study, rates):
    study.write_text(text := STUDY.replace("futility = [0, 0.5]", "futility = 0\nalpha = 0.015"))
    arguments = "analyze", study, table(study.parent, 85, *rates), "--trials", 200, "--json"
    before = command(*arguments)
    study.write_text(text + re.search(r"monitoring = {.*?}", before.err)[0])
    looks, after = before.results[0]["looks"], command(*arguments).results[0]["looks"]
    assert [look["boundary"] for look in after[: len(looks)]] == [k["boundary"] for k in looks]
    assert [(look["responses"], look["stops"]) for look in after] == [(120, False), (170, False)]


def test_next_says_when_the_trial_is_full(command, study, tmp_path):
    study.write_text(STUDY + "monitoring = false")
    assert "plans" not in command("next", study, table(tmp_path, 179, 0.4, 0.3)).err
    assert "plans 360 patients" in command("next", study, table(tmp_path, 180, 0.4, 0.3)).err


def test_an_interim_has_the_bound_at_the_information_reached(command, study, tmp_path):
    arguments = "analyze", study, table(tmp_path, 54, 0.5, 1 / 3), "--trials", 200
    (found,) = command(*arguments, "--json").results
    (look,) = found["looks"]
    assert look["boundary"] == pytest.approx(3.9286, abs=5e-5)
    assert look["statistics"][0] == pytest.approx(
        stats.chi2_contingency([[27, 27], [18, 36]], False)[0] ** 0.5
    )
    assert (found["rejects"], look["stops"]) == (False, False)
    (final,) = command(*arguments, "--json", "--final").results
    assert (final["looks"][0]["boundary"], final["looks"][0]["stops"]) == (
        pytest.approx(1.959964),
        True,
    )
    assert "the trial goes on" in command(*arguments, "--report", tmp_path / "a.html").out
    assert "3.9286" in (tmp_path / "a.html").read_text("utf-8")


def test_a_trial_that_has_ended_has_no_next_patient(command, study, tmp_path):
    patients = table(tmp_path, 100, 0.25, 0.5)
    refused = command("next", study, patients)
    assert (refused.code, "ends the trial at look 1" in refused.err) == (2, True)
    found = command("analyze", study, patients, "--trials", 200, "--json")
    assert [look["dropped"] for look in found.results[0]["looks"]] == [[True, False]]
    assert "The 80 later ones" in found.err


def test_replay_and_next_respect_a_dropped_arm():
    scenario = jc.Scenario({"a": -2, "b": 0.1, "c": 0}, accrual=1, delay=3, missing=0.1)
    design = jc.procedures.Efron(cohort=4, monitoring=jc.monitors.Spending([30, 200], futility=-2))
    listed = jc.simulate_patients(design, scenario, patients=200)
    used = listed.filter(like="probability").to_numpy()
    assert (used[:30, 0].all(), used[50:, 0].any(), len(used)) == (True, False, 200)
    np.testing.assert_allclose(jc.read_patients(listed, scenario).probabilities(design), used)
    found = jc.next_patient(design, jc.read_patients(listed[:60], scenario))
    np.testing.assert_allclose(found.probabilities, used[60])
    assert found.active.tolist() == [False, True, True]


@pytest.mark.filterwarnings("ignore:An arm expects as few")
@pytest.mark.filterwarnings("ignore:The estimates, intervals and")
def test_rerandomization_runs_the_monitor():
    """Against all 1,024 orders of ten pairs, ranked stage by stage."""
    pairs = np.array([[1, 0]] * 4 + [[0, 0]] + [[1, 0]] * 3 + [[0, 1], [1, 0]])
    monitor, trials = jc.monitors.Spending([8, 20], "pocock", futility=1.5), 20_000
    frame = pd.DataFrame({"arm": ["a", "b"] * 10, "response": np.r_[pairs[1:], pairs[:1]].ravel()})
    patients = jc.read_patients(frame, jc.Scenario({"a": 0.5, "b": 0.5}, response="binary"))
    design, test = jc.procedures.PermutedBlock(2, monitoring=monitor), jc.analyses.Score(sides=1)
    found = jc.analyze(design, patients, analysis=test, alpha=0.01, trials=trials)
    signs = 1 - 2 * ((np.arange(1024)[:, None] >> np.arange(10)) & 1)
    responses = frame["response"].to_numpy().reshape(10, 2)
    early, late = (
        signs[:, :n] @ (responses[:n] @ [1, -1]) / np.sqrt(2 * n * responses[:n].var())
        for n in (4, 10)
    )
    assert [look.stops for look in found.looks] == [False, True]
    assert found.conclusion.rejects
    expected = ((early >= found.looks[0].boundary) | ((early > 1.5) & (late >= late[0]))).mean()
    # With no look, the answer would be one that this test can tell apart.
    assert (late >= late[0]).mean() - expected > Z * (expected / trials) ** 0.5
    assert found.rerandomization.p_value == pytest.approx(
        expected, abs=Z * (expected / trials) ** 0.5
    )


@pytest.mark.long
def test_the_examples_designs_share_their_looks_and_hold_their_level(command):
    found = command(
        "simulate", ROOT / "examples/looks.toml", "--scenario", "null", "--json"
    ).results
    assert [each["monitoring"]["looks"] for each in found] == [[120, 240, 360]] * 3
    assert not any(each["inflated"] for each in found)


def test_responses_that_come_after_a_stop_do_not_undo_it(command, study, tmp_path):
    frame = pd.read_csv(path := table(tmp_path, 70, 0.3, 0.3))
    frame.loc[120:, "response"] = [1, 0] * 10
    frame.to_csv(path, index=False)
    (look,) = command("analyze", study, path, "--trials", 200, "--json").results[0]["looks"]
    assert (look["responses"], look["stops"]) == (120, True)
    (look,) = command(
        "analyze", study, table(tmp_path, 70, 0.4, 0.3), "--trials", 200, "--json"
    ).results[0]["looks"]
    assert (look["responses"], look["stops"]) == (140, False)


@pytest.mark.parametrize(("flags", "bounds"), [((), [0.999, 0]), (("--final",), [0.9, 0.1])])
def test_a_posterior_rules_bounds_between_its_looks(command, study, tmp_path, flags, bounds):
    own = "monitoring = { superiority = [0.999, 0.99, 0.9], inferiority = 0.1 }\n"
    study.write_text(STUDY + own)
    found = command(
        "analyze", study, table(tmp_path, 90, 0.4, 0.3), "--trials", 200, "--json", *flags
    )
    look = found.results[0]["looks"][1]
    assert ([look["to_win"], look["to_drop"]], look["wins"][0]) == (bounds, bool(flags))
