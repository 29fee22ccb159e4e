"""The report's plots. Each returns a matplotlib figure."""

from jaxcara.report.continuous import allocation_by_covariate, balance
from jaxcara.report.figures import allocation_path, frontier, power_and_benefit, spread
from jaxcara.report.learned import learned_rule
from jaxcara.report.looks import stopping
from jaxcara.report.responses import survival
from jaxcara.report.survival import kaplan_meier

__all__ = [
    "allocation_by_covariate",
    "allocation_path",
    "balance",
    "frontier",
    "kaplan_meier",
    "learned_rule",
    "power_and_benefit",
    "spread",
    "stopping",
    "survival",
]
