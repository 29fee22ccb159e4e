"""The power of two arms under alpha spending, with Z taken as a Brownian motion with drift."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxcara.hints import Floats
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring import crossing
from jaxcara.procedures.complete import Complete
from jaxcara.procedures.procedure import Procedure
from jaxcara.sizing.fixed_sample import FixedSampleFormula
from jaxcara.sizing.power_model import PowerEstimate
from jaxcara.sizing.rescaling import RescalingModel
from jaxcara.spec.trial_spec import TrialSpec


class GroupSequentialFormula(RescalingModel):
    """The drift is the mean of the final Z that gives a fixed-sample trial its own power."""

    def _stand_in(self) -> Procedure:
        return self._design.replace(monitoring=None)

    def estimate(
        self, design: Procedure, patients: int, null: Scenario | None = None
    ) -> PowerEstimate:
        spec, monitor = self._spec(design, patients), design.monitoring
        assert monitor is not None
        responses = min(monitor.looks[-1], patients * self._responding)
        drift = 0.0 if null else self._drift(spec.analysis, round(responses / self._responding))
        found = stopping_chances(spec, spec.analysis, responses, drift)
        pending = 0 if self._truth.lag is None else max(float(self._truth.lag) - 1, 0)
        enrolled = np.minimum(found.looks / self._responding + pending, patients)
        return PowerEstimate(found.power, float(enrolled @ found.chances))

    @functools.cached_property
    def _at_fixed_shares(self) -> Procedure:
        """A design that keeps this one's long-run shares even if the direction is reversed."""
        design = self._stand_in()
        aim = design.aim()
        is_fixed = aim is not None and aim.fixed_shares(self._truth.params.layout) is not None
        return design if is_fixed else Complete(self._fixed.allocation.clip(1e-12))

    def _drift(self, analysis: Method, patients: int) -> float:
        """Invert the power of the one-sided test on the side where the effect is."""
        from scipy.special import ndtri

        side = 1 if self._fixed.effects()[0] >= 0 or analysis.sides == 1 else -1
        scenario, level = self._scenario, self._alpha / (analysis.sides or 2)
        if side < 0:
            params = self._truth.params
            better = "lower" if params.layout.better == "higher" else "higher"
            params = params.replace(layout=dataclasses.replace(params.layout, better=better))
            truth = self._truth.replace(params=params)
            scenario = scenario.with_truth(truth) if isinstance(scenario, Scenario) else params
        model = FixedSampleFormula(
            self._at_fixed_shares, scenario, analysis.replace(sides=1), level
        )
        power = np.clip(model.power(patients).power, 1e-15, 1 - 1e-15)
        return side * float(ndtri(power) - ndtri(level))


class StoppingChances(NamedTuple):
    """The power, the responses or events at each look that is held, and the chance to end there."""

    power: float
    looks: Floats
    chances: Floats


def stopping_chances(
    spec: TrialSpec, analysis: Method, total: float, drift: float
) -> StoppingChances:
    """For a trial that can reach `total` responses or events, where Z then has the mean `drift`."""
    monitor = spec.monitor
    assert monitor is not None
    planned = np.asarray(monitor.looks)
    highs = monitor.boundaries(analysis, spec.expected_counts, spec.alpha, planned, True)
    assert highs is not None
    lows = np.maximum(monitor._futility_z_bounds(highs), -highs if analysis.sides == 2 else -np.inf)
    is_held = np.r_[planned[:-1] < total, True]
    looks, lows, highs = np.minimum(planned, total)[is_held], lows[is_held], highs[is_held]
    below, above = crossing.chances(looks / total, lows, highs, drift)
    power = above.sum()
    if analysis.sides == 2:
        power += _chance_to_find_harm(looks / total, lows, highs, drift)
    early = (below + above)[:-1]
    return StoppingChances(float(power), looks, np.r_[early, 1 - early.sum()])


def _chance_to_find_harm(times: Floats, lows: Floats, highs: Floats, drift: float) -> float:
    """Of the stops below, only those past the mirror image of the upper bound are rejections."""
    return sum(
        crossing.chances(times[:j], np.r_[lows[: j - 1], -highs[j - 1]], highs[:j], drift)[0][-1]
        for j in range(1, len(times) + 1)
    )
