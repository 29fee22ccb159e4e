"""A table's continuous covariates."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.imputation import by_running_mean
from jaxcara.model.scenario import Scenario
from jaxcara.tables import values
from jaxcara.tables.options import Options
from jaxcara.tables.sheet import Sheet, some_rows


def continuous_values(table: Sheet, trial: Scenario, options: Options) -> Floats:
    """Each row's continuous covariates, `[rows, covariates]`, with NaN for a missing value."""
    found = np.zeros((len(table.rows), len(trial.continuous)))
    for j, name in enumerate(trial.continuous):
        found[:, j] = values.numbers(table.columns[name], options.decimal)
    return found


def with_bands(strata: NDArray[np.int_], covariates: Floats, trial: Scenario) -> NDArray[np.int_]:
    """Put patients, in order of enrolment, in the bands of their values or of their stand-ins."""
    model, layout = trial.truth.covariates, trial.params.layout
    if model is None or not len(strata):
        return strata
    return model.placed(layout, strata, by_running_mean(covariates))


def imputation_notes(table: Sheet, trial: Scenario, covariates: Floats) -> Iterator[str]:
    for name, is_missing in zip(trial.continuous, np.isnan(covariates).T, strict=True):
        if is_missing.any():
            rows = some_rows(np.array(table.rows)[is_missing].tolist())
            yield (
                f"{is_missing.sum():,} of {len(is_missing):,} patients lack {name!r}: {rows}. They "
                "are kept, and the mean of the known values stands in."
            )


def check_some_known(trial: Scenario, covariates: Floats) -> None:
    for name, is_missing in zip(trial.continuous, np.isnan(covariates).T, strict=True):
        if is_missing.all():
            raise InputError(f"column {name!r} has no value for any patient who can be used.")
