"""Large-sample variances and sensitivities."""

import jax.numpy as jnp
import numpy as np
import pytest
from settings import (
    Z,
    central_difference,
    our_order,
    paper_scenario,
    paper_target,
    random_scenario,
    sweep,
)

import jaxcara as jc
from jaxcara.procedures import BiasedCoin

# For Table 7's scenario, by finite differences of a target solved in SciPy.
BOUND = [0.141, 0.117, 0.081, 0.174]
TABLE_7 = {
    "plain": (jc.rules.Plain(), [1.502, 0.933, 0.639, 2.636]),
    "smooth": (jc.rules.ReinforcedSmooth(1), [0.373, 0.331, 0.273, 0.417]),
    "step": (jc.rules.ReinforcedStep(2 / 3), BOUND),
    "erade": (jc.rules.Erade(2 / 3), BOUND),
}


def assert_simulation_agrees(design, scenario, patients, trials=512):
    theory = jc.asymptotics(design, scenario)
    share = jc.simulate(design, scenario, patients=patients, trials=trials, chunk_size=512)[
        "allocation"
    ]
    np.testing.assert_array_less(
        abs(share.sd - (theory.variance / patients) ** 0.5), Z * share.sd_error
    )


@pytest.mark.parametrize("name", sweep(TABLE_7, quick=[]))
def test_table_7s_scenario(name):
    rule, expected = TABLE_7[name]
    design, scenario = BiasedCoin(paper_target(), rule), paper_scenario("same", "skewed")
    theory = jc.asymptotics(design, scenario)
    np.testing.assert_allclose(theory.variance.T, [our_order(expected)] * 2, atol=0.001)
    np.testing.assert_allclose(theory.lower_bound.T, [our_order(BOUND)] * 2, atol=0.001)
    assert_simulation_agrees(design, scenario, 16_000)


def test_feng_and_hu_lemma_1_by_the_delta_method():
    # The lemma's own closed form gives 0.059 here, which simulation refutes.
    scenario = jc.Scenario([[0.1, 0.2]], response="binary", costs=[0.4, 0.6])
    design = BiasedCoin(jc.targets.cost(0), burn_in=5)
    np.testing.assert_allclose(jc.asymptotics(design, scenario).variance, 0.408, atol=0.0005)
    assert_simulation_agrees(design, scenario, 8000, 2048)


def test_feng_and_hu_lemma_2():
    rng = np.random.default_rng(0)
    for _ in range(10):
        mean, sd, cost = rng.uniform(1, 9, (3, 2))
        ethics, gamma = rng.uniform(0, [1, 4])
        w = ethics * mean + (1 - ethics) * cost
        (zeta, eta), (nu, delta) = w * sd[::-1] ** 2, (ethics * sd / w) ** 2
        top = eta**0.5 * zeta * (2 + (1 + gamma) * (nu + 2)) + zeta**0.5 * eta * (
            2 + (1 + gamma) * (delta + 2)
        )
        design = BiasedCoin(jc.targets.cost(ethics), jc.rules.HuZhang(gamma))
        found = jc.asymptotics(design, jc.Scenario([mean], [sd], better="lower", costs=cost))
        np.testing.assert_allclose(
            found.variance, top / (2 * (1 + 2 * gamma) * (zeta**0.5 + eta**0.5) ** 3)
        )


@pytest.mark.parametrize(
    "rule",
    sweep(
        [
            jc.rules.Erf(),
            jc.rules.Erade(0.5),
            jc.rules.ReinforcedHuZhang(1),
            jc.rules.ReinforcedSmooth(2),
            jc.rules.ReinforcedStep(0.6),
            jc.rules.Atkinson(),
        ],
        quick=[1, 3],
    ),
    ids=lambda rule: type(rule).__name__,
)
@pytest.mark.long
def test_rules_for_three_arms(rule):
    scenario = jc.Scenario(
        [[0.3, 0.5, 0.7], [0.6, 0.2, 0.4]], response="binary", prevalence=[0.3, 0.7]
    )
    assert_simulation_agrees(
        BiasedCoin(jc.targets.play_the_winner(), rule, burn_in=5), scenario, 8000
    )


@pytest.mark.parametrize(
    ("estimator", "response"),
    sweep(
        [
            (jc.estimators.CommonEffect(), "normal"),
            (jc.estimators.Regression(), "normal"),
            (jc.estimators.Regression(), "binary"),
        ],
        quick=[],
    ),
)
def test_estimators_that_borrow(estimator, response):
    line = np.array([-1, 0, 1])[:, None] * 0.5 + [0.5, -0.3]
    scenario = jc.Scenario(
        line if response == "normal" else 1 / (1 + np.exp(-line)), response=response
    )
    target = jc.targets.bandyopadhyay_biswas(1.5 if response == "normal" else 0.4)
    design = BiasedCoin(target, estimator=estimator, burn_in=20)
    assert_simulation_agrees(design, scenario, 3000)
    alone = jc.asymptotics(BiasedCoin(target), scenario)
    assert (jc.asymptotics(design, scenario).lower_bound < 0.9 * alone.lower_bound).all()


def test_a_wrong_pooling_moves_the_limit():
    design, scenario = (
        BiasedCoin(jc.targets.neyman(), variance="pooled"),
        jc.Scenario([[0, 0]], [[3, 1]]),
    )
    with pytest.warns(jc.JaxcaraWarning, match="up to 0.25 from the target"):
        theory = jc.asymptotics(design, scenario)
    np.testing.assert_allclose(
        [theory.allocation, theory.variance], [[[0.5] * 2], [[0.05] * 2]], atol=1e-8
    )


@pytest.mark.parametrize(
    ("design", "mean", "reason"),
    [
        (BiasedCoin(paper_target()), [[0, 0], [0, 0]], "kink or a jump"),
        (BiasedCoin(paper_target()), [[1, 0], [0, 0]], "kink or a jump"),
        (BiasedCoin(jc.targets.constrained("D", 0.8)), [[0, 0], [0, 0]], "kink or a jump"),
        (BiasedCoin(jc.targets.compound_loss("D", 0.5)), [[0, 0], [1, 0]], "kink or a jump"),
        (BiasedCoin(jc.targets.compound_loss("D", 0.9)), [[1, 0], [1, 0]], "tends to 0"),
        (BiasedCoin(jc.targets.fixed([9, 1]), floor=0.2), [[1, 0], [1, 0]], "floor binds"),
        (
            BiasedCoin(jc.targets.balanced(), lambda x, y, z, s: jnp.asarray(x)),
            [[1, 0], [1, 0]],
            "stable",
        ),
    ],
)
@pytest.mark.long_after_first
def test_where_the_theory_fails_it_says_so(design, mean, reason):
    with pytest.warns(jc.JaxcaraWarning) as caught:
        theory = jc.asymptotics(design, jc.Scenario(mean))
    assert np.isnan(theory.variance[0]).all()
    assert reason in theory.warnings[-1] == str(caught[-1].message)


def test_a_kink_spares_other_strata_and_a_floor_is_noted():
    with pytest.warns(jc.JaxcaraWarning):
        theory = jc.asymptotics(
            BiasedCoin(jc.targets.compound_loss("D", 0.9, floor=0.2)), jc.Scenario([[0, 0], [1, 0]])
        )
    assert theory.variance[1, 0] == pytest.approx(0.16 / 0.5 / 5)
    assert "on its floor in 'stratum=2'" in theory.warnings[-1]


@pytest.mark.long
def test_theorem_7_1_is_the_inverse_of_the_design_matrixs_information():
    scenario = random_scenario(np.random.default_rng(0), (2, 3))
    theory, params = jc.asymptotics(BiasedCoin(jc.targets.neyman()), scenario), scenario.params
    x = np.array(
        [[1, w == 1, w == 2, t, t * (w == 1), t * (w == 2)] for t in range(2) for w in range(3)]
    )
    for arm, found in enumerate(theory.coefficient_covariance()):
        weights = params.prevalence * theory.allocation[:, arm] / params.variance[:, arm]
        np.testing.assert_allclose(found, np.linalg.inv(x.T * weights @ x), atol=1e-10)
    estimate = jc.simulate(BiasedCoin(jc.targets.neyman(), burn_in=5), scenario, patients=8000)[
        "estimate"
    ]
    np.testing.assert_array_less(
        abs(estimate.sd - (theory.estimate_variance / 8000) ** 0.5), Z * estimate.sd_error
    )


@pytest.mark.parametrize("response", ["normal", "binary"])
@pytest.mark.long
def test_sensitivity_matches_finite_differences_of_whole_scenarios(response):
    def criterion(allocation, params):
        price = params.prevalence @ allocation @ params.cost
        return price * jc.criteria.Compound("A", 0.5)(allocation, params)

    target = jc.targets.optimal(criterion)
    inputs = {
        "mean": [[0.7, 0.4], [0.2, 0.3], [0.5, 0.6]],
        "prevalence": np.array([0.2, 0.3, 0.5]),
        "costs": [1, 2],
    }
    sd = np.full((3, 2), 2.0) if response == "normal" else None

    def solved(**changes):
        return jc.solve(
            target, jc.Scenario(**({"sd": sd} | inputs | changes), response=response)
        ).allocation

    found = jc.sensitivity(target, jc.Scenario(**inputs, sd=sd, response=response))
    expected = {
        "mean": central_difference(lambda mean: solved(mean=mean), inputs["mean"]),
        "cost": central_difference(lambda costs: solved(costs=costs), inputs["costs"]),
    }
    if sd is not None:
        expected["variance"] = central_difference(lambda v: solved(sd=v**0.5), sd**2)
    for name, slopes in expected.items():
        np.testing.assert_allclose(getattr(found, name), slopes, atol=1e-7)
    first = central_difference(
        lambda p: solved(prevalence=[p, (1 - p) * 3 / 8, (1 - p) * 5 / 8]), 0.2
    )
    np.testing.assert_allclose(found.prevalence[..., 0], first, atol=1e-7)


def test_sensitivity_at_a_jump():
    with pytest.warns(jc.JaxcaraWarning, match="no derivative in 'stratum=1'"):
        found = jc.sensitivity(jc.targets.compound_loss("D", 0.5), jc.Scenario([[0, 0], [1, 0]]))
    assert np.isnan(found.mean[0]).all()
    assert (found.mean[1] == 0).all()
