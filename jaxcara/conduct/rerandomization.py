"""Test a real trial by running its design again and again on its own patients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcara.conduct.patients import Patients
from jaxcara.engine.chunks import Chunks
from jaxcara.engine.finished import Finished
from jaxcara.engine.programs import plan_for
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.procedures.procedure import Procedure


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


def _statistic(data: TrialData, analysis: Method) -> Any:
    return analysis.evidence(data).statistic


def rerandomize(
    design: Procedure,
    analysis: Method,
    patients: Patients,
    observed: Any,
    trials: int,
    seed: int,
    progress: Callable[[int], None] | None,
    stopping_rule: StoppingRule | None = None,
) -> Rerandomization:
    """With a margin, every arm is taken to move each response by just that much.

    `observed` is the trial's statistic or, with a `watch`, its standing. Runs are then ranked stage
    by stage: by the look at which they reject, and then by their largest statistic.
    """
    history, params, count = patients.history, patients.trial.params, len(patients)
    shift = None if analysis.margin is None else analysis.null_difference(params.layout)
    responses = history.responses
    if shift is not None:
        responses = responses - shift * (history.arms < params.layout.arms - 1)
    history = history._replace(arms=np.full(count, -1), responses=responses)
    plan = plan_for(design, history.script(params, count), count, stopping_rule=stopping_rule)
    script = history.script(params, plan.capacity or 0).replace(shift=shift)
    chunks = Chunks(design, script, plan, trials=trials, seed=seed)
    if stopping_rule is None:
        statistic = Finished(_statistic, params, count, analysis)
    else:
        look, observed = observed.first_rejection, np.nan_to_num(observed.strength, neginf=np.nan)
    # Equal tables must tie, whatever the order in which they were added up.
    least = analysis.ranked(observed) - 1e-9 * abs(np.nan_to_num(observed)) - 1e-12
    as_extreme = undefined = unconverged = finished = 0
    for chunk in chunks.run(0, trials):
        if stopping_rule is None:
            found = statistic(chunk.data)
            as_extreme += (analysis.ranked(found) >= least).sum()
        else:
            found, own = (
                np.nan_to_num(chunk.monitor_state.strength, neginf=np.nan),
                chunk.monitor_state.first_rejection,
            )
            as_extreme += ((own < look) | ((own == look) & (analysis.ranked(found) >= least))).sum()
        undefined += np.isnan(found).sum()
        unconverged += int(chunk.unconverged.sum())
        finished += len(found)
        if progress:
            progress(finished)
    p_value = float(1 + as_extreme) / (1 + trials)
    error = (p_value * (1 - p_value) / trials) ** 0.5
    return Rerandomization(p_value, error, trials, int(undefined), unconverged)
