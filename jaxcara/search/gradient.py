"""Derivatives of a finite trial's operating characteristics in the design's numbers."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcara import checks
from jaxcara.engine.exactness import wants_exact_slopes
from jaxcara.errors import InputError, unknown, warn_of
from jaxcara.hints import Bools, Floats
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.procedures.procedure import Procedure
from jaxcara.search.candidates import is_far
from jaxcara.search.exact_gradient import (
    Derivatives,
    in_forward_mode,
    in_reverse_mode,
    suits_reverse_mode,
)
from jaxcara.search.likelihood_ratio import derivatives, smooth_scores
from jaxcara.search.notes import FAILING_SOLVES, unused_by_exact
from jaxcara.search.settings import Setting, irregular_steps, settings_to_move, with_values
from jaxcara.search.simulator import Simulator
from jaxcara.simulation.moments import Measure, Moments, is_indicator
from jaxcara.simulation.own_metrics import OwnMetrics, checked_metrics
from jaxcara.simulation.results import Simulation
from jaxcara.spec.trial_spec import TrialSpec

# Past this size, exact derivatives take longer than simulated ones, and much memory.
_EXACT_LIMIT = 200
# A jump in the probabilities shows in these measures, even where the arms are equal.
_SENSITIVE = ("failures", "efficiency")
# A step that changes this many trials, or this share of them, gives a slope to about a tenth.
_ENOUGH_CHANGED, _ENOUGH_SHARE = 400, 0.05
# With fewer changed trials than this, their own spread understates the error.
_FEW_CHANGED = 10


class Slope(NamedTuple):
    """A derivative, in its measure's shape, and its Monte Carlo standard error."""

    value: float | Floats
    error: float | Floats


@dataclasses.dataclass(frozen=True)
class Gradient:
    """`gradient[measure][setting]` is the derivative of a mean: it has a `value` and an `error`.

    Attributes:
        values: The settings' values, by name.
        steps: For each setting, the two values between which any difference was taken.
        result: The measures themselves, as from `jc.simulate`.
        methods: For each setting, "exact", "likelihood-ratio" or "differences".
    """

    values: dict[str, float]
    steps: dict[str, tuple[float, float]]
    result: Simulation = dataclasses.field(repr=False)
    slopes: Mapping[str, dict[str, Slope]] = dataclasses.field(repr=False)
    warnings: tuple[str, ...] = ()
    methods: dict[str, str] = dataclasses.field(default_factory=dict)

    def __getitem__(self, measure: str) -> dict[str, Slope]:
        if measure not in self.slopes:
            raise KeyError(unknown("measure", measure, self.slopes))
        return self.slopes[measure]


def gradient(
    design: Procedure,
    scenario: Scenario,
    *,
    patients: int,
    setting: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    analysis: Method | None = None,
    exact: bool | None = None,
    trials: int = 10_000,
    seed: int = 0,
    step: float = 0.1,
    bounds: Sequence[float] | Mapping[str, Sequence[float] | None] | None = None,
    differences: bool = False,
    metrics: OwnMetrics | None = None,
) -> Gradient:
    """Differentiate the mean of every measure of `simulate` in the numbers of a design.

    An exact derivative is autodiff's, carried through the recursion and the solver, in reverse mode
    if there are many settings. A simulated one is the likelihood-ratio estimate: the covariance of
    the measure with the derivative of the trial's log probability. It has no bias, and one run
    gives it in all settings. Where the probabilities jump, or depend on a setting through the
    procedure's state, it is a central difference on the same random numbers. So it is for a whole
    number, such as `burn_in`.

    Args:
        design: One of `jc.procedures`.
        scenario: The truth. In a null, the derivative of `rejection` is that of the level.
        patients: The size of the trial.
        setting: As in `tune`. The default is every number of the design.
        alpha: The level of the test.
        analysis: As in `jc.simulate`.
        exact: True or False to insist. The default is exact where that can be, to 200 patients.
        trials: The trials of the estimate, or on each side of a difference.
        seed: A whole number from 0.
        step: How far a difference reaches each way, as a fraction of the value, or at 0 as it is.
            A longer one has less noise, and more bias where the measure bends. If the value is so
            near 0 that few trials change, the reach grows, up to `step` itself.
        bounds: The lowest and highest value that the named settings can take, or such a pair by
            name. A difference stays within them, as it does within a declared `jc.Range`.
        differences: Whether to take every simulated derivative as a difference.
        metrics: Further measures, as in `jc.simulate`.

    Example:
        >>> scenario = jc.Scenario([[0.8, 0.3]], response="binary")
        >>> slopes = jc.gradient(jc.procedures.Complete([1, 1]), scenario, patients=40)
        >>> round(float(slopes["failures"]["ratio[0]"].value), 9)  # 40 (0.3 - 0.8) / 4
        -5.0
    """
    spec = TrialSpec.of(design, checked_scenario(scenario).truth, patients, analysis, alpha)
    step = checks.within("step", step, 0, 1, "()")
    settings = settings_to_move(spec.design, setting, spec.layout.arms, bounds)
    design = with_values(spec.design, settings, [each.value for each in settings])
    spec = dataclasses.replace(spec, design=design)
    checks.truth("differences", differences)
    if differences and exact:
        raise InputError("differences are taken of simulated results, so they cannot be exact too.")
    is_exact = wants_exact_slopes(exact, spec, 0 if differences else _EXACT_LIMIT)
    # The test must not change with the setting, as an automatic one can with a ratio.
    run = Simulator(
        spec.patients,
        spec.alpha,
        spec.analysis,
        trials,
        seed,
        not is_exact,
        is_exact,
        metrics=metrics,
    )
    table = _Table(spec, scenario, run, settings, step)
    if is_exact:
        table.notes += unused_by_exact(trials, seed)
        table.add_exact()
    elif not differences:
        table.add_likelihood_ratios(are_named=setting is not None)
    table.add_differences([s for s in settings if s.name not in table.methods], setting is not None)
    if table.result.unconverged > 1e-8:
        table.notes.append(FAILING_SOLVES)
    values = {each.name: each.value for each in settings}
    methods = {name: table.methods[name] for name in values}
    return Gradient(values, table.steps, table.result, table.slopes, warn_of(table.notes), methods)


class _Table:
    """The slopes of every measure in every setting, which each method fills in for its settings."""

    def __init__(
        self,
        spec: TrialSpec,
        scenario: Scenario,
        run: Simulator,
        settings: list[Setting],
        step: float,
    ) -> None:
        self._spec, self._scenario, self._run = spec, scenario, run
        self._settings, self._step = settings, step
        self.result = run(spec.design, scenario)
        self.steps = {each.name: _neighbours(each, step * _size(each)) for each in settings}
        # Every setting gets its place now, so that the results keep the settings' order.
        blank = Slope(np.nan, np.nan)
        self.slopes = {name: dict.fromkeys(self.steps, blank) for name in self.result.measures}
        self.methods: dict[str, str] = {}
        self.notes: list[str] = []

    def _add(
        self, method: str, settings: list[Setting], found: Mapping[str, tuple[Floats, Floats]]
    ) -> None:
        for name, (value, error) in found.items():
            self.slopes[name] |= {s.name: Slope(value[i], error[i]) for i, s in enumerate(settings)}
        self.methods |= {each.name: method for each in settings}

    def _at(self, settings: Sequence[Setting], values: Sequence[float]) -> Simulation:
        return self._run(with_values(self._spec.design, settings, values), self._scenario)

    def add_likelihood_ratios(self, are_named: bool) -> None:
        run = self._run
        if scores := smooth_scores(self._spec, self._settings, run.trials, run.seed):
            self._add("likelihood-ratio", scores.settings, derivatives(self.result, scores))
            self.notes += [
                f"No probability depends on {each.name}, so it has no effect here."
                for each, score in zip(scores.settings, scores.score.T, strict=True)
                if are_named and not (score.any() or each.entry)
            ]

    def add_differences(self, settings: list[Setting], are_named: bool = False) -> None:
        for each in settings:
            ends, low, high = _two_sides(functools.partial(self._at, [each]), each, self._step)
            self.steps[each.name], self.methods[each.name] = ends, "differences"
            for name, own in self.slopes.items():
                own[each.name] = _difference(low, high, name, np.ptp(ends))
            if are_named and not low.exact and not _changed_share(low, high):
                self.notes.append(
                    f"No trial changed as {each.name} went from {ends[0]:.4g} to {ends[1]:.4g}. "
                    "It has no effect here, or needs a longer step."
                )

    def add_exact(self) -> None:
        """A derivative misses any jump in the results, so each is checked against a difference."""
        smooth = [each for each in self._settings if not each.is_whole]
        arguments = self._spec, smooth, self.result, checked_metrics(self._run.metrics)
        if suits_reverse_mode(smooth, self.result):
            found = in_reverse_mode(*arguments)
            self._add("exact", smooth, {name: (x, 0 * x) for name, x in found.items()})
            for stem in dict.fromkeys(each.stem for each in smooth):
                self._check_along(stem, smooth, found)
            return
        # These stay for the measures that forward mode leaves out.
        self.add_differences(smooth)
        for group, found in in_forward_mode(*arguments):
            for i, each in enumerate(group):
                trends = {name: self.slopes[name][each.name].value for name in _SENSITIVE}
                self._note_jump(each.name, {name: found[name][i] for name in trends}, trends)
            self._add("exact", group, {name: (x, 0 * x) for name, x in found.items()})

    def _check_along(self, stem: str, settings: list[Setting], found: Derivatives) -> None:
        """One difference checks a whole array."""
        values, low, high = np.array([[each.value, each.low, each.high] for each in settings]).T
        steps = self._step * irregular_steps(settings, stem, smallest=self._step)
        steps /= np.count_nonzero(steps) ** 0.5
        ends = [(values + sign * steps).clip(low, high) for sign in (-1, 1)]
        below, above = (self._at(settings, each.tolist()) for each in ends)
        moves, width = ends[1] - ends[0], np.linalg.norm(ends[1] - ends[0])
        trends = {name: (above[name].mean - below[name].mean) / width for name in _SENSITIVE}
        self._note_jump(stem, {name: moves @ found[name] / width for name in trends}, trends)

    def _note_jump(
        self, setting: str, slopes: Mapping[str, Floats], trends: Mapping[str, float | Floats]
    ) -> None:
        if any(is_far(slopes[name], trends[name]) for name in trends):
            self.notes.append(
                f"Results jump or bend sharply in {setting}, so the derivative at this value does "
                "not show their trend. For the trend, pass --simulated, or in Python exact=False."
            )


def _size(setting: Setting) -> float:
    """What a step is a fraction of. For a probability near 1, that is its distance from 1."""
    is_near_one = setting.is_our("monitoring.superiority")
    return (1 - setting.value if is_near_one else abs(setting.value)) or 1


def _two_sides(
    at: Callable[[list[float]], Simulation], setting: Setting, step: float
) -> tuple[tuple[float, float], Simulation, Simulation]:
    """The two values of a difference, and the results `at` them.

    A fraction of a value near 0 can be too short a step to change any trial. But a small value
    may just be in small units, so the step grows only if few trials did change.
    """
    reach, tried = step * _size(setting), None
    while (ends := _neighbours(setting, reach)) != tried:
        tried, low, high = ends, at([ends[0]]), at([ends[1]])
        changed = _changed_share(low, high)
        enough = min(_ENOUGH_SHARE, _ENOUGH_CHANGED / low.trials)
        if changed >= enough or 10 * reach > step:
            break
        reach = min(reach * max(10, enough / changed), step) if changed else step
        # A number with no declared range may still have to keep its sign.
        if setting.value > 0:
            setting = setting._replace(low=max(setting.low, setting.value / 2))
        else:
            setting = setting._replace(high=min(setting.high, setting.value / 2))
    return ends, low, high


def _neighbours(setting: Setting, reach: float) -> tuple[float, float]:
    reach = max(round(reach), 1) if setting.is_whole else reach
    room = min(setting.value - setting.low, setting.high - setting.value)
    # Only at the very end of its range is the difference one-sided.
    reach = min(reach, room) if room > reach / 4 else reach
    return max(setting.value - reach, setting.low), min(setting.value + reach, setting.high)


def _changed_share(low: Simulation, high: Simulation) -> float:
    """The share of trials whose assignments or end differ. An exact result counts as one trial."""
    if low.exact:
        return float(any(abs(high[name].mean - low[name].mean) > 1e-9 for name in _SENSITIVE))
    names = "efficiency", "mean_response", "rejection"
    return float(np.any([_differs(low[name], high[name]) for name in names], axis=0).mean())


def _differs(one: Measure, other: Measure) -> Bools:
    return ~np.isclose(one.values, other.values, rtol=1e-12, atol=0, equal_nan=True)


def _difference(low: Simulation, high: Simulation, name: str, width: float) -> Slope:
    """A measure that is undefined in some trials is a ratio, whose error is the delta method's."""
    value = (high[name].mean - low[name].mean) / width
    if low.exact:
        return Slope(value, 0 * value)
    with np.errstate(invalid="ignore", divide="ignore"):
        below, above = (
            np.nan_to_num(each.values - each.mean) * (low.trials / each.trials)
            for each in (low[name], high[name])
        )
        error = Moments.of(above - below).measure(None).error
        error = np.hypot(error, _unseen_error(low[name], high[name]))
    return Slope(value, error / width)


def _unseen_error(low: Measure, high: Measure) -> Floats:
    """Where few trials changed, the error that four more would add, as in Agresti and Coull.

    Such a trial would change by 1 in a yes-or-no measure, and otherwise by about its SD.
    """
    spread = np.where(low.sd > 1e-12 * abs(low.mean), low.sd, abs(low.mean))
    is_few = _differs(low, high).sum(axis=0) < _FEW_CHANGED
    return np.where(is_few, 2 * np.where(is_indicator(low), 1, spread) / low.trials, 0)
