"""Limits under a floor, and variances for responses that are far from normal."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcara as jc
from jaxcara import procedures as p


@pytest.mark.parametrize("design", [p.PlayTheWinner(floor=0.15), p.Urn(floor=0.15)])
def test_an_urns_floor_moves_the_other_arms_too(design):
    scenario = jc.Scenario([[0.1, 0.4, 0.9]], response="binary", better="lower")
    with pytest.warns(jc.JaxcaraWarning):
        shares = jc.asymptotics(design, scenario).allocation[0]
    # The second arm's balls are 0.6 b + 0.05 a + 0.45 * 0.15, and the first's likewise.
    balls = np.array([[0.9, 0.2, 0.45], [0.05, 0.6, 0.45]]) @ shares
    np.testing.assert_allclose(shares, [*(0.85 * balls / balls.sum()), 0.15], atol=1e-9)
    np.testing.assert_allclose(shares, [0.639, 0.211, 0.15], atol=5e-4)


def neyman_variance(kurtosis):
    """At SDs 2 and 1, with Hu and Zhang's rule at gamma = 2."""
    bound = (2 / 9) ** 2 * (kurtosis - 1) / 4 * (3 / 2 + 3)
    return (2 / 9 + 6 * bound) / 5


def test_the_variance_counts_a_quantile_functions_kurtosis():
    scenario = jc.Scenario.from_quantiles(lambda u: -jnp.log1p(-u) * jnp.array([[2, 1]]))
    found = jc.asymptotics(p.BiasedCoin(jc.targets.neyman()), scenario)
    np.testing.assert_allclose(found.variance, neyman_variance(9), rtol=1e-6)


def test_and_its_skewness():
    # SD over mean is constant for an exponential, whose sample mean and SD go together.
    scenario = jc.Scenario.from_quantiles(lambda u: -jnp.log1p(-u) * jnp.array([[2, 1]]))
    target = jc.targets.closed_form(lambda params: params.variance**0.5 / params.mean)
    found = jc.asymptotics(p.BiasedCoin(target), scenario)
    np.testing.assert_allclose(found.lower_bound, (2 - 2 + 1) * 4 / 16, rtol=1e-6)


def test_and_a_resampled_tables():
    y = np.random.default_rng(0).exponential(size=50)
    table = pd.DataFrame({"arm": np.repeat(["a", "b"], 50), "y": np.r_[2 * y, y]})
    with pytest.warns(jc.JaxcaraWarning, match="far from normal"):
        scenario = jc.read_earlier_trial(table, arm="arm", response="y").resampled()
    found = jc.asymptotics(p.BiasedCoin(jc.targets.neyman()), scenario)
    np.testing.assert_allclose(found.variance, neyman_variance(stats.kurtosis(y, fisher=False)))
