"""Times that may be censored: as the engine carries them, and as an analysis gets them."""

from typing import Any, NamedTuple


def signed(time: Any, is_event: Any) -> Any:
    """One number for both: a censored time has its sign turned, even if it is zero."""
    return time.__array_namespace__().where(is_event, abs(time), -abs(time))


def unsigned(response: Any) -> tuple[Any, Any]:
    """Undo `signed`. NaN is a patient with no follow-up."""
    xp = response.__array_namespace__()
    is_known = ~xp.isnan(response)
    return xp.where(is_known, abs(response), 0), is_known & ~xp.signbit(response)


class FollowUp(NamedTuple):
    """Each patient's time at risk so far, and whether an event ended it.

    The arrays may be longer than the trial. A place with no patient has the arm -1.
    """

    stratum: Any
    arm: Any
    time: Any
    event: Any


def places_for(patients: int) -> int:
    """The length of those arrays. Trials of about one size share it, and so their programs."""
    step = max(1 << max(patients.bit_length() - 3, 0), 64)
    return -(-patients // step) * step
