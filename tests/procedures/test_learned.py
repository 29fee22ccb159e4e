"""The learned rule, against a slow copy that is written from its docstring."""

import numpy as np
import pandas
import pytest

import jaxcara as jc
from jaxcara.procedures import Learned

WEIGHTS = np.random.default_rng(3).normal(size=(5, 6))
SEX = {"sex": ["f", "m"]}


def squash(x):
    return x / np.sqrt(1 + x * x)


def slow_z(known, strata, arms, is_normal):
    """`known` has rows of stratum, arm and response."""
    by_stratum = [known[known[:, 0] == s] for s in range(strata)]
    squares = [((y[:, 2] - y[:, 2].mean()) ** 2).sum() if len(y) else 0 for y in by_stratum]
    freedom = [max(len(y) - 1, 0) for y in by_stratum]
    lead, variance = np.zeros((2, strata, arms))
    for s, rows in enumerate(by_stratum):

        def spread(y, s=s):
            if not is_normal:
                return squares[s] / freedom[s]
            return (len(y) * y.var() + 2 * sum(squares) / sum(freedom)) / (len(y) + 1)

        cells = [rows[rows[:, 1] == arm, 2] for arm in range(arms)]
        for arm, own in enumerate(cells):
            rest = [y for other, y in enumerate(cells) if other != arm and len(y)]
            if len(own) and rest:
                others = np.concatenate(rest)
                lead[s, arm] = own.mean() - others.mean()
                of_rest = sum(len(y) * spread(y) for y in rest) / len(others) ** 2
                variance[s, arm] = spread(own) / len(own) + of_rest
    sizes = np.array([len(y) for y in by_stratum])
    with np.errstate(invalid="ignore"):
        overall = sizes @ lead / np.sqrt(sizes**2 @ variance)
        return np.nan_to_num(lead / np.sqrt(variance)), np.nan_to_num(overall)


def slow_probabilities(rows, scenario, floor, cohort):
    layout, found = scenario.params.layout, []
    for i, stratum in enumerate(rows[:, 0].astype(int)):
        known = rows[: i // cohort * cohort]
        z, overall = slow_z(known, *layout.shape, layout.family.name == "normal")
        counts = np.bincount(rows[:i][rows[:i, 0] == stratum, 1].astype(int), minlength=layout.arms)
        summaries = [
            4 * squash(layout.direction * z[stratum] / 4),
            4 * squash(layout.direction * overall / 4),
            2 * (layout.arms * counts - counts.sum()) / (counts.sum() + layout.arms),
            np.full(layout.arms, 4 * i / len(rows) - 2),
        ]
        odds = np.exp(
            squash(np.transpose(summaries) @ WEIGHTS[:, :4].T + WEIGHTS[:, 4]) @ WEIGHTS[:, 5]
        )
        found.append(floor + (1 - np.sum(floor)) * odds / odds.sum())
    return found


@pytest.mark.long_after_first
@pytest.mark.parametrize(
    ("scenario", "cohort"),
    [
        (jc.Scenario({"a": 1, "b": 0, "c": 0.5}, {"a": 1, "b": 2, "c": 3}, covariates=SEX), 1),
        (
            jc.Scenario(
                {"a": [0.9, 0.5], "b": 0.1}, response="binary", covariates=SEX, better="lower"
            ),
            5,
        ),
        (
            jc.Scenario(
                {"a": 0.2, "b": 1}, response="poisson", covariates=SEX, prevalence=[0.9, 0.1]
            ),
            1,
        ),
    ],
)
def test_its_probabilities_are_those_of_the_formula(scenario, cohort):
    floor = np.linspace(0.05, 0.1, len(scenario.arms))
    design = Learned(WEIGHTS, floor=floor, cohort=cohort)
    table = jc.simulate_patients(design, scenario, patients=50, seed=1)
    rows = np.c_[table["sex"] == "m", table["arm"].map(scenario.arms.index), table["response"]]
    expected = slow_probabilities(rows.astype(float), scenario, floor, cohort)
    np.testing.assert_allclose(table.filter(like="probability"), expected, atol=1e-9)


def chances_after(arms, responses, trial):
    table = pandas.DataFrame({"arm": arms, "response": responses})
    return jc.next_patient(
        Learned(WEIGHTS, patients=40), jc.read_patients(table, trial)
    ).probabilities


def test_it_treats_the_arms_alike_and_ignores_the_units():
    rng, trial = np.random.default_rng(0), jc.Scenario({"a": 0, "b": 0, "c": 0})
    arms, responses = rng.integers(3, size=20), rng.normal(size=20)
    found = chances_after(np.array(["a", "b", "c"])[arms], responses, trial)
    renamed = chances_after(np.array(["c", "a", "b"])[arms], 1000 + 50 * responses, trial)
    np.testing.assert_allclose(renamed[[2, 0, 1]], found, atol=1e-9)
    assert np.ptp(found) > 0.05


@pytest.mark.filterwarnings("ignore:.*(same|only|equal)")
def test_equal_responses_are_no_evidence():
    trial = jc.Scenario({"a": 0, "b": 0})
    arms = ["a"] * 3 + ["b"] * 7
    np.testing.assert_allclose(
        chances_after(arms, [0.1] * 10, trial), chances_after(arms, [0.0] * 10, trial), atol=0.01
    )


@pytest.mark.long
def test_for_survival_times_it_reads_petos_z():
    scenario = jc.Scenario.survival({"a": 20, "b": 5}, accrual=1)
    result = jc.simulate(Learned([[1, 0, 0, 0, 0, 3]]), scenario, patients=150, trials=200)
    assert result.allocation_mean[0, 0] > 0.75
    table = pandas.DataFrame(
        {"arm": [*"aaabbb"], "response": [9, 8, 7, 3, 2, 1], "event": [1, 0, 0, 1, 1, 1]}
    )
    design = Learned([[1, 0, 0, 0, 0, 3]], patients=40, floor=0)
    found = jc.next_patient(design, jc.read_patients(table, scenario)).probabilities
    # Of four events, an arm with 24 of the 30 units of time expects 3.2.
    z = (3.2 - 1) / np.sqrt(4 * 0.8 * 0.2)
    assert found[0] == pytest.approx(1 / (1 + np.exp(-6 * squash(4 * squash(z / 4)))))


def test_untrained_it_is_refused_with_the_command_that_trains_it():
    with pytest.raises(jc.InputError, match=r"untrained.*jaxcara tune .* --output"):
        jc.simulate(Learned(), jc.Scenario([[1, 0]]), patients=20)


@pytest.mark.parametrize(
    "weights", [[1, 2, 3, 4, 5, 6], [[1, 2, 3]], np.ones((65, 6)), 1.0, [[1e9] * 6]]
)
def test_weights_of_another_form_are_refused(weights):
    with pytest.raises(jc.InputError, match="weights"):
        Learned(weights)


def test_the_plot_shows_the_rules_own_probabilities():
    figure = jc.plots.learned_rule(Learned(WEIGHTS, floor=0.1), jc.Scenario([[1, 0]]))
    # This is an arm with three quarters of the patients, halfway through the trial.
    z, drawn = figure.axes[2].lines[1].get_data()
    lead = 4 * squash(z / 4)

    def score(sign):
        x = np.c_[sign * lead, sign * lead, sign + 0 * z, 0 * z]
        return squash(x @ WEIGHTS[:, :4].T + WEIGHTS[:, 4]) @ WEIGHTS[:, 5]

    np.testing.assert_allclose(drawn, 0.1 + 0.8 / (1 + np.exp(score(-1) - score(1))))
