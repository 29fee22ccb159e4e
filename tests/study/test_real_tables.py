"""Tables that could be misread in silence. All the patients here are simulated."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from scipy import stats

import jaxcara as jc

pytestmark = pytest.mark.usefixtures("unchecked_size")
SCORES = np.random.default_rng(0).normal(10, 1, 24).round(1) + np.tile([1, 0], 12)
TABLE = pd.DataFrame(
    {"id": range(1, 25), "arm": ["Drug", "Placebo"] * 12, "sex": [*"FFMM"] * 6, "score": SCORES}
)
MEANS = [[SCORES[::2].mean(), SCORES[1::2].mean()]]
TRIAL = jc.Scenario(0, arms=["Drug", "Placebo"], covariates={"sex": ["F", "M"]})


def earlier(table, **options):
    return jc.read_earlier_trial(table, **{"arm": "arm", "response": "score"} | options)


def warned(words, table, **options):
    """The earlier trial, one of whose warnings has these words."""
    with pytest.warns(jc.JaxcaraWarning) as caught:
        found = earlier(table, **options)
    assert any(words in str(each.message) for each in caught), found.notes
    return found


def assert_is_the_table(table, **options):
    history = jc.read_patients(table, TRIAL, **{"response": "score"} | options).history
    np.testing.assert_allclose(history[:3], [[0, 0, 1, 1] * 6, [0, 1] * 12, SCORES])


def long_table(name, values):
    other = TABLE.assign(score=TABLE.score + 60)
    return pd.concat([other.assign(**{name: values[0]}), TABLE.assign(**{name: values[1]})])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.concat([TABLE, TABLE]), "id '1' is in rows 2, 26.*copies"),
        (long_table("PARAMCD", ["WT", "BP"]), "'PARAMCD' tells them apart.*--where PARAMCD=BP"),
        (long_table("when", [0, 12]).rename(columns={"id": "USUBJID"}), "--where when=12"),
        (long_table("PARAMCD", ["WT", "BP"]).drop(columns="id"), "several parameters"),
        (TABLE.assign(arm=["Drug.", *TABLE.arm[1:]]), r"'Drug.' \(row 2\) is likely a typo"),
    ],
)
def test_rows_that_are_not_patients_are_refused(table, message):
    with pytest.raises(jc.InputError, match=message):
        earlier(table)


def test_ids_and_picked_rows():
    table = long_table("visit", [0, 12])
    assert_is_the_table(table, where={"visit": 12})
    assert len(jc.read_patients(table, TRIAL, response="score", id="none")) == 48
    assert len(jc.read_patients(table, TRIAL, response="score", id="id,visit")) == 48
    assert len(jc.read_patients(long_table("site", "ab"), TRIAL, response="score")) == 48
    # A patient who has not come to that visit is pending, and one of the other sex is left out.
    found = jc.read_patients(table[:-1], TRIAL, response="score", where={"visit": 12, "sex": "m"})
    np.testing.assert_array_equal(
        found.history.responses, [*TABLE.score[TABLE.sex == "M"][:-1], np.nan]
    )
    with pytest.raises(jc.InputError, match="unknown value of visit '13'"):
        assert_is_the_table(table, where={"visit": 13})
    with pytest.raises(jc.InputError, match="'visit', which is empty"):
        assert_is_the_table(TABLE.assign(visit=None), where={"visit": 12})


@pytest.mark.filterwarnings("ignore:.*48 rows were joined by study_code into 24 patients")
def test_redcap_events_are_joined_by_record():
    coded = TABLE.assign(arm=[1, 2] * 12).rename(columns={"id": "study_code"})
    baseline = coded.assign(redcap_event_name="baseline_arm_1", score=None)
    late = coded.assign(redcap_event_name="week_12_arm_1", arm=None, sex=None)
    names = {"arm_names": {1: "Drug", 2: "Placebo"}}
    assert_is_the_table(pd.concat([baseline, late]), **names)
    measured = pd.concat([baseline.assign(score=1), late])
    assert_is_the_table(measured, where={"redcap_event_name": "week_12_arm_1"}, **names)
    with pytest.raises(jc.InputError, match="--where redcap_event_name=week_12_arm_1"):
        assert_is_the_table(measured, **names)
    with pytest.raises(jc.InputError, match="the patient has 'M', but 'F' in row 2"):
        assert_is_the_table(pd.concat([baseline, late.assign(sex="M")]), **names)


def test_packages_files_with_labels_and_missing_codes(tmp_path):
    coded = TABLE.assign(arm=[1.0, 2] * 12, sex=[2.0, 2, 1, 1] * 6)
    labels = {
        "arm": {1: "Drug", 2: "Placebo"},
        "sex": {1: "M", 2: "F"},
        "score": {float(SCORES[0]): "top"},
    }
    pyreadstat.write_sav(coded, tmp_path / "t.sav", variable_value_labels=labels)
    del labels["score"]
    pyreadstat.write_dta(coded, tmp_path / "t.dta", variable_value_labels=labels)
    pyreadstat.write_por(TABLE, tmp_path / "t.por")
    TABLE.set_index("id").to_stata(tmp_path / "old.dta", version=114)
    TABLE.astype({"arm": "category"}).set_index("id").to_parquet(tmp_path / "t.parquet")
    for path in tmp_path.iterdir():
        assert_is_the_table(path)
    assert earlier(tmp_path / "t.sav", reference="1").scenario.arms == ("Placebo", "Drug")
    by_code = jc.Scenario(0, arms=["1", "2"])
    assert (
        len(jc.read_patients(tmp_path / "t.dta", by_code, response="score", where={"sex": 1})) == 12
    )
    gaps = TABLE.assign(score=[999, *SCORES[1:]])
    pyreadstat.write_sav(gaps, tmp_path / "t.sav", missing_ranges={"score": [999]})
    warned("Left out for a missing response: row 2.", tmp_path / "t.sav")


def test_a_transport_file_with_two_datasets(tmp_path):
    parts = []
    for name, table in ("ADSL", TABLE.assign(score=0)), ("ADEFF", TABLE):
        pyreadstat.write_xport(table, tmp_path / "t.xpt", table_name=name, file_format_version=5)
        parts.append((tmp_path / "t.xpt").read_bytes())
    (tmp_path / "t.xpt").write_bytes(parts[0] + parts[1][240:])
    with pytest.raises(jc.InputError, match=r"ADSL, ADEFF\. Name one with --sheet"):
        assert_is_the_table(tmp_path / "t.xpt")
    assert_is_the_table(tmp_path / "t.xpt", sheet="adeff")


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.rds", b"\x1f\x8b", "R data file.*write.csv"),
        ("t.ods", zipped({"mimetype": ""}), "OpenDocument.*xlsx or CSV"),
        ("t.zip", zipped({"t.csv": ""}), "zip archive. Unpack"),
        ("t.json", b'[{"arm": 1}]', "is JSON"),
        ("t.sas7bdat", bytes(12) + b"\xc2\xea\x81\x60", "not a readable SAS file"),
        ("t.parquet", b"PAR1\x15", "not a readable Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(jc.InputError, match=message):
        earlier(tmp_path / name)


def test_formulas_stored_as_zero(tmp_path):
    book = openpyxl.Workbook()
    for row in ["arm", "sex", "score"], ["Drug", "F", 0], ["Drug", "F", "=1+1"]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with zipfile.ZipFile(tmp_path / "t.xlsx") as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    page = "xl/worksheets/sheet1.xml"
    members[page] = members[page].replace("<v />", "<v>0</v>").replace("<v></v>", "<v>0</v>")
    assert "</f><v>0</v>" in members[page]
    (tmp_path / "t.xlsx").write_bytes(zipped(members))
    with pytest.raises(jc.InputError, match=r"row 3.*no saved value"):
        assert_is_the_table(tmp_path / "t.xlsx")
    members["xl/workbook.xml"] = members["xl/workbook.xml"].replace('fullCalcOnLoad="1"', "")
    (tmp_path / "t.xlsx").write_bytes(zipped(members))
    assert not jc.read_patients(
        tmp_path / "t.xlsx", TRIAL, response="score"
    ).history.responses.any()


@pytest.mark.parametrize("separator", [",", "\t", ";"])
def test_rs_row_names(tmp_path, separator):
    text = TABLE.assign(note=["", "x"] * 12).to_csv(sep=separator, index_label=False)
    (tmp_path / "t.txt").write_text(text)
    with pytest.warns(jc.JaxcaraWarning, match="taken as its name"):
        assert_is_the_table(tmp_path / "t.txt")


def test_unquoted_decimal_commas_are_not_row_names(tmp_path):
    (tmp_path / "t.csv").write_text(TABLE.to_csv(index=False).replace(".", ","))
    with pytest.raises(jc.InputError, match="row 2 has 5 cells"):
        earlier(tmp_path / "t.csv")


def test_missing_codes_are_suspected_and_can_be_declared():
    assert not earlier(TABLE).notes
    for code, scores in (999, SCORES), (-99, SCORES), (9, np.arange(24) % 3 // 2):
        table = TABLE.assign(score=[code, *scores[1:]])
        warned(f"{code} (row 2) lies far", table)
        found = warned("Left out", table, missing=[f"score={code}"]).scenario.params
        np.testing.assert_allclose(found.mean, [[scores[2::2].mean(), scores[1::2].mean()]])
    assert found.layout.family.name == "binary"
    regions = TABLE.assign(sex=["NA", "NA", "EU", "EU"] * 6)
    warned("Pass --keep NA if", regions, covariates=["sex"])
    assert earlier(regions, covariates=["sex"], keep=["NA"]).scenario.covariates["sex"] == (
        "EU",
        "NA",
    )


def test_a_near_miss_is_named_but_doses_are_not():
    warned("'Durg' (row 2) is likely a typo for 'Drug'", TABLE.assign(arm=["Durg", *TABLE.arm[1:]]))
    doses = warned(
        "filled up", TABLE.assign(arm=["dose 20", *["dose 10", "Placebo"] * 11, "Placebo"])
    )
    assert not any("typo" in note for note in doses.notes)
    total = pd.concat([TABLE, pd.DataFrame({"arm": ["Total"], "score": [SCORES.sum()]})])
    warned("'Total' has just one patient, in row 26", total)
    mended = earlier(TABLE.assign(arm=["Drug.", *TABLE.arm[1:]]), arm_names={"Drug.": "Drug"})
    np.testing.assert_allclose(mended.scenario.params.mean, MEANS)


@pytest.mark.filterwarnings("ignore:.*have a hazard that rises with time")
def test_censored_times_are_never_read_as_complete():
    is_censored = np.arange(24) % 3 == 0
    expected = [[SCORES[::2].sum() / 8, SCORES[1::2].sum() / 8]]
    times = TABLE.rename(columns={"score": "AVAL"})
    for table, options in (
        (times.assign(CNSR=2 * is_censored), {}),
        (times.assign(status=2 - is_censored), {"event": "status=2"}),
        (times.assign(gone=np.where(is_censored, "yes", "no")), {"censored": "gone"}),
    ):
        np.testing.assert_allclose(
            earlier(table, response="AVAL", **options).scenario.params.mean, expected
        )
        with pytest.raises(jc.InputError, match="8 of its times are censored"):
            jc.read_patients(table, TRIAL, response="AVAL", **options)
    unsure = TABLE.rename(columns={"score": "time"}).assign(status=1 - is_censored)
    with pytest.raises(jc.InputError, match="Pass --event status"):
        earlier(unsure, response="time")
    assert_is_the_table(unsure, response="time", event="none")


def test_only_a_declared_grid_rounds():
    table = pd.DataFrame({"site": [6.2], "arm": ["a"], "response": [1]})

    def stratum(levels):
        trial = jc.Scenario(0, arms=["a", "b"], covariates={"site": levels})
        return jc.read_patients(table, trial).history.strata[0]

    assert stratum({"from": 0, "to": 9, "levels": 4}) == 2
    for levels, message in (
        (range(12), "unknown level"),
        ({"from": 0, "to": 4, "levels": 5}, "outside"),
    ):
        with pytest.raises(jc.InputError, match=message):
            stratum(levels)


@pytest.mark.parametrize(
    ("family", "fitting", "unfit", "words"),
    [
        ("normal", stats.norm(), stats.lognorm(1), "skewness"),
        ("normal", stats.binom(10, 0.5), stats.nbinom(0.3, 0.3), "of them are just 0"),
        ("poisson", stats.poisson(3), stats.nbinom(2, 0.4), "overdispersed"),
        ("exponential", stats.expon(), stats.gamma(5), "an exponential's variance"),
    ],
)
def test_a_shape_that_does_not_fit_its_family(family, fitting, unfit, words):
    fit, misfit = (
        pd.DataFrame({"arm": [*"ab"] * 100, "score": law.rvs(200, random_state=0)})
        for law in (fitting, unfit)
    )
    assert not earlier(fit, family=family).notes
    warned(words, misfit, family=family)


def test_init_says_its_guesses_and_the_study_remembers_its_table(command, tmp_path):
    best = np.array(["CR", "SD", "PR", "PD", "CR", "PR", "PD", "SD", "PR", "?", "CR", "PD"] * 2)
    table = long_table("visit", [0, 12]).assign(rx=[*"TC"] * 24, best=np.tile(best, 2))
    (tmp_path / "data").mkdir()
    path, study = tmp_path / "data/pilot.csv", tmp_path / "study.toml"
    table.drop(columns="arm").to_csv(path, index=False)
    flags = ["--arm", "rx", "--where", "visit=12", "--arm-name", "T=Test", "--response"]
    more = ["best", "--success", "CR", "--success", "PR", "--missing", "?"]
    made = command("init", study, "--from", path, *flags, *more)
    for said in "reference arm is 'C', by its name. --reference", "--better lower", "count as 0: ":
        assert said in made.err
    read = jc.read_study(study)
    rates = np.array([10 / 12, 2 / 10])
    np.testing.assert_allclose(read.scenarios["estimated"].params.mean, [rates], 1e-5)
    (found,) = command("next", study, path, "--design", "equal", "--json").results
    assert (found["arms"], found["observed"]) == (["Test", "C"], [[12, 10]])
    usual = pd.DataFrame({"arm": ["Test"], "response": ["PR"]})
    assert read.read_patients(usual).history.responses == [1]
    with pytest.raises(jc.InputError, match="unknown response 'RP'"):
        read.read_patients(usual.assign(response="RP"))

    table.assign(score=np.exp(2 * table.score % 60 - 20)).to_csv(path, index=False)
    study.unlink()
    assert command("init", study, "--from", path, *flags, "score").code == 0
    assert '"data/pilot.csv"' in study.read_text()
    assert jc.read_study(study).scenarios["resampled_null"].is_null


def test_our_names_take_any_case_and_users_names_keep_theirs(tmp_path):
    (tmp_path / "s.toml").write_text("""
[Trial]
ARMS = ["New", "new"]
Response = "BINARY"
better = "Lower"
patients = 100
[covariates]
Age = { CUT = [65] }
[Scenarios.Hoped]
Mean = { New = 0.1, new = 0.2 }
[ANALYSIS]
Test = "Score"
adjust = ["Age"]
[designs.Coin]
Procedure = "Biased-Coin"
target = { Name = "COMPOUND", information = "as", weight = "Chi-Square" }
burn_in_by = "Trial"
[designs.Blocks]
procedure = "permuted-block"
size = 2
by = ["Age"]
[designs.Sampling]
procedure = "thompson"
tempering = "Thall-Wathen"
""")
    study = jc.read_study(tmp_path / "s.toml")
    assert type(study.designs["Sampling"].tempering).__name__ == "Growing"
    assert study.scenarios["Hoped"].params.benefit[0].tolist() == [-0.1, -0.2]
    assert (study.designs["Coin"].burn_in_by, study.designs["Blocks"].by) == ("trial", ("Age",))
