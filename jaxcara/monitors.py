"""Monitors: at each look, which arms go on. Give one to any procedure as `monitoring`."""

from jaxcara.inference.monitoring.bayesian import Posterior
from jaxcara.inference.monitoring.look import Decision, Look
from jaxcara.inference.monitoring.monitor import Custom, Monitor
from jaxcara.inference.monitoring.spending import Spending

__all__ = ["Custom", "Decision", "Look", "Monitor", "Posterior", "Spending"]
