"""The tests that go with each kind of response.

This is the one place in `inference/` that depends on the kind of response.
`standard_tests(layout)` picks a `StandardTests`, and every caller asks that object for the test
that it needs.

Example:
    >>> from jaxcara.inference.expected_counts import ExpectedCounts
    >>> from jaxcara.inference.standard_tests import standard_tests
    >>> layout = jc.Scenario([[0.3, 0.5]], response="binary").params.layout
    >>> standard_tests(layout).default(ExpectedCounts(layout, patients=60)).name
    'score'
"""

from jaxcara.inference.cox import Cox
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.log_rank import LogRank, SurvivalSubgroups
from jaxcara.inference.maximum_likelihood import (
    MaximumLikelihood,
    NegativeBinomial,
    ProportionalOdds,
    likelihood_of,
)
from jaxcara.inference.method import Method
from jaxcara.inference.regression import Regression
from jaxcara.inference.score import MantelHaenszel, Score
from jaxcara.inference.stabilized import Stabilized
from jaxcara.inference.subgroups import CellSubgroups, Subgroups, UtilitySubgroups
from jaxcara.inference.wald import Wald
from jaxcara.inference.wilcoxon import Wilcoxon
from jaxcara.model.parameters import Layout

# With so many patients in a stratum, crossing the covariates costs under 3% of them.
_FULL_STRATUM = 35
# With so many, crossing is worth its cost where it lets the score test use a model's variance.
_BEARABLE_STRATUM = 10
# Below this, Pearson's test rejects too often, and the factor (n - 1) / n corrects it.
_FEWEST_FOR_PEARSON = 30


class StandardTests:
    """The tests for responses that are observed completely."""

    # The tests that `analyze` lists beside the trial's own, even if it withholds them.
    listed: tuple[str, ...] = ("wald", "score")
    # The name under which it reports the `score` test.
    score_name = "score"
    subgroups: type[Subgroups] = CellSubgroups
    _score_test: type[Method] = Score

    def default(self, expected_counts: ExpectedCounts, margin: float | None = None) -> Method:
        """Choose the test for `Automatic`. The caller puts the hypothesis into the result."""
        layout, family = expected_counts.layout, expected_counts.layout.family
        # Shares that differ by stratum would confound the arms with what main effects leave out.
        needs_cross = not expected_counts.has_one_ratio and not expected_counts.is_sparse
        # At a margin, a variance from the arms' own rates is too small just when it matters.
        is_full = expected_counts.is_well_filled and (margin is None or family.has_sd)
        if is_full or (family.has_sd and (needs_cross or layout.strata == 1)):
            return Wald(large_sample=is_full)
        if family.has_sd:
            return Regression()
        if _has_sparse_cross(expected_counts):
            return MantelHaenszel(main_effects=True)
        suits_pearson = layout.strata == 1 and expected_counts.patients >= _FEWEST_FOR_PEARSON
        if family.has_constant_hazard or (family.has_two_outcomes and suits_pearson):
            return Score()
        return MantelHaenszel()

    def with_slopes(self, layout: Layout, margin: float | None, has_grid: bool) -> Method:
        """The test for `Automatic` where a covariate enters as a slope."""
        return Regression()

    def over_periods(self, chosen: Method, expected_counts: ExpectedCounts) -> Method:
        """The test in place of `Automatic`'s choice, where the period of enrolment is a covariate.

        Under a design that follows the responses, a period's allocation depends on the earlier
        periods' luck. A test with slopes, or with the main effects of a sparse cross, stays.
        """
        layout = expected_counts.layout.over(chosen.covariates)
        has_terms = isinstance(chosen, Regression) and chosen._terms(expected_counts.layout)
        is_thin = expected_counts.patients < layout.arms * layout.strata
        is_sparse = chosen.uses_main_effects and len(layout.levels) > 1 and is_thin
        if expected_counts.shares is not None or not chosen.reads_cells or has_terms or is_sparse:
            return chosen
        return Stabilized(**chosen.hypothesis, critical_value=chosen.critical_value)

    def with_formula(self, analysis: Method) -> Method:
        """A plainer test of the same hypothesis, whose power has a formula."""
        return Wald(**analysis.hypothesis | {"adjust": ()})

    def others(self, analysis: Method, layout: Layout) -> list[Method]:
        """Any further tests that a real trial reports beside its own."""
        return []

    def score(self, analysis: Method, expected_counts: ExpectedCounts) -> Method:
        """Return the score test that is reported beside `analysis`, of the same hypothesis."""
        if analysis.uses_main_effects and _cross_is_wasteful(
            expected_counts.planned.over(analysis.covariates)
        ):
            return MantelHaenszel(main_effects=True, **analysis.hypothesis)
        return self._score_test(**analysis.hypothesis)


class _SurvivalTests(StandardTests):
    """The tests for censored times."""

    listed = ()
    score_name = "log-rank"
    subgroups = SurvivalSubgroups
    _score_test = LogRank

    def default(self, expected_counts: ExpectedCounts, margin: float | None = None) -> Method:
        return LogRank()

    def with_slopes(self, layout: Layout, margin: float | None, has_grid: bool) -> Method:
        return LogRank() if margin is None and not has_grid else Cox()


class _LikelihoodTests(StandardTests):
    """The tests for a response that is given by its log-likelihood."""

    listed = ()
    subgroups = UtilitySubgroups

    def default(self, expected_counts: ExpectedCounts, margin: float | None = None) -> Method:
        return self.with_slopes(expected_counts.layout, margin, has_grid=False)

    def with_slopes(self, layout: Layout, margin: float | None, has_grid: bool) -> Method:
        name = likelihood_of(layout, "likelihood")._default_test
        tests = MaximumLikelihood, ProportionalOdds, NegativeBinomial
        return next(test for test in tests if test.name == name)(small_sample=None)

    def with_formula(self, analysis: Method) -> Method:
        if analysis._fits_likelihood or analysis.chooses_another_test:
            return analysis.replace(adjust=())
        return super().with_formula(analysis)

    def score(self, analysis: Method, expected_counts: ExpectedCounts) -> Method:
        """A test of mean utilities would be of another hypothesis, so there is no second test."""
        return analysis

    def others(self, analysis: Method, layout: Layout) -> list[Method]:
        has_ranks = likelihood_of(layout, "likelihood")._is_ordered and analysis.margin is None
        return [Wilcoxon(**analysis.hypothesis)] if has_ranks else []


# By the name that a response model gives its default test.
_BY_DEFAULT_TEST = {
    "automatic": StandardTests(),
    "log-rank": _SurvivalTests(),
    "likelihood": _LikelihoodTests(),
}


def standard_tests(layout: Layout) -> StandardTests:
    return _BY_DEFAULT_TEST[layout.response_model.default_test]


def _has_sparse_cross(expected_counts: ExpectedCounts) -> bool:
    """Whether main effects would serve better than a stratum for each combination of levels."""
    if expected_counts.has_one_ratio:
        # A stratum then costs about one patient whatever its size, so their number decides.
        is_thin = expected_counts.patients < _FULL_STRATUM * expected_counts.layout.strata
    else:
        is_thin = expected_counts.is_sparse
    return is_thin and len(expected_counts.layout.levels) > 1


def _cross_is_wasteful(expected_counts: ExpectedCounts) -> bool:
    """Whether the score test should give up the crossed strata, and adjust for main effects.

    It can use a model's variance only on the crossed strata, and that is worth some lost patients.
    """
    layout = expected_counts.layout
    gains = not layout.family.has_sd and not layout.family.has_two_outcomes
    is_bearable = expected_counts.patients >= _BEARABLE_STRATUM * layout.strata
    return _has_sparse_cross(expected_counts) and not (gains and is_bearable)
