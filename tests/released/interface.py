"""Describe the public interface as plain data. Running this file prints it, to pin a release."""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import tempfile
from pathlib import Path

import typer

import jaxcara as jc
from jaxcara.cli.main import app
from jaxcara.study.catalogue import CATALOGUE

STUDY = """\
[trial]
arms = ["new", "control"]
response = "binary"
patients = 600
[covariates]
sex = ["f", "m"]
[scenarios.s]
mean = { new = [0.6, 0.7], control = 0.4 }
[designs.d]
procedure = "biased-coin"
target = { name = "compound-loss", information = "D", weight = 0.3 }
burn_in = 5
"""


def arguments(function):
    """Each argument as "name", "name=default", or with a "*" in front if it must be named."""

    def described(parameter):
        default = parameter.default
        is_plain = isinstance(default, bool | int | float | str | tuple | None)
        suffix = "" if default is parameter.empty else f"={default!r}" if is_plain else "=..."
        return "*" * (parameter.kind >= parameter.KEYWORD_ONLY) + parameter.name + suffix

    try:
        return list(map(described, inspect.signature(function).parameters.values()))
    except (TypeError, ValueError):
        return []


def python_names(owner=jc, prefix="jc"):
    found = {}
    for name in owner.__all__:
        value, path = getattr(owner, name), f"{prefix}.{name}"
        if inspect.ismodule(value):
            found |= python_names(value, path)
            continue
        found[path] = [] if name == "Status" else arguments(value)
        if inspect.isclass(value):
            found |= {f"{path}.{key}": each for key, each in members(value).items()}
    return found


def members(cls):
    names = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for base in cls.__mro__:
        if base.__module__.startswith("jaxcara"):
            names += vars(base)
    found = {name: getattr(cls, name, None) for name in names if not name.startswith("_")}
    return {
        name: arguments(each) if inspect.isroutine(each) else [] for name, each in found.items()
    }


def study_keys():
    return {
        f"{kind} {name}": arguments(maker)
        for kind, choices in CATALOGUE.items()
        for name, maker in choices.items()
    }


def flags():
    return {
        name: [f"{each.opts[0]}={each.default!r}" for each in command.params]
        for name, command in typer.main.get_command(app).commands.items()
    }


def fields(record, prefix=""):
    found = []
    for key, value in record.items():
        found += [prefix + key, *(fields(value, f"{key}.") if isinstance(value, dict) else [])]
    return found


def json_fields():
    with tempfile.TemporaryDirectory() as folder:
        study, table = Path(folder, "study.toml"), f"{folder}/patients.csv"
        study.write_text(STUDY)
        few = ["--trials", "200"]
        options = {
            "target": ["--sensitivity"],
            "simulate": [*few, "--export", table],
            "size": few,
            "frontier": [],
            "tune": few,
            "next": [table, "--patient", "sex=f"],
            "analyze": [table, *few],
        }
        found = {}
        for name, rest in options.items():
            with contextlib.redirect_stdout(io.StringIO()) as out:
                app([name, str(study), *rest, "--json"], standalone_mode=False)
            found[name] = fields(json.loads(out.getvalue())["results"][0])
        return found


PARTS = {"python": python_names, "study": study_keys, "flags": flags, "json": json_fields}

if __name__ == "__main__":
    # One line for each name, so that a change shows in a diff.
    text = json.dumps({part: describe() for part, describe in PARTS.items()}, indent=1)
    print(re.sub(r"\n {3}|\n {2}(?=\])", "", text))
