"""The priors of monitors and designs, as numbers and in words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcara.hints import Rows
from jaxcara.model.posterior import PRIORS
from jaxcara.procedures import Procedure, Thompson

Prior = list[list[float]]

_ON_HAZARD = "Gamma(shape {:g}, rate {:g}) on the hazard"
_FORMS = {
    "binary": "Beta({:g}, {:g})",
    "poisson": "Gamma(shape {:g}, rate {:g}) on the mean",
    "exponential": _ON_HAZARD,
    "survival": _ON_HAZARD,
    "normal": "centred on a mean of {:g} and an SD of {:g} with the weight of {:g} patients",
}


def _kind(response: str) -> str:
    """Every other response that has a posterior at all is taken to be normal."""
    return response if response in PRIORS else "normal"


def prior_by_arm(given: Rows | None, response: str, arms: int) -> Prior:
    """A row for each arm, with the default in place of None."""
    numbers = np.asarray(PRIORS[_kind(response)][1] if given is None else given, float)
    return np.broadcast_to(numbers, (arms, numbers.shape[-1])).tolist()


def allocation_prior(design: Procedure, response: str, arms: int) -> Prior | None:
    return prior_by_arm(design.prior, response, arms) if isinstance(design, Thompson) else None


def monitor_prior(
    monitor: Mapping[str, Any] | None, analysis: Mapping[str, Any], response: str, arms: int
) -> Prior | None:
    """From the settings of each. A posterior that is adjusted for covariates has none by arm."""
    if monitor is None or "against" not in monitor or analysis["adjust"]:
        return None
    return prior_by_arm(monitor.get("prior"), response, arms)


def prior_in_words(prior: Prior, response: str, arms: Sequence[str]) -> str:
    def form(row: list[float]) -> str:
        is_flat = _kind(response) == "normal" and not row[-1]
        return (
            "flat on the mean and the log SD" if is_flat else _FORMS[_kind(response)].format(*row)
        )

    forms = list(map(form, prior))
    if len(set(forms)) == 1:
        return f"{forms[0]} for each arm"
    return ", ".join(f"{each} for {arm}" for each, arm in zip(forms, arms, strict=True))
