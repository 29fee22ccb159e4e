"""Choose the test from a trial's layout, size and planned strata."""

import dataclasses
from collections.abc import Sequence

from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError, with_article
from jaxcara.inference.effect_scales import checked_effect
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.inference.multiple_contrasts import MultipleContrasts, takes_doses
from jaxcara.inference.regressors import Terms, slope_positions
from jaxcara.inference.results import Contrasts
from jaxcara.inference.standard_tests import standard_tests
from jaxcara.model.basis import MAX_REGRESSORS
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import checked_covariates
from jaxcara.tracing.pytrees import static

_RESPONSES_PER_COEFFICIENT = 8


class Automatic(Method):
    """The test that suits the trial's size, prevalences and fixed ratio. It never sees a response.

    That is `Wald` where even the smallest cells are well filled. Otherwise it is Welch's test or
    `Regression` for a normal response, and `Score` or `MantelHaenszel` for the others. Survival
    times get `LogRank`. A continuous covariate, or any of the last three arguments, brings
    `Regression`. For survival times, a slope with a margin or on a grid brings `Cox`. A likelihood
    gets its own `MaximumLikelihood` test, and the omnibus test of doses is `MultipleContrasts`.
    This is the default.

    Args:
        adjust: The covariates to adjust for, by name or position. The default is all of them.
        sides: 2, or 1 for the better direction. Either way the level is alpha.
        margin: For non-inferiority: how much worse than the reference an arm may be, in the
            response's units or as a ratio. It makes the test one-sided.
        comparisons: With three arms or more, one "omnibus" test, or each arm against the last by
            "dunnett", "holm" or "bonferroni". The default is "omnibus", or with one side "dunnett".
        critical_value: A calibrated one, in place of alpha's: a chi-square, or with one side a z.
        interactions: As in `Regression`, like `effect` and `slopes`. By default a continuous
            covariate gets a slope for each arm only if the design has no fixed ratio, and the
            smallest arm expects 8 responses for each of its coefficients.

    Example:
        >>> scenario = jc.Scenario({"high": 0.65, "low": 0, "placebo": 0})
        >>> test = jc.analyses.Automatic(comparisons="dunnett")
        >>> result = jc.simulate(jc.procedures.Complete(), scenario, patients=180, analysis=test)
        >>> result.test, result["arm_rejection"].mean.round(1)
        ('wald', array([0.9, 0. ]))
    """

    title = "automatic"
    takes_censored = True
    chooses_another_test = True
    _takes_continuous = True

    _: dataclasses.KW_ONLY
    interactions: bool | None = static(default=None)
    effect: str = static(default="difference")
    slopes: Sequence[str | int] = static(default=())

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.interactions is not None:
            checks.truth("interactions", self.interactions)
        self._set(
            effect=checked_effect(self.effect, self.margin),
            slopes=checked_covariates("slopes", self.slopes),
        )

    @property
    def _shared_settings(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Method)}

    def for_trial(self, outline: ExpectedCounts) -> Method:
        layout = outline.layout
        own = {"interactions": self.interactions, "effect": self.effect, "slopes": self.slopes}
        given: dict[str, object] = {
            key: value for key, value in own.items() if value and value != "difference"
        }
        if not (given or self._split(layout)[1]):
            return super().for_trial(outline)
        if not slope_positions(layout, self.slopes):
            given.pop("slopes", None)
        test = standard_tests(layout).with_slopes(layout, self.margin, has_grid="slopes" in given)
        keys = {field.name for field in dataclasses.fields(test)}
        for key in given.keys() - keys:
            raise InputError(
                f"{key} does not apply to {with_article(layout.family.name)} response."
            )
        if self.interactions is None and "interactions" in keys:
            given["interactions"] = self._needs_slopes_by_arm(outline.planned)
        return test.replace(**self._shared_settings, **given).for_trial(outline)

    def _needs_slopes_by_arm(self, planned: ExpectedCounts) -> bool:
        """If shares and effects both vary with a covariate, common slopes bias the estimate."""
        layout = planned.layout
        categorical, continuous = self._split(layout)
        if planned.has_one_ratio or not continuous:
            return False
        terms = Terms(categorical, slope_positions(layout, self.slopes), continuous)
        count = terms.count(layout)
        is_large = planned.smallest_arm >= _RESPONSES_PER_COEFFICIENT * (1 + count)
        return is_large and layout.arms * count <= MAX_REGRESSORS

    def _sized(self, expected_counts: ExpectedCounts) -> Method:
        layout = expected_counts.layout
        chosen = standard_tests(layout).default(expected_counts, self.margin)
        if self.is_omnibus(layout.arms) and takes_doses(layout):
            chosen = MultipleContrasts()
        return chosen.replace(**self._shared_settings)._sized(expected_counts)

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        raise InputError(
            "Automatic needs the trial's size. To call an analysis yourself, name its test."
        )


def checked_analysis(analysis: object) -> Method:
    if analysis is None:
        return Automatic()
    if not isinstance(analysis, Method):
        raise InputError(
            "analysis must be one of jc.analyses, such as jc.analyses.MantelHaenszel() or "
            f"jc.analyses.Custom(function), not {analysis!r}."
        )
    return analysis
