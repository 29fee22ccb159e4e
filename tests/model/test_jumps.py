"""Expectations over a quantile function that jumps."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtri
from scipy import stats

import jaxcara as jc
from jaxcara.model import jumps


def test_rare_events_have_their_rates():
    rates = np.array([[0.01, 0.5], [1e-5, 0.9999]])
    params = jc.Scenario.from_quantiles(lambda u: 1.0 * (u > 1 - rates)).params
    np.testing.assert_allclose(params.mean, rates, rtol=1e-9)
    np.testing.assert_allclose(params.variance, rates * (1 - rates), rtol=1e-9)


def test_scores_have_their_four_moments_however_near_their_steps_are():
    rng = np.random.default_rng(0)
    # Some categories are so rare that several steps lie between two neighbouring nodes.
    chances = rng.dirichlet([9, 0.05, 0.05, 9, 1, 0.2], (3, 2)) * 0.9994 + 1e-4
    scores, steps = np.array([-3, 0, 1, 2, 5, 10]), chances.cumsum(axis=-1)[..., :-1]
    scenario = jc.Scenario.from_quantiles(lambda u: jnp.asarray(scores)[(u > steps).sum(axis=-1)])
    mean = chances @ scores
    np.testing.assert_allclose(scenario.params.mean, mean, atol=1e-11)
    for power, found in enumerate(scenario.truth.moments(), 2):
        expected = (chances * (scores - mean[..., None]) ** power).sum(axis=-1)
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_jump_beside_a_slope_and_a_smooth_cell():
    def quantile(u):
        mixed = jnp.where(u > 0.97, 10 - jnp.log((1 - u) / 0.03), 0)
        return jnp.array([[mixed, 1 + 2 * ndtri(u)]])

    params = jc.Scenario.from_quantiles(quantile).params
    # On the slope, the trapezoid rule's error is of the order of its squared spacing, 0.016^2.
    np.testing.assert_allclose(params.mean[0, 0], 0.03 * 11, rtol=0.016**2)
    np.testing.assert_allclose([params.mean[0, 1], params.variance[0, 1]], [1, 4], rtol=1e-11)


def test_a_search_that_is_given_up_is_warned_of(monkeypatch):
    monkeypatch.setattr(jumps, "_MAX_VALUES", 1)
    with pytest.warns(jc.JaxcaraWarning, match="too many cells to search for jumps"):
        jc.Scenario.from_quantiles(lambda u: 1.0 * (u > jnp.array([[0.99, 0.5]])))


class Geometric(jc.families.Family):
    name, is_count = "geometric", True

    def variance(self, mean):
        return mean * (1 + mean)

    def quantile(self, level, mean, sd):
        return jnp.floor(-jnp.log1p(-level) / jnp.log1p(1 / mean))


def test_a_users_counts_have_their_probabilities(x64):
    params = jc.Scenario([[0.01, 2]], response=Geometric()).params
    values, weights = params.layout.family.nodes(params)
    for count in range(4):
        expected = stats.geom.pmf(count + 1, 1 / (1 + params.mean))
        np.testing.assert_allclose((weights * (values == count)).sum(0), expected, rtol=1e-8)
