"""Power and size where one test's formula is not enough: with looks, or with no target."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model.parameters import Floats
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.model.truth import Truth
from jaxcara.monitoring import crossing
from jaxcara.monitoring.claims import Claims
from jaxcara.monitoring.monitor import Monitor
from jaxcara.monitoring.spending import Spending
from jaxcara.procedures.complete import Complete
from jaxcara.procedures.procedure import Procedure, known_aim, planned_outline
from jaxcara.simulation.simulate import unwarned
from jaxcara.sizing.forecast import Forecast, NoSize
from jaxcara.sizing.formulas import spends_alpha, tests_its_contrasts
from jaxcara.sizing.levels import power_in, search_seed
from jaxcara.sizing.nulls import one_analysis

TRIALS = 10_000
# A simulated search gives up at so many times the size of a fixed trial.
_FARTHEST = 20


class Prospect(NamedTuple):
    """The power, and the expected size in the scenario."""

    power: float
    enrolled: float


class Staged:
    """Two arms under alpha spending have a formula. All else is simulated, on one seed."""

    def __init__(
        self, design: Procedure, scenario: Any, truth: Truth, analysis: Any, alpha: float
    ) -> None:
        self._design, self._truth = design.for_trial(truth.params), truth
        self._analysis, self._alpha = analysis, alpha
        is_spending = spends_alpha(design.monitoring) and known_aim(design) is not None
        self.is_simulated = not (
            is_spending and truth.params.layout.arms == 2 and tests_its_contrasts(analysis)
        )
        self._scenario: Scenario = checked_scenario(scenario) if self.is_simulated else scenario
        self._plain = Complete() if self.is_simulated else design.replace(monitoring=None)
        self._fixed = Forecast(self._plain, truth, analysis, alpha)
        self.notes, self.gaps = self._fixed.notes, self._fixed.gaps
        aim, allocation = self._plain.aim(), self._fixed.allocation
        is_fixed = aim is not None and aim.fixed_shares(truth.params.layout) is not None
        self._at_its_shares = self._plain if is_fixed else Complete(allocation.clip(1e-12))
        shares = truth.params.prevalence[:, None] * self._fixed.allocation
        self._answering = (
            1.0 if truth.missing is None else 1 - float((shares * truth.missing).sum())
        )
        monitor = design.monitoring
        if monitor is not None and not monitor.is_sized and self._answering < 1:
            self.notes.append(
                "A size is for looks that end with the responses expected, and not with the "
                "patients. So give the looks as numbers of responses."
            )

    def notes_at(self, patients: int) -> list[str]:
        return self._fixed.notes_at(patients)

    def resized(self, patients: int) -> Procedure:
        """The looks keep their spacing, up to the responses that are expected."""
        design, monitor = self._design, self._design.monitoring
        if monitor is not None:
            design = design.replace(monitoring=monitor.resized(round(patients * self._answering)))
        return design.for_size(patients)

    def analysis(self, patients: int, design: Procedure | None = None) -> Method:
        design = design or self._design.for_size(patients)
        return one_analysis(self._analysis, design, [self._truth], patients)

    def prospect(self, design: Procedure, patients: int) -> Prospect:
        if not self.is_simulated:
            return self._by_formula(design, patients)
        return simulated(design, self._scenario, patients, self._analysis, self._alpha)

    def _by_formula(self, design: Procedure, patients: int, is_null: bool = False) -> Prospect:
        """The final Z has the mean that gives a fixed trial its own power."""
        monitor: Any = design.monitoring
        test, looks = self.analysis(patients, design), monitor.looks
        expected_counts = planned_outline(design, self._truth, patients)
        known = min(looks[-1], patients * self._answering)
        drift = 0.0 if is_null else self._drift(test, round(known / self._answering))
        power, responses, stops = with_spending(
            monitor, test, expected_counts, self._alpha, known, drift
        )
        pending = 0 if self._truth.lag is None else max(float(self._truth.lag) - 1, 0)
        sizes = np.minimum(responses / self._answering + pending, patients)
        return Prospect(power, float(sizes @ stops))

    def _drift(self, test: Method, patients: int) -> float:
        """From the power on the side of the effect."""
        from scipy.special import ndtri

        side, level = (
            1 if self.gaps()[0] >= 0 or test.sides == 1 else -1,
            self._alpha / (test.sides or 2),
        )
        truth = self._truth
        if side < 0:
            better = "lower" if truth.params.layout.better == "higher" else "higher"
            layout = dataclasses.replace(truth.params.layout, better=better)
            truth = truth.replace(params=truth.params.replace(layout=layout))
        one_sided = Forecast(self._at_its_shares, truth, test.replace(sides=1), level)
        power = np.clip(one_sided.power(patients), 1e-15, 1 - 1e-15)
        return side * float(ndtri(power) - ndtri(level))

    def power(self, patients: int) -> float:
        return self.prospect(self._design.for_size(patients), patients).power

    def enrolled_in_null(self, patients: int, null: Scenario) -> float:
        design = self.resized(patients)
        if not self.is_simulated:
            return self._by_formula(design, patients, is_null=True).enrolled
        return (
            Staged(design, null, null.truth, self._analysis, self._alpha)
            .prospect(design, patients)
            .enrolled
        )

    def size(self, goal: float) -> int:
        """A simulated size is found to 1%, which is within its Monte Carlo error."""

        def is_enough(patients: int) -> bool:
            try:
                design = self.resized(patients)
            except InputError:
                return False
            return self.prospect(design, patients).power >= goal

        guess, endless = self._fixed.size(goal), self.resized(checks.MAX_PATIENTS)
        check_can_win(self.analysis(checks.MAX_PATIENTS, endless), self._truth, endless.monitoring)
        return least_enough(is_enough, guess, checks.MAX_PATIENTS, self.is_simulated, "patients")


def check_can_win(test: Method, truth: Truth, monitor: Monitor | None) -> None:
    """Refuse a scenario whose arms differ, but not in a way that this monitor looks for."""
    claims = Claims.of(test, truth, monitor)
    if not claims.favoured.any():
        tie = "the best arms tie" if claims.is_partial_null else "no arm beats the reference"
        raise NoSize(f"{tie}, so every win is an error and no trial has that power.")


def simulated(
    design: Procedure, scenario: Scenario, patients: int, analysis: Any, alpha: float
) -> Prospect:
    options: Any = {"trials": TRIALS, "alpha": alpha, "analysis": analysis}
    result = unwarned(design, scenario, patients=patients, seed=search_seed(0), **options)
    return Prospect(power_in(result), result.enrolled_mean)


def least_enough(
    is_enough: Callable[[int], bool], guess: int, most: int, is_noisy: bool, unit: str
) -> int:
    low = high = max(guess, 1)
    most = min(_FARTHEST * max(guess, 50), max(most, 1))
    while not is_enough(high):
        if high == most:
            raise NoSize(f"this design does not have that power with {most:,} {unit}.")
        low, high = high, min(high + high // 4 + 1, most)
    while low == high or (low and is_enough(low)):
        low, high = low * 4 // 5, low
    while high - low > max(1, is_noisy * high // 100):
        middle = (low + high) // 2
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high


def with_spending(
    monitor: Spending,
    test: Method,
    expected_counts: ExpectedCounts,
    alpha: float,
    known: float,
    drift: float,
) -> tuple[float, Floats, Floats]:
    """The power, the looks that so many `known` responses reach, and the chance to end at each."""
    looks = np.asarray(monitor.looks)
    highs = monitor.boundaries(test, expected_counts, alpha, looks, True)
    lows = np.maximum(monitor.lower_bounds(), -highs if test.sides == 2 else -np.inf)
    is_held = np.r_[looks[:-1] < known, True]
    responses, lows, highs = np.minimum(looks, known)[is_held], lows[is_held], highs[is_held]
    below, above = crossing.chances(responses / known, lows, highs, drift)
    power = above.sum() + (test.sides == 2) * _harm(responses / known, lows, highs, drift)
    stops = (below + above)[:-1]
    return float(power), responses, np.r_[stops, 1 - stops.sum()]


def _harm(times: Floats, lows: Floats, highs: Floats, drift: float) -> float:
    """The chance to reject on the worse side: of the stops below, those that are past its bound."""
    stages = range(1, len(times) + 1)
    return sum(
        crossing.chances(times[:j], np.r_[lows[: j - 1], -highs[j - 1]], highs[:j], drift)[0][-1]
        for j in stages
    )
