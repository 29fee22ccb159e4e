"""A table's continuous covariates."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jaxcara.errors import InputError
from jaxcara.hints import Bools, Floats
from jaxcara.model.continuous.inputs import is_far_out
from jaxcara.model.imputation import by_running_mean
from jaxcara.model.scenario import Scenario
from jaxcara.tables import suspects, values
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


def covariate_notes(
    table: Sheet, trial: Scenario, covariates: Floats, is_used: Bools | bool = True
) -> Iterator[str]:
    """Warnings of missing and of unlikely values, in the rows that are used."""
    is_used = np.broadcast_to(is_used, len(covariates))
    rows = np.array(table.rows, int)[is_used]
    for name, column in zip(trial.continuous, covariates[is_used].T, strict=True):
        if not len(column):
            continue
        if (is_missing := np.isnan(column)).all():
            yield f"No patient has a value of {name!r}."
            continue
        if is_missing.any():
            yield (
                f"{is_missing.sum():,} of {len(is_missing):,} patients lack {name!r}: "
                f"{some_rows(rows[is_missing].tolist())}. They are kept, and the mean of the known "
                "values stands in."
            )
        for value in np.nanmin(column), np.nanmax(column):
            if is_far_out(value, column[column != value]) and not suspects.is_usual_code(value):
                place = some_rows(rows[column == value].tolist())
                yield (
                    f"In column {name!r}, {value:.12g} ({place}) lies far from the other values, "
                    "and so weighs heavily on the slope. Check it."
                )


def check_some_known(trial: Scenario, covariates: Floats) -> None:
    for name, is_missing in zip(trial.continuous, np.isnan(covariates).T, strict=True):
        if is_missing.all():
            raise InputError(f"column {name!r} has no value for any patient who can be used.")
