"""C1 to C5 in closed form, against the whole information matrix."""

import functools

import jax
import numpy as np
import pytest
from settings import random_scenario

import jaxcara as jc


def covariance(levels, allocation, params):
    """Invert X'WX, with each arm's intercept, main effects and interactions in a block."""
    dummies = [np.column_stack([np.ones(count), np.eye(count)[:, 1:]]) for count in levels]
    regressors = functools.reduce(np.kron, dummies)
    design = np.kron(np.eye(allocation.shape[1]), regressors)
    weights = (params.prevalence[:, None] * allocation / params.variance).T.ravel()
    return np.linalg.inv(design.T @ (weights[:, None] * design))


@pytest.mark.parametrize(
    ("levels", "arms"), [((3,), 2), ((2, 2), 2), ((3, 4), 2), ((2, 3, 2), 2), ((2, 3), 3)]
)
def test_closed_forms(levels, arms, x64):
    rng = np.random.default_rng(sum(levels))
    params = random_scenario(rng, levels, arms).params
    strata = len(params.prevalence)
    allocation = rng.dirichlet(np.full(arms, 3), strata)
    whole = covariance(levels, allocation, params)
    is_effect = np.arange(strata * arms) % strata > 0
    effects = whole[np.ix_(is_effect, is_effect)]
    expected = [
        (jc.criteria.d_optimality, np.linalg.det(whole)),
        (jc.criteria.ds_optimality, np.linalg.det(effects)),
        (jc.criteria.a_optimality, np.trace(whole)),
        (jc.criteria.as_optimality, np.trace(effects)),
    ]
    if arms == 2:
        contrast = np.hstack([np.eye(strata - 1), -np.eye(strata - 1)])
        expected.append((jc.criteria.as_optimality, np.trace(contrast @ effects @ contrast.T)))
    found = jax.jit(lambda: [criterion(allocation, params) for criterion, _ in expected])()
    np.testing.assert_allclose(found, [value for _, value in expected], rtol=1e-9)
