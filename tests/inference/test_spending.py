"""Bounds against rpact 3.3.4's, and against Brownian motions drawn in NumPy."""

import numpy as np
import pytest
from scipy import stats
from settings import Z

import jaxcara as jc
from jaxcara.inference.distributions import normal_score
from jaxcara.inference.outline import Outline
from jaxcara.monitors import Posterior, Spending


def bounds(monitor, arms=2, shares=None, alpha=0.025, **test):
    outline = Outline(jc.Scenario([[0] * arms]).params.layout, 3000, shares)
    monitor, test = monitor.for_size(3000), jc.analyses.Wald(**{"sides": 1} | test)
    return monitor.boundaries(
        monitor.analysis_for(test, outline), outline, alpha, monitor.looks, True
    )


@pytest.mark.parametrize(
    ("spending", "even", "uneven"),
    [
        ("obrien-fleming", [3.7103, 2.5114, 1.9930], [3.9286, 2.4387, 2.0000]),
        ("pocock", [2.2794, 2.2949, 2.2959], [2.3118, 2.2583, 2.3062]),
        ("hwang-shih-decani", [3.0107, 2.5465, 1.9992], [3.0667, 2.4837, 2.0028]),
        ("kim-demets", [2.7729, 2.3473, 2.0619], [2.8408, 2.2957, 2.0690]),
    ],
)
def test_rpacts_bounds(spending, even, uneven):
    assert bounds(Spending(3, spending)) == pytest.approx(even, abs=5.1e-5)
    assert bounds(Spending([0.3, 0.7, 1], spending)) == pytest.approx(uneven, abs=5.1e-5)


@pytest.mark.parametrize(
    ("monitor", "options", "expected"),
    [
        (Spending(3, futility=[0, 0.5]), {}, [3.7103, 2.5114, 1.9930]),
        (Spending(3, futility=[0, 0.5], binding=True), {}, [3.7103, 2.5104, 1.9650]),
        (Spending([0.2, 0.5, 1]), {"sides": 2, "alpha": 0.05}, [4.8769, 2.9626, 1.9686]),
        (Spending(1), {"arms": 4, "shares": np.full((1, 4), 0.25)}, [2.3490]),
        (Spending(1), {"arms": 3, "shares": np.array([[0.25, 0.25, 0.5]])}, [2.2267]),
    ],
)
def test_futility_two_sides_and_dunnett(monitor, options, expected):
    assert bounds(monitor, **options) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("binding", [False, True])
def test_several_arms_spend_just_the_level(binding):
    lows, trials = [0.5, 1, -np.inf], 1_000_000
    highs = bounds(
        Spending(3, "pocock", futility=lows[:2], binding=binding), 4, np.full((1, 4), 0.25)
    )
    sums = np.random.default_rng(0).standard_normal((3, trials, 4)).cumsum(0)
    is_in, rejects = np.ones((trials, 3), bool), np.zeros(trials, bool)
    for look, (own, low, high) in enumerate(zip(sums, lows, highs, strict=True), 1):
        z = (own[:, :3] - own[:, 3:]) / (2 * look) ** 0.5
        rejects |= (is_in & (z >= high)).any(1)
        is_in &= (z > low) | (not binding)
        spent = 0.025 * np.log1p((np.e - 1) * look / 3)
        assert rejects.mean() == pytest.approx(spent, abs=Z * (spent / trials) ** 0.5)


@pytest.mark.parametrize("freedom", [5, 10, 300, np.inf])
def test_a_t_becomes_the_normal_with_its_tail(freedom):
    t = np.linspace(-6, 6, 25)
    expected = np.sign(t) * stats.norm.isf(stats.t.sf(abs(t), freedom))
    assert normal_score(t, np.full(25, freedom)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Spending([100, 100, 200]), "must increase"),
        (lambda: Spending([0.3, 0.9]), "end with 1"),
        (lambda: Spending([100, 4000]), "last look needs 4,000"),
        (lambda: Spending(3, futility=[0, 0, 0]), "each look but the last"),
        (lambda: Spending(3, futility=[0, 3]), "cross at look 2"),
        (lambda: Spending(3, "pocock", rho=2), "takes no rho"),
        (lambda: Spending(3, binding=True), "needs bounds"),
        (lambda: Posterior(3, 0.6, 0.7, against="reference"), "bounds cross"),
        (lambda: Posterior(3, 0.99, 0.5), "could drop every arm"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(jc.InputError, match=message):
        bounds(build())
