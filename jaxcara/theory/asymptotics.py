"""What a design does in a long trial."""

import dataclasses

import numpy as np

from jaxcara.errors import warn_of
from jaxcara.model.parameters import Floats, Parameters
from jaxcara.model.scenario import Scenario, parameters_of, some_strata, truth_of
from jaxcara.procedures import BiasedCoin, Complete, Efron, PermutedBlock, Procedure, Urn
from jaxcara.procedures.procedure import allocates_as_ours, checked_procedure
from jaxcara.targets.information import coefficients_of_means
from jaxcara.targets.target import Target
from jaxcara.theory.coin_theory import KINK, Spread, coin_spread
from jaxcara.theory.limits import NEGLIGIBLE_SHARE, aim_of, left_out, limit
from jaxcara.theory.smoothness import ties_in_words
from jaxcara.theory.urn_theory import ASSUMES_KNOWN, NoTheory, unwarned_theory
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


def _spread(
    design: Procedure, scenario: Scenario | Parameters, allocation: Floats
) -> Spread | None:
    params, zeros = parameters_of(scenario), np.zeros_like(allocation)
    if not allocates_as_ours(design):
        return None
    if isinstance(design, BiasedCoin) and not params.layout.family.is_censored:
        return coin_spread(design, truth_of(scenario), allocation)
    if isinstance(design, Complete):
        sizes = np.where(params.prevalence > 0, params.prevalence, np.nan)
        return Spread(allocation * (1 - allocation) / sizes[:, None], zeros, {})
    covariates = tuple(range(len(params.layout.levels)))
    if isinstance(design, PermutedBlock | Efron) and design.by in ("stratum", covariates):
        is_chance = isinstance(design, Efron) and design.p <= 1 / params.layout.arms
        return None if is_chance else Spread(zeros, zeros.copy(), {})
    if isinstance(design, Urn):
        try:
            variance = unwarned_theory(design, scenario, known=True).variance("allocation")
            return Spread(variance, zeros + np.nan, {})
        except NoTheory as error:
            return Spread(
                zeros + np.nan, zeros + np.nan, {str(error).rstrip("."): np.ones(len(zeros), bool)}
            )
    return None


def _with_estimates(
    design: Procedure, scenario: Scenario | Parameters, notes: list[str]
) -> Floats | None:
    if not isinstance(design, Urn) or design.is_informed:
        return None
    try:
        variance = unwarned_theory(design, scenario, known=False).variance("allocation")
        notes.append(f"{ASSUMES_KNOWN} Plan by the variance with estimates.")
        return variance
    except NoTheory as error:
        notes.append(f"{ASSUMES_KNOWN} Simulate it: {error}")
        return None


def _floors(target: Target, params: Parameters) -> object:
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
    allocation, notes = limit(design, truth_of(scenario).at_last_patient())
    if params.layout.family.is_censored and abs(allocation - limit(design, params)[0]).max() > 1e-3:
        notes.append(
            "A design sees more censoring than the final analysis will. So its shares end near the "
            "limit, which is the target as enrolment ends."
        )
    spread = _spread(design, scenario, allocation)
    variance, bound, gaps = spread or Spread(allocation + np.nan, allocation + np.nan, {})
    if spread is None:
        notes.append("This procedure has no formula for the variance of its shares: simulate it.")
    with_estimates = None if np.isnan(variance).all() else _with_estimates(design, scenario, notes)
    # A delay does not change the limits.
    notes += left_out(scenario, "delayed responses", "recruitment" * isinstance(design, Urn))

    is_open = np.asarray(params.prevalence) > 0
    variance[~is_open] = bound[~is_open] = np.nan
    for reason, strata in ({"it has no patients": ~is_open} | gaps).items():
        # Each stratum gets only its first reason.
        strata = strata & (is_open | (reason not in gaps))
        if strata.any():
            why = reason + ties_in_words(scenario) * (reason == KINK)
            notes.append(f"No large-sample variance for {some_strata(scenario, strata)}: {why}.")
        is_open = is_open & ~strata
    is_held = (allocation < run_once(_floors, aim_of(design), params) + 1e-12).any(axis=1) & is_open
    if is_held.any():
        notes.append(
            f"The target is on its floor in {some_strata(scenario, is_held)}. The variance holds "
            "only once the estimates are precise enough to keep it there: simulate."
        )

    cells = np.asarray(params.prevalence)[:, None] * np.where(
        allocation < NEGLIGIBLE_SHARE, 0, allocation
    )
    estimates = truth_of(scenario).moments()[0] / np.where(cells > 0, cells, np.nan)
    return Asymptotics(
        allocation, variance, bound, estimates, params.layout.levels, with_estimates, warn_of(notes)
    )
