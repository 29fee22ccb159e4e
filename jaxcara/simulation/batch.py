"""Trials of one design in many truths, run together.

A call of `simulate` has a fixed cost, and fills a whole chunk with trials however few it needs. In
a batch each trial has its own truth, so a thousand truths cost no more than one. Truths can share a
chunk if they differ only in their responses. Those that differ in anything else, such as a delay or
the prevalences, form separate groups, and the caller need not know of that.

Trial number i meets the same random numbers in every truth, as it does in `simulate`.
"""

import copy
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxcara.engine.chunks import Chunks, in_order
from jaxcara.engine.planner import plan_for
from jaxcara.engine.recorder import Recorder
from jaxcara.engine.result import FinishedTrial
from jaxcara.engine.sources import Simulated
from jaxcara.hints import Floats, Ints, Result
from jaxcara.inference.method import Method
from jaxcara.model.truth import Truth
from jaxcara.procedures.procedure import Procedure
from jaxcara.simulation.characteristics import gain_over_equal
from jaxcara.simulation.listed import dense
from jaxcara.simulation.measurer import Measurer
from jaxcara.simulation.monte_carlo import numbers_in_a_block
from jaxcara.simulation.own_metrics import OwnMetrics
from jaxcara.simulation.tally import block_size, in_blocks, joined
from jaxcara.simulation.trials import Trials
from jaxcara.spec.sizes import sized_truth
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.tracing.stacks import Stack

# Each measure's values, with trials along the first axis.
Measured = dict[str, Floats]


def _names_no_arm(spec: TrialSpec) -> bool:
    """Whether the trial ends in an omnibus test, whose rejection favours no arm."""
    return spec.monitor is None and spec.analysis.is_omnibus(spec.layout.arms)


def _power(trials: Trials) -> Floats:
    claims = trials.true.claims
    is_right = (
        trials.rejects
        if _names_no_arm(trials.spec)
        else claims.is_correct(trials.wins, trials.harms)
    )
    return np.where(claims.favoured.any(-1), is_right, np.nan)


def _type_one_error(trials: Trials) -> Floats:
    claims = trials.true.claims
    in_part = np.where(claims.is_partial_null, claims.has_error(trials.wins, trials.harms), np.nan)
    return np.where(trials.true.is_null, trials.rejects, in_part)


def _assurance(trials: Trials) -> Floats:
    return np.asarray(trials.rejects if _names_no_arm(trials.spec) else trials.wins.any(-1), float)


def _benefit(trials: Trials) -> Floats:
    """The gain in a patient's true mean response over equal randomization. Higher is better."""
    counted = trials.enrolled if trials.spec.monitor is None else trials.spec.patients
    gain = trials.layout.direction * gain_over_equal(trials) / counted
    # A balanced trial gains exactly nothing, but for rounding.
    return np.where(abs(gain) < 1e-14 * abs(trials.true.mean).max((-2, -1)), 0, gain)


# A `Simulation` finds its power and its type I error among its other measures, by its one truth.
# Here they are measures, which are NaN in a trial whose truth has no such thing.
_FURTHER = {
    "power": _power,
    "type_one_error": _type_one_error,
    "assurance": _assurance,
    "benefit": _benefit,
}


def measured(measurer: Measurer, trials: Trials, names: Collection[str] | None = None) -> Measured:
    """The measures of a batch, or only those that are named."""
    found = {n: own(trials) for n, own in _FURTHER.items() if names is None or n in names}
    others = measurer.measures(trials, names)
    return found | {name: dense(each) for name, each in others.items()}


def _conduct(truth: Truth) -> Hashable:
    """It is equal for truths that can share a chunk, a test and a stopping rule."""
    leaves, structure = jax.tree.flatten(truth)
    params, ending = truth.params, (truth.planned_events, truth.planned_duration)
    shared = params.prevalence, params.cost, params.grid, truth.missing, truth.lag, truth.accrual
    numbers = jax.tree.leaves((shared, truth.schedule))
    return structure, *map(np.shape, leaves), *ending, *(np.asarray(x).tobytes() for x in numbers)


class _Group:
    """Truths with one conduct, and all that is set up for them."""

    def __init__(
        self, spec: TrialSpec, truths: list[Truth], metrics: OwnMetrics | None, precision: str
    ) -> None:
        self._precision = precision
        # Finding a chunk's size takes as long as a thousand trials, so it is done once.
        self._chunk_size: int | None = None
        self.spec, self._sources = spec, Stack([Simulated(each) for each in truths])
        self.measurer = Measurer(spec, metrics=metrics, truths=truths)

    def run(
        self,
        summarize: Callable[[Measurer, Trials], Result],
        design: Procedure,
        recorders: Sequence[Recorder[Any, Any]],
        which: Ints,
        numbers: Ints,
        seed: int,
    ) -> Iterator[tuple[slice, Result]]:
        spec, source = self.spec, self._sources.first
        plan = plan_for(
            design, source, spec.patients, (), spec.stopping_rule, False, recorders, spec.keeps_rows
        )
        chunks = Chunks(
            design,
            source,
            plan,
            trials=len(which),
            seed=seed,
            precision=self._precision,
            chunk_size=self._chunk_size,
            listed=lambda places: (numbers[places], self._sources.taken(which[places])),
        )
        self._chunk_size = chunks.size
        size = block_size(numbers_in_a_block(spec))

        def in_block(number: int, parts: list[FinishedTrial]) -> tuple[slice, Result]:
            rows = slice(number * size, (number + 1) * size)
            return rows, summarize(self.measurer, self.measurer.trials(joined(parts), which[rows]))

        blocks = enumerate(in_blocks(chunks.run(0, len(which)), size))
        return in_order(in_block, blocks, chunks.threads, ahead=1)


class Batch:
    """A design that is set up for each of these truths."""

    def __init__(
        self,
        design: Procedure,
        truths: Sequence[Truth],
        patients: int,
        analysis: Method | None,
        alpha: float,
        metrics: OwnMetrics | None = None,
        precision: str = "float64",
    ) -> None:
        sized = [sized_truth(each, design, patients) for each in truths]
        members: dict[Hashable, list[int]] = {}
        for index, truth in enumerate(sized):
            members.setdefault(_conduct(truth), []).append(index)
        self._groups = []
        self._group_of, self._place_of = np.zeros((2, len(sized)), int)
        for number, indices in enumerate(members.values()):
            spec = TrialSpec.of(design, sized[indices[0]], patients, analysis, alpha)
            self._groups.append(_Group(spec, [sized[i] for i in indices], metrics, precision))
            self._group_of[indices], self._place_of[indices] = number, range(len(indices))

    @property
    def specs(self) -> list[TrialSpec]:
        """For each truth, the trial of its group. That trial's own truth is the group's first."""
        return [self._groups[number].spec for number in self._group_of]

    def with_test_of(self, design: Procedure, analysis: Method) -> "Batch":
        """With the bounds of this design's monitor, and with this analysis's critical value."""
        changed = copy.copy(self)
        changed._groups = [copy.copy(each) for each in self._groups]
        for group in changed._groups:
            old = group.spec
            group.spec = TrialSpec.of(design, old.truth, old.patients, analysis, old.alpha)
            group.measurer = group.measurer.judging_as(group.spec)
        return changed

    def run(
        self,
        summarize: Callable[[Measurer, Trials], Result],
        which: Ints,
        numbers: Ints,
        seed: int,
        design: Procedure | None = None,
        recorders: Sequence[Recorder[Any, Any]] = (),
    ) -> Iterator[tuple[Ints, Result]]:
        """Summarize trials block by block, and say which trials each block holds.

        Args:
            summarize: It is called on worker threads. `measured` is the usual one.
            which: The index of each trial's truth.
            numbers: Each trial's number, which with the `seed` gives its random numbers.
            seed: As in `simulate`.
            design: One that is ready for the trial, to allocate in place of the batch's own. The
                test and the looks stay as they are.
            recorders: Anything else to keep of each trial.
        """
        for number, group in enumerate(self._groups):
            if len(rows := np.flatnonzero(self._group_of[which] == number)):
                own = self._place_of[which[rows]], numbers[rows]
                for part, found in group.run(
                    summarize, design or group.spec.design, recorders, *own, seed
                ):
                    yield rows[part], found
