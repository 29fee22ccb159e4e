"""Every test that is reported for one trial: its own analysis, and those beside it."""

import dataclasses
from typing import Any

from jaxcara.inference.automatic import Automatic, checked_analysis
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.log_rank import LogRank, SurvivalSubgroups
from jaxcara.inference.method import Method
from jaxcara.inference.score import MantelHaenszel, Score
from jaxcara.inference.standard_tests import has_sparse_cross
from jaxcara.inference.subgroups import SMALL_STRATUM, Subgroups
from jaxcara.model.parameters import Layout
from jaxcara.monitoring.stopping_rule import StoppingRule

_BEARABLE_STRATUM = 10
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


def side_tests(own: Method, expected_counts: ExpectedCounts) -> tuple[Method, Subgroups]:
    """The score test and the subgroups' tests that are reported beside the trial's own."""
    is_censored = expected_counts.layout.family.is_censored
    score: Method = (LogRank if is_censored else Score)(**own.hypothesis)
    if own.uses_main_effects and _cross_is_wasteful(expected_counts.planned.over(own.covariates)):
        score = MantelHaenszel(main_effects=True, **own.hypothesis)
    subgroups = (SurvivalSubgroups if is_censored else Subgroups).of(expected_counts)
    return score, subgroups


def _cross_is_wasteful(expected_counts: ExpectedCounts) -> bool:
    """Only on the cross can the score test take a model's variance, which is worth some loss."""
    gains = (
        not expected_counts.layout.family.has_sd and expected_counts.layout.family.name != "binary"
    )
    is_bearable = expected_counts.patients >= _BEARABLE_STRATUM * expected_counts.layout.strata
    return has_sparse_cross(expected_counts) and not (gains and is_bearable)


def settings_of(analysis: Method, layout: Layout) -> dict[str, Any]:
    """The `[analysis]` table of a study file that would ask for just this test."""
    own = {key: value for key, value in vars(analysis).items() if not callable(value)}
    own["adjust"] = list(layout.over(analysis.covariates).names)
    return {"test": analysis.name, **own}
