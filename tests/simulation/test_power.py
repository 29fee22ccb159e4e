"""Which rejections count as power, and which as type I errors."""

import numpy as np
import pytest
from scipy import integrate, stats

import jaxcara as jc
from jaxcara.monitors import Posterior
from jaxcara.procedures import Complete, PermutedBlock
from jaxcara.report.benefit import failures_avoided
from jaxcara.simulation.characteristics import reserved_names
from jaxcara.simulation.results import calibrated_power


def chances_to_win(rates, size, bound):
    """Of each arm, at one look with `size` patients on each and uniform priors."""
    counts = np.arange(size + 1)
    a, b = (stats.beta(1 + x, 1 + size - x) for x in np.meshgrid(counts, counts, indexing="ij"))
    is_best = integrate.fixed_quad(
        lambda xs: np.stack([a.pdf(x) * b.cdf(x) for x in xs], -1), 0, 1, n=size + 2
    )[0]
    chance = np.outer(*(stats.binom.pmf(counts, size, rate) for rate in rates))
    return chance[is_best > bound].sum(), chance[1 - is_best > bound].sum()


@pytest.mark.parametrize("sides", [1, pytest.param(2, marks=pytest.mark.long)])
def test_the_controls_wins_are_never_a_harmful_arms_power(sides):
    """A superiority of 1 is no bound, so only the first of the two looks can end in a win."""
    design = PermutedBlock(2, monitoring=Posterior([16, 40], superiority=[0.97, 1]))
    options = {"patients": 40, "exact": True, "analysis": jc.analyses.Score(sides=sides)}
    result = jc.simulate(design, jc.Scenario([[0.3, 0.6]], response="binary"), **options)
    new, control = chances_to_win([0.3, 0.6], 8, 0.97)
    np.testing.assert_allclose(result["winner"].mean, [new, control * (sides == 2)], atol=1e-9)
    assert result.enrolled_mean == pytest.approx(40 - 24 * (new + control))
    expected = (None, pytest.approx(new)) if sides == 1 else (pytest.approx(control), None)
    assert (result.power, result.type_one_error) == expected
    # The 24 who are spared get the arm that was chosen, which is 0.15 from the arms' average.
    assert failures_avoided(result) == pytest.approx(24 * 0.15 * (control - new))
    assert result.measures.keys() <= reserved_names()


@pytest.mark.parametrize(
    ("better", "sides"),
    [("lower", 2), *(pytest.param("higher", sides, marks=pytest.mark.long) for sides in (1, 2))],
)
def test_power_counts_only_the_better_arms_wins(better, sides):
    sign, test = (
        (1 if better == "higher" else -1),
        jc.analyses.Wald(comparisons="bonferroni", sides=sides),
    )

    def run(effect, analysis):
        scenario = jc.Scenario([[sign * effect, 0, 0]], better=better)
        return jc.simulate(Complete(), scenario, patients=60, alpha=0.3, analysis=analysis)

    result, null = run(0.1, test), run(0, test.replace(critical_value=9))
    rejects, leads = result["arm_rejection"].values > 0, sign * result["effect"].values > 0
    assert result.power == pytest.approx((rejects & leads)[:, 0].mean())
    assert result.type_one_error == pytest.approx(rejects[:, 1].mean())
    assert result.power < result.rejection_rate - 0.05
    assert result.measures.keys() <= reserved_names()
    found = calibrated_power(result, [null])
    again = run(0.1, test.replace(critical_value=found.critical_value))
    assert found.rejection_rate == pytest.approx(again.power)


@pytest.mark.long
def test_a_winner_among_tied_arms_is_a_type_one_error():
    """With the third arm far behind, either leader passes 0.95 in a tenth of the trials."""
    design = PermutedBlock(3, monitoring=Posterior([600], superiority=0.95))
    with pytest.warns(jc.JaxcaraWarning, match=r"family-wise error is .*\. Run calibrate, and"):
        result = jc.simulate(design, jc.Scenario([[1, 1, 0]]), patients=600, trials=4000)
    assert (result.power, result.is_null, result.is_inflated) == (None, False, True)
    assert result.type_one_error == pytest.approx(0.1, abs=4 * (0.09 / 4000) ** 0.5)


def test_a_procedures_measure_may_not_take_a_name_of_ours():
    class Counting(Complete):
        def measures(self, state):
            return {"winner": np.ones(())}

    with pytest.raises(jc.InputError, match="measure 'winner' has the name of one of jaxcara's"):
        jc.simulate(Counting(), jc.Scenario([[0, 0]]), patients=60, trials=8)
