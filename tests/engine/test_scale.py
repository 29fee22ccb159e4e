"""Devices and hosts, float32, and batches."""

import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from cases import EVERY, LATE
from settings import ROOT, Z, paper_scenario, paper_target, random_scenario, sweep

import jaxcara as jc
from jaxcara.engine.chunk_size import narrowed
from jaxcara.engine.planner import plan_for
from jaxcara.engine.programs import run_chunk
from jaxcara.engine.sources import Simulated
from jaxcara.tracing.batching import Batching

SCENARIO = jc.Scenario([[0.7, 0.5]], response="binary")
DESIGN = jc.procedures.BiasedCoin(jc.targets.rsihr(), burn_in=5)


def run(design=DESIGN, scenario=SCENARIO, **options):
    return jc.simulate(design, scenario, **({"patients": 40, "trials": 7000} | options))


def under_vmap(plan):
    return plan.replace(execution=plan.execution.replace(batching=Batching()))


ON_DEVICES = """
import sys, jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
path, port, host = sys.argv[1:]
if port:
    # The collectives would otherwise listen on the address of the machine's name.
    import functools, jax._src.xla_bridge as bridge
    gloo = bridge._jax.make_gloo_tcp_collectives
    bridge._jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(host), local_device_ids=[0], coordinator_bind_address=address,
        cluster_detection_method="deactivate", initialization_timeout=120,
    )
import jaxcara as jc
design = jc.procedures.BiasedCoin(jc.targets.compound("A", 0.3), burn_in=5)
result = jc.simulate(design, jc.Scenario([[0.7, 0.5]], response="binary"), patients=40, trials=2500)
np.savez(path, devices=jax.device_count(), **{k: m.values for k, m in result.measures.items()})
"""


@pytest.mark.parametrize("hosts", sweep([1, 2], quick=[]))
def test_devices_and_hosts_give_the_single_devices_result(hosts, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1]) * (hosts > 1)
    paths = [tmp_path / f"{host}.npz" for host in range(hosts)]
    processes = [
        subprocess.Popen([sys.executable, "-c", ON_DEVICES, path, port, str(host)], cwd=ROOT)
        for host, path in enumerate(paths)
    ]
    try:
        expected = run(
            jc.procedures.BiasedCoin(jc.targets.compound("A", 0.3), burn_in=5), trials=2500
        )
        assert [process.wait(180) for process in processes] == [0] * hosts
    finally:
        for process in processes:
            process.kill()
    for path in paths:
        with np.load(path) as found:
            assert found["devices"] == 2 * hosts
            for name, measure in expected.measures.items():
                np.testing.assert_array_equal(found[name], measure.values)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.long_after_first
def test_every_loop_lowers_for_cuda(name, x64):
    source = Simulated(LATE.truth)
    plan = under_vmap(plan_for(EVERY[name], source, 100))
    arguments = EVERY[name], source, plan, np.zeros(2, np.uint32), np.arange(8, dtype=np.uint32)
    leaves, structure = jax.tree.flatten(arguments)
    program = jax.jit(
        lambda *flat: jax.tree.leaves(run_chunk(*jax.tree.unflatten(structure, flat)))
    )
    assert jax.export.export(program, platforms=["cuda"])(*leaves).platforms == ("cuda",)


@pytest.mark.long
def test_float32_gives_the_same_summaries():
    design = jc.procedures.BiasedCoin(paper_target(), jc.rules.ReinforcedStep())
    single, double = (
        run(design, paper_scenario("same", "skewed"), patients=200, trials=1024, precision=name)[
            "allocation"
        ]
        for name in ("float32", "float64")
    )
    np.testing.assert_array_less(abs(single.mean - double.mean), Z * double.error)


@pytest.mark.long
def test_many_strata_run_as_under_vmap_whatever_the_chunk(x64):
    source = Simulated(
        random_scenario(
            np.random.default_rng(0), (11,), accrual=1, delay=3, delay_distribution="uniform"
        ).truth
    )
    design = jc.procedures.BiasedCoin(jc.targets.compound("D", 0.5))
    plan = plan_for(design, source, 100)
    found = [
        jax.jit(run_chunk)(
            design, source, each, np.zeros(2, np.uint32), np.arange(count, dtype=np.uint32)
        )
        for each, count in [(plan, 16), (under_vmap(plan), 24)]
    ]
    np.testing.assert_array_equal(found[0].data.assigned, found[1].data.assigned[:16])
    np.testing.assert_allclose(found[0].guessed, found[1].guessed[:16], rtol=1e-7)


@pytest.mark.parametrize("name", sweep({"coin": 0, "solver": 0, "looks": 0}, quick=["coin"]))
def test_a_few_trials_are_the_first_of_many_to_the_last_bit(name):
    """They run in a narrower chunk, which is another program."""
    monitor = jc.monitors.Posterior(2, 0.95, 0.05)
    design, scenario = {
        "coin": (DESIGN, SCENARIO),
        "solver": (jc.procedures.BiasedCoin(paper_target()), paper_scenario("same", "uniform")),
        "looks": (
            jc.procedures.Thompson(monitoring=monitor),
            jc.Scenario([[1, 0, 0]], missing=0.1),
        ),
    }[name]
    few, many = (run(design, scenario, trials=count) for count in (100, 1500))
    for measure in "patients", "statistic", "predictability":
        np.testing.assert_array_equal(few[measure].values, many[measure].values[:100])


def test_few_trials_take_a_narrow_chunk_and_a_few_more_keep_it():
    design, source = jc.procedures.Efron(ratio=[1, 1]), Simulated(SCENARIO.truth)
    plan = plan_for(design, source, 33, track=[1, 2, 3, 4, 5, 6, 7])
    arguments = design, source, plan

    def size(trials):
        return narrowed(1000, trials, arguments)

    assert [size(trials) for trials in (10, 1000, 1001, 1000, 112, 113)] == [
        *(56, 56, 1000, 1000, 56, 1000)
    ]


def test_a_sweep_compiles_once(compilations):
    run(jc.procedures.BiasedCoin(jc.targets.cost(0.5)), trials=10)
    compilations.clear()
    for value in np.linspace(0.01, 0.49, 100):
        run(
            jc.procedures.BiasedCoin(jc.targets.cost(value)),
            jc.Scenario([[value, 0.5]], response="binary"),
            trials=10,
        )
    assert not compilations


def test_solve_many_equals_solve():
    rates, target = (
        np.random.default_rng(0).uniform(0.1, 0.9, (40_100, 1, 2)),
        jc.targets.compound("A", 0.3),
    )
    found = jc.solve_many(target, SCENARIO, mean=rates).allocation
    for index in (0, 1600, 20_000, 40_099):
        expected = jc.solve(target, jc.Scenario(rates[index], response="binary")).allocation
        np.testing.assert_allclose(found[index], expected, atol=1e-12)
    with pytest.warns(jc.JaxcaraWarning, match="1 of 2 solves failed, the first at index 1"):
        jc.solve_many(jc.targets.cost(0), SCENARIO, cost=[[1, 1], [0, 1]])
