"""The most benefit that can be had at each efficiency."""

import dataclasses

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcara import checks
from jaxcara.errors import InputError, warn_of
from jaxcara.hints import Floats, Numbers
from jaxcara.inference.automatic import checked_analysis
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.inference.standard_tests import standard_tests
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario, parameters_of, truth_of
from jaxcara.optimize.solution import Solution
from jaxcara.procedures.complete import Complete
from jaxcara.sizing.applicability import tests_its_contrasts
from jaxcara.sizing.power import choose_power_model
from jaxcara.spec.trial_spec import checked_alpha
from jaxcara.targets.constraint import Constrained, constrained
from jaxcara.targets.planning import raise_failure
from jaxcara.targets.target import Criterion
from jaxcara.theory.limits import left_out
from jaxcara.theory.merits import merits
from jaxcara.tracing.compiling import run_once

MAX_POINTS = 1000
_COLUMNS = "efficiency", "weight", "allocation", "ethical_efficiency", "mean_response"


@dataclasses.dataclass(frozen=True)
class Frontier:
    """Allocations that no other beats in both benefit and efficiency. Points are the first axis.

    Attributes:
        efficiency: The inferential efficiency reached.
        weight: The ethical weight at which `compound` gives the same point.
        allocation: The shares, `[points, strata, arms]`.
        ethical_efficiency: As in `jc.criteria`.
        mean_response: The expected response of a patient in the trial.
        power: The large-sample power, if `patients` was given.
        warnings: The features of the scenario that it leaves out.
    """

    efficiency: Floats
    weight: Floats
    allocation: Floats
    ethical_efficiency: Floats
    mean_response: Floats
    power: Floats | None
    warnings: tuple[str, ...] = ()


def even_efficiencies(points: int) -> Floats:
    return 1 - np.arange(1, points + 1) / (points + 1)


def _points(
    target: Constrained, levels: Array, params: Parameters
) -> tuple[Solution, dict[str, Array]]:
    def point(efficiency: Array) -> tuple[Solution, dict[str, Array]]:
        solution, weight = target.replace(efficiency=efficiency).weighed(params)
        shares = solution.allocation
        found = merits(shares, params, target.information) | {
            "weight": weight,
            "allocation": shares,
        }
        return solution, found

    return jax.vmap(point)(levels)


def large_sample(analysis: Method, params: Parameters) -> Method:
    """The test that a very large trial would get. A frontier has no design to choose it by."""
    counts = ExpectedCounts(params.layout, 10**15)
    # In such a trial, at a fixed allocation, adjusting for the period costs no power.
    test = analysis._without_periods.for_trial(counts)
    if test._has_power_formula or test.reads_patient_rows:
        return test
    return standard_tests(params.layout).with_formula(test).for_trial(counts)


def frontier(
    scenario: Scenario | Parameters,
    information: str | Criterion = "D",
    *,
    efficiencies: ArrayLike | None = None,
    floor: Numbers | None = None,
    patients: int | None = None,
    alpha: float = 0.05,
    analysis: Method | None = None,
) -> Frontier:
    """Solve `jc.targets.constrained` at many efficiencies, in one batch.

    Args:
        scenario: The truth to plan for.
        information: As in `jc.targets.compound`.
        efficiencies: The default is 0.95, 0.90, and so on to 0.05.
        floor: As in `jc.targets.optimal`.
        patients: The size of the trial, for the power.
        alpha: The level of the test.
        analysis: As in `jc.simulate`.

    Example:
        >>> scenario = jc.Scenario(mean={"new": [1, 2, 2, 4], "control": 0})
        >>> points = jc.frontier(scenario, efficiencies=[0.95, 0.5, 0.25])
        >>> points.weight.round(3), points.ethical_efficiency.round(2)
        (array([0.356, 0.883, 0.969]), array([0.56, 0.72, 0.79]))
    """
    params = parameters_of(scenario)
    if params.layout.continuous:
        raise InputError(
            "a frontier is over strata, and a design on continuous covariates can pass it. In "
            "Python, take the frontier of scenario.reference_patients()."
        )
    levels = even_efficiencies(19) if efficiencies is None else efficiencies
    levels = np.atleast_1d(checks.within("efficiencies", levels, 0, 1, "()", max_ndim=1))
    if not 1 <= len(levels) <= MAX_POINTS:
        raise InputError(f"a frontier has from 1 to {MAX_POINTS:,} points, not {len(levels):,}.")
    model = choose_power_model(Complete(), params.layout, None)
    if patients is not None:
        patients = checks.whole("patients", patients, 1, checks.MAX_PATIENTS)
        scenario = model.scenario_at(scenario, patients)
        params = parameters_of(scenario)
    alpha, analysis = checked_alpha(alpha), checked_analysis(analysis)
    if params.layout.strata > checks.MAX_JOINT_STRATA:
        raise InputError(
            f"a frontier takes up to {checks.MAX_JOINT_STRATA:,} strata, not "
            f"{params.layout.strata:,}."
        )
    target = constrained(information, 0.5, floor=floor)
    solutions, found = run_once(_points, target, levels, params)
    for failed in np.flatnonzero(~solutions.converged):
        solution = jax.tree.map(lambda leaf, i=failed: leaf[i], solutions)
        raise_failure(solution, target.replace(efficiency=levels[failed]), params)
    columns, power = {name: np.asarray(found[name]) for name in _COLUMNS}, None
    if patients is not None:
        if not tests_its_contrasts(analysis):
            raise InputError(
                f"{type(analysis).__name__} decides in a way of its own, so no formula gives its "
                "power. Leave out patients or the analysis."
            )
        power = model.powers_at_shares(
            large_sample(analysis, params),
            columns["allocation"],
            truth_of(scenario),
            patients,
            alpha,
        )
    notes = warn_of(left_out(scenario, "missing responses"))
    return Frontier(**columns, power=power, warnings=notes)
