"""However late responses are delivered, a trial ends with the data that a queue would give."""

import functools

import jax
import numpy as np
import pytest
from settings import sweep

import jaxcara as jc
from jaxcara.engine.chunks import Chunks
from jaxcara.engine.delivery.buckets import Buckets
from jaxcara.engine.delivery.deferred import Deferred
from jaxcara.engine.delivery.queue import Queue
from jaxcara.engine.planner import plan_for
from jaxcara.engine.sources import Simulated
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.monitoring.stopping_rule import StoppingRule

p = jc.procedures
LATE = {"accrual": 1, "delay": 9, "delay_distribution": "exponential", "missing": 0.1}
PAUSED = {"accrual": {"rates": [2, 0, 3], "changes": [9, 20]}, "accrual_distribution": "poisson"}
MANY = {"centre": [f"c{i}" for i in range(45)], "x": ["u", "v"], "y": ["u", "v"]}
CASES = {
    "normal": (
        Buckets,
        p.BiasedCoin(jc.targets.neyman(), cohort=3),
        jc.Scenario([[1e6, 0], [3, 2]], **LATE),
    ),
    "binary": (
        Buckets,
        p.BiasedCoin(jc.targets.rsihr()),
        jc.Scenario([[0.8, 0.3]], response="binary", delay=4, **PAUSED),
    ),
    "counts": (Buckets, p.Thompson(), jc.Scenario([[3.3, 2, 1]], response="poisson", **LATE)),
    "blocks": (Deferred, p.PermutedBlock(4), jc.Scenario([[1e6, 0], [3, 2]], drift=1, **LATE)),
}


@pytest.mark.parametrize("name", sweep(CASES, quick=["normal"]))
def test_the_data_are_the_queues(name):
    delivery, design, scenario = CASES[name]
    source = Simulated(scenario.truth)
    plan = plan_for(design, source, 64)
    assert plan.execution.delivery is delivery
    queue = plan.execution.replace(delivery=Queue, recorders=Queue.recorders, final_rows=None)
    found, expected = (
        next(Chunks(design, source, each, trials=100, seed=1, chunk_size=104).run(0, 100)).data
        for each in (plan, plan.replace(execution=queue))
    )
    np.testing.assert_array_equal(found.assigned, expected.assigned)
    # Welford's update keeps about ten digits of a spread that is a millionth of the mean.
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6, 1e-8), found, expected)


AGE = {"covariates": {"age": "continuous"}, "distribution": {"age": {"low": 40, "high": 80}}}
THREE = {"a": 0.6, "b": 0.4, "c": 0.3}
WAITING = {
    "missing": (p.Complete, jc.Scenario(THREE, response="binary", missing=0.3)),
    "late": (p.Thompson, jc.Scenario(THREE, response="binary", **LATE)),
    "rows": (p.Complete, jc.Scenario({"a": 1, "b": 0}, **AGE, **LATE)),
    "many strata": (p.PocockSimon, jc.Scenario({"a": 1, "b": 0}, covariates=MANY, missing=0.3)),
    "urn": (p.Urn, jc.Scenario(THREE, response="binary", **LATE)),
    "cohorts": (
        functools.partial(p.PlayTheWinner, cohort=7),
        jc.Scenario(THREE, response="binary", missing=0.3),
    ),
}


@pytest.mark.parametrize("name", sweep(WAITING, quick=[]))
def test_waiting_at_a_look_changes_no_trial(name):
    procedure, scenario = WAITING[name]
    # Two of the looks fall in one stretch, and the last can run short of responses.
    monitor = jc.monitors.Spending([20, 25, 60, 80])
    design, source = procedure(monitoring=monitor), Simulated(scenario.truth)
    rule = StoppingRule.of(monitor, None, ExpectedCounts(scenario.params.layout, 100), alpha=0.05)
    plan = plan_for(design, source, 100, track=[33], stopping_rule=rule)
    assert plan.execution.waits_at_looks
    at_once = plan.replace(execution=plan.execution.replace(waits_at_looks=False))
    found, expected = (
        next(Chunks(design, source, each, trials=200, seed=1, chunk_size=200).run(0, 200))
        for each in (plan, at_once)
    )
    assert len(np.unique(found.data.assigned.sum((1, 2)))) > 5
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), found, expected)


LOST = {"sd": np.linspace(1, 2, 360).reshape(180, 2), "missing": 0.1}
SPARSE = {
    "margins": (p.PocockSimon(), None, LOST),
    "urn": (p.PlayTheWinner(), None, {"response": "binary", **LATE}),
    "burn-in": (p.PocockSimon(burn_in=1), jc.analyses.Wald(), LOST),
    "blocks": (p.PermutedBlock([2, 4], by=["centre"]), None, LOST),
    "cohorts": (p.Thompson(cohort=7), None, LOST),
}


@pytest.mark.parametrize("name", sweep(SPARSE, quick=[]))
@pytest.mark.filterwarnings("ignore:The .* test leaves out")
def test_listing_only_the_occupied_strata_changes_no_measure(name):
    rng, (design, test, settings) = np.random.default_rng(0), SPARSE[name]
    prevalence = {"centre": [0.5] + [0.5 / 44] * 44}
    scenario = jc.Scenario(
        rng.uniform(size=(180, 2)), covariates=MANY, prevalence=prevalence, **settings
    )
    assert plan_for(design, Simulated(scenario.truth), 60, may_list=True).execution.lists_strata
    # A trial that is tracked keeps every cell as it goes.
    found, expected = (
        jc.simulate(design, scenario, patients=60, trials=300, track=track, analysis=test)
        for track in ((), [60])
    )
    for name, measure in found.measures.items():
        for field, value in vars(measure).items():
            own = getattr(expected[name], field)
            np.testing.assert_allclose(value, own, rtol=1e-6, atol=1e-6, err_msg=f"{name} {field}")


def test_cells_are_counted_as_the_trial_goes_for_any_design_that_may_read_them():
    class Own(p.PocockSimon):
        pass

    source = Simulated(jc.Scenario({"a": 1, "b": 0}, covariates=MANY).truth)
    designs = p.PocockSimon(), p.PocockSimon(burn_in=1), p.PermutedBlock(2), Own()
    assert [plan_for(each, source, 60).execution.counts_cells for each in designs] == [
        False,
        *[True] * 3,
    ]
