"""Derivatives of a finite trial's operating characteristics in the design's numbers."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcara import checks
from jaxcara.engine.exactness import wants_exact_slopes
from jaxcara.engine.lattice import states_below
from jaxcara.engine.recursion import exact_outcomes
from jaxcara.errors import InputError, unknown, warn_of
from jaxcara.hints import Bools, Floats
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.procedures.procedure import Procedure
from jaxcara.search.candidates import is_far
from jaxcara.search.likelihood_ratio import derivatives, smooth_scores
from jaxcara.search.notes import FAILING_SOLVES, unused_by_exact
from jaxcara.search.settings import Setting, direction_of, settings_to_move, with_values
from jaxcara.search.simulator import Simulator
from jaxcara.simulation.characteristics import order_dependent_names
from jaxcara.simulation.exact import WeightedSums
from jaxcara.simulation.moments import Measure, Moments, is_indicator
from jaxcara.simulation.own_metrics import OwnMetrics, checked_metrics
from jaxcara.simulation.results import Simulation
from jaxcara.spec.trial_spec import TrialSpec

# Past this size, exact derivatives take longer than simulated ones, and much memory.
_EXACT_LIMIT = 200
# The most derivatives of final states that one recursion carries.
_MOST_NUMBERS = 2**25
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

    An exact derivative is autodiff's, carried through the recursion and the solver. A simulated
    one is the likelihood-ratio estimate: the covariance of the measure with the derivative of the
    trial's log probability. It has no bias, and one run gives it in all settings. Where the
    probabilities jump, or depend on a setting through the procedure's state, it is a central
    difference on the same random numbers. So it is for a whole number, such as `burn_in`.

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
    is_exact = wants_exact_slopes(exact, spec, _EXACT_LIMIT)
    # The test must not change with the setting, as an automatic one can with a ratio.
    if differences and exact is None:
        is_exact = False
    run = Simulator(
        spec.patients, spec.alpha, spec.analysis, trials, seed, exact=is_exact, metrics=metrics
    )
    checks.truth("differences", differences)
    if differences and is_exact:
        raise InputError("differences are taken of simulated results, so they cannot be exact too.")
    result = dataclasses.replace(run, keep_trials=not is_exact)(design, scenario)
    notes = unused_by_exact(trials, seed) if is_exact else []
    steps = {each.name: _neighbours(each, step * _size(each)) for each in settings}
    methods = {
        each.name: "exact" if is_exact and not each.is_whole else "differences" for each in settings
    }
    # Every setting gets its place now, so that the results keep the settings' order.
    slopes = {name: dict.fromkeys(steps, Slope(np.nan, np.nan)) for name in result.measures}
    if not (is_exact or differences) and (scores := smooth_scores(spec, settings, trials, seed)):
        for name, (value, error) in derivatives(result, scores).items():
            slopes[name] |= {
                s.name: Slope(value[i], error[i]) for i, s in enumerate(scores.settings)
            }
        methods |= {each.name: "likelihood-ratio" for each in scores.settings}
        notes += [
            f"No probability depends on {each.name}, so it has no effect here."
            for each, score in zip(scores.settings, scores.score.T, strict=True)
            if setting is not None and not (score.any() or each.entry)
        ]
    for each in (each for each in settings if methods[each.name] != "likelihood-ratio"):

        def at(value: float, moved: Setting = each) -> Simulation:
            tried = with_values(design, [moved], [value])
            return dataclasses.replace(run, keep_trials=not is_exact)(tried, scenario)

        (below, above), low, high = _two_sides(at, each, step)
        steps[each.name] = below, above
        for name in slopes:
            slopes[name][each.name] = _difference(low, high, name, np.ptp([below, above]))
        if setting is not None and not is_exact and not _changed_share(low, high):
            notes.append(
                f"No trial changed as {each.name} went from {below:.4g} to {above:.4g}. "
                "It has no effect here, or needs a longer step."
            )
    if is_exact:
        smooth = [each for each in settings if not each.is_whole]
        notes += _differentiate(spec, smooth, result, slopes, metrics)
    if result.unconverged > 1e-8:
        notes.append(FAILING_SOLVES)
    values = {each.name: each.value for each in settings}
    return Gradient(values, steps, result, slopes, warn_of(notes), methods)


def _size(setting: Setting) -> float:
    """What a step is a fraction of. For a probability near 1, that is its distance from 1."""
    is_near_one = setting.is_our("monitoring.superiority")
    return (1 - setting.value if is_near_one else abs(setting.value)) or 1


def _two_sides(
    at: Callable[[float], Simulation], setting: Setting, step: float
) -> tuple[tuple[float, float], Simulation, Simulation]:
    """The two values of a difference, and the results `at` them.

    A fraction of a value near 0 can be too short a step to change any trial. But a small value
    may just be in small units, so the step grows only if few trials did change.
    """
    reach, tried = step * _size(setting), None
    while (ends := _neighbours(setting, reach)) != tried:
        tried, low, high = ends, at(ends[0]), at(ends[1])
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


@np.errstate(invalid="ignore", divide="ignore")
def _differentiate(
    spec: TrialSpec,
    settings: list[Setting],
    result: Simulation,
    slopes: dict[str, dict[str, Slope]],
    metrics: OwnMetrics | None,
) -> list[str]:
    """Replace the differences in `slopes` by autodiff's derivatives. Note where they disagree."""
    notes = []
    together = max(_MOST_NUMBERS // states_below(result.patients + 1), 1)
    for group in (settings[i : i + together] for i in range(0, len(settings), together)):
        found = exact_outcomes(spec, [direction_of(spec.design, s) for s in group])
        likelihoods = found.lattice.likelihoods(np.asarray(spec.truth.params.mean))
        size = likelihoods * (found.coefficients + sum(map(abs, found.slopes)))
        if not np.isfinite(size).all():
            raise InputError(
                "the design's probabilities have no finite derivative in some state. To take "
                "differences, pass --simulated, or in Python exact=False."
            )
        states = np.flatnonzero(size > 1e-17 / len(size))
        weights = np.array([each[states] for each in found.slopes]) * likelihoods[states]
        weighted = WeightedSums(spec, powers=2, metrics=checked_metrics(metrics))
        weighted.add(found, states, weights)
        sums = weighted.sums
        for i, each in enumerate(group):
            trend = {name: slopes[name][each.name].value for name in sums}
            for name in sums.keys() - order_dependent_names():
                defined, total = sums[name][:, i]
                value = (total - result[name].mean * defined) / result[name].trials
                slopes[name][each.name] = Slope(value, 0 * value)
            if any(is_far(slopes[name][each.name].value, trend[name]) for name in _SENSITIVE):
                notes.append(
                    f"Results jump or bend sharply in {each.name}, so the derivative at this "
                    "value does not show their trend. For the trend, pass --simulated, or in "
                    "Python exact=False."
                )
    return notes
