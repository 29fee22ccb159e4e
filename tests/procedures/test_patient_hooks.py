"""The hooks that are given a whole `Patient`."""

import jax
import jax.numpy as jnp
import pytest

import jaxcara as jc
from jaxcara.procedures import Choice, Procedure


class Alternating(Procedure[jax.Array]):
    """It assigns by the patient's number, and adds up the numbers that each hook is given."""

    def start(self, data):
        return jnp.zeros(2)

    def choose(self, state, data, stratum):
        raise NotImplementedError

    def choose_for_patient(self, state, data, patient):
        return Choice(jax.nn.one_hot(patient.number % 2, 2, dtype=float), state)

    def record_patient_assignment(self, state, data, patient, arm):
        return state.at[0].add(patient.number)

    def record_patient_response(self, state, data, patient, arm, response):
        return state.at[1].add(patient.number)

    def measures(self, state):
        return {"number_sums": state}


@pytest.mark.parametrize("timing", [{}, {"accrual": 1, "delay": 3}])
def test_each_hook_is_given_its_own_patient(timing):
    result = jc.simulate(Alternating(), jc.Scenario([[0, 0]], **timing), patients=20, trials=8)
    assert result["patients"].values.tolist() == [[[10, 10]]] * 8
    assert result["number_sums"].mean.tolist() == [190, 190]


def test_a_hook_for_responses_is_refused_on_censored_times():
    with pytest.raises(jc.InputError, match="learns from each complete response"):
        Alternating().for_trial(jc.Scenario.survival([[18, 12]]).params)
