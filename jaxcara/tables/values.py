"""Read a column as numbers or outcomes. What could be read two ways is refused."""

import collections
import contextlib
import functools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from jaxcara import checks
from jaxcara.errors import InputError, unknown
from jaxcara.hints import Floats
from jaxcara.model.labels import Levels, is_missing, label_key, number_of, tidy, yes_or_no
from jaxcara.tables.options import Options
from jaxcara.tables.reading import Typed, code_of
from jaxcara.tables.sheet import Column

_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group} '\u2019]\d{{3}})+|\d+)"
        rf"([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}


def each_way(column: Column, readers: Mapping[str, Callable[[str], float]], option: str) -> Floats:
    """Read the column by every convention. Those that take all of it must agree."""
    found, failures = [], []
    for reader in readers.values():
        try:
            found.append(np.array(column.map(reader), float))
        except InputError as error:
            failures.append(error)
    if not found:
        # The convention that got furthest is the likeliest to be meant.
        raise max(failures, key=lambda error: int(re.findall(r"\d+", str(error))[0]))
    for index in np.flatnonzero((found[0] != found[-1]) & ~np.isnan(found[0])):
        ways = " or ".join(f"{option} {name}" for name in readers)
        raise column.at(index, f"{column.cells[index]!r} can be read in two ways. Pass {ways}.")
    return found[0]


def _number(text: str, mark: str) -> float:
    plain = unicodedata.normalize("NFKC", tidy(text)).replace("\u2212", "-")
    if is_missing(plain.casefold()):
        return math.nan
    if not isinstance(text, Typed):
        if not _NUMBERS[mark].fullmatch(plain):
            kind = "point" if mark == "." else "comma"
            hint = f" with a decimal {kind}, like the others" if is_number(plain) else ""
            raise InputError(f"{text!r} is not a number{hint}. Name a missing code with --missing.")
        plain = re.sub(rf"[^\deE+{mark}-]", "", plain).replace(",", ".")
    if not abs(float(plain)) <= checks.MAX_MAGNITUDE:
        raise InputError(f"{text!r} is too large.")
    return float(plain)


def is_number(text: str) -> bool:
    return isinstance(text, Typed) or any(form.fullmatch(tidy(text)) for form in _NUMBERS.values())


def numbers(column: Column, decimal: str | None) -> Floats:
    """NaN stands for a missing value."""
    marks, column = {"point": ".", "comma": ","}, column.numeric
    if decimal is not None:
        name = {".": "point", ",": "comma"}.get(decimal, decimal)
        marks = {name: marks[checks.one_of("decimal mark", name, marks)]}
    elif column.separator != ";" and not any("," in cell for cell in column.cells):
        del marks["comma"]
    elif column.separator == ";" and not any("." in cell.strip(" .") for cell in column.cells):
        del marks["point"]
    readers = {name: functools.partial(_number, mark=mark) for name, mark in marks.items()}
    return each_way(column, readers, "--decimal")


def level_indices(column: Column, levels: Levels, may_miss: bool = False) -> NDArray[np.int_]:
    """With `may_miss`, a missing value is -1."""

    def index(text: str) -> int:
        # The study may list labels or codes. If it has neither, a label's meaning comes first.
        if levels.lacks(code_of(text)) or not levels.lacks(text):
            with contextlib.suppress(InputError):
                return levels.index(text)
        try:
            return levels.index(code_of(text))
        except InputError:
            if may_miss and is_missing(label_key(text)):
                return -1
            raise

    return np.array(column.map(index), int)


def distinct(column: Column, keep: Sequence[str] = ()) -> dict[str, str]:
    """Each value's key and its commonest spelling, the commonest value first."""
    spellings: dict[str, str] = {}
    for text, _ in collections.Counter(column.cells).most_common():
        if not is_missing(label_key(text)) or label_key(text) in map(label_key, keep):
            spellings.setdefault(label_key(text), tidy(text))
    return spellings


def outcomes(column: Column, success: str | None) -> Floats:
    """1 for `success`, or else for yes, TRUE and 1; 0 for the one other value."""
    values, wanted = distinct(column), label_key("1" if success is None else str(success))
    is_yes_or_no = success is None or (
        all(yes_or_no(key) is not None for key in values)
        and (yes_or_no(wanted) is not None or (wanted not in values and number_of(wanted) is None))
    )
    others = [key for key in values if key != wanted]
    if not is_yes_or_no and wanted not in values and len(others) > 1:
        raise InputError(
            f"column {column.name!r}: {unknown('value of success', success, values.values())}"
        )

    def outcome(text: str) -> float:
        key = label_key(text)
        if is_missing(key):
            return math.nan
        if is_yes_or_no and yes_or_no(key) is not None:
            return float(yes_or_no(key) == (yes_or_no(wanted) is not False))
        if is_yes_or_no:
            raise InputError(
                f"{text!r} is not yes or no, TRUE or FALSE, 1 or 0. Name the value that counts "
                "as 1 with --success. For an ordered scale, init takes --categories."
            )
        if key not in (wanted, *others[:1]):
            raise InputError(
                f"{text!r} is a third value, beside {success!r} and {values[others[0]]!r}. Repeat "
                "--success for each value that counts as 1, or --failure for each that counts as 0."
            )
        return float(key == wanted)

    return np.array(column.map(outcome), float)


def _successes(column: Column, options: Options) -> tuple[Column, list[str]]:
    """The column in the terms, labels or codes, that the successes are given in."""
    labels, success = distinct(column), list(options.success)
    if (
        len(success) == 1
        and label_key(success[0]) not in labels
        and number_of(label_key(success[0])) is None
    ):
        success = success[0].split(",")
    codes = distinct(column.coded)
    if success:
        is_coded = any(label_key(each) in codes.keys() - labels.keys() for each in success)
    else:
        is_coded = any(yes_or_no(key) is None for key in labels) and codes.keys() <= {"0", "1"}
    return column.coded if is_coded else column, success


def failures(column: Column, options: Options) -> list[str]:
    """With several successes and no failures named, every other value is one."""
    column, success = _successes(column, options)
    if options.failure or len(success) < 2:
        return list(options.failure)
    return [text for key, text in distinct(column).items() if key not in map(label_key, success)]


def binary(column: Column, options: Options) -> Floats:
    """1 for a success and 0 for a failure, by the values that `options` name."""
    zeros, (column, success) = failures(column, options), _successes(column, options)
    if not zeros and len(success) < 2:
        return outcomes(column, next(iter(success), None))
    sides = dict.fromkeys(map(label_key, zeros), 0.0)
    for value in success or ["1"]:
        if sides.setdefault(label_key(value), 1.0) == 0:
            raise InputError(f"{value!r} cannot be both a success and a failure.")
    by_truth = {yes_or_no(key): side for key, side in sides.items()}

    def outcome(text: str) -> float:
        for key in map(label_key, (text, code_of(text))):
            if key in sides or is_missing(key):
                return sides.get(key, math.nan)
        if (truth := yes_or_no(label_key(text))) is not None and truth in by_truth:
            return by_truth[truth]
        raise InputError(unknown("response", text, [*success, *zeros]))

    return np.array(column.map(outcome), float)


def never_seen(column: Column, options: Options) -> list[str]:
    """Those of several values of success that the column lacks."""
    column, success = _successes(column, options)
    unseen = [each for each in success if label_key(each) not in distinct(column)]
    return unseen if len(success) > 1 else []
