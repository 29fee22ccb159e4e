"""The robust coin of Wiens (2005)."""

import numpy as np
import pytest
import slow_procedures as slow
import wiens
from settings import Z

import jaxcara as jc
from jaxcara.engine.replay import History, replay
from jaxcara.procedures import ModifiedAtkinson, Robust


def history(strata, arms, responses):
    return History(
        np.array(strata), np.array(arms), np.array(responses, float), np.arange(len(arms)) + 1.0
    )


@pytest.mark.parametrize(
    ("rule", "arms", "regressors", "residuals"),
    [
        (Robust, 2, 0, "median"),
        (Robust, 3, 2, "median"),
        (Robust, 2, 1, "moments"),
        (ModifiedAtkinson, 3, 1, "median"),
    ],
)
@pytest.mark.long_after_first
def test_patient_by_patient_against_the_papers_formulas(rule, arms, regressors, residuals):
    rng = np.random.default_rng(arms)
    z, first = rng.normal(size=(4, regressors)), 4 * arms
    cells = np.r_[np.arange(first), rng.integers(0, first, 40)]
    strata, given = divmod(cells, arms)
    y = rng.normal(strata**2 / 4, 1 + given)
    design = rule(z if regressors else "none", residuals, burn_in=1)
    found = replay(design, jc.Scenario(np.zeros((4, arms))).params, history(strata, given, y))
    for i in range(first, len(y)):
        expected = slow.robust(
            z, strata[:i], given[:i], y[:i], strata[i], arms, rule is Robust, residuals == "median"
        )
        np.testing.assert_allclose(found.probabilities[i], expected, atol=1e-9)


def test_degenerate_data_have_the_documented_outcomes():
    params, design = jc.Scenario(np.zeros((2, 3))).params, Robust("none", burn_in=0)
    found = replay(design, params, history([0] * 5, [0, 1, 2, 0, 0], [7] * 5)).probabilities
    # Empty arms come first. Then scales are 1 and no arm is biased, so d = n / n_k - 1 decides.
    expected = [[1, 1, 1], [0, 1, 1], [0, 0, 1], [1, 1, 1], [1, 3, 3]]
    np.testing.assert_allclose(found, expected / np.sum(expected, 1, keepdims=True))
    # A patient in a new stratum says nothing of the contrasts, so every score is zero.
    found = replay(
        Robust("strata", burn_in=0), params, history([0, 0, 0, 0, 1], [0, 1, 2, 0, 0], [7] * 5)
    )
    np.testing.assert_allclose(found.probabilities[-1], 1 / 3)


def test_the_units_of_the_response_do_not_matter():
    rng = np.random.default_rng(0)
    strata, arms, y = *rng.integers(0, 2, (2, 40)), rng.normal(size=40)
    params = jc.Scenario(np.zeros((2, 2))).params
    found = [
        replay(Robust(), params, history(strata, arms, each)).probabilities
        for each in (y, 1e-9 * y, 1e9 * y + 1e13)
    ]
    np.testing.assert_allclose(found[1:], [found[0]] * 2, atol=1e-6)


def test_paths_follow_their_definitions():
    scenario = jc.Scenario([[1, 0], [3, 1]], prevalence=[0.4, 0.6])
    design = Robust("none", "moments")
    result = jc.simulate(design, scenario, patients=50, trials=20, track=[30, 50])
    short = jc.simulate(design, scenario, patients=30, trials=20)
    n, mean = short["patients"].values, short["estimate"].values
    arm_means = (n * mean).sum(1) / n.sum(1)
    np.testing.assert_allclose(
        result.root_mse[0], np.sqrt(np.mean((arm_means @ [1, -1] - 1.6) ** 2))
    )
    shares, sizes = short["allocation"].values, n.sum(2, keepdims=True)
    expected = (sizes * (shares - n.sum(1, keepdims=True) / 30) ** 2).sum((1, 2)) / 30
    np.testing.assert_allclose(result["path_imbalance"].values[:, 0], expected)
    np.testing.assert_array_equal(
        result["path_allocation"].values[:, 1], result["allocation"].values
    )


def test_root_mse_of_blocks_is_the_standard_error():
    result = jc.simulate(
        jc.procedures.PermutedBlock(2), jc.Scenario([[1, 0]]), patients=40, track=[4, 16, 40]
    )
    squared = result["path_squared_error"]
    np.testing.assert_array_less(abs(squared.mean[:, 0] - [1, 0.25, 0.1]), Z * squared.error[:, 0])


@pytest.mark.long
def test_the_example_draws_both_figures(tmp_path):
    for figure in wiens.figures(100, examples=["4.1"], models=[2]):
        assert [len(line.get_ydata()) for ax in figure.axes for line in ax.lines] == [30] * 4
        figure.savefig(tmp_path / "figure.png")
