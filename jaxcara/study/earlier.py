"""An earlier trial's table, as scenarios for the next."""

import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError, warn_of
from jaxcara.hints import PatientTable
from jaxcara.model.families import FAMILIES
from jaxcara.model.labels import label_key
from jaxcara.model.scenario import Scenario
from jaxcara.study.writing import Origin, study_text
from jaxcara.tables import guesses, suspects, values
from jaxcara.tables.options import KEYS, Options
from jaxcara.tables.people import read_people
from jaxcara.tables.running import named_arms
from jaxcara.tables.sample import Sample, sample_of
from jaxcara.tables.sheet import name_of, named
from jaxcara.tables.size import suggested_size
from jaxcara.tables.smoothing import Estimates, smoothed


class _Default(str):
    """Told from the same word given by the caller, since a guess is reported."""


_UNSTATED = _Default("higher")


@dataclasses.dataclass(frozen=True)
class EarlierTrial:
    """What an earlier trial says. Get one from `jc.read_earlier_trial`.

    Attributes:
        scenario: The estimated scenario.
        null: The same, with each stratum's arms pooled.
        study_text: A study file with both, and a few designs.
        notes: What was smoothed, left out or doubted.
        guesses: What was assumed for want of an argument.
    """

    scenario: Scenario
    null: Scenario
    study_text: str = dataclasses.field(repr=False)
    notes: tuple[str, ...]
    _sample: Sample = dataclasses.field(repr=False)
    guesses: tuple[str, ...] = ()

    def resampled(self, *, null: bool = False, **settings: Any) -> Scenario:
        """A scenario whose patients are drawn, with replacement, from the table's.

        With `null`, every arm draws from the whole stratum. `settings` go to `jc.Scenario`, or to
        `jc.Scenario.survival`. A survival time keeps its censoring.
        """
        scenario, notes = self._sample.resampled(null, **settings)
        warn_of(notes)
        return scenario


def read_earlier_trial(
    table: PatientTable,
    *,
    arm: str,
    response: str,
    covariates: Sequence[str] = (),
    success: str | Sequence[str] | None = None,
    better: str | None = _UNSTATED,
    cuts: Mapping[str, Sequence[float]] | None = None,
    reference: str | None = None,
    family: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    id: str | None = None,
    where: Mapping[str, Any] | None = None,
    missing: Sequence[Any] = (),
    keep: Sequence[str] = (),
    failure: str | Sequence[str] | None = None,
    arm_names: Mapping[Any, str] | None = None,
    event: str | None = None,
    censored: str | None = None,
    folder: str | os.PathLike[str] | None = None,
) -> EarlierTrial:
    """Estimate a scenario from an earlier trial's patients.

    A cell with under five responses is filled up to five from a model with a level for each stratum
    and an effect for each arm, on the scale of the link. It takes its arm's pooled SD. A rate of 0
    or 1 becomes (S + 0.5) / (N + 1), but passes no other arm's. An empty stratum counts as half a
    patient. Rows with a missing value are left out. `notes` names every such cell and row. The
    study's size is checked on simulated trials, which takes a few seconds.
    Survival times are taken as exponential, with the time at risk over the events as their mean.

    Args:
        table: As in `jc.read_patients`, which describes the arguments that are not listed here.
        covariates: The columns to stratify by.
        better: Whether a "higher" or "lower" response is better. The default is higher.
        cuts: For a numeric covariate, the points at which a new band begins.
        reference: The control arm. The default is the one named like a control, or the last.
        family: The response's distribution. The default is "binary" or "normal", by its values,
            or "survival" beside a column of events.
        keep: Words such as "NA" that are levels, and not missing values.
        folder: Where the study will be saved. It then names the table by a relative path.

    Example:
        >>> import pandas
        >>> table = pandas.DataFrame({"rx": ["drug", "placebo"] * 10, "cured": [1, 0, 1, 1, 0] * 4})
        >>> jc.read_earlier_trial(table, arm="rx", response="cured").scenario.params.mean
        array([[0.6, 0.6]])
    """
    options = Options(**{key: value for key, value in locals().items() if key in KEYS})
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    bands = {label_key(name): {"cut": points} for name, points in (cuts or {}).items()}
    for name in cuts or {}:
        if label_key(name) not in map(label_key, names):
            raise InputError(f"{name!r} has cuts, but is not among the covariates.")
    said: list[str] = []
    doubts: list[str] = []
    with named(table):
        found = read_people(table, options, names, (), family == "survival")
        if not found.rows:
            raise InputError("has a header, but no patients.")
        outcomes, arms = found.columns[response], named_arms(found, options)
        is_timed = not found.columns.keys().isdisjoint(("=event", "=censored"))
        doubts += suspects.slips(arms, options.arm_names)
        doubts += suspects.lone_arms(arms)
        for column in (found.columns[name] for name in names if label_key(name) not in bands):
            suspects.refuse_flag_as_covariate(column)
            doubts += [*suspects.slips(column), *suspects.coded_gaps(column, options)]
        kind = family or guesses.family(outcomes, options, is_timed, said)
        trial = Scenario(
            0.5,
            response=checks.one_of("family", kind, FAMILIES),
            better=guesses.direction(response, kind, said, doubts)
            if better is _UNSTATED or not better
            else better,
            arms=guesses.arms(arms, options, reference, said),
            covariates={
                name: bands.get(label_key(name))
                or guesses.covariate(found.columns[name], options.keep)
                for name in names
            },
        )
        if (strata := trial.params.layout.strata) > checks.MAX_JOINT_STRATA:
            raise InputError(
                f"the covariates cross into {strata:,} strata; the limit for estimating them is "
                f"{checks.MAX_JOINT_STRATA:,}."
            )
        sample, notes = sample_of(found, trial, options)
        unseen = values.never_seen(outcomes, options)
        for value in unseen or (() if sample.responses.any() else options.success):
            raise InputError(f"column {response!r} never has the value {value!r}.")
        if sample.events is not None and kind not in ("survival", "exponential"):
            raise InputError(f"censored times are a survival response, and not a {kind} one.")
        if kind == "survival" and not sample.responses.any():
            raise InputError("every time is 0, so no hazard can be estimated.")
        estimates = smoothed(sample)
        options = dataclasses.replace(options, failure=values.failures(outcomes, options))
    if found.may_be_censored:
        # The study's header keeps the doubt, so later commands need not repeat it.
        options = dataclasses.replace(options, event="none")
    shape, path = _shape(sample, table, folder, found.columns)
    notes += [*estimates.notes, *doubts, *shape]
    warn_of(f"{name_of(table)}: {note}" for note in notes)
    if kind == "survival":
        size, timing = _timing(sample, estimates, said)
    else:
        fit = sample.scenario(*estimates.fit)
        size, why = suggested_size(fit, len(sample.arms), lambda size: (fit, size), "size")
        said.append(f"{why} The key patients changes that.")
        timing = {}
    scenario, null = (
        sample.scenario(mean, *estimates.fit[1:], **timing).for_size(size)
        for mean in (estimates.mean, estimates.null)
    )
    text = study_text(scenario, null, size, Origin(len(sample.arms), options, path, said + notes))
    return EarlierTrial(scenario, null, text, tuple(notes), sample, tuple(said))


def _timing(sample: Sample, estimates: Estimates, said: list[str]) -> tuple[int, dict[str, Any]]:
    """A survival trial's patients, and its events and accrual."""
    own, layout = max(int(np.sum(sample.events)), 1), sample.trial.params.layout  # type: ignore[arg-type]
    period = float(f"{sample.responses.max() / 2:.2g}")

    def timing(events: int) -> tuple[int, dict[str, Any]]:
        size = layout.arms * math.ceil(events * len(sample.arms) / own / layout.arms)
        return min(size, checks.MAX_PATIENTS), {"events": events, "accrual": {"period": period}}

    def trial_of(events: int) -> tuple[Scenario, int]:
        patients, settings = timing(events)
        return sample.scenario(*estimates.fit, **settings), patients

    # The log of an arm's mean has a variance of 1 over its events.
    logs = Scenario(np.log(estimates.mean), prevalence=estimates.prevalence)
    events, why = suggested_size(logs, own, trial_of, "number of events")
    said.append(f"{why} The share of patients with an event is the table's.")
    said.append(
        f"Patients enrol over {period:g} units of time, half of the longest follow-up, and none "
        "drops out. The table does not say: set accrual and dropout."
    )
    return timing(events)


def _shape(sample: Sample, table: Any, folder: Any, columns: Any) -> tuple[list[str], str | None]:
    """A note on responses that do not fit their family, and then the table's path to resample."""
    layout = sample.trial.params.layout
    if sample.events is not None and not layout.family.is_censored:
        name = columns.get("=event", columns.get("=censored")).name
        note = (
            f"By {name!r}, {(sample.events == 0).sum():,} times are censored. A mean is the time "
            "at risk over the events. A simulated trial sees every time in full, so read its "
            "patients as events."
        )
        return [note], None
    cells = sample.strata * layout.arms + sample.arms
    if sample.events is None:
        misfit = suspects.misfit(layout.family.name, cells, sample.responses)
    else:
        misfit = suspects.changing_hazard(cells, sample.responses, sample.events)
    if misfit is None:
        return [], None
    note = f"The responses {misfit}, so a design's level may differ from the scenario 'null'."
    if hasattr(table, "itertuples"):
        return [f"{note} Check it in resampled(null=True)."], None
    path = Path(table).resolve()
    if folder is not None and Path(folder).resolve().anchor == path.anchor:
        path = Path(os.path.relpath(path, Path(folder).resolve()))
    return [
        f"{note} The scenarios 'resampled' and 'resampled_null' draw the table's own."
    ], path.as_posix()
