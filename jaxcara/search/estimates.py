"""What a training step needs to know of a design: some means, the levels, and their gradients.

The test is moved by its *looseness*: the logarithm of about the factor by which the type I error
then grows. That serves a critical value and a monitor's bounds alike.
"""

import abc
import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxcara.engine.adjoint import exact_slopes
from jaxcara.engine.randomness import truth_levels
from jaxcara.engine.recursion import Outcomes, exact_outcomes
from jaxcara.engine.scores import PlainScoreRecorder, ScoreRecorder
from jaxcara.errors import InputError
from jaxcara.hints import Floats, Ints
from jaxcara.inference.method import Method
from jaxcara.model.prior import Prior
from jaxcara.model.scenario import Scenario
from jaxcara.model.truth import Truth
from jaxcara.procedures.procedure import Procedure
from jaxcara.search import thresholds
from jaxcara.search.exact_levels import WholeNull
from jaxcara.search.levels import large_sample_critical_value
from jaxcara.search.means import as_prior, exact_mean, measures_in_states
from jaxcara.search.nulls import Span, at_level
from jaxcara.search.settings import Setting, by_setting, leaves_holding, with_values
from jaxcara.search.simulator import Simulator
from jaxcara.simulation.batch import Batch, Measured, measured
from jaxcara.simulation.measurer import Measurer
from jaxcara.simulation.trials import Trials
from jaxcara.sizing.simulated import search_seed
from jaxcara.spec.trial_spec import TrialSpec

# So many trials in a row share a truth from a prior, and serve as each other's baseline.
_SIBLINGS = 8
# Near the usual levels, the type I error falls as about these powers of a chi-square and of a z.
_ELASTICITY = {2: 2.3, 1: 4.5}
_EXACT_NULLS = 49
# The share of the weight of states that an exact step may skip.
_NEGLIGIBLE = 0.02


class Estimates(NamedTuple):
    """One design's results.

    Attributes:
        means: For each scenario, the means of the measures, by name.
        levels: The type I error in each null.
        gradients: It takes rows of weights, on the means in `flat` order and then on the levels. It
            gives each weighted sum's gradient in the settings.
        information: The covariance of a trial's score in the settings: the Fisher information.
    """

    means: dict[str, dict[str, Floats]]
    levels: Floats
    gradients: Callable[[Floats], Floats]
    information: Callable[[], Floats]

    @property
    def flat(self) -> Floats:
        return np.concatenate([*map(np.ravel, jax.tree.leaves(self.means)), self.levels])


class Estimator(abc.ABC):
    """Estimates the `measures` in each of the `scenarios`, for any values of the settings."""

    # The number of nulls, and the highest looseness that may be taken.
    null_count: int
    loosest: float

    def __init__(
        self,
        design: Procedure,
        settings: Sequence[Setting],
        scenarios: Mapping[str, Scenario | Prior],
        measures: Collection[str],
        run: Simulator,
    ) -> None:
        self._design, self._settings, self._run = design, settings, run
        # This is the order in which JAX flattens a dictionary.
        self._names, self._measures = sorted(scenarios), sorted(measures)
        self._priors = [as_prior(scenarios[name]) for name in self._names]
        self._positions = leaves_holding(settings)

    def _loosened(self, looseness: float) -> tuple[Procedure, Method]:
        run, design = self._run, self._design
        if design.monitoring is not None:
            return thresholds.loosened(design, math.exp(looseness), run.alpha), run.analysis
        arms = len(self._priors[0].scenarios[0].arms)
        value = large_sample_critical_value(run.analysis, run.alpha, arms)
        value *= math.exp(-looseness / _ELASTICITY[run.analysis.sides or 2])
        return design, run.analysis.replace(critical_value=value)

    @abc.abstractmethod
    def at(self, looseness: float) -> Self:
        """An estimator for the test at this looseness."""

    @abc.abstractmethod
    def __call__(self, values: Floats, step: int, null_weights: Floats) -> Estimates:
        """A simulation takes new trials at each `step`, and more in the nulls with more weight."""


def _precision_for(truths: Sequence[Truth]) -> str:
    """Single precision halves the time. Its rounding is far below a step's Monte Carlo error.

    That needs responses of an ordinary size, whose spread is not lost beside their mean.
    """
    means, variances = np.array(
        [(each.params.mean, each.params.variance) for each in truths]
    ).swapaxes(0, 1)
    spread = np.sqrt(variances.mean())
    return "float32" if 1e-6 < spread < 1e6 and abs(means).max() < 100 * spread else "float64"


def _gaps(values: Floats, truths: Ints) -> tuple[Floats, Floats]:
    """The mean over the trials in which it is defined, and each trial's weight in its gradient.

    The baseline of a trial is the mean of the others with its truth, which leaves no bias.
    """
    is_defined = ~np.isnan(values)
    counts = is_defined.sum(0)
    mean = np.where(is_defined, values, 0).sum(0) / np.where(counts, counts, np.nan)
    gaps = np.where(is_defined, values - mean, 0) / counts.clip(1)
    _, group, sizes = np.unique(truths, return_inverse=True, return_counts=True)
    totals = np.zeros((len(sizes), values.shape[1]))
    np.add.at(totals, group, gaps)
    return mean, gaps - (totals[group] - gaps) / (sizes[group, None] - 1).clip(1)


class SimulatedEstimator(Estimator):
    """Likelihood-ratio gradients, from `run.trials` of the scenarios and as many of the nulls."""

    def __init__(
        self,
        design: Procedure,
        settings: Sequence[Setting],
        scenarios: Mapping[str, Scenario | Prior],
        measures: Collection[str],
        run: Simulator,
        nulls: Sequence[Scenario],
    ) -> None:
        super().__init__(design, settings, scenarios, measures, run)
        truths = [each.truth for prior in self._priors for each in prior.scenarios]
        self._firsts = np.cumsum([0, *(len(prior.scenarios) for prior in self._priors)])
        precision = _precision_for([*truths, *(each.truth for each in nulls)])
        common = run.patients, run.analysis, run.alpha
        self._batch = Batch(design, truths, *common, run.metrics, precision)
        self._nulls = Batch(
            thresholds.unbound(design), [each.truth for each in nulls], *common, None, precision
        )
        self.null_count, monitor = len(nulls), design.monitoring
        self.loosest = 0 if monitor is None else math.log(monitor.loosest(run.alpha))
        leaves = jax.tree.leaves(design)
        shapes = tuple(np.shape(leaves[i]) for i in self._positions)
        self._plain = PlainScoreRecorder(self._positions, shapes)
        self._whole = ScoreRecorder(self._positions, [np.zeros(shape) for shape in shapes])

    def at(self, looseness: float) -> Self:
        design, analysis = self._loosened(looseness)
        changed = copy.copy(self)
        changed._batch = self._batch.with_test_of(design, analysis)
        changed._nulls = self._nulls.with_test_of(thresholds.unbound(design), analysis)
        return changed

    def _trials(
        self, batch: Batch, names: Collection[str], values: Floats, which: Ints, seed: int
    ) -> Measured:
        """Each trial's measures, its "score", and for the predictability what is "guessed"."""
        guesses = "predictability" in names

        def summarize(measurer: Measurer, trials: Trials) -> Measured:
            found = measured(measurer, trials, names)
            for name in set(names) - found.keys():
                raise InputError(f"{name} is not a measure of every scenario that is tuned for.")
            found = {f"measure {name}": found[name] for name in names}
            if not guesses:
                return found | {
                    "score": by_setting(self._settings, self._plain.of(trials.finished))
                }
            score, guessed = (
                by_setting(self._settings, x) for x in self._whole.of(trials.finished)[:2]
            )
            return found | {"score": score, "guessed": guessed / trials.enrolled[:, None]}

        # Another test can give the monitor other leaves, which would move the settings' positions.
        design = with_values(self._design, self._settings, values.tolist())
        recorders = [self._whole if guesses else self._plain]
        rows, blocks = zip(
            *batch.run(summarize, which, np.arange(len(which)), seed, design, recorders),
            strict=True,
        )
        order = np.argsort(np.concatenate(rows))
        return {name: np.concatenate([each[name] for each in blocks])[order] for name in blocks[0]}

    def __call__(self, values: Floats, step: int, null_weights: Floats) -> Estimates:
        seed, other_seed = (search_seed(self._run.seed, 2 * step + i + 2) for i in (0, 1))
        groups = max(self._run.trials // _SIBLINGS // len(self._priors), 8)
        levels = truth_levels(seed, np.arange(groups))
        # One draw from each equal part of the prior gives a steadier mean than free draws do.
        levels = (np.arange(groups) + levels) / groups
        which = [
            first + prior._picked(levels)
            for first, prior in zip(self._firsts, self._priors, strict=False)
        ]
        truths = np.repeat(np.concatenate(which), _SIBLINGS)
        found = self._trials(self._batch, self._measures, values, truths, seed)
        means: dict[str, dict[str, Floats]] = {name: {} for name in self._names}
        rows = []
        for name, own in zip(
            self._names, np.split(np.arange(len(truths)), len(which)), strict=True
        ):
            for measure in self._measures:
                each = found[f"measure {measure}"][own]
                mean, gaps = _gaps(each.reshape(len(own), -1), truths[own])
                means[name][measure] = mean.reshape(each.shape[1:])
                rows.append(gaps.T @ found["score"][own])
                if measure == "predictability":
                    rows[-1] += found["guessed"][own].mean(0)

        scores = [found["score"]]
        shares = 0.7 * null_weights + 0.3 / self.null_count
        counts = np.maximum(shares * self._run.trials, _SIBLINGS).astype(int)
        truths = np.repeat(np.arange(self.null_count), counts)
        found = self._trials(self._nulls, ["type_one_error"], values, truths, other_seed)
        errors = np.nan_to_num(found["measure type_one_error"])
        rates = np.bincount(truths, errors) / counts
        # The level is known to be near alpha, which makes that the best baseline.
        terms = (errors - self._run.alpha)[:, None] * found["score"]
        rows.append(np.add.reduceat(terms, np.cumsum(counts) - counts) / counts[:, None])
        slopes, every = np.vstack(rows), np.vstack([*scores, found["score"]])
        return Estimates(means, rates, lambda w: w @ slopes, lambda: every.T @ every / len(every))


class ExactEstimator(Estimator):
    """Reverse-mode gradients of exact results, with nulls across the whole range of rates."""

    null_count, loosest = _EXACT_NULLS, math.inf
    # What `at` works out for each final state: the scenarios' measures, and the nulls' errors.
    _values: list[Measured]
    _errors: Floats

    def __init__(
        self,
        design: Procedure,
        settings: Sequence[Setting],
        scenarios: Mapping[str, Scenario | Prior],
        measures: Collection[str],
        run: Simulator,
        span: Span,
    ) -> None:
        super().__init__(design, settings, scenarios, measures, run)
        self._truths = [prior.scenarios[0].truth for prior in self._priors]
        self._null = WholeNull(run.analysis, self._truths[0].params, run.patients, run.alpha, span)
        self._first = exact_outcomes(TrialSpec(design, self._truths[0], run.patients))
        likelihoods = self._first.lattice.likelihoods
        self._likelihoods = [likelihoods(np.asarray(each.params.mean)) for each in self._truths]
        self._of_nulls = np.array(list(map(likelihoods, self._null.on_arcsine_grid(_EXACT_NULLS))))
        # The information only shapes the steps, so a rough one serves, from fixed trials.
        first = self._priors[0].scenarios[0]
        nulls = [at_level(first, rates) for rates in self._null.on_arcsine_grid(5)]
        rough = dataclasses.replace(run, trials=1000, seed=0)
        self._simulated = SimulatedEstimator(design, settings, scenarios, (), rough, nulls)
        # The estimators at all loosenesses share the last recursion.
        self._recursion = functools.lru_cache(1)(self._outcomes)

    def _outcomes(self, values: tuple[float, ...]) -> tuple[TrialSpec, Outcomes]:
        design = with_values(self._design, self._settings, values)
        spec = TrialSpec(design, self._truths[0], self._run.patients)
        return spec, exact_outcomes(spec, keeps_history=True)

    def at(self, looseness: float) -> Self:
        run, (design, analysis) = self._run, self._loosened(looseness)
        specs = (
            TrialSpec(design, each, run.patients, analysis, run.alpha) for each in self._truths
        )
        changed = copy.copy(self)
        changed._values = [measures_in_states(s, self._first, run, self._measures) for s in specs]
        assert analysis.critical_value is not None
        changed._errors = self._of_nulls * (self._null.statistics > analysis.critical_value)
        return changed

    def __call__(self, values: Floats, step: int, null_weights: Floats) -> Estimates:
        spec, found = self._recursion(tuple(values.tolist()))
        means: dict[str, dict[str, Floats]] = {name: {} for name in self._names}
        rows = []
        for name, own, likelihood in zip(self._names, self._values, self._likelihoods, strict=True):
            for measure in self._measures:
                mean, defined = exact_mean(own[measure], likelihood * found.coefficients)
                means[name][measure] = mean
                gaps = np.nan_to_num((own[measure] - mean) / np.where(defined, defined, 1))
                rows.append(gaps.reshape(len(gaps), -1).T * likelihood)

        def gradients(weights: Floats) -> Floats:
            on_means, on_levels = np.split(weights, [-self.null_count], axis=1)
            rewards = on_means @ np.vstack(rows) + on_levels @ self._errors
            slopes = exact_slopes(spec, found, self._positions, rewards, negligible=_NEGLIGIBLE)
            return by_setting(self._settings, slopes)

        def information() -> Floats:
            return self._simulated(values, step, np.full(5, 0.2)).information()

        return Estimates(means, self._errors @ found.coefficients, gradients, information)
