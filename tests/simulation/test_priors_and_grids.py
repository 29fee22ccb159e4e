"""Many truths in one batch, against closed forms and against one call of `simulate` for each."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from settings import Z

import jaxcara as jc
from jaxcara.report.benefit import mean_response_change
from jaxcara.simulation.grid import with_effects_times

p = jc.procedures
SEX = {"sex": ["f", "m"]}
AGE = {"covariates": {"age": "continuous"}, "slope": {"age": {"a": 0.8, "b": 0.2}}}
LOOKS = jc.monitors.Spending([0.5, 1], futility=0)


def regret(trial, truth):
    return (
        trial.data.assigned * (truth.mean.max(1, keepdims=True) - truth.mean) / truth.variance
    ).sum()


def mean_gain(result):
    """Survival trials differ in size, and the benefit counts each trial equally."""
    if "duration" not in result.measures:
        return mean_response_change(result)
    at_equal = result.scenario.truth.average_mean.mean()
    return result.mean_response - at_equal


def rates(*rows, **settings):
    return [jc.Scenario([row], response="binary", **settings) for row in rows]


@pytest.mark.filterwarnings(
    "ignore:.*(type I error|family-wise|undefined|fallback|of the trials|finite estimate"
    "|ends before)"
)
@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("design", "scenarios", "analysis"),
    [
        (p.Thompson(0.5), rates([0.6, 0.3], [0.1, 0.1], [0.2, 0.5]), None),
        (
            p.Thompson(0.5, cohort=10, monitoring=LOOKS),
            rates([0.7, 0.3, 0.3], [0.3] * 3, [0.1, 0.7, 0.6], accrual=1, delay=5, missing=0.1),
            jc.analyses.Score(sides=1),
        ),
        (p.Complete(), rates([0.7, 0.3, 0.3], [0.3] * 3), None),
        (
            p.Complete(monitoring=jc.monitors.Posterior(2, 0.97)),
            rates([0.7, 0.3, 0.3], [0.2, 0.6, 0.6], [0.1, 0.1, 0.5]),
            None,
        ),
        (
            p.BiasedCoin(jc.targets.neyman(), burn_in=3),
            [
                jc.Scenario([[0, 1], [0, 0.5]], [[1, 2], [1, 1]], better="lower"),
                jc.Scenario([[0, 0], [1, 1]], better="lower", drift=1),
                jc.Scenario([[0, 2], [1, 0]], better="lower", prevalence=[0.8, 0.2]),
                jc.Scenario([[1, 0], [1, 0]], 3, better="lower"),
            ],
            None,
        ),
        (p.Efron(), [jc.Scenario({"a": m, "b": 0}, **AGE) for m in (0, 0.6)], None),
        (
            p.Thompson(0.5),
            [
                jc.Scenario.survival(8, hazard_ratio=r, accrual=4, events=e)
                for r, e in [(0.5, 40), (1, 40), (0.6, 50)]
            ],
            None,
        ),
    ],
)
def test_each_row_of_a_grid_is_what_simulate_gives(design, scenarios, analysis):
    options = {"trials": 300, "seed": 3, "analysis": analysis, "metrics": {"regret": regret}}
    table = jc.simulate_grid(design, scenarios, patients=[80, 60], **options)
    assert list(table.index[:2]) == [("scenario 1", 1, 60), ("scenario 2", 1, 60)]
    for (name, _, patients), row in table.iterrows():
        scenario = scenarios[int(name.split()[1]) - 1]
        result = jc.simulate(design, scenario, patients=patients, **options)
        expected = {
            "power": result.power,
            "type_one_error": result.type_one_error,
            "benefit": scenario.params.layout.direction * mean_gain(result),
            "regret_error": result["regret"].error,
        }
        scalars = (
            n
            for n, each in result.measures.items()
            if not np.ndim(each.mean) and "correct" not in n
        )
        expected |= {name: result[name].mean for name in scalars}
        for measure in "bias", "coverage":
            expected[f"{measure}[{scenario.arms[0]}]"] = result[measure].mean[0]
        found = row[list(expected)].to_numpy(float)
        np.testing.assert_allclose(
            found,
            np.array(list(expected.values()), float),
            1e-8,
            1e-10,
            err_msg=str(list(expected)),
        )


def test_a_grid_of_many_scenarios_compiles_no_more_than_one_of_two(compilations):
    design, (scenario,) = p.Thompson(0.5), rates([0.6, 0.3])
    jc.simulate_grid(design, scenario, patients=60, multiples=[0.5, 1], trials=10)
    compilations.clear()
    table = jc.simulate_grid(
        design, scenario, patients=[50, 60], multiples=np.arange(1, 99) / 50, trials=10
    )
    assert (len(table), compilations) == (196, [])


def test_a_balanced_design_has_no_benefit_at_all():
    table = jc.simulate_grid(
        p.PermutedBlock(2), rates([0.55, 0.35]), patients=60, multiples=[0.5, 1]
    )
    assert not table[["benefit", "benefit_error"]].to_numpy().any()


def test_effects_are_multiplied_on_the_scale_of_the_link():
    (binary,) = rates([0.75, 0.5])
    np.testing.assert_allclose(with_effects_times(binary, 2).params.mean, [[0.9, 0.5]])
    np.testing.assert_allclose(with_effects_times(binary, -1).params.variance, [[3 / 16, 0.25]])
    normal = with_effects_times(jc.Scenario([[3, 1]], [[2, 5]], drift=[[2, 1]]), 0.5)
    np.testing.assert_allclose(
        [normal.params.mean, normal.params.variance, normal.truth.drift],
        [[[2, 1]], [[4, 25]], [[1.5, 1]]],
    )
    counts = with_effects_times(jc.Scenario([[6, 2]], response="poisson"), 2)
    np.testing.assert_allclose(counts.params.mean, [[18, 2]])


@pytest.mark.long
def test_so_are_hazard_ratios_and_slopes():
    times = jc.Scenario.survival(10, hazard_ratio=0.5, shape=2, accrual=5)
    np.testing.assert_allclose(with_effects_times(times, 2).truth.true_effects(), np.log(0.25))
    sloped = jc.Scenario({"a": 0.6, "b": 0.3}, response="binary", **AGE)
    assert with_effects_times(sloped, 0).is_null
    np.testing.assert_allclose(
        with_effects_times(sloped, 2).truth.covariates.effect.slope, [[1.4], [0.2]]
    )


def test_assurance_under_a_normal_prior():
    prior = jc.Prior(jc.Scenario({"new": 0.3, "old": 0}), sd={"new": 0.25, "old": 0})
    test = jc.analyses.Regression(sides=1)
    result = jc.simulate_prior(
        p.PermutedBlock(2), prior, patients=100, trials=40_000, alpha=0.025, analysis=test
    )

    def over(low, function):
        return integrate.quad(lambda d: stats.norm.pdf(d, 0.3, 0.25) * function(d), low, 2)[0]

    def power(effect):
        return stats.nct.sf(stats.t.isf(0.025, 98), 98, 5 * effect)

    expected = {
        "assurance": over(-1, power),
        "power": over(0, power) / stats.norm.cdf(1.2),
        "type_one_error": (over(-1, power) - over(0, power)) / stats.norm.sf(1.2),
        "mean_response": 0.15,
        "bias": 0,
        "coverage": 0.95,
    }
    for name, value in expected.items():
        assert abs(result[name].mean - value) < Z * result[name].error, name


def test_a_prior_weighs_its_scenarios_and_measures_each_trial_against_its_own():
    scenarios = [*rates([0.9, 0.1], [0.1, 0.9]), *rates([0.5, 0.4], missing=0.2)]
    prior = jc.Prior(scenarios, [5, 2, 3])
    options = {"patients": 50, "metrics": {"first": lambda trial, truth: truth.mean[0, 0]}}
    result = jc.simulate_prior(p.Complete([3, 1]), prior, **options)
    expected = {"first": 0.62, "better_arm_share": 0.65, "benefit": 0.25 * (0.4 - 0.16 + 0.03)}
    for name, value in expected.items():
        assert abs(result[name].mean - value) < Z * result[name].error, name
    again = jc.simulate_prior(p.Complete([3, 1]), prior, **options)
    assert result.summary().equals(again.summary())
    assert (
        jc.simulate_prior(p.Complete([3, 1]), prior, seed=1, **options).assurance
        != result.assurance
    )


def test_a_spread_is_normal_on_the_scale_of_the_link():
    centre = jc.Scenario({"a": [0.3, 0.6], "b": 0.1}, response="binary", covariates=SEX)
    prior = jc.Prior(centre, sd={"a": 0.4, "b": 0}, stratum_sd={"a": [0.3, 0], "b": [0, 0.2]})
    lines = special.logit([each.params.mean.ravel() for each in prior.scenarios])
    np.testing.assert_allclose(lines.mean(0), special.logit([0.3, 0.1, 0.6, 0.1]), atol=1e-9)
    expected = [[0.25, 0, 0.16, 0], [0] * 4, [0.16, 0, 0.16, 0], [0, 0, 0, 0.04]]
    # The points' error is of the order of one over their number, times a few of the variances.
    np.testing.assert_allclose(np.cov(lines.T), expected, atol=0.003)


@pytest.mark.long
def test_a_spread_of_hazards_is_on_their_logarithm():
    centre = jc.Scenario.survival(10, hazard_ratio=0.7, shape=2, accrual=5)
    prior = jc.Prior(centre, sd=[0.3, 0], draws=256)
    ratios = [each.truth.true_effects() for each in prior.scenarios]
    np.testing.assert_allclose([np.mean(ratios), np.std(ratios)], [np.log(0.7), 0.3], atol=0.002)


@pytest.mark.filterwarnings("ignore:.*undefined")
def test_a_grid_warns_of_an_inflated_level_once():
    null = jc.Scenario([[0.3, 0.3]], response="binary", drift=0.6)
    with pytest.warns(
        jc.JaxcaraWarning, match="type I error reaches 0.[1-9].*'drift', with"
    ) as caught:
        jc.simulate_grid(p.Thompson(), {"drift": null}, patients=[100, 120])
    assert sum("type I error" in str(each.message) for each in caught) == 1


ONE = jc.Scenario([[1, 0]])
TABULATED = jc.Scenario.from_quantiles


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jc.Prior([]), "one or more scenarios"),
        (lambda: jc.Prior([ONE, jc.Scenario([[1, 0, 0]])]), "same arms"),
        (lambda: jc.Prior([ONE, ONE], [1]), "one number for each of the 2"),
        (lambda: jc.Prior([ONE, ONE], [1, 0]), "weights"),
        (lambda: jc.Prior(ONE, sd=0), "above 0"),
        (lambda: jc.Prior(ONE, sd=-1), "sd"),
        (lambda: jc.Prior(ONE, draws=8), "give sd"),
        (lambda: jc.Prior(ONE, sd=1, draws=100), "power of two"),
        (lambda: jc.Prior([ONE] * 65, sd=1), "65,536"),
        (lambda: jc.Prior(rates([0.5, 0.5], drift=0.4), sd=1), "leave their range"),
        (lambda: jc.Prior(TABULATED(lambda u: u * np.ones((1, 2))), sd=1), "quantile function"),
        (lambda: jc.simulate_prior(p.Complete(), ONE, patients=9), "must be a jc.Prior"),
        (lambda: jc.simulate_grid(p.Complete(), ONE, patients=[]), "patients"),
        (lambda: jc.simulate_grid(p.Complete(), ONE, patients=[9, 9.5]), "whole number"),
        (lambda: jc.simulate_grid(p.Complete(), ONE, patients=9, multiples=[]), "multiples"),
        (
            lambda: jc.simulate_grid(p.Complete(), rates([1, 0.5]), patients=9, multiples=2),
            "end of its range",
        ),
        (lambda: jc.simulate_grid(p.Complete(), ONE, patients=range(1, 9), trials=10**8), "in all"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jc.InputError, match=message):
        call()
