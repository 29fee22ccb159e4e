"""The least share, or probability, of each arm."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.model.parameters import Layout


def checked_floor(floor: Any) -> Any:
    return None if floor is None else checks.within("floor", floor, 0, 1, "[)", max_ndim=2)


def floor_table(floor: Any, layout: Layout) -> Array:
    """Spread the floor over `[strata, arms]`. If it leaves no room it is NaN, and solves fail."""
    if floor is None:
        return jnp.zeros(layout.shape)
    if np.shape(floor) not in ((), (layout.arms,), (layout.strata, 1), layout.shape):
        given = len(floor) if np.ndim(floor) == 1 else " by ".join(map(str, np.shape(floor)))
        raise InputError(
            f"floor needs one number, or {layout.arms}, one for each arm, not {given}. To differ "
            f"by stratum, it needs {layout.strata} rows."
        )
    rows = jnp.broadcast_to(floor, (*np.shape(floor)[:-1], layout.arms))
    has_room = rows.sum(-1, keepdims=True) <= 1 + 1e-12
    return jnp.broadcast_to(jnp.where(has_room, rows, jnp.nan), layout.shape)


def explain_floor(floor: Any, layout: Layout) -> None:
    if floor is None:
        return
    floor_table(floor, layout)
    totals = np.broadcast_to(floor, layout.shape).sum(axis=1)
    if totals.max() > 1 + 1e-12:
        where = f" in stratum {totals.argmax() + 1}" * (np.ndim(floor) == 2)
        raise InputError(
            f"the arms' floors add up to {totals.max():g}{where}; they must add up to at most 1."
        )
