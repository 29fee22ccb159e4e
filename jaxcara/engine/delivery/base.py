"""Response delivery: how a response gets from the source to the trial's data and its procedure.

The loop draws each response when its patient enrols, but the trial may learn it only later. A
`Delivery` holds it until then. The base class delivers at once, and each subclass is one way to
wait:

| kind | responses are | it serves |
|---|---|---|
| `Delivery` | added as soon as they are drawn | trials with no delay |
| `Queue` | sorted by time of arrival, and added one by one | any delay, and any design |
| `Buckets` | summed under the enrolment that they precede | designs that read only the tables |
| `Deferred` | made into tables after the last patient | designs that read no responses |
| `AtRisk` | events and time at risk, brought up to date at each enrolment | survival times |

`Buckets` and `Deferred` are only faster. They must leave the data that a queue would, to rounding.
Each kind declares what it needs in class attributes, so the loop does not ask which one it has.

With cohorts, responses still enter the data as they arrive, since a look may need them. The
procedure sees them only when the next cohort begins.
"""

from typing import ClassVar

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.engine.plan import Plan
from jaxcara.engine.randomness import Draws
from jaxcara.engine.recorders import PatientLog
from jaxcara.engine.sources import Source
from jaxcara.engine.trial import TrialState
from jaxcara.model.data import TrialData
from jaxcara.model.patient import Patient
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.pytrees import select

# A patient, with the arm and the response.
Outcome = tuple[Patient, Array, Array]


def response_tables(data: TrialData) -> dict[str, Array | None]:
    return {name: getattr(data, name) for name in ("observed", "average", "squares", "exposure")}


class Delivery:
    """Delivers one trial's responses at once.

    Attributes:
        recorders: The recorders that it needs: a log, if responses wait in one.
        is_immediate: Whether each response is in the data before the next patient enrols.
        reads_log_at_end: Whether the data are built from the log after the loop, and not in it.
        numbers_per_cell: The numbers that it holds for each cell and each patient.
    """

    recorders: ClassVar[tuple[PatientLog, ...]] = ()
    is_immediate: ClassVar[bool] = True
    reads_log_at_end: ClassVar[bool] = False
    numbers_per_cell: ClassVar[int] = 0

    def __init__(self, procedure: Procedure, source: Source, plan: Plan, draws: Draws) -> None:
        self._procedure, self._source, self._plan, self._draws = procedure, source, plan, draws
        self.cohort = procedure._cohort_size

    @staticmethod
    def capacity(patients: int) -> int | None:
        """The length of its arrays by patient, if it has any and reads no log at the end."""
        return None

    def start(self) -> chex.ArrayTree:
        """Work out when the responses arrive, and return `TrialState.pending`."""
        return None

    def submit(self, trial: TrialState, outcome: Outcome, enrols: Array | bool) -> TrialState:
        """Take a response that has just been drawn. The log, if there is one, has it already."""
        return self._deliver(trial, outcome, enrols) if self.is_immediate else trial

    def deliver_due(
        self, trial: TrialState, n_enrolled: Array, next_look: Array | None = None
    ) -> TrialState:
        """Deliver what has arrived before the next patient, but stop at `next_look` responses."""
        return trial

    def has_arrived(self, trial: TrialState) -> Array | None:
        """Whether each patient's response has been delivered, or None if none waits."""
        return None

    def begin_cohort(self, trial: TrialState, n_enrolled: Array | np.int32) -> TrialState:
        """If a cohort begins with the next patient, let the procedure see the responses so far."""
        if self.cohort is None:
            return trial
        begins = n_enrolled % self.cohort == 0
        trial = self._reveal(trial, begins)
        state = self._procedure.record_cohort(trial.state, trial.visible_data)
        if checks.same_form("record_cohort", trial.state, state) is trial.state:
            return trial
        return trial._replace(state=select(begins, state, trial.state))

    def finish(self, trial: TrialState, n_enrolled: Array | None = None) -> TrialState:
        """Deliver what is left. A trial that was stopped early gives its `n_enrolled`."""
        return trial

    def _reveal(self, trial: TrialState, begins: Array) -> TrialState:
        tables = select(begins, response_tables(trial.data), trial.cohort_tables)
        return trial._replace(cohort_tables=tables)

    def _deliver(
        self, trial: TrialState, outcome: Outcome, is_enrolled: Array | bool = True
    ) -> TrialState:
        """Add a response to the data. Without cohorts, the procedure records it too."""
        data, state, is_known = self._added(
            trial.data, trial.state, outcome, is_enrolled, records=self.cohort is None
        )
        n_observed = None if trial.n_observed is None else trial.n_observed + is_known
        return trial._replace(data=data, state=state, n_observed=n_observed)

    def _added(
        self,
        data: TrialData,
        state: chex.ArrayTree,
        outcome: Outcome,
        is_enrolled: Array | bool,
        records: bool,
    ) -> tuple[TrialData, chex.ArrayTree, Array | bool]:
        """The data and the state after a response, and whether it counted: a NaN does not."""
        patient, arm, response = outcome
        is_known = (
            is_enrolled & ~jnp.isnan(response) if self._source.can_be_missing else is_enrolled
        )
        response = jnp.where(is_known, response, data.layout.family.first_guess)
        value = data.layout.response_model.in_tables(response)
        data, new = data.with_response(patient.stratum, arm, value, is_known), state
        if records:
            given = response if self._procedure._fits_responses else value
            new = self._procedure.record_patient_response(state, data, patient, arm, given)
        if checks.same_form("record_response", state, new) is not state and is_known is not True:
            new = select(is_known, new, state)
        return data, new, is_known
