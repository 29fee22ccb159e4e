"""An earlier trial's table, as scenarios for the next."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import Any

from jaxcara import checks
from jaxcara.errors import InputError, warn_of
from jaxcara.model.families import FAMILIES
from jaxcara.model.labels import Levels, label_key, number_of, yes_or_no
from jaxcara.model.scenario import Scenario
from jaxcara.study.patients import values
from jaxcara.study.patients.sample import Sample, sample_of
from jaxcara.study.patients.sheet import Column, name_of, named, read_sheet
from jaxcara.study.patients.smoothing import Estimates, smoothed
from jaxcara.study.writing import study_text

_MOST_NUMERIC_LEVELS = 12
_CONTROL = re.compile(
    r"placebo|control|standard|usual|sham|reference|^(soc|pbo|ctrl|none|no|false|0)$"
)


@dataclasses.dataclass(frozen=True)
class EarlierTrial:
    """What an earlier trial says. Get one from `jc.read_earlier_trial`.

    Attributes:
        scenario: The estimated scenario.
        null: The same, with each stratum's arms pooled.
        study_text: A study file with both, and a few designs.
        notes: What was assumed, smoothed or left out.
    """

    scenario: Scenario
    null: Scenario
    study_text: str = dataclasses.field(repr=False)
    notes: tuple[str, ...]
    _sample: Sample = dataclasses.field(repr=False)

    def resampled(self, *, null: bool = False, **settings: Any) -> Scenario:
        """A scenario whose patients are drawn, with replacement, from the table's.

        With `null`, every arm draws from the whole stratum. `settings` go to `jc.Scenario`.
        """
        scenario, notes = self._sample.resampled(null, **settings)
        warn_of(notes)
        return scenario


def _levels(column: Column) -> list[str]:
    spellings = values.distinct(column)
    if not spellings:
        raise InputError(f"column {column.name!r} has no values.")
    if {yes_or_no(key) for key in spellings} == {False, True}:
        return [
            next(spellings[key] for key in spellings if yes_or_no(key) == side)
            for side in (False, True)
        ]
    if all(number_of(key) is not None for key in spellings):
        return sorted(spellings, key=float)
    return [spellings[key] for key in sorted(spellings)]


def _covariate(column: Column) -> list[str]:
    levels = _levels(column)
    if len(levels) > _MOST_NUMERIC_LEVELS and 2 * sum(
        number_of(level) is not None for level in levels
    ) > len(levels):
        raise InputError(
            f"column {column.name!r} has {len(levels):,} different numbers. Cut it into bands, as "
            f"in --cut {column.name}={levels[len(levels) // 2]}."
        )
    return levels


def _arms(column: Column, reference: str | None) -> list[str]:
    arms = _levels(column)
    if not 2 <= len(arms) <= checks.MAX_ARMS:
        raise InputError(
            f"column {column.name!r} must hold from 2 to {checks.MAX_ARMS} arms, not {len(arms):,}."
        )
    controls = [name for name in arms if _CONTROL.search(label_key(name))]
    last = controls[0] if len(controls) == 1 else arms[-1]
    if reference is not None:
        last = arms[Levels("reference arm", arms).index(str(reference))]
    return [*(name for name in arms if name != last), last]


def _family(column: Column, success: str | None) -> str:
    keys = values.distinct(column)
    # Mostly words, or just two values, is a binary response: perhaps with a slip that gets named.
    numeric = sum(bool(re.search(r"\d", key)) and yes_or_no(key) is None for key in keys)
    return "binary" if success is not None or len(keys) <= 2 or not numeric else "normal"


def read_earlier_trial(
    table: Any,
    *,
    arm: str,
    response: str,
    covariates: Sequence[str] = (),
    success: str | None = None,
    better: str = "higher",
    cuts: Mapping[str, Sequence[float]] | None = None,
    reference: str | None = None,
    family: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> EarlierTrial:
    """Estimate a scenario from an earlier trial's patients.

    A cell with under five responses is filled up to five with its arm's mean, and takes its arm's
    pooled SD. A rate of 0 or 1 becomes (S + 0.5) / (N + 1). An empty stratum counts as half a
    patient. Rows with a missing value are left out. `notes` names every such cell and row.

    Args:
        table: As in `jc.read_patients`, which describes the arguments that are not listed here.
        covariates: The columns to stratify by.
        better: Whether a "higher" or "lower" response is better.
        cuts: For a numeric covariate, the points at which a new band begins.
        reference: The control arm. The default is the one named like a control, or the last.
        family: The response's distribution. The default is "binary" or "normal", by its values.

    Example:
        >>> import pandas
        >>> table = pandas.DataFrame({"rx": ["drug", "placebo"] * 10, "cured": [1, 0, 1, 1, 0] * 4})
        >>> jc.read_earlier_trial(table, arm="rx", response="cured").scenario.params.mean
        array([[0.6, 0.6]])
    """
    names = [covariates] if isinstance(covariates, str) else list(covariates)
    bands = {label_key(name): {"cut": points} for name, points in (cuts or {}).items()}
    for name in cuts or {}:
        if label_key(name) not in map(label_key, names):
            raise InputError(f"{name!r} has cuts, but is not among the covariates.")
    with named(table):
        found = read_sheet(table, [arm, response, *names], sheet=sheet, encoding=encoding)
        if not found.rows:
            raise InputError("has a header, but no patients.")
        kind = checks.one_of(
            "family", family or _family(found.columns[response], success), FAMILIES
        )
        trial = Scenario(
            0.5,
            response=kind,
            better=better,
            arms=_arms(found.columns[arm], reference),
            covariates={
                name: bands.get(label_key(name)) or _covariate(found.columns[name])
                for name in names
            },
        )
        if (strata := trial.params.layout.strata) > checks.MAX_JOINT_STRATA:
            raise InputError(
                f"the covariates cross into {strata:,} strata; the limit for estimating them is "
                f"{checks.MAX_JOINT_STRATA:,}."
            )
        sample, notes = sample_of(found, trial, arm, response, success, decimal)
        if success is not None and not sample.responses.any():
            raise InputError(f"column {response!r} never has the value {success!r}.")
        estimates: Estimates = smoothed(trial, sample.strata, sample.arms, sample.responses)
    notes += estimates.notes
    warn_of(f"{name_of(table)}: {note}" for note in notes)
    scenario, null = (
        sample.scenario(mean, estimates.sd, estimates.prevalence)
        for mean in (estimates.mean, estimates.null)
    )
    text = study_text(scenario, null, len(sample.arms), success, notes)
    return EarlierTrial(scenario, null, text, tuple(notes), sample)
