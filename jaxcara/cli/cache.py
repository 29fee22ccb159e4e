"""Keep traced and compiled programs in the user's cache folder, for a second run to find."""

import contextlib
import os
import re
import stat
import sys
import warnings
from pathlib import Path

import jax
import platformdirs

from jaxcara.tracing.privacy import is_own, is_private_file, is_private_folder
from jaxcara.tracing.store import store_programs_in

_MOST_BYTES = 256 * 2**20
UNREADABLE = r"Error reading persistent compilation cache entry for '([\w.-]+)'"


def use_compilation_cache() -> None:
    """`JAXCARA_CACHE` names another folder or, if it is empty, none. JAX's own setting wins."""
    name = os.environ.get("JAXCARA_CACHE", platformdirs.user_cache_dir("jaxcara", False))
    if not name or jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    # The cache only saves time, so no fault in it may stop a command or add to a result's warnings.
    with contextlib.suppress(OSError):
        Path(name).mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = Path(name).resolve() / "compiled"
        folder.mkdir(mode=0o700, exist_ok=True)
        if not is_private_folder(folder):
            print(
                f"warning: other users may be able to write to {str(folder)!r}, so no cache is "
                "used. Set JAXCARA_CACHE to a new folder in your home folder.",
                file=sys.stderr,
            )
            return
        _trim(folder)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
        store_programs_in(folder)


def removed_damaged_entry(warning: str) -> bool:
    """Whether JAX warned of a damaged entry. If so, remove it, since JAX never writes over one."""
    found, folder = re.match(UNREADABLE, warning), jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if found and folder:
        with contextlib.suppress(OSError):
            # The warning names the program, but not its entry.
            for path in Path(folder).glob(f"{found[1]}-*-cache"):
                path.unlink(missing_ok=True)
    return bool(found)


def _trim(folder: Path) -> None:
    """Remove the oldest entries past the limit, and any that another user may have changed."""
    can_be_entered = folder.stat().st_mode & (stat.S_IXGRP | stat.S_IXOTH)
    is_safe = is_private_file if can_be_entered else is_own
    entries = sorted(
        ((path.stat(), path) for path in folder.glob("*-cache")), key=lambda e: -e[0].st_mtime
    )
    total = 0
    for status, path in entries:
        total += status.st_size
        if total > _MOST_BYTES or not is_safe(status):
            path.unlink(missing_ok=True)
