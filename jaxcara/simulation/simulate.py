"""Simulate a design and summarize its trials."""

import dataclasses
import importlib
import os
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from jaxcara import checks
from jaxcara.engine.chunks import Chunks, in_order
from jaxcara.engine.programs import plan_for
from jaxcara.engine.recursion import Outcomes, outcomes, wants_exact
from jaxcara.engine.sources import Simulated
from jaxcara.engine.trial import TrialState
from jaxcara.errors import InputError, SolveError, warn_of
from jaxcara.inference.method import Method, settings_of
from jaxcara.model.parameters import Floats, Parameters
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.procedures.procedure import (
    Procedure,
    checked_procedure,
    planned_outline,
    sized,
    stopping_rule_of,
)
from jaxcara.simulation.burn_in import burn_in_notes
from jaxcara.simulation.cautions import cautions
from jaxcara.simulation.characteristics import characteristics
from jaxcara.simulation.corrections import since_revision_0
from jaxcara.simulation.exact import Exact, exact_measures
from jaxcara.simulation.identity import identity_of
from jaxcara.simulation.listed import dense
from jaxcara.simulation.paths import path_measures
from jaxcara.simulation.results import Simulation
from jaxcara.simulation.saving import WITNESSES, SavedRun, witness_of
from jaxcara.simulation.stopping import look_notes, with_looks
from jaxcara.simulation.tally import Block, Tally, block_size, in_blocks, joined
from jaxcara.simulation.verdicts import Verdicts
from jaxcara.spec.protocol import Protocol
from jaxcara.targets.planning import Infeasible, is_finite_nearby, raise_failure, solved_on_host

_MOST_KEPT_BYTES = 2 * 2**30


def simulate(
    design: Procedure,
    scenario: Scenario,
    *,
    patients: int,
    trials: int = 1000,
    seed: int = 0,
    alpha: float = 0.05,
    analysis: Method | None = None,
    track: Iterable[int] = (),
    keep_trials: bool | Collection[str] = True,
    save: str | os.PathLike[str] | None = None,
    precision: str = "float64",
    chunk_size: int | None = None,
    threads: int | None = None,
    progress: Callable[[int], None] | None = None,
    exact: bool = False,
) -> Simulation:
    """Simulate trials of a design, on every core, device and host that JAX has.

    Trial i depends on `seed` and i alone, and designs run with one seed see the same patients.

    Args:
        design: One of `jc.procedures`.
        scenario: The truth to simulate.
        patients: The patients in each trial, or the most if the design has a monitor.
        trials: The number of trials.
        seed: A whole number from 0.
        alpha: The level of the test.
        analysis: One of `jc.analyses`. The default is `Automatic()`.
        track: Numbers of patients after which to measure the trial, for the `path_` measures.
        keep_trials: Whether to keep each trial's values, or the names of the measures to keep.
            Without them, memory does not grow.
        save: A file that keeps the progress. The same call goes on from it after a kill, or with
            more `trials`, to the result that one run would give.
        precision: "float64", or "float32" for the trials themselves. Summaries stay in float64.
        chunk_size: The trials in one batch on one device, taken in eights. It affects only speed
            and memory.
        threads: The batches run at once. The default is the number of cores.
        progress: Called now and then with the number of trials finished.
        exact: Whether to sum over every possible trial, with no Monte Carlo error. That needs two
            arms, a binary response, no covariates, up to 500 patients, and a procedure that
            depends on the counts alone. It keeps the statistic, or the measures that you name.

    Example:
        >>> scenario = jc.Scenario(mean={"new": 0.7, "control": 0.5}, response="binary")
        >>> result = jc.simulate(jc.procedures.Complete(), scenario, patients=200, trials=2000)
        >>> round(result.rejection_rate, 1), round(result.mean_response, 2)
        (0.8, 0.6)
    """
    result = unwarned(**locals())
    warn_of(result.warnings)
    return result


def unwarned(
    design: Procedure,
    scenario: Scenario,
    *,
    patients: int,
    trials: int,
    seed: int,
    alpha: float,
    analysis: Method | None,
    track: Iterable[int] = (),
    keep_trials: bool | Collection[str] = False,
    save: str | os.PathLike[str] | None = None,
    precision: str = "float64",
    chunk_size: int | None = None,
    threads: int | None = None,
    progress: Callable[[int], None] | None = None,
    exact: bool = False,
    recursions: dict[Procedure, Outcomes] | None = None,
) -> Simulation:
    """`simulate`, whose warnings only stand in the result.

    `recursions` keeps the last exact one, for this design's other scenarios in the same study.
    """
    given, recursions = design, {} if recursions is None else recursions
    design, scenario = checked_procedure(design), checked_scenario(scenario)
    patients = checks.whole("patients", patients, 1, checks.MAX_PATIENTS)
    scenario = with_looks(scenario, design).for_size(patients)
    truth = scenario.params
    trials = checks.whole("trials", trials, 1, checks.MAX_TRIALS)
    seed = checks.whole("seed", seed, 0, checks.MAX_SEED)
    alpha = checks.within("alpha", alpha, 0, 1, "()")
    if not isinstance(track, Iterable):
        raise InputError(f"track must be a list of numbers of patients, not {track!r}.")
    keep_trials = [keep_trials] if isinstance(keep_trials, str) else keep_trials
    steps = sorted({checks.whole("each of track", step, 1, patients) for step in track})
    design = sized(design.for_trial(truth), scenario.truth, patients)
    expected_counts = planned_outline(design, scenario.truth, patients)
    stopping_rule = stopping_rule_of(design, analysis, expected_counts, alpha)
    protocol, early = (
        Protocol.of(analysis, expected_counts, stopping_rule),
        [*look_notes(design, scenario.truth, patients), *burn_in_notes(design, truth, patients)],
    )
    if wants_exact(exact, design, [scenario.truth], patients, 0):
        if steps or save is not None or precision != "float64":
            raise InputError("exact results have no track, save or other precision.")
        named = keep_trials if isinstance(keep_trials, Collection) else ["statistic"] * keep_trials
        target, notes = true_target(design, truth, patients)
        if type(design).measures is not Procedure.measures:
            notes.append("The procedure's own measures are left out of exact results.")
        if given not in recursions:
            recursions.clear()
            threads = None if threads is None else checks.whole("threads", threads, 1, 4096)
            recursions[given] = outcomes(
                design, truth, patients, guesses=True, threads=threads, stopping_rule=stopping_rule
            )
        verdicts = Verdicts(protocol, scenario.truth, alpha)
        measures, chances = exact_measures(recursions[given], scenario.truth, verdicts, named)
        result = Exact(scenario, patients, 1, 0, alpha, target, measures, chances=chances)
        return _completed(result, protocol, early + notes)
    numbers = (truth.mean.size + 2) * (4 + len(steps)) + 24
    numbers += 0 if stopping_rule is None else 3 * len(stopping_rule.counts) + 2 * truth.layout.arms
    kept_bytes = 8 * trials * numbers
    if keep_trials is True and kept_bytes > _MOST_KEPT_BYTES:
        raise InputError(
            f"keeping {trials:,} trials would take {kept_bytes / 2**30:.1f} GiB; the limit is "
            f"{_MOST_KEPT_BYTES // 2**30} GiB. Pass keep_trials=False to keep only summaries."
        )

    # The target and the analyses compile, and SciPy loads, while the trials' program compiles.
    with ThreadPoolExecutor(1) as pool:
        aim = pool.submit(true_target, design, truth, patients)
        source = Simulated(scenario.truth)
        plan = plan_for(
            design, source, patients, steps, stopping_rule, protocol.analysis.reads_cells
        )
        compiling = pool.submit(Verdicts, protocol, scenario.truth, alpha, plan.lists_strata)
        pool.submit(importlib.import_module, "scipy.special")
        chunks = Chunks(
            design,
            source,
            plan,
            trials=trials,
            seed=seed,
            precision=precision,
            chunk_size=chunk_size,
            threads=threads,
        )
        (target, notes), verdicts = aim.result(), compiling.result()

    def measure(parts: list[TrialState]) -> Block:
        trials = joined(parts)
        found = characteristics(trials, scenario.truth, verdicts)
        return Block.of(found | path_measures(trials, design, scenario.truth), kept)

    def measured(start: int, stop: int) -> Iterator[Block]:
        blocks = ((parts,) for parts in in_blocks(chunks.run(start, stop), tally.block))
        return in_order(measure, blocks, chunks.threads, ahead=1)

    held = numbers + patients * truth.layout.family.is_censored
    if plan.lists_strata:
        held = 4 * truth.layout.arms * patients
    tally, kept, saved = Tally(block_size(held)), keep_trials, None
    if save is not None:
        settings = {
            "patients": patients,
            "seed": seed,
            "alpha": alpha,
            "track": steps,
            "precision": precision,
            **settings_of(protocol.analysis, truth.layout),
            "adjust": list(protocol.analysis.covariates),
            "monitoring": stopping_rule and stopping_rule.monitor.settings(),
        }
        witnesses = joined(list(chunks.run(0, WITNESSES)))
        first = characteristics(witnesses, scenario.truth, verdicts)
        first = {name: dense(values) for name, values in first.items()}
        first |= path_measures(witnesses, design, scenario.truth)
        identity = identity_of(design, scenario.truth, protocol)
        saved = SavedRun(Path(save), settings, identity, witness_of(scenario.truth, first))
        corrections = since_revision_0(design, scenario.truth, protocol, precision == "float32")
        tally, kept = saved.load(tally, trials, keep_trials, corrections)
    for block in measured(tally.count, trials):
        # Only whole blocks are saved, so that a longer run adds up in the same order.
        if saved:
            saved.save(tally, now=trials - tally.count < tally.block)
        tally.add(block, trials)
        # Trials that are run again to check a file were finished before.
        if progress and not (saved and saved.earlier):
            progress(tally.count)
        if saved:
            saved.compare(tally)
    if saved and trials % tally.block == 0:
        saved.save(tally, now=True)
    resumed, notes = (saved.resumed, notes + saved.notes) if saved else (0, notes)
    run = scenario, patients, trials, seed, alpha, target, tally.measures(), tuple(steps)
    return _completed(Simulation(*run, resumed=resumed), protocol, early + notes)


def _completed(result: Simulation, protocol: Protocol, notes: list[str]) -> Simulation:
    result = dataclasses.replace(result, analysis=protocol.analysis, withheld=protocol.withheld)
    if (stopping_rule := protocol.stopping_rule) is not None:
        result = dataclasses.replace(
            result, monitoring=stopping_rule.monitor, boundaries=stopping_rule.boundaries
        )
    return dataclasses.replace(result, warnings=(*notes, *cautions(result, protocol)))


def true_target(
    design: Procedure, truth: Parameters, patients: int
) -> tuple[Floats | None, list[str]]:
    """Solve at the truth first: a criterion that is not finite even near it is refused."""
    target = design.aim()
    if target is None:
        return None, []
    as_estimated = np.where(truth.populated, truth.prevalence, 0.5 / patients)
    params = truth.replace(prevalence=as_estimated)
    solution, notes = solved_on_host(target, params)
    try:
        raise_failure(solution, target, params)
    except (SolveError, Infeasible) as error:
        return None, [f"The target at the true parameters was not found: {error}"]
    except InputError:
        if not is_finite_nearby(target, params):
            raise
        return None, [
            "The target is undefined at the true parameters, so no true target is shown. It is "
            "defined at estimates near them, which the simulated trials follow."
        ]
    return np.asarray(solution.allocation), notes
