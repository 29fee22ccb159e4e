"""Monitored trials, against rpact 3.3.4, adaptr 1.4.0 and slow copies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.signal import convolve2d
from settings import Z, sweep

import jaxcara as jc
from jaxcara import procedures as p
from jaxcara.monitors import Custom, Decision, Posterior, Spending

SEQUENTIAL = p.PermutedBlock(2, monitoring=Spending(3, futility=[0, 0.5]))


def rates(*means, **options):
    return jc.Scenario([means], response="binary", **options)


def agrees(measure, expected, error=0.0):
    return (abs(measure.mean - expected) <= Z * np.hypot(measure.error, error) + 1e-9).all()


def known_sd(data):
    return data.average[0, 0] - data.average[0, 1], (1 / data.observed).sum()


ONE_SIDE = {"alpha": 0.025, "analysis": jc.analyses.Custom(known_sd, sides=1)}


@pytest.mark.parametrize(("better", "effect"), [("higher", 0.4), ("lower", -0.4)])
def test_rpacts_trial_of_means(better, effect):
    found, null = (
        jc.simulate(
            SEQUENTIAL,
            jc.Scenario([[x, 0]], better=better),
            patients=210,
            trials=50_000,
            **ONE_SIDE,
        )
        for x in (effect, 0)
    )
    assert agrees(found["efficacy"], [0.02083, 0.42121, 0.36082])
    assert agrees(found["futility"], [0.04713, 0.01690, 0])
    assert agrees(found["enrolled"], 169.818)
    assert agrees(null["rejection"], 0.02366)
    # A stop for futility picks out the low estimates.
    assert null["bias"].mean * np.sign(effect) < -Z * null["bias"].error


def test_rpacts_sizes():
    means, score = jc.Scenario([[0.4, 0]]), {"alpha": 0.025, "analysis": jc.analyses.Score(sides=1)}
    assert jc.sample_size(SEQUENTIAL, means, power=0.8, **ONE_SIDE) == 209
    assert jc.power(SEQUENTIAL, means, patients=210, **ONE_SIDE) == pytest.approx(0.80285, abs=1e-5)
    assert jc.sample_size(SEQUENTIAL, rates(0.45, 0.3), power=0.8, **score) == 345
    assert jc.power(SEQUENTIAL, rates(0.45, 0.3), patients=360, **score) == pytest.approx(
        0.81671, abs=1e-5
    )


@pytest.mark.filterwarnings("ignore:The sample size assumes")
def test_the_formula_counts_harm_and_missing_responses():
    design = p.PermutedBlock(2, monitoring=Spending(3, futility=-2.0))
    scenario, test = jc.Scenario([[-0.3, 0]], missing=0.2), jc.analyses.Custom(known_sd)
    found = jc.simulate(design, scenario, patients=600, trials=20_000, analysis=test)
    assert agrees(found["rejection"], jc.power(design, scenario, patients=600, analysis=test))


def test_exact_results_match_an_enumeration():
    found = jc.simulate(
        SEQUENTIAL,
        rates(0.6, 0.3),
        patients=60,
        alpha=0.025,
        exact=True,
        analysis=jc.analyses.Score(sides=1),
    )
    stage, going = (
        np.outer(*(stats.binom.pmf(range(11), 10, x) for x in (0.6, 0.3))),
        np.ones((1, 1)),
    )
    for look, (low, high) in enumerate(zip([0, 0.5, -np.inf], found.boundaries, strict=True)):
        going, n = convolve2d(going, stage), 10 * look + 10
        a, b = np.indices(going.shape) / n
        with np.errstate(invalid="ignore"):
            z = (a - b) / np.sqrt((a + b) * (1 - (a + b) / 2) / n)
        assert found["efficacy"].mean[look] == pytest.approx(going[z >= high].sum(), abs=1e-12)
        assert found["futility"].mean[look] == pytest.approx(going[z <= low].sum(), abs=1e-12)
        going[(z >= high) | (z <= low)] = 0


@pytest.mark.parametrize(
    ("means", "wins", "size", "on_b"),
    [
        ((0.3, 0.5), ([0, 0.6893], [0.0003, 0.0073]), (140.0, 0.9), (94.6, 0.7)),
        ((0.3, 0.3), ([0.0293, 0.0297], 0.0027), (193.9, 0.4), (97.0, 0.5)),
    ],
)
@pytest.mark.filterwarnings("ignore:The type I error is")
def test_adaptrs_two_arm_trials(means, wins, size, on_b):
    design = p.Thompson(0.5, cohort=40, monitoring=Posterior([40, 80, 120, 160, 200], 0.99, 0.01))
    found = jc.simulate(design, rates(*means), patients=200, trials=20_000)
    assert agrees(found["winner"], *wins)
    assert agrees(found["enrolled"], *size)
    assert agrees(found["patients"], [[size[0] - on_b[0], on_b[0]]], on_b[1])


def slow_best(ones, zeros, among):
    x = (np.arange(4000) + 0.5)[:, None] / 4000
    law = stats.beta(1 + ones[among], 1 + zeros[among])
    below, chances = law.cdf(x).clip(1e-300), np.zeros(len(ones))
    chances[among] = (law.pdf(x) * below.prod(1, keepdims=True) / below).mean(0)
    return chances


@pytest.mark.parametrize("against", sweep(["all", "reference"], quick=[0]))
def test_three_arms_follow_a_slow_copy_patient_by_patient(x64, against):
    design = p.Thompson(cohort=30, monitoring=Posterior(4, 0.97, 0.05, against=against))
    runs = jax.vmap(lambda i: jc.run_trial(design, rates(0.15, 0.5, 0.35), patients=120, trial=i))(
        jnp.arange(30)
    )
    for i in range(30):
        run = jax.tree.map(lambda leaf, i=i: np.asarray(leaf[i]), runs)
        active, wins, shares = np.ones(3, bool), np.zeros(3, bool), np.full(3, 1 / 3)
        for n in 30, 60, 90, 120:
            np.testing.assert_allclose(run.probabilities[n - 30 : n], [shares] * 30, atol=1e-4)
            ones, zeros = (np.bincount(run.arms[:n], run.responses[:n] == y, 3) for y in (1, 0))
            if against == "all":
                active &= slow_best(ones, zeros, active) >= 0.05
                wins = slow_best(ones, zeros, active) > 0.97
            else:
                beats = np.array([*(slow_best(ones, zeros, [k, 2])[k] for k in (0, 1)), 0.5])
                wins, active = active & (beats > 0.97), active & (beats >= 0.05)
            shares = slow_best(ones, zeros, active)
            if wins.any() or active.sum() < 2:
                break
        assert (run.standing.enrolled, run.data.assigned.sum(), (run.arms >= 0).sum()) == (n, n, n)
        assert (run.standing.wins == wins).all()
        assert (run.standing.dropped == ~active).all()
    assert len(np.unique(runs.standing.look)) > 2
    assert runs.standing.dropped[:, 0].any()


@pytest.mark.long
def test_the_family_wise_error_is_held_beside_an_arm_that_works():
    design = p.PermutedBlock(
        4, monitoring=Spending(3, futility=0, binding=True, after_win="continue")
    )
    options = {
        "patients": 720,
        "trials": 20_000,
        "alpha": 0.025,
        "analysis": jc.analyses.Wald(sides=1),
    }
    null, mixed = (jc.simulate(design, jc.Scenario([[x, 0, 0, 0]]), **options) for x in (0, 1))
    assert agrees(null["familywise_error"], 0.025)
    assert mixed["winner"].mean[0] > 0.999
    assert 0.01 < mixed["familywise_error"].mean < 0.025


def drops_the_first(look):
    return Decision(drops=jnp.array([True, False, False]))


def variance_times_cost(allocation, params):
    return (params.cost / allocation).sum()


@pytest.mark.parametrize(
    ("design", "share"),
    sweep(
        [
            (p.Complete([3, 2, 1]), 2 / 3),
            (p.PermutedBlock([6, 12], [3, 2, 1]), 2 / 3),
            (p.PocockSimon(ratio=[3, 2, 1]), 2 / 3),
            # Cut from the three arms' optimum, the shares would be these too, but for the floor.
            (p.BiasedCoin(jc.targets.optimal(variance_times_cost, floor=[0.5, 0, 0.3])), 0.7),
            (p.ZhangHu(jc.targets.closed_form(lambda x: x.cost[None] + x.layout.arms)), 11 / 14),
            (p.Urn(jc.targets.fixed([3, 2, 1]), cohort=5), 2 / 3),
            (p.DropTheLoser(), 2 / 3),
        ],
        quick=[2, 3],
    ),
)
@pytest.mark.long_after_first
def test_after_a_drop_the_others_reach_their_own_target(design, share):
    design = design.replace(monitoring=Custom([7, 1000], drops_the_first))
    found = jc.simulate(design, rates(0.5, 0.6, 0.2, costs=[1, 9, 1]), patients=1000, trials=100)
    first, second, third = found["patients"].values[:, 0].T
    assert first.max() <= 7
    assert found.unconverged == 0
    # The first seven patients, and an urn's slow start, each leave under a hundredth.
    assert (second / (second + third)).mean() == pytest.approx(share, abs=0.02)


def test_a_criterion_that_needs_every_arm_is_refused_by_name():
    target = jc.targets.optimal(lambda x, params: (jnp.array([1, 2, 3]) / x).sum())
    with pytest.raises(jc.InputError, match="only the arms that remain"):
        jc.simulate(p.BiasedCoin(target, monitoring=Spending(2)), rates(0.5, 0.5, 0.5), patients=50)


def test_pending_patients_count_in_the_size_and_the_estimates_but_not_the_decision():
    at_once, late = (
        jc.simulate(SEQUENTIAL, jc.Scenario([[0.4, 0]], **delay), patients=210, **ONE_SIDE)
        for delay in ({}, {"accrual": 1, "delay": 21})
    )
    assert (at_once["efficacy"].values == late["efficacy"].values).all()
    assert (late["enrolled"].values == np.minimum(at_once["enrolled"].values + 20, 210)).all()
    curve = jc.plots.stopping({"late": late}).axes[-1].lines[0]
    expected = np.transpose([[0, 90, 160, 210], [0, *late["stop"].mean.cumsum()]])
    np.testing.assert_allclose(curve.get_xydata(), expected)
    is_early = late["enrolled"].values < 210
    assert ((at_once["effect"].values != late["effect"].values)[:, 0] == is_early).all()


@pytest.mark.long
def test_each_look_reads_just_its_responses_when_they_are_late_or_lost():
    def counts(look):
        return Decision(stops=look.data.average[0, 0] > 0, statistics=look.data.observed.sum())

    design = p.Efron(cohort=7, monitoring=Custom([20, 40, 75, 80], counts))
    scenario = jc.Scenario(
        [[0, 0]], accrual=1, delay=5, delay_distribution="exponential", missing=0.2
    )
    runs = jax.vmap(lambda i: jc.run_trial(design, scenario, patients=80, trial=i))(jnp.arange(200))
    came = (~np.isnan(runs.responses)).sum(1)
    assert set(runs.standing.look.tolist()) == {0, 1, 3}
    assert (
        runs.standing.statistics[:, 0]
        == np.minimum(np.array([20, 40, 75, 80])[runs.standing.look], came)
    ).all()
    assert (runs.data.observed.sum((1, 2)) == came).all()


@pytest.mark.long
def test_a_monitor_that_never_acts_changes_no_trial():
    design, scenario = p.Urn(cohort=3), rates(0.6, 0.3, accrual=1, delay=4)
    plain, watched = (
        jc.simulate(each, scenario, patients=50, trials=200, track=[10, 50])
        for each in (design, design.replace(monitoring=Custom([17, 50], lambda look: Decision())))
    )
    for name in "patients", "estimate", "urn", "path_allocation":
        np.testing.assert_allclose(watched[name].values, plain[name].values, 1e-12)


@pytest.mark.filterwarnings("ignore:The first look, at 30 responses")
def test_a_look_in_the_burn_in_is_warned_of_and_a_saved_run_knows_its_monitor(tmp_path):
    design, options = (
        p.Efron(burn_in=20, monitoring=Spending([30, 60])),
        {"patients": 60, "save": tmp_path / "run.npz"},
    )
    found = jc.simulate(design, rates(0.5, 0.5), trials=2048, **options)
    assert "before the burn-in of 40" in found.warnings[0]
    with pytest.raises(jc.InputError, match="was run with monitoring"):
        jc.simulate(
            design.replace(monitoring=Spending([31, 60])), rates(0.5, 0.5), trials=4096, **options
        )


@pytest.mark.parametrize("size", [6, [6, 6]])
def test_blocks_start_anew_after_a_drop(size):
    design = p.PermutedBlock(size, monitoring=Custom([15, 55], drops_the_first))
    run = jc.run_trial(design, rates(0.5, 0.5, 0.5), patients=55)
    assert (np.sort(run.arms[15:].reshape(10, 4)) == [1, 1, 2, 2]).all()


def test_the_reference_wins_over_arms_that_are_shown_worse_at_different_looks():
    design = p.PermutedBlock(3, monitoring=Spending(3))
    found = jc.simulate(design, jc.Scenario([[-2, -0.5, 0]]), patients=450)
    assert (found["winner"].values[:, 2] == found["arm_rejection"].values.all(1)).all()
    assert found["winner"].mean[2] > 0.9
