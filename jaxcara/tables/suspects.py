"""Checks for likely mistakes in a table: codes for missing values, typos, and a poor fit."""

import collections
import difflib
import itertools
import re
from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray

from jaxcara.errors import InputError
from jaxcara.hints import Bools, Floats
from jaxcara.model.labels import is_missing, label_key, number_of, tidy, yes_or_no
from jaxcara.tables import values
from jaxcara.tables.advice import flag, flags
from jaxcara.tables.options import Options
from jaxcara.tables.reading import GAP, Labelled
from jaxcara.tables.sheet import Column, some_rows

_CODES = re.compile(r"-?(9{1,6}|9+[678]|8{2,4}|7{2,4})(\.9+)?|-[1-8]")
_LABEL_OF_GAP = re.compile(
    r"missing|unknown|refus|no (answer|response|data)|do(n.t| not) know"
    r"|not (known|done|applicable|available|assessed|answered|recorded)"
)
_FEWEST_OTHERS = 5
# A typo is rarer than a fifth of the label that was meant.
_RARE = 0.2


def _declaring(column: Column, code: str, options: Options) -> str:
    """The code is tied to its column, since in another it could be a patient's real value."""
    declared = flags("missing", [*options.missing, f"{column.name}={code}"])
    return f"Pass {declared} if it stands for a missing one."


def is_usual_code(value: float) -> bool:
    """Whether people often write this number for a missing value."""
    return bool(_CODES.fullmatch(f"{value:.12g}"))


def missing_codes(column: Column, numbers: Floats, options: Options) -> Iterator[str]:
    """A code counts if its label says so, or if it is usual and lies far from the other values."""
    labels = {cell.code: cell for cell in column.cells if isinstance(cell, Labelled)}
    for stored, label in labels.items():
        if _LABEL_OF_GAP.search(key := label_key(label)) or is_missing(key):
            numbers = np.where(column.coded.matches([stored]), np.nan, numbers)
            yield (
                f"In column {column.name!r}, {stored} is labelled {str(label)!r}, but is read as a "
                f"value. {_declaring(column, stored, options)}"
            )
    distinct = np.unique(numbers[~np.isnan(numbers)])
    ends = {*distinct[:4], *distinct[-4:]}
    codes = sorted(value for value in ends if is_usual_code(value))
    others = numbers[~np.isnan(numbers) & ~np.isin(numbers, codes)]
    for code in codes if len(others) >= _FEWEST_OTHERS else ():
        gap, rows = max(others.min() - code, code - others.max()), numbers == code
        is_lone_negative = code < 0 <= others.min() and gap >= np.ptp(others) / 2
        if (gap >= np.ptp(others) > 0 or is_lone_negative) and rows.sum() < len(others):
            place = some_rows(column.rows_where(rows))
            yield (
                f"In column {column.name!r}, {code:.12g} ({place}) lies far from the other values. "
                + _declaring(column, f"{code:.12g}", options)
            )


def coded_gaps(column: Column, options: Options) -> Iterator[str]:
    """`missing_codes` for a covariate, if it holds numbers."""
    found = [np.nan if is_missing(key) else number_of(key) for key in column.numeric.keys]
    if None not in found:
        yield from missing_codes(column, np.array(found, float), options)


def lost_levels(column: Column, is_gap: Bools, options: Options) -> str:
    """A hint, if a word among words was taken as missing."""
    lost = set(map(tidy, itertools.compress(column.cells, is_gap)))
    words = sorted(text for text in lost if text.isalpha() and is_missing(label_key(text)))
    if not words or all(number_of(key) is not None for key in values.distinct(column)):
        return ""
    kept = flags("keep", [*options.keep, words[0]])
    return f" Pass {kept} if {words[0]!r} is a level of {column.name!r}."


def _blanks(column: Column) -> list[str]:
    """The ways in which the column leaves a cell empty, such as R's NA."""
    return sorted({tidy(cell) for cell in set(column.cells) if is_missing(label_key(cell))} - {GAP})


def _flag_in_doubt(column: Column, responses: Floats, options: Options) -> str | None:
    """The problem, if every response is a 1 or an empty cell, and no value was named as a 0."""
    known = responses[~np.isnan(responses)]
    if options.failure or not len(known) or not known.all() or not _blanks(column):
        return None
    found = values.distinct(column)
    other = flag("failure", "1" if False in map(yes_or_no, found) else "0")
    return (
        f"column {column.name!r} holds only {', '.join(found.values())} and empty cells. Pass "
        f"{flags('failure', _blanks(column))} if an empty cell counts as 0, or {other} if it is "
        "a response that is not known."
    )


def refuse_flag(column: Column, responses: Floats, options: Options) -> None:
    """Leaving out the empty cells of a Y-or-blank flag would leave out every 0."""
    if problem := _flag_in_doubt(column, responses, options):
        raise InputError(problem)


def pending_or_flag(column: Column, responses: Floats, options: Options) -> Iterator[str]:
    """In a running trial the empty cells may well be pending, above all if they come last."""
    if re.search(r"fl(ag)?$", label_key(column.name)):
        refuse_flag(column, responses, options)
    elif problem := _flag_in_doubt(column, responses, options):
        answered = np.flatnonzero(~np.isnan(responses))
        is_mark = values.distinct(column).keys() <= {"y", "x"}
        if answered[-1] >= len(answered) and (is_mark or len(answered) >= _FEWEST_OTHERS):
            yield f"Empty responses are read as pending, but {problem}"


def refuse_flag_as_covariate(column: Column) -> None:
    found = values.distinct(column)
    is_mark = len(found) == 1 and all(yes_or_no(key) or key == "x" for key in found)
    if is_mark and _blanks(column):
        raise InputError(
            f"column {column.name!r} holds only {', '.join(found.values())} and empty cells, whose "
            "patients would be left out. If an empty cell means no, write N in it."
        )


def typos(column: Column, arm_names: Mapping[str, str] | None = None) -> Iterator[str]:
    """Rare labels that are nearly a common one. An arm that differs only in marks is refused.

    `arm_names` is given only with the column of arms.
    """
    is_arm, exempt = arm_names is not None, (arm_names or {}).values()
    counts, spellings = collections.Counter(column.keys), values.distinct(column)

    def bare(key: str) -> str:
        return re.sub(r"[\s.,;:'\"_?!*-]", "", key)

    words = [
        key for key in spellings if number_of(key) is None and key not in map(label_key, exempt)
    ]
    for key in words[:200]:
        common = [other for other in spellings if counts[key] <= _RARE * counts[other]]
        # Dose 10 is not a typo for dose 20, nor site B for site A.
        alike = [
            other
            for other in common
            if re.findall(r"\d+|\b\w\b", other) == re.findall(r"\d+|\b\w\b", key)
        ]
        same = [other for other in alike if bare(other) == bare(key)]
        within = [other for other in alike if is_arm and other in key and counts[key] == 1]
        for meant in (same or within)[:1] or difflib.get_close_matches(key, alike, 1, 0.75):
            typed, rows = spellings[key], column.rows_where(each == key for each in column.keys)
            note = f"in column {column.name!r}, {typed!r} ({some_rows(rows)}) is likely a typo "
            note += f"for {spellings[meant]!r}."
            if arm_names is not None and "=" not in typed:
                pairs = {**arm_names, typed: spellings[meant]}.items()
                note += (
                    f" Correct it, or pass {flags('arm-name', map('='.join, pairs))} to join them."
                )
            if same and is_arm:
                raise InputError(note)
            yield note[0].upper() + note[1:]


def lone_arms(column: Column) -> Iterator[str]:
    """Note an arm of one patient in a large table. It may be a typo, or a row of totals."""
    keys = column.keys
    counts = collections.Counter(keys)
    for key, name in values.distinct(column).items():
        if counts[key] == 1 <= _RARE**2 * len(keys):
            row = column.rows[keys.index(key)]
            yield f"The arm {name!r} has just one patient, in row {row}. Is that row right?"


def changing_hazard(cells: NDArray[np.int_], times: Floats, events: Floats) -> str | None:
    """The likelihood ratio test, at 1%, of a Weibull's one shape beside a scale for each cell."""
    from scipy import optimize, stats

    kept = times > 0
    cells, times, events = cells[kept], times[kept] / times.max(), events[kept]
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


def misfit(family: str, cells: NDArray[np.int_], y: Floats) -> str | None:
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
