"""Users' functions are read as they are now, and their linear algebra cannot hang."""

import subprocess
import sys
import time
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from settings import Z

import jaxcara as jc
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.live import Program

SCENARIO = jc.Scenario([[1, 0]], sd=[[2, 1]])
TILT = 1.0


def test_a_changed_number_gives_the_new_answer_without_compiling(compilations, monkeypatch):
    array, thing = np.ones(2), types.SimpleNamespace(price=1.0)

    def criterion(x, params):
        return (params.variance * array * jnp.array([TILT, thing.price]) / x).sum()

    def odds():
        return np.divide(*jc.solve(target, SCENARIO).allocation[0])

    target = jc.targets.optimal(criterion)
    assert odds() == pytest.approx(2)
    compilations.clear()
    array[0] = 9
    assert odds() == pytest.approx(6)
    thing.price = 4.0
    assert odds() == pytest.approx(3)
    monkeypatch.setitem(globals(), "TILT", 25.0)
    assert odds() == pytest.approx(15)
    assert not compilations


def test_a_changed_operation_or_inner_jit_is_seen():
    settings = {"power": 1, "scale": 1.0}

    @jax.jit
    def inner(x):
        return x * jnp.array([settings["scale"], 1])

    target = jc.targets.closed_form(lambda params: inner(params.variance ** settings["power"]))
    for change, odds in ({}, 4), ({"power": 2}, 16), ({"scale": 0.5}, 8):
        settings |= change
        assert np.divide(*jc.solve(target, SCENARIO).allocation[0]) == pytest.approx(odds)


def test_weights_rules_procedures_and_analyses_are_live_in_a_trial(compilations):
    numbers = {"weight": 0.0, "lean": 0.0, "floor": 0.0, "shift": 0.0}

    class Floored(jc.procedures.BiasedCoin):
        def lean(self, state, data, stratum):
            choice = super().lean(state, data, stratum)
            second = jnp.maximum(choice.probabilities[1], numbers["floor"])
            return choice._replace(probabilities=jnp.stack([1 - second, second]))

    design = Floored(
        jc.targets.compound_loss("D", lambda params: jnp.asarray(numbers["weight"])),
        lambda share, target, prevalence, stratum: target + numbers["lean"] * jnp.array([1, -1]),
    )
    test = jc.analyses.Custom(lambda data: (data.average[0, 0] + numbers["shift"], 1.0))
    steps = [({}, 0.5), ({"weight": 0.5}, 0.625), ({"lean": 0.2}, 0.825), ({"floor": 0.3}, 0.7)]
    for number, (change, share) in enumerate(steps):
        numbers |= change | {"shift": float(number)}
        result = jc.simulate(design, jc.Scenario([[1, 0]], 0), patients=52, analysis=test)
        found = result["patients"]
        assert abs(found.mean[0, 0] - 1 - 50 * share) < Z * found.error[0, 0]
        assert result["effect"].mean == pytest.approx(1 + number)
        assert not (number and compilations)
        compilations.clear()


def test_an_entropy_term_survives_a_warm_start_at_zero():
    def criterion(x, params):
        return -(x * params.mean).sum() + 0.05 * (x * jnp.log(x)).sum()

    design = jc.procedures.BiasedCoin(jc.targets.optimal(criterion), burn_in=5)
    result = jc.simulate(design, jc.Scenario([[2, 0], [0.02, 0]]), patients=100, trials=50)
    assert result.unconverged == 0
    # All but the burn-in's five of about fifty patients get the first arm.
    assert result.allocation_mean[0, 0] == pytest.approx(0.9, abs=0.01)


def test_split_batches_keep_their_values():
    def one(matrix):
        def step(_, x):
            return jnp.linalg.solve(matrix, x) + jnp.linalg.eigvalsh(matrix)

        return lax.fori_loop(0, 2, step, jnp.linalg.cholesky(matrix)[-1])

    roots = np.random.default_rng(0).normal(size=(500, 3, 3))
    matrices = roots @ roots.mT + np.eye(3)
    x = np.linalg.cholesky(matrices)[:, -1]
    for _ in range(2):
        x = np.linalg.solve(matrices, x[..., None])[..., 0] + np.linalg.eigvalsh(matrices)
    np.testing.assert_allclose(run_once(jax.vmap(one), matrices), x, atol=1e-10)


HANGING = """
import jax, jax.numpy as jnp, numpy as np
from jaxcara.tracing.compiling import run_once
rows = np.random.default_rng(0).normal(size=(8, 3))
def criterion(x):
    return jnp.log(jnp.diag(jnp.linalg.cholesky(rows.T * x @ rows))).sum()
print(np.isfinite(run_once(jax.vmap(jax.hessian(criterion)), np.ones((1000, 8)))).all())
"""


def test_many_small_factorizations_do_not_hang():
    done = subprocess.run([sys.executable, "-c", HANGING], capture_output=True, timeout=300)
    assert done.stdout.strip() == b"True"


def test_threads_that_differentiate_one_cached_function_take_turns():
    """JAX works out a cached trace's derivative rule on first use, which is not thread-safe."""
    inside, overlaps = [], []

    @jax.custom_jvp
    def double(x):
        return 2 * x

    @double.defjvp
    def _(primals, tangents):
        overlaps.append(len(inside))
        inside.append(None)
        time.sleep(0.2)
        inside.pop()
        return 2 * primals[0], 2 * tangents[0]

    shared = jax.jit(double)
    shared(1.0)
    programs = Program(jax.jacfwd(shared)), Program(jax.grad(shared))
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda program: float(program(1.0)), programs)) == [2, 2]
    assert set(overlaps) == {0}
