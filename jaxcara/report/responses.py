"""The parts of a report that differ by the kind of response.

Complete responses are shown by their means, and binary ones by their successes and rates. Survival
times are shown by medians, curves and hazard ratios. A `ResponseReport` holds such differences,
and `report_for` picks the one for a scenario. Single words, such as the name of an effect, come
from the response model's `words`. A new kind of response that is shown differently is a subclass
here and a line in `report_for`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxcara.conduct.analysis import Analysis
from jaxcara.conduct.next_patient import NextPatient
from jaxcara.engine.replay import Log
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.model.survival.truth import survival_truth
from jaxcara.model.truth import Truth
from jaxcara.report import survival as curves
from jaxcara.report.margins import Rows
from jaxcara.report.terminal import MISSING, decimals_for, digits, percent, whole_numbers

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ResponseReport:
    """Shows complete responses by their means. Other kinds override what differs."""

    # The heading of a scenario's assumptions, after "Assumed".
    assumed = "mean response"
    # An effect as it is shown, the word before the reference arm, and the effect as estimated.
    effect, versus, estimand = "difference", "from", "difference"
    # Whether effects are estimated as logarithms, and shown as ratios.
    is_ratio = False
    # What the test's count of `family.unit` is compared with.
    counted = "patients"
    # How to read the assumptions beside continuous covariates.
    with_covariates = (
        "The means and SDs above are over each stratum's patients. A slope is on the scale of the "
        "mean for a normal response, the log odds for a binary one, and otherwise the log mean."
    )

    unadjusted_tests = "The secondary tests do not adjust for continuous covariates."

    @property
    def stratum_effect(self) -> str:
        """The name of an effect within one stratum."""
        return self.effect

    # A scenario.

    def null_in_words(self, params: Parameters) -> str:
        """What is equal, in a scenario whose arms have the same mean."""
        if (np.ptp(params.variance, axis=1) > 1e-9 * params.variance.max()).any():
            return "The arms have equal means but unequal SDs"
        return "The arms are equal"

    def timing_in_words(self, truth: Truth) -> Iterator[str]:
        """Sentences on when patients enrol and their responses come, apart from any delay."""
        if truth.schedule is not None:
            yield curves.accrual_in_words(truth.schedule, 0)
        if truth.lag is None:
            yield "Each response is known before the next patient comes."

    def assumptions(self, scenario: Scenario, rows: Rows) -> list[list[str]]:
        """A cell for each row and arm. Means get the SD's second digit, or more to show a gap."""
        params = scenario.params
        means, variances = rows.mean(params.mean), rows.mean(params.variance)
        sd, gap = float(np.sqrt(params.variance).mean()), float(np.ptp(params.mean, axis=1).max())
        places = max(decimals_for(sd, 2), decimals_for(max(gap, sd / 1000), 2) if gap else 0)
        cell = self._cell_format(params, places, decimals_for(sd, 2))
        return [list(map(cell, *row)) for row in zip(means, variances, strict=True)]

    def _cell_format(
        self, params: Parameters, places: int, sd_places: int
    ) -> Callable[[float, float], str]:
        def cell(mean: float, variance: float) -> str:
            spread = f" (SD {variance**0.5:,.{sd_places}f})" if params.layout.family.has_sd else ""
            return f"{mean:z,.{places}f}{spread}" if math.isfinite(mean) else MISSING

        return cell

    def assumed_curves(self, scenario: Scenario) -> "Figure | None":
        return None

    def time_columns(self, log: Log, truth: Truth) -> dict[str, Floats]:
        """The columns of times in the table of a simulated trial's patients."""
        if truth.lag is None:
            return {}
        responded = np.where(np.isnan(log.history.responses), np.nan, log.dates)
        return {"enrolled": log.entries, "responded": responded}

    # A real trial.

    def successes(self, found: Analysis) -> Floats | None:
        """Each cell's count of 1s, where there is such a thing."""
        return None

    def cell_column(self, found: Analysis | NextPatient, rows: Rows) -> tuple[str, Floats]:
        """The heading and the values of the column that sums up each cell's responses."""
        return "estimate", rows.mean(found.estimates, found.observed)

    def arm_columns(self, found: Analysis) -> dict[str, list[str]]:
        """The columns that sum up each arm's responses, by heading."""
        observed = found.observed
        totals = np.where(observed > 0, observed * found.estimates, 0).sum(axis=0)
        with np.errstate(invalid="ignore"):
            return {"mean": list(map(digits, totals / observed.sum(axis=0)))}

    def medians(self, found: Analysis) -> list[str]:
        """Each arm's median with its interval, where those are reported."""
        return []

    def observed_curves(self, found: Analysis, arms: Sequence[str]) -> "Figure | None":
        return None

    def sizes(self, found: Analysis) -> tuple[Floats, Floats]:
        """Each cell's number of what is `counted`, and its patients who enter an estimate."""
        return found.assigned, found.observed


class BinaryReport(ResponseReport):
    """Shows a mean as a percentage, and counts the successes."""

    assumed = "chance of a 1"

    def _cell_format(
        self, params: Parameters, places: int, sd_places: int
    ) -> Callable[[float, float], str]:
        places = max(places - 2, decimals_for(100 * float(params.mean.max()), 2))
        return lambda mean, variance: percent(mean, places)

    def successes(self, found: Analysis) -> Floats:
        return np.nan_to_num(found.observed * found.estimates).round()

    def arm_columns(self, found: Analysis) -> dict[str, list[str]]:
        counts = whole_numbers(self.successes(found).sum(axis=0))
        return {"successes": counts, "rate": super().arm_columns(found)["mean"]}


class SurvivalReport(ResponseReport):
    """Shows medians, curves and hazard ratios."""

    assumed = "median time"
    effect, versus, estimand = "hazard ratio", "to", "log hazard ratio"
    with_covariates = (
        "The times and curves are those of a patient at the covariates' means. A slope is on the "
        "scale of the log hazard."
    )
    is_ratio = True
    counted = "events"

    def null_in_words(self, params: Parameters) -> str:
        return "The arms are equal"

    def timing_in_words(self, truth: Truth) -> Iterator[str]:
        plan = survival_truth(truth).follow_up
        yield from curves.follow_up_in_words(plan, truth.pool is not None)
        if truth.schedule is not None:
            yield curves.accrual_in_words(truth.schedule, plan.patients)

    def assumptions(self, scenario: Scenario, rows: Rows) -> list[list[str]]:
        """Median times. A margin's is the mean of its strata's."""
        medians = survival_truth(scenario.truth).follow_up.lifetimes.time_at(math.log(2))
        table = rows.mean(medians)
        return [[MISSING if math.isnan(time) else f"{time:.4g}" for time in row] for row in table]

    def assumed_curves(self, scenario: Scenario) -> "Figure":
        return curves.assumed_curves(scenario, survival_truth(scenario.truth).follow_up)

    def time_columns(self, log: Log, truth: Truth) -> dict[str, Floats]:
        return {"enrolled": log.entries}

    def cell_column(self, found: Analysis | NextPatient, rows: Rows) -> tuple[str, Floats]:
        assert found.exposure is not None
        return "time at risk", rows.total(found.exposure)

    def arm_columns(self, found: Analysis) -> dict[str, list[str]]:
        return {"median": self.medians(found)}

    def medians(self, found: Analysis) -> list[str]:
        assert found.medians is not None
        return list(map(curves.median_in_words, *found.medians))

    def observed_curves(self, found: Analysis, arms: Sequence[str]) -> "Figure":
        return curves.kaplan_meier(found, arms)

    def sizes(self, found: Analysis) -> tuple[Floats, Floats]:
        return found.observed, found.assigned


class LikelihoodReport(ResponseReport):
    """Shows the means of the utilities. `report/models.py` shows the model itself."""

    with_covariates = (
        "The means and SDs above are over each stratum's patients. A slope is on the scale of the "
        "model's linear predictor."
    )
    unadjusted_tests = "The Wilcoxon test does not adjust for continuous covariates."

    def __init__(self, utility: str) -> None:
        self.assumed = f"mean {utility}"

    @property
    def stratum_effect(self) -> str:
        return f"difference in {self.assumed}"

    def cell_column(self, found: Analysis | NextPatient, rows: Rows) -> tuple[str, Floats]:
        return self.assumed, super().cell_column(found, rows)[1]

    def arm_columns(self, found: Analysis) -> dict[str, list[str]]:
        return {self.assumed: super().arm_columns(found)["mean"]}


def report_for(scenario: Scenario) -> ResponseReport:
    family = scenario.params.layout.family
    if family.likelihood is not None:
        return LikelihoodReport(family.likelihood._utility_name)
    if family.is_censored:
        return SurvivalReport()
    return BinaryReport() if family.has_two_outcomes else ResponseReport()


def survival(scenario: Scenario) -> "Figure":
    """Each arm's assumed chance of no event yet: in each stratum or, past six, over them all.

    Example:
        >>> len(jc.plots.survival(jc.Scenario.survival([12, 20], hazard_ratio=0.7)).axes)
        2
    """
    figure = report_for(checked_scenario(scenario)).assumed_curves(scenario)
    if figure is None:
        raise InputError("this plot needs a scenario of survival times.")
    return figure
