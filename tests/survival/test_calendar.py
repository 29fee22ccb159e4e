"""What a design knows at each arrival, and what a look sees."""

import numpy as np
import pytest
from scipy import stats
from settings import Z
from slow_survival import as_of, least_hazard, log_rank_z, totals_before

import jaxcara as jc

pytestmark = pytest.mark.usefixtures("without_rerandomization")
p, survival = jc.procedures, jc.Scenario.survival
ARMS = ["a", "b", "c"]
PAUSED = {"rates": [6, 0, 12], "changes": [4, 7]}
SCENARIO = survival(
    dict(zip(ARMS, [9, 2, 4], strict=True)),
    shape=1.3,
    dropout=0.03,
    accrual=PAUSED,
    accrual_distribution="poisson",
    events=75,
)
COIN = p.BiasedCoin(jc.targets.least_hazard(), jc.rules.Plain(), burn_in=2)


def chances(table):
    return table.filter(like="probability").values


@pytest.mark.long
def test_a_coin_sees_the_events_and_the_time_at_risk_so_far_and_replay_agrees():
    table = jc.simulate_patients(COIN, SCENARIO, patients=120, trial=3)
    expected = [least_hazard(*totals_before(table, i, ARMS)) for i in range(6, len(table))]
    np.testing.assert_allclose(chances(table)[6:], expected, rtol=1e-9)
    replayed = jc.read_patients(table, SCENARIO).probabilities(COIN)
    np.testing.assert_allclose(replayed, chances(table), rtol=1e-9)

    # At the next arrival, the table holds what was known then.
    known = as_of(table, table.enrolled[80]).iloc[:80]
    found = jc.next_patient(COIN, jc.read_patients(known, SCENARIO))
    np.testing.assert_allclose(found.probabilities, chances(table)[80], rtol=1e-9)
    np.testing.assert_allclose(found.exposure[0], totals_before(table, 80, ARMS)[2])

    batch = jc.simulate(COIN, SCENARIO.for_size(120), patients=120, trials=50)
    np.testing.assert_array_equal(batch["patients"].values[3, 0], table.arm.value_counts()[ARMS])
    np.testing.assert_array_equal(batch["arm_events"].values[3], table.groupby("arm").event.sum())
    assert batch["duration"].values[3] == pytest.approx((table.enrolled + table.response).max())
    assert batch["predictability"].values[3] == pytest.approx(chances(table).max(1).mean())


def test_changing_a_patients_future_changes_no_earlier_probability():
    table, rng = jc.simulate_patients(COIN, SCENARIO, patients=120), np.random.default_rng(0)
    before = jc.read_patients(table, SCENARIO).probabilities(COIN)
    for arrival in range(25, 90, 8):
        now = table.enrolled[arrival]
        is_open = table.enrolled + table.response > now
        later = (now - table.enrolled).clip(0) + rng.exponential(1, len(table))
        changed = table.assign(
            response=later.where(is_open, table.response), event=table.event ^ is_open
        )
        after = jc.read_patients(changed, SCENARIO).probabilities(COIN)
        np.testing.assert_array_equal(after[: arrival + 1], before[: arrival + 1])
        assert abs(after - before).max() > 0.01


def test_thompson_has_a_gamma_prior_on_the_hazard_and_takes_cohorts():
    design, scenario = p.Thompson(prior=[1, 5], cohort=4), survival([[9, 4]], accrual=3)
    table = jc.simulate_patients(design, scenario, patients=60)
    for patient in range(60):
        _, events, at_risk = totals_before(table, patient - patient % 4, scenario.arms)
        # Of two gammas at one rate, the first's part of their sum is a beta.
        expected = stats.beta.cdf((5 + at_risk[0]) / (10 + at_risk.sum()), *(1 + events))
        assert chances(table)[patient, 0] == pytest.approx(expected, abs=1e-4)


@pytest.mark.long
def test_looks_read_the_log_rank_test_at_their_events_and_drop_arms():
    monitor = jc.monitors.Spending([25, 50, 75], futility=-0.5)
    design, test = p.PermutedBlock(3, monitoring=monitor), jc.analyses.LogRank(sides=1)
    options = {"alpha": 0.025, "analysis": test}
    result = jc.simulate(design, SCENARIO, patients=120, trials=12, **options)
    dropped_in_time = 0
    for trial in range(12):
        table = jc.simulate_patients(design, SCENARIO, patients=120, trial=trial, **options)
        dates = np.sort((table.enrolled + table.response)[table.event > 0])
        active, look = {"a", "b"}, -1
        wins = set()
        while active and not wins and look < 2:
            look += 1
            known = as_of(table, dates[25 * look + 24])
            z = {arm: log_rank_z(known, arm, "c") for arm in active}
            wins = {arm for arm in z if z[arm] >= result.boundaries[look]}
            active -= {arm for arm in z if z[arm] <= -0.5 and look < 2}
            assert set(table.arm[len(known) :]) <= active | {"c"}
            dropped_in_time += len(active) == 1 and len(known) < len(table)
        assert (len(dates), len(known)) == (25 * look + 25, len(table))
        assert result["stop"].values[trial].argmax() == look
        assert set(np.compress(result["winner"].values[trial], ARMS)) == wins
        assert result["enrolled"].values[trial] == len(table)
    assert dropped_in_time > 3

    with pytest.warns(jc.JaxcaraWarning, match="no allowance for the looks"):
        found = jc.analyze(design, jc.read_patients(table, SCENARIO), trials=50, **options)
    assert len(found.looks) == look + 1
    assert found.looks[0].statistics[0] == pytest.approx(
        log_rank_z(as_of(table, dates[24]), "a", "c")
    )
    assert found.looks[-1].statistics[0] == pytest.approx(z["a"])
    with pytest.raises(jc.InputError, match="needs the times of enrolment"):
        jc.analyze(design, jc.read_patients(table.drop(columns="enrolled"), SCENARIO), **options)


def test_accrual_with_a_pause_serves_a_late_response_too():
    scenario, design = (
        jc.Scenario([[0.8, 0.3]], response="binary", accrual=PAUSED, delay=2),
        p.Thompson(),
    )
    table = jc.simulate_patients(design, scenario, patients=60)
    expected = np.r_[np.arange(1, 25) / 6, 7 + np.arange(1, 37) / 12]
    np.testing.assert_allclose(table.enrolled, expected)
    np.testing.assert_allclose(table.responded, expected + 2, atol=1e-6)
    # The pause is longer than the delay, so the first patient after it knows every response.
    undated = jc.read_patients(table[["arm", "response"]], scenario).probabilities(design)
    assert chances(table)[24] == pytest.approx(undated[24])
    assert abs(chances(table)[[23, 25]] - undated[[23, 25]]).min() > 1e-6
    np.testing.assert_allclose(
        jc.read_patients(table, scenario).probabilities(design), chances(table)
    )


def test_times_dropout_and_arrivals_follow_their_distributions():
    scenario = survival(
        6,
        shape=1.5,
        periods=[{"start": 3, "hazard_ratio": 0.4}, {"start": 8, "median": 4}],
        dropout={"new": 0.05, "control": 0},
        accrual={"rates": [500, 0, 1500], "changes": [2, 5]},
        accrual_distribution="poisson",
    )
    table = jc.simulate_patients(p.Complete(), scenario, patients=8000)

    def cumulative(t, ratio):
        first, second, third = (
            np.clip(t, *ends) ** 1.5 - ends[0] ** 1.5 for ends in [(0, 3), (3, 8), (8, 99)]
        )
        return np.log(2) * ((first + ratio * second) / 6**1.5 + ratio * third / 4**1.5)

    # The cumulative hazard of leaving, at the time of leaving, is a standard exponential.
    for arm, ratio, dropout in ("new", 0.4, 0.05), ("control", 1, 0):
        own = table[table.arm == arm]
        hazard = cumulative(own.response, ratio) + dropout * own.response
        assert stats.kstest(hazard, "expon").pvalue > 1e-4
        lost = dropout * own.response.sum()
        assert abs((1 - own.event).sum() - lost) <= Z * lost**0.5
    expected = 500 * table.enrolled.clip(0, 2) + 1500 * (table.enrolled - 5).clip(0)
    assert stats.kstest(np.diff(expected), "expon").pvalue > 1e-4
    assert not table.enrolled.between(2, 5).any()


def test_procedures_that_need_complete_responses_are_refused():
    for design in p.Urn(), p.Robust():
        with pytest.raises(jc.InputError, match="learns from each complete response"):
            jc.simulate(design, SCENARIO, patients=120)
