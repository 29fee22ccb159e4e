"""Which nulls the searches hold the level in, and which conclusions count as power."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from settings import Z

import jaxcara as jc
from jaxcara.analyses import Custom, Wald
from jaxcara.monitors import Posterior, Spending
from jaxcara.procedures import Complete
from jaxcara.search import partial_nulls

TRIALS = 4000
ONE_NULL = {"means": (0, 0), "sds": (1, 1), "trials": TRIALS}
ERROR = (0.05 / TRIALS) ** 0.5
# A simulated search aims this far below 0.05.
AIM = 0.05 - 1.645 * ERROR
PICK_THE_BEST = """\
[trial]
arms = ["a", "b", "c"]
patients = 60
[monitoring]
looks = 1
superiority = 0.95
[designs.equal]
procedure = "complete"
[scenarios.one_good]
mean = { a = 2, b = 0, c = 0 }
sd = 1
"""


@pytest.mark.long
def test_calibrate_warns_of_a_tie_and_holds_it_once_it_is_a_scenario(command, tmp_path):
    """Where two arms tie far above a third, each one's chance to be the best is uniform."""
    study, flags = tmp_path / "study.toml", ["--means", 0, 0, "--sds", 1, 1, "--trials", TRIALS]
    study.write_text(PICK_THE_BEST)
    loose = command("calibrate", study, *flags)
    bound = float(re.search(r"superiority = ([\d.]+) }", loose.out)[1])
    means, rate = re.search(
        r"At the means (.*), the family.* is ([\d.]+)\. Add", loose.err
    ).groups()
    assert bound < 0.95
    assert abs(float(rate) - 2 * (1 - bound)) < Z * (0.2 / TRIALS) ** 0.5
    assert "controlled in the global null" in loose.out

    study.write_text(f"{PICK_THE_BEST}[scenarios.tie]\nmean = {{ {means} }}\nsd = 1\n")
    (held,) = command("calibrate", study, *flags, "--json").results
    assert held["warnings"] == []
    assert abs(2 * (1 - held["critical_value"]) - AIM) < Z * ERROR
    assert abs(held["worst_type_one_error"] - 0.1) < Z * (0.1 / TRIALS) ** 0.5
    assert held["worst_null_mean"] == [[2, 2, 0]]
    assert (
        held["type_one_error"] == held["partial_nulls"]["tie"] > held["partial_nulls"]["one_good"]
    )


@pytest.mark.long
def test_size_counts_no_win_in_a_tie_as_power(command, tmp_path):
    study = tmp_path / "study.toml"
    tie = "[scenarios.tie]\nmean = { a = 1, b = 1, c = 0 }\nsd = 1\n"
    study.write_text(PICK_THE_BEST.replace("a = 2", "a = 1") + tie)
    assert "No type I error was checked" in command("size", study).out
    outcome = command("size", study, "--confirm")
    assert "scenarios.tie: No size: the best arms tie" in outcome.err
    assert "At the means a = 1, b = 1, c = 0, the family-wise error" in outcome.err
    assert "The type I error is that of the global null" in outcome.out
    assert "Scenario one_good is a partial null" in outcome.out


def test_a_tie_for_the_best_has_no_size_and_no_tuning():
    design, tie = Complete([1, 1, 1], monitoring=Posterior(1, 0.95)), jc.Scenario([[1, 1, 0]])
    with pytest.raises(jc.InputError, match="the best arms tie"):
        jc.sample_size(design, tie)
    with pytest.raises(jc.InputError, match="better than all others"):
        jc.tune(design, tie, patients=150, setting="ratio", bounds=[1, 2])


def overconfident(data):
    """Once the first arm is far ahead, the second's variance is taken as a quarter of the truth."""
    sizes, means = data.observed[0], data.average[0]
    effects = means[:2] - means[2]
    factors = jnp.array([1, jnp.where(effects[0] > 1.5, 0.25, 1)])
    return effects, jnp.diag(factors * (1 / sizes[:2] + 1 / sizes[2]))


OVERCONFIDENT = {"patients": 150, "analysis": Custom(overconfident, comparisons="bonferroni")}
ONE_GOOD = {"one good": jc.Scenario([[3, 0, 0]])}


def test_a_critical_value_rises_to_hold_a_partial_null():
    found = jc.calibrate(Complete(), ONE_GOOD, **OVERCONFIDENT, **ONE_NULL)
    assert abs(stats.chi2.sf(found.critical_value / 4, 1) - AIM) < Z * ERROR
    assert found.type_one_error == found.partial_nulls["one good"]
    assert found.worst_scenario is ONE_GOOD["one good"]


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The best ratio")
def test_tune_holds_a_partial_null_and_reports_the_highest_level():
    search = {"setting": "ratio[0]", "bounds": [1, 1.1], "trials": 1000}
    tuned = jc.tune(Complete([1, 1, 1]), ONE_GOOD, **OVERCONFIDENT, **search)
    level = stats.chi2.sf(tuned.critical_value / 4, 1)
    assert abs(level - 0.045) < Z * (0.05 / 5000) ** 0.5
    assert tuned.type_one_error == tuned.partial_nulls["one good"]
    assert abs(tuned.type_one_error - level) < Z * (level / 1000) ** 0.5


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The best ratio")
def test_tune_holds_a_monitors_level_in_a_tie():
    design = Complete([1, 1, 1], monitoring=Posterior(1, 0.95))
    scenarios = {"one good": jc.Scenario([[2, 0, 0]]), "tie": jc.Scenario([[2, 2, 0]])}
    tuned = jc.tune(
        design, scenarios, patients=60, setting="ratio[2]", bounds=[1, 1.2], trials=1000
    )
    assert list(tuned.power) == ["one good"]
    assert abs(2 * (1 - tuned.design.monitoring.superiority) - 0.045) < Z * (0.05 / 5000) ** 0.5


@pytest.mark.parametrize(
    ("scenario", "test", "monitor", "expected"),
    [
        (jc.Scenario([[0, 1, 3]]), Wald(), Posterior(1, 0.9), [[3, 0, 0], [3, 3, 0]]),
        (jc.Scenario([[0, 1, 3]], better="lower"), Wald(), None, [[0, 3, 3]]),
        (jc.Scenario([[1, 1, 1]], better="lower"), Wald(), None, [[-5, 5, 5]]),
        (jc.Scenario([[2, 1, 1, 1]]), Wald(margin=0.5), None, [[2, 0.5, 0.5, 1], [2, 2, 0.5, 1]]),
    ],
)
def test_the_partial_nulls_that_are_tried(scenario, test, monitor, expected):
    found = partial_nulls.probes([scenario], test.replace(comparisons="dunnett"), monitor, (-5, 5))
    assert [each.params.mean[0].tolist() for each in found] == expected


def test_survival_times_have_partial_nulls_too():
    scenario = jc.Scenario.survival({"a": 20, "b": 15, "c": 10}, accrual=10, events=100)
    test = jc.analyses.LogRank(comparisons="dunnett")
    (found,) = partial_nulls.probes([scenario.for_size(200)], test, None, None)
    first, second, reference = found.truth.follow_up.lifetimes.time_at(np.log(2))[0]
    assert first > second == pytest.approx(reference)


def test_it_is_said_if_no_partial_null_can_be_tried():
    scenarios, test = [jc.Scenario([[0, 0, 0]])], Wald(comparisons="dunnett")
    assert partial_nulls.not_held(None, scenarios, test, None) == [partial_nulls.NOT_TRIED]


@pytest.mark.parametrize(
    ("means", "counted"), [([0.1, -0.6, 0], 0.1), ([0.1, 0, 0], 0.1), ([0, -0.1, 0], 0.1)]
)
def test_the_formula_counts_only_the_right_comparisons(means, counted):
    test = Wald(comparisons="bonferroni", large_sample=True)
    found = jc.power(Complete(), jc.Scenario([means]), patients=600, analysis=test)
    assert found == pytest.approx(stats.norm.sf(stats.norm.isf(0.0125) - counted * 10), abs=1e-5)


def test_a_singular_omnibus_test_has_the_power_of_its_rank():
    def pooled_doses(data):
        sizes, means = data.observed[0], data.average[0]
        effect = means[:2] @ sizes[:2] / sizes[:2].sum() - means[2]
        return jnp.full(2, effect), jnp.full((2, 2), 1 / sizes[:2].sum() + 1 / sizes[2])

    scenario = jc.Scenario([[0.3, 0.3, 0]])
    found = jc.power(Complete(), scenario, patients=450, analysis=Custom(pooled_doses))
    assert found == pytest.approx(stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, 9))


def test_a_simulated_calibration_does_not_count_on_futility_that_does_not_bind():
    """A stop at Z below 1.8 halfway would take away over half of the level."""
    design = Complete(monitoring=Spending(2, futility=1.8))
    found = jc.calibrate(design, jc.Scenario([[0, 0]]), patients=100, **ONE_NULL)
    assert abs(found.worst_type_one_error - 0.05) < Z * ERROR
    assert abs(found.monitoring.alpha - AIM) < Z * ERROR
    assert abs(found.type_one_error - found.monitoring.alpha) < Z * ERROR
