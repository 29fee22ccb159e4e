"""A family, an estimator and a batch of trials, written with the public names alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from new_family import NegativeBinomial
from scipy import stats
from settings import ROOT, Z

import jaxcara as jc

COUNTS = jc.Scenario({"new": 1.2, "control": 2}, response=NegativeBinomial(2), better="lower")


def test_negative_binomial_quantiles_are_scipys(x64):
    levels = np.random.default_rng(0).uniform(size=500)
    for mean in 0.05, 30.0:
        ours = jax.vmap(NegativeBinomial(0.7).quantile, (0, None, None))(levels, mean, mean + 1)
        np.testing.assert_array_equal(ours, stats.nbinom.ppf(levels, 0.7, 0.7 / (0.7 + mean)))


def test_a_negative_binomial_trial_has_its_target_its_size_and_its_power():
    design = jc.procedures.BiasedCoin(jc.targets.neyman(), burn_in=10)
    sds = np.sqrt([1.2 + 1.2**2 / 2, 4])
    patients = jc.sample_size(design, COUNTS)
    assert patients == np.ceil((stats.norm.isf([0.025, 0.1]).sum() * sds.sum() / 0.8) ** 2)
    result = jc.simulate(design, COUNTS, patients=patients, trials=2000)
    np.testing.assert_allclose(result.target[0], sds / sds.sum())
    assert abs(result.rejection_rate - 0.9) < Z * result["rejection"].error
    assert abs(result["coverage"].mean - 0.95) < Z * result["coverage"].error


def test_a_study_names_its_own_family_estimator_and_constraints(tmp_path):
    (tmp_path / "own.py").write_text(
        (ROOT / "examples/new_family.py").read_text()
        + """
class Swapped(jc.estimators.Estimator):
    def fit(self, data, smoothing):
        own = jc.estimators.CellMeans().fit(data, smoothing)
        return own._replace(mean=own.mean[:, ::-1])
def variances(allocation, params):
    return params.variance / allocation
def capped(allocation, params, most):
    return allocation - most
"""
    )
    (tmp_path / "study.toml").write_text("""
[trial]
arms = ["new", "control"]
response = { name = "custom", function = "own.py:NegativeBinomial", settings = { size = 1 } }
[covariates]
sex = ["f", "m"]
[scenarios.e]
mean = { new = 1, control = 2 }
[designs.own]
procedure = "biased-coin"
estimator = { name = "custom", function = "own.py:Swapped" }
target = "neyman"
floor = { new = [0.7, 0.1], control = 0.1 }
[designs.worst]
procedure = "biased-coin"
[designs.worst.target]
name = "custom"
minimax = "own.py:variances"
constraints = [{ name = "custom", function = "own.py:capped", settings = { most = 0.7 } }]
""")
    study = jc.read_study(tmp_path / "study.toml")
    scenario, swapped = study.scenarios["e"], 3**0.5 / (1 + 3**0.5)
    found = jc.solve(study.designs["worst"].target, scenario)
    np.testing.assert_allclose(found.allocation, [[0.3, 0.7]] * 2, atol=1e-6)
    result = jc.simulate(study.designs["own"], scenario, patients=4000, trials=100)
    # The floor holds the first stratum, and early estimates move the second a little.
    np.testing.assert_allclose(result.allocation_mean[:, 0], [0.7, swapped], atol=0.01)
    table = pd.DataFrame({"arm": ["new"], "sex": ["f"], "response": [0.5]})
    with pytest.raises(jc.InputError, match="must be a count"):
        jc.read_patients(table, scenario)


def test_regression_takes_the_familys_own_variance(x64):
    import statsmodels.api as sm

    scenario = jc.Scenario({"a": [1, 4, 2], "b": [2, 3, 9]}, response=NegativeBinomial(2))
    run = jc.run_trial(jc.procedures.Complete(), scenario, patients=90)
    rows = np.c_[np.eye(3)[run.strata], run.arms == 0]
    family = sm.families.NegativeBinomial(alpha=1 / 2)
    fit = sm.GLM(np.asarray(run.responses), rows, family=family).fit(tol=1e-12).params
    expected = np.exp(rows[:, :3] @ fit[:3]).mean() * np.expm1(fit[3])
    assert jax.jit(jc.analyses.Regression())(run.data).estimate[0] == pytest.approx(expected, 1e-6)


def test_a_family_whose_parts_disagree_is_refused():
    class Mistaken(NegativeBinomial):
        def variance(self, mean):
            return mean

    with pytest.raises(jc.InputError, match=r"where they should have 2 and 1\.414"):
        jc.Scenario([[2, 2]], response=Mistaken(2))


def test_one_pure_trial_is_the_simulations_own(x64):
    scenario = jc.Scenario([[1, 0], [0, 2]], delay=3, accrual=1, missing=0.1)

    def design(gamma):
        return jc.procedures.BiasedCoin(jc.targets.neyman(), jc.rules.HuZhang(gamma), burn_in=3)

    def counts(gamma, key, trial):
        run = jc.run_trial(design(gamma), scenario, patients=80, seed=key, trial=trial)
        return jnp.zeros((2, 2)).at[run.strata, run.arms].add(1)

    batch = jax.jit(jax.vmap(jax.vmap(counts, (None, None, 0)), (0, None, None)))
    found = batch(jnp.array([0.0, 3]), jax.random.key(5), jnp.arange(6))
    for gamma, ours in zip((0, 3), found, strict=True):
        result = jc.simulate(design(gamma), scenario, patients=80, trials=6, seed=5)
        np.testing.assert_array_equal(ours, result["patients"].values)


def test_a_result_is_a_table_and_shows_itself():
    scenario = jc.Scenario({"<b>": 1, "control": 0})
    result = jc.simulate(jc.procedures.Complete(), scenario, patients=60, trials=7, track=[30])
    table = result.to_frame()
    np.testing.assert_array_equal(table["patients[all, <b>]"], result["patients"].values[:, 0, 0])
    assert table["path_allocation[30, all, control]"].shape == (7,)
    assert f"{result.mean_response:.4g}" in repr(result)
    assert "&lt;b&gt;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
