"""Targets, sizes and simulated trials, against rpact 3.3.4 and closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats
from settings import Z, sweep

import jaxcara as jc

p, survival, LogRank = jc.procedures, jc.Scenario.survival, jc.analyses.LogRank
DROPOUT = -np.log(0.95) / 12
ONE_SIDED = {"alpha": 0.025, "analysis": LogRank(sides=1)}
TRIALS = 10_000


def rpacts(hazard_ratio=0.7, **settings):
    return survival(
        12, hazard_ratio=hazard_ratio, dropout=DROPOUT, accrual={"period": 24}, **settings
    )


def error(rate, trials=TRIALS):
    return (rate * (1 - rate) / trials) ** 0.5


def test_rpacts_events_and_patients():
    scenario, design = rpacts(duration=36), p.Complete()
    assert jc.survival_size(design, scenario, power=0.8, **ONE_SIDED) == (247, 386, 36)
    params = scenario.for_size(386).params
    np.testing.assert_allclose(params.mean**2 / params.variance, [[0.58005, 0.70107]], atol=5e-6)
    # It gives 385.267 patients, and Z's mean goes as their root.
    expected = stats.norm.cdf((386 / 385.267) ** 0.5 * (1.959964 + 0.841621) - 1.959964)
    assert jc.power(design, scenario, patients=386, **ONE_SIDED) == pytest.approx(
        expected, abs=1e-6
    )
    events, patients, duration = jc.survival_size(
        design, scenario, power=0.8, patients=390, **ONE_SIDED
    )
    assert (events, patients, duration) == (247, 390, pytest.approx(35.50, abs=0.05))

    # Three looks need 1.0128 times a fixed trial's 246.787 events, and 1.0624 with futility.
    for futility, factor in (None, 1.0128), ([0, 0.5], 1.0624):
        design = p.Complete(monitoring=jc.monitors.Spending(3, futility=futility))
        found = jc.survival_size(design, scenario, power=0.8, **ONE_SIDED)
        assert found[:2] == (np.ceil(factor * 246.787), np.ceil(factor * 385.267))


@pytest.mark.parametrize(("ratio", "rate", "duration"), [(0.7, 0.7978, 35.50), (1, 0.0248, 31.85)])
def test_rpacts_simulation(ratio, rate, duration):
    scenario = rpacts(ratio, events=247)
    result = jc.simulate(p.PermutedBlock(2), scenario, patients=390, trials=TRIALS, **ONE_SIDED)
    both = Z * 2**0.5
    assert abs(result.rejection_rate - rate) < both * error(rate)
    assert abs(result["duration"].mean - duration) < both * result["duration"].error + 0.005
    assert (result["events"].mean, result["events"].sd, result.is_null) == (247, 0, ratio == 1)
    assert abs(result["coverage"].mean - 0.95) < Z * error(0.95)


def test_events_that_cannot_be_reached_are_counted():
    # A patient has the event with the chance 1/2, so the events are binomial.
    scenario = survival(hazard=[[0.1, 0.1]], dropout=0.1, accrual={"period": 24}, events=200)
    with pytest.warns(jc.JaxcaraWarning, match=r"[\d,]+ of 10,000 trials never reach 200 events"):
        result = jc.simulate(p.PermutedBlock(2), scenario, patients=390, trials=TRIALS, **ONE_SIDED)
    expected = stats.binom.cdf(199, 390, 0.5)
    assert abs(result["short_of_events"].mean - expected) < Z * error(expected)
    np.testing.assert_array_equal(result["short_of_events"].values, result["events"].values < 200)
    with pytest.raises(jc.InputError, match="200 events can never be reached with 150 patients"):
        jc.simulate(p.Complete(), scenario, patients=150)
    with pytest.raises(jc.InputError, match="can never be reached: 200 patients give a power"):
        jc.survival_size(p.Complete(), rpacts(), patients=200)


def test_parameters_are_the_time_at_risk_and_the_events_by_the_end():
    accrual, medians, shapes = {"rates": [5, 0, 20], "changes": [6, 9]}, [18, 7], [0.5, 3]
    scenario = survival([medians], shape=[shapes], dropout=0.02, accrual=accrual, duration=30)
    params = scenario.for_size(230).params

    def followed(t):
        return min(230, 5 * min(30 - t, 6) + 20 * max(21 - t, 0)) / 230 * np.exp(-0.02 * t)

    for arm, (median, shape) in enumerate(zip(medians, shapes, strict=True)):
        times = stats.weibull_min(shape, scale=median / np.log(2) ** (1 / shape))
        chance, at_risk = (
            integrate.quad(lambda t, f=f: f(t) * followed(t), 0, 30, points=[11, 21, 24])[0]
            for f in (times.pdf, times.sf)
        )
        assert params.mean[0, arm] == pytest.approx(at_risk / chance, rel=1e-6)
        assert params.variance[0, arm] == pytest.approx(at_risk**2 / chance**3, rel=1e-6)


def test_the_solver_finds_the_closed_forms_from_bare_criteria():
    """Means of 18 and 12, with these chances of an event."""
    mean, chance = np.array([[18.0, 12]]), np.array([[0.526853, 0.650071]])
    params = jc.Scenario(mean, response="survival").params.replace(variance=mean**2 / chance)

    def variance(shares, params):
        return (params.variance / shares).sum()

    criteria = {
        0.624934: variance,
        0.671125: lambda shares, params: variance(shares, params) * (shares / params.mean).sum(),
        0.526246: lambda shares, params: variance(shares * params.mean**2, params),
    }
    for share, criterion in criteria.items():
        found = jc.solve(jc.targets.optimal(criterion), params).allocation[0, 0]
        assert found == pytest.approx(share, abs=1e-6)
    for share, target in (0.624934, jc.targets.neyman()), (0.671125, jc.targets.least_hazard()):
        assert jc.solve(target, params).allocation[0, 0] == pytest.approx(share, abs=1e-6)


ENDING = {"accrual": 16.25, "events": 247}
LATE = [{"start": 4, "hazard_ratio": 0.6}]
THREE, CENTRES = {"a": 17, "b": 14, "c": 12}, np.linspace(6, 24, 100)
POWERS = {
    "two to one": (p.Complete([2, 1]), survival(12, hazard_ratio=0.7, **ENDING), None),
    "one to four": (p.Complete([1, 4]), survival(12, hazard_ratio=0.7, **ENDING), None),
    "late": (p.Complete([1, 1]), survival(12, periods=LATE, **ENDING), None),
    "margin": (p.Complete(), survival(12, hazard_ratio=0.95, **ENDING), LogRank(margin=1.3)),
    "lower": (
        p.Complete(),
        survival(9, hazard_ratio=1.3, shape=2, better="lower", **ENDING),
        LogRank(sides=1),
    ),
    "crossing": (p.Complete(), survival({"a": 15, "b": 12}, shape=[[0.8, 1.2]], **ENDING), None),
    "omnibus": (p.Complete(), survival(THREE, **ENDING), None),
    "dunnett": (p.Complete([1, 1, 2]), survival(THREE, **ENDING), LogRank(comparisons="dunnett")),
    "centres": (p.Complete(), survival(CENTRES, hazard_ratio=0.7, **ENDING), None),
    "unadjusted": (p.Complete(), survival(CENTRES, hazard_ratio=0.7, **ENDING), LogRank(adjust=[])),
    "coin": (p.BiasedCoin(jc.targets.least_hazard(), burn_in=40), rpacts(duration=36), None),
    "looks": (p.Complete(monitoring=jc.monitors.Spending(3, futility=0)), rpacts(events=247), None),
}


@pytest.mark.parametrize("name", sweep(POWERS, quick=["two to one", "one to four", "late"]))
@pytest.mark.filterwarnings("ignore:The log-rank test leaves out")
def test_the_formulas_power_is_the_simulated_one(name):
    design, scenario, test = POWERS[name]
    result = jc.simulate(design, scenario, patients=390, trials=TRIALS, analysis=test)
    found = jc.power(design, scenario, patients=390, analysis=test)
    assert abs(found - result.rejection_rate) < Z * error(found)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:The trial ends before all 60 patients")
@pytest.mark.filterwarnings("ignore:.* a hazard ratio has no finite estimate")
def test_a_trial_of_few_events_is_sized_by_simulation():
    scenario, design = rpacts(0.25), p.PermutedBlock(2)
    events = jc.survival_size(design, scenario, power=0.8, patients=60).events
    result = jc.simulate(design, rpacts(0.25, events=events), patients=60, trials=TRIALS)
    assert events > 17  # Schoenfeld's
    assert result.rejection_rate > 0.8 - Z * 2**0.5 * error(0.8)


@pytest.mark.long
def test_a_margin_at_looks():
    design, test = p.Complete(monitoring=jc.monitors.Spending(3)), LogRank(margin=1.5)
    options = {"patients": 390, "analysis": test, "alpha": 0.025}
    result = jc.simulate(design, rpacts(1, events=194), trials=2000, **options)
    expected = jc.power(design, rpacts(1, events=194), **options)
    assert abs(result.rejection_rate - expected) < Z * error(expected, 2000)


NULLS = {
    "margin": (p.Complete(), rpacts(1.3, events=247), LogRank(margin=1.3)),
    "lower margin": (
        p.Complete([2, 1]),
        rpacts(0.8, events=247, better="lower"),
        LogRank(margin=0.8),
    ),
    "dunnett": (
        p.Complete(),
        survival(12, arms=list("abcd"), **ENDING),
        LogRank(comparisons="dunnett"),
    ),
    "centres": (p.PermutedBlock(4), survival(CENTRES, hazard_ratio=1, **ENDING), None),
    "rare": (p.Complete(), survival([[200, 200]], accrual=16.25, duration=36), None),
    "looks": (
        p.Complete(monitoring=jc.monitors.Spending(4, "pocock")),
        rpacts(1, events=247),
        None,
    ),
}


@pytest.mark.parametrize("name", sweep(NULLS, quick=[]))
@pytest.mark.filterwarnings("ignore:The log-rank test leaves out")
def test_levels(name):
    design, scenario, test = NULLS[name]
    result = jc.simulate(design, scenario, patients=390, trials=TRIALS, analysis=test)
    assert result.is_null
    assert abs(result.rejection_rate - 0.05) < Z * error(0.05)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"median": {"new": 9, "control": 6}, "hazard_ratio": 0.7}, "that of the reference"),
        ({"median": [[9, 6]], "hazard": 0.1}, "one of them"),
        ({"hazard": [[0.1, 0.2]], "shape": 2}, "give its median"),
        ({"median": 9, "hazard_ratio": [[0.7, 2]]}, "whose own is 1"),
        ({"median": 9, "hazard_ratio": [0.7, 0.8], "arms": list("abc")}, "by arm or by stratum"),
        ({"median": [[9, -6]]}, "median must be at least"),
        ({"median": 9, "hazard_ratio": 0.7, "shape": [[1, 2]]}, "different shapes"),
        ({"median": [[9, 6]], "periods": [{"start": 3}]}, "each period needs"),
        ({"median": [[9, 6]], "periods": 3}, "periods must be a list"),
        ({"median": [[9, 6]], "events": 10}, "needs accrual"),
        ({"median": [[9, 6]], "accrual": 1, "missing": 0.1}, "hazard of dropout"),
        ({"median": [[9, 6]], "accrual": {"rates": [1, 0], "changes": [3]}}, "last rate"),
        ({"median": [[9, 6]], "accrual": {"rates": [1, 2]}}, "rising times"),
    ],
)
def test_bad_scenarios(settings, words):
    with pytest.raises(jc.InputError, match=words):
        survival(**settings)
