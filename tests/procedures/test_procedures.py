"""Every procedure's conformance, and the comparators against other packages and formulas."""

import runpy

import jax.numpy as jnp
import numpy as np
import pytest
import slow_procedures as slow
from cases import EVERY
from settings import ROOT, TWO_BY_TWO, Z, sweep

import jaxcara as jc
from jaxcara import procedures as p
from jaxcara.engine.replay import History, logged, replay
from jaxcara.engine.sources import Simulated

FAIR = jc.Scenario(0, arms=["a", "b"], covariates=TWO_BY_TWO)


def one_trial(design, scenario, patients=60):
    return logged(design, Simulated(scenario.truth), patients)


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.long_after_first
def test_conformance_at_two_and_three_arms(name):
    jc.check_procedure(EVERY[name])
    jc.check_procedure(
        EVERY[name], jc.Scenario(0.5, response="binary", arms=[1, 2, 3], covariates=TWO_BY_TWO)
    )


def test_the_check_covers_every_exported_procedure():
    exported = {getattr(p, name) for name in p.__all__} - {
        p.Adaptive,
        p.Choice,
        p.Procedure,
        p.TrialData,
    }
    assert {type(design) for design in EVERY.values()} == exported


@pytest.mark.parametrize(
    ("choose", "message"),
    [
        (lambda state, data: (data.observed.sum(0) / data.observed.sum(), state), "are NaN"),
        (lambda state, data: (jnp.array([0.6, 0.4]), state), "swapping the arms"),
        (lambda state, data: (jnp.full(2, 0.5), state + 0.5), "shapes and types"),
        (
            lambda state, data: (jnp.full(2, 0.5) + (data.assigned - data.observed).sum(), state),
            "with late",
        ),
    ],
)
def test_the_check_catches(choose, message):
    class Faulty(p.Procedure):
        def start(self, data):
            return jnp.zeros((), int)

        def choose(self, state, data, stratum):
            return p.Choice(*choose(state, data))

    with pytest.raises(AssertionError, match=message):
        jc.check_procedure(Faulty())


def test_a_new_procedure_takes_under_30_lines():
    path = ROOT / "examples" / "new_procedure.py"
    assert len(path.read_text().splitlines()) < 30
    share = runpy.run_path(str(path))["result"]["allocation"]
    # A two-state chain that leaves an arm with probability (1 - 0.8 rate) / 2.
    assert abs(share.mean[0, 0] - 0.68 / (0.68 + 0.36)) < Z * share.error[0, 0] + 1 / 300


@pytest.mark.parametrize(
    ("design", "overall", "in_a_stratum", "rounding"),
    [(p.PocockSimon(0.85), 1.31, 3.52, 0.005), (p.Atkinson(), 6.2, 4.5, 0.05)],
)
def test_imbalance_as_in_carat(design, overall, in_a_stratum, rounding):
    # From carat 2.2.1. Its number of runs is not known, and is taken to be no fewer than ours.
    gaps = jc.simulate(design, FAIR, patients=200, trials=4000)["patients"].values @ [1, -1]
    for values, expected in (gaps.sum(1), overall), (gaps[:, 0], in_a_stratum):
        error = np.std(values**2) / (2 * values.std() * len(values) ** 0.5)
        assert abs(values.std() - expected) < Z * 2**0.5 * error + rounding


def test_rsihr_as_in_grouprar():
    design = p.BiasedCoin(jc.targets.rsihr(), jc.rules.HuZhang(2), burn_in=10)
    result = jc.simulate(
        design, jc.Scenario([[0.7, 0.5]], response="binary"), patients=200, trials=2000
    )
    share, response = result["allocation"], result["mean_response"]
    found = [share.mean[0, 0], share.sd[0, 0], 1 - response.mean]
    errors = np.array([share.error[0, 0], share.sd_error[0, 0], response.error])
    np.testing.assert_array_less(
        abs(np.subtract(found, [0.543, 0.023, 0.391])), Z * 2**0.5 * errors + 5e-4
    )


def test_blocks_close_in_each_stratum_and_orders_are_equally_likely():
    log = one_trial(p.PermutedBlock(4, ratio=[1, 3]), FAIR, 120)
    for stratum in range(4):
        own = log.history.strata == stratum
        whole = own.sum() // 4 * 4
        assert (log.history.arms[own][:whole].reshape(-1, 4).sum(1) == 3).all()
        chances = log.probabilities[own, log.history.arms[own]][:whole]
        np.testing.assert_allclose(chances.reshape(-1, 4).prod(1), 1 / 4)
    jc.check_procedure(p.PermutedBlock(4, [1, 3]), swapped=p.PermutedBlock(4, [3, 1]))


def test_efrons_coin_is_level_half_the_time():
    counts = jc.simulate(p.Efron(2 / 3), FAIR, patients=200, trials=4000)["patients"].values
    assert abs((counts.sum(1)[:, 0] == 100).mean() - 0.5) < Z * 0.5 / 4000**0.5


@pytest.mark.parametrize("imbalance", ["squared", "range"])
@pytest.mark.parametrize("ratio", [[1, 1, 1], [3, 1, 2]])
def test_minimization_patient_by_patient(imbalance, ratio):
    scenario = jc.Scenario(0, arms=[1, 2, 3], covariates={"x": [0, 1], "y": ["a", "b", "c"]})
    due, levels = np.divide(ratio, sum(ratio)), scenario.params.grid
    measure = np.ptp if imbalance == "range" else lambda gaps: gaps @ gaps
    for chance in (1 / 3, 0.8, 1):
        log = one_trial(p.PocockSimon(chance, ratio, [2, 1], imbalance), scenario)
        strata, arms = log.history[:2]
        for i, found in enumerate(log.probabilities):
            margins = [
                np.bincount(arms[:i][levels[strata[:i], j] == levels[strata[i], j]], minlength=3)
                for j in (0, 1)
            ]
            scores = np.array(
                [
                    np.dot([2, 1], [measure(m + new - (m.sum() + 1) * due) for m in margins])
                    for new in np.eye(3)
                ]
            )
            best = due * np.isclose(scores, scores.min())
            force = {1 / 3: 0, 0.8: 0.7, 1: 1}[chance]
            np.testing.assert_allclose(
                found, force * best / best.sum() + (1 - force) * due, atol=1e-12
            )
            if np.count_nonzero(best) == 1 and ratio == [1, 1, 1]:
                assert found.max() == pytest.approx(chance)


def test_atkinson_patient_by_patient():
    z = np.random.default_rng(0).normal(size=(5, 2))
    log = one_trial(p.Atkinson(z), jc.Scenario(np.zeros((5, 3))))
    w = np.c_[np.eye(2), -np.ones(2), np.zeros((2, 2))]
    rows = np.c_[np.eye(3)[log.history.arms], z[log.history.strata]]
    for i in range(15, 60):
        spread = w @ np.linalg.inv(rows[:i].T @ rows[:i])
        v = spread @ np.c_[np.eye(3), [z[log.history.strata[i]]] * 3].T
        d = np.diag(v.T @ np.linalg.solve(spread @ w.T, v))
        np.testing.assert_allclose(log.probabilities[i], d / d.sum(), atol=1e-6)


def test_play_the_winner_patient_by_patient():
    log = one_trial(
        p.PlayTheWinner(2, "trial"),
        jc.Scenario([[0.2, 0.6, 0.5]] * 2, response="binary", better="lower"),
    )
    added = [slow.split(1 - y, arm, 3) for arm, y in zip(*log.history[1:3], strict=True)]
    balls = np.cumsum([[2, 2, 2], *added[:-1]], axis=0)
    np.testing.assert_allclose(log.probabilities, balls / balls.sum(1, keepdims=True))


@pytest.mark.filterwarnings("ignore:The test statistic is undefined")
@pytest.mark.parametrize(
    ("rates", "patients"),
    sweep([([0.7, 0.4, 0.2], 30), ([1, 1], 1500), ([0.97, 0.9], 400)], quick=[]),
)
def test_drop_the_loser_makes_the_trials_of_the_real_urn(rates, patients):
    expected = slow.drop_the_loser(np.array(rates), patients, 2000, np.random.default_rng(0))
    found = jc.simulate(
        p.DropTheLoser(), jc.Scenario([rates], response="binary"), patients=patients, trials=2000
    )["patients"]
    np.testing.assert_array_less(abs(found.mean[0] - expected.mean(0)), Z * 2**0.5 * found.error[0])
    np.testing.assert_array_less(abs(found.sd[0] - expected.std(0)), Z * 2**0.5 * found.sd_error[0])


def test_drop_the_losers_window_loses_no_count_of_immigrations():
    scenario = jc.Scenario([[0.5, 0.2], [0.9, 0.95]], response="binary")
    log, counts = one_trial(p.DropTheLoser(), scenario, 400), np.arange(200)
    chances, lost = [1.0 * (counts == 0)] * 2, np.zeros((2, 2))
    for i, (s, k, y) in enumerate(zip(*log.history[:3], strict=True)):
        balls = (1 + counts[:, None] - lost[s]).clip(0)
        one_ball = 1 / (1 + balls.sum(1))
        reached = np.linalg.solve(np.eye(200) - np.diag(one_ball[:-1], -1), chances[s])
        joint = (reached * one_ball)[:, None] * balls
        np.testing.assert_allclose(log.probabilities[i], joint.sum(0), atol=1e-12, rtol=0)
        chances[s] = joint[:, k] / joint[:, k].sum()
        lost[s, k] += 1 - y
    assert chances[0] @ counts > 64


@pytest.mark.parametrize("by", ["stratum", "trial"])
def test_zhang_hu_patient_by_patient(by):
    scenario = jc.Scenario([[0.2, 0.6], [0.7, 0.4]], response="binary")
    log = one_trial(p.ZhangHu(jc.targets.rsihr(), 1.5, by), scenario)
    cells, targets = [[[], []], [[], []]], []
    for i, (s, k, y) in enumerate(zip(*log.history[:3], strict=True)):
        roots = slow.cell_estimates(cells, lambda c: (sum(c) + 0.5) / (len(c) + 1), 0.5) ** 0.5
        targets.append(roots / roots.sum(1, keepdims=True))
        counts = np.array([[len(cell) for cell in row] for row in cells])
        if counts[s].all():
            mean, share = np.mean(targets[1:], 0)[s], counts[s] / counts[s].sum()
            if by == "trial":
                mean, share = targets[-1][log.history.strata[:i]].mean(0), counts.sum(0) / i
            expected = targets[-1][s] * (mean / share) ** 1.5
            np.testing.assert_allclose(log.probabilities[i], expected / expected.sum())
        cells[s][k].append(y)


def test_a_floor_holds_after_normalizing():
    class Fixed(p.Adaptive):
        def lean(self, state, data, stratum):
            return p.Choice(jnp.array([0.79, 0.21, 0, 0]), state)

    log = one_trial(
        Fixed(floor=[0, 0.2, 0.1, 0.15], burn_in=1, burn_in_by="trial"),
        jc.Scenario(np.zeros((3, 4))),
    )
    assert sorted(log.history.arms[:4]) == [0, 1, 2, 3]
    np.testing.assert_allclose(log.probabilities[4:], [[0.55, 0.2, 0.1, 0.15]] * 56)


def test_cohorts_and_late_responses_are_heard_when_due():
    params = jc.Scenario([[0.5, 0.5]], response="binary").params
    times = np.array([1, 9, 3, 4.5, 5, 6, 7, 99])
    history = History(
        np.zeros(8, int), np.zeros(8, int), np.array([1, 1, 1, 1, np.nan, 1, 1, 1]), times
    )
    for cohort, heard in (None, [0, 1, 1, 2, 2, 3, 4, 5]), (3, [0, 0, 0, 2, 2, 2, 4, 4]):
        log = replay(p.PlayTheWinner(cohort=cohort), params, history)
        np.testing.assert_allclose(1 / log.probabilities[:, 1] - 2, heard, atol=1e-12)
        assert log.trial.data.observed.sum() == 7


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: p.PermutedBlock(5), "cannot be split 1:1"),
        (lambda: p.PocockSimon(0.3), "from 1/2 to 1"),
        (lambda: p.PocockSimon(weights=[1, 2, 3]), "weights needs 2"),
        (lambda: p.Efron(floor=0.6), "add up to 1.2"),
        (lambda: p.Efron(by="strata"), "Did you mean 'stratum'"),
        (p.DropTheLoser, "needs a binary response"),
        (p.Urn, "needs a binary response"),
        (lambda: p.Atkinson([1, 2]), "needs 4 rows"),
        (
            lambda: p.Urn(lambda y, arm, s, params: jnp.ones(2) * (1 + y**2)),
            "same positive number of balls",
        ),
        (lambda: p.Urn(lambda y, arm, s, params: jnp.array([y, 1 - y])), "negative"),
        (
            lambda: p.BiasedCoin(jc.targets.neyman(), estimator=jc.estimators.Kernel(1)),
            "three or more numbers",
        ),
    ],
)
def test_refusals(make, message):
    with pytest.raises(jc.InputError, match=message):
        jc.simulate(make(), FAIR, patients=10)
