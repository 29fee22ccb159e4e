"""Estimates and tests for a real trial."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcara import checks
from jaxcara.conduct.real_trial import Patients, checked_patients, impossible_note
from jaxcara.engine.chunks import Chunks
from jaxcara.engine.programs import plan_for
from jaxcara.engine.replay import replay
from jaxcara.errors import InputError, warn_of
from jaxcara.inference import statistics
from jaxcara.model.parameters import Floats
from jaxcara.procedures.procedure import Procedure, checked_procedure


class Effect(NamedTuple):
    """Each arm's difference from the last, along the last axis, with Wald's interval."""

    estimate: Floats
    low: Floats
    high: Floats


class Rerandomization(NamedTuple):
    """A re-randomization test, with the Monte Carlo error of its p-value.

    `undefined` counts the runs with no statistic, which is then taken as 0, and `unconverged` the
    solves that failed.
    """

    p_value: float
    error: float
    trials: int
    undefined: int
    unconverged: int


@dataclasses.dataclass(frozen=True)
class Analysis:
    """A real trial's results. What is undefined is NaN.

    Attributes:
        assigned: The patients, `[strata, arms]`.
        observed: Their known responses.
        estimates: The means of those.
        by_stratum: The effects in each stratum.
        overall: Their weighted mean, over strata that have a response on every arm.
        statistics: The chi-square of the "wald", "score" and "interaction" tests.
        p_values: Their large-sample p-values.
        impossible_rows: Assignments that the design could not have made.
    """

    assigned: Floats
    observed: Floats
    estimates: Floats
    by_stratum: Effect
    overall: Effect
    statistics: dict[str, float]
    p_values: dict[str, float]
    rerandomization: Rerandomization
    impossible_rows: list[int]
    warnings: tuple[str, ...]


def _rerandomize(
    design: Procedure,
    patients: Patients,
    observed: float,
    trials: int,
    seed: int,
    progress: Callable[[int], None] | None,
) -> Rerandomization:
    history, params = (
        patients.history._replace(arms=np.full(len(patients), -1)),
        patients.trial.params,
    )
    plan = plan_for(design, history.script(params, len(patients)), len(patients))
    chunks = Chunks(
        design, history.script(params, plan.capacity or 0), plan, trials=trials, seed=seed
    )
    as_extreme = undefined = unconverged = finished = 0
    for chunk in chunks.run(0, trials):
        found = statistics.wald(chunk.data)
        # Equal tables must tie, whatever the order in which they were added up.
        as_extreme += (np.nan_to_num(found) >= observed * (1 - 1e-9) - 1e-12).sum()
        undefined += np.isnan(found).sum()
        unconverged += int(chunk.unconverged.sum())
        finished += len(found)
        if progress:
            progress(finished)
    p_value = float(1 + as_extreme) / (1 + trials)
    error = (p_value * (1 - p_value) / trials) ** 0.5
    return Rerandomization(p_value, error, trials, int(undefined), unconverged)


def analyze(
    design: Procedure,
    patients: Patients,
    *,
    trials: int = 10_000,
    seed: int = 0,
    alpha: float = 0.05,
    progress: Callable[[int], None] | None = None,
) -> Analysis:
    """Estimate the effects, and test them by running the actual design again and again.

    The re-randomization test keeps every patient's covariates, response and dates, and draws the
    arms anew. Its p-value is (1 + runs whose Wald statistic is at least the trial's) / (1 + runs).
    It is exact if no arm changes any patient's response or when it is known, even under a drift.

    Example:
        >>> import pandas
        >>> table = pandas.DataFrame({"arm": ["a", "b"] * 4, "response": [9, 1, 8, 2, 7, 0, 9, 3]})
        >>> patients = jc.read_patients(table, jc.Scenario({"a": 0, "b": 0}))
        >>> result = jc.analyze(jc.procedures.PermutedBlock(2), patients)
        >>> result.overall.estimate, round(result.rerandomization.p_value, 1)  # 2 of 16 orders
        (array([6.75]), 0.1)
    """
    from scipy.special import chdtrc

    design, params = checked_procedure(design), checked_patients(patients).trial.params
    trials = checks.whole("trials", trials, 1, checks.MAX_TRIALS)
    seed = checks.whole("seed", seed, 0, checks.MAX_SEED)
    alpha = checks.within("alpha", alpha, 0, 1, "()")
    if np.isnan(patients.history.responses).all():
        raise InputError("no patient has a response yet, so there is nothing to analyze.")
    design.check(params)
    log = replay(design, params, patients.history)
    data = log.trial.data
    estimates = statistics.cell_means(data)
    is_complete = (data.observed > 0).all(axis=1)
    mean, variance = statistics.cell_estimates(data)
    by_stratum = statistics.interval(np.where(data.observed > 0, mean, np.nan), variance, alpha)
    overall = statistics.interval(*statistics.arm_estimates(data), alpha)
    tests = {
        "wald": (statistics.wald(data), params.layout.arms - 1),
        "score": (statistics.score(data), params.layout.arms - 1),
        "interaction": statistics.interaction(data),
    }
    wald = float(tests["wald"][0])
    test = _rerandomize(design, patients, float(np.nan_to_num(wald)), trials, seed, progress)

    impossible = patients.impossible_rows(log.probabilities)
    notes = impossible_note(patients, impossible)
    notes += ["The re-randomization test assumes that the design was followed."] * bool(impossible)
    if pending := int((data.assigned - data.observed).sum()):
        notes.append(f"{pending:,} of the patients have no response, and are not in the estimates.")
    if np.isnan(wald):
        notes.append(
            "Wald's statistic is undefined: no stratum saw every arm, or no response varied."
        )
    elif left_out := int(data.observed[~is_complete].sum()):
        notes.append(
            f"{left_out:,} responses are left out of the overall effect: their strata lack an arm."
        )
    if test.unconverged:
        notes.append(f"{test.unconverged:,} solves failed in the re-randomized trials.")
    return Analysis(
        data.assigned,  # type: ignore[arg-type]
        data.observed,  # type: ignore[arg-type]
        estimates,
        Effect(estimates[:, :-1] - estimates[:, -1:], *by_stratum),
        Effect(statistics.overall_effect(data), *overall),
        {name: float(value) for name, (value, _) in tests.items()},
        {name: float(chdtrc(df, np.clip(value, 0, None))) for name, (value, df) in tests.items()},
        test,
        impossible,
        warn_of(notes),
    )
