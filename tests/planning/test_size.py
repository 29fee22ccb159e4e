"""The size of the test that will be run, against R's figures, closed forms and simulation."""

import numpy as np
import pytest
from scipy import stats
from settings import Z, sweep
from statsmodels.stats.power import TTestIndPower

import jaxcara as jc
from jaxcara import analyses as a
from jaxcara.procedures import BiasedCoin, Complete, PermutedBlock
from jaxcara.sizing.power import power_model


@pytest.mark.parametrize(("effect", "sides"), [(2, 2), (1, 2), (0.8, 1)])
def test_a_small_trial_is_sized_by_the_noncentral_t(effect, sides):
    scenario, test = jc.Scenario([[0, effect]], better="lower"), a.Automatic(sides=sides)
    side = "two-sided" if sides == 2 else "larger"
    each = TTestIndPower().solve_power(effect, power=0.8, alpha=0.05, alternative=side)
    assert jc.sample_size(PermutedBlock(2), scenario, power=0.8, analysis=test) == 2 * np.ceil(each)
    expected = TTestIndPower().power(effect, 5, 0.05, alternative=side)
    assert jc.power(PermutedBlock(2), scenario, patients=10, analysis=test) == pytest.approx(
        expected
    )


def test_two_small_arms_of_rates_are_sized_for_pearsons_test():
    # R's power.prop.test gives 19.3 on each arm.
    assert jc.sample_size(Complete(), jc.Scenario([[0.5, 0.1]], response="binary"), power=0.8) == 39


@pytest.mark.parametrize(
    ("rates", "ratio", "margin", "expected"),
    [([0.8, 0.8], 1, 0.1, 508.435), ([0.8, 0.8], 2, 0.1, 522.612), ([0.45, 0.3], 1, None, 324.669)],
)
def test_the_score_tests_sizes_are_rpacts(rates, ratio, margin, expected):
    """One-sided 0.025 and a power of 0.8, from rpact 3.3.4."""
    design, scenario = Complete([ratio, 1]), jc.Scenario([rates], response="binary")
    options = {"alpha": 0.025, "analysis": a.Score(sides=1, margin=margin)}
    size = jc.sample_size(design, scenario, power=0.8, **options)
    below, above = (jc.power(design, scenario, patients=n, **options) for n in (size - 1, size))
    assert size - (above - 0.8) / (above - below) == pytest.approx(expected, abs=2e-3)


def test_missing_responses_are_counted_on_each_arm():
    scenario = jc.Scenario([[0.5, 0]], missing=[[0.2, 0.5]])
    expected = stats.norm.ppf([0.975, 0.9]).sum() ** 2 * (1 / 0.8 / 0.4 + 1 / 0.5 / 0.6) / 0.25
    assert jc.sample_size(Complete([2, 3]), scenario) == np.ceil(expected)


def test_dunnetts_power_is_a_multivariate_normals():
    scenario, test = jc.Scenario([[0.1, 0.25, 0.4, 0]]), a.Wald(sides=1)
    found = jc.power(Complete(), scenario, patients=400, alpha=0.025, analysis=test)
    joint = stats.multivariate_normal(np.array([0.1, 0.25, 0.4]) * 50**0.5, (np.eye(3) + 1) / 2)
    assert found == pytest.approx(1 - joint.cdf([2.3490] * 3), abs=1e-4)


CENTRES = {"centre": range(60)}
CASES = {
    "centres at 1:2": (
        Complete([1, 2]),
        {"a": 0.1, "b": 0.2},
        {"response": "binary", "covariates": CENTRES},
        None,
    ),
    "centres that cost a third": (Complete(), {"a": 0.5, "b": 0}, {"covariates": CENTRES}, None),
    "three small arms": (PermutedBlock(3), {"a": 1.2, "b": 0.5, "c": 0}, {}, None),
    "a covariate left out": (
        Complete(),
        {"a": 0.4, "b": 0},
        {"covariates": {"x": [0, 1]}, "shift": {"x": [0, 2]}},
        a.Regression(adjust=[]),
    ),
}


@pytest.mark.filterwarnings("ignore:The .* test leaves out")
@pytest.mark.parametrize("name", sweep(CASES, quick=["a covariate left out"]))
def test_simulation_has_the_power_that_the_size_promises(name):
    design, mean, settings, test = CASES[name]
    scenario = jc.Scenario(mean, **settings)
    size = jc.sample_size(design, scenario, power=0.8, analysis=test)
    promised = jc.power(design, scenario, patients=size, analysis=test)
    found = jc.simulate(design, scenario, patients=size, trials=4000, analysis=test)["rejection"]
    assert 0.8 <= promised < 0.84
    assert abs(found.mean - promised) < Z * found.error


def test_a_one_sided_test_cannot_find_harm():
    with pytest.raises(jc.InputError, match="on its other side"):
        jc.sample_size(Complete(), jc.Scenario([[0, 1]]), analysis=a.Wald(sides=1))


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_tuning_keeps_the_power_of_the_small_trials_own_test(better):
    scenario, test = (
        jc.Scenario([[1, 0]], better=better),
        a.Automatic(margin=2 * (better == "lower") or None),
    )
    design = BiasedCoin(jc.targets.compound_loss("D", 0.5))
    tuned = jc.tune(design, scenario, patients=60, trials=0, analysis=test)
    share = jc.solve(tuned.design.target, scenario).allocation[0]
    assert share[int(better == "lower")] > 0.7
    variances = 1 / (60 * share)
    freedom = variances.sum() ** 2 / (variances**2 / (58 * share)).sum()
    critical = stats.t.isf(0.05 / test.sides, freedom)
    assert stats.nct.sf(critical, freedom, variances.sum() ** -0.5) == pytest.approx(0.9, abs=1e-4)


def test_a_small_omnibus_test_takes_welchs_f():
    # At equal sizes and spreads, Welch's freedom is (k + 1)(n - 1) / 3 * k / (k - 1).
    freedom, stretch = 4 * 7 / 3 * 1.5, 1 + 2 * (4 / 3) / (7 * 8)
    expected = stats.ncf.sf(stretch * stats.f.isf(0.05, 2, freedom), 2, freedom, 8 * 2)
    found = jc.power(PermutedBlock(3), jc.Scenario([[1, 0, -1]]), patients=24)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(("missing", "pending"), [(0, 0), (0, 29), (0.2, 29)])
def test_the_expected_size_counts_patients_whose_responses_are_pending(missing, pending):
    """At the first look, 100 responses are known, and Z has a mean of 2.5 against 2.9626."""
    late = {"delay": pending + 1, "accrual": 1} if pending else {}
    scenario, patients = (
        jc.Scenario([[0.5, 0]], missing=missing, **late),
        round(200 / (1 - missing)),
    )
    design = Complete(monitoring=jc.monitors.Spending([100, 200]))
    model = power_model(design, scenario, jc.analyses.Wald(large_sample=True), 0.05)
    stops = stats.norm.sf(2.9626 - 2.5)
    expected = stops * (100 / (1 - missing) + pending) + (1 - stops) * patients
    assert model.power(patients).expected_size == pytest.approx(expected, abs=0.01)


def test_a_sizes_looks_end_with_the_responses_that_are_expected():
    design = Complete(monitoring=jc.monitors.Spending([50, 100]))
    model = power_model(design, jc.Scenario([[0.5, 0]], missing=0.2), None, 0.05)
    assert model.rescaled(250).monitoring.looks.tolist() == [100, 200]
