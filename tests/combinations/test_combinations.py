"""What must hold in every study, checked on a set in which every two features meet."""

import itertools
import warnings

import numpy as np
import pytest
from covering import (
    BINARY_URNS,
    FACTORS,
    LATER_CASES,
    MODEL_CASES,
    MODEL_COINS,
    MODEL_FACTORS,
    PATIENTS,
    Case,
    covering_set,
    makes_sense,
    pairs_of,
    study_text,
)
from first_screen import check_first_screen
from settings import Z

import jaxcara as jc
from jaxcara.study.catalogue import CATALOGUE

ALPHA = 0.05
QUICK = [
    Case("efron", "binary", 3, "none", "lower", "score", "default", "futility", "delayed-missing"),
]
ALL = covering_set() + MODEL_CASES + LATER_CASES
FIXED = ("complete", "permuted-block", "efron", "pocock-simon", "atkinson", "feature-balance")


def mark_of(case):
    """CI has time only for the first cases of the set, which bring the most pairs together."""
    is_slow = (case in MODEL_CASES and case.response != "doses") or case.procedure in MODEL_COINS
    is_late = case in covering_set()[10:]
    return pytest.mark.extended if is_slow or is_late else pytest.mark.long


def trials_of(case):
    """A coin that fits a model for each patient is a hundred times slower than the others."""
    return 256 if case.procedure in MODEL_COINS else 2000


def test_every_two_values_that_make_sense_together_meet():
    covered = set().union(*map(pairs_of, covering_set()))
    # Every limit is between two factors, and these values go with nearly all others.
    usual = Case(
        "complete", "binary", 2, "none", "higher", "automatic", "default", "none", "delayed"
    )
    values = [(place, value) for place, factor in enumerate(FACTORS) for value in factor]
    for pair in itertools.combinations(values, 2):
        case = Case(*(dict(enumerate(usual)) | dict(pair)).values())
        if pair[0][0] != pair[1][0] and makes_sense(case):
            assert pair in covered, case


def test_every_part_of_a_study_file_is_a_value_of_a_factor():
    assert set(FACTORS.procedure) == set(CATALOGUE["procedure"])
    automatic = {"log-rank", "likelihood", "proportional-odds", "negative-binomial"}
    assert {*FACTORS.test, *MODEL_FACTORS.test} == set(CATALOGUE["test"]) - automatic - {
        "custom",
        "stabilized",
    }
    assert set(FACTORS.monitor) >= set(CATALOGUE["monitor"]) - {"custom"}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"procedure": "play-the-winner", "response": "normal"}, "needs a binary response"),
        ({"procedure": "drop-the-loser", "response": "poisson"}, "needs a binary response"),
        ({"procedure": "urn"}, "each complete response"),
        ({"procedure": "robust"}, "each complete response"),
        ({"test": "wald"}, "log-rank"),
        ({"hypothesis": "margin", "monitor": "posterior"}, 'set against = "reference"'),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(changes, cause, command, tmp_path):
    case = Case(
        "complete", "survival", 2, "none", "higher", "automatic", "default", "none", "delayed"
    )
    assert not makes_sense(case._replace(**changes))
    (tmp_path / "study.toml").write_text(study_text(case._replace(**changes)))
    found = command("simulate", tmp_path / "study.toml")
    assert (found.code, cause in found.err) == (2, True), found.err


class Run:
    """One study of the set, with a folder for its files."""

    def __init__(self, case, folder):
        self.case, self.path = case, folder / f"{case.better}.toml"
        self.path.write_text(study_text(case))
        self.study = jc.read_study(self.path)
        self.design, self.test = self.study.designs["design"], {"analysis": self.study.analysis}

    def simulate(self, scenario):
        scenario = self.study.scenarios[scenario]
        return jc.simulate(
            self.design, scenario, patients=PATIENTS, trials=trials_of(self.case), **self.test
        )

    def export(self, scenario, trial):
        scenario = self.study.scenarios[scenario]
        return jc.simulate_patients(
            self.design, scenario, patients=PATIENTS, trial=trial, **self.test
        )

    def read(self, table):
        jc.write_csv(table, self.path.with_suffix(".csv"))
        return self.study.read_patients(self.path.with_suffix(".csv"))

    def analyze(self, table, final):
        return jc.analyze(self.design, self.read(table), final=final, **self.test)


def one_trial_of_each_outcome(result):
    """The first to reject and the first not to, at each look at which some trials end."""
    ends = result["stop"].values.argmax(1) if result.monitoring else 0
    return np.unique(2 * ends + result["rejection"].values, return_index=True)[1]


def is_final(result, trial, table):
    """An analyst says so if the trial has run to its end, short of the last look's responses."""
    if result.monitoring is None or not result["stop"].values[trial, -1]:
        return False
    known = table["event"].sum() if "event" in table else table["response"].count()
    return bool(known < result.monitoring.looks[-1])


def check_export(run, scenario, result, trial):
    table = run.export(scenario, trial)
    final = is_final(result, trial, table)
    found, conclusion = run.analyze(table, final), result["rejection"].values[trial]
    assert (found.test, found.impossible_rows) == (result.analysis.name, [])
    np.testing.assert_array_equal(found.assigned, result["patients"].values[trial])
    np.testing.assert_allclose(found.conclusion.statistic, result["statistic"].values[trial], 1e-7)
    assert found.conclusion.rejects == conclusion
    if "arm_rejection" in result.measures:
        np.testing.assert_equal(found.conclusion.arm_rejects, result["arm_rejection"].values[trial])
    used = table.filter(like="probability").to_numpy()
    replayed = run.read(table).probabilities(run.design, **run.test)
    np.testing.assert_allclose(replayed, used, atol=1e-7)
    if result.monitoring is not None:
        last = found.looks[-1]
        assert last.stops
        np.testing.assert_equal(last.wins, result["winner"].values[trial])
        np.testing.assert_equal(last.dropped, result["dropped"].values[trial])
    return table, final, found


def check_next_patient(run, table):
    """The table as it stood when its last patient came gives that patient's probabilities."""
    last = table.iloc[-1]
    covariates = {name: last[name] for name in run.study.trial.covariate_names}
    if "enrolled" not in table:
        found = jc.next_patient(run.design, run.read(table[:-1]), covariates, **run.test)
        expected = last.filter(like="probability").to_numpy(float)
        np.testing.assert_allclose(found.probabilities, expected, atol=1e-7)


def check_mirror(run, table, final, found):
    case = run.case
    opposite = "lower" if case.better == "higher" else "higher"
    mirror = Run(case._replace(better=opposite), run.path.parent)
    if case.response in ("normal", "binary", "doses"):
        upside_down = table.assign(response=1 - table["response"])
        again = mirror.analyze(upside_down, final)
        np.testing.assert_allclose(again.arm_statistics, found.arm_statistics, 1e-6, 1e-9)
        np.testing.assert_allclose(again.overall.low, -found.overall.high, 1e-5, 1e-7)
        np.testing.assert_equal(again.conclusion.arm_rejects, found.conclusion.arm_rejects)
        for look, own in zip(again.looks, found.looks, strict=True):
            np.testing.assert_allclose(look.statistics, own.statistics, 1e-6, 1e-9)
        replayed = mirror.read(upside_down).probabilities(mirror.design, **mirror.test)
        np.testing.assert_allclose(replayed, table.filter(like="probability"), atol=1e-6)
    elif case.hypothesis != "margin":
        # Counts and times have no mirror image, but the same data must point the other way.
        again = mirror.analyze(table, final)
        first, own = (
            each.looks[0].statistics if each.looks else each.arm_statistics
            for each in (again, found)
        )
        if "posterior" not in case.monitor:
            np.testing.assert_allclose(first, -own, 1e-6, 1e-9)
        elif case.monitor == "posterior-reference" or case.arms == 2:
            np.testing.assert_allclose(first, 1 - own, atol=2e-3)
        else:
            assert np.nanargmin(first) == np.nanargmax(own) or np.nanmin(first) < 1e-3


def check_level(case, results, screen):
    """`results` are those of the JSON. In `effect`, only a third arm's hypothesis is true."""
    limit = ALPHA + Z * (ALPHA * (1 - ALPHA) / trials_of(case)) ** 0.5
    errors = [results["null"]["rejection_rate"], results["effect"]["type_one_error"] or 0]
    if max(errors) > limit:
        assert "The type I error is above the level of 5%" in screen
    # These designs read no response, and the default test is there to hold the level under them.
    if case.procedure in FIXED and case.test == "automatic" and "posterior" not in case.monitor:
        assert max(errors) < limit


def check_direction(case, result):
    """The arm that is much better is the one that wins, and that an ethical design favours."""
    # The manual states this limit of a posterior from adjusted differences in mean times.
    is_weak = (case.procedure, case.response, case.monitor) == (
        "thompson",
        "exponential",
        "posterior",
    )
    assert result.power > (ALPHA + Z * (ALPHA / trials_of(case)) ** 0.5 if is_weak else 0.5)
    if result.monitoring is not None:
        assert result["winner"].mean.argmax() == 0
    # Patients who enrol at once have had no events for a design to learn from.
    can_learn = (case.response, case.arrival) != ("survival", "at-once")
    if can_learn and case.procedure in (
        *BINARY_URNS,
        "biased-coin",
        "thompson",
        "learned",
        *MODEL_COINS,
    ):
        share = result["better_arm_share"]
        assert share.mean - Z * share.error > 1 / case.arms


@pytest.mark.parametrize(
    "case",
    [*QUICK, *(pytest.param(case, marks=mark_of(case)) for case in ALL)],
    ids=str,
)
@pytest.mark.usefixtures("without_rerandomization")
def test_a_study_agrees_with_itself(case, command, tmp_path, monkeypatch):
    # Trials this small draw many cautions. Those that would show a fault are looked for below.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jc.JaxcaraWarning)
        run = Run(case, tmp_path)
        for scenario in "null", "effect":
            result = run.simulate(scenario)
            for trial in one_trial_of_each_outcome(result):
                table, final, found = check_export(run, scenario, result, trial)
        check_next_patient(run, table)
        for fault in "could not have made", "far from the plan", "not solved", "solves failed":
            assert not [each for each in caught if fault in str(each.message)]
        check_mirror(run, table, final, found)
    check_direction(case, result)

    monkeypatch.setenv("COLUMNS", "2000")
    arguments = "simulate", run.path, "--trials", trials_of(case)
    screen, results = command(*arguments).out, command(*arguments, "--json").results
    check_first_screen(screen, results)
    assert results[0]["power"] == result.power
    check_level(case, {each["scenario"]: each for each in results}, screen.split("\nScenario ")[0])
