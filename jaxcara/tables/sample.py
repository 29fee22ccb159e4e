"""A table's complete rows, and scenarios that resample them."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcara.errors import InputError
from jaxcara.model.labels import Levels
from jaxcara.model.parameters import Floats
from jaxcara.model.scenario import Scenario
from jaxcara.model.survival.censoring import signed, unsigned
from jaxcara.model.truth import Pool
from jaxcara.tables import suspects, values
from jaxcara.tables.events import events_of, refuse_censoring
from jaxcara.tables.options import Options
from jaxcara.tables.running import (
    doubts,
    level_indices,
    named_arms,
    strata_of,
)
from jaxcara.tables.sheet import Sheet, some_rows


def _moments(responses: Floats) -> tuple[float, float]:
    return responses.mean(), responses.std()


def _rates(responses: Floats) -> tuple[float, float]:
    """The time at risk for each event, or for half of one, and the hazard of censoring."""
    time, is_event = unsigned(responses)
    exposure = max(time.sum(), 1e-6)
    return exposure / max(is_event.sum(), 0.5), (~is_event).sum() / exposure


@dataclasses.dataclass(frozen=True)
class Sample:
    """The usable patients of a table, and a scenario that only names their arms and strata."""

    trial: Scenario
    strata: NDArray[np.int_]
    arms: NDArray[np.int_]
    responses: Floats
    # For survival times, or others of which some are censored: 1 where one is complete.
    events: Floats | None = None

    def scenario(self, mean: Any, sd: Any, prevalence: Any, **settings: Any) -> Scenario:
        trial, layout = self.trial, self.trial.params.layout
        given: dict[str, Any] = {
            "better": layout.better,
            "arms": trial.arms,
            "costs": trial.params.cost,
        } | settings
        if layout.family.is_censored:
            shared = {"prevalence": prevalence, "covariates": trial.declared_covariates}
            return Scenario.survival(np.log(2) * mean, **shared, **given)
        sd = sd if layout.family.has_sd else None
        return Scenario(
            mean,
            sd,
            prevalence=prevalence,
            response=layout.family.name if layout.family.is_built_in else layout.family,
            covariates=trial.declared_covariates,
            **given,
        )

    def resampled(self, null: bool, **settings: Any) -> tuple[Scenario, list[str]]:
        is_censored, responses = self.trial.params.layout.family.is_censored, self.responses
        if is_censored:
            responses = signed(responses, self.events)
        else:
            refuse_censoring(self.events, responses)
        strata, arms = self.trial.params.layout.shape
        sizes = np.bincount(self.strata, minlength=strata)
        # Sorted by cell, a stratum's patients are together too.
        pool = responses[np.lexsort((responses, self.arms, self.strata))]
        count = np.bincount(self.strata * arms + self.arms, minlength=strata * arms).reshape(
            strata, arms
        )
        first = (count.cumsum() - count.ravel()).reshape(count.shape)
        # An empty cell draws from its stratum, as another stratum's level would pass for an effect.
        is_pooled = (count == 0) | null
        first = np.where(is_pooled, first[:, :1], first)
        count = np.where(is_pooled, sizes[:, None], count)
        # No patient is ever drawn for an empty stratum, but it needs a mean.
        first, count = np.where(count == 0, 0, first), np.where(count == 0, len(pool), count)
        moments = {
            span: (_rates if is_censored else _moments)(pool[span[0] : sum(span)])
            for span in set(zip(first.flat, count.flat, strict=True))
        }
        mean, sd = np.array(
            [moments[span] for span in zip(first.flat, count.flat, strict=True)]
        ).T.reshape(2, strata, arms)
        settings |= {"dropout": sd} if is_censored else {}
        scenario = self.scenario(mean, sd, sizes / sizes.sum(), **settings)
        if scenario.truth.drift is not None and not scenario.params.layout.family.has_sd:
            raise InputError("drift can be added to resampled responses only if they are normal.")
        scenario.truth = scenario.truth.replace(
            pool=Pool(pool, first.astype(np.int32), count.astype(np.int32))
        )
        borrowing = 0 if null else (is_pooled & (sizes[:, None] > 0)).sum()
        note = f"{borrowing} cells have no patient to resample, and draw from their whole stratum."
        return scenario, [note] if borrowing else []


def sample_of(table: Sheet, trial: Scenario, options: Options) -> tuple[Sample, list[str]]:
    strata = strata_of(table, trial, options.decimal, may_miss=True)
    arms = level_indices(named_arms(table, options), Levels("arm", trial.arms), may_miss=True)
    family = trial.params.layout.family
    responses = values.responses(table.columns[options.response], family, options)
    if family.name == "binary":
        suspects.refuse_flag(table.columns[options.response], responses, options)
    events = events_of(table, options, responses)
    if family.is_censored:
        events = np.ones(len(arms)) if events is None else events
    elif events is not None and events[~np.isnan(responses)].all():
        events = None
    is_kept, notes = np.ones(len(arms), bool), list(table.notes)
    for what, is_gap, names in (
        ("arm", arms < 0, [options.arm]),
        ("covariate", strata < 0, trial.covariates),
        ("response", np.isnan(responses), []),
    ):
        if rows := np.array(table.rows)[is_gap & is_kept].tolist():
            hints = (
                suspects.lost_levels(table.columns[name], is_gap.tolist(), options)
                for name in names
            )
            notes.append(f"Left out for a missing {what}: {some_rows(rows)}.{''.join(hints)}")
        is_kept &= ~is_gap
    for lacking in np.flatnonzero(np.bincount(arms[is_kept], minlength=len(trial.arms)) == 0):
        why = " Its arm and its response may be on different rows: see --id and --where."
        is_apart = (arms >= 0).any() and np.isnan(responses[arms >= 0]).all()
        raise InputError(
            f"no complete row has the arm {trial.arms[lacking]!r}.{why if is_apart else ''}"
        )
    kept = [None if each is None else each[is_kept] for each in (strata, arms, responses, events)]
    return Sample(trial, *kept), notes + doubts(table, trial, options, responses)  # type: ignore[arg-type]
