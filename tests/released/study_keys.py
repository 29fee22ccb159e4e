"""A small valid study for each key of each part that a study file can name.

A pin lists the parts as "kind name", each with its keys: "key" is required, and "key=default" is
not. The keys of the other tables are in the studies of `commands.py`.
"""

import json
import re

OWN_CODE = """\
import jaxcara as jc


def anything(*arguments, k=1):
    return k


def estimator():
    return jc.estimators.CellMeans()
"""
FUNCTION = "own.py:anything"

# None of these is a default, so that each changes what the study holds.
VALUES = {
    "adjust": ["sex"],
    "after_win": "continue",
    "against": "reference",
    "alpha": 0.02,
    "bandwidth": 10,
    "binding": True,
    "burn_in": 7,
    "burn_in_by": "trial",
    "by": "trial",
    "cohort": 10,
    "comparisons": "reference",
    "constraints": [{"name": "fairness", "gap": 0.1}],
    "criterion": FUNCTION,
    "critical_value": 4.5,
    "df": 2,
    "distribution": "empirical",
    "effect": 0.3,
    "efficiency": 0.9,
    "epsilon": 0.5,
    "estimator": "common-effect",
    "ethics": "failures",
    "floor": 0.1,
    "formula": FUNCTION,
    "function": FUNCTION,
    "futility": 0.1,
    "gamma": 3,
    "gap": 0.1,
    "imbalance": "range",
    "inferiority": 0.02,
    "information": "A",
    "initial": 3,
    "k": 2,
    "large_sample": True,
    "looks": [50, 100],
    "main_effects": True,
    "margin": 0.1,
    "max_steps": 50,
    "minimax": FUNCTION,
    "misspecification": {"new": [0.1, 0, 0, 0, 0, -0.1], "control": 0},
    "monitoring": {"looks": 2},
    "overall": 0.5,
    "p": 0.75,
    "patients": 100,
    "per_patient": 2,
    "power": 0.8,
    "prior": [2, 2],
    "ratio": [2, 1],
    "reference": 0,
    "reference_share": 0.4,
    "regressors": "strata",
    "relative": True,
    "replacement": {"name": "probit", "reference": 0, "sd": 1},
    "residuals": "moments",
    "rho": 0.5,
    "rule": "plain",
    "rules": ["plain", "erade", "erf", "plain", "erade", "erf"],
    "s": 2,
    "scale": 0.5,
    "scenario": "low",
    "scenarios": ["low", "high"],
    "sd": 1,
    "sides": 1,
    "size": 6,
    "smoothing": 1,
    "solver": {"name": "newton", "max_steps": 50},
    "spending": "pocock",
    "superiority": 0.98,
    "target": {"name": "compound", "information": "D", "weight": 0.3},
    "tempering": 0.5,
    "threshold": 0.1,
    "tolerance": 1e-6,
    "variance": "pooled",
    "warm_tolerance": 1e-5,
    "weight": 0.3,
    "weights": [0.25, 0.75],
}

# Where a key means something else, or needs others beside it. None takes a key away.
SPECIAL = {
    ("posterior", "after_win"): {"after_win": "continue", "against": "reference"},
    ("cost", "ethics"): {"ethics": 0.5},
    ("efron", "by"): {"by": "stratum"},
    ("efron", "overall"): {"by": "stratum", "overall": 0.5},
    ("estimator custom", "function"): {"function": "own.py:estimator"},
    ("posterior", "superiority"): {"superiority": 0.95},
    ("spending", "binding"): {"binding": True, "futility": 0},
    ("spending", "gamma"): {"spending": "hwang-shih-decani", "gamma": -2},
    ("spending", "rho"): {"spending": "kim-demets", "rho": 3},
    ("test", "comparisons"): {"comparisons": "bonferroni"},
    ("test log-rank", "margin"): {"margin": 1.3},
    ("test custom", "adjust"): {"adjust": ["sex", "age"]},
    ("target custom", "criterion"): {"criterion": "own.py:estimator"},
    ("target custom", "formula"): {"criterion": None, "formula": FUNCTION},
    ("target custom", "minimax"): {"criterion": None, "minimax": FUNCTION},
}
# These parts need one of their optional keys.
NEEDED = {"target custom": {"criterion": FUNCTION}, "monitor posterior": {"superiority": 0.98}}


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(each)}" for key, each in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(toml, value)) + "]"
    return json.dumps(value)


def _settings(part, key):
    kind, name = part.split()
    for owner in part, name, kind:
        if (owner, key) in SPECIAL:
            return SPECIAL[owner, key]
    return {key: VALUES[key]}


def _design(kind, table):
    """A design that holds a part of this kind."""
    compound = VALUES["target"]
    target = {
        "target": table,
        "constraint": compound | {"constraints": [table]},
        "information": compound | {"information": table},
        "solver": compound | {"solver": table},
        "weight": compound | {"weight": table},
    }
    if kind in target:
        return {"procedure": "biased-coin", "target": target[kind]}
    if kind in ("rule", "estimator"):
        return {"procedure": "biased-coin", "target": compound, kind: table}
    if kind in ("replacement", "distribution"):
        return {"procedure": "urn", kind: table}
    name, keys = table["name"], {key: table[key] for key in table if key != "name"}
    return {
        "procedure": {"procedure": name, **keys},
        "test": {"procedure": "complete", "analysis": {"test": name, **keys}},
        "monitor": {"procedure": "complete", "monitoring": keys},
    }[kind]


def study(part, keys):
    """The text of a study whose design `d` has this part, with a value for each of the keys."""
    kind, name = part.split()
    table = {"name": name} | NEEDED.get(part, {})
    for key in keys:
        table |= _settings(part, key)
    table = {key: value for key, value in table.items() if value is not None}
    response, level = ("survival", "median") if name == "log-rank" else ("binary", "mean")
    document = {
        "trial": {"arms": ["new", "control"], "response": response, "patients": 100},
        "covariates": {"sex": ["f", "m"], "age": [30, 50, 70]},
        "scenarios": {"low": {level: 0.3}, "high": {level: 0.6}},
        "designs": {"d": _design(kind, table)},
    }
    return "".join(f"{key} = {toml(value)}\n" for key, value in document.items())


def contents(parts):
    """Their settings as text, without the addresses that differ between readings."""
    return re.sub(r" at 0x\w+", "", repr(parts))
