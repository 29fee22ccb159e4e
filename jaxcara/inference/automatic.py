"""Choose the test from a trial's layout, size and planned strata."""

from typing import Any

from jax import Array

from jaxcara.errors import InputError
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.log_rank import LogRank
from jaxcara.inference.method import Method
from jaxcara.inference.regression import Regression
from jaxcara.inference.results import Contrasts
from jaxcara.inference.score import MantelHaenszel, Score
from jaxcara.inference.wald import Wald
from jaxcara.model.data import TrialData

# With so many patients in a stratum, crossing the covariates costs under 3% of them.
_FULL_STRATUM = 35
# Below this, Pearson's test rejects too often, and the factor (n - 1) / n mends it.
_FEWEST_FOR_PEARSON = 30


class Automatic(Method):
    """The test that suits the trial's size, prevalences and fixed ratio. It never sees a response.

    That is `Wald` where even the smallest cells are well filled. Otherwise it is Welch's test or
    `Regression` for a normal response, and `Score` or `MantelHaenszel` for the others. Survival
    times get `LogRank`. This is the default.

    Args:
        adjust: The covariates to adjust for, by name or position. The default is all of them.
        sides: 2, or 1 for the better direction. Either way the level is alpha.
        margin: For non-inferiority: how much worse than the reference an arm may be, in the
            response's units or as a hazard ratio. It makes the test one-sided.
        comparisons: With three arms or more, one "omnibus" test, or each arm against the last by
            "dunnett", "holm" or "bonferroni". The default is "omnibus", or with one side "dunnett".
        critical_value: A calibrated one, in place of alpha's: a chi-square, or with one side a z.

    Example:
        >>> scenario = jc.Scenario({"high": 0.65, "low": 0, "placebo": 0})
        >>> test = jc.analyses.Automatic(comparisons="dunnett")
        >>> result = jc.simulate(jc.procedures.Complete(), scenario, patients=180, analysis=test)
        >>> result.test, result["arm_rejection"].mean.round(1)
        ('wald', array([0.9, 0. ]))
    """

    takes_censored = True

    def _sized(self, expected_counts: ExpectedCounts) -> Method:
        layout, settings = expected_counts.layout, vars(self)
        if layout.family.is_censored:
            return LogRank(**settings)
        # Shares that differ by stratum would confound the arms with what main effects leave out.
        needs_cross = not expected_counts.has_one_ratio and not expected_counts.is_sparse
        # At a margin, a variance from the arms' own rates is too small just when it matters.
        is_full = expected_counts.is_well_filled and (self.margin is None or layout.family.has_sd)
        if is_full or (layout.family.has_sd and (needs_cross or layout.strata == 1)):
            chosen: Method = Wald(large_sample=is_full, **settings)
        elif layout.family.has_sd:
            chosen = Regression(**settings)
        elif has_sparse_cross(expected_counts):
            chosen = MantelHaenszel(main_effects=True, **settings)
        elif layout.family.name == "exponential" or (
            (layout.family.name, layout.strata) == ("binary", 1)
            and expected_counts.patients >= _FEWEST_FOR_PEARSON
        ):
            chosen = Score(**settings)
        else:
            chosen = MantelHaenszel(**settings)
        return chosen._sized(expected_counts)

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        raise InputError(
            "Automatic needs the trial's size. To call an analysis yourself, name its test."
        )


def has_sparse_cross(expected_counts: ExpectedCounts) -> bool:
    """Whether main effects would serve better than a stratum for each combination."""
    if expected_counts.has_one_ratio:
        # A stratum then costs about one patient whatever its size, so their number decides.
        is_thin = expected_counts.patients < _FULL_STRATUM * expected_counts.layout.strata
    else:
        is_thin = expected_counts.is_sparse
    return is_thin and len(expected_counts.layout.levels) > 1


def checked_analysis(analysis: Any) -> Method:
    if analysis is None:
        return Automatic()
    if not isinstance(analysis, Method):
        raise InputError(
            "analysis must be one of jc.analyses, such as jc.analyses.MantelHaenszel() or "
            f"jc.analyses.Custom(function), not {analysis!r}."
        )
    return analysis
