"""A simulation's progress in a file, from which it can go on.

The file is a NumPy archive with no pickle. `header` is JSON with `format`, `settings`, `block` and
`count`. `moments/NAME` and `kept/NAME` hold the first `count` trials, a whole number of blocks.
`witness/NAME` holds the scenario's numbers and the first trials' measures. A later run must match
those, which also catches an edit to the user's own functions, and outlasts our classes.
Format 2 adds the analysis and any monitor to the settings and the witness.
"""

import itertools
import json
import time
import zipfile
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcara.errors import InputError
from jaxcara.files import check_writable, whole_file
from jaxcara.model.parameters import Floats
from jaxcara.model.truth import Truth
from jaxcara.simulation.moments import Moments
from jaxcara.simulation.tally import Tally, is_kept

FORMAT = 2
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
    if truth.course is not None or truth.schedule is not None:
        timing = jax.tree.leaves((truth.course, truth.schedule))
        given["true_timing"] = np.concatenate([np.ravel(each) for each in timing])
    given |= {name: first_trials[name] for name in ("patients", "estimate", "predictability")}
    # A statistic near zero has no relative precision.
    return given | {"statistic": 1 + abs(first_trials["statistic"])}


class Upgrade(NamedTuple):
    """For a format-1 file: its trials as they would be now, or None if they must be run again."""

    carried_over: Callable[[Tally], Tally | None]
    draws_may_differ: bool


class SavedRun:
    def __init__(self, path: Path, settings: dict[str, Any], witness: dict[str, Any]) -> None:
        check_writable(path)
        self._path, self._settings, self._witness = path, settings, witness
        self._due = time.monotonic() + SECONDS_BETWEEN_SAVES
        self._count = -1
        self.notes: list[str] = []

    def _refusal(self, problem: str) -> InputError:
        return InputError(f"{self._path} {problem}. It was left as it is: save to another name.")

    def load(self, trials: int, keep: bool | Collection[str], upgrade: Upgrade) -> Tally | None:
        if not self._path.exists():
            return None
        try:
            with np.load(self._path, allow_pickle=False) as archive:
                header = json.loads(archive["header"].item())
                if header["format"] not in (1, FORMAT):
                    raise self._refusal(f"has the format {header['format']}, from a later jaxcara")
                parts: dict[str, dict[str, Any]] = {"moments": {}, "kept": {}, "witness": {}}
                for key in archive.files[1:]:
                    group, _, name = key.partition("/")
                    parts[group][name] = archive[key]
            moments = {name: Moments(*stack) for name, stack in parts["moments"].items()}
            tally = Tally(header["block"], header["count"], moments, parts["kept"])
            is_old, witness = header["format"] == 1, parts["witness"]
            self._check_same(header["settings"], witness, is_old and upgrade.draws_may_differ)
            is_same = not self._differing(header["settings"], witness)
            current = tally if not is_old else upgrade.carried_over(tally) if is_same else None
        except InputError:
            raise
        except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile):
            raise self._refusal("is not a saved simulation, or is damaged") from None
        if tally.count > trials:
            raise self._refusal(f"already holds {tally.count:,} trials, more than {trials:,}")
        if current is None:
            self._set_aside(tally.count)
            return None
        for name in moments:
            if is_kept(name, keep) and name not in tally.kept:
                raise self._refusal(f"was run without keeping each trial's {name}")
        self._count = tally.count
        return current

    def _set_aside(self, count: int) -> None:
        names = (f"{self._path.name}.old{number or ''}" for number in itertools.count())
        copies, content = map(self._path.with_name, names), self._path.read_bytes()
        copy = next(path for path in copies if not path.exists() or path.read_bytes() == content)
        if not jax.process_index():
            with whole_file(copy) as file:
                file.write(content)
        self.notes.append(
            f"{self._path} is from an earlier jaxcara, whose results for this study may differ. "
            f"Its {count:,} trials were run again from their seeds, and it is kept as {copy.name}."
        )

    def _check_same(
        self, settings: dict[str, Any], witness: dict[str, Any], may_draw_anew: bool
    ) -> None:
        for name, value in ({"monitoring": None} | settings).items():
            if self._settings.get(name) != value:
                raise self._refusal(f"was run with {name} = {value}, not {self._settings[name]}")
        for name in self._differing(settings, witness):
            if name.startswith("true_"):
                raise self._refusal("was run with another scenario")
            if not may_draw_anew:
                what = "analysis" if name == "statistic" else "design or scenario"
                raise self._refusal(f"was run with another {what}")

    def _differing(self, settings: dict[str, Any], witness: dict[str, Any]) -> list[str]:
        # Solves differ by their own error between machines and releases.
        is_double = settings["precision"] == "float64"
        tolerance = 1e-6 if is_double else 1e-4
        found = ["true_timing"] * ("true_timing" in self._witness.keys() - witness.keys())
        for name, saved in witness.items():
            now, is_truth = self._witness.get(name, ()), name.startswith("true_")
            if np.shape(now) == saved.shape:
                differs = np.atleast_1d(~np.isclose(now, saved, tolerance, 0, equal_nan=True))
                rows = differs.reshape(len(differs), -1).any(axis=1).sum()
                if rows <= (0 if is_double or is_truth else _STRAYS_IN_FLOAT32):
                    continue
            found.append(name)
        return found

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
