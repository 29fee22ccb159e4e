"""The report's plots. Each returns a matplotlib figure."""

from jaxcara.report.figures import allocation_path, frontier, power_and_benefit, spread
from jaxcara.report.looks import stopping

__all__ = ["allocation_path", "frontier", "power_and_benefit", "spread", "stopping"]
