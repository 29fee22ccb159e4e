"""Confidence intervals by inverting a test, and the error of a simulated rate."""

from collections.abc import Callable

import numpy as np

from jaxcara.hints import Floats, Values

_DOUBLINGS = 40
_HALVINGS = 56


@np.errstate(invalid="ignore", over="ignore")
def interval(
    excludes: Callable[[Floats], Values], centre: Floats, error: Floats, widest: float
) -> tuple[Floats, Floats]:
    """Search outward from `centre`, entry by entry. No difference is larger than `widest`.

    An end is infinite if no difference is rejected on that side, and NaN where `error` is.
    """

    def end(side: int) -> Floats:
        inside, outside = centre, np.clip(centre + side * error, -widest, widest)
        for _ in range(_DOUBLINGS):
            is_open = ~excludes(outside) & (abs(outside) < widest)
            if not is_open.any():
                break
            further = np.clip(2 * outside - centre, -widest, widest)
            inside, outside = np.where(is_open, [outside, further], [inside, outside])
        is_bounded = excludes(outside) | (abs(outside) == widest)
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            inside, outside = np.where(excludes(middle), [inside, middle], [middle, outside])
        return np.where(
            np.isnan(error + centre), np.nan, np.where(is_bounded, outside, side * widest)
        )

    return end(-1), end(1)


def rate_error(rate: float, trials: int | None) -> float:
    """The Monte Carlo error of a share of so many trials. An exact rate has no trials or error."""
    return float((rate * (1 - rate) / trials) ** 0.5) if trials else 0.0
