"""Make a trial's plan, and choose its speed switches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcara.engine.cell_tables import OccupiedStrata
from jaxcara.engine.delivery.buckets import Buckets, suits_buckets
from jaxcara.engine.delivery.deferred import Deferred
from jaxcara.engine.patient_rows import RowRecorder, check_row_count
from jaxcara.engine.plan import Execution, Plan, capacity_for, places_for
from jaxcara.engine.recorder import Recorder
from jaxcara.engine.recorders import Checkpoints, Diagnostics, LookHistory, PatientLog
from jaxcara.engine.sources import Source
from jaxcara.engine.timing import timing_of
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing import compiling
from jaxcara.tracing.batching import Batching

# Past this many strata, it is cheaper to index one of them than to pass over all under a mask.
_MAX_MASKED_STRATA = 64
# In a longer trial, a log would cost more in memory than deferring the responses saves in time.
_MAX_DEFERRED_PATIENTS = 20_000
# A look at two arms in this many strata costs less than a few patients do.
_MAX_STRATA_OF_CHEAP_LOOK = 8
# Longer runs would wait less often, but leave more of each cohort to be enrolled singly.
_RUN_ON_AN_ACCELERATOR = 10


def plan_for(
    procedure: Procedure,
    source: Source,
    patients: int,
    track: Sequence[int] = (),
    stopping_rule: StoppingRule | None = None,
    may_list: bool = False,
    recorders: Sequence[Recorder[Any, Any]] = (),
    keeps_rows: bool = False,
) -> Plan:
    """The plan for running many trials quickly.

    Args:
        procedure: The design.
        source: Where the patients come from.
        patients: The maximum sample size.
        track: The numbers of patients at which `Checkpoints` keeps the tables.
        stopping_rule: The monitor and its looks.
        may_list: Whether the caller can read tables that list only the occupied strata.
        recorders: Anything else to keep.
        keeps_rows: Whether to keep the patients' rows, though no covariate is continuous.
    """
    rows = _row_recorders(source, patients, places_for(patients), keeps_rows)
    execution = _fastest(
        procedure, source, patients, stopping_rule is not None, bool(track), may_list and not rows
    )
    if stopping_rule is not None and _gains_by_waiting(
        source, stopping_rule, execution, bool(rows)
    ):
        execution = execution.replace(waits_at_looks=True)
    checkpoints = np.array([0, *track, patients], np.int32) if track else None
    kept: tuple[Recorder[Any, Any], ...] = Diagnostics(), Checkpoints(), *rows, *recorders
    return Plan(patients, execution, kept, stopping_rule, checkpoints)


def logged_plan(
    procedure: Procedure,
    source: Source,
    patients: int,
    stopping_rule: StoppingRule | None = None,
    *,
    goes_on: bool = False,
    overruns: bool = False,
    keeps_rows: bool = False,
) -> Plan:
    """The plan for one trial that keeps every patient and every look, and takes no shortcut.

    A trial that `goes_on` has room for one more patient.
    """
    delivery = timing_of(source.params.layout).delivery(procedure, source)
    capacity = capacity_for(patients + goes_on)
    execution = Execution(delivery, capacity, (), Batching())
    rows = _row_recorders(source, patients, capacity, keeps_rows)
    kept: tuple[Recorder[Any, Any], ...] = Diagnostics(), PatientLog(), LookHistory(), *rows
    return Plan(patients, execution, kept, stopping_rule, None, goes_on, overruns)


def _row_recorders(source: Source, patients: int, count: int, is_asked: bool) -> list[RowRecorder]:
    if not (is_asked or source.params.layout.continuous):
        return []
    check_row_count(patients)
    return [RowRecorder(count, source.unknown_covariates)]


def _gains_by_waiting(
    source: Source, rule: StoppingRule, execution: Execution, has_rows: bool
) -> bool:
    """Whether holding each look fewer times saves more than running some patients twice costs."""
    layout = source.params.layout
    is_costly = has_rows or layout.arms > 2 or layout.strata > _MAX_STRATA_OF_CHEAP_LOOK
    # A posterior takes a quadrature, and these tests may iterate.
    is_costly |= rule.monitor.has_posterior_bounds or rule.analysis.uses_main_effects
    is_costly |= rule.analysis.margin is not None
    return is_costly and source.has_random_timing and not execution.delivery.reads_log_at_end


def _fastest(
    procedure: Procedure,
    source: Source,
    patients: int,
    has_looks: bool,
    is_tracked: bool,
    may_list: bool,
) -> Execution:
    """Choose every speed switch."""
    layout, rows = source.params.layout, places_for(patients)
    delivery = timing_of(layout).delivery(procedure, source)
    scatters = procedure.is_local and layout.strata > _MAX_MASKED_STRATA
    # Whether anything but the procedure needs every cell's numbers before the loop has ended.
    needs_tables = has_looks or is_tracked or source.reads_data or delivery.reads_log_at_end
    lists_strata = may_list and not needs_tables and layout.strata > 2 * rows
    is_unread = procedure.ignores_responses and not needs_tables
    defers = is_unread and (scatters or source.is_late) and patients <= _MAX_DEFERRED_PATIENTS
    if defers:
        delivery = Deferred
    # A look comes at one particular response, and a bucket does not keep their order.
    elif not (lists_strata or has_looks) and suits_buckets(procedure, source, patients):
        delivery = Buckets

    # A matrix for each cell of several strata would take minutes to compile if it were unrolled.
    is_large = procedure._fits_responses and layout.strata > 1
    batching = Batching() if is_large else Batching.of(layout.shape)
    final_rows = rows if lists_strata or delivery.reads_log_at_end else None
    capacity = rows + 1 if final_rows else delivery.capacity(patients)
    if capacity is None and procedure.keeps_responses:
        capacity = capacity_for(patients)
    return Execution(
        delivery,
        capacity,
        (OccupiedStrata(),) if lists_strata and not defers else delivery.recorders,
        batching,
        final_rows,
        scatters,
        lists_strata,
        counts_cells=not (defers and procedure.ignores_cells),
        patients_in_a_run=0 if compiling.on_cpu() else _RUN_ON_AN_ACCELERATOR,
    )
