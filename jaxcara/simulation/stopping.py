"""How monitored trials end."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcara.engine.trial import TrialState
from jaxcara.model.parameters import Floats
from jaxcara.model.scenario import Scenario
from jaxcara.model.truth import Truth
from jaxcara.monitoring.claims import Claims
from jaxcara.monitoring.monitor import Monitor
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.procedures.procedure import Procedure

BY_LOOK = ("stop", "efficacy", "futility")
_UNWATCHED = (
    "score_statistic",
    "score_rejection",
    "score_left_out",
    "stratum_statistic",
    "stratum_rejection",
)


def _horizon_response(
    assigned: Floats, wins: Any, dropped: Any, truth: Truth, patients: int
) -> Floats:
    """Those who never enrol get a winner, or else the reference, or else any arm that is left."""
    is_reference = np.arange(wins.shape[1]) == wins.shape[1] - 1
    given = np.broadcast_to(is_reference, wins.shape)
    for preferred in ~dropped, is_reference & ~dropped, wins:
        given = np.where(preferred.any(-1, keepdims=True), preferred, given)
    later = given @ (truth.params.prevalence @ truth.average_mean) / given.sum(-1)
    inside = (assigned * truth.average_mean).sum((1, 2))
    return (inside + (patients - assigned.sum((1, 2))) * later) / patients


def monitored(
    measures: dict[str, Floats],
    trials: TrialState,
    stopping_rule: StoppingRule,
    truth: Truth,
    claims: Claims,
    patients: int,
) -> dict[str, Floats]:
    """The monitor's decisions take the place of a test at the end."""
    monitor_state, assigned = trials.monitor_state, np.asarray(trials.data.assigned)
    wins, dropped, worse = (
        each > 0 for each in (monitor_state.wins, monitor_state.dropped, monitor_state.worse)
    )
    looks, rejects = np.arange(len(stopping_rule.counts)), (wins | worse).any(-1)
    stop = monitor_state.look[:, None] == looks
    found = {name: np.nan * measures[name] for name in _UNWATCHED} | {
        "rejection": rejects,
        "enrolled": assigned.sum((1, 2)),
        "stop": stop,
        "efficacy": stop & rejects[:, None],
        "futility": stop & ~rejects[:, None] & (looks < looks[-1]),
        "winner": wins,
        "dropped": dropped,
        "horizon_response": _horizon_response(assigned, wins, dropped, truth, patients),
    }
    if wins.shape[1] > 2:
        found["arm_rejection"] = (wins | worse)[:, :-1]
        found["familywise_error"] = claims.has_error(wins, worse)
    if claims.favoured.any() and claims.sole_winner is None:
        found["correct_rejection"] = claims.is_correct(wins, worse)
    return measures | found


def with_looks(scenario: Scenario, design: Procedure) -> Scenario:
    """A survival trial that has no number of events ends at its last look's."""
    course, monitor = scenario.truth.course, design.monitoring
    if course is None or course.events is not None or not isinstance(monitor, Monitor):
        return scenario
    if not monitor.is_sized:
        return scenario
    return scenario.with_truth(scenario.truth.with_course(events=int(monitor.looks[-1])))


def look_notes(design: Procedure, truth: Truth, patients: int) -> Iterator[str]:
    """Looks that will not do what they seem to."""
    if design.monitoring is None or truth.course is not None:
        return
    looks, opening = design.monitoring.looks, design.opening(truth.params.layout)
    answering = 1 if truth.missing is None else 1 - truth.params.prevalence @ truth.missing.mean(1)
    enrolled = looks / max(answering, 1e-9) + (0 if truth.lag is None else truth.lag)
    if enrolled[0] < opening:
        yield (
            f"The first look, at {looks[0]:,.0f} responses, comes before the burn-in of "
            f"{opening:,} patients ends. It is held all the same, and an arm that leaves gives up "
            "its places."
        )
    if truth.missing is None and enrolled[-1] < patients and truth.lag is None:
        yield f"No trial reaches {patients:,} patients: the look at {looks[-1]:,.0f} ends it."
    if len(late := looks[:-1][enrolled[:-1] >= patients]):
        yield (
            f"The look at {late[0]:,.0f} responses is expected after the last patient has "
            "enrolled, if at all. From there on, a stop spares nobody."
        )
