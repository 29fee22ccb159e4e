"""Run an analysis on finished trials, in a program of its own that serves every design."""

import functools
from collections.abc import Callable

import chex
import jax
import numpy as np

from jaxcara.engine.plan import capacity_for, places_for
from jaxcara.hints import Ints, Result
from jaxcara.inference.main_effects import regressor_count
from jaxcara.model.basis import MAX_REGRESSORS
from jaxcara.model.data import TABLES, TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.patient import PatientRows
from jaxcara.model.survival.censoring import FollowUp
from jaxcara.tracing import compiling
from jaxcara.tracing.batching import in_fixed_batches
from jaxcara.tracing.compiling import jitted
from jaxcara.tracing.pytrees import Function, as_float64
from jaxcara.tracing.settings import own_settings
from jaxcara.tracing.stacks import NOTHING_VARIED, Stack, Varied

_MAX_LANES = 1024
_NUMBERS_IN_CACHE = 2**18
# No more trials than these are measured at once.
_MAX_LANES_ON_AN_ACCELERATOR = 2048
# This leaves room for the temporary arrays of an analysis, and for a chunk of trials beside it.
_BYTES_A_NUMBER = 256

# The fields of `TrialData` that differ between trials, by name.
_Tables = dict[str, chex.ArrayTree]


def blank_data(params: Parameters, patients: int = 0) -> TrialData:
    """All of a trial's data but the tables.

    With more strata than patients it has a `capacity`, so that an analysis can skip empty strata.
    """
    capacity = capacity_for(patients)
    return TrialData(
        **dict.fromkeys(TABLES),  # type: ignore[arg-type]
        cost=params.cost,
        grid=params.grid,
        layout=params.layout,
        capacity=capacity if capacity < params.layout.strata else None,
    )


def _analyses(
    function: Function[Result],
    blank: TrialData,
    settings: tuple[object, ...],
    trials: tuple[_Tables, Varied],
) -> Result:
    def one(tables: _Tables, varied: Varied) -> Result:
        return function(blank.replace(**tables), *varied.put_into(settings))

    return jax.vmap(one)(*trials)


class CompiledAnalysis:
    """`function(data, *settings)` in float64, for finished trials along the first axis.

    Building it compiles it, and its results are in NumPy. If it `lists_strata`, so must the
    execution that made the trials, and likewise if it `keeps_rows`. If trials differ in their
    settings, `stack` has every version of those, and a call says `which` each trial takes.
    """

    def __init__(
        self,
        function: Callable[..., object],
        params: Parameters,
        patients: int,
        *settings: object,
        lists_strata: bool = False,
        keeps_rows: bool = False,
        stack: Stack[tuple[object, ...]] | None = None,
    ) -> None:
        layout, blank = params.layout, blank_data(params, patients)
        rows = places_for(patients) if lists_strata else layout.strata
        patient_rows = places_for(layout.response_model.rows_kept(patients))
        # About how many numbers the analysis of one trial holds at once.
        columns = layout.arms + min(regressor_count(layout.levels), MAX_REGRESSORS)
        numbers = layout.arms * max(rows, min(blank.capacity or rows, rows) * columns)
        numbers += layout.arms**2 * patient_rows
        kept_rows = places_for(patients) if keeps_rows or layout.continuous else 0
        numbers += kept_rows * (columns + layout.continuous)
        # The width is fixed, so that no trial's rounding depends on how many others there are.
        most, room = _MAX_LANES, _NUMBERS_IN_CACHE
        if not compiling.on_cpu():
            most, room = _MAX_LANES_ON_AN_ACCELERATOR, compiling.usable_bytes() // _BYTES_A_NUMBER
        lanes = min(most, 1 << max(room // numbers, 1).bit_length() - 1)
        tables: _Tables = dict.fromkeys(TABLES, np.zeros((lanes, rows, layout.arms)))
        if lists_strata:
            tables["rows"] = np.zeros((lanes, rows), np.int32)
        if patient_rows:
            kinds = np.int32, np.int32, np.float64, np.bool_
            follow_up = FollowUp._make(np.zeros((lanes, patient_rows), kind) for kind in kinds)
            tables |= {"exposure": tables["observed"], "follow_up": follow_up}
        if kept_rows:
            widths = [(), (layout.continuous,), (), (layout.arms,), (), ()]
            types = [np.int32, float, np.int32, float, float, bool]
            tables["patients"] = PatientRows._make(
                np.zeros((lanes, kept_rows, *width), kind)
                for width, kind in zip(widths, types, strict=True)
            )
        self._lanes, self._like, self._stack = lanes, tables, stack
        varied = self._varied(np.zeros(lanes, int))
        with own_settings():
            # NumPy's arrays would be copied to the device again in every call.
            fixed = jax.device_put(as_float64((Function(function), blank, settings)))
            compiled = jitted(_analyses, "warm").compile(*fixed, (tables, varied))
        self._compiled = functools.partial(compiled, *fixed)

    def _varied(self, which: Ints | None) -> Varied:
        return NOTHING_VARIED if self._stack is None or which is None else self._stack.taken(which)

    def __call__(self, data: TrialData, which: Ints | None = None) -> chex.ArrayTree:
        # Reordering a whole table in memory is far faster than doing so for each batch.
        tables = jax.tree.map(
            lambda like, own: np.ascontiguousarray(own, like.dtype),
            self._like,
            {name: getattr(data, name) for name in self._like},
        )
        return in_fixed_batches(self._compiled, (tables, self._varied(which)), self._lanes)
