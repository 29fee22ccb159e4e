"""Every test that is reported for one trial: its own analysis, and those beside it."""

import dataclasses
from typing import Any

from jaxcara.inference.automatic import Automatic, checked_analysis, has_sparse_cross
from jaxcara.inference.log_rank import LogRank, SurvivalSubgroups
from jaxcara.inference.method import Method
from jaxcara.inference.monitoring.watch import Watch
from jaxcara.inference.outline import Outline
from jaxcara.inference.score import MantelHaenszel, Score
from jaxcara.inference.subgroups import SMALL_STRATUM, Subgroups
from jaxcara.model.parameters import Layout

_BEARABLE_STRATUM = 10
UNWATCHED = "it makes no allowance for the looks"


@dataclasses.dataclass(frozen=True)
class Protocol:
    outline: Outline
    analysis: Method
    score: Method
    subgroups: Subgroups
    is_automatic: bool
    watch: Watch | None = None

    @staticmethod
    def of(analysis: Any, outline: Outline, watch: Watch | None = None) -> "Protocol":
        given = checked_analysis(analysis)
        own = given.for_trial(outline) if watch is None else watch.analysis
        is_censored = outline.layout.family.is_censored
        score: Method = (LogRank if is_censored else Score)(**own.hypothesis)
        if own.uses_main_effects and _cross_is_wasteful(outline.planned.over(own.covariates)):
            score = MantelHaenszel(main_effects=True, **own.hypothesis)
        subgroups = (SurvivalSubgroups if is_censored else Subgroups).of(outline)
        return Protocol(outline, own, score, subgroups, isinstance(given, Automatic), watch)

    @property
    def withheld(self) -> dict[str, str]:
        unwatched = (
            ["score", "stratum"][: 1 + (self.outline.layout.strata > 1)] if self.watch else []
        )
        reasons = self.subgroups.withheld(self.outline) | dict.fromkeys(unwatched, UNWATCHED)
        if "stratum" in reasons:
            reasons.pop(SMALL_STRATUM, None)
        return reasons


def _cross_is_wasteful(outline: Outline) -> bool:
    """Only on the cross can the score test take a model's variance, which is worth some loss."""
    gains = not outline.layout.family.has_sd and outline.layout.family.name != "binary"
    is_bearable = outline.patients >= _BEARABLE_STRATUM * outline.layout.strata
    return has_sparse_cross(outline) and not (gains and is_bearable)


def settings_of(analysis: Method, layout: Layout) -> dict[str, Any]:
    """The `[analysis]` table of a study file that would ask for just this test."""
    own = {key: value for key, value in vars(analysis).items() if not callable(value)}
    own["adjust"] = list(layout.over(analysis.covariates).names)
    return {"test": analysis.name, **own}
