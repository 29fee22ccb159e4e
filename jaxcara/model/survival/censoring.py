"""Times that may be censored: as the engine carries them, and as an analysis gets them."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcara.hints import ArrayT, Floats, Values

# Times that differ by no more than this part of the mean time differ only by rounding. It is the
# square root of a double's precision, as in R's survival package.
TIME_TOLERANCE = 2.0**-26


def signed(time: ArrayT, is_event: Values | bool) -> ArrayT:
    """Pack a time and its status into one number: a censored time is negative, or -0.0."""
    return time.__array_namespace__().where(is_event, abs(time), -abs(time))


def unsigned(response: ArrayT) -> tuple[ArrayT, ArrayT]:
    """Undo `signed`. NaN is a patient with no follow-up."""
    xp = response.__array_namespace__()
    is_known = ~xp.isnan(response)
    return xp.where(is_known, abs(response), 0), is_known & ~xp.signbit(response)


def tie_rounded(times: Floats) -> Floats:
    """Give times that differ only by rounding the least of their values.

    An exit less an entry, such as 50.1 - 50, is seldom the same double as another of equal length.
    The times may be `signed`, and a censored time is then tied with an event too. NaN stays, and
    times that are in order stay so. Source: `aeqSurv` in R's survival package.
    """
    is_known = np.isfinite(times)
    distinct, place = np.unique(abs(times[is_known]), return_inverse=True)
    if len(distinct) < 2:
        return times
    is_new = np.r_[True, np.diff(distinct) > TIME_TOLERANCE * distinct.mean()]
    tied = times.astype(float)
    tied[is_known] = np.copysign(distinct[is_new][is_new.cumsum() - 1][place], times[is_known])
    return tied


class FollowUp(NamedTuple):
    """Each patient's time at risk so far, and whether an event ended it.

    The arrays may be longer than the trial. A place with no patient has the arm -1.
    """

    stratum: Array
    arm: Array
    time: Array
    event: Array
