"""Find where a quantile function jumps, so that expectations over it can be exact.

A rule with fixed nodes places each jump only to within their spacing. That is an error of 1% in
the mean of a rare event. A jump is the one rise that does not shrink as its interval is halved.
"""

import jax
import numpy as np
from jax import Array

from jaxcara.errors import InputError, warn_of
from jaxcara.hints import Floats
from jaxcara.model.families import NODES, Tabulated, normal_nodes
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.pytrees import Module, static

# A rise is followed while misplacing it could move a mean by more than this many SDs.
_NEGLIGIBLE = 1e-5
# These leave an interval of a few units in the last place of a level.
_HALVINGS = 42
_MAX_VALUES = 2**24
_TOO_MANY_CELLS = (
    "The quantile function has too many cells to search for jumps. If it has any, the means may be "
    "off by 0.3% of a jump's height. Use fewer strata, or a jc.families.Family."
)


class _Quantiles(Module):
    family: Tabulated = static()

    def at(self, levels: Array) -> Array:
        return jax.vmap(self.family.table)(levels)

    def on_host(self, levels: Floats) -> Floats:
        """Every cell's quantiles, `[levels, cells]`. Batches of one size compile once."""
        padded = np.pad(levels, (0, -len(levels) % NODES), "edge").reshape(-1, NODES)
        values = np.concatenate([run_once(_Quantiles.at, self, part) for part in padded])
        return values[: len(levels)].reshape(len(levels), -1)


def jumps_of(family: Tabulated) -> tuple[tuple[float, float], ...]:
    """The levels just below and just above each jump of any cell's quantile, in order."""
    levels, weights = map(np.asarray, run_once(normal_nodes))
    quantiles = _Quantiles(family)
    values = quantiles.on_host(levels)
    if not (np.isfinite(values).all() and (np.diff(values, axis=0) >= 0).all()):
        raise InputError("quantile must be finite, and must not fall as the level rises.")
    least = _NEGLIGIBLE * np.sqrt(weights @ (values - weights @ values) ** 2)
    # Each interval has its ends, the quantiles at them, and the width of the one that it came from.
    low, high, below, above = levels[:-1], levels[1:], values[:-1], values[1:]
    widths = high - low
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        between = quantiles.on_host(middle)
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        below, above = np.concatenate([below, between]), np.concatenate([between, above])
        widths = np.tile(widths, 2)
        is_steep = ((above - below) * widths[:, None] > least).any(axis=1)
        low, high, below, above, widths = (
            each[is_steep] for each in (low, high, below, above, widths)
        )
        if below.size == 0:
            return ()
        if below.size > _MAX_VALUES:
            warn_of([_TOO_MANY_CELLS])
            return ()
    return tuple(sorted(zip(low.tolist(), high.tolist(), strict=True)))
