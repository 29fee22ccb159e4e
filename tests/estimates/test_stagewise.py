"""The stage-wise ordering, repeated intervals and conditional power, against rpact 3.3.4."""

import numpy as np
import pandas
import pytest
from settings import Z

import jaxcara as jc
from jaxcara.adjusted.stagewise import StagewiseOrdering, StagewiseTable
from jaxcara.monitors import Spending

pytestmark = [
    pytest.mark.usefixtures("without_rerandomization"),
    pytest.mark.filterwarnings("ignore:.*(make no allowance for the looks|only 35 responses)"),
]
LOOKS = [70, 140, 210]


def analyzed(looks, difference, monitor, sign=1, alpha=0.025, **hypothesis):
    """Each look adds 35 patients to each arm, and both arms have an SD of just 1."""
    noise = np.tile(np.r_[np.tile([1, -1], 17), 0], looks)
    noise = noise / noise.std(ddof=1)
    responses = sign * np.c_[noise + difference, noise].ravel()
    table = pandas.DataFrame({"arm": ["a", "b"] * len(noise), "response": responses})
    trial = jc.Scenario({"a": sign * 0.4, "b": 0}, better="higher" if sign > 0 else "lower")
    return jc.analyze(
        jc.procedures.Complete(monitoring=monitor),
        jc.read_patients(table, trial),
        alpha=alpha,
        analysis=jc.analyses.Wald(large_sample=True, **{"sides": 1} | hypothesis),
        adjusted=True,
    )


def ends(effect, sign=1):
    estimate, *limits = sign * np.ravel(effect[:3])
    return [estimate, *sorted(limits), effect.p_value[0]]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.long_after_first
def test_the_estimates_after_a_stop_are_rpacts(sign):
    first, second = (analyzed(looks, 0.45, Spending(LOOKS, "pocock"), sign) for looks in (1, 2))
    assert (first.adjusted.method, second.adjusted.method) == ("repeated", "stage-wise")
    for found, expected in [
        (second.adjusted, [0.423166, 0.051793, 0.766268, 0.013642]),
        (first.adjusted, [0.45, -0.094888, 0.994888, 0.065996]),
        (second.repeated, [0.45, 0.062089, 0.837911, 0.009542]),
    ]:
        np.testing.assert_allclose(ends(found, sign), expected, atol=2e-6)
    assert second.conditional_power is None


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.long_after_first
def test_conditional_power_is_rpacts(sign):
    found = analyzed(1, 0.25, Spending(LOOKS), sign)
    observed, null, planned = found.conditional_power_at
    np.testing.assert_allclose(
        [sign * each.effect[0] for each in (observed, null, planned)], [0.25, 0, 0.4]
    )
    np.testing.assert_allclose(observed.by_look, [[0.072139, 0.416838]], atol=1e-6)
    np.testing.assert_allclose(planned.by_look, [[0.202549, 0.750045]], atol=1e-6)
    np.testing.assert_allclose(null.by_look[0, -1], 0.046532, atol=1e-6)
    np.testing.assert_allclose(found.conditional_power, [0.416838, np.nan], atol=1e-6)


@pytest.mark.long
def test_a_margin_shifts_the_estimates_and_two_sides_double_the_p_value():
    monitor = Spending(LOOKS, "pocock")
    shifted = analyzed(2, 0.25, monitor, margin=0.2).adjusted
    np.testing.assert_allclose(ends(shifted), [0.223166, -0.148207, 0.566268, 0.013642], atol=2e-6)
    # A stop for harm is the mirror image. The other side's bound changes only the later digits.
    harm = analyzed(2, -0.45, monitor, alpha=0.05, sides=2).adjusted
    np.testing.assert_allclose(ends(harm, -1), [0.423166, 0.051793, 0.766268, 0.027284], atol=1e-4)


def test_the_tail_with_binding_futility_is_that_of_a_random_walk():
    times, lows, highs = np.array([0.3, 0.7, 1]), np.array([0, 1, -np.inf]), np.array([3, 2.4, 2])
    steps, trials, drift = np.diff(times, prepend=0), 400_000, 1.8
    walks = np.random.default_rng(0).normal(drift * steps, steps**0.5, (trials, 3))
    z = walks.cumsum(1) / times**0.5
    last = np.c_[(z[:, :2] >= highs[:2]) | (z[:, :2] <= lows[:2]), np.ones(trials, bool)].argmax(1)
    final, ordering = z[np.arange(trials), last], StagewiseOrdering(times, lows, highs)
    for look, own in (1, 0.6), (1, 2.9), (2, 1.5):
        is_beyond = np.where(last < look, final >= highs[last], z[:, look] >= own)
        found = ordering.tail(look, own, drift * times[look] ** 0.5)
        assert abs(found - is_beyond.mean()) < Z * is_beyond.std() / trials**0.5

    levels, looks, values = np.array([0.025, 0.5, 0.975]), np.array([0, 1, 1, 2]), [4, 0.6, 2.9, -1]
    solved = [ordering.means(*pair, levels) for pair in zip(looks, values, strict=True)]
    table = StagewiseTable(ordering, levels).means(looks, np.array(values))
    np.testing.assert_allclose(table.T, solved, atol=0.01)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*(later|usual)")
def test_a_simulation_measures_what_analyze_gives_even_with_pending_responses():
    scenario = jc.Scenario(
        {"a": 0.2, "b": 0.4}, response="binary", better="lower", accrual=1, delay=25
    )
    design = jc.procedures.PermutedBlock(
        4, monitoring=Spending(3, "pocock", futility=0, binding=True)
    )
    options = {"alpha": 0.025, "analysis": jc.analyses.Score(sides=1)}
    result = jc.simulate(design, scenario, patients=240, trials=20_000, adjusted=True, **options)
    coverage, too_high = result["adjusted_coverage"], result["adjusted_too_high"]
    assert 0.94 < coverage.mean < 0.96
    assert abs(too_high.mean - 0.5) < 0.03
    misses = np.flatnonzero(result["adjusted_coverage"].values == 0)[:2]
    for trial in 0, 1, *misses:
        table = jc.simulate_patients(design, scenario, patients=240, trial=trial, **options)
        found = jc.analyze(
            design, jc.read_patients(table, scenario), adjusted=True, max_patients=240, **options
        ).adjusted
        assert found.estimate + 0.2 == pytest.approx(
            result["adjusted_bias"].values[trial], abs=1e-3
        )
        assert (found.low < -0.2 < found.high) == coverage.values[trial]
