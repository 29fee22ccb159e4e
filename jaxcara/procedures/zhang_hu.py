"""Zhang and Hu's covariate-adjusted doubly adaptive biased coin."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.hints import Number
from jaxcara.model.data import TrialData
from jaxcara.model.ranges import Range
from jaxcara.procedures.adaptive import Estimating
from jaxcara.procedures.by_covariates import Covariates, checked_by
from jaxcara.procedures.patient_coins import MeanTargetCoin
from jaxcara.procedures.procedure import Choice, Procedure, in_scope
from jaxcara.procedures.remaining import target_over_remaining
from jaxcara.procedures.rules import safe_log, tilt
from jaxcara.targets.target import Target, checked_target
from jaxcara.tracing.pytrees import static


class _Targets(NamedTuple):
    """The latest estimated target, and the sum of all so far."""

    latest: Array
    total: Array


class ZhangHu(Estimating[_Targets]):
    """y (m / x)^gamma: the target y, corrected by how far the share x is from a mean target m.

    With `by="stratum"`, x is the stratum's share and m the mean of its estimated targets over all
    steps so far. Source: Baldi Antognini and Zagoraiou (2012), Example 7.1. With `by="trial"`, x
    is the overall share and m the mean of the current target over the patients so far.
    `by` can also list the covariates to use. With continuous ones, x is the overall share, and m
    the mean over the latest `reference_patients`. `BiasedCoin` gives the other arguments.

    Example:
        >>> scenario = jc.Scenario([[0.9, 0.1]], response="binary")
        >>> design = jc.procedures.ZhangHu(jc.targets.fixed([3, 1]))
        >>> jc.simulate(design, scenario, patients=500).allocation_mean.round(2)
        array([[0.75, 0.25]])
    """

    _description = (
        "Zhang and Hu's coin. Before each patient the responses so far give an estimate of the "
        "target: {target}. The shares {by} are steered toward its running mean, with strength "
        "{gamma}."
    )

    target: Target
    gamma: Annotated[Number, Range(0, search=(0, 10))] = 2.0
    by: str | Covariates = static(default="stratum")
    reference_patients: int = static(default=32, kw_only=True)

    _has_by = True
    _by_all = "stratum"

    def __post_init__(self) -> None:
        super().__post_init__()
        gamma = checks.within("gamma", self.gamma, 0)
        self._set(target=checked_target(self.target), gamma=gamma, by=checked_by(self.by))
        checks.whole("reference_patients", self.reference_patients, 2, checks.MAX_JOINT_STRATA)

    def _on_patients(self, continuous: tuple[int, ...]) -> Procedure:
        return MeanTargetCoin(self, continuous, self.target, self.reference_patients, self.gamma)

    def start(self, data: TrialData) -> _Targets:
        return _Targets(self.target.neutral(data.layout), jnp.zeros(data.layout.shape))

    def lean(self, state: _Targets, data: TrialData, stratum: Array) -> Choice[_Targets]:
        target, is_solved = target_over_remaining(
            self.target, self.estimates(data), state.latest, data.active
        )
        sizes = data.assigned.sum(axis=1)
        total = state.total + jnp.where(sizes.sum() > 0, target, 0)
        due = total[stratum] if self.by == "stratum" else sizes @ target
        counts = in_scope(data.assigned, stratum, self.by)
        # Common factors cancel, so totals serve as well as means.
        push = jnp.where(counts.sum() > 0, safe_log(due) - safe_log(counts), 0)
        return Choice(
            tilt(target[stratum], self.gamma * push), _Targets(target, total), is_solved[stratum]
        )

    def aim(self) -> Target:
        return self.target
