"""Each test's statistic and p-value, against statsmodels, SciPy or matrices written out in full."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from statsmodels.stats import oneway, proportion, rates
from statsmodels.stats.multitest import multipletests
from tables import conclude, data_of, random_table, two_by_two

from jaxcara import analyses as a
from jaxcara.inference.cells import all_cells
from jaxcara.inference.dispersion import dispersion
from jaxcara.inference.distributions import holm

approx = pytest.approx


def samples(table):
    return [y.to_numpy() for _, y in table.groupby("arm").y]


@pytest.mark.parametrize(
    ("settings", "better", "alternative", "null"),
    [
        ({}, "higher", "two-sided", 0),
        ({"sides": 1}, "lower", "less", 0),
        ({"margin": 0.7}, "higher", "greater", -0.7),
        ({"margin": 0.7}, "lower", "less", 0.7),
    ],
)
def test_a_small_wald_test_is_welchs(settings, better, alternative, null):
    table = random_table("normal", 24, ratio=(3, 1))
    first, second = samples(table)
    expected = stats.ttest_ind(first - null, second, equal_var=False, alternative=alternative)
    found = conclude(a.Wald(**settings), data_of(table, better=better))
    assert found.p_value == approx(expected.pvalue)
    sign = 1 if better == "higher" else -1
    assert found.statistic == approx(
        sign * expected.statistic if settings else expected.statistic**2
    )


def test_with_more_arms_it_is_welchs_analysis_of_variance():
    table = random_table("normal", 40, ratio=(3, 1, 2, 2))
    expected = oneway.anova_oneway(samples(table), use_var="unequal")
    assert conclude(a.Wald(), data_of(table)).p_value == approx(expected.pvalue)


def test_in_strata_it_takes_satterthwaites_freedom_and_counts_whom_it_leaves_out():
    table = random_table("normal", 60, (4,))
    table.loc[table.stratum == 3, "arm"] = 0
    cells = table[table.stratum < 3].groupby(["stratum", "arm"]).y
    n, mean, variance = (
        x.to_numpy().reshape(3, 2) for x in (cells.size(), cells.mean(), cells.var())
    )
    weights = n.sum(1) / n.sum()
    terms = weights[:, None] ** 2 * variance / n
    t = weights @ mean @ [1, -1] / terms.sum() ** 0.5
    found = conclude(a.Wald(), data_of(table, "normal", (4,)))
    freedom = terms.sum() ** 2 / (terms**2 / (n - 1)).sum()
    assert found.p_value == approx(2 * stats.t.sf(abs(t), freedom))
    assert found.left_out == (table.stratum == 3).sum() > 0


@pytest.mark.parametrize("family", ["poisson", "exponential"])
def test_wald_and_score_take_the_familys_variance(family):
    table = random_table(family, 300, ratio=(2, 1))
    model = sm.families.Poisson if family == "poisson" else sm.families.Gamma
    (first, second), data = samples(table), data_of(table, family)
    variance = model().variance
    wald = sum(variance(y.mean()) / len(y) for y in (first, second))
    score = variance(table.y.mean()) * (1 / len(first) + 1 / len(second))
    for test, expected in (a.Wald(), wald), (a.Score(), score):
        found = conclude(test, data)
        assert found.covariance.item() == approx(expected)
        assert found.p_value == approx(
            stats.chi2.sf((first.mean() - second.mean()) ** 2 / expected, 1)
        )


@pytest.mark.parametrize(
    "counts", [(18, 40, 9, 25), (0, 30, 0, 12), (20, 20, 7, 7), (1, 50, 9, 10)]
)
def test_a_margin_on_rates_is_farrington_and_mannings_or_miettinen_and_nurminens(counts):
    data = data_of(two_by_two(counts), "binary")
    # The likelihood's maximum on the null line, by brute force.
    rates_ = optimize.minimize_scalar(
        lambda p: -stats.binom.logpmf(counts[::2], counts[1::2], [p - 0.1, p]).sum(),
        bounds=(0.1, 1),
        options={"xatol": 1e-13},
    ).x - np.array([0.1, 0])
    gap, size = counts[0] / counts[1] - counts[2] / counts[3] + 0.1, counts[1] + counts[3]
    z = gap / (rates_ * (1 - rates_) / counts[1::2]).sum() ** 0.5
    assert conclude(a.Score(margin=0.1), data).statistic == approx(z, rel=1e-6)
    found = conclude(a.MantelHaenszel(margin=0.1), data)
    assert found.statistic == approx(z * (1 - 1 / size) ** 0.5, rel=1e-6)


def test_the_score_tests_of_one_stratum_are_statsmodels():
    table = two_by_two((18, 40, 9, 25))
    expected = proportion.test_proportions_2indep(18, 40, 9, 25, method="score", correction=False)
    assert conclude(a.Score(), data_of(table, "binary")).p_value == approx(expected.pvalue)
    expected = rates.test_poisson_2indep(
        18, 40, 9, 25, value=-0.2, method="score", compare="diff", alternative="larger"
    )
    assert conclude(a.Score(margin=0.2), data_of(table, "poisson")).p_value == approx(
        expected.pvalue
    )


def test_mantel_haenszel_in_sparse_strata_is_statsmodels():
    table = random_table("binary", 150, (40,), ratio=(2, 1))
    counts = np.zeros((2, 2, 40))
    np.add.at(counts, (table.arm, 1 - table.y.astype(int), table.stratum), 1)
    sizes = counts.sum(1)
    counts, sizes = counts[..., sizes.all(0)], sizes[:, sizes.all(0)]
    expected = sm.stats.StratifiedTable(counts).test_null_odds(correction=False)
    weights = sizes.prod(0) / sizes.sum(0)
    for test in a.MantelHaenszel(), a.Score():
        found = conclude(test, data_of(table, "binary", (40,)))
        assert [found.statistic, found.p_value] == approx([expected.statistic, expected.pvalue])
        assert found.estimate == approx(
            np.average([1, -1] @ (counts[:, 0] / sizes), weights=weights)
        )
        assert found.left_out == 150 - sizes.sum() > 0


@pytest.mark.parametrize("family", ["binary", "poisson"])
def test_for_more_arms_its_covariance_is_that_of_permuting_within_strata(family):
    table = random_table(family, 90, (12,), ratio=(2, 1, 1))
    strata = table.groupby("stratum")
    arms = pd.get_dummies(table.arm, dtype=float).iloc[:, :2]
    centred = (arms - arms.groupby(table.stratum).transform("mean")).to_numpy()
    score, variance = table.y @ centred, strata.y.transform("var").fillna(0).to_numpy()
    expected = score @ np.linalg.solve(centred.T * variance @ centred, score)
    found = conclude(a.MantelHaenszel(), data_of(table, family, (12,)))
    assert [found.statistic, found.p_value] == approx([expected, stats.chi2.sf(expected, 2)])
    # Each arm's own comparison is that of a trial without the other arm.
    pair = table[table.arm != 0].assign(arm=lambda t: t.arm - 1)
    alone = conclude(a.MantelHaenszel(), data_of(pair, family, (12,)))
    assert [found.estimate[1], found.arm_p_values[1]] == approx([*alone.estimate, alone.p_value])


def test_with_main_effects_it_compares_residuals():
    table = random_table("binary", 80, (2, 5, 3), ratio=(3, 1))
    fits = [smf.ols(f"{y} ~ C(x0) + C(x1) + C(x2)", table).fit() for y in ("y", "I(1 - arm)")]
    errors, arm = (fit.resid for fit in fits)
    room = pd.Series(1 - fits[0].get_influence().hat_matrix_diag)
    variance = (errors**2).groupby(table.x1).transform("sum") / room.groupby(table.x1).transform(
        "sum"
    )
    found = conclude(a.MantelHaenszel(main_effects=True), data_of(table, "binary", (2, 5, 3)))
    assert found.statistic == approx((arm @ errors) ** 2 / (variance @ arm**2))
    assert found.estimate == approx(arm @ errors / (arm @ arm))


def bell_mccaffrey(model_matrix, influence):
    residual = np.eye(len(influence)) - model_matrix @ np.linalg.pinv(model_matrix)
    is_used = np.diag(residual) > 1e-9
    columns = residual[:, is_used] * influence[is_used] / np.diag(residual)[is_used] ** 0.5
    sizes = np.linalg.eigvalsh(columns.T @ columns)
    return sizes.sum() ** 2 / (sizes**2).sum()


@pytest.mark.parametrize(
    ("adjust", "terms", "capacity"),
    [(None, "C(x0) + C(x1) + C(x2)", 64), (["x2", "x0"], "C(x0) + C(x2)", None), ([], "1", None)],
)
def test_regression_is_the_analysis_of_covariance_with_hc2(adjust, terms, capacity):
    table = random_table("normal", 60, (3, 7, 4), ratio=(2, 1, 1))
    fit = smf.ols(f"y ~ {terms} + C(arm, Treatment(2))", table).fit(cov_type="HC2")
    arms = [i for i, name in enumerate(fit.params.index) if "arm" in name]
    data = data_of(table, "normal", (3, 7, 4), capacity=capacity)
    found = conclude(a.Regression(adjust=adjust), data)
    np.testing.assert_allclose(found.estimate, fit.params.iloc[arms])
    np.testing.assert_allclose(found.covariance, fit.cov_params().iloc[arms, arms])
    wald = fit.wald_test(np.eye(len(fit.params))[arms], use_f=False, scalar=True)
    assert found.statistic == approx(wald.statistic)
    freedom = [bell_mccaffrey(fit.model.exog, row) for row in np.linalg.pinv(fit.model.exog)[arms]]
    np.testing.assert_allclose(
        found.arm_p_values, 2 * stats.t.sf(abs(fit.tvalues.iloc[arms]), freedom)
    )


def test_at_equal_sizes_and_spreads_its_omnibus_test_is_welchs():
    y = np.tile([0.3, -1.0, 2.0, 0.9, 1.1], 3) + np.repeat([1.5, 0.4, 0], 5)
    table = pd.DataFrame({"stratum": 0, "arm": np.repeat([0, 1, 2], 5), "y": y})
    expected = oneway.anova_oneway(samples(table), use_var="unequal")
    assert conclude(a.Regression(), data_of(table)).p_value == approx(expected.pvalue)


@pytest.mark.parametrize(
    ("family", "model"),
    [
        ("binary", sm.families.Binomial()),
        ("poisson", sm.families.Poisson()),
        ("exponential", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_the_standardized_difference_and_its_sandwich(family, model):
    table = random_table(family, 150, (2, 4), ratio=(2, 1)).eval("first = 1 - arm")
    fit = smf.glm("y ~ C(x0) + C(x1) + first", table, family=model).fit(tol=1e-13)
    x, slope = fit.model.exog, model.link.inverse_deriv
    on, off = (np.c_[x[:, :-1], np.full(150, arm)] for arm in (1, 0))
    effects = model.link.inverse(on @ fit.params) - model.link.inverse(off @ fit.params)
    gradient = (slope(on @ fit.params) @ on - slope(off @ fit.params) @ off) / 150
    own, variance = slope(x @ fit.params), model.variance(fit.mu)
    bread = np.linalg.inv(x.T * (own**2 / variance) @ x)
    influence = x @ bread @ gradient * own / variance
    leverage = own**2 / variance * np.einsum("ip,pq,iq->i", x, bread, x)
    expected = (influence**2 * (table.y - fit.mu) ** 2 / (1 - leverage)).sum() + effects.var() / 150
    freedom = bell_mccaffrey(x * (own / variance**0.5)[:, None], influence * variance**0.5)
    found = conclude(a.Regression(), data_of(table, family, (2, 4)))
    assert [found.estimate.item(), found.covariance.item()] == approx([effects.mean(), expected])
    assert found.p_value == approx(2 * stats.t.sf(abs(effects.mean()) / expected**0.5, freedom))


def test_a_centre_with_no_event_does_not_stop_the_logistic_fit():
    table = two_by_two((9, 20, 4, 20), (0, 10, 0, 10), (5, 15, 6, 25))
    rest = smf.logit("y ~ C(x0) + arm", table[table.x0 != 1]).fit(disp=False)
    known = table[table.x0 != 1]
    expected = (rest.predict(known.assign(arm=0)) - rest.predict(known.assign(arm=1))).sum() / 100
    found = conclude(a.Regression(), data_of(table, "binary", (3,)))
    assert found.estimate.item() == approx(expected, abs=1e-7)
    assert 0 < found.p_value < 1


@pytest.mark.parametrize("family", ["binary", "poisson"])
def test_a_difference_that_no_data_settle_has_no_estimate(family):
    # The first arm has no event. So the last centre, which has no other, could have any rate.
    table = two_by_two((0, 10, 4, 10), (0, 10, 5, 10), (0, 3, 0, 0))
    found = conclude(a.Regression(), data_of(table, family, (3,)))
    assert np.isnan([found.estimate.item(), found.statistic]).all()
    # With the other arm there too, it is the mean of the centres' differences.
    table = two_by_two((0, 10, 4, 10), (0, 10, 5, 10), (0, 3, 0, 2))
    found = conclude(a.Regression(), data_of(table, family, (3,)))
    assert found.estimate.item() == approx(-9 / 22.5, abs=1e-7)
    assert found.rejects


def test_a_difference_of_two_lone_responses_has_no_error_from_the_others():
    table = pd.DataFrame({"stratum": [0, 0, 1, 1, 1], "arm": [0, 1, 0, 0, 0]})
    table = pd.concat([table, pd.DataFrame({"stratum": [2] * 3, "arm": 1})])
    table["y"] = [0.7, 0.1, 1.3, 0.2, 2.9, 1.1, 0.6, 0.3]
    found = conclude(a.Regression(), data_of(table, "normal", (3,)))
    assert found.estimate.item() == approx(0.6)
    assert np.isnan(found.statistic)


@pytest.mark.parametrize("method", ["holm", "bonferroni"])
def test_adjusted_p_values_are_statsmodels(method):
    table = random_table("normal", 60, ratio=(1, 1, 1, 1), seed=1)
    table["y"] += np.array([3, 1.5, 2.5, 0])[table.arm]
    *arms, reference = samples(table)
    alone = [stats.ttest_ind(arm, reference, equal_var=False).pvalue for arm in arms]
    rejects, expected, *_ = multipletests(alone, 0.1, method)
    found = conclude(a.Wald(comparisons=method), data_of(table), 0.1)
    np.testing.assert_allclose(found.arm_p_values, expected)
    assert (list(found.arm_rejects), found.p_value) == (list(rejects), approx(expected.min()))


@pytest.mark.parametrize(("sides", "alternative"), [(2, "two-sided"), (1, "greater")])
def test_dunnetts_p_values_are_scipys(sides, alternative):
    table = random_table("normal", 24, ratio=(1, 2, 1, 3), seed=3)
    *arms, reference = samples(table)

    def pooled(data):
        counts, freedom = data.observed[0], data.observed.sum() - 4
        variance = data.squares.sum() / freedom / counts
        gaps = data.average[0, :-1] - data.average[0, -1]
        return gaps, np.eye(3) * variance[:-1] + variance[-1], freedom

    found = conclude(a.Custom(pooled, sides=sides, comparisons="dunnett"), data_of(table))
    expected = stats.dunnett(*arms, control=reference, alternative=alternative, rng=0)
    # SciPy integrates by quasi-Monte Carlo, to about 1e-3.
    np.testing.assert_allclose(found.arm_p_values, expected.pvalue, atol=1e-3)


@pytest.mark.parametrize(
    ("count", "control", "critical"),
    [(2, 1, 2.2121), (3, 1, 2.3490), (5, 1, 2.5115), (2, 2, 2.2267), (4, 2, 2.4711)],
)
def test_dunnetts_critical_values_are_rpacts(count, control, critical):
    """One-sided 0.025 with a known variance, from rpact 3.3.4."""
    covariance = np.eye(count) + 1 / control
    table = pd.DataFrame({"stratum": 0, "arm": range(count + 1), "y": 0.0})
    test = a.Custom(lambda data: (data.average[0, :-1], covariance), sides=1)
    for change, rejects in (-1e-4, False), (1e-4, True):
        table.loc[0, "y"] = (critical + change) * covariance[0, 0] ** 0.5
        assert conclude(test, data_of(table), 0.025).rejects == rejects


def test_a_cell_of_one_borrows_its_arms_variance_and_freedom():
    y = np.array([1.0, 4, 2, 0, 3, 7, 5, 1, 6])
    table = pd.DataFrame({"stratum": [0] * 6 + [1] * 3, "arm": [0, 0, 0, 1, 1, 1, 0, 1, 1], "y": y})
    first, second, last = (part.var(ddof=1) for part in (y[:3], y[3:6], y[7:]))
    terms = np.array([4 * first / 3, 4 * second / 3, first, last / 2]) / 9
    t = (2 * (7 - 10) / 3 + 5 - 3.5) / 3 / terms.sum() ** 0.5
    freedom = terms.sum() ** 2 / (terms**2 / [2, 2, 2, 1]).sum()
    found = conclude(a.Wald(), data_of(table, "normal", (2,)))
    assert found.p_value == approx(2 * stats.t.sf(abs(t), freedom))


def test_with_no_count_at_all_a_margin_is_tested_as_a_poissons():
    found = conclude(a.MantelHaenszel(margin=0.05), data_of(two_by_two((0, 30, 0, 20)), "poisson"))
    assert found.statistic == approx(0.05 / (0.05 / 20) ** 0.5)


def test_main_effects_gain_as_much_at_a_margin():
    table = random_table("normal", 80, (5, 2))
    data = data_of(table.assign(y=table.y + 5 * table.x1), "normal", (5, 2))
    at_none, near = (
        conclude(a.MantelHaenszel(main_effects=True, sides=1, margin=margin), data)
        for margin in (None, 1e-9)
    )
    assert near.statistic == approx(at_none.statistic)


def test_for_dunnett_the_score_tests_pairs_share_the_references_variance():
    table = pd.concat([two_by_two((8, 20, 10, 40)), two_by_two((3, 10, 0, 0)).assign(arm=2)])
    table["arm"] = table.arm.map({0: 0, 1: 2, 2: 1})
    found = conclude(a.Score(comparisons="dunnett"), data_of(table, "binary"))
    sd = np.sqrt([0.3 * 0.7, 0.26 * 0.74])
    np.testing.assert_allclose(found.covariance, np.outer(sd, sd) * (np.diag([0.05, 0.1]) + 1 / 40))


def test_the_dispersions_score_has_the_multinomials_cumulants():
    counts = np.array(list(itertools.product(range(6), repeat=4)))
    counts = counts[counts.sum(1) == 5]
    chances, pearson = stats.multinomial.pmf(counts, 5, [0.25] * 4), counts.var(1) * 4 / 1.25
    variance, third = (chances @ (pearson - 3) ** power for power in (2, 3))
    freedom, scale = 8 * variance**3 / third**2, third / (4 * variance)
    # Wilson and Hilferty's score of that chi-square, at the counts 4, 1, 0, 0.
    root = (1 + (8.6 - 3) / scale / freedom) ** (1 / 3)
    expected = (root - 1 + 2 / (9 * freedom)) / (2 / (9 * freedom)) ** 0.5
    table = pd.DataFrame({"stratum": 0, "arm": [0] * 4 + [1], "y": [4.0, 1, 0, 0, 2]})
    found = dispersion(all_cells(data_of(table, "poisson")))
    assert found.z == approx(expected, rel=1e-5)


def test_holms_steps_never_go_back_even_with_ties(monkeypatch):
    # statsmodels collects garbage on each call, which takes seconds among compiled programs.
    monkeypatch.setattr("gc.collect", lambda: 0)
    p_values = np.random.default_rng(0).integers(1, 20, (12, 5)) / 100
    expected = [multipletests(row, method="holm")[1] for row in p_values]
    np.testing.assert_allclose(holm(p_values), expected)
