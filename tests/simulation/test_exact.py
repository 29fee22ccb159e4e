"""Exact results, against enumeration and against independently computed values."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from settings import Z

import jaxcara as jc
from jaxcara.procedures import BiasedCoin, Choice, Complete, Efron, PermutedBlock, PlayTheWinner

SCORE = jc.analyses.Score()


def rates(first, second, **settings):
    return jc.Scenario([[first, second]], response="binary", **settings)


def plain_wald(data):
    """Each arm's own rate. With no variance it rejects if the rates differ."""
    size, rate = data.observed[0], data.average[0]
    variance = (rate * (1 - rate) / size).sum()
    return rate[0] - rate[1], jnp.maximum(variance, 1e-30)


WALD = jc.analyses.Custom(plain_wald)


def exactly(design, scenario, patients, analysis=SCORE, **options):
    return jc.simulate(
        design, scenario, patients=patients, analysis=analysis, exact=True, **options
    )


@pytest.mark.filterwarnings("ignore:The test statistic is undefined")
@pytest.mark.filterwarnings("ignore:The .* test leaves out")
def test_every_path_of_a_small_urn():
    chances, patients, sums = (0.7, 0.2), 6, np.zeros(4)
    for path in itertools.product(itertools.product((0, 1), repeat=2), repeat=patients):
        balls, weight, guessed = [1, 1], 1.0, 0
        for arm, died in path:
            guessed += max(balls) / sum(balls)
            weight *= balls[arm] / sum(balls) * (chances[arm] if died else 1 - chances[arm])
            balls[arm ^ died] += 1
        second, deaths = np.sum(path, axis=0)
        sums += weight * np.array([deaths, deaths**2, second / patients, guessed / patients])
    found = exactly(PlayTheWinner(), rates(*chances, better="lower"), patients)
    failures = found["failures"]
    ours = failures.mean, failures.sd**2 + failures.mean**2, found.allocation_mean[0, 1]
    np.testing.assert_allclose([*ours, found["predictability"].mean], sums, rtol=1e-12)


class Tabled(jc.procedures.Procedure):
    table: np.ndarray

    def choose(self, state, data, stratum):
        ones = (data.observed * data.average).round()[0].astype(int)
        sizes = data.observed[0].astype(int)
        first = self.table[sizes.sum(), sizes[0], ones[0], ones[1]]
        return Choice(jnp.stack([first, 1 - first]), state)


@functools.cache
def bandit(favour, fewest, patients=60):
    """Backward induction under uniform priors, with even ties."""
    size, one, other = np.indices([patients + 1] * 3)
    value = -patients * (np.minimum(size, patients - size) < fewest).astype(float)
    table = np.zeros((patients, *size.shape))
    for n in reversed(range(patients)):
        means = (one + 1) / (size + 2), (other + 1) / (np.maximum(n - size, 0) + 2)
        after = np.roll(value, -1, 0)
        first = means[0] * (1 + np.roll(after, -1, 1)) + (1 - means[0]) * after
        second = means[1] * (1 + np.roll(value, -1, 2)) + (1 - means[1]) * value
        is_tied = abs(first - second) <= 1e-13 * abs(first + second)
        table[n] = np.where(is_tied, 0.5, np.where(first > second, favour, 1 - favour))
        value = table[n] * first + (1 - table[n]) * second
    return Tabled(table)


# The Bayes-optimal mean and variance are Jacko's, from BinaryBandit 0.1.0. The other figures come
# from a separate recursion. Each row ends with Wald's level and power, then the score test's.
@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (None, [24, 14.4, 0.5, 0.059177, 0.375843, 0.051105, 0.353926]),
        ((1, 0), [27.667782, 23.650456, 0.805648, 0.350762, 0.473618, 0.004825, 0.046529]),
        ((0.9, 9), [26.870100, 18.936396, 0.739175, 0.137330, 0.332857, 0.043394, 0.229829]),
    ],
)
@pytest.mark.filterwarnings("ignore:The (score test.s )?type I error is")
def test_known_values_at_sixty_patients(rule, expected):
    design = bandit(*rule) if rule else Complete()
    null, found = (exactly(design, rates(0.3, rate), 60, WALD) for rate in (0.3, 0.5))
    ours = [60 - found["failures"].mean, found["failures"].sd ** 2, found.allocation_mean[0, 1]]
    ours += [each[name].mean for name in ("rejection", "score_rejection") for each in (null, found)]
    np.testing.assert_allclose(ours, expected, atol=6e-7)


class AsPublished(jc.procedures.Adaptive):
    """The ERADE of Pin, Villar and Rosenberger, with their estimates and their count of shares."""

    target: jc.targets.Target
    needs_both: bool

    def lean(self, state, data, stratum):
        size, mean = data.observed, data.average
        # The target for failures reads the rates alone, and the others the sample SDs.
        variance = data.squares / (size - 1 + self.needs_both).clip(1)
        params = rates(0.5, 0.5).params.replace(mean=mean, variance=variance)
        is_flat = jnp.where(self.needs_both, (variance == 0).any(), (variance == 0).all())
        aim = self.target.solve(params).allocation[0, 0]
        aim = jnp.where(
            is_flat, 0.5, jnp.where(abs(aim - 0.5) < 0.499, aim, aim.clip(1 / 68, 67 / 68))
        )
        share = size[0, 0] / (size.sum() + 1)
        first = jnp.where(share > aim, aim / 2, 1 - (1 - aim) / 2)
        first = jnp.where(abs(share - aim) < 1e-12, aim, first)
        return Choice(jnp.stack([first, 1 - first]), state)


@pytest.mark.parametrize(
    ("name", "test", "expected"),
    [
        ("neyman", WALD, [0.6650, 0.9408, 47.103]),
        ("score_neyman", SCORE, [0.0466, 0.7397, 53.827]),
        ("score_rsihr", SCORE, [0.0497, 0.7294, 55.290]),
    ],
)
@pytest.mark.filterwarnings("ignore:The (score test.s )?type I error is")
@pytest.mark.long_after_first
def test_the_score_targets_as_published(name, test, expected):
    design = AsPublished(getattr(jc.targets, name)(), name == "score_rsihr", burn_in=2)
    null, found = (exactly(design, rates(0.635, rate), 68, test) for rate in (0.635, 0.893))
    ours = null.rejection_rate, found.rejection_rate, 68 * found.mean_response
    assert (abs(np.subtract(ours, expected)) < [6e-5, 6e-5, 6e-4]).all(), ours


@pytest.mark.parametrize(
    "design", [BiasedCoin(jc.targets.score_rsihr(), burn_in=2, floor=0.1), Efron(0.8, [2, 1])]
)
@pytest.mark.filterwarnings("ignore:The test statistic is undefined")
def test_simulation_agrees(design):
    scenario, trials = rates(0.05, 0.3, better="lower"), 20_000
    exact = exactly(design, scenario, 30)
    simulated = jc.simulate(design, scenario, patients=30, analysis=SCORE, trials=trials)
    for name in "rejection", "allocation", "bias", "coverage", "statistic", "predictability":
        assert (abs(exact[name].mean - simulated[name].mean) < Z * simulated[name].error).all()
    assert stats.binomtest(simulated.undefined, trials, exact.undefined).pvalue > 1e-4


@pytest.mark.filterwarnings("ignore:The test statistic is undefined")
def test_blocks_give_two_binomials():
    found = exactly(PermutedBlock(6, [2, 1]), rates(0.9, 0.4), 12, keep_trials=["estimate"])
    table = found.to_frame()
    ones = (table.iloc[:, 1:] * [8, 4]).round()
    np.testing.assert_allclose(table["chance"], stats.binom.pmf(ones, [8, 4], [0.9, 0.4]).prod(1))


@pytest.mark.filterwarnings("ignore:The test statistic is undefined")
@pytest.mark.filterwarnings("ignore:On average .* solves in a trial did not converge")
def test_failed_solves_are_counted():
    def formula(params):
        return jnp.where(params.mean[0, 0] < 0.3, jnp.nan, jnp.ones((1, 2)))

    # Only the third patient is steered, and the first arm's estimate is then 1/4 after a failure.
    found = exactly(BiasedCoin(jc.targets.closed_form(formula)), rates(0.6, 0.5), 3)
    assert found.unconverged == pytest.approx(0.4)
    assert "On average 0.4 solves" in found.warnings[0]


class Loyal(BiasedCoin):
    def record_response(self, state, data, stratum, arm, response):
        return state * response


@pytest.mark.parametrize(
    ("design", "scenario", "patients", "reason"),
    [
        (Complete(), jc.Scenario([[1, 0]]), 9, "a normal response"),
        (Complete(), jc.Scenario([[0.1] * 3], response="binary"), 9, "3 arms"),
        (Complete(), jc.Scenario([[0.1] * 2] * 2, response="binary"), 9, "has covariates"),
        (Complete(), rates(0.1, 0.2), 501, "has 501 patients"),
        (Complete(), rates(0.1, 0.2, delay=2, accrual=1), 9, "delayed responses"),
        (Complete(), rates(0.1, 0.2, missing=0.1), 9, "missing responses"),
        (Complete(), rates(0.1, 0.2, drift=0.1), 9, "drift"),
        (PlayTheWinner(cohort=2), rates(0.1, 0.2), 9, "cohorts"),
        (PermutedBlock([2, 4]), rates(0.1, 0.2), 9, "PermutedBlock, that depends on more"),
        (jc.procedures.DropTheLoser(), rates(0.1, 0.2), 9, "DropTheLoser"),
        (Loyal(jc.targets.rsihr()), rates(0.1, 0.2), 9, "Loyal"),
        (jc.procedures.Urn(), rates(0.1, 0.2), 9, "Urn"),
        (jc.procedures.ZhangHu(jc.targets.rsihr()), rates(0.1, 0.2), 9, "ZhangHu"),
    ],
)
def test_other_trials_are_refused_by_name(design, scenario, patients, reason):
    with pytest.raises(jc.InputError, match=reason):
        exactly(design, scenario, patients)
