"""A real trial's looks: every command makes one decision, and our advice keeps it."""

import dataclasses
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcara as jc
from jaxcara.conduct.schedule import until_now
from jaxcara.monitoring.stopping_rule import Schedule

pytestmark = pytest.mark.usefixtures("without_rerandomization")
BINARY = jc.Scenario({"new": 0.5, "control": 0.5}, response="binary")
SURVIVAL = jc.Scenario({"new": 12, "control": 12}, response="survival")
ONE_SIDED = {"analysis": jc.analyses.Score(sides=1), "alpha": 0.025}


def analyzed(monitor, patients, **options):
    with pytest.warns(jc.JaxcaraWarning):
        found = jc.analyze(
            jc.procedures.Complete(monitoring=monitor), patients, trials=8, **options
        )
    assert "make no allowance for the looks" in " ".join(found.warnings)
    assert not found.impossible_rows
    return found


def pairs(*stretches):
    """Each stretch is a number of pairs of patients, and the successes on each arm among them."""
    ones = [np.arange(n)[:, None] < [new, control] for n, new, control in stretches]
    responses = np.concatenate(ones).ravel().astype(int)
    frame = pd.DataFrame({"arm": ["new", "control"] * (len(responses) // 2), "response": responses})
    return jc.read_patients(frame, BINARY)


def decisions(found):
    return [(k.responses, k.wins.tolist(), k.dropped.tolist(), k.stops) for k in found.looks]


def advised(found):
    """The keys that the notes say to give the design."""
    (keys,) = re.findall(r"monitoring = {.*?}", " ".join(found.warnings))
    return tomllib.loads(keys)["monitoring"]


def obrien_fleming(first, second, level=0.025):
    """Lan and DeMets's bounds at two information fractions, from SciPy's bivariate normal."""
    spent = 2 * stats.norm.sf(stats.norm.isf(level / 2) / np.sqrt([first, second]))
    early, correlation = stats.norm.isf(spent[0]), np.sqrt(first / second)
    both = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    return early, optimize.brentq(lambda z: 1 - both.cdf([early, z]) - spent[1], 1, 6)


def test_responses_past_the_last_look_do_not_move_it():
    monitor, patients = jc.monitors.Spending([40, 80]), pairs((20, 11, 9), (20, 11, 9), (20, 20, 0))
    found = analyzed(monitor, patients, **ONE_SIDED)
    assert [look.responses for look in found.looks] == [40, 80]
    assert found.looks[1].statistics[0] == pytest.approx(0.8**0.5)
    assert (found.conclusion.rejects, found.observed.sum()) == (False, 120)
    assert "The 40 later ones" in " ".join(found.warnings)
    late = analyzed(monitor, patients, final=True, **ONE_SIDED)
    assert ([look.responses for look in late.looks], late.conclusion.rejects) == ([40, 120], True)
    with pytest.raises(jc.InputError, match="ends the trial at look 2, with 80 responses"):
        jc.next_patient(jc.procedures.Complete(monitoring=monitor), patients, **ONE_SIDED)


def test_a_look_just_short_of_the_last_is_an_extra_one():
    """Its Z of 2.08 is under its own bound, and over that of a final analysis."""
    monitor = jc.monitors.Spending([40, 80, 120])
    patients = pairs((20, 12, 8), (20, 12, 8), (16, 9, 6))
    found = analyzed(monitor, patients, **ONE_SIDED)
    assert advised(found) == {"looks": [40, 80, 112, 120]}
    assert not found.looks[-1].stops
    assert decisions(analyzed(monitor.replace(**advised(found)), patients, **ONE_SIDED)) == (
        decisions(found)
    )
    assert analyzed(monitor, patients, final=True, **ONE_SIDED).conclusion.rejects


@pytest.mark.long
@pytest.mark.parametrize(
    "monitor",
    [
        jc.monitors.Spending([40, 80, 120], futility=[-1.5, 0]),
        jc.monitors.Spending([40, 80, 120], "pocock", futility=-0.5, binding=True),
        jc.monitors.Posterior([40, 80, 120], [0.999, 0.99, 0.95], inferiority=0.1),
    ],
    ids=["futility", "binding", "posterior"],
)
def test_following_the_advice_on_a_look_changes_no_decision(monitor):
    rng, followed = np.random.default_rng(20), 0
    for size in np.repeat([33, 38, 42, 50, 58], 4):
        ones = rng.random((size, 2)) < [0.6, 0.45]
        frame = pd.DataFrame({"arm": ["new", "control"] * size, "response": ones.ravel() * 1})
        patients = jc.read_patients(frame, BINARY)
        found = analyzed(monitor, patients, **ONE_SIDED)
        if "record this look" in " ".join(found.warnings):
            again = analyzed(monitor.replace(**advised(found)), patients, **ONE_SIDED)
            assert decisions(again) == decisions(found)
            assert "record this look" not in " ".join(again.warnings)
            followed += 1
    assert followed >= 4


def test_the_advice_on_an_extra_look_lists_the_bounds_that_it_had():
    monitor = jc.monitors.Posterior([40, 80, 120], superiority=[0.999, 0.99, 0.9], inferiority=0.1)
    found = analyzed(monitor, pairs((20, 11, 9), (10, 5, 5)), **ONE_SIDED)
    assert advised(found) == {
        "looks": [40, 60, 80, 120],
        "superiority": [0.999, 0.999, 0.99, 0.9],
        "inferiority": [0.1, 0, 0.1, 0.1],
    }


@pytest.mark.long
def test_advice_that_would_change_a_decision_is_not_given():
    def futile_if_planned(look):
        return jc.monitors.Decision(wins=look.z > 9, drops=look.is_planned & (look.z < 1))

    found = analyzed(jc.monitors.Custom([80, 120], futile_if_planned), pairs((20, 11, 9)))
    assert not found.looks[0].stops
    assert "Do not list it among the looks" in " ".join(found.warnings)


def test_the_advice_on_an_early_look_keeps_the_default_test():
    """That test is chosen for the size of the first look, which the advice changes."""
    monitor, patients = jc.monitors.Spending([120, 240]), pairs((20, 11, 9))
    found = analyzed(monitor, patients)
    assert (found.test, advised(found)) == ("wald", {"looks": [40, 120, 240]})
    assert 'analysis = { test = "wald", large_sample = true }' in " ".join(found.warnings)


def test_only_a_bound_that_does_not_bind_is_said_to_be_overruled():
    monitor = jc.monitors.Spending([40, 80, 120], futility=[0, 0.5])
    patients = pairs((20, 8, 12), (20, 18, 6))
    found = analyzed(monitor, patients, **ONE_SIDED)
    assert advised(found) == {"futility": [-np.inf, 0.5]}
    again = analyzed(monitor.replace(**advised(found)), patients, **ONE_SIDED)
    assert [look.stops for look in again.looks] == [False, False]
    bound = analyzed(monitor.replace(binding=True), patients, **ONE_SIDED)
    assert (len(bound.looks), "overruled" in " ".join(bound.warnings)) == (1, False)


@pytest.mark.long
def test_a_decision_that_an_earlier_release_made_otherwise_is_pointed_out():
    """At two sides, Dunnett's value for two arms is 2.212, and that for independent ones 2.236."""
    noise, trial = np.tile([-1.0, 1.0], 300), jc.Scenario({"a": 0, "b": 0, "control": 0})

    def notes(z, **keys):
        arms = np.c_[noise + z * (2 / 599) ** 0.5, noise, noise]
        frame = pd.DataFrame({"arm": list(trial.arms) * 600, "response": arms.ravel()})
        found = analyzed(jc.monitors.Spending([1800], **keys), jc.read_patients(frame, trial))
        return found.conclusion.rejects, "An earlier jaxcara" in " ".join(found.warnings)

    assert [notes(2.2), notes(2.225), notes(2.25)] == [(0, 0), (0, 1), (1, 0)]
    assert notes(2.225, equal_variances=True) == (1, 0)


def tied_events(*counts):
    """Thirty patients enrol at once. So many events fall at the times 10, 20 and so on."""
    times = np.repeat(10 * np.arange(1, len(counts) + 1), counts)
    frame = pd.DataFrame({"arm": ["new", "control"] * 15, "enrolled": 0})
    frame["response"] = np.pad(times, (0, 30 - len(times)), "edge")
    frame["event"] = (np.arange(30) < len(times)) * 1
    return jc.read_patients(frame, SURVIVAL)


@pytest.mark.long
def test_a_look_counts_all_the_events_of_its_date():
    options = {"analysis": jc.analyses.LogRank(sides=1), "alpha": 0.025}
    found = analyzed(jc.monitors.Spending([6, 16, 24]), tied_events(12, 4), **options)
    assert [look.responses for look in found.looks] == [12, 16]
    bounds = [look.boundary for look in found.looks]
    assert bounds == pytest.approx(obrien_fleming(12 / 24, 16 / 24), abs=2e-3)
    assert "planned at 6 events has 12" in " ".join(found.warnings)
    # Two looks of one date are one look, with the later one's bound for futility.
    monitor = jc.monitors.Spending([6, 10, 16, 24], futility=[1, -2, -1])
    joined = analyzed(monitor, tied_events(12, 4), **options)
    assert [(k.responses, k.to_drop) for k in joined.looks] == [(12, -2), (16, -1)]
    assert [look.boundary for look in joined.looks] == pytest.approx(bounds)


def test_dates_that_differ_by_rounding_are_one_date():
    """In doubles, 0.1 + 0.2 is later than 0 + 0.3."""
    frame = pd.DataFrame({"arm": ["new", "control"] * 15, "enrolled": np.repeat([0, 0.1], 15)})
    frame["response"] = np.repeat([0.3, 0.5, 0.2, 0.4], [6, 9, 6, 9])
    frame["event"] = np.repeat([1, 1, 0, 1, 1, 0], [6, 2, 7, 6, 2, 7])
    options = {"analysis": jc.analyses.LogRank(sides=1), "alpha": 0.025}
    found = analyzed(
        jc.monitors.Spending([6, 16, 24]), jc.read_patients(frame, SURVIVAL), **options
    )
    assert [look.responses for look in found.looks] == [12, 16]


@pytest.mark.long
def test_follow_up_after_the_date_of_a_look_does_not_change_its_decision():
    """Late entrants on one arm go on without an event, which adds them to every risk set."""
    early = pd.DataFrame({"arm": ["new", "control"] * 6, "enrolled": 0, "event": 1})
    early["response"] = np.arange(12) + 10.0
    late = pd.DataFrame({"arm": ["new"] * 18, "enrolled": 20, "event": 0, "response": 30.0})
    patients = jc.read_patients(pd.concat([early, late]), SURVIVAL)
    monitor = jc.monitors.Spending([12, 24], "pocock")
    options = {"analysis": jc.analyses.LogRank(sides=1), "alpha": 0.025}
    found = analyzed(monitor, patients, **options)
    at_its_date = stats.logrank(early["response"][::2], early["response"][1::2]).statistic
    assert found.arm_statistics[0] > found.looks[0].boundary
    assert found.looks[0].statistics[0] == pytest.approx(-at_its_date)
    assert not found.conclusion.rejects
    jc.next_patient(jc.procedures.Complete(monitoring=monitor), patients, **options)


def test_a_survival_trial_that_ends_at_its_duration_keeps_its_planned_bound():
    options = {"analysis": jc.analyses.LogRank(sides=1), "alpha": 0.025, "final": True}
    trial = jc.Scenario.survival({"new": 12, "control": 12}, accrual=9, events=24, duration=20)
    patients = dataclasses.replace(tied_events(12, 4), trial=trial)
    found = analyzed(jc.monitors.Spending([12, 24]), patients, **options)
    assert found.looks[-1].boundary == pytest.approx(obrien_fleming(0.5, 1)[1], abs=1e-3)


def test_a_final_analysis_that_is_short_of_responses_keeps_its_planned_bound():
    """So does a simulated trial, once all of its patients have enrolled."""
    frame = pd.DataFrame({"arm": ["new", "control"] * 40, "response": [1, 0, 0, 1] * 20})
    frame.loc[50:, "response"] = np.nan
    monitor = jc.monitors.Spending([40, 80])
    enrolled, cut_short = (jc.read_patients(rows, BINARY) for rows in (frame, frame[:50]))
    planned = analyzed(monitor, enrolled, final=True, **ONE_SIDED).looks[-1]
    assert (planned.responses, planned.stops) == (50, True)
    assert planned.boundary == pytest.approx(obrien_fleming(0.5, 1)[1], abs=1e-3)
    assert analyzed(monitor, cut_short, final=True, **ONE_SIDED).looks[-1].boundary < (
        planned.boundary - 0.005
    )
    assert "pass --final" in " ".join(analyzed(monitor, enrolled, **ONE_SIDED).warnings)


@pytest.mark.parametrize(
    ("known", "is_final", "moves", "counts", "is_planned", "ends"),
    [
        (29, False, False, [29], [0], False),
        (30, False, False, [30], [1], False),
        (50, False, True, [50], [1], False),
        (50, False, False, [40, 50], [1, 0], False),
        (51, False, True, [40, 51], [1, 0], False),
        (119, False, True, [40, 80, 119], [1, 1, 0], False),
        (119, True, True, [40, 80, 119], [1, 1, 1], True),
        (120, False, True, [40, 80, 120], [1, 1, 1], True),
    ],
)
def test_which_planned_look_the_present_one_stands_for(
    known, is_final, moves, counts, is_planned, ends
):
    found = until_now(Schedule.at(np.array([40.0, 80, 120])), known, is_final, moves)
    assert (list(found.counts), list(found.is_planned), found.ends) == (counts, is_planned, ends)
