"""Which parts of a trial the formulas hold for. A subclass is trusted in what it inherits alone."""

from jaxcara.errors import InputError
from jaxcara.inference.method import Method
from jaxcara.inference.monitoring.monitor import Monitor
from jaxcara.inference.monitoring.spending import Spending
from jaxcara.tracing.pytrees import overrides


def spends_alpha(monitor: Monitor | None) -> bool:
    """Whether it stops just where Z crosses the bounds of alpha spending."""
    return isinstance(monitor, Spending) and not overrides(monitor, but=("name", "settings"))


def tests_its_contrasts(analysis: Method | None) -> bool:
    """Whether it rejects as our analyses do. A formula runs its own code for the contrasts."""
    return not overrides(analysis, "evidence", "judge")


def check_judges_by_critical_value(analysis: Method) -> None:
    if overrides(analysis, "judge"):
        raise InputError(
            f"{type(analysis).__name__} has its own method judge, so a critical value may not "
            "decide its test. Write the test as a jc.analyses.Custom, or simulate it as it is."
        )
