"""The response model and the truth, for complete responses and for survival times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara.model.patient import Patient
from jaxcara.model.survival.truth import survival_truth
from jaxcara.model.truth import Truth

RATES = jc.Scenario({"new": [0.6, 0.4], "control": 0.4}, response="binary")
DRIFTING = jc.Scenario([[1, 1]], drift=[[0.5, 0]], better="lower")
TIMES = jc.Scenario.survival(12, hazard_ratio=[0.7, 1], shape=1.5, accrual=10, events=100)


@pytest.mark.parametrize(
    ("scenario", "margin", "edge"),
    [(RATES, 0.1, -0.1), (DRIFTING, 2, 2), (TIMES, 1.3, np.log(1.3))],
)
def test_a_null_that_is_made_meets_the_definition_and_lies_on_the_edge(scenario, margin, edge):
    truth = scenario.truth
    assert not truth.null_cells().all()
    assert truth.null().null_cells().all()
    assert not scenario.is_null
    assert scenario.with_truth(truth.null()).is_null
    at_margin = truth.null(margin)
    np.testing.assert_allclose(at_margin.true_effects(), edge)
    assert at_margin.null_cells(margin, sides=1).all()
    assert not at_margin.has_overall_effect(margin, sides=1)
    # Equal arms are not inferior, so they are outside this null.
    assert not truth.null().null_cells(margin, sides=1).any()
    assert truth.null().has_overall_effect(margin, sides=1)


@pytest.mark.parametrize("scenario", [RATES, TIMES])
def test_a_null_is_judged_in_each_stratum(scenario):
    assert scenario.truth.null_cells().tolist() == [[False], [True]]


def test_a_margin_is_checked_on_the_scale_of_the_effect():
    rates, times = (each.params.layout.response_model for each in (RATES, TIMES))
    assert (rates.effect_direction, times.effect_direction) == (1, -1)
    rates.check_margin(0.8)
    times.check_margin(1.3)
    with pytest.raises(jc.InputError, match="difference of rates"):
        rates.check_margin(1.3)
    with pytest.raises(jc.InputError, match="must be above 1"):
        times.check_margin(0.8)


def test_looks_count_patients_or_events():
    assert RATES.truth.events_for_looks() is None
    assert TIMES.truth.events_for_looks() == 100
    assert RATES.truth.with_planned_events(50).planned_events is None
    assert TIMES.truth.with_planned_events(50).planned_events == 100
    open_ended = jc.Scenario.survival([[18, 12]], accrual=10).truth
    assert open_ended.with_planned_events(50).planned_events == 50
    with pytest.raises(jc.InputError, match="so give events"):
        open_ended.events_for_looks()
    with pytest.raises(jc.InputError, match="ends at 100"):
        TIMES.truth.check_last_look(90, 300)
    with pytest.raises(jc.InputError, match="never be reached"):
        TIMES.truth.check_last_look(None, 99)


def test_dropout_censors_a_time_and_only_then_takes_a_second_draw():
    def draw(dropout, dropout_level):
        truth = jc.Scenario.survival([[18, 12]], dropout=dropout).truth
        patient, half = Patient(jnp.array(0), jnp.array(0)), jnp.array(0.5)
        on_device = jax.tree.map(jnp.asarray, truth)
        return float(on_device.draw(patient, jnp.array(1), half, half, dropout_level))

    assert draw(None, lambda: pytest.fail("a second draw")) == pytest.approx(12)
    assert draw(0.1, lambda: jnp.exp(-2.0)) == pytest.approx(12)
    assert draw(0.1, lambda: jnp.exp(-0.5)) == pytest.approx(-5)


def test_only_events_count_as_observed():
    responses = np.array([2.0, -3.0, np.nan, 0.0, -0.0])
    assert DRIFTING.params.layout.response_model.count_observed(responses) == 4
    assert TIMES.params.layout.response_model.count_observed(responses) == 2


def test_bare_parameters_have_no_follow_up_plan():
    assert survival_truth(TIMES.truth).follow_up.events == 100
    with pytest.raises(jc.InputError, match="need the whole scenario"):
        survival_truth(Truth(TIMES.params))
