"""A monitor that stops the trial, and drops arms, on posterior probabilities."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Annotated, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Number, Numbers, Rows, Setting, Values, default
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model import posterior
from jaxcara.model.parameters import Layout
from jaxcara.model.ranges import POSITIVE, Range
from jaxcara.monitoring.forecasts import (
    FORECAST_RANGE,
    FORECASTS,
    checked_forecast_bounds,
    final_forecasts,
    forecast_bounds,
    forecasts_in_words,
    probability_at,
)
from jaxcara.monitoring.look import Decision, Look, has_conjugate_posterior
from jaxcara.monitoring.monitor import Monitor, bounds_in_words, by_look, plain_settings, short
from jaxcara.monitoring.outlook import Outlook
from jaxcara.plain_data import Record
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import is_traced, static

_SUPERIORITY = Range(0.5, 1, search=(0.9, 0.9999))
_INFERIORITY = Range(0, 0.5, "[)", search=(0, 0.1))


class Posterior(Monitor):
    """An arm wins if its probability is above `superiority`, and is dropped below `inferiority`.

    Against "all", that is the probability of being the best of the arms that remain. Arms are
    dropped first, the reference like any other, and one that is left alone wins. Against the
    "reference", it is that of beating the last arm, which stays. Both bounds are strict, and hold
    at the last look too. They do not control the type I error: see `jc.calibrate`.

    Against the reference the rule has one side. Against all it has the analysis's `sides`. With
    one, the reference never wins: where it would, the trial ends with no rejection. The analysis's
    `comparisons` adjust its intervals and p-values, and never these bounds. If it has a `margin`,
    the probability against the reference is that of being no worse by that margin.

    Args:
        looks: As in `Monitor`.
        superiority: One number, or one for each look. A value of 1 means no bound.
        inferiority: One number, or one for each look. A value of 0 means no bound.
        against: "all" or "reference".
        prior: As in `jc.procedures.Thompson`. If the analysis adjusts for covariates, the posterior
            is that of its estimates under a flat prior, and this must be left out.
        after_win: Against the reference, whether to "stop" or to "continue" with the other arms.
        worthwhile: Against the reference, the amount by which an arm must beat it: a difference, or
            a ratio where effects are ratios. The null is still that of no benefit.
        worst: Against all arms, the trial also succeeds, and ends, if an arm's probability of being
            the worst is above this (Connor, Elm and Broglio, 2013). It takes the forms of
            `superiority`.
        predictive_probability: A bound on the chance of success at the last look: one number, or
            one for each interim look. An arm below it is dropped. Against all arms, their chances
            are added up, and the trial stops. With p the probability now, c its last bound and t
            the information fraction, the chance is Phi((z(p) - z(c) sqrt t) / sqrt(1 - t)), where
            z is the normal quantile. It is never binding.
        conditional_power: The same at the observed effect, where the chance is
            Phi((z(p) / sqrt t - z(c)) / sqrt(1 - t)).

    Example:
        >>> monitor = jc.monitors.Posterior(5, superiority=0.99)
        >>> design = jc.procedures.Thompson(0.5, cohort=40, monitoring=monitor)
        >>> result = jc.simulate(design, jc.Scenario([[0.3, 0.5]], response="binary"), patients=200)
        >>> result["winner"].mean.round(1), round(result.enrolled_mean, -1)
        (array([0. , 0.7]), 140.0)
    """

    name = "posterior"
    _bound_scale_name = "probability"
    has_posterior_bounds = True
    advises_calibration = True
    _with_test = "{rule}; estimates are those of the {test}"

    superiority: Annotated[Setting[Numbers | None], _SUPERIORITY] = default(None)
    inferiority: Annotated[Setting[Numbers | None], _INFERIORITY] = default(None)
    _: dataclasses.KW_ONLY
    against: str = static(default="all")
    prior: Setting[Rows | None] = default(None)
    after_win: str = static(default="stop")
    worthwhile: Annotated[Setting[Number | None], POSITIVE] = default(None)
    worst: Annotated[Setting[Numbers | None], _SUPERIORITY] = default(None)
    conditional_power: Annotated[Setting[Numbers | None], FORECAST_RANGE] = default(None)
    predictive_probability: Annotated[Setting[Numbers | None], FORECAST_RANGE] = default(None)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("value of against", self.against, ("all", "reference"))
        checks.one_of("value of after_win", self.after_win, ("stop", "continue"))
        if self.superiority is None and (self.inferiority is None or self.against != "all"):
            raise InputError("give superiority: the probability above which an arm wins.")
        if self.after_win != "stop" and self.against == "all":
            raise InputError(
                'only one arm can be the best. To continue, set against = "reference".'
            )
        for name in "superiority", "inferiority", "worst":
            if getattr(self, name) is not None:
                bound = checks.within(name, getattr(self, name), 0, 1, max_ndim=1)
                self._set(**{name: by_look(name, bound, self._count)})
        if self.prior is not None:
            self._set(prior=checks.within("prior", self.prior, -math.inf, max_ndim=2))
        if not is_traced(self):
            high, low = self._bounds(np)
            for look in np.flatnonzero(low >= high)[:1]:
                raise InputError(
                    f"the bounds cross: inferiority, {low[look]:g}, must be below superiority, "
                    f"{high[look]:g}."
                )
            if high.min() < 0.5:
                raise InputError(f"superiority must be at least 0.5, not {high.min():g}.")
            self._check_further_rules()

    def _check_further_rules(self) -> None:
        self._set(**checked_forecast_bounds(self))
        if forecast_bounds(self) and self._bounds(np)[0][-1] == 1:
            raise InputError("a forecast of success needs a superiority below 1 at the last look.")
        if self.worthwhile is not None:
            self._set(worthwhile=checks.within("worthwhile", self.worthwhile, 0, ends="(]"))
            if self.against == "all":
                raise InputError(
                    'worthwhile compares with the reference: set against = "reference".'
                )
        if self.worst is None:
            return
        if self.against != "all":
            raise InputError('the worst arm is the worst of all: set against = "all".')
        if self.inferiority is not None:
            raise InputError(
                "an arm that inferiority has dropped cannot be shown to be the worst. Leave it "
                "out, and give Thompson's rule suspend to keep patients off a poor arm."
            )
        if np.min(self.worst) < 0.5:
            raise InputError(f"worst must be at least 0.5, not {np.min(self.worst):g}.")

    def _bounds(self, xp: ModuleType) -> tuple[Values, Values]:
        """Return each look's superiority and inferiority, in NumPy or in `jax.numpy`."""
        zeros = xp.zeros(self._count)
        high = 1 if self.superiority is None else self.superiority
        return zeros + high, zeros + (0 if self.inferiority is None else self.inferiority)

    def analysis_for(self, analysis: Method, outline: ExpectedCounts) -> Method:
        """The reference cannot win against itself, so a rule against it has one side."""
        layout, low = outline.layout, self._bounds(np)[1].max()
        if analysis.margin is not None and self.against == "all":
            raise InputError('a margin compares with the reference: set against = "reference".')
        if analysis.margin is not None and self.worthwhile is not None:
            raise InputError("give a margin for non-inferiority, or worthwhile, and not both.")
        if self.worthwhile is not None and self.worthwhile >= layout.family.highest:
            raise InputError(
                f"worthwhile is a difference of rates: below 1, not {self.worthwhile:g}."
            )
        if self.worst is not None and (layout.arms < 3 or analysis.sides == 1):
            raise InputError("worst needs three arms or more, and an analysis with two sides.")
        if analysis.critical_value is not None:
            raise InputError("a posterior rule's bounds take the place of a critical_value.")
        if self.against == "all" and low >= 1 / layout.arms:
            raise InputError(
                f"an inferiority of {low:g} could drop every arm: keep it below 1/{layout.arms}."
            )
        sides = analysis.sides if self.against == "all" else 1
        found = super().analysis_for(analysis.replace(sides=sides), outline)
        if has_conjugate_posterior(found, layout):
            posterior.check_prior(self.prior, layout)
        elif self.prior is not None and not layout.response_model.tables_hold_responses:
            raise InputError(f"the effects of the {layout.family.name} model take a flat prior.")
        elif self.prior is not None and found._adjusts_for_time:
            raise InputError("with periods, the adjusted effects take a flat prior: give no prior.")
        elif self.prior is not None:
            raise InputError("a prior is for the pooled trial: give the analysis adjust = [].")
        return found

    def limits(
        self,
        number: int | Values,
        is_planned: bool | Values,
        is_last: bool | Values,
        boundary: Number | None,
    ) -> tuple[Number, Number]:
        """An unplanned look drops no arm, and has the stricter superiority of its neighbours."""
        (highs, lows), is_usual = self._bounds(jnp), is_planned | is_last
        own = jnp.where(is_last, len(highs) - 1, number)
        stricter = jnp.maximum(highs[own], highs[jnp.maximum(own - 1, 0)])
        return jnp.where(is_usual, highs[own], stricter), jnp.where(is_usual, lows[own], 0)

    def _effect_to_beat(self, analysis: Method, layout: Layout) -> Number | None:
        if self.worthwhile is not None:
            size = layout.response_model.null_effect(self.worthwhile)
            return layout.effect_direction * jnp.abs(size)
        return None if analysis.margin is None else analysis.null_difference(layout)

    def _chances(self, look: Look) -> Array:
        """Return each arm's probability of being the best, or of beating the reference."""
        if self.against == "all":
            return look.probability_best(self.prior)
        effect = self._effect_to_beat(look.analysis, look.data.layout)
        return look.probability_better(self.prior, effect)

    def _chances_before_and_after_drops(self, look: Look, low: Number) -> tuple[Array, Array]:
        """Return `_chances`, and the same among the arms that are not below `low`."""
        if self.against != "all" or self.inferiority is None or len(look.active) == 2:
            chances = self._chances(look)
            return chances, chances

        # As two turns of one loop, the quadrature is compiled once, and repeated only after a drop.
        def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
            _, is_first, among, chances, _ = state
            left = look.probability_best(self.prior, among)
            drops = among & (left < low)
            chances = jnp.where(is_first, left, chances)
            return is_first & drops.any(), jnp.bool_(False), among & ~drops, chances, left

        yes, zeros = jnp.bool_(True), jnp.zeros(len(look.active))
        first: tuple[Array, ...] = yes, yes, jnp.asarray(look.active), zeros, zeros
        *_, chances, left = lax.while_loop(lambda state: state[0], turn, first)
        return chances, left

    def _forecasts(self, look: Look, chances: Array) -> dict[str, Array]:
        """Return the chance that the last look finds each arm to win, or to be the worst."""
        high, low = (bounds[-1] for bounds in self._bounds(jnp))
        if self.against == "reference":
            return final_forecasts(
                jnp.where(look.active[:-1], chances, jnp.nan), high, look.fraction
            )
        # Of the last two arms, one wins when the other is dropped.
        high = jnp.where(look.active.sum() == 2, jnp.minimum(high, 1 - low), high)
        found = final_forecasts(chances, high, look.fraction)
        if self.worst is not None:
            bound = jnp.ravel(self.worst)[-1]
            more = final_forecasts(look.probability_worst(self.prior), bound, look.fraction)
            found = {name: jnp.minimum(found[name] + more[name], 1) for name in found}
        can_win = look.active & (
            (np.arange(len(chances)) < len(chances) - 1) | (look.analysis.sides == 2)
        )
        return {name: jnp.where(can_win, each, jnp.nan) for name, each in found.items()}

    def _is_futile(self, look: Look, chances: Array) -> Array:
        """Whether a forecast is below its bound: for each arm, or against all for the trial."""
        found, is_futile = self._forecasts(look, chances), jnp.zeros((), bool)
        for name, given in forecast_bounds(self).items():
            bound = jnp.append(jnp.zeros(self._count - 1) + jnp.asarray(given), 0)[look.number]
            chance = found[name]
            if self.against == "all":
                chance = jnp.where(jnp.isnan(chances).any(), jnp.nan, jnp.nansum(chance))
            is_futile |= chance < bound
        return is_futile & look.is_planned & ~look.is_last

    def _futility_probabilities(self, held: Floats) -> Floats | None:
        """Against the reference, the probabilities that the forecasts' bounds come to."""
        if self.against == "all" or not forecast_bounds(self):
            return None
        count, found = min(len(held), self._count - 1), np.zeros(len(held))
        fractions, threshold = (held[:count] / self._last).clip(max=1), self._bounds(np)[0][-1]
        for name, given in forecast_bounds(self).items():
            chances = np.broadcast_to(given, self._count - 1)[:count]
            own = probability_at(name, chances, float(threshold), fractions)
            found[:count] = np.fmax(found[:count], own)
        return found.round(4)

    def _futility_boundaries(
        self, analysis: Method, outline: ExpectedCounts, alpha: float, held: Floats
    ) -> Floats | None:
        return self._futility_probabilities(held)

    def _reported_bounds(self, boundaries: Floats | None) -> tuple[Floats, Floats]:
        high, low = super()._reported_bounds(boundaries)
        further = self._futility_probabilities(np.asarray(self.looks))
        return high, low if further is None else np.fmax(
            low, np.where(further > 0, further, np.nan)
        )

    def _is_worst(self, look: Look) -> Array:
        bounds = jnp.zeros(self._count) + jnp.asarray(self.worst)
        bound = jnp.where(
            look.is_last, bounds[-1], jnp.where(look.is_planned, bounds[look.number], 1)
        )
        return look.probability_worst(self.prior) > bound

    def decide(self, look: Look) -> Decision:
        high, low = self.limits(look.number, look.is_planned, look.is_last, None)
        chances, left = self._chances_before_and_after_drops(look, low)
        is_futile = self._is_futile(look, chances) if forecast_bounds(self) else False
        if self.against == "reference":
            wins = look.active[:-1] & (chances > high)
            stops = wins.any() & (self.after_win == "stop")
            return Decision(wins, (chances < low) | is_futile, stops, chances)
        stays = look.active & ~(chances < low)
        wins = stays & ((left > high) | (stays.sum() == 1))
        if look.analysis.sides == 2:
            worst = jnp.zeros_like(wins) if self.worst is None else self._is_worst(look)
            return Decision(wins, ~stays, (wins | worst).any() | is_futile, chances, worst)
        # If the reference is the best, the other arms are given up. Its probability is no evidence
        # against a one-sided null, so it is left out of the statistics that rank the trials.
        drops = ~stays | (wins[-1] & ~wins)
        return Decision(wins[:-1], drops, wins[:-1].any() | is_futile, chances[:-1])

    def _traced_outlook(self, look: Look) -> tuple[dict[str, Array], Array | None]:
        worst = None if self.worst is None else look.probability_worst(self.prior)
        return self._forecasts(look, self._chances(look)), worst

    def _outlook(
        self, look: Look, outline: ExpectedCounts, alpha: float, effects: Sequence[Floats]
    ) -> Outlook:
        found, worst = run_once(Posterior._traced_outlook, self, look)
        outlook = Outlook(probability_worst=None if worst is None else np.asarray(worst))
        if look.is_last or self._bounds(np)[0][-1] == 1:
            return outlook
        # The reference has no chance of its own to beat the reference.
        padding = [np.nan] * (self.against == "reference")
        return outlook._replace(
            conditional_power=np.append(found["conditional_power"], padding),
            predictive_probability=np.append(found["predictive_probability"], padding),
        )

    def unbound(self) -> Self:
        return self.replace(**dict.fromkeys(FORECASTS)) if forecast_bounds(self) else self

    def loosened(self, factor: float, alpha: float) -> Self:
        """Against all arms, dropping one can leave a winner, so `inferiority` moves too."""
        changes = {}
        for name in "superiority", "worst":
            if (bound := getattr(self, name)) is not None:
                changes[name] = np.round(1 - short(np.minimum(factor * (1 - bound), 0.45)), 12)
        if self.inferiority is not None and self.against == "all":
            ceiling = max(np.max(self.inferiority), 0.1)
            changes["inferiority"] = short(np.minimum(factor * self.inferiority, ceiling))
        return self.replace(**changes)

    def settings(self) -> Record:
        names = "superiority", "inferiority", "against", "prior", "after_win", "worthwhile", "worst"
        return super().settings() | plain_settings(self, *names, *FORECASTS)

    @property
    def claims_best_arm(self) -> bool:
        return self.against == "all"

    @property
    def _claims_worst_arm(self) -> bool:
        return self.worst is not None

    @property
    def _posterior_prior(self) -> Rows | None:
        return self.prior

    def unused_analysis_keys(self, written: Mapping[str, object], arms: int) -> Iterator[str]:
        if self.against == "reference" and written.get("sides") == 2:
            yield (
                "sides = 2 is not used: a posterior rule against the reference has one side. Give "
                "this design analysis = { sides = 1 }."
            )
        yield from super().unused_analysis_keys(written, arms)

    def simulation_cautions(self, analysis: Method, arms: int) -> list[str]:
        if arms == 2 or analysis.comparisons == "dunnett":
            return []
        return [
            f'The setting comparisons = "{analysis.comparisons}" adjusts only the intervals and '
            "p-values. A posterior rule's bounds make no allowance for the number of arms: run "
            "calibrate to find bounds that do, and leave comparisons out."
        ]

    def _rule_in_words(self, looks: str, arms: tuple[str, ...], sides: int) -> Iterator[str]:
        event = "being the best" if self.against == "all" else f"beating {arms[-1]}"
        if self.worthwhile is not None:
            event += f" by more than {self.worthwhile:g}"
        yield f"the posterior probability of {event}, with {looks}"
        if self.superiority is not None:
            yield f"an arm wins above {bounds_in_words(self.superiority)}"
        if self.inferiority is not None:
            yield f"an arm is dropped below {bounds_in_words(self.inferiority)}"
        if self.worst is not None:
            yield (
                "the trial also succeeds if an arm's probability of being the worst is above "
                + bounds_in_words(np.where(np.less(self.worst, 1), self.worst, -np.inf))
            )
        outcome = "the trial stops if its" if self.against == "all" else "an arm is dropped if its"
        yield from forecasts_in_words(self, outcome)
        if self.against == "all" and sides == 1:
            yield f"where {arms[-1]} would win, the trial ends with no rejection"
