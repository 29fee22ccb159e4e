"""Designs that read continuous covariates, or only some of the categorical ones."""

import contextlib

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from settings import Z

import jaxcara as jc
from jaxcara.spec.trial_spec import TrialSpec

P, T = jc.procedures, jc.targets
X = {"x": "continuous"}
FOUR = jc.Scenario([[0, 0]], covariates=dict.fromkeys("abcd", "continuous"))
REGRESSION = jc.estimators.Regression()


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("target", "gamma", "expected"),
    [
        (T.rsihr, 2, 0.667762),
        (T.rsihr, 0, 0.684335),
        (T.neyman, 0, 0.566005),
        (T.neyman, 2, 0.509573),
    ],
)
def test_the_logistic_coin_gives_caradpts_probabilities(target, gamma, expected):
    """The figures are those of caradpt 0.1.0 for these twelve patients."""
    table = pd.DataFrame(
        {
            "x": [*np.arange(-1.5, 2, 0.5), -1.2, -0.6, 0.1, 0.7, 1.4],
            "arm": ["A"] * 7 + ["B"] * 5,
            "response": [0, 1, 0, 1, 1, 0, 1, 1, 0, 1, 0, 0],
        }
    )
    design = P.ZhangHu(target(), gamma, "trial", estimator=REGRESSION, smoothing=0, burn_in=0)
    trial = jc.Scenario(0.5, arms=["A", "B"], response="binary", covariates=X)
    patients = jc.read_patients(table, trial)
    # With gamma above 0, the coin would not have given the first seven patients one arm.
    with pytest.warns(match="could not have made") if gamma else contextlib.nullcontext():
        found = jc.next_patient(design, patients, {"x": 0.8})
    assert found.probabilities[0] == pytest.approx(expected, abs=2e-6)


@pytest.mark.long_after_first
@pytest.mark.parametrize("kind", ["regression", "kernel"])
def test_each_patient_gets_the_target_at_their_own_estimated_means(kind):
    estimator = jc.estimators.Kernel(5) if kind == "kernel" else REGRESSION
    design = P.BiasedCoin(
        T.bandyopadhyay_biswas(2), jc.rules.Plain(), estimator=estimator, smoothing=0, burn_in=6
    )
    scenario = jc.Scenario(
        {"a": 0, "b": 0},
        covariates=X,
        distribution={"x": {"mean": 60, "sd": 10}},
        slope={"x": {"a": 0.1, "b": 0}},
        accrual=1,
        delay=3,
        delay_distribution="exponential",
        missing=0.1,
    )
    table = jc.simulate_patients(design, scenario, patients=60)
    for number in 30, 45, 59:
        known, new = table[table.responded <= table.enrolled[number]], table.x[number]
        means = []
        for _, own in known.groupby("arm"):
            if kind == "kernel":
                means.append(np.average(own.response, weights=stats.norm.pdf(own.x, new, 5)))
            else:
                means.append(np.polyval(np.polyfit(own.x, own.response, 1), new))
        assert table["probability a"][number] == pytest.approx(
            stats.norm.cdf((means[0] - means[1]) / 2)
        )


@pytest.mark.long
@pytest.mark.parametrize(
    ("design", "loss", "error", "guessed"),
    [
        (P.FeatureBalance(), 0.1155, 0.0015, 0.848),
        (P.Atkinson(burn_in=5, burn_in_by="trial"), 1.033, 0.010, 0.593),
        (P.Complete(), 5, 0, 0.5),
    ],
)
def test_the_loss_from_imbalance_is_that_of_an_independent_simulation(design, loss, error, guessed):
    """That one knew the covariates' SDs, and began with fair tosses. Theory gives q and q / 5."""
    result = jc.simulate(design, FOUR, patients=200, trials=2000)
    found = result["imbalance_loss"]
    assert found.mean == pytest.approx(loss, abs=Z * np.hypot(found.error, error))
    assert result["predictability"].mean == pytest.approx(guessed, abs=0.01)


def test_atkinsons_probabilities_follow_the_formula():
    table = jc.simulate_patients(P.Atkinson(), FOUR, patients=30)
    rows, signs = (
        sm.add_constant(table[list("abcd")].to_numpy()),
        np.where(table.arm == "arm 1", 1, -1),
    )
    lean = rows[-1] @ np.linalg.lstsq(rows[:-1], signs[:-1])[0]
    expected = (1 - lean) ** 2 / ((1 - lean) ** 2 + (1 + lean) ** 2)
    assert table["probability arm 1"].iloc[-1] == pytest.approx(expected)


def _users_criterion(allocation, params):
    share = params.prevalence[:, None] * allocation
    return jnp.log((params.prevalence[:, None] / allocation).sum()) - (share * params.mean).sum()


@pytest.mark.long
@pytest.mark.parametrize(
    ("target", "rule"),
    [
        (T.bandyopadhyay_biswas(2), jc.rules.Erade()),
        (T.optimal(_users_criterion), jc.rules.HuZhang()),
        (T.compound("A", jc.weights.ChiSquare(1)), jc.rules.HuZhang()),
    ],
)
def test_the_limit_is_that_of_a_fine_grid(target, rule):
    points = (np.arange(200) + 0.5) / 100 - 1
    grid = jc.Scenario({"a": 0.5 + 1.5 * points, "b": 0})
    expected = jc.solve(target, grid).allocation[:, 0].reshape(5, -1).mean(1)
    scenario = jc.Scenario(
        {"a": 0.5, "b": 0},
        covariates=X,
        distribution={"x": {"low": -1, "high": 1}},
        slope={"x": {"a": 1.5, "b": 0}},
    )
    design = P.BiasedCoin(target, rule, estimator=REGRESSION, burn_in=10)
    shares = jc.simulate(design, scenario, patients=3000, trials=48)["quintile_allocation"]
    # The burn-in and a sample of 32 reference patients each move a share by under 0.005.
    assert (abs(shares.mean[0, :, 0] - expected) < Z * shares.error[0, :, 0] + 0.01).all()


@pytest.mark.long
def test_the_urn_tends_to_the_play_the_winner_limit_at_each_value():
    scenario = jc.Scenario(
        {"a": 0.3, "b": 0.3}, response="binary", covariates=X, slope={"x": {"a": 0.7, "b": -0.7}}
    )
    rates = scenario.reference_patients(200).params.mean
    expected = ((1 - rates[:, 1]) / (2 - rates.sum(1))).reshape(5, -1).mean(1)
    design = P.Urn(estimator=jc.estimators.Kernel(0.3))
    with pytest.warns(jc.JaxcaraWarning, match="does not adjust for it"):
        result = jc.simulate(
            design, scenario, patients=1000, trials=96, alpha=1e-6, analysis=jc.analyses.Wald()
        )
    shares = result["quintile_allocation"]
    # The kernel flattens the rates a little, and the urn remembers its early estimates.
    assert (abs(shares.mean[0, :, 0] - expected) < Z * shares.error[0, :, 0] + 0.025).all()
    assert shares.mean[0, -1, 0] - shares.mean[0, 0, 0] > 0.2


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    "make",
    [
        lambda **by: P.BiasedCoin(T.compound("D", 0.4), burn_in=2, cohort=3, **by),
        lambda **by: P.Thompson(burn_in=1, **by),
        lambda **by: P.PocockSimon(**by),
        lambda by="stratum": P.Efron(by=by),
        lambda **by: P.Atkinson(**by),
        lambda **by: P.Robust(**by),
        lambda **by: P.Urn(**by),
        lambda **by: P.DropTheLoser(**by),
        lambda **by: P.Complete([[1, 2], [3, 1], [1, 1]], **by),
    ],
)
def test_a_design_by_some_covariates_is_that_of_a_trial_with_no_others(make):
    site = {"site": ["x", "y", "z"]}
    whole = jc.Scenario(
        {"a": 0.6, "b": 0.4}, response="binary", covariates={"sex": ["f", "m"]} | site | X
    )
    table = jc.simulate_patients(make(by=["site"]), whole, patients=60)
    part = jc.Scenario({"a": 0.6, "b": 0.4}, response="binary", covariates=site)
    replayed = jc.read_patients(table, part).probabilities(make())
    np.testing.assert_allclose(replayed[:, 0], table["probability a"], atol=1e-6)


def test_the_target_of_a_design_by_some_covariates_is_that_of_the_pooled_strata():
    means = {"a": [0.9, 0.5, 0.3, 0.1], "b": 0.4}
    covariates = {"sex": ["f", "m"], "stage": ["early", "late"]}
    scenario = jc.Scenario(
        means, response="binary", covariates=covariates, prevalence=[0.1, 0.2, 0.3, 0.4]
    )
    with pytest.warns(jc.JaxcaraWarning, match="no formula for the variance|floor keeps"):
        limit = jc.asymptotics(
            P.BiasedCoin(T.rsihr(), by=["stage"], floor=0.45), scenario
        ).allocation
    early = np.sqrt((0.1 * 0.9 + 0.3 * 0.3) / 0.4)
    assert limit[:, 0] == pytest.approx([early / (early + 0.4**0.5), 0.45] * 2)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        (P.PocockSimon(), "use feature-balance"),
        (P.Thompson(by=["x"]), "needs categories"),
        (P.BiasedCoin(T.neyman(), by=["x"]), '"regression" or "kernel"'),
        (P.Urn(T.compound("D", 0.5), estimator=REGRESSION), "treats each patient apart"),
        (P.Urn(distribution="empirical", estimator=REGRESSION), 'distribution = "model"'),
        (P.BiasedCoin(T.neyman(), estimator=jc.estimators.Kernel([1, 2])), "bandwidth needs"),
    ],
)
def test_what_cannot_use_a_continuous_covariate_says_so(design, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(design, jc.Scenario([[0.5, 0.5]], response="binary", covariates=X), patients=20)


@pytest.mark.long
@pytest.mark.parametrize(
    "design",
    [
        jc.procedures.Urn(estimator=jc.estimators.Regression()),
        jc.procedures.BiasedCoin(jc.targets.rsihr(), estimator=jc.estimators.Regression()),
    ],
)
def test_the_logistic_fit_converges_after_any_first_patients(design):
    """Among so many trials, some open with two patients of nearly the same age."""
    scenario = jc.Scenario(
        {"drug": 0.6, "placebo": 0.4},
        response="binary",
        covariates={"age": "continuous"},
        distribution={"age": {"mean": 60, "sd": 10}},
        slope={"age": {"drug": -0.3, "placebo": 0.02}},
    )
    with pytest.warns(jc.JaxcaraWarning, match="same slopes|separate the outcomes|is undefined"):
        assert jc.simulate(design, scenario, patients=20, trials=20_000).unconverged == 0


def test_a_determinant_over_reference_patients_comes_with_a_warning():
    scenario = jc.Scenario([[1, 0]], covariates={"x": "continuous"})
    for name, is_told in ("D", True), ("A", False):
        design = jc.procedures.BiasedCoin(
            jc.targets.compound(name, 0.5), estimator=jc.estimators.Regression()
        )
        notes = TrialSpec.of(design, scenario.truth, 200, None, 0.05).adjustment_notes
        assert any("determinant" in note for note in notes) == is_told
