"""Check the tables from which a scenario of survival times is made."""

import math
import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.inputs import (
    Table,
    arm_names,
    arms_beside,
    arms_of,
    cell_table,
    covariates_of,
    of_other_arms,
)
from jaxcara.model.parameters import Layout
from jaxcara.model.survival.lifetimes import Lifetimes

# The settings of one period: its `start`, a `median` or a `hazard`, and a `hazard_ratio`.
Period = Mapping[str, object]

_MAX_PERIODS = 20
_SHAPES = 0.2, 20
_SHORTEST, _LONGEST = 1e-9, 1e9
_LEVELS = ("median", "hazard")
_ONE_LEVEL = "give the median time to the event or else its hazard: one of them."


def check_survival(layout: Layout, **given: object) -> None:
    reasons = {
        "delay": "an event is known when it happens",
        "missing": "give the hazard of dropout",
        "drift": "hazards do not change with the date of enrolment",
    }
    for name, why in reasons.items():
        if given[name] is not None:
            raise InputError(f"{name} does not apply to survival times: {why}.")
    if layout.strata > checks.MAX_JOINT_STRATA:
        raise InputError(
            f"survival times take up to {checks.MAX_JOINT_STRATA:,} strata, not {layout.strata:,}."
        )


def implied_layout(
    first: Period, periods: Sequence[Period], settings: Mapping[str, object]
) -> dict[str, object]:
    """The arms and the covariates, where `settings` leave them to the tables."""
    given, ratio = [name for name in _LEVELS if first[name] is not None], first["hazard_ratio"]
    if len(given) != 1:
        raise InputError(_ONE_LEVEL)
    level, arms, covariates = first[given[0]], settings.get("arms"), settings.get("covariates")
    if arms is None:
        has_ratio = ratio is not None or any("hazard_ratio" in each for each in periods)
        is_shared = has_ratio or isinstance(level, numbers.Real)
        arms = arms_beside(level, ratio) if is_shared else arms_of(level, given[0])
    arms = arm_names(arms)
    if covariates is None:
        covariates = covariates_of(level) or ({} if ratio is None else covariates_of(ratio))
        if not isinstance(ratio, Mapping) and np.asarray(ratio).ndim == 1 and len(arms) > 2:
            raise InputError(
                "a list of hazard ratios could be by arm or by stratum: name the arms."
            )
    return {"arms": arms, "covariates": covariates}


def _shared(name: str, table: object, arms: tuple[str, ...], has_ratio: bool) -> object:
    """Beside a hazard ratio, the reference's values are enough."""
    if not has_ratio:
        return table
    if isinstance(table, Mapping):
        if list(map(str, table)) != [arms[-1]]:
            raise InputError(
                f"beside a hazard_ratio, {name} is that of the reference, {arms[-1]!r}, alone."
            )
        (table,) = table.values()
    return dict.fromkeys(arms, table) if checks.numeric(name, table).ndim < 2 else table


def _scale(given: Period, arms: tuple[str, ...], shape: Floats, shift: Floats | float) -> Floats:
    """Each cell's Weibull scale in one period."""
    (name,) = (key for key in _LEVELS if key in given)
    table = _shared(name, given[name], arms, "hazard_ratio" in given)
    level = cell_table(name, table, arms, len(shape)) + shift
    what = f"{name} after the shift" if np.any(shift) else name
    checks.within(what, level, _SHORTEST, _LONGEST, max_ndim=2)
    if name == "hazard" and (shape != 1).any():
        raise InputError("a Weibull's hazard changes with time, so give its median.")
    table = of_other_arms("hazard_ratio", given.get("hazard_ratio", 1), arms, 1)
    ratio = cell_table("hazard_ratio", table, arms, len(shape))
    checks.within("hazard_ratio", ratio, 1e-4, 1e4, max_ndim=2)
    if (ratio[:, -1] != 1).any():
        raise InputError(f"a hazard_ratio is to the reference, {arms[-1]!r}, whose own is 1.")
    if "hazard_ratio" in given and np.ptp(shape, axis=1).any():
        raise InputError("arms with different shapes have no hazard_ratio: give their medians.")
    return 1 / (level * ratio) if name == "hazard" else level / (math.log(2) * ratio) ** (1 / shape)


def checked_periods(periods: Sequence[Period]) -> Sequence[Period]:
    is_listed = isinstance(periods, Sequence) and all(isinstance(p, Mapping) for p in periods)
    if not is_listed or len(periods) > _MAX_PERIODS:
        raise InputError(
            f"periods must be a list of up to {_MAX_PERIODS} tables, like "
            "[{ start = 6, hazard_ratio = 0.6 }]."
        )
    return periods


def checked_lifetimes(
    arms: tuple[str, ...],
    strata: int,
    first: Period,
    periods: Sequence[Period],
    shape: Table | None,
    dropout: Table | None,
    shift: Floats | float,
) -> Lifetimes:
    """`first` has the median or hazard, and any hazard ratio. A period changes some of those."""
    shape = cell_table("shape", 1 if shape is None else shape, arms, strata)
    checks.within("shape", shape, *_SHAPES, max_ndim=2)
    dropout = cell_table("dropout", 0 if dropout is None else dropout, arms, strata)
    checks.within("dropout", dropout, 0, _LONGEST, max_ndim=2)
    given, starts, scales = dict[str, object](), list[float](), []
    for own in [{key: each for key, each in first.items() if each is not None}, *periods]:
        for key in own:
            checks.one_of("key of a period", key, ("start", *_LEVELS, "hazard_ratio"))
        if starts and (len(own) < 2 or "start" not in own):
            raise InputError("each period needs its start, and a hazard_ratio, median or hazard.")
        start = checks.within("start", own["start"], starts[-1], ends="(]") if starts else 0.0
        if any(key in own for key in _LEVELS):
            given = {key: each for key, each in given.items() if key not in _LEVELS}
        given |= own
        if sum(key in given for key in _LEVELS) != 1:
            raise InputError(_ONE_LEVEL)
        if np.any(shift) and "hazard" in given:
            raise InputError("a shift is added to the median, so give that in place of a hazard.")
        starts.append(start)
        scales.append(_scale(given, arms, shape, shift))
    return Lifetimes.of(
        np.array(scales),
        starts,
        shape if (shape != 1).any() else None,
        dropout if np.any(dropout) else None,
    )
