"""Change a study file's keys, and keep its layout, its comments and its letter case."""

import copy
from collections.abc import Iterator, MutableMapping

import tomlkit

from jaxcara.plain_data import TomlTable
from jaxcara.procedures import Procedure
from jaxcara.study.designs import DesignReader
from jaxcara.study.letter_case import in_our_case
from jaxcara.study.study import Study
from jaxcara.study.tables import table
from jaxcara.study.user_code import UserCode

# The keys under which a design has other parts, which have numbers of their own.
_PARTS = (
    *("target", "weight", "information", "constraints"),
    *("rule", "rules", "replacement", "estimator"),
)

_MOST_ROWS_ON_A_LINE = 4


def _with_key(part: object, key: str, value: object) -> Iterator[object]:
    """Every way to give the key to this part, or to one inside it."""
    if isinstance(part, list):
        for i, item in enumerate(part):
            yield from ([*part[:i], own, *part[i + 1 :]] for own in _with_key(item, key, value))
        return
    keys = {"name": part} if isinstance(part, str) else part
    if not isinstance(keys, dict):
        return
    yield keys | {key: value}
    if key in keys.get("settings", ()):
        yield keys | {"settings": keys["settings"] | {key: value}}
    for name in _PARTS:
        yield from (keys | {name: own} for own in _with_key(keys.get(name), key, value))


def _in_toml(value: object) -> object:
    """A new table is written on its key's line, as the manual writes parts."""
    if isinstance(value, dict):
        inline = tomlkit.inline_table()
        inline.update({key: _in_toml(each) for key, each in value.items()})
        return inline
    if isinstance(value, list):
        array = tomlkit.array()
        array.extend(map(_in_toml, value))
        # A table of weights is easier to read with a line for each row.
        return array.multiline(len(value) > _MOST_ROWS_ON_A_LINE and isinstance(value[0], list))
    return value


def _patch(written: MutableMapping[str, object], old: TomlTable, new: TomlTable) -> None:
    """Write what differs. `old` is what `written` says, with our own names in lower case."""
    for key, value in new.items():
        if key in old and old[key] == value:
            continue
        spelt = key if key in written else next((k for k in written if k.lower() == key), key)
        inner, before = written.get(spelt), old.get(key)
        if isinstance(inner, MutableMapping) and isinstance(before, dict):
            if isinstance(value, dict):
                _patch(inner, before, value)
                continue
            del written[spelt]
        written[spelt] = _in_toml(value)


class StudyEditor:
    """Change the plain tables in `document`, and then take the file's new `text`."""

    def __init__(self, study: Study) -> None:
        self._text = study.text
        self._original = in_our_case(tomlkit.parse(study.text).unwrap())
        self._reader = DesignReader(UserCode(study.files[0].parent), study.scenarios, study.trial)
        self.document = copy.deepcopy(self._original)

    @property
    def designs(self) -> TomlTable:
        return table(self.document["designs"])

    def built(self, design: TomlTable) -> Procedure:
        """The design that this table would give in the study."""
        looks = self.document.get("monitoring")
        return self._reader.design(design, None if looks is None else table(looks))

    def with_number(self, design: str, key: str, value: object) -> Iterator[TomlTable]:
        """The design's table with this key, in each place where it might belong."""
        own = table(self.designs[design])
        yield from map(table, _with_key(own, key, value))
        # The default rule has a number too, though the file does not name that rule.
        if "rule" not in own:
            yield own | {"rule": {"name": "hu-zhang", key: value}}

    def text(self) -> str:
        written = tomlkit.parse(self._text)
        _patch(written, self._original, self.document)
        return tomlkit.dumps(written)
