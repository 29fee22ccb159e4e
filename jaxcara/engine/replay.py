"""Run one trial and keep its log. Given patients go through the same loop as simulated ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from jaxcara.engine import loop
from jaxcara.engine.plan import Plan, capacity_for
from jaxcara.engine.planner import logged_plan
from jaxcara.engine.randomness import Draws, key_of
from jaxcara.engine.recorders import PROBABILITIES, PatientLog, log_columns
from jaxcara.engine.result import FinishedTrial
from jaxcara.engine.sources import Script, Source
from jaxcara.engine.timing import timing_of
from jaxcara.hints import Floats
from jaxcara.model.imputation import by_running_mean
from jaxcara.model.parameters import Parameters
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.compiling import run_once


class Newcomer(NamedTuple):
    """The next patient's stratum, and any continuous covariates, with NaN for a missing one."""

    stratum: int
    covariates: Floats


class History(NamedTuple):
    """Patients in order of enrolment.

    Attributes:
        strata: Their strata.
        arms: Their arms, or -1 for one that is yet to be drawn.
        responses: Their responses, or NaN for one that is not known. Survival times are `signed`.
        times: A response whose time is t is known to the patients from index t on. For survival
            times, these are the dates of enrolment.
        covariates: Their continuous covariates, with NaN for a missing value, or None if the trial
            has none.
    """

    strata: NDArray[np.int_]
    arms: NDArray[np.int_]
    responses: Floats
    times: NDArray[np.floating]
    covariates: Floats | None = None

    def script(self, params: Parameters, capacity: int, newcomer: Newcomer | None = None) -> Script:
        """These patients as a source, in arrays of the plan's capacity.

        A `newcomer` goes in the next row.
        """
        columns: list[np.ndarray | None] = [
            np.asarray(values).astype(dtype)
            for values, dtype in zip(self[:4], [np.int32, np.int32, float, float], strict=True)
        ]
        if newcomer is not None:
            columns[0] = np.append(self.strata, newcomer.stratum).astype(np.int32)
        if (values := self.covariates) is not None:
            values = values if newcomer is None else np.vstack([values, newcomer.covariates])
            columns += by_running_mean(values), np.isnan(values) if np.isnan(values).any() else None

        def padded(values: np.ndarray) -> np.ndarray:
            return np.pad(values, [(0, capacity - len(values)), *[(0, 0)] * (values.ndim - 1)])

        return Script(params, *jax.tree.map(padded, columns))


class Log(NamedTuple):
    """What happened to each patient who enrolled, and the trial at its end.

    Attributes:
        history: The patients.
        probabilities: Those that the procedure gave each patient, `[patients, arms]`.
        trial: The finished trial, with a `LookHistory` if it has a monitor.
        entries: The dates of enrolment, in the unit of time of `accrual`.
        dates: Those at which the responses arrived.
    """

    history: History
    probabilities: Floats
    trial: FinishedTrial
    entries: Floats
    dates: Floats


def _run_with_times(
    procedure: Procedure, source: Source, plan: Plan, key: Array, number: Array
) -> tuple[FinishedTrial, tuple[Array, Array, Array]]:
    draws = Draws(key, number)
    arrivals = source.arrivals(draws, jnp.arange(plan.rows, dtype=jnp.int32))
    trial = loop.run(procedure, source, plan, key, number)
    entries = source.entries(draws, plan.rows, plan.patients)
    return trial, (arrivals, entries, source.dates(arrivals, entries))


def logged(
    procedure: Procedure,
    source: Source,
    patients: int,
    seed: int = 0,
    number: int = 0,
    stopping_rule: StoppingRule | None = None,
    overruns: bool = False,
    keeps_rows: bool = False,
) -> Log:
    """Run the trial that has this number under this seed."""
    plan = logged_plan(
        procedure, source, patients, stopping_rule, overruns=overruns, keeps_rows=keeps_rows
    )
    trial, found = run_once(
        _run_with_times, procedure, source, plan, key_of(seed), np.uint32(number)
    )
    count = int(trial.data.assigned.sum())
    rows, arrivals, entries, dates = (
        np.asarray(each)[:count] for each in (PatientLog.of(trial), *found)
    )
    strata, arms, _ = log_columns(rows)
    responses, times = timing_of(source.params.layout).for_replay(trial, arrivals, entries)
    covariates = None
    if source.params.layout.continuous and trial.data.patients is not None:
        covariates = np.asarray(trial.data.patients.covariates)[:count]
    history = History(strata.astype(int), arms.astype(int), responses[:count], times, covariates)
    return Log(history, rows[:, PROBABILITIES:], trial, entries, dates)


def replay(
    procedure: Procedure,
    params: Parameters,
    history: History,
    stopping_rule: StoppingRule | None = None,
    keeps_rows: bool = False,
) -> Log:
    """Take all the given patients through a procedure, even past a look that stops the trial."""
    patients = len(history.strata)
    script = history.script(params, capacity_for(patients))
    return logged(
        procedure,
        script,
        patients,
        stopping_rule=stopping_rule,
        overruns=True,
        keeps_rows=keeps_rows,
    )
