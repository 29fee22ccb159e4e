"""An analysis as a part: its choice, its settings, and its use under JAX and inside the loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from settings import central_difference
from tables import conclude, data_of, random_table

import jaxcara as jc
from jaxcara import analyses as a
from jaxcara import procedures as p
from jaxcara.inference.method import settings_of
from jaxcara.inference.results import Contrasts, Evidence
from jaxcara.spec.trial_spec import TrialSpec

COIN = p.BiasedCoin(jc.targets.neyman())
TESTS = [a.Wald(), a.Score(), a.MantelHaenszel(main_effects=True), a.Regression()]


@pytest.mark.parametrize(
    ("family", "levels", "patients", "design", "expected"),
    [
        ("normal", (2, 2), 120, COIN, {"test": "wald", "large_sample": True}),
        ("normal", (2, 2), 119, COIN, {"test": "wald", "large_sample": False}),
        ("normal", (2, 2), 119, p.Complete(), {"test": "regression"}),
        ("normal", (2, 2), 39, COIN, {"test": "regression"}),
        ("normal", (), 100, p.Complete(), {"test": "wald", "large_sample": True}),
        ("normal", (), 199, p.Complete([3, 1]), {"test": "wald", "large_sample": False}),
        ("binary", (2, 2), 400, COIN, {"test": "wald", "large_sample": True}),
        ("binary", (2, 2), 399, COIN, {"test": "mantel-haenszel", "main_effects": False}),
        ("binary", (2, 2), 139, p.PocockSimon(), {"main_effects": True}),
        ("binary", (61,), 600, p.Complete([3, 1]), {"main_effects": False}),
        ("binary", (), 899, p.PermutedBlock(4, [3, 1]), {"test": "score"}),
        ("binary", (), 29, p.Complete(), {"test": "mantel-haenszel"}),
        ("poisson", (), 99, p.Complete(), {"test": "mantel-haenszel"}),
        ("exponential", (16,), 240, p.Complete(), {"test": "score"}),
    ],
)
def test_the_default_follows_the_documented_table(family, levels, patients, design, expected):
    covariates = {f"x{j}": range(count) for j, count in enumerate(levels)}
    truth = jc.Scenario(0.5, response=family, arms=["a", "b"], covariates=covariates).truth
    spec = TrialSpec(design, truth, patients)
    assert expected.items() <= settings_of(spec.analysis, spec.layout).items()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: a.Wald(sides=3), "sides must be a whole number from 1 to 2"),
        (lambda: a.Wald(margin=-0.1), "margin must be above 0"),
        (lambda: a.Wald(margin=0.1, sides=2), "a margin makes the test one-sided"),
        (lambda: a.Wald(margin=10), "difference of rates: below 1"),
        (lambda: a.Wald(sides=1, comparisons="omnibus"), "has no direction"),
        (lambda: a.Wald(comparisons="dunnet"), "Did you mean 'dunnett'"),
        (lambda: a.Wald(comparisons="holm", critical_value=5), "no single critical_value"),
        (lambda: a.Wald(large_sample="no"), "true or false"),
        (lambda: a.Score(adjust="sex"), "must be a list of covariates"),
        (lambda: a.Score(adjust=["sx"]), "Did you mean 'sex'"),
        (lambda: a.Score(adjust=[1]), "unknown covariate 1"),
        (lambda: a.Custom(lambda data: 1.0), r"must return \(estimate, covariance\)"),
        (lambda: a.Custom(lambda data: (1.0, 1.0)), "an array of 2, one of 2 by 2"),
        (lambda: a.Custom(lambda data: np.log(data.average)), "cannot be traced"),
        (lambda: a.Custom(len, adjust=[]), "takes no adjust"),
        (lambda: "score", "must be one of jc.analyses"),
    ],
)
def test_refusals(make, message):
    scenario = jc.Scenario(0.5, response="binary", arms=[1, 2, 3], covariates={"sex": ["f", "m"]})
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(p.Complete(), scenario, patients=10, analysis=make())


@pytest.mark.parametrize("test", TESTS, ids=lambda test: test.name)
def test_no_conclusion_depends_on_units_or_on_the_order_of_levels_or_arms(test):
    for seed in range(5):
        table = random_table("normal", 90, (3, 2), ratio=(1, 2, 1), seed=seed)
        other = table.assign(y=1e6 - 30 * table.y, stratum=5 - table.stratum)
        other["arm"] = np.array([1, 0, 2])[table.arm]
        one, two = (conclude(test, data_of(t, "normal", (3, 2))) for t in (table, other))
        assert two.p_value == pytest.approx(one.p_value, rel=1e-7)
        np.testing.assert_allclose(two.estimate[::-1], -30 * one.estimate, rtol=1e-7)
        for flat in table.assign(y=0.1), table.assign(y=0.1 * table.stratum):
            found = conclude(test, data_of(flat, "normal", (3, 2)))
            assert (found.p_value, np.isnan(found.statistic), found.rejects) == (1, True, False)


@pytest.mark.parametrize(
    "test", [a.Wald(comparisons="dunnett"), a.Regression(), a.Score(margin=0.2, comparisons="holm")]
)
def test_under_jit_in_float32_it_concludes_as_on_the_host(test):
    data = data_of(random_table("normal", 40, (2,), ratio=(1, 1, 1)), "normal", (2,))
    found, expected = jax.jit(lambda data: test(data, 0.3))(data), conclude(test, data, 0.3)
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3)


def test_a_statistic_has_a_gradient_through_the_fit_at_a_margin(x64):
    data = data_of(random_table("binary", 40), "binary")
    by_margin = jax.jit(lambda margin: a.Score(margin=margin)(data).statistic)
    np.testing.assert_allclose(
        jax.grad(by_margin)(0.2), central_difference(by_margin, 0.2), rtol=1e-6
    )


def test_deciding_alone_gives_the_same_decisions():
    z, covariance = np.random.default_rng(0).normal(1, 1, (2000, 3)), (np.eye(3) + 1) / 2
    found = Contrasts(z, z, np.tile(covariance, (2000, 1, 1)), freedom=np.full(z.shape, 12.0))
    test, evidence = a.Wald(comparisons="dunnett"), Evidence((z**2).max(1), z, found)
    quick, full = (test.judge(evidence, 0.05, flag) for flag in (True, False))
    np.testing.assert_array_equal(quick.arm_rejects, full.arm_p_values < 0.05)


class UntilProven(p.Procedure):
    def choose(self, state, data, stratum):
        is_proven = a.Wald(sides=1)(data, 0.01).rejects & (data.observed.min() > 1)
        return p.Choice(jnp.where(is_proven, jnp.array([0.9, 0.1]), 0.5), state)


def test_an_analysis_runs_inside_the_patient_loop():
    scenario = jc.Scenario({"a": 1, "b": 0})
    table = jc.simulate_patients(UntilProven(), scenario, patients=60)

    def is_proven(known):
        a, b = (known.response[known.arm == arm] for arm in "ab")
        test = stats.ttest_ind
        return (
            min(len(a), len(b)) > 1 and test(a, b, equal_var=False, alternative="greater")[1] < 0.01
        )

    expected = [0.9 if is_proven(table[:count]) else 0.5 for count in range(60)]
    assert table["probability a"].tolist() == expected
    assert 0.9 in expected
    result = jc.simulate(UntilProven(), scenario, patients=60, trials=1)
    assert result["patients"].mean[0, 0] == (table.arm == "a").sum()
