"""A study's `[priors]` and its `[grid]`."""

from collections.abc import Callable, Mapping
from typing import TypedDict

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.model.prior import Prior
from jaxcara.model.scenario import Scenario
from jaxcara.plain_data import TomlTable
from jaxcara.simulation.grid import checked_multiples, checked_sizes
from jaxcara.study.tables import at, with_keys, without


class GridKeys(TypedDict, total=False):
    patients: list[int]
    multiples: list[float]


def prior_of(name: str, settings: TomlTable, scenarios: Mapping[str, Scenario]) -> Prior:
    given = with_keys(settings, ["scenarios"], ["weights", "sd", "stratum_sd", "draws"])
    if name in scenarios:
        raise InputError("a scenario has this name too. Give the prior another.")
    with at("scenarios"):
        names = [given["scenarios"]] if isinstance(given["scenarios"], str) else given["scenarios"]
        if not (isinstance(names, list) and names and scenarios):
            raise InputError("must be a list of this study's scenarios, by name.")
        listed = [scenarios[checks.one_of("scenario", each, scenarios)] for each in names]
    # The constructor checks its own arguments.
    build: Callable[..., Prior] = Prior
    return build(listed, **without(given, "scenarios"))


def grid_of(settings: object) -> GridKeys:
    given, grid = with_keys(settings, (), ["patients", "multiples"]), GridKeys()
    if "patients" in given:
        grid["patients"] = checked_sizes(given["patients"])
    if "multiples" in given:
        grid["multiples"] = checked_multiples(given["multiples"])
    return grid
