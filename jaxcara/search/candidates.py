"""Evaluate the candidate designs of a search: their mean response, and their calibrated power.

A candidate is given by its position: a number from 0 to 1 along the range of each setting. Each
candidate gets the critical value that holds its own level, so that no design gains power by
rejecting too often.
"""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcara.engine.recursion import exact_outcomes
from jaxcara.hints import Floats
from jaxcara.model.prior import Prior
from jaxcara.model.scenario import Scenario
from jaxcara.procedures.procedure import Procedure
from jaxcara.search import best_possible, thresholds
from jaxcara.search.exact_levels import WholeNull
from jaxcara.search.goal import Goal
from jaxcara.search.levels import large_sample_critical_value, safe_critical_value
from jaxcara.search.means import Summaries, exact_summaries, simulated_summaries
from jaxcara.search.nulls import Span
from jaxcara.search.settings import Setting, direction_of, with_values
from jaxcara.search.simulator import Simulator
from jaxcara.simulation.results import Simulation
from jaxcara.sizing.simulated import power_in
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.targets.floors import floor_table
from jaxcara.tracing.settings import own_settings

# How far a finite difference reaches each way, as a fraction of a setting's range.
_REACH = 0.025
# Any set of nulls gives a valid bound. More than these make it very little tighter.
_NULLS_OF_THE_BOUND = 49


class Candidate(NamedTuple):
    """One evaluated design.

    Attributes:
        responses: The mean response in each scenario.
        powers: The power in each scenario, at the critical value.
        critical_value: With a monitor, it is the factor on the monitor's bounds.
        level: The highest type I error over the whole null, if that is known exactly.
        score: With a `Goal`, its objective, of which more is better.
        margins: Then also its constraints' margins over their scales, and their `errors`.
    """

    position: Floats
    responses: Floats
    powers: Floats
    critical_value: float
    level: float | None = None
    score: float | None = None
    margins: Floats = np.zeros(0)
    errors: Floats = np.zeros(0)

    @property
    def objective(self) -> Floats:
        """What the search improves is the average of these."""
        return self.responses if self.score is None else np.array([self.score])

    @property
    def attained(self) -> Floats:
        """What the search must keep high enough."""
        return np.r_[self.powers, self.margins]


def is_far(derivative: float | Floats, difference: float | Floats) -> bool:
    """Whether a derivative disagrees with the finite difference across it, as at a jump."""
    return bool(np.any(np.abs(derivative - difference) > 0.25 * np.abs(difference) + 1e-4))


class Aim(NamedTuple):
    """A goal, with all that is needed to evaluate it.

    Attributes:
        truths: Every scenario and prior that it names, or that must have the power.
        with_power: The names of the latter.
        scales: Those of its margins.
    """

    goal: Goal
    truths: Mapping[str, Scenario | Prior]
    with_power: Sequence[str]
    scales: Floats

    def candidate(self, position: Floats, found: Summaries, critical_value: float) -> Candidate:
        own = [found.means[name] for name in self.with_power]
        self.goal.measures_read(found.means)
        with own_settings():
            margins = np.asarray(self.goal.margins(found.means))
        return Candidate(
            position,
            np.array([each.get("horizon_response", each["mean_response"]) for each in own]),
            np.nan_to_num([each["power"] for each in own]),
            critical_value,
            score=self.goal.score(found.means),
            margins=margins / self.scales,
            errors=self.goal.spread_of_margins(*found) / self.scales,
        )


@dataclasses.dataclass
class Evaluator(abc.ABC):
    """Call it with a position to get that candidate. It evaluates each design only once.

    Attributes:
        scenarios: Those in which the response and the power are found.
        nulls: Those in which a simulated search holds the type I error.
        partial_nulls: Those in which it holds the family-wise error.
        aim: A goal of the user's own, which then replaces the mean response.
        span: The reference's rates at which an exact search holds the level.
    """

    design: Procedure
    settings: Sequence[Setting]
    scenarios: list[Scenario]
    nulls: list[Scenario]
    partial_nulls: list[Scenario]
    run: Simulator
    aim: Aim | None = None
    span: Span = (0, 1)

    def __post_init__(self) -> None:
        self._known: dict[tuple[float, ...], Candidate] = {}

    @property
    def candidates(self) -> list[Candidate]:
        """All that have been evaluated so far."""
        return list(self._known.values())

    def values(self, position: Floats) -> tuple[float, ...]:
        return tuple(each.value_at(x) for each, x in zip(self.settings, position, strict=True))

    def design_at(self, position: Floats) -> Procedure:
        return with_values(self.design, self.settings, self.values(position))

    def __call__(self, position: Floats) -> Candidate:
        if (values := self.values(position)) not in self._known:
            self._known[values] = self._evaluate(position)
        return self._known[values]

    @abc.abstractmethod
    def _evaluate(self, position: Floats) -> Candidate: ...

    def best_possible(self, found: Candidate, goal: float) -> float | None:
        """A bound on the mean response of all designs with this power, if one can be computed."""
        return None

    def slopes(self, position: Floats) -> Floats:
        """The derivatives of the `objective` and then of `attained`, `[rows, settings]`."""
        return np.stack([self._difference(position, i) for i in range(len(position))], axis=-1)

    def _difference(self, position: Floats, i: int) -> Floats:
        setting = self.settings[i]
        reach = max(_REACH, setting.is_whole / (setting.high - setting.low))
        step = reach * np.eye(len(position))[i]
        low, high = (position - step).clip(0, 1), (position + step).clip(0, 1)
        width = np.ptp([setting.position_of(setting.value_at(each[i])) for each in (low, high)])
        above, below = (np.r_[each.objective, each.attained] for each in (self(high), self(low)))
        return np.asarray((above - below) / max(width, 1e-9))


def _true_total(result: Simulation) -> float:
    """The mean sum of the patients' true means, which vary less than their responses."""
    patients, means = result["patients"].mean, result.scenario.truth.average_mean
    if "gain_over_equal" not in result.measures:
        return float((patients * means).sum())
    # With continuous covariates, the patients on an arm need not be typical of their stratum.
    return float(patients.sum(1) @ means.mean(1) + result["gain_over_equal"].mean)


class SimulatedEvaluator(Evaluator):
    """The level is held in the given nulls and partial nulls, and slopes are finite differences."""

    _last_slopes: tuple[Floats, Floats] | None = None

    def slopes(self, position: Floats) -> Floats:
        """A difference is reused at every position that it spans."""
        if self._last_slopes is None or abs(position - self._last_slopes[0]).max() > _REACH:
            self._last_slopes = position, super().slopes(position)
        return self._last_slopes[1]

    def critical_value(self, design: Procedure) -> float:
        """It is at least the large-sample one, as a few nulls cannot vouch for a lower value."""
        results = [self.run.keeping_statistics()(design, null) for null in self.nulls]
        usual = large_sample_critical_value(
            self.run.analysis, self.run.alpha, len(self.nulls[0].arms)
        )
        value = max(usual, *map(safe_critical_value, results))
        return thresholds.raised_for(self.run, design, value, self.partial_nulls)

    def _evaluate(self, position: Floats) -> Candidate:
        design, responses, powers = self.design_at(position), [], []
        value = self.critical_value(design)
        if self.aim is not None:
            found = simulated_summaries(self.run.at_critical_value(value), design, self.aim.truths)
            return self.aim.candidate(position, found, value)
        for scenario in self.scenarios:
            result = self.run.at_critical_value(value)(design, scenario)
            responses.append(_true_total(result) / result.patients)
            powers.append(power_in(result))
        return Candidate(position, np.array(responses), np.array(powers), value)


class MonitoredEvaluator(SimulatedEvaluator):
    """The monitor's bounds move to hold the level, and the response is `horizon_response`."""

    # Each search for the factor on the bounds starts from the last one found.
    _factor = 1.0

    @functools.cached_property
    def _checks(self) -> list[thresholds.LevelCheck]:
        return thresholds.simulated_checks(self.run, self.nulls + self.partial_nulls)

    def critical_value(self, design: Procedure) -> float:
        assert design.monitoring
        alpha = self.run.alpha
        highest = design.monitoring.loosest(alpha)
        self._factor = thresholds.loosest(design, alpha, self._checks, self._factor, highest)
        return self._factor

    def _evaluate(self, position: Floats) -> Candidate:
        factor = self.critical_value(self.design_at(position))
        design = thresholds.loosened(self.design_at(position), factor, self.run.alpha)
        if self.aim is not None:
            return self.aim.candidate(
                position, simulated_summaries(self.run, design, self.aim.truths), factor
            )
        results = [self.run(design, scenario) for scenario in self.scenarios]
        means = np.array([[r["horizon_response"].mean, power_in(r)] for r in results])
        return Candidate(position, means[:, 0], means[:, 1], factor)


class ExactEvaluator(Evaluator):
    """The level is held over the whole null, and slopes are autodiff's where results are smooth."""

    # For each setting, whether the results jump in it. It is decided at the first position.
    _jumps: list[bool] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._truth, run = self.scenarios[0].truth, self.run
        self._rates = np.concatenate([scenario.params.mean for scenario in self.scenarios])
        self._null = WholeNull(run.analysis, self._truth.params, run.patients, run.alpha, self.span)

    def _evaluate(self, position: Floats) -> Candidate:
        found = exact_outcomes(TrialSpec(self.design_at(position), self._truth, self.run.patients))
        value, worst = self._null.calibrated(found.coefficients)
        if self.aim is not None:
            run, design = self.run.at_critical_value(value), self.design_at(position)
            own = self.aim.candidate(position, exact_summaries(run, design, self.aim.truths), value)
            return own._replace(level=worst.level)
        responses = self._null.mean_responses(found.coefficients, self._rates)
        powers = self._null.rejection_rates(found.coefficients, value, self._rates)
        return Candidate(position, responses, powers, value, worst.level)

    def best_possible(self, found: Candidate, goal: float) -> float | None:
        """The best mean response of any design with this one's test, burn-in and floor."""
        design, run, null = self.design_at(found.position), self.run, self._null
        if run.patients > best_possible.MOST_PATIENTS or found.powers.min() < goal:
            return None
        table = exact_outcomes(TrialSpec(design, self._truth, run.patients)).coefficients
        rates, swapped = self._rates, self._rates[:, ::-1]
        results = [
            [
                null.mean_responses(table, each),
                null.rejection_rates(table, found.critical_value, each),
            ]
            for each in (rates, swapped)
        ]
        # A design that does as well with the arms swapped is held against others that must too.
        if np.allclose(results[0], results[1], rtol=0, atol=1e-7):
            rates = np.concatenate([rates, swapped])
        own, layout = design._adaptive_settings, self._truth.params.layout
        with own_settings():
            first, second = floor_table(own.floor, layout)[0]
        return best_possible.best_mean_response(
            best_possible.Requirements(
                run.patients,
                null.statistics > found.critical_value,
                rates,
                goal,
                null.evenly_spaced(_NULLS_OF_THE_BOUND),
                run.alpha,
                layout.direction,
                own.burn_in,
                (float(first), float(second)),
            )
        )

    def slopes(self, position: Floats) -> Floats:
        if self.aim is not None:
            return super().slopes(position)
        slopes, count = self._by_autodiff(position), len(self.scenarios)
        if self._jumps is None:
            differences = super().slopes(position)[:count]
            self._jumps = [
                each.is_whole or is_far(slopes[:count, i].sum(), differences[:, i].sum())
                for i, each in enumerate(self.settings)
            ]
        for i, jumps in enumerate(self._jumps):
            if jumps or not np.isfinite(slopes[..., i]).all():
                slopes[..., i] = self._difference(position, i)
        return slopes

    def _by_autodiff(self, position: Floats) -> Floats:
        design, value, null = self.design_at(position), self(position).critical_value, self._null
        directions = [direction_of(design, each) for each in self.settings]
        found = exact_outcomes(TrialSpec(design, self._truth, self.run.patients), directions)
        worst = null.worst(found.coefficients * (null.statistics > value)).rates
        rates = np.concatenate([self._rates, worst[None]])
        # The critical value follows the level, and each unit of level is worth this much power.
        nearby = null.upper_points(found.coefficients, worst, *self.run.alpha * np.r_[0.8, 1.2])
        gains = np.ptp([null.rejection_rates(found.coefficients, c, rates) for c in nearby], axis=0)
        worth = gains[:-1] / max(gains[-1], 1e-12)
        columns = []
        values = self.values(position)
        for each, own, table in zip(self.settings, values, found.slopes, strict=True):
            rejections = null.rejection_rates(table, value, rates)
            responses = null.mean_responses(table, self._rates)
            # The derivative of the setting's value in its position.
            span = each.high - each.low
            stretch = own * np.log(each.high / each.low) if each.is_logarithmic else span
            columns.append(stretch * np.r_[responses, rejections[:-1] - worth * rejections[-1]])
        return np.stack(columns, axis=-1)
