"""Training many weights: its gradients against exact ones, and what it reaches against bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from settings import Z

import jaxcara as jc
from jaxcara.procedures import Choice, Learned, Procedure
from jaxcara.search.estimates import ExactEstimator, SimulatedEstimator
from jaxcara.search.settings import settings_to_search
from jaxcara.search.simulator import Simulator
from jaxcara.spec.trial_spec import TrialSpec

pytestmark = pytest.mark.filterwarnings("ignore:.*(If outcomes drift|aiming at|not stress-tested)")


def rates(*means, **settings):
    return jc.Scenario([means], response="binary", **settings)


@pytest.mark.long
def test_a_steps_simulated_gradients_over_a_prior_are_the_exact_ones_on_average():
    weights, scenarios = (
        np.random.default_rng(0).normal(size=(2, 6)),
        [rates(0.8, 0.3), rates(0.1, 0.5)],
    )
    spec = TrialSpec.of(Learned(weights), scenarios[0].truth, 24, jc.analyses.Score())
    settings, names = (
        settings_to_search(spec.design, None, None, 2),
        ["benefit", "power", "predictability"],
    )
    run, null = Simulator(24, 0.05, spec.analysis, 2000, 0), rates(0.5, 0.5)
    estimator = SimulatedEstimator(
        spec.design, settings, {"p": jc.Prior(scenarios, [3, 1])}, names, run, [null]
    )
    steps = [estimator.at(0)(weights.ravel(), step, np.ones(1)) for step in range(60)]
    found = np.array([each.gradients(np.eye(4)) for each in steps])

    def slopes(scenario, name):
        test = jc.analyses.Score(critical_value=3.842)
        own = jc.gradient(spec.design, scenario, patients=24, setting="weights", analysis=test)
        return np.array([each.value for each in own[name].values()])

    measures = "mean_response", "correct_rejection", "predictability"
    expected = [
        sum(w * slopes(s, name) for w, s in zip((0.75, 0.25), scenarios, strict=True))
        for name in measures
    ]
    expected.append(slopes(null, "rejection"))
    assert (abs(found.mean(0) - expected) < Z * found.std(0, ddof=1) / 60**0.5).all()

    # Exact training has the same rows, but for the predictability. It skips a little of the weight.
    exact = ExactEstimator(spec.design, settings, {"p": scenarios[0]}, names[:2], run, (0, 1))
    rows = exact.at(0)(weights.ravel(), 0, np.ones(49)).gradients(np.eye(51)[[0, 1, 26]])
    for row, own in zip(
        rows, [*(slopes(scenarios[0], name) for name in measures[:2]), expected[-1]], strict=True
    ):
        assert np.linalg.norm(row - own) < 0.02 * np.linalg.norm(own)


@pytest.mark.extended
def test_in_the_68_patient_example_it_comes_near_the_best_of_all_designs():
    scenario, test = rates(0.893, 0.635), jc.analyses.Score()
    tuned = jc.tune(
        Learned(burn_in=2, floor=0.1), scenario, patients=68, power=0.725, analysis=test
    )
    # The references give 56.004 for the best design with RSIHR's critical value of 4.090.
    assert 55.3 <= 68 * tuned.mean_response["scenario 1"] < 68 * tuned.best_possible < 56.1
    found = jc.calibrate(
        tuned.design, [scenario, rates(0.635, 0.893)], patients=68, analysis=tuned.analysis
    )
    assert found.worst_type_one_error <= 0.05
    assert min(found.power.values()) >= 0.725


@pytest.mark.extended
def test_in_four_strata_it_gains_a_tenth_of_an_sd():
    scenario = jc.Scenario({"new": [0.1, 0.3, 0.5, 0.7], "control": 0})
    tuned = jc.tune(
        Learned(cohort=10), scenario, patients=240, power=0.81, means=[0, 0], sds=[1, 1]
    )
    options = {"patients": 240, "analysis": tuned.analysis, "trials": 100_000, "seed": 1}
    table = jc.simulate_grid(tuned.design, scenario, multiples=[0, 1], **options)
    null, effect = table.iloc[0], table.iloc[1]
    assert null["type_one_error"] < 0.05 + Z * null["type_one_error_error"]
    assert effect["power"] > 0.81 - Z * effect["power_error"]
    assert effect["benefit"] > 0.1 - Z * effect["benefit_error"]


class Shares(Procedure):
    """A fixed allocation for each stratum, from log odds that are held in a dictionary."""

    odds: dict

    def choose(self, state, data, stratum):
        first = jax.nn.sigmoid(jnp.asarray(self.odds["new"])[stratum])
        return Choice(jnp.stack([first, 1 - first]), state)


def variance(trial, truth):
    return (truth.variance / trial.data.assigned.clip(1)).sum()


def test_it_learns_neymans_allocation_in_a_users_own_weights():
    scenario = jc.Scenario([[1, 0], [1, 0]], [[3, 1], [1, 2]])
    options = {
        "patients": 200,
        "power": None,
        "metrics": {"variance": variance},
        "means": [0, 0],
        "sds": [1, 1],
    }
    tuned = jc.tune(
        Shares({"new": np.zeros(2)}),
        scenario,
        setting="odds",
        minimize="variance",
        steps=60,
        trials=2500,
        **options,
    )
    np.testing.assert_allclose(jax.nn.sigmoid(tuned.design.odds["new"]), [3 / 4, 1 / 3], atol=0.02)
    assert [each.variant for each in tuned.stress_tests][::3] == ["as assumed", "reversed effects"]


@pytest.mark.long
def test_training_balances_the_worst_case_under_a_constraint():
    # In the first stratum, benefit in one scenario is harm in the other. Only the second is free.
    scenarios = [jc.Scenario([[2, 0], [1, 0]]), jc.Scenario([[-0.5, 0], [1, 0]])]
    options = {
        "patients": 100,
        "power": None,
        "means": [0, 0],
        "sds": [1, 1],
        "steps": 300,
        "trials": 5000,
    }
    limit = [lambda means: means["allocation"][1, 0] - 0.7]
    tuned = jc.tune(
        Shares({"new": np.zeros(2)}),
        scenarios,
        setting="odds",
        worst_case=True,
        constraints=limit,
        **options,
    )
    np.testing.assert_allclose(jax.nn.sigmoid(tuned.design.odds["new"]), [0.5, 0.7], atol=0.03)
    assert tuned.confirmed


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore:.*(family-wise error is not controlled|ends before all)")
@pytest.mark.parametrize(
    ("scenario", "monitor"),
    [
        (
            rates(0.1, 0.3, 0.4, better="lower", accrual=1, delay=8, missing=0.1),
            jc.monitors.Spending(2, futility=-0.5),
        ),
        (jc.Scenario.survival(6, hazard_ratio=0.45, accrual=3, events=90), None),
    ],
)
def test_it_trains_with_looks_delays_and_censoring(scenario, monitor):
    design, test = Learned(cohort=10, monitoring=monitor), jc.analyses.Automatic(sides=1)
    tuned = jc.tune(
        design, scenario, patients=140, power=0.75, analysis=test, steps=120, trials=4000
    )
    assert tuned.confirmed
    options = {"patients": 140, "trials": 20_000, "seed": 5}
    null, own = (
        row
        for _, row in jc.simulate_grid(
            tuned.design, scenario, multiples=[0, 1], analysis=tuned.analysis, **options
        ).iterrows()
    )
    equal = jc.simulate_grid(
        jc.procedures.Complete(monitoring=monitor), scenario, analysis=test, **options
    ).iloc[0]
    assert null["type_one_error"] < 0.05 + Z * null["type_one_error_error"]
    assert own["power"] > 0.75 - Z * own["power_error"]
    assert own["benefit"] - equal["benefit"] > Z * np.hypot(
        own["benefit_error"], equal["benefit_error"]
    )


@pytest.mark.long
def test_weights_in_which_the_probabilities_jump_are_refused():
    class Rounded(Shares):
        def choose(self, state, data, stratum):
            first = jnp.round(100 * super().choose(state, data, stratum).probabilities[0]) / 100
            return Choice(jnp.stack([first, 1 - first]), state)

    with pytest.raises(jc.InputError, match=r"not smooth in 'odds\.new'"):
        jc.tune(
            Rounded({"new": np.array([1.05, 1.1])}),
            jc.Scenario([[1, 0]] * 2),
            patients=50,
            setting="odds",
        )


def test_a_learned_designs_weights_take_no_bounds():
    with pytest.raises(jc.InputError, match="take no bounds"):
        jc.tune(Learned(), rates(0.8, 0.3), patients=20, bounds=[0, 1])


def test_weights_are_not_mixed_with_bounded_settings():
    with pytest.raises(jc.InputError, match="floor cannot be tuned along with it"):
        jc.tune(Learned(), rates(0.8, 0.3), patients=20, setting=["weights", "floor"])
