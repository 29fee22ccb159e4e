"""A user's own metrics are summarized, saved, exported and differentiated like ours."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from settings import Z

import jaxcara as jc

p = jc.procedures
RATES = jc.Scenario([[0.7, 0.4]], response="binary")
CODE = """\
def regret(trial, truth):
    return (trial.data.assigned * (truth.mean.max(1, keepdims=True) - truth.mean)).sum()


def right_arm(trial, truth):
    return trial.data.average.argmax(1) == truth.mean.argmax(1)
"""
exec(CODE, FUNCTIONS := {})
REGRET = {"regret": FUNCTIONS["regret"]}
STUDY = """\
[trial]
arms = ["new", "control"]
patients = 120
[covariates]
stage = ["one", "two", "three"]
[scenarios.expected]
mean = { new = [0.2, 0.4, -0.6], control = 0 }
sd = 1
[designs.blocks]
procedure = "permuted-block"
size = 2
[metrics]
Regret = "own.py:regret"
right_arm = "own.py:right_arm"
"""


def test_a_study_files_metrics_have_their_closed_forms_in_every_output(command, tmp_path):
    (tmp_path / "own.py").write_text(CODE)
    (study := tmp_path / "study.toml").write_text(STUDY)
    flags = "--trials", 4000, "--csv", tmp_path / "all.csv"
    found = command("simulate", study, *flags, "--json").results[0]["metrics"]
    regret, right = found["Regret"], found["right_arm"]
    assert regret["mean"] == pytest.approx(20 * 1.2, abs=Z * regret["error"])
    sizes = np.arange(2, 121)
    precision = 1 / (1 / (sizes // 2) + 1 / (sizes - sizes // 2))
    chances = stats.norm.cdf(np.outer([0.2, 0.4, 0.6], precision**0.5))
    expected = chances @ stats.binom.pmf(sizes, 120, 1 / 3)
    assert (abs(right["mean"] - expected) < Z * np.array(right["error"])).all()
    rows = pd.read_csv(tmp_path / "all.csv").query("measure == 'right_arm'")
    assert list(rows["stratum"]) == ["stage=one", "stage=two", "stage=three"]
    np.testing.assert_allclose(rows["mean"], right["mean"])
    for more in (), ("--details",):
        screen = " ".join(command("simulate", study, *flags, *more).out.split())
        assert f"right_arm, stage=two {right['mean'][1]:.3f}" in screen


@pytest.mark.long_after_first
@pytest.mark.parametrize("exact", [True, False])
def test_regret_has_its_closed_form_and_so_has_its_derivative(exact):
    """It is 0.3 for each patient on the second arm, whose share is b / (a + b)."""
    options = {"patients": 30, "exact": exact, "setting": "ratio[0]", "metrics": REGRET}
    found = jc.gradient(p.Complete([2, 1]), RATES, **options)
    regret, slope = found.result["regret"], found["regret"]["ratio[0]"]
    assert regret.mean == pytest.approx(3, abs=Z * regret.error + 1e-12)
    assert slope.value == pytest.approx(-1, abs=Z * slope.error + 1e-12)


@pytest.mark.long
@pytest.mark.parametrize("kind", ["looks", "many strata", "continuous", "survival"])
def test_a_metric_sees_what_our_own_measures_see(kind):
    design, scenario = p.Complete(), jc.Scenario([[0.5, 0.2, 0]], accrual=1, delay=5, missing=0.1)
    if kind == "looks":
        design = p.Complete(monitoring=jc.monitors.Spending(2, futility=0))
    if kind == "many strata":
        levels = {name: list("abcdefghij") for name in "xyz"}
        scenario = jc.Scenario({"a": 0.5, "b": 0}, covariates=levels)
    if kind == "continuous":
        scenario = jc.Scenario([[0.5, 0]], covariates={"x": "continuous"}, slope={"x": 1})
    if kind == "survival":
        scenario = jc.Scenario.survival(10, hazard_ratio=0.6, accrual=5, events=60)
    metrics = {
        "won": lambda trial, truth: trial.wins.any() == trial.rejects,
        "rejected": lambda trial, truth: trial.rejects,
        "sizes": lambda trial, truth: trial.data.assigned.sum(0),
    }
    test = jc.analyses.Automatic(sides=1, adjust=[] if kind == "many strata" else None)
    result = jc.simulate(design, scenario, patients=100, trials=300, analysis=test, metrics=metrics)
    assert result["won"].values.all()
    np.testing.assert_array_equal(result["rejected"].values, result["rejection"].values)
    np.testing.assert_array_equal(result["sizes"].values, result["patients"].values.sum(1))
    assert f"sizes[{scenario.arms[0]}]" in result.to_frame()


@pytest.mark.long
def test_a_saved_run_goes_on_only_with_the_same_metrics(tmp_path):
    options = {"patients": 30, "save": tmp_path / "run.npz"}
    jc.simulate(p.Complete(), RATES, trials=2500, metrics=REGRET, **options)
    resumed = jc.simulate(p.Complete(), RATES, trials=5000, metrics=REGRET, **options)
    whole = jc.simulate(p.Complete(), RATES, patients=30, trials=5000, metrics=REGRET)
    assert (resumed.resumed, resumed["regret"].mean) == (2048, whole["regret"].mean)
    doubled = {"regret": lambda *given: 2 * REGRET["regret"](*given)}
    for metrics, cause in (None, r"metrics = \['regret'\]"), (doubled, "another metric 'regret'"):
        with pytest.raises(jc.InputError, match=cause):
            jc.simulate(p.Complete(), RATES, trials=5000, metrics=metrics, **options)


def test_trials_in_which_a_metric_is_nan_are_counted():
    metrics = {"if_won": lambda trial, truth: jnp.where(trial.rejects, trial.effect[0], jnp.nan)}
    with pytest.warns(jc.JaxcaraWarning, match="'if_won' is NaN in"):
        result = jc.simulate(p.Complete(), RATES, patients=30, metrics=metrics)
    assert result["if_won"].trials == result["rejection"].values.sum()


@pytest.mark.parametrize(
    ("metrics", "cause"),
    [
        ([REGRET["regret"]], "give each function a name"),
        ({"bias": REGRET["regret"]}, "has a measure 'bias'"),
        ({"a": 3}, "the metric 'a' must be"),
        ({"a": lambda trial, truth: "text"}, "the metric 'a' must return"),
        ({"a": lambda trial, truth: 1 / (0.0 * trial.rejects)}, "'a' is infinite"),
    ],
)
def test_a_bad_metric_is_refused_by_name(metrics, cause):
    with pytest.raises(jc.InputError, match=cause):
        jc.simulate(p.Complete(), RATES, patients=30, metrics=metrics)
