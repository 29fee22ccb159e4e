"""The next patient of a real trial: each arm's probability, and the draw."""

import dataclasses
import hashlib
import hmac
from collections.abc import Iterator, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.conduct.interim_notes import ending, overruling
from jaxcara.conduct.patients import (
    Patients,
    earlier_form_note,
    impossible_note,
    real_trial_spec,
)
from jaxcara.engine import loop
from jaxcara.engine.plan import Plan, capacity_for
from jaxcara.engine.planner import logged_plan
from jaxcara.engine.randomness import key_of
from jaxcara.engine.recorders import PROBABILITIES, PatientLog
from jaxcara.engine.replay import Newcomer
from jaxcara.engine.result import FinishedTrial
from jaxcara.engine.sources import Script
from jaxcara.engine.trial import checked_choice, is_distribution
from jaxcara.errors import InputError, unknown, warn_of
from jaxcara.hints import Bools, Floats, Values
from jaxcara.inference.method import Method
from jaxcara.model.continuous.inputs import is_far_out
from jaxcara.model.data import cell_means
from jaxcara.model.imputation import by_running_mean
from jaxcara.model.labels import is_missing, label_key, number_of
from jaxcara.model.patient import Patient
from jaxcara.model.scenario import Scenario
from jaxcara.procedures.model_coin import PENALIZED_FITS
from jaxcara.procedures.procedure import Choice, Procedure
from jaxcara.procedures.remaining import target_over_remaining
from jaxcara.tracing.compiling import run_once

_SHORTEST_SAFE_KEY = 16


@dataclasses.dataclass(frozen=True)
class NextPatient:
    """The next patient's probabilities, and what lies behind them. Tables are `[strata, arms]`.

    Attributes:
        position: The patient's number, from 1.
        stratum: The patient's stratum, and any continuous covariates.
        probabilities: One for each arm.
        arm: The arm drawn, if a key was given.
        assigned: The patients so far.
        observed: The responses that the design has taken in, or the events.
        estimates: The means as the design estimates them, or else the cells' own.
        target: The design's target at its estimates, if it makes any.
        impossible_rows: Earlier assignments that the design could not have made.
        active: Whether each arm is still in the trial.
        exposure: For survival times, the time at risk.
    """

    position: int
    stratum: str
    probabilities: Floats
    arm: str | None
    assigned: Floats
    observed: Floats
    estimates: Floats
    target: Floats | None
    impossible_rows: list[int]
    warnings: tuple[str, ...]
    active: Bools | None = None
    exposure: Values | None = None


def _replay_and_choose(
    design: Procedure, script: Script, plan: Plan
) -> tuple[FinishedTrial, Choice, tuple[Array, Array, Array] | None]:
    """Also give the design's estimated means, its target there, and whether that was solved."""
    trial = loop.run(design, script, plan, key_of(0), np.uint32(0))  # type: ignore[arg-type]
    number = jnp.asarray(plan.patients)
    values = None if script.covariates is None else script.covariates[number]
    patient = Patient(script.strata[number], number, values)
    choice, target = checked_choice(design, trial.state, trial.data, patient), design.aim()
    if target is None or (params := design._current_estimates(choice.state, trial.data)) is None:
        return trial, choice, None
    start = target.neutral(params.layout)
    solved = target_over_remaining(target, params, start, trial.data.active)
    return trial, choice, (params.mean, *solved)


def _value_of(name: str, given: Mapping[str, str]) -> float:
    """The patient's continuous covariate, or NaN if it is given as missing."""
    if name not in given:
        raise InputError(
            f"the patient's {name} is not given. Give a number, or NA if it is missing."
        )
    key = label_key(given[name])
    value = np.nan if is_missing(key) or key == "none" else number_of(key)
    if value is None or abs(value) > checks.MAX_MAGNITUDE:
        raise InputError(f"the patient's {name} must be a number, not {given[name]!r}.")
    if "," in given[name]:
        raise InputError(f"write the patient's {name} with a decimal point, and with no comma.")
    # A label's key is rounded, and a replay must see just the number that the table will have.
    return value if np.isnan(value) or not given[name].isascii() else float(given[name])


def _newcomer(patients: Patients, covariates: Mapping[str, object]) -> Newcomer:
    trial = patients.trial
    names = {label_key(name): name for name in trial.covariate_names}
    given = {}
    for name, level in covariates.items():
        if not names:
            raise InputError(f"the trial has no covariates, but the patient has {name!r}.")
        if label_key(name) not in names:
            raise InputError(unknown("covariate", name, trial.covariate_names))
        given[names[label_key(name)]] = str(level)
    values = np.array([_value_of(name, given) for name in trial.continuous])
    if patients.history.covariates is not None:
        # A missing value gets the band of the number that stands in for it.
        filled = by_running_mean(np.vstack([patients.history.covariates, values]))[-1]
        given |= zip(trial.continuous, map(repr, filled.tolist()), strict=True)
    stratum = 0
    for name, levels in trial.covariates.items():
        if name not in given:
            raise InputError(
                f"the patient's {name} is not given. Choose from: {', '.join(levels)}."
            )
        stratum = stratum * len(levels) + trial.levels(name).index(given[name])
    return Newcomer(stratum, values)


def _unlikely_values(patients: Patients, newcomer: Newcomer) -> Iterator[str]:
    if (earlier := patients.history.covariates) is None:
        return
    for name, value, others in zip(
        patients.trial.continuous, newcomer.covariates, earlier.T, strict=True
    ):
        if is_far_out(value, others):
            yield f"The patient's {name}, {value:.12g}, lies far from all earlier ones. Check it."


def _in_words(trial: Scenario, newcomer: Newcomer) -> str:
    pairs = zip(trial.continuous, newcomer.covariates, strict=True)
    values = [f"{name}={'missing' if np.isnan(x) else f'{x:.12g}'}" for name, x in pairs]
    return ", ".join(
        [trial.strata[newcomer.stratum], *values] if trial.covariates or not values else values
    )


def secret_draw(key: str | bytes, position: int, probabilities: Floats) -> int:
    """The arm whose stretch of the unit interval holds HMAC-SHA256(key, "jaxcara patient N")."""
    secret = key.encode() if isinstance(key, str) else key
    digest = hmac.digest(secret, f"jaxcara patient {position}".encode(), hashlib.sha256)
    level = (int.from_bytes(digest[:8], "big") >> 11) / 2**53
    edges = np.cumsum(probabilities)
    return int((level * edges[-1] >= edges[:-1]).sum())


def next_patient(
    design: Procedure,
    patients: Patients,
    covariates: Mapping[str, object] | None = None,
    *,
    key: str | bytes | None = None,
    alpha: float = 0.05,
    analysis: Method | None = None,
) -> NextPatient:
    """Replay a trial so far through its design, and give the next patient's probabilities.

    This is not a validated randomization system. It keeps no record, and hides nothing from
    whoever holds the table and the key.

    Args:
        design: The trial's procedure.
        patients: From `jc.read_patients`.
        covariates: The new patient's level or value of each covariate. A missing value is None.
        key: A secret, with which the arm is drawn too: the same for the same key and position.
        alpha: The level, for a design with a monitor. Its looks are held as planned, an arm that
            has left gets no patient, and a trial that it has ended is refused.
        analysis: The same for the test, as in `simulate`.

    Example:
        >>> import pandas
        >>> trial = jc.Scenario({"new": 0, "control": 0})
        >>> table = pandas.DataFrame({"arm": ["new"], "response": [1.2]})
        >>> patients = jc.read_patients(table, trial)
        >>> jc.next_patient(jc.procedures.Efron(0.75), patients).probabilities
        array([0.25, 0.75])
    """
    spec = real_trial_spec(design, patients, analysis, alpha)
    design, trial = spec.design, patients.trial
    if key is not None and (not isinstance(key, str | bytes) or not key):
        raise InputError("the key must be text, and not empty.")
    newcomer, count = _newcomer(patients, covariates or {}), len(patients)
    stopping_rule = spec.stopping_rule
    script = patients.history.script(trial.params, capacity_for(count + 1), newcomer)
    plan = logged_plan(
        design,
        script,
        count,
        stopping_rule,
        goes_on=True,
        overruns=True,
        keeps_rows=spec.keeps_rows,
    )
    replayed, choice, estimated = run_once(_replay_and_choose, design, script, plan)
    data, state = replayed.data, replayed.monitor_state
    probabilities = np.asarray(choice.probabilities)
    if stopping_rule is not None and state is not None and not state.goes_on:
        raise InputError(
            f"{ending(state, stopping_rule)}, so there is no next patient. See analyze."
            + overruling(state, stopping_rule)
        )
    active = np.ones(len(trial.arms), bool) if data.active is None else np.asarray(data.active)
    if not is_distribution(probabilities):
        raise InputError("the design's probabilities are NaN, are negative or do not sum to 1.")

    past = np.asarray(PatientLog.of(replayed))[:count, PROBABILITIES:]
    impossible = patients.impossible_rows(past)
    notes = impossible_note(patients, impossible) + earlier_form_note(design, patients, past)
    notes += _unlikely_values(patients, newcomer)
    if not choice.converged:
        notes.append(
            "The target was not solved at these estimates, so equal allocation is used in its "
            "place."
        )
    before, after = (
        (design.measures(each).get(PENALIZED_FITS) for each in (replayed.state, choice.state))
        if design._fits_responses
        else (0, 0)
    )
    if before != after:
        notes.append("The maximum-likelihood estimate does not exist yet, so it is penalized.")
    if key is not None and len(key) < _SHORTEST_SAFE_KEY:
        notes.append(
            f"A key of under {_SHORTEST_SAFE_KEY} characters could be guessed from past draws."
        )
    estimates, target, is_solved = estimated or (cell_means(data), None, False)
    return NextPatient(
        count + 1,
        _in_words(trial, newcomer),
        probabilities,
        None if key is None else trial.arms[secret_draw(key, count + 1, probabilities)],
        np.asarray(data.assigned),
        np.asarray(data.observed),
        np.asarray(estimates),
        np.asarray(target) if np.all(is_solved) else None,
        impossible,
        warn_of(notes),
        active,
        data.exposure,
    )
