"""The scenarios that a table gives: fitted ones, and ones that resample its patients."""

from typing import NamedTuple

import numpy as np

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.continuous.distributions import Resampled
from jaxcara.model.scenario import Scenario
from jaxcara.model.truth import Pool
from jaxcara.tables.models import model_keys
from jaxcara.tables.sample import Sample
from jaxcara.tables.slopes import fitted_slopes, slope_setting
from jaxcara.tables.smoothing import smoothed


class Fitted(NamedTuple):
    """The estimates of one scenario, and the other arguments that go with them."""

    mean: Floats
    sd: Floats
    settings: dict[str, object]

    def scenario(self, sample: Sample, **more: object) -> Scenario:
        # A likelihood has its own keys among the settings, and a mean may be one of them.
        tables = {"mean": self.settings.get("mean", self.mean), "sd": self.sd}
        return sample.scenario(tables, **self.settings | more)


def _shares(sample: Sample) -> Floats:
    """Each stratum's share of the patients. One with none counts as half a patient."""
    sizes = np.bincount(sample.strata, minlength=sample.trial.params.layout.strata).clip(0.5)
    return np.asarray(sizes / sizes.sum())


def _normal_covariates(sample: Sample) -> dict[str, object]:
    """The arguments for normal covariates with the table's means, SDs and correlations."""
    trial, values = sample.trial, sample.covariates
    moments = zip(
        trial.continuous, values.mean(0).tolist(), values.std(0, ddof=1).tolist(), strict=True
    )
    settings: dict[str, object] = {
        "distribution": {name: {"mean": mean, "sd": sd} for name, mean, sd in moments}
    }
    if len(names := trial.continuous) > 1:
        matrix = np.asarray(np.corrcoef(values.T)).tolist()
        settings["correlation"] = {
            name: dict(zip(names[j + 1 :], matrix[j][j + 1 :], strict=True))
            for j, name in enumerate(names[:-1])
        }
    return settings


def _by_likelihood(sample: Sample) -> tuple[Fitted, Fitted, list[str]]:
    shared: dict[str, object] = {"prevalence": _shares(sample)}
    if sample.trial.continuous:
        shared |= _normal_covariates(sample)
    own, null = (model_keys(sample, is_null) for is_null in (False, True))
    unused = np.zeros(sample.trial.params.layout.shape)
    notes = ["An effect has no finite estimate, so it is penalized."] if own.is_penalized else []
    return (
        Fitted(unused, unused, shared | own.keys),
        Fitted(unused, unused, shared | null.keys),
        notes,
    )


def fitted(sample: Sample) -> tuple[Fitted, Fitted, list[str]]:
    """The estimated scenario, its null, and notes on what was smoothed."""
    if sample.trial.params.layout.family.likelihood is not None:
        return _by_likelihood(sample)
    if not sample.trial.continuous:
        found = smoothed(sample)
        own = Fitted(found.mean, found.sd, {"prevalence": found.prevalence})
        return own, own._replace(mean=found.null), found.notes
    fits = [fitted_slopes(sample, is_null) for is_null in (False, True)]
    shared = {"prevalence": _shares(sample), **_normal_covariates(sample)}
    estimated, null = (
        Fitted(fit.mean, fit.sd, shared | {"slope": slope_setting(sample, fit)}) for fit in fits
    )
    slopes = (
        "a slope for each arm, as they differ"
        if np.ptp(fits[0].slope, axis=0).any()
        else "one slope for all arms"
    )
    note = f"Each continuous covariate has {slopes}, and is taken as normal."
    return estimated, null, [note]


def resampled_covariates(sample: Sample) -> dict[str, object]:
    """The arguments of a scenario whose strata and continuous covariates are the table's rows."""
    strata, order = sample.trial.params.layout.strata, np.argsort(sample.strata, kind="stable")
    return {
        "distribution": Resampled.by_stratum(
            sample.covariates[order], sample.strata[order], strata
        ),
        "prevalence": np.bincount(sample.strata, minlength=strata) / len(order),
    }


def resampled(sample: Sample, null: bool, **settings: object) -> tuple[Scenario, list[str]]:
    """A scenario that draws from these patients, and notes on it.

    With continuous covariates, a patient in a null keeps their own response on every arm. With an
    effect, a normal response is moved by the fitted effect, and any other is drawn from the fit.
    """
    if (likelihood := sample.trial.params.layout.family.likelihood) is not None:
        raise InputError(f"the {likelihood.name} model's responses cannot be resampled.")
    if not sample.trial.continuous:
        return sample.resampled(null, **settings)
    fit, rows = fitted_slopes(sample, null), resampled_covariates(sample)
    scenario = Fitted(fit.mean, fit.sd, rows | {"slope": slope_setting(sample, fit)}).scenario(
        sample, **settings
    )
    has_sd, model = scenario.params.layout.family.has_sd, scenario.truth.covariates
    if not (null or has_sd):
        return scenario, []
    if scenario.truth.drift is not None and not has_sd:
        raise InputError("drift can be added to resampled responses only if they are normal.")
    responses = sample.reader.encoded(sample.responses, sample.events)
    if not null:
        centred = sample.covariates - sample.covariates.mean(axis=0)
        effects = (fit.mean - fit.mean[:, -1:])[sample.strata, sample.arms]
        responses = (
            responses - effects - ((fit.slope - fit.slope[-1])[sample.arms] * centred).sum(1)
        )
    assert model is not None
    drawn = model.distribution
    assert isinstance(drawn, Resampled)
    first, size = (
        np.tile(np.asarray(each)[:, None], len(scenario.arms)) for each in (drawn.first, drawn.size)
    )
    pool = Pool(responses[np.argsort(sample.strata, kind="stable")], first, size)
    return scenario.with_truth(scenario.truth.replace(pool=pool)), []
