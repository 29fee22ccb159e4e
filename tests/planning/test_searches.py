"""Calibration, gradients and tuning, on the finite trial."""

import numpy as np
import pytest
from exact_search import Scored
from scipy import stats
from settings import Z

import jaxcara as jc
from jaxcara.procedures import BiasedCoin, Complete, PermutedBlock
from jaxcara.search.settings import settings_to_move

SCORE = jc.analyses.Score()
RATES = jc.Scenario([[0.8, 0.3]], response="binary")


def pearsons_level(sizes, value, first, second, sides=2):
    ones = np.indices(np.add(sizes, 1))
    pooled = ones.sum(0) / sum(sizes)
    variance = pooled * (1 - pooled) * (1 / sizes[0] + 1 / sizes[1])
    z = (ones[0] / sizes[0] - ones[1] / sizes[1]) / np.sqrt(variance + 1e-300)
    one, other = (
        stats.binom.pmf(np.arange(n + 1), n, np.reshape(p, (-1, 1)))
        for n, p in zip(sizes, (first, second), strict=True)
    )
    return (one @ (z**sides > value) * other).sum(1), np.unique(z**sides)


@pytest.mark.parametrize("sides", [2, 1])
def test_the_exact_level_is_that_of_two_binomials(sides):
    test, grid = jc.analyses.Score(sides=sides), np.linspace(0, 1, 20_001)
    found = jc.calibrate(PermutedBlock(6, [5, 1]), RATES, patients=48, analysis=test)
    nominal = stats.norm.isf(0.05 / sides) ** sides
    levels, atoms = pearsons_level((40, 8), nominal, grid, grid, sides)
    assert found.worst_type_one_error == pytest.approx(levels.max(), abs=1e-6)
    assert levels[round(20_000 * found.worst_null)] == pytest.approx(levels.max(), abs=1e-5)

    def worst(value):
        return pearsons_level((40, 8), value, grid, grid, sides)[0].max()

    value = found.critical_value
    assert found.type_one_error == pytest.approx(worst(value), abs=1e-6)
    assert worst(value) <= 0.05 < worst(atoms[atoms < value].max() - 1e-9)
    power = pearsons_level((40, 8), value, 0.8, 0.3, sides)[0].item()
    assert found.power["scenario 1"] == pytest.approx(power)


@pytest.mark.filterwarnings("ignore:The test statistic is undefined")
@pytest.mark.parametrize(("better", "gap"), [("higher", -0.2), ("lower", 0.2)])
def test_a_margins_null_lies_that_far_apart(better, gap):
    scenario = jc.Scenario([[0.5, 0.5]], response="binary", better=better)
    options = {"patients": 20, "analysis": jc.analyses.Wald(margin=0.2)}
    found = jc.calibrate(Complete(), scenario, **options)
    assert -np.diff(found.worst_scenario.params.mean).item() == pytest.approx(gap)
    with pytest.warns(jc.JaxcaraWarning, match="The type I error is"):
        again = jc.simulate(Complete(), found.worst_scenario, exact=True, **options)
    assert again.rejection_rate == pytest.approx(found.worst_type_one_error)


def test_a_simulated_calibration_holds_the_exact_level():
    options = {"patients": 30, "analysis": SCORE, "means": [0.1, 0.9]}
    design, trials = BiasedCoin(jc.targets.score_neyman()), 10_000
    exact = jc.calibrate(design, RATES, **options)
    found = jc.calibrate(design, RATES, exact=False, trials=trials, **options)
    level = exact.worst_type_one_error
    assert level > 0.05 + Z * (0.05 / trials) ** 0.5
    assert abs(found.worst_type_one_error - level) < Z * (level / trials) ** 0.5
    true = jc.calibrate(design, RATES, **options | {"analysis": found.analysis})
    error = (0.05 / trials) ** 0.5
    assert 0.05 - (Z + 1.645) * error < true.worst_type_one_error < 0.05 + (Z - 1.645) * error
    count = round(found.type_one_error * trials)
    assert stats.binom.cdf(count, trials, found.type_one_error_bound) == pytest.approx(0.05)


def test_the_search_finds_the_standard_deviations_that_break_a_test():
    """At 3:1 with SDs of 1 and 2, a pooled variance is 1.75 / 3.25 of the true one."""
    found = jc.calibrate(
        PermutedBlock(4, [3, 1]),
        jc.Scenario([[1, 0]]),
        patients=400,
        analysis=SCORE,
        means=[0, 0],
        sds=[1, 2],
        trials=4000,
    )
    np.testing.assert_array_equal(found.worst_scenario.params.variance, [[1, 4]])
    level = stats.chi2.sf(3.8415 * 1.75 / 3.25, 1)
    assert abs(found.worst_type_one_error - level) < Z * (level / 4000) ** 0.5


def test_exact_gradients_match_differences_and_simulation():
    def design(weight=0.5, gamma=1.0, floor=0.2):
        target = jc.targets.compound_ratio("D", weight)
        return BiasedCoin(target, jc.rules.HuZhang(gamma), burn_in=2, floor=floor)

    options = {"patients": 24, "analysis": SCORE}
    names = {"weight": "weight", "rule.gamma": "gamma", "floor": "floor"}
    exact = jc.gradient(design(), RATES, setting=[*names, "burn_in"], step=0.05, **options)
    simulated = jc.gradient(design(), RATES, exact=False, trials=40_000, step=0.05, **options)
    for setting, key in names.items():
        low, high = (
            jc.simulate(design(**{key: exact.values[setting] + h}), RATES, exact=True, **options)
            for h in (-1e-5, 1e-5)
        )
        for name in "rejection", "failures", "bias", "allocation":
            slope, noisy = exact[name][setting].value, simulated[name][setting]
            np.testing.assert_allclose(slope, (high[name].mean - low[name].mean) / 2e-5, 2e-3, 1e-6)
            assert (abs(noisy.value - slope) < Z * noisy.error).all()
    noisy = simulated["failures"]["burn_in"]
    assert abs(noisy.value - exact["failures"]["burn_in"].value) < Z * noisy.error < noisy.value


def test_the_slope_of_a_mean_over_only_some_trials():
    """With four patients an arm is often empty. In the other trials the estimate is unbiased."""
    found = jc.gradient(Complete([3, 1]), RATES, patients=4, analysis=SCORE, setting="ratio[0]")
    assert found.result["effect"].trials == pytest.approx(1 - 0.75**4 - 0.25**4)
    assert found["effect"]["ratio[0]"].value == pytest.approx(0, abs=1e-12)


def test_a_simulated_slope_has_the_error_of_its_closed_form():
    """Each of 50 patients changes arm with the chance 2 d, where d is the change in the share."""
    options = {"patients": 50, "setting": "ratio[0]", "differences": True}
    found = jc.gradient(Complete([1, 1]), jc.Scenario([[1, 0]]), **options)
    slope, moved = found["mean_response"]["ratio[0]"], 1.1 / 2.1 - 0.9 / 1.9
    assert abs(slope.value - 0.25) < Z * slope.error
    assert slope.error == pytest.approx((moved * (1 - moved) / 50 / 10_000) ** 0.5 / 0.2, rel=0.04)


def test_a_rule_that_jumps_is_warned_of():
    design = BiasedCoin(jc.targets.bandyopadhyay_biswas(1), jc.rules.Erade(0))
    with pytest.warns(jc.JaxcaraWarning, match="jump or bend sharply in scale"):
        jc.gradient(design, RATES, patients=24, analysis=SCORE, setting="scale")


def test_the_names_of_a_designs_numbers():
    inner = jc.targets.compound("D", 0.5, constraints=[jc.constraints.Budget(2)], floor=[0.1, 0])
    design = BiasedCoin(jc.targets.worst_case(inner, [RATES], relative=True), floor=0.1)
    found = {each.name: len(each.leaves) for each in settings_to_move(design, None, 2)}
    assert found["weight"] == 2
    assert {"floor[1]", "design.floor", "rule.gamma", "constraints.1.per_patient"} < found.keys()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The best .* is at the end of its range")
def test_an_exact_search_beats_a_grid():
    def design(scale, gamma):
        return BiasedCoin(jc.targets.bandyopadhyay_biswas(scale), jc.rules.HuZhang(gamma))

    options = {"patients": 30, "analysis": SCORE}
    bounds = {"scale": [0.2, 3], "gamma": [0, 4]}
    tuned = jc.tune(design(1, 2), RATES, power=0.75, setting=[*bounds], bounds=bounds, **options)
    ours = jc.calibrate(tuned.design, RATES, **options)
    assert tuned.confirmed
    assert (tuned.critical_value, tuned.exact_power) == (ours.critical_value, ours.power)
    assert tuned.type_one_error <= 0.05
    grid = [
        jc.calibrate(design(scale, gamma), RATES, **options)
        for scale in np.geomspace(0.2, 3, 9)
        for gamma in (0, 2, 4)
    ]
    best = max(
        each.mean_response["scenario 1"] for each in grid if each.power["scenario 1"] >= 0.75
    )
    assert ours.power["scenario 1"] >= 0.75
    assert ours.mean_response["scenario 1"] >= best


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The best .* is at the end of its range")
def test_the_examples_family_treats_the_arms_alike_and_can_be_searched():
    start = Scored(np.array([[0.1, 0, 1], [0.1, 0, 1]]), burn_in=2)
    options = {"patients": 20, "analysis": SCORE}
    tuned = jc.tune(start, RATES, power=0.5, setting="weights", bounds=[-8, 8], **options)
    mirror = jc.Scenario([[0.3, 0.8]], response="binary")
    before, after = (jc.calibrate(d, [RATES, mirror], **options) for d in (start, tuned.design))
    assert np.ptp(list(after.power.values())) < 1e-12
    assert after.power["scenario 1"] >= 0.5
    assert after.mean_response["scenario 1"] > before.mean_response["scenario 1"] + 0.02


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The score test's type I error")
def test_a_simulated_search_holds_the_level_where_the_formula_does_not():
    design = BiasedCoin(jc.targets.bandyopadhyay_biswas(1), burn_in=2)
    scenario, null = (jc.Scenario([[effect, 0]], better="lower") for effect in (-1, 0))
    trials, options = 4000, {"patients": 80, "analysis": jc.analyses.Wald(large_sample=True)}
    naive = jc.tune(design, scenario, trials=0, **options)
    with pytest.warns(jc.JaxcaraWarning, match="type I error"):
        assert jc.simulate(naive.design, null, trials=trials, **options).is_inflated
    tuned = jc.tune(design, scenario, trials=trials, **options)
    assert tuned.confirmed
    options |= {"analysis": tuned.analysis, "trials": 40_000, "seed": 7}
    power, level = (
        jc.simulate(tuned.design, s, **options).rejection_rate for s in (scenario, null)
    )
    # Both come from 20,000 trials, and the power has the critical value's noise too.
    assert abs(level - 0.05 + 1.645 * (0.05 / 20_000) ** 0.5) < Z * (1.5 * 0.05 / 20_000) ** 0.5
    assert abs(power - 0.9 - 2 * (0.09 / 20_000) ** 0.5) < Z * (2.5 * 0.09 / 20_000) ** 0.5


@pytest.mark.long
def test_a_simulated_search_holds_the_level_between_the_arms_rates():
    design, scenario = Complete([1, 1]), jc.Scenario([[0.6, 0.02]], response="binary")
    options = {"patients": 30, "analysis": SCORE}
    search = {"setting": "ratio[0]", "bounds": [1, 9], "exact": False, "trials": 1000}
    tuned = jc.tune(design, scenario, power=0.6, **search, **options)
    options["analysis"] = tuned.analysis
    level = jc.calibrate(tuned.design, scenario, means=[0.31, 0.6], **options).worst_type_one_error
    assert level < 0.05 + Z * (0.05 / 5000) ** 0.5


def test_formulas_say_what_they_leave_out():
    late = jc.Scenario([[1, 0]], delay=5, accrual=2, drift=0.1)
    design = BiasedCoin(jc.targets.compound_loss("D", 0.5))
    for plan in (
        lambda: jc.sample_size(design, late),
        lambda: jc.frontier(late, efficiencies=[0.5]),
        lambda: jc.tune(design, late, patients=60, trials=0),
    ):
        with pytest.warns(jc.JaxcaraWarning, match="leave out this scenario's drift and delayed"):
            plan()


STUDY = """\
[trial]
arms = ["new", "control"]
response = "binary"
patients = 30
[analysis]
test = "score"
[scenarios.expected]
mean = { new = 0.8, control = 0.3 }
[scenarios.null]
mean = 0.3
[designs.coin]
procedure = "biased-coin"
target = { name = "bandyopadhyay-biswas", scale = 1 }
"""


@pytest.mark.long
def test_the_commands_agree_through_the_study_file(command, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(STUDY)
    (found,) = command("calibrate", study, "--json").results
    assert str(found["critical_value"]) in command("calibrate", study).out
    (slopes,) = command("gradient", study, "--scenario", "expected", "--json").results
    assert slopes["gradient"]["failures"]["scale"] > 0
    assert "slope in rule.gamma" in command("gradient", study, "--setting", "gamma").out
    settings = "--setting", "scale=0.2:3", "--setting", "burn_in=1:6", "--power", 0.75
    (tuned,) = command("tune", study, *settings, "--json").results
    assert tuned["values"].keys() == {"scale", "burn_in"}
    assert tuned["type_one_error"] <= 0.05 < 0.75 <= tuned["exact_power"]

    text = STUDY.replace("= 0.3\n[d", f"= {found['worst_null']}\n[d")
    study.write_text(text)
    null = command("simulate", study, "--exact", "--json").results[1]
    assert (null["rejection_rate_error"], null["trials"]) == (0, None)
    assert null["rejection_rate"] == pytest.approx(found["worst_type_one_error"])
    study.write_text(text + f"analysis = {{ critical_value = {found['critical_value']} }}")
    expected, null = command("simulate", study, "--exact", "--json").results
    assert expected["rejection_rate"] == pytest.approx(found["power"]["expected"])
    assert null["rejection_rate"] <= 0.05
    for words, message in (
        (["simulate", "--exact", "--report", tmp_path / "r.html"], "takes no --report"),
        (["tune", "--setting", "scale=1-2"], "like burn_in=2:20"),
        (["tune", "--setting", "burn_in"], "give bounds for 'burn_in'"),
        (["calibrate", "--sds", 1, 2], "sds does not apply"),
        (["calibrate", "--means", 0.5, 2], "at most 1"),
    ):
        refusal = command(words[0], study, *words[1:])
        assert refusal.code == 2
        assert message in refusal.err
