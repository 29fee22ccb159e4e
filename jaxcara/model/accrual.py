"""When patients enrol: at a rate that may change in steps, evenly or as a Poisson process."""

import math
from collections.abc import Mapping

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import ArrayT, Floats, Number
from jaxcara.tracing.pytrees import Module, static

_MAX_STEPS = 100
# The patient who just fills a step comes before the pause that follows it, whatever the rounding.
_SLACK = 1e-6


class Accrual(Module):
    """`rates[j]` patients enrol in a unit of time from `starts[j]` on, after `before[j]` others.

    With a `period`, the rates are fractions of the trial's patients.
    """

    rates: Floats
    starts: Floats
    before: Floats
    period: float | None = None
    is_poisson: bool = static(default=False)

    @property
    def is_even(self) -> bool:
        return len(self.rates) == 1 and not self.is_poisson

    def time_of(self, count: ArrayT, patients: Number) -> ArrayT:
        """The time by which `count` of the trial's `patients` are expected, in NumPy or in JAX."""
        xp = count.__array_namespace__()
        slack = _SLACK if self.period is None else _SLACK / patients
        count = count if self.period is None else count / patients
        time: ArrayT | float = 0.0
        for rate, start, before in zip(self.rates, self.starts, self.before, strict=True):
            within = start + (count - before) / xp.where(rate > 0, rate, 1)
            time = xp.where((rate > 0) & (count > before + slack * (before > 0)), within, time)
        return xp.asarray(time)

    def enrolled_by(self, time: Floats, patients: float) -> Floats:
        """The number of patients expected by each time, in NumPy."""
        step = (np.searchsorted(self.starts, time, "right") - 1).clip(0)
        count = self.before[step] + self.rates[step] * (time - self.starts[step]).clip(0)
        return np.minimum(count * (1 if self.period is None else patients), patients)


def checked_accrual(accrual: object, distribution: object) -> Accrual | None:
    kind = checks.one_of("accrual_distribution", distribution, ("even", "poisson"))
    if accrual is None:
        if kind != "even":
            raise InputError("accrual_distribution needs accrual.")
        return None
    if not isinstance(accrual, Mapping):
        accrual = {"rates": checks.within("accrual", accrual, 0, math.inf, "()")}
    for key in accrual:
        checks.one_of("key of accrual", key, ("rates", "changes", "period"))
    if "rates" not in accrual and "period" not in accrual:
        raise InputError("accrual needs rates, or the period in which all patients enrol.")
    rates = np.atleast_1d(checks.within("rates", accrual.get("rates", 1), 0, max_ndim=1))
    changes = checks.within("changes", accrual.get("changes", []), 0, ends="(]", max_ndim=1)
    starts = np.r_[0, changes]
    if len(rates) != len(starts) or len(rates) > _MAX_STEPS or (np.diff(starts) <= 0).any():
        raise InputError(
            f"accrual takes up to {_MAX_STEPS} rates, and in changes the rising times at which "
            "each but the first begins, as in { rates = [5, 0, 20], changes = [6, 9] }."
        )
    if not rates[-1]:
        raise InputError("the last rate of accrual must be above 0: it holds until all enrol.")
    before, period = np.r_[0, np.cumsum(rates[:-1] * np.diff(starts))], accrual.get("period")
    if period is not None:
        period = checks.within("the period of accrual", period, starts[-1], ends="(]")
        total = before[-1] + rates[-1] * (period - starts[-1])
        rates, before = rates / total, before / total
    return Accrual(rates, starts, before, period, kind == "poisson")
