"""All that can change a simulation's results, as a flat table that a saved run can keep.

Nothing is listed by hand. We walk through every field of the parts of the `TrialSpec`, so a new
setting is covered as soon as it is added. A user's own function cannot be walked
through, so a whole trial that calls one is traced, and its operations and numbers are hashed.
"""

import dataclasses
import functools
import hashlib
import re
import types
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.engine import loop
from jaxcara.engine.plan import Plan
from jaxcara.engine.planner import logged_plan
from jaxcara.engine.randomness import key_of
from jaxcara.engine.sources import Simulated
from jaxcara.inference.method import Method
from jaxcara.procedures import Procedure
from jaxcara.spec.trial_spec import TrialSpec
from jaxcara.tracing.live import is_ours, shape_of
from jaxcara.tracing.pytrees import as_float64
from jaxcara.tracing.settings import own_settings
from jaxcara.tracing.snapshots import snapshot
from jaxcara.tracing.store import edition

Identity = dict[str, str | list[float]]

_OWN_CODE = "code of your own"
_TRACED = "traced by "
_MOST_LISTED_NUMBERS = 256
# Another processor can round a computed number, such as a bound, otherwise.
_ROUNDING = 1e-10


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _numbers(array: object) -> str | list[float]:
    numbers = np.asarray(array, float).ravel()
    if numbers.size <= _MOST_LISTED_NUMBERS:
        return numbers.tolist()
    # Dropping the last bits does for a digest what `_ROUNDING` does for a list.
    mantissas, exponents = np.frexp(numbers)
    return _digest(mantissas.astype(np.float32).tobytes() + exponents.tobytes())


def _name(code: type | types.FunctionType) -> str:
    """A user's code is known by what it computes, so that it can be renamed or moved."""
    return code.__name__ if is_ours(code) else _OWN_CODE


def _parts(value: object) -> tuple[str, Mapping[object, object]]:
    """What kind of thing a value is, and the parts that it holds."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        names = [field.name for field in dataclasses.fields(value) if field.compare]
        return _name(type(value)), {name: getattr(value, name) for name in names}
    if isinstance(value, functools.partial):
        return "partial", {"function": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, types.FunctionType) and is_ours(value):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return _name(value), dict(zip(value.__code__.co_freevars, cells, strict=True))
    if isinstance(value, Mapping):
        return f"the keys {sorted(map(str, value))}", value
    if isinstance(value, tuple | list):
        keys = getattr(value, "_fields", range(len(value)))
        return f"{len(value)} entries", dict(zip(keys, value, strict=True))
    return repr(value) if value is None or isinstance(value, str) else _OWN_CODE, {}


def _entries(
    path: str, value: object, parents: tuple[int, ...] = ()
) -> Iterator[tuple[str, str | list[float]]]:
    if isinstance(value, int | float | np.generic | np.ndarray | Array):
        if np.asarray(value).dtype.kind in "biuf":
            yield path, _numbers(value)
            return
        value = np.asarray(value).tolist()
    kind, parts = _parts(value)
    yield path, kind
    if id(value) not in parents:
        for name, part in parts.items():
            yield from _entries(f"{path}.{name}", part, (*parents, id(value)))


def _whole_trial(design: Procedure, source: Simulated, plan: Plan, analysis: Method) -> object:
    trial = loop.run(design, source, plan, jnp.asarray(key_of(0)), jnp.uint32(0))
    return trial, design.measures(trial.state), analysis.evidence(trial.data.for_analyses())


def _traced(spec: TrialSpec) -> str:
    source = Simulated(spec.truth)
    plan = logged_plan(
        spec.design, source, spec.patients, spec.stopping_rule, keeps_rows=spec.keeps_rows
    )
    parts = spec.design, source, plan, spec.analysis
    with own_settings():
        leaves, structure = jax.tree.flatten(as_float64(parts))
        operations, numbers = snapshot(
            lambda *arrays: _whole_trial(*jax.tree.unflatten(structure, arrays)),
            [shape_of(leaf) for leaf in leaves],
        )
    text = re.sub(r" at 0x[0-9a-fA-F]+", "", repr(operations.fingerprint))
    return _digest(b"".join([text.encode(), *(number.tobytes() for number in numbers)]))


def identity_of(spec: TrialSpec) -> Identity:
    parts = spec.identifying_parts.items()
    identity = dict(entry for name, part in parts for entry in _entries(name, part))
    if _OWN_CODE in identity.values():
        # A trace also shows our code and JAX's, so only the same versions can compare theirs.
        versions = _digest(repr((edition(), jax.default_backend())).encode())
        identity[_TRACED + versions] = _traced(spec)
    return identity


def _is_same(saved: str | list[float], now: str | list[float]) -> bool:
    if isinstance(saved, str) or isinstance(now, str) or len(saved) != len(now):
        return saved == now
    return bool(np.allclose(saved, now, _ROUNDING, 0, equal_nan=True))


def _in_words(value: str | list[float]) -> str:
    if isinstance(value, str):
        return value
    numbers = ", ".join(f"{number:.12g}" for number in value[:8])
    return numbers if len(value) == 1 else f"[{numbers}{', ...' if len(value) > 8 else ''}]"


def first_difference(saved: Identity, now: Identity) -> str | None:
    """The first difference in words, or None.

    A path that only one of them has is passed over. It either lies under a path that differs, or
    is a field that a release of ours added or removed.
    """
    for path in now:
        if path in saved and not _is_same(saved[path], now[path]):
            if path.startswith(_TRACED):
                return "another analysis, design or scenario: code of your own has changed"
            part, _, field = path.partition(".")
            values = f"{_in_words(saved[path])}, not {_in_words(now[path])}"
            return f"another {part}: its {field.rpartition('params.')[2] or 'kind'} was {values}"
    return None
