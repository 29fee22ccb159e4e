"""Turning the response upside down, and saying that lower is better, changes nothing."""

import numpy as np
import pytest

import jaxcara as jc
from jaxcara import procedures as p
from jaxcara import targets as t
from jaxcara.engine.replay import History, replay

RATES = np.array([[0.7, 0.4], [0.2, 0.55]])


def mirrored(response):
    return (
        jc.Scenario(mean, response=response, better=better, prevalence=[0.3, 0.7], costs=[0.2, 0.5])
        for mean, better in [(RATES, "higher"), (1 - RATES, "lower")]
    )


@pytest.mark.parametrize(
    "target",
    [
        t.compound("D", jc.weights.Standardized()),
        t.compound_ratio("A", 0.5),
        t.compound_loss("D", 0.4),
        t.compound_loss("A", 0.4, ethics="failures"),
        t.compound_block(0.4),
        t.cost(0.5),
        t.rsihr(),
        t.play_the_winner(),
        t.bandyopadhyay_biswas(0.5),
    ],
)
def test_targets(target):
    higher, lower = (jc.solve(target, scenario).allocation for scenario in mirrored("binary"))
    np.testing.assert_allclose(lower, higher, atol=1e-9)
    assert abs(higher - 0.5).max() > 0.02


@pytest.mark.parametrize(
    ("design", "response"),
    [
        (p.Urn(), "binary"),
        (p.Urn(jc.replacements.Probit(0.5, 1)), "normal"),
        (p.PlayTheWinner(), "binary"),
        (p.DropTheLoser(), "binary"),
    ],
)
def test_urns(design, response):
    rng, (higher, lower) = np.random.default_rng(0), mirrored(response)
    strata, arms = rng.integers(0, 2, (2, 40))
    y = (
        rng.normal(RATES[strata, arms])
        if response == "normal"
        else rng.binomial(1, RATES[strata, arms])
    )
    history = History(strata, arms, y.astype(float), np.arange(40) + 1.0)
    expected = replay(design, higher.params, history).probabilities
    found = replay(design, lower.params, history._replace(responses=1.0 - y)).probabilities
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_who_benefits_in_a_simulation():
    # Four errors of a share of 200,000 patients are under 0.005.
    design = p.Complete([[3, 1], [3, 1]])
    for scenario in mirrored("binary"):
        result = jc.simulate(design, scenario, patients=4000, trials=50)
        assert result["better_arm_share"].mean == pytest.approx(0.3 * 0.75 + 0.7 * 0.25, abs=0.005)
        assert result["failures"].mean / 4000 == pytest.approx(
            0.3 * 0.375 + 0.7 * 0.7125, abs=0.005
        )


def test_the_share_on_the_worse_arm():
    for scenario in mirrored("normal"):
        found = jc.criteria.worse_arm_share(np.array([[0.8, 0.2], [0.4, 0.6]]), scenario.params)
        assert found == pytest.approx(0.3 * 0.2 + 0.7 * 0.4)


@pytest.mark.parametrize(("better", "odds"), [("higher", 2 * 3), ("lower", 2 / 3)])
def test_the_best_total_response(better, odds):
    scenario = jc.Scenario([[9, 1]], [[2, 1]], better=better)
    first, second = jc.solve(t.zhang_rosenberger(), scenario).allocation[0]
    assert first / second == pytest.approx(odds)
