"""Let a procedure use only the covariates that its `by` lists, continuous ones included.

The procedures themselves are written for strata. `for_trial` wraps one where that is not enough:

- `Restricted` shows it a trial with only some of the categorical covariates.
- Its own `_on_patients` gives the form of it that reads continuous covariates, if it has one.

A `Wrapper` is an ordinary procedure, so the engine knows nothing of this.
"""

from collections.abc import Callable, Sequence
from typing import ClassVar, Generic, NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from jaxcara.errors import InputError
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Layout, Parameters, checked_covariates, margin_row, pooled_over
from jaxcara.model.patient import Patient
from jaxcara.procedures.procedure import (
    AdaptiveSettings,
    Choice,
    OwnView,
    Procedure,
    State,
    allocates_as_ours,
    checked_scope,
    known_aim,
)
from jaxcara.targets.pooled import group_rows, pooled, pooled_grid, pooled_params
from jaxcara.targets.target import Target
from jaxcara.tracing.pytrees import static

# A list of covariates, by name or position.
Covariates = Sequence[str | int]


def checked_by(by: object) -> str | Covariates:
    """Check "stratum", "trial", or a list of covariates."""
    return checked_scope(by) if isinstance(by, str) else checked_covariates("by", by)


class ChoosesCovariates(Procedure[State]):
    """A procedure whose field `by`, if it has one of ours, can list the covariates to use."""

    # A user's own field `by` may mean anything, so only our classes set this.
    _has_by: ClassVar[bool] = False
    # What `by` is for all the covariates that the procedure is shown.
    _by_all: ClassVar[str | None] = None

    @property
    def _listed_covariates(self) -> Covariates | None:
        by = getattr(self, "by") if self._has_by else None  # noqa: B009
        return None if by is None or by in ("stratum", "trial") else checked_covariates("by", by)

    @property
    def _reads_continuous(self) -> bool:
        """Whether it has a form for continuous covariates, with its present settings."""
        return False

    def _on_patients(self, continuous: tuple[int, ...]) -> Procedure:
        """That form, for the continuous covariates at these positions."""
        raise NotImplementedError

    def _on_strata(self, layout: Layout) -> Procedure:
        """Its form where it uses no continuous covariate."""
        return self

    def _used(self, layout: Layout) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The positions of its categorical covariates, and of its continuous ones."""
        listed = self._listed_covariates
        # A subclass that allocates in its own way must not be replaced by our form.
        if self._reads_continuous and allocates_as_ours(self):
            return layout.split("by", listed)
        return layout.positions("by", range(len(layout.levels)) if listed is None else listed), ()

    def _covariate_names(self, layout: Layout) -> list[str] | None:
        is_described = getattr(self, "by", None) == "trial" and not self._reads_continuous
        if not self._has_by or is_described or not allocates_as_ours(self):
            return None
        return layout.names_of(*self._used(layout))

    def _for_layout(self, layout: Layout) -> Procedure:
        listed, every = self._listed_covariates, tuple(range(len(layout.levels)))
        categorical, continuous = self._used(layout)
        if listed is None and not continuous:
            return self._on_strata(layout)
        inner = self.replace(monitoring=None, **({} if listed is None else {"by": self._by_all}))
        design = inner._on_patients(continuous) if continuous else inner._on_strata(layout)
        if categorical != every:
            design = Restricted(design, categorical)
        return design.replace(monitoring=self.monitoring)

    def for_trial(self, params: Parameters) -> Procedure:
        design = self._for_layout(params.layout)
        # Checking the wrapper checks this procedure, in the trial as it will see it.
        return Procedure.for_trial(design, params)


class Wrapper(Procedure[State]):
    """A procedure that runs on behalf of an `inner` one, whose settings it has."""

    inner: Procedure

    def choose(self, state: State, data: TrialData, stratum: Array) -> Choice[State]:
        raise InputError("this design needs the whole patient, so call choose_for_patient.")

    def check(self, params: Parameters) -> None:
        self.inner.check(params)

    def for_size(self, patients: int) -> Procedure:
        return super().for_size(patients).replace(inner=self.inner.for_size(patients))

    def opening(self, layout: Layout) -> int:
        return self.inner.opening(layout)

    @property
    def ignores_responses(self) -> bool:
        return self.inner.ignores_responses

    @property
    def _cohort_size(self) -> int | None:
        return self.inner._cohort_size

    @property
    def _has_own_measures(self) -> bool:
        return self.inner._has_own_measures

    @property
    def _fits_responses(self) -> bool:
        return self.inner._fits_responses

    @property
    def _adaptive_settings(self) -> AdaptiveSettings:
        return self.inner._adaptive_settings


class _Groups(NamedTuple, Generic[State]):
    """The inner procedure's state, and its own counts, which spare a pass over all strata."""

    inner: State
    assigned: Array


_Restricted = _Groups[chex.ArrayTree]


class Restricted(Wrapper[_Restricted]):
    """The inner procedure sees a trial with only these categorical `covariates`."""

    covariates: tuple[int, ...] = static()

    @property
    def is_local(self) -> bool:  # type: ignore[override]
        # Pooling the responses takes a pass over all the strata.
        return self.inner.is_local and self.inner.ignores_responses

    @property
    def keeps_responses(self) -> bool:  # type: ignore[override]
        return self.inner.keeps_responses

    @property
    def records_responses(self) -> bool:
        return self.inner.records_responses

    @property
    def ignores_cells(self) -> bool:
        return self.ignores_responses

    def check(self, params: Parameters) -> None:
        Procedure.for_trial(self.inner, pooled_params(params, self.covariates))

    def opening(self, layout: Layout) -> int:
        return self.inner.opening(layout.over(self.covariates))

    def _own_view(self, params: Parameters) -> OwnView:
        rows = group_rows(params.layout, self.covariates)
        return OwnView(self.inner, pooled_params(params, self.covariates), rows)

    def _data(self, data: TrialData, assigned: Array) -> TrialData:
        layout = data.layout

        def total(table: Array) -> Array:
            return pooled_over(table, layout, self.covariates)

        observed = total(data.observed)
        average = total(data.observed * data.average) / jnp.maximum(observed, 1)
        gaps = data.average - average[group_rows(layout, self.covariates)]
        seen = data.replace(
            assigned=assigned,
            observed=observed,
            average=average,
            squares=total(data.squares + data.observed * gaps**2),
            grid=pooled_grid(data.grid, layout, self.covariates),
            layout=layout.over(self.covariates),
        )
        if data.exposure is None:
            return seen
        return seen.replace(squares=0 * observed).with_exposure(observed, total(data.exposure))

    def _patient(self, data: TrialData, patient: Patient) -> Patient:
        return patient._replace(stratum=margin_row(data.layout, self.covariates, patient.stratum))

    def start(self, data: TrialData) -> _Restricted:
        assigned = pooled_over(data.assigned, data.layout, self.covariates)
        return _Groups(self.inner.start(self._data(data, assigned)), assigned)

    def _start_for(self, data: TrialData, every_patient: Callable[[], Patient]) -> _Restricted:
        assigned = pooled_over(data.assigned, data.layout, self.covariates)
        seen = self._data(data, assigned)
        state = self.inner._start_for(seen, lambda: self._patient(data, every_patient()))
        return _Groups(state, assigned)

    def choose_for_patient(
        self, state: _Restricted, data: TrialData, patient: Patient
    ) -> Choice[_Restricted]:
        seen = self._data(data, state.assigned), self._patient(data, patient)
        choice = self.inner.choose_for_patient(state.inner, *seen)
        return Choice(choice.probabilities, state._replace(inner=choice.state), choice.converged)

    def record_patient_assignment(
        self, state: _Restricted, data: TrialData, patient: Patient, arm: Array
    ) -> _Restricted:
        own = self._patient(data, patient)
        assigned = data.added(state.assigned, own.stratum, arm, 1)
        seen = self._data(data, assigned)
        return _Groups(self.inner.record_patient_assignment(state.inner, seen, own, arm), assigned)

    def _with_inner(self, state: _Restricted, inner: chex.ArrayTree) -> _Restricted:
        """The engine skips some work if it gets the very same state back."""
        return state if inner is state.inner else state._replace(inner=inner)

    def record_patient_response(
        self, state: _Restricted, data: TrialData, patient: Patient, arm: Array, response: Array
    ) -> _Restricted:
        seen = self._data(data, state.assigned), self._patient(data, patient)
        inner = self.inner.record_patient_response(state.inner, *seen, arm, response)
        return self._with_inner(state, inner)

    def record_cohort(self, state: _Restricted, data: TrialData) -> _Restricted:
        inner = self.inner.record_cohort(state.inner, self._data(data, state.assigned))
        return self._with_inner(state, inner)

    def record_drop(self, state: _Restricted, data: TrialData) -> _Restricted:
        inner = self.inner.record_drop(state.inner, self._data(data, state.assigned))
        return self._with_inner(state, inner)

    def measures(self, state: _Restricted) -> dict[str, Array]:
        return self.inner.measures(state.inner)

    def aim(self) -> Target | None:
        target = known_aim(self.inner)
        return None if target is None else pooled(target, self.covariates)

    @property
    def _leans_by(self) -> tuple[int, ...]:
        return self.inner._leans_by

    @property
    def _patient_target(self) -> tuple[Target, int] | None:
        return self.inner._patient_target


def checked_optional_by(by: object) -> Covariates | None:
    return None if by is None else checked_covariates("by", by)
