"""Drive given patients through a procedure, in the loop that simulates."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from jaxcara.engine import loop
from jaxcara.engine.programs import capacity_for
from jaxcara.engine.randomness import key_of
from jaxcara.engine.sources import Draws, Script, Source
from jaxcara.engine.trial import ARM, CONVERGED, PROBABILITIES, RESPONSE, STRATUM, Plan, TrialState
from jaxcara.model.parameters import Parameters
from jaxcara.model.survival.censoring import signed
from jaxcara.monitoring.stopping_rule import StoppingRule
from jaxcara.procedures.procedure import Procedure
from jaxcara.tracing.compiling import run_once


class History(NamedTuple):
    """Patients in order of enrolment.

    An arm of -1 is yet to be drawn, and a response of NaN is not known. A response whose time is
    t is known to the patients from index t on. Survival times are `signed`, and their `times` are
    those of enrolment.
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
    """What happened to each patient, and the data at the end.

    `entries` and `dates` are the times of enrolment and of the responses, in `accrual`'s unit.
    """

    history: History
    probabilities: NDArray[np.float64]
    converged: NDArray[np.bool_]
    trial: TrialState
    entries: NDArray[np.float64]
    dates: NDArray[np.float64]


def _logged(procedure: Procedure, source: Source, plan: Plan, key: Any, number: Any) -> Any:
    draws, places = Draws(key, number), plan.capacity or 0
    times = source.arrivals(draws, jnp.arange(places, dtype=jnp.int32))
    trial = loop.run(procedure, source, plan, key, number)
    entries = source.entries(draws, places, plan.patients)
    return trial, times, entries, source.dates(times, entries)


def logged(
    procedure: Procedure,
    source: Source,
    patients: int,
    seed: int = 0,
    number: int = 0,
    stopping_rule: StoppingRule | None = None,
    overruns: bool = False,
) -> Log:
    plan = Plan(
        np.int32(patients),
        capacity_for(patients),
        keeps_log=True,
        stopping_rule=stopping_rule,
        overruns=overruns,
    )
    trial, times, entries, dates = run_once(
        _logged, procedure, source, plan, key_of(seed), np.uint32(number)
    )
    patients = int(trial.data.assigned.sum())
    rows = trial.log[:patients]
    strata, arms = rows[:, STRATUM].astype(int), rows[:, ARM].astype(int)
    history = History(strata, arms, rows[:, RESPONSE], times[:patients])
    if (seen := trial.data.follow_up) is not None:
        responses = signed(seen.time, seen.event)[:patients]
        history = history._replace(responses=responses, times=entries[:patients])
    chances, converged = rows[:, PROBABILITIES:], rows[:, CONVERGED] > 0
    return Log(history, chances, converged, trial, entries[:patients], dates[:patients])


def replay(
    procedure: Procedure,
    params: Parameters,
    history: History,
    seed: int = 0,
    stopping_rule: StoppingRule | None = None,
) -> Log:
    patients = len(history.strata)
    return logged(
        procedure,
        history.script(params, capacity_for(patients)),
        patients,
        seed,
        0,
        stopping_rule,
        True,
    )
