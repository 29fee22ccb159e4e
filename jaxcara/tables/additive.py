"""A generalized linear model with a level for each stratum and an effect for each arm.

It reads tables of `[strata, arms]`. A cell's `total` is the sum of its responses, or its events,
and its `exposure` is its patients, or their time at risk. Its rate is the one over the other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcara.hints import Floats

_STEPS = 60
_SETTLED = 1e-10
# An expected count below this is one that the likelihood is driving to 0.
_VANISHING = 1e-7


class Link(NamedTuple):
    """A canonical link, by its inverse and that inverse's slope at a rate."""

    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    lowest: float = -np.inf
    highest: float = np.inf


IDENTITY = Link(lambda linear: linear, np.ones_like)
LOG = Link(np.exp, lambda rate: rate, 0)
LOGIT = Link(lambda linear: 1 / (1 + np.exp(-linear)), lambda rate: rate * (1 - rate), 0, 1)


def _newton(total: Floats, exposure: Floats, link: Link) -> tuple[Floats, Floats]:
    """The levels and effects of most likelihood. An effect that no stratum shows stays at 0."""
    levels, effects = np.zeros(len(total)), np.zeros(total.shape[1])
    longest = np.inf if link is IDENTITY else 1.0
    if link is LOG:
        levels += np.log(total.sum(1).clip(_VANISHING) / exposure.sum(1).clip(1e-300))
    for _ in range(_STEPS):
        rate = link.inverse(levels[:, None] + effects)
        weight, residual = exposure * link.slope(rate), total - exposure * rate
        of_stratum = weight.sum(1).clip(1e-300)
        shares = weight / of_stratum[:, None]
        # With the levels eliminated, the system is only as large as the number of arms.
        values, vectors = np.linalg.eigh(np.diag(weight.sum(0)) - weight.T @ shares)
        is_shown = values > 1e-13 * max(weight.sum(), 1)
        score = residual.sum(0) - residual.sum(1) @ shares
        step = vectors[:, is_shown] @ (score @ vectors[:, is_shown] / values[is_shown])
        step /= max(abs(step).max() / longest, 1)
        effects += step
        rise = (residual.sum(1) / of_stratum - shares @ step).clip(-longest, longest)
        levels += rise
        if abs(np.r_[step, rise]).max() < _SETTLED:
            break
    return levels, effects


def _part_of_one(expected: Floats) -> Floats:
    """Half a response for each arm, over its cells, but never more than no effect would give."""
    return expected * np.minimum(1, 0.5 / expected.sum(0).clip(1e-300))


def fitted_rates(total: Floats, exposure: Floats, link: Link) -> tuple[Floats, Floats]:
    """Every cell's rate, and the totals that were fitted.

    These differ from the given ones only where an arm's effect would be infinite. A stratum with
    no exposure gets the mean level of the others.
    """
    sizes = exposure.sum(1)
    pooled = total.sum(1) / sizes.clip(1e-300)
    is_inner = (sizes > 0) & (link.lowest < pooled) & (pooled < link.highest)
    levels, effects = np.zeros(len(total)), np.zeros(total.shape[1])
    total, inner = total.copy(), exposure[is_inner]
    levels[is_inner], effects = _newton(total[is_inner], inner, link)
    if link is not IDENTITY:
        rate = link.inverse(levels[is_inner, None] + effects)
        even = inner * pooled[is_inner, None]
        total[is_inner] += _part_of_one(even * (inner * rate < _VANISHING))
        if link is LOGIT:
            total[is_inner] -= _part_of_one((inner - even) * (inner * (1 - rate) < _VANISHING))
        levels[is_inner], effects = _newton(total[is_inner], inner, link)
    if is_inner.any():
        levels[sizes == 0] = np.average(levels[is_inner], weights=sizes[is_inner])
        is_extreme = (sizes > 0) & ~is_inner
    else:
        pooled[sizes == 0], is_extreme = total.sum() / max(sizes.sum(), 1e-300), ~is_inner
    return np.where(
        is_extreme[:, None], pooled[:, None], link.inverse(levels[:, None] + effects)
    ), total
