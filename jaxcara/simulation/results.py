"""The result of a simulation."""

import dataclasses
import functools
import html
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from jaxcara.errors import InputError, unknown
from jaxcara.hints import Bools, Floats
from jaxcara.inference.hypotheses import is_null, is_on_edge
from jaxcara.inference.intervals import rate_error
from jaxcara.inference.method import Method
from jaxcara.inference.wald import Wald
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.claims import Claims
from jaxcara.monitoring.monitor import Monitor
from jaxcara.simulation.balance import margin_labels
from jaxcara.simulation.by_patient import QUANTILE_GROUPS
from jaxcara.simulation.characteristics import metrics_by_name
from jaxcara.simulation.metric import CELLS, Axis
from jaxcara.simulation.moments import Measure, entry_of

if TYPE_CHECKING:
    import pandas

_NUMBER = "{:z.4g}".format


class Calibrated(NamedTuple):
    """A critical value found under a null, and the rejection rate at it, with its error."""

    critical_value: float
    rejection_rate: float
    error: float


@dataclasses.dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated trials of one design in one scenario. `result[name]` gives a `Measure`.

    | name | shape | in each trial |
    |---|---|---|
    | `allocation` | strata, arms | the arm's share of the stratum |
    | `patients` | strata, arms | the number of patients |
    | `estimate` | strata, arms | the mean observed response |
    | `effect` | arms - 1 | the analysis's estimate of the difference from the last arm |
    | `bias`, `squared_error` | arms - 1 | its error, and the square of that |
    | `coverage` | arms - 1 | 1 if the analysis's interval holds the effect |
    | `adjusted_...` | arms - 1 | if asked for, those three for the adjusted estimate |
    | `adjusted_too_high` | arms - 1 | then, 1 if that estimate is above the effect |
    | `efficiency` | | the weighted means' total variance at Neyman's shares, over that here |
    | `statistic` | | the test's chi-square, or with one side its z |
    | `rejection` | | 1 if the test rejects; 0 if it does not, or is undefined |
    | `left_out` | | the responses that it could not use |
    | `arm_rejection` | arms - 1 | with a comparison for each of several arms, 1 if that rejects |
    | `familywise_error` | | then, 1 if a true hypothesis is rejected |
    | `correct_rejection` | | 1 if it counts toward `power`; absent if another measure says that |
    | `correct_statistic` | | then, with no monitor, `statistic` over those comparisons alone |
    | `score_...` | | `statistic`, `rejection` and `left_out` for the score test beside it |
    | `interaction_...` | | the first two for the test of interaction, if there are strata |
    | `stratum_...` | strata | the same for the test in each stratum |
    | `margin_allocation` | 1 + levels, arms | past 32 strata, the shares of all and at each level |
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

    With a monitor, `rejection` is 1 if an arm wins or is shown to be worse. The estimates and
    `statistic` take every enrolled patient's response, with no allowance for the looks. It adds:

    | name | shape | in each trial |
    |---|---|---|
    | `enrolled` | | the number of patients, with those whose responses were pending |
    | `stop` | looks | 1 at the look at which it ends |
    | `efficacy`, `futility` | looks | the same, if it has rejected; if it ends early, and has not |
    | `winner`, `dropped` | arms | 1 if the arm wins; if it is dropped |
    | `horizon_response` | | the true mean of all `patients`, if those spared get its choice |

    With survival times, an effect is a log hazard ratio, `estimate` is the time at risk over the
    events, and `mean_response` is the patients' true mean time. If the true ratio changes with time
    or stratum, there is no bias or coverage. They add:

    | name | shape | in each trial |
    |---|---|---|
    | `enrolled`, `events`, `duration` | | the patients, the events and the time at its end |
    | `arm_events` | arms | the events on each arm |
    | `short_of_events` | | 1 if it ends without the events that it was waiting for |

    With continuous covariates, the better arm is each patient's own. They add:

    | name | shape | in each trial |
    |---|---|---|
    | `quintile_allocation` | covariates, 5, arms | the arm's share in each fifth of a covariate |
    | `continuous_imbalance` | covariates | the largest gap between two arms' means, in SDs |
    | `imbalance_loss` | | Atkinson's loss: the patients whose information the imbalance costs |
    | `gain_over_equal` | | the patients' true means, less those at equal shares, added up |
    | `analysis_fallback` | fallbacks | 1 if the test took that fallback, which a warning names |

    Attributes:
        target: The design's target at the scenario's true parameters, or None if there is none.
        warnings: What `simulate` warned of.
        analysis: The test that was run, with all that was chosen for it.
        withheld: Why the "stratum" or "interaction" test was not made. Its measures are then NaN.
        exact: Whether it comes from `exact=True`. It then counts as one trial, with no error:
            `undefined` and a measure's `trials` are chances, and `unconverged` is a mean.
        chances: If it is exact, the chance of each final state whose `values` are kept.
        resumed: The trials that were taken from a saved run.
        monitoring: The design's monitor, with its `looks` as numbers of responses, or None.
        boundaries: Its bound on Z at each look, if it spends alpha.
        metrics: The names of your own metrics, which are among the measures.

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
    analysis: Method = dataclasses.field(default_factory=Wald, repr=False)
    withheld: Mapping[str, str] = dataclasses.field(default_factory=dict, repr=False)
    chances: Floats | None = None
    resumed: int = 0
    monitoring: Monitor | None = None
    boundaries: Floats | None = None
    metrics: tuple[str, ...] = ()
    exact: ClassVar[bool] = False

    def __repr__(self) -> str:
        table = self._digest().to_string(float_format=_NUMBER, na_rep="-")
        return "\n".join([*self._heading(), table])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{html.escape(line)}</p>" for line in self._heading())
        return lines + self._digest().to_html(float_format=_NUMBER, na_rep="-")

    def _heading(self) -> list[str]:
        runs = "Exact results for" if self.exact else f"{self.trials:,} simulated trials of"
        seed = "" if self.exact else f"; seed {self.seed}"
        test = f"{self.analysis.title} test at {self.alpha:g}"
        test += f"; {len(self.monitoring.looks)} looks" if self.monitoring else ""
        notes = (f"Warning: {note}" for note in self.warnings)
        return [f"{runs} {self.patients:,} patients{seed}; {test}.", *notes]

    def _digest(self) -> "pandas.DataFrame":
        # Of two metrics with one rank the later is shown, so margins take the place of strata.
        ranked = {
            m.prompt_rank: name for name, m in metrics_by_name().items() if name in self.measures
        }
        shown = {name: self[name] for rank, name in sorted(ranked.items()) if rank}
        shown |= {name: self[name] for name in self.metrics}
        return dataclasses.replace(self, measures=shown).summary()[["mean", "error", "sd"]]

    @functools.cached_property
    def _claims(self) -> Claims:
        return Claims.of(self.analysis, self.scenario.truth, self.monitoring)

    def __getitem__(self, name: str) -> Measure:
        if name not in self.measures:
            raise KeyError(unknown("measure", name, self.measures))
        return self.measures[name]

    @property
    def test(self) -> str:
        """The name of the test that `rejection_rate` belongs to."""
        return self.analysis.name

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
        """The share of all trials that reject, whichever arm they favour."""
        return float(self["rejection"].mean)

    @property
    def power(self) -> float | None:
        """The share of trials that show a truly better arm to be better, or None if none can.

        If no arm is better than the reference, a two-sided test's power is that to show harm. An
        omnibus test names no arm, so its power is the rejection rate.

        Example:
            >>> scenario = jc.Scenario([[0.01, 0]])
            >>> result = jc.simulate(jc.procedures.Complete(), scenario, patients=99)
            >>> 0 < result.power < result.rejection_rate  # some rejections favour the wrong arm
            True
        """
        found = power_of(self)
        return None if found is None else float(found.mean)

    @property
    def type_one_error(self) -> float | None:
        """The share of trials that reject a true hypothesis, or None if no hypothesis is true.

        That is the rejection rate in a null, and the family-wise error in a partial null, where
        only some of the arms' hypotheses are true.
        """
        found = type_one_error_of(self)
        return None if found is None else float(found.mean)

    @property
    def mean_response(self) -> float:
        """The mean response of a trial's patients."""
        return float(self["mean_response"].mean)

    @property
    def enrolled_mean(self) -> float:
        """The expected size of a trial."""
        return float(self["enrolled"].mean if "enrolled" in self.measures else self.patients)

    @property
    def total_cost(self) -> float:
        """The mean cost of a trial."""
        return float(self["total_cost"].mean)

    @property
    def unconverged(self) -> float:
        """The number of failed solves in all trials together."""
        return round(self["unconverged"].mean * self.trials)

    @property
    def undefined(self) -> float:
        """The number of trials whose test statistic is undefined."""
        return self.trials - int(self["statistic"].trials)

    @property
    def root_mse(self) -> Floats:
        """The root mean squared error of each arm's effect, after each of `track`."""
        return np.sqrt(self["path_squared_error"].mean)

    @property
    def is_null(self) -> bool:
        """Whether the test's hypothesis is true, so that `rejection_rate` is a type I error."""
        return is_null(self.analysis, self.scenario.truth)

    @property
    def is_inflated(self) -> bool:
        """Whether there is a `type_one_error`, and it is too high: by a one-sided test at 1%."""
        rate = self.type_one_error
        return rate is not None and bool(self.exceeds_level(rate))

    def exceeds_level(self, rate: float | Floats, tests: int = 1) -> bool | Bools:
        """Whether a rate is above alpha, by a one-sided test at 1% over this many of them."""
        error = rate_error(self.alpha, self.trials)
        return rate - self.alpha > max(-NormalDist().inv_cdf(0.01 / tests) * error, 2 / self.trials)

    def critical_value(self, alpha: float | None = None) -> float:
        """The least value of the test's statistic that at most `alpha` of these trials exceed."""
        return _upper_point(self._statistics(), self.alpha if alpha is None else alpha)

    def calibrated(self, *nulls: "Simulation") -> "Calibrated":
        """The rejection rate at the largest critical value of these simulations under a null.

        A null cannot check a value that its own trials gave. So its rate is that of its second
        half, at the value that the first halves give.

        Example:
            >>> null = jc.simulate(jc.procedures.Complete(), jc.Scenario([[0, 0]]), patients=99)
            >>> found = null.calibrated(null)
            >>> abs(found.rejection_rate - 0.05) < 3 * found.error
            True
        """
        if not nulls or not all(null.is_null for null in nulls):
            raise InputError("give simulations of scenarios in which the test's null is true.")
        if not has_null_on_edge(nulls):
            raise InputError("give a null in which the arms are equal, or just the margin apart.")
        if any(null.exact != self.exact for null in nulls):
            raise InputError("give results that are all exact, or all simulated.")
        return self._calibrated(max(null.critical_value(self.alpha) for null in nulls), nulls)

    def _calibrated(self, value: float, nulls: Sequence["Simulation"]) -> Calibrated:
        own, samples = self._statistics(), [null._statistics() for null in nulls]
        if self.is_null and any(null.seed == self.seed for null in nulls):
            half = min(map(len, [own, *samples])) // 2
            own, samples = own[half:], [sample[:half] for sample in samples]
            if not half:
                return Calibrated(value, np.nan, np.nan)
        sample = max(samples, key=lambda each: _upper_point(each, self.alpha))
        # The critical value has an error too: that of the level which it really gives.
        slip = rate_error(self.alpha, len(sample))
        rate, high, low = (
            (own > _upper_point(sample, self.alpha + change)).mean() for change in (0, slip, -slip)
        )
        error = np.hypot(rate_error(rate, len(own)), (high - low) / 2)
        return Calibrated(value, float(rate), float(error))

    def _statistics(self) -> Floats:
        values = self["statistic"].values
        if self.monitoring is not None:
            raise InputError("a monitor's bounds take a critical value's place: use jc.calibrate.")
        if values is None:
            raise InputError("calibration needs each trial's statistic: keep_trials=['statistic'].")
        return self.analysis.ranked(values)

    def falls_short_of(self, power: float) -> bool:
        """Whether its own power is below `power` by over two Monte Carlo errors."""
        return (self.power or 0) < power - 2 * rate_error(power, self.trials)

    def summary(self) -> "pandas.DataFrame":
        """A table with a row for each measure, stratum and arm, and `Measure`'s fields."""
        import pandas

        fields, rows = ("mean", "error", "sd", "sd_error", "trials"), []
        for name, measure in self.measures.items():
            if "checkpoint" in (axes := axes_of(self, name)):
                continue
            is_by_stratum = axes[:1] in (("stratum",), ("margin",))
            for index, labels in labelled_entries(self, name):
                stratum, *others = labels if is_by_stratum else ("", *labels)
                numbers = (getattr(measure, field)[index] for field in fields)
                rows.append([name, stratum, ", ".join(others), *numbers])
        table = pandas.DataFrame(rows, columns=["measure", "stratum", "arm", *fields])
        return table.set_index(["measure", "stratum", "arm"])

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each trial, and a column for each kept measure, as `allocation[all, new]`.

        If it is exact, a row is a final state, and has its `chance`.

        Example:
            >>> result = jc.simulate(jc.procedures.Complete(), jc.Scenario([[1, 0]]), patients=100)
            >>> result.to_frame()["rejection"].shape
            (1000,)
        """
        import pandas

        columns = {"chance": self.chances} if self.exact else {}
        for name, measure in self.measures.items():
            for index, labels in () if measure.values is None else labelled_entries(self, name):
                title = f"{name}[{', '.join(labels)}]" if labels else name
                columns[title] = measure.values[(slice(None), *index)]
        if not columns:
            raise InputError("no trial was kept: simulate with keep_trials=True.")
        return pandas.DataFrame(columns).rename_axis("state" if self.exact else "trial")


def has_null_on_edge(results: Iterable[Simulation]) -> bool:
    """Whether in some result the arms are equal, or just the margin apart."""
    return any(is_on_edge(each.analysis, each.scenario.truth) for each in results)


def _upper_point(statistics: Floats, level: float) -> float:
    return float(np.quantile(statistics, np.clip(1 - level, 0, 1), method="inverted_cdf"))


def axes_of(result: Simulation, name: str) -> tuple[Axis, ...]:
    """A measure's axes. A procedure declares none for its own, so those are told from the shape."""
    shape, layout = np.shape(result[name].mean), result.scenario.params.layout
    if (metric := metrics_by_name().get(name)) and metric.axes:
        return metric.axes
    if shape == layout.shape:
        return CELLS
    if name in result.metrics:
        # Where the strata are as many as the arms, the shape does not tell which is meant.
        by_length: dict[tuple[int, ...], Axis] = {
            (layout.strata,): "stratum",
            (layout.arms,): "arm",
        }
        return (by_length[shape],) if shape in by_length and len(by_length) == 2 else ()
    if shape and name.startswith("stratum_"):
        return ("stratum",)
    return ("arm",) if len(shape) == 1 and shape[0] <= layout.arms else ()


def labelled_entries(result: Simulation, name: str) -> Iterator[tuple[tuple[int, ...], list[str]]]:
    """The index of each number in a measure, and its label on each axis."""
    scenario, axes = result.scenario, axes_of(result, name)
    looks = result.monitoring.looks if result.monitoring else ()
    along: dict[Axis, Sequence[object]] = {
        "stratum": scenario.strata,
        "margin": margin_labels(scenario),
        "arm": scenario.arms,
        "look": [f"look {number + 1}" for number in range(len(looks))],
        "checkpoint": result.track,
        "covariate": scenario.continuous,
        "quintile": [f"quintile {number + 1}" for number in range(QUANTILE_GROUPS)],
        "fallback": result.analysis._fallback_words,
    }
    for index in np.ndindex(np.shape(result[name].mean)):
        if index and not axes:
            yield index, [",".join(map(str, index))]
        else:
            yield index, [str(along[axis][i]) for axis, i in zip(axes, index, strict=False)]


def claims_of(result: Simulation) -> Claims:
    return result._claims


def power_of(result: Simulation) -> Measure | None:
    """The measure whose mean is `Simulation.power`."""
    claims = claims_of(result)
    if not claims.favoured.any():
        return None
    if "correct_rejection" in result.measures:
        return result["correct_rejection"]
    if result.monitoring is not None and claims.sole_winner is not None:
        return entry_of(result["winner"], claims.sole_winner)
    return result["rejection"]


def type_one_error_of(result: Simulation) -> Measure | None:
    """The measure whose mean is `Simulation.type_one_error`."""
    if result.is_null:
        return result["rejection"]
    return result["familywise_error"] if claims_of(result).is_partial_null else None


def calibrated_power(result: Simulation, nulls: Sequence[Simulation]) -> Calibrated | None:
    """`Simulation.calibrated`, counting only the rejections that count toward the power."""
    if result.power is None:
        return None
    statistic = result.measures.get("correct_statistic", result["statistic"])
    measures = {**result.measures, "statistic": statistic}
    return dataclasses.replace(result, measures=measures).calibrated(*nulls)
