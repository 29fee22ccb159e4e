"""The solvers, on problems with known answers."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial
from scipy import linalg, optimize
from settings import central_difference, paper_scenario, random_scenario, sweep, variance_times_cost

import jaxcara as jc

ONE = jc.Scenario([[1, 0]])

NOT_UNIQUE = "The optimum is not unique"


def solved(criterion, scenario=ONE, **settings):
    return jc.solve(jc.targets.optimal(criterion, **settings), scenario).allocation


def quadratic(root, centre, allocation, params):
    return jnp.sum((root @ (allocation - centre).ravel()) ** 2)


@pytest.mark.parametrize(("strata", "arms"), [(3, 2), (2, 4), (12, 2), (5, 4)])
@pytest.mark.long_after_first
def test_coupled_quadratics_with_floors_match_scipy(strata, arms):
    rng = np.random.default_rng(strata)
    size, scenario = strata * arms, jc.Scenario(np.zeros((strata, arms)))
    on_floor = 0
    for _ in range(10):
        root = rng.normal(size=(size, size)) + 2 * np.eye(size)
        centre = rng.normal(1 / arms, 0.6, (strata, arms))
        floor = rng.uniform(0, 0.6 / arms, arms) * (rng.random(arms) < 0.7)
        reference = optimize.minimize(
            lambda x, root=root, c=centre: np.sum((root @ (x - c.ravel())) ** 2) / size,
            np.full(size, 1 / arms),
            jac=lambda x, root=root, c=centre: 2 * root.T @ root @ (x - c.ravel()) / size,
            method="SLSQP",
            bounds=[(low, 1) for low in np.tile(floor, strata)],
            constraints=optimize.LinearConstraint(np.kron(np.eye(strata), np.ones(arms)), 1, 1),
            options={"ftol": 1e-14, "maxiter": 500},
        )
        found = solved(Partial(quadratic, root, centre), scenario, floor=floor)
        np.testing.assert_allclose(found.ravel(), reference.x, atol=1e-6)
        np.testing.assert_allclose(found.sum(1), 1, atol=1e-15)
        assert (found >= floor).all()
        on_floor += (found == floor).sum()
    assert on_floor > 5


def of_few_sums(own, shared, centre, allocation, params):
    sums = (shared * allocation).sum((1, 2))
    return (own * (allocation - centre) ** 2).sum() + (sums**2).sum() + sums[0] * sums[1]


@pytest.mark.parametrize(("strata", "arms"), [(9, 2), (7, 3)])
def test_a_quadratic_of_few_sums_takes_one_newton_step(strata, arms, x64):
    rng, scenario = np.random.default_rng(0), jc.Scenario(np.zeros((strata, arms)))
    own, shared = rng.uniform(1, 2, (strata, arms)), rng.normal(size=(3, strata, arms))
    shared -= shared.mean(2, keepdims=True)
    centre = rng.normal(1 / arms, 0.03, (strata, arms))
    target = jc.targets.optimal(Partial(of_few_sums, own, shared, centre))
    solution = jc.solve(target, scenario)
    flat, rows = shared.reshape(3, -1), np.kron(np.eye(strata), np.ones(arms))
    hessian = 2 * np.diag(own.ravel()) + flat.T @ [[2, 1, 0], [1, 2, 0], [0, 0, 2]] @ flat
    system = np.block([[hessian, rows.T], [rows, np.zeros((strata, strata))]])
    expected = np.linalg.solve(system, np.append(2 * own * centre, np.ones(strata)))
    np.testing.assert_allclose(solution.allocation.ravel(), expected[: own.size], atol=1e-14)
    assert solution.steps == 2


@pytest.mark.filterwarnings(f"ignore:{NOT_UNIQUE}")
@pytest.mark.parametrize(("strata", "arms"), [(12, 2), (6, 3)])
def test_few_sums_end_at_a_minimum_even_with_flat_or_concave_rows(strata, arms, x64):
    rng, scenario = np.random.default_rng(1), jc.Scenario(np.zeros((strata, arms)))
    gradient, hessian = (jax.jit(find(of_few_sums, 3)) for find in (jax.grad, jax.hessian))
    for case in range(60):
        own = rng.uniform(*[(0.1, 2), (-0.5, 2), (0, 0)][case % 3], (strata, arms))
        shared, centre = rng.normal(size=(3, strata, arms)), rng.normal(1 / arms, 0.4, own.shape)
        floor = rng.uniform(0, 0.2, arms) * (case % 2)
        found = solved(Partial(of_few_sums, own, shared, centre), scenario, floor=floor)
        slope = np.asarray(gradient(own, shared, centre, found, None))
        # No share above its floor would do better on another arm, and no free move curves down.
        is_free = found > floor + 1e-9
        assert (slope - slope.min(1, keepdims=True))[is_free].max() < 1e-6
        moves = linalg.null_space(np.kron(np.eye(strata), np.ones(arms))[:, is_free.ravel()])
        bends = np.asarray(hessian(own, shared, centre, found, None))[is_free][:, is_free]
        assert (np.linalg.eigvalsh(moves.T @ bends @ moves) > -1e-8).all()


def test_it_leaves_a_saddle_that_only_a_sum_bends():
    def criterion(a, p):
        return ((a[:, 0] - 0.5) ** 2).sum() - 0.5 * (a[:, 0] - 0.5).sum() ** 2

    with pytest.warns(jc.JaxcaraWarning, match=NOT_UNIQUE):
        found = solved(criterion, jc.Scenario(np.zeros((12, 2))))
    assert set(found[:, 0]) in ({0}, {1})


@pytest.mark.parametrize("solver", [None, optax.lbfgs()], ids=["newton", "lbfgs"])
def test_a_linear_criterion_ends_exactly_on_a_vertex(solver):
    scenario = jc.Scenario([[1, 3, 2], [5, 0, 0]])
    found = solved(lambda a, p: -(a * p.mean).sum(), scenario, solver=solver)
    assert found.tolist() == [[0, 1, 0], [1, 0, 0]]


@pytest.mark.parametrize("strata", [1, 12])
def test_it_leaves_a_maximum_at_the_start(strata):
    def double_well(a, p):
        return (((a[:, 0] - 0.5) ** 2 - 0.09) ** 2).sum()

    with pytest.warns(jc.JaxcaraWarning, match=NOT_UNIQUE):
        found = solved(double_well, jc.Scenario(np.zeros((strata, 2))))
    np.testing.assert_allclose(np.abs(found - 0.5), 0.3, atol=1e-9)


def test_it_leaves_a_saddle_with_a_zero_diagonal():
    with pytest.warns(jc.JaxcaraWarning, match=NOT_UNIQUE):
        found = solved(
            lambda a, p: (a[0, 0] - 0.5) * (a[1, 0] - 0.5), jc.Scenario(np.zeros((2, 2)))
        )
    assert sorted(found[:, 0]) == [0, 1]


def test_it_backs_out_of_a_region_where_the_criterion_is_nan():
    # Newton's first step from 0.5 lands past 0.9. The optimum has 1 / (0.9 - x) = 100.
    found = solved(lambda a, p: -100 * a[0, 0] - jnp.log(0.9 - a[0, 0]))
    assert found[0, 0] == pytest.approx(0.89, abs=1e-12)


@pytest.mark.parametrize("prevalence", [[0.2, 0.3, 0.5], np.arange(1, 13) / 78])
def test_a_singular_hessian_is_no_failure(prevalence):
    scenario = jc.Scenario(np.zeros((len(prevalence), 2)), prevalence=prevalence)
    with pytest.warns(jc.JaxcaraWarning, match=NOT_UNIQUE):
        found = solved(lambda a, p: jnp.cosh(p.prevalence @ a[:, 0] - 0.7), scenario)
    assert scenario.params.prevalence @ found[:, 0] == pytest.approx(0.7, abs=1e-9)


def affine(factor, offset, allocation, params):
    return factor * (params.variance / allocation).sum() + offset


@pytest.mark.parametrize(("factor", "offset"), [(1e-30, 0.0), (1e30, 0.0), (1.0, 1e10)])
@pytest.mark.parametrize("sd", [3, 1e5])
def test_the_answer_ignores_the_criterions_scale(factor, offset, sd):
    found = solved(Partial(affine, factor, offset), jc.Scenario([[0, 0]], [[sd, 1]]))
    assert found[0, 1] == pytest.approx(1 / (1 + sd), rel=1e-9)


def test_a_start_beside_a_barrier_is_not_taken_for_an_optimum(x64):
    target = jc.targets.optimal(Partial(affine, 1.0, 0.0))
    solution = jax.jit(target.solve)(ONE.params, jnp.array([[1e-9, 1 - 1e-9]]))
    assert solution.converged
    assert solution.allocation[0, 0] == pytest.approx(0.5, abs=1e-7)


def kinked(allocation, params):
    return jnp.abs(allocation[0, 0] - jnp.pi / 10) + allocation[0, 0] ** 2 / 2


def test_a_failed_solve_is_never_an_answer():
    target = jc.targets.optimal(kinked)
    with pytest.raises(jc.SolveError, match="smooth"):
        jc.solve(target, ONE)
    solution = jc.solve(target, ONE, check=False)
    assert not solution.converged
    assert solution.residual > 0.01
    assert np.isnan(jax.jit(target)(ONE.params)).all()
    with pytest.raises(jc.SolveError):
        target(ONE.params)


@pytest.mark.parametrize(
    "solver", [jc.solvers.Newton(max_steps=2), jc.solvers.Optax(optax.sgd(1e-4), max_steps=5)]
)
def test_running_out_of_steps_is_reported(solver):
    target = jc.targets.optimal(variance_times_cost, solver=solver)
    solution = jc.solve(target, jc.Scenario([[0, 0]], [[5, 1]]), check=False)
    assert solution.status == jc.Status.MAX_STEPS


@pytest.mark.parametrize(
    ("criterion", "settings", "message"),
    [
        (lambda a, p: jnp.log(-a.sum()), {}, "NaN or infinite"),
        (lambda a, p: jnp.nan, {}, "NaN or infinite"),
        (lambda a, p: a.sum(0), {}, r"one number, but returned an array of shape \(2,\)"),
        (lambda a, p: None, {}, "one number, not None"),
        (lambda a, p: np.log(a).sum(), {}, "use jax.numpy"),
        (lambda a, p: 1.0 if a[0, 0] > 0.5 else 0.0, {}, "jnp.where"),
        (variance_times_cost, {"floor": 0.6}, "add up to 1.2"),
        (variance_times_cost, {"floor": [0.1] * 3}, "one for each arm, not 3"),
        (variance_times_cost, {"solver": "adam"}, "optax optimizer"),
    ],
)
def test_bad_criteria_and_settings(criterion, settings, message):
    with pytest.raises(jc.InputError, match=message):
        solved(criterion, **settings)


def test_floors_that_fill_the_simplex_fix_the_allocation():
    assert solved(variance_times_cost, floor=[0.25, 0.75]).tolist() == [[0.25, 0.75]]


@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.02)], ids=["lbfgs", "adam"])
def test_optax_finds_newtons_answer(optimizer):
    scenario = paper_scenario("crossing", "skewed")
    newton, first_order = (
        jc.solve(jc.targets.compound("D", 0.9, floor=0.2, solver=solver), scenario).allocation
        for solver in (None, optimizer)
    )
    assert (newton == 0.2).any()
    np.testing.assert_allclose(first_order, newton, atol=1e-5)


@pytest.mark.parametrize(
    ("levels", "arms", "information"),
    sweep([((2, 2), 2, "Ds"), ((2,), 3, "A"), ((3, 4), 2, "D")], quick=[1]),
)
def test_implicit_derivatives_match_finite_differences(levels, arms, information, x64):
    rng = np.random.default_rng(arms)
    params = random_scenario(rng, levels, arms).params
    probe = rng.normal(size=params.mean.shape)
    bumps = rng.normal(size=(3, *params.mean.shape)) / 10

    def measured(x):
        changed = params.replace(
            mean=params.mean + x[0] * bumps[0],
            variance=params.variance + x[1] * bumps[1],
            prevalence=params.prevalence * (1 + x[2] * bumps[2, :, 0]),
        )
        target = jc.targets.compound(information, x[3], floor=x[4])
        allocation = target(changed)
        return (probe * allocation).sum(), allocation

    # Put the floor between the two smallest shares, so that one is held and the others are free.
    free = jc.solve(jc.targets.compound(information, 0.8), params).allocation
    x = np.array([0, 0, 0, 0.8, np.sort(free, None)[:2].mean()])
    both = jax.jit(jax.value_and_grad(measured, has_aux=True))
    (_, allocation), gradient = both(x)
    assert 0 < (allocation == x[4]).sum() < allocation.size - len(allocation)
    np.testing.assert_allclose(gradient, central_difference(lambda x: both(x)[0][0], x), atol=1e-6)


def test_second_derivatives_and_vmap_match_the_closed_form(x64):
    def share(sd):
        params = ONE.params.replace(variance=jnp.array([[sd**2, 1]]))
        return jc.solve(jc.targets.optimal(variance_times_cost), params).allocation[0, 0]

    sds = np.array([0.5, 1, 3])
    found = jax.jit(jax.vmap(jax.jacfwd(jax.grad(share))))(sds)
    np.testing.assert_allclose(found, -2 / (1 + sds) ** 3, rtol=1e-9)


def test_under_the_users_jit_it_works_in_their_precision():
    scenario, target = paper_scenario("same", "uniform"), jc.targets.compound("A", 0.7)
    solution = jax.jit(lambda: jc.solve(target, scenario))()
    assert solution.converged
    assert solution.allocation.dtype == np.float32
    np.testing.assert_allclose(
        solution.allocation, jc.solve(target, scenario).allocation, atol=1e-5
    )
