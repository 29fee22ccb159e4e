"""What every analysis shares: its hypothesis, and the way from its estimates to a conclusion."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.inference import distributions
from jaxcara.inference.cells import Cells, all_cells
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.results import Conclusion, Contrasts, DegreesOfFreedom, Evidence
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout, checked_covariates
from jaxcara.plain_data import Record
from jaxcara.tracing.pytrees import Module, is_traced, static
from jaxcara.tracing.settings import own_rules

COMPARISONS = ("omnibus", "dunnett", "holm", "bonferroni")


def _check_margin(margin: float, layout: Layout) -> None:
    if margin >= layout.family.highest:
        raise InputError(f"margin is a difference of rates: below 1, not {margin:g}.")
    if layout.family.is_censored and (margin - 1) * layout.direction <= 0:
        side = "above 1, such as 1.3" if layout.better == "higher" else "below 1, such as 0.8"
        raise InputError(
            f"margin is the hazard ratio at which an arm is too much worse. As a "
            f"{layout.better} time is better, it must be {side}, not {margin:g}."
        )


class Method(Module, abc.ABC):
    """An analysis: `method(data, alpha)` is a JAX function that gives a `Conclusion`.

    On the data of `jc.run_trial` it is the test that `simulate` makes of that trial.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    takes_complete: ClassVar[bool] = True
    takes_censored: ClassVar[bool] = False
    # Whether it sees the tables only through `cells`, and so needs no row for an empty stratum.
    reads_cells: ClassVar[bool] = False
    # Whether `for_trial` replaces it by the test that suits the trial, as for `Automatic`.
    chooses_another_test: ClassVar[bool] = False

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
    def hypothesis(self) -> dict[str, Any]:
        """The settings that another test of the same hypothesis would take."""
        return {name: getattr(self, name) for name in ("adjust", "sides", "margin", "comparisons")}

    @property
    def covariates(self) -> tuple[int, ...]:
        """The positions of those that it adjusts for, after `for_trial`."""
        return tuple(map(int, self.adjust or ()))

    @property
    def uses_main_effects(self) -> bool:
        return False

    @property
    def is_large_sample(self) -> bool:
        """Whether it takes every cell to be well filled."""
        return False

    @property
    def has_events_formula(self) -> bool:
        """Whether the formula for the power of the log-rank test holds for it."""
        return False

    @property
    def is_liberal_with_few_events(self) -> bool:
        """Whether `analyze` should warn that it rejects too often when an outcome is rare."""
        return False

    @property
    def _description(self) -> str:
        """The test's name in a report."""
        return f"{self.title} test"

    @property
    def _adjustment_words(self) -> str | None:
        """The report's words before the covariates of `adjust`, or None to leave them out."""
        return "adjusted for" if self.uses_main_effects else "stratified by"

    def own_weights(self, data: TrialData) -> Array | None:
        """The strata's weights in its effect, if it takes the trial's own mix as given."""
        return None

    def for_trial(self, outline: ExpectedCounts) -> "Method":
        """Check the settings against a trial, and settle whatever its layout and size decide."""
        layout = outline.layout
        kept = range(len(layout.levels)) if self.adjust is None else self.adjust
        positions = layout.positions("adjust", kept)
        self._check(layout)
        return self.replace(adjust=positions)._sized(outline.planned.over(positions))

    def _check(self, layout: Layout) -> None:
        """Refuse settings that make no sense in such a trial. A traced margin cannot be checked."""
        self._check_response(layout)
        if self.sides == 1 and self.is_omnibus(layout.arms):
            raise InputError(
                "an omnibus test has no direction. For sides = 1, set comparisons to dunnett, "
                "holm or bonferroni."
            )
        if self.comparisons == "holm" and self.critical_value is not None and layout.arms > 2:
            raise InputError("Holm's steps have no single critical_value. Use dunnett.")
        if self.margin is not None and not is_traced(self.margin):
            _check_margin(self.margin, layout)

    def _check_response(self, layout: Layout) -> None:
        if not layout.family.is_censored:
            if not self.takes_complete:
                raise InputError(
                    f"the {self.title} test is for survival times, not a {layout.family.name} "
                    "response."
                )
        elif not self.takes_censored:
            raise InputError(f"the {self.title} test cannot read censored times. Use log-rank.")

    def _sized(self, expected_counts: ExpectedCounts) -> "Self | Method":
        return self

    def is_omnibus(self, arms: int) -> bool:
        return arms > 2 and self.comparisons == "omnibus"

    def null_difference(self, layout: Layout) -> Any:
        """Each arm's difference from the reference, on the edge of the null."""
        if self.margin is None:
            return 0.0
        if layout.family.is_censored:
            return (jnp if is_traced(self.margin) else np).log(self.margin)
        return -layout.direction * self.margin

    def has_sharp_null(self, layout: Layout) -> bool:
        """Whether the null says what each patient would have shown on another arm."""
        return self.margin is None or layout.family.has_sd

    def has_one_null_variance(self, layout: Layout) -> bool:
        """Whether the null gives every arm's response the reference's variance."""
        return self.margin is None and not layout.family.has_sd

    def widest(self, layout: Layout) -> float:
        """The largest difference that is possible."""
        return layout.family.highest

    def positions(self, layout: Layout) -> tuple[int, ...]:
        """Those of the covariates that it adjusts for, under JAX, where they have no names."""
        kept = range(len(layout.levels)) if self.adjust is None else self.adjust
        return layout.traced_positions("adjust", kept)

    def cells(self, data: TrialData) -> Cells:
        return all_cells(data).merged(self.positions(data.layout)).occupied(data.capacity)

    @abc.abstractmethod
    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        """Compare each arm with the last, against these differences or else against none."""

    def together(self, data: TrialData) -> Contrasts:
        """The contrasts whose chi-square is the omnibus statistic."""
        return self.against(data, None)

    def tested(self, data: TrialData) -> Contrasts:
        """The contrasts on which the test is decided."""
        layout = data.layout
        if self.is_omnibus(layout.arms):
            return self.together(data)
        null = jnp.full(layout.arms - 1, self.null_difference(layout))
        return self.against(data, None if self.margin is None else null)

    def evidence(self, data: TrialData) -> Evidence:
        tested, direction = self.tested(data), data.layout.effect_direction
        if self.is_omnibus(data.layout.arms):
            found = self.against(data, None)._replace(omnibus_rank=tested.rank)
            return Evidence(tested.chi_square, direction * found.z, found)
        z = direction * tested.z
        return Evidence(jnp.nanmax(z**2 if self.sides == 2 else z), z, tested)

    def degrees_of_freedom(self, evidence: Evidence) -> DegreesOfFreedom:
        """Those of one trial's statistic: with several comparisons, of the largest. In NumPy."""
        found = evidence.contrasts
        if found.omnibus_rank is not None:
            return DegreesOfFreedom(int(found.omnibus_rank), float(found.joint_freedom))
        sizes = abs(evidence.z) if self.sides == 2 else evidence.z
        largest = np.nan_to_num(sizes, nan=-np.inf).argmax()
        return DegreesOfFreedom(1, float(np.broadcast_to(found.freedom, sizes.shape)[largest]))

    def arms_left_out(self, data: TrialData) -> Array:
        """Whether the data say nothing of each arm beside the others, the reference included."""
        return ~self.cells(data).has_response

    def _arm_tails(self, z: Any, found: Contrasts, may_step: bool, decides: Any) -> Any:
        """With an alpha that it `decides` at, a p-value need only be on the right side of that."""
        xp, count, sides = z.__array_namespace__(), z.shape[-1], self.sides or 2
        alone = xp.nan_to_num(distributions.t_tail(z, found.freedom, sides), nan=1)
        if count == 1 or self.comparisons == "omnibus":
            return alone
        if self.comparisons == "holm" and may_step:
            return distributions.holm(alone).clip(0, 1)
        bonferroni = (count * alone).clip(0, 1)
        if self.comparisons != "dunnett":
            return bonferroni
        loading = distributions.loadings(found.covariance)
        if decides is None:
            tails = distributions.dunnett_tail(z, found.freedom, loading[..., None, :], sides)
            return xp.nan_to_num(tails, nan=1)
        is_open = np.nonzero((alone < decides) & (bonferroni >= decides))
        for cell in zip(
            *(np.array_split(i, 1 + len(i) * count // 500) for i in is_open), strict=True
        ):
            arguments = z[cell], found.freedom[cell], loading[cell[:-1]]
            bonferroni[cell] = distributions.dunnett_tail(*arguments, sides)
        return bonferroni

    def _passes(self, z: Any, tails: Any, alpha: Any) -> Any:
        if self.critical_value is None or self.is_omnibus(z.shape[-1] + 1):
            return tails < alpha
        return z ** (self.sides or 2) > self.critical_value

    def excludes(self, found: Contrasts, alpha: Any) -> Any:
        """Whether the null of these contrasts is outside each arm's interval, in NumPy."""
        z = abs(found.z)
        return self._passes(z, self._arm_tails(z, found, False, alpha), alpha)

    def judge(self, evidence: Evidence, alpha: Any, only_decides: bool = False) -> Conclusion:
        """In JAX, or in NumPy with finished trials along leading axes.

        There, `only_decides` spares the costly p-values that cannot change a decision.
        """
        statistic, z, found = evidence
        tails, count = self._arm_tails(z, found, True, alpha if only_decides else None), z.shape[-1]
        passes = self._passes(z, tails, alpha)
        p_value, rejects = tails.min(-1), passes.any(-1)
        if self.is_omnibus(count + 1):
            tail = distributions.chi_square_tail(
                statistic / found.stretch, found.omnibus_rank.clip(1), found.joint_freedom
            )
            p_value, value = z.__array_namespace__().nan_to_num(tail, nan=1), self.critical_value
            rejects = p_value < alpha if value is None else statistic > value
            passes = passes & rejects[..., None]
        known = found.estimate, found.covariance
        return Conclusion(*known, statistic, p_value, rejects, tails, passes, found.left_out)

    def ranked(self, statistics: Any) -> Any:
        """Put undefined statistics, in NumPy, below all others."""
        return np.where(np.isnan(statistics), 0 if self.sides == 2 else -np.inf, statistics)

    @own_rules()
    def __call__(self, data: TrialData, alpha: float = 0.05) -> Conclusion:
        if data.planned is not None:
            self._check(data.layout)
        return self.judge(self.evidence(data), alpha)


class OnCells(Method):
    """An analysis of the strata that it adjusts for.

    An arm with no response has NaN for its own contrast, and is left out of the omnibus test. If it
    is the reference, there is no test.
    """

    reads_cells = True

    @abc.abstractmethod
    def contrasts(self, cells: Cells, null: Array | None = None) -> Contrasts: ...

    def jointly(self, cells: Cells) -> Contrasts:
        return self.contrasts(cells).only(cells.has_response[:-1], 0)

    def against(self, data: TrialData, null: Array | None) -> Contrasts:
        found = self.contrasts(self.cells(data), null)
        return found._replace(freedom=jnp.broadcast_to(found.freedom, found.gap.shape))

    def together(self, data: TrialData) -> Contrasts:
        return self.jointly(self.cells(data))


def settings_of(analysis: Method, layout: Layout) -> Record:
    """Return the `[analysis]` table of a study file that would ask for exactly this test."""
    own = {key: value for key, value in vars(analysis).items() if not callable(value)}
    own["adjust"] = list(layout.over(analysis.covariates).names)
    return {"test": analysis.name, **own}
