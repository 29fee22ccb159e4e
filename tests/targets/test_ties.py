"""Criteria with many optima, and criteria that are undefined where arms tie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara.simulation.true_target import true_target


def noncentrality(allocation, params):
    weight, mean = allocation[0] / params.variance[0], params.mean[0]
    return (weight * (mean - weight @ mean / weight.sum()) ** 2).sum()


MOST_POWER = jc.targets.optimal(lambda *given: -noncentrality(*given), floor=0.1)


def not_unique():
    return pytest.warns(jc.JaxcaraWarning, match="The optimum is not unique")


def neyman_against_a_pair(rates, alone):
    """Two identical arms act as one, so the optimum is Neyman's, with that share halved."""
    sds = np.sqrt(rates * (1 - rates))
    shares = sds / (sds[alone] + sds[alone - 1])
    return np.where(np.arange(3) == alone, shares, shares / 2)


@pytest.mark.parametrize("alone", range(3))
def test_identical_arms_get_equal_shares_wherever_they_stand(alone):
    rates = np.where(np.arange(3) == alone, 0.35, 0.73)
    with not_unique():
        found = jc.solve(MOST_POWER, jc.Scenario([rates], response="binary"))
    np.testing.assert_allclose(found.allocation[0], neyman_against_a_pair(rates, alone), rtol=1e-8)


@pytest.mark.long
def test_identical_arms_get_equal_shares_under_jit_and_in_a_batch(x64):
    rates = np.array([0.35, 0.73, 0.73])
    params = jc.Scenario([rates], response="binary").params
    expected = neyman_against_a_pair(rates, 0)
    np.testing.assert_allclose(jax.jit(MOST_POWER.__call__)(params)[0], expected, rtol=1e-8)
    many = jc.solve_many(MOST_POWER, params, mean=[[rates]])
    np.testing.assert_allclose(many.allocation[0, 0], expected, rtol=1e-8)


@pytest.mark.long
def test_the_advice_settles_on_one_optimum():
    def criterion(allocation, params):
        variance = jc.criteria.a_optimality(allocation, params)
        return 1e-4 * variance - noncentrality(allocation, params)

    rates = np.array([0.35, 0.73, 0.73])
    found = jc.solve(jc.targets.optimal(criterion), jc.Scenario([rates], response="binary"))
    np.testing.assert_allclose(found.allocation[0], neyman_against_a_pair(rates, 0), atol=0.01)


def test_arms_that_nearly_tie_have_one_optimum():
    found = jc.solve(MOST_POWER, jc.Scenario([[0.35, 0.73, 0.7301]], response="binary"))
    assert found.allocation[0, 1] == pytest.approx(0.1)


def test_identical_arms_keep_the_shares_that_a_criterion_tells_apart():
    def criterion(allocation, params):
        return 1 / allocation[0, :2].sum() + 1 / allocation[0, 2]

    with not_unique():
        found = jc.solve(jc.targets.optimal(criterion), jc.Scenario([[0, 0, 0]]))
    np.testing.assert_allclose(found.allocation, [[0.25, 0.25, 0.5]], rtol=1e-8)


@pytest.mark.long
def test_evening_breaks_no_constraint():
    def at_most_a_fifth(allocation, params):
        return allocation[0, 1] - 0.2

    target = jc.targets.optimal(MOST_POWER.criterion, constraints=[at_most_a_fifth], floor=0.1)
    with not_unique():
        found = jc.solve(target, jc.Scenario([[0, 1, 1]]))
    assert found.allocation[0, 0] == pytest.approx(0.5, abs=1e-6)
    assert found.allocation[0, 1] <= 0.2 + 1e-8


@pytest.mark.long
@pytest.mark.parametrize(
    ("criterion", "means"),
    [
        # Strata can trade patients, so that no move within one stratum is flat.
        (lambda x, params: (x[:, 0] @ jnp.array([0.3, 0.7]) - 0.6) ** 2, [[1, 0], [2, 0]]),
        # Either of two identical arms can take all.
        (lambda x, params: -((x[0, 0] - x[0, 1]) ** 2), [[0, 0]]),
        # Two best arms tie in a criterion of ours.
        (jc.criteria.expected_failures, [[0.7, 0.7, 0.2]]),
    ],
    ids=["across strata", "mirror images", "built in"],
)
def test_other_kinds_of_tie_are_remarked_on(criterion, means):
    response = "binary" if criterion is jc.criteria.expected_failures else "normal"
    with not_unique():
        jc.solve(jc.targets.optimal(criterion, floor=0.1), jc.Scenario(means, response=response))


def cost_of_power(allocation, params):
    return allocation[0] @ params.failure[0] / noncentrality(allocation, params)


@pytest.mark.long
def test_a_null_is_simulated_though_the_criterion_is_infinite_there():
    design = jc.procedures.BiasedCoin(jc.targets.optimal(cost_of_power, floor=0.15), burn_in=5)
    null = jc.Scenario([[0.5, 0.5, 0.5]], response="binary")
    expected = "undefined at the true parameters|solve|type I error"
    with pytest.warns(jc.JaxcaraWarning, match=expected):
        result = jc.simulate(design, null, patients=60, trials=400)
    assert result.target is None
    assert "undefined at the true parameters" in result.warnings[0]
    shares = result["allocation"]
    assert (abs(shares.mean - 1 / 3) < 4 * shares.error).all()


def by_effect(params):
    return params.variance / abs(params.mean - params.mean[:, ::-1])


def by_root(params):
    return params.mean**0.5 / abs(params.mean - params.mean[:, ::-1])


def aim(formula, scenario):
    design = jc.procedures.BiasedCoin(jc.targets.closed_form(formula))
    return true_target(design, scenario.params, 100)


@pytest.mark.parametrize(
    ("response", "mean"), [("normal", 0), ("binary", 0), ("binary", 1), ("poisson", 3)]
)
def test_a_formula_that_is_undefined_only_at_the_null_leaves_no_target(response, mean):
    target, [note] = aim(by_effect, jc.Scenario([[mean, mean]], response=response))
    assert target is None
    assert "undefined at the true parameters" in note


@pytest.mark.parametrize("mean", [0, -1])
def test_a_formula_that_is_undefined_beside_the_truth_too_is_refused(mean):
    with pytest.raises(jc.InputError, match="NaN or infinite"):
        aim(by_root, jc.Scenario([[mean, mean]]))
