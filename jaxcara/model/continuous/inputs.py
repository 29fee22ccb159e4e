"""Check what a scenario says of its continuous covariates."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jax import Array

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.continuous.distributions import (
    Distribution,
    FromFunction,
    Parametric,
    Resampled,
)
from jaxcara.model.continuous.effects import CovariateEffect, EffectFunction, Slopes
from jaxcara.model.inputs import cell_table

CONTINUOUS = "continuous"
_FEWEST_FOR_A_RANGE = 10
# By covariate, or a function.
DistributionInput = Mapping[str, object] | Callable[[Array], Array] | Distribution
SlopeInput = Mapping[str, object] | Callable[[Array, Array], Array]


def split_covariates(covariates: object) -> tuple[dict[str, object], tuple[str, ...]]:
    """The declarations that make strata, and the names of the continuous covariates."""
    if not isinstance(covariates, Mapping):
        raise InputError("covariates must map each name to its levels, as in {'sex': ['f', 'm']}.")
    categorical, continuous = {}, []
    for name, levels in covariates.items():
        if isinstance(levels, str):
            if levels.strip().lower() != CONTINUOUS:
                raise InputError(
                    f'{name!r} must be a list of levels, or "continuous", not {levels!r}.'
                )
            continuous.append(str(name))
            continue
        if isinstance(levels, Mapping) and CONTINUOUS in levels:
            checks.truth(f"continuous of {name!r}", levels[CONTINUOUS])
            if set(levels) != {CONTINUOUS, "cut"}:
                raise InputError(
                    f'write {name} = "continuous", or for bands too, '
                    f"{name} = {{ cut = [65], continuous = true }}."
                )
            if levels[CONTINUOUS]:
                continuous.append(str(name))
            levels = {"cut": levels["cut"]}
        categorical[name] = levels
    if len(continuous) > checks.MAX_CONTINUOUS:
        raise InputError(
            f"there are {len(continuous)} continuous covariates; the limit is "
            f"{checks.MAX_CONTINUOUS}."
        )
    return categorical, tuple(continuous)


def is_far_out(value: float, others: Floats) -> bool:
    """Whether a value is over twice their range away from the others, as after a slipped point."""
    known = others[~np.isnan(others)]
    if len(np.unique(known)) < _FEWEST_FOR_A_RANGE:
        return False
    return bool(max(known.min() - value, value - known.max()) > 2 * np.ptp(known))


def _by_covariate(
    key: str, given: object, names: Sequence[str], example: str
) -> Mapping[str, object]:
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must be given by covariate, as in {names[0]} = {example}.")
    for name in given:
        checks.one_of(f"continuous covariate in {key}", name, names)
    return given


def _centre_and_spread(name: str, given: object) -> tuple[float, float, bool]:
    """The last says whether the covariate is uniform."""
    if isinstance(given, Mapping) and set(given) == {"mean", "sd"}:
        mean = checks.within(f"mean of {name!r}", given["mean"], -math.inf)
        return mean, checks.within(f"sd of {name!r}", given["sd"], 0, ends="(]"), False
    if isinstance(given, Mapping) and set(given) == {"low", "high"}:
        low = checks.within(f"low of {name!r}", given["low"], -math.inf)
        high = checks.within(f"high of {name!r}", given["high"], low, ends="(]")
        return (low + high) / 2, high - low, True
    raise InputError(
        f"the distribution of {name!r} must have the keys mean and sd, or low and high."
    )


def _correlation_factor(given: object, names: Sequence[str]) -> Floats:
    """From one number for every pair, a matrix, or pairs such as {"age": {"bmi": 0.3}}."""
    count, matrix = len(names), np.eye(len(names))
    if count < 2:
        raise InputError("a correlation needs two or more continuous covariates.")
    if isinstance(given, Mapping):
        example = f"{{ {names[1]} = 0.3 }}"
        for first, others in _by_covariate("correlation", given, names, example).items():
            for second, value in _by_covariate(
                f"correlation of {first}", others, names, "0.3"
            ).items():
                i, j = names.index(first), names.index(second)
                value = checks.within("correlation", value, -1, 1)
                if matrix[i, j] not in (0, value):
                    raise InputError(f"the correlation of {first} and {second} has two values.")
                matrix[i, j] = matrix[j, i] = value
    else:
        numbers = checks.within("correlation", given, -1, 1, max_ndim=2)
        matrix = np.where(matrix, 1.0, numbers) if np.ndim(numbers) == 0 else np.asarray(numbers)
        if (
            matrix.shape != (count, count)
            or (matrix != matrix.T).any()
            or (np.diag(matrix) != 1).any()
        ):
            raise InputError(
                f"correlation must be one number, pairs by name, or a symmetric matrix of {count} "
                "rows with 1 on its diagonal."
            )
    if np.linalg.eigvalsh(matrix).min() < 1e-10:
        raise InputError(
            "these correlations contradict each other, or make one covariate a function of the "
            "others: their matrix is not positive definite."
        )
    return np.asarray(np.linalg.cholesky(matrix), float)


def _resampled(given: Mapping[str, object], names: Sequence[str]) -> Resampled:
    columns = [checks.numeric(f"distribution of {name!r}", given.get(name, ())) for name in names]
    if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1 or len(columns[0]) < 2:
        raise InputError(
            "to resample covariates, give each of them a column of the same two or more patients."
        )
    return Resampled(len(names), np.stack(columns, axis=1))


def checked_distribution(
    given: DistributionInput | None, correlation: object, names: Sequence[str]
) -> Distribution:
    """A covariate that is not named is standard normal."""
    found: Distribution
    if isinstance(given, Distribution):
        found = given
    elif callable(given):
        found = FromFunction(len(names), checks.function("distribution", given))
        if not np.isfinite(found.population()[0]).all():
            raise InputError("distribution gives covariates that are not finite.")
    else:
        own = _by_covariate("distribution", given or {}, names, "{ mean = 60, sd = 10 }")
        if own and not any(isinstance(each, Mapping | str | int | float) for each in own.values()):
            found = _resampled(own, names)
        else:
            standard = {"mean": 0, "sd": 1}
            parts = [_centre_and_spread(name, own.get(name, standard)) for name in names]
            centre, spread, is_uniform = zip(*parts, strict=True)
            factor = None if correlation is None else _correlation_factor(correlation, names)
            return Parametric(len(names), np.array(centre), np.array(spread), is_uniform, factor)
    if correlation is not None:
        raise InputError("correlation is for normal and uniform covariates, and these are not.")
    return found


def checked_effect(
    given: SlopeInput | None, centre: Floats, names: Sequence[str], arms: tuple[str, ...]
) -> CovariateEffect:
    """A covariate that is not named has no effect."""
    if callable(given):
        return EffectFunction(checks.function("slope", given), gives_means=False)
    own = _by_covariate("slope", given or {}, names, "0.03")
    columns = [cell_table(f"slope of {name!r}", own.get(name, 0), arms, 1)[0] for name in names]
    return Slopes(np.stack(columns, axis=1), centre)
