"""Bounds against rpact 3.3.4's, and against Brownian motions drawn in NumPy."""

import numpy as np
import pytest
from scipy import stats
from settings import Z
from tables import data_of, random_table

import jaxcara as jc
from jaxcara.inference.distributions import normal_score
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.monitors import Look, Posterior, Spending


def bounds(
    monitor, arms=2, shares=None, alpha=0.025, response="binary", kind=jc.analyses.Wald, **test
):
    outline = ExpectedCounts(
        jc.Scenario([[0.5] * arms], response=response).params.layout, 3000, shares
    )
    monitor, test = monitor.for_size(3000), kind(**{"sides": 1} | test)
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


EQUAL = np.full((1, 4), 0.25)
SIDAK = stats.norm.ppf(0.975 ** (1 / 3))


@pytest.mark.parametrize(
    "options",
    [
        {"response": "normal", "shares": EQUAL},
        {"margin": 0.1, "shares": EQUAL},
        {"kind": jc.analyses.Custom, "function": len, "shares": EQUAL},
        {"shares": None},
        {"shares": np.array([[0.25] * 4, [0.1, 0.1, 0.1, 0.7]])},
    ],
)
def test_arms_whose_correlation_is_unknown_count_as_independent(options):
    assert bounds(Spending(1), 4, **options) == pytest.approx([SIDAK], abs=1e-6)


def test_equal_variances_can_be_assumed():
    monitor = Spending(1, equal_variances=True)
    assert bounds(monitor, 4, EQUAL, response="normal") == pytest.approx([2.3490], abs=1e-4)
    assert monitor.for_size(10).settings()["equal_variances"]


@pytest.mark.parametrize(
    ("arms", "monitor", "test", "is_large_sample"),
    [
        (4, Spending([1000, 2000]), jc.analyses.Automatic(), False),
        (4, Spending([1000, 2000]), jc.analyses.Wald(large_sample=True), True),
        (4, Spending([1000, 2000], equal_variances=True), jc.analyses.Automatic(), True),
        (2, Spending([1000, 2000]), jc.analyses.Automatic(), True),
    ],
)
def test_the_bound_for_any_variances_goes_with_welchs_t(arms, monitor, test, is_large_sample):
    outline = ExpectedCounts(
        jc.Scenario([[0] * arms]).params.layout, 2000, np.full((1, arms), 1 / arms)
    )
    assert monitor.analysis_for(test, outline).is_large_sample == is_large_sample


def test_bonferroni_gives_each_arm_its_part_of_alpha():
    found = bounds(Spending(3), 3, np.full((1, 3), 1 / 3), alpha=0.05, comparisons="bonferroni")
    assert found == pytest.approx([3.7103, 2.5114, 1.9930], abs=5.1e-5)


def test_unequal_arms_take_the_least_correlation():
    # The first arm's Z has 0.1 / (0.1 + 0.2) of its variance from the reference, as in 1:1:2.
    assert bounds(Spending(1), 3, np.array([[0.1, 0.7, 0.2]])) == pytest.approx([2.2267], abs=1e-4)


def test_a_monitors_own_alpha_is_the_one_spent():
    assert bounds(Spending(1, alpha=0.01)) == pytest.approx([stats.norm.isf(0.01)])


@pytest.mark.parametrize(
    ("sds", "shares"), [([2, 2, 2, 2, 1], [0.2] * 5), ([1, 3, 9, 1], [0.1, 0.3, 0.4, 0.2])]
)
def test_the_family_wise_error_holds_at_unequal_variances(sds, shares):
    trials, options = 200_000, {"alpha": 0.05, "response": "normal", "sides": 2}
    highs = bounds(Spending(2), len(sds), np.array([shares]), **options)
    variances = np.square(sds) / shares
    steps = np.random.default_rng(0).normal(0, variances**0.5, (trials, 2, len(sds)))
    sums = steps.cumsum(1)
    z = (sums[..., :-1] - sums[..., -1:]) / np.outer([1, 2], variances[:-1] + variances[-1]) ** 0.5
    rate = (abs(z) >= highs[:, None]).any((1, 2)).mean()
    assert rate < 0.05 + Z * (0.05 * 0.95 / trials) ** 0.5


def test_a_trial_that_ends_early_spends_all_of_its_level():
    outline = ExpectedCounts(jc.Scenario([[0, 0]]).params.layout, 200)
    monitor, test = Spending([100, 200], "kim-demets"), jc.analyses.Wald(sides=1)
    for ends, spent in (True, 0.025), (False, 0.025 * 0.4**2):
        found = monitor.boundaries(test, outline, 0.025, np.array([80]), ends)
        assert found == pytest.approx([stats.norm.isf(spent)])


def test_a_trial_that_has_stopped_on_one_side_cannot_cross_on_the_other():
    # That matters only at a level so high that the two bounds are close together.
    highs, trials = bounds(Spending(8, "pocock"), alpha=0.8, sides=2), 100_000
    z = np.random.default_rng(0).standard_normal((trials, 8)).cumsum(1) / np.arange(1, 9) ** 0.5
    rate = (abs(z) >= highs).any(1).mean()
    assert rate == pytest.approx(0.8, abs=Z * (0.8 * 0.2 / trials) ** 0.5)


def look_at(data, test, is_planned=True):
    active = np.ones(data.layout.arms, bool)
    return Look(data, active, 0, 0.5, False, np.bool_(is_planned), 2.5, test)


@pytest.mark.parametrize(("sides", "is_planned"), [(1, True), (2, False)])
def test_what_a_look_decides(sides, is_planned):
    def known_z(data):
        return np.array([3.0, -3.0, -1.0, 1.0]), np.eye(4)

    data = data_of(random_table("normal", 40, ratio=[1] * 5))
    look = look_at(
        data, jc.analyses.Custom(known_z, sides=sides, comparisons="dunnett"), is_planned
    )
    found = Spending([20, 40], futility=0).decide(look)
    assert found.wins.tolist() == [True, False, False, False]
    assert found.worse.tolist() == [False, sides == 2, False, False]
    assert found.drops.tolist() == [False, is_planned, is_planned, False]


def test_a_look_takes_a_t_as_the_normal_with_its_tail():
    test = jc.analyses.Custom(lambda data: (3.0, 1.0, 8.0))
    z = look_at(data_of(random_table("normal", 20)), test).z
    assert z == pytest.approx([stats.norm.isf(stats.t.sf(3, 8))], abs=1e-3)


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
