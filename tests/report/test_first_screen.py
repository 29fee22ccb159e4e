"""The first screen's rules, on simulations whose rates are made up."""

import numpy as np
import pytest
from first_screen import check_first_screen
from made_up import EACH_ARM, made_up, printed, screen, share

import jaxcara as jc
from jaxcara.monitors import Posterior, Spending
from jaxcara.procedures import Thompson
from jaxcara.report import figures
from jaxcara.report.page import paired_changes
from jaxcara.report.priors import prior_by_arm, prior_in_words

NULL, EFFECT = [0.3, 0.3], [0.5, 0.3]
BEST = Posterior([60, 120], superiority=0.986)


@pytest.mark.parametrize("rates", [(0.03, 0.09, 0.05), (0.09, 0.05, 0.03), (0.05, 0.03, 0.09)])
def test_the_worst_null_is_shown(rates):
    text = screen({("d", f"n{i}"): made_up(NULL, rate) for i, rate in enumerate(rates)})
    assert " d 9.0% ! " in text
    assert f"above the level of 5% for d (9.0% in 'n{rates.index(0.09)}')" in text


def test_an_inflated_design_is_never_the_most_powerful():
    rates = {"loose": (0.12, 0.95), "valid": (0.05, 0.85), "weak": (0.05, 0.7)}
    results = {}
    for design, (level, power) in rates.items():
        results |= {(design, "n"): made_up(NULL, level), (design, "e"): made_up(EFFECT, power)}
    assert "Power is lower for weak (70%) than for valid (85%)." in screen(results)


def test_a_tie_for_the_best_counts_as_a_null():
    results = {
        ("d", "null"): made_up([0.5, 0.5, 0.5], 0.04, monitor=BEST),
        ("d", "one"): made_up([0.5, 0.5, 0.7], 0.9, 0.89, error=0.01, monitor=BEST),
    }
    assert "may be higher: no scenario has a tie for the best" in screen(results)
    results["d", "two"] = made_up([0.5, 0.7, 0.7], 0.11, 0, error=0.11, monitor=BEST)
    text = screen(results)
    assert " d 11.0% ! 89.0% " in text
    assert "No win would be right in the scenario 'two'" in text
    assert "family-wise error 0.110" in text


def test_wins_for_the_wrong_arm_are_not_power_even_after_calibration():
    """The null's statistics run evenly up to 3.84 / 0.9, so its upper 5% point is 0.95 of that."""
    results = {("d", "n"): made_up(NULL, 0.1), ("d", "e"): made_up([0.31, 0.3], 0.2, 0.12)}
    text = screen(results)
    assert "calibrated power failures avoided sample size" in text
    assert " d 10.0% ! 12.0% 12.0% " in text
    assert "Some trials of d (8%) reject without favouring a truly better arm" in text
    assert "power 0.120 (0.010)" in text
    effect = printed(results)[1][1]
    assert effect["calibrated_rejection_rate"] == pytest.approx(1 - 0.8 * 0.95 / 0.9, abs=0.002)
    axes = figures.power_and_benefit({"d": results["d", "e"]}).axes[0]
    assert (axes.get_ylabel(), *axes.lines[0].get_ydata()) == ("power", 0.12)


@pytest.mark.parametrize(("better", "sign"), [("higher", 1), ("lower", -1)])
def test_failures_avoided_are_counted_over_one_horizon_in_every_table(better, sign):
    """Equal shares would give 120 patients a mean of 0.5. The slow design favours the better."""
    means, options = [0.5 + 0.1 * sign, 0.5 - 0.1 * sign], {"monitor": BEST, "better": better}
    own = {
        "slow": made_up(
            means,
            0.9,
            0.8,
            enrolled=100,
            shares=[0.6, 0.4],
            horizon_response=0.5 + sign / 30,
            **options,
        ),
        "equal": made_up(means, 0.9, enrolled=60, horizon_response=0.5 + sign / 20, **options),
    }
    text = screen({(design, "e"): result for design, result in own.items()})
    assert " slow - 80.0% +4.0 100 120 equal - 90.0% +6.0 60 120 " in text
    assert " failures avoided +4.0 +6.0 " in text
    table = paired_changes(own, {"slow": "equal", "equal": "equal"})
    assert table.headers == ["design", "comparator", "power", "failures avoided", "sample size"]
    assert table.rows == [["slow", "equal", "-0.100 (0.009)", "-2", "+40"]]
    drawn = figures.power_and_benefit(own).axes[0].lines[0].get_xdata()
    assert list(drawn) == pytest.approx([0.5 + sign / 30])


def test_those_spared_come_from_the_strata_by_their_prevalence():
    """Equal shares give a mean of 0.9 * 0.2 + 0.1 * 0.8 = 0.26."""
    strata = {"prevalence": [0.9, 0.1], "covariates": {"stage": ["early", "late"]}}
    scenario = jc.Scenario([[0.3, 0.1], [0.9, 0.7]], response="binary", **strata)
    options = {"analysis": EACH_ARM.replace(adjust=[0], sides=1), "monitor": BEST}
    result = made_up(scenario, 0.9, enrolled=60, horizon_response=0.31, **options)
    text = screen({("d", "e"): result})
    assert " d - 90.0% +6.0 60 120 " in text
    assert "where arm 2 would win, the trial ends with no rejection; the prior is flat on" in text


def test_a_survival_trial_counts_the_patients_who_enrol_before_it_ends():
    """The mean times are the medians over log 2, and a quarter more get the longer."""
    scenario = jc.Scenario.survival([[18, 12]], accrual=10, events=80).for_size(120)
    course = {"enrolled": 100, "events": 80, "arm_events": [[50, 30]], "duration": 30}
    options = {"analysis": jc.analyses.LogRank(adjust=[]), "short_of_events": share(0.02)}
    text = screen({("d", "e"): made_up(scenario, 0.9, shares=[0.75, 0.25], **course, **options)})
    assert f" d - 90.0% {0.25 * 6 / np.log(2):+.2f} 100 120 80 30.0 " in text
    assert "Some trials of d never reach their events." in text


def test_the_critical_value_suits_the_worst_null_of_the_same_test():
    """Statistics run evenly up to 3.84 / (1 - rate), and the critical value is 0.95 of that."""
    results = {
        ("d", "mild"): made_up(NULL, 0.1),
        ("d", "worst"): made_up(NULL, 0.2),
        ("d", "other test"): made_up(NULL, 0.5, analysis=jc.analyses.Score(adjust=[])),
        ("d", "e"): made_up(EFFECT, 0.9),
    }
    found = printed(results)[1][-1]["calibrated_critical_value"]
    assert found == pytest.approx(0.95 * 3.84 / 0.8, abs=0.01)


def test_the_rule_and_the_priors_are_stated():
    monitor = BEST.replace(prior=[[1, 2], [3, 4]], inferiority=0.01)
    text = screen({("d", "e"): made_up(EFFECT, 0.9, monitor=monitor)}, d=Thompson())
    assert (
        "Stopping rule: the posterior probability of being the best, with looks at 60 and 120 "
        "responses; an arm wins above 0.986; an arm is dropped below 0.01; the prior is Beta(1, 2) "
        "for arm 1, Beta(3, 4) for arm 2. Prior for the allocation: Beta(1, 1) for each arm."
    ) in text


@pytest.mark.parametrize(
    ("response", "prior", "words"),
    [
        ("poisson", None, "Gamma(shape 0.5, rate 0) on the mean"),
        ("survival", [1, 12], "Gamma(shape 1, rate 12) on the hazard"),
        ("normal", None, "flat on the mean and the log SD"),
        (
            "normal",
            [0, 2, 5],
            "centred on a mean of 0 and an SD of 2 with the weight of 5 patients",
        ),
    ],
)
def test_each_kind_of_prior_has_its_words(response, prior, words):
    rows = prior_by_arm(prior, response, 2)
    assert prior_in_words(rows, response, "ab") == f"{words} for each arm"


@pytest.mark.parametrize("bounds", [{}, {"inferiority": 0.01}, {"superiority": [0.9999, 0.9]}])
def test_a_probabilitys_bounds_are_drawn_inside_their_axes(bounds):
    monitor = BEST.replace(**bounds)
    axes = jc.plots.stopping({"d": made_up(EFFECT, 0.9, monitor=monitor)}).axes[0]
    low, high = axes.get_ylim()
    drawn = np.concatenate([line.get_ydata() for line in axes.lines])
    assert low < min(np.nanmin(drawn), 0.5) <= np.nanmax(drawn) < high < 1
    assert np.max(monitor.superiority) == np.nanmax(drawn) == axes.get_yticks()[-1]


def random_study(rng):
    arms, better = rng.integers(2, 4), rng.choice(["higher", "lower"])
    truths = [np.full(arms, 0.4), *rng.choice([0.2, 0.4, 0.6], (3, arms))]
    truths = [truths[i] for i in rng.permutation(4)[: rng.integers(1, 5)]]
    one_sided = EACH_ARM.replace(sides=1)
    kinds = [
        (EACH_ARM, None),
        (one_sided, None),
        (EACH_ARM.replace(comparisons="omnibus"), None),
        (one_sided.replace(margin=0.2), None),
        (EACH_ARM, BEST),
        (one_sided, BEST.replace(against="reference", after_win="continue")),
        (one_sided, Spending([60, 120], "kim-demets", futility=0, alpha=0.04)),
    ]
    results, designs, rates = {}, {}, [0.03, 0.05, 0.09, 0.6, 0.7, 0.85, 0.995]
    for design in "abc"[: rng.integers(1, 4)]:
        analysis, monitor = kinds[rng.integers(len(kinds))]
        designs[design] = Thompson(burn_in=rng.choice([0, 35, 45]), prior=[1, rng.integers(1, 3)])
        for i, means in enumerate(truths):
            rejects = rng.choice(rates)
            results[design, f"s{i}"] = made_up(
                list(means),
                rejects,
                rejects * rng.choice([1, 1, 0.9]),
                error=rng.choice(rates[:3]),
                analysis=analysis,
                monitor=monitor,
                better=str(better),
                shares=rng.dirichlet(np.full(arms, 10)),
                skewed_to_worse=share(rng.choice([0, 0.09, 0.11])),
                unconverged=share(rng.choice([0, 0, 0, 0.001])),
                statistic=np.where(
                    share(rng.choice([0, 0.009, 0.02])), np.nan, rng.chisquare(1, 1000)
                ),
                **({"enrolled": rng.uniform(60, 120)} if monitor else {}),
            )
    return results, designs


def test_the_screen_of_any_study_follows_from_its_json():
    rng, texts = np.random.default_rng(0), ""
    for _ in range(40):
        results, designs = random_study(rng)
        texts += screen(results, **designs)
    reached = "not checked", "show harm", "burn-in", "solves failed", "ends well ahead", "is lower"
    assert [part for part in reached if part not in texts] == []


def test_power_is_remarked_on_only_if_every_design_has_it():
    results = {(design, "e"): made_up([0.1, 0.9], 0.995) for design in "ab"}
    assert "Every design has a power of 99% or more" in screen(results)
    results["c", "e"] = made_up([0.1, 0.9], 0, analysis=EACH_ARM.replace(sides=1))
    assert "Every design" not in screen(results)


@pytest.mark.parametrize(
    ("true", "false"),
    [
        ("85.0%", "86.0%"),
        (" 0.0  ", "+0.1  "),
        ("- In the", "- It is good.\n- In the"),
        ("no type", "a type"),
    ],
)
def test_the_check_fails_on_a_false_screen(true, false):
    text, results = printed({("d", "n"): made_up(NULL, 0.05), ("d", "e"): made_up(EFFECT, 0.85)})
    assert true in text
    with pytest.raises(AssertionError):
        check_first_screen(text.replace(true, false, 1), results)
