"""A file's own labels and formats come before our conventions."""

import datetime
import io
import types
import zipfile

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest

import jaxcara as jc
from jaxcara.tables import reading, storage

pytestmark = pytest.mark.usefixtures("unchecked_size")
NORMAL = jc.Scenario(0, arms=["a", "b"])
BINARY = jc.Scenario(0.5, response="binary", arms=["a", "b"])
SURVIVAL = jc.Scenario(1, response="survival", arms=["a", "b"])
TABLE = pd.DataFrame({"arm": [*"aba"], "response": [1.5, 2, 3]})
TIMES = TABLE.assign(event=[1.0, 0, 1])
# The first days of January, February and March 2023, counted from 1960.
DAYS = np.array([0.0, 31, 59]) + (datetime.date(2023, 1, 1) - datetime.date(1960, 1, 1)).days
SPSS_DAYS = DAYS + (datetime.date(1960, 1, 1) - datetime.date(1582, 10, 14)).days


def entry_days(table, **options):
    return jc.read_patients(table, SURVIVAL, unit="days", **options).history.times


@pytest.mark.parametrize(
    ("kind", "display", "stored"),
    [
        ("dta", "%tdDD/NN/CCYY", DAYS),
        ("dta", "%-td", DAYS),
        ("dta", "%dM_d,_CY", DAYS),
        ("dta", "%tcCCYY-NN-DD_HH:MM", DAYS * 86_400_000),
        ("dta", "%tm", 63 * 12 + np.arange(3.0)),
        ("xport", "WORDDATE18.", DAYS),
        ("xport", "YYMMDDS10.", DAYS),
        ("xport", "E8601DA.", DAYS),
        ("xport", "DTDATE9.", DAYS * 86_400),
        ("sav", "MOYR8", SPSS_DAYS * 86_400),
        ("sav", "EDATE10", SPSS_DAYS * 86_400),
    ],
)
def test_a_display_format_makes_a_date(tmp_path, kind, display, stored):
    # A date that cannot be, in a column that is not read, does no harm.
    table = TIMES.assign(enrolled=stored, other=1e18)
    formats = {"enrolled": display, "other": display}
    getattr(pyreadstat, f"write_{kind}")(table, tmp_path / "t", variable_format=formats)
    np.testing.assert_allclose(entry_days(tmp_path / "t"), [0, 31, 59])


@pytest.mark.parametrize(
    ("dates", "count", "expected"),
    [
        (storage.stata_dates("%td"), 366, (1961, 1, 1)),
        (storage.stata_dates("%tw"), 53, (1961, 1, 8)),
        (storage.stata_dates("%tq"), -1, (1959, 10, 1)),
        (storage.stata_dates("%th"), 3, (1961, 7, 1)),
        (storage.sas_dates("date9."), 0, (1960, 1, 1)),
        (storage.spss_dates("DATE11"), 86_400, (1582, 10, 15)),
    ],
)
def test_the_packages_origins(dates, count, expected):
    assert dates(count) == datetime.date(*expected)


@pytest.mark.parametrize(
    ("enrolled", "options"),
    [
        ([20230101, 20230201, 20230301], {}),
        (["202301011200", "202302011200", "202303011200"], {}),
        ([1012023, 1022023, 1032023], {"dates": "day-first"}),
        (["1 Jan 2023 1:30 PM", "1 Feb 2023 13:30", "01MAR2023:13:30:00"], {}),
        ([1012023, 2012023, 3012023], {"dates": "month-first"}),
        (["2023-01-01T23:00-05:00", "2023-02-02T13:00+09:00", "2023-03-02 04:00:00 UTC"], {}),
    ],
)
def test_integer_dates_and_time_zones(enrolled, options):
    np.testing.assert_allclose(entry_days(TIMES.assign(enrolled=enrolled), **options), [0, 31, 59])


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"enrolled": [20230101, 2023021, 20230301]}, "row 3.*not a date"),
        ({"enrolled": [1012023, 1022023, 1032023]}, "read in two ways"),
        (
            {"enrolled": ["2023-01-01T09:00Z", "2023-01-01 10:00", "2023-01-02T09:00Z"]},
            "row 3.*zone",
        ),
        ({"enrolled": "2023-01-01T09:00+01:00", "responded": "2023-01-03"}, "no time zone"),
    ],
)
def test_dates_in_doubt(columns, words):
    with pytest.raises(jc.InputError, match=words):
        entry_days(TIMES.assign(**columns))


def test_single_precision_is_read_as_it_was_typed(tmp_path):
    trial = jc.Scenario(0, arms=["a", "b"], covariates={"hba1c": {"cut": [6.1]}})
    table = TABLE.assign(hba1c=[6.1, 6.09, 7], response=[0.1, 99.9, 3])
    single = table.astype({"hba1c": "float32", "response": "float32"})
    single.to_stata(tmp_path / "t.dta", write_index=False)
    single.to_parquet(tmp_path / "t.parquet")
    for source in single, single.astype({"hba1c": "Float32"}), *tmp_path.iterdir():
        history = jc.read_patients(source, trial, missing=[99.9]).history
        np.testing.assert_array_equal(history[:3], [[1, 0, 1], [0, 1, 0], [0.1, np.nan, 3]])


def test_a_short_sas_number_is_read_as_it_was_typed(tmp_path):
    path = tmp_path / "t.xpt"
    pyreadstat.write_xport(
        pd.DataFrame({"response": [6.1], "arm": "a"}), path, file_format_version=5
    )
    content = bytearray(path.read_bytes())
    # The first variable's length becomes 4, and its value loses the last four bytes.
    content[content.index(b"HEADER RECORD*******NAMESTR") + 85] = 4
    start = content.index(b"HEADER RECORD*******OBS") + 80
    path.write_bytes(content[: start + 4] + content[start + 8 :] + b"    ")
    assert pyreadstat.read_xport(path)[0].response[0] < 6.1
    assert jc.read_patients(path, NORMAL).history.responses.tolist() == [6.1]


def test_entries_count_from_the_earliest_in_mean_months():
    table = TIMES.assign(enrolled=["2023-03-01", "2023-01-01", "2023-02-01"])
    with pytest.warns(jc.JaxcaraWarning, match="sorted by date"):
        found = jc.read_patients(table, SURVIVAL, unit="months").history.times
    np.testing.assert_allclose(found, np.array([0, 31, 59]) * 12 / 365.25)


def test_long_ids_stay_apart_beside_a_null(tmp_path):
    ids = pyarrow.array([10**17 + 1, 10**17 + 2, None])
    pyarrow.parquet.write_table(pyarrow.table(TABLE).append_column("id", ids), tmp_path / "t")
    assert len(jc.read_patients(tmp_path / "t", NORMAL)) == 3
    one = jc.read_patients(tmp_path / "t", NORMAL, where={"id": 10**17 + 2})
    assert one.history.responses.tolist() == [2]


def test_a_strict_workbook_that_records_a_wrong_size(tmp_path):
    TIMES.assign(enrolled=pd.date_range("2023", periods=3, freq="MS")).to_excel(
        usual := io.BytesIO()
    )
    with zipfile.ZipFile(usual) as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for part in "spreadsheetml", "officeDocument", "drawingml":
                text = text.replace(
                    f"schemas.openxmlformats.org/{part}/2006", f"purl.oclc.org/ooxml/{part}"
                )
            text = text.replace('ref="A1:E4"', 'ref="A1:E2"')
            new.writestr(name, text.replace("<workbook ", '<workbook conformance="strict" '))
    np.testing.assert_allclose(entry_days(tmp_path / "t.xlsx"), [0, 31, 59])


@pytest.mark.parametrize("key", ["ARM2F.", "ARM2F"])
def test_a_sas_catalogue_gives_the_labels(tmp_path, monkeypatch, key):
    coded = TABLE.assign(arm=[1.0, 2, 1])
    pyreadstat.write_xport(coded, tmp_path / "t.xpt", variable_format={"arm": "ARM2F8."})
    (tmp_path / "FORMATS.sas7bcat").write_bytes(b"damaged")
    with pytest.raises(jc.InputError, match=r"its labels are in FORMATS\.sas7bcat"):
        jc.read_patients(tmp_path / "t.xpt", NORMAL)
    # Only SAS can write a catalogue, so this stands for what pyreadstat reads in one.
    about = types.SimpleNamespace(value_labels={key: {1.0: "b", 2.0: "a"}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda *_, **__: (None, about))
    assert jc.read_patients(tmp_path / "t.xpt", NORMAL).history.arms.tolist() == [1, 0, 1]
    # A catalogue with the data's own name comes before the shared one.
    (tmp_path / "t.sas7bcat").touch()
    own = types.SimpleNamespace(value_labels={key: {1.0: "a", 2.0: "b"}})
    catalogues = {str(tmp_path / "t.sas7bcat"): own}
    monkeypatch.setattr(
        pyreadstat, "read_sas7bcat", lambda path, **_: (None, catalogues.get(path, about))
    )
    assert jc.read_patients(tmp_path / "t.xpt", NORMAL).history.arms.tolist() == [0, 1, 0]


def test_a_transport_file_says_when_its_encoding_is_guessed(tmp_path):
    path, trial = tmp_path / "t.xpt", jc.Scenario(0, arms=["café", "b"])
    pyreadstat.write_xport(TABLE.assign(arm=["cafX", "b", "b"]), path)
    path.write_bytes(path.read_bytes().replace(b"cafX", "café".encode("cp1252")))
    with pytest.warns(jc.JaxcaraWarning, match="read as Windows-1252"):
        assert jc.read_patients(path, trial).history.arms.tolist() == [0, 1, 1]
    assert len(jc.read_patients(path, trial, encoding="latin-1")) == 3


@pytest.mark.parametrize("kind", ["dta", "sav", "xport"])
def test_no_rows_are_loaded_past_the_limit(tmp_path, monkeypatch, kind):
    getattr(pyreadstat, f"write_{kind}")(pd.concat([TABLE] * 20), tmp_path / "t")
    read, loaded = getattr(pyreadstat, f"read_{kind}"), []

    def counted(*arguments, **options):
        frame, about = read(*arguments, **options)
        loaded.append(len(frame))
        return frame, about

    monkeypatch.setattr(pyreadstat, f"read_{kind}", counted)
    monkeypatch.setattr(reading, "MOST_ROWS", 59)
    with pytest.raises(jc.InputError, match="limit of 59"):
        jc.read_patients(tmp_path / "t", NORMAL)
    loaded.clear()
    monkeypatch.setattr(reading, "MOST_ROWS", 5)
    with pytest.raises(jc.InputError, match="limit of 5"):
        jc.read_patients(tmp_path / "t", NORMAL)
    # Only a transport file does not record its number of rows.
    assert max(loaded) == (6 if kind == "xport" else 0)
    monkeypatch.setattr(reading, "MOST_ROWS", 60)
    assert len(jc.read_patients(tmp_path / "t", NORMAL)) == 60


def with_labels(folder, table, **labels):
    pyreadstat.write_sav(table, folder / "t.sav", variable_value_labels=labels)
    return folder / "t.sav"


def test_labels_of_yes_and_no_come_before_their_codes(tmp_path):
    trial = jc.Scenario(0.5, response="binary", arms=["a", "b"], covariates={"ill": ["N", "Y"]})
    table = pd.DataFrame({"arm": [*"ab"] * 6, "ill": [0.0, 1, 1] * 4, "response": [1.0, 2, 2] * 4})
    path = with_labels(tmp_path, table, ill={0: "Yes", 1: "No"}, response={1: "No", 2: "Yes"})
    history = jc.read_patients(path, trial).history
    assert (history.strata.tolist(), history.responses.tolist()) == ([1, 0, 0] * 4, [0, 1, 1] * 4)
    guesses = jc.read_earlier_trial(path, arm="arm", response="response").guesses
    assert "'Yes' counts as 1" in guesses[0]


def test_labels_that_are_numbers_are_the_values(tmp_path):
    table = TABLE.assign(response=[1.0, 2, 3])
    path = with_labels(tmp_path, table, response={1: "0", 2: "10", 3: "25"})
    assert jc.read_patients(path, NORMAL).history.responses.tolist() == [0, 10, 25]
    path = with_labels(tmp_path, table, response={1: "mild", 2: "2", 3: "Not known"})
    with pytest.warns(jc.JaxcaraWarning, match="labelled 'Not known'.*--missing response=3 if"):
        assert jc.read_patients(path, NORMAL).history.responses.tolist() == [1, 2, 3]


def test_a_running_trials_flag():
    table = pd.DataFrame({"arm": [*"abab"], "DTHFL": ["Y", "", "Y", None]})
    with pytest.raises(jc.InputError, match=r'only Y and empty cells\. Pass --failure="" if'):
        jc.read_patients(table, BINARY, response="DTHFL")
    for failure, empty in ("", 0), ("0", np.nan):
        found = jc.read_patients(table.fillna(""), BINARY, response="DTHFL", failure=failure)
        np.testing.assert_array_equal(found.history.responses, [1, empty] * 2)
    with pytest.warns(jc.JaxcaraWarning, match="read as pending"):
        jc.read_patients(table.rename(columns={"DTHFL": "response"}), BINARY)
    young = TABLE.assign(response=["Y", "Y", ""])
    np.testing.assert_array_equal(jc.read_patients(young, BINARY).history.responses, [1, 1, np.nan])


def test_only_an_empty_cell_takes_the_meaning_that_it_is_given():
    table = pd.DataFrame(
        {"id": [1, 1, 2, 3, 4, 5], "arm": "a", "visit": [1, 2, 1, 2, 2, 2]}
        | {"response": ["Y", "", "Y", "U", "Y", None]}
    )
    found = jc.read_patients(table, BINARY, where={"visit": 2}, missing=["U"], failure="")
    np.testing.assert_array_equal(found.history.responses, [0, np.nan, np.nan, 1, 0])


def test_a_flag_as_a_covariate_loses_no_patient():
    table = pd.concat([TABLE] * 2).assign(DIABFL=["Y", ""] * 3)
    with pytest.raises(jc.InputError, match="If an empty cell means no, write N"):
        jc.read_earlier_trial(table, arm="arm", response="response", covariates=["DIABFL"])
