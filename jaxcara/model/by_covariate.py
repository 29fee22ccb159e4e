"""A scenario's numbers, given for each covariate in place of each stratum."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.inputs import checked_prevalence
from jaxcara.model.labels import Levels

Covariates = Mapping[str, Sequence[str]]


def _each_covariate(key: str, given: object, covariates: Covariates) -> Mapping[str, object]:
    if not isinstance(given, Mapping) or not given or not covariates:
        raise InputError(
            f"{key} by covariate needs covariates, and a number for each level of some, as in "
            "sex = [0.4, 0.6]. A continuous covariate has a distribution and a slope instead."
        )
    for name in given:
        checks.one_of(f"covariate in {key}", name, covariates)
    return given


def _by_level(what: str, given: object, levels: Sequence[str]) -> Floats:
    """From a list, or from numbers by level, in which a level that is left out has 0."""
    if isinstance(given, Mapping):
        known, values = Levels(f"level in {what}", levels), np.zeros(len(levels))
        places = [known.index(str(level)) for level in given]
        if len(set(places)) < len(places):
            raise InputError(f"{what} names a level twice.")
        values[places] = [checks.within(what, value, -np.inf) for value in given.values()]
        return values
    values = checks.numeric(what, given)
    if values.shape != (len(levels),):
        raise InputError(f"{what} needs {len(levels)} numbers, one for each level.")
    return values


def crossed_prevalence(given: Mapping[str, object], covariates: Covariates) -> Floats:
    """The covariates are independent, and one that is not named has equally common levels."""
    given, margins = _each_covariate("prevalence", given, covariates), []
    for name, levels in covariates.items():
        what = f"prevalence of {name!r}"
        shares = _by_level(what, given[name], levels) if name in given else None
        margins.append(checked_prevalence(shares, len(levels), what))
    return functools.reduce(np.multiply.outer, margins).ravel()


def summed_shifts(given: object, covariates: Covariates, arms: Sequence[str]) -> Floats:
    """What the covariates add to each cell's mean. A shift is the same on all arms, or by arm."""
    total = np.zeros((*map(len, covariates.values()), len(arms)))
    for name, shift in _each_covariate("shift", given, covariates).items():
        what, levels = f"shift of {name!r}", covariates[name]
        table = np.zeros((len(levels), len(arms)))
        # Keys are arms if some value has several numbers, and otherwise they are levels.
        if isinstance(shift, Mapping) and any(
            isinstance(part, Mapping | list | tuple | np.ndarray) for part in shift.values()
        ):
            for arm, own in shift.items():
                column = arms.index(checks.one_of(f"arm in {what}", str(arm), arms))
                is_number = isinstance(own, int | float)
                by_level = [own for _ in levels] if is_number else own
                table[:, column] = _by_level(what, by_level, levels)
        else:
            table += _by_level(what, shift, levels)[:, None]
        np.moveaxis(total, list(covariates).index(name), -2)[...] += table
    return total.reshape(-1, len(arms))
