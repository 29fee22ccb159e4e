"""Analyses that adjust for continuous covariates, against statsmodels and slow copies."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import logit
from slow_models import adjusted_log_rank, analysed, made_up_table, standardized_covariance

import jaxcara as jc

pytestmark = pytest.mark.usefixtures("without_rerandomization")
TABLE = made_up_table()
Regression = jc.analyses.Regression
FAMILIES = {
    "normal": sm.families.Gaussian,
    "binary": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}
SCALES = {
    "difference": (lambda mean: mean, np.ones_like),
    "ratio": (np.log, lambda mean: 1 / mean),
    "odds-ratio": (logit, lambda mean: 1 / (mean * (1 - mean))),
}


def error_of(found):
    return np.sqrt(np.diagonal(found.conclusion.covariance))


def test_the_default_is_ancova_with_the_hc2_error_and_bell_and_mccaffreys_freedom():
    found = analysed(TABLE, "normal", None)
    fit = smf.ols("normal ~ I(arm == 'new') + sex + age + bmi", TABLE).fit(cov_type="HC2")
    assert found.test == "regression"
    assert found.overall.estimate[0] == pytest.approx(fit.params.iloc[1], rel=1e-9)
    assert error_of(found)[0] == pytest.approx(fit.bse.iloc[1], rel=1e-9)
    x = fit.model.exog
    residual_maker = np.eye(len(x)) - x @ np.linalg.pinv(x)
    g = residual_maker * np.linalg.pinv(x)[1] / np.diag(residual_maker) ** 0.5
    roots = np.linalg.eigvalsh(g.T @ g)
    freedom = found.degrees_of_freedom["regression"].denominator
    assert freedom == pytest.approx(roots.sum() ** 2 / (roots**2).sum(), rel=1e-8)


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("response", "effect", "interactions", "arms"),
    [
        ("binary", "odds-ratio", True, ("new", "control")),
        ("binary", "ratio", False, ("new", "low", "control")),
        ("poisson", "ratio", False, ("new", "control")),
        ("normal", "difference", True, ("new", "low", "control")),
    ],
)
def test_standardized_effects_match_statsmodels_and_robincars_formula(
    response, effect, interactions, arms
):
    table = made_up_table(900, arms)
    test = Regression(effect=effect, interactions=interactions, comparisons="dunnett")
    found = analysed(table, response, test, arms=arms)
    formula = f"{response} ~ arm {'*' if interactions else '+'} (sex + age + bmi)"
    fit = smf.glm(formula, table, family=FAMILIES[response]()).fit(tol=1e-13)
    predictions = np.stack([fit.predict(table.assign(arm=arm)) for arm in arms], 1)
    means, (scale, slope) = predictions.mean(0), SCALES[effect]
    expected = scale(means[:-1]) - scale(means[-1])
    shown = expected if effect == "difference" else np.exp(expected)
    np.testing.assert_allclose(found.overall.estimate, shown, rtol=1e-7)
    assert ((found.overall.low < shown) & (shown < found.overall.high)).all()
    jacobian = np.c_[np.eye(len(arms) - 1), -np.ones(len(arms) - 1)] * slope(means)
    arm = table.arm.map(arms.index).to_numpy()
    covariance = standardized_covariance(table[response].to_numpy(), arm, predictions)
    # That formula makes no allowance for the fit, which HC2 does.
    np.testing.assert_allclose(
        error_of(found), np.diag(jacobian @ covariance @ jacobian.T) ** 0.5, rtol=0.02
    )


@pytest.mark.long
def test_a_ratio_of_skewed_counts_comes_with_a_caution():
    skewed = TABLE.assign(poisson=np.random.default_rng(0).negative_binomial(0.3, 0.05, len(TABLE)))
    with pytest.warns(jc.JaxcaraWarning, match="ratio can reject too often"):
        analysed(skewed, "poisson", Regression(effect="ratio"))


def test_a_ratio_needs_no_covariate():
    found = analysed(TABLE, "binary", jc.analyses.Automatic(effect="ratio"), covariates={})
    rate, count = (
        TABLE.groupby("arm").binary.agg(how)[["new", "control"]] for how in ("mean", "size")
    )
    assert found.overall.estimate[0] == pytest.approx(rate.new / rate.control, rel=1e-9)
    assert error_of(found)[0] ** 2 == pytest.approx(((1 - rate) / (rate * (count - 1))).sum())
    assert found.by_stratum.estimate[0, 0] == pytest.approx(rate.new - rate.control)


@pytest.mark.long
def test_a_grid_can_enter_as_a_slope_and_is_suggested_as_one():
    table = TABLE.assign(age=TABLE.age.round().clip(30, 90))
    grid = {"age": {"from": 30, "to": 90, "levels": 61}}
    found = analysed(table, "normal", jc.analyses.Automatic(slopes=["age"]), grid)
    fit = smf.ols("normal ~ I(arm == 'new') + age", table).fit(cov_type="HC2")
    assert (found.overall.estimate[0], error_of(found)[0]) == pytest.approx(
        (fit.params.iloc[1], fit.bse.iloc[1])
    )
    with pytest.warns(jc.JaxcaraWarning) as caught:
        analysed(table, "normal", None, grid)
    assert any('slopes = ["age"]' in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore:.*stands in")
def test_a_missing_covariate_loses_no_patient_and_takes_the_mean():
    table = TABLE.assign(bmi=TABLE.bmi.mask(TABLE.index % 9 == 0))
    found = analysed(table, "normal", None)
    filled = table.assign(bmi=table.bmi.fillna(table.bmi.mean()))
    fit = smf.ols("normal ~ I(arm == 'new') + sex + age + bmi", filled).fit()
    assert found.overall.estimate[0] == pytest.approx(fit.params.iloc[1], rel=1e-9)
    assert (found.imputed, found.observed.sum()) == ({"age": 0, "bmi": 17}, 150)


def test_the_covariates_units_do_not_matter():
    moved = TABLE.assign(age=1e9 + 1e3 * TABLE.age, bmi=1e-9 * TABLE.bmi)
    one, other = (analysed(table, "normal", None) for table in (TABLE, moved))
    assert other.p_value == pytest.approx(one.p_value, rel=1e-7)


def test_a_collinear_covariate_is_left_out_and_named():
    with pytest.warns(jc.JaxcaraWarning, match="follows from the arms and the other covariates"):
        found = analysed(TABLE.assign(bmi=2 * TABLE.age + 1), "normal", None)
    fit = smf.ols("normal ~ I(arm == 'new') + sex + age", TABLE).fit()
    assert found.overall.estimate[0] == pytest.approx(fit.params.iloc[1])


def test_separation_falls_back_to_the_linear_model():
    table = TABLE.assign(binary=(TABLE.age > 60).astype(int))
    with pytest.warns(jc.JaxcaraWarning, match="a linear model takes its place"):
        found = analysed(table, "binary", None)
    fit = smf.ols("binary ~ I(arm == 'new') + sex + age + bmi", table).fit(cov_type="HC2")
    assert (found.overall.estimate[0], error_of(found)[0]) == pytest.approx(
        (fit.params.iloc[1], fit.bse.iloc[1])
    )


def test_an_arm_with_no_event_has_no_ratio_but_still_a_test():
    table = TABLE.assign(binary=TABLE.binary * (TABLE.arm == "new"))
    with pytest.warns(jc.JaxcaraWarning, match="its ratio has no finite estimate"):
        found = analysed(table, "binary", Regression(effect="ratio"), covariates={})
    assert np.isnan(found.overall.estimate[0])
    assert found.p_value < 1e-6


def test_cox_regression_matches_statsmodels_with_efrons_ties():
    found = analysed(TABLE, "survival", jc.analyses.Cox())
    x = np.c_[TABLE.arm == "new", TABLE.sex == "m", TABLE.age, TABLE.bmi]
    fit = sm.PHReg(TABLE.survival, x, TABLE.event, ties="efron").fit()
    assert (found.overall.estimate[0], error_of(found)[0]) == pytest.approx(
        (fit.params[0], fit.bse[0]), rel=1e-6
    )


@pytest.mark.long
def test_cox_falls_back_to_the_log_rank_test_if_an_arm_has_no_event():
    table = TABLE.assign(event=TABLE.event * (TABLE.arm == "new"))
    with pytest.warns(jc.JaxcaraWarning) as caught:
        cox, plain = (
            analysed(table, "survival", test)
            for test in (jc.analyses.Cox(), jc.analyses.LogRank(adjust=[]))
        )
    assert any("log-rank test takes its place" in str(each.message) for each in caught)
    assert cox.p_value == pytest.approx(plain.p_value)


@pytest.mark.long_after_first
@pytest.mark.parametrize("arms", [("new", "control"), ("new", "low", "control")])
def test_the_adjusted_log_rank_test_matches_a_slow_copy(arms):
    table = made_up_table(200, arms)
    test = jc.analyses.LogRank(adjust=["age", "bmi"], comparisons="dunnett")
    found = analysed(table, "survival", test, arms=arms)
    for arm, z in zip(arms[:-1], found.arm_statistics, strict=True):
        pair = table[table.arm.isin([arm, "control"])]
        columns = pair.survival, pair.event == 1, pair.arm == arm, pair[["age", "bmi"]]
        score, variance = adjusted_log_rank(*(each.to_numpy() for each in columns))
        assert -z == pytest.approx(score / variance**0.5, rel=1e-9)


def test_a_users_analysis_reads_the_rows_with_their_probabilities():
    def weighted_by_probability(data):
        rows = data.patients
        sign = jnp.where(rows.arm == 0, 1, -1) * rows.is_known
        chance = jnp.where(rows.is_known, rows.probabilities[jnp.arange(len(sign)), rows.arm], 1)
        terms = sign * rows.response / chance / rows.is_known.sum()
        return terms.sum(), (terms**2).sum()

    design, scenario = jc.procedures.Efron(0.75), jc.Scenario({"a": 1, "b": 0})
    test = jc.analyses.Custom(weighted_by_probability, rows=True)
    result = jc.simulate(design, scenario, patients=50, trials=8, analysis=test)
    table = jc.simulate_patients(design, scenario, patients=50, trial=3)
    terms = np.where(table.arm == "a", 1 / table["probability a"], -1 / table["probability b"])
    assert result["effect"].values[3, 0] == pytest.approx((terms * table.response).mean())


@pytest.mark.parametrize(
    ("response", "analysis", "message"),
    [
        ("normal", lambda: jc.analyses.Wald(adjust=["age"]), "this method needs categories"),
        ("normal", lambda: Regression(effect="ratio"), "can be negative"),
        ("poisson", lambda: Regression(effect="odds-ratio"), "needs a binary response"),
        ("binary", lambda: Regression(effect="ratio", margin=0.1), "a margin is a difference"),
        ("normal", lambda: Regression(slopes=["sex"]), "not three or more numbers"),
        ("normal", lambda: Regression(adjust=["agee"]), "unknown covariate 'agee'"),
        ("survival", lambda: jc.analyses.LogRank(margin=1.3), "takes no margin"),
        ("survival", lambda: jc.analyses.Automatic(interactions=True), "does not apply"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(response, analysis, message):
    with pytest.raises(jc.InputError, match=message):
        analysed(TABLE, response, analysis())
