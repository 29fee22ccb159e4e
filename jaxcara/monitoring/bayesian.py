"""A monitor that stops the trial, and drops arms, on posterior probabilities."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Annotated, Self

import jax.numpy as jnp
import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Number, Numbers, Rows, Setting, Values, default
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model import posterior
from jaxcara.model.ranges import Range
from jaxcara.monitoring.look import Decision, Look, has_conjugate_posterior
from jaxcara.monitoring.monitor import Monitor, bounds_in_words, by_look, plain_settings, short
from jaxcara.plain_data import Record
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
    `comparisons` adjust its intervals and p-values, and never these bounds.

    Args:
        looks: As in `Monitor`.
        superiority: One number, or one for each look. A value of 1 means no bound.
        inferiority: One number, or one for each look. A value of 0 means no bound.
        against: "all" or "reference".
        prior: As in `jc.procedures.Thompson`. If the analysis adjusts for covariates, the posterior
            is that of its estimates under a flat prior, and this must be left out.
        after_win: Against the reference, whether to "stop" or to "continue" with the other arms.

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
        for name in "superiority", "inferiority":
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

    def _bounds(self, xp: ModuleType) -> tuple[Values, Values]:
        """Return each look's superiority and inferiority, in NumPy or in `jax.numpy`."""
        zeros = xp.zeros(self._count)
        high = 1 if self.superiority is None else self.superiority
        return zeros + high, zeros + (0 if self.inferiority is None else self.inferiority)

    def analysis_for(self, analysis: Method, outline: ExpectedCounts) -> Method:
        """The reference cannot win against itself, so a rule against it has one side."""
        layout, low = outline.layout, self._bounds(np)[1].max()
        if analysis.margin is not None:
            raise InputError("a posterior rule takes no margin. Use spending, or your own monitor.")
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

    def decide(self, look: Look) -> Decision:
        high, low = self.limits(look.number, look.is_planned, look.is_last, None)
        if self.against == "reference":
            chances = look.probability_better(self.prior)
            wins = look.active[:-1] & (chances > high)
            return Decision(wins, chances < low, wins.any() & (self.after_win == "stop"), chances)
        chances = left = look.probability_best(self.prior)
        stays = look.active & ~(chances < low)
        if self.inferiority is not None and len(stays) > 2:
            left = look.probability_best(self.prior, stays)
        wins = stays & ((left > high) | (stays.sum() == 1))
        if look.analysis.sides == 2:
            return Decision(wins, ~stays, None, chances)
        # If the reference is the best, the other arms are given up. Its probability is no evidence
        # against a one-sided null, so it is left out of the statistics that rank the trials.
        drops = ~stays | (wins[-1] & ~wins)
        return Decision(wins[:-1], drops, None, chances[:-1])

    def loosened(self, factor: float, alpha: float) -> Self:
        """Against all arms, dropping one can leave a winner, so `inferiority` moves too."""
        changes = {}
        if self.superiority is not None:
            tail = short(np.minimum(factor * (1 - self.superiority), 0.45))
            changes["superiority"] = np.round(1 - tail, 12)
        if self.inferiority is not None and self.against == "all":
            ceiling = max(np.max(self.inferiority), 0.1)
            changes["inferiority"] = short(np.minimum(factor * self.inferiority, ceiling))
        return self.replace(**changes)

    def settings(self) -> Record:
        names = "superiority", "inferiority", "against", "prior", "after_win"
        return super().settings() | plain_settings(self, *names)

    @property
    def claims_best_arm(self) -> bool:
        return self.against == "all"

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
        yield f"the posterior probability of {event}, with {looks}"
        if self.superiority is not None:
            yield f"an arm wins above {bounds_in_words(self.superiority)}"
        if self.inferiority is not None:
            yield f"an arm is dropped below {bounds_in_words(self.inferiority)}"
        if self.against == "all" and sides == 1:
            yield f"where {arms[-1]} would win, the trial ends with no rejection"
