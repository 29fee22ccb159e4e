"""Levels and power in the trials that people really run, and the warnings when they fail."""

import numpy as np
import pytest
from scipy import stats
from settings import Z, sweep

import jaxcara as jc
from jaxcara import analyses as a
from jaxcara import procedures as p
from jaxcara.inference.dispersion import dispersion

TRIALS = 4000
loses_patients = pytest.mark.filterwarnings("ignore:The .* test leaves out")


def trial(mean, *levels, arms=2, **settings):
    covariates = {f"x{j}": range(count) for j, count in enumerate(levels)}
    names = list(mean) if isinstance(mean, dict) else range(arms)
    return jc.Scenario(mean, arms=names, covariates=covariates, **settings)


def assert_rate(found, expected, trials=TRIALS):
    np.testing.assert_array_less(
        abs(found - expected), Z * (expected * (1 - expected) / trials) ** 0.5
    )


SHIFT = {"x0": np.linspace(0, 0.3, 61)}
NULLS = {
    "rare events on a grid at 3:1": (p.Complete([3, 1]), trial(0.05, 61, response="binary"), 600),
    "rates that differ along it": (
        p.Complete([3, 1]),
        trial(0.2, 61, response="binary", shift=SHIFT),
        200,
    ),
    "counts": (p.Complete([3, 1]), trial(0.5, 61, response="poisson", shift=SHIFT), 200),
    "times": (p.Complete([3, 1]), trial(1, 61, response="exponential", shift=SHIFT), 200),
    "unequal SDs": (p.Complete([3, 1]), trial(0, 61, sd={"0": 1, "1": 3}), 600),
    "40 centres": (p.PermutedBlock(4), trial(0, 40), 480),
    "a sparse cross": (p.PocockSimon(), trial(0.3, 4, 4, 4, arms=3, response="binary"), 150),
}


@loses_patients
@pytest.mark.filterwarnings("ignore:The score test's type I error is")
@pytest.mark.parametrize(
    "name",
    sweep(
        NULLS, quick=["rare events on a grid at 3:1", "rates that differ along it", "unequal SDs"]
    ),
)
@pytest.mark.long_after_first
def test_every_test_that_is_made_holds_its_level(name):
    design, scenario, patients = NULLS[name]
    result = jc.simulate(design, scenario, patients=patients, trials=TRIALS)
    assert_rate(result.rejection_rate, 0.05)
    assert_rate(result["coverage"].mean, 0.95)
    if name == "unequal SDs":
        assert "The score test's type I error is" in " ".join(result.warnings)
    else:
        assert_rate(result["score_rejection"].mean, 0.05)
    for test in "interaction", "stratum":
        rate = result[f"{test}_rejection"].mean
        if test in result.withheld:
            assert np.isnan(rate).all()
        else:
            assert_rate(np.mean(rate), 0.05)
    assert ("interaction" in result.withheld) != scenario.params.layout.family.has_sd


@loses_patients
def test_a_named_wald_test_holds_there_too_unless_it_is_the_large_sample_one():
    def run(test):
        design, scenario, patients = NULLS["rare events on a grid at 3:1"]
        return jc.simulate(design, scenario, patients=patients, trials=TRIALS, analysis=test)

    assert not run(a.Wald()).is_inflated
    with pytest.warns(jc.JaxcaraWarning, match="The type I error is"):
        assert run(a.Wald(large_sample=True)).is_inflated


@pytest.mark.long
def test_minimization_on_eight_factors_has_the_power_of_a_t_test():
    scenario = trial({"drug": 0.5, "placebo": 0}, *[2] * 8, shift={"x3": [0, 2]})
    result = jc.simulate(p.PocockSimon(), scenario, patients=170, trials=TRIALS)
    assert_rate(result.rejection_rate, stats.nct.sf(stats.t.isf(0.025, 160), 160, 0.25 * 170**0.5))
    assert result["left_out"].mean == 0


def test_whom_a_test_leaves_out_is_counted_and_warned_of():
    with pytest.warns(jc.JaxcaraWarning, match="leaves out"):
        result = jc.simulate(p.Complete([3, 1]), NULLS["counts"][1], patients=200, trials=TRIALS)
    counts = result["patients"].values
    lone = np.where(counts.min(-1) == 0, counts.sum(-1), 0).sum(-1)
    np.testing.assert_array_equal(result["left_out"].values, lone)


def test_a_default_that_loses_power_says_so():
    scenario = trial({"new": 0.05, "old": 0.1}, response="binary")
    with pytest.warns(jc.JaxcaraWarning, match="is below the score test's"):
        jc.simulate(p.Complete([3, 1]), scenario, patients=1000, trials=TRIALS)


@pytest.mark.parametrize("comparisons", ["dunnett", "holm", "bonferroni"])
@pytest.mark.long_after_first
def test_each_arms_power_and_the_family_wise_error(comparisons):
    scenario = trial({"good": -2, "a": 0, "b": 0, "control": 0}, better="lower")
    test = a.Automatic(sides=1, comparisons=comparisons)
    result = jc.simulate(p.PermutedBlock(4), scenario, patients=2000, trials=20_000, analysis=test)
    joint = stats.multivariate_normal(cov=(np.eye(2) + 1) / 2)
    # Dunnett's 2.062 for three arms. Holm's steps go on with two, as the good arm always wins.
    critical = {"dunnett": 2.062, "holm": stats.norm.isf(0.025)}.get(
        comparisons, stats.norm.isf(0.05 / 3)
    )
    assert_rate(result["familywise_error"].mean, 1 - joint.cdf([critical] * 2), 20_000)
    assert result["arm_rejection"].mean[0] == result.rejection_rate == 1
    assert not result.is_null


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_with_a_margin_the_null_is_on_its_edge_and_equal_arms_have_power(better):
    def run(new):
        rates = np.array([[new, 0.8]])
        scenario = jc.Scenario(
            rates if better == "higher" else 1 - rates, response="binary", better=better
        )
        options = {"patients": 510, "trials": TRIALS, "alpha": 0.025}
        return jc.simulate(p.PermutedBlock(2), scenario, analysis=a.Score(margin=0.1), **options)

    edge, equal = run(0.7), run(0.8)
    assert (edge.is_null, equal.is_null, equal.is_inflated) == (True, False, False)
    assert_rate(edge.rejection_rate, 0.025)
    assert_rate(equal.rejection_rate, 0.8)


@pytest.mark.filterwarnings("ignore:The type I error is")
def test_a_critical_value_takes_the_place_of_alphas():
    for sides, value, arms in (2, 2.0, 2), (1, 1.0, 2), (2, 3.0, 3):
        test, scenario = a.Wald(sides=sides, critical_value=value), trial(0, arms=arms)
        result = jc.simulate(p.Complete(), scenario, patients=900, trials=TRIALS, analysis=test)
        np.testing.assert_array_equal(
            result["rejection"].values, result["statistic"].values > value
        )
        expected = stats.chi2.sf(value, arms - 1) if sides == 2 else stats.norm.sf(value)
        assert_rate(result.rejection_rate, expected)


def test_inflation_is_warned_of_for_each_test():
    scenario = jc.Scenario(np.zeros((2, 3)), drift=3)
    design = p.BiasedCoin(jc.targets.closed_form(lambda _: np.array([[97, 1, 1]] * 2)), burn_in=20)
    test = a.Automatic(comparisons="holm")
    with pytest.warns(jc.JaxcaraWarning) as caught:
        jc.simulate(design, scenario, patients=400, analysis=test)
    text = " ".join(str(warning.message) for warning in caught)
    for start in "The type I error", "The score test's type I", "The test within every stratum":
        assert start in text
    # Only one stratum drifts, which looks like an interaction.
    scenario = jc.Scenario([[0, 1, 0]] * 2, drift=[[3] * 3, [0] * 3])
    with pytest.warns(jc.JaxcaraWarning) as caught:
        jc.simulate(design, scenario, patients=400, analysis=test)
    assert [str(warning.message).split(" is ")[0] for warning in caught] == [
        "The family-wise error",
        "The interaction test's type I error",
    ]


@pytest.mark.parametrize(("mean", "patients"), [(0.05, 200), (3, 40)])
def test_true_poisson_counts_are_seldom_taken_for_overdispersed(mean, patients):
    def check(data):
        return dispersion(a.Wald().cells(data)).z, 1.0

    scenario, test = trial(mean, response="poisson"), a.Custom(check, sides=1)
    result = jc.simulate(
        p.PermutedBlock(2),
        scenario,
        patients=patients,
        trials=TRIALS,
        alpha=0.5,
        analysis=test.replace(critical_value=2.326),
    )
    assert result.rejection_rate < 0.01 + Z * (0.01 / TRIALS) ** 0.5


def test_float32_draws_large_counts_rightly():
    scenario = trial(6000, response="poisson")
    result = jc.simulate(p.Complete(), scenario, patients=200, trials=TRIALS, precision="float32")
    assert_rate(result.rejection_rate, 0.05)
    response = result["mean_response"]
    assert abs(response.mean - 6000) < Z * response.error
    assert abs(response.sd - 30**0.5) < Z * response.sd_error


@pytest.mark.long
def test_a_stratum_test_of_six_on_an_arm_holds_its_level():
    # A chi-square in place of its t would reject 8%.
    result = jc.simulate(p.PermutedBlock(2), trial(0, 4), patients=48, trials=TRIALS)
    assert_rate(result["stratum_rejection"].mean.mean(), 0.05, 4 * TRIALS)


def test_walds_coverage_is_of_the_trials_own_mix_of_strata():
    result = jc.simulate(
        p.Complete(), trial({"a": [3, -3], "b": 0}, 2), patients=2000, trials=TRIALS
    )
    assert_rate(result["coverage"].mean, 0.95)
    assert abs(result["squared_error"].mean - 13 / 2000) < Z * result["squared_error"].error


def test_missing_responses_do_not_fill_a_cell():
    result = jc.simulate(p.PermutedBlock(2), trial(0, missing=0.7), patients=100, trials=4 * TRIALS)
    assert_rate(result.rejection_rate, 0.05, 4 * TRIALS)


RARE = [0.3, 0.25, 0.2, 0.1] + [0.0125] * 12
LOPSIDED = [0.85, 0.05, 0.05, 0.05]
UNEVEN = {
    "normal": (p.Complete(), trial(0, 16, arms=3, prevalence=RARE), 1000, "regression"),
    "normal at 3:1": (p.Complete([3, 1]), trial(0, 16, prevalence=RARE), 1000, "regression"),
    "binary": (p.Complete(), trial(0.3, 4, response="binary", prevalence=LOPSIDED), 920, "wald"),
    "counts": (p.Complete(), trial(3, 4, response="poisson", prevalence=LOPSIDED), 920, "wald"),
}


@pytest.mark.parametrize("name", sweep(UNEVEN, quick=[]))
def test_the_levels_hold_in_uneven_strata(name):
    design, scenario, patients, test = UNEVEN[name]
    result = jc.simulate(design, scenario, patients=patients, trials=TRIALS)
    assert result.test == test
    assert_rate(result.rejection_rate, 0.05)
    assert_rate(result["interaction_rejection"].mean, 0.05)
    rates = result["stratum_rejection"].mean
    assert np.isnan(rates).sum() == (12 if "small-stratum" in result.withheld else 0)
    assert_rate(np.nanmean(rates), 0.05)
