"""The compound target, against Baldi Antognini and Zagoraiou (2012)."""

import baldi_antognini_zagoraiou as paper
import jax
import numpy as np
import pytest
from printed.bz import TARGETS
from scipy import optimize, stats
from settings import TWO_BY_TWO, paper_scenario, paper_target, random_scenario

import jaxcara as jc

# (row, column): the value that solves the paper's own (5.4), where the print does not.
MISPRINTS = {"D": {(2, 1): 0.626}, "A": {}, "As": {(7, 1): 0.648, (7, 2): 0.648}}


@pytest.mark.parametrize("information", TARGETS)
def test_tables_1_to_3(information):
    expected = TARGETS[information].copy()
    for cell, value in MISPRINTS[information].items():
        expected[cell] = value
    np.testing.assert_allclose(paper.targets(information), expected, atol=0.001)


def test_ds_follows_its_definition_and_not_table_1():
    # Section 6.1 drops the overall shares from (3.5). These values keep them, and come from SciPy.
    target = jc.targets.compound("Ds", jc.weights.ChiSquare(1))
    found = jc.solve(target, paper_scenario("same", "uniform")).allocation[:, 0]
    np.testing.assert_allclose(found, [0.6396, 0.7014, 0.7014, 0.7838], atol=5e-5)


@pytest.mark.parametrize("information", ["D", "Ds", "A", "As"])
def test_theorem_6_1(information):
    rng = np.random.default_rng(1)
    target = jc.targets.compound(information, jc.weights.ChiSquare(1))

    def first_arm(effects, prevalence, better="higher"):
        scenario = jc.Scenario(
            {"A": effects, "B": 0},
            prevalence=prevalence,
            better=better,
            covariates=TWO_BY_TWO,
        )
        return jc.solve(target, scenario).allocation[:, 0]

    for _ in range(20):
        effects, prevalence = rng.normal(size=4), rng.dirichlet(np.full(4, 3))
        share = first_arm(effects, prevalence)
        np.testing.assert_allclose(first_arm(-effects, prevalence), 1 - share, atol=1e-10)
        assert ((share > 0) & (share < 1)).all()
        if information == "Ds":
            continue  # The proof takes C2 for C1. The overall shares tie its strata together.
        assert (np.sign(share - 0.5) == np.sign(effects)).all()
        flip = rng.choice([-1, 1], 4)
        flipped = first_arm(flip * effects, prevalence)
        np.testing.assert_allclose(flipped - 0.5, flip * (share - 0.5), atol=1e-10)
        assert first_arm(effects + np.array([0.1, 0, 0, 0]), prevalence)[0] > share[0]
    if information == "D":
        np.testing.assert_allclose(first_arm(effects, prevalence, "lower"), 1 - share, atol=1e-10)


def test_three_arms_with_unequal_variances_match_scipy():
    scenario = random_scenario(np.random.default_rng(2), (2,), arms=3)
    mean, variance, p = scenario.params.mean, scenario.params.variance, scenario.params.prevalence

    def unpack(logits):
        return np.exp(logits.reshape(2, 3)) / np.exp(logits.reshape(2, 3)).sum(1, keepdims=True)

    def trace(logits):
        return (np.array([[2], [1]]) * variance / (p[:, None] * unpack(logits))).sum()

    least = optimize.minimize(trace, np.zeros(6), tol=1e-12).fun

    def criterion(logits):
        regret = p @ (unpack(logits) * (mean.max(1, keepdims=True) - mean)).sum(1)
        return 0.7 / (1 - regret / (p @ np.ptp(mean, axis=1))) + 0.3 * trace(logits) / least

    expected = unpack(optimize.minimize(criterion, np.zeros(6), tol=1e-12).x)
    found = jc.solve(jc.targets.compound("A", 0.7), scenario).allocation
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "criterion"), [("A", jc.criteria.a_optimality), ("Ds", jc.criteria.ds_optimality)]
)
def test_a_users_information_criterion_is_standardized_like_a_built_in_one(name, criterion):
    scenario = random_scenario(np.random.default_rng(3))
    own = jc.targets.compound(lambda a, p: 7 * criterion(a, p), lambda params: 0.6)
    expected = jc.solve(jc.targets.compound(name, 0.6), scenario).allocation
    np.testing.assert_allclose(jc.solve(own, scenario).allocation, expected, atol=1e-10)


@pytest.mark.parametrize("df", [0.5, 1, 2, 3, 7.5])
def test_chi_square_weight_and_its_derivative_in_df(df, x64):
    params = jc.Scenario([[5, 0]]).params

    def weight(df):
        return jc.weights.ChiSquare(df, scale=2, threshold=1)(params)

    value, slope = jax.value_and_grad(weight)(float(df))
    assert value == pytest.approx(stats.chi2.cdf(2, df), abs=1e-13)
    expected = (stats.chi2.cdf(2, df + 1e-5) - stats.chi2.cdf(2, df - 1e-5)) / 2e-5
    assert slope == pytest.approx(expected, abs=1e-8)


def test_below_its_threshold_the_weight_is_zero():
    target = jc.targets.compound("D", jc.weights.ChiSquare(1, threshold=2.25))
    assert (jc.solve(target, paper_scenario("same", "uniform")).allocation == 0.5).all()


def test_scale_undoes_a_change_of_units():
    scenario = jc.Scenario({"A": [100, 200, 200, 400], "B": 0}, 100, covariates=TWO_BY_TWO)
    scaled = jc.solve(jc.targets.compound("D", jc.weights.ChiSquare(1, scale=100)), scenario)
    plain = jc.solve(paper_target(), paper_scenario("same", "uniform"))
    np.testing.assert_allclose(scaled.allocation, plain.allocation, atol=1e-12)


def test_equal_arms_give_balance_and_a_finite_gradient(x64):
    params = jc.Scenario(np.ones((4, 2))).params
    share, slope = jax.jit(
        jax.value_and_grad(lambda mean: paper_target()(params.replace(mean=mean))[0, 0])
    )(params.mean)
    assert share == 0.5
    assert np.isfinite(slope).all()


def test_a_stratum_without_patients_does_not_move_the_others():
    target = jc.targets.compound("D", 0.8)
    whole = jc.Scenario([[1, 0], [3, 0], [-9, 0]], prevalence=[0.4, 0.6, 0])
    part = jc.Scenario([[1, 0], [3, 0]], prevalence=[0.4, 0.6])
    expected = [*jc.solve(target, part).allocation, [0.5, 0.5]]
    np.testing.assert_allclose(jc.solve(target, whole).allocation, expected, atol=1e-10)


def test_a_thousand_strata_satisfy_the_papers_equations():
    rng = np.random.default_rng(4)
    effect, p, weight = rng.normal(size=1024), rng.dirichlet(np.full(1024, 5)), 0.9
    scenario = jc.Scenario({"A": effect, "B": 0}, prevalence=p)
    x = jc.solve(jc.targets.compound("D", weight), scenario).allocation[:, 0]
    gain, most = p @ (np.abs(effect) / 2 + effect * (x - 0.5)), p @ np.abs(effect)
    left = gain**2 * (2 * x - 1) / (x * (1 - x)) / np.prod(4 * x * (1 - x))
    np.testing.assert_allclose(left, weight / (1 - weight) * most * effect * p, atol=1e-12)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda: jc.targets.compound("d", 0.5), "Did you mean 'D'"),
        (lambda: jc.targets.compound("D", 1), "below 1"),
        (lambda: jc.targets.compound("As", 0.5), "only one stratum"),
        (lambda: jc.targets.compound("D", lambda params: 1.5), "from 0 to 1, but is 1.5"),
        (lambda: jc.targets.compound("D", jc.weights.ChiSquare), r"write ChiSquare\(...\)"),
    ],
)
def test_bad_settings(target, message):
    with pytest.raises(jc.InputError, match=message):
        jc.solve(target(), jc.Scenario([[1, 0]]))
