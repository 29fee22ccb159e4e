"""A real trial's conclusions, where they are hard to get right."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from settings import Z, sweep
from tables import analyze, random_table, two_by_two

import jaxcara as jc
from jaxcara import analyses as a

approx = pytest.approx


def centres(*kinds):
    """100 centres, each with two whole blocks of 2:1."""
    table = two_by_two(*[counts for counts, number in kinds for _ in range(number)])
    order = table.groupby(["stratum", "arm"]).cumcount() // np.where(table.arm, 2, 4)
    table = table.assign(order=order).sort_values(["stratum", "order"], kind="stable")
    design = jc.procedures.PermutedBlock(6, [2, 1])
    return analyze(table, "binary", (100,), design=design, better="lower", trials=2000)


@pytest.mark.long
def test_a_drug_that_doubles_the_harm_in_100_centres():
    found = centres(((1, 8, 1, 4), 20), ((1, 8, 0, 4), 60), ((0, 8, 0, 4), 20))
    # The drug's events less their expectation, and their hypergeometric variance.
    excess, variance = 80 - 100 * 2 / 3, (20 * 2 * 10 + 60 * 11) * 8 * 4 / (12**2 * 11)
    assert found.test == "mantel-haenszel"
    assert found.p_value == approx(stats.chi2.sf(excess**2 / variance, 1))
    assert 0 < found.overall.low < found.overall.estimate == approx(0.05)
    assert found.rerandomization.p_value < 0.01
    assert np.isnan([found.p_values[name] for name in found.withheld]).all()
    assert set(found.withheld) == {"wald", "interaction"}


def test_equal_rates_in_100_centres_are_no_evidence():
    found = centres(((2, 8, 1, 4), 20), ((0, 8, 0, 4), 80))
    assert (found.p_value, found.rerandomization.p_value, *found.overall.estimate) == (1, 1, 0)


@pytest.mark.parametrize("counts", [(0, 10, 0, 20), (0, 90, 0, 110), (10, 10, 20, 20)])
def test_responses_that_are_all_alike_are_no_evidence(counts):
    with pytest.warns(jc.JaxcaraWarning, match="no evidence"):
        found = analyze(two_by_two(counts), "binary")
    assert found.p_value == found.rerandomization.p_value == 1
    if found.test == "score":
        # With one rate at its bound, the ends are Wilson's.
        reach = stats.chi2.isf(0.05, 1) / (np.array([20, 10]) + stats.chi2.isf(0.05, 1))
        np.testing.assert_allclose(
            np.ravel(found.overall[1:]) * [-1, 1], reach[:: -1 if counts[0] else 1]
        )


@pytest.mark.parametrize("test", [None, a.Wald(), a.Wald(large_sample=True), a.Score()])
@pytest.mark.filterwarnings("ignore:An arm expects as few")
@pytest.mark.filterwarnings("ignore:The Wald test is a large-sample one")
def test_a_difference_of_rates_stays_within_one(test):
    found = analyze(two_by_two((11, 11, 0, 1)), "binary", analysis=test)
    for effect in found.overall, found.by_stratum:
        assert -1 < effect.low.item() < effect.estimate.item() == effect.high.item() == 1


@pytest.mark.parametrize(
    ("family", "test"),
    sweep(
        [
            ("normal", a.Regression(comparisons="dunnett")),
            ("binary", a.MantelHaenszel(main_effects=True, comparisons="bonferroni")),
            ("poisson", a.MantelHaenszel(comparisons="holm")),
            ("exponential", a.Score(comparisons="dunnett")),
        ],
        quick=[],
    ),
)
def test_an_interval_ends_where_its_own_test_turns(family, test):
    table = random_table(family, 120, (3, 2), ratio=(2, 1, 1))
    test = test.replace(sides=1)
    found = analyze(table, family, (3, 2), analysis=test, alpha=0.025, trials=1)
    assert (found.overall.low < found.overall.estimate).all()
    assert (found.overall.estimate < found.overall.high).all()
    single = test.replace(comparisons=test.comparisons.replace("holm", "bonferroni"))
    ends = {"higher": -found.overall.low[1], "lower": found.overall.high[1]}
    for better, margin in ends.items():
        at_end = analyze(
            table, family, (3, 2), analysis=single.replace(margin=margin), better=better, trials=1
        )
        # Dunnett's correlation moves a little with the other arm's null.
        assert at_end.conclusion.arm_p_values[1] == approx(
            0.025, rel=0.01 if test.name == "score" else 1e-7
        )


def overdispersed(patients):
    rng = np.random.default_rng(0)
    table = random_table("poisson", patients, (2,))
    return table.assign(y=rng.negative_binomial(1, 1 / (1 + 20 + 10 * table.arm)).astype(float))


@pytest.mark.parametrize(("patients", "test"), [(20, "mantel-haenszel"), (200, "wald")])
@pytest.mark.long_after_first
def test_overdispersed_counts(patients, test):
    table = overdispersed(patients)
    with pytest.warns(jc.JaxcaraWarning, match="overdispersed"):
        found = analyze(table, "poisson", (2,), trials=4000)
    model = smf.glm("y ~ C(x0) + arm", table, family=sm.families.Poisson())
    quasi = model.fit(scale="X2", use_t=True, tol=1e-12)
    assert (found.test, found.p_values["quasi-poisson"]) == (test, approx(quasi.pvalues["arm"]))
    cells = table.groupby(["x0", "arm"]).y
    ratio = ((cells.size() - 1) * cells.var() / cells.mean()).sum() / (patients - 4)
    assert found.dispersion == approx(ratio)
    if test == "wald":
        n, mean = (x.to_numpy().reshape(2, 2) for x in (cells.size(), cells.mean()))
        t = n.sum(1) @ mean @ [1, -1] / (ratio * n.sum(1) ** 2 @ (mean / n)).sum() ** 0.5
        assert found.p_value == approx(2 * stats.t.sf(abs(t), patients - 4))
        q = (np.diff(mean @ [1, -1]) ** 2 / (ratio * mean / n).sum()).item()
        assert found.p_values["interaction"] == approx(stats.f.sf(q, 1, patients - 4))
    score = found.statistics["score"]
    assert found.p_values["score"] == approx(stats.f.sf(score, 1, patients - 4))
    # A Poisson variance would put these out by many powers of ten.
    assert min(found.p_values["score"], found.p_value) > found.p_values["quasi-poisson"] / 3


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.long
def test_the_interaction_in_small_cells_is_the_f_test():
    table = random_table("normal", 70, (12,), ratio=(1, 1, 1))
    additive, full = (smf.ols(f"y ~ C(x0) {sign} C(arm)", table) for sign in "+*")
    expected = full.fit().compare_f_test(additive.fit())
    found = analyze(table, "normal", (12,))
    assert found.p_values["interaction"] == approx(expected[1])
    assert found.statistics["interaction"] == approx(expected[0] * expected[2])


def test_in_large_cells_strata_get_walds_intervals_and_chi_square():
    table = random_table("normal", 600, (3,))
    cells = table.groupby(["x0", "arm"]).y
    effect = cells.mean().to_numpy().reshape(3, 2) @ [1, -1]
    variance = (cells.sem() ** 2).to_numpy().reshape(3, 2).sum(1)
    found = analyze(table, "normal", (3,), alpha=0.1)
    expected = effect + np.outer([0, -1, 1], stats.norm.isf(0.05) * variance**0.5)
    np.testing.assert_allclose(np.squeeze(found.by_stratum), expected)
    q = ((effect - np.average(effect, weights=1 / variance)) ** 2 / variance).sum()
    assert found.p_values["interaction"] == approx(stats.chi2.sf(q, 2))


def test_in_small_cells_strata_get_t_intervals_or_none():
    y = [1.0, 4, 2, 6, 0, 1, 3, 2, 5, 7, 8]
    table = pd.DataFrame({"x0": [0] * 8 + [1] * 3, "arm": [0] * 4 + [1] * 4 + [0, 0, 1], "y": y})
    found = analyze(table, "normal", (2,))
    # At equal sizes the freedom is the pooled t test's, though the variances differ.
    expected = stats.ttest_ind(y[:4], y[4:8]).confidence_interval()
    np.testing.assert_allclose(
        np.squeeze(found.by_stratum), [[1.75, -2], *np.c_[expected, [np.nan] * 2]]
    )


@pytest.mark.parametrize(("better", "margin"), [("lower", None), ("higher", 1.5), ("higher", 6)])
@pytest.mark.long_after_first
def test_rerandomization_takes_the_trials_own_side_and_margin(better, margin):
    y, arm = np.array([4.1, 2.0, 0.3, 3.9, 2.2, 1.1, 2.2, 2.6, 3.3, 0.9]), np.tile([0, 1], 5)
    sign, design = (1 if better == "higher" else -1), jc.procedures.PermutedBlock(2)
    found = analyze(
        pd.DataFrame({"arm": arm, "y": y}),
        design=design,
        better=better,
        analysis=a.Wald(sides=1, margin=margin),
        trials=10_000,
    ).rerandomization
    at_null = sign * y + (margin or 0) * (arm == 0)

    def welch(first):
        return stats.ttest_ind(at_null[first], at_null[~first], equal_var=False).statistic

    orders = [
        np.ravel([[x, not x] for x in xs]) for xs in itertools.product([True, False], repeat=5)
    ]
    exact = np.mean([welch(order) >= welch(arm == 0) - 1e-9 for order in orders])
    assert abs(found.p_value - exact) < Z * found.error


def test_no_patient_leaves_in_silence():
    table = two_by_two((8, 20, 4, 20), (3, 7, 0, 0), (9, 15, 6, 25))
    table.loc[0, "y"] = np.nan
    with pytest.warns(jc.JaxcaraWarning) as caught:
        found = analyze(table, "binary", (3,), analysis=a.MantelHaenszel(margin=0.1))
    notes = [str(warning.message) for warning in caught]
    assert [note.split(" ha")[0].split(" are")[0] for note in notes] == [
        "1 of the patients",
        "7 of the responses",
    ]
    assert found.left_out == {"score": 7, "mantel-haenszel": 7}
    assert np.isnan(found.rerandomization.p_value)
    assert "a margin" in found.withheld["re-randomization"]


@pytest.mark.parametrize(("family", "test"), [("normal", None), ("binary", a.Regression())])
def test_a_perfect_fit_is_not_taken_for_no_evidence(family, test):
    with pytest.warns(jc.JaxcaraWarning, match="has no statistic"):
        found = analyze(two_by_two((6, 6, 0, 6)), family, analysis=test)
    assert np.isnan([found.p_value, *found.conclusion.arm_p_values, *found.overall.low]).all()
    assert "re-randomization" in found.withheld


def test_in_well_filled_cells_under_50_the_interaction_takes_welchs_freedom():
    table = random_table("normal", 130, (2,))
    cells = table.groupby(["x0", "arm"]).y
    terms = cells.sem().to_numpy() ** 2
    t = cells.mean() @ np.array([1, -1, -1, 1]) / terms.sum() ** 0.5
    exact = terms.sum() ** 2 / (terms**2 / (cells.size() - 1)).sum()
    found = analyze(table, "normal", (2,))
    assert found.statistics["interaction"] == approx(t**2)
    assert found.p_values["interaction"] == approx(2 * stats.t.sf(abs(t), exact))


def test_at_unequal_shares_the_interaction_takes_a_variance_for_each_arm():
    table = random_table("normal", 50, (2,), ratio=(3, 1))
    cells = table.groupby(["x0", "arm"]).y
    n, squares = cells.size().unstack(), (cells.var() * (cells.size() - 1)).unstack()
    variance = squares.sum() / (n - 1).sum() / n
    t = cells.mean() @ np.array([1, -1, -1, 1]) / variance.sum().sum() ** 0.5
    shares = variance.div(variance.sum(axis=1), axis=0)
    freedom = 1 / ((shares**2).mean() / (n - 1).sum()).sum()
    found = analyze(table, "normal", (2,), design=jc.procedures.Complete([3, 1]))
    assert found.p_values["interaction"] == approx(2 * stats.t.sf(abs(t), freedom))


def test_a_rerandomization_p_value_is_never_zero():
    found = analyze(two_by_two((30, 30, 1, 30)), "binary", trials=99)
    assert found.rerandomization.p_value == 0.01


@pytest.mark.parametrize("test", [a.Automatic(margin=0.05), a.Wald(margin=0.05)])
@pytest.mark.filterwarnings("ignore:An arm expects as few")
def test_no_event_on_either_arm_is_evidence_of_non_inferiority(test):
    found = analyze(two_by_two((0, 300, 0, 300)), "binary", better="lower", analysis=test)
    assert found.p_values["score"] == approx(stats.norm.sf((300 * 0.05 / 0.95) ** 0.5))
    assert found.test == ("wald" if isinstance(test, a.Wald) else "score")
    assert found.p_value <= found.p_values["score"]


@pytest.mark.filterwarnings("ignore:The plan would take")
@pytest.mark.filterwarnings("ignore:108 of the patients have no response")
def test_patients_with_no_response_do_not_make_a_sample_large():
    known = random_table("normal", 12)
    pending = pd.concat([known, *[known.assign(y=np.nan)] * 9])
    assert analyze(pending).p_value == approx(analyze(known).p_value)
