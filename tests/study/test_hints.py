"""Each hint of the readers is pasted into the command that printed it."""

import re
import shlex
import tomllib

import numpy as np
import pandas as pd
import pytest

import jaxcara as jc
from jaxcara.tables.advice import flag

pytestmark = pytest.mark.usefixtures("unchecked_size")
SCORES = np.random.default_rng(1).normal(10, 1, 12).round(2)
TABLE = pd.DataFrame({"id": range(12), "arm": ["Drug", "Placebo"] * 6, "score": SCORES})
MEANS = [SCORES[::2].mean(), SCORES[1::2].mean()]


def hint(name, message):
    """The first run of these flags, split as a shell would."""
    word = r"""(?:"[^"]*"|'[^']*'|[^\s"'])+"""
    return shlex.split(re.search(rf"(--{name}[ =]{word} ?)+", message)[0])


@pytest.fixture
def init(command, tmp_path):
    def run(table, *flags):
        table.to_csv(tmp_path / "t.csv", index=False)
        return command(
            "init", "--from", tmp_path / "t.csv", "--arm=arm", "--response=score", *flags
        )

    return run


def assert_has(outcome, patients=12, means=MEANS):
    assert f"estimated from {patients} patients" in outcome.out, outcome.err
    found = tomllib.loads(outcome.out)["scenarios"]["estimated"]["mean"]
    np.testing.assert_allclose(found["Drug"] + found["Placebo"], means, 1e-5)


def other(**columns):
    """Rows that a right hint leaves out."""
    return TABLE.assign(**{"score": SCORES + 50} | columns)


def carried_forward():
    wanted = TABLE.assign(AVISIT="Week 24", VISIT=["WEEK 24"] * 9 + ["WEEK 8"] * 3, ANL01FL="Y")
    return pd.concat([other(AVISIT="Week 24", VISIT="WEEK 16")[:2], wanted])


def adam():
    visits = [
        other(AVISIT="Baseline", VISITNUM=3, ABLFL="Y"),
        TABLE.assign(AVISIT="Week 12 (LOCF)", VISITNUM=[7] * 11 + [5]),
    ]
    rows = pd.concat(visits)
    return pd.concat([rows.assign(PARAMCD="WT", score=70), rows.assign(PARAMCD="BP")])


def redcap_arms():
    base = TABLE.assign(score=None, redcap_event_name=["base_arm_1"] * 8 + ["base_arm_2"] * 4)
    doses = other(redcap_event_name=["dose_arm_1"] * 8 + ["first_dose_arm_2"] * 4, arm=None)
    visits = TABLE.assign(redcap_event_name=["visit_arm_1"] * 8 + ["end_arm_2"] * 4, arm=None)
    return pd.concat([base, doses, visits.assign(visit_form_complete=2)])


def redcap_instances():
    form = {"redcap_repeat_instrument": "pain", "arm": None}
    first = other(redcap_repeat_instance=1, **form)[:5]
    return pd.concat(
        [TABLE.assign(score=None), first, TABLE.assign(redcap_repeat_instance=2, **form)]
    )


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (carried_forward(), ["ANL01FL=Y"]),
        (adam(), ["PARAMCD=BP", "AVISIT=Week 12 (LOCF)"]),
        (redcap_arms(), ["redcap_event_name=visit_arm_1", "redcap_event_name=end_arm_2"]),
        (redcap_instances(), ["redcap_repeat_instance=2.0"]),
        (pd.concat([TABLE.assign(visit="V2"), other(visit="V1", ABLFL="Y")]), ["visit=V2"]),
        (pd.concat([other(day=3, run=1)[:2], TABLE.assign(day=range(12), run=2)]), ["run=2"]),
        (pd.concat([other(DTYPE="WOCF")[:3], TABLE]), ["DTYPE="]),
        (pd.concat([TABLE.assign(week=4), other(week=8)[:9]]), ["week=4"]),
        (pd.concat([TABLE.assign(visit="final"), other(visit="Screening")]), ["visit=final"]),
        (pd.concat([other(lab="a"), TABLE.assign(lab='it\'s "$5"')]), ['lab=it\'s "$5"']),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_the_hint_for_repeated_rows_keeps_every_patient(init, table, expected):
    flags = hint("where", init(table).err)
    assert flags[1::2] == expected
    assert_has(init(table, *flags))


def test_a_hint_repeats_the_conditions_that_it_would_replace(init):
    table = adam()
    flags = hint("where", init(table, "--where", "PARAMCD=BP").err)
    assert_has(init(table, *flags))
    parameters = table[table.VISITNUM > 3].drop(columns="id")[::-1]
    assert_has(init(parameters, *hint("where", init(parameters).err)))


def test_a_visit_that_some_missed_is_advised_with_its_loss_and_not_the_baseline(init):
    late = TABLE.assign(visit="week 12", visit_no=5, any_event=[0, 0, 1, 1] * 3)[:10]
    table = pd.concat([other(visit="baseline", visit_no=1, any_event=[1] * 12), late])
    message = init(table).err
    assert "leaves 2 of the patients without a response" in message
    means = [SCORES[:10:2].mean(), SCORES[1:10:2].mean()]
    assert_has(init(table, *hint("where", message)), 10, means)


def test_a_hint_has_no_condition_that_it_does_not_need(init):
    late = TABLE.assign(visit="week 12", sick_days=[0] * 8 + [1] * 4)[:11]
    early = other(visit="baseline", sick_days=0)
    middle = other(visit="week 4", sick_days=1)[:8]
    flags = hint("where", init(pd.concat([early, middle, late])).err)
    assert flags == ["--where", "visit=week 12"]


def test_each_redcap_arm_gets_the_same_event(init):
    arm = pd.Series(["_arm_1"] * 6 + ["_arm_2"] * 6)
    table = pd.concat(
        [other(redcap_event_name="dose" + arm), TABLE.assign(redcap_event_name="end" + arm)]
    )
    extra = other(redcap_event_name="extra" + arm)[5:7]
    flags = hint("where", init(pd.concat([table, extra])).err)
    assert flags[1::2] == ["redcap_event_name=end_arm_1", "redcap_event_name=end_arm_2"]


def test_a_site_on_one_of_a_patients_rows_makes_no_second_patient(init):
    table = pd.concat([other(visit=1, site="Lyon"), TABLE.assign(visit=2)])
    assert_has(init(table, *hint("where", init(table).err)))


def test_a_hint_that_leaves_two_different_scores_still_runs(init):
    table = pd.concat([other(visit=1), TABLE.assign(visit=2, score=[6, 6, 2] * 4)]).query("id < 4")
    assert_has(init(table, *hint("where", init(table).err)), 4, [4, 6])
    assert "--success" in init(TABLE.assign(score=[6, 6, 2] * 4)).err


def test_rows_are_never_picked_by_a_result(init):
    table = pd.concat([TABLE.assign(score=1), TABLE.assign(score=2)])
    assert "Keep one row for each patient" in init(table).err
    grades = table.assign(grade=["low"] * 11 + ["mid"] + ["high"] * 11 + ["top"])
    assert "--where" not in init(grades).err


@pytest.mark.parametrize("seed", range(8))
def test_any_hint_on_a_random_long_table_works_and_states_its_loss(init, seed):
    rng = np.random.default_rng(seed)
    kinds = pd.MultiIndex.from_product([["A b", "C"], ["Day 1", "Day 7", "Day 9"]])
    table = TABLE.merge(kinds.to_frame(name=["PARAMCD", "visit"]), how="cross")
    table = table.assign(score=rng.normal(size=72), adverse_event=rng.integers(2, size=72))
    table = table.sample(frac=0.8, random_state=seed)
    message = init(table).err
    flags = hint("where", message)
    lost = int((re.search(r"leaves (\d+)", message) or [0, 0])[1])
    assert {pair.split("=")[0] for pair in flags[1::2]} == {"PARAMCD", "visit"}
    assert f"estimated from {12 - lost} patients" in init(table, *flags).out


def test_repeating_instruments_are_joined_by_record(init):
    events = TABLE[["id"]].assign(redcap_repeat_instrument="ae", ae="rash")
    table = pd.concat([TABLE, events[:5].assign(redcap_repeat_instance=1)])
    assert_has(init(table))
    # Those who have no such row are still patients.
    table.loc[table.ae == "rash", "score"] = 1
    found = jc.Scenario(0, arms=["Drug", "Placebo"])
    with pytest.warns(jc.JaxcaraWarning, match="into 12 patients"):
        jc.read_patients(table, found, response="score", where={"redcap_repeat_instance": 1})


@pytest.mark.parametrize(("mark", "empty"), [("Y", ""), ("1", "NA"), ("yes", ".")])
def test_a_flags_empty_cells(init, tmp_path, mark, empty):
    table = TABLE.assign(score=np.where(np.isin(range(12), [0, 1, 3, 5, 7]), mark, empty))
    refusal = init(table)
    assert refusal.code == 2
    outcome = init(table, *hint("failure", refusal.err))
    assert_has(outcome, 12, [1 / 6, 4 / 6])
    (tmp_path / "s.toml").write_text(outcome.out)
    assert jc.read_study(tmp_path / "s.toml").read_patients(table).history.responses.sum() == 5


def test_a_missing_code_is_declared_for_its_own_column(init):
    table = pd.concat([TABLE.assign(**{"age now": [99, *range(20, 31)]})] * 2).drop(columns="id")
    table.iloc[1:4, 1] = 99, -1234, 98
    given = "--covariates", "age now", "--cut", "age now=25"
    flags = hint("missing", init(table.assign(score=table.score * 5 + 49), *given).err)
    assert flags == ["--missing", "age now=99"]
    flags = hint("missing", init(table, *given, "--missing=-1234").err.rpartition("'age now'")[2])
    assert flags == ["--missing=-1234", "--missing", "age now=99"]
    assert "estimated from 21 patients" in init(table, *given, *flags).out


def test_hints_with_awkward_names(init):
    table = TABLE.assign(arm=["Drug too", "Placebo", *TABLE.arm[2:]])
    table, given = table.replace("Placebo", "2"), ["--arm-name", "2=Placebo"]
    message = init(pd.concat([table, TABLE]).drop(columns="id"), *given).err
    assert_has(init(table, *hint("arm-name", message)))
    twice = pd.concat([TABLE] * 2).drop(columns="id")
    table = twice.assign(**{"body mass": [f"{20 + i},5" for i in range(24)]})
    flags = hint("cut", init(table, "--covariates", "body mass").err)
    assert flags == ["--cut", "body mass=32.5"]
    assert init(table, "--covariates", "body mass", *flags).code == 0
    table = TABLE.assign(score=SCORES, **{"was censored": [0, 1, 0] * 4})
    outcome = init(table, *hint("censored", init(table).err))
    assert 'response = "survival"' in outcome.out


@pytest.mark.parametrize("value", ["", "a b", "-1", "a;b", "<5", "$x", "it's", 'a"b', "a\\b", "é*"])
def test_a_flag_survives_the_shell(value):
    assert shlex.split(flag("f", value)) in (["--f", value], [f"--f={value}"])
    assert "$" not in flag("f", value) or "'" in flag("f", value)


def test_a_doubt_about_censoring_is_raised_once_and_only_with_cause(init, tmp_path):
    assert "censored" not in init(TABLE.assign(**{"Mother.HIV.status": [0, 1, 1] * 4})).err
    table = TABLE.assign(status=[0, 1, 1] * 4)
    outcome = init(table)
    assert "'status' may say which are censored" in outcome.err
    (tmp_path / "s.toml").write_text(outcome.out)
    # Any warning would be an error here.
    assert len(jc.read_study(tmp_path / "s.toml").read_patients(table)) == 12
