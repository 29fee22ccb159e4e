"""Blocks and minimization among many centres."""

import itertools

import numpy as np
import pandas as pd
import pytest
from settings import Z

import jaxcara as jc
from jaxcara import procedures as p
from jaxcara.engine.replay import logged
from jaxcara.engine.sources import Simulated


def trial(arms=2, **levels):
    return jc.Scenario(0, arms=range(arms), covariates={k: range(n) for k, n in levels.items()})


@pytest.mark.parametrize(
    "design", [p.PocockSimon(ratio=[3, 2, 2]), p.Efron(0.85, [3, 2, 2], by="stratum")]
)
@pytest.mark.filterwarnings("ignore:The .* test leaves out")
@pytest.mark.long
def test_an_unequal_ratio_is_kept_in_sparse_margins(design):
    def counts(design):
        return jc.simulate(design, trial(3, centre=60), patients=140)["patients"].values

    kept = counts(design)
    np.testing.assert_allclose(kept.sum(1).mean(0), [60, 40, 40], atol=0.5)
    assert counts(design.replace(overall=0)).sum(1).mean(0)[0] > 65
    # Centres are still balanced: chance alone would give 140 / 60 * (3 / 7) * (4 / 7).
    assert (kept[..., 0] - 3 / 7 * kept.sum(-1)).var() < 0.571 / 2


@pytest.mark.filterwarnings("ignore:.* of the responses are left out")
@pytest.mark.filterwarnings("ignore:The assignments so far fit this design far better")
@pytest.mark.long
def test_a_trial_that_began_without_the_overall_margin_is_recognized():
    design, scenario = p.PocockSimon(ratio=[2, 1]), trial(centre=30)
    for own, count in (design, 0), (design.replace(overall=0), 1):
        patients = jc.read_patients(jc.simulate_patients(own, scenario, patients=150), scenario)
        for found in (
            jc.next_patient(design, patients, {"centre": 1}),
            jc.analyze(design, patients, trials=9),
        ):
            assert sum("overall = 0" in note for note in found.warnings) == count
    assert design.earlier_form(trial(centre=9).params.layout) is None


def test_the_whole_trial_is_one_more_margin():
    table = jc.simulate_patients(p.PocockSimon(0.8, [3, 1], overall=0.5), trial(x=6), patients=50)
    for i, patient in table.iterrows():
        groups = table[:i][table.x[:i] == patient.x], table[:i]
        # The first arm's excess over its due, less the second's.
        excess = [2 * (group.arm == "0").sum() - 1.5 * len(group) - 0.5 for group in groups]
        favoured = {-1: 1, 0: 0.75, 1: 0}[np.sign(excess[0] + 0.5 * excess[1])]
        assert patient["probability 0"] == pytest.approx(0.6 * favoured + 0.4 * 0.75)


def chance_by_enumeration(arms, sizes):
    """That blocks of 2:1, with sizes drawn at random, begin with these arms."""
    if not arms:
        return 1.0
    total = 0
    for size in sizes:
        orders = set(itertools.permutations([0, 0, 1] * (size // 3)))
        matching = sum(order[: len(arms)] == tuple(arms[:size]) for order in orders)
        total += (
            matching / len(orders) * chance_by_enumeration(arms[size:], sizes) if matching else 0
        )
    return total / len(sizes)


def test_random_sizes_give_each_order_its_true_chance():
    design, scenario = p.PermutedBlock([3, 6], [2, 1], by=["y"]), trial(x=3, y=2, z=2)
    for seed in range(3):
        table = jc.simulate_patients(design, scenario, patients=40, seed=seed)
        for _, own in table.groupby("y"):
            chance = np.where(own.arm == "0", own["probability 0"], own["probability 1"]).prod()
            assert chance == pytest.approx(chance_by_enumeration(list(own.arm.astype(int)), [3, 6]))
    jc.check_procedure(p.PermutedBlock([2, 4, 6], by=["x"]))


@pytest.mark.filterwarnings("ignore:The design could not have made 1 of")
def test_a_broken_run_of_random_blocks_is_flagged_and_goes_on():
    patients = jc.read_patients(pd.DataFrame({"arm": list("0001"), "response": 0}), trial())
    found = jc.next_patient(p.PermutedBlock([2, 4]), patients)
    assert found.impossible_rows == [4]
    assert found.probabilities[1] > 0.5


@pytest.mark.long
def test_blocks_by_some_covariates_balance_only_those():
    scenario = trial(sex=2, centre=40)
    for name, axis in ("sex", 2), ("centre", 1):
        counts = jc.simulate(p.PermutedBlock(2, by=[name]), scenario, patients=400, trials=50)
        gaps = (counts["patients"].values @ [1, -1]).reshape(-1, 2, 40)
        assert abs(gaps.sum(axis)).max() == 1 < abs(gaps.sum(3 - axis)).max()
    with pytest.raises(jc.InputError, match="Did you mean 'centre'"):
        jc.simulate(p.PermutedBlock(2, by=["center"]), scenario, patients=4)


@pytest.mark.filterwarnings("ignore:The .* test leaves out")
@pytest.mark.long
def test_many_strata_give_the_trials_that_few_would():
    scenario = jc.Scenario(
        {"a": 1, "b": 0},
        covariates={"centre": range(30), "x": range(3)},
        prevalence={"x": [0.5, 0, 0.5]},
        missing=0.2,
    )
    result = jc.simulate(p.PocockSimon(), scenario, patients=200, trials=3)
    # A listed trial passes over all strata under a mask, where a simulation reaches into one.
    data = logged(p.PocockSimon(), Simulated(scenario.truth), 200, number=2).trial.data
    np.testing.assert_array_equal(result["patients"].values[2], data.assigned)
    np.testing.assert_allclose(np.nan_to_num(result["estimate"].values[2]), data.average)
    margins = data.assigned.reshape(30, 3, 2)
    expected = np.r_[[margins.sum((0, 1))], margins.sum(1), margins.sum(0)]
    with np.errstate(invalid="ignore"):
        expected = expected[:, 0] / expected.sum(1)
    np.testing.assert_allclose(result["margin_allocation"].values[2, :, 0], expected)


@pytest.mark.long
def test_the_most_strata_are_for_designs_that_need_not_read_them_all():
    scenario = trial(centre=100, x=10, y=10, z=10)
    result = jc.simulate(p.PocockSimon(), scenario, patients=1000, trials=40, keep_trials=False)
    assert abs(result["effect"].sd - (4 / 1000) ** 0.5) < Z * result["effect"].sd_error
    with pytest.raises(jc.InputError, match="up to 4,096 strata, not 100,000"):
        jc.simulate(p.BiasedCoin(jc.targets.neyman()), scenario, patients=10)
    with pytest.raises(jc.InputError, match="the limit is 100,000"):
        trial(centre=101, x=1000)
