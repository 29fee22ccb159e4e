"""What was released keeps working: every name, argument, flag and JSON field."""

import json
from pathlib import Path

import interface
import pytest

RELEASED = json.loads(Path(__file__).with_name("interface-0.1.0.json").read_text())


def takes_every_old_call(old, new):
    positional = [argument for argument in old if not argument.startswith("*")]
    named = {argument.lstrip("*") for argument in old}
    return (
        new[: len(positional)] == positional
        and named <= {argument.lstrip("*") for argument in new}
        and all("=" in argument or argument.lstrip("*") in named for argument in new)
    )


@pytest.mark.parametrize(
    ("new", "is_kept"),
    [
        (["a", "b=1", "d=0", "*c=2"], True),
        (["b=1", "a", "*c=2"], False),
        (["a", "b=3", "*c=2"], False),
        (["a", "b=1"], False),
        (["a", "b=1", "*c=2", "*d"], False),
    ],
)
def test_what_counts_as_a_break(new, is_kept):
    assert takes_every_old_call(["a", "b=1", "*c=2"], new) == is_kept


@pytest.mark.parametrize("part", ["python", "study"])
def test_every_released_call_still_works(part):
    now = interface.PARTS[part]()
    assert RELEASED[part].keys() <= now.keys()
    assert [
        name for name, old in RELEASED[part].items() if not takes_every_old_call(old, now[name])
    ] == []


@pytest.mark.parametrize("part", ["flags", "json"])
def test_every_released_flag_and_field_is_still_there(part):
    now = interface.PARTS[part]()
    for command, old in RELEASED[part].items():
        assert set(old) <= set(now[command]), command
