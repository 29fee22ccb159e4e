"""Constraints and kinks, against closed forms and SciPy's SLSQP."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import minimize
from settings import central_difference, random_scenario, sweep

import jaxcara as jc
from jaxcara.constraints import Budget, Fairness, LeastPower
from jaxcara.targets import minimax, optimal


def harm(x, params):
    return -(params.prevalence[:, None] * params.mean * x).sum()


def variances(x, params):
    return params.variance / params.prevalence[:, None] / x


def over_budget(x, params):
    return params.prevalence @ x @ params.cost - 0.7 * params.cost.min() - 0.3 * params.cost.mean()


def imprecision(x, params):
    least = params.prevalence @ (params.variance**0.5).sum(1) ** 2
    return (params.prevalence @ (params.variance / x)).sum() / least - 1.3


def spread(x, params):
    return 0.05 * variances(x, params).sum() + harm(x, params)


def pairs(x, params):
    return (x[:, None] - x).ravel() - 0.1


def regrets(x, params):
    return (params.variance / x).sum(1) + 3 * harm(x, params) + 0.1 * spread(x, params)


def slsqp(terms, limits, params, floor):
    """The least t above every term, with SciPy's own differences for derivatives."""
    shape = params.mean.shape

    def table(z):
        return z[:-1].reshape(shape)

    def slack(z):
        own = z[-1] - np.ravel(terms(table(z), params))
        return np.concatenate([own, *(-np.ravel(g(table(z), params)) for g in limits)])

    first = np.full(shape, 1 / shape[1])
    return minimize(
        lambda z: z[-1],
        np.r_[first.ravel(), np.max(terms(first, params))],
        method="SLSQP",
        jac="3-point",
        bounds=[(least, 1) for least in np.broadcast_to(floor, shape).ravel()] + [(None, None)],
        constraints=[
            {"type": "eq", "fun": lambda z: table(z).sum(1) - 1},
            {"type": "ineq", "fun": slack},
        ],
        options={"ftol": 1e-14, "maxiter": 1000},
    ).x[:-1]


PROBLEMS = {
    "budget": (spread, [over_budget], None, (2, 2), 2),
    "power": (harm, [imprecision], None, (3,), 3),
    "linear": (harm, [over_budget], None, (5,), 3),
    "fairness": (spread, [pairs, imprecision], [Fairness(0.1), imprecision], (3,), 3),
    "minimax": (regrets, [over_budget], None, (2, 3), 2),
}


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.long_after_first
def test_optima_match_slsqp_above_floors_that_differ_by_stratum(name):
    terms, limits, ours, levels, arms = PROBLEMS[name]
    rng = np.random.default_rng(1)
    for _ in range(8):
        params = random_scenario(rng, levels, arms).params
        floor = rng.uniform(0.01, 0.08, params.mean.shape)
        build = minimax if name == "minimax" else optimal
        found = jc.solve(build(terms, constraints=ours or limits, floor=floor), params)
        expected = slsqp(terms, limits, params, floor)
        np.testing.assert_allclose(found.allocation.ravel(), expected, atol=1e-5)


def test_a_maximum_inside_a_plain_criterion():
    def criterion(x, params):
        return (params.variance / x).sum(1).max() - (x * params.mean).sum()

    found = jc.solve(optimal(criterion), jc.Scenario([[3, 0], [2, 0], [1, 0]]))
    np.testing.assert_allclose(found.allocation[:, 0], 0.653727, atol=1e-6)


def _information(x, params):
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    return turn * (x / params.variance)[0] @ turn.T


@pytest.mark.parametrize(
    "target",
    [
        minimax(lambda x, p: 1 / jnp.linalg.eigvalsh(_information(x, p))),
        optimal(lambda x, p: -jnp.log(jnp.linalg.eigvalsh(_information(x, p))[0])),
        optimal(lambda x, p: jnp.linalg.eigvalsh(jnp.linalg.inv(_information(x, p)))[-1]),
        optimal(lambda x, p: -jnp.minimum(*(x / p.variance)[0])),
        optimal(jc.criteria.g_optimality, solver=optax.lbfgs()),
    ],
)
@pytest.mark.long_after_first
def test_an_optimum_at_a_tie_however_it_is_written(target):
    found = jc.solve(target, jc.Scenario([[1, 0]], sd=[[3, 1]]))
    np.testing.assert_allclose(found.allocation, [[0.9, 0.1]], atol=1e-6)


@pytest.mark.long
def test_e_optimality_with_strata():
    """With two levels, an arm's covariance is [[a, -a], [-a, a + b]]."""

    def largest_eigenvalues(x, params):
        a, b = variances(x, params)
        return a + b / 2 + np.sqrt(a**2 + b**2 / 4)

    rng = np.random.default_rng(2)
    for params in (random_scenario(rng, (2,), 3).params for _ in range(5)):
        found = jc.solve(optimal(jc.criteria.e_optimality), params).allocation
        expected = slsqp(largest_eigenvalues, [], params, 0.01)
        np.testing.assert_allclose(found.ravel(), expected, atol=1e-5)


def test_multipliers_and_derivatives_have_their_closed_forms(x64):
    """With costs 5 and 1 the first share is (budget - 1) / 4, up to a half."""
    params = jc.Scenario([[1, 0]], costs=[5, 1]).params

    def solved(budget):
        found = optimal(jc.criteria.a_optimality, constraints=[Budget(budget)]).solve(params)
        return found.allocation[0, 0], found.multipliers[0]

    budgets = np.array([1.2, 2, 4])
    values, slopes = jax.jit(jax.vmap(lambda b: jax.jvp(solved, (b,), (1.0,))))(budgets)
    x, binds = np.minimum((budgets - 1) / 4, 0.5), budgets < 3
    np.testing.assert_allclose(values, [x, (1 / x**2 - 1 / (1 - x) ** 2) / 4], 1e-6, 1e-8)
    np.testing.assert_allclose(slopes[0], binds / 4, atol=1e-8)
    np.testing.assert_allclose(slopes[1], -(binds * (1 / x**3 + 1 / (1 - x) ** 3)) / 8, 1e-6)


@pytest.mark.parametrize(
    ("target", "levels"),
    sweep(
        [
            (minimax(regrets, constraints=[over_budget]), (10,)),
            (optimal(jc.criteria.e_optimality), (2,)),
        ],
        quick=[],
    ),
)
def test_gradients_match_differences(x64, target, levels):
    rng = np.random.default_rng(3)
    params = random_scenario(rng, levels).params
    weights = rng.normal(size=params.mean.shape)

    def summary(variance):
        return (target(params.replace(variance=variance)) * weights).sum()

    both = jax.jit(jax.value_and_grad(summary))
    expected = central_difference(lambda v: both(v)[0], params.variance, 1e-4)
    np.testing.assert_allclose(both(params.variance)[1], expected, atol=2e-5)


def test_in_a_trial_each_patient_gets_the_closed_form():
    """The largest variance is least with shares in proportion to variances, cut by the budget."""

    def formula(params):
        first = jnp.minimum(params.variance[0, 0] / params.variance.sum(), 0.7)
        return jnp.array([[first, 1 - first]])

    scenario = jc.Scenario([[1, 0]], sd=[[1.5, 1]], costs=[2, 1])
    solved, closed = (
        jc.simulate(jc.procedures.BiasedCoin(target, burn_in=5), scenario, patients=40, trials=100)
        for target in (
            optimal(jc.criteria.g_optimality, constraints=[Budget(1.7)]),
            jc.targets.closed_form(formula),
        )
    )
    assert solved.unconverged == 0
    np.testing.assert_allclose(
        solved["predictability"].values, closed["predictability"].values, atol=1e-6
    )


def test_float32_is_near():
    params = jc.Scenario([[1, 0]], sd=[[3, 1]], costs=[2, 1]).params
    target = optimal(jc.criteria.g_optimality, constraints=[Budget(1.95)])
    np.testing.assert_allclose(jax.jit(target)(params), [[0.9, 0.1]], atol=1e-4)


def test_least_power_gives_just_that_power():
    scenario = jc.Scenario([[0, 0.4], [0.1, 0.5]], sd=[[1, 2], [1, 1]], better="lower")
    target = optimal(lambda x, p: -harm(x, p), constraints=[LeastPower(0.8, 600)])
    shares = jc.solve(target, scenario).allocation
    assert (shares[:, 0] > 0.5).all()
    assert jc.power(jc.targets.fixed(shares), scenario, patients=600) == pytest.approx(0.8, 1e-4)


def test_the_worst_case_keeps_constraints_in_every_scenario():
    wide, dear = jc.Scenario([[0, 0]], [[3, 1]]), jc.Scenario([[0, 0]], costs=[6, 1])
    free, held = (
        optimal(jc.criteria.a_optimality, constraints=limits) for limits in ([], [Budget(4)])
    )
    for target, share in (free, 0.75), (held, 0.6):
        found = jc.solve(jc.targets.worst_case(target, [wide, dear]), wide)
        assert found.allocation[0, 0] == pytest.approx(share, abs=1e-6)


def test_nothing_feasible_names_the_constraint():
    target = optimal(jc.criteria.a_optimality, constraints=[Fairness(1), Budget(1.5)], floor=0.25)
    scenario = jc.Scenario([[1, 0]], costs=[5, 1])
    with pytest.raises(jc.InputError, match=r"no allocation meets.*nearest, constraint 2 is 0\.5;"):
        jc.solve(target, scenario)
    assert jc.solve(target, scenario, check=False).status == jc.Status.INFEASIBLE


@pytest.mark.parametrize(
    ("criterion", "cause"),
    [
        (lambda x, p: abs(x[0, 0] - 0.31) + x[0, 0] ** 2 / 9, "a kink, from abs"),
        (lambda x, p: -(p.variance / x).sum(), "its sign is probably wrong"),
        (lambda x, p: jnp.log(x).sum(), "its sign is probably wrong"),
        (lambda x, p: (jnp.linalg.eigvalsh(jnp.diag(x[0])) ** -2).sum(), "equal eigenvalues"),
    ],
)
def test_a_failure_names_its_likely_cause(criterion, cause):
    with pytest.raises((jc.SolveError, jc.InputError), match=cause):
        jc.solve(optimal(criterion), jc.Scenario([[1, 0]], sd=[[2, 1]]))


def test_no_slope_is_warned_of_but_a_symmetric_optimum_is_not():
    scenario = jc.Scenario([[1, 0]])
    jc.solve(optimal(lambda x, p: (1 / x).sum()), scenario)
    with pytest.warns(jc.JaxcaraWarning, match="gradient is zero"):
        jc.solve(optimal(lambda x, p: (1 / jnp.round(100 * x)).sum()), scenario)


def test_smooth_functions_that_are_built_from_maxima():
    def criterion(x, params):
        return jnp.hypot(2 * x[0, 0], x[0, 1]) + 0 * jax.nn.logsumexp(x)

    found = jc.solve(optimal(criterion), jc.Scenario([[1, 0]]))
    np.testing.assert_allclose(found.allocation, [[0.2, 0.8]], atol=1e-7)


@pytest.mark.long
def test_second_derivatives(x64):
    """The share is v / (1 + v)."""

    def share(v):
        return minimax(lambda x, p: jnp.array([v, 1]) / x[0])(jc.Scenario([[1, 0]]).params)[0, 0]

    assert jax.jit(jax.hessian(share))(3.0) == pytest.approx(-2 / 4**3, rel=1e-4)


def test_a_huge_term_that_never_binds_costs_no_accuracy():
    target = minimax(lambda x, p: jnp.array([9 / x[0, 0], 1 / x[0, 1], -1e9 * (1 + x[0, 0])]))
    assert jc.solve(target, jc.Scenario([[1, 0]])).allocation[0, 0] == pytest.approx(0.9, abs=1e-6)


def test_barely_feasible_is_told_from_barely_infeasible():
    def solved(budget):
        target = optimal(jc.criteria.a_optimality, constraints=[Budget(budget)])
        return jc.solve(target, jc.Scenario([[1, 0]], costs=[5, 1]), check=False)

    for budget in 1.01, 1.005, 1.0004:
        assert solved(budget).converged
        assert solved(budget).allocation[0, 0] == pytest.approx((budget - 1) / 4, abs=1e-8)
    assert solved(0.9999).status == jc.Status.INFEASIBLE


def test_a_comparison_is_no_constraint():
    target = optimal(jc.criteria.a_optimality, constraints=[lambda x, p: x[0, 0] <= 0.3])
    with pytest.raises(jc.InputError, match="for a <= b, return a - b"):
        jc.solve(target, jc.Scenario([[1, 0]]))
