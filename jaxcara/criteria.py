"""Criteria: plain JAX functions of `(allocation, params)`, to minimize or to build on."""

from jaxcara.targets.compromise import Compound, CompoundRatio, ethical_gain
from jaxcara.targets.costs import Cost
from jaxcara.targets.ethics import (
    ethical_benefit,
    ethical_efficiency,
    ethical_risk,
    expected_failures,
    worse_arm_share,
)
from jaxcara.targets.information import (
    a_optimality,
    as_optimality,
    d_optimality,
    ds_optimality,
    e_optimality,
    g_optimality,
    inferential_efficiency,
    inferential_loss,
)
from jaxcara.targets.loss import CompoundLoss
from jaxcara.targets.model_criteria import TargetDose, Variance, information_matrix
from jaxcara.targets.robust import LimitingMse

__all__ = [
    "Compound",
    "CompoundLoss",
    "CompoundRatio",
    "Cost",
    "LimitingMse",
    "TargetDose",
    "Variance",
    "a_optimality",
    "as_optimality",
    "d_optimality",
    "ds_optimality",
    "e_optimality",
    "ethical_benefit",
    "ethical_efficiency",
    "ethical_gain",
    "ethical_risk",
    "expected_failures",
    "g_optimality",
    "inferential_efficiency",
    "inferential_loss",
    "information_matrix",
    "worse_arm_share",
]
