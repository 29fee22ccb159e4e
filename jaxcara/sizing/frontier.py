"""The most benefit that can be had at each efficiency."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxcara import checks
from jaxcara.errors import InputError, warn_of
from jaxcara.hints import Numbers
from jaxcara.inference.automatic import checked_analysis
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model.parameters import Floats, Parameters
from jaxcara.model.scenario import Scenario, checked_scenario, parameters_of, truth_of
from jaxcara.model.survival.follow_up import NEEDS_ACCRUAL
from jaxcara.model.truth import Truth
from jaxcara.sizing.events import power_at
from jaxcara.sizing.formulas import tests_its_contrasts
from jaxcara.sizing.rejection import chance_to_miss, demand_of
from jaxcara.sizing.schoenfeld import event_signal
from jaxcara.sizing.signal import Population, Signal, signal
from jaxcara.targets.constraint import Constrained, constrained
from jaxcara.targets.planning import raise_failure
from jaxcara.targets.target import Criterion
from jaxcara.theory.limits import left_out
from jaxcara.theory.merits import merits
from jaxcara.tracing.compiling import run_once

MAX_POINTS = 1000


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
        warnings: What of the scenario it leaves out.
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


def _points(target: Constrained, levels: Array, params: Parameters) -> Any:
    def point(efficiency: Array) -> Any:
        solution, weight = target.replace(efficiency=efficiency).weighed(params)
        shares = solution.allocation
        found = merits(shares, params, target.information) | {
            "weight": weight,
            "allocation": shares,
        }
        return solution, found

    return jax.vmap(point)(levels)


def large_sample(analysis: Method, params: Parameters) -> Method:
    """With no design to judge, the test is the one that an endless trial would get."""
    return analysis.for_trial(ExpectedCounts(params.layout, 10**15))


def _signals(analysis: Method, allocations: Array, population: Population) -> Any:
    return jax.vmap(signal, (None, 0, None))(analysis, allocations, population)


def _powers(
    analysis: Method, allocations: Floats, truth: Truth, patients: int, alpha: float
) -> Floats:
    if not tests_its_contrasts(analysis):
        raise InputError(
            f"{type(analysis).__name__} decides in a way of its own, so no formula gives its "
            "power. Leave out patients or the analysis."
        )
    analysis = large_sample(analysis, truth.params)
    if (course := truth.course) is not None:
        if truth.schedule is None:
            raise InputError(NEEDS_ACCRUAL)
        ends = (
            course.end(truth.schedule, truth.params.prevalence[:, None] * a) for a in allocations
        )
        cuts = (
            event_signal(analysis, a, truth, end) for a, end in zip(allocations, ends, strict=True)
        )
        return np.array([power_at(analysis, each, alpha) for each in cuts])
    signals, misses = run_once(_signals, analysis, allocations, Population.of(truth)), []
    for found in map(Signal._make, zip(*signals, strict=True)):
        demand = demand_of(analysis, found, float(patients), np.inf, alpha)
        misses.append(run_once(chance_to_miss, analysis, found, demand))
    return np.nan_to_num(1 - np.array(misses))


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
    levels = even_efficiencies(19) if efficiencies is None else efficiencies
    levels = np.atleast_1d(checks.within("efficiencies", levels, 0, 1, "()", max_ndim=1))
    if not 1 <= len(levels) <= MAX_POINTS:
        raise InputError(f"a frontier has from 1 to {MAX_POINTS:,} points, not {len(levels):,}.")
    if patients is not None:
        patients = checks.whole("patients", patients, 1, checks.MAX_PATIENTS)
        if params.layout.family.is_censored:
            scenario = checked_scenario(scenario).for_size(patients)
            params = scenario.params
    alpha, analysis = checks.within("alpha", alpha, 0, 1, "()"), checked_analysis(analysis)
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
    truth = truth_of(scenario)
    found["power"] = patients and _powers(analysis, found["allocation"], truth, patients, alpha)
    found["warnings"] = warn_of(left_out(scenario, "missing responses"))
    return Frontier(**{field.name: found[field.name] for field in dataclasses.fields(Frontier)})
