"""Simulated trials, against Baldi Antognini and Zagoraiou (2012) and against a slow copy."""

import numpy as np
import pytest
import slow_coin
from baldi_antognini_zagoraiou import RULES
from jax.extend.random import threefry_2x32
from printed.bz import SHARES
from settings import Z, our_order, paper_scenario, paper_target

import jaxcara as jc

# Printed cells that the design as described does not give, by our order of strata. There the
# slow copy stands in for the print. Table 8's SDs in those strata look like Table 7's.
DISPUTED = {
    ("same", "skewed", "plain"): {"mean": [3]},
    ("same", "skewed", "step"): {"mean": [3]},
    ("crossing", "skewed", "plain"): {"sd": [1, 2]},
    ("crossing", "skewed", "step"): {"sd": [1, 2]},
    ("crossing", "skewed", "erade"): {"sd": [1, 2]},
}


def coin(rule):
    return jc.procedures.BiasedCoin(paper_target(), rule, burn_in=1)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("setting", SHARES, ids="-".join)
@pytest.mark.long_after_first
def test_tables_5_to_8(setting, rule):
    scenario = paper_scenario(*setting)
    result = jc.simulate(coin(RULES[rule]), scenario, patients=500, trials=2048)
    printed = our_order(SHARES[setting][list(RULES).index(rule)].T)
    expected = dict(zip(["mean", "sd"], printed, strict=True))
    for name, strata in DISPUTED.get((*setting, rule), {}).items():
        uniforms = np.random.default_rng(0).random((500, 3, 500))
        count, *_ = slow_coin.trials(scenario.params, slow_coin.FORMULAS[rule], uniforms, 18)
        slow = count[..., 0] / count.sum(2)
        expected[name][strata] = {"mean": slow.mean(0), "sd": slow.std(0, ddof=1)}[name][strata]
    # The reference has its own Monte Carlo error, from 500 trials, and is rounded to 0.001.
    share, both = result["allocation"], np.sqrt(1 + result.trials / 500)
    for found, error, name in [(share.mean, share.error, "mean"), (share.sd, share.sd_error, "sd")]:
        np.testing.assert_array_less(
            abs(found[:, 0] - expected[name]), Z * both * error[:, 0] + 5e-4
        )
    assert result.unconverged == 0


def documented_uniforms(seed, trials, patients):
    """The random numbers of each patient, from JAX's own generator."""
    trial, patient = np.meshgrid(np.arange(trials), np.arange(patients))

    def words(stream):
        counts = np.stack([trial, 16 * patient + stream]).astype(np.uint32)
        return np.asarray(threefry_2x32(np.array([0, seed], np.uint32), counts))

    high, low = words(1)
    return np.stack([*(words(0) + 0.5), high + ((low >> 12) + 0.5) / 2**20], 1) / 2**32


@pytest.mark.parametrize("rule", slow_coin.FORMULAS)
@pytest.mark.long_after_first
def test_each_trial_equals_the_slow_copy(rule):
    scenario = paper_scenario("crossing", "skewed")
    result = jc.simulate(coin(RULES[rule]), scenario, patients=150, trials=600, seed=5)
    uniforms = documented_uniforms(5, 600, 150)
    n, total, squares = slow_coin.trials(scenario.params, slow_coin.FORMULAS[rule], uniforms)
    np.testing.assert_array_equal(result["patients"].values, n)
    full = (n > 1).all((1, 2))
    n, total, squares = n[full], total[full], squares[full]
    mean, variance, weights = total / n, (squares - total**2 / n) / (n - 1), n.sum(2) / 150
    effect = (weights * (mean[..., 0] - mean[..., 1])).sum(1)
    expected = {
        "estimate": mean,
        "effect": effect[:, None],
        "statistic": effect**2 / (weights**2 * (variance / n).sum(2)).sum(1),
        "mean_response": total.sum((1, 2)) / 150,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(result[name].values[full], values, atol=1e-8)


def test_a_trial_depends_on_the_seed_and_its_number_alone():
    def run(**settings):
        return jc.simulate(
            coin(RULES["step"]), paper_scenario("same", "skewed"), patients=150, **settings
        )

    whole = run(trials=2500)
    same = [run(trials=2500, threads=1), run(trials=2500, threads=5, chunk_size=37), run(trials=3)]
    for name, measure in whole.measures.items():
        for other in same:
            np.testing.assert_array_equal(other[name].values, measure.values[: other.trials])
        for other in same[:2]:
            np.testing.assert_array_equal(other[name].sd, measure.sd)
    for seed in (1, 2**32):
        assert (run(trials=3, seed=seed)["effect"].values != same[2]["effect"].values).all()


def test_changing_a_number_does_not_compile_again(compilations):
    jc.simulate(coin(RULES["step"]), paper_scenario("same", "uniform"), patients=100, trials=10)
    compilations.clear()
    target = jc.targets.compound("D", jc.weights.ChiSquare(3, scale=2, threshold=0.1))
    design = jc.procedures.BiasedCoin(target, jc.rules.ReinforcedStep(0), burn_in=3, smoothing=1)
    scenario = jc.Scenario(
        {"x": [1, 0, 3, 2], "y": 1}, 2, covariates={"a": ["a", "b"], "b": [5, 6]}, costs=[2, 3]
    )
    jc.simulate(design, scenario, patients=120, trials=700, seed=2**40, alpha=0.1)
    jc.solve(target, scenario)
    assert not compilations
    jc.solve(jc.targets.optimal(lambda a, p: (1 / a).sum()), scenario)
    assert compilations


def test_estimates_keep_their_accuracy_a_million_sds_from_zero():
    near = paper_scenario("crossing", "skewed")
    far = jc.Scenario(
        near.params.mean + 1e6, prevalence=near.params.prevalence, covariates=near.covariates
    )
    at_zero, shifted = (
        jc.simulate(coin(RULES["smooth"]), s, patients=200, trials=50) for s in (near, far)
    )
    np.testing.assert_array_equal(shifted["patients"].values, at_zero["patients"].values)
    # Each response is rounded by 1e6 * 2^-53. Sums of raw squares would be off by 1e-4.
    np.testing.assert_allclose(shifted["statistic"].values, at_zero["statistic"].values, rtol=1e-8)
