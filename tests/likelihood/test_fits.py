"""The analyses of likelihoods against slow fits, and where an estimate does not exist."""

import numpy as np
import pandas
import pytest
import slow_fits
from scipy import special, stats

import jaxcara as jc
from jaxcara.inference.multiple_contrasts import largest_t_tail

pytestmark = pytest.mark.usefixtures("without_rerandomization")

COMPLETE, Z95 = jc.procedures.Complete(), stats.norm.ppf(0.975)
ARMS = ["a", "b", "control"]
COVARIATES = {"covariates": {"site": ["x", "y", "z"], "age": "continuous"}, "arms": ARMS}
UNADJUSTED = {"comparisons": "omnibus"}


def analyzed(table, trial, analysis=None):
    patients = jc.read_patients(pandas.DataFrame(table), trial)
    return jc.analyze(COMPLETE, patients, analysis=analysis)


def log_errors(found):
    return np.log(found.overall.high / found.overall.low) / 2 / Z95


def patients_with_covariates(seed):
    rng = np.random.default_rng(seed)
    arm, site = rng.choice(3, 150, p=[0.5, 0.2, 0.3]), rng.choice(3, 150, p=[0.1, 0.3, 0.6])
    age = rng.normal(60, 10, 150)
    columns = np.c_[arm == 0, arm == 1, site == 1, site == 2, (age - 60) / 10]
    table = {"arm": np.array(ARMS)[arm], "site": np.array(list("xyz"))[site], "age": age}
    return rng, table, columns, columns @ [0.8, -0.3, 0.4, -0.2, 0.5]


@pytest.mark.long_after_first
@pytest.mark.parametrize("used", [(1, 2, 3, 4, 5), (2, 4, 5), (1, 2, 3), (3, 5)])
def test_proportional_odds_with_covariates_and_empty_categories(used):
    rng, table, columns, line = patients_with_covariates(len(used))
    cuts = np.linspace(-1, 1.5, len(used) - 1)
    y = np.array(used)[((line + rng.logistic(size=150))[:, None] > cuts).sum(1)]
    found = analyzed(table | {"response": y}, jc.Scenario.ordinal([0.2] * 5, **COVARIATES))
    b, covariance = slow_fits.proportional_odds(y, columns)
    assert np.log(found.overall.estimate) == pytest.approx(b[:2], abs=1e-5)
    assert log_errors(found) == pytest.approx(np.diag(covariance)[:2] ** 0.5, rel=1e-4)
    wald = b[:2] @ np.linalg.solve(covariance[:2, :2], b[:2])
    assert found.conclusion.statistic == pytest.approx(wald, rel=1e-4)
    assert found.models[0].estimates["slopes[age]"] == pytest.approx(b[4] / 10, abs=1e-6)
    assert not found.models[0].penalized


@pytest.mark.long
@pytest.mark.parametrize("k", [0.5, 3])
def test_the_negative_binomial_with_covariates_and_exposures(k):
    rng, table, columns, line = patients_with_covariates(7)
    days = rng.uniform(20, 400, 150)
    y = rng.poisson(rng.gamma(1 / k, k, 150) * days * np.exp(line - 4))
    trial = jc.Scenario.negative_binomial(1, 1, **COVARIATES)
    test = jc.analyses.NegativeBinomial()
    found = analyzed(table | {"response": y, "exposure": days}, trial, test)
    b, covariance, own_k = slow_fits.negative_binomial(y, columns, days / 100)
    assert np.log(found.overall.estimate) == pytest.approx(b[:2], abs=1e-5)
    assert log_errors(found) == pytest.approx(np.diag(covariance)[:2] ** 0.5, rel=1e-4)
    assert found.models[0].estimates["dispersion"] == pytest.approx(own_k, rel=1e-4)


@pytest.mark.long
def test_counts_that_are_less_spread_than_a_poissons_get_the_poisson_answer():
    table = {"arm": ["new", "control"] * 30, "response": [2, 4, 3, 5] * 15}
    trial = jc.Scenario.negative_binomial({"new": 1, "control": 1}, 1)
    found = analyzed(table, trial, jc.analyses.NegativeBinomial())
    assert found.overall.estimate == pytest.approx([75 / 135])
    assert log_errors(found) == pytest.approx([(1 / 75 + 1 / 135) ** 0.5])
    small = analyzed(table, trial)
    width = stats.t.ppf(0.975, 58) * (60 / 58) ** 0.5 / Z95
    assert log_errors(small) == pytest.approx(width * log_errors(found))


@pytest.mark.long
def test_arms_that_do_not_overlap_get_the_stated_penalty_and_a_warning():
    y, is_new = np.array([1, 2] * 10 + [3, 4] * 10), np.arange(40) >= 20
    table = {"arm": np.where(is_new, "new", "control"), "response": y}
    with pytest.warns(jc.JaxcaraWarning, match="does not exist"):
        found = analyzed(table, jc.Scenario.ordinal([0.25] * 4))
    b, covariance = slow_fits.proportional_odds(y, is_new[:, None], penalty_sd=2.5)
    assert np.log(found.overall.estimate) == pytest.approx(b[:1], abs=1e-4)
    assert log_errors(found) == pytest.approx([covariance[0, 0] ** 0.5], rel=1e-3)
    assert found.models[0].penalized == ["log_odds_ratio[new]"]


@pytest.mark.long
def test_penalized_analyses_are_counted():
    # With two categories, a log odds ratio is infinite just where a cell is empty.
    scenario, size = jc.Scenario.ordinal([0.8, 0.2], odds_ratio=2), 8
    with pytest.warns(jc.JaxcaraWarning) as caught:
        result = jc.simulate(jc.procedures.PermutedBlock(2), scenario, patients=2 * size)
    assert any("does not exist" in str(each.message) for each in caught)
    ones = (result["estimate"].values[:, 0] - 1) * size
    has_empty_cell = ((ones < 0.5) | (ones > size - 0.5)).any(1)
    varies = (ones.sum(1) > 0.5) & (ones.sum(1) < 2 * size - 0.5)
    penalized = result["analysis_fallback"].values
    np.testing.assert_array_equal(penalized[varies, 0], has_empty_cell[varies])
    assert not penalized[:, 1].any()


@pytest.mark.parametrize("better", ["higher", "lower"])
def test_wilcoxons_test_is_scipys_and_a_win_is_the_better_outcome(better):
    rng = np.random.default_rng(3)
    new, control = rng.choice([1, 2, 4], 45, p=[0.2, 0.3, 0.5]), rng.choice([1, 2, 4], 20)
    table = {"arm": ["new"] * 45 + ["control"] * 20, "response": np.r_[new, control]}
    trial = jc.Scenario.ordinal([0.25] * 4, better=better)
    found = analyzed(table, trial, jc.analyses.Wilcoxon(sides=1))
    side = "greater" if better == "higher" else "less"
    wanted = stats.mannwhitneyu(new, control, use_continuity=False, alternative=side)
    assert found.p_value == pytest.approx(wanted.pvalue)
    higher = wanted.statistic / 900
    assert found.overall.estimate == pytest.approx([higher if better == "higher" else 1 - higher])
    assert found.overall.low < found.overall.estimate < found.overall.high


@pytest.mark.parametrize("sides", [1, 2])
@pytest.mark.parametrize("count", [2, 3, 6])
def test_the_tail_of_the_largest_t_is_scipys(sides, count):
    rng = np.random.default_rng(count)
    correlation = np.corrcoef(rng.normal(size=(count, 12)) + 1.5 * rng.normal(size=12))
    reference = stats.multivariate_t(shape=correlation, df=20, seed=1)
    for t in (-0.5, 0.4, 2.3)[sides - 1 :]:
        low = np.full(count, -t if sides == 2 else -np.inf)
        wanted = 1 - reference.cdf(np.full(count, t), lower_limit=low, maxpts=200_000)
        found = largest_t_tail(np.array(t), correlation, np.array(20.0), sides)
        assert found == pytest.approx(wanted, rel=0.01)


def test_a_binary_curve_is_fitted_on_the_log_odds():
    doses, sizes, ones = np.array([100, 40, 10, 0.0]), 60, np.array([41, 37, 26, 13])
    rows = [(d, int(i < k)) for d, k in zip(doses, ones, strict=True) for i in range(sizes)]
    trial = jc.Scenario(0.5, arms=doses, doses=doses, response="binary")
    found = analyzed(pandas.DataFrame(rows, columns=["arm", "response"]), trial)

    def log_likelihood(b):
        chances = special.expit(b[0] + b[1] * doses / (10 * b[2] + doses))
        return stats.binom.logpmf(ones, sizes, chances).sum()

    wanted = slow_fits.maximum(log_likelihood, [-1, 2, 1])[0] * [1, 1, 10]
    assert list(found.models[0].estimates.values()) == pytest.approx(wanted, rel=1e-4)
    # The straight line's contrast is the Cochran-Armitage test, with the factor (n - 1) / n.
    table = np.array(rows)
    assert found.shapes["linear"][0] == pytest.approx(np.corrcoef(table.T)[0, 1] * 239**0.5)
