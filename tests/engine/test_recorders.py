"""Recorders, and the patients that the loop hands on."""

import jax.numpy as jnp
import numpy as np

import jaxcara as jc
from jaxcara.engine.chunks import Chunks
from jaxcara.engine.planner import plan_for
from jaxcara.engine.recorder import Recorder
from jaxcara.engine.recorders import Checkpoints
from jaxcara.engine.replay import History, replay
from jaxcara.engine.sources import Simulated
from jaxcara.spec.trial_spec import TrialSpec


class OnFirstArm(Recorder):
    name = "on first arm"

    def init(self, plan, layout):
        return jnp.zeros((), jnp.int32)

    def update(self, record, event):
        return record + (event.arm == 0)


def test_a_record_is_set_back_to_the_look_that_stopped_its_trial():
    design = jc.procedures.Complete(monitoring=jc.monitors.Spending([0.5, 1]))
    spec = TrialSpec.of(design, jc.Scenario([[1, 0]]).truth, 60)
    source = Simulated(spec.truth)
    plan = plan_for(spec.design, source, 60, [10], spec.stopping_rule, recorders=[OnFirstArm()])
    trials = next(Chunks(spec.design, source, plan, trials=50, seed=0).run(0, 50))
    assert set(trials.data.assigned.sum((1, 2))) == {30, 60}
    np.testing.assert_array_equal(OnFirstArm.of(trials), trials.data.assigned[:, 0, 0])
    assert Checkpoints.of(trials).shape == (50, 1, 3, 1, 2)
    np.testing.assert_array_equal(Checkpoints.of(trials)[:, 0, 0].sum((1, 2)), 10)
    assert set(trials.records) == {OnFirstArm.name, Checkpoints.name}


def test_a_late_response_is_recorded_with_its_own_patient():
    class Arrivals(jc.procedures.Complete):
        """The state has each patient's stratum, in the order in which the responses came."""

        def start(self, data):
            return jnp.full((3, 2), -1, jnp.int32)

        def record_patient_response(self, state, data, patient, arm, response):
            return state.at[data.observed.sum().astype(int) - 1].set(jnp.stack(patient[:2]))

    params = jc.Scenario([[1, 0], [1, 0]]).params
    history = History(np.array([1, 0, 1]), np.zeros(3, int), np.ones(3), np.array([3, 2, 2.5]))
    found = replay(Arrivals().for_trial(params), params, history).trial.state
    assert found.tolist() == [[0, 1], [1, 2], [1, 0]]
