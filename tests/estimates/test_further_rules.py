"""Futility by forecasts, the worst arm, posterior margins, information weights and suspension."""

import numpy as np
import pandas
import pytest
from scipy import integrate, stats
from settings import ROOT, Z

import jaxcara as jc
from jaxcara.model import posterior
from jaxcara.monitoring.forecasts import LaterLooks
from jaxcara.monitors import Posterior, Spending
from jaxcara.procedures import Complete, PermutedBlock, Thompson
from jaxcara.tracing.compiling import run_once

pytestmark = [
    pytest.mark.usefixtures("without_rerandomization"),
    pytest.mark.filterwarnings("ignore:.*(could not have made|no allowance for the looks)"),
    pytest.mark.filterwarnings("ignore:.*(above the level of|This is look|aiming at)"),
]
THREE = jc.Scenario({"a": 0.5, "b": 0.5, "c": 0.5}, response="binary")


def patients_with(successes, counts, scenario=THREE):
    arms = np.repeat(scenario.arms, counts)
    responses = np.concatenate([np.arange(n) < s for s, n in zip(successes, counts, strict=True)])
    return jc.read_patients(pandas.DataFrame({"arm": arms, "response": 1 * responses}), scenario)


def test_the_forecasts_are_those_of_a_random_walk():
    times, highs, lows = np.array([0.6, 1]), np.array([2.3, 2]), np.array([0.5, -np.inf])
    later, rng, trials = LaterLooks(0.25, times, highs, lows), np.random.default_rng(0), 400_000
    drifts = {
        "conditional_power": np.full((trials, 1), 0.9 / 0.5),
        "predictive_probability": rng.normal(0.9 / 0.5, 1 / 0.5, (trials, 1)),
    }
    for name, drift in drifts.items():
        steps = np.diff(times, prepend=0.25)
        z = (0.9 * 0.5 + rng.normal(drift * steps, steps**0.5).cumsum(1)) / times**0.5
        wins = (z[:, 0] >= 2.3) | ((z[:, 0] > 0.5) & (z[:, 1] >= 2))
        found = getattr(later, name)(0.9)[-1]
        assert abs(found - wins.mean()) < Z * wins.std() / trials**0.5
        assert later.z_at(name, found) == pytest.approx(0.9)


@pytest.mark.long
def test_a_forecast_stops_where_its_closed_form_says_and_does_not_bind():
    scenario, options = jc.Scenario([[0.25, 0]]), {"patients": 400, "alpha": 0.025}
    options["analysis"] = jc.analyses.Wald(sides=1)
    # With one look left, Lan and Wittes's formula and its predictive form can be solved for Z.
    final, quantile = (
        jc.simulate(Complete(monitoring=Spending(2)), scenario, **options).boundaries[-1],
        stats.norm.ppf(0.2),
    )
    bounds = {
        "conditional_power": (final + quantile * 0.5**0.5) * 0.5**0.5,
        "predictive_probability": (final + quantile) * 0.5**0.5,
    }
    for name, bound in bounds.items():
        designs = [
            PermutedBlock(2, monitoring=Spending(2, **own))
            for own in ({name: 0.2}, {"futility": bound})
        ]
        own, expected = (jc.simulate(each, scenario, trials=2000, **options) for each in designs)
        np.testing.assert_array_equal(own["stop"].values, expected["stop"].values)
        np.testing.assert_array_equal(own.boundaries, expected.boundaries)
        assert own["futility"].mean[0] > 0.1
        assert len({round(jc.power(each, scenario, **options), 9) for each in designs}) == 1
        assert designs[0].monitoring.unbound().settings() == Spending(2).settings()


@pytest.mark.long
def test_a_real_trial_stops_by_the_forecast_at_its_own_information_and_can_overrule_it():
    two = jc.Scenario({"a": 0.5, "b": 0.3}, response="binary")
    patients, test = patients_with([24, 20], [55, 55], two), jc.analyses.Score(sides=1)

    def analyzed(bound):
        design = Complete(monitoring=Spending([115, 200, 300], conditional_power=bound))
        return jc.analyze(design, patients, alpha=0.025, analysis=test)

    chance = analyzed(0).conditional_power[0]
    assert [analyzed(chance + step).looks[-1].stops for step in (-1e-4, 1e-4)] == [False, True]
    assert analyzed(chance).looks[-1].to_drop == pytest.approx(analyzed(0).looks[-1].statistics[0])
    design = Complete(monitoring=Spending([60, 300], predictive_probability=0.9))
    table = pandas.DataFrame({"arm": ["a", "b"] * 40, "response": [1, 1, 0, 0] * 20})
    with pytest.raises(jc.InputError, match=r"non-binding.*predictive_probability = 0\.0"):
        jc.next_patient(design, jc.read_patients(table, two), analysis=test)


@pytest.mark.long
@pytest.mark.parametrize("name", ["conditional_power", "predictive_probability"])
def test_a_posterior_rules_forecast_is_the_chance_of_final_success(name):
    scenario, rng = jc.Scenario({"a": 0.5, "b": 0.3}, response="binary"), np.random.default_rng(0)
    successes, patients = np.array([[48], [40]]), patients_with([48, 40], [100, 100], scenario)

    def analyzed(bound):
        monitor = Posterior([200, 400], 0.975, against="reference", **{name: bound})
        return jc.analyze(Complete(monitoring=monitor), patients)

    rates = rng.beta(successes + 1, 101 - successes, (2, 40_000))
    ones = (
        successes + 1 + rng.binomial(100, rates if name[0] == "p" else 0 * rates + successes / 100)
    )
    z = [1, -1] @ ones / 202 / stats.beta.var(ones, 202 - ones).sum(0) ** 0.5
    chance = getattr(analyzed(0), name)[0]
    # The normal approximation, and the steps of whole successes, take most of this tolerance.
    assert abs(chance - (z > stats.norm.ppf(0.975)).mean()) < 0.02
    assert [analyzed(chance + step).looks[-1].stops for step in (-1e-3, 1e-3)] == [False, True]
    look = analyzed(chance).looks[-1]
    assert look.to_drop == pytest.approx(look.statistics[0], abs=1e-4)


@pytest.mark.parametrize(
    ("response", "counts", "means", "effect", "distributions"),
    [
        ("binary", [400, 6], [0.7, 5 / 6], -0.1, [stats.beta(281, 121), stats.beta(6, 2)]),
        ("binary", [8, 300], [0, 0.04], -0.05, [stats.beta(1, 9), stats.beta(13, 289)]),
        (
            "poisson",
            [20, 5],
            [3, 2],
            0.5,
            [stats.gamma(60.5, scale=0.05), stats.gamma(10.5, scale=0.2)],
        ),
        (
            "exponential",
            [9, 30],
            [2, 3],
            -1,
            [stats.invgamma(9, scale=18), stats.invgamma(30, scale=90)],
        ),
        ("normal", [5, 17], [3, 2], 0.6, [stats.t(4, 3, 0.2**0.5), stats.t(16, 2, 68**-0.5)]),
    ],
)
@pytest.mark.long_after_first
def test_the_probability_beyond_a_margin_is_scipys(response, counts, means, effect, distributions):
    arm, reference = distributions
    expected = integrate.quad(lambda level: arm.sf(reference.ppf(level) + effect), 0, 1)[0]
    for better, chance in ("higher", expected), ("lower", 1 - expected):
        params = jc.Scenario([[0.5, 0.5]], response=response, better=better).params

        def probability(params, *tables):
            found = posterior.posterior(response, *tables, None)
            return posterior.probability_beyond(found, params.layout, effect)

        tables = np.array([counts, means, [4, 4]], float)
        assert run_once(probability, params, *tables) == pytest.approx(chance, abs=3e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    ("scenario", "margin", "worthwhile"),
    [
        (jc.Scenario([[0.4, 0.3]], response="binary", better="lower"), 0.1, None),
        (jc.Scenario([[1.3, 1], [2.3, 2]]), None, 0.3),
        (jc.Scenario.survival(10, hazard_ratio=0.8, accrual=20, events=300), None, 0.8),
    ],
)
def test_at_its_margin_a_posterior_rule_wins_as_often_as_its_bound_says(
    scenario, margin, worthwhile
):
    monitor = Posterior(1, 0.9, against="reference", worthwhile=worthwhile)
    options = {"patients": 500, "trials": 4000, "analysis": jc.analyses.Automatic(margin=margin)}
    found = jc.simulate(Complete(monitoring=monitor), scenario, **options)
    assert abs(found.rejection_rate - 0.1) < Z * found["rejection"].error
    assert found.is_null == (margin is not None)


def slow_best(ones, zeros):
    """Each arm's chance of the highest rate and of the lowest, by the midpoint rule."""
    edges = np.linspace(0.25, 0.9, 131)
    below = stats.beta.cdf(edges, ones[..., None], zeros[..., None])
    mass, middle = np.diff(below), (below[..., 1:] + below[..., :-1]) / 2
    return [
        (mass * np.roll(each, 1, -2) * np.roll(each, 2, -2)).sum(-1)
        for each in (middle, 1 - middle)
    ]


def test_information_weights_and_suspension_are_their_formulas():
    successes, counts = np.array([70, 33, 50]), np.array([120, 60, 110])
    ones, zeros = successes + 1, counts - successes + 1
    weights = (slow_best(ones, zeros)[0] * stats.beta.var(ones, zeros) / counts) ** 0.5
    shares, patients = weights / weights.sum(), patients_with(successes, counts)
    assert 0.05 < shares[2] < 0.15
    for suspend, kept in (0.05, shares), (0.15, shares * [1, 1, 0]):
        design = Thompson(0.5, weighting="information", suspend=suspend)
        found = jc.next_patient(design, patients).probabilities
        np.testing.assert_allclose(found, kept / kept.sum(), atol=1e-3)


@pytest.mark.long
def test_the_best_or_worst_trial_agrees_with_a_slow_one():
    study, rng, trials = (
        jc.read_study(ROOT / "examples/best_or_worst.toml"),
        np.random.default_rng(0),
        1500,
    )
    scenario, bound = study.scenarios["two_good"], stats.norm.ppf(0.975)
    counts = np.full((trials, 3), 100)
    successes = rng.binomial(counts, scenario.params.mean)
    size, wins, worst = np.zeros(trials), *np.zeros((2, trials, 3), bool)
    for now, added in (300, 100), (400, 100), (500, 100), (600, 100), (700, 20), (720, 0):
        ones, zeros = successes + 1, counts - successes + 1
        best, last = slow_best(ones, zeros)
        if now > 300:
            found = best > 0.975, (last > 0.975) & (now == 720)
            z = stats.norm.ppf(np.c_[best, last].clip(1e-12, 1 - 1e-12))
            hope = stats.norm.cdf(
                (z - bound * (now / 720) ** 0.5) / max(1 - now / 720, 1e-9) ** 0.5
            )
            ends = (size == 0) & (found[0].any(1) | (hope.sum(1) < 0.05) | (now == 720))
            size[ends], wins[ends], worst[ends] = now, found[0][ends], found[1][ends]
        shares = (best * stats.beta.var(ones, zeros) / counts) ** 0.5
        shares *= shares >= 0.05 * shares.sum(1, keepdims=True)
        new = rng.multinomial(added, shares / shares.sum(1, keepdims=True))
        successes, counts = successes + rng.binomial(new, scenario.params.mean), counts + new

    design = study.designs["adaptive"]
    result = jc.simulate(design, scenario, patients=720, trials=6000)
    pairs = [
        (result["enrolled"], size),
        (result["correct_rejection"], worst[:, 2]),
        (result["familywise_error"], wins.any(1) | worst[:, :2].any(1)),
    ]
    for own, slow in pairs:
        assert abs(own.mean - slow.mean()) < Z * np.hypot(own.error, slow.std() / trials**0.5)

    trial = int(result["correct_rejection"].values.argmax())
    table = jc.simulate_patients(design, scenario, patients=720, trial=trial)
    found = jc.analyze(design, jc.read_patients(table, scenario))
    ones = (found.observed * found.estimates)[0] + 1
    expected = slow_best(ones, found.observed[0] + 2 - ones)[1]
    np.testing.assert_allclose(found.probability_worst, expected, atol=1e-3)
    assert (found.looks[-1].worse.tolist(), found.impossible_rows) == ([False, False, True], [])

    # The bound for the worst arm moves with the other, and the level does not count on futility.
    held = jc.calibrate(design, study.scenarios, patients=720, means=[0.5, 0.5], trials=1000)
    assert held.monitoring.worst[-1] == held.monitoring.superiority > 0.975
    assert held.monitoring.predictive_probability == 0.05
    assert held.confirmed


@pytest.mark.long
def test_a_gradient_takes_differences_where_suspension_jumps():
    design, scenario = (
        Thompson(0.5, suspend=0.2, cohort=10),
        jc.Scenario([[0.6, 0.3]], response="binary"),
    )
    found = jc.gradient(
        design, scenario, patients=60, trials=2000, setting=["suspend", "tempering"]
    )
    assert "likelihood-ratio" not in found.methods.values()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Spending(3, conditional_power=1), "conditional_power must be"),
        (lambda: Spending(3, predictive_probability=[0.1] * 3), "each look but the last"),
        (lambda: Posterior(3, inferiority=0.01, predictive_probability=0.1), "needs a superiority"),
        (lambda: Posterior(3, 0.99, 0.01, worst=0.99), "suspend"),
        (lambda: Posterior(3, 0.99, worst=0.3), "at least 0.5"),
        (lambda: Posterior(3, 0.99, worthwhile=0.1), 'against = "reference"'),
        (lambda: Thompson(suspend=0.1, floor=0.05), "give only one"),
        (lambda: Thompson(weighting="variance"), "weighting"),
    ],
)
def test_settings_that_make_no_sense_are_refused(make, cause):
    with pytest.raises(jc.InputError, match=cause):
        make()
