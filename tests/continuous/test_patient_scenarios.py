"""Scenarios with continuous covariates: what is drawn, and the truth that follows from it."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, stats
from scipy.special import expit, logit
from settings import Z

import jaxcara as jc

EQUAL = jc.procedures.Complete()
TWO = {"age": "continuous", "bmi": "continuous"}
AGE = {"covariates": {"age": "continuous"}, "distribution": {"age": {"mean": 60, "sd": 10}}}


def test_patients_have_the_stated_distribution_bands_and_slopes():
    scenario = jc.Scenario(
        {"new": 1, "control": 0},
        sd=2,
        covariates={
            "sex": ["f", "m"],
            "age": {"cut": [65], "continuous": True},
            "bmi": "continuous",
        },
        prevalence={"sex": [0.3, 0.7]},
        distribution={"age": {"mean": 60, "sd": 10}, "bmi": {"low": 20, "high": 35}},
        correlation={"age": {"bmi": 0.6}},
        slope={"age": {"new": 0.1, "control": 0.3}, "bmi": -0.2},
    )
    older = stats.norm.sf(0.5)
    assert scenario.params.prevalence == pytest.approx(
        np.outer([0.3, 0.7], [1 - older, older]).ravel(), abs=1e-3
    )
    assert scenario.params.mean[1, 1] == pytest.approx(
        (
            0.3 * 10 * stats.norm.pdf(0.5)
            - 0.2
            * 15
            * integrate.quad(
                lambda z: (stats.norm.cdf(0.6 * z / 1.64**0.5) - 0.5) * stats.norm.pdf(z), 0.5, 9
            )[0]
        )
        / older,
        abs=0.01,
    )
    table = jc.simulate_patients(EQUAL, scenario, patients=20_000)
    assert stats.kstest(table.age, stats.norm(60, 10).cdf).pvalue > 1e-4
    assert stats.kstest(table.bmi, stats.uniform(20, 15).cdf).pvalue > 1e-4
    scores = np.corrcoef(table.age, stats.norm.ppf((table.bmi - 20) / 15))[0, 1]
    assert scores == pytest.approx(0.6, abs=Z * 0.64 / 20_000**0.5)
    for arm, expected in ("new", [1, 0.1, -0.2]), ("control", [0, 0.3, -0.2]):
        own = table[table.arm == arm]
        fit = sm.OLS(own.response, sm.add_constant(own[["age", "bmi"]] - [60, 27.5])).fit()
        assert (abs(fit.params - expected) < Z * fit.bse).all()
        assert fit.scale == pytest.approx(4, rel=Z * (2 / len(own)) ** 0.5)


def test_a_binary_scenario_knows_its_marginal_rates_and_the_null_at_a_margin():
    scenario = jc.Scenario(
        {"new": 0.5, "control": 0.3}, response="binary", slope={"age": 0.12}, **AGE
    )

    def marginal(rate):
        return integrate.quad(lambda z: expit(logit(rate) + 1.2 * z) * stats.norm.pdf(z), -9, 9)[0]

    assert scenario.params.mean[0] == pytest.approx([0.5, marginal(0.3)], abs=1e-5)
    null = scenario.truth.null(margin=0.1)
    assert marginal(null.covariates.base[0, 0]) == pytest.approx(marginal(0.3) - 0.1, abs=1e-5)
    assert null.null_cells(0.1, sides=1).all()
    assert scenario.truth.null().null_cells().all()


def test_slopes_that_cancel_are_a_null_of_the_overall_effect():
    assert jc.Scenario({"a": 3, "b": 3}, slope={"age": {"a": 1, "b": -1}}, **AGE).is_null
    survival = jc.Scenario.survival(
        12, hazard_ratio=1, arms=["a", "b"], slope={"age": {"a": 0.1, "b": 0}}, **AGE
    )
    assert not survival.is_null
    assert survival.truth.null().null_cells().all()


@pytest.mark.long
def test_a_slope_multiplies_the_hazard():
    scenario = jc.Scenario.survival(
        12, hazard_ratio=0.7, shape=1.5, accrual=50, slope={"age": 0.05}, **AGE
    )
    table = jc.simulate_patients(EQUAL, scenario, patients=3000)
    is_new = table.arm == scenario.arms[0]
    fit = sm.PHReg(table.response, np.c_[is_new, table.age], table.event).fit()
    assert (abs(fit.params - [np.log(0.7), 0.05]) < Z * fit.bse).all()
    times = table.response[~is_new]
    assert scenario.truth.average_mean[0, 1] == pytest.approx(times.mean(), abs=Z * times.sem())


@pytest.mark.long
def test_any_jax_function_can_draw_the_covariates_and_give_the_means():
    scenario = jc.Scenario(
        lambda values, stratum: jnp.array([values[0], values[1] / 4]),
        response="poisson",
        arms=["a", "b"],
        covariates=TWO,
        distribution=lambda levels: jnp.array([-jnp.log(levels[0]), 4 * levels[1] ** 2]),
    )
    assert scenario.params.mean[0] == pytest.approx([1, 1 / 3], abs=2e-3)
    result = jc.simulate(EQUAL, scenario, patients=200)
    assert (abs(result["estimate"].mean - [1, 1 / 3]) < Z * result["estimate"].error).all()


def test_columns_are_resampled_as_whole_rows():
    rows = {"age": [40, 50, 70], "bmi": [31, 22, 25]}
    table = jc.simulate_patients(
        EQUAL, jc.Scenario([[0, 0]], covariates=TWO, distribution=rows), patients=60
    )
    assert set(zip(table.age, table.bmi, strict=True)) == set(zip(*rows.values(), strict=True))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"covariates": {"age": "numeric"}}, 'or "continuous"'),
        ({"covariates": {f"x{j}": "continuous" for j in range(33)}}, "the limit is 32"),
        ({"slope": {"age": 1}}, "slope needs a continuous covariate"),
        ({"covariates": TWO, "slope": {"agee": 1}}, "agee"),
        (
            {"covariates": TWO, "distribution": {"age": {"mean": 60}}},
            "mean and sd, or low and high",
        ),
        ({"covariates": TWO, "distribution": {"age": {"mean": 60, "sd": 0}}}, "sd of 'age'"),
        ({"covariates": TWO, "distribution": {"age": [1, 2, 3]}}, "give each of them a column"),
        ({"covariates": TWO, "correlation": 1}, "not positive definite"),
        ({"covariates": TWO, "response": "poisson", "slope": {"age": 500}}, "their units"),
        (
            {"covariates": {"age": {"cut": [0], "continuous": True}}, "prevalence": [0.2, 0.8]},
            "gives the prevalence of its bands",
        ),
    ],
)
def test_bad_scenarios_are_refused_by_name(settings, message):
    with pytest.raises(jc.InputError, match=message):
        jc.Scenario({"a": 1, "b": 1}, **settings)
