"""`tune` for other objectives and constraints, where the optimum has a closed form."""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxcara as jc
from jaxcara.procedures import Choice, Procedure

pytestmark = pytest.mark.filterwarnings("ignore:.*(aiming at|is undefined in)")


class Favour(Procedure):
    p: Annotated[float, jc.Range(0.05, 0.95)]

    def choose(self, state, data, stratum):
        return Choice(jnp.array([self.p, 1 - self.p]), state)


def rates(*means):
    return jc.Scenario([means], response="binary")


def distance(trial, truth):
    """Its mean is (p - the first rate)^2, plus p (1 - p) / n."""
    return (trial.data.assigned[0, 0] / trial.data.assigned.sum() - truth.mean[0, 0]) ** 2


SCENARIOS = {
    "high": rates(0.9, 0.5),
    "low": rates(0.4, 0.1),
    "lower": rates(0.35, 0.1),
    "null": rates(0.2, 0.2),
}
OPTIONS = {"patients": 20, "power": None, "metrics": {"distance": distance}}


def least_distance(rate):
    return (rate - 1 / 40) / (1 - 1 / 20)


@pytest.mark.long
@pytest.mark.parametrize(
    ("goal", "best"),
    [
        ({"constraints": "predictability <= 0.7"}, 0.7),
        ({"minimize": "distance"}, least_distance(0.55)),
        ({"minimize": "distance", "worst_case": True}, 0.625),
        ({"minimize": "null: distance"}, least_distance(0.2)),
        ({"maximize": ("high", lambda means: -means["distance"])}, least_distance(0.9)),
        (
            {
                "minimize": "failures",
                "constraints": [lambda means: means["allocation"][0, 0] - 0.6],
            },
            0.6,
        ),
        ({"maximize": "failures", "constraints": ["low: mean_response >= 0.22"]}, 0.4),
    ],
)
def test_an_exact_search_finds_the_optimum(goal, best):
    tuned = jc.tune(Favour(0.5), SCENARIOS, **goal, **OPTIONS)
    assert tuned.confirmed
    assert tuned.best_possible is None
    # The last step of a climb is 0.004 of the range, and a smooth optimum is flat.
    assert tuned.value == pytest.approx(best, abs=0.005 if "constraints" in goal else 0.02)
    if goal.get("constraints") == "predictability <= 0.7":
        assert tuned.constraints == {"predictability <= 0.7": pytest.approx(tuned.value)}
        assert tuned.objective == pytest.approx((tuned.value - 0.5) * 0.95 / 3)


@pytest.mark.long
def test_a_simulated_search_keeps_the_expected_power_over_a_prior():
    prior = jc.Prior([jc.Scenario([[0.5, 0]]), jc.Scenario([[0.3, 0]])], [3, 1])
    tuned = jc.tune(
        Favour(0.5), {"belief": prior}, patients=300, power=0.8, sds=[1, 1], means=[0, 0]
    )

    def power(p):
        return stats.norm.cdf(np.array([0.5, 0.3]) * np.sqrt(300 * p * (1 - p)) - 1.96) @ [
            0.75,
            0.25,
        ]

    # The search gives up 0.004 of power to be sure of the level, as much for the power, and as much
    # again for the t distribution's tails. Its own error is 0.002.
    assert optimize.brentq(lambda p: power(p) - 0.82, 0.5, 1) < tuned.value
    assert tuned.value < optimize.brentq(lambda p: power(p) - 0.8, 0.5, 1)
    assert tuned.confirmed
    assert tuned.simulations["belief"].power > 0.79


@pytest.mark.long
def test_with_looks_it_finds_the_futility_bound_that_is_cheapest_in_the_null():
    design = jc.procedures.PermutedBlock(
        2, monitoring=jc.monitors.Spending([0.5, 1], futility=-1.0)
    )
    scenarios = {"effect": jc.Scenario([[0.5, 0]]), "null": jc.Scenario([[0, 0]])}
    options = {
        "patients": 200,
        "alpha": 0.025,
        "analysis": jc.analyses.Wald(sides=1),
        "power": 0.85,
    }
    tuned = jc.tune(
        design, scenarios, setting="futility", bounds=[-1, 2], minimize="null: enrolled", **options
    )
    assert tuned.confirmed
    assert tuned.objective == pytest.approx(100 + 100 * stats.norm.sf(tuned.value), abs=1.5)
    # Z at the look has a mean of 2.5, so a bound of 1.46 alone would cost all but 0.85.
    assert 1.1 < tuned.value < 1.46


def test_a_constraint_that_cannot_be_met_is_not_confirmed():
    with pytest.warns(
        jc.JaxcaraWarning, match="No design was found that meets predictability <= 0.4: it is 0.5"
    ):
        tuned = jc.tune(Favour(0.6), SCENARIOS, constraints="predictability <= 0.4", **OPTIONS)
    assert tuned.confirmed is False


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ({"minimize": "failure"}, "unknown measure 'failure'.*failures"),
        ({"minimize": "failures", "maximize": "power"}, "one objective"),
        ({"minimize": "allocation"}, "must be one number"),
        ({"minimize": "nul: failures"}, "unknown scenario 'nul'"),
        ({"maximize": "null: power"}, "undefined or infinite in 'null'"),
        ({"minimize": 3}, "must be a function"),
        ({"constraints": "failures < 3"}, "is written like"),
        ({"constraints": ["failures <= nan"]}, "is written like"),
        (
            {"constraints": [lambda means: means["power"] if means["power"] > 0 else "no", 4]},
            "must be a function",
        ),
        ({"worst_case": "yes"}, "true or false"),
        ({"worst_case": True, "trials": 0}, "needs trials"),
    ],
)
def test_a_bad_goal_is_refused_before_the_search(goal, message):
    with pytest.raises(jc.InputError, match=message):
        jc.tune(Favour(0.5), SCENARIOS, **goal, **OPTIONS)
