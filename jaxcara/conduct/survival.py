"""Kaplan-Meier curves of a real trial's survival times, and the intervals of their medians."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxcara.hints import Bools, Floats, Ints


class Curve(NamedTuple):
    """Kaplan and Meier's estimate, from each of the distinct `times` on. A median may be NaN."""

    times: Floats
    survival: Floats
    at_risk: Ints
    censored: Ints
    median: float


def kaplan_meier(time: Floats, is_event: Bools) -> Curve:
    times, place, leaving = np.unique(time, return_inverse=True, return_counts=True)
    events = np.bincount(place, is_event, len(times)).astype(int)
    at_risk = leaving[::-1].cumsum()[::-1]
    survival = np.cumprod(1 - events / at_risk)
    # Where the curve stays at exactly a half, the median is the middle of that stretch.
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
    return next(iter(low), np.nan), next(iter(high), np.nan)
