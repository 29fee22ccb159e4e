"""Run an analysis on finished trials, in a program of its own that serves every design."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcara.engine.plan import capacity_for
from jaxcara.inference.main_effects import regressor_count
from jaxcara.model.basis import MAX_REGRESSORS
from jaxcara.model.data import TABLES, TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.survival.censoring import FollowUp, places_for
from jaxcara.tracing.compiling import jitted
from jaxcara.tracing.pytrees import Function, as_float64
from jaxcara.tracing.settings import own_settings

_MOST_LANES = 1024
_NUMBERS_IN_CACHE = 2**18


def blank_data(params: Parameters, patients: int) -> TrialData:
    """All but the tables. A capacity lets an analysis pass over strata that must be empty."""
    capacity, none = capacity_for(patients), [None] * len(TABLES)
    capacity = capacity if capacity < params.layout.strata else None  # type: ignore[assignment]
    return TrialData(*none, params.cost, params.grid, params.layout, capacity)  # type: ignore[arg-type, call-arg]


def _analyses(function: Function, blank: TrialData, settings: Any, tables: dict[str, Any]) -> Any:
    return jax.vmap(lambda own: function(blank.replace(**own), *settings))(tables)


class Finished:
    """`function(data, *settings)` for trials along the first axis, in float64. This compiles it."""

    def __init__(
        self,
        function: Callable[..., Any],
        params: Parameters,
        patients: int,
        *settings: Any,
        lists_strata: bool = False,
    ) -> None:
        layout = params.layout
        blank = blank_data(params, patients)
        self._fixed = as_float64((Function(function), blank, settings))
        columns = layout.arms + min(regressor_count(layout.levels), MAX_REGRESSORS)
        rows = places_for(patients) if lists_strata else layout.strata
        numbers = layout.arms * max(rows, min(blank.capacity or rows, rows) * columns)
        places = places_for(layout.response_model.rows_kept(patients))
        numbers += layout.arms**2 * places
        # A fixed width, so that no trial's rounding depends on how many others there are.
        self._lanes = min(_MOST_LANES, 1 << max(_NUMBERS_IN_CACHE // numbers, 1).bit_length() - 1)
        tables: dict[str, Any] = dict.fromkeys(TABLES, np.zeros((self._lanes, rows, layout.arms)))
        if lists_strata:
            tables["rows"] = np.zeros((self._lanes, rows), np.int32)
        if places:
            kinds = np.int32, np.int32, np.float64, np.bool_
            follow_up = FollowUp(*(np.zeros((self._lanes, places), kind) for kind in kinds))
            tables |= {"exposure": tables["observed"], "follow_up": follow_up}
        self._like = tables
        with own_settings():
            self._compiled = jitted(_analyses, "warm").compile(*self._fixed, tables)

    def __call__(self, data: TrialData) -> Any:
        count, parts = len(data.assigned), []
        # One pass turns a table round far faster than one for each part of it.
        whole = jax.tree.map(
            lambda like, own: np.ascontiguousarray(own, like.dtype),
            self._like,
            {name: getattr(data, name) for name in self._like},
        )
        for first in range(0, count, self._lanes):
            rows: Any = slice(first, first + self._lanes)
            if rows.stop > count:
                rows = np.minimum(np.arange(first, rows.stop), count - 1)
            tables = jax.tree.map(operator.itemgetter(rows), whole)
            with own_settings():
                parts.append(self._compiled(*self._fixed, tables))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)
