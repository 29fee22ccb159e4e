"""The rows of a table by stratum or, when strata are many, by each covariate's levels."""

from collections.abc import Iterable, Mapping

import numpy as np

from jaxcara.hints import Floats, Values
from jaxcara.model.scenario import Scenario
from jaxcara.report.terminal import Grid
from jaxcara.simulation.balance import by_level, has_many_strata, margin_labels

_MOST_LEVELS = 120
MOST_LEVELS_ON_A_PAGE = 12


class Rows:
    """A table's rows. A covariate with more than `most_levels` levels gets no margins.

    Attributes:
        are_margins: Whether the rows are margins, and not strata.
        heading: The heading of the column of `labels`.
        notes: A sentence for the reader, if the rows are margins.
        prevalence: That of each stratum, as a column.
        shown: The index of each row, among all strata or all margins.
    """

    def __init__(self, scenario: Scenario, most_levels: int = _MOST_LEVELS) -> None:
        layout = scenario.params.layout
        self.are_margins, self._levels = has_many_strata(layout), layout.levels
        self._arms, self.prevalence = scenario.arms, np.asarray(scenario.params.prevalence)[:, None]
        self.heading, self.labels, self.notes = "stratum", list(scenario.strata), []
        self.shown = np.arange(len(self.labels))
        if self.are_margins:
            is_short = [count <= most_levels for count in layout.levels]
            self.shown = np.flatnonzero([True, *np.repeat(is_short, layout.levels)])
            self.heading, labels = "margin", margin_labels(scenario)
            self.labels = [labels[row] for row in self.shown]
            long = [name for name, ok in zip(layout.names, is_short, strict=True) if not ok]
            but = f", but for those of {' and '.join(long)}" if long else ""
            self.notes = [f"There are {layout.strata:,} strata, so margins are shown{but}."]

    def total(self, table: Values) -> Floats:
        """Each row's sum of a table `[strata, columns]`."""
        table = np.asarray(table)
        return by_level(table, self._levels)[self.shown] if self.are_margins else table

    @np.errstate(invalid="ignore")
    def mean(self, table: Values, weights: Values | None = None) -> Floats:
        """Each row's weighted mean of such a table. The default weights are the prevalences."""
        if not self.are_margins:
            return np.asarray(table)
        weights = self.prevalence if weights is None else weights
        return self.total(np.where(weights > 0, weights * table, 0)) / self.total(weights)

    def on_first_arm(self, cells: Iterable[str]) -> list[str]:
        """A column of `by_arm` that has one value for each row, and not for each arm."""
        return ["" if k else cell for cell in cells for k in range(len(self._arms))]

    def by_arm(self, columns: Mapping[str, Iterable[str]]) -> Grid:
        """A table with a line for each row and arm."""
        labels = {
            self.heading: self.on_first_arm(self.labels),
            "arm": self._arms * len(self.labels),
        }
        return Grid.of_columns({**labels, **columns}, labels=2)
