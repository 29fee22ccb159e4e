"""Targets that read an information matrix, and the coin that fits their model as it goes."""

import numpy as np
import pytest
import slow_fits
from scipy import optimize, special, stats
from settings import Z, long_then_extended

import jaxcara as jc

DOSES = np.array([150, 100, 50, 20, 0.0])
EMAX = {"name": "emax", "e0": 0, "emax": 1, "ed50": 25}
PROBABILITIES = np.array([0.2, 0.3, 0.3, 0.15, 0.05])


def raised(probabilities, odds_ratio):
    above = special.expit(special.logit(1 - np.cumsum(probabilities)[:-1]) + np.log(odds_ratio))
    return -np.diff(np.r_[1, above, 0])


def test_ordinal_scenarios_have_the_stated_probabilities_and_utilities():
    utilities = np.array([1, 0.9, 0.5, 0, 0])
    scenario = jc.Scenario.ordinal(
        PROBABILITIES,
        odds_ratio=0.5,
        utilities=utilities,
        better="lower",
        covariates={"stage": ["early", "late"]},
        shift={"stage": [0, 1]},
    )
    ratios = np.array([[0.5, 1], [0.5 * np.e, np.e]])
    wanted = [[raised(PROBABILITIES, r) @ (1 - utilities) for r in row] for row in ratios]
    np.testing.assert_allclose(scenario.params.mean, wanted, 1e-9)
    null = scenario.truth.null(margin=1.3)
    assert null.params.mean[0, 0] == pytest.approx(raised(PROBABILITIES, 1.3) @ (1 - utilities))
    assert null.null_cells(1.3, sides=1).all()
    assert not null.null_cells().any()
    doubled = scenario.truth.with_effects_times(2).params.mean[0, 0]
    assert doubled == pytest.approx(raised(PROBABILITIES, 0.25) @ (1 - utilities))


@pytest.mark.long_after_first
@pytest.mark.parametrize(("mean", "k"), [(2.5, 0.8), (0.05, 4), (900, 0.002), (3, 0)])
def test_counts_are_drawn_from_the_negative_binomial(mean, k):
    scenario = jc.Scenario.negative_binomial([[mean, mean]], k, exposure={"low": 0.5, "high": 2})
    table = jc.simulate_patients(jc.procedures.Complete(), scenario, patients=20_000)
    expected, size = mean * table.exposure, 1 / max(k, 1e-7)
    law = stats.nbinom(size, size / (size + expected))
    jitter = np.random.default_rng(0).uniform(size=len(table))
    levels = law.cdf(table.response) - jitter * law.pmf(table.response)
    assert stats.kstest(levels, "uniform").pvalue > 1e-4
    assert stats.kstest(table.exposure, "uniform", (0.5, 1.5)).pvalue > 1e-4


@pytest.mark.long
def test_the_most_precise_rate_ratio_is_neymans_on_the_log_scale():
    scenario = jc.Scenario.negative_binomial([[0.2, 2]], 0.5)
    sds = np.sqrt(1 / np.array([0.2, 2]) + 0.5)
    found = jc.solve(jc.targets.most_precise("Ds"), scenario).allocation[0]
    np.testing.assert_allclose(found, sds / sds.sum(), 1e-7)


def slow_compound(weight, gradients, benefit, cost):
    best = slow_fits.d_optimal(gradients)

    def determinant(w):
        return np.linalg.det((gradients.T * w) @ gradients)

    def criterion(w):
        ethics = (w @ benefit - benefit.min()) / np.ptp(benefit)
        return weight / ethics + (1 - weight) * determinant(best) / determinant(w)

    limits = [{"type": "eq", "fun": lambda w: w.sum() - 1}]
    limits.append({"type": "ineq", "fun": lambda w: 2 - w @ cost})
    bounds = [(0, 1)] * len(best)
    return optimize.minimize(
        criterion, best, method="SLSQP", bounds=bounds, constraints=limits, tol=1e-14
    ).x


@pytest.mark.long
@pytest.mark.parametrize("response", ["normal", "binary"])
def test_a_compound_target_under_a_budget_is_scipys(response):
    costs, is_binary = np.array([4, 3, 2, 1.5, 1]), response == "binary"
    curve = EMAX | {"link": "logit", "e0": -1} if is_binary else EMAX
    scenario = jc.Scenario.dose_response(curve, DOSES, response=response, costs=costs)
    budget = jc.constraints.Budget(2)
    target = jc.targets.with_model(jc.targets.compound("D", 0.7, constraints=[budget]), "emax")
    mean = np.asarray(scenario.params.mean[0])
    gradients = slow_fits.emax_gradients(DOSES, 1, 25)
    gradients *= np.sqrt(mean * (1 - mean))[:, None] if is_binary else 1
    found = jc.solve(target, scenario)
    np.testing.assert_allclose(
        found.allocation[0], slow_compound(0.7, gradients, mean, costs), atol=1e-4
    )
    assert found.multipliers[0] > 0


@pytest.mark.long
def test_a_criterion_can_be_averaged_over_scenarios_with_their_own_curves():
    scenarios = [jc.Scenario.dose_response(EMAX | {"ed50": x}, DOSES) for x in (10, 120)]
    over_scenarios = jc.targets.averaged(jc.targets.most_precise("D", model="emax"), scenarios)
    over_models = jc.targets.most_precise("D", model=[EMAX | {"ed50": x} for x in (10, 120)])
    found, wanted = (
        jc.solve(each, scenarios[0]).allocation for each in (over_scenarios, over_models)
    )
    np.testing.assert_allclose(found, wanted, atol=1e-6)


def test_the_coin_follows_the_d_optimal_design_at_the_least_squares_fit_of_each_cohort():
    scenario = jc.Scenario.dose_response(EMAX, DOSES, sd=0.3)
    target = jc.targets.most_precise("D", model="emax", floor=0.05)
    design = jc.procedures.BiasedCoin(target, jc.rules.Plain(), burn_in=8, cohort=20)
    table = jc.simulate_patients(design, scenario, patients=120)
    for patient in 40, 59, 60, 119:
        known = table[: patient // 20 * 20]
        _, emax, ed50 = slow_fits.emax_fit(known.arm.astype(float), known.response)
        wanted = slow_fits.d_optimal(slow_fits.emax_gradients(DOSES, emax, ed50), floor=0.05)
        np.testing.assert_allclose(
            table.filter(like="probability").iloc[patient], wanted, atol=1e-3
        )


@pytest.mark.long
def test_the_coin_estimates_by_proportional_odds_from_the_responses_that_have_arrived():
    scenario = jc.Scenario.ordinal(PROBABILITIES, odds_ratio=2, accrual=1, delay=9.5, missing=0.2)
    target = jc.targets.closed_form(lambda params: params.mean)
    design = jc.procedures.BiasedCoin(target, jc.rules.Plain(), burn_in=30)
    table = jc.simulate_patients(design, scenario, patients=150)
    known = table[table.responded < table.enrolled.iloc[-1]]
    y = known.response.astype(int).to_numpy()
    b = slow_fits.proportional_odds(y, (known.arm == "new").to_numpy()[:, None])[0]
    cuts = np.cumsum(np.r_[b[1], np.exp(b[2:])])
    means = [np.diff(np.r_[0, special.expit(cuts - x), 1]) @ np.unique(y) for x in (b[0], 0)]
    assert table["probability new"].iloc[-1] == pytest.approx(means[0] / sum(means), abs=1e-5)


@pytest.mark.parametrize("response", long_then_extended("doses", "ordinal"))
def test_the_variance_of_the_shares_is_that_of_a_long_trial(response):
    if response == "ordinal":
        scenario = jc.Scenario.ordinal(PROBABILITIES, odds_ratio=3)
        target = jc.targets.compound("Ds", jc.weights.ChiSquare(1))
    else:
        scenario = jc.Scenario.dose_response(EMAX, [150, 25, 0], sd=0.5)
        target = jc.targets.most_precise(jc.criteria.TargetDose(0.3), model="emax")
    design = jc.procedures.BiasedCoin(target, burn_in=30, cohort=10)
    theory = jc.asymptotics(design, scenario)
    shares = jc.simulate(design, scenario, patients=3000, trials=1500)["allocation"]
    assert theory.lower_bound[0, 0] > 0.3 * theory.variance[0, 0]
    assert (abs(shares.sd - np.sqrt(theory.variance / 3000)) < Z * shares.sd_error).all()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*does not exist")
def test_early_fits_are_penalized_and_counted_and_none_fails():
    scenario = jc.Scenario.ordinal([0.9, 0.07, 0, 0.03], odds_ratio=3)
    design = jc.procedures.BiasedCoin(jc.targets.compound("Ds", 0.3, floor=0.1))
    result = jc.simulate(design, scenario, patients=60, trials=500)
    assert result.unconverged == 0
    assert 5 < result["penalized_fits"].mean < 58


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: jc.Scenario.ordinal([0.5, 0.6]), "sum to 1"),
        (lambda: jc.Scenario.ordinal([0.5, 0.5], utilities=[1, 0]), "must rise toward the best"),
        (lambda: jc.Scenario.ordinal([0.5, 0.5], categories=["a", "A"]), "different names"),
        (lambda: jc.Scenario.ordinal({"a": [0.5, 0.5], "b": [0.5, 0.5]}, odds_ratio=2), "takes no"),
        (lambda: jc.Scenario([[1, 2]], response="ordinal"), "Scenario.ordinal"),
        (lambda: jc.Scenario.negative_binomial([[1, 2]], -1), "dispersion must be"),
        (lambda: jc.Scenario.negative_binomial([[1, 2e5]], 1), "at most 10,000"),
        (lambda: jc.Scenario.dose_response({"name": "emax", "e0": 0}, DOSES), "emax and ed50"),
        (lambda: jc.Scenario.dose_response(EMAX, np.arange(1001)), "1,000 doses"),
        (lambda: jc.targets.most_precise("D", model={"name": "emax", "ed50": 3}), "e0 and emax"),
        (lambda: jc.analyses.MultipleContrasts(comparisons="holm"), "one claim"),
    ],
)
def test_wrong_input_is_refused_by_name(build, cause):
    with pytest.raises(jc.InputError, match=cause):
        build()


ORDINAL = {"probabilities": PROBABILITIES, "odds_ratio": 2}
D_EMAX = jc.targets.most_precise("D", model="emax")


@pytest.mark.parametrize(
    ("design", "scenario", "analysis", "cause"),
    [
        (jc.procedures.BiasedCoin(D_EMAX), [[1, 0]], None, "needs doses"),
        (jc.procedures.BiasedCoin(D_EMAX), np.arange(40), None, "up to 32 arms"),
        (jc.procedures.BiasedCoin(D_EMAX), [1, 0], None, "as many different doses"),
        (jc.procedures.BiasedCoin(D_EMAX, smoothing=1), DOSES, None, "smoothing does not apply"),
        (jc.procedures.ZhangHu(jc.targets.compound("D", 0.5)), ORDINAL, None, "Only the biased"),
        (jc.procedures.BiasedCoin(jc.targets.compound("G", 0.5)), ORDINAL, None, "'G' is for cell"),
        (jc.procedures.Complete(), ORDINAL, jc.analyses.NegativeBinomial(), "not for an ordinal"),
        (jc.procedures.Complete(), ORDINAL, jc.analyses.Wald(margin=0.8), "does not estimate"),
        (jc.procedures.Complete(), ORDINAL, jc.analyses.Automatic(margin=1.2), "below 1"),
        (jc.procedures.Complete(), [[1, 0]], jc.analyses.Wilcoxon(), "for an ordinal"),
        (jc.procedures.Complete(), DOSES[::-1], jc.analyses.MultipleContrasts(sides=1), "lowest"),
        (
            jc.procedures.Complete(monitoring=jc.monitors.Spending(2)),
            DOSES,
            jc.analyses.MultipleContrasts(),
            "takes no looks",
        ),
    ],
)
def test_what_a_model_cannot_support_is_refused_by_name(design, scenario, analysis, cause):
    if isinstance(scenario, dict):
        scenario = jc.Scenario.ordinal(**scenario)
    elif np.ndim(scenario) == 1:
        scenario = jc.Scenario.dose_response(EMAX, scenario)
    else:
        scenario = jc.Scenario(scenario)
    with pytest.raises(jc.InputError, match=cause):
        jc.simulate(design, scenario, patients=100, trials=8, analysis=analysis)


@pytest.mark.long
def test_a_tie_between_the_arms_favours_neither_whatever_the_rounding_of_the_fit():
    design = jc.procedures.BiasedCoin(jc.targets.compound("Ds", 0.5), jc.rules.Plain(), burn_in=3)
    scenario, ties = jc.Scenario.ordinal([0.3, 0.4, 0.3]), 0
    for trial in range(40):
        table = jc.simulate_patients(design, scenario, patients=7, trial=trial)
        first, second = (sorted(own) for _, own in table[:6].groupby("arm").response)
        if first == second:
            ties += 1
            np.testing.assert_allclose(table.filter(like="probability").iloc[6], 0.5, 1e-6)
    assert ties


@pytest.mark.long
def test_a_nearly_flat_criterion_is_solved_in_a_few_steps():
    """Four strata share three parameters, so many allocations give nearly the same information."""
    rng, target = np.random.default_rng(0), jc.targets.compound("Ds", 0.5, floor=0.15)
    for _ in range(20):
        scenario = jc.Scenario.ordinal(
            PROBABILITIES,
            odds_ratio=rng.uniform(1.2, 4),
            covariates={"sex": ["f", "m"], "stage": ["early", "late"]},
            shift={"sex": [0, rng.normal()], "stage": [0, rng.normal()]},
            prevalence=rng.dirichlet([4, 2, 1, 1]),
        )
        assert jc.solve(target, scenario).steps <= 15


@pytest.mark.long
def test_a_curve_that_is_fitted_at_its_bound_is_warned_of():
    target = jc.targets.most_precise("D", model="emax")
    with pytest.warns(jc.JaxcaraWarning, match="at a bound of its coefficients"):
        jc.solve(target, jc.Scenario.dose_response(EMAX | {"ed50": 400}, DOSES))


@pytest.mark.long
def test_the_information_matrix_is_found_in_single_precision():
    scenario = jc.Scenario.negative_binomial([[2, 2]], 0.5, exposure={"low": 0.5, "high": 2})
    # One patient's information is m / (1 + k m), with m the mean at the mean exposure.
    each = 2.5 / (1 + 0.5 * 2.5)
    found = jc.criteria.information_matrix(np.array([[0.5, 0.5]]), scenario.params)
    np.testing.assert_allclose(found, each * np.array([[1, 0.5], [0.5, 0.5]]), 1e-3)
