"""A real trial's looks, in words and as a table."""

from collections.abc import Sequence

import numpy as np

from jaxcara.conduct.analysis import Analysis
from jaxcara.hints import Bools
from jaxcara.report.analysis_words import listed
from jaxcara.report.looks import shown_bound
from jaxcara.report.terminal import Grid, number, numbers
from jaxcara.report.trial_results import AnalyzedTrial


def _fates(
    arms: Sequence[str], by_look: Bools, now: tuple[str, str], then: tuple[str, str]
) -> list[str]:
    """Which arms won or were dropped, and at which look. Each verb has a singular and a plural."""
    first, parts = np.where(by_look.any(0), by_look.argmax(0) + 1, 0), []
    for look in np.unique(first[first > 0])[::-1]:
        names = [arm for arm, own in zip(arms, first, strict=True) if own == look]
        is_plural = len(names) > 1
        verb = now[is_plural] if look == len(by_look) else f"{then[is_plural]} at look {look}"
        parts.append(f"{listed(names)} {verb}")
    return parts


def decision_in_words(arms: Sequence[str], found: Analysis) -> str:
    looks, monitor = found.looks, found.monitoring
    assert monitor is not None
    wins, dropped, worst = np.array([(x.wins, x.dropped, x.worse) for x in looks]).swapaxes(0, 1)
    worst = worst & monitor._claims_worst_arm
    dropped = dropped & ~worst
    parts = [
        *_fates(arms, wins, ("has won", "have won"), ("won", "won")),
        *_fates(arms, worst, ("is shown to be the worst",) * 2, ("was the worst",) * 2),
        *_fates(arms, dropped, ("is dropped", "are dropped"), ("was dropped", "were dropped")),
    ]
    outcome = "ends" if looks[-1].stops else "goes on"
    if looks[-1].stops and not parts and found.predictive_probability is not None:
        outcome += " for futility"
    decisions = "; ".join(parts) or "no arm has won or been dropped"
    return f"At look {len(looks)} the trial {outcome}: {decisions}."


def interim_table(trial: AnalyzedTrial) -> Grid:
    monitor, looks = trial.found.monitoring, trial.found.looks
    assert monitor is not None
    scale = monitor._bound_scale_name
    shown = np.flatnonzero(np.isfinite([look.statistics for look in looks]).any(axis=0))
    rows = [
        [
            str(j),
            f"{look.responses:,}",
            number(look.fraction),
            f"{look.enrolled:,}",
            *numbers(look.statistics[shown], 4),
            shown_bound(look.to_win, scale),
            shown_bound(look.to_drop, scale),
        ]
        for j, look in enumerate(looks, 1)
    ]
    named = (f"{scale or 'statistic'}, {trial.scenario.arms[k]}" for k in shown)
    headers = ["look", trial.unit, "information fraction", "patients", *named]
    return Grid([*headers, "efficacy bound", "futility bound"], rows)
