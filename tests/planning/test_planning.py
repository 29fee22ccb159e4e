"""Power, sample size, the frontier and tuning."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats
from settings import Z

import jaxcara as jc
from jaxcara.procedures import BiasedCoin, Complete

NEEDED = stats.norm.ppf([0.975, 0.9]).sum() ** 2


def test_power_for_more_arms_is_the_noncentral_chi_square():
    mean, variance = np.array([0.3, 0.1, 0, -0.1]), np.array([1, 2, 3, 1.5])
    scenario, weights = jc.Scenario([mean], [variance**0.5]), 1 / (4 * variance)
    strength = weights @ (mean - np.average(mean, weights=weights)) ** 2

    def expected(patients):
        return stats.ncx2.sf(stats.chi2.isf(0.01, 3), 3, patients * strength)

    for patients in (10, 700, 5000):
        test = jc.analyses.Wald(large_sample=True) if patients == 10 else None
        found = jc.power(Complete(), scenario, patients=patients, alpha=0.01, analysis=test)
        assert found == pytest.approx(expected(patients), abs=1e-10)
    size = jc.sample_size(Complete(), scenario, power=0.8, alpha=0.01)
    assert expected(size - 1) < 0.8 <= expected(size)


@pytest.mark.parametrize("arms", [2, pytest.param(3, marks=pytest.mark.long)])
def test_sample_size_holds_when_effects_cross(arms):
    # Leaving out the chance mix of strata would promise 0.9 for 0.84 here.
    mean = np.array([[2.1, 0, 0], [-1.9, 0, 0]])[:, :arms]
    scenario = jc.Scenario(mean)
    size = jc.sample_size(Complete(), scenario, power=0.9)
    assert jc.power(Complete(), scenario, patients=size) == pytest.approx(0.9, abs=1e-4)
    rejection = jc.simulate(Complete(), scenario, patients=size, trials=4096)["rejection"]
    assert abs(rejection.mean - 0.9) < Z * rejection.error


@pytest.mark.parametrize(
    ("target", "mean", "message"),
    [
        (jc.targets.balanced(), [[1, 0], [0, 1]], "weighted means are equal"),
        (jc.targets.balanced(), [[1e-5, 0]], "too small"),
        (jc.targets.compound_loss("D", 0.9), [[1, 0]], "gets no patients"),
    ],
)
def test_no_size(target, mean, message):
    with pytest.raises(jc.InputError, match=message):
        jc.sample_size(target, jc.Scenario(mean))


def test_the_frontier_of_one_stratum_has_a_closed_form(compilations):
    points = jc.frontier(jc.Scenario([[1, 0]]), patients=50)
    share = (1 + np.sqrt(1 - np.linspace(0.95, 0.05, 19))) / 2
    np.testing.assert_allclose([points.allocation[:, 0, 0], points.mean_response], [share] * 2)
    odds = (2 * share - 1) / (4 * (1 - share) ** 2)
    np.testing.assert_allclose(points.weight, odds / (1 + odds))
    expected = stats.ncx2.sf(stats.chi2.isf(0.05, 1), 1, 50 * share * (1 - share))
    np.testing.assert_allclose(points.power, expected)
    compilations.clear()
    jc.frontier(jc.Scenario([[2, 5]]), patients=70)
    assert not compilations


def test_tuning_meets_the_hardest_scenario_exactly():
    scenarios = {"small": jc.Scenario([[0.4, 0]]), "large": jc.Scenario([[0, 0.8]])}
    tuned = jc.tune(BiasedCoin(jc.targets.compound("D", 0.1)), scenarios, patients=300, trials=0)
    share = (1 + np.sqrt(1 - 4 * NEEDED / (300 * 0.4**2))) / 2
    odds = (2 * share - 1) / (4 * (1 - share) ** 2)
    # The closed form leaves out the wrong tail, which is worth 1e-7 in power.
    assert tuned.value == pytest.approx(odds / (1 + odds), abs=1e-5)
    assert 0.9 <= tuned.power["small"] < 0.9 + 1e-7 < tuned.power["large"]
    assert jc.solve(tuned.design.target, scenarios["small"]).allocation[0, 0] == pytest.approx(
        share, abs=1e-5
    )
    assert tuned.confirmed is None


def test_tuning_finds_a_narrow_window_where_power_is_not_monotone():
    scenario = jc.Scenario([[1, 0]], [[3, 1]])

    def formula(params, lean):
        return jax.numpy.array([[lean, 1 - lean]])

    design = BiasedCoin(jc.targets.closed_form(jax.tree_util.Partial(formula, lean=0.5)))
    tuned = jc.tune(design, scenario, patients=169, setting="lean", bounds=[0.1, 0.95], trials=0)
    expected = optimize.brentq(lambda x: 9 / x + 1 / (1 - x) - 169 / NEEDED, 0.75, 0.9)
    assert tuned.value == pytest.approx(expected, abs=1e-5)


@pytest.mark.long
def test_tuning_owns_up_when_simulation_falls_short():
    design = BiasedCoin(jc.targets.compound_loss("D", 0.5), jc.rules.Plain(), burn_in=0)
    scenario, test = (
        jc.Scenario({"new": [0.9] * 8, "control": 0}),
        jc.analyses.Wald(large_sample=True),
    )
    with pytest.warns(jc.JaxcaraWarning) as caught:
        tuned = jc.tune(design, scenario, patients=70, power=0.95, trials=1000, analysis=test)
    assert tuned.confirmed is False
    assert any("falls short of 0.95" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patients": 100}, rf"The highest is {stats.norm.cdf(2.5 - 1.959964):.3f}"),
        ({"setting": "wieght"}, "Did you mean 'weight'"),
        ({"bounds": [0, 2]}, "below 1"),
        ({"bounds": [0.5, 0.2]}, "the lower first"),
    ],
)
def test_tuning_refusals(options, message):
    design = BiasedCoin(jc.targets.compound_loss("D", 0.5))
    with pytest.raises(jc.InputError, match=message):
        jc.tune(design, jc.Scenario([[0.5, 0]]), **({"patients": 300, "trials": 0} | options))


STUDY = """\
[trial]
arms = ["new", "control"]
patients = 300
[scenarios.expected]
mean = { new = 0.4, control = 0 }
sd = 1
[scenarios.null]
mean = 0
sd = 1
[designs.coin]
procedure = "biased-coin"
target = { name = "constrained", information = "D", efficiency = 0.75 }
[designs.equal]
procedure = "complete"
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


@pytest.mark.long
def test_target_command(command, study):
    coin, at_null, equal, _ = command("target", study, "--json", "--sensitivity").results
    np.testing.assert_allclose(coin["asymptotic_variance"], [[3 / 16 / 5] * 2], atol=1e-8)
    assert [coin[name] for name in ("efficiency", "weight", "ethical_gain")] == pytest.approx(
        [0.75, 2 / 3, 0.5]
    )
    assert at_null["asymptotic_variance"] == [[None, None]]
    assert "kink" in at_null["warnings"][0]
    assert equal["asymptotic_variance"] == [[0.25, 0.25]]
    assert equal["sensitivity"]["cost"] == [[[0, 0], [0, 0]]]
    assert "0.0375" in command("target", study, "--sensitivity").out


def test_size_command(command, study):
    results = command("size", study, "--json", "--trials", 2000).results
    expected = [np.ceil(NEEDED / 0.16 * 16 / 3), None, np.ceil(NEEDED / 0.16 * 4), None]
    assert [result["patients"] for result in results] == expected
    assert abs(results[2]["simulated_power"] - 0.9) < Z * results[2]["simulated_power_error"]
    assert "351" in command("size", study).out
    assert command("size", study, "--design", "equal", "--scenario", "null").code == 2
    assert command("size", study, "--power", 90).code == 2


def test_frontier_command(command, study):
    options = ["--design", "coin", "--scenario", "expected", "--points", 3]
    (result,) = command("frontier", study, *options, "--json").results
    assert result["efficiency"] == pytest.approx([0.75, 0.5, 0.25])
    assert result["design_point"]["mean_response"] == pytest.approx(result["mean_response"][0])
    assert "0.6667" in command("frontier", study, *options).out


@pytest.mark.long
def test_tune_command(command, study):
    outcome = command("tune", study, "--json", "--trials", 500)
    (result,) = outcome.results
    assert (result["setting"], result["scenario"]) == ("efficiency", "expected")
    assert result["values"] == {"efficiency": result["value"]}
    assert result["analysis"]["critical_value"] == result["critical_value"]
    by_formula = command("tune", study, "--trials", 0)
    assert f"efficiency = {4 * NEEDED / 48:.4f}" in by_formula.out
    assert "'null' has no overall effect" in by_formula.err
    impossible = command("tune", study, "--power", 0.99, "--trials", 0)
    assert (impossible.code, impossible.out) == (2, "")
    assert "The highest is 0.933" in impossible.err
