"""Users' subclasses that override the public hooks, with the seeded results that are pinned.

Each override changes a pinned result, so a hook that is no longer called, or that is called with
other arguments, shows as a difference.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pins import summary
from seeded import LATE, THREE_ARMS, binary, case, normal, simulated, survival

import jaxcara as jc
from jaxcara.procedures import Choice


def refusal(call, *arguments, **options):
    """Whether a subclass's own error reaches the caller."""
    with pytest.raises(jc.InputError) as caught:
        call(*arguments, **options)
    return "my own refusal" in str(caught.value)


class Bookkeeper(jc.procedures.Procedure):
    """It leans toward the arms with the best recent responses, and counts what it is told."""

    memory: float
    cohort: int = 10
    planned: float = 0.0
    arm_count: float = 0.0

    keeps_responses = True
    has_large_state = True
    is_local = True

    def check(self, params):
        if params.layout.better == "lower":
            raise jc.InputError("my own refusal")

    def for_trial(self, params):
        return super().for_trial(params).replace(arm_count=float(params.layout.arms))

    def for_size(self, patients):
        return super().for_size(patients).replace(planned=float(patients))

    def start(self, data):
        counts = dict.fromkeys(("assignments", "responses", "cohorts", "drops"), jnp.zeros(()))
        return counts | {"recent": jnp.zeros(data.layout.arms), "kept": jnp.zeros(data.capacity)}

    def choose(self, state, data, stratum):
        progress = data.assigned.sum() / self.planned
        return Choice(jax.nn.softmax(state["recent"] * progress / self.arm_count), state)

    def record_assignment(self, state, data, stratum, arm):
        return state | {"assignments": state["assignments"] + data.assigned[stratum, arm]}

    def record_response(self, state, data, stratum, arm, response):
        recent = state["recent"].at[arm].multiply(self.memory).at[arm].add(response)
        kept = state["kept"].at[state["responses"].astype(int)].set(response)
        return state | {"responses": state["responses"] + 1, "recent": recent, "kept": kept}

    def record_cohort(self, state, data):
        return state | {"cohorts": state["cohorts"] + data.observed.sum()}

    def record_drop(self, state, data):
        return state | {"drops": (~data.active).sum().astype(float)}

    def measures(self, state):
        found = {name: state[name] for name in ("assignments", "responses", "cohorts", "drops")}
        return {f"my_{name}": value for name, value in found.items()} | {
            "my_fifth_response": state["kept"][4]
        }

    def aim(self):
        return jc.targets.fixed([1, 2, 1])


class Stepwise(jc.monitors.Monitor):
    """Bounds of its own, with a futility bound that does not bind, and a way to be calibrated."""

    name = "stepwise"

    height: float = 2.2
    futility: float = 0.0
    harm: float = -3.0

    def resized(self, responses):
        return super().resized(responses - 10)

    def for_size(self, patients):
        return super().for_size(patients).replace(futility=min(self.futility, -patients / 1000))

    def analysis_for(self, analysis, outline):
        return super().analysis_for(analysis.replace(adjust=[]), outline)

    def boundaries(self, analysis, outline, alpha, held, ends):
        return self.height * (self.looks[-1] / np.asarray(held)) ** 0.25

    def limits(self, number, is_planned, is_last, boundary):
        return boundary, jnp.where(is_planned & ~is_last, self.futility + number / 4, -jnp.inf)

    def decide(self, look):
        to_win, to_drop = self.limits(look.number, look.is_planned, look.is_last, look.boundary)
        wins = look.z > to_win
        stops = (wins & look.active[:-1]).any() & (look.data.observed.sum() > 60)
        return jc.monitors.Decision(wins, look.z < to_drop, stops, look.z + 1, look.z < self.harm)

    def unbound(self):
        return self.replace(futility=-10.0)

    def loosened(self, factor, alpha):
        return self.replace(height=self.height - float(np.log(factor)) / 2.5)

    def loosest(self, alpha):
        return 3.0

    def settings(self):
        return super().settings() | {"height": self.height}


class Cautious(jc.analyses.Wald):
    """Wald's test, with a mark left at each step from the cells to the conclusion."""

    name = "cautious"
    title = "cautious Wald"

    inflation: float = 1.2

    def for_trial(self, outline):
        return super().for_trial(outline).replace(inflation=1 + outline.layout.arms / 10)

    def cells(self, data):
        return super().cells(data.replace(squares=1.05 * data.squares))

    def contrasts(self, cells, null=None):
        found = super().contrasts(cells, null)
        return found._replace(covariance=self.inflation * found.covariance)

    def jointly(self, cells):
        found = super().jointly(cells)
        return found._replace(gap=1.01 * found.gap)

    def against(self, data, null):
        found = super().against(data, null)
        return found._replace(estimate=found.estimate + 0.02)

    def together(self, data):
        found = super().together(data)
        return found._replace(gap=1.03 * found.gap)

    def tested(self, data):
        found = super().tested(data)
        return found._replace(gap=1.04 * found.gap)

    def evidence(self, data):
        found = super().evidence(data)
        return found._replace(statistic=found.statistic + 0.05)

    def judge(self, evidence, alpha, only_decides=False):
        return super().judge(evidence, alpha / 4, only_decides)


@case
def subclassed_procedure_monitor_and_analysis():
    design = Bookkeeper(0.7, monitoring=Stepwise([0.3, 0.6, 1]))
    scenario = jc.Scenario(THREE_ARMS, **LATE, missing=0.03)
    result = jc.simulate(design, scenario, patients=200, trials=48, analysis=Cautious(sides=1))
    lower = jc.Scenario(THREE_ARMS, better="lower")
    return summary(result) | {
        "settings": result.monitoring.settings(),
        "refuses": refusal(jc.simulate, design, lower, patients=200),
    }


@case
def subclassed_analysis():
    design, scenario = jc.procedures.Complete(), jc.Scenario(THREE_ARMS)
    return {
        "omnibus": simulated(design, scenario, analysis=Cautious()),
        "size": jc.sample_size(design, jc.Scenario([[0.4, 0]]), analysis=Cautious()),
    }


@case
def subclassed_monitor_in_a_search_and_a_real_trial():
    design = jc.procedures.Complete(monitoring=Stepwise([30, 60], harm=-100.0))
    test = jc.analyses.Score(sides=1)
    found = jc.calibrate(design, binary(), patients=60, analysis=test)
    null = jc.Scenario([[0.1, 0]])
    table = jc.simulate_patients(jc.procedures.Complete(), null, patients=30)
    with pytest.warns(jc.JaxcaraWarning, match="no allowance for the looks"):
        looks = jc.analyze(design, jc.read_patients(table, null), trials=100, analysis=test).looks
    return {"settings": found.monitoring.settings(), "level": found.type_one_error, "looks": looks}


class Counter(jc.procedures.Procedure):
    """Its state is the lead in successes, which follows from the counts."""

    def start(self, data):
        return jnp.zeros(())

    def choose(self, state, data, stratum):
        first = jax.nn.sigmoid(state / 10)
        return Choice(jnp.stack([first, 1 - first]), state)

    def record_response(self, state, data, stratum, arm, response):
        return state + response * (1 - 2 * arm)

    def state_from_counts(self, data):
        successes = (data.observed * data.average).sum(axis=0)
        return successes[0] - successes[1]


@case
def subclassed_procedure_exactly():
    return summary(jc.simulate(Counter(), binary(), patients=40, exact=True, keep_trials=False))


class Leaning(jc.procedures.Adaptive):
    strength: float = 1.0

    @property
    def burn_in_scope(self):
        return "trial"

    def owed(self, data, stratum):
        return super().owed(data, stratum) * jnp.array([2, 1])

    def lean(self, state, data, stratum):
        return Choice(jax.nn.softmax(self.strength * data.average[stratum]), state, True)

    def floored(self, probabilities, layout, stratum=None, active=None):
        return super().floored(0.9 * probabilities + 0.1 / layout.arms, layout, stratum, active)

    def opening(self, layout):
        return 3 * super().opening(layout)


class Geometric(jc.families.Family):
    name, is_count = "geometric", True
    first_guess, highest, test_smoothing, unit = 2.0, float("inf"), 0.25, "counts"

    largest_mean: float = 50.0

    def check(self, mean):
        if np.max(mean) > self.largest_mean:
            raise jc.InputError("my own refusal")

    def variance(self, mean):
        return mean * (1 + mean)

    def quantile(self, level, mean, sd):
        return jnp.floor(-jnp.log1p(-level) / jnp.log1p(1 / mean))

    def draw(self, level, params, stratum, arm):
        return super().draw(1 - level, params, stratum, arm)

    def smooth(self, count, average, smoothing):
        return super().smooth(count, average, 2 * smoothing)

    def estimate(self, count, average, smoothing):
        return super().estimate(count, average, 3 * smoothing)


class Logistic(jc.families.Family):
    name, has_sd, first_guess = "logistic", True, 0.0

    def quantile(self, level, mean, sd):
        return mean + sd * 3**0.5 / np.pi * jnp.log(level / (1 - level))

    def quantiles(self, level, params):
        return super().quantiles(level, params) + 0.01

    def nodes(self, params):
        values, weights = super().nodes(params)
        return values + 0.02, weights


class Shrunk(jc.estimators.Estimator):
    pooling, burn_in_by = "pooled", "stratum"

    pull: float

    def fit(self, data, smoothing):
        mean, squares, freedom = jc.estimators.CellMeans().fit(data, smoothing)
        return jc.estimators.Fit(mean + self.pull * (mean.mean(0) - mean), squares, freedom)

    def coefficients(self, data):
        return super().coefficients(data).sum(axis=0, keepdims=True)


class Doubtful(jc.procedures.BiasedCoin):
    def estimates(self, data, smoothed=True):
        found = super().estimates(data, smoothed)
        return found.replace(mean=found.mean + 0.1)


@case
def subclassed_adaptive_procedure_and_family():
    design = Leaning(2.0, burn_in=4, floor=0.2, cohort=5)
    return simulated(design, normal(response=Logistic()))


@case
def subclassed_coin_estimator_and_family_of_counts():
    design = Doubtful(jc.targets.zhang_rosenberger(), burn_in=3, estimator=Shrunk(0.3))
    scenario = jc.Scenario([[1.5, 2.5], [2, 3]], response=Geometric(), better="lower")
    found = simulated(design, scenario, analysis=jc.analyses.Wald(large_sample=True))
    return found | {"refuses": refusal(jc.Scenario, [[1, 9]], response=Geometric(5.0))}


@case
def subclassed_adaptive_procedure_with_an_early_look():
    design = Leaning(burn_in=10, monitoring=jc.monitors.Spending([50, 200]))
    with pytest.warns(jc.JaxcaraWarning, match="burn-in"):
        return simulated(design, jc.Scenario([[0.3, 0]]))


@case
def subclassed_estimator_and_family_in_an_urns_theory():
    urn = jc.procedures.Urn(jc.replacements.Probit(0, 1), estimator=Shrunk(0.0))
    found = {"estimator": jc.urn_theory(urn, normal(), known=False)}
    with pytest.warns(jc.JaxcaraWarning, match="assume that it knows the response distributions"):
        found["family"] = jc.urn_theory(urn, normal(response=Logistic()), known=True)
    return {name: {"limit": each.limit, "joint": each.joint} for name, each in found.items()}


class Lopsided(jc.targets.Target):
    """Two to one, which it tells the planning of survival trials."""

    def solve(self, params, start=None):
        shares = jnp.broadcast_to(self.fixed_shares(params.layout), params.layout.shape)
        return jc.Solution(shares, 0.0, jc.Status.CONVERGED, 1)

    def fixed_shares(self, layout):
        return np.array([2, 1]) / 3


@case
def subclassed_target_in_a_survival_size():
    to_a_duration = survival(events=None, duration=36, accrual={"period": 24})
    return jc.survival_size(Lopsided(), to_a_duration)


class Tilted(jc.targets.Target):
    """Neyman's shares, tilted toward the better arm."""

    tilt: float

    def solve(self, params, start=None):
        shares = params.variance**0.5 * jnp.exp(self.tilt * params.mean)
        shares = jnp.maximum(shares / shares.sum(axis=1, keepdims=True), self.least(params.layout))
        is_finite = jnp.isfinite(self.tilt)
        status = jnp.where(is_finite, jc.Status.CONVERGED, jc.Status.NOT_FINITE)
        return jc.Solution(shares / shares.sum(axis=1, keepdims=True), 0.0, status, 1)

    def least(self, layout):
        return jnp.full(layout.shape, 0.35)

    def or_neutral(self, params, start):
        allocation, is_solved = super().or_neutral(params, start)
        return 0.9 * allocation + 0.1 * self.neutral(params.layout), is_solved

    def neutral(self, layout):
        return jnp.broadcast_to(jnp.array([0.4, 0.6]), layout.shape)

    def explain(self, params):
        raise jc.InputError("my own refusal")


@case
def subclassed_target():
    found = simulated(jc.procedures.BiasedCoin(Tilted(0.5), burn_in=5), normal())
    return found | {"refuses": refusal(jc.solve, Tilted(np.inf), normal())}
