"""Read a study file's tables, so that every complaint says where it is."""

import contextlib
import reprlib
from collections.abc import Collection, Iterator

from jaxcara.errors import InputError, unknown
from jaxcara.plain_data import TomlTable


class _Located(InputError):
    def __init__(self, keys: tuple[str, ...], problem: str) -> None:
        super().__init__(f"{'.'.join(keys)}: {problem}")
        self.keys, self.problem = keys, problem


@contextlib.contextmanager
def at(*keys: str) -> Iterator[None]:
    """Put these keys in front of the place that any `InputError` from inside names."""
    try:
        yield
    except _Located as error:
        raise _Located((*keys, *error.keys), error.problem) from error.__cause__
    except InputError as error:
        raise _Located(keys, str(error)) from error.__cause__


def table(value: object) -> TomlTable:
    if not isinstance(value, dict):
        raise InputError(f"must be a table of keys and values, not {reprlib.repr(value)}.")
    return value


def only(settings: TomlTable, *keys: str) -> TomlTable:
    return {key: settings[key] for key in keys if key in settings}


def without(settings: TomlTable, *keys: str) -> TomlTable:
    return {key: settings[key] for key in settings if key not in keys}


def with_keys(value: object, required: Collection[str], optional: Collection[str]) -> TomlTable:
    """Check a table's keys. An unknown one comes first, as it is often the missing one misspelt."""
    given, known = table(value), [*required, *optional]
    for key in given:
        if key not in known:
            raise InputError(unknown("key", key, known) if known else f"takes no key {key!r}.")
    for key in required:
        if key not in given:
            raise InputError(f"the key {key!r} is missing.")
    return given
