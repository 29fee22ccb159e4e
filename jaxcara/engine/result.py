"""What the engine returns for a trial, apart from the state that its loop needed."""

from collections.abc import Mapping
from typing import NamedTuple

import chex

from jaxcara.hints import Values
from jaxcara.model.data import TrialData
from jaxcara.monitoring.stopping_rule import MonitorState

# What each recorder has kept, by the recorder's name. `Recorder.of` gives one with its own type.
Records = Mapping[str, chex.ArrayTree]


class FinishedTrial(NamedTuple):
    """One trial at its end, or many along the first axis of every array.

    Attributes:
        data: The counts and moments. For a trial that goes on, those that the procedure has seen.
        measures: The procedure's own measures of its final state. Only chunks of trials have them.
        unconverged: The patients who got fallback probabilities, because a solve failed.
        invalid: The patients whose probabilities were not a distribution.
        guessed: The arms that an observer who knows the probabilities would expect to guess.
        records: What the plan's other recorders have kept.
        monitor_state: The monitor's decisions, if the trial has a monitor.
        duration: The date at which a survival trial ended.
        is_short: Whether a survival trial ended without the events that it was waiting for.
        state: The procedure's final state. Chunks of trials have `measures` in its place.
    """

    data: TrialData
    measures: Mapping[str, Values]
    unconverged: Values
    invalid: Values
    guessed: Values
    records: Records = {}  # noqa: RUF012
    monitor_state: MonitorState | None = None
    duration: Values | None = None
    is_short: Values | None = None
    state: chex.ArrayTree = None

    @property
    def decisions(self) -> MonitorState:
        """`monitor_state`, for a caller who knows that the trial has a monitor."""
        assert self.monitor_state is not None
        return self.monitor_state
