"""Describe the public names and the commands' flags as plain data."""

import dataclasses
import enum
import functools
import inspect
import io
import re
import tempfile
import typing
from pathlib import Path

import pandas
import pytest
import typer

import jaxcara as jc
from jaxcara.cli.main import app


def arguments(function):
    """Each argument as "name", "name=default", or with a "*" in front if it must be named."""

    def described(parameter):
        default = parameter.default
        is_plain = isinstance(default, bool | int | float | str | tuple | None)
        suffix = "" if default is parameter.empty else f"={default!r}" if is_plain else "=..."
        prefix = "*" if parameter.kind >= parameter.KEYWORD_ONLY else ""
        return prefix + parameter.name + suffix

    try:
        return list(map(described, inspect.signature(function).parameters.values()))
    except (TypeError, ValueError):
        return []


def exported(owner=jc, prefix="jc"):
    """Every exported function and class, by the name under which users write it."""
    found = {}
    for name in owner.__all__:
        value, path = getattr(owner, name), f"{prefix}.{name}"
        found |= exported(value, path) if inspect.ismodule(value) else {path: value}
    return found


def fields_of(cls):
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
    else:
        names = getattr(cls, "_fields", ())
    return [name for name in names if not name.startswith("_")]


def members(cls):
    """Each method with its arguments, and each field, property or constant with none."""
    names = fields_of(cls)
    for base in cls.__mro__:
        if base.__module__.startswith("jaxcara"):
            names += [*vars(base), *inspect.get_annotations(base)]
    special = ("__call__", "__getitem__", "__len__", "_repr_html_")
    public = [name for name in names if name in special or not name.startswith("_")]
    found = {name: getattr(cls, name, None) for name in public}
    return {name: arguments(each) if _is_method(each) else [] for name, each in found.items()}


def _is_method(member):
    return inspect.isroutine(member) and not isinstance(member, functools.cached_property)


def _with_members(path, cls):
    return {f"{path}.{name}": each for name, each in members(cls).items()}


def python_names():
    found = {}
    for path, value in exported().items():
        found[path] = [] if isinstance(value, enum.EnumType) else arguments(value)
        if inspect.isclass(value):
            found |= _with_members(path, value)
    return found


def _outline(cls):
    return {"is_tuple": issubclass(cls, tuple), "fields": fields_of(cls)}


def classes():
    """Each exported class's fields in order, its bases, and what a subclass of it must write."""
    ours = {path: value for path, value in exported().items() if inspect.isclass(value)}
    known = ours | {cls.__name__: cls for cls in (ValueError, RuntimeError, UserWarning, int)}
    return {
        path: _outline(cls)
        | {
            "bases": [name for name, base in known.items() if base in cls.__mro__[1:]],
            "abstract": sorted(getattr(cls, "__abstractmethods__", ())),
        }
        for path, cls in ours.items()
    }


_SURVIVAL_STUDY = """\
[trial]
arms = ["new", "control"]
response = "survival"
patients = 8
events = 8
[scenarios.expected]
median = 12
hazard_ratio = 0.7
accrual = 1
[designs.monitored]
procedure = "complete"
"""
_SURVIVAL_TABLE = "arm,response,event,enrolled\n" + "\n".join(
    f"{'new' if number % 2 else 'control'},{1.5 + number * 7 % 8},yes,{number}"
    for number in range(8)
)


@functools.cache
def received_types():
    """The classes that users are handed but cannot import, by where they meet them."""
    found = {}

    class Listening(jc.monitors.Monitor):
        def analysis_for(self, analysis, outline):
            found["Monitor.analysis_for: outline"] = outline
            return super().analysis_for(analysis, outline)

        def decide(self, look):
            found["Look.analysis.against()"] = look.analysis.against(look.data, None)
            found["Look.analysis.evidence()"] = look.analysis.evidence(look.data)
            return jc.monitors.Decision()

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.toml")
        path.write_text(_SURVIVAL_STUDY)
        study = jc.read_study(path)
    scenario, design = study.scenarios["expected"], jc.procedures.Complete()
    monitored = design.replace(monitoring=Listening([8]))
    patients = study.read_patients(pandas.read_csv(io.StringIO(_SURVIVAL_TABLE)))
    with pytest.warns(jc.JaxcaraWarning, match="as few as 4 events|no allowance for the looks"):
        analysis = jc.analyze(monitored, patients, trials=8)
    null = jc.Scenario([[0.5, 0.5]], response="binary")
    rates = jc.Scenario([[0.6, 0.4]], response="binary")
    slopes = jc.gradient(jc.procedures.Complete([2, 1]), rates, patients=40, setting="ratio[0]")
    with pytest.warns(jc.JaxcaraWarning, match="The type I error is 0.0508"):
        exact = jc.simulate(design, null, patients=40, exact=True)
    found |= {
        "Analysis.overall": analysis.overall,
        "Analysis.by_stratum": analysis.by_stratum,
        "Analysis.hazard_ratio": analysis.hazard_ratio,
        "Analysis.rerandomization": analysis.rerandomization,
        "Analysis.looks[0]": analysis.looks[0],
        "Analysis.curves[0]": analysis.curves[0],
        "Gradient[measure][setting]": slopes["rejection"]["ratio[0]"],
        "Parameters.layout": null.params.layout,
        "Study.table": study.table,
        "TrialData.follow_up": jc.run_trial(design, scenario, patients=8).data.follow_up,
        "TrialRun.standing": jc.run_trial(monitored, null, patients=8).standing,
        "simulate(exact=True)": exact,
        "Simulation.calibrated()": exact.calibrated(exact),
        "survival_size()": jc.survival_size(jc.targets.balanced(), scenario, patients=500),
        "analyses.Wald().cells()": jc.analyses.Wald().cells(
            jc.procedures.TrialData.empty(null.params)
        ),
    }
    return {place: type(value) for place, value in found.items()}


def received_names():
    found = {}
    for place, cls in received_types().items():
        found |= _with_members(place, cls)
    return found


def received_classes():
    return {place: _outline(cls) for place, cls in received_types().items()}


def _commands():
    group = typer.main.get_command(app)
    return {"jaxcara": group, **group.commands}


def flags():
    """Each command's flags, in every spelling, and its positional arguments, with the defaults."""
    return {
        name: [
            f"{spelling}={each.default!r}"
            for each in command.params
            for spelling in each.opts + each.secondary_opts
        ]
        for name, command in _commands().items()
    }


def flag_forms():
    """How each flag is written: its values' number and type, and whether it can be repeated."""

    def form(each, annotation):
        repeated = ", repeated" if each.multiple else ""
        required = ", required" if each.required else ""
        variable = f", or ${each.envvar}" if each.envvar else ""
        kind = re.search(r"\b(int|float|bool)\b", str(annotation))
        return f"{each.nargs} {kind[0] if kind else 'text'}{repeated}{required}{variable}"

    def forms(command):
        types = typing.get_type_hints(command.callback)
        written = {each.name: form(each, types.get(each.name)) for each in command.params}
        positional = [each for each in command.params if each.param_type_name == "argument"]
        named = {
            each.opts[0]: written[each.name] for each in command.params if each not in positional
        }
        return named | {f"argument {n}": written[each.name] for n, each in enumerate(positional, 1)}

    return {name: forms(command) for name, command in _commands().items()}
