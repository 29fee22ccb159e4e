"""What was released is still there: every name, argument, field, flag and study key."""

import interface
import pytest
import study_keys
from pins import differences, pinned

import jaxcara as jc

RELEASES = pinned("interface.json")
# Users unpack a short tuple, so it can gain no field. A longer one can gain some at its end.
LONGEST_UNPACKED = 3


def releases_with(part):
    found = {commit: pin[part] for commit, pin in RELEASES.items() if part in pin}
    return pytest.mark.parametrize("released", found.values(), ids=found)


def takes_every_old_call(old, new):
    old, new = ([each for each in side if each.lstrip("*")[0] != "_"] for side in (old, new))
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


def broken_calls(released, now):
    return {
        name: f"was {old}, and is {now.get(name, 'gone')}"
        for name, old in released.items()
        if name not in now or not takes_every_old_call(old, now[name])
    }


def assert_same_fields(name, old, new):
    is_unpacked = old["is_tuple"] and len(old["fields"]) <= LONGEST_UNPACKED
    if old["is_tuple"]:
        assert new["is_tuple"], name
        kept = new["fields"] if is_unpacked else new["fields"][: len(old["fields"])]
    else:
        # A dataclass's positional fields are pinned as its arguments. A base class may gain a
        # field that must be named, which then stands among the old ones.
        kept = [field for field in new["fields"] if field in old["fields"]]
    assert kept == old["fields"], name


@releases_with("python")
def test_every_released_call_still_works(released):
    assert broken_calls(released, interface.python_names()) == {}


@releases_with("classes")
def test_classes_keep_their_fields_and_bases_and_ask_no_more_of_a_subclass(released):
    now = interface.classes()
    for name, old in released.items():
        assert_same_fields(name, old, now[name])
        assert set(old["bases"]) <= set(now[name]["bases"]), name
        assert set(old["abstract"]) >= set(now[name]["abstract"]), name


@pytest.mark.long
@releases_with("received")
def test_the_types_that_users_only_receive_keep_their_members(released):
    assert broken_calls(released, interface.received_names()) == {}


@pytest.mark.long
@releases_with("received_classes")
def test_the_types_that_users_only_receive_keep_their_fields_in_order(released):
    now = interface.received_classes()
    for name, old in released.items():
        assert_same_fields(name, old, now[name])


@releases_with("flags")
def test_every_released_flag_is_still_there_with_its_default(released):
    now = interface.flags()
    for command, old in released.items():
        assert set(old) <= set(now[command]), command


@releases_with("flag_forms")
def test_every_released_flag_is_written_as_it_was(released):
    assert list(differences(released, interface.flag_forms())) == []


@releases_with("study")
def test_every_released_key_of_a_part_is_read_and_has_an_effect(released, tmp_path):
    (tmp_path / "own.py").write_text(study_keys.OWN_CODE)

    def read(part, keys):
        (tmp_path / "study.toml").write_text(study_keys.study(part, keys))
        study = jc.read_study(tmp_path / "study.toml")
        return study_keys.contents((study.designs["d"], study.analysis_of("d")))

    for part, keys in released.items():
        # The commands' studies use these two, which are no part of a design.
        if part in ("recruitment custom", "response custom"):
            continue
        required = [key.lstrip("*") for key in keys if "=" not in key]
        without = read(part, required)
        for key in (key.lstrip("*").partition("=")[0] for key in keys if "=" in key):
            assert read(part, [*required, key]) != without, f"{part}: {key}"
