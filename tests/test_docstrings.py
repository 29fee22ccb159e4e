"""Every example in a docstring runs, and everything public has one."""

import doctest
import importlib
import inspect
import pkgutil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from settings import ROOT

import jaxcara as jc

MODULES = ["jaxcara"] + [
    module.name
    for module in pkgutil.walk_packages(jc.__path__, "jaxcara.")
    if module.name != "jaxcara.__main__"
]


@pytest.mark.parametrize(
    "name", [name for name in MODULES if ">>>" in inspect.getsource(importlib.import_module(name))]
)
@pytest.mark.long_after_first
def test_examples(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {"jax": jax, "jc": jc, "jnp": jnp, "np": np}
    with np.printoptions(precision=5):
        outcome = doctest.testmod(importlib.import_module(name), globs=names)
    assert outcome.attempted
    assert not outcome.failed


def test_public_settings_say_what_they_take():
    modules = [each for each in map(jc.__getattr__, jc.__all__) if inspect.ismodule(each)]
    parts = [getattr(module, name) for module in [jc, *modules] for name in module.__all__]
    # Users read these, and do not build them.
    results = {"Choice", "Look", "Measure", "Simulation", "TrialData"}
    vague = [
        f"{part.__name__}({name})"
        for part in parts
        if getattr(part, "__module__", "").startswith("jaxcara") and part.__name__ not in results
        if not (inspect.isclass(part) and issubclass(part, Exception))
        for name, parameter in inspect.signature(part).parameters.items()
        if parameter.annotation is Any and parameter.kind != parameter.VAR_KEYWORD
    ]
    assert vague == []


@pytest.mark.parametrize(
    "module",
    [
        jc.analyses,
        jc.constraints,
        jc.criteria,
        jc.families,
        jc.estimators,
        jc.monitors,
        jc.plots,
        jc.replacements,
        jc.rules,
        jc.solvers,
        jc.targets,
        jc.weights,
    ],
)
def test_public_names_have_an_example(module):
    assert [name for name in module.__all__ if ">>>" not in getattr(module, name).__doc__] == []
