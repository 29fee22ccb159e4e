"""Load a function that a study file names under `custom`. Nothing else in it is executed."""

import functools
import sys
import traceback
import types
from collections.abc import Callable
from pathlib import Path

import jax

from jaxcara.errors import InputError, unknown
from jaxcara.tables.text import read_text
from jaxcara.tracing.settings import own_settings


class UserCode:
    """The Python files beside one study file. Each runs once."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._modules: dict[Path, types.ModuleType] = {}

    @property
    def paths(self) -> list[Path]:
        return list(self._modules)

    def function(self, reference: object) -> Callable[..., object]:
        file, _, name = str(reference).rpartition(":")
        if not isinstance(reference, str) or not file.endswith(".py") or not name.isidentifier():
            raise InputError(f'must be written "file.py:function", not {reference!r}.')
        path = self._folder / file
        if path not in self._modules:
            self._modules[path] = _load(path)
        found = {key: value for key, value in vars(self._modules[path]).items() if callable(value)}
        if name not in found:
            raise InputError(f"{path} has an {unknown('function', name, found)}")

        @functools.wraps(found[name], updated=())
        def guarded(*args: object, **keywords: object) -> object:
            try:
                return found[name](*args, **keywords)
            except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
                raise  # These get advice of their own, further out.
            except (Exception, SystemExit) as error:
                raise _failure(path, error) from error

        return guarded


def _load(path: Path) -> types.ModuleType:
    try:
        source = read_text(path, 2**24)
    except InputError as error:
        raise InputError(f"{path} {error}") from None
    module = types.ModuleType(f"jaxcara_custom_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    try:
        # Arrays that the file makes as it loads must not be cut to float32.
        with own_settings():
            exec(compile(source, str(path), "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise _failure(path, error) from error
    finally:
        sys.path.remove(str(path.parent))
    return module


def _failure(path: Path, error: BaseException) -> InputError:
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    place = f"{path}, line {lines[-1]}" if lines else str(path)
    first_line = next(iter(str(error).splitlines()), "")
    return InputError(f"{place}: {type(error).__name__}: {first_line}")
