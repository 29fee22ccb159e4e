"""An earlier trial's table, as scenarios for the next."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from jaxcara import checks
from jaxcara.errors import InputError, warn_of
from jaxcara.hints import PatientTable
from jaxcara.model.continuous.inputs import CONTINUOUS
from jaxcara.model.families import FAMILIES, Normal
from jaxcara.model.labels import label_key
from jaxcara.model.likelihood.building import BUILT_IN
from jaxcara.model.likelihood.negative_binomial import NegativeBinomial
from jaxcara.model.likelihood.ordinal import Ordinal
from jaxcara.model.scenario import Scenario
from jaxcara.plain_data import TomlTable
from jaxcara.study.responses import format_for, named_response
from jaxcara.study.tables import only
from jaxcara.study.writing import study_text
from jaxcara.tables import guesses, suspects, values
from jaxcara.tables.events import marks_of
from jaxcara.tables.options import KEYS, ArmCode, Options
from jaxcara.tables.people import read_people
from jaxcara.tables.reading import is_frame
from jaxcara.tables.responses import reader_for
from jaxcara.tables.running import named_arms
from jaxcara.tables.sample import Sample, sample_of
from jaxcara.tables.scenarios import fitted, resampled
from jaxcara.tables.sheet import Sheet, name_of, named


class _Default(str):
    """A default that differs from the same word given by the caller, so that we can report it."""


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

    def resampled(self, *, null: bool = False, **settings: object) -> Scenario:
        """A scenario whose patients are drawn, with replacement, from the table's.

        With `null`, every arm draws from the whole stratum. `settings` go to `jc.Scenario`, or to
        `jc.Scenario.survival`. A survival time keeps its censoring.
        """
        scenario, notes = resampled(self._sample, null, **settings)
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
    continuous: Sequence[str] = (),
    reference: str | None = None,
    family: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    id: str | None = None,
    where: Mapping[str, object] | None = None,
    missing: Sequence[object] = (),
    keep: Sequence[str] = (),
    failure: str | Sequence[str] | None = None,
    arm_names: Mapping[ArmCode, str] | None = None,
    event: str | None = None,
    censored: str | None = None,
    folder: str | os.PathLike[str] | None = None,
    categories: Sequence[str] | None = None,
    exposure: str | None = None,
    doses: Mapping[str, float] | str | None = None,
) -> EarlierTrial:
    """Estimate a scenario from an earlier trial's patients.

    A cell with under five responses is filled up to five from a model with a level for each stratum
    and an effect for each arm, on the scale of the link. It takes its arm's pooled SD. A rate of 0
    or 1 becomes (S + 0.5) / (N + 1), but passes no other arm's. An empty stratum counts as half a
    patient. Rows with a missing value are left out. `notes` names every such cell and row. The
    study's size is checked on simulated trials, which takes a few seconds.
    Survival times are taken as exponential, with the time at risk over the events as their mean.
    Ordinal responses and negative binomial counts take the estimates of their own models.

    Args:
        table: As in `jc.read_patients`, which describes the arguments that are not listed here.
        covariates: The covariates' columns. One with over twelve different numbers is continuous,
            unless it has `cuts`. The means and slopes then come from one regression.
        better: Whether a "higher" or "lower" response is better. The default is higher.
        cuts: For a numeric covariate, the points at which a new band begins.
        continuous: The covariates that are continuous, however few their different numbers.
        reference: The control arm. The default is the one named like a control, or the last.
        family: The response's distribution. The default is "binary" or "normal", by its values,
            or "survival" beside a column of events.
        keep: Words such as "NA" that are levels, and not missing values.
        folder: Where the study will be saved. It then names the table by a relative path.
        categories: Those of an ordinal response, from the lowest to the highest. With the family
            "ordinal", the default is the order of their numbers.
        exposure: The column of times at risk, which makes the family "negative-binomial".
        doses: Each arm's dose, or "names" for the numbers in the arms' names. The default reference
            is then the lowest dose.

    Example:
        >>> import pandas
        >>> table = pandas.DataFrame({"rx": ["drug", "placebo"] * 10, "cured": [1, 0, 1, 1, 0] * 4})
        >>> jc.read_earlier_trial(table, arm="rx", response="cured").scenario.params.mean
        array([[0.6, 0.6]])
    """
    options = Options().changed(only(locals(), *KEYS))
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    declared = _declarations(names, cuts or {}, continuous)
    assumed: list[str] = []
    with named(table):
        # Unless the family is given, it is guessed from the columns once they are read.
        family = family or _implied_family(categories, exposure)
        checks.one_of("family", family or "normal", [*FAMILIES, *BUILT_IN])
        is_ordered = family in BUILT_IN and BUILT_IN[family]._is_ordered
        first = Normal() if family is None or is_ordered else named_response(family, {}, "")
        found = read_people(table, reader_for(first), options, names)
        if not found.rows:
            raise InputError("has a header, but no patients.")
        outcomes, arms = found.columns[response], named_arms(found, options)
        doubts = [*suspects.typos(arms, options.arm_names), *suspects.lone_arms(arms)]
        for column in (found.columns[name] for name in names if label_key(name) not in declared):
            suspects.refuse_flag_as_covariate(column)
            doubts += [*suspects.typos(column), *suspects.coded_gaps(column, options)]
        has_event_column = marks_of(found)[0] is not None
        family = family or guesses.family(outcomes, options, has_event_column, assumed)
        if is_ordered and categories is None:
            categories = guesses.categories(outcomes, options.keep, assumed)
        own_keys: TomlTable = {} if categories is None else {"categories": categories}
        reader = reader_for(named_response(family, own_keys, better))
        if better is _UNSTATED or not better:
            better = "higher"
            assumed.append(f"A higher {response!r} is better. --better lower changes that.")
            doubts += reader.direction_doubts(response)
        by_arm = None if doses is None else guesses.doses(doses, guesses.levels(arms, options.keep))
        if by_arm and reference is None:
            reference = min(by_arm, key=by_arm.__getitem__)
        ordered = guesses.arms(arms, options, reference, assumed)
        if by_arm:
            ordered[:-1] = sorted(ordered[:-1], key=lambda arm: -by_arm.get(arm, 0))
        trial = Scenario(
            0.5,
            response=reader.family,
            better=better,
            arms=ordered,
            doses=by_arm,
            covariates={
                name: declared.get(label_key(name))
                or guesses.covariate(found.columns[name], options.keep, assumed)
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
        reader.check_estimable(sample.responses, sample.events)
        estimates, null_estimates, smoothing_notes = fitted(sample)
        options = options.changed({"failure": values.failures(outcomes, options)})
    if found.may_be_censored:
        # The study's header keeps the doubt, so later commands need not repeat it.
        options = options.changed({"event": "none"})
    misfits, path = _misfits(sample, found, table, folder)
    notes += [*smoothing_notes, *doubts, *misfits]
    warn_of(f"{name_of(table)}: {note}" for note in notes)
    size, timing = format_for(reader.family).suggested_size(sample, estimates, assumed)
    fits = {"estimated": estimates, "null": null_estimates}
    scenario, null = (fit.scenario(sample, **timing).for_size(size) for fit in fits.values())
    heading = f"A jaxcara study, estimated from {len(sample.arms):,} patients of an earlier trial."
    text = study_text(scenario, fits, size, options, path, [heading, *assumed, *notes])
    return EarlierTrial(scenario, null, text, tuple(notes), sample, tuple(assumed))


def _implied_family(categories: object, exposure: str | None) -> str | None:
    if categories is not None:
        return Ordinal.name
    return None if exposure is None else NegativeBinomial.name


def _declarations(
    names: Sequence[str], cuts: Mapping[str, Sequence[float]], continuous: Sequence[str]
) -> dict[str, object]:
    """What the caller says of some covariates, as a study would declare it, by `label_key`."""
    continuous = [continuous] if isinstance(continuous, str) else continuous
    for what, given in ("has cuts", cuts), ("is continuous", continuous):
        for name in given:
            if label_key(name) not in map(label_key, names):
                raise InputError(f"{name!r} {what}, but is not among the covariates.")
    found: dict[str, object] = dict.fromkeys(map(label_key, continuous), CONTINUOUS)
    for name, points in cuts.items():
        if label_key(name) in found:
            raise InputError(f"{name!r} can be estimated by bands or by a slope, but not by both.")
        found[label_key(name)] = {"cut": points}
    return found


def _misfits(
    sample: Sample, found: Sheet, table: PatientTable, folder: str | os.PathLike[str] | None
) -> tuple[list[str], str | None]:
    """A note on responses that do not fit their family, and then the table's path to resample."""
    if note := sample.reader.censoring_note(found, sample.events):
        return [note], None
    if sample.trial.params.layout.family.likelihood is not None:
        return [], None
    if sample.trial.continuous:
        note = (
            "The fitted model may be wrong, and a design's level may then differ from its null's."
        )
    elif misfit := sample.reader.misfit(sample.cells, sample.responses, sample.events):
        note = f"The responses {misfit}, so a design's level may differ from the scenario 'null'."
    else:
        return [], None
    if is_frame(table):
        return [f"{note} Check it in resampled(null=True)."], None
    path = Path(table).resolve()
    if folder is not None and Path(folder).resolve().anchor == path.anchor:
        path = Path(os.path.relpath(path, Path(folder).resolve()))
    return [
        f"{note} The scenarios 'resampled' and 'resampled_null' draw the table's own."
    ], path.as_posix()
