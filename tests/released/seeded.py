"""Seeded calls of the Python interface, whose results are pinned.

Rules that jump where two numbers are equal are kept away from rates, at which they often are:
there another processor's rounding could send a patient to the other arm.
"""

import jax
import jax.numpy as jnp
import pytest
from pins import summary

import jaxcara as jc
from jaxcara import analyses, monitors, procedures, rules, targets

SEX = {"sex": ["f", "m"]}
SEX_AND_AGE = SEX | {"age": [30, 50, 70]}
TWO_ARMS = {"new": [0.6, 0.3], "control": 0}
THREE_ARMS = {"low": 0.2, "high": 0.5, "control": 0}
LATE = {"accrual": 4, "delay": 3}
RANDOMLY_LATE = LATE | {"delay_distribution": "exponential"}

CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


def simulated(design, scenario, patients=200, trials=48, **options):
    options = {"patients": patients, "trials": trials, "seed": 11} | options
    return summary(jc.simulate(design, scenario, **options))


def normal(**settings):
    return jc.Scenario(TWO_ARMS, {"new": 1.3, "control": 1}, covariates=SEX, **settings)


def binary(**settings):
    return jc.Scenario({"new": 0.6, "control": 0.4}, response="binary", **settings)


def survival(**settings):
    usual = {"hazard_ratio": 0.6, "accrual": 8, "events": 90, "dropout": 0.005}
    return jc.Scenario.survival(12, **usual | settings)


def coin(**settings):
    return procedures.BiasedCoin(targets.neyman(), **{"burn_in": 5} | settings)


def rate_coin(**settings):
    return procedures.BiasedCoin(targets.rsihr(), burn_in=5, **settings)


def spending(**settings):
    return monitors.Spending([60, 110, 160], futility=-0.5, **settings)


# Each way in which responses reach a trial, as the maintainer's page lists them.


@case
def at_once():
    target = targets.compound("D", jc.weights.ChiSquare(1))
    return simulated(procedures.BiasedCoin(target, burn_in=4), normal(), track=[50, 100])


@case
def at_once_in_cohorts_with_missing_responses():
    return simulated(coin(cohort=15), normal(missing=0.1, drift=0.3))


@case
def at_once_with_looks():
    return simulated(coin(monitoring=spending()), normal(), 160)


@case
def at_once_with_looks_and_missing_responses():
    return simulated(rate_coin(monitoring=spending(), cohort=25), binary(missing=0.1))


@case
def queue_with_a_fixed_delay():
    return simulated(coin(), normal(**LATE, accrual_distribution="even"))


@case
def queue_in_cohorts_with_looks_and_missing_responses():
    design = rate_coin(cohort=12, monitoring=spending())
    return simulated(design, binary(**RANDOMLY_LATE, missing=0.1))


@case
def queue_for_an_urn():
    scenario = binary(**LATE, delay_distribution="uniform", missing=0.1)
    return simulated(procedures.PlayTheWinner(initial=5, cohort=7), scenario)


@case
def calendar():
    return simulated(rate_coin(), binary(**RANDOMLY_LATE))


@case
def calendar_in_cohorts_with_missing_responses():
    accrual = {"rates": [5, 0, 20], "changes": [6, 9]}
    late = RANDOMLY_LATE | {"accrual": accrual, "accrual_distribution": "poisson"}
    return simulated(coin(cohort=20), normal(**late, missing={"new": 0.15, "control": 0.05}))


@case
def ledger_of_late_and_missing_responses():
    return simulated(procedures.PermutedBlock([4, 6]), normal(**RANDOMLY_LATE, missing=0.1))


@case
def ledger_of_many_strata():
    covariates = {"centre": [f"c{number}" for number in range(300)], **SEX}
    scenario = jc.Scenario({"new": 0.5, "control": 0}, covariates=covariates)
    analysis = analyses.Regression(adjust=["sex"])
    return simulated(procedures.PocockSimon(), scenario, 100, analysis=analysis)


@case
def at_risk():
    return simulated(procedures.BiasedCoin(targets.least_hazard(), burn_in=20), survival())


@case
def at_risk_in_cohorts_to_a_duration():
    periods = [{"start": 4, "hazard_ratio": 0.5}]
    scenario = survival(events=None, duration=30, periods=periods, accrual_distribution="poisson")
    return simulated(procedures.Thompson(0.5, burn_in=20, cohort=25), scenario)


@case
def timeline_with_looks():
    design = procedures.PermutedBlock(4, monitoring=monitors.Spending(3, futility=-0.5))
    return simulated(design, survival(shape=1.3, covariates=SEX))


@case
def timeline_with_three_arms():
    monitor = monitors.Posterior([40, 90], 0.99, 0.1, against="reference")
    scenario = survival(hazard_ratio={"low": 0.9, "high": 0.5}, arms=list(THREE_ARMS))
    return simulated(procedures.Complete(monitoring=monitor), scenario)


# Every procedure and response.


@case
def procedures_that_balance():
    means = {"new": [0.2, 0.3, 0.4, 0.4, 0.5, 0.6], "control": 0}
    scenario = jc.Scenario(means, covariates=SEX_AND_AGE, shift={"sex": [0, 1]})
    designs = {
        "complete": procedures.Complete([2, 1]),
        "efron": procedures.Efron(),
        "pocock_simon": procedures.PocockSimon(imbalance="range"),
        "atkinson": procedures.Atkinson(),
    }
    analysis = analyses.Regression()
    return {name: simulated(one, scenario, 300, analysis=analysis) for name, one in designs.items()}


@case
def procedures_that_follow_rates():
    designs = {
        "drop_the_loser": procedures.DropTheLoser(initial=3),
        "thompson": procedures.Thompson("thall-wathen", burn_in=10, floor=0.1),
        "urn": procedures.Urn(initial=5),
    }
    return {name: simulated(design, binary()) for name, design in designs.items()}


@case
def procedures_that_follow_means():
    regression = jc.estimators.Regression("main-effects")
    designs = {
        "zhang_hu": procedures.ZhangHu(targets.bandyopadhyay_biswas(2), burn_in=5),
        "modified_atkinson": procedures.ModifiedAtkinson(residuals="moments", burn_in=5),
        "regression": coin(rule=rules.ReinforcedSmooth(), estimator=regression),
    }
    return {name: simulated(design, normal()) for name, design in designs.items()}


@case
def counts_and_times():
    means, design = {"new": 2.0, "control": 2.6}, coin(burn_in=10)
    return {
        name: simulated(design, jc.Scenario(means, response=name, better="lower"))
        for name in ("poisson", "exponential")
    }


@case
def one_trial():
    design, scenario = coin(), normal(**LATE, missing=0.1)
    with jax.enable_x64():
        run = jc.run_trial(design, scenario, patients=30, seed=5, trial=2)
    table = jc.simulate_patients(design, scenario, patients=30, seed=5, trial=2)
    tables = {name: getattr(run.data, name) for name in ("assigned", "observed", "average")}
    return {"run": run._asdict() | {"data": tables}, "table": table.to_dict("list")}


# Analyses and monitors.


@case
def analyses_of_rates():
    tests = {
        "wald": analyses.Wald(large_sample=False),
        "score": analyses.Score(margin=0.1),
        "mantel_haenszel": analyses.MantelHaenszel(),
        "regression": analyses.Regression(sides=1),
    }
    design, scenario = procedures.Complete(), binary(covariates=SEX)
    return {name: simulated(design, scenario, analysis=test) for name, test in tests.items()}


@case
def analyses_of_three_arms():
    design, scenario = procedures.Complete(), jc.Scenario(THREE_ARMS)
    return {
        name: simulated(design, scenario, analysis=analyses.Wald(comparisons=name))
        for name in ("omnibus", "dunnett", "holm", "bonferroni")
    }


@case
def posterior_monitor_with_three_arms():
    monitor = monitors.Posterior([60, 120, 200], superiority=0.97, inferiority=0.03)
    design = procedures.Thompson(0.5, burn_in=10, cohort=10, monitoring=monitor)
    return simulated(design, jc.Scenario(THREE_ARMS))


@case
def spending_functions():
    shapes = {"pocock": {}, "hwang-shih-decani": {"gamma": -2}, "kim-demets": {"rho": 3}}
    found = {}
    for name, shape in shapes.items():
        design = procedures.Complete(monitoring=spending(spending=name, binding=True, **shape))
        found[name] = simulated(
            design, binary(), 160, alpha=0.025, analysis=analyses.Score(sides=1)
        )
    return found


@case
def exact_results():
    monitored = procedures.Complete(monitoring=monitors.Spending([30, 60]))
    return {
        name: summary(jc.simulate(design, binary(), patients=60, exact=True, keep_trials=False))
        for name, design in {"coin": rate_coin(), "looks": monitored}.items()
    }


# Targets, theory and searches.


@case
def solved_targets():
    scenario = jc.Scenario(
        {"new": [0.7, 0.5], "control": [0.4, 0.45]}, response="binary", costs=[2, 1]
    )
    budget = jc.constraints.Budget(1.4)
    every = {
        "compound": targets.compound("A", jc.weights.SShaped(), floor=0.1),
        "compound_ratio": targets.compound_ratio("D", 0.3),
        "compound_loss": targets.compound_loss("D", 0.4),
        "constrained": targets.constrained("D", 0.9),
        "cost": targets.cost(0.5),
        "with_budget": targets.optimal(jc.criteria.a_optimality, constraints=[budget]),
        "play_the_winner": targets.play_the_winner(),
        "score_rsihr": targets.score_rsihr(),
    }
    solutions = {name: jc.solve(target, scenario) for name, target in every.items()}
    return {name: (each.allocation, each.multipliers) for name, each in solutions.items()} | {
        "status": {status.name: int(status) for status in jc.Status}
    }


@case
def theory():
    with pytest.warns(jc.JaxcaraWarning, match="assume that it knows the response distributions"):
        theory_of_urn = jc.urn_theory(procedures.Urn(), binary())
    return {
        "asymptotics": jc.asymptotics(coin(), normal()),
        "sensitivity": jc.sensitivity(targets.rsihr(), binary()),
        "frontier": jc.frontier(normal(), efficiencies=[0.9, 0.6], patients=200),
        "urn": theory_of_urn.limit,
    }


@case
def power_and_size():
    monitored = procedures.PermutedBlock(4, monitoring=monitors.Spending(3))
    to_a_duration = survival(events=None, duration=36, accrual={"period": 24})
    return {
        "power": jc.power(coin(), normal(), patients=200),
        "size": jc.sample_size(rate_coin(), binary(missing=0.1), power=0.8),
        "size_with_looks": jc.sample_size(monitored, binary()),
        "survival": jc.survival_size(targets.balanced(), to_a_duration),
    }


def _calibration(found):
    names = "worst_type_one_error", "critical_value", "type_one_error", "power", "mean_response"
    return {name: getattr(found, name) for name in names}


@case
def calibration():
    exact = jc.calibrate(rate_coin(), binary(), patients=40, analysis=analyses.Wald())
    options = {"patients": 200, "trials": 2000, "seed": 3, "means": [0, 1], "sds": [1, 2]}
    by_trials = jc.calibrate(coin(), jc.Scenario([[0.4, 0]]), **options)
    return {"exact": _calibration(exact), "simulated": _calibration(by_trials)}


@case
def gradients():
    design = procedures.BiasedCoin(targets.compound_loss("D", 0.3), burn_in=5)
    options = {"patients": 40, "setting": "weight"}
    found = {
        "exact": jc.gradient(design, binary(), **options),
        "simulated": jc.gradient(design, binary(), **options, exact=False, trials=500, seed=3),
    }
    return {
        kind: {name: slopes[name]["weight"] for name in ("rejection", "failures", "allocation")}
        for kind, slopes in found.items()
    }


@case
def tuning_by_formula():
    design = procedures.BiasedCoin(targets.compound_loss("D", 0.5))
    tuned = jc.tune(design, jc.Scenario([[0.5, 0]]), patients=200, trials=0)
    return {name: getattr(tuned, name) for name in ("values", "power", "mean_response")}


@case
def tuning_exactly():
    design = procedures.BiasedCoin(targets.compound_loss("D", 0.3), burn_in=3)
    scenario = jc.Scenario([[0.8, 0.3]], response="binary")
    tuned = jc.tune(design, scenario, patients=40, power=0.8)
    # A search stops near its optimum, at a step that rounding can move.
    return {
        "value": round(tuned.value, 1),
        "mean_response": [round(value, 2) for value in tuned.mean_response.values()],
        "confirmed": tuned.confirmed,
    }


# A real trial, on simulated patients.


def _findings(found):
    names = (
        *("assigned", "observed", "estimates", "overall", "by_stratum", "statistics", "p_values"),
        *("rerandomization", "conclusion", "looks", "hazard_ratio", "exposure", "curves"),
    )
    return {name: getattr(found, name) for name in names}


@case
def next_and_analyze():
    design, scenario = coin(cohort=5), normal(**RANDOMLY_LATE)
    table = jc.simulate_patients(design, scenario, patients=240, seed=4)
    patients = jc.read_patients(table, scenario)
    return {
        "replay": patients.probabilities(design)[-5:],
        "next": jc.next_patient(design, patients, {"sex": "m"}, key="a key for the pinned trial"),
        "analyze": _findings(jc.analyze(design, patients, trials=200, seed=2)),
    }


@case
def analyze_survival_times():
    design, scenario = procedures.PermutedBlock(4), survival(events=25)
    patients = jc.read_patients(jc.simulate_patients(design, scenario, patients=40), scenario)
    return _findings(jc.analyze(design, patients, trials=200, seed=2))


# Users' own functions.


@case
def own_criterion_weight_and_constraint():
    def criterion(allocation, params, care):
        benefit = (params.prevalence[:, None] * allocation * params.benefit).sum()
        return jnp.log(jc.criteria.a_optimality(allocation, params)) - care * benefit

    def variances(allocation, params):
        return params.variance / allocation

    def at_most_half(allocation, params):
        return allocation[:, 0].mean() - 0.5

    every = {
        "criterion": targets.optimal(jax.tree_util.Partial(criterion, care=2.0)),
        "constraint": targets.optimal(jc.criteria.a_optimality, constraints=[at_most_half]),
        "minimax": targets.minimax(variances),
        "weight": targets.compound(jc.criteria.d_optimality, lambda params: params.mean.max() / 2),
    }
    return {name: jc.solve(target, normal()).allocation for name, target in every.items()}


@case
def own_formula_rule_recruitment_and_quantiles():
    def rule(share, target, prevalence, stratum):
        weights = target**2 / (share + 0.1)
        return weights / weights.sum()

    def recruitment(data):
        return 1 / (10 + data.assigned.sum(axis=1))

    def logistic(level):
        return jnp.array([[0.8, 0], [0.5, 0]]) + jnp.log(level / (1 - level))

    target = targets.closed_form(lambda params: jnp.exp(params.mean / 2), floor=0.2)
    scenario = jc.Scenario.from_quantiles(logistic, recruitment=recruitment)
    found = simulated(procedures.BiasedCoin(target, rule, burn_in=5), scenario)
    return found | {"mean": scenario.params.mean, "variance": scenario.params.variance}


@case
def own_replacement_and_distribution():
    def replacement(response, arm, stratum, params):
        own = jax.nn.sigmoid(response)
        return jnp.where(jnp.arange(2) == arm, own, 1 - own)

    def distribution(level, params):
        return params.mean + 2 * (level - 0.5)

    return simulated(procedures.Urn(replacement, distribution, initial=5), normal())


@case
def own_monitor_and_test():
    def decide(look):
        wins = look.z > jnp.where(look.is_last, 1.96, 2.5)
        return monitors.Decision(wins=wins, drops=look.probability_better() < look.fraction / 2)

    def difference(data):
        variances = data.squares[0] / (data.observed[0] - 1) / data.observed[0]
        return data.average[0, 0] - data.average[0, 1], variances.sum(), data.observed.sum() - 2

    design = procedures.Complete(monitoring=monitors.Custom([0.5, 1], decide))
    return simulated(design, jc.Scenario([[0.3, 0]]), analysis=analyses.Custom(difference))


@case
def own_survival_test():
    def log_ratio(data):
        patients = data.follow_up
        is_on_arm = patients.arm == jnp.arange(2)[:, None]
        events = jnp.where(is_on_arm, patients.event, 0).sum(axis=1)
        hazards = events / jnp.where(is_on_arm, patients.time, 0).sum(axis=1)
        return jnp.log(hazards[0] / hazards[1]), (1 / events).sum()

    return simulated(procedures.Complete(), survival(), analysis=analyses.Custom(log_ratio))
