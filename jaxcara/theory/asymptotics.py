"""The limit of a design's shares in a long trial, and their variance about it."""

import dataclasses

import numpy as np
from jax import Array

from jaxcara.errors import warn_of
from jaxcara.hints import Floats
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, parameters_of, some_strata, truth_of
from jaxcara.procedures import Procedure
from jaxcara.procedures.procedure import allocates_as_ours, checked_procedure
from jaxcara.targets.information import coefficients_of_means
from jaxcara.targets.target import Target
from jaxcara.theory.by_procedure import theory_of
from jaxcara.theory.coin_theory import KINK, Spread
from jaxcara.theory.endless import NEGLIGIBLE_SHARE, aim_of
from jaxcara.theory.limits import left_out, limit
from jaxcara.theory.smoothness import ties_in_words
from jaxcara.tracing.compiling import run_once


@dataclasses.dataclass(frozen=True)
class Asymptotics:
    """Limits as the number of patients n grows. Arrays are `[strata, arms]`.

    An entry is NaN where the theory does not hold, and `warnings` says why.

    Attributes:
        allocation: The limit of the shares.
        variance: The limit of n Var(share).
        lower_bound: The least such variance of any rule that aims at this target with these
            estimates: the delta-method variance of the estimated target.
        estimate_variance: The limit of n Var(a cell's mean response). Cells are independent.
        levels: The number of levels of each covariate.
        variance_with_estimates: For an urn that estimates its distributions, whose `variance`
            assumes them known, the limit with the estimates' noise. Otherwise None.
    """

    allocation: Floats
    variance: Floats
    lower_bound: Floats
    estimate_variance: Floats
    levels: tuple[int, ...]
    variance_with_estimates: Floats | None
    warnings: tuple[str, ...]

    def coefficient_covariance(self) -> Floats:
        """The limit of n Cov of each arm's regression coefficients, `[arms, strata, strata]`.

        The model has every main effect and interaction, against first levels. Coefficient j goes
        with stratum j: it is the intercept for the first, and otherwise the effect of the levels
        in which j differs from the first. Arms are independent.
        Source: Baldi Antognini and Zagoraiou (2012), Theorem 7.1.
        """
        from_means = coefficients_of_means(self.levels)
        return (from_means * self.estimate_variance.T[:, None]) @ from_means.T


def _floors(target: Target, params: Parameters) -> Array:
    return target.least(params.layout)


def asymptotics(design: Procedure, scenario: Scenario | Parameters) -> Asymptotics:
    """The limit of a design's shares and their large-sample variance, by autodiff.

    At two arms, in a stratum of prevalence p with target y, a rule of slope a in the share has
    n Var(share) -> y (1 - y) / (p (1 - 2a)) + 2 (1 - a) T / (1 - 2a), where T is the lower bound.
    A rule that jumps at the target reaches T. Responses are taken to come at once, and all of them.

    Source: Feng and Hu, Lemma 2, of which this is the general form. The example is its case.

    Example:
        >>> scenario = jc.Scenario([[13, 15]], [[4, 2.5]], better="lower", costs=[10, 20])
        >>> design = jc.procedures.BiasedCoin(jc.targets.cost(0.5), jc.rules.HuZhang(2))
        >>> jc.asymptotics(design, scenario).variance
        array([[0.17946, 0.17946]])
    """
    design, params = checked_procedure(design), parameters_of(scenario)
    design = design.for_trial(params)
    theory, truth = theory_of(design), truth_of(scenario)
    at_last_patient = truth.at_last_patient()
    allocation, notes = limit(design, at_last_patient)
    if (
        at_last_patient is not truth.params
        and abs(allocation - limit(design, params)[0]).max() > 1e-3
    ):
        notes.append(
            "A design sees more censoring than the final analysis will. So its shares end near the "
            "limit, which is the target as enrolment ends."
        )
    spread = theory.spread(scenario, allocation) if allocates_as_ours(design) else None
    variance, bound, gaps = spread or Spread(allocation + np.nan, allocation + np.nan, {})
    if spread is None:
        notes.append("This procedure has no formula for the variance of its shares: simulate it.")
    with_estimates, more = (
        (None, []) if np.isnan(variance).all() else theory.with_estimates(scenario)
    )
    notes += more + left_out(scenario, *theory.covers)

    is_open = np.asarray(params.prevalence) > 0
    variance[~is_open] = bound[~is_open] = np.nan
    for reason, strata in ({"it has no patients": ~is_open} | gaps).items():
        # Each stratum gets only its first reason.
        strata = strata & (is_open | (reason not in gaps))
        if strata.any():
            why = KINK + ties_in_words(scenario) if reason == KINK else reason
            notes.append(f"No large-sample variance for {some_strata(scenario, strata)}: {why}.")
        is_open = is_open & ~strata
    is_on_floor = (allocation < run_once(_floors, aim_of(design), params) + 1e-12).any(
        axis=1
    ) & is_open
    if is_on_floor.any():
        notes.append(
            f"The target is on its floor in {some_strata(scenario, is_on_floor)}. The variance "
            "holds only once the estimates are precise enough to keep it there: simulate."
        )

    shares = np.where(allocation < NEGLIGIBLE_SHARE, 0, allocation)
    cells = np.asarray(params.prevalence)[:, None] * shares
    estimates = truth.moments()[0] / np.where(cells > 0, cells, np.nan)
    return Asymptotics(
        allocation, variance, bound, estimates, params.layout.levels, with_estimates, warn_of(notes)
    )
