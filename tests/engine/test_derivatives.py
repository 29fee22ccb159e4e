"""One trial can be differentiated, under `jit` too, however its responses reach it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcara as jc
from jaxcara.tracing.reverse import reversible

PATIENTS = 20


class Lean(jc.procedures.Procedure):
    """The log odds of the first arm are its lead in the average response, times a slope."""

    slope: float
    cohort: int | None = None

    def choose(self, state, data, stratum):
        return jc.procedures.Choice(jax.nn.softmax(self.slope * data.average[0]), state)


def log_probability(run):
    is_in = run.arms >= 0
    own = run.probabilities[jnp.arange(PATIENTS), run.arms]
    return jnp.log(jnp.where(is_in, own, 1)).sum()


def score(run, slope):
    """With log odds of slope * d, a patient adds (on the first arm - its probability) * d."""
    first = np.asarray(run.probabilities[run.arms >= 0, 0])
    is_first = np.asarray(run.arms[run.arms >= 0]) == 0
    return (is_first - first) @ np.log(first / (1 - first)) / slope


def rates(**settings):
    return jc.Scenario([[0.8, 0.3]], response="binary", **settings)


def case(name, scenario, cohort=None, is_quick=False):
    return pytest.param(scenario, cohort, id=name, marks=() if is_quick else pytest.mark.long)


@pytest.mark.parametrize(
    ("scenario", "cohort"),
    [
        case("at once", rates(), is_quick=True),
        case("late", rates(accrual=1, delay=3, missing=0.2), is_quick=True),
        case("cohorts", rates(), cohort=4),
        case("counts", jc.Scenario([[2, 1]], response="poisson")),
        case("survival", jc.Scenario.survival([[2, 1]], accrual=1, events=15)),
    ],
)
def test_the_gradient_of_the_log_probability_is_the_score(scenario, cohort, x64):
    def of_slope(slope):
        run = jc.run_trial(Lean(slope, cohort), scenario, patients=PATIENTS, trial=1)
        return log_probability(run), run

    slope, run = jax.jit(jax.grad(of_slope, has_aux=True))(0.7)
    assert abs(score(run, 0.7)) > 0.01
    np.testing.assert_allclose(slope, score(run, 0.7), rtol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize(
    "design",
    [
        jc.procedures.BiasedCoin(jc.targets.compound("D", 0.4), burn_in=3),
        jc.procedures.Thompson(0.5, burn_in=3, cohort=2),
        jc.procedures.Complete(monitoring=jc.monitors.Spending(2)),
    ],
    ids=["solved", "thompson", "monitored"],
)
def test_a_derivative_in_the_truth_is_the_central_difference(design, x64):
    params = jc.Scenario([[0.5, 0]]).params

    def measured(mean):
        run = jc.run_trial(design, params.replace(mean=mean), patients=PATIENTS)
        return log_probability(run) + run.data.average[0, 0]

    step, mean, compiled = np.array([[1e-5, 0]]), jnp.array(params.mean), jax.jit(measured)
    difference = (compiled(mean + step) - compiled(mean - step)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.grad(measured))(mean)[0, 0], difference, rtol=1e-4)


@pytest.mark.long
def test_one_survival_trial_with_looks_is_the_simulations_own(x64):
    design = jc.procedures.Complete(monitoring=jc.monitors.Spending(2))
    scenario = jc.Scenario.survival(12, hazard_ratio=0.4, accrual=2, events=60)
    run = jc.run_trial(design, scenario, patients=100, trial=3)
    expected = jc.simulate(design, scenario, patients=100, trials=8)["patients"].values[3]
    np.testing.assert_array_equal(run.data.assigned, expected)


def powers(bases, times):
    def multiply(state):
        return state[0] + 1, state[1] * bases

    first = 0, jnp.ones_like(bases)
    return reversible(lambda: jax.lax.while_loop(lambda state: state[0] < times, multiply, first))


def test_a_loop_of_unknown_length_runs_backwards_in_a_batch():
    bases, weights = jnp.array([2.0, 3.0]), jnp.array([1.0, 10.0])
    slopes = jax.vmap(jax.grad(lambda x, n: weights @ powers(x, n)[1]), (None, 0))
    np.testing.assert_allclose(slopes(bases, jnp.array([1, 3])), [[1, 10], [12, 270]])


def test_a_plain_trial_runs_backwards_without_a_jacobian():
    """A rule with many weights must not pay for each of them in turn."""

    def of_weights(weights):
        return log_probability(jc.run_trial(Lean(weights.sum()), rates(), patients=PATIENTS))

    assert "while" not in str(jax.make_jaxpr(jax.grad(of_weights))(jnp.ones(3)))

    def doubled(values):
        return reversible(lambda: 2 * values).sum()

    assert "1000,1000" not in str(jax.make_jaxpr(jax.grad(doubled))(jnp.ones(1000)))
