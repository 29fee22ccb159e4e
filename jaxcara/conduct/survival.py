"""What a real trial's survival times show beside its test: curves, medians and hazard ratios."""

from collections.abc import Iterator
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from jaxcara.conduct.findings import FEW_EVENTS, Effect
from jaxcara.inference.method import Method
from jaxcara.inference.results import Conclusion
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Floats


class Curve(NamedTuple):
    """Kaplan and Meier's estimate, from each of the distinct `times` on. A median may be NaN."""

    times: Floats
    survival: Floats
    at_risk: Any
    censored: Any
    median: float


def kaplan_meier(time: Floats, is_event: Any) -> Curve:
    times, place, leaving = np.unique(time, return_inverse=True, return_counts=True)
    events = np.bincount(place, is_event, len(times)).astype(int)
    at_risk = leaving[::-1].cumsum()[::-1]
    survival = np.cumprod(1 - events / at_risk)
    # Where the curve rests at just a half, the median is the middle of that stretch.
    ends = [times[survival < 0.5 + side][:1] for side in (1e-9, -1e-9)]
    median = float(np.mean(np.concatenate(ends))) if len(ends[0]) else np.nan
    return Curve(times, survival, at_risk, leaving - events, median)


def median_interval(curve: Curve, alpha: float) -> tuple[float, float]:
    """The first times at which each side of the curve's pointwise band falls to a half.

    The band is symmetric in log(-log S), with Greenwood's variance. An end that is never reached
    is NaN. Source: Brookmeyer and Crowley (1982).
    """
    leaving = -np.diff(curve.at_risk, append=0)
    events = leaving - curve.censored
    with np.errstate(divide="ignore", invalid="ignore"):
        greenwood = np.cumsum(events / (curve.at_risk * (curve.at_risk - events)))
        margin = NormalDist().inv_cdf(1 - alpha / 2) * np.sqrt(greenwood) / -np.log(curve.survival)
        lower, upper = (curve.survival ** np.exp(sign * margin) for sign in (1, -1))
    # A curve that falls to zero has no band there, and its median cannot be later.
    low = curve.times[(lower <= 0.5) | (curve.survival == 0)]
    high = curve.times[upper <= 0.5]
    return float(low[0]) if len(low) else np.nan, float(high[0]) if len(high) else np.nan


def findings(data: TrialData, log_ratio: Effect, alpha: float) -> dict[str, Any]:
    """The fields that survival times add to an `Analysis`."""
    _, arm, time, event = data.follow_up
    curves = [kaplan_meier(time[arm == k], event[arm == k]) for k in range(data.layout.arms)]
    medians = [(curve.median, *median_interval(curve, alpha)) for curve in curves]
    return {
        "hazard_ratio": Effect(*np.exp(log_ratio)),
        "exposure": data.exposure,
        "curves": curves,
        "medians": Effect(*np.transpose(medians)),
    }


def cautions(method: Method, data: TrialData, found: Conclusion) -> Iterator[str]:
    sizes = data.assigned.sum(0)
    events = float(data.observed.sum() * sizes.min() / sizes.sum())
    if not data.observed.any():
        yield "There is no event, so there is no evidence of an effect."
        return
    if np.isnan(found.p_value):
        yield f"The {method.title} test has no statistic: an arm cannot be compared."
    elif events < FEW_EVENTS / 2:
        advice = " Prefer the re-randomization test." if method.has_sharp_null(data.layout) else ""
        yield f"An arm expects as few as {events:.2g} events, so the p-value is rough.{advice}"
    if np.isnan(found.estimate).any():
        yield (
            "A hazard ratio has no finite estimate: its arm or the reference has no event while "
            "the other has a patient at risk."
        )
    if left_out := int(found.left_out):
        yield f"{left_out:,} of the events are left out of the test: their strata lack an arm."
