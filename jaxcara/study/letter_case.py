"""In a study file our own names read the same in any letter case. Users' names stay as they are."""

import inspect
from types import UnionType
from typing import Annotated, Union, get_args, get_origin

from jaxcara.errors import InputError
from jaxcara.plain_data import TomlTable
from jaxcara.study.catalogue import CATALOGUE
from jaxcara.targets.information import BY_NAME

_BY_USERS_NAMES = ("covariates", "scenarios", "designs", "metrics", "priors")
_HOLDS_USERS_NAMES = {
    *("mean", "sd", "prevalence", "shift", "missing", "drift", "costs", "ratio", "floor"),
    *("misspecification", "settings", "where", "arm_names"),
    *("median", "hazard", "hazard_ratio", "shape", "dropout"),
    *("slope", "correlation", "stratum_sd"),
    *(
        "categories",
        "utilities",
        "doses",
        "probabilities",
        "odds_ratio",
        "dispersion",
        "parameters",
    ),
}


def _takes_a_word(annotation: object) -> bool:
    if get_origin(annotation) in (Annotated, Union, UnionType):
        return any(map(_takes_a_word, get_args(annotation)))
    return annotation is str


# The keys whose text is one of our words. A part's are its arguments that can be a `str`,
# or that take another part. So a new part needs no entry here.
_HOLDS_OUR_NAMES = {
    *("name", "procedure", "test", "rules", "better", "decimal", "dates"),
    *("delay_distribution", "accrual_distribution", "model", "shapes", "link"),
    *(
        key
        for parts in CATALOGUE.values()
        for part in parts.values()
        for key, argument in inspect.signature(part).parameters.items()
        if key in CATALOGUE or _takes_a_word(argument.annotation)
    ),
}


def _lower_keys(table: TomlTable) -> TomlTable:
    seen: dict[str, str] = {}
    for key in table:
        if seen.setdefault(key.lower(), key) != key:
            raise InputError(f"the key {key!r} is there twice, also as {seen[key.lower()]!r}.")
    return {key.lower(): value for key, value in table.items()}


def _folded(key: str, value: object) -> object:
    if key in _HOLDS_USERS_NAMES:
        return value
    # A scenario's distribution is by covariate, and an urn's is a part with a name.
    if (
        key == "distribution"
        and isinstance(value, dict)
        and all(isinstance(x, dict) for x in value.values())
    ):
        return {name: _folded("", each) for name, each in value.items()}
    if isinstance(value, dict):
        return {inner: _folded(inner, each) for inner, each in _lower_keys(value).items()}
    if isinstance(value, list):
        return value if key in ("by", "slopes") else [_folded(key, each) for each in value]
    if isinstance(value, str) and key == "information":
        return next((name for name in BY_NAME if name.lower() == value.lower()), value)
    return value.lower() if isinstance(value, str) and key in _HOLDS_OUR_NAMES else value


def in_our_case(document: TomlTable) -> TomlTable:
    found: TomlTable = {}
    for section, content in _lower_keys(document).items():
        if section in _BY_USERS_NAMES and isinstance(content, dict):
            found[section] = {name: _folded("", each) for name, each in content.items()}
        else:
            found[section] = _folded("", content)
    # Elsewhere that key names a column.
    trial = found.get("trial")
    if isinstance(trial, dict) and isinstance(trial.get("response"), str):
        trial["response"] = trial["response"].lower()
    return found
