"""Inversion by simulation, against the same inversion in plain NumPy, and its coverage."""

import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import optimize, stats
from settings import Z

import jaxcara as jc
from jaxcara.adjusted.nuisance import fit_under
from jaxcara.adjusted.table import Smoother
from jaxcara.conduct.observed_conduct import of_censored_times, of_complete_responses
from jaxcara.model.data import TrialData
from jaxcara.monitors import Posterior, Spending
from jaxcara.procedures import BiasedCoin, Choice, PlayTheWinner, Procedure, Thompson
from jaxcara.tracing.compiling import run_once

pytestmark = [
    pytest.mark.usefixtures("without_rerandomization"),
    pytest.mark.filterwarnings("ignore:.*(rarer outcome|unlike the|have no response|too often)"),
    pytest.mark.filterwarnings("ignore:.*(covers the effect|for the looks|above the level)"),
]
PATIENTS = 120


def rates(*means, **settings):
    return jc.Scenario([means], response="binary", **settings)


class FollowTheLeader(Procedure):
    def choose(self, state, data, stratum):
        smoothed = ((data.observed * data.average).round() + 0.5)[0] / (data.observed[0] + 1)
        first = jnp.where(
            data.assigned.sum() < 20, 0.5, 0.5 + 0.4 * jnp.sign(smoothed[0] - smoothed[1])
        )
        return Choice(jnp.stack([first, 1 - first]), state)


def restricted(successes, counts, effect):
    """The two rates' maximum-likelihood estimates, by a search over a fine grid."""
    base = np.linspace(max(0, -effect), min(1, 1 - effect), 801)[1:-1]
    both = np.stack([base + effect, base])
    return both.T[(successes @ np.log(both) + (counts - successes) @ np.log1p(-both)).argmax(-1)]


def score(successes, counts, effect):
    fitted = restricted(successes, counts, effect)
    gap = (successes / counts) @ [1, -1] - effect
    return gap / np.sqrt((fitted * (1 - fitted) / counts).sum(-1))


def slow_trials(chances, trials, rng):
    successes, counts = np.zeros((2, trials, 2))
    for patient in range(PATIENTS):
        lead = np.sign(((successes + 0.5) / (counts + 1)) @ [1, -1]) * (patient >= 20)
        is_on = np.eye(2)[(rng.random(trials) > 0.5 + 0.4 * lead).astype(int)]
        successes, counts = successes + is_on * (rng.random((trials, 1)) < chances), counts + is_on
    return successes, counts


def test_the_limits_of_a_users_own_design_have_their_tails_in_a_slow_simulation():
    design, scenario, rng = FollowTheLeader(), rates(0.55, 0.4), np.random.default_rng(0)
    patients = jc.read_patients(jc.simulate_patients(design, scenario, patients=PATIENTS), scenario)
    found = jc.analyze(design, patients, trials=50_000, adjusted=True)
    counts, adjusted, trials = found.observed[0], found.adjusted, 20_000
    successes = counts * found.estimates[0]
    assert adjusted.method == "simulation"
    points = (adjusted.low, 0.025), (adjusted.estimate, 0.5), (adjusted.high, 0.975)
    for (effect,), tail in *points, ([0.0], adjusted.p_value[0] / 2):
        simulated = slow_trials(restricted(successes, counts, effect), trials, rng)
        above = (score(*simulated, effect) >= score(successes, counts, effect) - 1e-9).mean()
        above = above if effect else min(above, 1 - above)
        assert abs(above - tail) < Z * (2 * tail * (1 - tail) / trials) ** 0.5
    # The usual interval is far enough away that it would not pass.
    changes = np.subtract(adjusted[1:3], found.overall[1:])
    assert (abs(changes) > Z * adjusted.errors[1:3]).any()


@pytest.mark.long
@pytest.mark.parametrize("trials", [1000, 10_000])
def test_the_stated_monte_carlo_errors_are_those_between_seeds(trials):
    design, scenario = PlayTheWinner(), rates(0.7, 0.5)
    patients = jc.read_patients(jc.simulate_patients(design, scenario, patients=PATIENTS), scenario)
    runs = [
        jc.analyze(design, patients, seed=s, trials=trials, adjusted=True).adjusted
        for s in [*range(25), 0]
    ]
    values = np.array([np.ravel(each[:4]) for each in runs])
    np.testing.assert_array_equal(values[0], values[-1])
    ratios = values[:-1].std(0, ddof=1) / np.mean([each.errors[:, 0] for each in runs], axis=0)
    low, high = np.sqrt(stats.chi2.ppf([1e-4, 1 - 1e-4], 24) / 24)
    assert ((low < ratios) & (ratios < high)).all()


def fitted(scenario, counts, means, effect, test=None):
    counts, means = np.array(counts, float), np.array(means, float)
    data = TrialData.empty(scenario.params).replace(assigned=counts, observed=counts, average=means)
    test = test or jc.analyses.Score(adjust=range(len(scenario.params.layout.levels)))
    return run_once(lambda test, data, effect: fit_under(test, data, 0, effect), test, data, effect)


@pytest.mark.parametrize(
    ("response", "means", "log_likelihood"),
    [
        ("binary", [0.6, 0.25], lambda y, m: y * np.log(m) + (1 - y) * np.log1p(-m)),
        ("poisson", [0.6, 0.25], lambda y, m: y * np.log(m) - m),
        ("exponential", [0.6, 0.25], lambda y, m: -y / m - np.log(m)),
    ],
)
@pytest.mark.long_after_first
def test_the_fit_under_a_hypothesis_is_the_constrained_maximum(response, means, log_likelihood):
    # The fit adds one response's worth of prior to each cell, which these sizes make negligible.
    counts, scenario = np.array([30_000, 4000]), jc.Scenario([means], response=response)
    for effect in -0.2, 0.1:
        shift = np.array([effect, 0])
        best = optimize.minimize_scalar(
            lambda base: -counts @ log_likelihood(np.array(means), base + shift),  # noqa: B023
            bounds=(0.21, 0.85),
            options={"xatol": 1e-9},
        )
        found = fitted(scenario, [counts], [means], effect).mean[0]
        np.testing.assert_allclose(found, best.x + shift, atol=1e-4)


@pytest.mark.long
def test_clear_differences_between_strata_are_kept_and_chance_ones_are_not():
    scenario = jc.Scenario([[0.5, 0.5]] * 2, response="binary")
    clear = fitted(scenario, [[3000, 3000], [1000, 1000]], [[0.7, 0.4], [0.3, 0.4]], 0.1).mean
    np.testing.assert_allclose(clear @ [1, -1], [0.2, -0.2], atol=0.003)
    unclear = fitted(scenario, [[20, 20], [20, 20]], [[0.55, 0.4], [0.5, 0.4]], 0.1).mean
    np.testing.assert_allclose(unclear @ [1, -1], [0.1, 0.1], atol=1e-9)


def test_the_table_follows_a_curve_and_averages_noise_away():
    rng = np.random.default_rng(0)
    nodes, others = rng.normal(size=(64, 2)) * [1, 100], rng.uniform(-1, 1, (200, 2)) * [1, 100]
    noise = 0.1 * rng.normal(size=64)
    assert (
        Smoother(nodes, np.sin(nodes[:, 0]) + noise)(others) - np.sin(others[:, 0])
    ).std() < 0.07
    assert Smoother(nodes, noise)(others).std() < 0.05


@pytest.mark.long
def test_the_conduct_of_a_trial_is_read_from_its_patients():
    def history(scenario):
        table = jc.simulate_patients(jc.procedures.Complete(), scenario, patients=4000)
        return jc.read_patients(table, scenario).history

    late = rates(
        0.5, 0.5, accrual=10, delay=3, delay_distribution="exponential", missing=[[0.2, 0]]
    )
    found = of_complete_responses(rates(0.5, 0.5).truth, history(late))
    assert found.lag_distribution == "exponential"
    assert abs(found.lag - 30) < 0.5 + Z * 30 / 1800**0.5
    np.testing.assert_allclose(found.missing, [[0.2, 0]], atol=Z * 0.4 / 2000**0.5)
    times = jc.Scenario.survival([[10, 10]], accrual=100, dropout=0.02, events=2000)
    found = of_censored_times(jc.Scenario.survival([[1, 1]]).truth, history(times), 4000, None)
    assert (found.accrual, found.planned_events) == (pytest.approx(100), 2000)
    dropout = times.truth.follow_up.lifetimes.dropout
    # Dropouts in the last twentieth of the trial, when the most patients are at risk, are missed.
    assert 0.7 < found.follow_up.lifetimes.dropout[0, 0] / dropout[0, 0] < 1.1


THOMPSON = Thompson(floor=0.05, cohort=20, monitoring=Posterior(5, superiority=0.99))
COIN = BiasedCoin(jc.targets.compound("A", 0.5), burn_in=5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("design", "scenario"),
    [
        (THOMPSON, rates(0.5, 0.5)),
        (THOMPSON, rates(0.1, 0.04)),
        (
            Thompson(floor=0.05, cohort=20),
            jc.Scenario([[2, 2]], response="poisson", better="lower"),
        ),
        (COIN.replace(monitoring=Spending(4, "pocock")), jc.Scenario([[0, 0]], [[1, 2]])),
        (PlayTheWinner(), rates(0.7, 0.5, 0.4, accrual=1, delay=10, missing=0.1)),
        (Thompson(cohort=20, floor=0.1), jc.Scenario.survival([[14, 10]], accrual=4, events=140)),
    ],
)
def test_the_intervals_cover_and_a_simulation_measures_what_analyze_gives(design, scenario):
    result = jc.simulate(design, scenario, patients=200, trials=10_000, adjusted=True)
    coverage, too_high = result["adjusted_coverage"], result["adjusted_too_high"]
    is_discrete = scenario.params.mean.min() == 0.04
    assert (coverage.mean + 2 * coverage.error > 0.94).all()
    assert is_discrete or (coverage.mean - 2 * coverage.error < 0.96).all()
    assert (abs(too_high.mean - 0.5) < 0.03).all()
    assert not any("covers the effect in only" in note for note in result.warnings)

    table = jc.simulate_patients(design, scenario, patients=200)
    found = jc.analyze(design, jc.read_patients(table, scenario), adjusted=True, max_patients=200)
    tabulated = result["adjusted_bias"].values[0] + scenario.truth.true_effects()[0]
    # A sixth of a standard error allows for the table's smoothing, and for the estimated conduct.
    tolerance = (found.adjusted.high - found.adjusted.low) / 24 + Z * found.adjusted.errors[0]
    assert (abs(found.adjusted.estimate - tabulated) < tolerance).all()


@pytest.mark.long
def test_poor_coverage_is_warned_of():
    scenario = rates(0.3, 0.3, drift=0.4)
    result = jc.simulate(Thompson(cohort=20), scenario, patients=200, trials=2000, adjusted=True)
    assert result["adjusted_coverage"].mean < 0.9
    assert any("covers the effect in only" in note for note in result.warnings)


@pytest.mark.long
def test_a_disagreement_with_the_monitor_is_explained_and_rare_events_are_bounded():
    design, scenario = Thompson(cohort=20, monitoring=Posterior([20, 200], 0.8)), rates(0.5, 0.5)

    def analyzed(first, second):
        responses = np.c_[np.arange(10) < first, np.arange(10) < second].ravel().astype(int)
        table = pandas.DataFrame({"arm": scenario.arms * 10, "response": responses})
        return jc.analyze(design, jc.read_patients(table, scenario), adjusted=True)

    won = analyzed(7, 4)
    assert won.conclusion.rejects
    assert won.adjusted.low < 0
    assert any("decides by bounds of its own" in note for note in won.warnings)
    extreme = analyzed(10, 0)
    # The fitted rates are (1 + d) / 2 and (1 - d) / 2, so any 20 patients are separated with the
    # chance ((1 + d) / 2)^20.
    _, low, high, _, _, errors, _ = extreme.adjusted
    assert abs(low - (2 * 0.025 ** (1 / 20) - 1)) < Z * errors[1] < 0.05
    assert (high, extreme.adjusted.estimate > 0.95) == (1, True)
    assert any("under 5 of the rarer outcome" in note for note in extreme.warnings)
    assert analyzed(5, 5).withheld["adjusted"] == "the trial has not ended"


def test_what_cannot_be_adjusted_is_refused_by_name(tmp_path):
    ordinal = jc.Scenario.ordinal([0.3, 0.4, 0.3], odds_ratio=2)
    with pytest.raises(jc.InputError, match="no model for ordinal responses"):
        jc.simulate(Thompson(), ordinal, patients=40, adjusted=True)
    with pytest.raises(jc.InputError, match="leave out exact"):
        jc.simulate(Thompson(), rates(0.5, 0.5), patients=40, adjusted=True, exact=True)
    options = {"patients": 40, "trials": 100, "save": tmp_path / "run.npz"}
    jc.simulate(jc.procedures.Complete(), rates(0.5, 0.5), **options)
    with pytest.raises(jc.InputError, match="adjusted = False, not True"):
        jc.simulate(jc.procedures.Complete(), rates(0.5, 0.5), adjusted=True, **options)


@pytest.mark.long
def test_the_commands_give_the_fields_of_the_contract(command, tmp_path):
    study, table = tmp_path / "study.toml", tmp_path / "trial.csv"
    study.write_text(
        '[trial]\narms = ["a", "b"]\nresponse = "binary"\npatients = 200\n'
        '[scenarios.x]\nmean = { a = 0.5, b = 0.3 }\n[analysis]\neffect = "odds-ratio"\n'
        '[designs.urn]\nprocedure = "play-the-winner"\n'
    )
    (run,) = command("simulate", study, "--adjusted", "--export", table, "--json").results
    assert abs(run["adjusted_coverage"][0] - 0.95) < Z * run["adjusted_coverage_error"][0]
    assert abs(run["adjusted_bias"][0]) < 0.05
    (found,) = command("analyze", study, table, "--adjusted", "--json").results
    adjusted, usual = found["adjusted"], found["overall"]
    assert adjusted["method"] == "simulation"
    # An urn adapts mildly, so both are nearly the same odds ratio.
    for key in usual:
        assert adjusted[key] == pytest.approx(usual[key], rel=0.1)
    assert (adjusted["p_value"][0] < 0.05) == (adjusted["low"][0] > 1)
    page = tmp_path / "page.html"
    assert (
        "simulating it under each"
        in command("analyze", study, table, "--adjusted", "--report", page).out
    )
    assert "Monte Carlo error" in page.read_text()
