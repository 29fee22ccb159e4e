"""How a design does away from the scenario that it was made for."""

from typing import NamedTuple

from jaxcara.errors import InputError
from jaxcara.inference.hypotheses import null_scenario
from jaxcara.inference.method import Method
from jaxcara.model.scenario import Scenario
from jaxcara.procedures.complete import Complete
from jaxcara.procedures.procedure import Procedure
from jaxcara.simulation.grid import grid_points, with_effects_times
from jaxcara.simulation.moments import Measure
from jaxcara.simulation.options import RunOptions

_MULTIPLES = {
    "as assumed": 1,
    "half the effects": 0.5,
    "twice the effects": 2,
    "reversed effects": -1,
}
DRIFTING_NULL = "no effect, with drift"


class StressTest(NamedTuple):
    """A design in one variant of a scenario. A measure that it lacks has a mean of NaN.

    Attributes:
        variant: What is changed. A drift moves every arm's mean by half an SD during the trial.
        power: As in `PriorSimulation`, like `type_one_error` and `benefit`.
        power_if_equal: The power of complete randomization, with the test's usual critical value.
    """

    variant: str
    power: Measure
    type_one_error: Measure
    benefit: Measure
    power_if_equal: Measure


def _variants(scenario: Scenario, analysis: Method) -> tuple[dict[str, Scenario], list[str]]:
    found, notes = {}, dict[str, None]()
    for name, multiple in _MULTIPLES.items():
        try:
            found[name] = with_effects_times(scenario, multiple)
        except InputError as error:
            notes[f"Some sizes of effect are not stress-tested: {error}"] = None
    for name, own in ("with drift", scenario), (DRIFTING_NULL, null_scenario(analysis, scenario)):
        if (truth := own.truth.with_common_drift()) is None:
            notes[
                "Drift is not stress-tested: this scenario's means cannot drift by half an SD."
            ] = None
        else:
            found[name] = own.with_truth(truth)
    return found, list(notes)


def stress_tests(
    design: Procedure,
    scenario: Scenario,
    patients: int,
    analysis: Method,
    alpha: float,
    options: RunOptions,
) -> tuple[list[StressTest], list[str]]:
    """Simulate it at smaller, larger and reversed effects, and under drift. Also give warnings."""
    variants, notes = _variants(scenario, analysis)
    equal = Complete(monitoring=design.monitoring), analysis.replace(critical_value=None)
    own, others = (
        [p.result for p in grid_points(each, variants, [1], [patients], test, alpha, options)[0]]
        for each, test in ((design, analysis), equal)
    )
    tests = []
    for name, result, other in zip(variants, own, others, strict=True):
        level = result["type_one_error"]
        tests.append(StressTest(name, result["power"], level, result["benefit"], other["power"]))
        if name == DRIFTING_NULL and result.exceeds_level(level.mean):
            notes.append(
                f"If outcomes drift by half an SD during the trial, the type I error is "
                f"{level.mean:.3f}. To control that, add a null scenario with drift to the study."
            )
    return tests, notes
