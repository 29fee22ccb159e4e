"""Check the names and tables from which a scenario is made."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxcara import checks
from jaxcara.errors import InputError, unknown
from jaxcara.hints import Floats
from jaxcara.model.labels import cut_labels

Table = ArrayLike | Mapping[str, ArrayLike]

# This just accepts three thirds that are written as 0.333.
_PREVALENCE_TOLERANCE = 1.001e-3


def stratum_labels(covariates: Mapping[str, Sequence[str]]) -> tuple[str, ...]:
    named = [[f"{name}={level}" for level in levels] for name, levels in covariates.items()]
    return tuple(", ".join(parts) or "all" for parts in itertools.product(*named))


def arm_names(arms: object, are_doses: bool = False) -> tuple[str, ...]:
    """Check the arms' names. A target can be solved over more doses than a trial can have."""
    names = labels_of("arms", arms)
    if are_doses and not 2 <= len(names) <= checks.MAX_DOSES:
        raise InputError(f"there can be 2 to {checks.MAX_DOSES:,} doses, not {len(names):,}.")
    if not (are_doses or 2 <= len(names) <= checks.MAX_ARMS):
        raise InputError(f"a trial has from 2 to {checks.MAX_ARMS} arms, not {len(names)}.")
    return names


def _dose_list(doses: object) -> object:
    """A grid runs downward, so that its lowest dose is the reference."""
    if not isinstance(doses, Mapping) or set(doses) != {"from", "to", "levels"}:
        return doses
    checks.whole("levels", doses["levels"], 2, checks.MAX_DOSES)
    return np.asarray(_spelt_out("doses", doses))[::-1]


def arms_of_doses(doses: object) -> Iterable[object]:
    """The arms that the doses imply, where the user names none."""
    doses = _dose_list(doses)
    return list(doses if isinstance(doses, Mapping) else np.ravel(checks.numeric("doses", doses)))


def checked_doses(doses: object, arms: tuple[str, ...]) -> tuple[float, ...]:
    if doses is None:
        return ()
    doses = _dose_list(doses)
    values = cell_table("doses", doses, arms, 1)[0] if isinstance(doses, Mapping) else doses
    checked = np.atleast_1d(checks.within("doses", values, 0, max_ndim=1))
    if len(checked) != len(arms):
        raise InputError(f"doses needs {len(arms)} values, one for each arm, not {len(checked)}.")
    if not np.ptp(checked):
        raise InputError("doses must not all be the same.")
    return tuple(checked.tolist())


def covariate_levels(covariates: Mapping[str, object]) -> dict[str, tuple[str, ...]]:
    """Check the covariates, and that their cross is within the limit."""
    checked = {
        str(name): labels_of(f"levels of {name!r}", _spelt_out(name, covariates[name]))
        for name in covariates
    }
    strata = math.prod(map(len, checked.values()))
    if strata > checks.MAX_STRATA:
        count = f"{strata:,}" if strata < 10**12 else "over a trillion"
        raise InputError(
            f"the covariates cross into {count} strata; the limit is {checks.MAX_STRATA:,}."
        )
    return checked


def cut_points(name: str, levels: object) -> Floats | None:
    if not isinstance(levels, Mapping) or set(levels) != {"cut"}:
        return None
    points = np.atleast_1d(checks.within(f"cut of {name!r}", levels["cut"], -math.inf, max_ndim=1))
    if not len(points) or (np.diff(points) <= 0).any():
        raise InputError(f"cut of {name!r} must be one or more numbers, in rising order.")
    return points


def _spelt_out(name: str, levels: object) -> object:
    """The levels of a covariate that may be declared by its cut points, or as a grid."""
    if not isinstance(levels, Mapping):
        return levels
    if (points := cut_points(name, levels)) is not None:
        return cut_labels(points.tolist())
    if set(levels) != {"from", "to", "levels"}:
        raise InputError(
            f"{name!r} must be a list of levels, or have the key 'cut', or the keys 'from', 'to' "
            "and 'levels'."
        )
    low = checks.within(f"from of {name!r}", levels["from"], -math.inf)
    high = checks.within(f"to of {name!r}", levels["to"], low, ends="(]")
    return np.linspace(low, high, checks.whole("levels", levels["levels"], 2, checks.MAX_STRATA))


def arm_costs(costs: object, arms: tuple[str, ...]) -> Floats:
    """Check the cost of a patient on each arm."""
    if costs is None:
        return np.ones(len(arms))
    values = cell_table("costs", costs, arms, 1)[0] if isinstance(costs, Mapping) else costs
    checked = np.atleast_1d(checks.within("costs", values, 0, max_ndim=1))
    if len(checked) != len(arms):
        raise InputError(f"costs needs {len(arms)} values, one for each arm, not {len(checked)}.")
    return checked


def labels_of(what: str, values: object) -> tuple[str, ...]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"{what} must be a list of names, not {values!r}.")
    values = list(values)
    if any(isinstance(value, list | dict) for value in values):
        raise InputError(f"{what} must be a flat list of names.")
    labels = tuple(f"{v:.12g}" if isinstance(v, float) else str(v) for v in values)
    if not labels or not all(label.strip() for label in labels):
        raise InputError(f"{what} must be a list of names, none of them blank.")
    seen: set[str] = set()
    for label in labels:
        if label in seen:
            raise InputError(f"{what} must all differ, but {label!r} is there twice.")
        seen.add(label)
    return labels


def grid_values(labels: tuple[str, ...]) -> Floats | None:
    """The levels as numbers, if they form a grid. Two levels fit alike as numbers or as names."""
    try:
        values = np.array(labels, float)
    except ValueError:
        return None
    return values if len(set(values)) > 2 and (abs(values) < checks.MAX_MAGNITUDE).all() else None


def arms_of(mean: object, name: str = "mean") -> Iterable[object]:
    """The arms that a table implies, where the user names none."""
    if isinstance(mean, Mapping):
        return list(mean)
    shape = checks.numeric(name, mean).shape
    if len(shape) != 2:
        raise InputError(
            f"{name} must be an array [strata, arms], such as [[0.7, 0.5]], or a mapping from arm "
            f"to {name}, such as {{'new': 0.7, 'control': 0.5}}."
        )
    return (f"arm {number + 1}" for number in range(shape[1]))


def arms_beside(reference: object, ratio: object) -> Iterable[object]:
    """The arms, from the reference's table and the others' ratios to it."""
    for table in reference, ratio:
        if not isinstance(table, Mapping | None) and checks.numeric("a table", table).ndim == 2:
            return arms_of(table)
    own = list(reference) if isinstance(reference, Mapping) else ["control"]
    if isinstance(ratio, Mapping):
        return [*(arm for arm in ratio if arm not in own), *own]
    return ["new", *own] if len(own) < 2 and "new" not in own else own


def of_other_arms(name: str, table: object, arms: tuple[str, ...], others: float) -> object:
    """Fill in the arms that a table leaves out. A single column is for all but the reference."""
    if isinstance(table, Mapping):
        return dict.fromkeys(arms, others) | {str(arm): own for arm, own in table.items()}
    is_column = checks.numeric(name, table).ndim < 2
    return dict.fromkeys(arms[:-1], table) | {arms[-1]: others} if is_column else table


def covariates_of(mean: object) -> dict[str, Sequence[int]]:
    """The covariate that a table implies: a level for each row, if it has several."""
    columns = mean.values() if isinstance(mean, Mapping) else [mean]
    rows = max((len(np.atleast_1d(checks.numeric("mean", part))) for part in columns), default=1)
    return {"stratum": range(1, rows + 1)} if rows > 1 else {}


def cell_table(name: str, table: object, arms: tuple[str, ...], strata: int) -> Floats:
    """Check a `Table`, and return it as a new array `[strata, arms]`."""
    if isinstance(table, Mapping):
        by_arm = {str(arm): column for arm, column in table.items()}
        for arm in by_arm:
            if arm not in arms:
                raise InputError(f"{name} has an {unknown('arm', arm, arms)}")
        for arm in arms:
            if arm not in by_arm:
                raise InputError(f"{name} has no value for the arm {arm!r}.")
        return np.stack([_column(f"{name} of {arm!r}", by_arm[arm], strata) for arm in arms], 1)
    array = checks.numeric(name, table)
    # A flat list could run over strata or over arms, unless there is only one stratum.
    is_one_row = strata == 1 and array.shape == (len(arms),)
    if array.shape not in ((), (strata, len(arms))) and not is_one_row:
        raise InputError(
            f"{name} must be one number, a value for each arm by name ({', '.join(arms)}), or "
            f"{strata} rows of {len(arms)} values, not an array of shape {array.shape}."
        )
    return np.broadcast_to(array, (strata, len(arms))).copy()


def _column(name: str, values: object, strata: int) -> Floats:
    array = checks.numeric(name, values)
    if array.shape not in ((), (strata,)):
        found = array.size if array.ndim == 1 else f"an array of shape {array.shape}"
        raise InputError(
            f"{name} needs one number, or {strata}, one for each stratum, not {found}."
        )
    return np.broadcast_to(array, (strata,))


def checked_prevalence(prevalence: object, strata: int, name: str = "prevalence") -> Floats:
    if prevalence is None:
        return np.full(strata, 1 / strata)
    shares = np.atleast_1d(checks.within(name, prevalence, 0, max_ndim=1))
    if len(shares) != strata:
        raise InputError(f"{name} needs {strata} values, one for each stratum, not {len(shares)}.")
    if abs(shares.sum() - 1) > _PREVALENCE_TOLERANCE:
        raise InputError(f"{name} must sum to 1, not {shares.sum():.6g}.")
    return shares / shares.sum()
