"""A simulation's progress in a file, from which it can go on.

The file is a NumPy archive with no pickle. `header` is JSON with `format`, `revision`, `settings`,
`identity`, `block` and `count`. `moments/NAME` and `kept/NAME` hold the first `count` trials, a
whole number of blocks. `witness/NAME` holds the scenario's numbers and the first trials' measures.
A later run must match the settings, the identity and the witness. The identity names our classes'
fields, so only one revision can compare it. The witness holds plain numbers, so any revision can.

Format 1 has no analysis or monitor in its settings. A file of an earlier `revision`, or with none,
may lack measures or hold results that have been corrected since. Its trials are run again, and it
is replaced only once they have been compared with it.
"""

import itertools
import json
import time
import zipfile
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxcara.errors import InputError
from jaxcara.files import check_writable, whole_file
from jaxcara.hints import Floats
from jaxcara.inference.method import settings_of
from jaxcara.model.truth import Truth
from jaxcara.simulation.corrections import REVISION, Corrections
from jaxcara.simulation.identity import Identity, first_difference, identity_of
from jaxcara.simulation.listed import Listed, dense
from jaxcara.simulation.moments import Moments
from jaxcara.simulation.options import RunOptions
from jaxcara.simulation.tally import Block, Tally, is_kept
from jaxcara.spec.trial_spec import TrialSpec

FORMAT = 2
WITNESSES = 32
_OWN_METRIC = "metric_"
# Another rounding sends up to one float32 trial in a hundred down another path.
_STRAYS_IN_FLOAT32 = 4
SECONDS_BETWEEN_SAVES = 10.0


def _settings_of(spec: TrialSpec, options: RunOptions) -> dict[str, object]:
    """Released files have these keys, and a refusal names the first that differs."""
    return {
        "patients": spec.patients,
        "seed": options.seed,
        "alpha": spec.alpha,
        "track": list(options.track),
        "precision": options.precision,
        **settings_of(spec.analysis, spec.layout),
        "adjust": list(spec.analysis.covariates),
        "monitoring": spec.stopping_rule and spec.stopping_rule.monitor.settings(),
        "metrics": sorted(options.metrics or ()),
        "adjusted": options.adjusted,
    }


def _witness_of(truth: Truth, first_trials: dict[str, Floats | Listed]) -> dict[str, Floats]:
    """Numbers that any release can compare: the scenario's, and some of the first trials'."""
    numbers = {
        name: getattr(truth.params, name) for name in ("mean", "variance", "prevalence", "cost")
    }
    numbers |= {name: getattr(truth, name) for name in ("lag", "missing", "drift")}
    given = {f"true_{name}": np.asarray(0 if x is None else x) for name, x in numbers.items()}
    if timing := truth.timing_numbers():
        given["true_timing"] = np.concatenate([np.ravel(each) for each in timing])
    given |= {
        name: dense(first_trials[name]) for name in ("patients", "estimate", "predictability")
    }
    # A statistic near zero has no relative precision.
    return given | {"statistic": 1 + abs(dense(first_trials["statistic"]))}


class _Contents(NamedTuple):
    format: int
    revision: int
    settings: dict[str, object]
    identity: Identity
    witness: dict[str, Floats]
    tally: Tally


def _read(path: Path) -> _Contents:
    with np.load(path, allow_pickle=False) as archive:
        header = json.loads(archive["header"].item())
        if header["format"] not in (1, FORMAT) or header.get("revision", 0) > REVISION:
            raise _refusal(path, "is from a later jaxcara")
        parts: dict[str, dict[str, Floats]] = {"moments": {}, "kept": {}, "witness": {}}
        for key in archive.files[1:]:
            group, _, name = key.partition("/")
            parts[group][name] = archive[key]
    moments = {name: Moments(*stack) for name, stack in parts["moments"].items()}
    return _Contents(
        header["format"],
        header.get("revision", 0),
        {"monitoring": None, "metrics": []} | header["settings"],
        header.get("identity", {}),
        parts["witness"],
        Tally(header["block"], header["count"], moments, parts["kept"]),
    )


def _refusal(path: Path, problem: str) -> InputError:
    return InputError(f"{path} {problem}. It was left as it is: save to another name.")


def _agree(saved: Tally, again: Tally) -> bool:
    """Whether the counts and means of every measure that both have differ only by rounding."""
    pairs = (
        (np.stack(moments[:2]), np.stack(again.moments[name][:2]))
        for name, moments in saved.moments.items()
        if name in again.moments
    )
    return all(
        a.shape == b.shape and np.allclose(a, b, 1e-6, 1e-9, equal_nan=True) for a, b in pairs
    )


class SavedRun:
    """The file of one run. Call `load` once, and then take the blocks through `saving`.

    Attributes:
        resumed: The number of trials that were taken from the file.
        earlier: The trials of an earlier revision's file, until they have been run again.
    """

    def __init__(
        self,
        path: Path,
        spec: TrialSpec,
        options: RunOptions,
        first_trials: dict[str, Floats | Listed],
    ) -> None:
        check_writable(path)
        self._path, self._settings = path, _settings_of(spec, options)
        self._identity, self._witness = identity_of(spec), _witness_of(spec.truth, first_trials)
        for name in options.metrics or ():
            self._witness[_OWN_METRIC + name] = dense(first_trials[name])
        self._due = time.monotonic() + SECONDS_BETWEEN_SAVES
        self._count = -1
        self.resumed = 0
        self.earlier: Tally | None = None
        self.notes: list[str] = []

    def load(
        self, fresh: Tally, trials: int, keep: bool | Collection[str], corrections: Corrections
    ) -> tuple[Tally, bool | Collection[str]]:
        """Return the trials to go on from, and the measures whose values to keep.

        A resumed run goes on keeping all that its file has kept.
        """
        if not self._path.exists():
            return fresh, keep
        try:
            saved = _read(self._path)
        except InputError:
            raise
        except (OSError, EOFError, ValueError, LookupError, TypeError, zipfile.BadZipFile):
            raise _refusal(self._path, "is not a saved simulation, or is damaged") from None
        tally, is_current = saved.tally, saved.revision == REVISION
        if difference := self._difference(saved, Corrections() if is_current else corrections):
            raise _refusal(self._path, f"was run with {difference}")
        if tally.count > trials:
            raise _refusal(
                self._path, f"already holds {tally.count:,} trials, more than {trials:,}"
            )
        if not tally.count:
            return fresh, keep
        if not is_current:
            self.earlier = tally
            asked = keep if isinstance(keep, Collection) else ()
            keeps_all = keep is True or tally.kept.keys() >= tally.moments.keys()
            return Tally(tally.block), keeps_all or [*asked, *tally.kept]
        for name in tally.moments:
            if is_kept(name, keep) and name not in tally.kept:
                raise _refusal(self._path, f"was run without keeping each trial's {name}")
        self.resumed = self._count = tally.count
        return tally, list(tally.kept)

    def _difference(self, saved: _Contents, corrections: Corrections) -> str | None:
        """In words, a difference that shows the file to be of another run, or None."""
        # Released files lack this key, and have no adjusted estimates.
        settings = saved.settings | {"adjusted": saved.settings.get("adjusted", False)}
        changed = [name for name, value in settings.items() if self._settings.get(name) != value]
        for name in changed:
            if name not in corrections.settings:
                return f"{name} = {settings[name]}, not {self._settings.get(name)}"
        if saved.revision == REVISION and (
            found := first_difference(saved.identity, self._identity)
        ):
            return found
        # Format 1 knew one test only. Under a monitor, another test gives other trials.
        is_other_test = bool(changed) or saved.format == 1
        is_redrawn = corrections.trials or (is_other_test and self._settings["monitoring"])
        for name in self._differing(saved.witness):
            if name.startswith("true_"):
                if not corrections.scenario:
                    return "another scenario"
            elif name.startswith(_OWN_METRIC):
                if not is_redrawn:
                    return f"another metric {name.removeprefix(_OWN_METRIC)!r}"
            elif name == "statistic":
                if not (is_other_test or corrections.statistic):
                    return "another analysis"
            elif not is_redrawn:
                return "another design or scenario"
        return None

    def _differing(self, witness: dict[str, Floats]) -> list[str]:
        # Solves differ by their own error between machines and releases.
        is_double = self._settings["precision"] == "float64"
        tolerance = 1e-6 if is_double else 1e-4
        found = sorted({"true_timing"} & (self._witness.keys() - witness.keys()))
        for name, saved in witness.items():
            now, is_truth = self._witness.get(name, ()), name.startswith("true_")
            if np.shape(now) == saved.shape:
                differs = np.atleast_1d(~np.isclose(now, saved, tolerance, 0, equal_nan=True))
                rows = differs.reshape(len(differs), -1).any(axis=1).sum()
                if rows <= (0 if is_double or is_truth else _STRAYS_IN_FLOAT32):
                    continue
            found.append(name)
        return found

    def saving(self, blocks: Iterable[Block], tally: Tally, trials: int) -> Iterator[Block]:
        """Yield each block for the caller to add to `tally`, and save the tally between them."""
        for block in blocks:
            # Only whole blocks are saved, so that a longer run adds up in the same order.
            self._save(tally, now=block.size < tally.block)
            yield block
            self._compare(tally)
        if trials % tally.block == 0:
            self._save(tally, now=True)

    def _compare(self, tally: Tally) -> None:
        """Once an earlier file's trials have been run again, accept the file or set it aside."""
        if self.earlier is None or tally.count < self.earlier.count:
            return
        if _agree(self.earlier, tally):
            self.resumed = tally.count
        else:
            self._set_aside(tally.count)
        self.earlier = None

    def _set_aside(self, count: int) -> None:
        names = (f"{self._path.name}.old{number or ''}" for number in itertools.count())
        copies, content = map(self._path.with_name, names), self._path.read_bytes()
        copy = next(path for path in copies if not path.exists() or path.read_bytes() == content)
        if not jax.process_index():
            with whole_file(copy) as file:
                file.write(content)
        self.notes.append(
            f"{self._path} is from an earlier jaxcara. Its {count:,} trials were run again from "
            "their seeds, and gave other results: either the study has changed, or we have "
            f"corrected something. The new results stand, and the file is kept as {copy.name}."
        )

    def _save(self, tally: Tally, now: bool) -> None:
        """Write the file if a save is due, or `now`. Of several hosts, only the first writes."""
        if (
            tally.count == self._count
            or self.earlier is not None
            or not (now or (tally.count and time.monotonic() > self._due))
            or jax.process_index()
        ):
            return
        began = time.monotonic()
        header = {
            "format": FORMAT,
            "revision": REVISION,
            "settings": self._settings,
            "identity": self._identity,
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
