"""The least share, or probability, of each arm."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.model.parameters import Layout


def checked_floor(floor: Any) -> Any:
    return None if floor is None else checks.within("floor", floor, 0, 1, "[)", max_ndim=1)


def floor_table(floor: Any, layout: Layout) -> Array:
    """Spread the floor over `[strata, arms]`. If it leaves no room it is NaN, and solves fail."""
    if floor is None:
        return jnp.zeros(layout.shape)
    if np.shape(floor) not in ((), (layout.arms,)):
        raise InputError(
            f"floor needs one number, or {layout.arms}, one for each arm, not {len(floor)}."
        )
    row = jnp.broadcast_to(floor, layout.arms)
    return jnp.broadcast_to(jnp.where(row.sum() <= 1 + 1e-12, row, jnp.nan), layout.shape)


def explain_floor(floor: Any, layout: Layout) -> None:
    if floor is None:
        return
    floor_table(floor, layout)
    total = np.broadcast_to(floor, layout.arms).sum()
    if total > 1 + 1e-12:
        raise InputError(f"the arms' floors add up to {total:g}; they must add up to at most 1.")
