import jax
import numpy as np
import pytest

from jaxcara.engine.randomness import indexed_category


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("skew", [0, 1, 12])
def test_the_indexed_category_is_that_of_a_search(skew, kind, x64):
    rng = np.random.default_rng(skew)
    # Whole weights with a total of 2^20 make every edge exact, so that draws can land on them.
    chances = rng.uniform(size=300) ** skew * (rng.uniform(size=300) < 0.8)
    chances[[0, -1]] = 0
    weights = rng.multinomial(2**20, chances / chances.sum())
    edges = np.cumsum(weights) / 2**20
    draws = np.r_[rng.uniform(size=999), edges[edges < 1], edges[edges > 0] - 2**-23].astype(kind)
    found = jax.jit(lambda p, u: jax.vmap(indexed_category(p))(u))(weights.astype(kind), draws)
    np.testing.assert_array_equal(found, np.searchsorted(edges, draws, "right"))
