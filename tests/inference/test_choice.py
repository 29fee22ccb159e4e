"""Which tests a trial gets: by its planned strata, and by a real trial's own counts."""

import jax
import numpy as np
import pytest
from tables import data_of, random_table

import jaxcara as jc
from jaxcara import analyses as a
from jaxcara import procedures as p
from jaxcara.conduct.real_spec import RealTrialSpec
from jaxcara.engine.replay import History
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import settings_of
from jaxcara.inference.observed import Enrolment
from jaxcara.spec.trial_spec import TrialSpec

COIN = p.BiasedCoin(jc.targets.neyman())
EQUAL = [0.25] * 4
UNEVEN = [0.85, 0.05, 0.05, 0.05]
ONE_RARE = [0.333, 0.333, 0.333, 0.001]


def plan(family="normal", prevalence=EQUAL, levels=(4,), **settings):
    covariates = {f"x{j}": range(count) for j, count in enumerate(levels)}
    if family == "survival":
        settings["accrual"] = 10
    return jc.Scenario(
        0.5,
        response=family,
        arms=["a", "b"],
        covariates=covariates,
        prevalence=prevalence,
        **settings,
    ).truth


def planned(truth, patients, design=None, analysis=None):
    return TrialSpec(design or p.Complete(), truth, patients, analysis)


def settings(spec):
    return settings_of(spec.analysis, spec.expected_counts.layout)


@pytest.mark.parametrize(
    ("family", "prevalence", "patients", "design", "expected"),
    [
        # The smallest cell expects 15 responses, and then just under.
        ("normal", UNEVEN, 600, None, {"test": "wald", "large_sample": True}),
        ("normal", UNEVEN, 599, None, {"test": "regression"}),
        ("binary", UNEVEN, 600, None, {"test": "wald", "large_sample": True}),
        ("binary", UNEVEN, 599, None, {"test": "mantel-haenszel"}),
        # It expects 5, and then just under.
        ("normal", UNEVEN, 200, COIN, {"test": "wald", "large_sample": False}),
        ("normal", UNEVEN, 199, COIN, {"test": "regression"}),
        ("binary", UNEVEN, 200, COIN, {"main_effects": False}),
        ("binary", UNEVEN, 199, COIN, {"main_effects": True}),
        # One rare stratum does not take the cross from a design that treats strata differently.
        ("normal", ONE_RARE, 2000, COIN, {"test": "wald", "large_sample": False}),
        ("binary", ONE_RARE, 2000, COIN, {"test": "mantel-haenszel", "main_effects": False}),
        # A stratum that never has a patient is no small cell.
        ("normal", [0.5, 0.25, 0.25, 0], 120, None, {"test": "wald", "large_sample": True}),
    ],
)
def test_the_default_follows_the_smallest_cell(family, prevalence, patients, design, expected):
    chosen = planned(plan(family, prevalence, (2, 2)), patients, design)
    assert expected.items() <= settings(chosen).items()


def test_only_the_covariates_that_are_adjusted_for_make_cells():
    truth = plan(prevalence=[0.49, 0.01, 0.49, 0.01], levels=(2, 2))
    chosen = [planned(truth, 400, analysis=a.Automatic(adjust=[j])).analysis.name for j in (0, 1)]
    assert chosen == ["wald", "regression"]


def test_one_test_for_several_scenarios_suits_the_smallest_cell_of_any():
    truths = [plan(), plan(prevalence=UNEVEN), plan(missing=0.5)]
    spec = TrialSpec(p.Complete(), truths[0], 400, other_truths=truths[1:])
    assert spec.expected_counts.smallest_cell == pytest.approx(5, abs=1e-3)


def test_in_small_cells_the_interaction_pools_the_variance():
    poolings = [planned(plan(prevalence=UNEVEN), size).subgroups.pooling for size in (600, 599)]
    assert poolings == ["cell", "pooled"]
    assert "interaction" not in planned(plan(prevalence=ONE_RARE), 100).withheld


@pytest.mark.parametrize(
    ("family", "prevalence", "fewest"),
    [
        ("binary", EQUAL, 240),
        # The cells' harmonic mean is 30 at 60 (1 / 0.85 + 3 / 0.05) / 4 = 917.6 patients.
        ("binary", UNEVEN, 918),
        ("binary", [0.33, 0.33, 0.33, 0.01], 3000),
        ("survival", UNEVEN, 600),
    ],
)
def test_other_interaction_tests_are_withheld_in_small_cells(family, prevalence, fewest):
    truth = plan(family, prevalence)
    assert "interaction" not in planned(truth, fewest).withheld
    assert "interaction" in planned(truth, fewest - 1).withheld


@pytest.mark.parametrize("family", ["normal", "binary", "survival"])
def test_a_small_stratum_loses_its_own_test_and_no_other(family):
    truth = plan(family, UNEVEN)
    assert not {"stratum", "small-stratum"} & planned(truth, 200).withheld.keys()
    some = planned(truth, 199)
    assert some.subgroups.tested.tolist() == [True, False, False, False]
    assert some.withheld["small-stratum"].startswith("in 3 of the 4 strata")
    assert {"stratum", "small-stratum"} & planned(truth, 39).withheld.keys() == {"stratum"}


def enrolment(counts, missing=0):
    """The patients of these cells in a random order. The first few have no response."""
    cells = np.random.default_rng(0).permutation(np.repeat(np.arange(8), np.ravel(counts)))
    return Enrolment(cells // 2, cells % 2, np.arange(len(cells)) >= missing)


def real(patients, plans, design=None, analysis=None):
    strata, arms, is_known = patients
    history = History(strata, arms, np.where(is_known, 0.0, np.nan), np.arange(len(arms)) + 1.0)
    spec = RealTrialSpec(
        design or p.Complete(), plans[0], len(arms), analysis, history=history, plans=plans
    )
    return spec, spec.notes_on_test


@pytest.mark.parametrize(
    ("truth", "patients"),
    [
        (plan(prevalence=UNEVEN), 600),
        (plan(prevalence=UNEVEN), 599),
        (plan(missing=0.25), 160),
        (plan(missing=0.25), 159),
    ],
)
def test_chance_does_not_change_the_test_that_decides_even_at_a_threshold(truth, patients):
    rng, expected = np.random.default_rng(0), settings(planned(truth, patients))
    lost = 0 if truth.missing is None else 0.25
    for _ in range(50):
        strata = rng.choice(4, patients, p=truth.params.prevalence)
        drawn = Enrolment(strata, rng.integers(0, 2, patients), rng.random(patients) >= lost)
        assert settings(real(drawn, [plan(), truth])[0]) == expected


LOPSIDED = [[185, 185], [6, 3], [5, 5], [4, 7]]


@pytest.mark.parametrize(
    ("patients", "departure"),
    [
        (enrolment(LOPSIDED), "the strata's sizes"),
        (enrolment([[50, 50]] * 4, missing=300), "the numbers of missing responses"),
        (enrolment([[92, 8]] * 4), "the arms' sizes"),
    ],
)
def test_a_trial_far_from_its_plan_gets_the_test_that_suits_it(patients, departure):
    assert planned(plan(), 400).analysis.is_large_sample
    chosen, (note,) = real(patients, [plan()])
    assert chosen.analysis.name == "regression"
    assert f"large-sample Wald test, but {departure} are far" in note


def test_a_calibrated_critical_value_keeps_its_test_with_a_warning():
    test = a.Automatic(critical_value=4.2)
    chosen, (note,) = real(enrolment(LOPSIDED), [plan()], analysis=test)
    assert chosen.analysis.is_large_sample
    assert "a cell has only 3 responses" in note


def test_an_arm_that_the_design_leaves_small_keeps_the_test_and_changes_those_beside_it():
    chosen, (note,) = real(enrolment([[96, 4]] * 4), [plan()], COIN)
    assert chosen.analysis.is_large_sample
    assert "a cell has only 4 responses" in note
    assert (planned(plan(), 400, COIN).subgroups.pooling, chosen.subgroups.pooling) == (
        "cell",
        "arm",
    )
    notes = real(enrolment([[97, 3]] * 4), [plan()], COIN, a.Automatic(adjust=[]))[1]
    assert "an arm has only 12 responses" in notes[0]


@pytest.mark.parametrize(("smallest", "pooling"), [(10, "cell"), (9, "pooled")])
def test_the_interaction_test_follows_the_smallest_observed_cell(smallest, pooling):
    chosen, notes = real(enrolment([[20, 20]] * 3 + [[30, smallest]]), [plan()])
    assert (chosen.analysis.is_large_sample, chosen.subgroups.pooling, notes) == (True, pooling, [])


def test_an_arm_with_no_response_makes_no_cell_small():
    layout = jc.Scenario(np.zeros((2, 3))).params.layout
    assert (
        ExpectedCounts(layout, 100, counts=np.array([[30, 0, 20], [25, 0, 25]])).smallest_cell == 20
    )


def test_arms_that_a_monitor_may_drop_are_not_held_to_their_ratio():
    design = p.Complete(monitoring=jc.monitors.Spending([200, 400]))
    assert real(enrolment([[80, 20]] * 4), [plan()], design)[0].expected_counts.skew == 1


def test_later_patients_do_not_change_the_test_of_a_look():
    design = p.Complete(monitoring=jc.monitors.Spending([200, 2000]))
    early, late = enrolment([[25, 25]] * 4), enrolment([[800, 800], [0, 0], [0, 0], [0, 0]])
    whole = Enrolment(*map(np.concatenate, zip(early, late, strict=True)))
    for patients in early, whole:
        spec, notes = real(patients, [plan(prevalence=UNEVEN), plan()], design)
        assert spec.analysis.is_large_sample
        assert not notes


@pytest.mark.parametrize(
    ("truth", "design", "fewest"),
    [
        (plan(prevalence=UNEVEN), COIN, 600),
        (plan(prevalence=[0.5, 0.25, 0.25, 0]), p.Complete(), 120),
        (plan(missing=0.25), p.Complete(), 160),
        (plan(), p.Complete([3, 1]), 240),
        # A cell needs 25 sqrt(4) 2^2 responses, and is a twelfth of the trial.
        (plan("binary"), p.PermutedBlock(3, [2, 1]), 2400),
    ],
)
def test_a_traced_plan_is_well_filled_from_the_same_size(truth, design, fewest):
    @jax.jit
    def is_well_filled(design, truth, patients):
        return planned(truth, patients, design).planned_size.is_well_filled(
            truth.params.layout, (0,)
        )

    design = design.for_trial(truth.params)
    for patients, expected in (fewest, True), (fewest - 1, False):
        assert planned(truth, patients, design).expected_counts.is_well_filled == expected
        assert is_well_filled(design, truth, patients) == expected


@pytest.mark.parametrize("patients", [100, pytest.param(99, marks=pytest.mark.long)])
def test_an_analysis_called_on_a_trial_is_the_test_that_simulate_makes(patients, x64):
    scenario, test = jc.Scenario([[0.3, 0]], sd=[[1, 3]]), a.Wald()

    def called(trial):
        data = jc.run_trial(p.Complete(), scenario, patients=patients, trial=trial).data
        return test(data), test.replace(large_sample=patients < 100)(data)

    found, other_form = jax.jit(jax.vmap(called))(np.arange(1000))
    result = jc.simulate(p.Complete(), scenario, patients=patients, trials=1000, analysis=test)
    np.testing.assert_array_equal(found.rejects, result["rejection"].values)
    assert (found.rejects != other_form.rejects).any()


def test_what_simulate_refuses_is_refused_on_a_trials_data_too():
    data = data_of(random_table("binary", 30), "binary").replace(
        planned=planned(plan("binary"), 30).planned_size
    )
    with pytest.raises(jc.InputError, match="difference of rates: below 1"):
        a.Score(margin=10)(data)
