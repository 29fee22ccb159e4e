"""Operating characteristics with no Monte Carlo error: every final state, with its chance."""

import dataclasses
import operator
from collections.abc import Collection, Iterator
from typing import Any

import jax
import numpy as np

from jaxcara.engine.recursion import Outcomes, data_of
from jaxcara.engine.trial import TrialState
from jaxcara.model.parameters import Floats
from jaxcara.model.truth import Truth
from jaxcara.simulation.characteristics import characteristics
from jaxcara.simulation.moments import Measure
from jaxcara.simulation.results import Calibrated, Simulation
from jaxcara.simulation.verdicts import Verdicts

_BLOCK = 2**14
# All the states that are passed over have less chance than this, together.
_ROUNDING = 1e-17
# Equal statistics can differ by this much, when their sums are taken in another order.
_TIE = 1e-9
# These depend on the order of the patients, so a final state gives only their mean.
OF_THE_PATH = ("predictability", "unconverged")


@dataclasses.dataclass(frozen=True, repr=False)
class Exact(Simulation):
    """It counts as one trial, so that a measure's `trials` is the chance that it is defined."""

    exact = True

    @property
    def unconverged(self) -> Any:
        return float(self["unconverged"].mean)

    @property
    def undefined(self) -> Any:
        return max(1 - float(self["statistic"].trials), 0.0)

    def exceeds_level(self, rate: Any, tests: int = 1) -> Any:
        return rate > self.alpha + _TIE

    def falls_short_of(self, power: float) -> bool:
        return (self.power or 0) < power

    def critical_value(self, alpha: float | None = None) -> float:
        order = np.argsort(statistics := self._statistics())
        level = self.alpha if alpha is None else alpha
        return upper_point(statistics[order], self.chances[order], level)

    def _calibrated(self, value: float, nulls: Any) -> Calibrated:
        return Calibrated(value, float(self.chances @ (self._statistics() > value)), 0.0)


def upper_point(ascending: Floats, chances: Floats, level: float) -> float:
    """A short decimal, between two values of the statistic, with at most `level` above it."""
    above = int(np.searchsorted(chances[::-1].cumsum(), level, "right"))
    low = max(ascending[max(len(ascending) - 1 - above, 0)], 0)
    return short_decimal(low, ascending)


def short_decimal(low: float, ascending: Floats) -> float:
    """A number just above `low`, that no value ties with, and that is the same test."""
    low, values = low + _TIE * (1 + low), ascending[np.searchsorted(ascending, low, "right") :]
    while len(values) and values[0] < low + _TIE * (1 + low):
        low, values = (
            values[0] + _TIE * (1 + low),
            values[np.searchsorted(values, values[0], "right") :],
        )
    high = values[0] - _TIE * low if len(values) else np.inf
    tried = (
        round(float(np.ceil(low * 10**digits)) / 10**digits, digits) for digits in range(3, 13)
    )
    return next((value for value in tried if value < high), float(low))


def measured(
    found: Outcomes, states: Any, truth: Truth, verdicts: Verdicts, look: int = 0
) -> Iterator[tuple[slice, dict[str, Floats]]]:
    """The characteristics of these final states, in blocks, and the place of each among them."""
    for first in range(0, len(states), _BLOCK):
        block = states[first : first + _BLOCK]
        data, none = data_of(truth.params, *found.lattice.tables(block)), np.zeros(len(block))
        failed, guessed = (
            found.totals[name][block] / found.coefficients[block] if name in found.totals else none
            for name in ("unconverged", "guessed")
        )
        trials = TrialState(data, {}, failed, none, guessed)  # type: ignore[arg-type]
        if found.monitor_state is not None:
            monitor_state = jax.tree.map(operator.itemgetter(block), found.monitor_state)
            trials = trials._replace(monitor_state=monitor_state._replace(look=none + look))
        yield slice(first, first + _BLOCK), characteristics(trials, truth, verdicts)


def weighted_sums(weights: Floats, values: Floats, powers: int) -> Floats:
    """The sums of the weights times the first powers of the values, from 0, where defined."""
    is_defined = ~np.isnan(values)
    known = np.where(is_defined, values, 0)
    terms = [is_defined.astype(float), known, known * known][:powers]
    return np.array([np.tensordot(weights, term, (-1, 0)) for term in terms])


@np.errstate(invalid="ignore", divide="ignore")
def exact_measures(
    found: Outcomes, truth: Truth, verdicts: Verdicts, kept: Collection[str]
) -> tuple[dict[str, Measure], Floats]:
    """Return the measures, and the chances of the states whose values they keep."""
    sums: dict[str, Any] = {}
    parts: dict[str, list[Floats]] = {name: [] for name in kept}
    every = []
    for look, ended in enumerate(found.stops or [found]):
        chances = ended.lattice.likelihoods(np.asarray(truth.params.mean))
        chances *= ended.coefficients
        states = np.flatnonzero(chances > _ROUNDING / len(chances))
        every.append(chances := chances[states])
        for place, block in measured(ended, states, truth, verdicts, look):
            for name, values in block.items():
                sums[name] = sums.get(name, 0) + weighted_sums(chances[place], values, 3)
                if name in parts:
                    parts[name].append(values)
    measures = {}
    for name, (defined, first, second) in sums.items():
        mean = first / defined
        variance = second / defined - mean**2
        sd = np.sqrt(np.where(variance < 1e-13 * mean**2, 0, variance))[()]
        sd = sd * np.nan if name in OF_THE_PATH else sd
        own = np.concatenate(parts[name]) if name in parts else None
        measures[name] = Measure(mean, 0 * mean, sd, 0 * sd, np.round(defined, 13), own)
    return measures, np.concatenate(every)
