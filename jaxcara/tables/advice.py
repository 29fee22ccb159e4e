"""Flags for messages, written so that they can be pasted into a shell.

A message follows a flag with a space, since a full stop would be pasted with it.
"""

import re
import shlex
from collections.abc import Iterable


def flag(name: str, value: str) -> str:
    """Double quotes serve POSIX shells, cmd and PowerShell alike, so they are tried first."""
    if re.fullmatch(r"[\w+=:./-]+", value):
        word = value
    else:
        word = shlex.quote(value) if re.search(r'["$`\\!]', value) else f'"{value}"'
    # PowerShell drops an empty argument, and one that starts with a dash looks like a flag.
    return f"--{name}={word}" if value[:1] in ("", "-") else f"--{name} {word}"


def flags(name: str, values: Iterable[str]) -> str:
    """A flag replaces the study's whole list, so `values` should have those given before too."""
    return " ".join(flag(name, value) for value in values)
