"""A user's JAX settings, a later JAX, and an accelerator's path."""

import contextlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import ClosedJaxpr

import jaxcara as jc
from jaxcara.engine.chunks import Chunks
from jaxcara.engine.planner import plan_for
from jaxcara.engine.sources import Simulated
from jaxcara.inference.risk_sets import risk_sets
from jaxcara.model.survival.censoring import FollowUp
from jaxcara.tracing import batching, compiling

SCENARIO = jc.Scenario({"a": [0.7, 0.5], "b": 0.4}, response="binary")
TARGET = jc.targets.compound("A", 0.3)
DESIGN = jc.procedures.BiasedCoin(jc.targets.neyman(), burn_in=5)


def counts(design=DESIGN, **options):
    return jc.simulate(design, SCENARIO, patients=60, trials=100, **options)["patients"].values


def fresh_design():
    """A new function is traced anew."""

    def formula(params):
        return jnp.cumsum(params.variance.T, 1).T

    return DESIGN.replace(target=jc.targets.closed_form(formula))


@contextlib.contextmanager
def strictest():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.debug_nans(True),
        jax.debug_infs(True),
    ):
        yield


@pytest.mark.long
def test_our_calls_ignore_the_users_settings():
    def everything():
        table = jc.simulate_patients(DESIGN, SCENARIO, patients=60)
        blocks = jc.procedures.PermutedBlock(3, ratio=[2, 1], by=["stratum"])
        return (
            counts(),
            jc.solve(TARGET, SCENARIO).allocation,
            jc.solve_many(jc.targets.neyman(), SCENARIO, cost=[[1, 2]]).allocation,
            jc.sample_size(blocks, jc.Scenario([[0.3, 0], [0.3, 0]])),
            jc.asymptotics(DESIGN, SCENARIO).variance,
            jc.analyze(DESIGN, jc.read_patients(table, SCENARIO), trials=20).p_value,
        )

    mesh = jax.make_mesh((1,), ("x",))
    with strictest(), jax.disable_jit(), jax.set_mesh(mesh):
        found = everything()
        assert jax.config.jax_numpy_rank_promotion == "raise"
    for ours, expected in zip(found, everything(), strict=True):
        np.testing.assert_array_equal(ours, expected)


def test_pure_functions_run_under_the_users_strictness(x64):
    def share(mean):
        return TARGET(SCENARIO.params.replace(mean=mean))[0, 0]

    def statistic(trial):
        data = jc.run_trial(jc.procedures.Complete(), SCENARIO, patients=60, trial=trial).data
        return jc.analyses.Score()(data).statistic

    mean = SCENARIO.params.mean
    with strictest():
        slope, value = jax.jit(jax.grad(share))(mean), jax.jit(statistic)(0)
    moved = [jc.solve(TARGET, SCENARIO.params.replace(mean=mean * k)) for k in (1.001, 0.999)]
    expected = (moved[0].allocation - moved[1].allocation)[0, 0] / 0.002
    assert (slope * mean).sum() == pytest.approx(expected, abs=1e-6)
    assert value > 0


@pytest.mark.parametrize("primitive", [lax.cumsum_p, lax.transpose_p])
@pytest.mark.long_after_first
def test_a_new_parameter_costs_only_speed(primitive, monkeypatch):
    expected, survey = counts(fresh_design()), batching.survey

    def as_a_later_jax(traced, how):
        def add(body):
            for equation in body.eqns:
                if equation.primitive is primitive:
                    patch.setitem(equation.params, "novelty", 0)
                for inner in jax.extend.core.jaxprs_in_params(equation.params):
                    add(inner)

        # This JAX itself would refuse the parameter, so only the unroller is shown it.
        with monkeypatch.context() as patch:
            add(traced)
            return survey(traced, how)

    monkeypatch.setattr(batching, "survey", as_a_later_jax)
    with pytest.warns(jc.JaxcaraWarning, match=f"{primitive.name} has the new parameter") as said:
        np.testing.assert_array_equal(counts(fresh_design()), expected)
    assert len(said) == 1


def test_a_rule_that_breaks_costs_only_speed_and_a_switch_turns_all_off(monkeypatch):
    expected = counts(fresh_design())
    monkeypatch.setitem(sys.modules["jaxcara.tracing.array_rules"].RULES, "cumsum", lambda: None)
    with pytest.warns(jc.JaxcaraWarning, match="TypeError.*Plain vmap"):
        np.testing.assert_array_equal(counts(fresh_design()), expected)
    monkeypatch.setenv("JAXCARA_UNROLL", "0")
    np.testing.assert_array_equal(counts(fresh_design()), expected)


def test_nothing_of_ours_opens_a_closed_jaxpr(monkeypatch):
    opened = ClosedJaxpr.jaxpr

    def for_jax_alone(self):
        if sys._getframe(1).f_globals["__name__"].startswith("jaxcara."):
            raise AttributeError("jaxpr")
        return opened.__get__(self)

    def worst(allocation, params):
        return jax.jit(lambda x: x.max())(params.variance / allocation)

    monkeypatch.setattr(ClosedJaxpr, "jaxpr", property(for_jax_alone))
    found = jc.solve(jc.targets.optimal(worst), jc.Scenario([[0, 0]], sd=[[2, 1]])).allocation
    np.testing.assert_allclose(found, [[0.8, 0.2]], atol=1e-6)
    wide = jc.Scenario(np.zeros((12, 2)), sd={"arm 1": 3, "arm 2": 1})
    summed = jc.targets.optimal(lambda allocation, params: (params.variance / allocation).sum())
    np.testing.assert_allclose(jc.solve(summed, wide).allocation[:, 0], 0.75)
    assert counts(fresh_design()).sum() == 6000


@pytest.mark.long
def test_an_accelerators_path_on_the_cpu(monkeypatch):
    expected, source = counts(), Simulated(SCENARIO.truth)
    monkeypatch.setattr(compiling, "on_cpu", lambda: False)

    def chunks(trials):
        return Chunks(DESIGN, source, plan_for(DESIGN, source, 60), trials=trials, seed=0)

    few = chunks(100)
    assert (few._size, few.threads) == (128, 1)
    np.testing.assert_array_equal(counts(), expected)
    monkeypatch.setattr(compiling, "_MOST_HOST_BYTES", 2**18)
    many = chunks(10**6)
    assert 0.25 < compiling.memory_share(many._compiled.func) <= 1
    np.testing.assert_array_equal(next(many.run(0, 100)).data.assigned, expected)


@pytest.mark.long
@pytest.mark.parametrize(
    ("design", "scenario"),
    [
        (
            jc.procedures.Thompson(cohort=23, monitoring=jc.monitors.Spending([47, 95])),
            jc.Scenario([[0.6, 0.4]], response="binary"),
        ),
        (
            jc.procedures.PermutedBlock(3),
            jc.Scenario.survival([[14, 9, 10], [7, 5, 5]], accrual=5, dropout=0.02, events=60),
        ),
    ],
)
def test_an_accelerators_runs_of_patients_and_risk_sets_change_no_trial(
    design, scenario, monkeypatch
):
    def measures():
        result = jc.simulate(design, scenario, patients=95, trials=64)
        return np.column_stack(
            [result[name].values for name in ("statistic", "effect", "enrolled")]
        )

    expected = measures()
    monkeypatch.setattr(compiling, "on_cpu", lambda: False)
    np.testing.assert_allclose(measures(), expected, rtol=1e-9)


def test_both_ways_to_count_risk_sets_agree_on_tied_times(monkeypatch):
    rng, layout = np.random.default_rng(0), jc.Scenario.survival([[1, 1, 1]] * 2).params.layout
    columns = rng.integers([[0], [-1], [1], [0]], [[2], [3], [6], [2]], (4, 50))
    patients = FollowUp(
        columns[0], columns[1], 1.0 * columns[2], (columns[3] > 0) & (columns[1] >= 0)
    )
    expected = risk_sets(patients, layout, (0,))
    monkeypatch.setattr(compiling, "on_cpu", lambda: False)
    for own, table in zip(risk_sets(patients, layout, (0,)), expected, strict=True):
        np.testing.assert_array_equal(own, table)


def test_beside_a_gpu_each_program_has_its_own_devices_options(monkeypatch):
    monkeypatch.setattr(compiling, "on_cpu", lambda: False)
    once, hot = (compiling._accepted(k, compiling._runs_on_cpu(k)) for k in ("once", "hot"))
    assert once == compiling._accepted("once", True)
    assert "xla_backend_optimization_level" in once
    assert hot == {"xla_gpu_exclude_nondeterministic_ops": True}
    monkeypatch.setattr("jaxlib.__version__", "0.11.0")
    with pytest.warns(jc.JaxcaraWarning, match="slower in float32"):
        jc.simulate(jc.procedures.Complete(), SCENARIO, patients=60, trials=8, precision="float32")


@pytest.mark.parametrize(("chosen", "expected"), [(None, "cpu"), ("cpu,cuda", "cpu,cuda")])
@pytest.mark.parametrize("name", ["next", "analyze"])
def test_a_real_trials_commands_start_no_gpu_unless_asked(name, chosen, expected, command):
    before = jax.config.jax_platforms
    jax.devices()
    try:
        jax.config.update("jax_platforms", chosen)
        assert command(name, "absent.toml", "absent.csv").code == 2
        assert jax.config.jax_platforms == expected
    finally:
        jax.config.update("jax_platforms", before)


def test_float32_products_keep_their_bits():
    def product(mean):
        return jc.targets.closed_form(lambda p: p.mean @ p.variance)(
            SCENARIO.params.replace(mean=mean)
        )

    text = str(jax.make_jaxpr(product)(SCENARIO.params.mean))
    assert text.count("precision=(Precision.HIGHEST") == text.count("dot_general[") > 0
