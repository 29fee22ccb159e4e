"""Operating characteristics with no Monte Carlo error: every final state, with its chance."""

import dataclasses
import operator
from collections.abc import Callable, Collection, Mapping, Sequence

import jax
import numpy as np

from jaxcara import checks
from jaxcara.engine.recursion import Outcomes, data_of, exact_outcomes
from jaxcara.engine.result import FinishedTrial
from jaxcara.errors import InputError
from jaxcara.hints import Bools, Floats, Ints
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario
from jaxcara.simulation.characteristics import order_dependent_names
from jaxcara.simulation.listed import Listed, dense
from jaxcara.simulation.measurer import Measurer
from jaxcara.simulation.moments import Measure
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.own_metrics import OwnMetrics
from jaxcara.simulation.results import Calibrated, Simulation
from jaxcara.simulation.true_target import true_target
from jaxcara.spec.trial_spec import TrialSpec

_BLOCK = 2**14
# The states that are left out have a total chance below this.
_ROUNDING = 1e-17
# Equal statistics can differ by this much, when their sums are taken in another order.
_TIE = 1e-9


@dataclasses.dataclass(frozen=True, repr=False)
class Exact(Simulation):
    """An exact result. It counts as one trial, so each measure's `trials` is a chance."""

    exact = True

    @property
    def unconverged(self) -> float:
        return float(self["unconverged"].mean)

    @property
    def undefined(self) -> float:
        return max(1 - float(self["statistic"].trials), 0.0)

    def exceeds_level(self, rate: float | Floats, tests: int = 1) -> bool | Bools:
        return rate > self.alpha + _TIE

    def falls_short_of(self, power: float) -> bool:
        return (self.power or 0) < power

    def critical_value(self, alpha: float | None = None) -> float:
        assert self.chances is not None
        order = np.argsort(statistics := self._statistics())
        level = self.alpha if alpha is None else alpha
        return upper_point(statistics[order], self.chances[order], level)

    def _calibrated(self, value: float, nulls: Sequence[Simulation]) -> Calibrated:
        assert self.chances is not None
        return Calibrated(value, float(self.chances @ (self._statistics() > value)), 0.0)


def upper_point(ascending: Floats, chances: Floats, level: float) -> float:
    """A short decimal, between two values of the statistic, with at most `level` above it."""
    above = int(np.searchsorted(chances[::-1].cumsum(), level, "right"))
    low = max(ascending[max(len(ascending) - 1 - above, 0)], 0)
    return short_decimal(low, ascending)


def short_decimal(low: float, ascending: Floats) -> float:
    """A short number just above `low` that ties with no value, and rejects the same values."""
    low, values = low + _TIE * (1 + low), ascending[np.searchsorted(ascending, low, "right") :]
    while len(values) and values[0] < low + _TIE * (1 + low):
        low = values[0] + _TIE * (1 + low)
        values = values[np.searchsorted(values, values[0], "right") :]
    high = values[0] - _TIE * low if len(values) else np.inf
    tried = (
        round(float(np.ceil(low * 10**digits)) / 10**digits, digits) for digits in range(3, 13)
    )
    return next((value for value in tried if value < high), float(low))


def exact_results(spec: TrialSpec, scenario: Scenario, options: RunOptions) -> Simulation:
    """Sum each metric over every final state, weighted by the state's chance."""
    if options.track or options.save is not None or options.precision != "float64":
        raise InputError("exact results have no track, save or other precision.")
    target, notes = true_target(spec.design, spec.truth.params, spec.patients)
    if spec.design._has_own_measures:
        notes.append("The procedure's own measures are left out of exact results.")
    kept = options.keep_trials
    if not isinstance(kept, Collection):
        kept = ["statistic"] if kept else []
    found, sums, every = _recursion(spec, options), WeightedSums(spec, 3, kept, options.metrics), []
    for look, ended in enumerate(found.stops or [found]):
        chances = ended.lattice.likelihoods(np.asarray(spec.truth.params.mean))
        chances *= ended.coefficients
        states = np.flatnonzero(chances > _ROUNDING / len(chances))
        every.append(chances[states])
        sums.add(ended, states, every[-1], look)
    return Exact(
        scenario,
        spec.patients,
        1,
        0,
        spec.alpha,
        target,
        sums.measures(),
        warnings=tuple(notes),
        chances=np.concatenate(every),
    )


def _recursion(spec: TrialSpec, options: RunOptions) -> Outcomes:
    recursions = {} if options.recursions is None else options.recursions
    design, threads = spec.given_design or spec.design, options.threads
    if design not in recursions:
        recursions.clear()
        recursions[design] = exact_outcomes(
            spec,
            guesses=True,
            threads=None if threads is None else checks.whole("threads", threads, 1, 4096),
        )
    return recursions[design]


def _as_trials(found: Outcomes, states: Ints, params: Parameters, look: int) -> FinishedTrial:
    """Final states as finished trials. What depends on the patients' order has its mean."""
    data, none = data_of(params, *found.lattice.tables(states)), np.zeros(len(states))
    failed, guessed = (
        found.totals[name][states] / found.coefficients[states] if name in found.totals else none
        for name in ("unconverged", "guessed")
    )
    trials = FinishedTrial(data, {}, failed, none, guessed)
    if found.monitor_state is None:
        return trials
    monitor_state = jax.tree.map(operator.itemgetter(states), found.monitor_state)
    return trials._replace(monitor_state=monitor_state._replace(look=none + look))


@np.errstate(invalid="ignore", divide="ignore")
def in_states(
    spec: TrialSpec,
    found: Outcomes,
    measure: Callable[[FinishedTrial], Mapping[str, Floats | Listed]],
) -> dict[str, Floats]:
    """Measure every final state of a trial with no monitor, whether or not it can be reached."""
    every = np.arange(found.lattice.size)
    blocks = [
        measure(_as_trials(found, every[first : first + _BLOCK], spec.truth.params, 0))
        for first in every[::_BLOCK]
    ]
    return {name: np.concatenate([dense(each[name]) for each in blocks]) for name in blocks[0]}


class WeightedSums:
    """Every measure's weighted sums over final states, as a `Tally` is for simulated trials.

    Attributes:
        sums: By measure, the sums of the weights times the first `powers` powers of the values,
            from the 0th, over the states in which the measure is defined.
    """

    def __init__(
        self,
        spec: TrialSpec,
        powers: int,
        kept: Collection[str] = (),
        metrics: OwnMetrics | None = None,
    ) -> None:
        self._params, self._powers = spec.truth.params, powers
        self._measurer = Measurer(spec, metrics=metrics)
        self._kept: dict[str, list[Floats]] = {name: [] for name in kept}
        self.sums: dict[str, Floats] = {}

    @np.errstate(invalid="ignore", divide="ignore")
    def add(self, found: Outcomes, states: Ints, weights: Floats, look: int = 0) -> None:
        """Add these states of trials that end at this look. They are the weights' last axis."""
        for first in range(0, len(states), _BLOCK):
            block = slice(first, first + _BLOCK)
            trials = _as_trials(found, states[block], self._params, look)
            for name, measured in self._measurer(trials).items():
                is_defined = ~np.isnan(values := dense(measured))
                known = np.where(is_defined, values, 0)
                terms = [is_defined.astype(float), known, known * known][: self._powers]
                sums = np.array(
                    [np.tensordot(weights[..., block], term, (-1, 0)) for term in terms]
                )
                self.sums[name] = self.sums.get(name, 0) + sums
                if name in self._kept:
                    self._kept[name].append(values)

    @np.errstate(invalid="ignore", divide="ignore")
    def measures(self) -> dict[str, Measure]:
        """For three powers, with the states' chances as the weights."""
        measures, without_sd = {}, order_dependent_names()
        for name, (defined, first, second) in self.sums.items():
            mean = first / defined
            variance = second / defined - mean**2
            sd = np.sqrt(np.where(variance < 1e-13 * mean**2, 0, variance))[()]
            sd = sd * np.nan if name in without_sd else sd
            values = np.concatenate(self._kept[name]) if name in self._kept else None
            measures[name] = Measure(mean, 0 * mean, sd, 0 * sd, np.round(defined, 13), values)
        return measures
