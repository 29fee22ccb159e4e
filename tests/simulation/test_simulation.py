"""Simulation: degenerate trials, summaries, response families and limits."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from settings import Z, variance_times_cost

import jaxcara as jc

COMPLETE = jc.procedures.Complete()
WALD = jc.analyses.Wald()

DEGENERATE = {
    "equal arms": {"mean": [[1, 1], [1, 1]]},
    "an empty stratum": {"mean": [[1, 0], [2, 0]], "prevalence": [1, 0]},
    "no variance": {"mean": [[0.1, 0], [0.1, 0.1]], "sd": 0},
    "no variance in one arm": {"mean": [[1, 0], [0, 2]], "sd": [[0, 1], [0, 1]]},
    "huge effects": {"mean": [[1e9, 0], [-1e3, 0]]},
    "the largest effects": {"mean": [[1e100, 0], [0, 1e-100]]},
    "all successes": {"mean": np.ones((2, 2)), "response": "binary"},
    "no successes": {"mean": np.zeros((2, 2)), "response": "binary"},
    "certain outcomes": {"mean": np.eye(2), "response": "binary"},
}


@pytest.mark.filterwarnings(
    "ignore:The (interaction test's )?type I error is",
    "ignore:1 of the strata had no patient",
    "ignore:The test statistic is undefined",
)
@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("burn_in", [0, 1])
def test_degenerate_trials_solve_every_time(case, burn_in):
    # The loop refuses probabilities that are not finite or do not sum to one.
    target = jc.targets.compound("A", jc.weights.SShaped(1))
    design = jc.procedures.BiasedCoin(target, jc.rules.HuZhang(2), burn_in=burn_in)
    result = jc.simulate(design, jc.Scenario(**DEGENERATE[case]), patients=60, trials=200)
    assert result.unconverged == 0
    assert (result["patients"].values.sum((1, 2)) == 60).all()
    np.testing.assert_allclose(result.allocation_mean[0].sum(), 1)


@pytest.mark.parametrize("bad", [[np.nan, 0.5], [0.6, 0.6], [1.5, -0.5]])
def test_probabilities_that_are_no_distribution_are_refused(bad):
    with pytest.raises(jc.InputError, match="in trial 0 the procedure, its rule"):
        jc.simulate(Constant(np.array(bad)), jc.Scenario([[1, 0]]), patients=5)


class Constant(jc.procedures.Procedure):
    probabilities: np.ndarray

    def choose(self, state, data, stratum):
        return jc.procedures.Choice(self.probabilities, state)


def test_an_undefined_value_is_counted_and_named():
    scenario = jc.Scenario([[1, 0], [1, 0]], prevalence=[0.9, 0.1])
    with pytest.warns(jc.JaxcaraWarning) as caught:
        result = jc.simulate(COMPLETE, scenario, patients=3, trials=4000, analysis=WALD)
    assert len(caught) == len(result.warnings) == 3
    assert "no patient in some trials" in result.warnings[2]
    assert abs(result["allocation"].trials[1, 0] - 4000 * (1 - 0.9**3)) < Z * np.sqrt(4000 / 4)
    assert result.undefined == np.isnan(result["statistic"].values).sum() > 0
    assert result["rejection"].trials == 4000


def test_summaries_equal_those_of_the_kept_values():
    scenario = jc.Scenario(1e6 + np.eye(2), prevalence=[0.98, 0.02], costs=[3, 1])
    with pytest.warns(jc.JaxcaraWarning, match="no patient|leaves out"):
        result = jc.simulate(COMPLETE, scenario, patients=50, trials=5000)
    for name in ("allocation", "estimate", "total_cost"):
        measure, values = result[name], result[name].values
        n, sd = np.isfinite(values).sum(0), np.nanstd(values, 0, ddof=1)
        fourth = np.nanmean((values - np.nanmean(values, 0)) ** 4, 0)
        np.testing.assert_allclose(measure.mean, np.nanmean(values, 0), rtol=1e-12)
        np.testing.assert_allclose(measure.error, sd / np.sqrt(n), rtol=1e-7)
        expected = np.sqrt((fourth - sd**4 * (n - 3) / (n - 1)) / n) / (2 * sd)
        np.testing.assert_allclose(measure.sd_error, expected, rtol=1e-6)
    assert abs(result.total_cost - 100) < Z * np.sqrt(50 / 5000)
    assert (
        result.summary().loc[("allocation", "stratum=2", "arm 1"), "sd"]
        == result.allocation_sd[1, 0]
    )


def test_without_kept_trials_memory_does_not_grow():
    def peak(trials):
        tracemalloc.start()
        jc.simulate(COMPLETE, jc.Scenario([[1, 0]]), patients=40, trials=trials, keep_trials=False)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    jc.simulate(COMPLETE, jc.Scenario([[1, 0]]), patients=40, trials=1)
    # Keeping one number a trial would add 1.6 MB.
    assert peak(210_000)[0] < peak(10_000)[0] + 800_000


@pytest.mark.filterwarnings("ignore:The test statistic is undefined")
@pytest.mark.parametrize(
    ("settings", "distribution"),
    [
        ({"mean": 3, "sd": 2}, stats.norm(3, 2)),
        ({"mean": 0.3, "response": "binary"}, stats.bernoulli(0.3)),
        ({"mean": 4, "response": "exponential"}, stats.expon(scale=4)),
        ({"mean": 2.5, "response": "poisson"}, stats.poisson(2.5)),
        ({"mean": 900, "response": "poisson"}, stats.poisson(900)),
    ],
)
def test_responses_have_their_distribution(settings, distribution):
    scenario = jc.Scenario(arms=["a", "b"], **settings)
    responses = jc.simulate(COMPLETE, scenario, patients=1, trials=20_000)["mean_response"].values
    cuts = distribution.ppf([0.001, 0.1, 0.5, 0.9, 0.999])
    below = distribution.cdf(cuts)
    found = (responses[:, None] <= cuts).mean(0)
    assert (np.abs(found - below) <= Z * np.sqrt(below * (1 - below) / 20_000)).all()
    assert scenario.params.variance[0, 0] == pytest.approx(distribution.var())


def test_the_binary_test_is_feng_and_hus():
    scenario = jc.Scenario([[0.5, 0.2]], response="binary")
    result = jc.simulate(COMPLETE, scenario, patients=40, trials=300, alpha=0.1, analysis=WALD)
    n = result["patients"].values[:, 0]
    rate = (n * result["estimate"].values[:, 0] + 0.5) / (n + 1)
    z = (rate[:, 0] - rate[:, 1]) / np.sqrt((rate * (1 - rate) / n).sum(1))
    np.testing.assert_allclose(result["statistic"].values, z**2, atol=1e-10)
    assert result.rejection_rate == pytest.approx(np.mean(np.abs(z) > stats.norm.ppf(0.95)))


@pytest.mark.parametrize("shift", [0, 0.1])
@pytest.mark.long_after_first
def test_three_arms_in_many_strata_have_the_power_of_a_chi_square(shift):
    mean = np.arange(6)[:, None] + np.array([shift, 0, 0])
    result = jc.simulate(COMPLETE, jc.Scenario(mean), patients=3000, trials=3000)
    power = stats.ncx2.sf(stats.chi2.ppf(0.95, 2), 2, 1000 * shift**2 * 2 / 3 + 1e-12)
    assert abs(result.rejection_rate - power) < Z * np.sqrt(power * (1 - power) / 3000)


def test_a_users_criterion_steers_three_arms_to_its_closed_form():
    sd, cost = np.array([[1, 2, 3]]), np.array([4, 1, 1])
    design = jc.procedures.BiasedCoin(jc.targets.optimal(variance_times_cost), burn_in=10)
    result = jc.simulate(
        design, jc.Scenario([[0, 0, 0]], sd, costs=cost), patients=8000, trials=100
    )
    expected = sd / np.sqrt(cost) / (sd / np.sqrt(cost)).sum()
    np.testing.assert_allclose(result.target, expected)
    assert (np.abs(result.allocation_mean - expected) < Z * result["allocation"].error).all()


@pytest.mark.long
def test_many_strata_reach_their_target():
    effect = np.linspace(-2, 2, 12)
    design = jc.procedures.BiasedCoin(jc.targets.compound("D", 0.9), jc.rules.HuZhang(2))
    result = jc.simulate(
        design, jc.Scenario({"a": effect, "b": 0}), patients=6000, trials=32, chunk_size=16
    )
    assert result.unconverged == 0
    assert np.ptp(result.target) > 0.2
    assert (np.abs(result.allocation_mean - result.target) < Z * result["allocation"].error).all()


def test_burn_in_and_a_rule_for_each_stratum():
    target = jc.targets.closed_form(lambda params: jnp.array([[3.0, 1], [3, 1]]))
    rule = jc.rules.ByStratum([jc.rules.Erade(0), lambda share, *_: jnp.array([0.0, 1])])
    design = jc.procedures.BiasedCoin(target, rule, burn_in=4)
    counts = jc.simulate(design, jc.Scenario(np.eye(2)), patients=200, trials=100)[
        "patients"
    ].values
    assert (np.abs(counts[:, 0, 0] - 0.75 * counts[:, 0].sum(1)) < 1).all()
    assert (counts[:, 1, 0] == 4).all()


def test_failed_solves_are_counted_and_fall_back_to_balance():
    target = jc.targets.compound("D", 0.9, solver=jc.solvers.Newton(max_steps=1))
    design = jc.procedures.BiasedCoin(target, jc.rules.Erade(0), burn_in=2)
    with pytest.warns(jc.JaxcaraWarning) as caught:
        result = jc.simulate(design, jc.Scenario([[1, 0]]), patients=20, trials=30)
    assert "480 solves" in str(caught[-1].message)
    assert result.unconverged == 30 * 16
    assert result.target is None
    assert (result["patients"].values == 10).all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"patients": 10**7 + 1}, "patients must be a whole number from 1 to 10,000,000"),
        ({"patients": 2.5}, "patients must be a whole number"),
        ({"trials": 10**12}, "trials must be a whole number from 1 to 100,000,000"),
        ({"trials": 10**8}, "keep_trials=False"),
        ({"seed": -1}, "seed must be"),
        ({"threads": 0}, "threads must be"),
        ({"chunk_size": 10**9}, "chunk_size must be"),
        ({"design": jc.procedures.Complete}, "must be a procedure"),
        ({"scenario": [[1, 0]]}, "must be a jc.Scenario"),
    ],
)
def test_bad_arguments(settings, message):
    arguments = {"design": COMPLETE, "scenario": jc.Scenario([[1, 0]]), "patients": 10} | settings
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(**arguments)
