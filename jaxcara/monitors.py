"""Monitors: at each look, which arms go on. Give one to any procedure as `monitoring`."""

from jaxcara.monitoring.bayesian import Posterior
from jaxcara.monitoring.look import Decision, Look
from jaxcara.monitoring.monitor import Custom, Monitor
from jaxcara.monitoring.spending import Spending

__all__ = ["Custom", "Decision", "Look", "Monitor", "Posterior", "Spending"]
