"""Estimators: how a running trial's strata borrow from each other."""

from jaxcara.model.borrowing import CommonEffect, Kernel, Regression
from jaxcara.model.estimators import CellMeans, Estimator, Fit

__all__ = ["CellMeans", "CommonEffect", "Estimator", "Fit", "Kernel", "Regression"]
