"""The commands, from an earlier trial to the final analysis, with continuous covariates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from settings import Z
from slow_models import made_up_table

import jaxcara as jc

STUDY = """
[trial]
arms = ["new", "control"]
patients = 120

[covariates]
sex = ["f", "m"]
age = "continuous"

[scenarios.expected]
distribution = { age = { low = 40, high = 80 } }
mean = { new = 0.6, control = 0 }
slope = { age = { new = 0.15, control = 0.1 } }
sd = 1

[scenarios.common]
distribution = { age = { low = 40, high = 80 } }
mean = { new = 0.6, control = 0 }
slope = { age = 0.1 }
sd = 1

[designs.simple]
procedure = "complete"

[designs.adaptive]
procedure = "biased-coin"
target = { name = "bandyopadhyay-biswas", scale = 2 }
estimator = "regression"
burn_in = 10
"""
ADAPTIVE = "--design", "adaptive", "--scenario", "expected"


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.fixture
def exported(study):
    """One simulated trial of the adaptive design."""
    read = jc.read_study(study)
    return jc.simulate_patients(read.designs["adaptive"], read.scenarios["expected"], patients=120)


def test_init_fits_the_slopes_of_least_squares_and_keeps_a_row_that_lacks_a_covariate():
    table = made_up_table().assign(score=lambda t: np.digitize(t.bmi, np.arange(18, 33, 2)))
    table.loc[:4, "age"] = np.nan
    with pytest.warns(jc.JaxcaraWarning) as caught:
        found = jc.read_earlier_trial(
            table, arm="arm", response="normal", covariates=["age", "score"], continuous=["score"]
        )
    assert any(f"5 of {len(table)} patients lack 'age'" in str(each.message) for each in caught)
    filled = table.fillna({"age": table.age.mean()})
    fit = smf.ols("normal ~ arm + age + score", filled).fit()
    slopes = found.null.truth.covariates.effect.slope
    pooled = smf.ols("normal ~ age + score", filled).fit()
    np.testing.assert_allclose(slopes, [pooled.params[["age", "score"]]] * 2, rtol=1e-8)
    assert found.scenario.continuous == ("age", "score")
    assert found.scenario.arms == ("new", "control")
    by_arm = smf.ols("normal ~ arm * (age + score)", filled).fit()
    differ = by_arm.compare_f_test(fit)[1] < 0.05
    reference = (by_arm if differ else fit).params[["age", "score"]]
    np.testing.assert_allclose(found.scenario.truth.covariates.effect.slope[1], reference, 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"continuous": ["bmi"]}, "'bmi' is continuous, but is not among the covariates"),
        ({"continuous": ["age"], "cuts": {"age": [50]}}, "bands or by a slope, but not by both"),
        ({"covariates": ["sex"], "continuous": ["sex"]}, "row 2.*'sex'|'sex'.*row 2"),
    ],
)
def test_init_refuses_what_cannot_have_a_slope(options, message):
    options = {"arm": "arm", "response": "normal", "covariates": ["age"], **options}
    with pytest.raises(jc.InputError, match=message):
        jc.read_earlier_trial(made_up_table(), **options)


def test_next_gives_the_probabilities_that_the_simulated_trial_used(command, study, exported):
    jc.write_csv(exported[:-1], path := study.with_suffix(".csv"))
    last = exported.iloc[-1]
    patient = f"sex={last.sex},age={float(last.age)!r}"
    found = command("next", study, path, "--design", "adaptive", "--patient", patient, "--json")
    expected = last.filter(like="probability").to_numpy(float)
    np.testing.assert_allclose(found.results[0]["probabilities"], expected, atol=1e-9)


@pytest.mark.usefixtures("without_rerandomization")
def test_shares_that_follow_a_covariate_get_slopes_by_arm_and_no_unadjusted_test(study, exported):
    read = jc.read_study(study)
    jc.write_csv(exported, path := study.with_suffix(".csv"))
    with pytest.warns(jc.JaxcaraWarning, match="within strata are withheld"):
        found = jc.analyze(read.designs["adaptive"], read.read_patients(path))
    centred = exported.assign(
        age=exported.age - exported.age.mean(),
        male=(exported.sex == "m") - (exported.sex == "m").mean(),
    )
    fit = smf.ols("response ~ I(1 * (arm == 'new')) * (age + male)", centred).fit()
    assert found.overall.estimate[0] == pytest.approx(fit.params.iloc[1], rel=1e-9)
    assert set(found.withheld) >= {"wald", "score", "interaction"}
    assert np.isnan([found.p_values[name] for name in found.withheld]).all()
    assert np.isnan(found.by_stratum).all()


@pytest.mark.long
def test_the_simulated_size_is_near_borms_formula_for_ancova(command, study):
    arguments = "--design", "simple", "--scenario", "common", "--power", 0.9, "--json"
    patients = command("size", study, *arguments).results[0]["patients"]
    # Each of the two covariates costs a patient, and so does chance in the arms' sizes.
    freedom, shift = patients - 4, 0.6 * ((patients - 3) / 4) ** 0.5
    power = stats.nct.sf(stats.t.isf(0.025, freedom), freedom, shift)
    assert power == pytest.approx(0.9, abs=Z * (0.09 / 10_000) ** 0.5)


@pytest.mark.long
def test_the_target_is_shown_at_patients_of_every_age(command, study):
    (found,) = command("target", study, *ADAPTIVE, "--json").results
    ages = [float(label.rpartition("age=")[2].rstrip(")")) for label in found["strata"]]
    expected = stats.norm.cdf((0.6 + 0.05 * (np.array(ages) - 60)) / 2)
    # A label rounds the age to a tenth.
    np.testing.assert_allclose(np.array(found["target"])[:, 0], expected, atol=1e-3)


@pytest.mark.long
def test_a_calibrated_critical_value_holds_the_level_on_fresh_trials(command, study):
    arguments = "--design", "adaptive", "--trials", 2000, "--json"
    value = command("calibrate", study, *arguments).results[0]["critical_value"]
    read, test = jc.read_study(study), jc.analyses.Automatic(critical_value=value)
    null = jc.Scenario(
        {"new": 0, "control": 0},
        covariates={"sex": ["f", "m"], "age": "continuous"},
        distribution={"age": {"low": 40, "high": 80}},
        slope={"age": 0.1},
    )
    result = jc.simulate(read.designs["adaptive"], null, patients=120, analysis=test, seed=5)
    assert 0 < result.rejection_rate < 0.05 + Z * (0.05 * 0.95 / result.trials) ** 0.5


@pytest.mark.long
def test_tuning_reaches_the_power_on_fresh_trials(command, study):
    arguments = "--setting", "scale=0.3:10", "--power", 0.75, "--trials", 2000, "--json"
    (found,) = command("tune", study, *ADAPTIVE, *arguments).results
    read = jc.read_study(study)
    design = read.designs["adaptive"].replace(
        target=jc.targets.bandyopadhyay_biswas(found["value"])
    )
    test = jc.analyses.Automatic(critical_value=found["critical_value"])
    fresh = jc.simulate(design, read.scenarios["expected"], patients=120, analysis=test, seed=5)
    assert fresh.power > 0.75 - Z * (0.75 * 0.25 * (1 / 2000 + 1 / fresh.trials)) ** 0.5
    # What it maximized must count the gain from matching each patient's own age.
    response = fresh["mean_response"]
    error = np.hypot(response.error, response.sd / 2000**0.5)
    assert found["mean_response"] == pytest.approx(response.mean, abs=Z * error)


@pytest.mark.long
def test_rerandomization_agrees_with_permuting_by_hand(study):
    read, rng = jc.read_study(study), np.random.default_rng(0)
    age, arm = rng.uniform(40, 80, 40), rng.integers(2, size=40)
    response = 0.1 * age + 0.4 * arm + rng.normal(size=40)
    table = pd.DataFrame(
        {"sex": "f", "age": age, "arm": np.where(arm, "new", "control"), "response": response}
    )

    def statistic(arms):
        x = np.column_stack([arms, np.ones(40), age])
        weights = np.linalg.pinv(x)
        room = 1 - np.diag(x @ weights)
        residuals = response - x @ weights @ response
        return (weights[0] @ response) ** 2 / (weights[0] ** 2 @ (residuals**2 / room))

    expected = np.mean([statistic(rng.integers(2, size=40)) >= statistic(arm) for _ in range(4000)])
    test = jc.analyses.Regression(adjust=["age"])
    found = jc.analyze(
        read.designs["simple"], read.read_patients(table), analysis=test, trials=4000
    )
    error = (2 * expected * (1 - expected) / 4000) ** 0.5
    assert found.rerandomization.p_value == pytest.approx(expected, abs=Z * error)


@pytest.mark.long
def test_a_saved_run_resumes_to_the_same_result_and_float32_is_close(study, tmp_path):
    read = jc.read_study(study)
    case, size = (read.designs["simple"], read.scenarios["expected"]), {"patients": 120}
    whole = jc.simulate(*case, **size, trials=1500)
    jc.simulate(*case, **size, trials=700, save=tmp_path / "run.npz")
    resumed = jc.simulate(*case, **size, trials=1500, save=tmp_path / "run.npz")
    assert resumed.resumed > 0
    for name in "rejection", "quintile_allocation", "imbalance_loss":
        np.testing.assert_array_equal(resumed[name].mean, whole[name].mean)
    single = jc.simulate(*case, **size, trials=1500, precision="float32")
    assert single.power == pytest.approx(whole.power, abs=Z * 2**0.5 * whole["rejection"].error)


def test_a_slipped_decimal_point_is_pointed_out(study, exported):
    read = jc.read_study(study)
    table = exported[["sex", "age", "arm", "response"]][:-1]
    with pytest.warns(jc.JaxcaraWarning, match="patient's age, 600, lies far"):
        jc.next_patient(
            read.designs["adaptive"], read.read_patients(table), {"sex": "f", "age": 600}
        )
    with pytest.warns(jc.JaxcaraWarning, match=r"'age', 655 \(row 5\) lies far"):
        read.read_patients(table.assign(age=np.where(table.index == 3, 655, table.age)))


@pytest.mark.long
def test_settings_on_continuous_covariates_have_the_names_of_the_study_file(study):
    read = jc.read_study(study)
    found = jc.gradient(
        read.designs["adaptive"], read.scenarios["expected"], patients=60, trials=400
    )
    assert set(found.values) == {"scale", "rule.gamma", "burn_in", "smoothing"}
    # A longer scale flattens the target, so fewer patients get their better arm.
    slope = found["better_arm_share"]["scale"]
    assert slope.value < -Z * slope.error
