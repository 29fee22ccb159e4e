"""Run a design in fitted truths, to find the distribution of its statistic in each."""

import dataclasses
from collections.abc import Iterator, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.adjusted.nuisance import Fit, responses_of
from jaxcara.adjusted.profile import statistic
from jaxcara.engine.chunks import Chunks
from jaxcara.engine.compiled_analysis import CompiledAnalysis
from jaxcara.engine.planner import plan_for
from jaxcara.engine.result import FinishedTrial
from jaxcara.engine.sources import Simulated
from jaxcara.hints import Floats, Ints
from jaxcara.inference.method import Method
from jaxcara.inference.score import Score
from jaxcara.inference.wald import Wald
from jaxcara.model.data import TrialData
from jaxcara.model.truth import Truth
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.tracing.compiling import run_once
from jaxcara.tracing.stacks import Stack

# These trials' numbers come after any that a simulation or a re-randomization can take.
_FIRST_NUMBER = 2**31


def _statistic(data: TrialData, test: Method, effects: Array) -> tuple[Array, Array]:
    """Also the sign of an estimate that is at an end of its range, or else 0."""
    data = data.for_analyses()
    estimate = test.against(data, effects).estimate
    is_extreme = abs(estimate) >= test.widest(data.layout) - 1e-12
    return statistic(test, data, effects), jnp.sign(estimate) * is_extreme


@dataclasses.dataclass
class Runs:
    """A trial that can be run again with other responses.

    Attributes:
        spec: The design and the test.
        conduct: A truth with the trial's prevalences, timing and missing responses.
        patients: The maximum sample size.
        rule: The looks.
        seed: As in `simulate`. Each call takes trials with new numbers.
        trials: The number that have been run.
        unconverged: The solves that failed in them.
    """

    spec: TrialSpec
    conduct: Truth
    patients: int
    rule: StoppingRule | None
    seed: int
    trials: int = 0
    unconverged: int = 0

    @property
    def test(self) -> Method:
        """The test that is inverted.

        Wald's variance follows the rate of an arm that the design has starved, so where the score
        test estimates the same effect, that takes its place.
        """
        test, layout = self.spec.analysis, self.spec.layout
        is_pooled = layout.over(test.covariates).strata == 1
        if type(test) is Wald and is_pooled and not layout.family.has_sd:
            return Score(adjust=test.adjust)
        return test

    def finished(self, truths: Sequence[Truth], which: Ints) -> Iterator[FinishedTrial]:
        """Run a trial in the truth at each of these indices."""
        spec, sources = self.spec, Stack([Simulated(each) for each in truths])
        first, self.trials = _FIRST_NUMBER + self.trials, self.trials + len(which)
        plan = plan_for(
            spec.design, sources.first, self.patients, (), self.rule, keeps_rows=spec.keeps_rows
        )
        chunks = Chunks(
            spec.design,
            sources.first,
            plan,
            trials=len(which),
            seed=self.seed,
            listed=lambda places: (first + places, sources.taken(which[places])),
        )
        for chunk in chunks.run(0, len(which)):
            self.unconverged += int(chunk.unconverged.sum())
            yield chunk

    def _run(self, fits: Fit, arm: int, trials: int) -> tuple[Floats, Floats, list[Floats]]:
        """The results of `_statistic`, each `[fits, trials]`, and each fit's true effects."""
        kind, count = responses_of(self.spec.layout), len(fits.mean)
        truths = [kind.truth(self.conduct, Fit(*own)) for own in zip(*fits, strict=True)]
        effects = [self._effects(*pair) for pair in zip(truths, fits.mean, strict=True)]
        # Every effect is given to each trial, even one that all share, so that one program serves.
        settings: Stack[tuple[object, ...]] = Stack(
            [(self.test, each) for each in [*effects, effects[0] + 1]]
        )
        analysis = CompiledAnalysis(
            _statistic,
            self.conduct.params,
            self.patients,
            *settings.first,
            keeps_rows=self.spec.keeps_rows,
            stack=settings,
        )
        which, parts = np.repeat(np.arange(count), trials), list[Floats]()
        for chunk in self.finished(truths, which):
            done = sum(map(len, parts))
            found = analysis(chunk.data, which[done : done + len(chunk.invalid)])
            parts.append(np.stack(found, axis=-1)[:, arm])
        statistics, extremes = np.concatenate(parts).T.reshape(2, count, trials)
        return statistics, extremes, effects

    def statistics(self, fits: Fit, arm: int, trials: int) -> Floats:
        """The arm's statistic against its true effect, `[fits, trials]`, or NaN if it has none."""
        return self._run(fits, arm, trials)[0]

    def beside(self, data: TrialData, fits: Fit, arm: int, trials: int) -> tuple[Floats, Floats]:
        """Those statistics, and a real trial's own against each fit's effect.

        Trials whose arms are separated as completely as the real one's tie with it. Their
        statistics differ only by their allocations, which say nothing more of the effect.
        """
        statistics, extremes, effects = self._run(fits, arm, trials)
        found = [run_once(_statistic, data, self.test, each) for each in effects]
        own, extreme = np.array(found)[..., arm].T
        is_tied = (extremes == extreme[:, None]) & (extremes != 0)
        return np.where(is_tied, own[:, None], statistics), own

    def _effects(self, truth: Truth, means: Array) -> Floats:
        """What the test estimates. Hazard ratios that differ by stratum are averaged."""
        prevalence = np.asarray(truth.params.prevalence)
        effects = prevalence @ self.test._true_effects(truth)
        if np.isfinite(effects).all():
            return effects
        return prevalence @ np.log(np.asarray(means[:, :-1] / means[:, -1:]))


def quantiles_of(statistics: Floats, level: float) -> Floats:
    """The low, the median and the high quantile of each row's defined statistics, `[3, rows]`.

    On average a further trial falls below the low one with the chance `level`, however few these
    trials are.
    """
    rows = [each[~np.isnan(each)] for each in statistics]
    levels = [level, 0.5, 1 - level]
    return np.transpose(
        [np.quantile(own, levels, method="weibull") if len(own) else [np.nan] * 3 for own in rows]
    )
