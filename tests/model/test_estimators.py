"""Running estimates, against NumPy on the raw responses."""

import jax
import numpy as np
import pytest
from scipy import optimize, special

import jaxcara as jc
from jaxcara.model.estimators import estimate

pytestmark = pytest.mark.usefixtures("x64")


@jax.jit
def record(data, stratum, arm, response):
    return data.with_assignment(stratum, arm).with_response(stratum, arm, response)


def data_of(cells, response="normal"):
    params = jc.Scenario(np.full((len(cells), 2), 0.5), response=response).params
    data = jc.procedures.TrialData.empty(params)
    for stratum, arm in np.ndindex(len(cells), 2):
        for value in cells[stratum][arm]:
            data = record(data, stratum, arm, float(value))
    return data


def test_each_pooling_and_its_fallback():
    data = data_of([[[1, 2, 6], [0, 4]], [[5], [1, 1, 4]], [[], [7]]])
    squares = {"first": 14, "second": 8, "fourth": 6}
    expected = {
        "pooled": np.full((3, 2), sum(squares.values()) / 5),
        "arm": np.tile([14 / 2, 14 / 3], (3, 1)),
        "cell": [[7, 8], [7, 3], [7, 14 / 3]],
    }
    for pooling, variance in expected.items():
        params = estimate(data, jc.estimators.CellMeans(), pooling, 0.5)
        np.testing.assert_allclose(params.variance, variance)
    np.testing.assert_allclose(params.mean, [[3, 2], [5, 2], [7, 7]])
    np.testing.assert_allclose(params.prevalence, [0.5, 0.4, 0.1])


def test_equal_binary_data_tie_exactly_in_any_order():
    rng = np.random.default_rng(0)
    outcomes = rng.random(70) < 0.3
    cells = [[rng.permutation(outcomes), rng.permutation(outcomes)] for _ in range(3)]
    params = estimate(data_of(cells, "binary"), jc.estimators.CellMeans(), "cell", 0.5)
    assert (params.mean == (outcomes.sum() + 0.5) / 71).all()


def random_trial(rng, response, levels=7, patients=60):
    """Return a scenario's data, with each patient's stratum, arm and response."""
    grid = {"site": ["a", "b"], "age": np.linspace(20, 80, levels)}
    params = jc.Scenario(0.5, response=response, arms=["x", "y"], covariates=grid).params
    stratum, arm = rng.integers(0, [[2 * levels], [2]], (2, patients))
    y = rng.normal(1e6, 1, patients) if response == "normal" else rng.integers(0, 2, patients) * 1.0
    data = jc.procedures.TrialData.empty(params)
    for event in zip(stratum, arm, y, strict=True):
        data = data.with_assignment(*event[:2]).with_response(*event)
    return data, stratum, arm, y


@pytest.mark.long
def test_linear_regression_and_the_common_effect_are_least_squares(x64):
    data, stratum, arm, y = random_trial(np.random.default_rng(0), "normal")
    site, age = np.asarray(data.grid).T
    x = np.c_[np.ones(14), site, age, age**2]
    found = estimate(data, jc.estimators.Regression("quadratic"), "arm", 0.5)
    for k in range(2):
        beta, squares, *_ = np.linalg.lstsq(x[stratum[arm == k]], y[arm == k] - 1e6)
        np.testing.assert_allclose(found.mean[:, k] - 1e6, x @ beta, atol=1e-8)
        np.testing.assert_allclose(found.variance[:, k], squares[0] / ((arm == k).sum() - 4))
    found = estimate(data, jc.estimators.CommonEffect(), "pooled", 0.5)
    x = np.c_[arm == 0, stratum[:, None] == np.unique(stratum)]
    beta, squares, rank, _ = np.linalg.lstsq(x, y - 1e6)
    np.testing.assert_allclose(found.mean[:, 0] - found.mean[:, 1], beta[0], atol=1e-8)
    np.testing.assert_allclose(found.variance, squares[0] / (60 - rank))


def test_logistic_regression_maximizes_the_likelihood(x64):
    data, stratum, arm, y = random_trial(np.random.default_rng(1), "binary")
    x = np.c_[np.ones(14), data.grid / np.array([1, 50])]
    found = estimate(data, jc.estimators.Regression(), "arm", 0.0).mean
    for k in range(2):
        rows, own = x[stratum[arm == k]], y[arm == k]
        root = optimize.root(lambda b, r=rows, o=own: (o - special.expit(r @ b)) @ r, np.zeros(3))
        np.testing.assert_allclose(found[:, k], special.expit(x @ root.x), atol=1e-8)
    saturated = estimate(data, jc.estimators.Regression("strata"), "arm", 0.5).mean
    np.testing.assert_allclose(
        saturated, (data.observed * data.average + 0.5) / (data.observed + 1)
    )


def test_the_kernel_is_nadaraya_watson(x64):
    data, stratum, arm, y = random_trial(np.random.default_rng(2), "normal")
    site, age = np.asarray(data.grid).T
    near = np.exp(-(((age[:, None] - age[stratum]) / 15) ** 2) / 2) * (
        site[:, None] == site[stratum]
    )
    expected = [near[:, arm == k] @ y[arm == k] / near[:, arm == k].sum(1) for k in range(2)]
    found = estimate(data, jc.estimators.Kernel(15), "arm", 0.5).mean
    np.testing.assert_allclose(found.T, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("response", ["normal", "binary"])
@pytest.mark.parametrize(
    "estimator",
    [jc.estimators.CommonEffect(), jc.estimators.Regression("cubic"), jc.estimators.Kernel(0.1)],
)
def test_borrowing_is_finite_on_next_to_no_data(estimator, response, x64):
    run = jax.jit(lambda data: estimate(data, estimator, "arm", 0.5))
    for patients in range(5):
        found = run(random_trial(np.random.default_rng(patients), response, patients=patients)[0])
        assert np.isfinite(found.mean).all()
        assert (found.variance > 0).all()
