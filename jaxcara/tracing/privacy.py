"""Whether only this user can change a folder or a file. A cache's contents are run as code."""

import os
import stat
import sys
from pathlib import Path

_ROOT = 0


def is_own(status: os.stat_result) -> bool:
    """Windows reports neither owners nor modes, so there the folder's place has to vouch for it."""
    return sys.platform == "win32" or status.st_uid == os.geteuid()


def is_private_file(status: os.stat_result) -> bool:
    return is_own(status) and not _others_can_write(status)


def is_private_folder(folder: Path) -> bool:
    """Whether no other user can add to the folder, or put another folder in its place."""
    folder = folder.resolve()
    if sys.platform == "win32":
        # By default, Windows keeps other users out of a user's profile.
        profile = Path.home(), Path(os.environ.get("LOCALAPPDATA") or Path.home())
        return any(folder.is_relative_to(place.resolve()) for place in profile)
    return is_private_file(folder.stat()) and all(
        _protects_entries(parent.stat()) for parent in folder.parents
    )


def _protects_entries(status: os.stat_result) -> bool:
    """In a sticky folder, such as /tmp, a user can rename only their own entries."""
    is_trusted = is_own(status) or status.st_uid == _ROOT
    return is_trusted and (bool(status.st_mode & stat.S_ISVTX) or not _others_can_write(status))


def _others_can_write(status: os.stat_result) -> bool:
    if sys.platform == "win32":
        return False
    if status.st_mode & stat.S_IWOTH:
        return True
    return bool(status.st_mode & stat.S_IWGRP) and not _is_personal_group(status.st_gid)


def _is_personal_group(number: int) -> bool:
    """Many systems give each user a group of their own, and let it write to every new file."""
    import grp
    import pwd

    try:
        group, user = grp.getgrgid(number), pwd.getpwuid(os.geteuid())
    except KeyError:
        return False
    return group.gr_name == user.pw_name and set(group.gr_mem) <= {user.pw_name}
