"""Every target: against the solver or SciPy, under grad, and in the biased coin."""

import jax
import numpy as np
import pytest
from cases import CASES, NORMAL, THREE
from scipy import linalg, optimize
from settings import Z, central_difference, random_scenario, sweep

import jaxcara as jc
from jaxcara import targets as t
from jaxcara.targets.target import settings_of
from jaxcara.tracing.compiling import run_once


@pytest.mark.parametrize(
    "name", sweep(CASES, quick=CASES.keys() - {"robust mse", "constrained, three arms"})
)
@pytest.mark.long_after_first
def test_gradients_match_finite_differences(name, x64):
    target, scenario = CASES[name]
    params = scenario.params
    fields = ("mean", "variance", "prevalence", "cost")
    rng = np.random.default_rng(0)
    moves = {field: 0.1 * rng.normal(size=getattr(params, field).shape) for field in fields}

    def moved(steps):
        return params.replace(
            **{f: getattr(params, f) + steps[i] * moves[f] for i, f in enumerate(fields)}
        )

    found = run_once(jax.jacrev(lambda steps: target(moved(steps))), np.zeros(4))
    expected = central_difference(
        lambda steps: jc.solve(target, moved(steps)).allocation, np.zeros(4), 1e-3
    )
    np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize(
    "name",
    sweep(CASES, quick=["cost", "neyman, Poisson", "zhang-rosenberger"]),
)
def test_the_coin_reaches_the_target_with_the_spread_that_theory_gives(name):
    target, scenario = CASES[name]
    design, patients = jc.procedures.BiasedCoin(target, burn_in=20), 4000
    result = jc.simulate(design, scenario, patients=patients, trials=256, chunk_size=256)
    theory, share = jc.asymptotics(design, scenario), result["allocation"]
    assert result.unconverged == 0
    # A share is a whole number of patients over its stratum's, which alone can cost this much.
    rounding = 1 / (patients * scenario.params.prevalence[:, None])
    np.testing.assert_array_less(abs(share.mean - theory.allocation), Z * share.error + rounding)
    np.testing.assert_array_less(
        abs(share.sd - np.sqrt(theory.variance / patients)), Z * share.sd_error
    )


@pytest.mark.parametrize(
    ("target", "arms", "binary"),
    [
        (t.compound_loss("D", 0.7), 2, False),
        (t.compound_loss("A", 0.65), 2, False),
        (t.compound_loss("A", 0.6, floor=[0.3, 0.1]), 2, True),
        (t.compound_loss("A", 0.85, ethics="failures"), 2, True),
        (t.compound_block(0.6), 2, False),
        (t.compound_block(0.9), 2, False),
        (t.cost(0.3), 2, True),
        (t.cost(0.3, comparisons="reference"), 4, False),
        (t.neyman(floor=0.22), 4, False),
        (t.rsihr(), 3, True),
        (t.zhang_rosenberger(), 3, False),
    ],
)
def test_the_solver_finds_each_closed_form_from_its_bare_criterion(target, arms, binary):
    rng = np.random.default_rng(2)
    bare = t.optimal(target.criterion, floor=target.floor)
    for _ in range(10):
        scenario = jc.Scenario(
            rng.uniform(0.05, 0.95, (3, arms)),
            None if binary else rng.uniform(0.3, 3, (3, arms)),
            response="binary" if binary else "normal",
            better="lower",
            prevalence=rng.dirichlet([4, 4, 4]),
            costs=rng.uniform(0.1, 1, arms),
        )
        found = jc.solve(bare, scenario).allocation
        np.testing.assert_allclose(jc.solve(target, scenario).allocation, found, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("regressors", ["none", "main-effects"])
def test_with_a_right_model_the_least_mse_is_theorem_3(arms, regressors):
    rng = np.random.default_rng(arms)
    sd = np.tile(rng.uniform(0.5, 2, arms), (3, 1))
    scenario = jc.Scenario(0 * sd, sd, prevalence=[0.2, 0.3, 0.5])
    shares = jc.solve(t.robust_variance(), scenario).allocation
    best = jc.solve(t.robust_mse(0, regressors), scenario).allocation
    if regressors == "none":
        # Without regressors only the arms' overall shares count.
        best = np.tile(scenario.params.prevalence @ best, (3, 1))
    criterion = jc.criteria.LimitingMse(0, regressors).__call__
    at_theorem, at_best = (run_once(criterion, a, scenario.params) for a in (shares, best))
    precision = shares[0] / sd[0] ** 2
    assert at_theorem == pytest.approx(precision.sum() / (arms * precision.prod()))  # (11)
    np.testing.assert_allclose(best, shares, atol=1e-6)
    assert at_best == pytest.approx(at_theorem)


def test_limiting_mse_is_formula_9(x64):
    rng = np.random.default_rng(0)
    params, z, f = (
        random_scenario(rng, (5,), 3).params,
        rng.normal(size=(5, 2)),
        rng.normal(size=(5, 3)),
    )
    allocation = rng.dirichlet([3, 3, 3], 5)
    v = np.array([[*np.eye(3)[i], *z[s]] for s in range(5) for i in range(3)])
    mass = (params.prevalence[:, None] * allocation).ravel()
    w = np.c_[linalg.null_space(np.ones((1, 3))).T, np.zeros((2, 2))] @ np.linalg.inv(
        v.T * mass @ v
    )
    covariance, bias = (
        w @ (v.T * mass * params.variance.ravel() @ v) @ w.T,
        w @ v.T @ (mass * f.ravel()),
    )
    expected = np.linalg.det(covariance) * (1 + bias @ np.linalg.solve(covariance, bias))
    assert jc.criteria.LimitingMse(f, z)(allocation, params) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("information", "arms", "floor"),
    sweep([("D", 2, 0), ("Ds", 2, 0.3), ("A", 3, 0), ("As", 4, 0.1)], quick=[2]),
)
def test_constrained_agrees_with_scipy_and_with_its_weight(information, arms, floor, x64):
    params = random_scenario(np.random.default_rng(arms), (3,), arms).params
    target = t.constrained(information, 0.7, floor=floor)
    found = jc.solve(target, params).allocation
    efficiency = jax.jit(
        lambda x: jc.criteria.inferential_efficiency(x.reshape(3, arms), params, information)
    )
    slope = (params.prevalence[:, None] * params.mean).ravel()
    expected = optimize.minimize(
        lambda x: -slope @ x,
        np.full(3 * arms, 1 / arms),
        method="SLSQP",
        bounds=[(max(floor, 1e-3), 1)] * (3 * arms),
        constraints=[
            {"type": "eq", "fun": lambda x: x.reshape(3, arms).sum(1) - 1},
            {"type": "ineq", "fun": lambda x: float(efficiency(x)) - 0.7},
        ],
        tol=1e-13,
    )
    np.testing.assert_allclose(found.ravel(), expected.x, atol=1e-5)
    weight = float(run_once(target.ethical_weight, params))
    same = jc.solve(t.compound(information, weight, floor=floor), params).allocation
    np.testing.assert_allclose(same, found, atol=1e-7)


@pytest.mark.long
def test_constrained_at_its_extremes(x64):
    target = t.constrained("D", 0.5, floor=0.4)
    np.testing.assert_allclose(jc.solve(target, NORMAL).allocation, [[0.6, 0.4], [0.4, 0.6]])
    for efficiency in (1e-4, 0.5, 1 - 1e-8):
        found = jc.solve(t.constrained("D", efficiency), jc.Scenario([[1e-9, 0]])).allocation
        assert found[0, 0] == pytest.approx((1 + (1 - efficiency) ** 0.5) / 2, abs=1e-8)
    assert jc.solve(t.constrained("A", 0.5), jc.Scenario([[0, 0]], [[3, 1]])).allocation[
        0, 0
    ] == pytest.approx(0.75)
    slope = jax.jit(jax.grad(lambda c: t.constrained("D", c)(jc.Scenario([[1, 0]]).params)[0, 0]))
    assert slope(0.75) == pytest.approx(-0.5)


def test_averaged_minimizes_the_weighted_mean():
    one, other = jc.Scenario([[0, 0]], [[3, 1]]), jc.Scenario([[0, 0]], [[1, 2]])
    sd = np.sqrt(0.25 * one.params.variance + 0.75 * other.params.variance)
    found = jc.solve(t.averaged(jc.criteria.a_optimality, [one, other], [1, 3]), other)
    np.testing.assert_allclose(found.allocation, sd / sd.sum())


@pytest.mark.parametrize(
    "target", [t.rsihr(), t.neyman(), t.play_the_winner(), t.compound_loss("A", 0.5)]
)
@pytest.mark.parametrize("rates", [[0, 0], [1, 1], [1, 0], [0.5, 1]])
def test_rates_of_zero_and_one(target, rates):
    found = jc.solve(target, jc.Scenario([rates], response="binary")).allocation
    assert found.sum() == pytest.approx(1)


def test_an_estimated_weight_that_is_not_positive_falls_back_in_its_own_stratum():
    scenario = jc.Scenario([[0.01, 0.01], [100, 900]], better="lower")
    with pytest.warns(jc.JaxcaraWarning, match="finite, feasible target"):
        result = jc.simulate(
            jc.procedures.BiasedCoin(t.cost(1), burn_in=5), scenario, patients=1000, trials=200
        )
    share = result["allocation"]
    assert abs(share.mean[1, 0] - 0.75) < Z * share.error[1, 0] + 1 / 500
    assert result.unconverged > 0


@pytest.mark.parametrize(
    ("make", "scenario", "message"),
    [
        (lambda: t.cost(1), jc.Scenario([[2, -1]], better="lower"), "is -1 for arm 2 in stratum 1"),
        (lambda: t.cost(0), jc.Scenario([[2, 1]], costs=[0, 1]), "must be positive, but is 0"),
        (lambda: t.cost(1.5), NORMAL, "at most 1"),
        (t.zhang_rosenberger, jc.Scenario([[0, 1]], better="lower"), "each mean must be positive"),
        (t.rsihr, NORMAL, "needs a binary response"),
        (t.play_the_winner, NORMAL, "needs a binary response"),
        (lambda: t.compound_ratio("D", 0.5), NORMAL, "needs a binary response"),
        (
            lambda: t.compound_ratio("D", 0.5),
            jc.Scenario([[1, 0.5]], response="binary"),
            "which is 0",
        ),
        (lambda: t.compound_loss("D", 0.5), THREE, "defined for two arms"),
        (lambda: t.compound_loss("Ds", 0.5), NORMAL, "'D', the determinant"),
        (lambda: t.bandyopadhyay_biswas(1), THREE, "defined for two arms"),
        (lambda: t.constrained("D", 1), NORMAL, "below 1"),
        (lambda: t.constrained("D", 0.9, floor=[0.8, 0]), NORMAL, "the highest is 0.4096"),
        (lambda: t.neyman(floor=0.4), THREE, "add up to 1.2"),
        (lambda: t.fixed([1, 2]), THREE, "ratio needs 3"),
        (lambda: t.robust_mse([[1, 2]]), NORMAL, "needs 2 rows"),
        (lambda: t.averaged(t.balanced(), [NORMAL]), NORMAL, "no single criterion"),
        (lambda: t.averaged(t.neyman(), [THREE]), NORMAL, "this trial's arms"),
    ],
)
def test_refusals(make, scenario, message):
    with pytest.raises(jc.InputError, match=message):
        jc.solve(make(), scenario)


def test_for_comparisons_with_the_reference_it_gets_the_square_root_of_their_number():
    found = jc.solve(t.neyman(comparisons="reference"), jc.Scenario(np.zeros((1, 5))))
    np.testing.assert_allclose(found.allocation, np.array([[1, 1, 1, 1, 2]]) / 6)


def test_a_target_declares_its_settings_by_its_fields():
    class Floored(jc.targets.Target):
        floor: float
        tilt: float

        def solve(self, params, start=None):
            raise NotImplementedError

    own = Floored(0.2, 1.0)
    assert settings_of(own) == (None, (), 0.2, None)
    np.testing.assert_allclose(own.least(jc.Scenario([[1, 0]]).params.layout), [[0.2, 0.2]])
    assert own.information_criterion() is None


def test_a_subclass_of_a_criterion_has_its_own_weight_and_information_reported():
    class Tilted(jc.criteria.LimitingMse):
        weight: object = None
        information: object = None

    params, information = jc.Scenario([[1, 0]]).params, jc.criteria.a_optimality
    target = t.optimal(Tilted(0, weight=lambda params: 0.25, information=information))
    assert (target.ethical_weight(params), target.information_criterion()) == (0.25, information)
    with pytest.raises(jc.InputError, match="weight must be from 0 to 1, but is 2"):
        t.optimal(Tilted(0, weight=lambda params: 2.0)).explain(params)


def test_a_target_describes_only_the_limits_that_it_has():
    limited = jc.targets.compound("D", 0.5, constraints=[jc.constraints.Budget(2)], floor=0.1)
    assert limited._description == (
        "{criterion}, subject to {constraints}, and no share below {floor}"
    )
    assert jc.targets.neyman()._description == "{criterion}"
    assert jc.targets.balanced()._description == "{formula}"
