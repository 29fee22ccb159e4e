"""Constraints for `jc.targets.optimal`: functions of `(allocation, params)`, kept at most 0."""

from jaxcara.targets.inequalities import Budget, Fairness, LeastPower

__all__ = ["Budget", "Fairness", "LeastPower"]
