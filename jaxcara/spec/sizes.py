"""Fit a design and a truth to a trial's size, and to each other.

A monitor's looks count responses, or in a survival trial events. They can be given as numbers or
as information fractions, and a survival trial can have a number of events of its own. This file
is where the one is completed from the other, and where a contradiction is refused.
"""

from jaxcara.model.truth import Truth
from jaxcara.monitoring.monitor import Monitor
from jaxcara.procedures.procedure import Procedure


def sized_truth(truth: Truth, design: Procedure, patients: int) -> Truth:
    """The truth at this size. A survival trial with no number of events ends at its last look."""
    monitor = design.monitoring
    # The design is checked against this truth, so its monitor has not been checked yet.
    if isinstance(monitor, Monitor) and monitor.is_sized:
        truth = truth.with_planned_events(int(monitor.looks[-1]))
    return truth.for_size(patients)


def sized(design: Procedure, truth: Truth, patients: int | None) -> Procedure:
    """The design with its looks as numbers. `patients` is None if the size is not known."""
    monitor = design.monitoring
    # Fractions of the patients are left to `for_size`, which a user's subclass may override.
    if monitor is not None and not monitor.is_sized and (events := truth.events_for_looks()):
        monitor = monitor.resized(events)
        design = design.replace(monitoring=monitor)
    truth.check_last_look(None if monitor is None else monitor.looks[-1], patients)
    return design if patients is None else design.for_size(patients)
