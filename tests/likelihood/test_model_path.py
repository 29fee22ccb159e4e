"""The models in study files and tables, from `init --from` to the reports."""

import re

import numpy as np
import pandas
import pytest
import slow_fits
from scipy import special
from settings import ROOT, long_then_extended

import jaxcara as jc

LABELS = ["None", "Mild", "Moderate, or worse", "Severe"]


def earlier_table():
    rng = np.random.default_rng(5)
    dose, is_male = rng.choice([0, 10, 50], 240), rng.random(240) < 0.4
    effect, years = dose / (dose + 10), rng.uniform(0.5, 2, 240).round(3)
    level = ((1.2 * effect + 0.5 * is_male + rng.logistic(size=240))[:, None] > [0, 1]).sum(1)
    return pandas.DataFrame(
        {
            "group": np.where(dose > 0, "drug", "placebo"),
            "dosage": [f"{x} mg" if x else "placebo" for x in dose],
            "sex": np.where(is_male, "male", "female"),
            "grade": np.array(LABELS)[[0, 1, 3]][level],
            "attacks": rng.poisson(rng.gamma(2, 0.5, 240) * years * np.exp(1 - effect)),
            "years": years,
            "change": (effect + rng.normal(size=240)).round(3),
        }
    )


INIT = {
    "ordinal": [
        *("--arm", "group", "--response", "grade", "--covariates", "sex"),
        *("--categories", 'None, Mild, "Moderate, or worse", Severe'),
    ],
    "counts": [
        "--arm",
        "group",
        "--response",
        "attacks",
        "--exposure",
        "years",
        "--better",
        "lower",
    ],
    "doses": ["--arm", "dosage", "--response", "change", "--doses", "names"],
}


@pytest.mark.long
@pytest.mark.parametrize("kind", INIT)
def test_a_study_is_estimated_from_a_table_and_analyses_it(kind, command, tmp_path):
    table, study, path = earlier_table(), tmp_path / "study.toml", tmp_path / "earlier.csv"
    table.to_csv(path, index=False)
    assert command("init", study, "--from", path, *INIT[kind]).code == 0
    scenarios, is_drug = jc.read_study(study).scenarios, (table.group == "drug").to_numpy()
    assert scenarios["null"].is_null
    arguments = "analyze", study, path, "--design", "equal", "--trials", 200
    (found,), means = command(*arguments, "--json").results, scenarios["estimated"].params.mean
    if kind == "ordinal":
        y = table.grade.map(LABELS.index)
        b = slow_fits.proportional_odds(y, np.c_[is_drug, table.sex == "male"])[0]
        assert found["overall"]["estimate"] == pytest.approx([np.exp(b[0])], rel=1e-4)
        below = special.expit(np.array([b[2], b[2] + np.exp(b[3])]) - b[0] - b[1])
        assert means[1, 0] == pytest.approx(np.diff(np.r_[0, below, 1]) @ [1, 2, 4], rel=1e-4)
        assert np.sum(found["category_counts"], axis=0).tolist() == np.bincount(y).tolist()
    elif kind == "counts":
        b = slow_fits.negative_binomial(
            table.attacks.to_numpy(), is_drug[:, None], table.years.to_numpy()
        )[0]
        assert found["overall"]["estimate"] == pytest.approx([np.exp(b[0])], rel=1e-4)
        assert means[0] == pytest.approx(np.exp([b.sum(), b[1]]), rel=1e-4)
    else:
        assert scenarios["null"].params.layout.doses == (50, 10, 0)
        assert (found["test"], found["models"][0]["name"]) == ("mcp-mod", "emax")
    assert command(*arguments, "--report", tmp_path / "trial.html").code == 0
    assert "Fitted model" in (tmp_path / "trial.html").read_text("utf-8")


@pytest.mark.parametrize("name", long_then_extended("doses", "ordinal"))
def test_an_example_gives_a_report_and_a_calibration(name, command, tmp_path):
    study, page = ROOT / f"examples/{name}.toml", tmp_path / "report.html"
    assert command("simulate", study, "--trials", 300, "--report", page).code == 0
    text = page.read_text("utf-8")
    assert "could not be drawn" not in text
    assert ("Assumed chance of each category" in text) == (name == "ordinal")
    only = ["--design", "equal", "--scenario", "expected"]
    only += ["--sds", 1, 1] if name == "doses" else []
    (found,) = command("calibrate", study, *only, "--trials", 4000, "--json").results
    assert 3.4 < found["critical_value"] < 6


def test_categories_are_read_as_people_type_them():
    trial = jc.Scenario.ordinal([0.25] * 4, categories=LABELS)
    table = pandas.DataFrame({"arm": ["new"] * 4, "response": [" none", "SEVERE", "NA", "mild "]})
    np.testing.assert_array_equal(
        jc.read_patients(table, trial).history.responses, [0, 3, np.nan, 1]
    )
    with pytest.raises(jc.InputError, match=r"row 3.*unknown category 'sever'"):
        jc.read_patients(table.assign(response=["mild", "sever", "", ""]), trial)
    with pytest.raises(jc.InputError, match="has no order"):
        jc.read_earlier_trial(earlier_table(), arm="group", response="grade", family="ordinal")


def test_a_studys_exposure_column_is_read_beside_the_usual_columns(tmp_path):
    (tmp_path / "study.toml").write_text(
        '[trial]\narms = ["new", "control"]\nresponse = "negative-binomial"\n'
        '[table]\narm = "group"\nexposure = "years"\n[designs.equal]\nprocedure = "complete"\n'
    )
    study = jc.read_study(tmp_path / "study.toml")
    table = pandas.DataFrame({"arm": ["new", "control"] * 10, "response": 1, "years": [1, 2] * 10})
    for each in table, table.rename(columns={"years": "exposure"}):
        with pytest.raises(jc.InputError, match="needs an exposure"):
            study.read_patients(each.replace(2, -2))
    table.loc[3, "years"] = 999
    with pytest.warns(jc.JaxcaraWarning, match="'years', 999"):
        study.read_patients(table)


def test_an_exposure_is_never_overlooked_or_guessed():
    trial = jc.Scenario.negative_binomial({"new": 1, "control": 1}, 1)
    table = pandas.DataFrame({"arm": ["new"] * 3, "response": [1, None, 2], "weeks": [3, None, 0]})
    with pytest.warns(jc.JaxcaraWarning, match="'weeks' has the times at risk"):
        jc.read_patients(table, trial)
    with pytest.raises(jc.InputError, match=r"row 4.*needs an exposure"):
        jc.read_patients(table, trial, exposure="weeks")
    with pytest.raises(jc.InputError, match="exposure applies to a negative-binomial"):
        jc.read_patients(table, jc.Scenario({"new": 1, "control": 1}), exposure="weeks")


@pytest.mark.parametrize(
    ("example", "old", "new", "cause"),
    [
        ("ordinal", r"categories = .*", "", "needs its categories"),
        ("ordinal", "odds_ratio", "mean", "unknown key 'mean'"),
        ("ordinal", '"ordinal"', '"binary"', "categories is for"),
        ("counts", '"negative-binomial"', '"poisson"', "dispersion is for"),
        ("counts", "dispersion = 0.7", "", "'dispersion' is missing"),
        ("doses", r"doses = .*", "", "a curve needs doses"),
        ("doses", "sd = 1", "mean = 0", "a mean or a curve"),
        ("doses", 'model = "emax"', 'model = "emacs"', "unknown model 'emacs'"),
    ],
)
def test_a_wrong_key_is_named(example, old, new, cause, tmp_path):
    text = (ROOT / f"examples/{example}.toml").read_text("utf-8")
    (tmp_path / "study.toml").write_text(re.sub(old, new, text))
    with pytest.raises(jc.InputError, match=cause):
        jc.read_study(tmp_path / "study.toml")
