"""Patient tables, as people save them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import jaxcara as jc
from jaxcara.tables import formats, reading

pytestmark = pytest.mark.usefixtures("unchecked_size")
TRIAL = jc.Scenario(0, arms=["new", "control"], covariates={"site": ["Lyon", "Zürich"]})
BINARY = jc.Scenario(0.5, response="binary", arms=["new", "control"])
CLEAN = "site,arm,response\nLyon,new,1.5\nZürich,control,0\nZürich,new,\nLyon,control,-1200.25\n"
FRAME = pd.DataFrame(
    {
        "site": ["Lyon", "Zürich", "Zürich", "Lyon"],
        "arm": ["new", "control"] * 2,
        "response": [1.5, 0, None, -1200.25],
    }
)


def read(tmp_path, text, trial=TRIAL, **options):
    path = tmp_path / "table.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return jc.read_patients(path, trial, **options)


def assert_is_the_clean_table(patients):
    np.testing.assert_array_equal(
        patients.history[:3], [[0, 1, 1, 0], [0, 1, 0, 1], [1.5, 0, np.nan, -1200.25]]
    )


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.replace(",", "   "),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", ";").replace("1.5", "1,5").replace("1200.25", "1.200,25"),
        CLEAN.replace("-1200.25", '"\u22121,200.25"'),
        "Our trial, 2024\n\n,,\n" + CLEAN.replace("\nZ", "\n\n,,\nZ"),
        CLEAN.upper().replace(",", " , ").replace("Ü", "U\u0308"),
        CLEAN.replace("new,\n", "new,NA\n"),
        CLEAN.replace("new,\n", "new,.\n"),
        CLEAN.replace("\n", ',"a note\nof two lines"\n'),
    ],
)
def test_text_as_people_save_it(tmp_path, text):
    assert_is_the_clean_table(read(tmp_path, text))


def test_what_is_guessed_is_said(tmp_path):
    header, *rows = CLEAN.replace("new,\n", "new,NA\n").replace(",", " ").splitlines()
    named_rows = "\n".join([header, *(f'"{i}" {row}' for i, row in enumerate(rows))])
    for text, note in [
        (CLEAN.encode("cp1252"), "Windows-1252"),
        (CLEAN.replace("0\nZ", "0\nsite,arm,response\nZ"), "repeated in row 4"),
        (named_rows, "taken as its name"),
    ]:
        with pytest.warns(jc.JaxcaraWarning, match=note):
            assert_is_the_clean_table(read(tmp_path, text))
    assert_is_the_clean_table(read(tmp_path, CLEAN.encode("cp850"), encoding="cp850"))


def test_frames_workbooks_and_transport_files(tmp_path):
    with pd.ExcelWriter(tmp_path / "t.xlsx") as book:
        pd.DataFrame({"about": ["the trial"]}).to_excel(book, sheet_name="notes")
        FRAME.to_excel(book, sheet_name="data", startrow=3, startcol=2, index=False)
    pyreadstat.write_xport(
        FRAME.rename(columns=str.upper), tmp_path / "t.xpt", file_format_version=5
    )
    for source in FRAME, FRAME.convert_dtypes(), tmp_path / "t.xlsx", tmp_path / "t.xpt":
        assert_is_the_clean_table(jc.read_patients(source, TRIAL))


def test_workbooks_in_doubt(tmp_path):
    book = openpyxl.Workbook()
    for page, response in (
        (book.active, "=1+1"),
        (book.create_sheet("copy"), datetime.date(2024, 1, 2)),
    ):
        page.append(["site", "arm", "response"])
        page.append(["Lyon", "new", response])
    book.save(tmp_path / "t.xlsx")
    for name, message in (
        (None, "several sheets"),
        ("Sheet", "row 2.*no saved value"),
        ("copy", "not a number"),
    ):
        with pytest.raises(jc.InputError, match=message):
            jc.read_patients(tmp_path / "t.xlsx", TRIAL, sheet=name)


@pytest.mark.parametrize(
    ("cells", "success", "expected"),
    [
        ("yes,No,TRUE,false,1,0.0", None, [1, 0, 1, 0, 1, 0]),
        ("1_yes,0_no", None, [1, 0]),
        ("Dead,alive,dead", "DEAD", [1, 0, 1]),
        ("no,yes", "0", [1, 0]),
        ("1,1", "2", [0, 0]),
    ],
)
def test_binary_codings(cells, success, expected):
    table = pd.DataFrame({"arm": "new", "response": cells.split(",")})
    assert jc.read_patients(table, BINARY, success=success).history.responses.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("response", "respons"), "unknown column 'response'. Did you mean 'respons'"),
        (
            CLEAN.replace("Lyon,control", "Lyon,contrl"),
            "row 5, column 'arm'.*Did you mean 'control'",
        ),
        (CLEAN.replace("Lyon,new", ",new"), "row 2, column 'site'.*missing"),
        (CLEAN.replace("1.5", "1,5"), "row 2 has 4 cells"),
        (CLEAN.replace("1.5", "<0.1"), "row 2, column 'response'.*not a number"),
        (CLEAN.replace("1.5", '"1,5"'), "column 'response'.*like the others"),
        ('site,arm,response\nLyon,new,"1,500"\n', "row 2.*--decimal"),
        ("site;arm;response\nLyon;new;1.500\n", "row 2.*--decimal"),
        (CLEAN.replace("Lyon,new", '"Lyon,new'), "row 2"),
        ("site arm response\nLyon\n", "row 2 has 1 cells"),
        ("site,arm,response,Response\n", "2 columns named"),
        ("", "is empty"),
        (b"PK\x03\x04 broken", "not a readable xlsx"),
        (b"HEADER RECORD*******LIBRARY", "not a readable SAS"),
        ("site,arm,response,enrolled\nLyon,new,1,01/02/2024\n", "row 2.*--dates"),
        (
            "site,arm,response,enrolled,responded\nLyon,new,1,5,4\n",
            "row 2, column 'responded'.*before",
        ),
        ("site,arm,response,enrolled,responded\nLyon,new,1,5,\n", "has no date"),
    ],
)
def test_what_is_ambiguous_gets_its_place(tmp_path, text, message):
    with pytest.raises(jc.InputError, match=f"table.csv: .*{message}"):
        read(tmp_path, text)


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MOST_ROWS", 3)
    with pytest.raises(jc.InputError, match="more rows than the limit of 3"):
        read(tmp_path, CLEAN)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(formats.MOST_BYTES + 1)
    with pytest.raises(jc.InputError, match="limit of 256 MiB"):
        jc.read_patients(tmp_path / "huge.csv", TRIAL)


def test_dates_give_the_order_of_events():
    table = pd.DataFrame(
        {
            "arm": "new",
            "response": [1, 1, 1, None],
            "enrolled": ["13/01/2024", "02/01/2024", "20/01/2024", "21/01/2024"],
            "responded": ["20JAN2024", "2024-01-14", "20.1.2024 16:00", ""],
        }
    )
    with pytest.warns(jc.JaxcaraWarning, match="sorted by date"):
        patients = jc.read_patients(table, BINARY)
    assert patients.rows.tolist() == [3, 2, 4, 5]
    heard = 1 / patients.probabilities(jc.procedures.PlayTheWinner())[:, 1] - 2
    np.testing.assert_allclose(heard, [0, 0, 1, 3], atol=1e-12)


def earlier_table():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "rx": ["Placebo", 'x "=1+1"'] * 100,
            "age": rng.uniform(20, 80, 200),
            "y": rng.normal(1e6, 2, 200),
        }
    )
    table.loc[:2, "age"], table.loc[7, "y"] = 90, None
    return table


def test_an_earlier_trial_becomes_a_study(tmp_path):
    table = earlier_table()
    with pytest.warns(jc.JaxcaraWarning):
        found = jc.read_earlier_trial(
            table, arm="rx", response="y", covariates=["age"], cuts={"age": [50, 85, 99]}
        )
    assert found.scenario.arms == ('x "=1+1"', "Placebo")
    assert found.notes[0] == "Left out for a missing response: row 9."
    assert "Placebo in age=85 to under 99 (n = 2): filled up" in found.notes[2]
    assert found.notes[-1] == "age=99 or over has no patient, and counts as half of one."
    cells = table.groupby([pd.cut(table.age, [0, 50, 85]), "rx"], observed=True).y
    params = found.scenario.params
    np.testing.assert_allclose(params.mean[:2, ::-1].ravel(), cells.mean(), rtol=1e-14)
    np.testing.assert_allclose(params.variance[:2, ::-1].ravel(), cells.var())

    (tmp_path / "study.toml").write_text(found.study_text, "utf-8")
    study = jc.read_study(tmp_path / "study.toml")
    np.testing.assert_allclose(
        study.scenarios["estimated"].params.mean, params.mean, rtol=0, atol=1e-4
    )
    assert study.scenarios["null"].is_null
    assert study.trial.cuts == {"age": [50, 85, 99]}


def test_an_earlier_trial_in_doubt():
    table = earlier_table().assign(coded=[1, 2] * 100)
    for options, message in [
        ({"response": "coded"}, "row 3.*--success"),
        ({"response": "coded", "success": "3"}, "unknown value of success"),
        ({"response": "rx"}, "cannot serve twice"),
    ]:
        with pytest.raises(jc.InputError, match=message):
            jc.read_earlier_trial(table, arm="rx", **options)


def test_resampling_draws_the_tables_own_responses(tmp_path):
    (tmp_path / "t.csv").write_text("site,rx,y\na,n,1\na,n,2\na,c,3\nb,n,4\n")
    (tmp_path / "s.toml").write_text(
        '[trial]\narms = ["n", "c"]\n[covariates]\nsite = ["a", "b"]\n'
        '[scenarios.real]\nresample = { file = "t.csv", arm = "rx", response = "y" }\n'
        '[scenarios.null]\nresample = { file = "t.csv", arm = "rx", response = "y", null = true }\n'
        '[designs.equal]\nprocedure = "complete"\n'
    )
    with pytest.warns(jc.JaxcaraWarning, match="draw from their whole stratum"):
        study = jc.read_study(tmp_path / "s.toml")
    expected = {"real": [{3}, {1, 2}, {4}, {4}], "null": [{1, 2, 3}, {1, 2, 3}, {4}, {4}]}
    for name, scenario in study.scenarios.items():
        table = jc.simulate_patients(study.designs["equal"], scenario, patients=200)
        assert table.groupby(["site", "arm"]).response.agg(set).tolist() == expected[name]
        assert (scenario.params.prevalence.tolist(), scenario.is_null) == (
            [0.75, 0.25],
            name == "null",
        )


def test_columns_with_awkward_names():
    trial = jc.Scenario(0.5, response="binary", arms=["a", "b"], covariates={"# doses": [1, 2]})
    table = pd.DataFrame({"# doses": [2], "arm": ["a"], "responded": ["yes"]})
    history = jc.read_patients(table, trial, response="responded").history
    np.testing.assert_array_equal(history[:3], [[1], [0], [1]])
