"""From a model for each patient to the numbers of each stratum, and back."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcara.errors import InputError
from jaxcara.hints import Floats
from jaxcara.model.continuous.covariates import ContinuousCovariates
from jaxcara.model.links import link_of
from jaxcara.model.parameters import Parameters
from jaxcara.tracing.compiling import run_once

# An average over the population is this close to a number that it equals in exact arithmetic.
_ROUNDING = 1e-11
_MAX_STEPS = 200


def _moments(
    model: ContinuousCovariates, params: Parameters, drift: Array, stratum: Array, values: Array
) -> Array:
    """The mean's distance from the base, its square, and the variance."""
    mean = model.means(params.layout, stratum, values, drift[stratum])
    gap = mean - model.base[stratum]
    return jnp.stack([gap, gap**2, model.variances(params.layout, stratum, mean)])


def _marginal(
    model: ContinuousCovariates, params: Parameters, drift: Floats | None = None
) -> tuple[Floats, Floats]:
    """Each cell's mean and variance over its patients."""
    drift = 0 * model.base if drift is None else drift
    found = model.averaged(params.layout, _moments, model, params, drift)
    if not np.isfinite(found).all():
        raise InputError(
            f"some patients' means are not finite, or are out of the {params.layout.family.name} "
            "response's range. Check the distribution, the slopes and their units."
        )
    gap, square, within = np.moveaxis(found, 1, 0)
    rounding = _ROUNDING * np.sqrt(square)
    mean = model.base + np.where(abs(gap) > rounding, gap, 0)
    # Arms whose patients differ can have one mean, and that must count as a null.
    mean = np.where(abs(mean - mean[:, -1:]) > rounding, mean, mean[:, -1:])
    return mean, within + (square - gap**2).clip(0)


def with_marginals(
    model: ContinuousCovariates, params: Parameters, drift: Floats | None
) -> tuple[ContinuousCovariates, Parameters]:
    """Bring the strata's numbers, and the model's marginal drift, into line with the model."""
    mean, variance = _marginal(model, params)
    change = None
    if drift is not None:
        # Simpson's rule gives the mean over the trial. A linear drift reaches that halfway.
        middle, end = (_marginal(model, params, part * drift)[0] - mean for part in (0.5, 1))
        change = (4 * middle + end) / 3
    return model.replace(drift=change), params.replace(mean=mean, variance=variance)


def _moved(params: Parameters, base: Array, found: Array, wanted: Array) -> Array:
    link = link_of(params.layout.family)
    step = jnp.where(found == wanted, 0, link.line(wanted) - link.line(found))
    return jnp.where(step == 0, base, link.mean(link.line(base) + step))


def with_means(
    model: ContinuousCovariates, params: Parameters, wanted: Floats
) -> ContinuousCovariates:
    """Move each cell's base until its marginal mean is the one that is wanted.

    On the scale of the link, a marginal mean never moves faster than its base. So steps of the
    remaining distance approach the solution from one side.
    """
    for _ in range(_MAX_STEPS):
        found = _marginal(model, params)[0]
        if np.allclose(found, wanted, rtol=1e-13, atol=0):
            break
        base = np.asarray(run_once(_moved, params, model.base, found, wanted))
        if np.array_equal(base, model.base):
            break
        model = model.replace(base=base)
    return model
