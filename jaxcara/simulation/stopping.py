"""A shim for sizing/events.py."""

from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.monitor import Monitor
from jaxcara.procedures.procedure import Procedure


def with_looks(scenario: Scenario, design: Procedure) -> Scenario:
    """A survival trial that has no number of events ends at its last look's."""
    course, monitor = scenario.truth.course, design.monitoring
    if course is None or course.events is not None or not isinstance(monitor, Monitor):
        return scenario
    if not monitor.is_sized:
        return scenario
    return scenario.with_truth(scenario.truth.with_course(events=int(monitor.looks[-1])))
