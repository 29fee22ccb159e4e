"""Build a design or an analysis from its table."""

import inspect
import math
from collections.abc import Iterator
from typing import Any

from jax.tree_util import Partial

from jaxcara import checks
from jaxcara.errors import InputError, unknown
from jaxcara.inference.expected_counts import ExpectedCounts
from jaxcara.inference.method import Method
from jaxcara.model.inputs import cell_table
from jaxcara.model.scenario import Scenario
from jaxcara.monitoring.bayesian import Posterior
from jaxcara.monitoring.monitor import Monitor
from jaxcara.procedures import Procedure
from jaxcara.study.catalogue import CATALOGUE
from jaxcara.study.tables import at, table, with_keys
from jaxcara.study.user_code import UserCode

_CODE_KEYS = ("criterion", "formula", "function", "minimax")

_MONITOR_KEYS = {
    "spending": ("spending", "gamma", "rho", "futility", "binding", "alpha", "equal_variances"),
    "posterior": ("superiority", "inferiority", "against", "prior"),
    "custom": ("function", "settings"),
}


def _monitor_kind(settings: dict[str, Any]) -> str | None:
    found = {
        kind: key for kind, keys in _MONITOR_KEYS.items() for key in keys[::-1] if key in settings
    }
    if len(found) > 1:
        first, second, *_ = found.values()
        raise InputError(f"{first} and {second} belong to different kinds of monitor: give one.")
    return next(iter(found), None)


def _with_flat_spending(settings: dict[str, Any]) -> dict[str, Any]:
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

    def design(self, settings: Any, monitoring: dict[str, Any] | None = None) -> Procedure:
        """`monitoring` is the study's table."""
        own = dict(table(settings))
        own.pop("analysis", None)
        given = own.pop("monitoring", False if monitoring is None else {})
        design = self._build("procedure", own, "procedure")
        with at("monitoring"):
            return (
                design
                if given is False
                else design.replace(monitoring=self.monitor(given, monitoring or {}))
            )

    def monitor(self, settings: Any, shared: dict[str, Any]) -> Monitor:
        """Its keys tell its kind. If `shared` is of another, only its looks carry over."""
        settings, shared = _with_flat_spending(table(settings)), _with_flat_spending(shared)
        own, usual = _monitor_kind(settings), _monitor_kind(shared) or "spending"
        if own not in (None, usual):
            shared = {"looks": shared["looks"]} if shared else {}
        # A shape belongs to one function, and a calibrated level to one set of bounds.
        changed = {key for key, value in settings.items() if value != shared.get(key)}
        dropped = {"gamma", "rho"} if "spending" in changed else set()
        dropped |= {"settings"} if "function" in changed else set()
        dropped |= {"alpha"} if changed else set()
        shared = {key: value for key, value in shared.items() if key not in dropped}
        with_keys(
            settings, (), sorted(set().union(*_MONITOR_KEYS.values(), ["looks", "after_win"]))
        )
        return self._build("monitor", shared | settings | {"name": own or usual}, "name")

    def analysis(self, settings: Any, shared: dict[str, Any]) -> Method:
        """Keys that `settings` leaves out are those of `shared`, where they still make sense."""
        changed = {key for key, value in table(settings).items() if value != shared.get(key)}
        common = inspect.signature(CATALOGUE["test"]["automatic"]).parameters
        dropped = set(shared) - set(common) if "test" in changed else set()
        # A critical value belongs to one statistic, and a margin to one side.
        dropped |= {"critical_value"} if changed else set()
        dropped |= {"margin"} if settings.get("sides") == 2 else set()
        shared = {key: value for key, value in shared.items() if key not in dropped}
        found = self._build("test", {"test": "automatic"} | shared | settings, "test")
        found.for_trial(ExpectedCounts(self._trial.params.layout, checks.MAX_PATIENTS))
        return found

    def overridden(self, design: Procedure, analysis: dict[str, Any]) -> Iterator[str]:
        """Name each written key of the analysis that the design's monitor cannot follow."""
        monitor = design.monitoring
        is_one_sided = isinstance(monitor, Posterior) and monitor.against == "reference"
        if is_one_sided and analysis.get("sides") == 2:
            yield (
                "sides = 2 is not used: a posterior rule against the reference has one side. Give "
                "this design analysis = { sides = 1 }."
            )
        has_several_arms = len(self._trial.arms) > 2
        if monitor and has_several_arms and analysis.get("comparisons") == "omnibus":
            yield (
                'comparisons = "omnibus" is not used: a monitor decides on each arm. Give this '
                'design analysis = { comparisons = "dunnett" }.'
            )

    def _build(self, kind: str, settings: dict[str, Any], name_key: str) -> Any:
        choices = CATALOGUE[kind]
        if name_key not in settings:
            known = {name_key}.union(*(inspect.signature(f).parameters for f in choices.values()))
            for key in settings:
                if key not in known:
                    raise InputError(unknown("key", key, sorted(known)))
            raise InputError(f"the key {name_key!r} is missing. Choose from: {', '.join(choices)}.")
        name = checks.one_of(kind, settings[name_key], choices)
        parameters = inspect.signature(choices[name]).parameters.values()
        required = [p.name for p in parameters if p.default is p.empty]
        optional = [p.name for p in parameters if p.name not in required]
        with_keys(settings, [name_key, *required], optional + ["settings"] * (name == "custom"))
        arguments = {}
        for key, value in settings.items():
            if key not in (name_key, "settings"):
                with at(key):
                    is_code = name == "custom" and key in _CODE_KEYS
                    arguments[key] = (
                        self._function(value, settings.get("settings"))
                        if is_code
                        else self.argument(key, value)
                    )
        return choices[name](**arguments)

    def _function(self, reference: Any, keywords: Any) -> Any:
        function = self._code.function(reference)
        if keywords is None:
            return function
        with at("settings"):
            numbers = {
                key: checks.within(key, value, -math.inf, max_ndim=2)
                for key, value in table(keywords).items()
            }
        return Partial(function, **numbers)

    def argument(self, key: str, value: Any) -> Any:
        if key == "rules" and isinstance(value, list):
            return [self.argument("rule", rule) for rule in value]
        if key == "constraints":
            if not isinstance(value, list):
                raise InputError('must be a list, like [{ name = "budget", per_patient = 2 }].')
            return [self.argument("constraint", each) for each in value]
        if key == "scenarios" and isinstance(value, list):
            return [self.argument("scenario", name) for name in value]
        if key == "scenario":
            return self._scenarios[checks.one_of("scenario", value, self._scenarios)]
        if key == "scenarios":
            raise InputError("must be a list of this study's scenarios, by name.")
        if key in ("ratio", "floor", "misspecification") and isinstance(value, dict):
            cells = cell_table(key, value, self._trial.arms, len(self._trial.strata))
            return cells[0] if key != "misspecification" and (cells == cells[0]).all() else cells
        is_plain = (key == "information" and isinstance(value, str)) or (
            key == "weight" and not isinstance(value, str | dict)
        )
        if key not in CATALOGUE or is_plain:
            return value
        return self._build(key, {"name": value} if isinstance(value, str) else table(value), "name")
