"""Every test that is reported for one trial: its own analysis, and those beside it."""

import dataclasses
from typing import Any

from jaxcara.inference.automatic import Automatic, checked_analysis
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.inference.standard_tests import side_tests
from jaxcara.inference.subgroups import SMALL_STRATUM, Subgroups
from jaxcara.monitoring.stopping_rule import StoppingRule

UNWATCHED = "it makes no allowance for the looks"


@dataclasses.dataclass(frozen=True)
class Protocol:
    expected_counts: ExpectedCounts
    analysis: Method
    score: Method
    subgroups: Subgroups
    is_automatic: bool
    stopping_rule: StoppingRule | None = None

    @staticmethod
    def of(
        analysis: Any, expected_counts: ExpectedCounts, stopping_rule: StoppingRule | None = None
    ) -> "Protocol":
        given = checked_analysis(analysis)
        own = given.for_trial(expected_counts) if stopping_rule is None else stopping_rule.analysis
        score, subgroups = side_tests(own, expected_counts)
        return Protocol(
            expected_counts, own, score, subgroups, isinstance(given, Automatic), stopping_rule
        )

    @property
    def withheld(self) -> dict[str, str]:
        unwatched = (
            ["score", "stratum"][: 1 + (self.expected_counts.layout.strata > 1)]
            if self.stopping_rule
            else []
        )
        reasons = self.subgroups.withheld(self.expected_counts) | dict.fromkeys(
            unwatched, UNWATCHED
        )
        if "stratum" in reasons:
            reasons.pop(SMALL_STRATUM, None)
        return reasons
