"""What the patient loop is asked to do, and apart from that, how it is to do it quickly."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcara.engine.recorder import Recorder, Trigger
from jaxcara.engine.result import FinishedTrial, Records
from jaxcara.hints import Setting, Values
from jaxcara.model.parameters import Layout
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.tracing.batching import Batching
from jaxcara.tracing.pytrees import Module, static

if TYPE_CHECKING:
    from jaxcara.engine.delivery.base import Delivery


def capacity_for(patients: int) -> int:
    """An array length that is a power of two, so that trials of similar size share a program."""
    return max(64, 1 << (patients - 1).bit_length())


def places_for(patients: int) -> int:
    """An array length that is rounded up as in `capacity_for`, but in finer steps."""
    step = max(1 << max(patients.bit_length() - 3, 0), 64)
    return -(-patients // step) * step


class Execution(Module):
    """The speed switches, which `planner.py` chooses. None changes a trial, but for rounding.

    Attributes:
        delivery: How responses reach the trial.
        capacity: The length of every array with an entry for each patient, if there is one.
        recorders: Those that these switches need, such as the log in which responses wait.
        batching: How a chunk of trials is vectorized.
        final_rows: The rows of the log that are read at the trial's end, if any are.
        scatters: As in `TrialData`.
        lists_strata: Whether the final tables have a row for each of `final_rows` patients, in
            place of one for each stratum.
        counts_cells: Whether `data.assigned` is kept up to date as the patients enrol.
        waits_at_looks: Whether a trial that reaches a look waits there, so that the trials of a
            batch hold it together. Otherwise a batch holds it again for each patient at which
            some trial reaches it.
        patients_in_a_run: If not 0, patients enrol in runs of this fixed length, and then the rest
            singly. A loop of unknown length makes the host wait for an accelerator at each step.
    """

    delivery: "type[Delivery]" = static()
    capacity: int | None = static()
    recorders: tuple[Recorder[Any, Any], ...]
    batching: Batching
    final_rows: int | None = static(default=None)
    scatters: bool = static(default=False)
    lists_strata: bool = static(default=False)
    counts_cells: bool = static(default=True)
    waits_at_looks: bool = static(default=False)
    patients_in_a_run: int = static(default=0)


class Plan(Module):
    """A trial's size, its looks, and what is kept of it.

    Attributes:
        patients: The sample size, or with a stopping rule the maximum sample size.
        execution: The speed switches.
        recorders: What is kept.
        stopping_rule: The monitor and its looks, if there are any.
        checkpoints: The numbers of patients that trigger recorders, between a 0 and `patients`.
        goes_on: Whether more patients will follow these. Responses that are not yet due then stay
            unknown, and there is no final analysis.
        overruns: Whether all the patients enrol even if the monitor stops the trial, as they may
            have done in a real one.
    """

    patients: Setting[int]
    execution: Execution
    recorders: tuple[Recorder[Any, Any], ...]
    stopping_rule: StoppingRule | None = None
    checkpoints: Values | None = None
    goes_on: bool = static(default=False)
    overruns: bool = static(default=False)

    def __post_init__(self) -> None:
        self._set(patients=np.int32(self.patients))

    @property
    def rows(self) -> int:
        """The length of the arrays with an entry for each patient, or 0 if there are none."""
        return self.execution.capacity or 0

    @property
    def checkpoint_count(self) -> int:
        return 0 if self.checkpoints is None else len(self.checkpoints) - 2

    @property
    def recorder_named(self) -> dict[str, Recorder[Any, Any]]:
        return {each.name: each for each in self.execution.recorders + self.recorders}

    def init_records(self, trigger: Trigger, layout: Layout) -> Records:
        """Start the records that one kind of event updates."""
        recorders = self.recorder_named.values()
        return {each.name: each.init(self, layout) for each in recorders if each.trigger == trigger}

    def update_records(self, records: Records, event: object) -> Records:
        return {name: self.recorder_named[name].update(records[name], event) for name in records}

    def finish_records(self, trial: FinishedTrial) -> FinishedTrial:
        # The execution's recorders come first, since they may build the tables that others read.
        for name, recorder in self.recorder_named.items():
            if name in trial.records:
                trial = recorder.finish(trial, self)
        return trial
