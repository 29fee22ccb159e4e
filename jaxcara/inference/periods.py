"""Adjust any built-in analysis for the period of enrolment."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.inference.automatic import Automatic, checked_analysis
from jaxcara.inference.cells import Groups, divided
from jaxcara.inference.effect_scales import EffectScale
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.inference.regressors import rows_of
from jaxcara.inference.results import Contrasts
from jaxcara.inference.stabilized import PERIOD, Stabilized
from jaxcara.inference.standard_tests import standard_tests
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout
from jaxcara.model.truth import Truth
from jaxcara.plain_data import Record
from jaxcara.tracing.pytrees import static

MAX_PERIODS = 50
_HYPOTHESIS = tuple(field.name for field in dataclasses.fields(Method))


def _with_period(layout: Layout, periods: int) -> Layout:
    """The period is the last categorical covariate."""
    return dataclasses.replace(
        layout,
        levels=(*layout.levels, periods),
        numeric=(*layout.numeric, False),
        names=(*layout.names, PERIOD),
    )


def in_periods(data: TrialData, periods: int) -> TrialData:
    """The data with a further covariate, which cuts those enrolled so far into equal groups."""
    layout, rows = _with_period(data.layout, periods), rows_of(data)
    is_enrolled = rows.arm >= 0
    period = jnp.arange(len(rows.arm)) * periods // is_enrolled.sum().clip(1)
    stratum = (rows.stratum * periods + jnp.minimum(period, periods - 1)).astype(jnp.int32)
    cells = Groups(stratum * layout.arms + rows.arm.clip(0), layout.strata * layout.arms)

    def table(values: Array) -> Array:
        return cells.total(values.astype(float)).reshape(layout.shape)

    grid = jnp.repeat(jnp.asarray(data.grid), periods, axis=0)
    split = data.replace(
        assigned=table(is_enrolled),
        observed=table(rows.is_known),
        grid=jnp.column_stack([grid, np.arange(layout.strata) % periods]),
        layout=layout,
        capacity=None,
        planned=None,
        patients=rows._replace(stratum=stratum),
        _worked_out={},
    )
    if data.follow_up is not None:
        follow_up = data.follow_up._replace(stratum=stratum)
        split = split.replace(follow_up=follow_up, squares=jnp.zeros(layout.shape))
        return split.with_exposure(split.observed, table(rows.response))
    values = jnp.where(rows.is_known, layout.response_model.in_tables(rows.response), 0)
    average = divided(table(values), split.observed)
    deviations = jnp.where(rows.is_known, values - cells.spread(average.ravel()), 0)
    return split.replace(average=average, squares=table(deviations**2))


def _hypothesis_of(test: Method) -> dict[str, object]:
    return {name: getattr(test, name) for name in _HYPOTHESIS}


def _decides_by_itself(test: Method) -> bool:
    """Whether its decision takes more than its contrasts, which are all that is passed on."""
    return type(test).evidence is not Method.evidence or type(test).judge is not Method.judge


class ByPeriod(Method):
    """An analysis that also adjusts for the period of enrolment, so that a drift does not bias it.

    The patients who have enrolled by an analysis are cut, in their order, into `periods` groups of
    equal size. The period is then one more categorical covariate of the `test`, so arms are
    compared only with patients of their own time. Source: Karrison, Huo and Chappell (2003).

    `Automatic` gives the other arguments, which can be given to the `test` instead.

    Args:
        periods: The number of periods, from 2 to 50.
        test: The analysis to adjust. Under a design with no fixed ratio, the default for complete
            responses is `Stabilized`, unless the covariates need a regression.

    Example:
        >>> design = jc.procedures.Thompson(floor=0.2, cohort=40)
        >>> null = jc.Scenario([[0.3, 0.3]], response="binary", drift=0.25)
        >>> result = jc.simulate(design, null, patients=200, analysis=jc.analyses.ByPeriod(5))
        >>> result.test, result.rejection_rate < 0.07
        ('stabilized', True)
    """

    takes_censored = True
    _takes_continuous = True
    _adjusts_for_time: ClassVar[bool] = True

    periods: int = static()
    test: Method = dataclasses.field(default_factory=Automatic)

    def __post_init__(self) -> None:
        test = checked_analysis(self.test)
        if test._adjusts_for_time or test._adjustment_words is None or _decides_by_itself(test):
            raise InputError(
                f"periods cannot be added to the {test.title} test. Name another test."
            )
        bare = test.replace(**dict.fromkeys(_HYPOTHESIS))
        if all(value is None for value in _hypothesis_of(self).values()):
            self._set(**_hypothesis_of(test))
        elif _hypothesis_of(test) != _hypothesis_of(bare):
            raise InputError(
                "give sides, margin and the like to ByPeriod or to its test, not both."
            )
        super().__post_init__()
        self._set(periods=checks.whole("periods", self.periods, 2, MAX_PERIODS), test=bare)

    @property
    def _plain(self) -> Method:
        """The test of this hypothesis, without the periods."""
        return self.test.replace(**_hypothesis_of(self))

    @property
    def _without_periods(self) -> Method:
        is_stabilized = isinstance(self.test, Stabilized)
        return (Automatic() if is_stabilized else self.test).replace(**_hypothesis_of(self))

    def _test(self, layout: Layout) -> Method:
        """The same, for data in which the period is a covariate."""
        categorical, continuous = self._split(layout)
        return self._plain.replace(
            adjust=(*categorical, len(layout.levels), *(j - layout.continuous for j in continuous))
        )

    def _split(self, layout: Layout) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self._plain._split(layout)

    def for_trial(self, outline: ExpectedCounts) -> Method:
        layout, periods = outline.layout, self.periods
        if layout.strata * periods > checks.MAX_STRATA:
            raise InputError(f"strata and periods can make up to {checks.MAX_STRATA:,} groups.")
        counts = outline.planned._replace(layout=_with_period(layout, periods))
        if counts.shares is not None:
            shares = np.broadcast_to(counts.shares, layout.shape)
            counts = counts._replace(shares=np.repeat(shares, periods, axis=0))
        if counts.prevalence is not None:
            counts = counts._replace(prevalence=np.repeat(counts.prevalence, periods) / periods)
        test = self._test(layout).for_trial(counts)
        if self.test.chooses_another_test and not _decides_by_itself(test):
            test = standard_tests(layout).over_periods(test, counts).for_trial(counts)
        adjust = tuple(j for j in test.adjust or () if j != len(layout.levels))
        return ByPeriod(periods, test.replace(adjust=adjust))

    def in_small_sample_form(self, requested: Method) -> Method:
        inner = requested.test if isinstance(requested, ByPeriod) else requested
        return self.replace(test=self.test.in_small_sample_form(inner))

    def _on(self, data: TrialData) -> tuple[Method, TrialData]:
        """The test and its data. The analyses of one trial share the tables."""
        if self.test.chooses_another_test:
            return self.test, data
        split = data.once((ByPeriod, self.periods), lambda: in_periods(data, self.periods))
        return self._test(data.layout), split

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        test, split = self._on(data)
        return test.against(split, null)

    def together(self, data: TrialData) -> Contrasts:
        test, split = self._on(data)
        return test.together(split)

    def arms_left_out(self, data: TrialData) -> Array:
        test, split = self._on(data)
        return test.arms_left_out(split)

    def _fallbacks(self, data: TrialData) -> list[Array]:
        test, split = self._on(data)
        return test._fallbacks(split)

    def _check(self, layout: Layout) -> None:
        self._test(layout)._check(_with_period(layout, self.periods))

    @property
    def _settings(self) -> Record:
        return self._plain._settings | {"periods": self.periods}

    @property
    def reads_patient_rows(self) -> bool:
        return True

    @property
    def _description(self) -> str:
        return f"{self._plain._description} over {self.periods} periods of enrolment"

    # All else is as the test has it.

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.test.name

    @property
    def title(self) -> str:  # type: ignore[override]
        return self.test.title

    @property
    def chooses_another_test(self) -> bool:  # type: ignore[override]
        return self.test.chooses_another_test

    @property
    def _fits_likelihood(self) -> bool:  # type: ignore[override]
        return self.test._fits_likelihood

    @property
    def uses_main_effects(self) -> bool:
        return self.test.uses_main_effects

    @property
    def is_large_sample(self) -> bool:
        return self.test.is_large_sample

    @property
    def is_liberal_with_few_events(self) -> bool:
        return self.test.is_liberal_with_few_events

    @property
    def _form_in_words(self) -> str:
        return self._plain._form_in_words

    @property
    def _adjustment_words(self) -> str | None:
        return self._plain._adjustment_words

    @property
    def _effect_scale(self) -> EffectScale:
        return self.test._effect_scale

    @property
    def _fallback_words(self) -> tuple[str, ...]:
        return self._plain._fallback_words

    def _true_effects(self, truth: Truth) -> Floats:
        return self._plain._true_effects(truth)

    def has_sharp_null(self, layout: Layout) -> bool:
        return self._test(layout).has_sharp_null(layout)

    def has_one_null_variance(self, layout: Layout) -> bool:
        return self._test(layout).has_one_null_variance(layout)

    def widest(self, layout: Layout) -> float:
        return self.test.widest(layout)
