"""Group-sequential tests, by alpha spending."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import Annotated, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Number, Numbers, Setting, Values, default
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.inference.results import Contrasts
from jaxcara.model.ranges import Range
from jaxcara.monitoring import crossing
from jaxcara.monitoring.forecasts import (
    FORECAST_RANGE,
    FORECASTS,
    LaterLooks,
    checked_forecast_bounds,
    forecast_bounds,
    forecasts_in_words,
)
from jaxcara.monitoring.look import Decision, Look
from jaxcara.monitoring.monitor import Monitor, bounds_in_words, by_look, plain_settings, short
from jaxcara.monitoring.outlook import ConditionalPower, Outlook
from jaxcara.plain_data import Record
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import is_traced, overrides, static

# The shape parameter of each spending function, with its default.
SHAPES = {
    "obrien-fleming": {},
    "pocock": {},
    "hwang-shih-decani": {"gamma": -4.0},
    "kim-demets": {"rho": 2.0},
}
_TITLES = {
    "obrien-fleming": "O'Brien-Fleming",
    "pocock": "Pocock",
    "hwang-shih-decani": "Hwang-Shih-DeCani",
    "kim-demets": "Kim-DeMets",
}
_MAX_LOOKS = 50
# Above this, the grid of the reference arm's steps would be too coarse. Understating the
# correlation is conservative.
_MAX_CORRELATION = 0.8


def _statistics(look: Look) -> tuple[Array, Contrasts]:
    return look.z, look.analysis.tested(look.data)


class Spending(Monitor):
    """Reject at the first look at which an arm's Z reaches its bound. Source: Lan, DeMets (1983).

    The information fraction t is the known responses over those of the last look. By then, each
    side has spent this much of its level a:

    | `spending` | spent |
    |---|---|
    | obrien-fleming | 2 - 2 Phi(z(a / 2) / sqrt t) |
    | pocock | a log(1 + (e - 1) t) |
    | hwang-shih-decani | a (1 - exp(-gamma t)) / (1 - exp(-gamma)) |
    | kim-demets | a t^rho |

    The analysis gives Z, its sides, and whether several arms share the level by Bonferroni or by
    Dunnett. Dunnett's bound needs the arms' correlation, which is known only if the design fixes
    its ratio and the null gives every arm one variance. The null does not do so for a normal
    response, a margin or a custom test. The arms then count as independent, which is safe at any
    variances.

    Args:
        looks: As in `Monitor`.
        spending: One of the above. `gamma` is -4 by default, and `rho` is 2.
        futility: An arm is dropped if its Z is at or below this: one number, or one for each look
            but the last, where -inf is no bound.
        binding: Whether the bounds on Z assume that those drops are always made.
        alpha: The level to spend in place of the trial's, such as one from `jc.calibrate`.
        after_win: With several arms, whether to "stop" or to "continue" with the others.
        equal_variances: Assume equal variances for Dunnett's correlation, as Magirr, Jaki and
            Whitehead (2012) do. The bounds are a little lower, and too low if the reference varies
            the least.
        conditional_power: An arm is dropped if its chance to win at a later look is below this,
            at its observed effect (Lan and Wittes, 1988): one number, or one for each look but the
            last, where 0 is no bound. It is never binding.
        predictive_probability: The same for that chance averaged over the effect's posterior, under
            a flat prior (Spiegelhalter, Freedman and Blackburn, 1986).

    Example:
        >>> design = jc.procedures.PermutedBlock(2, monitoring=jc.monitors.Spending(3))
        >>> jc.simulate(design, jc.Scenario([[0.4, 0]]), patients=210).boundaries.round(4)
        array([3.7103, 2.5114, 1.993 ])
    """

    name = "spending"
    _bound_scale_name = "Z"
    advises_calibration = True
    _with_test = "{test}, {level}, with {rule}"
    _holds_stated_level = True

    spending: str = static(default="obrien-fleming")
    _: dataclasses.KW_ONLY
    gamma: Annotated[Setting[Number | None], Range(-100, 100, "(]")] = default(None)
    rho: Annotated[Setting[Number | None], Range(0, 100, "(]")] = default(None)
    futility: Annotated[Setting[Numbers | None], Range(search=(-1.5, 1.5))] = default(None)
    binding: bool = static(default=False)
    alpha: Annotated[Setting[Number | None], Range(0, 1, "()")] = default(None)
    after_win: str = static(default="stop")
    equal_variances: bool = static(default=False)
    conditional_power: Annotated[Setting[Numbers | None], FORECAST_RANGE] = default(None)
    predictive_probability: Annotated[Setting[Numbers | None], FORECAST_RANGE] = default(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        own = SHAPES[checks.one_of("spending", self.spending, SHAPES)]
        checks.one_of("value of after_win", self.after_win, ("stop", "continue"))
        checks.truth("binding", self.binding)
        checks.truth("equal_variances", self.equal_variances)
        self._set(**checked_forecast_bounds(self))
        if self._count > _MAX_LOOKS:
            raise InputError(f"spending takes up to {_MAX_LOOKS} looks, not {self._count}.")
        for name, low in ("gamma", -100), ("rho", 0):
            if name in own:
                value = own[name] if getattr(self, name) is None else getattr(self, name)
                self._set(**{name: checks.within(name, value, low, 100, "(]")})
            elif getattr(self, name) is not None:
                raise InputError(f"{self.spending} spending takes no {name}.")
        if self.alpha is not None:
            self._set(alpha=checks.within("alpha", self.alpha, 0, 1, "()"))
        if self.futility is not None and not is_traced(self.futility):
            listed = self.futility if np.iterable(self.futility) else [self.futility]
            given = [x for x in listed if not (isinstance(x, float) and x == -math.inf)]
            checks.within("futility", given, -math.inf, max_ndim=1)
            bounds, count = np.asarray(self.futility, float)[()], self._count - 1
            self._set(futility=by_look("futility", bounds, count, "each look but the last"))
            if not (count and np.isfinite(bounds).any()):
                self._set(futility=None, binding=False)
        elif self.binding and self.futility is None:
            raise InputError("binding needs bounds for futility.")

    def _spent(self, times: Floats, level: float) -> Floats:
        """Return the level that has been spent by each information fraction."""
        from scipy.special import ndtr, ndtri

        if self.spending == "obrien-fleming":
            return 2 * ndtr(ndtri(level / 2) / times**0.5)
        if self.spending == "pocock":
            return level * np.log1p((np.e - 1) * times)
        if self.spending == "kim-demets":
            return level * times**self.rho
        return level * (
            np.expm1(-self.gamma * times) / np.expm1(-self.gamma) if self.gamma else times
        )

    def lower_bounds(self, xp: ModuleType = np) -> Values:
        """Return the futility bound at every look, in NumPy or in `jax.numpy`."""
        given = -np.inf if self.futility is None else self.futility
        return xp.append(xp.zeros(self._count - 1) + given, -np.inf)

    def analysis_for(self, analysis: Method, outline: ExpectedCounts) -> Method:
        if analysis.critical_value is not None:
            raise InputError(
                "the looks' bounds take the place of a critical_value. To calibrate them, give "
                "alpha under monitoring."
            )
        if analysis.comparisons == "holm" and outline.layout.arms > 2:
            raise InputError(
                "Holm's procedure is not available with interim looks. Use dunnett or bonferroni."
            )
        chosen = super().analysis_for(analysis, outline)
        if self._allows_any_variances(chosen, outline):
            # That bound has little level to spare, and treating estimated variances as known would
            # use more than that.
            return chosen.in_small_sample_form(analysis)
        return chosen

    def _allows_any_variances(self, analysis: Method, expected_counts: ExpectedCounts) -> bool:
        """Whether Dunnett's bound is raised only because normal arms may differ in variance."""
        layout = expected_counts.layout
        is_dunnett = layout.arms > 2 and analysis.comparisons == "dunnett"
        is_unequal = layout.family.has_sd and not self.equal_variances
        return is_dunnett and expected_counts.has_one_ratio and is_unequal

    def _correlation(self, analysis: Method, expected_counts: ExpectedCounts) -> float:
        """Return the least correlation of two arms' Zs under the null. Less is conservative."""
        layout, shares = expected_counts.layout, expected_counts.shares
        has_one_variance = self.equal_variances or analysis.has_one_null_variance(layout)
        if shares is None or not (expected_counts.has_one_ratio and has_one_variance):
            return 0.0
        return float(min((shares / (shares + shares[0, -1]))[0, :-1].min(), _MAX_CORRELATION))

    def boundaries(
        self, analysis: Method, outline: ExpectedCounts, alpha: float, held: Floats, ends: bool
    ) -> Floats:
        count, sides = outline.layout.arms - 1, analysis.sides or 2
        level = (alpha if self.alpha is None else self.alpha) / sides
        if analysis.comparisons == "bonferroni":
            level, count = level / count, 1
        correlation = self._correlation(analysis, outline) if count > 1 else 0.0
        times, lows = held / self._last, self.lower_bounds()[: len(held)]
        spent = self._spent(np.r_[times[:-1], 1 if ends else times[-1]], level)
        counted = lows if self.binding else np.full(len(held), -np.inf)
        numbers = map(tuple, (times, spent, counted))
        found = np.array(crossing.boundaries(*numbers, sides, count, correlation))
        for look in np.flatnonzero(lows[:-1] >= found[:-1])[:1]:
            raise InputError(
                f"the bounds cross at look {look + 1}: futility is {lows[look]:g}, and a Z of "
                f"{found[look]:.4g} rejects."
            )
        if np.isnan(found).any():
            raise InputError("binding futility stops so many trials that alpha cannot be spent.")
        return found

    @property
    def _binding_futility(self) -> Floats:
        return np.asarray(self.lower_bounds()) if self.binding else super()._binding_futility

    def _later_looks(self, number: int, counts: Floats, boundaries: Floats) -> LaterLooks:
        times, later = counts / self._last, slice(number + 1, None)
        return LaterLooks(
            times[number], times[later], boundaries[later], self._binding_futility[later]
        )

    def _forecast_z(self, number: int, counts: Floats, boundaries: Floats) -> float:
        """Return the Z below which a forecast drops an arm, at an interim look."""
        later = self._later_looks(number, counts, boundaries)
        found = [
            later.z_at(name, np.broadcast_to(bound, self._count - 1)[number])
            for name, bound in forecast_bounds(self).items()
        ]
        return min(max(found, default=-np.inf), boundaries[number])

    def _futility_boundaries(
        self, analysis: Method, outline: ExpectedCounts, alpha: float, held: Floats
    ) -> Floats | None:
        """A look that a real trial has moved takes the later ones to be held as planned."""
        if not forecast_bounds(self):
            return None
        found = np.full(len(held), -np.inf)
        for number in range(min(len(held), self._count - 1)):
            counts = np.r_[held[: number + 1], np.asarray(self.looks)[number + 1 :]]
            if (np.diff(counts) > 0).all():
                highs = self.boundaries(analysis, outline, alpha, counts, True)
                found[number] = self._forecast_z(number, counts, highs)
        return found

    def _repeated_bound(
        self, analysis: Method, outline: ExpectedCounts, alpha: float, held: Floats, ends: bool
    ) -> float:
        # A repeated interval holds whether or not the trial obeys its futility bounds.
        free = self.replace(alpha=None, futility=None, binding=False)
        return float(free.boundaries(analysis, outline, alpha, held, ends)[-1])

    def _outlook(
        self, look: Look, outline: ExpectedCounts, alpha: float, effects: Sequence[Floats]
    ) -> Outlook:
        if look.is_last:
            return Outlook()
        counts, layout = np.asarray(self.looks), outline.layout
        highs = self.boundaries(look.analysis, outline, alpha, counts, True)
        later = self._later_looks(int(look.number), counts, highs)
        statistics, tested = run_once(_statistics, look)
        z = np.where(look.active[:-1], statistics, np.nan)
        # An effect of one unit gives the final Z this mean.
        gain = layout.effect_direction / np.sqrt(np.diagonal(tested.covariance) * later.now)
        null = look.analysis.null_difference(layout)

        def by_arm(forecast: Callable[..., Floats], *columns: Values) -> Floats:
            return np.array(
                [
                    forecast(*own) if np.isfinite(own).all() else np.nan * later.times
                    for own in zip(z, *columns, strict=True)
                ]
            )

        observed = by_arm(later.conditional_power)
        assumed = [
            ConditionalPower(effect, by_arm(later.conditional_power, gain * (effect - null)))
            for effect in effects
        ]
        return Outlook(
            np.append(observed[:, -1], np.nan),
            np.append(by_arm(later.predictive_probability)[:, -1], np.nan),
            (ConditionalPower(np.asarray(tested.estimate), observed), *assumed),
        )

    def limits(
        self,
        number: int | Values,
        is_planned: bool | Values,
        is_last: bool | Values,
        boundary: Number | None,
    ) -> tuple[Number, Number]:
        applies = is_planned & jnp.logical_not(is_last)
        assert boundary is not None
        return boundary, jnp.where(applies, self.lower_bounds(jnp)[number], -jnp.inf)

    def unbound(self) -> Self:
        monitor = self.replace(**dict.fromkeys(FORECASTS)) if forecast_bounds(self) else self
        return monitor if self.binding else monitor.replace(futility=None)

    def decide(self, look: Look) -> Decision:
        assert look.boundary is not None
        z, is_active = look.z, look.active[:-1]
        wins = is_active & (z >= look.boundary)
        worse = is_active & (z <= -look.boundary) & (look.analysis.sides == 2)
        is_futile = z <= self.limits(look.number, look.is_planned, look.is_last, look.boundary)[1]
        if look.futility_boundary is not None:
            is_futile |= z < look.futility_boundary
        stops = wins.any() & (self.after_win == "stop")
        return Decision(wins, is_futile, stops, z, worse)

    def loosened(self, factor: float, alpha: float) -> Self:
        return self.replace(alpha=short(min(factor * (self.alpha or alpha), 0.5)))

    def loosest(self, alpha: float) -> float:
        return alpha / (self.alpha or alpha)

    def settings(self) -> Record:
        names = "spending", "gamma", "rho", "futility", "binding", "alpha", "after_win"
        assumed = {"equal_variances": True} if self.equal_variances else {}
        return super().settings() | plain_settings(self, *names, *FORECASTS) | assumed

    @property
    def has_crossing_formula(self) -> bool:
        return not overrides(self, but=("name", "settings"))

    def _futility_z_bounds(self, boundaries: Floats) -> Floats:
        counts = np.asarray(self.looks)
        found = [self._forecast_z(number, counts, boundaries) for number in range(self._count - 1)]
        return np.maximum(self.lower_bounds(), [*found, -np.inf])

    def earlier_release_form(
        self, analysis: Method, expected_counts: ExpectedCounts
    ) -> tuple[Monitor, str] | None:
        layout = expected_counts.layout
        if self.equal_variances or layout.arms == 2:
            return None
        if analysis.has_one_null_variance(layout) or not expected_counts.has_one_ratio:
            return None
        return self.replace(equal_variances=True), (
            "An earlier jaxcara took the arms' variances as equal, and its bounds give a "
            "different decision here. Only if the trial's protocol has those bounds, write "
            "equal_variances = true beside the monitor's other keys."
        )

    def _rule_in_words(self, looks: str, arms: tuple[str, ...], sides: int) -> Iterator[str]:
        shape = "".join(f" ({key} = {getattr(self, key):g})" for key in SHAPES[self.spending])
        spent = "" if self.alpha is None else f" of {100 * self.alpha:g}%"
        yield f"{looks} and {_TITLES[self.spending]} spending{shape}{spent}"
        if self.futility is not None:
            binds = "binding" if self.binding else "non-binding"
            yield f"an arm is dropped at a Z of at most {bounds_in_words(self.futility)} ({binds})"
        yield from forecasts_in_words(self, "an arm is dropped if its")

    def _reported_bounds(self, boundaries: Floats | None) -> tuple[Floats, Floats]:
        assert boundaries is not None
        bounds = np.array([boundaries, self._futility_z_bounds(boundaries)])
        return tuple(np.where(np.isfinite(bounds), bounds, np.nan))
