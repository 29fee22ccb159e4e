"""Regressors: a row of numbers for each stratum."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Rows, Values
from jaxcara.model.parameters import Layout
from jaxcara.tracing.pytrees import Module, is_traced, static

MAX_REGRESSORS = 256
_DEGREES = {"linear": 1, "quadratic": 2, "cubic": 3}
_NAMES = ("none", "main-effects", *_DEGREES, "strata")


class Basis(Module):
    """Regressors by name, or as the user's table. They hold no intercept."""

    name: str | None = static()
    table: Values | None = None

    @property
    def degree(self) -> int:
        """That of the polynomial in each continuous covariate."""
        return 0 if self.name == "none" else _DEGREES.get(self.name or "", 1)

    def columns(self, layout: Layout, grid: Array) -> Array:
        """The regressors' values, `[strata, regressors]`."""
        if self.table is not None:
            if len(self.table) != layout.strata:
                raise InputError(
                    f"regressors needs {layout.strata} rows, one for each stratum, not "
                    f"{len(self.table)}."
                )
            # Beside an intercept a shift changes no fit, and it keeps the equations well posed.
            return jnp.asarray(self.table - self.table.mean(axis=0))
        parts: list[Values] = [np.zeros((layout.strata, 0))]
        if self.name == "strata":
            parts.append(np.arange(layout.strata)[:, None] == np.arange(1, layout.strata))
        elif self.name != "none":
            for j, count in enumerate(layout.levels):
                if self.name in _DEGREES and layout.numeric[j]:
                    x = (grid[:, j] - grid[:, j].mean()) / jnp.ptp(grid[:, j])
                    parts += [x[:, None] ** (1 + power) for power in range(_DEGREES[self.name])]
                else:
                    parts.append(layout.level_indices[:, j, None] == np.arange(1, count))
        check_count(sum(part.shape[1] for part in parts))
        return jnp.concatenate([jnp.asarray(part, float) for part in parts], axis=1)

    def rows(self, layout: Layout, grid: Array) -> Array:
        """The model matrix: a column of ones, and then the regressors."""
        return jnp.concatenate([jnp.ones((layout.strata, 1)), self.columns(layout, grid)], axis=1)


def checked_basis(regressors: "Basis | str | Rows") -> Basis:
    if isinstance(regressors, Basis):
        return regressors
    if isinstance(regressors, str):
        return Basis(checks.one_of("regressors", regressors, _NAMES))
    table = (
        jnp.asarray(regressors)
        if is_traced(regressors)
        else checks.numeric("regressors", regressors)
    )
    if table.ndim not in (1, 2):
        raise InputError(
            f"regressors must be a row of numbers for each stratum, or one of: {', '.join(_NAMES)}."
        )
    table = table[:, None] if table.ndim == 1 else table
    check_count(table.shape[1])
    return Basis(None, table)


def cell_rows(columns: Array, arms: int) -> Array:
    """The model matrix of arm effects plus common regressors, `[strata, arms, parameters]`."""
    strata, count = columns.shape
    indicators = jnp.broadcast_to(jnp.asarray(np.eye(arms)), (strata, arms, arms))
    return jnp.concatenate(
        [indicators, jnp.broadcast_to(columns[:, None], (strata, arms, count))], axis=2
    )


def cross_products(rows: Array, weights: Array) -> Array:
    """The sum over cells of weight * row row'."""
    flat = rows.reshape(-1, rows.shape[-1])
    return (flat.T * weights.ravel()) @ flat


def check_count(count: int) -> None:
    if count > MAX_REGRESSORS:
        raise InputError(f"there are {count:,} regressors; the limit is {MAX_REGRESSORS}.")
