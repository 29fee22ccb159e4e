"""Calibrating and tuning a monitor, checked by exact results and by fresh trials."""

import numpy as np
import pytest

import jaxcara as jc
from jaxcara.monitors import Custom, Decision, Posterior
from jaxcara.procedures import Complete, Thompson

pytestmark = pytest.mark.filterwarnings("ignore:The test statistic is undefined")
DESIGN, SCENARIO = (
    Thompson(0.5, monitoring=Posterior(2, 0.9, against="reference")),
    jc.Scenario([[0.75, 0.25]], response="binary"),
)


def exactly(design, *means):
    scenario = jc.Scenario([means], response="binary")
    return jc.simulate(design, scenario, patients=30, exact=True).rejection_rate


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The type I error is")
def test_the_exact_threshold_is_the_loosest_that_holds_the_level():
    found = jc.calibrate(DESIGN, SCENARIO, patients=30)
    assert found.exact
    assert found.worst_type_one_error == pytest.approx(exactly(DESIGN, *[found.worst_null] * 2))
    held, looser = (
        DESIGN.replace(monitoring=m)
        for m in (found.monitoring, found.monitoring.loosened(1.03, 0.05))
    )
    levels = [
        max(exactly(design, x, x) for x in np.linspace(0.1, 0.9, 9)) for design in (held, looser)
    ]
    assert levels[0] <= found.type_one_error <= 0.05 < levels[1]
    assert found.critical_value == found.monitoring.superiority


@pytest.mark.long
def test_a_simulated_threshold_holds_the_exact_level():
    found = jc.calibrate(DESIGN, SCENARIO, patients=30, exact=False, trials=4000, means=(0.5, 0.5))
    # The search aims 1.6 Monte Carlo errors of 0.0034 low, and may miss by four.
    assert 0.03 < exactly(DESIGN.replace(monitoring=found.monitoring), 0.5, 0.5) <= 0.05


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The best tempering is at the end")
def test_tune_moves_the_tempering_and_the_threshold():
    tuned = jc.tune(DESIGN.replace(cohort=15), SCENARIO, patients=30, power=0.7, trials=1000)
    assert (tuned.confirmed, tuned.setting) == (True, "tempering")
    null, options = (
        jc.Scenario([[0.5, 0.5]], response="binary"),
        {"patients": 30, "trials": 20_000, "seed": 1},
    )
    with pytest.warns(jc.JaxcaraWarning, match="The type I error is"):
        assert jc.simulate(DESIGN.replace(cohort=15), null, **options).is_inflated
    assert not jc.simulate(tuned.design, null, **options).is_inflated
    assert not jc.simulate(tuned.design, SCENARIO, **options).falls_short_of(0.7)
    assert tuned.mean_response["scenario 1"] > 0.55


def test_a_users_monitor_has_no_threshold_to_move():
    design = Complete(monitoring=Custom(2, lambda look: Decision(look.z > 2)))
    with pytest.raises(jc.InputError, match="no threshold"):
        jc.calibrate(design, SCENARIO, patients=30)


def test_the_level_does_not_count_on_futility_that_does_not_bind():
    design = Complete(monitoring=jc.monitors.Spending(2, futility=1))
    found = jc.calibrate(design, SCENARIO, patients=30)
    overruled = design.replace(monitoring=found.monitoring.replace(futility=None))
    assert max(exactly(overruled, x, x) for x in np.linspace(0.1, 0.9, 9)) <= 0.05
