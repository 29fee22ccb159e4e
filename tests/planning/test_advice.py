"""The planning commands name whatever they do not use, and their advice works as it is printed."""

import re

import pytest
from settings import Z

import jaxcara as jc
from jaxcara.inference.hypotheses import has_effect
from jaxcara.procedures import BiasedCoin
from jaxcara.search.notes import cost_of_few_trials

STUDY = """\
[trial]
arms = ["new", "control"]
patients = 400
[scenarios.expected]
mean = { new = 0.4, control = 0 }
sd = 1
[designs.coin]
procedure = "biased-coin"
target = { name = "compound-loss", information = "D", weight = 0.5 }
[designs.equal]
procedure = "complete"
"""
RATES = STUDY.replace("patients = 400", 'patients = 20\nresponse = "binary"').replace(
    "new = 0.4, control = 0 }\nsd = 1", "new = 0.8, control = 0.3 }"
)
ONE_NULL = "--design", "equal", "--means", 0, 0, "--sds", 1, 1


@pytest.fixture
def run(command, tmp_path):
    def on_study(name, text, *flags):
        (tmp_path / "study.toml").write_text(text)
        return command(name, tmp_path / "study.toml", *flags)

    return on_study


def followed(study, printed):
    """The study, with the printed advice added to its last design."""
    if size := re.search(r"only with (patients = \d+) under", printed):
        study = re.sub(r"patients = \d+", size[1], study)
    return study + re.search(r"give the design (.*)\.", printed)[1] + "\n"


@pytest.mark.parametrize(("trials", "alpha"), [(1000, 0.05), (100, 0.1), (10_000, 0.005)])
def test_few_trials_are_said_to_cost_power(trials, alpha):
    (note,) = cost_of_few_trials(trials, alpha)
    aim, more = re.search(r"aiming at ([\d.]+) or less.* recover it: (\d+) would", note).groups()
    # By the normal approximation, it is 1.645 errors below alpha, to within two rejections.
    expected = alpha - 1.645 * (alpha * (1 - alpha) / trials) ** 0.5
    assert float(aim) == pytest.approx(expected, abs=2 / trials)
    assert cost_of_few_trials(int(more), alpha) == []


def test_more_trials_give_the_power_back(run):
    few = run("calibrate", STUDY, *ONE_NULL, "--trials", 200, "--json").results[0]
    more = re.search(r"More trials would recover it: (\d+)", few["warnings"][0])[1]
    many = run("calibrate", STUDY, *ONE_NULL, "--trials", more, "--json").results[0]
    assert many["warnings"] == []
    assert many["power"]["expected"] > few["power"]["expected"]


@pytest.mark.long
def test_a_calibrated_monitor_runs_as_printed(run):
    study = STUDY + "[monitoring]\nlooks = 3\nfutility = [-inf, 0]\n"
    study = study.replace('[designs.equal]\nprocedure = "complete"\n', "")
    study += '[designs.equal]\nprocedure = "complete"\n'
    printed = run("calibrate", study, *ONE_NULL, "--patients", 90, "--trials", 4000).out
    options = "--design", "equal", "--trials", 4000, "--json"
    (result,) = run("simulate", followed(study, printed), *options).results
    assert result["patients"] == 90
    assert re.search(rf"in expected\s+{result['rejection_rate']:.4f}", printed)


@pytest.mark.long
def test_a_tuned_holm_test_runs_as_printed(run):
    study = STUDY.replace('"new", ', '"new", "other", ').replace("new = 0.4", "new = 1, other = 0")
    study = study.replace("[scenarios", '[analysis]\ncomparisons = "holm"\n[scenarios')
    flags = "--design", "equal", "--trials", 1000
    printed = run("tune", study + "ratio = [1, 1, 1]\n", *flags, "--setting", "ratio[0]=1:3").out
    ratio = re.search(r"ratio\[0\] = ([\d.]+)", printed)[1]
    again = run(
        "simulate", followed(f"{study}ratio = [{ratio}, 1, 1]\n", printed), *flags, "--json"
    )
    assert again.results[0]["analysis"]["comparisons"] == "bonferroni"
    assert "so is the family-wise error in expected" in printed


@pytest.mark.long
def test_an_exact_result_names_the_trials_and_seed_that_it_does_not_use(run):
    flags = "--design", "equal", "--trials", 4000, "--seed", 2, "--json"
    (note,) = run("calibrate", RATES, *flags).results[0]["warnings"]
    assert "uses no trials or seed" in note
    (found,) = run("calibrate", RATES, *flags, re.search(r"pass (--\w+)", note)[1]).results
    assert (found["trials"], found["seed"], found["warnings"]) == (4000, 2, [])


@pytest.mark.parametrize(
    ("words", "code", "message"),
    [
        ("size --design equal --seed 3", 0, "--seed is not used"),
        ("size --confirm --trials 0", 2, "--confirm needs trials"),
        ("tune --trials 0", 0, "designs.equal: The design is left out: it has no weight"),
        ("tune --trials 0 --setting weight", 0, "left out: it has no setting 'weight'"),
        ("tune --trials 0 --seed 3", 0, "the seed is not used"),
        ("tune --trials 0 --setting weight=0:0.9 --bounds 0 1", 0, "--bounds is not used"),
        ("tune --setting weight=0:0.9 --setting weight=0:0.5", 2, "gives 'weight' two ranges"),
        ("gradient --setting weight=0.6:0.9", 2, "weight must be at least 0.6"),
    ],
)
def test_a_flag_that_is_not_used_is_named(run, words, code, message):
    name, *flags = words.split()
    outcome = run(name, STUDY, *flags)
    assert message in outcome.err
    assert outcome.code == code


def test_the_frontier_names_what_it_leaves_out(run):
    study = STUDY.replace(
        "[designs.equal]", "floor = 0.2\nmonitoring = { looks = 2 }\n[designs.equal]"
    )
    coin, equal = run("frontier", study, "--json").results
    assert [note.split(":")[0].split()[-1] for note in coin["warnings"]] == ["floor", "monitoring"]
    assert equal["warnings"] == []


@pytest.mark.parametrize(("drift", "is_null"), [("0.3", True), ("{ new = 1, control = 0 }", False)])
def test_arms_that_drift_apart_are_no_null(run, drift, is_null):
    study = STUDY.replace("new = 0.4", "new = 0").replace("sd = 1", f"sd = 1\ndrift = {drift}")
    (result,) = run("frontier", study, "--design", "equal", "--json").results
    assert result["is_null"] is is_null
    assert ("its arms are equal" in run("frontier", study, "--design", "equal").out) is is_null
    assert ("differ only by drift" in run("size", study, "--design", "equal").err) is not is_null


def test_tune_sees_an_effect_that_is_all_drift():
    assert has_effect(jc.analyses.Wald(), jc.Scenario([[0, 0]], drift=[[1, 0]]).truth)


@pytest.mark.parametrize("setting", [{"burn_in": 60}, {"cohort": 120}])
def test_a_formula_names_a_long_start_at_equal_shares(setting):
    design, scenario = BiasedCoin(jc.targets.fixed([3, 1]), **setting), jc.Scenario([[0.5, 0]])
    message = f"{next(iter(setting))} keeps 120 of"
    with pytest.warns(jc.JaxcaraWarning, match=message):
        jc.sample_size(design, scenario)
    with pytest.warns(jc.JaxcaraWarning, match=message):
        jc.power(design, scenario, patients=200)
    assert jc.power(design, scenario, patients=600) > 0.99


@pytest.mark.long
def test_size_confirms_the_level_without_futility_that_does_not_bind(run):
    study = STUDY + "monitoring = { looks = 2, futility = 1.8 }\n"
    (found,) = run("size", study, "--design", "equal", "--confirm", "--json").results
    assert abs(found["type_one_error"] - 0.05) < Z * (0.05 / 10_000) ** 0.5


@pytest.mark.long
def test_the_advice_names_the_test_if_the_scenarios_would_choose_two(run):
    lossy = "[scenarios.lossy]\nmean = { new = 0.4, control = 0 }\nsd = 1\nmissing = 0.8\n"
    study = STUDY.replace("[designs.coin]", lossy + "[designs.coin]")
    printed = run("calibrate", study, *ONE_NULL).out
    full, short = run("simulate", followed(study, printed), "--design", "equal", "--json").results
    assert full["analysis"] == short["analysis"]
    assert re.search(rf"in expected\s+{full['rejection_rate']:.4f}", printed)


@pytest.mark.long
def test_a_null_in_which_the_target_is_undefined_stops_no_command(run, tmp_path):
    (tmp_path / "own.py").write_text(
        "def by_effect(params):\n"
        "    weights = abs(params.mean - params.mean.mean())\n"
        "    return weights / weights.sum()\n"
    )
    study = re.sub(
        "target = .*", 'target = { name = "custom", formula = "own.py:by_effect" }', STUDY
    )
    study += "[scenarios.null]\nmean = 0\nsd = 1\n"
    for name, field in ("target", "target"), ("size", "patients"), ("frontier", "design_point"):
        outcome = run(name, study, "--design", "coin", "--json")
        assert outcome.code == 0
        assert [result[field] is None for result in outcome.results] == [False, True]
