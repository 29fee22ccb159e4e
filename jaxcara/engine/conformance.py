"""The check that every procedure must pass."""

import numpy as np

from jaxcara.engine.replay import History, Log, replay
from jaxcara.engine.timing import timing_of
from jaxcara.engine.trial import is_distribution
from jaxcara.errors import InputError
from jaxcara.hints import Bools
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.procedures.procedure import Procedure, checked_procedure

_PATIENTS = 60


def check_procedure(
    design: Procedure, scenario: Scenario | None = None, *, swapped: Procedure | None = None
) -> None:
    """Drive a procedure through ordinary and awkward trials, and raise if it misbehaves.

    Probabilities must be finite and sum to one, also when responses are all alike, late or
    missing. The state must keep its shapes and types. In a two-arm trial, swapping the arms must
    swap the probabilities.

    Args:
        design: The procedure.
        scenario: The kind of trial. The default has two arms, a binary response and four strata.
        swapped: The design with the settings of its two arms swapped, if they differ by arm.

    Raises:
        AssertionError: With the rule that was broken, and the patient.

    Example:
        >>> jc.check_procedure(jc.procedures.PocockSimon(0.8))
    """
    if scenario is None:
        scenario = Scenario(
            0.5, response="binary", arms=["a", "b"], covariates={"x": [0, 1], "y": [0, 1]}
        )
    design, params = checked_procedure(design), checked_scenario(scenario).params
    design = design.for_trial(params).for_size(_PATIENTS)
    for name, history in _histories(params).items():
        found = _valid(design, params, history, name)
        if params.layout.arms == 2:
            mirror = found.history._replace(arms=1 - found.history.arms)
            other = _valid(
                swapped.for_trial(params).for_size(_PATIENTS) if swapped else design,
                params.replace(cost=params.cost[::-1]),
                mirror,
                name,
            )
            # The tolerance allows for the error of the solves on both sides.
            gaps = abs(other.probabilities[:, ::-1] - found.probabilities).max(axis=1)
            _require(gaps < 1e-5, f"with {name}, swapping the arms does not swap the probabilities")


def _histories(params: Parameters) -> dict[str, History]:
    rng, family = np.random.default_rng(0), params.layout.family
    counts = np.minimum(rng.poisson(min(2, 0.7 * family.highest), _PATIENTS), family.highest)
    varied = counts if family.is_count else rng.exponential(1, _PATIENTS).clip(0, family.highest)
    patients = np.arange(_PATIENTS)
    strata = rng.integers(0, params.layout.strata, _PATIENTS)
    usual = History(strata, np.full(_PATIENTS, -1), varied, patients + 1.0)
    histories = {
        "ordinary responses": usual,
        "late responses": usual._replace(times=usual.times + rng.exponential(8, _PATIENTS)),
        "missing responses": usual._replace(responses=np.where(patients % 3, varied, np.nan)),
        "no responses": usual._replace(responses=varied + np.nan),
        "responses that are all 1": usual._replace(responses=np.ones(_PATIENTS)),
        "patients in one stratum": usual._replace(strata=0 * strata),
        "censored times": usual._replace(responses=np.where(patients % 3, 9, -9) * varied),
        "responses that are all 0": usual._replace(responses=np.zeros(_PATIENTS)),
    }
    for name in timing_of(params.layout).impossible_histories(family):
        del histories[name]
    return histories


def _valid(design: Procedure, params: Parameters, history: History, name: str) -> Log:
    try:
        found = replay(design, params, history)
    except InputError as error:
        raise AssertionError(str(error)) from error
    is_valid = is_distribution(found.probabilities)
    _require(is_valid, f"with {name}, the probabilities are NaN, are negative or do not sum to 1")
    return found


def _require(holds: Bools, complaint: str) -> None:
    if not holds.all():
        raise AssertionError(f"{complaint}, first for patient {holds.argmin() + 1}.")
