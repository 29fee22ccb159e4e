"""Estimates, sizes and optimal weights from R's MASS, Hmisc, MKpower and DoseFinding."""

import jax
import numpy as np
import pandas
import pytest
from scipy.stats import norm

import jaxcara as jc

COMPLETE, BALANCED = jc.procedures.Complete(), jc.targets.balanced()
DOSES = [0, 10, 25, 50, 100, 150]
# Each rises from 0 to 0.4 at the highest dose.
EMAX = {"name": "emax", "e0": 0, "emax": 0.4 * 175 / 150, "ed50": 25}
LINEAR = {"name": "linear", "e0": 0, "slope": 0.4 / 150}
EXPONENTIAL = {"name": "exponential", "e0": 0, "e1": 0.4 / np.expm1(150 / 85), "delta": 85}


def analyzed(table, trial, analysis, **options):
    patients = jc.read_patients(pandas.DataFrame(table), trial)
    return jc.analyze(COMPLETE, patients, analysis=analysis, trials=20, **options)


def log_error(effect):
    return float(np.log(effect.high / effect.low)[0] / 2 / norm.ppf(0.975))


def ordinal_table():
    counts = {"control": [12, 18, 20, 7, 3], "new": [6, 11, 21, 14, 8]}
    rows = [(arm, j + 1) for arm in counts for j, n in enumerate(counts[arm]) for _ in range(n)]
    return pandas.DataFrame(rows, columns=["arm", "response"])


def test_proportional_odds_is_polrs():
    found = analyzed(ordinal_table(), jc.Scenario.ordinal([0.2] * 5), None)
    assert found.test == "proportional-odds"
    assert np.log(found.overall.estimate) == pytest.approx([0.963061], abs=5e-6)
    assert log_error(found.overall) == pytest.approx(0.338319, abs=2e-6)
    cutpoints = [x for name, x in found.models[0].estimates.items() if "cutpoints" in name]
    assert cutpoints == pytest.approx([-1.338111, 0.006879, 1.541298, 2.865958], abs=2e-5)
    assert found.statistics["likelihood-ratio"] == pytest.approx(8.330507, abs=1e-6)
    assert found.p_values["wilcoxon"] == pytest.approx(0.004484, abs=1e-6)


def test_the_win_probability_and_its_error():
    found = analyzed(ordinal_table(), jc.Scenario.ordinal([0.2] * 5), jc.analyses.Wilcoxon())
    assert found.p_value == pytest.approx(0.004484, abs=1e-6)
    assert found.overall.estimate == pytest.approx([0.645556], abs=1e-6)
    error = (found.overall.high - found.overall.low) / 2 / norm.ppf(0.975)
    assert error == pytest.approx([0.048648], abs=1e-6)


def test_whiteheads_size():
    scenario = jc.Scenario.ordinal([0.2, 0.3, 0.3, 0.15, 0.05], odds_ratio=2)
    assert jc.sample_size(BALANCED, scenario, power=0.8) == 209
    drift = (norm.ppf(0.975) + norm.ppf(0.8)) * np.sqrt(300 / 208.7745)
    wanted = norm.cdf(drift - norm.ppf(0.975)) + norm.cdf(-drift - norm.ppf(0.975))
    assert jc.power(BALANCED, scenario, patients=300) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.filterwarnings("ignore:.*has only")
@pytest.mark.parametrize(
    ("exposure", "wanted"),
    [([1] * 20, (-0.893818, 0.549973, 0.892110)), ([1, 2] * 10, (-0.899388, 0.545038, 0.932910))],
)
def test_the_negative_binomial_is_glm_nbs(exposure, wanted):
    counts = [0, 0, 1, 2, 2, 3, 5, 7, 9, 15, 0, 0, 0, 0, 1, 1, 2, 2, 4, 8]
    table = {"arm": ["control"] * 10 + ["new"] * 10, "response": counts, "exposure": exposure}
    trial = jc.Scenario.negative_binomial({"new": 1, "control": 1}, 1)
    found = analyzed(table, trial, jc.analyses.NegativeBinomial())
    theta = 1 / found.models[0].estimates["dispersion"]
    own = np.log(found.overall.estimate[0]), log_error(found.overall), theta
    assert own == pytest.approx(wanted, abs=5e-6)


def test_zhu_and_lakkiss_size():
    scenario = jc.Scenario.negative_binomial([[0.68, 0.8]], 0.7, exposure=0.75)
    assert jc.sample_size(BALANCED, scenario, power=0.8) == np.ceil(2 * 1493.990)


@pytest.mark.long
@pytest.mark.parametrize(
    ("information", "model", "weights", "value"),
    [
        ("D", "emax", [1 / 3, 0, 1 / 3, 0, 0, 1 / 3], 5.003901),
        (0.2, "emax", [0.4514, 0, 0.5, 0, 0, 0.0486], 11.64313),
        ("D", [EMAX, LINEAR, EXPONENTIAL], [0.2854, 0.1288, 0.0825, 0, 0.1722, 0.3312], 1.917899),
        (0.2, [EMAX, LINEAR, EXPONENTIAL], [0.3505, 0, 0.2331, 0, 0.2625, 0.1539], 12.62284),
    ],
)
def test_dosefindings_optimal_weights(information, model, weights, value):
    scenario, is_d = jc.Scenario.dose_response(EMAX, DOSES), information == "D"
    target = jc.targets.most_precise("D" if is_d else jc.criteria.TargetDose(0.2), model=model)
    allocation = jc.solve(target, scenario).allocation
    assert allocation[0] == pytest.approx(weights, abs=1e-4)
    with jax.enable_x64():
        found = target.information_criterion()(allocation, scenario.params)
    parameters = (3 if model == "emax" else 8 / 3) if is_d else 1
    assert np.log(float(found)) / parameters == pytest.approx(value, abs=1e-5)


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("curve", "middle", "weights"),
    [
        ({"name": "emax", "e0": 0, "emax": 0.6667, "ed50": 25}, 18.75, [0.442, 0.5, 0.058]),
        (
            {"name": "exponential", "e0": 0, "e1": 0.08264711, "delta": 65},
            101.57,
            [0.44, 0.5, 0.06],
        ),
    ],
)
def test_dette_and_colleagues_designs_are_found_among_hundreds_of_doses(curve, middle, weights):
    doses = np.unique(np.r_[np.linspace(0, 150, 301), middle])
    target = jc.targets.most_precise(jc.criteria.TargetDose(0.2), model=curve["name"])
    shares = jc.solve(target, jc.Scenario.dose_response(curve, doses)).allocation[0]
    near = [shares[abs(doses - dose) < 0.6].sum() for dose in (0, middle, 150)]
    assert near == pytest.approx(weights, abs=1e-3)


def biom():
    """Made-up responses that have the means and the pooled SD of DoseFinding's `biom`."""
    means = {0: 0.3449054, 0.05: 0.4567543, 0.2: 0.8103158, 0.6: 0.9344369, 1: 0.9487114}
    errors = norm.ppf((np.arange(20) + 0.5) / 20)
    errors *= 0.7123633 / errors.std(ddof=1)
    rows = [(dose, mean + error) for dose, mean in means.items() for error in errors]
    return pandas.DataFrame(rows, columns=["arm", "response"])


def test_mcp_mod_and_the_emax_fit_are_dosefindings():
    trial = jc.Scenario.dose_response(LINEAR, [1, 0.6, 0.2, 0.05, 0])
    test = jc.analyses.MultipleContrasts(sides=1, target_effect=0.4)
    found = analyzed(biom(), trial, test, alpha=0.025)
    t, p = zip(*found.shapes.values(), strict=True)
    assert t == pytest.approx([3.464113, 2.971534, 2.259538], abs=2e-6)
    # Its own p-values come from a Monte Carlo integral, with an error of up to 0.001.
    assert p == pytest.approx([0.0008, 0.0036, 0.0232], abs=4e-4)
    assert found.p_value == pytest.approx(p[0])
    emax = found.models[0]
    names = "e0", "emax", "ed50"
    assert [emax.estimates[k] for k in names] == pytest.approx(
        [0.321611, 0.746299, 0.142187], abs=1e-5
    )
    assert [emax.errors[k] for k in names] == pytest.approx(
        [0.152114, 0.235776, 0.180462], abs=1e-5
    )
    assert 100 * emax.estimates["sd"] ** 2 == pytest.approx(48.36014, abs=1e-4)
    assert emax.target_dose == pytest.approx(0.164237, abs=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("curve", "power"),
    [
        ({"name": "emax", "emax": 0.6, "ed50": 0.2}, 0.723),
        ({"name": "linear", "slope": 0.5}, 0.739),
        ({"name": "exponential", "e1": 0.5 / np.expm1(1 / 0.3), "delta": 0.3}, 0.726),
    ],
)
def test_the_power_of_mcp_mod_is_dosefindings(curve, power):
    scenario = jc.Scenario.dose_response({"e0": 0, **curve}, [1, 0.6, 0.2, 0.05, 0], sd=0.7)
    design, test = jc.procedures.PermutedBlock(5), jc.analyses.MultipleContrasts(sides=1)
    result = jc.simulate(design, scenario, patients=100, analysis=test, alpha=0.025, trials=50_000)
    assert result.power == pytest.approx(power, abs=3.5 * result["rejection"].error + 0.001)
