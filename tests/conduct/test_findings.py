"""What `analyze` shows beside its decision, and the words in which it says so."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcara as jc
from jaxcara.conduct.survival import kaplan_meier, median_interval
from jaxcara.report.terminal import digits, span
from jaxcara.report.trial_looks import decision_in_words

pytestmark = pytest.mark.usefixtures("without_rerandomization")


def test_a_medians_interval_is_where_scipys_band_falls_to_a_half():
    rng, reached = np.random.default_rng(0), 0
    for size in rng.integers(5, 80, 100):
        time, is_event = rng.exponential(9, size).round() + 1, rng.random(size) < 0.7
        time[0], is_event[0] = 1000, False
        curve = stats.ecdf(stats.CensoredData.right_censored(time, ~is_event)).sf
        with pytest.warns(RuntimeWarning) if curve.probabilities[0] == 1 else np.errstate():
            band = curve.confidence_interval(0.9, method="log-log")
        expected = [min(side.quantiles[side.probabilities <= 0.5], default=np.nan) for side in band]
        np.testing.assert_equal(median_interval(kaplan_meier(time, is_event), 0.1), expected)
        reached += np.isfinite(expected).all()
    assert 20 < reached < 100


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ((34.0874, -59.72, 127.894851), ["34.09", "-59.72", "127.9"]),
        ((12345.678, 1234.5678, 23456.78), ["12346", "1235", "23457"]),
        ((3000.12345, 3000.01234, 3000.23456), ["3000.123", "3000.012", "3000.235"]),
        ((0.5, np.nan, np.nan), ["0.5", "-", "-"]),
    ],
)
def test_an_interval_has_four_digits_or_those_that_tell_its_ends_apart(values, shown):
    assert span(*values) == shown
    assert (digits(-1e-9), digits(-0.0)) == ("-1e-09", "0")


def test_times_that_differ_by_rounding_are_tied():
    rng = np.random.default_rng(1)
    entry, length = rng.integers(300, 900, 40) / 10, rng.integers(1, 5, 40) / 10
    table = pd.DataFrame({"arm": ["a", "b"] * 20, "response": (entry + length) - entry})
    assert table["response"].nunique() > 4
    trial = jc.Scenario({"a": 1, "b": 1}, response="survival")
    found = jc.analyze(
        jc.procedures.Complete(), jc.read_patients(table, trial, event="none"), trials=8
    )
    assert found.p_value == pytest.approx(stats.logrank(length[::2], length[1::2]).pvalue)
    assert [len(curve.times) for curve in found.curves] == [4, 4]


def test_a_one_sided_tests_medians_have_the_interval_at_twice_its_level():
    time = np.random.default_rng(2).exponential(9, 40)
    table = pd.DataFrame({"arm": ["a", "b"] * 20, "response": time})
    trial = jc.Scenario({"a": 1, "b": 1}, response="survival")
    patients, test = jc.read_patients(table, trial, event="none"), jc.analyses.LogRank(sides=1)
    found = jc.analyze(jc.procedures.Complete(), patients, analysis=test, alpha=0.1, trials=8)
    twice, once = (median_interval(found.curves[0], alpha) for alpha in (0.2, 0.1))
    assert (found.medians.low[0], found.medians.high[0]) == twice != once


STUDY = """\
[trial]
arms = ["a", "b", "control"]
response = "binary"
[analysis]
test = "score"
comparisons = "bonferroni"
[designs.d]
procedure = "complete"
"""


def analyzed(command, folder, successes, study=STUDY):
    """Each arm has 60 patients. One with no count of successes has no response yet."""
    rows = [
        f"{arm},{'' if count is None else int(i < count)}"
        for i in range(60)
        for arm, count in zip(["a", "b", "control"], successes, strict=True)
    ]
    (folder / "table.csv").write_text("\n".join(["arm,response", *rows]))
    (folder / "study.toml").write_text(study)
    files, page = (folder / "study.toml", folder / "table.csv"), folder / "page.html"
    found = command("analyze", *files, "--trials", 8, "--json", "--report", page)
    return found.results[0], page.read_text("utf-8")


def test_only_an_arm_whose_own_test_rejects_is_said_to_have_done_better(command, tmp_path):
    found, page = analyzed(command, tmp_path, [45, 26, 25])
    assert "By the test, a did better than control." in page
    assert "b was not shown to differ from control." in page
    assert found["successes"] == [[45, 26, 25]]
    assert found["degrees_of_freedom"]["score"] == {"numerator": 1, "denominator": None}
    page = analyzed(command, tmp_path, [45, 8, 25])[1]
    assert "a did better than" in page
    assert "b did worse than" in page
    page = analyzed(command, tmp_path, [27, 26, 25])[1]
    assert ("did better" in page, "does not reject" in page) == (False, True)


def test_an_arm_with_no_response_is_named_and_takes_no_degree_of_freedom(command, tmp_path):
    found, page = analyzed(
        command, tmp_path, [45, None, 25], STUDY.replace("bonferroni", "omnibus")
    )
    expected = stats.chi2_contingency([[45, 15], [25, 35]], correction=False)
    assert found["p_value"] == pytest.approx(expected.pvalue)
    assert (found["arms_left_out"], found["degrees_of_freedom"]["score"]["numerator"]) == (["b"], 1)
    assert "The arm 'b' has no response" in " ".join(found["warnings"])
    assert ("did better" in page, "does not say which arms differ" in page) == (False, True)


def test_an_arm_that_left_earlier_is_said_to_have_left_then():
    looks = [
        {"wins": [0, 0, 0, 0], "dropped": [0, 1, 1, 0], "stops": False},
        {"wins": [1, 0, 0, 0], "dropped": [0, 1, 1, 0], "stops": True},
    ]
    looks = [SimpleNamespace(**look, worse=[0] * 4) for look in looks]
    found = SimpleNamespace(looks=looks, monitoring=jc.monitors.Spending(2))
    assert decision_in_words("abcd", found) == (
        "At look 2 the trial ends: a has won; b and c were dropped at look 1."
    )


def test_the_degrees_of_freedom_are_welchs():
    a, b = [4.1, 2.0, 0.3, 3.9, 9.2], [1.1, 2.2, 2.6, 3.3, 0.9]
    table = pd.DataFrame({"arm": ["a"] * 5 + ["b"] * 5, "response": a + b})
    patients = jc.read_patients(table, jc.Scenario({"a": 0, "b": 0}))
    found = jc.analyze(jc.procedures.Complete(), patients, trials=8)
    expected = stats.ttest_ind(a, b, equal_var=False)
    assert found.degrees_of_freedom["wald"] == (1, pytest.approx(expected.df))
    assert found.arm_statistics == pytest.approx([expected.statistic])
