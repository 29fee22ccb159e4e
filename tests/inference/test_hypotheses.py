"""The null that is made from a scenario, and which hypotheses a scenario makes true."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from settings import Z

import jaxcara as jc
from jaxcara import analyses as a
from jaxcara.inference.hypotheses import null_arms, null_scenario
from jaxcara.monitoring.claims import Claims

TABLE = pd.DataFrame({"arm": ["new", "control"] * 6, "y": [9, 1, 7, 2, 8, 3, 6, 1, 9, 2, 5, 3]})


@pytest.mark.parametrize(
    "make",
    [
        lambda: jc.Scenario([[5, 1.5]], drift=[[3, 1]], better="lower"),
        lambda: jc.Scenario([[5, 2]], response="poisson", better="lower"),
        lambda: jc.Scenario.from_quantiles(lambda u: u * jnp.array([[9, 4]]), better="lower"),
        lambda: jc.read_earlier_trial(TABLE, arm="arm", response="y", better="lower").resampled(),
    ],
    ids=["drift", "counts", "quantiles", "resampled"],
)
def test_a_made_null_draws_responses_on_the_margin(make):
    test = a.Wald(margin=0.5)
    null = null_scenario(test, make())
    assert null_arms(test, null.truth).all()
    table = jc.simulate_patients(jc.procedures.Complete(), null, patients=2000)
    arms = table.groupby("arm").response
    found, error = (each[list(null.arms)].to_numpy() for each in (arms.mean(), arms.sem()))
    np.testing.assert_array_less(abs(found - [2.5, 2]), Z * error)


def test_a_hypothesis_is_true_only_in_every_stratum_and_throughout():
    mean = {"worse": -1, "slightly": -0.2, "same": 0, "mixed": [-1, 1], "late": 0, "control": 0}
    drift = dict.fromkeys(mean, 0) | {"late": 1}
    truth = jc.Scenario(mean, drift=drift).truth
    assert list(null_arms(a.Wald(), truth)) == [False, False, True, False, False]
    assert list(null_arms(a.Wald(sides=1), truth)) == [True, True, True, False, False]
    assert list(null_arms(a.Wald(margin=0.5), truth)) == [True, False, False, False, False]


EACH = a.Wald(comparisons="dunnett")
BEST = jc.monitors.Posterior(2, superiority=0.99)


@pytest.mark.parametrize("better", ["higher", "lower"])
@pytest.mark.parametrize(
    ("means", "test", "monitor", "errors", "favoured", "is_partial"),
    [
        ([1, 0], a.Wald(), None, [], [0], False),
        ([-1, 0], a.Wald(), None, [], [1], False),
        ([-1, 0], a.Wald(sides=1), None, [0, 1], [], False),
        ([0, 0], a.Wald(margin=0.5), None, [], [0], False),
        ([1, 0, 0], EACH, None, [1, 2], [0], True),
        ([1, -1, 0], EACH, None, [], [0], False),
        ([-1, 0, 0], EACH, None, [1, 2], [2], True),
        ([1, -1, 0], EACH.replace(sides=1), None, [1, 2], [0], True),
        ([1, 0, 0], a.Wald(comparisons="omnibus"), None, [1, 2], [0], False),
        ([0, 1, 1], EACH, BEST, [0, 1, 2], [], True),
        ([1, 2, 0], EACH, BEST, [0, 2], [1], True),
        ([0, 0, 1], EACH, BEST, [0, 1], [2], True),
        ([0, 0, 1], EACH.replace(sides=1), BEST, [0, 1], [], False),
    ],
)
def test_the_right_and_wrong_claims(means, test, monitor, errors, favoured, is_partial, better):
    sign = 1 if better == "higher" else -1
    claims = Claims.of(test, jc.Scenario([sign * np.array(means)], better=better).truth, monitor)
    assert list(np.flatnonzero(claims.true_nulls)) == errors
    assert list(np.flatnonzero(claims.favoured)) == favoured
    assert claims.is_partial_null == is_partial


def test_an_arm_that_helps_only_a_rare_stratum_has_no_right_win():
    truth = jc.Scenario([[1, 0], [-1, 0]], prevalence=[0.2, 0.8]).truth
    assert list(Claims.of(a.Wald(), truth).favoured) == [False, True]
    one_sided = Claims.of(a.Wald(sides=1), truth)
    assert not one_sided.favoured.any()
    assert not one_sided.true_nulls.any()


def test_effects_that_cancel_over_the_strata_leave_no_power_but_an_omnibus_tests():
    truth = jc.Scenario([[0.6, 0, 0], [-0.6, 0, 0]]).truth
    for test in a.Wald(sides=1), a.Wald(comparisons="dunnett"):
        assert not Claims.of(test, truth).favoured.any()
    assert Claims.of(a.Wald(comparisons="omnibus"), truth).favoured.any()
