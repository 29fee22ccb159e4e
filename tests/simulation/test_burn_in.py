"""The warning of a design that seldom adapts."""

import itertools

import numpy as np
import pytest

import jaxcara as jc
from jaxcara.procedures import Thompson
from jaxcara.simulation.burn_in import burn_in_notes, burn_in_share

PREVALENCE = np.array([0.7, 0.2, 0.1])
SCENARIO = jc.Scenario([[0.6, 0.4]] * 3, response="binary", prevalence=PREVALENCE)


@pytest.mark.parametrize("burn_in", [0, 1, 2, 3, 4])
def test_the_share_against_every_order_of_seven_patients(burn_in):
    orders = np.array(list(itertools.product(range(3), repeat=7)))
    sizes = (orders[..., None] == np.arange(3)).sum(1)
    expected = PREVALENCE[orders].prod(1) @ np.minimum(sizes, 2 * burn_in).sum(1) / 7
    assert burn_in_share(Thompson(burn_in=burn_in), SCENARIO.params, 7) == pytest.approx(expected)


def test_the_warning_goes_when_its_advice_is_followed():
    design = Thompson(burn_in=20)
    (note,) = burn_in_notes(design, SCENARIO.params, 40)
    assert "takes 100% of the 40 patients" in note
    assert "needs 120 to end: 20 on each arm in each of 3 strata" in note
    assert 'burn_in_by = "trial"' in next(burn_in_notes(design, SCENARIO.params, 80))
    assert not list(burn_in_notes(design.replace(burn_in_by="trial"), SCENARIO.params, 80))
    assert burn_in_share(design.replace(burn_in_by="trial"), SCENARIO.params, 80) == 0.5
    # The rare strata never fill their blocks, but hold few of the patients.
    assert not list(burn_in_notes(design, SCENARIO.params, 150))


def test_a_cohort_that_holds_every_patient_is_warned_of():
    assert not list(burn_in_notes(Thompson(cohort=39), SCENARIO.params, 40))
    assert "never reads a response" in next(burn_in_notes(Thompson(cohort=40), SCENARIO.params, 40))


def test_simulate_gives_the_warning():
    design, scenario = Thompson(burn_in=4), jc.Scenario([[0.6, 0.4]], response="binary")
    with pytest.warns(jc.JaxcaraWarning) as caught:
        jc.simulate(design, scenario, patients=10, exact=True)
    assert str(caught[0].message).startswith("The burn-in takes 80% of the 10 patients")
