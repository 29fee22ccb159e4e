"""One trial as a pure function, for the user's own transformations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxcara import checks
from jaxcara.engine import loop
from jaxcara.engine.planner import logged_plan
from jaxcara.engine.randomness import key_of
from jaxcara.engine.recorders import CONVERGED, PROBABILITIES, RESPONSE, PatientLog, log_columns
from jaxcara.engine.sources import Simulated
from jaxcara.engine.timing import timing_of
from jaxcara.errors import InputError
from jaxcara.inference.method import Method
from jaxcara.model.data import TrialData
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, truth_of
from jaxcara.monitoring.stopping_rule import MonitorState
from jaxcara.procedures.procedure import Procedure
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.tracing.pytrees import is_traced
from jaxcara.tracing.reverse import reversible
from jaxcara.tracing.settings import own_rules


class TrialRun(NamedTuple):
    """A simulated trial. All but `data` and `valid` have an entry for each patient.

    Attributes:
        data: The counts and moments at the end, which any of `jc.analyses` takes. With continuous
            covariates, `data.patients.covariates` has their values.
        strata: The patients' strata.
        arms: Their arms.
        responses: Their responses, or NaN for one that never came. Survival times are as at
            the trial's end, and `data.follow_up.event` says which are complete.
        probabilities: Those from which each arm was drawn, `[patients, arms]`.
        converged: False where they are a fallback, because a solve failed.
        valid: False if any of them were NaN, were negative or did not sum to 1.
        standing: With a monitor: its last `look`, the patients `enrolled`, and by arm its `wins`
            and those `dropped`. Past the enrolled, strata and arms are -1, and numbers are NaN.
    """

    data: TrialData
    strata: Array
    arms: Array
    responses: Array
    probabilities: Array
    converged: Array
    valid: Array
    standing: MonitorState | None = None


def _key(seed: int | Array) -> Array:
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if jnp.shape(seed) == (2,) and jnp.result_type(seed) == jnp.uint32:
        return jnp.asarray(seed)
    if is_traced(seed):
        raise InputError("a traced seed must be one jax.random.key. Or vary trial in its place.")
    return jnp.asarray(key_of(checks.whole("seed", seed, 0, checks.MAX_SEED)))


@own_rules()
def run_trial(
    design: Procedure,
    scenario: Scenario | Parameters,
    *,
    patients: int,
    seed: int | Array = 0,
    trial: int | Array = 0,
    alpha: float = 0.05,
    analysis: Method | None = None,
) -> TrialRun:
    """Simulate one trial, under your own `jit`, `vmap` and `grad`, and in your precision.

    It is the trial of that number in `simulate`, which is far faster for many of them. The design,
    the parameters, `seed` and `trial` can all be traced. Settings are checked only if they are not.
    A derivative holds each patient's stratum and arm fixed, as a likelihood-ratio gradient needs.

    Args:
        design: One of `jc.procedures`.
        scenario: The truth, or its `params`.
        patients: The size of the trial.
        seed: A whole number from 0, or a `jax.random.key`.
        trial: The trial's number, from 0.
        alpha: The level, for a design with a monitor. Such a design cannot be traced.
        analysis: The same for the test, as in `simulate`.

    Example:
        >>> design, scenario = jc.procedures.PermutedBlock(4), jc.Scenario([[3, 0]])
        >>> def rejects(i):
        ...     run = jc.run_trial(design, scenario, patients=40, trial=i)
        ...     return jc.analyses.Wald()(run.data).rejects
        >>> bool(jax.vmap(rejects)(jnp.arange(10)).all())
        True
    """
    spec = TrialSpec.of_traceable(design, truth_of(scenario), patients, analysis, alpha)
    if not (is_traced(trial) or isinstance(trial, jax.Array)):
        trial = checks.whole("trial", trial, 0, 2**32 - 1)
    parts = spec.design, Simulated(spec.truth), spec.stopping_rule
    design, source, stopping_rule = jax.tree.map(jnp.asarray, parts)
    plan = logged_plan(design, source, spec.patients, stopping_rule, keeps_rows=spec.keeps_rows)
    key, number = _key(seed), jnp.asarray(trial, jnp.uint32)
    done = reversible(lambda: loop.run(design, source, plan, key, number))

    log = PatientLog.of(done).at[:, RESPONSE].set(timing_of(spec.layout).responses(done))
    # The log goes on past a stop, with patients who never enrolled.
    is_enrolled = jnp.arange(spec.patients)[:, None] < done.data.assigned.sum()
    nobody = jnp.full(log.shape[1], jnp.nan).at[:RESPONSE].set(-1).at[CONVERGED].set(1)
    log = jnp.where(is_enrolled, log[: spec.patients], nobody)
    return TrialRun(
        done.data.replace(planned=spec.planned_size),
        *log_columns(log),
        probabilities=log[:, PROBABILITIES:],
        converged=log[:, CONVERGED] > 0,
        valid=done.invalid == 0,
        standing=done.monitor_state,
    )
