"""Write a file whole or not at all."""

import contextlib
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from jaxcara.errors import InputError

_TRIED_BYTES = 2**16


def check_writable(path: Path, inputs: Iterable[Path] = (), overwrite: bool = True) -> None:
    """Refuse a bad destination before the work is done, by trying it."""
    try:
        if not overwrite and os.path.lexists(path):
            raise InputError(f"{path} already exists. Name a new file.")
        if path.is_dir() or not path.parent.is_dir():
            why = "it is a folder" if path.is_dir() else "its folder is missing"
            raise InputError(f"{path} cannot be written: {why}.")
        if path.exists() and any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is one of the inputs. Name another file.")
        if path.is_file() or not path.exists():
            with tempfile.TemporaryFile(dir=path.resolve().parent) as trial:
                trial.write(bytes(_TRIED_BYTES))
                trial.flush()
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


@contextlib.contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` only once it is complete."""
    check_writable(path)
    target = path.resolve()
    # A device or a pipe cannot be replaced.
    is_stream = path.exists() and not path.is_file()
    draft = path if is_stream else target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            if is_stream:
                return
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None
    finally:
        if not is_stream:
            draft.unlink(missing_ok=True)


def write_whole(path: Path, text: str, encoding: str = "utf-8", overwrite: bool = True) -> None:
    check_writable(path, overwrite=overwrite)
    with whole_file(path) as file:
        file.write(text.encode(encoding, "backslashreplace"))
