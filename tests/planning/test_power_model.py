"""The choice of a power model, and what every kind must give its callers."""

import numpy as np
import pytest

import jaxcara as jc
from jaxcara.monitors import Posterior, Spending
from jaxcara.procedures import Complete, Thompson
from jaxcara.sizing.bracketing import from_close_guess
from jaxcara.sizing.power import choose_power_model, power_model

TWO, THREE = jc.Scenario([[0.5, 0]]), jc.Scenario([[0.5, 0.2, 0]])
SURVIVAL = jc.Scenario.survival(12, hazard_ratio=0.7, accrual={"period": 24}, duration=36)
LOOKS = Complete(monitoring=Spending(2))


@pytest.mark.parametrize(
    ("design", "scenario", "kind"),
    [
        (Complete(), THREE, "FixedSampleFormula"),
        (LOOKS, TWO, "GroupSequentialFormula"),
        (LOOKS, THREE, "SimulatedPower"),
        (Complete(monitoring=Posterior(2, superiority=0.99)), TWO, "SimulatedPower"),
        (Thompson(), TWO, "SimulatedPower"),
        (Thompson(), SURVIVAL, "EventDrivenPower"),
    ],
)
def test_each_trial_gets_its_kind(design, scenario, kind):
    assert choose_power_model(design, scenario.params.layout, None).__name__ == kind


@pytest.mark.parametrize("scenario", [TWO, SURVIVAL], ids=["normal", "survival"])
@pytest.mark.parametrize("design", [Complete(), LOOKS], ids=["fixed", "looks"])
def test_a_planned_trial_just_has_the_power(design, scenario):
    model = power_model(design, scenario, None, 0.05)
    trial = model.plan(0.8)
    assert (trial.patients, trial.is_simulated) == (model.size(0.8).patients, False)
    found = power_model(trial.design, trial.scenario, None, 0.05).power(trial.patients)
    assert 0.8 <= found.power < 0.81
    assert (trial.ending is None) == (scenario is TWO)
    if design is LOOKS:
        assert found.expected_size == trial.expected_sizes.in_scenario
        assert trial.expected_sizes.in_scenario < trial.expected_sizes.in_null <= trial.patients
    else:
        assert trial.expected_sizes is None


def test_a_sizes_note_does_not_stay_with_the_model():
    scenario = jc.Scenario.survival(12, hazard_ratio=0.7, accrual=20, duration=36, events=100)
    model = power_model(Complete(), scenario, None, 0.05)
    for _ in range(2):
        assert model.size(0.8).notes == ["That size is for 247 events, and not the scenario's 100."]
    assert model.notes == []


def test_a_search_from_a_close_guess_finds_the_least():
    for guess, least in np.random.default_rng(0).integers(2, 1000, (50, 2)).tolist():
        assert from_close_guess(least.__le__, guess, 2, 1000) == least
    assert from_close_guess((0).__le__, 50, 2, 1000) == 2
    assert from_close_guess((1001).__le__, 50, 2, 1000) is None
