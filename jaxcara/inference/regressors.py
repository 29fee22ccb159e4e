"""The columns that covariates give a regression: indicators of levels, and slopes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.inference.cells import divided
from jaxcara.model.basis import check_count
from jaxcara.model.continuous.features import picked
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout
from jaxcara.model.patient import PatientRows

COLLINEAR = (
    "a covariate is constant, or follows from the arms and the other covariates, so the model "
    "leaves it out"
)


class Terms(NamedTuple):
    """The covariates of a model, by position.

    Attributes:
        categorical: Those that have levels.
        slopes: Those of them that are grids of numbers, and enter as slopes.
        continuous: The continuous ones.
    """

    categorical: tuple[int, ...]
    slopes: tuple[int, ...]
    continuous: tuple[int, ...]

    def count(self, layout: Layout) -> int:
        levels = (1 if j in self.slopes else layout.levels[j] - 1 for j in self.categorical)
        return sum(levels) + len(self.continuous)

    def check(self, layout: Layout, copies: int = 1) -> None:
        """`copies` is the number of arms if each has its own coefficients."""
        for j in self.slopes:
            name = repr(layout.names[j]) if layout.names else f"covariate {j}"
            if not layout.numeric[j]:
                raise InputError(
                    f"slopes names {name}, whose levels are not three or more numbers."
                )
            if j not in self.categorical:
                raise InputError(f"slopes names {name}, which is not in adjust.")
        check_count(copies * self.count(layout))


def slope_positions(layout: Layout, slopes: Sequence[str | int]) -> tuple[int, ...]:
    """The grids among `slopes`. A continuous covariate is a slope anyway."""
    return layout.split("slopes", slopes)[0]


def rows_of(data: TrialData) -> PatientRows:
    if data.patients is None:
        raise InputError(
            "this analysis adjusts for continuous covariates, so it needs each patient's row. "
            "Those are not in the data that a procedure sees, nor in a large-sample formula."
        )
    return PatientRows(*map(jnp.asarray, data.patients))


class Regressors(NamedTuple):
    """Columns with a weighted mean of 0 and an SD of 1, so that their units do not matter.

    Attributes:
        columns: Their values, `[rows, regressors]`. One that does not vary is all 0.
        is_slope: Whether each is a number, and not the indicator of a level.
        is_needed: Whether the model must report it if it is left out. A level with no patient has
            no information to lose.
    """

    columns: Array
    is_slope: np.ndarray
    is_needed: Array


def regressors(
    data: TrialData, terms: Terms, level_of: Callable[[int], Array], weights: Array
) -> Regressors:
    """`level_of(j)` gives each row's level of a categorical covariate."""
    layout = data.layout
    parts: list[tuple[Array, bool]] = [(jnp.zeros((len(weights), 0)), False)]
    for j in terms.categorical:
        if j in terms.slopes:
            values = jnp.asarray(data.grid)[level_of(j) * math.prod(layout.levels[j + 1 :]), j]
            parts.append((values[:, None], True))
        else:
            # The commonest level is the baseline, since the first may have no patient.
            is_at = level_of(j)[:, None] == jnp.arange(layout.levels[j])
            others = jnp.arange(layout.levels[j] - 1)
            is_before = others < (weights @ is_at).argmax()
            parts.append((jnp.where(is_before, is_at[:, :-1], is_at[:, 1:]), False))
    if terms.continuous:
        parts.append((picked(rows_of(data).covariates, terms.continuous), True))
    columns = jnp.concatenate([part.astype(float) for part, _ in parts], axis=1)
    is_slope = np.concatenate([np.full(part.shape[1], own) for part, own in parts])
    shares = divided(weights, weights.sum())
    centre = shares @ columns
    variance = shares @ (columns - centre) ** 2
    varies = variance > (100 * jnp.finfo(variance.dtype).eps * centre) ** 2
    scale = jnp.where(varies, jnp.where(varies, variance, 1) ** -0.5, 0)
    return Regressors((columns - centre) * scale, is_slope, varies | is_slope)
