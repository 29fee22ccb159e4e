"""What a design gives its patients, and its power once its critical value holds the level."""

import abc
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcara.engine.lattice import Lattice
from jaxcara.engine.recursion import Outcomes, outcomes
from jaxcara.inference.method import Method
from jaxcara.model.parameters import Floats
from jaxcara.model.scenario import Scenario
from jaxcara.procedures.procedure import Procedure
from jaxcara.search import thresholds
from jaxcara.search.levels import WholeNull, safe_critical_value
from jaxcara.search.settings import Setting, direction_of, with_values
from jaxcara.simulation.simulate import unwarned
from jaxcara.sizing.simulated import power_in

# The reach of a difference, as a part of a setting's range.
_REACH = 0.025


class Appraisal(NamedTuple):
    """At a place in the settings' ranges. The arrays have an entry for each scenario."""

    place: Floats
    responses: Floats
    powers: Floats
    critical_value: float
    level: float | None = None


def is_far(slope: Any, trend: Any) -> bool:
    """Whether a derivative is far from the difference across it."""
    return bool(np.any(abs(slope - trend) > 0.25 * abs(trend) + 1e-4))


def expected_responses(lattice: Lattice, table: Floats, rates: Floats) -> Floats:
    return lattice.sums(table * (lattice.counts[0] + lattice.counts[2]), rates) / lattice.patients


class Appraiser(abc.ABC):
    def __init__(self, design: Procedure, settings: Sequence[Setting]) -> None:
        self._design, self.settings = design, settings
        self._known: dict[tuple[float, ...], Appraisal] = {}

    @property
    def visits(self) -> list[Appraisal]:
        return list(self._known.values())

    def values(self, place: Floats) -> tuple[float, ...]:
        return tuple(each.at(own) for each, own in zip(self.settings, place, strict=True))

    def design(self, place: Floats) -> Procedure:
        return with_values(self._design, self.settings, self.values(place))

    def __call__(self, place: Floats) -> Appraisal:
        if (values := self.values(place)) not in self._known:
            self._known[values] = self._appraise(place)
        return self._known[values]

    @abc.abstractmethod
    def _appraise(self, place: Floats) -> Appraisal: ...

    def slopes(self, place: Floats) -> Floats:
        """Of the responses and of the powers in the place, `[2, scenarios, settings]`."""
        return np.stack([self._difference(place, i) for i in range(len(place))], axis=-1)

    def _difference(self, place: Floats, i: int) -> Floats:
        setting = self.settings[i]
        reach = max(_REACH, setting.is_whole / (setting.high - setting.low))
        low, high = ((place + side * reach * np.eye(len(place))[i]).clip(0, 1) for side in (-1, 1))
        width = np.ptp([setting.place_of(setting.at(each[i])) for each in (low, high)])
        return np.subtract(self(high)[1:3], self(low)[1:3]) / max(width, 1e-9)


class BySimulation(Appraiser):
    """Every design meets the same patients, so that differences have little noise."""

    def __init__(
        self,
        design: Procedure,
        settings: Sequence[Setting],
        scenarios: list[Scenario],
        nulls: list[Scenario],
        partial_nulls: list[Scenario],
        **options: Any,
    ) -> None:
        super().__init__(design, settings)
        self._scenarios, self._nulls, self._partial_nulls = scenarios, nulls, partial_nulls
        self._test: Method = options["analysis"]
        self._alpha: float = options["alpha"]
        self._run: thresholds.Run = functools.partial(unwarned, **options)
        self._last: tuple[Floats, Floats] | None = None

    def slopes(self, place: Floats) -> Floats:
        """A difference serves every place that it spans."""
        if self._last is None or abs(place - self._last[0]).max() > _REACH:
            self._last = place, super().slopes(place)
        return self._last[1]

    def critical_value(self, design: Procedure) -> float:
        """A few nulls cannot vouch for a value below the large-sample one."""
        from scipy import stats

        results = [self._run(design, null, keep_trials=["statistic"]) for null in self._nulls]
        test, alpha, arms = self._test, self._alpha, len(self._nulls[0].arms)
        freedom = arms - 1 if test.is_omnibus(arms) else 1
        usual = stats.chi2.isf(alpha, freedom) if test.sides == 2 else stats.norm.isf(alpha)
        value = max(float(np.ceil(1000 * usual) / 1000), *map(safe_critical_value, results))
        return thresholds.raised_for(self._run, design, test, value, self._partial_nulls)

    def _appraise(self, place: Floats) -> Appraisal:
        design, responses, powers = self.design(place), [], []
        value = self.critical_value(design)
        for scenario in self._scenarios:
            result = self._run(design, scenario, analysis=self._test.replace(critical_value=value))
            # The true means of the patients' cells vary less than their responses.
            total = (result["patients"].mean * scenario.truth.average_mean).sum()
            responses.append(total / result.patients)
            powers.append(power_in(result))
        return Appraisal(place, np.array(responses), np.array(powers), value)


class WithLooks(BySimulation):
    """The critical value is a factor on the monitor's bounds, and the response the horizon's."""

    _factor = 1.0

    @functools.cached_property
    def _checks(self) -> list[thresholds.Check]:
        return thresholds.in_simulation(self._run, self._nulls + self._partial_nulls)

    def critical_value(self, design: Procedure) -> float:
        assert design.monitoring
        most = design.monitoring.loosest(self._alpha)
        self._factor = thresholds.loosest(design, self._alpha, self._checks, self._factor, most)
        return self._factor

    def _appraise(self, place: Floats) -> Appraisal:
        factor = self.critical_value(self.design(place))
        design = thresholds.loosened(self.design(place), factor, self._alpha)
        results = [self._run(design, scenario) for scenario in self._scenarios]
        means = np.array([[r["horizon_response"].mean, power_in(r)] for r in results])
        return Appraisal(place, means[:, 0], means[:, 1], factor)


class Exactly(Appraiser):
    """The level is held over the whole null, and slopes are autodiff's where results are smooth."""

    def __init__(
        self,
        design: Procedure,
        settings: Sequence[Setting],
        scenarios: list[Scenario],
        *,
        patients: int,
        alpha: float,
        analysis: Method,
    ) -> None:
        super().__init__(design, settings)
        self._params, self._patients, self._alpha = scenarios[0].params, patients, alpha
        self._rates = np.concatenate([scenario.params.mean for scenario in scenarios])
        self._null = WholeNull(analysis, self._params, patients, alpha)
        self._jumps: list[bool] | None = None

    def _appraise(self, place: Floats) -> Appraisal:
        found = outcomes(self.design(place), self._params, self._patients)
        value, worst = self._null.calibrated(found.coefficients)
        responses = expected_responses(found.lattice, found.coefficients, self._rates)
        powers = self._beyond(found, found.coefficients, value, self._rates)
        return Appraisal(place, responses, powers, value, worst.level)

    def _beyond(self, found: Outcomes, table: Floats, value: float, rates: Floats) -> Floats:
        return found.lattice.sums(table * (self._null.statistics > value), rates)

    def slopes(self, place: Floats) -> Floats:
        slopes = self._by_autodiff(place)
        if self._jumps is None:
            trends = super().slopes(place)[0]
            self._jumps = [
                each.is_whole or is_far(slopes[0, :, i].sum(), trends[:, i].sum())
                for i, each in enumerate(self.settings)
            ]
        for i, jumps in enumerate(self._jumps):
            if jumps or not np.isfinite(slopes[..., i]).all():
                slopes[..., i] = self._difference(place, i)
        return slopes

    def _by_autodiff(self, place: Floats) -> Floats:
        design, value = self.design(place), self(place).critical_value
        directions = [direction_of(design, each) for each in self.settings]
        found = outcomes(design, self._params, self._patients, directions)
        null = self._null.worst(found.coefficients * (self._null.statistics > value)).rates
        rates = np.concatenate([self._rates, null[None]])
        # The critical value follows the level, and each unit of level is worth this much power.
        around = self._null.upper_points(found.coefficients, null, *self._alpha * np.r_[0.8, 1.2])
        gains = np.ptp([self._beyond(found, found.coefficients, c, rates) for c in around], axis=0)
        worth = gains[:-1] / max(gains[-1], 1e-12)
        columns = []
        for each, own, table in zip(self.settings, self.values(place), found.slopes, strict=True):
            rejections = self._beyond(found, table, value, rates)
            responses = expected_responses(found.lattice, table, self._rates)
            span = each.high - each.low
            stretch = own * np.log(each.high / each.low) if each.is_logarithmic else span
            columns.append(
                stretch * np.array([responses, rejections[:-1] - worth * rejections[-1]])
            )
        return np.stack(columns, axis=-1)
