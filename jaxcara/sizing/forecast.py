"""A design's power at any size, for the test that would be run at that size."""

import math
from typing import Any

import jax
import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.inference.automatic import checked_analysis
from jaxcara.inference.method import Method
from jaxcara.model.parameters import Floats
from jaxcara.model.truth import Truth
from jaxcara.procedures.adaptive import Adaptive
from jaxcara.procedures.procedure import Procedure, planned_outline
from jaxcara.sizing.pilot import needs_pilot, pilot
from jaxcara.sizing.rejection import Demand, arm_powers, chance_to_miss, demand_of
from jaxcara.sizing.signal import Population, Signal, has_effect, signal
from jaxcara.theory.limits import limit
from jaxcara.tracing.compiling import run_once

# A start at equal shares for this part of the trial moves the power by a point or more.
_LONG_START = 0.25


class NoSize(InputError):
    """The question is sound, but no trial answers it."""


class Forecast:
    """`notes` says why the long-run shares are not the design's target."""

    is_simulated = False

    def __init__(self, design: Procedure, truth: Truth, analysis: Any, alpha: float) -> None:
        self._design, self._truth = design.for_trial(truth.params), truth
        self._analysis, self._alpha = checked_analysis(analysis), alpha
        self._population = Population.of(truth)
        self._outline = planned_outline(design, truth, 0)
        self._signals: dict[Any, Signal] = {}
        self._demands: dict[int, Demand | None] = {}
        self.allocation, self.notes = limit(design, truth.params)

    def notes_at(self, patients: int) -> list[str]:
        """What the formula leaves out at this size."""
        opening = self._design.opening(self._outline.layout)
        cohort = (self._design.cohort or 1) if isinstance(self._design, Adaptive) else 1
        name, first = ("burn_in", opening) if opening >= cohort else ("cohort", cohort)
        if self._design.ignores_responses and not opening:
            return []
        if first <= _LONG_START * patients or np.ptp(self.allocation, axis=1).max() < 0.02:
            return []
        return [
            f"The formula takes the long-run shares, but the design's {name} keeps "
            f"{min(first, patients):,} of {patients:,} patients from them: simulate."
        ]

    def analysis(self, patients: int) -> Method:
        return self._analysis.for_trial(self._outline._replace(patients=patients))

    def signal(self, analysis: Method) -> Signal:
        key = jax.tree.structure(analysis)
        if key not in self._signals:
            self._signals[key] = run_once(signal, analysis, self.allocation, self._population)
        return self._signals[key]

    def demand(self, patients: int) -> Demand | None:
        """None if the trial is too small for its test to have a statistic."""
        if patients not in self._demands:
            analysis = self.analysis(patients)
            found, arms = self.signal(analysis), self._outline.layout.arms
            answering = (self._population.answering * self.allocation).mean() * arms
            informing, freedom = float(patients), found.freedom * (patients - arms / answering)
            freedom = freedom if found.freedom else math.inf
            expected_counts = self._outline._replace(patients=patients).over(analysis.covariates)
            if not analysis.is_large_sample and needs_pilot(expected_counts):
                variances, freedom = pilot(self._design, analysis, self._truth, patients)
                informing = (np.diagonal(found.assumed) / variances).mean()
            is_defined = freedom >= 0.5 and np.isfinite(found.assumed + found.actual).all()
            self._demands[patients] = (
                demand_of(analysis, found, informing, freedom, self._alpha) if is_defined else None
            )
        return self._demands[patients]

    def has_fixed_demand(self, patients: int) -> bool:
        """Whether the demand would be the same at any other shares."""
        analysis, demand = self.analysis(patients), self.demand(patients)
        is_joint = analysis.comparisons == "dunnett" and self._outline.layout.arms > 2
        return (
            bool(demand and demand.patients == patients and len(demand.scales) == 1)
            and not is_joint
        )

    def power(self, patients: int) -> float:
        analysis, demand = self.analysis(patients), self.demand(patients)
        if demand is None:
            return 0.0
        return 1 - float(run_once(chance_to_miss, analysis, self.signal(analysis), demand))

    def arm_powers(self, patients: int) -> Floats:
        """Holm's are taken as Bonferroni's, which are a little less."""
        analysis, demand = self.analysis(patients), self.demand(patients)
        if demand is None:
            return np.zeros(self._outline.layout.arms - 1)
        return run_once(arm_powers, analysis, self.signal(analysis), demand)

    def gaps(self) -> Floats:
        """Each arm's lead over the edge of the null, in a long trial."""
        return np.nan_to_num(self.signal(self.analysis(checks.MAX_PATIENTS)).gap)

    def size(self, goal: float, arm: int | None = None) -> int:
        """The patients for this power of the test as a whole, or of one arm's comparison."""
        gaps = self.gaps() if arm is None else self.gaps()[[arm]]
        if not gaps.any() and arm is None and has_effect(self._analysis, self._truth):
            raise NoSize("the arms differ only by drift, which the formulas leave out: simulate.")
        if not gaps.any():
            why = "equal" if self._analysis.margin is None else "just the margin apart"
            raise NoSize(f"the arms' weighted means are {why}, so no trial has that power.")
        if self._analysis.sides == 1 and not (gaps > 0).any():
            raise NoSize("the test is one-sided, and the effect is on its other side.")

        def is_enough(patients: int) -> bool:
            return (self.power(patients) if arm is None else self.arm_powers(patients)[arm]) >= goal

        size = self._search(is_enough, self._first_guess(goal, arm))
        demand, shares = self.demand(size), self._outline.shares
        if demand and len(demand.scales) > 1 and shares is not None and self._outline.has_one_ratio:
            # In a trial small enough for t, a fraction of a patient on an arm matters.
            return int(np.ceil(size * shares[0] - 1e-9).sum())
        return size

    def _first_guess(self, goal: float, arm: int | None) -> int:
        """The size in large-sample theory, which needs no pilot."""
        analysis = self.analysis(checks.MAX_PATIENTS)
        found = self.signal(analysis)
        demand = demand_of(analysis, found, 1.0, math.inf, self._alpha)

        def is_enough(patients: int) -> bool:
            arguments = analysis, found, demand._replace(patients=float(patients))
            if arm is None:
                return 1 - run_once(chance_to_miss, *arguments) >= goal
            return run_once(arm_powers, *arguments)[arm] >= goal

        return self._search(is_enough, self._outline.layout.arms)

    def _search(self, is_enough: Any, guess: int) -> int:
        """Step away from the guess, ever further, and then halve the bracket."""
        fewest, step = self._outline.layout.arms, 1
        low, high = guess - 1, guess
        while not is_enough(high):
            if high == checks.MAX_PATIENTS:
                is_starved = (self.allocation[self._truth.params.prevalence > 0] == 0).any()
                why = (
                    "an arm gets no patients in a stratum"
                    if is_starved
                    else "the effect is too small"
                )
                raise NoSize(f"that power needs over {checks.MAX_PATIENTS:,} patients: {why}.")
            low, high, step = high, min(high + step, checks.MAX_PATIENTS), 4 * step
        while low >= fewest and is_enough(low):
            low, high, step = max(low - step, fewest - 1), low, 4 * step
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (low, middle) if is_enough(middle) else (middle, high)
        return high
