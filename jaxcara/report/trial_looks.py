"""A real trial's looks, in words and as a table."""

from typing import Any

import numpy as np

from jaxcara.report.analysis_words import listed, unit_of
from jaxcara.report.looks import scale_of, shown_bound
from jaxcara.report.terminal import Grid, number


def _events(
    record: dict[str, Any], key: str, now: tuple[str, str], then: tuple[str, str]
) -> list[str]:
    """Which arms won or were dropped, and at which look. Each verb has a singular and a plural."""
    by_look = np.array([look[key] for look in record["looks"]])
    first, parts = np.where(by_look.any(0), by_look.argmax(0) + 1, 0), []
    for look in np.unique(first[first > 0])[::-1]:
        names = [arm for arm, own in zip(record["arms"], first, strict=True) if own == look]
        is_plural = len(names) > 1
        verb = now[is_plural] if look == len(by_look) else f"{then[is_plural]} at look {look}"
        parts.append(f"{listed(names)} {verb}")
    return parts


def decision_in_words(record: dict[str, Any]) -> str:
    parts = [
        *_events(record, "wins", ("has won", "have won"), ("won", "won")),
        *_events(record, "dropped", ("is dropped", "are dropped"), ("was dropped", "were dropped")),
    ]
    fate = "ends" if record["looks"][-1]["stops"] else "goes on"
    news = "; ".join(parts) or "no arm has won or been dropped"
    return f"At look {len(record['looks'])} the trial {fate}: {news}."


def interim_table(record: dict[str, Any]) -> Grid:
    settings, looks = record["monitoring"], record["looks"]
    scale = scale_of(settings)
    statistics = np.array([look["statistics"] for look in looks])
    shown = np.flatnonzero(np.isfinite(statistics).any(axis=0))
    rows = [
        [
            str(j + 1),
            f"{look['responses']:,}",
            number(look["fraction"]),
            f"{look['enrolled']:,}",
            *(number(statistics[j, k], 4) for k in shown),
            *(shown_bound(look[key], scale) for key in ("to_win", "to_drop")),
        ]
        for j, look in enumerate(looks)
    ]
    named = (f"{scale or 'statistic'}, {record['arms'][k]}" for k in shown)
    return Grid(
        ["look", unit_of(record), "information", "patients", *named, "to win", "to drop"], rows
    )
