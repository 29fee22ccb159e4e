"""The functional urn of Aletti, Ghiglietti and Rosenberger (2018)."""

import aletti_ghiglietti_rosenberger as paper
import jax.numpy as jnp
import numpy as np
import pytest
import slow_procedures as slow
from scipy import special
from settings import Z, sweep

import jaxcara as jc
from jaxcara.engine.replay import logged
from jaxcara.engine.sources import Simulated
from jaxcara.procedures import Urn

PROBIT = jc.replacements.Probit(0, 1)
MEANS = np.array([[0.3, 0.5, 0.8], [0.6, 0.2, 0.4], [0.1, 0.7, 0.5]])
TWO_RATES = {"mean": [[0.3, 0.5], [0.6, 0.2]], "response": "binary", "prevalence": [0.4, 0.6]}
KNOWN = jc.Scenario(**TWO_RATES)


@pytest.mark.parametrize(
    ("design", "response", "matrix", "tolerance"),
    [
        (Urn(), "binary", slow.bernoulli, 1e-12),
        (Urn(PROBIT), "normal", slow.gaussian, 1e-12),
        # The slow copy averages over 20,160 levels.
        (Urn(PROBIT), "poisson", slow.poisson, 1 / 20_160),
        (Urn(PROBIT, "empirical"), "normal", slow.empirical, 1 / 20_160),
        (Urn(PROBIT, "empirical"), "poisson", slow.empirical, 1 / 20_160),
    ],
)
@pytest.mark.long_after_first
def test_patient_by_patient_against_the_papers_formulas(design, response, matrix, tolerance):
    log = logged(design, Simulated(jc.Scenario(MEANS, response=response).truth), 60)
    expected = list(slow.urn((3, 3), log.history, matrix))
    np.testing.assert_allclose(log.probabilities, expected, atol=tolerance)


def test_a_target_is_added_at_the_estimates_from_before_the_response():
    def neyman(cells, s, k, y, t, j):
        rates = slow.cell_estimates(cells, lambda c: (sum(c) + 0.5) / (len(c) + 1), 0.5)[t]
        sd = np.sqrt(rates * (1 - rates))
        return sd / sd.sum()

    log = logged(
        Urn(jc.targets.neyman()), Simulated(jc.Scenario(MEANS, response="binary").truth), 60
    )
    np.testing.assert_allclose(log.probabilities, list(slow.urn((3, 3), log.history, neyman)))


def test_a_users_quantile_function_gives_what_the_model_does():
    scenario = jc.Scenario(MEANS, response="exponential")
    designs = Urn(PROBIT, lambda level, params: -MEANS * jnp.log1p(-level)), Urn(PROBIT, scenario)
    found, expected = (logged(design, Simulated(scenario.truth), 60) for design in designs)
    np.testing.assert_allclose(found.probabilities, expected.probabilities, atol=1e-10)


@pytest.mark.long
def test_sepsicool():
    limits = [paper.deaths_in_the_limit(s) for s in (paper.SEPSICOOL, paper.IGNORING_SEVERITY)]
    np.testing.assert_allclose(limits, [146.5, 161.4], atol=0.05)
    # From an independent simulation, taken to be no shorter than ours.
    for design, expected in (Urn(), 150.2), (Urn(distribution=paper.SEPSICOOL), 147.8):
        mean, error = paper.simulated_deaths(design, 4000)
        assert abs(mean - expected) < Z * 2**0.5 * error + 0.05


def observed(result):
    patients = result["patients"].values
    parts = {name: result[name].values for name in ("urn", "allocation", "estimate")}
    return parts | {"overall": patients.sum(1) / result.patients}


def assert_simulation_agrees(design, scenario, patients=4000, trials=1024, **options):
    theory = jc.urn_theory(design, scenario, **options)
    parts = observed(
        jc.simulate(design, scenario, patients=patients, trials=trials, chunk_size=256)
    )
    gaps = np.hstack(
        [(values - theory.limit[name]).reshape(trials, -1) for name, values in parts.items()]
    )
    products = patients * gaps[:, :, None] * gaps[:, None]
    error = products.std(0) / trials**0.5
    np.testing.assert_array_less(abs(products.mean(0) - theory.covariance(*parts)), Z * error)
    return theory, parts


def test_theorems_3_2_and_3_3():
    theory, parts = assert_simulation_agrees(Urn(distribution=KNOWN), KNOWN)
    # From SciPy's Lyapunov solver on the theorem's own blocks.
    np.testing.assert_allclose(theory.variance("urn")[:, 0], [0.0799, 0.1049], atol=5e-5)
    np.testing.assert_allclose(theory.variance("allocation")[:, 0], [0.6597, 0.4711], atol=5e-5)
    for names, df in (["urn", "allocation", "estimate"], 6), (["urn", "overall"], 3):
        test = theory.test(4000, **{name: parts[name] for name in names})
        assert test.df == df
        assert abs((test.p_value < 0.05).mean() - 0.05) < Z * (0.05 * 0.95 / 1024) ** 0.5
    assert theory.test(4000, allocation=[[0.5, 0.5], [0.5, 0.5]]).p_value < 1e-6


def test_estimated_rates_widen_the_spread_and_users_are_told():
    assert_simulation_agrees(Urn(burn_in=10), KNOWN, 16_000, 512, known=False)
    with pytest.warns(jc.JaxcaraWarning, match=r"knows the response distributions \(A4\)"):
        found = jc.asymptotics(Urn(), KNOWN)
    np.testing.assert_allclose(found.variance[:, 0], [0.6597, 0.4711], atol=5e-5)
    assert (found.variance_with_estimates > 1.5 * found.variance).all()


def test_recruitment_that_follows_the_data():
    def recruitment(data):
        share = (data.assigned[:, 0].sum() + 1) / (data.assigned.sum() + 2)
        return jnp.array([share + data.average[0, 1], 1 - share / 2])

    scenario = jc.Scenario(**TWO_RATES, recruitment=recruitment)
    theory, _ = assert_simulation_agrees(Urn(distribution=scenario), scenario)
    share = theory.prevalence @ [5 / 12, 2 / 3]
    assert theory.prevalence[0] == pytest.approx((share + 0.5) / (1.5 + share / 2))


# At 256 trials, a test that holds its level is taken for inflated one time in fifty.
@pytest.mark.filterwarnings("ignore:The interaction test's type I error")
@pytest.mark.long
def test_example_3_1():
    powers = np.array([[0.8, 0.8], [2.0, 2.0]])
    scenario = jc.Scenario.from_quantiles(lambda level: level**powers)

    def replacement(response, arm, stratum, params):
        return jnp.where(jnp.arange(2) == arm, response, 1 - response)

    theory, _ = assert_simulation_agrees(Urn(replacement, scenario), scenario, 1000, 256)
    # Each urn is Friedman's: E(V^a - 1/2)^2 / (1 - 2 lambda), with lambda = (1 - a) / (1 + a).
    a = powers[:, 0]
    expected = (1 / (2 * a + 1) - 1 / (a + 1) + 0.25) / (1 - 2 * (1 - a) / (1 + a))
    np.testing.assert_allclose(theory.variance("urn")[:, 0], expected, rtol=1e-6)


def test_regression_coefficients_have_least_squares_covariance():
    x = np.array([-1.0, 0, 1])
    scenario = jc.Scenario(np.c_[0.5 + x / 2, 0 * x], 2)
    theory = jc.urn_theory(Urn(PROBIT, scenario, estimator=jc.estimators.Regression(x)), scenario)
    np.testing.assert_allclose(theory.limit["coefficients"], [[0.5, 0], [0.5, 0]], atol=1e-9)
    leaves = special.ndtr(-scenario.params.mean / 5**0.5)
    np.testing.assert_allclose(theory.limit["urn"], leaves[:, ::-1] / leaves.sum(1, keepdims=True))
    rows = np.c_[np.ones(3), x]
    expected = 4 * np.linalg.inv(rows.T * theory.limit["urn"][:, 0] / 3 @ rows)
    np.testing.assert_allclose(theory.covariance("coefficients")[::2, ::2], expected, atol=1e-8)


def test_a5_is_refused_with_its_reason():
    scenario = jc.Scenario([[0.3, 0.5], [0.8, 0.75]], response="binary")
    with pytest.raises(jc.InputError, match=r"\(A5\) fails in 'stratum=2'.* is 0.55"):
        jc.urn_theory(Urn(), scenario)
    with pytest.warns(jc.JaxcaraWarning, match=r"\(A5\) fails"):
        assert np.isnan(jc.asymptotics(Urn(), scenario).variance).all()


@pytest.mark.parametrize(
    ("response", "estimator", "replacement"),
    sweep(
        [
            ("binary", jc.estimators.Regression(), "play-the-winner"),
            ("normal", jc.estimators.Regression(), jc.targets.zhang_rosenberger()),
            ("normal", jc.estimators.Kernel(0.1), jc.targets.zhang_rosenberger()),
        ],
        quick=[],
    ),
)
def test_a_hundred_levels_converge_to_the_target_curve(response, estimator, replacement):
    x = np.linspace(-1, 1, 100)
    mean = special.expit(np.c_[x - 0.5, -x - 0.5]) if response == "binary" else 9 + 4 * np.c_[x, -x]
    scenario = jc.Scenario(
        mean,
        response=response,
        covariates={"x": x},
        better="higher" if response == "binary" else "lower",
    )
    weights = 1 / (1 - mean) if response == "binary" else mean**-0.5
    design = Urn(replacement, estimator=estimator, burn_in=10)
    results = [
        jc.simulate(design, scenario, patients=n, trials=16, chunk_size=8) for n in (2000, 8000)
    ]
    curve = weights[:, 0] / weights.sum(1)
    early, late = (np.sqrt(np.mean((r["urn"].values[..., 0] - curve) ** 2)) for r in results)
    assert late < 0.75 * early < 0.03
    pooled = results[1]["patients"].values.sum(0)
    scores = (pooled[:, 0] / pooled.sum(1) - curve) * np.sqrt(4 * pooled.sum(1))
    assert np.mean(scores**2) < 1 + Z * (2 / 100) ** 0.5


def test_an_urn_with_no_single_limit_is_still_simulated():
    with pytest.warns(jc.JaxcaraWarning) as caught:
        result = jc.simulate(Urn(), jc.Scenario([[1, 1]], response="binary"), patients=98)
    assert "no single limit" in str(caught[0].message)
    # It is Polya's urn, whose count is uniform.
    share = result["patients"]
    assert abs(share.sd[0, 0] - ((99**2 - 1) / 12) ** 0.5) < Z * share.sd_error[0, 0]
