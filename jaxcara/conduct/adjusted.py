"""A real trial's adjusted estimates. `adjusted/methods.py` explains them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.adjusted import methods, stagewise
from jaxcara.adjusted.inversion import invert
from jaxcara.adjusted.methods import AdjustedEffect
from jaxcara.adjusted.profile import Profile, inverted, profile_of, statistic
from jaxcara.adjusted.runs import Runs
from jaxcara.conduct.adjusted_notes import adjusted_notes
from jaxcara.conduct.effects import Effect
from jaxcara.conduct.interim import Held
from jaxcara.conduct.real_spec import RealTrialSpec
from jaxcara.inference.method import Method
from jaxcara.inference.results import Conclusion
from jaxcara.model.data import TrialData
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.tracing.compiling import run_once

# These reach 40 standard errors, in steps that interpolate to five decimals near the estimate.
_OFFSETS = np.sinh(np.linspace(-4.4, 4.4, 881))
# Of the `trials` that the user asks for, this share is run at each effect.
_SHARE_AT_AN_EFFECT = 0.4
_LEAST_ALPHA = 1e-12
_MANY_UNDEFINED = 0.05
_FEWEST_IN_A_TAIL = 10


class Adjustment(NamedTuple):
    """The estimates, or why they are withheld, and any warnings."""

    effect: AdjustedEffect | None = None
    withheld: str | None = None
    notes: tuple[str, ...] = ()
    repeated: AdjustedEffect | None = None


def _profile(test: Method, data: TrialData, null: Array) -> tuple[Profile, Array]:
    data = data.for_analyses()
    at_null = statistic(test, data, jnp.full(data.layout.arms - 1, null))
    return profile_of(test, data, jnp.asarray(_OFFSETS)), at_null


@dataclasses.dataclass(frozen=True)
class Adjusting:
    """A real trial as `analyze` has replayed it.

    Attributes:
        spec: The trial.
        held: Its looks, if it has a monitor.
        data: All its known responses.
        usual: The test's own estimates and intervals, before a logarithm is undone.
        conclusion: That test's p-values and decisions.
        arms: The arms' names.
    """

    spec: RealTrialSpec
    held: Held | None
    data: TrialData
    usual: Effect
    conclusion: Conclusion
    arms: Sequence[str]

    def run(self, trials: int, seed: int, max_patients: int | None) -> Adjustment:
        """`analyze` explains the arguments."""
        repeated = self._repeated()
        if self.held is not None and not self.held.looks[-1].stops:
            return Adjustment(
                repeated, None if repeated else "the trial has not ended", (), repeated
            )
        found = self._at_the_end(trials, seed, max_patients)._replace(repeated=repeated)
        if found.effect is None or found.effect.method == methods.USUAL:
            return found
        notes = adjusted_notes(
            self.spec, self.held, self.data, found.effect, self.arms, self.conclusion.arm_rejects
        )
        return found._replace(notes=(*found.notes, *notes))

    def _profile(self, test: Method) -> tuple[Profile, Array]:
        null = self.spec.analysis.null_difference(self.spec.layout)
        return run_once(_profile, test, self.data, float(null))

    def _shown(self, found: AdjustedEffect) -> AdjustedEffect:
        """On the scale that `analyze` reports."""
        scale, ends = self.spec.analysis._effect_scale, np.array(found[:3])
        estimate, low, high = shown = scale.shown(ends, self.spec.layout.direction)
        errors = found.errors
        if errors is not None and scale.is_ratio:
            errors = np.vstack([errors[:3] * shown, errors[3]])
        return found._replace(estimate=estimate, low=low, high=high, errors=errors)

    def _repeated(self) -> AdjustedEffect | None:
        """The intervals that hold at all looks together (Jennison and Turnbull, 1989).

        A p-value is the least alpha at which the arm's Z would reach the bound of this look.
        """
        from scipy.optimize import brentq

        spec, held = self.spec, self.held
        if held is None or held.looks[-1].responses < spec.known:
            return None
        rule, test = held.stopping_rule, spec.analysis
        number, sides = int(held.log.trial.decisions.look), test.sides or 2
        looks = rule.counts[: number + 1].astype(float), number == rule.final

        def bound_at(alpha: float) -> float | None:
            return rule.monitor._repeated_bound(test, spec.expected_counts, alpha, *looks)

        def p_value(z: float) -> float:
            def excess(log_alpha: float) -> float:
                return min(bound_at(np.exp(log_alpha)) or 0, 100) - (abs(z) if sides == 2 else z)

            least, most = np.log([_LEAST_ALPHA, 0.4999 * sides])
            if np.isnan(z) or excess(most) > 0:
                return np.nan if np.isnan(z) else 1.0
            return np.exp(least if excess(least) < 0 else brentq(excess, least, most, xtol=1e-6))

        calibrated = rule.monitor.settings().get("alpha", spec.alpha)
        if not isinstance(calibrated, float) or (bound := bound_at(calibrated)) is None:
            return None
        profile = self._profile(test)[0]
        _, low, high = inverted(profile, np.array([-bound, 0, bound]), test.widest(spec.layout))
        p_values = np.array([p_value(z) for z in held.looks[-1].statistics[:-1]])
        # An arm that left at an earlier look is not at this look's information fraction.
        low, high = np.where(held.entered_last_look[:-1], [low, high], np.nan)
        found = AdjustedEffect(self.usual.estimate, low, high, p_values, methods.REPEATED)
        return self._shown(found)

    def _at_the_end(self, trials: int, seed: int, max_patients: int | None) -> Adjustment:
        method = methods.method_for(self.spec)
        if method == methods.USUAL:
            p_values = np.asarray(self.conclusion.arm_p_values)
            return Adjustment(self._shown(AdjustedEffect(*self.usual, p_values, method)))
        if np.isnan(self.usual.estimate).all():
            return Adjustment(withheld="no arm has an estimate")
        if method == methods.STAGEWISE:
            return self._stagewise()
        return self._simulated(max(round(_SHARE_AT_AN_EFFECT * trials), 1), seed, max_patients)

    def _stagewise(self) -> Adjustment:
        spec, held = self.spec, self.held
        assert held is not None
        ordering, last = stagewise.StagewiseOrdering.of(held.stopping_rule), held.looks[-1]
        look, z = int(held.log.trial.decisions.look), float(last.statistics[0])
        if np.isnan(z):
            return Adjustment(withheld="the last look has no statistic")
        sides = spec.analysis.sides or 2
        level, share = spec.alpha / sides, last.responses / spec.known
        means = ordering.means(look, z, np.array([level, 0.5, 1 - level]))
        profile, at_null = self._profile(spec.analysis)
        quantiles = stagewise.quantiles_of(means, at_null[0], share, spec.layout.effect_direction)
        ends = inverted(profile, quantiles, spec.analysis.widest(spec.layout))
        tail = ordering.tail(look, z)
        p_value = np.array([2 * min(tail, 1 - tail) if sides == 2 else tail]).clip(0, 1)
        note = (
            f"The stage-wise estimates take the Z of the look that ended the trial. The "
            f"{spec.known - last.responses:,} later {spec.layout.family.unit} only set their scale."
        )
        found = self._shown(AdjustedEffect(*ends, p_value, methods.STAGEWISE))
        return Adjustment(found, notes=(note,) if share < 1 else ())

    def _whole_rule(self) -> StoppingRule | None:
        """The looks that were held, and then those that a longer trial would have held."""
        spec, held = self.spec, self.held
        if held is None:
            return None
        if held.log.trial.decisions.look == held.stopping_rule.final:
            return held.stopping_rule
        is_now = held.looks[-1].responses == spec.known
        monitor = held.with_present_look() if is_now else held.stopping_rule.monitor
        return StoppingRule.of(monitor, spec.analysis, spec.expected_counts, spec.alpha)

    def _size(self, rule: StoppingRule | None, max_patients: int | None) -> int | None:
        spec = self.spec
        if rule is None or self.held is None:
            return spec.patients
        if max_patients is None and rule is not self.held.stopping_rule:
            max_patients = spec.responses.size_for_last_look(spec.history, int(rule.counts[-1]))
            if max_patients is None:
                return None
        return max(spec.patients, max_patients or 0)

    def _simulated(self, trials: int, seed: int, max_patients: int | None) -> Adjustment:
        spec, rule = self.spec, self._whole_rule()
        if reason := methods.why_not_simulated(spec):
            return Adjustment(withheld=reason)
        if not spec.responses.can_replay(spec.is_dated):
            return Adjustment(withheld="without the dates, the trial's timing cannot be simulated")
        if (size := self._size(rule, max_patients)) is None:
            return Adjustment(withheld="it needs the trial's maximum sample size")
        if trials * spec.alpha / (spec.analysis.sides or 2) < _FEWEST_IN_A_TAIL:
            return Adjustment(withheld="an interval needs more simulated trials")
        last = None if rule is None else int(rule.counts[-1])
        conduct = spec.responses.conduct(spec.truth, spec.history, size, last)
        runs = Runs(spec, conduct, size, rule, seed)
        profile, notes = self._profile(runs.test)[0], []
        values, errors = np.full((2, 4, spec.layout.arms - 1), np.nan)
        for arm in np.flatnonzero(np.isfinite(profile.z).all(1)).tolist():
            own = Profile(profile.effects[arm], profile.z[arm])
            found = invert(runs, self.data, arm, own, trials)
            values[:, arm], errors[:, arm] = found.values, found.errors
            if found.undefined > _MANY_UNDEFINED:
                notes.append(
                    f"Under some hypothesis, {found.undefined:.0%} of the simulated trials had no "
                    "estimate. They are left out, so the adjusted interval may not hold its level."
                )
        if runs.unconverged:
            notes.append(
                f"{runs.unconverged:,} solves failed in the trials that adjust the estimates."
            )
        estimate, low, high, p_value = values
        effect = AdjustedEffect(
            estimate, low, high, p_value, methods.SIMULATION, errors, runs.trials
        )
        return Adjustment(self._shown(effect), notes=tuple(dict.fromkeys(notes)))
