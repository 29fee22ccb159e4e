"""Keep our traced programs in a folder, so that a later process need not trace them again.

JAX's own cache saves only the time to compile, because its key is the result of tracing. For a
command that runs a small study, tracing is then most of the wait. So `stored` exports each traced
program to a file, and a later process loads that file in place of tracing.

The file's name is a hash of all that tracing reads: our source, the libraries' versions, JAX's
settings, and the arguments' structure and shapes. What a user's function or class does cannot be
told from its name, so a program that holds one is never stored, and is always traced.
"""

import contextlib
import functools
import hashlib
import io
import os
import pickle
import sys
import threading
import types
import zlib
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax.tree_util import PyTreeDef

from jaxcara.hints import Result
from jaxcara.tracing.live import shape_of
from jaxcara.tracing.privacy import is_private_file, is_private_folder

_Shapes = list[jax.ShapeDtypeStruct]
# A program from a list of arrays to a list of arrays, and the structure of its results.
_Entry = tuple["jax.export.Exported", PyTreeDef]

_KNOWN_PACKAGES = frozenset({"builtins", "copyreg", "jax", "jaxcara", "jaxlib", "numpy"})
_folder: Path | None = None


def store_programs_in(folder: Path | None) -> None:
    """Turn the store on or off. Its files are run as code, so the folder must be private."""
    global _folder
    _folder = folder if folder is not None and is_private_folder(folder) else None


class _KnownCode(pickle.Pickler):
    """Refuses code from an unknown package: pickle would record only its name."""

    def reducer_override(self, part: object) -> types.NotImplementedType:
        is_code = isinstance(part, type | types.FunctionType | types.BuiltinFunctionType)
        if is_code and part.__module__.partition(".")[0] not in _KNOWN_PACKAGES:
            raise pickle.PicklingError(part)
        return NotImplemented


@functools.cache
def edition() -> tuple[str, ...]:
    """A hash of our source, and the versions of Python and of the libraries that we trace."""
    sources = sorted(Path(__file__).parent.parent.rglob("*.py"))
    if not sources:
        raise FileNotFoundError("An archive hides the source.")
    ours = hashlib.sha256(b"\0".join(map(Path.read_bytes, sources))).hexdigest()
    libraries = map(metadata.version, ("chex", "optax", "scipy"))
    return ours, sys.version, jax.__version__, jaxlib.__version__, np.__version__, *libraries


def _path(
    folder: Path, function: Callable[..., object], structure: PyTreeDef, shapes: _Shapes
) -> Path:
    settings = repr(jax.config.values), jax.default_backend(), jax.device_count()
    forms = [(shape.shape, shape.dtype.name, shape.weak_type) for shape in shapes]
    key = io.BytesIO()
    pickler = _KnownCode(key)
    # Equal objects must give equal bytes, whether or not they are the same object.
    pickler.fast = True
    pickler.dump((edition(), settings, function, structure, forms))
    return folder / f"traced_{function.__name__}-{hashlib.sha256(key.getvalue()).hexdigest()}-cache"


def _read(path: Path) -> _Entry | None:
    try:
        with path.open("rb") as file:
            # The open file is checked, and not its path, which could be given to another meanwhile.
            if not is_private_file(os.fstat(file.fileno())):
                return None
            program, results = pickle.loads(zlib.decompress(file.read()))
        return jax.export.deserialize(program), results
    except Exception:
        # It is missing or damaged, and will be written anew.
        return None


def _write(path: Path, exported: jax.export.Exported, results: PyTreeDef) -> None:
    """Write it whole, as a new private file. `files.whole_file` would keep an old file's mode."""
    draft = path.with_name(f"{os.getpid()}.{threading.get_ident()}.{path.name}")
    with contextlib.suppress(OSError):
        draft.touch(mode=0o600)
        draft.write_bytes(zlib.compress(pickle.dumps((exported.serialize(), results)), 1))
        draft.replace(path)


def _exported(function: Callable[..., object], structure: PyTreeDef, shapes: _Shapes) -> _Entry:
    structures = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        found, results = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        structures.append(results)
        return found

    return jax.export.export(jax.jit(flat))(*shapes), structures[0]


def stored(
    function: Callable[..., Result], rewritten: Callable[..., Result]
) -> Callable[..., Result]:
    """`rewritten`, loaded from the store if it is there under the name of its original, `function`.

    It is for use under `jit` alone.
    """

    @functools.wraps(function)
    def recalled(*arguments: object) -> Result:
        (leaves, structure), found = jax.tree.flatten(arguments), None
        if _folder is not None:
            shapes = list(map(shape_of, leaves))
            # The store only saves time. An error of the function's own is raised again below.
            with contextlib.suppress(Exception):
                path = _path(_folder, function, structure, shapes)
                if (found := _read(path)) is None:
                    found = _exported(rewritten, structure, shapes)
                    _write(path, *found)
        if found is None:
            return rewritten(*arguments)
        exported, results = found
        return jax.tree.unflatten(results, exported.call(*leaves))

    return recalled
