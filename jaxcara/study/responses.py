"""What a study file says differently for each kind of response.

A scenario of complete responses gives means and SDs. One of survival times gives medians or
hazards, and its trial ends at a number of events. A `StudyFormat` holds such differences, both for
reading a study and for writing one, and `format_for` picks it. A new kind of response whose keys
differ is a subclass here and a line in `format_for`.
"""

import math
from collections.abc import Callable, Collection, Mapping

import numpy as np

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Values
from jaxcara.model.conformance import checked_family
from jaxcara.model.families import FAMILIES, Family
from jaxcara.model.likelihood.building import BUILT_IN, family_of
from jaxcara.model.likelihood.interface import Likelihood
from jaxcara.model.parameters import Parameters
from jaxcara.model.scenario import Scenario
from jaxcara.model.survival.follow_up import checked_ending
from jaxcara.model.survival.truth import survival_truth
from jaxcara.plain_data import TomlTable
from jaxcara.study.tables import only, without
from jaxcara.tables.sample import Sample
from jaxcara.tables.scenarios import Fitted
from jaxcara.tables.size import suggested_size

_LIFETIME_KEYS = ("median", "hazard", "hazard_ratio", "shape", "periods", "dropout")
_KEYS_OF_LIKELIHOODS = {
    **dict.fromkeys(("probabilities", "odds_ratio"), 'response = "ordinal"'),
    **dict.fromkeys(("dispersion", "exposure"), 'response = "negative-binomial"'),
    "parameters": "a response that is a likelihood of your own",
}


class StudyFormat:
    """The keys of complete responses. Other kinds override what differs."""

    # A scenario's constructor checks its own arguments.
    _scenario: Callable[..., Scenario] = Scenario

    def ending(self, given: TomlTable) -> Mapping[str, object]:
        """Check the keys of `[trial]` that say when it ends, which every scenario then gets."""
        for key in given:
            raise InputError(f'{key} ends a trial of survival times: set response = "survival".')
        return given

    def with_ending(self, trial: Scenario, ending: Mapping[str, object]) -> Scenario:
        """Put those keys into the scenario that only names the arms and covariates."""
        return trial

    def scenario_keys(self, given: Collection[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The required and the optional keys that describe a scenario's responses."""
        for key in sorted(set(given).intersection(_LIFETIME_KEYS)):
            raise InputError(
                f'{key} is for survival times: set response = "survival" under [trial].'
            )
        for key in sorted(_KEYS_OF_LIKELIHOODS.keys() & set(given)):
            raise InputError(f"{key} is for {_KEYS_OF_LIKELIHOODS[key]}.")
        return (("curve",), ("sd", "mean")) if "curve" in given else (("mean",), ("sd",))

    def scenario(self, settings: TomlTable) -> Scenario:
        """Build a scenario from its own keys and those of the trial."""
        if "curve" not in settings:
            return self._scenario(**settings)
        if "doses" not in settings:
            raise InputError("a curve needs doses under [trial]: a number for each arm.")
        on_curve: Callable[..., Scenario] = Scenario.dose_response
        return on_curve(**settings)

    def takes_sd(self, family: Family) -> bool:
        return family.has_sd

    def suggested_size(
        self, sample: Sample, estimates: Fitted, assumed: list[str]
    ) -> tuple[int, TomlTable]:
        """A new study's patients, and any keys that its scenarios need. Explain in `assumed`."""
        fit = estimates.scenario(sample)
        size, why = suggested_size(fit, len(sample.arms), lambda size: (fit, size), "size")
        assumed.append(f"{why} To change it, edit patients in the study.")
        return size, {}

    def written_trial_keys(self, scenario: Scenario) -> dict[str, object]:
        """The keys of `[trial]` that belong to this kind of response."""
        return {}

    def written_tables(self, family: Family, fitted: Fitted) -> dict[str, Values]:
        """A scenario's keys that have a number for each stratum and arm."""
        return {"mean": fitted.mean, "sd": fitted.sd} if family.has_sd else {"mean": fitted.mean}

    def classical_target(self, params: Parameters) -> str:
        """The usual response-adaptive target, which a new study compares with others."""
        return "rsihr" if params.layout.family.has_two_outcomes else "neyman"


class SurvivalFormat(StudyFormat):
    """The keys of survival times."""

    _scenario = Scenario.survival

    def ending(self, given: TomlTable) -> Mapping[str, object]:
        return checked_ending(**given)

    def with_ending(self, trial: Scenario, ending: Mapping[str, object]) -> Scenario:
        truth = survival_truth(trial.truth)
        return trial.with_truth(truth.replace(follow_up=truth.follow_up.replace(**ending)))

    def scenario_keys(self, given: Collection[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return (), _LIFETIME_KEYS

    def scenario(self, settings: TomlTable) -> Scenario:
        return super().scenario(without(settings, "response"))

    def suggested_size(
        self, sample: Sample, estimates: Fitted, assumed: list[str]
    ) -> tuple[int, TomlTable]:
        assert sample.events is not None
        observed, arms = max(int(sample.events.sum()), 1), len(sample.trial.arms)
        period = float(f"{sample.responses.max() / 2:.2g}")

        def timing(events: int) -> tuple[int, TomlTable]:
            size = arms * math.ceil(events * len(sample.arms) / observed / arms)
            return min(size, checks.MAX_PATIENTS), {"events": events, "accrual": {"period": period}}

        def trial_of(events: int) -> tuple[Scenario, int]:
            patients, settings = timing(events)
            return estimates.scenario(sample, **settings), patients

        # The log of an arm's mean has a variance of 1 over its events.
        logs = Scenario(
            np.log(estimates.mean), prevalence=np.asarray(estimates.settings["prevalence"])
        )
        events, why = suggested_size(logs, observed, trial_of, "number of events")
        assumed += [
            f"{why} The share of patients with an event is the table's.",
            f"Patients enrol over {period:g} units of time, half of the longest follow-up, and "
            "none drops out. The table does not say: set accrual and dropout.",
        ]
        return timing(events)

    def written_trial_keys(self, scenario: Scenario) -> dict[str, object]:
        return {"events": scenario.truth.planned_events}

    def written_tables(self, family: Family, fitted: Fitted) -> dict[str, Values]:
        return {"median": math.log(2) * fitted.mean}

    def classical_target(self, params: Parameters) -> str:
        return "least-hazard" if params.layout.better == "higher" else "neyman"


class LikelihoodFormat(StudyFormat):
    """A likelihood names its own keys."""

    def __init__(self, model: Likelihood) -> None:
        self._model = model

    def scenario_keys(self, given: Collection[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        return self._model._scenario_keys

    def scenario(self, settings: TomlTable) -> Scenario:
        own = sum(self._model._scenario_keys, ())
        return Scenario._of_model(
            self._model, only(settings, *own), without(settings, "response", *own)
        )

    def takes_sd(self, family: Family) -> bool:
        return False

    def written_trial_keys(self, scenario: Scenario) -> dict[str, object]:
        return self._model._trial_keys

    def written_tables(self, family: Family, fitted: Fitted) -> dict[str, Values]:
        return {}


def named_response(response: object, keys: TomlTable, better: object) -> Family:
    """The family of a study's `response`. `keys` are those of `[trial]` that a model may take."""
    if isinstance(response, str) and response in BUILT_IN:
        return family_of(BUILT_IN[response]._of_trial(keys, str(better)))
    for key in keys:
        raise InputError(f'{key} is for response = "ordinal".')
    if isinstance(response, Likelihood):
        return family_of(response)
    if not isinstance(response, Family):
        checks.one_of("response", response, [*FAMILIES, *BUILT_IN])
    return checked_family(response)


def format_for(family: Family) -> StudyFormat:
    if family.likelihood is not None:
        return LikelihoodFormat(family.likelihood)
    return SurvivalFormat() if family.is_censored else StudyFormat()
