"""Drive given patients through a procedure, in the loop that simulates."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcara.engine import loop
from jaxcara.engine.programs import capacity_for
from jaxcara.engine.randomness import key_of
from jaxcara.engine.sources import Draws, Script, Source
from jaxcara.engine.trial import ARM, CONVERGED, PROBABILITIES, RESPONSE, STRATUM, Plan, Trial
from jaxcara.inference.monitoring.watch import Watch
from jaxcara.model.parameters import Parameters
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.compiling import run_once


class History(NamedTuple):
    """Patients in order of enrolment.

    An arm of -1 is yet to be drawn, and a response of NaN is not known. A response whose time is
    t is known to the patients from index t on.
    """

    strata: NDArray[np.int_]
    arms: NDArray[np.int_]
    responses: NDArray[np.float64]
    times: NDArray[np.floating]

    def script(self, params: Parameters, capacity: int) -> Script:
        def padded(values: Any, dtype: type) -> Any:
            return np.pad(np.asarray(values, dtype), (0, capacity - len(values)))

        whole = (padded(values, np.int32) for values in (self.strata, self.arms))
        return Script(params, *whole, padded(self.responses, float), padded(self.times, float))  # type: ignore[call-arg]


class Log(NamedTuple):
    """What happened to each patient, and the data at the end."""

    history: History
    probabilities: NDArray[np.float64]
    converged: NDArray[np.bool_]
    trial: Trial


def _logged(procedure: Procedure, source: Source, plan: Plan, key: Any, number: Any) -> Any:
    times = source.arrivals(Draws(key, number), np.arange(plan.capacity or 0, dtype=np.int32))  # type: ignore[arg-type]
    return loop.run(procedure, source, plan, key, number), times


def logged(
    procedure: Procedure,
    source: Source,
    patients: int,
    seed: int = 0,
    number: int = 0,
    watch: Watch | None = None,
    overruns: bool = False,
) -> Log:
    plan = Plan(
        np.int32(patients), capacity_for(patients), keeps_log=True, watch=watch, overruns=overruns
    )
    trial, times = run_once(_logged, procedure, source, plan, key_of(seed), np.uint32(number))
    patients = int(trial.data.assigned.sum())
    rows = trial.log[:patients]
    strata, arms = rows[:, STRATUM].astype(int), rows[:, ARM].astype(int)
    history = History(strata, arms, rows[:, RESPONSE], times[:patients])
    return Log(history, rows[:, PROBABILITIES:], rows[:, CONVERGED] > 0, trial)


def replay(
    procedure: Procedure,
    params: Parameters,
    history: History,
    seed: int = 0,
    watch: Watch | None = None,
) -> Log:
    patients = len(history.strata)
    return logged(
        procedure, history.script(params, capacity_for(patients)), patients, seed, 0, watch, True
    )
