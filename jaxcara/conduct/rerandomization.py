"""Test a real trial by running its design again and again on its own patients."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxcara.conduct.real_spec import RealTrialSpec
from jaxcara.engine.chunks import Chunks
from jaxcara.engine.compiled_analysis import CompiledAnalysis
from jaxcara.engine.planner import plan_for
from jaxcara.hints import Values
from jaxcara.inference.intervals import rate_error
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData
from jaxcara.monitoring.stopping_rule import MonitorState, StoppingRule


class Rerandomization(NamedTuple):
    """A re-randomization test, with the Monte Carlo error of its p-value.

    `undefined` counts the runs with no statistic, which then ranks lowest, and `unconverged` the
    solves that failed.
    """

    p_value: float
    error: float
    trials: int
    undefined: int
    unconverged: int


NOT_RUN = Rerandomization(np.nan, np.nan, 0, 0, 0)

# The look at which a trial rejects, or 0 if it has no monitor, and its statistic.
Rank = tuple[int | Values, Values]


def _statistic(data: TrialData, analysis: Method) -> Array:
    return analysis.evidence(data).statistic


def stagewise_rank(state: MonitorState) -> Rank:
    """The look at which a monitored trial first rejects, and its largest statistic there."""
    return state.first_rejection, np.nan_to_num(state.strength, neginf=np.nan)


def rerandomize(
    spec: RealTrialSpec,
    stopping_rule: StoppingRule | None,
    observed: Rank,
    trials: int,
    seed: int,
    progress: Callable[[int], None] | None,
) -> Rerandomization:
    """Count the runs that are at least as extreme as the trial.

    Runs are ranked by the look at which they reject, and then by their statistic. With a margin,
    every arm is taken to move each response by exactly that much.
    """
    design, analysis, history = spec.design, spec.analysis, spec.history
    params, count = spec.truth.params, spec.patients
    responses, shift = history.responses, None
    if analysis.margin is not None:
        shift = analysis.null_difference(params.layout)
        responses = responses - shift * (history.arms < params.layout.arms - 1)
    history = history._replace(arms=np.full(count, -1), responses=responses)
    plan = plan_for(
        design,
        history.script(params, count),
        count,
        stopping_rule=stopping_rule,
        keeps_rows=spec.keeps_rows,
    )
    script = history.script(params, plan.rows).replace(shift=shift)
    chunks = Chunks(design, script, plan, trials=trials, seed=seed)
    statistic = None
    if stopping_rule is None:
        statistic = CompiledAnalysis(
            _statistic, params, count, analysis, keeps_rows=spec.keeps_rows
        )
    own_look, own = observed
    # Equal tables must tie, whatever the order in which they were added up.
    least = analysis.ranked(own) - 1e-9 * abs(np.nan_to_num(own)) - 1e-12
    as_extreme = undefined = unconverged = finished = 0
    for chunk in chunks.run(0, trials):
        rank: Rank = (0, statistic(chunk.data)) if statistic else stagewise_rank(chunk.decisions)
        look, found = rank
        is_as_large = analysis.ranked(found) >= least
        as_extreme += int(((look < own_look) | ((look == own_look) & is_as_large)).sum())
        undefined += np.isnan(found).sum()
        unconverged += int(chunk.unconverged.sum())
        finished += len(found)
        if progress:
            progress(finished)
    p_value = float(1 + as_extreme) / (1 + trials)
    error = rate_error(p_value, trials)
    return Rerandomization(p_value, error, trials, int(undefined), unconverged)
