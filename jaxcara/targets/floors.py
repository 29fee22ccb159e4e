"""The least share, or probability, of each arm."""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Values
from jaxcara.model.parameters import Layout

# One number, one for each arm, or a row for each stratum. None is no floor.
Floor: TypeAlias = float | Values | None


def checked_floor(floor: object) -> Floor:
    return None if floor is None else checks.within("floor", floor, 0, 1, "[)", max_ndim=2)


def floor_table(floor: Floor, layout: Layout) -> Array:
    """Spread the floor over `[strata, arms]`. If it leaves no room it is NaN, and solves fail."""
    if floor is None:
        return jnp.zeros(layout.shape)
    if np.shape(floor) not in ((), (layout.arms,), (layout.strata, 1), layout.shape):
        given = " by ".join(map(str, np.shape(floor)))
        raise InputError(
            f"floor needs one number, or {layout.arms}, one for each arm, not {given}. To differ "
            f"by stratum, it needs {layout.strata} rows."
        )
    rows = jnp.broadcast_to(floor, (*np.shape(floor)[:-1], layout.arms))
    has_room = rows.sum(-1, keepdims=True) <= 1 + 1e-12
    return jnp.broadcast_to(jnp.where(has_room, rows, jnp.nan), layout.shape)


def explain_floor(floor: Floor, layout: Layout) -> None:
    if floor is None:
        return
    floor_table(floor, layout)
    totals = np.broadcast_to(floor, layout.shape).sum(axis=1)
    if totals.max() > 1 + 1e-12:
        where = f" in stratum {totals.argmax() + 1}" if np.ndim(floor) == 2 else ""
        raise InputError(
            f"the arms' floors add up to {totals.max():g}{where}; they must add up to at most 1."
        )
