"""Simulated derivatives, against exact ones, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from settings import Z, long_then_extended

import jaxcara as jc
from jaxcara.procedures import BiasedCoin, Choice
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.simulate import evaluate
from jaxcara.spec.trial_spec import TrialSpec

p, targets = jc.procedures, jc.targets
RATES = jc.Scenario([[0.7, 0.4]], response="binary")
MEASURES = "rejection", "failures", "better_arm_share", "bias", "coverage", "allocation", "estimate"


class Network(p.Adaptive):
    """Two layers, held as a list of pairs."""

    layers: list

    def lean(self, state, data, stratum):
        size = data.observed[stratum]
        values = jnp.stack([(size * data.average[stratum] + 0.5) / (size + 1), jnp.log1p(size)], 1)
        for weights, bias in self.layers:
            values = jnp.tanh(values @ weights + bias)
        return Choice(jax.nn.softmax(2 * values[:, 0]), state)


def network():
    draw = np.random.default_rng(0).normal
    return Network([(draw(size=(2, 3)), draw(size=3)), (draw(size=(3, 1)), np.zeros(1))])


def assert_agree(found, other, names=MEASURES):
    for name in names:
        for setting in found.values:
            one, two = found[name][setting], other[name][setting]
            gap = abs(one.value - two.value)
            assert np.all(gap <= Z * np.hypot(one.error, two.error) + 1e-9), (name, setting)


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("design", "setting"),
    [
        (BiasedCoin(targets.bandyopadhyay_biswas(0.5), burn_in=2), ["scale", "gamma"]),
        (BiasedCoin(targets.compound("D", 0.5), burn_in=2), "weight"),
        (BiasedCoin(targets.rsihr(), jc.rules.HuZhang(0.0), burn_in=2), "gamma"),
        (BiasedCoin(targets.rsihr(), jc.rules.HuZhang(1e-6), burn_in=2), "gamma"),
        (p.Thompson(0.5, floor=0.1), ["tempering", "floor"]),
        (network(), "layers"),
    ],
)
def test_they_agree_with_exact_derivatives(design, setting):
    options = {"patients": 30, "setting": setting}
    found = jc.gradient(design, RATES, exact=False, **options)
    assert set(found.methods.values()) == {"likelihood-ratio"}
    assert_agree(found, jc.gradient(design, RATES, exact=True, **options))


@pytest.mark.long
def test_their_errors_have_the_right_coverage():
    design, runs = p.Thompson(0.5, floor=0.1), 150
    options = {"patients": 30, "setting": "tempering"}
    exact = jc.gradient(design, RATES, **options)
    found = [
        jc.gradient(design, RATES, exact=False, trials=1000, seed=seed, **options)
        for seed in range(runs)
    ]
    for name in "rejection", "failures", "coverage":
        value, error = np.transpose([np.ravel(each[name]["tempering"]) for each in found])
        z = (value - exact[name]["tempering"].value) / error
        assert abs(z.mean()) < Z / runs**0.5
        assert abs(z.std() - 1) < Z / (2 * runs) ** 0.5


def test_a_ratio_has_its_closed_form_with_three_arms():
    ratio, means = np.array([3.0, 2, 1]), np.array([1, 0.5, 0])
    found = jc.gradient(p.Complete(ratio), jc.Scenario([means]), patients=50)
    shares = ratio / ratio.sum()
    for arm in range(3):
        of_shares = (np.eye(3)[arm] - shares) / ratio.sum()
        response, guessed = (found[n][f"ratio[{arm}]"] for n in ("mean_response", "predictability"))
        assert response.value == pytest.approx(of_shares @ means, abs=Z * response.error)
        assert guessed.value == pytest.approx(of_shares[0], abs=1e-12)


@pytest.mark.parametrize("is_survival", long_then_extended(False, True))
def test_they_agree_with_differences_under_strata_delays_and_looks(is_survival):
    more = {"covariates": {"sex": ["f", "m"]}, "prevalence": [0.8, 0.2], "accrual": 4}
    means = {"a": [1, 1.4], "b": 1.6, "control": 2.2}
    scenario = jc.Scenario(means, better="lower", delay=2, missing=0.1, **more)
    if is_survival:
        scenario = jc.Scenario.survival({"a": 12, "b": 6, "control": 4}, events=60, **more)
    monitor = jc.monitors.Spending(2, futility=0)
    design = p.Thompson(0.5, floor=0.1, cohort=5, monitoring=monitor)
    options = {"patients": 90, "setting": ["tempering", "futility"], "trials": 6000}
    options["analysis"] = jc.analyses.Automatic(sides=1)
    found = jc.gradient(design, scenario, **options)
    assert list(found.methods.values()) == ["likelihood-ratio", "differences"]
    other = jc.gradient(design, scenario, differences=True, seed=1, **options)
    names = "rejection", "enrolled", "horizon_response", "allocation", "predictability"
    assert_agree(found, other, names)


class Looping(p.Procedure):
    """JAX cannot run this loop backwards."""

    scale: float

    def choose(self, state, data, stratum):
        first = jax.lax.while_loop(lambda x: x > 0.9, lambda x: x / 2, jnp.asarray(self.scale))
        return Choice(jnp.array([first, 1 - first]), state)


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("design", "methods"),
    [
        (
            BiasedCoin(targets.bandyopadhyay_biswas(0.5), jc.rules.Erade(), burn_in=2),
            {"scale": "differences", "burn_in": "differences", "rule.rho": "likelihood-ratio"},
        ),
        (
            p.ZhangHu(targets.bandyopadhyay_biswas(0.5)),
            {"scale": "differences", "gamma": "likelihood-ratio"},
        ),
        (p.Efron(1 - 1e-7), {"p": "differences"}),
        (p.Efron(1.0), {"p": "differences"}),
        (p.Urn(floor=0.3), {"floor": "differences"}),
        (Looping(1.2), {"scale": "differences"}),
    ],
)
def test_jumps_states_and_arms_that_are_never_drawn_keep_differences(design, methods):
    found = jc.gradient(design, RATES, patients=30, setting=list(methods), exact=False, trials=2000)
    assert found.methods == methods


@pytest.mark.long
def test_an_optax_loop_finds_the_optimum_of_a_closed_form():
    """Failures are 30 (0.6 - 0.3 s) at a share s, so this objective is least at s = 0.725."""

    def objective(means):
        return means["failures"] + 20 * (means["allocation"][0, 0] - 0.5) ** 2

    design, optimizer = p.Complete([1.0, 1.0]), optax.adam(optax.linear_schedule(0.1, 0, 60))
    state = optimizer.init(design.ratio)
    for seed in range(60):
        options = {"patients": 30, "exact": False, "trials": 4000, "seed": seed}
        grad = jc.value_and_grad(objective, design, RATES, **options)[1]
        updates, state = optimizer.update(grad.ratio, state)
        design = design.replace(ratio=optax.apply_updates(design.ratio, updates))
    # One gradient's error in s is about sd(failures) sd(score) / sqrt(trials), over the curvature.
    error = 2.7 * (30 / 0.2) ** 0.5 / 4000**0.5 / 40
    assert design.ratio[0] / design.ratio.sum() == pytest.approx(0.725, abs=Z * error)


@pytest.mark.long
def test_an_objective_of_two_scenarios_has_a_gradient_in_each_array_of_a_pytree():
    design, null = network(), jc.Scenario([[0.4, 0.4]], response="binary")

    def objective(effect, null):
        return jnp.log(effect["rejection"]) - 3 * null["rejection"]

    def exactly(own):
        specs = [TrialSpec.of(own, each.truth, 20) for each in (RATES, null)]
        power, level = map(evaluate, specs, (RATES, null), [RunOptions(1, 0, exact=True)] * 2)
        return np.log(power.rejection_rate) - 3 * level.rejection_rate

    value, grad = jc.value_and_grad(objective, design, [RATES, null], patients=20, setting="layers")
    step = jax.tree.map(
        lambda x: 1e-5 * np.sin(1 + np.arange(x.size)).reshape(x.shape), design.layers
    )
    ends = [
        exactly(design.replace(layers=jax.tree.map(move, design.layers, step)))
        for move in (np.subtract, np.add)
    ]
    assert value == pytest.approx(exactly(design), abs=1e-12)
    along = sum(map(np.sum, jax.tree.leaves(jax.tree.map(np.multiply, grad.layers, step))))
    assert 2 * along == pytest.approx(ends[1] - ends[0], rel=1e-5)


def test_an_objective_with_an_unknown_measure_is_refused_by_name():
    with pytest.raises(jc.InputError, match=r"unknown measure 'failure'.*'failures'"):
        jc.value_and_grad(lambda m: m["failure"], p.Complete([1, 1]), RATES, patients=20)
