"""A table's complete rows, and scenarios that resample them."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.scenario import Scenario
from jaxcara.model.truth import Pool
from jaxcara.tables import suspects
from jaxcara.tables.continuous import (
    check_some_known,
    continuous_values,
    covariate_notes,
    with_bands,
)
from jaxcara.tables.options import Options
from jaxcara.tables.responses import ResponseReader, reader_for
from jaxcara.tables.running import coded_patients, doubts
from jaxcara.tables.sheet import Sheet, some_rows


@dataclasses.dataclass(frozen=True)
class Sample:
    """The usable patients of a table, and a scenario that only names their arms and strata."""

    trial: Scenario
    strata: NDArray[np.int_]
    arms: NDArray[np.int_]
    responses: Floats
    # For survival times, or others of which some are censored: 1 where one is complete.
    events: Floats | None = None
    # The continuous covariates, with the mean of the known values for a missing one.
    covariates: Floats = dataclasses.field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def reader(self) -> ResponseReader:
        return reader_for(self.trial.params.layout.family)

    @property
    def cells(self) -> NDArray[np.int_]:
        """Each patient's index in a flattened table `[strata, arms]`."""
        return self.strata * len(self.trial.arms) + self.arms

    def scenario(self, fitted: Mapping[str, object], **settings: object) -> Scenario:
        """A scenario of the trial's arms and strata, with these estimates."""
        trial = self.trial
        given = {
            "better": trial.params.layout.better,
            "arms": trial.arms,
            "costs": trial.params.cost,
            "doses": trial.params.layout.doses or None,
        }
        build: Callable[..., Scenario] = self.reader.scenario
        return build(covariates=trial.declared_covariates, **given | settings | dict(fitted))

    def resampled(self, null: bool, **settings: object) -> tuple[Scenario, list[str]]:
        """A scenario that draws from these patients, and a note on any cell that has none."""
        responses = self.reader.encoded(self.responses, self.events)
        strata, arms = self.trial.params.layout.shape
        sizes = np.bincount(self.strata, minlength=strata)
        # Sorted by cell, a stratum's patients are together too.
        pool = responses[np.lexsort((responses, self.arms, self.strata))]
        count = np.bincount(self.cells, minlength=strata * arms).reshape(strata, arms)
        first = (count.cumsum() - count.ravel()).reshape(count.shape)
        # An empty cell draws from its stratum, as another stratum's level would pass for an effect.
        is_pooled = (count == 0) | null
        first = np.where(is_pooled, first[:, :1], first)
        count = np.where(is_pooled, sizes[:, None], count)
        # No patient is ever drawn for an empty stratum, but it needs a mean.
        first, count = np.where(count == 0, 0, first), np.where(count == 0, len(pool), count)
        spans = list(zip(first.flat, count.flat, strict=True))
        fits = {span: self.reader.fit_cell(pool[span[0] : sum(span)]) for span in set(spans)}
        fitted = {
            name: np.reshape([fits[span][name] for span in spans], count.shape)
            for name in fits[spans[0]]
        }
        scenario = self.scenario(fitted, prevalence=sizes / sizes.sum(), **settings)
        if scenario.truth.drift is not None and not scenario.params.layout.family.has_sd:
            raise InputError("drift can be added to resampled responses only if they are normal.")
        scenario.truth = scenario.truth.replace(
            pool=Pool(pool, first.astype(np.int32), count.astype(np.int32))
        )
        borrowing = 0 if null else (is_pooled & (sizes[:, None] > 0)).sum()
        note = f"{borrowing} cells have no patient to resample, and draw from their whole stratum."
        return scenario, [note] if borrowing else []


def sample_of(table: Sheet, trial: Scenario, options: Options) -> tuple[Sample, list[str]]:
    """The rows with an arm, a stratum and a response, and notes on the others."""
    strata, arms, responses = coded_patients(table, trial, options, may_miss=True)
    events = reader_for(trial.params.layout.family).sample_events(table, responses, options)
    is_kept, notes = np.ones(len(arms), bool), list(table.notes)
    for what, is_gap, names in (
        ("arm", arms < 0, [options.arm]),
        (
            "covariate",
            strata < 0,
            [name for name in trial.covariates if name not in trial.continuous],
        ),
        ("response", np.isnan(responses), []),
    ):
        if rows := list(itertools.compress(table.rows, is_gap & is_kept)):
            hints = (suspects.lost_levels(table.columns[name], is_gap, options) for name in names)
            notes.append(f"Left out for a missing {what}: {some_rows(rows)}.{''.join(hints)}")
        is_kept &= ~is_gap
    for lacking in np.flatnonzero(np.bincount(arms[is_kept], minlength=len(trial.arms)) == 0):
        why = " Its arm and its response may be on different rows: see --id and --where."
        is_apart = (arms >= 0).any() and np.isnan(responses[arms >= 0]).all()
        raise InputError(
            f"no complete row has the arm {trial.arms[lacking]!r}.{why if is_apart else ''}"
        )
    events = None if events is None else events[is_kept]
    values, strata = continuous_values(table, trial, options), strata[is_kept]
    notes += covariate_notes(table, trial, values, is_kept)
    values = values[is_kept]
    if trial.continuous:
        check_some_known(trial, values)
        values = np.where(np.isnan(values), np.nanmean(values, axis=0), values)
    strata = with_bands(strata, values, trial)
    sample = Sample(trial, strata, arms[is_kept], responses[is_kept], events, values)
    return sample, notes + doubts(table, trial, options, responses)
