"""Build a design or an analysis from its table."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from jax.tree_util import Partial

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.inference.periods import MAX_PERIODS, ByPeriod
from jaxcara.model.inputs import cell_table
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.forecasts import FORECASTS
from jaxcara.monitoring.monitor import Monitor
from jaxcara.plain_data import TomlTable
from jaxcara.procedures import Procedure
from jaxcara.study.catalogue import CATALOGUE
from jaxcara.study.tables import at, only, table, with_keys, without
from jaxcara.study.user_code import UserCode
from jaxcara.targets.modelled import with_model

_CODE_KEYS = ("criterion", "formula", "function", "minimax")

# Any target can take these.
_MODEL_KEYS = ("model", "model_weights")
# Keys that are read before the part is built. They are listed so that a message can offer them.
_FURTHER_KEYS = {"test": ("periods",)}
_ANY_MONITORS_KEYS = ("looks", "after_win", *FORECASTS)


def _keys_of(kind: str, name: str) -> list[str]:
    """The keys of a part's table: its arguments, and `settings` for the user's own function."""
    keys = list(inspect.signature(CATALOGUE[kind][name]).parameters)
    return [*keys, "settings"] if name == "custom" else keys


def _all_keys(kind: str) -> set[str]:
    return set().union(*(inspect.signature(part).parameters for part in CATALOGUE[kind].values()))


def _monitor_kind(settings: TomlTable) -> str | None:
    """The kind of monitor whose own keys are given, if any are."""
    found = {
        name: key
        for name in CATALOGUE["monitor"]
        for key in reversed(_keys_of("monitor", name))
        if key in settings and key not in _ANY_MONITORS_KEYS
    }
    if len(found) > 1:
        first, second, *_ = found.values()
        raise InputError(f"{first} and {second} belong to different kinds of monitor: give one.")
    return next(iter(found), None)


def _with_flat_spending(settings: TomlTable) -> TomlTable:
    """A spending function can be written like any other part, as a name with its own keys."""
    if not isinstance(settings.get("spending"), dict):
        return settings
    with at("spending"):
        shape = dict(with_keys(settings["spending"], ["name"], ["gamma", "rho"]))
        for key in shape.keys() & settings.keys() - {"name"}:
            raise InputError(f"{key} is given twice, inside spending and beside it.")
    return settings | {"spending": shape.pop("name")} | shape


class DesignReader:
    def __init__(self, code: UserCode, scenarios: dict[str, Scenario], trial: Scenario) -> None:
        self._code, self._scenarios, self._trial = code, scenarios, trial

    def design(self, settings: TomlTable, monitoring: TomlTable | None = None) -> Procedure:
        """`monitoring` is the study's table."""
        given = settings.get("monitoring", False if monitoring is None else {})
        design = self._build("procedure", without(settings, "analysis", "monitoring"), "procedure")
        if given is False:
            return design
        with at("monitoring"):
            return design.replace(monitoring=self.monitor(given, monitoring or {}))

    def monitor(self, given: object, shared: TomlTable) -> Monitor:
        """Its keys show its kind. If `shared` is of another kind, only its looks carry over."""
        settings, shared = _with_flat_spending(table(given)), _with_flat_spending(shared)
        own, usual = _monitor_kind(settings), _monitor_kind(shared) or "spending"
        if own not in (None, usual):
            shared = {"looks": shared["looks"]} if shared else {}
        # A shape belongs to one function, and a calibrated level to one set of bounds.
        changed = {key for key, value in settings.items() if value != shared.get(key)}
        if "spending" in changed:
            shared = without(shared, "gamma", "rho")
        if "function" in changed:
            shared = without(shared, "settings")
        if changed:
            shared = without(shared, "alpha")
        with_keys(settings, (), sorted({*_all_keys("monitor"), "settings"}))
        return self._build("monitor", shared | settings | {"name": own or usual}, "name")

    def analysis(self, settings: TomlTable, shared: TomlTable) -> Method:
        """Keys that `settings` leaves out are those of `shared`, where they still make sense."""
        changed = {key for key, value in settings.items() if value != shared.get(key)}
        if "test" in changed:
            shared = only(shared, *_keys_of("test", "automatic"), "periods")
        # A critical value belongs to one statistic, and a margin to one side.
        if changed:
            shared = without(shared, "critical_value")
        if settings.get("sides") == 2:
            shared = without(shared, "margin")
        keys = {"test": "automatic"} | shared | settings
        found = self._build("test", without(keys, "periods"), "test")
        # One period is no adjustment, so a design can turn off the study's periods.
        if (periods := checks.whole("periods", keys.get("periods", 1), 1, MAX_PERIODS)) > 1:
            found = ByPeriod(periods, found)
        found.for_trial(ExpectedCounts(self._trial.params.layout, checks.MAX_PATIENTS))
        return found

    def _build(self, kind: str, settings: TomlTable, name_key: str) -> Any:
        """Build the part of the catalogue that `settings[name_key]` names."""
        if kind == "target" and only(settings, *_MODEL_KEYS):
            with_keys(only(settings, *_MODEL_KEYS), ["model"], _MODEL_KEYS)
            # That function checks its own arguments.
            modelled: Callable[..., object] = with_model
            target = self._build(kind, without(settings, *_MODEL_KEYS), name_key)
            return modelled(target, **only(settings, *_MODEL_KEYS))
        choices = CATALOGUE[kind]
        if name_key not in settings:
            with_keys(settings, (), sorted({name_key, *_all_keys(kind)}))
            raise InputError(f"the key {name_key!r} is missing. Choose from: {', '.join(choices)}.")
        name = checks.one_of(kind, settings[name_key], choices)
        parameters = inspect.signature(choices[name]).parameters.values()
        required = [p.name for p in parameters if p.default is p.empty]
        optional = [key for key in _keys_of(kind, name) if key not in required]
        with_keys(settings, [name_key, *required], [*optional, *_FURTHER_KEYS.get(kind, ())])
        arguments: TomlTable = {}
        for key, value in without(settings, name_key, "settings").items():
            with at(key):
                if name == "custom" and key in _CODE_KEYS:
                    arguments[key] = self._function(value, settings.get("settings"))
                else:
                    arguments[key] = self.argument(key, value)
        return choices[name](**arguments)

    def _function(self, reference: object, keywords: object) -> Callable[..., object]:
        function = self._code.function(reference)
        if keywords is None:
            return function
        with at("settings"):
            numbers = {
                key: checks.within(key, value, -math.inf, max_ndim=2)
                for key, value in table(keywords).items()
            }
        return Partial(function, **numbers)

    def argument(self, key: str, value: object) -> object:
        """Convert a key's value to what a part takes. That may be another part."""
        if key == "rules" and isinstance(value, list):
            return [self.argument("rule", rule) for rule in value]
        if key == "constraints":
            if not isinstance(value, list):
                raise InputError('must be a list, like [{ name = "budget", per_patient = 2 }].')
            return [self.argument("constraint", each) for each in value]
        if key == "scenarios":
            if not isinstance(value, list):
                raise InputError("must be a list of this study's scenarios, by name.")
            return [self.argument("scenario", name) for name in value]
        if key == "scenario":
            return self._scenarios[checks.one_of("scenario", value, self._scenarios)]
        if key in ("ratio", "floor", "misspecification") and isinstance(value, dict):
            cells = cell_table(key, value, self._trial.arms, len(self._trial.strata))
            return cells[0] if key != "misspecification" and (cells == cells[0]).all() else cells
        is_plain = (key == "information" and isinstance(value, str)) or (
            key == "weight" and not isinstance(value, str | dict)
        )
        if key not in CATALOGUE or is_plain:
            return value
        return self._build(key, {"name": value} if isinstance(value, str) else table(value), "name")
