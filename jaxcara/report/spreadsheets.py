"""Tables for a spreadsheet: one simulated trial's patients, and CSV in which text stays text."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxcara import checks
from jaxcara.engine.replay import logged
from jaxcara.engine.sources import Simulated
from jaxcara.errors import InputError
from jaxcara.files import write_whole
from jaxcara.inference.method import Method
from jaxcara.model.labels import label_key
from jaxcara.model.scenario import Scenario, checked_scenario
from jaxcara.procedures.procedure import Procedure, checked_procedure
from jaxcara.report.responses import report_for
from jaxcara.spec.trial_spec import TrialSpec

if TYPE_CHECKING:
    import pandas

MOST_LISTED = 1_000_000


def simulate_patients(
    design: Procedure,
    scenario: Scenario,
    *,
    patients: int,
    seed: int = 0,
    trial: int = 0,
    alpha: float = 0.05,
    analysis: Method | None = None,
) -> "pandas.DataFrame":
    """List the patients of one of `simulate`'s trials, in the form that `read_patients` takes.

    The columns are the covariates, `arm`, `response`, the times `enrolled` and `responded` if
    responses are delayed, and the probability that each arm had. Survival times are as at the
    trial's end, with `event` and `enrolled`. A monitor, which takes `alpha` and
    `analysis` as in `simulate`, can end the list early.

    Example:
        >>> design, scenario = jc.procedures.PermutedBlock(2), jc.Scenario({"a": 1, "b": 0})
        >>> jc.simulate_patients(design, scenario, patients=4)["probability a"].tolist()[::2]
        [0.5, 0.5]
    """
    import pandas

    design, truth = checked_procedure(design), checked_scenario(scenario).truth
    patients = checks.whole("patients", patients, 1, MOST_LISTED)
    seed, trial = (
        checks.whole("seed", seed, 0, checks.MAX_SEED),
        checks.whole("trial", trial, 0, checks.MAX_TRIALS),
    )
    spec = TrialSpec.of(design, truth, patients, analysis, alpha)
    log = logged(
        spec.design,
        Simulated(spec.truth),
        patients,
        seed,
        trial,
        spec.stopping_rule,
        keeps_rows=spec.keeps_rows,
    )
    if log.trial.invalid:
        raise InputError("the design's probabilities are NaN, are negative or do not sum to 1.")
    history, levels = log.history, spec.layout.level_indices[log.history.strata]
    own = {"arm": np.array(scenario.arms)[history.arms]}
    own |= spec.layout.response_model.columns(history.responses)
    own |= report_for(scenario).time_columns(log, truth)
    own |= {f"probability {arm}": log.probabilities[:, k] for k, arm in enumerate(scenario.arms)}
    columns = {
        name: np.array(labels)[levels[:, j]]
        for j, (name, labels) in enumerate(scenario.covariates.items())
    }
    if history.covariates is not None:
        # A covariate that has both a value and bands is listed by its value.
        columns |= zip(scenario.continuous, history.covariates.T, strict=True)
    for name in columns:
        if label_key(name) in map(label_key, own):
            raise InputError(f"a covariate named {name!r} cannot be listed beside that column.")
    return pandas.DataFrame(columns | own)


def _inert(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str) or re.fullmatch(r"-\d+(\.\d+)?", cell):
        return cell
    return f"'{cell}" if re.match(r"\s*[=+@-]|[\t\r]", cell) else cell


def write_csv(table: "pandas.DataFrame", path: str | os.PathLike[str]) -> None:
    """Write a table as CSV, whole or not at all. Text that looks like a formula gets an apostrophe.

    Example:
        >>> import pandas, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jc.write_csv(pandas.DataFrame({"arm": ["=1+1"]}), f"{folder}/table.csv")
        ...     pathlib.Path(folder, "table.csv").read_text("utf-8-sig").split()
        ['arm', "'=1+1"]
    """
    flat = table.reset_index() if any(table.index.names) else table
    text = flat.map(_inert).rename(columns=_inert).to_csv(index=False, lineterminator="\r\n")
    # Excel takes UTF-8 only with a byte-order mark.
    write_whole(Path(path), text, "utf-8" if text.isascii() else "utf-8-sig")
