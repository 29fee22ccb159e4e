"""The errors and the warning that jaxcara raises."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message names the cause and what would be right."""


class SolveError(RuntimeError):
    """The solver did not reach an optimum."""


class JaxcaraWarning(UserWarning):
    """A result that needs care, such as a simulation in which some solves failed."""


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Word the message for a name that is not among `known`, with the nearest one."""
    choices = list(known)
    folded = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).strip().lower(), folded, n=1)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    shown = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    return f"unknown {kind} {name!r}.{hint} Choose from: {shown}."


def warn_of(notes: Iterable[str]) -> tuple[str, ...]:
    """Warn the caller of a public function, and return the notes for its result to keep."""
    notes = tuple(notes)
    for note in notes:
        warnings.warn(note, JaxcaraWarning, stacklevel=3)
    return notes


def with_article(word: str) -> str:
    """For a message: "an ordinal", or "a normal"."""
    return f"{'an' if word.lower().startswith(tuple('aeio')) else 'a'} {word}"
