"""How to read a table of patients: what a command's flags, or a study's `[table]`, can say."""

import dataclasses
from collections.abc import Mapping
from typing import TypeVar

from jaxcara.errors import InputError

# What a table holds in place of an arm's name: usually a number, or a text.
ArmCode = TypeVar("ArmCode")

_LISTS = ("missing", "keep", "success", "failure")


def texts(name: str, given: object) -> tuple[str, ...]:
    """One value or a list of them, as text."""
    listed = () if given is None else given if isinstance(given, list | tuple) else [given]
    if any(isinstance(each, Mapping | list | tuple) for each in listed):
        raise InputError(f"{name} must be a value or a list of values, not {given!r}.")
    return tuple(map(str, listed))


@dataclasses.dataclass(frozen=True)
class Options:
    """`jc.read_patients` describes them. Unchecked ones go in through `changed`."""

    arm: str = "arm"
    response: str = "response"
    enrolled: str | None = None
    responded: str | None = None
    event: str | None = None
    censored: str | None = None
    id: str | None = None
    where: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    missing: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    success: tuple[str, ...] = ()
    failure: tuple[str, ...] = ()
    arm_names: Mapping[str, str] = dataclasses.field(default_factory=dict)
    decimal: str | None = None
    dates: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    unit: str | None = None
    exposure: str | None = None

    def __post_init__(self) -> None:
        own = vars(self)
        for name, value in own.items():
            if name in _LISTS:
                own[name] = texts(name, value)
            elif name in ("where", "arm_names"):
                if not isinstance(value, Mapping | None):
                    raise InputError(f"{name} must be a table of names and values, not {value!r}.")
                own[name] = {
                    str(key): texts(name, each) if name == "where" else str(each)
                    for key, each in (value or {}).items()
                }
            elif not isinstance(value, str | None):
                raise InputError(f"{name} must be text, not {value!r}.")
        if self.event and self.censored:
            raise InputError("give the column of events or that of censoring, not both.")

    def changed(self, given: Mapping[str, object]) -> "Options":
        """A copy with these options, which are checked and converted to the fields' types."""
        return Options(**{**vars(self), **given})

    @property
    def given(self) -> dict[str, object]:
        """Those that are not the defaults."""
        usual = vars(Options())
        return {name: value for name, value in vars(self).items() if value != usual[name]}


KEYS = tuple(field.name for field in dataclasses.fields(Options))
# These describe one file. The others describe the trial's coding, and hold for any of its tables.
OF_ONE_FILE = tuple(key for key in KEYS if key not in (*_LISTS, "arm_names"))
