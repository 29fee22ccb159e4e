"""The results of target, size and frontier, and their records in the JSON contract."""

from collections.abc import Mapping
from typing import NamedTuple

from jax import Array

from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.monitor import Monitor
from jaxcara.optimize.solution import Solution, Status
from jaxcara.plain_data import Json, Record
from jaxcara.report import records
from jaxcara.report.analysis_words import describe_analysis
from jaxcara.report.cases import CaseResult
from jaxcara.simulation.results import Simulation
from jaxcara.sizing.frontier import Frontier
from jaxcara.sizing.power_model import PowerEstimate, SizedTrial
from jaxcara.theory.asymptotics import Asymptotics
from jaxcara.theory.sensitivity import Sensitivity

# The keys that a target's record has even if there is no target.
_ALWAYS_IN_A_TARGET = (
    "target",
    "asymptotic_variance",
    "converged",
    "status",
    "residual",
    "multipliers",
)
# The assumptions by which a target is differentiated.
ASSUMPTIONS = "mean", "variance", "prevalence", "cost"


class PlannedTest(NamedTuple):
    """The test that a power is for, with its level and any monitor."""

    analysis: Method
    alpha: float
    scenario: Scenario
    monitor: Monitor | None = None

    def record(self) -> Record:
        return records.analysis_record(self.analysis, self.scenario, self.monitor)

    def words(self) -> str:
        return describe_analysis(*self)

    def sentence(self) -> str:
        return f"Analysis: {self.words()}."


class PowerAtSize(NamedTuple):
    patients: int
    estimate: PowerEstimate
    test: PlannedTest


class TargetResult(NamedTuple):
    """A design with no target has no `solution`, and a failed solve has none of the rest."""

    solution: Solution | None
    merits: Mapping[str, Json] = {}
    theory: Asymptotics | None = None
    power: PowerAtSize | None = None
    sensitivity: Sensitivity | None = None
    # The reference patients for whom the target is solved, if it is not for the strata.
    patients: Scenario | None = None


def target_record(case: CaseResult[TargetResult]) -> Record:
    solution, merits, theory, power, sensitivity, _ = case.value
    record: Record = {
        "prevalence": case.scenario.params.prevalence,
        **dict.fromkeys(_ALWAYS_IN_A_TARGET),
        **merits,
    }
    if solution:
        record["converged"], record["residual"] = bool(solution.converged), solution.residual
        record["status"] = Status(int(solution.status)).name.lower()
    if solution and theory:
        record |= {
            "target": solution.allocation,
            "multipliers": solution.multipliers,
            "limit": theory.allocation,
            "asymptotic_variance": theory.variance,
            "variance_with_estimates": theory.variance_with_estimates,
            "variance_lower_bound": theory.lower_bound,
            "estimate_variance": theory.estimate_variance,
        }
    if power:
        record |= {
            "patients": power.patients,
            "alpha": power.test.alpha,
            "power": power.estimate.power,
            "simulated": power.estimate.is_simulated,
            **power.test.record(),
        }
    if sensitivity:
        record["sensitivity"] = {name: getattr(sensitivity, name) for name in ASSUMPTIONS}
    return case.record(record)


class Confirmation(NamedTuple):
    """Simulated trials of a size that was found.

    Attributes:
        result: The trials of the scenario itself.
        null: Those of its null, or None if it has none.
        familywise_error: The error in the scenario itself, if that is a partial null.
        is_confirmed: Whether the power and the level both hold.
    """

    result: Simulation
    null: Simulation | None
    familywise_error: float | None
    is_confirmed: bool


class SizeResult(NamedTuple):
    trial: SizedTrial
    test: PlannedTest
    confirmation: Confirmation | None


def size_record(goal: float, alpha: float, case: CaseResult[SizeResult | None]) -> Record:
    """The case's value is None if no trial has the power."""
    measures = case.scenario.params.layout.response_model.reported_measures
    record: Record = {"patients": None, "power": goal, "alpha": alpha, **dict.fromkeys(measures)}
    if case.value is None:
        return case.record(record | {"test": None, "analysis": None})
    trial, test, confirmation = case.value
    record |= {"patients": trial.patients, "simulated": trial.is_simulated}
    if trial.ending:
        record |= trial.ending._asdict()
    record |= test.record()
    if trial.expected_sizes:
        record["enrolled_mean"], record["null_enrolled_mean"] = trial.expected_sizes
    if trial.arm_powers:
        record["arm_comparisons"], record["arm_power"], record["arm_patients"] = trial.arm_powers
    if confirmation:
        result, null, familywise_error, is_confirmed = confirmation
        record |= records.check_record(result)
        if familywise_error is not None:
            record["familywise_error"] = familywise_error
        record |= {f"simulated_{name}": result[name].mean for name in measures}
        record |= records.measure_fields("type_one_error", null["rejection"] if null else None)
        record["confirmed"] = is_confirmed
    return case.record(record)


class FrontierResult(NamedTuple):
    """A scenario's frontier, and where the design's own target lies against it.

    Attributes:
        information: The name of the criterion that efficiency is measured by.
        design_point: The design's merits, if it has a target here.
        is_null: Whether the arms are equal throughout the trial.
        has_frontier: False if the arms' means are equal, so that no allocation gives more benefit.
    """

    information: str
    frontier: Frontier
    design_point: Mapping[str, Array] | None
    test: PlannedTest
    is_null: bool
    has_frontier: bool


def frontier_record(case: CaseResult[FrontierResult]) -> Record:
    found = case.value
    return case.record(
        {
            "information": found.information,
            **vars(found.frontier),
            "design_point": found.design_point,
            "is_null": found.is_null,
            "has_frontier": found.has_frontier,
            **found.test.record(),
            "alpha": found.test.alpha,
        }
    )
