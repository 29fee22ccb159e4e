"""Warnings that the searches share."""

from jaxcara.search.levels import CONFIDENCE, safe_count

_DEFAULT_TRIALS = 10_000
FAILING_SOLVES = "Some of the design's solves fail, and it then steers toward equal allocation."
# A level that is aimed below this share of alpha costs a few points of power.
_COSTLY_AIM = 0.85
_ADVISED_AIM = 0.92


def unused_by_exact(trials: int, seed: int) -> list[str]:
    """Name the settings of a simulation that were given to a result that turned out exact."""
    given = {"trials": trials != _DEFAULT_TRIALS, "seed": seed != 0}
    names = " or ".join(name for name, is_given in given.items() if is_given)
    if not names:
        return []
    return [
        f"The result is exact, so it uses no {names}. To simulate, pass --simulated, or in "
        "Python exact=False."
    ]


def cost_of_few_trials(trials: int, alpha: float, multiple: int = 1) -> list[str]:
    """Warn if a search on `multiple` times `trials` must aim far below alpha, for its noise."""

    def aim(count: int) -> float:
        return safe_count(multiple * count, alpha) / (multiple * count)

    if aim(trials) >= _COSTLY_AIM * alpha:
        return []
    more = 1000
    while aim(more) < _ADVISED_AIM * alpha:
        more *= 10
    return [
        f"With {trials:,} trials, being {CONFIDENCE:.0%} sure of a level of {alpha:g} means "
        f"aiming at {aim(trials):.2g} or less, which costs power. More trials would recover it: "
        f"{more} would aim at {aim(more):.2g}."
    ]
