"""The comparators and nulls that a report adds to a study."""

import numpy as np
import pytest

import jaxcara as jc
from jaxcara.report.additions import lineup

TRIAL = """\
[trial]
arms = ["low", "high", "control"]
patients = 60
[analysis]
sides = 1
comparisons = "holm"
[monitoring]
looks = 2
[scenarios.hoped]
mean = { low = 1, high = 3, control = 1 }
sd = 1
[designs.fixed]
procedure = "efron"
monitoring = false
"""
SEQUENTIAL = """\
[designs.sequential]
procedure = "efron"
analysis = { comparisons = "dunnett", margin = 0.25 }
"""


@pytest.fixture
def study_of(tmp_path):
    def read(text):
        (tmp_path / "s.toml").write_text(text)
        return jc.read_study(tmp_path / "s.toml")

    return read


def test_each_design_gets_a_comparator_and_a_null_for_its_own_test(study_of):
    study = study_of(TRIAL + SEQUENTIAL)
    found = lineup(study, study.designs, study.scenarios)
    assert len(found.designs) == 4
    for name, null in ("fixed", [1, 1, 1]), ("sequential", [0.75, 0.75, 1]):
        comparator = found.comparators[name]
        assert comparator == f"equal randomization for {name}"
        assert found.designs[comparator].monitoring is study.designs[name].monitoring
        assert found.analyses[comparator] is study.analysis_of(name)
        for design in name, comparator:
            _, added = found.scenarios[design].values()
            np.testing.assert_allclose(added.params.mean, [null])
    assert len({scenario for _, scenario, *_ in found.cases()}) == 3


def test_only_equal_randomization_with_the_same_looks_is_a_comparator(study_of):
    class Unequal(jc.procedures.Complete):
        def choose(self, state, data, stratum):
            return jc.procedures.Choice(np.array([0.8, 0.1, 0.1]), state)

    study = study_of(TRIAL)
    others = {
        "looks": jc.procedures.Complete(monitoring=study.monitoring),
        "ratio": jc.procedures.Complete([2, 1, 1]),
        "own": Unequal(),
        "equal": jc.procedures.Complete(),
    }
    found = lineup(study, study.designs | others, study.scenarios)
    assert found.comparators == dict.fromkeys(found.designs, "equal") | {"looks": "looks"}


def test_a_comparator_does_not_take_a_designs_own_critical_value(study_of):
    text = TRIAL.replace("holm", "dunnett") + "analysis = { critical_value = 2.5 }\n"
    study = study_of(text)
    found = lineup(study, study.designs, study.scenarios)
    assert [analysis.critical_value for analysis in found.analyses.values()] == [2.5, None]


@pytest.mark.parametrize(("high", "added"), [(1, []), (0, ["null of hoped"])])
def test_a_null_in_which_an_arm_is_harmful_is_not_enough(study_of, high, added):
    study = study_of(TRIAL.replace("high = 3", f"high = {high}"))
    found = lineup(study, study.designs, study.scenarios)
    assert list(found.scenarios["fixed"]) == ["hoped", *added]


@pytest.mark.long
def test_a_report_on_designs_with_their_own_tests_checks_every_level(study_of, tmp_path):
    results = jc.write_report(study_of(TRIAL + SEQUENTIAL), tmp_path / "r.html", trials=200)
    page = (tmp_path / "r.html").read_text("utf-8")
    assert len(results) == 4
    assert "Scenario: null of hoped at a margin of 0.25" in page
    # The comparator has the design's own looks.
    assert page.count("Looks at 30") == 2
    assert "may be higher: no scenario has the arms" not in page
