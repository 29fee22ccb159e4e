"""Find the smallest whole number that is enough: bracket it, and then bisect the bracket.

There are two ways to bracket. A formula's first guess is nearly right, so its steps start at one
patient. A design with looks, or with no formula, may need many more patients than the guess, so its
steps are a quarter of the size. Power is not strictly monotone in the size where it is simulated,
so a change to either sequence of steps can change a result.
"""

from collections.abc import Callable

from jaxcara.sizing.power_model import NoSize

# A search from a rough guess gives up at this multiple of the guess.
_FARTHEST = 20
IsEnough = Callable[[int], bool]


def from_close_guess(is_enough: IsEnough, guess: int, lowest: int, highest: int) -> int | None:
    """Each step is four times the last. The result is None if even `highest` is not enough."""
    low, high, step = guess - 1, guess, 1
    while not is_enough(high):
        if high == highest:
            return None
        low, high, step = high, min(high + step, highest), 4 * step
    while low >= lowest and is_enough(low):
        low, high, step = max(low - step, lowest - 1), low, 4 * step
    return _bisect(is_enough, low, high, is_noisy=False)


def from_rough_guess(
    is_enough: IsEnough, guess: int, highest: int, is_noisy: bool, unit: str
) -> int:
    """Each step is in proportion to the size. `unit` names what is counted, for the refusal."""
    low = high = max(guess, 1)
    highest = min(_FARTHEST * max(guess, 50), max(highest, 1))
    while not is_enough(high):
        if high == highest:
            raise NoSize(f"this design does not have that power with {highest:,} {unit}.")
        low, high = high, min(high + high // 4 + 1, highest)
    while low == high or (low and is_enough(low)):
        low, high = low * 4 // 5, low
    return _bisect(is_enough, low, high, is_noisy)


def _bisect(is_enough: IsEnough, low: int, high: int, is_noisy: bool) -> int:
    """A noisy search stops at 1% of the size, which is within its Monte Carlo error."""
    while high - low > max(1, is_noisy * high // 100):
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
