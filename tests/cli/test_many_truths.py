"""Priors, grids and learned designs, through the commands."""

import pandas
import pytest

import jaxcara as jc

STUDY = """\
[trial]
arms = ["new", "control"]
response = "binary"
patients = 60
[scenarios.Expected]
mean = { new = 0.7, control = 0.3 }
[scenarios.small]
mean = { new = 0.5, control = 0.3 }
[Priors."=Belief"]
Scenarios = ["Expected", "small"]
weights = [3, 1]
sd = { new = 0.3, control = 0 }
draws = 16
[grid]
patients = [40, 60]
multiples = [0.5, 1]
[designs.d]
procedure = "thompson"
tempering = 0.5
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_simulate_adds_the_priors_results(command, study, tmp_path):
    read = jc.read_study(study)
    expected = jc.simulate_prior(read.designs["d"], read.priors["=Belief"], patients=60, trials=500)
    *scenarios, prior = command(
        "simulate", study, "--trials", 500, "--json", "--csv", tmp_path / "a.csv"
    ).results
    assert [each["scenario"] for each in scenarios] == ["Expected", "small"]
    assert (prior["prior"], prior["scenario"]) == ("=Belief", None)
    assert (prior["assurance"], prior["power"]) == (expected.assurance, expected.power)
    assert "d,'=Belief,assurance" in (tmp_path / "a.csv").read_text("utf-8-sig")
    alone = command("simulate", study, "--trials", 500, "--scenario", "=Belief")
    assert f"{expected.assurance:.2f}" in alone.out
    assert "Expected" not in alone.out
    refused = command("simulate", study, "--scenario", "=Belief", "--export", tmp_path / "b.csv")
    assert "not a prior" in refused.err
    assert "only simulate and tune" in command("calibrate", study, "--scenario", "=Belief").err


def test_grid_takes_the_studys_keys_or_the_flags(command, study, tmp_path):
    found = command("grid", study, "--trials", 200, "--json", "--scenario", "small").results
    assert [(each["patients"], each["multiple"]) for each in found] == [
        (40, 0.5),
        (40, 1),
        (60, 0.5),
        (60, 1),
    ]
    (plain,) = command("simulate", study, "--trials", 200, "--json", "--scenario", "small").results
    assert found[-1]["power"] == pytest.approx(plain["power"])
    assert found[-1]["benefit"] == pytest.approx(plain["mean_response_change"])
    command(
        "grid",
        study,
        "--trials",
        200,
        "--patients",
        "60",
        "--multiples=-1,1",
        "--csv",
        tmp_path / "a.csv",
    )
    table = pandas.read_csv(tmp_path / "a.csv")
    assert list(table["multiple"]) == [-1, 1, -1, 1]
    assert table["power"].iloc[-1] == pytest.approx(plain["power"])
    assert "written like 100,200,300" in command("grid", study, "--patients", "40;60").err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"small"]', '"smal"]', "priors.=Belief.scenarios: unknown scenario 'smal'"),
        ("[3, 1]", "[3]", "priors.=Belief: weights needs one number for each of the 2"),
        ("new = 0.3, control = 0 }", "nw = 0.3, control = 0 }", "nw"),
        ('Priors."=Belief"', "priors.small", "a scenario has this name too"),
        ("multiples", "multiple", "grid: unknown key 'multiple'"),
        ("[40, 60]", "[40, 0]", "grid: patients must be"),
    ],
)
def test_bad_keys_are_named(old, new, message, command, study):
    study.write_text(STUDY.replace(old, new))
    found = command("grid", study)
    assert (found.code, message in found.err) == (2, True), found.err


@pytest.mark.long
def test_a_learned_design_is_trained_kept_reported_and_replayed(command, study, tmp_path):
    study.write_text(STUDY.replace('"thompson"\ntempering = 0.5', '"learned"\ncohort = 4'))
    trained, report, table = (tmp_path / name for name in ("trained.toml", "a.html", "a.csv"))
    assert "jaxcara tune" in command("simulate", study).err
    arguments = "tune", study, "--power", 0.6, "--steps", 60, "--trials", 3000, "--json"
    (tuned,) = command(
        *arguments, "--constraint", "predictability<=0.75", "--output", trained
    ).results
    assert (tuned["scenario"], tuned["confirmed"]) == ("=Belief", True)
    assert tuned["objective"] > 0.02
    assert tuned["constraints"]["predictability<=0.75"] < 0.752
    assert len(tuned["stress_tests"]) == 6
    (again,) = command(*arguments, "--constraint", "predictability<=0.75").results
    assert again == tuned

    # The study that was written is the design that was confirmed.
    (prior,) = command(
        "simulate", trained, "--trials", 3000, "--json", "--scenario", "=Belief"
    ).results
    assert (prior["power"], prior["benefit"]) == (tuned["simulated_power"], tuned["objective"])
    command("simulate", trained, "--trials", 300, "--report", report)
    for heading in "Learned rule: d", "reversed effects", "Prior: =Belief", "Power curves":
        assert heading in report.read_text("utf-8")

    command("simulate", trained, "--trials", 1, "--scenario", "small", "--export", table)
    rows = pandas.read_csv(table)
    rows[:41].to_csv(tmp_path / "so_far.csv", index=False)
    (found,) = command("next", trained, tmp_path / "so_far.csv", "--json").results
    assert found["probabilities"][0] == pytest.approx(rows["probability new"][41], abs=1e-12)
    (analysis,) = command("analyze", trained, table, "--json", "--trials", 200).results
    assert analysis["impossible_rows"] == []
    assert analysis["rerandomization"]
