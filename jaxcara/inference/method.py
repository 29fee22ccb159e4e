"""The interface of every analysis: from a trial's data to a conclusion.

An analysis compares each arm with the last one, the reference. Its fields state the hypothesis:
the sides, a non-inferiority margin, how several arms share the level, and the covariates to adjust
for. It is used in three steps.

1. `for_trial` checks it against a trial's `ExpectedCounts`, and makes every choice that depends on
   the trial's size. It sees no response, so the data cannot influence the choice of test.
2. `evidence` runs in JAX on one trial's data. It calls `against`, which gives the `Contrasts`: each
   arm's estimated difference from the reference, with their covariance.
3. `judge` turns the evidence into p-values and decisions: in JAX for one trial, in NumPy for many.

Calling an analysis does the last two. A subclass of `Method` writes only `against`, and sets `name`
and `title`. If it needs just each cell's counts and moments, it subclasses `OnCells` and writes
`contrasts`. Multiple comparisons, intervals, monitoring and power then follow from the contrasts.

The remaining attributes declare what the analysis can do, and its words in a report, so that no
caller tests its class. A new built-in analysis needs its own file, an export in `analyses.py`, and
a name in `study/catalogue.py`.

Example:
    >>> from jaxcara.inference.expected_counts import ExpectedCounts
    >>> layout = jc.Scenario([[1, 0]]).params.layout
    >>> [jc.analyses.Wald().for_trial(ExpectedCounts(layout, n)).large_sample for n in (40, 400)]
    [False, True]
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Number, Values
from jaxcara.inference import distributions
from jaxcara.inference.cells import Cells, all_cells
from jaxcara.inference.effect_scales import DIFFERENCE, EffectScale
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.results import Conclusion, Contrasts, DegreesOfFreedom, Evidence, LongRun
from jaxcara.model.data import TrialData
from jaxcara.model.likelihood.dose_response import Curve
from jaxcara.model.parameters import Layout, Parameters, by_position, checked_covariates
from jaxcara.model.truth import Truth
from jaxcara.plain_data import Record
from jaxcara.tracing.pytrees import Module, is_traced, static
from jaxcara.tracing.settings import own_rules

COMPARISONS = ("omnibus", "dunnett", "holm", "bonferroni")


class Hypothesis(TypedDict):
    """The arguments of an analysis that say what is tested, whichever test is used."""

    adjust: Sequence[str | int] | None
    sides: int | None
    margin: float | None
    comparisons: str | None


class Method(Module, abc.ABC):
    """An analysis: `method(data, alpha)` is a JAX function that gives a `Conclusion`.

    On the data of `jc.run_trial` it is the test that `simulate` makes of that trial.
    """

    # Its name in a study file and in JSON, and its name in a sentence.
    name: ClassVar[str]
    title: ClassVar[str]
    # Whether it can read complete responses, and whether it can read censored times.
    takes_complete: ClassVar[bool] = True
    takes_censored: ClassVar[bool] = False
    # Whether it sees the tables only through `cells`, and so needs no row for an empty stratum.
    reads_cells: ClassVar[bool] = False
    # Whether `for_trial` replaces it by the test that suits the trial, as for `Automatic`.
    chooses_another_test: ClassVar[bool] = False
    # Whether a continuous covariate can enter it as a slope.
    _takes_continuous: ClassVar[bool] = False
    # Whether it fits the response's own likelihood, and so estimates that model's effects.
    _fits_likelihood: ClassVar[bool] = False
    # Whether it compares patients only with others who enrolled at about the same time.
    _adjusts_for_time: ClassVar[bool] = False

    _: dataclasses.KW_ONLY
    adjust: Sequence[str | int] | None = static(default=None)
    sides: int | None = static(default=None)
    margin: float | None = None
    comparisons: str | None = static(default=None)
    critical_value: float | None = None

    def __post_init__(self) -> None:
        sides = (2 if self.margin is None else 1) if self.sides is None else self.sides
        sides = checks.whole("sides", sides, 1, 2)
        usual = "omnibus" if sides == 2 else "dunnett"
        comparisons = usual if self.comparisons is None else self.comparisons
        self._set(sides=sides, comparisons=checks.one_of("comparisons", comparisons, COMPARISONS))
        if self.adjust is not None:
            self._set(adjust=checked_covariates("adjust", self.adjust))
        if self.margin is not None:
            self._set(margin=checks.within("margin", self.margin, 0, ends="(]"))
            if sides == 2:
                raise InputError(
                    "a margin makes the test one-sided. Write sides = 1, with alpha = 0.025 for "
                    "the usual 95% interval."
                )
        if self.critical_value is not None:
            value = checks.within("critical_value", self.critical_value, 0, ends="(]")
            self._set(critical_value=value)

    @property
    def hypothesis(self) -> Hypothesis:
        """The settings that another test of the same hypothesis would take, without any slopes."""
        adjust = self.covariates if self.continuous_covariates else self.adjust
        return Hypothesis(
            adjust=adjust, sides=self.sides, margin=self.margin, comparisons=self.comparisons
        )

    @property
    def _settings(self) -> Record:
        """Its fields as they are kept, but for any function."""
        return {key: value for key, value in vars(self).items() if not callable(value)}

    @property
    def _without_periods(self) -> "Method":
        """A test of the same hypothesis that takes no account of when patients enrolled."""
        return self

    @property
    def covariates(self) -> tuple[int, ...]:
        """The positions of the categorical covariates that it adjusts for, after `for_trial`."""
        return tuple(j for j in map(int, self.adjust or ()) if j >= 0)

    @property
    def continuous_covariates(self) -> tuple[int, ...]:
        """Likewise those of the continuous ones, which count back from -1."""
        return tuple(j for j in self.adjust or () if isinstance(j, int) and j < 0)

    def covariate_names(self, layout: Layout) -> list[str]:
        """The names of all that it adjusts for, after `for_trial`."""
        return layout.names_of(self.covariates, self.continuous_covariates)

    @property
    def uses_main_effects(self) -> bool:
        """Whether it adjusts for the covariates' main effects, and not for their cross."""
        return False

    @property
    def reads_patient_rows(self) -> bool:
        """Whether it needs `data.patients` even in a trial with no continuous covariate."""
        return False

    @property
    def is_large_sample(self) -> bool:
        """Whether it relies on every cell having many responses."""
        return False

    @property
    def has_events_formula(self) -> bool:
        """Whether the formula for the power of the log-rank test holds for it."""
        return False

    @property
    def _has_power_formula(self) -> bool:
        """Whether its power follows from the distribution of its contrasts."""
        return not self.reads_patient_rows

    def _in_the_long_run(self, params: Parameters, shares: Array) -> LongRun | None:
        """Its contrasts where these shares of the patients respond, unless it reads only tables."""
        return None

    @property
    def _curves(self) -> tuple[tuple[Curve, ...], float | None]:
        """Any dose-response curves that it names, and the effect whose dose is sought."""
        return (), None

    def _shape_tests(self, evidence: Evidence) -> dict[str, tuple[float, float]]:
        """The statistic and the adjusted p-value of each of those curves, in one trial."""
        return {}

    @property
    def is_liberal_with_few_events(self) -> bool:
        """Whether `analyze` should warn that it rejects too often when an outcome is rare."""
        return False

    @property
    def _description(self) -> str:
        """The test's name in a report."""
        return f"{self.title} test"

    @property
    def _form_in_words(self) -> str:
        """The test's name in a note on how it was chosen, which tells its forms apart."""
        return f"large-sample {self.title} test" if self.is_large_sample else f"{self.title} test"

    @property
    def _adjustment_words(self) -> str | None:
        """The report's words before the covariates of `adjust`, or None to leave them out."""
        return "adjusted for" if self.uses_main_effects else "stratified by"

    @property
    def _effect_scale(self) -> EffectScale:
        """The scale on which it compares the means of complete responses."""
        return DIFFERENCE

    def _true_effects(self, truth: Truth) -> Floats:
        """What it estimates in a scenario, `[strata, arms - 1]`, or NaN if that varies."""
        return truth.true_effects()

    @property
    def _fallback_words(self) -> tuple[str, ...]:
        """The ways in which data can make it depart from its plan, after `for_trial`."""
        return ()

    def _fallbacks(self, data: TrialData) -> list[Array]:
        """Whether these data did so, in each of those ways."""
        return []

    def own_weights(self, data: TrialData) -> Array | None:
        """Return the strata's weights in its estimand, if it conditions on their observed sizes."""
        return None

    def for_trial(self, outline: ExpectedCounts) -> "Method":
        """Check the settings against a trial, and settle whatever its layout and size decide."""
        layout = outline.layout
        positions, continuous = self._split(layout)
        self._check(layout)
        adjust = *positions, *(j - layout.continuous for j in continuous)
        return self.replace(adjust=adjust)._sized(outline.planned.over(positions))

    def _split(self, layout: Layout) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The positions of its covariates among the categorical, and among the continuous."""
        if self._takes_continuous:
            return layout.split("adjust", self.adjust)
        every = range(len(layout.levels))
        return layout.positions("adjust", every if self.adjust is None else self.adjust), ()

    def _check(self, layout: Layout) -> None:
        """Refuse settings that make no sense in such a trial. A traced margin cannot be checked."""
        model = layout.response_model
        model.check_analysis(self.title, self.takes_complete, self.takes_censored)
        if self.sides == 1 and self.is_omnibus(layout.arms):
            raise InputError(
                "an omnibus test has no direction. For sides = 1, set comparisons to dunnett, "
                "holm or bonferroni."
            )
        if self.comparisons == "holm" and self.critical_value is not None and layout.arms > 2:
            raise InputError("Holm's procedure has no single critical_value. Use dunnett.")
        estimates_margin = self._fits_likelihood or self.chooses_another_test
        if self.margin is not None and not (model.tables_hold_responses or estimates_margin):
            raise InputError(
                f"a margin is on the scale of the {layout.family.name} model's effect, which the "
                f"{self.title} test does not estimate. Leave out test."
            )
        if self.margin is not None and not is_traced(self.margin):
            model.check_margin(self.margin)

    def _sized(self, expected_counts: ExpectedCounts) -> "Method":
        """Make the choices that depend on the counts, which are pooled to the adjusted strata."""
        return self

    def in_small_sample_form(self, requested: "Method") -> "Method":
        """Return its small-sample form, if it has one and `requested` left the form open."""
        return self

    def is_omnibus(self, arms: int) -> bool:
        """Whether it makes one joint test of all arms, in place of a test for each."""
        return arms > 2 and self.comparisons == "omnibus"

    def null_difference(self, layout: Layout) -> Number:
        """Return each arm's difference from the reference at the boundary of the null."""
        return layout.response_model.null_effect(self.margin)

    def has_sharp_null(self, layout: Layout) -> bool:
        """Whether the null says what each patient would have responded on another arm."""
        can_shift = layout.family.has_sd and layout.response_model.tables_hold_responses
        return self.margin is None or can_shift

    def has_one_null_variance(self, layout: Layout) -> bool:
        """Whether the null gives every arm's response the reference's variance."""
        return self.margin is None and not layout.family.has_sd

    def widest(self, layout: Layout) -> float:
        """Return the largest difference that is possible, which bounds an interval."""
        return layout.family.highest

    def positions(self, layout: Layout) -> tuple[int, ...]:
        """Return the positions of its categorical covariates under JAX, where none has a name."""
        by_position("adjust", self.adjust or ())
        return self._split(layout)[0]

    def cells(self, data: TrialData) -> Cells:
        """Return the data's counts and moments in the strata that it adjusts for."""
        return all_cells(data).merged(self.positions(data.layout)).occupied(data.capacity)

    @abc.abstractmethod
    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        """Compare each arm with the last. `null` has the differences to test, or None for zero."""

    def together(self, data: TrialData) -> Contrasts:
        """Return the contrasts whose chi-square is the omnibus statistic."""
        return self.against(data, None)

    def tested(self, data: TrialData) -> Contrasts:
        """Return the contrasts on which the test is decided."""
        layout = data.layout
        if self.is_omnibus(layout.arms):
            return self.together(data)
        null = jnp.full(layout.arms - 1, self.null_difference(layout))
        return self.against(data, None if self.margin is None else null)

    def evidence(self, data: TrialData) -> Evidence:
        """Compute one trial's test statistic, and each arm's."""
        tested, direction = self.tested(data), data.layout.effect_direction
        if self.is_omnibus(data.layout.arms):
            found = self.against(data, None)._replace(omnibus_rank=tested.rank)
            return Evidence(tested.chi_square, direction * found.z, found)
        z = direction * tested.z
        return Evidence(jnp.nanmax(z**2 if self.sides == 2 else z), z, tested)

    def degrees_of_freedom(self, evidence: Evidence) -> DegreesOfFreedom:
        """Return those of one trial's statistic, or of the largest of several. It takes NumPy."""
        found = evidence.contrasts
        if found.omnibus_rank is not None:
            return DegreesOfFreedom(int(found.omnibus_rank), float(found.joint_freedom))
        sizes = abs(evidence.z) if self.sides == 2 else evidence.z
        largest = np.nan_to_num(sizes, nan=-np.inf).argmax()
        return DegreesOfFreedom(1, float(np.broadcast_to(found.freedom, sizes.shape)[largest]))

    def arms_left_out(self, data: TrialData) -> Array:
        """Mark each arm, the reference included, that the data cannot compare with any other."""
        return ~self.cells(data).has_response

    def _arm_tails(
        self, z: Values, found: Contrasts, may_step: bool, level: Number | None
    ) -> Array:
        """Return each arm's p-value, adjusted for the number of arms.

        Holm's method falls back to Bonferroni's unless it `may_step`. Given a `level`, in NumPy, a
        p-value is only sure to be on the right side of it, which spares most of Dunnett's tails.
        """
        xp, count, sides = z.__array_namespace__(), z.shape[-1], self.sides or 2
        alone = xp.nan_to_num(distributions.t_tail(z, found.freedom, sides), nan=1)
        if count == 1 or self.comparisons == "omnibus":
            return alone
        if self.comparisons == "holm" and may_step:
            return distributions.holm(alone).clip(0, 1)
        bonferroni = (count * alone).clip(0, 1)
        if self.comparisons != "dunnett":
            return bonferroni
        loading, freedom = distributions.loadings(found.covariance), xp.asarray(found.freedom)
        if level is None:
            tails = distributions.dunnett_tail(z, freedom, loading[..., None, :], sides)
            return xp.nan_to_num(tails, nan=1)
        in_doubt = np.nonzero((alone < level) & (bonferroni >= level))
        blocks = (np.array_split(index, 1 + len(index) * count // 500) for index in in_doubt)
        for cell in zip(*blocks, strict=True):
            arguments = z[cell], freedom[cell], loading[cell[:-1]]
            bonferroni[cell] = distributions.dunnett_tail(*arguments, sides)
        return bonferroni

    def _passes(self, z: Array, tails: Array, alpha: Number) -> Array:
        if self.critical_value is None or self.is_omnibus(z.shape[-1] + 1):
            return tails < alpha
        return z ** (self.sides or 2) > self.critical_value

    def excludes(self, found: Contrasts, alpha: Number) -> Values:
        """Whether the null of these contrasts is outside each arm's interval, in NumPy."""
        z = abs(found.z)
        return self._passes(z, self._arm_tails(z, found, False, alpha), alpha)

    def judge(self, evidence: Evidence, alpha: Number, only_decides: bool = False) -> Conclusion:
        """Turn the evidence into p-values and decisions.

        It runs in JAX, or in NumPy with finished trials along leading axes. In NumPy,
        `only_decides` skips the costly p-values that cannot change a decision.
        """
        statistic, z, found = evidence
        tails, count = self._arm_tails(z, found, True, alpha if only_decides else None), z.shape[-1]
        passes = self._passes(z, tails, alpha)
        p_value, rejects = tails.min(-1), passes.any(-1)
        if self.is_omnibus(count + 1):
            assert found.omnibus_rank is not None
            tail = distributions.chi_square_tail(
                statistic / found.stretch, found.omnibus_rank.clip(1), found.joint_freedom
            )
            p_value, value = z.__array_namespace__().nan_to_num(tail, nan=1), self.critical_value
            rejects = p_value < alpha if value is None else statistic > value
            passes = passes & rejects[..., None]
        known = found.estimate, found.covariance
        return Conclusion(*known, statistic, p_value, rejects, tails, passes, found.left_out)

    def ranked(self, statistics: float | Values) -> Floats:
        """Replace undefined statistics by the lowest possible value, so that all can be ranked."""
        return np.where(np.isnan(statistics), 0 if self.sides == 2 else -np.inf, statistics)

    @own_rules()
    def __call__(self, data: TrialData, alpha: float = 0.05) -> Conclusion:
        if data.planned is not None:
            self._check(data.layout)
        return self.judge(self.evidence(data), alpha)


class OnCells(Method):
    """An analysis that reads only the counts and moments of the strata that it adjusts for.

    An arm with no response has NaN for its own contrast, and is left out of the omnibus test. If it
    is the reference, there is no test.
    """

    reads_cells = True

    @abc.abstractmethod
    def contrasts(self, cells: Cells, null: Array | None = None) -> Contrasts:
        """Do the work of `against`, on the cells."""

    def jointly(self, cells: Cells) -> Contrasts:
        """Do the work of `together`, on the cells."""
        return self.contrasts(cells).only(cells.has_response[:-1], 0)

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        return self.contrasts(self.cells(data), null).with_freedom_by_arm()

    def together(self, data: TrialData) -> Contrasts:
        return self.jointly(self.cells(data))


def settings_of(analysis: Method, layout: Layout) -> Record:
    """Return the `[analysis]` table of a study file that would ask for exactly this test."""
    own: dict[str, Any] = analysis._settings
    own["adjust"] = analysis.covariate_names(layout)
    if "shapes" in own:
        own["shapes"] = [curve.as_keys() for curve in analysis._curves[0]]
    if "slopes" in own:
        slopes = layout.positions("slopes", own["slopes"])
        own["slopes"] = list(layout.over(slopes).names)
    return {"test": analysis.name, **own}
