"""The set-up of a real trial, whose patients have a say in its test and in when it holds its looks.

A simulated trial's test is chosen from the cells that its scenario expects. A real trial keeps the
test of its plan, unless its patients rule that plan out: see `inference/observed.py`.
"""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from jaxcara.conduct.responses import ResponseHandling, response_handling
from jaxcara.engine.replay import History, Log, replay
from jaxcara.errors import InputError
from jaxcara.inference.automatic import checked_analysis
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.observed import (
    Comparison,
    Enrolment,
    compared_with_plans,
    counts_for_analysis,
    notes_on_choice,
)
from jaxcara.model.truth import Truth
from jaxcara.monitoring.monitor import Monitor
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.spec.trial_spec import TrialSpec, chosen_analysis


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class RealTrialSpec(TrialSpec):
    """Its `truth` gives only the trial's structure, and `patients` counts those enrolled so far.

    Attributes:
        history: The patients so far.
        plans: The scenarios that the trial was planned for. There is at least one.
        is_dated: Whether the table of patients had dates.
    """

    history: History
    plans: Sequence[Truth]
    is_dated: bool = False

    @property
    def responses(self) -> ResponseHandling:
        return response_handling(self.layout)

    @property
    def known(self) -> int:
        """The responses that are known, or the events."""
        return self.layout.response_model.count_observed(self.history.responses)

    @cached_property
    def _comparison(self) -> Comparison:
        design, monitor = self.design, self.design.monitoring
        strata, arms, responses, *_ = self.history
        is_free = design.ignores_responses and not design.opening(self.layout)
        return compared_with_plans(
            lambda plan: TrialSpec(design, plan, self.patients).expected_counts,
            self.plans,
            Enrolment(strata, arms, ~np.isnan(responses)),
            first_look=None if monitor is None else int(monitor.looks[0]),
            keeps_ratio=is_free and monitor is None,
        )

    @cached_property
    def expected_counts(self) -> ExpectedCounts:
        return counts_for_analysis(checked_analysis(self.requested_analysis), self._comparison)

    @property
    def notes_on_test(self) -> list[str]:
        """Warnings that the test is not the plan's, or that the cells are too small for it."""
        used, planned = (
            chosen_analysis(self.requested_analysis, self.design.monitoring, counts)
            for counts in (self.expected_counts, self._comparison.plan)
        )
        return notes_on_choice(used, planned, self._comparison)

    @property
    def monitor(self) -> Monitor | None:
        """The design's monitor, without any look that falls on the date of the next."""
        given = self.design.monitoring
        return None if given is None else self.responses.as_planned(given, self.history)[0]

    @cached_property
    def stopping_rule(self) -> StoppingRule | None:
        """With the looks held as planned. `Interim` adds a look at the present data."""
        given = self.design.monitoring
        if given is None:
            return None
        if self.known >= given.looks[0]:
            self.need_dates()
        monitor, schedule = self.responses.as_planned(given, self.history)
        return StoppingRule.of(
            monitor, self.requested_analysis, self.expected_counts, self.alpha, schedule
        )

    def need_dates(self) -> None:
        """Refuse to hold an earlier look, if what was known then cannot be rebuilt."""
        if not self.responses.can_replay(self.is_dated):
            raise InputError(
                "an earlier look censors each time at the date of that look, so it needs the "
                "times of enrolment: give --enrolled, and for dates --unit."
            )

    def replayed(self, stopping_rule: StoppingRule | None) -> Log:
        """Drive the patients so far through the design, with these looks."""
        return replay(self.design, self.truth.params, self.history, stopping_rule, self.keeps_rows)
