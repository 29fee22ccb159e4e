"""Write a study again, with the settings and the bounds that a search has found."""

import contextlib
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from jaxcara.cli.job import Job, tell
from jaxcara.errors import InputError, JaxcaraWarning
from jaxcara.files import check_writable, write_whole
from jaxcara.plain_data import TomlTable
from jaxcara.procedures import Procedure
from jaxcara.report.cases import CaseResult
from jaxcara.report.search_records import CalibrationResult, TuningResult, monitoring_keys
from jaxcara.search.leaves import leaves_of
from jaxcara.study.editing import StudyEditor
from jaxcara.study.tables import table


def check_output(job: Job, path: Path | None) -> None:
    """Refuse a bad destination before the search."""
    if path is None:
        return
    check_writable(path, job.study.files)
    study, *named = job.study.files
    if named and not path.parent.samefile(study.parent):
        raise InputError(
            f"the study names the file {named[0].name} by its place, so --output must be in the "
            "study's own folder."
        )


def _numbers(design: Procedure) -> dict[str, object]:
    """The design's own settings. Those of its monitor are written apart."""
    leaves = leaves_of(design.replace(monitoring=None))
    return {leaf.stem: np.asarray(leaf.array).tolist() for leaf in leaves}


def _write_settings(editor: StudyEditor, job: Job, name: str, found: Procedure) -> None:
    """A setting's name does not say where its key is, so each place is tried and read back."""

    def numbers_in(keys: TomlTable) -> dict[str, object] | None:
        with contextlib.suppress(InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", JaxcaraWarning)
            return _numbers(editor.built(keys))
        return None

    now = _numbers(job.study.designs[name])
    # An untrained design has no weights yet.
    now |= dict.fromkeys(_numbers(job.study.designs[name]._ready_to_train()).keys() - now.keys())
    for setting, value in _numbers(found).items():
        if now.get(setting, value) == value:
            continue
        now[setting] = value
        places = editor.with_number(name, setting.rpartition(".")[2], value)
        if (keys := next((each for each in places if numbers_in(each) == now), None)) is None:
            raise InputError(
                f"designs.{name}: a study file has no key for {setting}, so --output is not "
                "written. The results above still hold."
            )
        editor.designs[name] = keys


def write_study(
    job: Job,
    path: Path | None,
    results: Iterable[CaseResult[CalibrationResult]] | Iterable[CaseResult[TuningResult]],
) -> None:
    if path is None:
        return
    editor = StudyEditor(job.study)
    for name, found in {case.design_name: case.value for case in results}.items():
        if isinstance(found, TuningResult):
            _write_settings(editor, job, name, found.tuning.design)
        keys = table(editor.designs[name])
        monitoring = monitoring_keys(found.test.monitor, job.study.designs[name].monitoring)
        for section, own in ("analysis", found.analysis_keys), ("monitoring", monitoring):
            if own:
                keys[section] = table(keys.get(section, {})) | own
        table(editor.document["trial"])["patients"] = found.patients
    write_whole(path, editor.text())
    tell(f"Wrote {path}.")
