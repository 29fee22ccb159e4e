"""The reinforced doubly adaptive biased coin."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout, Parameters
from jaxcara.optimize.multipliers import WarmStart
from jaxcara.procedures.adaptive import Estimating
from jaxcara.procedures.by_covariates import Covariates, checked_optional_by
from jaxcara.procedures.model_coin import ModelCoin
from jaxcara.procedures.patient_coins import RuleCoin
from jaxcara.procedures.procedure import Choice, Procedure
from jaxcara.procedures.remaining import ByArm, over_remaining, restarted
from jaxcara.procedures.rules import HuZhang, Rule
from jaxcara.targets.target import Target, checked_target, settings_of
from jaxcara.tracing.live import is_ours
from jaxcara.tracing.pytrees import static

# Where the next solve starts: the last target, with its multipliers if those are worth keeping.
_Start = Array | WarmStart


class BiasedCoin(Estimating[_Start]):
    """For every patient, solve the target at the current estimates and steer toward it by a rule.

    A stratum that has not yet seen every arm shows no effect for the missing ones. If a solve
    fails, the patient is steered toward equal shares, and the failure is counted.

    If the response is a likelihood, or the target names a `model`, the estimates are that model's
    by maximum likelihood. The measure "penalized_fits" counts the patients for whom they had to be
    penalized.

    Source: Baldi Antognini and Zagoraiou (2012), (7.1).

    Args:
        target: One of `jc.targets`.
        rule: One of `jc.rules`, or your own `function(share, target, prevalence, stratum)`. The
            default is `HuZhang(2)`.
        burn_in: Patients per arm who are assigned first, as one permuted block: in each stratum
            with cell means, and in the whole trial with another estimator. `Adaptive` describes
            `burn_in_by`, `floor` and `cohort`.
        estimator: One of `jc.estimators`. The default is cell means.
        variance: How a normal response's variance is estimated: by "cell", by "arm", or "pooled".
            The default is by cell for cell means, pooled for a common effect, and else by arm.
        smoothing: A binary rate is estimated as (S + smoothing) / (N + 2 smoothing), and a Poisson
            mean as (S + smoothing) / N. A cell of survival times gains so many events, each after
            its stratum's mean time at risk.
        by: The covariates to use. The default is all, though only the regression and kernel
            estimators can use continuous ones. Each patient then has a target of their own.
        reference_patients: With continuous covariates, a target that couples the patients is solved
            for so many of the latest ones, each as a row of `Parameters`.

    Example:
        >>> scenario = jc.Scenario(mean={"new": [1, 2, 2, 4], "control": 0})
        >>> target = jc.targets.compound("D", jc.weights.ChiSquare(1))
        >>> design = jc.procedures.BiasedCoin(target, jc.rules.ReinforcedStep(2 / 3))
        >>> jc.simulate(design, scenario, patients=500).allocation_mean[:, 0].round(2)
        array([0.59, 0.67, 0.67, 0.77])
    """

    _description = (
        "A biased coin. Before each patient the responses so far give an estimate of the target: "
        "{target}. The patient is steered toward it by {rule}."
    )

    target: Target
    rule: Rule = dataclasses.field(default_factory=HuZhang)
    _: dataclasses.KW_ONLY
    by: Covariates | None = static(default=None)
    reference_patients: int = static(default=32)

    _has_by = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(target=checked_target(self.target), rule=checks.function("rule", self.rule))
        self._set(by=checked_optional_by(self.by))
        checks.whole("reference_patients", self.reference_patients, 2, checks.MAX_JOINT_STRATA)

    def _on_patients(self, continuous: tuple[int, ...]) -> Procedure:
        return RuleCoin(self, continuous, self.target, self.reference_patients, self.rule)

    def _on_strata(self, layout: Layout) -> Procedure:
        return ModelCoin.of(self, layout)

    def start(self, data: TrialData) -> _Start:
        # A subclass may read the state as the last target, and multipliers do not outlast a drop.
        if is_ours(type(self)) and data.active is None and settings_of(self.target).constraints:
            return self.target._first_warm_start(self.estimates(data)) or self._neutral(data)
        return self._neutral(data)

    def _neutral(self, data: TrialData) -> Array:
        return self.target.neutral(data.layout)

    def state_from_counts(self, data: TrialData) -> _Start:
        # The state is only where the next solve starts.
        return self._neutral(data)

    def lean(self, state: _Start, data: TrialData, stratum: Array) -> Choice[_Start]:
        estimates = self.estimates(data)
        if not isinstance(state, WarmStart):
            return Choice(*self._steered(state, estimates, data, stratum))
        solution, state = self.target._solve_again(estimates, state)
        target, is_solved = self.target._with_fallback(solution, data.layout)
        probabilities = self._by_rule(target, estimates, data.assigned[stratum], stratum)
        return Choice(probabilities, state, is_solved[stratum])

    def _by_rule(self, target: Array, params: Parameters, counts: Array, stratum: Array) -> Array:
        size = counts.sum()
        share = jnp.where(size > 0, counts / jnp.maximum(size, 1), target[stratum])
        given = share, target[stratum], params.prevalence, stratum
        return checks.returned("the rule", self.rule, counts.shape, *given)

    def _steered(
        self, start: Array, estimates: Parameters, data: TrialData, stratum: Array
    ) -> Choice[Array]:
        """Solve the target from `start`, which the choice's state replaces, and apply the rule."""

        def steered(aim: Target, params: Parameters, start: Array, counts: Array) -> ByArm:
            target, is_solved = aim.or_neutral(params, restarted(start, data.active))
            return [self._by_rule(target, params, counts, stratum), target], is_solved

        (probabilities, target), is_solved = over_remaining(
            data.active, steered, (self.target, estimates), start, data.assigned[stratum]
        )
        return Choice(probabilities, target, is_solved[stratum])

    def aim(self) -> Target:
        return self.target
