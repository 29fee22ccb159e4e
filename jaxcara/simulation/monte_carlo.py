"""Operating characteristics from simulated trials."""

import contextlib
import functools
import importlib
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from types import ModuleType

from jaxcara.adjusted.methods import check_adjustable
from jaxcara.engine.chunks import Chunks, in_order
from jaxcara.engine.patient_rows import RowRecorder
from jaxcara.engine.plan import Plan
from jaxcara.engine.planner import plan_for
from jaxcara.engine.result import FinishedTrial
from jaxcara.engine.sources import Simulated
from jaxcara.errors import InputError, SolveError
from jaxcara.hints import Floats
from jaxcara.model.scenario import Scenario
from jaxcara.simulation.by_patient import QUANTILE_GROUPS
from jaxcara.simulation.corrections import since_revision_0
from jaxcara.simulation.measurer import Measurer
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.saving import WITNESSES, SavedRun
from jaxcara.simulation.tally import Block, Tally, block_size, in_blocks, joined
from jaxcara.simulation.true_target import true_target
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.tracing.settings import usable_cores

_MOST_KEPT_BYTES = 2 * 2**30
# Only one program is traced at a time, so more would take memory and gain nothing.
_MOST_COMPILED_AT_ONCE = 4

# The target at the true parameters, if there is one, and any warnings about it.
_Target = tuple[Floats | None, Sequence[str]]


def simulated_results(spec: TrialSpec, scenario: Scenario, options: RunOptions) -> Simulation:
    """Run the trials, or those that a saved run lacks, and summarize them block by block."""
    if options.adjusted:
        check_adjustable(spec)
    track, trials, keep = tuple(options.track), options.trials, options.keep_trials
    numbers = _measured_numbers(spec, len(track))
    if keep is True and (kept_bytes := 8 * trials * numbers) > _MOST_KEPT_BYTES:
        raise InputError(
            f"keeping {trials:,} trials would take {kept_bytes / 2**30:.1f} GiB; the limit is "
            f"{_MOST_KEPT_BYTES // 2**30} GiB. Pass keep_trials=False to keep only summaries."
        )

    plan, chunks, measurer, (target, notes) = _compiled(spec, options)
    if options.adjusted:
        measurer = measurer.with_adjusted_estimates(options.seed)

    numbers = numbers_in_a_block(spec, len(track))
    if plan.execution.lists_strata:
        numbers = 4 * spec.layout.arms * spec.patients
    tally, saved = Tally(block_size(numbers)), None
    if options.save is not None:
        first_trials = measurer(joined(list(chunks.run(0, WITNESSES))))
        saved = SavedRun(Path(options.save), spec, options, first_trials)
        tally, keep = saved.load(tally, trials, keep, since_revision_0(spec, options.precision))

    def measure(parts: list[FinishedTrial]) -> Block:
        return Block.of(measurer(joined(parts)), keep)

    tasks = ((parts,) for parts in in_blocks(chunks.run(tally.count, trials), tally.block))
    blocks = in_order(measure, tasks, chunks.threads, ahead=1)
    for block in saved.saving(blocks, tally, trials) if saved else blocks:
        tally.add(block, trials)
        # Trials that are run again to check a file were finished before.
        if options.progress and not (saved and saved.earlier):
            options.progress(tally.count)
    return Simulation(
        scenario,
        spec.patients,
        trials,
        options.seed,
        spec.alpha,
        target,
        tally.measures(),
        track,
        (*notes, *(saved.notes if saved else ())),
        resumed=saved.resumed if saved else 0,
    )


def _compiled(spec: TrialSpec, options: RunOptions) -> tuple[Plan, Chunks, Measurer, _Target]:
    """The trials' program takes longest, so it goes first. The rest is done while it compiles."""
    source = Simulated(spec.truth)
    plan = plan_for(
        spec.design,
        source,
        spec.patients,
        tuple(options.track),
        spec.stopping_rule,
        spec.analysis.reads_cells and not (options.metrics or options.adjusted),
        keeps_rows=spec.keeps_rows,
    )
    with ThreadPoolExecutor(1) as pool:

        @functools.cache
        def others() -> tuple[Future[_Target], Future[Measurer], Future[ModuleType]]:
            return (
                pool.submit(true_target, spec.design, spec.truth.params, spec.patients),
                pool.submit(Measurer, spec, plan.execution.lists_strata, options.metrics),
                pool.submit(importlib.import_module, "scipy.special"),
            )

        chunks = Chunks(
            spec.design,
            source,
            plan,
            trials=options.repeats_run_of or options.trials,
            seed=options.seed,
            precision=options.precision,
            chunk_size=options.chunk_size,
            threads=options.threads,
            once_traced=others,
        )
        solving, measuring, _ = others()
        target = solving.result()
        return plan, chunks, measuring.result(), target


def compile_side_by_side(specs: Sequence[TrialSpec], options: RunOptions) -> None:
    """Compile these trials' programs on all the cores, so that each run finds its own ready.

    A trial that cannot be compiled is left for its run, which raises the error in its place.
    """

    def compile_one(spec: TrialSpec) -> None:
        with contextlib.suppress(InputError, SolveError):
            _compiled(spec, options.checked(spec.patients))

    if usable_cores() > 1 and options.threads != 1:
        list(in_order(compile_one, ((spec,) for spec in specs), _MOST_COMPILED_AT_ONCE))


def numbers_in_a_block(spec: TrialSpec, checkpoints: int = 0) -> int:
    """About how many numbers each trial has while it is measured."""
    numbers = _measured_numbers(spec, checkpoints)
    numbers += spec.layout.response_model.rows_kept(spec.patients)
    if spec.keeps_rows:
        numbers += spec.patients * RowRecorder.width(spec.layout)
    return numbers


def _measured_numbers(spec: TrialSpec, checkpoints: int) -> int:
    """About how many numbers one trial's measures hold.

    It sets the size of a block, and so the order of the sums. Changing it changes the last bits of
    seeded results.
    """
    numbers = (spec.truth.params.mean.size + 2) * (4 + checkpoints) + 24
    numbers += spec.layout.continuous * (1 + QUANTILE_GROUPS * spec.layout.arms)
    if spec.stopping_rule is not None:
        numbers += 3 * len(spec.stopping_rule.counts) + 2 * spec.layout.arms
    return numbers
