"""A real trial's looks, in words and as a table."""

from typing import Any

import numpy as np

from jaxcara.report.analysis_words import listed, unit_of
from jaxcara.report.looks import scale_of, shown_bound
from jaxcara.report.terminal import Grid, number


def decision_in_words(record: dict[str, Any]) -> str:
    last, arms = record["looks"][-1], np.array(record["arms"])
    parts = [
        f"{listed(list(arms[last[key]]))} {words[int(last[key].sum() > 1)]}"
        for key, words in (
            ("wins", ("has won", "have won")),
            ("dropped", ("is dropped", "are dropped")),
        )
        if last[key].any()
    ]
    fate = "ends" if last["stops"] else "goes on"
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
