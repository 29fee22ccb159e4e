"""The models that criteria read, fitted to a scenario's truth or to a trial's estimates.

A trial whose response is a likelihood has that one model. Any other has the dose-response curves
that its target names. Outside a running trial, a model is fitted to the responses that the
scenario expects, which gives back its own parameters wherever it holds.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara import checks
from jaxcara.errors import InputError
from jaxcara.hints import Number
from jaxcara.model.likelihood.coordinates import Coordinates
from jaxcara.model.likelihood.dose_response import Curve, DoseResponse
from jaxcara.model.likelihood.fitting import fit, with_derivative
from jaxcara.model.likelihood.information import FittedModel
from jaxcara.model.likelihood.interface import Likelihood
from jaxcara.model.likelihood.sample import Sample, from_moments
from jaxcara.model.parameters import Layout, Parameters

# Fitted means that are closer than this many SDs count as equal.
_TIE = 1e-5
# A scenario stands for a trial of this many patients, beside whom a penalty is negligible.
_PATIENTS = 1e6


class Candidate(NamedTuple):
    """A model, its share of an averaged criterion, and whether its parameters are given."""

    likelihood: Likelihood
    weight: float = 1.0
    is_fixed: bool = False


def checked_curves(model: object, weights: object) -> tuple[tuple[Curve, float], ...]:
    """One curve or several, each with its weight. A curve has all its coefficients, or none."""
    listed = model if isinstance(model, list | tuple) else [model]
    curves = [Curve.of(each, "model") for each in listed]
    if not curves:
        raise InputError("model must name at least one curve.")
    for curve in curves:
        curve.coefficients(None if curve.given else ())
    given = np.ones(len(curves)) if weights is None else weights
    shares = np.atleast_1d(checks.within("model_weights", given, 0, ends="(]", max_ndim=1))
    if len(shares) != len(curves):
        raise InputError(f"model_weights needs {len(curves)} numbers, one for each model.")
    return tuple(zip(curves, (shares / shares.sum()).tolist(), strict=True))


def candidates(layout: Layout, curves: Sequence[tuple[Curve, float]] = ()) -> list[Candidate]:
    if curves:
        return [
            Candidate(DoseResponse.of(curve, layout), weight, bool(curve.given))
            for curve, weight in curves
        ]
    return [] if layout.family.likelihood is None else [Candidate(layout.family.likelihood)]


def mean_exposure(sample: Sample) -> Number:
    sizes = sample.sizes
    return jnp.where(
        sizes.sum() > 0, (sizes * sample.x.exposure).sum() / sizes.sum().clip(1e-30), 1
    )


def _expected_sample(
    likelihood: Likelihood, params: Parameters, allocation: Array | None
) -> Sample:
    layout = params.layout
    sizes = params.observed
    if sizes is None or allocation is not None:
        shares = jnp.full(layout.shape, 1 / layout.arms) if allocation is None else allocation
        sizes = _PATIENTS * params.prevalence[:, None] * shares
    if layout.family.likelihood is None:
        return from_moments(likelihood, layout, sizes, params.mean, params.variance)
    if params.distributions is None:
        raise InputError(
            f"this target reads the information of the {likelihood.name} model. Only the biased "
            "coin, with its default estimator, fits that model during a trial."
        )
    return params.distributions.expected_sample(sizes)


def _expected_problem(
    likelihood: Likelihood, params: Parameters, allocation: Array | None = None
) -> tuple[Coordinates, Sample]:
    """What a fit to the scenario needs."""
    sample = _expected_sample(likelihood, params, allocation)
    return Coordinates(likelihood, sample.dimensions(likelihood, params.layout)), sample


def with_models(
    params: Parameters,
    curves: Sequence[tuple[Curve, float]] = (),
    allocation: Array | None = None,
) -> Parameters:
    """Add the models, unless it has them. They are fitted at equal shares, or at `allocation`."""
    if params.models is not None:
        return params
    models, layout = [], params.layout
    for likelihood, weight, is_fixed in candidates(layout, curves):
        space, sample = _expected_problem(likelihood, params, allocation)
        vector = space.start
        if not is_fixed:
            found = fit(likelihood, space, sample)
            vector = with_derivative(likelihood, space, sample, found)
            vector *= jnp.where(found.converged, 1, jnp.nan)
        elif not likelihood.categories:
            # Only the SD is left to the scenario. It scales the information, and moves no optimum.
            pooled = jnp.sqrt((params.prevalence @ params.variance).mean())
            vector = space.unbounded(space.natural(vector) | {"sd": pooled})
        models.append(
            FittedModel.at(likelihood, space, vector, layout, mean_exposure(sample), weight)
        )
    return params.replace(models=tuple(models)) if models else params


def penalized_curves(params: Parameters, curves: Sequence[tuple[Curve, float]]) -> list[Array]:
    """For each curve, whether its best fit to the scenario lies at a bound of its coefficients."""

    def is_penalized(likelihood: Likelihood) -> Array:
        return fit(likelihood, *_expected_problem(likelihood, params)).penalized.any()

    return [
        jnp.array(False) if each.is_fixed else is_penalized(each.likelihood)
        for each in candidates(params.layout, curves)
    ]


def with_model_means(
    params: Parameters, which: Sequence[Candidate], exposure: Number = 1.0
) -> Parameters:
    """If just one of its models was fitted, take the means and variances from that."""
    pairs = zip(params.models or (), which, strict=True)
    own = [model for model, candidate in pairs if not candidate.is_fixed]
    if len(own) != 1:
        return params
    mean, variance = own[0].moments(params.layout, exposure)
    variance = jnp.maximum(variance, 1e-12 * variance.max() + 1e-30)
    return params.replace(mean=_with_exact_ties(mean, variance), variance=variance)


def _with_exact_ties(mean: Array, variance: Array) -> Array:
    """Make equal those means of a stratum that differ only by the error of a fit.

    Criteria of benefit divide by the gap between the arms. So at a tie, which is common with
    discrete responses, the sign of that error would decide which arm is favoured in full.
    """
    plain = lax.stop_gradient(mean)
    tied, tolerance = plain, _TIE * jnp.sqrt(lax.stop_gradient(variance).max())
    for arm in range(min(mean.shape[1], checks.MAX_ARMS) - 1, -1, -1):
        own = plain[:, arm : arm + 1]
        tied = jnp.where(abs(plain - own) < tolerance, own, tied)
    return tied + (mean - plain)
