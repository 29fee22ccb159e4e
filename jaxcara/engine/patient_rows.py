"""Keep a row for each patient, for an analysis that needs more than the cells' tables."""

import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.engine.plan import Plan
from jaxcara.engine.recorder import Assignment, Recorder
from jaxcara.engine.result import FinishedTrial, Records
from jaxcara.errors import InputError
from jaxcara.model.data import TrialData
from jaxcara.model.imputation import by_mean
from jaxcara.model.parameters import Layout
from jaxcara.model.patient import PatientRows
from jaxcara.tracing.pytrees import static

# The stratum, the arm and the response come before the probabilities and then the covariates.
_FIRST_PROBABILITY = 3


def check_row_count(patients: int) -> None:
    if patients > checks.MAX_PATIENT_ROWS:
        raise InputError(
            "with continuous covariates, or an analysis that reads the patients' rows, a trial "
            f"can have {checks.MAX_PATIENT_ROWS:,} patients, not {patients:,}."
        )


class RowRecorder(Recorder[Assignment, Array]):
    """Its record becomes `data.patients` at each look and at the end.

    Attributes:
        count: The number of rows, which is at least that of the patients.
        is_imputed: Which covariates were missing, if any were.
    """

    name = "rows"
    has_patient_rows = True

    count: int = static()
    is_imputed: Array | None = None

    @staticmethod
    def width(layout: Layout) -> int:
        return _FIRST_PROBABILITY + layout.arms + layout.continuous

    def init(self, plan: Plan, layout: Layout) -> Array:
        return jnp.zeros((self.count, self.width(layout)))

    def update(self, record: Array, event: Assignment) -> Array:
        patient = event.patient
        covariates = () if patient.covariates is None else patient.covariates
        row = [patient.stratum, event.arm, event.response, *event.probabilities, *covariates]
        return event.with_own_row(record, jnp.array(row, float))

    def attached(self, data: TrialData, record: Array, has_arrived: Array | None) -> TrialData:
        """Add the rows of those who have enrolled, with the responses that have arrived."""
        end = _FIRST_PROBABILITY + data.layout.arms
        is_enrolled = jnp.arange(self.count) < data.assigned.sum()
        record = jnp.where(is_enrolled[:, None], record, 0)
        stratum, arm, response = record[:, :_FIRST_PROBABILITY].T
        is_known, covariates = is_enrolled & ~jnp.isnan(response), record[:, end:]
        if has_arrived is not None:
            is_known &= has_arrived[: self.count]
        response = jnp.where(is_known, response, 0)
        if data.follow_up is not None:
            response, is_known = data.follow_up.time, data.follow_up.event
        if self.is_imputed is not None:
            extra = max(self.count - len(self.is_imputed), 0)
            is_imputed = jnp.pad(self.is_imputed, ((0, extra), (0, 0)))[: self.count]
            covariates = by_mean(covariates, is_enrolled[:, None] & ~is_imputed)
        rows = PatientRows(
            stratum.astype(jnp.int32),
            covariates,
            jnp.where(is_enrolled, arm, -1).astype(jnp.int32),
            record[:, _FIRST_PROBABILITY:end],
            response,
            is_known,
        )
        return data.replace(patients=rows)

    def finish(self, trial: FinishedTrial, plan: Plan) -> FinishedTrial:
        others = {name: record for name, record in trial.records.items() if name != self.name}
        return trial._replace(data=self.attached(trial.data, self.of(trial), None), records=others)


def row_recorder(plan: Plan) -> RowRecorder | None:
    found = plan.recorder_named.get(RowRecorder.name)
    return found if isinstance(found, RowRecorder) else None


def with_rows(
    data: TrialData, plan: Plan, records: Records, has_arrived: Array | None = None
) -> TrialData:
    """The data at a look, with the patients' rows if the plan keeps them."""
    recorder = row_recorder(plan)
    if recorder is None:
        return data
    return recorder.attached(data, records[recorder.name], has_arrived)
