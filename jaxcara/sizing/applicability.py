"""Which designs and tests the formulas apply to.

A formula holds for a user's subclass only as far as the subclass inherits our behaviour.
"""

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model.parameters import Layout, Parameters
from jaxcara.optimize.solution import Status
from jaxcara.procedures.procedure import Procedure, known_aim
from jaxcara.targets.planning import is_finite_nearby, solve
from jaxcara.tracing.pytrees import overrides


def is_undefined_at(design: Procedure, params: Parameters) -> bool:
    """Whether its target has a value near these parameters but not at them, as in some nulls."""
    aim = known_aim(design)
    if aim is None or solve(aim, params, check=False).status != Status.NOT_FINITE:
        return False
    return is_finite_nearby(aim, params)


def has_power_formula(analysis: Method, layout: Layout) -> bool:
    """No formula has continuous covariates, or a test that is decided in a way of its own."""
    if layout.continuous:
        return False
    if analysis.chooses_another_test and layout.doses:
        analysis = analysis.for_trial(ExpectedCounts(layout, checks.MAX_PATIENTS))
    return analysis._has_power_formula


def tests_its_contrasts(analysis: Method | None) -> bool:
    """Whether it rejects as our analyses do. It may have its own contrasts: formulas call those."""
    return not overrides(analysis, "evidence", "judge")


def check_judges_by_critical_value(analysis: Method) -> None:
    if overrides(analysis, "judge"):
        raise InputError(
            f"{type(analysis).__name__} has its own method judge, so a critical value may not "
            "decide its test. Write the test as a jc.analyses.Custom, or simulate it as it is."
        )
