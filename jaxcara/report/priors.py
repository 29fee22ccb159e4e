"""The priors of monitors and designs, as numbers and in words."""

from collections.abc import Sequence

import numpy as np

from jaxcara.hints import Rows
from jaxcara.inference.method import Method
from jaxcara.model.parameters import Layout
from jaxcara.model.posterior import PRIORS
from jaxcara.monitoring.look import has_conjugate_posterior
from jaxcara.monitoring.monitor import Monitor
from jaxcara.procedures import Procedure

Prior = list[list[float]]

_ON_HAZARD = "Gamma(shape {:g}, rate {:g}) on the hazard"
_FLAT = "flat on the mean and the log SD"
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


def allocation_prior(design: Procedure, layout: Layout) -> Prior | None:
    response = layout.family.name
    given = design._prior_or(PRIORS[_kind(response)][1])
    return None if given is None else prior_by_arm(given, response, layout.arms)


def monitor_prior(monitor: Monitor | None, analysis: Method, layout: Layout) -> Prior | None:
    """A posterior that is adjusted for covariates has no prior by arm."""
    if monitor is None or not monitor.has_posterior_bounds or analysis.covariate_names(layout):
        return None
    if not has_conjugate_posterior(analysis, layout):
        return None
    return prior_by_arm(monitor._posterior_prior, layout.family.name, layout.arms)


def prior_in_words(prior: Prior, response: str, arms: Sequence[str]) -> str:
    kind = _kind(response)
    forms = [
        _FLAT if kind == "normal" and not row[-1] else _FORMS[kind].format(*row) for row in prior
    ]
    if len(set(forms)) == 1:
        return f"{forms[0]} for each arm"
    return ", ".join(f"{each} for {arm}" for each, arm in zip(forms, arms, strict=True))
