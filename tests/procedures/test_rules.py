"""The rules, against the formulas and conditions (i) to (iv) of Baldi Antognini and Zagoraiou."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import erf, erfinv

import jaxcara as jc

pytestmark = pytest.mark.usefixtures("x64")


def odds_rule(push):
    return lambda x, y, z: y * push(x, y, z) / (y * push(x, y, z) + (1 - y) * push(1 - x, 1 - y, z))


# Each rule, with its formula for the first of two arms in one of two strata.
RULES = {
    "plain": (jc.rules.Plain(), lambda x, y, z: y),
    "hu-zhang": (jc.rules.HuZhang(1.5), odds_rule(lambda x, y, z: (y / x) ** 1.5)),
    "by prevalence": (
        jc.rules.ReinforcedHuZhang(1.5),
        odds_rule(lambda x, y, z: (y / x) ** (0.75 / z)),
    ),
    "erf": (jc.rules.Erf(), odds_rule(lambda x, y, z: erf(y / x * erfinv(y)) / y)),
    "transformed": (
        jc.rules.Transformed(jnp.sinh, jnp.arcsinh, jnp.sqrt),
        odds_rule(lambda x, y, z: np.sinh((y / x) ** 0.5 * np.arcsinh(y)) / y),
    ),
    "erade": (jc.rules.Erade(0.6), lambda x, y, z: np.where(x < y, 1 - 0.6 * (1 - y), 0.6 * y)),
    "smooth": (jc.rules.ReinforcedSmooth(2), odds_rule(lambda x, y, z: (1 - (x - y)) ** (2 / z))),
    "step": (
        jc.rules.ReinforcedStep(0.4),
        odds_rule(lambda x, y, z: np.where(x < y, 1.4, 0.6) ** (1 / (2 * z))),
    ),
    "atkinson": (jc.rules.Atkinson(), odds_rule(lambda x, y, z: ((1 - x) / (1 - y)) ** 2)),
    "family": (
        jc.rules.Reinforced(jnp.square, jnp.sqrt, lambda x, y: 1 - (x - y), lambda z: 1 / z),
        odds_rule(lambda x, y, z: (1 - (x - y)) ** (2 / z)),
    ),
}
each_rule = pytest.mark.parametrize("name", RULES)


def batched(rule):
    return jax.jit(jax.vmap(lambda x, y, z: rule(x, y, jnp.array([z, 1 - z]), 0)))


@each_rule
def test_formula_and_conditions(name):
    rule, formula = RULES[name]
    run = batched(rule)

    def phi(x, y, z):
        return np.asarray(run(np.stack([x, 1 - x], 1), np.stack([y, 1 - y], 1), z)[:, 0])

    x, y, z = np.random.default_rng(0).uniform(0.02, 0.93, (3, 2000))
    here = phi(x, y, z)
    np.testing.assert_allclose(here, formula(x, y, z), atol=1e-12)
    assert (phi(x + 0.05, y, z) <= here + 1e-12).all()  # (i)
    assert (phi(x, y + 0.05, z) >= here - 1e-12).all()
    np.testing.assert_allclose(phi(x, x, z), x, atol=1e-12)  # (ii)
    assert (np.sign(x - y) * (phi(x, y, z + 0.05) - here) >= -1e-12).all()  # (iii)
    np.testing.assert_allclose(phi(1 - x, 1 - y, z), 1 - here, atol=1e-12)  # (iv)


@each_rule
def test_three_arms_on_the_boundary_and_in_rare_strata(name):
    rng = np.random.default_rng(1)
    counts = rng.integers(0, 3, (2, 3000, 3)) * np.array([1, 1, 5])
    counts[..., 0] += counts.sum(-1) == 0
    x, y = counts / counts.sum(-1, keepdims=True)
    z = rng.choice([1e-7, 1e-3, 0.5, 1], 3000)
    run = batched(RULES[name][0])
    found = np.asarray(run(x, y, z))
    assert (found >= 0).all()
    np.testing.assert_allclose(found.sum(1), 1, atol=1e-12)
    assert (found[y == 0] == 0).all()
    np.testing.assert_allclose(run(x[:, ::-1], y[:, ::-1], z)[:, ::-1], found, atol=1e-7)
    np.testing.assert_allclose(run(y, y, z), y, atol=1e-7)


@pytest.mark.parametrize("name", ["erade", "step"])
def test_the_solvers_error_does_not_break_a_tie(name):
    target = np.array([0.5 + 1e-8, 0.5 - 1e-8])
    np.testing.assert_allclose(RULES[name][0](np.full(2, 0.5), target, np.ones(1), 0), target)


def test_atkinson_toward_balance_is_the_d_a_optimal_coin_for_three_arms():
    counts = np.array([2, 3, 7])
    reduction = counts.sum() / counts - 1
    found = jc.rules.Atkinson()(counts / counts.sum(), np.full(3, 1 / 3), np.ones(1), 0)
    np.testing.assert_allclose(found, reduction / reduction.sum())
