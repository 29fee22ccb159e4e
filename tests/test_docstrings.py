"""Every example in a docstring runs, and everything public has one."""

import doctest
import importlib
import inspect
import pkgutil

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
def test_examples(name, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {"jax": jax, "jc": jc, "jnp": jnp, "np": np}
    with np.printoptions(precision=5):
        outcome = doctest.testmod(importlib.import_module(name), globs=names)
    assert outcome.attempted
    assert not outcome.failed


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
