"""No formula takes a user's subclass to behave as its parent does."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from settings import Z

import jaxcara as jc
from jaxcara.analyses import LogRank, Wald
from jaxcara.monitors import Decision, Spending
from jaxcara.procedures import Choice, Complete, Urn
from jaxcara.sizing.power import power_model

EFFECT = jc.Scenario([[0.5, 0]])
SURVIVAL = jc.Scenario.survival(12, hazard_ratio=0.7, accrual={"period": 24}, events=250)


class Never(Spending):
    def decide(self, look):
        return Decision()


class Lopsided(Complete):
    def choose(self, state, data, stratum):
        return Choice(jnp.array([0.9, 0.1]), state)


class Declared(Lopsided):
    def aim(self):
        return jc.targets.fixed([9, 1])


class Strict(Wald):
    def judge(self, evidence, alpha, only_decides=False):
        return super().judge(evidence, alpha / 10, only_decides)


class OtherRanks(LogRank):
    def against(self, data, null):
        return super().against(data, null)


class Cautious(Spending):
    name = "cautious"
    alpha: float = 0.04


class Measured(Complete):
    def measures(self, state):
        return {"mine": jnp.zeros(())}


@pytest.mark.parametrize(
    ("design", "scenario", "analysis", "is_simulated"),
    [
        (Complete(monitoring=Never(3)), EFFECT, None, True),
        (Complete(monitoring=Never(3)), SURVIVAL, None, True),
        (Lopsided(), EFFECT, None, True),
        (Lopsided(monitoring=Spending(3)), EFFECT, None, True),
        (Lopsided(), SURVIVAL, None, True),
        (Complete(), EFFECT, Strict(), True),
        (Complete(), SURVIVAL, OtherRanks(), True),
        (Measured(monitoring=Cautious(3)), EFFECT, None, False),
        (Measured(monitoring=Cautious(3)), SURVIVAL, None, False),
        (Declared(), EFFECT, None, False),
    ],
)
def test_only_a_subclass_that_behaves_otherwise_is_simulated(
    design, scenario, analysis, is_simulated
):
    assert power_model(design, scenario, analysis, 0.05).has_formula != is_simulated


def test_a_monitor_that_never_rejects_has_no_power():
    assert jc.power(Complete(monitoring=Never(3)), EFFECT, patients=200) == 0


@pytest.mark.long
def test_a_subclass_has_the_power_of_its_own_shares():
    scenario, patients = jc.Scenario([[0.15, 0]]), 2000
    expected = stats.norm.sf(1.959964 - 0.15 * (patients * 0.09) ** 0.5)
    found = jc.power(Lopsided(), scenario, patients=patients)
    assert abs(found - expected) < Z * (0.25 / 10_000) ** 0.5


def test_theory_claims_nothing_of_a_subclass():
    class Leaky(Urn):
        def record_response(self, state, data, stratum, arm, response):
            return state

    with pytest.raises(jc.InputError, match="Lopsided does not allocate as its parent"):
        jc.asymptotics(Lopsided(), EFFECT)
    with pytest.warns(jc.JaxcaraWarning, match="no formula for the variance"):
        found = jc.asymptotics(Declared(), EFFECT)
    np.testing.assert_allclose(found.allocation, [[0.9, 0.1]])
    assert np.isnan(found.variance).all()
    with pytest.raises(jc.InputError, match="Leaky changes how the urn works"):
        jc.urn_theory(Leaky(), jc.Scenario([[0.7, 0.4]], response="binary"))


def test_a_search_needs_a_test_that_its_critical_value_decides():
    with pytest.raises(jc.InputError, match="Strict has its own method judge"):
        jc.calibrate(Complete(), EFFECT, patients=50, analysis=Strict())
    with pytest.raises(jc.InputError, match="so tuning it needs trials"):
        jc.tune(Lopsided([1, 1]), EFFECT, patients=50, setting="ratio", bounds=[1, 2], trials=0)


def test_a_subclasss_own_names_do_not_meet_ours():
    class Described(Complete):
        _description = "mine"

    class WithPrior(jc.monitors.Monitor):
        posterior_prior: float
        reported_bounds: float

        def decide(self, look):
            return Decision(wins=look.z > self.reported_bounds)

    assert power_model(Described(), EFFECT, None, 0.05).has_formula
    assert WithPrior(2, 0.5, 3.0).posterior_prior == 0.5
