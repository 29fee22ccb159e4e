"""Read the pins, which lie in a folder for each released commit, and compare results with them."""

import dataclasses
import json
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent

# Another processor or JAX rounds otherwise, and a solve is only as good as its tolerance of 1e-8.
# One patient on another arm, or one more rejection, moves a pinned number by far more than this.
RELATIVE, ABSOLUTE = 1e-6, 1e-8
# These must stay, but their wording may improve and their values are rounding error.
NAME_ONLY = {"warnings", "withheld", "notes", "residual"}


def pinned(file_name):
    """The contents of each release's file of this name, by commit."""
    paths = sorted(HERE.glob(f"*/{file_name}"))
    return {path.parent.name: json.loads(path.read_text("utf-8")) for path in paths}


def plain(value):
    """A result as JSON's types: records become dictionaries, and NaN or infinity becomes text."""
    if hasattr(value, "_asdict"):
        value = value._asdict()
    elif dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "shape"):
        value = np.asarray(value).tolist()
    if isinstance(value, Mapping):
        return {str(key): None if key in NAME_ONLY else plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [plain(part) for part in value]
    if isinstance(value, float):
        return float(f"{value:.10g}") if math.isfinite(value) else str(value)
    return value


def differences(released, now, place=""):
    """Where plain data depart from a pin. A dictionary may have gained keys."""
    if isinstance(released, dict) and isinstance(now, dict):
        for key, part in released.items():
            if key in now:
                yield from differences(part, now[key], f"{place}.{key}")
            else:
                yield f"{place}.{key} is gone"
    elif isinstance(released, list) and isinstance(now, list) and len(released) == len(now):
        for index, pair in enumerate(zip(released, now, strict=True)):
            yield from differences(*pair, f"{place}[{index}]")
    elif not _is_same(released, now):
        yield f"{place} was {released!r}, and is {now!r}"


def _is_same(released, now):
    if type(released) is float and type(now) in (int, float):
        return math.isclose(released, now, rel_tol=RELATIVE, abs_tol=ABSOLUTE)
    return released == now and isinstance(released, bool) == isinstance(now, bool)


def summary(result):
    """What is pinned of a simulation: every measure's mean, and the first trials one by one."""
    first_trials = {
        name: result[name].values[:3]
        for name in ("patients", "estimate", "statistic")
        if result[name].values is not None and result[name].values[0].size <= 16
    }
    means = {name: each.mean for name, each in result.measures.items() if np.size(each.mean) <= 16}
    return {
        "test": result.test,
        "target": result.target if np.size(result.target) <= 16 else None,
        "boundaries": result.boundaries,
        "means": means,
        "effect_sd": result["effect"].sd,
        "first_trials": first_trials,
    }
