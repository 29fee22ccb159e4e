"""A cache is used only where no other user can write."""

import os
import sys
import types

import pytest

from jaxcara.cli import cache
from jaxcara.tracing import privacy

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")


@pytest.mark.parametrize(
    ("outer", "inner", "is_private"),
    [
        (0o755, 0o700, True),
        (0o1777, 0o700, True),
        (0o777, 0o700, False),
        (0o770, 0o700, False),
        (0o700, 0o707, False),
        (0o700, 0o770, False),
        (0o700, 0o1777, False),
    ],
    ids=oct,
)
def test_the_modes_of_a_folder_and_its_parent(tmp_path, monkeypatch, outer, inner, is_private):
    monkeypatch.setattr(privacy, "_is_personal_group", lambda _: False)
    (folder := tmp_path / "outer/inner").mkdir(parents=True)
    folder.chmod(inner)
    folder.parent.chmod(outer)
    (tmp_path / "link").symlink_to(folder)
    assert privacy.is_private_folder(folder) == is_private
    assert privacy.is_private_folder(tmp_path / "link") == is_private


def test_another_users_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    assert not privacy.is_private_folder(tmp_path)


def test_the_command_drops_open_entries_and_passes_over_an_open_folder(
    tmp_path, monkeypatch, capsys
):
    settings, stores = {}, []
    config = types.SimpleNamespace(jax_compilation_cache_dir=None, update=settings.__setitem__)
    monkeypatch.setattr(cache, "jax", types.SimpleNamespace(config=config))
    monkeypatch.setattr(cache, "store_programs_in", stores.append)
    monkeypatch.setenv("JAXCARA_CACHE", str(tmp_path))
    (folder := tmp_path.resolve() / "compiled").mkdir()
    folder.chmod(0o777)
    cache.use_compilation_cache()
    assert (settings, stores) == ({}, [])
    assert "so no cache is used" in capsys.readouterr().err

    folder.chmod(0o755)
    for name, mode in ("own-cache", 0o644), ("open-cache", 0o666):
        (folder / name).touch()
        (folder / name).chmod(mode)
    cache.use_compilation_cache()
    assert (stores, [path.name for path in folder.iterdir()]) == ([folder], ["own-cache"])


def test_a_parent_must_be_the_users_own_or_roots(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    parents = [types.SimpleNamespace(st_uid=owner, st_mode=0o755) for owner in (0, 1000, 1001)]
    assert list(map(privacy._protects_entries, parents)) == [True, True, False]


@pytest.mark.parametrize(
    ("name", "members", "is_private"),
    [("me", [], True), ("me", ["you"], False), ("lab", [], False)],
)
def test_a_group_may_write_only_if_it_is_the_user_alone(monkeypatch, name, members, is_private):
    group = types.SimpleNamespace(gr_name=name, gr_mem=members)
    monkeypatch.setattr("grp.getgrgid", lambda _: group)
    monkeypatch.setattr("pwd.getpwuid", lambda _: types.SimpleNamespace(pw_name="me"))
    status = types.SimpleNamespace(st_uid=os.geteuid(), st_gid=1000, st_mode=0o664)
    assert privacy.is_private_file(status) == is_private
