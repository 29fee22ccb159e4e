"""The result of a simulation."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcara.errors import InputError, unknown
from jaxcara.model.parameters import Floats
from jaxcara.model.scenario import Scenario
from jaxcara.simulation.moments import Measure

if TYPE_CHECKING:
    import pandas


class Calibrated(NamedTuple):
    """A critical value found under a null, and the rejection rate at it, with its error."""

    critical_value: float
    rejection_rate: float
    error: float


@dataclasses.dataclass(frozen=True)
class Simulation:
    """Simulated trials of one design in one scenario. `result[name]` gives a `Measure`.

    | name | shape | in each trial |
    |---|---|---|
    | `allocation` | strata, arms | the arm's share of the stratum |
    | `patients` | strata, arms | the number of patients |
    | `estimate` | strata, arms | the mean observed response |
    | `effect` | arms - 1 | the weighted mean difference from the last arm |
    | `bias`, `squared_error` | arms - 1 | its error, and the square of that |
    | `coverage` | arms - 1 | 1 if Wald's interval holds the effect in the trial's mix of strata |
    | `efficiency` | | the weighted means' total variance at Neyman's shares, over that here |
    | `statistic` | | Wald's chi-square |
    | `rejection` | | 1 if the test rejects; 0 if it does not, or is undefined |
    | `score_...` | | the same two for the score test |
    | `interaction_...` | | the same for Wald's test of interaction, if there are strata |
    | `stratum_...` | strata | the same for Wald's test in each stratum |
    | `mean_response` | | the mean of all known responses |
    | `failures` | | the number of worse outcomes among them, if they are binary |
    | `better_arm_share` | | the share on a best arm, in the strata where arms differ |
    | `skewed_to_worse` | | 1 if there the worst arm leads the best by over 10% of the patients |
    | `total_cost` | | the cost of all patients |
    | `covariate_imbalance` | | the largest gap between arms in the share at a covariate's level |
    | `imbalance` | | Wiens's S^2: the variance of the strata's shares, summed over arms |
    | `predictability` | | the share of arms guessed by someone who knows the probabilities |
    | `unconverged` | | the number of solves that failed |
    | `urn` | strata, arms | a functional urn's final proportions |
    | `path_allocation`, `path_imbalance`, `path_squared_error` | track, ... | the same, earlier |

    Attributes:
        target: The design's target at the scenario's true parameters, or None if there is none.
        warnings: What `simulate` warned of.

    Example:
        >>> result = jc.simulate(jc.procedures.Complete(), jc.Scenario([[1, 0]]), patients=100)
        >>> result["effect"].values.shape, result["effect"].error.round(3)
        ((1000, 1), array([0.006]))
    """

    scenario: Scenario
    patients: int
    trials: int
    seed: int
    alpha: float
    target: Floats | None = dataclasses.field(repr=False)
    measures: Mapping[str, Measure] = dataclasses.field(repr=False)
    track: tuple[int, ...] = ()
    warnings: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Measure:
        if name not in self.measures:
            raise KeyError(unknown("measure", name, self.measures))
        return self.measures[name]

    @property
    def allocation_mean(self) -> Floats:
        """The mean share of each arm in each stratum."""
        return self["allocation"].mean

    @property
    def allocation_sd(self) -> Floats:
        """The standard deviation of those shares between trials."""
        return self["allocation"].sd

    @property
    def rejection_rate(self) -> float:
        """The share of all trials that reject: the power, or under a null the type I error."""
        return float(self["rejection"].mean)

    @property
    def mean_response(self) -> float:
        """The mean response of a trial's patients."""
        return float(self["mean_response"].mean)

    @property
    def total_cost(self) -> float:
        """The mean cost of a trial."""
        return float(self["total_cost"].mean)

    @property
    def unconverged(self) -> int:
        """The number of failed solves in all trials together."""
        return round(self["unconverged"].mean * self.trials)

    @property
    def undefined(self) -> int:
        """The number of trials whose test statistic is undefined."""
        return self.trials - int(self["statistic"].trials)

    @property
    def root_mse(self) -> Floats:
        """The root mean squared error of each arm's effect, after each of `track`."""
        return np.sqrt(self["path_squared_error"].mean)

    @property
    def is_inflated(self) -> bool:
        """Whether this is a null, and rejects too often: by a one-sided test at 1%."""
        error = (self.alpha * (1 - self.alpha) / self.trials) ** 0.5
        excess = self.rejection_rate - self.alpha
        return self.scenario.is_null and excess > max(2.33 * error, 2 / self.trials)

    def critical_value(self, alpha: float | None = None) -> float:
        """The least value of Wald's chi-square that at most `alpha` of these trials exceed."""
        level = self.alpha if alpha is None else alpha
        return float(
            np.quantile(self._statistics(), np.clip(1 - level, 0, 1), method="inverted_cdf")
        )

    def calibrated(self, *nulls: "Simulation") -> "Calibrated":
        """The rejection rate at the largest critical value of these simulations under a null.

        Example:
            >>> null = jc.simulate(jc.procedures.Complete(), jc.Scenario([[0, 0]]), patients=99)
            >>> null.calibrated(null).rejection_rate
            0.05
        """
        if not nulls or not all(null.scenario.is_null for null in nulls):
            raise InputError("give simulations of scenarios in which the arms are equal.")
        null = max(nulls, key=lambda each: each.critical_value(self.alpha))
        # The critical value has an error too: that of the level which it really gives.
        slip = (self.alpha * (1 - self.alpha) / null.trials) ** 0.5
        values = [null.critical_value(self.alpha + change) for change in (0, slip, -slip)]
        rate, high, low = ((self._statistics() > value).mean() for value in values)
        error = np.hypot((rate * (1 - rate) / self.trials) ** 0.5, (high - low) / 2)
        return Calibrated(values[0], float(rate), float(error))

    def _statistics(self) -> Floats:
        values = self["statistic"].values
        if values is None:
            raise InputError("calibration needs each trial's statistic: keep_trials=['statistic'].")
        return np.where(np.isnan(values), 0, values)

    def falls_short_of(self, power: float) -> bool:
        """Whether the rejection rate is below `power` by over two Monte Carlo errors."""
        return self.rejection_rate < power - 2 * (power * (1 - power) / self.trials) ** 0.5

    @functools.cached_property
    def _strata(self) -> tuple[str, ...]:
        return self.scenario.strata

    def _labels(self, name: str, index: tuple[int, ...]) -> tuple[str, str]:
        shape, arms = np.shape(self[name].mean), self.scenario.arms
        if shape == self.scenario.params.layout.shape:
            return self._strata[index[0]], arms[index[1]]
        if name.startswith("stratum_"):
            return self._strata[index[0]], ""
        is_by_arm = len(shape) == 1 and shape[0] <= len(arms)
        return "", arms[index[0]] if is_by_arm else ",".join(map(str, index))

    def summary(self) -> "pandas.DataFrame":
        """A table with a row for each measure, stratum and arm, and `Measure`'s fields."""
        import pandas

        fields = ("mean", "error", "sd", "sd_error", "trials")
        rows = []
        for name, measure in self.measures.items():
            for index in () if name.startswith("path_") else np.ndindex(np.shape(measure.mean)):
                stratum, arm = self._labels(name, index)
                rows.append([name, stratum, arm, *(getattr(measure, f)[index] for f in fields)])
        table = pandas.DataFrame(rows, columns=["measure", "stratum", "arm", *fields])
        return table.set_index(["measure", "stratum", "arm"])
