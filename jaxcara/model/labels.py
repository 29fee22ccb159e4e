"""Match labels as people type them: whatever their spaces, case, or spelling of yes and no."""

import itertools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from jaxcara.errors import InputError, unknown

_MISSING = re.compile(r"|na|n/a|nan|null|#n/a|<na>|nat|\.[a-z_]?")
_TRUTHS = dict.fromkeys(["1", "yes", "y", "true", "t", "ja", "oui", "wahr", "vrai"], True)
_TRUTHS |= dict.fromkeys(["0", "no", "n", "false", "f", "nein", "non", "falsch", "faux"], False)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_LONG_INTEGER = re.compile(r"[1-9][0-9]{12,}")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")


def tidy(text: str) -> str:
    """Remove stray spaces, and the apostrophe that keeps a spreadsheet from seeing a formula."""
    text = " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).split())
    return re.sub(r"^'(?=[=+@-])", "", text)


def label_key(text: str) -> str:
    """A canonical form, which is the same for all spellings of one label."""
    key = unicodedata.normalize("NFKC", tidy(text)).casefold().replace("\u2212", "-")
    if _LONG_INTEGER.fullmatch(key):
        # Rounding would make neighbouring ids alike.
        return key
    return f"{float(key.replace(',', '.')) + 0:.12g}" if _NUMBER.fullmatch(key) else key


def number_of(key: str) -> float | None:
    return float(key) if _NUMBER.fullmatch(key) else None


def is_missing(key: str) -> bool:
    return bool(_MISSING.fullmatch(key))


def yes_or_no(key: str) -> bool | None:
    """True for yes, TRUE, 1 or 1_yes, and likewise False. Otherwise None."""
    coded = re.fullmatch(r"([01])\W*[_\W]\W*(\w+)", key)
    if coded and coded[2].isalpha() and _TRUTHS.get(coded[2]) == _TRUTHS[coded[1]]:
        key = coded[1]
    return _TRUTHS.get(key)


def cut_labels(points: Sequence[float]) -> list[str]:
    names = [f"{point:.12g}" for point in points]
    between = [f"{low} to under {high}" for low, high in itertools.pairwise(names)]
    return [f"under {names[0]}", *between, f"{names[-1]} or over"]


class Levels:
    """The levels of a covariate, or the arms. With `cuts`, a number falls into its level.

    Listed levels are labels. Only a declared grid `rounds` a number to the nearest.
    """

    def __init__(
        self,
        what: str,
        names: Sequence[str],
        cuts: Sequence[float] | None = None,
        rounds: bool = False,
    ) -> None:
        self._what, self._names, self._cuts = what, list(names), cuts
        self._keys = [label_key(name) for name in names]
        self._truths = [yes_or_no(key) for key in self._keys]
        numbers = [number_of(key) for key in self._keys]
        self._grid = np.array(numbers) if rounds and None not in numbers else None

    def lacks(self, text: str) -> bool:
        return label_key(text) not in self._keys

    def index(self, text: str) -> int:
        key = label_key(text)
        if text in self._names:
            return self._names.index(text)
        if self._keys.count(key) == 1:
            return self._keys.index(key)
        if is_missing(key):
            raise InputError(f"the {self._what} is missing.")
        number, truth = number_of(key), yes_or_no(key)
        if truth is not None and sorted(self._truths, key=str) == [False, True]:
            return self._truths.index(truth)
        if number is not None and self._cuts is not None:
            return int(np.searchsorted(self._cuts, number, side="right"))
        if number is not None and self._grid is not None:
            ordered = np.sort(self._grid)
            if 1.5 * ordered[0] - ordered[1] / 2 <= number <= 1.5 * ordered[-1] - ordered[-2] / 2:
                return int(abs(self._grid - number).argmin())
            raise InputError(
                f"the {self._what} {text} is outside {ordered[0]:g} to {ordered[-1]:g}."
            )
        raise InputError(unknown(self._what, text, self._names))
