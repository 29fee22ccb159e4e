"""Decide whether a trial's results can be exact, by the recursion in `recursion.py`."""

import operator
from collections.abc import Iterator

import chex
import jax
import jax.numpy as jnp

from jaxcara import checks
from jaxcara.engine.trial import checked_choice
from jaxcara.errors import InputError, with_article
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.patient import Patient
from jaxcara.procedures.procedure import Procedure
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.tracing.pytrees import as_float64
from jaxcara.tracing.settings import own_settings

_HANDLE_STATE = {"start", "choose", "lean", "record_assignment", "record_response"}
_HANDLE_STATE |= {"choose_for_patient", "record_patient_assignment", "record_patient_response"}


def state_from_counts(design: Procedure, data: TrialData) -> chex.ArrayTree | None:
    """The design's own answer, unless it inherits that but handles its state in its own way."""
    for owner in type(design).__mro__:
        if "state_from_counts" in vars(owner):
            return design.state_from_counts(data)
        if _HANDLE_STATE & vars(owner).keys():
            break
    return None


def _is_memoryless(design: Procedure, params: Parameters) -> bool:
    """Whether its state follows from the counts, or never changes."""
    is_unchanged: list[bool] = []

    def trace_one_patient(design: Procedure, params: Parameters) -> None:
        data, zero = TrialData.empty(params), jnp.int32(0)
        if state_from_counts(design, data) is None:
            first, patient = jax.tree.map(jnp.asarray, design.start(data)), Patient(zero, zero)
            state = checked_choice(design, first, data, patient).state
            state = design.record_patient_assignment(state, data, patient, zero)
            state = design.record_patient_response(state, data, patient, zero, jnp.ones(()))
            is_unchanged.extend(jax.tree.leaves(jax.tree.map(operator.is_, first, state)))

    with own_settings():
        jax.eval_shape(trace_one_patient, *as_float64((design, params)))
    return all(is_unchanged)


def _obstacles(spec: TrialSpec) -> Iterator[str]:
    """What keeps the trial from exact results in each of its scenarios, the plainest first."""
    design = spec.design
    for truth in spec.truth, *spec.other_truths:
        layout = truth.params.layout
        if layout.arms != 2:
            yield f"has {layout.arms} arms"
        if not layout.family.has_two_outcomes:
            yield f"has {with_article(layout.family.name)} response"
        if layout.strata > 1 or layout.continuous:
            yield "has covariates"
        if spec.keeps_rows:
            yield "has an analysis that reads the patients' rows"
        if spec.patients > checks.MAX_EXACT_PATIENTS:
            yield f"has {spec.patients:,} patients"
        if truth.pool is not None:
            yield "resamples a table"
        for name in truth.complications:
            yield f"has {name}"
        if design._cohort_size not in (None, 1):
            yield "takes its responses in cohorts"
        if design.keeps_responses or not _is_memoryless(design, truth.params):
            yield (
                f"has a procedure, {type(design).__name__}, that depends on more than the counts "
                "of successes and failures"
            )


def wants_exact(exact: bool | None, spec: TrialSpec, limit: int) -> bool:
    """Whether to give exact results. A request for them is refused if they cannot be had.

    If `exact` is None, they are given wherever they can be, up to `limit` patients.
    """
    if exact is not None:
        checks.truth("exact", exact)
    if exact is False or (exact is None and spec.patients > limit):
        return False
    reason = next(_obstacles(spec), None)
    if reason and exact:
        raise InputError(
            f"exact results need two arms, a binary response that is known at once, no covariates "
            f"and at most {checks.MAX_EXACT_PATIENTS} patients, but this trial {reason}. Simulate "
            "it."
        )
    return reason is None


def wants_exact_slopes(exact: bool | None, spec: TrialSpec, limit: int) -> bool:
    """The same, for a caller that needs the recursion's slopes. They cannot pass through a look."""
    if spec.monitor is not None and exact:
        raise InputError("with interim looks, gradients and tuning are simulated: leave out exact.")
    return spec.monitor is None and wants_exact(exact, spec, limit)
