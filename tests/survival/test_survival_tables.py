"""Survival times in real tables, study files and commands."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from settings import ROOT, Z
from slow_survival import tied_table

import jaxcara as jc
from jaxcara.tables import size

TRIAL = jc.Scenario(1, response="survival", arms=[0, 1])
TABLE = tied_table(0, 60).drop(columns="site")
BARE, IS_EVENT = TABLE.drop(columns="event"), TABLE.event.values > 0
START = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(60) * 7, "D")


def read(table, **options):
    return jc.read_patients(table, TRIAL, **options).history


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"CNSR": 2 * ~IS_EVENT}, {}),
        ({"status": 1 + IS_EVENT}, {"event": "status=2"}),
        ({"DTHFL": np.where(IS_EVENT, "Y", "")}, {"censored": "DTHFL="}),
        (
            {"fate": np.where(IS_EVENT, "Dead, any cause", "Alive")},
            {"event": "fate=Dead, any cause"},
        ),
        ({"status": IS_EVENT}, {"event": "Status"}),
        ({"lost": np.where(IS_EVENT, "No", "yes")}, {"censored": "lost"}),
        ({"fate": np.where(IS_EVENT, "Dead", "alive")}, {"event": "fate=dead"}),
        ({"cause": IS_EVENT * (1 + np.arange(60) % 2)}, {"event": "cause=1,2"}),
    ],
)
def test_codings(columns, options):
    found = read(BARE.assign(**columns), **options).responses
    np.testing.assert_array_equal(abs(found), TABLE.response)
    np.testing.assert_array_equal(np.signbit(found), ~IS_EVENT)


def changed(table, column, value):
    table = table.astype({column: object})
    table.loc[4, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "options", "words"),
    [
        (BARE, {}, "no column says which times are censored"),
        (BARE.assign(os_status=IS_EVENT), {}, "Pass --event os_status"),
        (changed(TABLE, "response", -2), {}, "row 6.*cannot be negative"),
        (changed(TABLE, "event", 2), {}, "row 6.*not 0 or 1"),
        (changed(TABLE, "event", None), {"event": "event=1"}, "row 6.*not said whether"),
        (changed(TABLE, "event", None), {}, "row 6.*not said whether"),
        (changed(TABLE.assign(event=1), "response", None), {}, "row 6.*event has no time"),
        (BARE.assign(s=np.where(IS_EVENT, "dead", "alive")), {"event": "s"}, "--event s=dead "),
        (BARE.assign(s=np.where(IS_EVENT, "tot", "lebt")), {"event": "s"}, "--event s=VALUE "),
        (BARE.assign(s=np.where(IS_EVENT, "Y", "")), {"event": "s"}, "--censored s= instead"),
        (BARE.assign(s=np.where(IS_EVENT, "dead", "alive")), {"event": "s=died"}, "'dead'"),
        (
            changed(TABLE.assign(enrolled=START, responded=START), "responded", START[0]),
            {},
            "row 6.*before the enrolment",
        ),
        (TABLE.assign(enrolled=START), {"unit": "moons"}, "unknown unit"),
    ],
)
def test_refusals(table, options, words):
    with pytest.raises(jc.InputError, match=words):
        read(table, **options)


def test_doubts():
    with pytest.warns(jc.JaxcaraWarning, match="if that is R's 1 for a censored time"):
        read(TABLE.assign(event=1))
    with pytest.warns(jc.JaxcaraWarning, match="No time is given in row 6"):
        read(changed(changed(TABLE, "response", None), "event", None))
    with pytest.warns(jc.JaxcaraWarning, match="'event' may say which are censored"):
        jc.read_patients(TABLE, jc.Scenario([[0, 0]], arms=[0, 1]))
    with pytest.warns(jc.JaxcaraWarning, match="count as censored: alive, Died"):
        read(BARE.assign(s=["dead", "alive"] * 29 + ["Died"] * 2), event="s=dead")
    with pytest.warns(jc.JaxcaraWarning, match="runs past today"):
        read(TABLE.assign(enrolled=START, response=99), unit="years")


def test_rs_rule_is_always_said():
    with pytest.warns(jc.JaxcaraWarning, match="as in R: 2 is an event.*--event event=1 if"):
        found = read(TABLE.assign(event=1 + IS_EVENT)).responses
    np.testing.assert_array_equal(np.signbit(found), ~IS_EVENT)
    with pytest.warns(jc.JaxcaraWarning, match="no 0, so every time is read as censored"):
        read(BARE.assign(CNSR=1 + IS_EVENT))


def labelled(folder, of_event, of_censoring):
    """A file whose column of events has these two pairs of a code and a label."""
    table = BARE.assign(s=np.where(IS_EVENT, of_event[0], of_censoring[0]).astype(float))
    labels = {"s": {code: label for code, label in (of_event, of_censoring) if label}}
    pyreadstat.write_sav(table, folder / "t.sav", variable_value_labels=labels)
    return folder / "t.sav"


@pytest.mark.parametrize(
    ("of_event", "of_censoring", "options"),
    [
        ((1, "Yes"), (2, "No"), {"event": "s"}),
        ((2, "Yes"), (1, "No"), {"event": "s"}),
        ((0, "yes"), (1, "no"), {"event": "s"}),
        ((2, "No"), (1, "Yes"), {"censored": "s"}),
        ((1, "Dead"), (0, "Alive"), {"event": "s"}),
        ((0, "Event"), (2, "Censored"), {"censored": "s"}),
        ((1, "Dead"), (2, "Alive"), {"event": "s=1"}),
        # R stores a factor of 0 and 1 with the codes 1 and 2.
        ((2, "1"), (1, "0"), {"event": "s"}),
        ((2, "1"), (1, "0"), {"event": "s=1"}),
    ],
)
def test_labels_come_before_codes(tmp_path, of_event, of_censoring, options):
    found = read(labelled(tmp_path, of_event, of_censoring), **options).responses
    np.testing.assert_array_equal(np.signbit(found), ~IS_EVENT)


@pytest.mark.parametrize(
    ("of_event", "of_censoring", "named"),
    [
        ((1, "Dead"), (2, "Alive"), "Dead"),
        ((2, "Dead"), (1, "Alive"), "Dead"),
        ((0, "Relapse"), (1, "Relapse-free"), "Relapse"),
        ((1, "Tot"), (2, "Lebt"), "VALUE"),
        ((1, "Yes"), (2, None), "VALUE"),
        ((2, "Yes"), (1, None), "VALUE"),
    ],
)
def test_other_labels_are_asked_about(tmp_path, of_event, of_censoring, named):
    path = labelled(tmp_path, of_event, of_censoring)
    with pytest.raises(jc.InputError, match=f"has the labels.*--event s={named} "):
        read(path, event="s")
    found = read(path, event=f"s={of_event[1]}").responses
    np.testing.assert_array_equal(np.signbit(found), ~IS_EVENT)


def test_unknown_labels_on_0_and_1_are_shown(tmp_path):
    with pytest.warns(
        jc.JaxcaraWarning, match="0 = Tot, 1 = Lebt, and only 0 is read as censoring"
    ):
        read(labelled(tmp_path, (0, "Tot"), (1, "Lebt")), event="s")


@pytest.mark.parametrize(
    ("time", "mark", "codes"),
    [
        ("response", "CNSR", [0, 1, 2]),
        ("futime", "fustat", [0, 1, 2]),
        ("days", "vital_status", ["alive", "dead", "lost"]),
        ("t", "status", ["alive", "dead"]),
        ("time", "DTHFL", ["Y", "N"]),
        ("OS.time", "OS", [0, 1]),
        ("duration", "observed", [0, 1]),
    ],
)
def test_censoring_is_never_passed_over_in_silence(time, mark, codes):
    table = pd.DataFrame({"arm": TABLE.arm, time: TABLE.response, mark: np.resize(codes, 60)})
    with pytest.warns(jc.JaxcaraWarning, match=f"'{mark}' may say which are censored"):
        jc.read_patients(table, jc.Scenario([[0, 0]], arms=[0, 1]), response=time)


def test_dates_take_the_unit_of_the_times():
    dated, weeks = TABLE.assign(enrolled=START), np.arange(60)
    np.testing.assert_allclose(read(dated, unit="weeks").times, weeks)
    with pytest.warns(jc.JaxcaraWarning, match="read as a spreadsheet's dates"):
        found = read(TABLE.assign(enrolled=45292 + 7 * weeks), unit="weeks")
    np.testing.assert_allclose(found.times, weeks)
    with pytest.warns(jc.JaxcaraWarning, match="dates that have lost their format"):
        read(TABLE.assign(enrolled=23011 + 7 * weeks), unit="weeks")
    ends = START + pd.to_timedelta(7 * TABLE.response.values, "D")
    np.testing.assert_allclose(read(dated.assign(responded=ends)).times, weeks)
    with pytest.warns(jc.JaxcaraWarning, match="pass --unit"):
        assert not jc.read_patients(dated, TRIAL).is_dated
    with pytest.warns(jc.JaxcaraWarning, match="does not match the dates"):
        read(dated.assign(responded=ends), unit="days")


def test_from_an_earlier_table_to_a_study_that_resamples_it(command, tmp_path, monkeypatch):
    monkeypatch.setattr(size, "simulated_power", lambda *_: 0.8)
    scenario = jc.Scenario.survival({"drug": 12, "placebo": 8}, shape=2, accrual=20, duration=22)
    table = jc.simulate_patients(jc.procedures.Complete(), scenario, patients=300)
    table.assign(CNSR=1 - table.pop("event")).to_csv(tmp_path / "old.csv", index=False)
    flags = "--from", tmp_path / "old.csv", "--arm", "arm", "--response", "response"
    outcome = command("init", tmp_path / "study.toml", *flags, "--censored", "CNSR")
    assert "hazard that rises with time" in outcome.err
    study, table = jc.read_study(tmp_path / "study.toml"), pd.read_csv(tmp_path / "old.csv")
    sums = table.assign(event=1 - table.CNSR).groupby("arm").sum()
    np.testing.assert_allclose(
        study.scenarios["estimated"].params.mean[0], sums.response / sums.event, 1e-5
    )
    design = study.designs["equal"]
    assert jc.power(design, study.scenarios["estimated"], patients=study.patients) == pytest.approx(
        0.8, abs=0.01
    )
    assert study.scenarios["resampled_null"].is_null

    with pytest.warns(jc.JaxcaraWarning, match="rises with time"):
        earlier = jc.read_earlier_trial(table, arm="arm", response="response", censored="CNSR")
    drawn = jc.simulate_patients(design, earlier.resampled(accrual=10), patients=4000)
    pairs = set(zip(table.arm, table.response, 1 - table.CNSR, strict=True))
    assert set(zip(drawn.arm, drawn.response, drawn.event, strict=True)) <= pairs
    chance = (sums.event / table.arm.value_counts()).mean()
    assert abs(drawn.event.mean() - chance) < Z * (chance * (1 - chance) / 4000) ** 0.5


@pytest.mark.long
def test_the_example_from_its_size_to_its_analysis(command, tmp_path):
    study, table, page = ROOT / "examples/survival.toml", tmp_path / "t.csv", tmp_path / "r.html"
    picks = "--design", "blocks", "--scenario", "expected"
    (plan,) = command("size", study, *picks, "--power", 0.8, "--json").results
    assert (plan["events"], plan["patients"], round(plan["duration"], 1)) == (247, 390, 35.5)
    flags = "--trials", 500, "--export", table, "--report", page, "--json"
    (run,) = command("simulate", study, *picks, *flags).results
    assert (run["events_mean"], run["events_sd"], run["short_of_events"]) == (247, 0, 0)
    assert abs(run["duration_mean"] - 35.5) < Z * run["duration_sd"] / 500**0.5
    assert "The assumed survival curves" in page.read_text()

    flags = "--design", "blocks", "--trials", 200
    (found,) = command("analyze", study, table, *flags, "--report", page, "--json").results
    assert (found["test"], np.sum(found["observed"])) == ("log-rank", 247)
    assert found["hazard_ratio"]["estimate"] == pytest.approx(np.exp(found["overall"]["estimate"]))
    assert "Kaplan-Meier curves" in page.read_text()
    assert "Hazard ratio to control" in command("analyze", study, table, *flags).out
    assert "time at risk" in command("next", study, table, "--design", "blocks").out


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('response = "survival"', "", "events ends a trial of survival times"),
        ("events = 247", "events = 400", "400 events can never be reached with 390 patients"),
        ("events = 247", "duration = 36", "fractions of the planned events, so give events"),
        ("looks = 3", "looks = [100, 200]", "the last look is at 200 events"),
        ("median = 12\nhazard_ratio", "mean = 12\nhazard_ratio", "Did you mean 'median'"),
    ],
)
def test_bad_studies(command, tmp_path, old, new, words):
    text = (ROOT / "examples/survival.toml").read_text()
    (tmp_path / "study.toml").write_text(text.replace(old, new))
    outcome = command("simulate", tmp_path / "study.toml", "--design", "sequential")
    assert (outcome.code, words in outcome.err) == (2, True), outcome.err
