"""In a trial, a constrained solve starts from the last multipliers, and ends as a cold one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from settings import paper_scenario, random_scenario, sweep

import jaxcara as jc
from jaxcara.constraints import Budget, Fairness, LeastPower
from jaxcara.model.data import TrialData
from jaxcara.optimize.multipliers import WarmStart

pytestmark = pytest.mark.usefixtures("x64")
FAIR = jc.targets.compound("D", 0.5, constraints=[Fairness(0.1)])
# A constraint that only just binds is off by the root of the last barrier, 1e-12, in either solve.
ERROR = 2e-6


class ColdCoin(jc.procedures.BiasedCoin):
    """A subclass keeps the last target alone as its state."""


def keeps_multipliers(design, scenario):
    return isinstance(design.start(TrialData.empty(scenario.params)), WarmStart)


RATES = jc.Scenario([[0.9, 0.2], [0.3, 0.4], [0.05, 0.1]], response="binary", better="lower")
CASES = {
    "fairness": (FAIR, paper_scenario("same", "uniform"), {}),
    "no burn-in, and tied rates": (FAIR, RATES, {"burn_in": 0}),
    "three arms, late": (
        jc.targets.compound("A", 0.7, constraints=[Budget(1.8), Fairness(0.15)], floor=0.1),
        jc.Scenario([[1, 0.5, 0], [0, 1, 0]], costs=[3, 2, 1], accrual=1, delay=5, missing=0.1),
        {"cohort": 3},
    ),
    "often infeasible": (
        jc.targets.compound("D", 0.9, constraints=[LeastPower(0.8, 60, effect=0.75)]),
        jc.Scenario([[1, 0]]),
        {"burn_in": 3},
    ),
}


@pytest.mark.parametrize("name", sweep(CASES, quick=[]))
def test_a_trial_is_the_one_that_cold_starts_give(name):
    target, scenario, settings = CASES[name]
    # With no force from the rule, the probabilities are the target itself.
    designs = [
        coin(target, jc.rules.HuZhang(0), **settings)
        for coin in (jc.procedures.BiasedCoin, ColdCoin)
    ]
    assert [keeps_multipliers(design, scenario) for design in designs] == [True, False]

    def trials(design):
        def one(number):
            return jc.run_trial(design, scenario, patients=60, trial=number)

        return jax.jit(jax.vmap(one))(jnp.arange(12))

    warm, cold = map(trials, designs)
    # A warm start can succeed where a cold one fails. From there on, the two trials differ.
    is_rescued = np.asarray(warm.converged & ~cold.converged)
    is_same = is_rescued.cumsum(axis=1) == 0
    assert is_same.mean() > 0.5 if name == "three arms, late" else is_same.all()
    warm, cold = ((each.probabilities[is_same], each.converged[is_same]) for each in (warm, cold))
    np.testing.assert_allclose(warm[0], cold[0], atol=ERROR)
    np.testing.assert_array_equal(warm[1], cold[1])
    assert (warm[1].mean() < 0.9) == (name == "often infeasible")


def test_a_warm_start_saves_steps_and_a_spoilt_one_gives_way_to_a_cold_one():
    params = jax.tree.map(jnp.asarray, random_scenario(np.random.default_rng(1)).params)
    solve = jax.jit(FAIR._solve_again)
    moved = params.replace(mean=params.mean + 0.05 * np.eye(4, 2))
    unknown = FAIR._first_warm_start(params)
    cold, last = solve(moved, unknown)[0], solve(params, unknown)[1]
    spoilt = last._replace(multipliers=[each * np.nan for each in last.multipliers])
    for start, is_quicker in (last, True), (spoilt, False):
        found = solve(moved, start)[0]
        assert found.converged
        assert (found.steps < cold.steps / 2) == is_quicker
        np.testing.assert_allclose(found.allocation, cold.allocation, atol=ERROR)


def test_a_criterion_that_may_have_many_optima_starts_cold():
    scenario = paper_scenario("same", "uniform")
    for target in (
        jc.targets.compound("G", 0.5, constraints=[Fairness(0.1)]),
        jc.targets.optimal(lambda x, params: x[0, 0] ** 2, constraints=[Fairness(0.1)]),
    ):
        assert not keeps_multipliers(jc.procedures.BiasedCoin(target), scenario)


@pytest.mark.long
def test_a_derivative_through_warm_starts_is_that_through_cold_ones():
    scenario = paper_scenario("same", "uniform")

    def shares(gap, coin):
        design = coin(FAIR.replace(constraints=(Fairness(gap),)), jc.rules.HuZhang(0))
        return jc.run_trial(design, scenario, patients=30).probabilities[:, 0].sum()

    warm, cold = (
        jax.jit(jax.grad(shares), static_argnums=1)(0.1, coin)
        for coin in (jc.procedures.BiasedCoin, ColdCoin)
    )
    assert abs(cold) > 0.1
    np.testing.assert_allclose(warm, cold, atol=30 * ERROR)
