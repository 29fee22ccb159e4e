"""A simulation's progress in a file, from which it can go on.

The file is a NumPy archive with no pickle. `header` is JSON with `format`, `settings`, `block` and
`count`. `moments/NAME` and `kept/NAME` hold the first `count` trials, a whole number of blocks.
`witness/NAME` holds the scenario's numbers and the first trials' measures. A later run must match
those, which also catches an edit to the user's own functions, and outlasts our classes.
"""

import json
import time
import zipfile
from collections.abc import Collection
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcara.errors import InputError
from jaxcara.files import check_writable, whole_file
from jaxcara.model.parameters import Floats
from jaxcara.model.truth import Truth
from jaxcara.simulation.moments import Moments
from jaxcara.simulation.tally import Tally, is_kept

FORMAT = 1
WITNESSES = 32
# Another rounding sends up to one float32 trial in a hundred down another path.
_STRAYS_IN_FLOAT32 = 4
SECONDS_BETWEEN_SAVES = 10.0


def witness_of(truth: Truth, first_trials: dict[str, Floats]) -> dict[str, Any]:
    numbers = {
        name: getattr(truth.params, name) for name in ("mean", "variance", "prevalence", "cost")
    }
    numbers |= {name: getattr(truth, name) for name in ("lag", "missing", "drift")}
    given = {f"true_{name}": 0 if value is None else value for name, value in numbers.items()}
    return given | {name: first_trials[name] for name in ("patients", "estimate", "predictability")}


class SavedRun:
    def __init__(self, path: Path, settings: dict[str, Any], witness: dict[str, Any]) -> None:
        check_writable(path)
        self._path, self._settings, self._witness = path, settings, witness
        self._due = time.monotonic() + SECONDS_BETWEEN_SAVES
        self._count = -1

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"{self._path} {problem}. It was left as it is: save to another name.")

    def load(self, trials: int, keep: bool | Collection[str]) -> Tally | None:
        if not self._path.exists():
            return None
        try:
            with np.load(self._path, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                if header["format"] != FORMAT:
                    raise self._refusal(f"has the format {header['format']}, from a later jaxcara")
                parts: dict[str, dict[str, Any]] = {"moments": {}, "kept": {}, "witness": {}}
                for key in archive.files[1:]:
                    group, _, name = key.partition("/")
                    parts[group][name] = archive[key]
            moments = {name: Moments(*stack) for name, stack in parts["moments"].items()}
            tally = Tally(header["block"], header["count"], moments, parts["kept"])
            self._check_same(header["settings"], parts["witness"])
        except InputError:
            raise
        except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile):
            raise self._refusal("is not a saved simulation, or is damaged") from None
        if tally.count > trials:
            raise self._refusal(f"already holds {tally.count:,} trials, more than {trials:,}")
        for name in moments:
            if is_kept(name, keep) and name not in tally.kept:
                raise self._refusal(f"was run without keeping each trial's {name}")
        self._count = tally.count
        return tally

    def _check_same(self, settings: dict[str, Any], witness: dict[str, Any]) -> None:
        for name, value in settings.items():
            if self._settings[name] != value:
                raise self._refusal(f"was run with {name} = {value}, not {self._settings[name]}")
        # Solves differ by their own error between machines and releases.
        is_double = settings["precision"] == "float64"
        tolerance = 1e-6 if is_double else 1e-4
        for name, saved in witness.items():
            now, is_truth = self._witness[name], name.startswith("true_")
            if np.shape(now) == saved.shape:
                differs = np.atleast_1d(~np.isclose(now, saved, tolerance, 0, equal_nan=True))
                rows = differs.reshape(len(differs), -1).any(axis=1).sum()
                if rows <= (0 if is_double or is_truth else _STRAYS_IN_FLOAT32):
                    continue
            what = "scenario" if is_truth else "design or scenario"
            raise self._refusal(f"was run with another {what}")

    def save(self, tally: Tally, now: bool) -> None:
        """Write if it is time, or `now`. Of several hosts, the first writes."""
        if (
            tally.count == self._count
            or not (now or (tally.count and time.monotonic() > self._due))
            or jax.process_index()
        ):
            return
        began = time.monotonic()
        header = {
            "format": FORMAT,
            "settings": self._settings,
            "block": tally.block,
            "count": tally.count,
        }
        arrays = {f"moments/{name}": np.stack(parts) for name, parts in tally.moments.items()}
        arrays |= {f"kept/{name}": values[: tally.count] for name, values in tally.kept.items()}
        arrays |= {f"witness/{name}": values for name, values in self._witness.items()}
        with whole_file(self._path) as file:
            np.savez(file, header=json.dumps(header), allow_pickle=False, **arrays)
        # A large file must not take more than a tenth of the run.
        ended = time.monotonic()
        self._due, self._count = (
            ended + max(SECONDS_BETWEEN_SAVES, 10 * (ended - began)),
            tally.count,
        )
