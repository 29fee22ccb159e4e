"""What in a table is probably not what it seems."""

import collections
import difflib
import re
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcara.errors import InputError
from jaxcara.model.labels import is_missing, label_key, number_of, tidy
from jaxcara.model.parameters import Floats
from jaxcara.study.patients import values
from jaxcara.study.patients.reading import Typed
from jaxcara.study.patients.sheet import Column, some_rows

_CODES = re.compile(r"-?(9{1,6}|9+[678]|8{2,4}|7{2,4})(\.9+)?|-[1-8]")
_FEWEST_OTHERS = 5
# A slip is rarer than a fifth of the label that was meant.
_RARE = 0.2


def missing_codes(column: Column, numbers: Floats) -> Iterator[str]:
    """A usual code counts if it lies further from the other values than they spread."""
    distinct = np.unique(numbers[~np.isnan(numbers)])
    ends = {*distinct[:4], *distinct[-4:]}
    codes = sorted(value for value in ends if _CODES.fullmatch(f"{value:.12g}"))
    others = numbers[~np.isnan(numbers) & ~np.isin(numbers, codes)]
    for code in codes if len(others) >= _FEWEST_OTHERS else ():
        gap, rows = max(others.min() - code, code - others.max()), numbers == code
        is_lone_negative = code < 0 <= others.min() and gap >= np.ptp(others) / 2
        if (gap >= np.ptp(others) > 0 or is_lone_negative) and rows.sum() < len(others):
            place = some_rows(np.array(column.rows)[rows].tolist())
            yield (
                f"In column {column.name!r}, {code:g} ({place}) lies far from the other values. If "
                f"it stands for a missing one, pass --missing={code:g}."
            )


def coded_gaps(column: Column) -> Iterator[str]:
    """The same for a covariate, if it holds numbers."""
    keys = column.coded.map(label_key)
    found = [np.nan if is_missing(key) else number_of(key) for key in keys]
    return iter(()) if None in found else missing_codes(column, np.array(found, float))


def lost_levels(column: Column, is_gap: Sequence[bool]) -> str:
    """A hint, if a word among words was taken as missing."""
    lost = {
        tidy(c)
        for c, gap in zip(column.cells, is_gap, strict=True)
        if gap and not isinstance(c, Typed)
    }
    words = sorted(text for text in lost if text.isalpha() and is_missing(label_key(text)))
    if not words or all(number_of(key) is not None for key in values.distinct(column)):
        return ""
    return f" If {words[0]!r} is a level of {column.name!r}, pass --keep {words[0]}."


def slips(column: Column, is_arm: bool, exempt: Sequence[str] = ()) -> Iterator[str]:
    """Rare labels that are nearly a common one. An arm that differs only in marks is refused."""
    keys, spellings = column.map(label_key), values.distinct(column)
    counts = collections.Counter(keys)

    def bare(key: str) -> str:
        return re.sub(r"[\s.,;:'\"_?!*-]", "", key)

    words = [
        key for key in spellings if number_of(key) is None and key not in map(label_key, exempt)
    ]
    for key in words[:200]:
        common = [other for other in spellings if counts[key] <= _RARE * counts[other]]
        # Dose 10 is no slip for dose 20, nor site B for site A.
        alike = [
            other
            for other in common
            if re.findall(r"\d+|\b\w\b", other) == re.findall(r"\d+|\b\w\b", key)
        ]
        same = [other for other in alike if bare(other) == bare(key)]
        within = [other for other in alike if is_arm and other in key and counts[key] == 1]
        for meant in (same or within)[:1] or difflib.get_close_matches(key, alike, 1, 0.75):
            typed, rows = (
                spellings[key],
                [r for r, k in zip(column.rows, keys, strict=True) if k == key],
            )
            note = f"in column {column.name!r}, {typed!r} ({some_rows(rows)}) is likely a typo "
            note += f"for {spellings[meant]!r}."
            note += f" Mend it, or pass --arm-name '{typed}={spellings[meant]}'." * is_arm
            if same and is_arm:
                raise InputError(note)
            yield note[0].upper() + note[1:]


def lone_arms(column: Column) -> Iterator[str]:
    """One patient is no arm, beside others with many. It may be a slip, or a row of totals."""
    keys = column.map(label_key)
    counts = collections.Counter(keys)
    for key, name in values.distinct(column).items():
        if counts[key] == 1 <= _RARE**2 * len(keys):
            row = column.rows[keys.index(key)]
            yield f"The arm {name!r} has just one patient, in row {row}. Is that row right?"


def changing_hazard(cells: np.ndarray, times: Floats, events: Floats) -> str | None:
    """The likelihood ratio test, at 1%, of a Weibull's one shape beside a scale for each cell."""
    from scipy import optimize, stats

    cells, times, events = (each[times > 0] for each in (cells, times / times.max(), events))
    counts = np.bincount(cells, events)
    if counts.sum() < 20:
        return None

    def deviance(shape: float) -> float:
        totals = np.bincount(cells, times**shape).clip(1e-300)
        gain = counts.sum() * np.log(shape) + shape * events @ np.log(times)
        return 2 * (counts @ np.log(totals) - gain)

    best = optimize.minimize_scalar(deviance, bounds=(0.2, 20))
    if stats.chi2.sf(deviance(1) - best.fun, 1) > 0.01:
        return None
    trend = "rises" if best.x > 1 else "falls"
    return f"have a hazard that {trend} with time, like a Weibull's with a shape of {best.x:.2g}"


def misfit(family: str, cells: np.ndarray, y: Floats) -> str | None:
    """How the responses within cells are far from their family, if they are."""
    from scipy import stats

    cells = np.unique(cells, return_inverse=True)[1]
    counts = np.bincount(cells)
    means, freedom = (np.bincount(cells, y) / counts)[cells], len(y) - len(counts)
    if freedom < 10 or family == "binary":
        return None
    if family != "normal":
        variances = means if family == "poisson" else means**2
        ratio = ((y - means) ** 2 / variances.clip(1e-300)).sum() / freedom
        if family == "poisson":
            is_off = ratio > 1.2 and stats.chi2.sf(ratio * freedom, freedom) < 0.01
            return (
                f"are overdispersed, with {ratio:.2g} times a Poisson's variance"
                if is_off
                else None
            )
        is_off = abs(np.log(ratio + 1e-300)) > max(np.log(1.5), 2.6 * 2 / freedom**0.5)
        return f"have {ratio:.2g} times an exponential's variance" if is_off else None
    errors = (y - means)[counts[cells] > 1]
    for end in y.min(), y.max():
        if (y == end).mean() > 0.25:
            return f"are far from normal: {(y == end).mean():.0%} of them are just {end:g}"
    if abs(skew := stats.skew(errors)) > max(1, 2.6 * (6 / len(errors)) ** 0.5):
        return f"are far from normal, with a skewness of {skew:.2g}"
    if (excess := stats.kurtosis(errors)) > max(3, 2.6 * (24 / len(errors)) ** 0.5):
        return f"have far heavier tails than a normal's, with an excess kurtosis of {excess:.2g}"
    return None
